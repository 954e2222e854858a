"""What both filters of `tracking` share: when they linearise, start and restart."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pydsse.arrays import Bools, Complexes, Floats
from pydsse.estimation.model import FeederModel
from pydsse.records import copied
from pydsse.tracking import steps
from pydsse.tracking.constants import TRACKING
from pydsse.tracking.dynamics.learning import set_spread
from pydsse.tracking.dynamics.process import StatePrior
from pydsse.tracking.flow import FlowPoint
from pydsse.tracking.memory import SLOTS, FilterMemory, FilterState, Hypotheses, Provisional, Tests
from pydsse.tracking.prior import TrackingPrior
from pydsse.tracking.screening import Screening
from pydsse.tracking.steps import FilterModel, Pass, Results, Series
from pydsse.tracking.unmetered import Unmetered, UnmeteredLoads

_MOST_RELINEARISATIONS = 10
_WIDENINGS = (10.0, 100.0, 1000.0)


class Filter(ABC):
    """A measurement fails the test at `threshold`, and is then left out if the filter `rejects`."""

    prior_kind = TrackingPrior

    def __init__(
        self, model: FeederModel, threshold: float, rejects: bool, nonlinearity: Floats
    ) -> None:
        self.model, meters = model, model.system.meters
        self._start = start = self.prior_kind(model.drift)
        lone = np.pad(
            model.meters.lone_voltages(model.network), (0, len(meters) - len(model.meters))
        )
        self.kernel_model = FilterModel(
            grid=start.grid,
            prior=start.prior,
            screening=Screening(start.own_states(), lone, threshold, rejects),
            nonlinearity=nonlinearity,
            lost_at=round(max(TRACKING.lost_count, TRACKING.lost_share * len(model.meters))),
            learns=True,
        )
        self._unmetered = Unmetered(model, start)
        self.reported_count = 2 * model.network.size + len(model.system.derived)

    @abstractmethod
    def _linearisation(self, voltage: Floats | None) -> Any:
        """What it keeps of the power flow's Jacobian at these voltages, or the operating point."""

    @abstractmethod
    def _estimate(self, variance: Floats) -> Any:
        """The estimate before any update: the operating point, with these variances."""

    @abstractmethod
    def _loosen(self, estimate: Any, variance: Floats) -> None:
        """Add to each state's variance, in place."""

    @abstractmethod
    def _resolved(self, estimate: Any) -> Floats:
        """How much of each state's variance the measurements have removed."""

    @abstractmethod
    def _track(self, model: FilterModel, state: FilterState, way: Pass) -> tuple[int, int]:
        """As the loop of `steps.driver`."""

    @abstractmethod
    def _solve_flow(self, state: FilterState) -> bool:
        """Solve the power flow of the state's point in place, by the state's linearisation."""

    def _relinearised(self, state: FilterState) -> FilterState:
        return state._replace(linearisation=self._linearisation(state.memory.point.voltage))

    def _prepared(self, state: FilterState, series: Series, time: int) -> FilterState:
        """As it must be to go on with the series from that time. Its memory may be changed."""
        return state

    def _layout(self) -> list[Any]:
        """Arrays that are the same for two filters whose states mean the same."""
        grid, measurements = self._start.grid, self._start.grid.measurements
        return [grid.row, grid.common != 0, measurements.start, measurements.node]

    def _has_layout(self, estimate: Any) -> bool:
        """Whether a saved estimate of the same states is laid out as this filter's are."""
        return True

    def carried_over(
        self, state: FilterState, earlier: Filter, shift: Floats | None = None
    ) -> FilterState:
        """The state of a filter whose network had other taps, impedances or shunts, in this one.

        The states are injections and set points, which those leave as they are. So all that was
        learnt holds, and only the voltages are solved again. If that fails, it starts afresh.
        `shift` moves the estimate, by so much in each row of the power flow's specification. It
        is only about right, so the estimate also becomes that much less sure.
        """
        if not all(map(np.array_equal, self._layout(), earlier._layout(), strict=True)):
            return self.initial_state()
        memory, change = copied(state.memory), self.model.drift.nodes / earlier.model.drift.nodes
        memory.point.voltage.view(complex)[:] *= change[0]
        if shift is not None:
            own = np.pad(shift[self._start.grid.row], (0, len(self._start.grid.common)))
            for states in (memory.estimate.mean, memory.point.states, memory.parameters.level):
                states += own
            self._loosen(memory.estimate, own**2)
        moved = FilterState(state.prior, memory, state.linearisation)
        if earlier is not self:
            moved = self._relinearised(moved)
        if not self._solve_flow(moved):
            return self.initial_state()
        return moved if earlier is self else self._relinearised(moved)

    def from_release(self, state: FilterState) -> FilterState:
        """A state that release 0.2 has saved, in this filter. Any other is returned as it is.

        Its states could end with the voltage meters' biases, had no shared loads, and gave no
        voltages between lines. It also had a busbar in one clique. The voltages stay, and so does
        all that was learnt of each state that still means the same. The variances start afresh,
        which only makes the next reports count for more.
        """
        start, old, total = self._start, state.memory, len(state.prior.scale)
        if np.isnan(old.time[0]):
            return self.initial_state()
        is_alike = total == len(start.start_variance) and self._has_layout(old.estimate)
        if is_alike and not self.model.network.has_phases:
            return state
        given, rows = self.model.drift.specification, start.grid.row
        kept = np.flatnonzero(~np.isin(given.node[rows], self.model.system.shared))
        fresh = self._unmeasured(start.prior, start.start_variance, old.time[0])
        for own, saved in zip(
            (*fresh.memory.parameters, *fresh.memory.evidence),
            (*old.parameters, *old.evidence),
            strict=True,
        ):
            if own.ndim == 1:
                own[kept] = saved[kept]
        point, nodes = fresh.memory.point, old.point.voltage.view(complex)
        point.voltage[:] = old.point.voltage
        point.states[: len(rows)] = (given.equations.values(nodes[None])[0] - start.grid.given)[
            rows
        ]
        fresh.memory.estimate.mean[:] = point.states
        return fresh._replace(linearisation=self._linearisation(point.voltage))

    def with_livelier_sources(self, state: FilterState, diffusion: float) -> FilterState:
        """Each source's voltage gains that much more variance in a second than has been learnt."""
        rows, prior, given = (
            self._start.grid.row,
            state.prior.diffusion.copy(),
            self.model.drift.specification,
        )
        own = np.flatnonzero((given.is_voltage & np.isin(given.node, self.model.network.ref))[rows])
        memory = copied(state.memory)
        prior[own] = memory.parameters.diffusion[own] = memory.parameters.diffusion[own] + diffusion
        memory.evidence.weighted_log[own] = memory.evidence.information[own] = 0
        return FilterState(state.prior._replace(diffusion=prior), memory, state.linearisation)

    def predicted(self, state: FilterState) -> tuple[Floats, Complexes]:
        """The estimate's values of the real and the pseudo-measurements, and its voltages."""
        nodes, model = state.memory.point.voltage.view(complex)[None], self.model
        values = model.system.measurements.values(nodes)[0, : len(model.meters) + len(model.pseudo)]
        return values, nodes[0, : model.network.size]

    def nudged(self, state: FilterState, shift: Floats) -> FilterState:
        """With the estimate moved by so much in each row of the specification, if it can be."""
        moved, grid = state._replace(memory=copied(state.memory)), self._start.grid
        for states in (moved.memory.estimate.mean, moved.memory.point.states):
            states[: len(grid.row)] += shift[grid.row]
        return moved if self._solve_flow(moved) else state

    def unmetered_loads(self, state: FilterState, in_use: Bools) -> UnmeteredLoads:
        return self._unmetered.at(state.memory.point.states, state.memory.parameters.spread, in_use)

    def initial_state(self) -> FilterState:
        """Its time is NaN: the filter starts with the first reports that it gets."""
        return self._unmeasured(self._start.prior, self._start.start_variance, np.nan)

    def _unmeasured(self, prior: StatePrior, variance: Floats, time: float) -> FilterState:
        states, meters, free = len(variance), len(self.model.system.meters), np.zeros(SLOTS)
        hypotheses = Hypotheses(
            jump=TRACKING.start_jump_odds * (prior.jump_rate > 0),
            bad_meter=np.full(meters, TRACKING.gross_error_odds),
            misplaced=np.zeros(states),
            misplaced_square=np.zeros(states),
        )
        memory = FilterMemory(
            time=np.array([time]),
            no_restart_until=np.array([time]),
            estimate=self._estimate(variance),
            hypotheses=hypotheses,
            provisional=Provisional(free, free, np.zeros((SLOTS, states)), free, free),
            parameters=self._start.parameters(prior),
            evidence=self._start.evidence(),
            point=FlowPoint(np.zeros(states), self.model.drift.nodes[0].view(float)),
            sampled=np.full(meters, -np.inf),
            tests=Tests(*np.full((len(Tests._fields), meters), np.nan)),
        )
        return FilterState(prior, copied(memory), self._linearisation(None))

    def blank_results(self, times: int) -> Results:
        meters = len(self.model.system.meters)
        return Results(
            voltage=np.full((times, 2 * self.model.drift.nodes.size), np.nan),
            variance=np.full((times, self.reported_count), np.nan),
            tests=Tests(*np.full((len(Tests._fields), times, meters), np.nan)),
        )

    def run(
        self, state: FilterState, series: Series, results: Results, model: FilterModel | None = None
    ) -> FilterState:
        """Take in the series, fill in the results, and return the new state."""
        state, time, tries = state._replace(memory=copied(state.memory)), 0, 0
        while time < len(series.time):
            if np.isnan(state.memory.time[0]):
                state = self._started(series, time)
            state = self._prepared(state, series, time)
            own = (model or self.kernel_model)._replace(prior=state.prior)
            way = Pass(series, results, time, last_try=tries >= _MOST_RELINEARISATIONS)
            reached, reason = self._track(own, state, way)
            time, tries = reached, tries + 1 if reached == time else 1
            if reason == steps.DIVERGED:  # this time fails, and the filter starts afresh
                state, time, tries = self.initial_state(), time + 1, 0
            elif reason == steps.LOST:
                state = self._kept_or_restarted(state, series, time)
            elif reason == steps.RELINEARISE:
                state = self._relinearised(state)
        return state

    def _after(
        self, state: FilterState, series: Series, time: int, test: bool = True
    ) -> FilterState:
        """The state after one time. Without the `test`, every measurement is believed."""
        one = Series._make(array[time : time + 1] for array in series)
        one = one._replace(row=np.array([-1]), verdicts=one.verdicts.copy())
        model = self.kernel_model
        if not test:
            model = model._replace(screening=model.screening._replace(threshold=np.inf))
        return self.run(state, one, self.blank_results(0), model)

    def _rejections(self, state: FilterState) -> float:
        """How many held reports are rejected; infinite if the filter has diverged."""
        failing = np.abs(state.memory.tests.normalised) >= self.kernel_model.screening.threshold
        return np.inf if np.isnan(state.memory.time[0]) else float(failing.sum())

    def _first_look(
        self, series: Series, time: int, prior: StatePrior, variance: Floats
    ) -> FilterState:
        """A trial update from the case's loads.

        If it rejects many meters or finds a gross error, the case may be far off. Then wider
        priors are tried, linearised where all the measurements together put the state.
        """
        now = series.time[time]
        trials = [self._after(self._unmeasured(prior, variance, now), series, time)]
        for widening in _WIDENINGS:
            is_gross = np.abs(trials[-1].memory.tests.normalised) > TRACKING.gross_at_start
            if self._rejections(trials[-1]) < self.kernel_model.lost_at and not is_gross.any():
                break
            wider = variance.copy()
            wider[self._start.powers] *= widening**2
            wide = self._unmeasured(prior, wider, now)
            rough = self._after(wide, series, time, test=False)
            trials.append(self._after(_linearised_as(wide, rough), series, time))
        return min(trials, key=self._rejections)

    def _started(self, series: Series, time: int) -> FilterState:
        """The state before the first time, with a prior that suits what that time shows.

        Otherwise the error bars of loads without a meter would rest on a guess, and a case with
        wrong loads would make good meters look bad.
        """
        start, loads, now = self._start, self._start.powers, series.time[time]
        look = self._first_look(series, time, start.prior, variance := start.start_variance)
        level = start.load_level(
            look.memory.estimate.mean, self._resolved(look.memory.estimate) > 0.5
        )
        if is_light := level < TRACKING.light_load:
            prior, variance = start.for_level(max(level, TRACKING.lightest_load))
            look = self._first_look(series, time, prior, variance)
        seen = look.memory.estimate
        resolved, variance = self._resolved(seen), variance.copy()
        if resolved[loads].sum() < TRACKING.enough_loads:
            return _linearised_as(self._unmeasured(look.prior, variance, now), look)
        factor = np.ones(len(variance))
        off = np.maximum(
            np.abs(seen.mean[loads]), np.abs(start.common_change(seen.mean)) * (not is_light)
        )
        factor[loads] = np.maximum(off / look.prior.scale[loads] / TRACKING.far_scales, 1)
        if (well_seen := resolved[loads] > 0.5).any():  # the others are likely as far off
            usual = np.median(factor[loads[well_seen]])
            factor[loads[~well_seen]] = np.maximum(factor[loads[~well_seen]], usual)
        prior = look.prior._replace(
            scale=factor * look.prior.scale,
            diffusion=factor**2 * look.prior.diffusion,
            spread=factor**2 * look.prior.spread,
        )
        memory = self._unmeasured(prior, variance, now).memory
        memory.evidence.squared_deviation[loads] = (seen.mean**2 / prior.spread)[loads]
        memory.evidence.deviations[loads] = resolved[loads]
        set_spread(prior, memory.parameters, memory.evidence, resolved)
        variance[loads] = memory.parameters.spread[loads]
        memory = memory._replace(estimate=self._estimate(variance))
        return _linearised_as(FilterState(prior, memory, look.linearisation), look)

    def _kept_or_restarted(self, state: FilterState, series: Series, time: int) -> FilterState:
        """Many meters are rejected. Start afresh from the held reports if that halves their number.

        Otherwise the meters or the network are at fault, and the next attempt waits.
        """
        fresh = self._after(self._started(series, time), series, time)
        if 2 * self._rejections(fresh) <= self._rejections(state):
            return fresh
        state.memory.no_restart_until[0] = series.time[time] + TRACKING.restart_wait_s
        return state


def _linearised_as(state: FilterState, other: FilterState) -> FilterState:
    memory = state.memory._replace(point=copied(other.memory.point))
    return FilterState(state.prior, memory, other.linearisation)
