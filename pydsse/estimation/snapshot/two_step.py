"""The paper's two steps around any solver that treats each time as a snapshot.

Step one estimates and tests. Where it raises an alarm, step two names the bad measurements.
"""

from dataclasses import dataclass, replace

import numpy as np

from pydsse.arrays import Bools, Ints
from pydsse.estimation.bad_data.detection import DETECTORS
from pydsse.estimation.bad_data.identification import (
    Solver,
    astray,
    diagnosis,
    identify,
    set_aside,
    without,
)
from pydsse.estimation.model import FeederModel
from pydsse.estimation.protocol import Diagnosis, Misfit, Options, Step
from pydsse.estimation.results import Action, Check, Fit, Suspect
from pydsse.estimation.wls.weighted import WeightedSolver
from pydsse.metering.holding import Held


@dataclass(frozen=True, eq=False)
class TwoStepState:
    previous: Held  # the measurements of the last estimate; it has no row if none is needed


class TwoStep:
    """`uses_previous` says that a solver needs the measurements of the previous estimate too."""

    def __init__(
        self,
        model: FeederModel,
        options: Options,
        first: Solver,
        second: Solver,
        uses_previous: bool = False,
    ) -> None:
        self._model, self._options, self._first, self._second = model, options, first, second
        self._uses_previous = uses_previous or len(model.synthetic) > 0

    def initial_state(self) -> TwoStepState:
        return TwoStepState(Held.empty(len(self._model.meters)))

    @np.errstate(all="ignore")  # absurd measurements overflow; the estimate then counts as failed
    def step(
        self, state: TwoStepState, measured: Held, wanted: Bools
    ) -> tuple[TwoStepState, Step | None]:
        if not wanted.any():
            return state, None
        measured = measured if wanted.all() else measured[wanted]
        if self._uses_previous and measured.before is None:
            measured = measured.following(state.previous or measured[:1])
            state = TwoStepState(measured.last_row())
        held = self._model.complete(measured)
        fit = self._first(held)
        absurd = set_aside(self._first, self._model.drift, held, fit, fit.failed)
        return state, Step(
            measured, held, fit.estimate, self._check(fit, absurd), fit.residuals, absurd
        )

    def _check(self, fit: Fit, absurd: list[Suspect]) -> Check:
        """The test counts the measurements that were set aside too."""
        residuals = fit.residuals.copy() if absurd else fit.residuals
        for row, meter, _, _, normalised, *_ in absurd:
            residuals.normalised[row, meter] = normalised
            for total, count in (
                (residuals.j_wls, residuals.freedom),
                (residuals.j_cme, residuals.tested),
            ):
                total[row], count[row] = total[row] + normalised**2, count[row] + 1
        return DETECTORS[self._options.detector](residuals, self._options.confidence)

    @np.errstate(all="ignore")
    def diagnose(self, step: Step) -> Diagnosis:
        fit = Fit(step.estimate, step.residuals_or_nan)
        held = without(step.held, step.set_aside)
        final, suspects = self._step_two(fit, held, np.flatnonzero(step.check.alarm))
        if self._options.action != Action.FLAGGED and len(rows := astray(fit, held)):
            final, suspects = self._rescued(held, final.copy(), suspects, rows)
        misfit = Misfit(final.residuals.j_wls.copy(), final.residuals.freedom)
        return diagnosis(self._model.drift, step, final.estimate, suspects, misfit)

    def _rescued(
        self, held: Held, final: Fit, suspects: list[Suspect], rows: Ints
    ) -> tuple[Fit, list[Suspect]]:
        """Step two's result stands where it has dealt with the absurd readings, and no others."""
        mended = final.copy()
        absurd = set_aside(self._first, self._model.drift, held, mended, rows)
        acted = {(s.row, s.which) for s in suspects if s.action == self._options.action}
        differing = {row for row, _ in acted ^ {(s.row, s.which) for s in absurd}}
        differing |= set(astray(final, without(held, absurd)).tolist())
        absurd = [s for s in absurd if s.row in differing]
        taken = np.unique([s.row for s in absurd]).astype(int)
        final[taken] = mended[taken]
        final, further = self._step_two(final, without(held, absurd), taken)
        return final, [s for s in suspects if s.row not in taken] + absurd + further

    def _step_two(self, fit: Fit, held: Held, alarms: Ints) -> tuple[Fit, list[Suspect]]:
        if not len(alarms):
            return fit, []
        redundancy = self._model.observability.redundancy
        critical = np.append(redundancy.critical, np.zeros(len(self._model.synthetic), dtype=bool))
        corrected, suspects = identify(
            self._second, held[alarms], replace(redundancy, critical=critical), self._options
        )
        acted = (Action.CORRECTED, Action.REMOVED)
        if len(changed := np.unique([s.row for s in suspects if s.action in acted])):
            fit = fit.copy()
            fit[alarms[changed]] = corrected[changed]
        return fit, _in_rows(alarms, suspects)


def _in_rows(rows: Ints, suspects: list[Suspect]) -> list[Suspect]:
    """Suspects that were found among a selection of rows, with their rows in the whole."""
    return [suspect._replace(row=int(rows[suspect.row])) for suspect in suspects]


def diagonal_estimator(model: FeederModel, options: Options) -> TwoStep:
    """For the paper's methods and users' own: WLS with a diagonal weight matrix."""
    first = WeightedSolver(model.drift, options.variance)
    second = WeightedSolver(model.drift, options.step_two_variance or options.variance)
    return TwoStep(model, options, first.solve, second.solve)
