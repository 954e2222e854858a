"""A Kalman filter on the loads and the source voltage, which expects jumps and learns its loads."""

import numpy as np

from pydsse.arrays import Bools
from pydsse.estimation.bad_data.detection import DETECTORS, largest_limit
from pydsse.estimation.bad_data.identification import diagnosis, failing
from pydsse.estimation.model import FeederModel
from pydsse.estimation.protocol import Diagnosis, Misfit, Options, Step
from pydsse.estimation.results import Action, Estimate, Failure, Fit, Residuals
from pydsse.metering.holding import Held
from pydsse.tracking.choice import CLIQUES, choose_filter
from pydsse.tracking.cliques.filter import CliqueFilter
from pydsse.tracking.constants import TRACKING
from pydsse.tracking.exact.filter import ExactFilter
from pydsse.tracking.memory import FilterState
from pydsse.tracking.steps import Results, Series


class Tracker:
    """Uses each report once, when it arrives. Its test of a report stands while that is held.

    Pseudo-measurements and synthetic ones are not used, as the filter's prior already holds the
    forecast and the past.
    """

    def __init__(self, model: FeederModel, options: Options) -> None:
        self._model, self._options = model, options
        self.choice = choose_filter(model, options.filter)
        self._threshold = float(largest_limit(len(model.meters), options.confidence))
        self._rejects = options.action != Action.FLAGGED
        kind = CliqueFilter if self.choice.filter == CLIQUES else ExactFilter
        self.filter = kind(model, self._threshold, self._rejects)

    def initial_state(self) -> FilterState:
        return self.filter.initial_state()

    def carried_over(self, state: FilterState, earlier: "Tracker") -> FilterState:
        return self.filter.carried_over(state, earlier.filter)

    @np.errstate(all="ignore")  # absurd measurements overflow; they are rejected, or the time fails
    def step(
        self, state: FilterState, measured: Held, wanted: Bools
    ) -> tuple[FilterState, Step | None]:
        held = self._model.complete(measured)
        value = held.value.copy()
        value[:, len(self._model.meters) :] = np.nan
        inputs = (np.require(a, float, ("C", "W")) for a in (held.time, held.sigma, held.age))
        time, sigma, age = inputs
        series = Series(time, value, sigma, age, np.where(wanted, np.cumsum(wanted) - 1, -1))
        results = self.filter.blank_results(int(wanted.sum()))
        state = self.filter.run(state, series, results)
        if not wanted.any():
            return state, None
        if not wanted.all():
            measured, held = measured[wanted], held[wanted]
        for tests in results.tests:  # a meter that is taken out of use keeps no test
            tests[np.isnan(held.value)] = np.nan
        fit = self._fit(results)
        check = DETECTORS[self._options.detector](fit.residuals, self._options.confidence)
        return state, Step(measured, held, fit.estimate, check, fit.residuals)

    def _fit(self, results: Results) -> Fit:
        size, nodes, tests = self._model.network.size, results.voltage.view(complex), results.tests
        estimate = Estimate.of(
            failure=np.where(np.isfinite(nodes.sum(axis=1)), Failure.NONE, Failure.NO_POWER_FLOW),
            voltage=nodes[:, :size],
            state_variance=results.variance,
            derived=self._model.system.derived_equations.values(nodes),
            derived_variance=results.variance[:, 2 * size :],
        )
        residuals = Residuals(
            variance=tests.variance,
            leverage=tests.leverage,
            normalised=tests.normalised,
            j_wls=np.nansum(tests.term, axis=1),
            freedom=np.sum(~np.isnan(tests.term), axis=1, dtype=float),
            j_cme=np.nansum(tests.normalised**2, axis=1),
            tested=np.sum(~np.isnan(tests.normalised), axis=1, dtype=float),
        )
        return Fit.of(estimate, residuals)

    @np.errstate(all="ignore")
    def diagnose(self, step: Step) -> Diagnosis:
        """The suspects are the held measurements that failed the test on arrival, worst first."""
        found = step.residuals_or_nan
        left_out = self._threshold if self._rejects else TRACKING.absurd
        suspects = [
            each._replace(action=Action.REMOVED) if abs(each.normalised) >= left_out else each
            for each in failing(step, self._threshold, Action.FLAGGED)
        ]
        # The prediction's variance starts wide and has floors, which makes J too small for a good
        # model. So the misfit is the measurements' own part of J: Σ(r/σ)² against Σ(1 − K_ii).
        kept = np.abs(found.normalised) < left_out
        redundancy = np.where(kept, 1 - found.leverage, 0)
        squares = np.sum(redundancy * found.normalised**2, axis=1, where=kept)
        misfit = Misfit(squares, redundancy.sum(axis=1))
        return diagnosis(self._model.drift, step, step.estimate, suspects, misfit)
