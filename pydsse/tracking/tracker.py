"""A Kalman filter on the loads and the source voltage, which expects jumps and learns its loads."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.errors import DivergedError
from pydsse.estimation.bad_data.detection import DETECTORS, largest_limit
from pydsse.estimation.bad_data.identification import diagnosis, failing
from pydsse.estimation.model import FeederModel
from pydsse.estimation.protocol import Diagnosis, Misfit, Options, Step
from pydsse.estimation.results import Action, Check, Estimate, Failure, Fit, Residuals
from pydsse.metering.forecasts import Expectation
from pydsse.metering.holding import Held
from pydsse.records import emptied
from pydsse.tracking.choice import CLIQUES, EXACT, FACTORED, choose_filter
from pydsse.tracking.cliques.filter import CliqueFilter
from pydsse.tracking.constants import TRACKING
from pydsse.tracking.dynamics.process import StatePrior
from pydsse.tracking.exact.factored_filter import FactoredFilter, no_state
from pydsse.tracking.exact.filter import ExactFilter
from pydsse.tracking.filter import Filter
from pydsse.tracking.memory import FilterMemory, FilterState
from pydsse.tracking.metering.learner import Learner, Learnt, Present
from pydsse.tracking.metering.means import missed_diffusion
from pydsse.tracking.metering.noise import widened_limit
from pydsse.tracking.metering.windows import ALL_TIMES, AT_END, COMPLETE, sum_up, treat_window
from pydsse.tracking.shaped import ShapedFilter
from pydsse.tracking.shapes.constants import SHAPES
from pydsse.tracking.steps import Results, Series

_FILTERS: dict[str, Callable[[FeederModel, float, bool], Filter]] = {
    EXACT: ExactFilter,
    FACTORED: FactoredFilter,
    CLIQUES: CliqueFilter,
}


class TrackerState(NamedTuple):
    """The fields of a `FilterState`, and what is known of the meters and the case.

    While the loads' shapes are used, the filter's state is `shaped`. The other one is empty.
    """

    prior: StatePrior
    memory: FilterMemory
    linearisation: Any
    learnt: Learnt
    shaped: FilterState

    @classmethod
    def of(cls, plain: FilterState, learnt: Learnt) -> TrackerState:
        return cls(*plain, learnt, no_state(plain))

    @property
    def has_shapes(self) -> bool:
        return bool(len(self.shaped.memory.time))

    @property
    def of_filter(self) -> FilterState:
        return self.shaped if self.has_shapes else FilterState(*self[:3])

    def with_filter(self, own: FilterState, learnt: Learnt) -> TrackerState:
        if self.has_shapes:
            return self._replace(learnt=learnt, shaped=own)
        return TrackerState(*own, learnt, self.shaped)


@dataclass(frozen=True, eq=False, kw_only=True)
class TrackedStep(Step):
    noise_share: Floats  # for each time, the variance of the meters' noise as a share of their σ²


class _Reported(NamedTuple):
    """What is gathered over one step; a row for each time that is wanted."""

    results: Results
    derived: Floats
    heavy_share: Floats
    noise_share: Floats


def _live(measured: Held) -> Held:
    """Beside shapes, the filter gets no reading that is in those, or that is of an earlier time."""
    if not measured.expected:
        return measured
    is_left_out = measured.expected.is_included | (measured.age >= SHAPES.late_s)
    return replace(measured, value=np.where(is_left_out, np.nan, measured.value))


class Tracker:
    """Uses each report once, when it arrives. Its test of a report stands while that is held.

    The filter gets readings without their constant errors, and a network with the impedances that
    were learnt. Pseudo-measurements and synthetic ones are not used, as the filter's prior already
    holds the forecast and the past.
    """

    def __init__(self, model: FeederModel, options: Options) -> None:
        model = model.with_shared_loads()
        self._model, self._options = model, options
        self.choice = choose_filter(model, options.filter)
        self._threshold = float(largest_limit(len(model.meters), options.confidence))
        self._rejects = options.action != Action.FLAGGED
        self._learner, self._mended = Learner(model, options), lru_cache(maxsize=3)(self._built)

    @cached_property
    def filter(self) -> Filter:
        """For the case's own network, and without shapes."""
        return _FILTERS[self.choice.filter](self._model, self._threshold, self._rejects)

    def _built(self, errors: bytes, has_shapes: bool) -> Filter:
        model, kind = self._model, ShapedFilter if has_shapes else _FILTERS[self.choice.filter]
        if np.frombuffer(errors).any():
            model = model.on(self._learner.errors.network_with(np.frombuffer(errors)))
        return kind(model, self._threshold, self._rejects)

    def _filter(self, learnt: Learnt, has_shapes: bool) -> Filter:
        errors = learnt.belief.mean[self._learner.errors.of_network]
        if not (has_shapes or errors.any()):
            return self.filter
        return self._mended(errors.tobytes(), has_shapes)

    def _filter_of(self, state: TrackerState) -> Filter:
        return self._filter(state.learnt, state.has_shapes)

    def _afresh(self, state: TrackerState, has_shapes: bool) -> TrackerState:
        """With a filter that has had no report, and all that was learnt of the meters."""
        fresh = self._filter(state.learnt, has_shapes).initial_state()
        if has_shapes:
            return TrackerState.of(emptied(FilterState(*state[:3])), state.learnt)._replace(
                shaped=fresh
            )
        return TrackerState.of(fresh, state.learnt)

    def initial_state(self) -> TrackerState:
        with np.errstate(all="ignore"):
            return TrackerState.of(self.filter.initial_state(), self._learner.initial_state)

    @np.errstate(all="ignore")
    def carried_over(self, state: TrackerState, earlier: Tracker) -> TrackerState:
        """The open window ends early, since its means must all be of one network."""
        state = earlier._own(state)
        if state.learnt.window.reports.any():
            state = earlier._revised(state, COMPLETE, np.isfinite(state.learnt.arrived.sampled))
        is_like = self._learner.is_like(earlier._learner)
        learnt = state.learnt if is_like else self._learner.initial_state
        own, old = self._filter(learnt, state.has_shapes), earlier._filter_of(state)
        return state.with_filter(own.carried_over(state.of_filter, old), learnt)

    def _own(self, state: TrackerState) -> TrackerState:
        """A copy that may be changed. One from release 0.2 has learnt nothing of the meters yet."""
        has_begun = state.learnt.arrived.clock[ALL_TIMES] > 0
        learnt = state.learnt if has_begun else self._learner.initial_state
        is_own = has_begun or state.has_shapes
        own = state.of_filter if is_own else self.filter.from_release(state.of_filter)
        return state.with_filter(own, learnt.opened())

    @np.errstate(all="ignore")  # absurd measurements overflow; they are rejected, or the time fails
    def step(
        self, state: TrackerState, measured: Held, wanted: Bools
    ) -> tuple[TrackerState, Step | None]:
        state, expected, count = self._own(state), measured.expected, int(wanted.sum())
        if state.has_shapes != bool(expected):
            state = self._afresh(state, bool(expected))
        held = replace(self._model.complete(_live(measured), widened=False), expected=expected)
        derived = np.empty((count, len(self._model.system.derived)))
        results = self._filter_of(state).blank_results(count)
        reported = _Reported(results, derived, *np.empty((2, count)))
        row = np.where(wanted, np.cumsum(wanted) - 1, -1)
        state = self._run(state, held, row, reported)
        if not count:
            return state, None
        if not wanted.all():
            measured, held = measured[wanted], held[wanted]
        for tests in reported.results.tests:  # a meter that is taken out of use keeps no test
            tests[np.isnan(held.value)] = np.nan
        fit = self._fit(reported)
        check = self._check(fit.residuals, reported.heavy_share)
        found = measured, held, fit.estimate, check, fit.residuals
        shown = state.learnt.outlook.shown
        return state, TrackedStep(*found, meter_errors=shown, noise_share=reported.noise_share)

    def _run(self, state: TrackerState, held: Held, row: Ints, reported: _Reported) -> TrackerState:
        """One window after another. Within each, the treatment of the reports stays the same."""
        inputs = held.time, held.value, held.sigma, held.age
        time, value, sigma, age = (np.require(each, float, ("C", "W")) for each in inputs)
        raw = Series(time, value, sigma, age, row, np.full((*value.shape, 2), np.nan))
        blank = np.full(value.shape, np.nan), np.ones(value.shape), np.zeros(value.shape)
        treated = Series(time, *blank, row, raw.verdicts)
        repeats, first = np.zeros(value.shape, dtype=bool), 0
        while first < len(time):
            is_new = np.isnan(state.of_filter.memory.time[0]) and state.learnt.fitted_at < 0
            end, reason = self._treated(state, raw, first, repeats, treated)
            given, series = (Series._make(a[first:end] for a in each) for each in (raw, treated))
            state = self._filtered(state, series, reported, held.expected)
            self._sum_up(state.learnt, given._replace(age=series.age), repeats[first:end], series)
            if reason != AT_END:
                state = self._revised(
                    state, reason, ~np.isnan(value[end - 1, : len(self._model.meters)])
                )
            if is_new and state.learnt.fitted_at == 0:
                # The first reports have shown the network's errors, and are filtered again.
                self._treated(state, given, 0, repeats[first:end], series)
                state = self._afresh(state, state.has_shapes)
                state = self._filtered(state, series, reported, held.expected)
            first = end
        return state

    def _sum_up(self, learnt: Learnt, raw: Series, repeats: Bools, treated: Series) -> None:
        beside = self._learner.companions
        sum_up(learnt.arrived, learnt.window, beside, raw, repeats, treated, self._threshold)

    def _treated(
        self, state: TrackerState, raw: Series, first: int, repeats: Bools, out: Series
    ) -> tuple[int, int]:
        learnt, partner = state.learnt, self._learner.companions.partner
        seen = learnt.arrived, learnt.changes, learnt.outlook.treatment
        return treat_window(*seen, partner, raw, first, repeats, out)

    def _filtered(
        self, state: TrackerState, series: Series, reported: _Reported, expected: Expectation | None
    ) -> TrackerState:
        own = self._filter_of(state)
        own = own.expecting(expected) if expected and isinstance(own, ShapedFilter) else own
        after = own.run(state.of_filter, series, reported.results)
        self._complete(reported, series.row[series.row >= 0], own, state.learnt)
        return state.with_filter(after, state.learnt)

    def _complete(self, reported: _Reported, rows: Ints, own: Filter, learnt: Learnt) -> None:
        if len(rows):
            span, results = slice(rows[0], rows[-1] + 1), reported.results
            results.variance[span] += learnt.outlook.added_variance[: own.reported_count]
            equations = own.model.system.derived_equations
            reported.derived[span] = equations.values(results.voltage[span].view(complex))
            reported.heavy_share[span] = learnt.noise.heavy_share
            reported.noise_share[span] = learnt.noise.mean_share

    def _revised(self, state: TrackerState, reason: int, in_use: Bools) -> TrackerState:
        """New corrections would look like a step of the loads, so the estimate moves with them."""
        learner, learnt, old = self._learner, state.learnt, self._filter_of(state)
        now, moved = (
            Present(*old.predicted(state.of_filter), old.unmetered_loads(state.of_filter, in_use)),
            state.of_filter,
        )
        if reason == COMPLETE:
            if diffusion := missed_diffusion(learnt.window, learnt.arrived.length_s):
                moved = old.with_livelier_sources(moved, diffusion)
            learnt = learner.closed(learnt, now)
        block = learner.present_block(learnt, now)
        if reason == COMPLETE and block:
            if (back := learner.restraint(block, learnt, now)) is not None:
                moved = old.nudged(moved, back)
            if (steps := learner.overlooked_steps(block, learnt, now)) is not None:
                moved = old.carried_over(moved, old, steps)
        fitted = (
            learner.refitted(learnt, state.has_shapes) if reason == COMPLETE and block else learnt
        )
        if block and fitted is not learnt:
            move = learner.move(block, learnt, fitted.belief)
            try:
                new = self._filter(fitted, state.has_shapes)
                learnt, moved = fitted, new.carried_over(moved, old, move)
            except DivergedError:  # the case's own loads are too heavy for such impedances
                learnt = replace(fitted, belief=learnt.belief)
        return state.with_filter(moved, learner.with_outlook(learnt, block))

    def _check(self, residuals: Residuals, heavy_share: Floats) -> Check:
        """Where the noise has heavy tails, it takes a larger residual to raise an alarm."""
        check = DETECTORS[self._options.detector](residuals, self._options.confidence)
        if self._options.detector == "largest":
            for share in np.unique(heavy_share[heavy_share > 0]):
                factor = widened_limit(self._threshold, share) / self._threshold
                check.threshold[heavy_share == share] *= factor
        return check

    def _fit(self, reported: _Reported) -> Fit:
        results, size = reported.results, self._model.network.size
        nodes, tests = results.voltage.view(complex), results.tests
        estimate = Estimate.of(
            failure=np.where(np.isfinite(nodes.sum(axis=1)), Failure.NONE, Failure.NO_POWER_FLOW),
            voltage=nodes[:, :size],
            state_variance=results.variance,
            derived=reported.derived,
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
        # What is allowed for the lasting errors could hide that the meters are noisier than stated.
        assert isinstance(step, TrackedStep)
        expected = redundancy.sum(axis=1)
        misfit = Misfit(np.maximum(squares, step.noise_share * expected), expected)
        return diagnosis(self._model.drift, step, step.estimate, suspects, misfit)
