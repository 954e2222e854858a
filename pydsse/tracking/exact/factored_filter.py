"""The exact filter on a large network with few meters, whose P is kept in factors."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.estimation.equations.propagation import Propagation
from pydsse.estimation.model import FeederModel
from pydsse.kernels.equations import Scratch, make_scratch
from pydsse.kernels.lanes import WIDTH
from pydsse.records import emptied
from pydsse.tracking import steps
from pydsse.tracking.anchor import Anchor
from pydsse.tracking.dynamics.process import Noise, Scores, pending_noise
from pydsse.tracking.exact import factored, factored_steps
from pydsse.tracking.exact.dense import Weights
from pydsse.tracking.exact.factored import Factored
from pydsse.tracking.exact.operators import Operators
from pydsse.tracking.exact.update import ExactUpdate
from pydsse.tracking.filter import Filter
from pydsse.tracking.flow import FlowPoint, Grid
from pydsse.tracking.memory import FilterMemory, FilterState
from pydsse.tracking.steps import FilterModel, NewReports, Pass, Results, Series

#: So many directions are kept, and so many more for each meter that has reported.
_LEAST_RANK, _RANK_A_METER = 32, 2
_FREE_ROWS = 8  # for the shifts that one update may make
#: The share of a prediction's variance that linearising gets wrong, as is usual for powers.
NONLINEARITY = 1e-5
_MOST_ANCHORS = 10


class Operating(NamedTuple):
    """The voltages of the anchor, and the fields of the `Grid` that a forecast changes."""

    voltage: Floats
    given: Floats
    common: Floats
    since: Floats  # one entry: that of the forecast's `Expectation`, or NaN


#: What `factored_steps.explained` returns.
Explained = tuple[Any, Scores, Weights, Floats]


def no_state(like: FilterState) -> FilterState:
    """With this filter's types and empty arrays, from the state of any filter."""
    empty, none = emptied(like), np.zeros(0)
    estimate = factored.unmeasured(Noise(none, none), none.astype(int))
    memory = empty.memory._replace(estimate=estimate)
    return FilterState(empty.prior, memory, Operating(none, none, none, none))


def _rank(meters: int) -> int:
    return _LEAST_RANK + _RANK_A_METER * meters


class _AnchoredRun(NamedTuple):
    """Consecutive times with one anchor. Its methods are those that `steps.driver` asks for."""

    filter: FactoredFilter
    operators: Operators
    scratch: Scratch
    owed: dict[int, Noise]  # by row of the results: the own variances that it still lacks

    def is_near(self, memory: FilterMemory) -> bool:
        """Each update checks for itself that it was linear."""
        return True

    def take_in(
        self, model: FilterModel, memory: FilterMemory, new: NewReports, last_try: bool
    ) -> int:
        """Unless the result is FINISHED, only `memory.point` changes."""
        anchor, point, own = self.operators.anchor, memory.point, (model, memory, new, self.scratch)
        if not anchor.is_regular:
            return steps.DIVERGED
        jacobian = self.operators.measurements(new.meters)
        now, scores, weights, before = self.filter.explained(*own, jacobian)
        if not np.isfinite(weights.inverse).all():
            return steps.DIVERGED
        rank = _rank(len(np.union1d(np.flatnonzero(np.isfinite(memory.sampled)), new.meters)))
        innovation = now.measured.innovation
        estimate = factored.corrected(
            now.estimate, innovation, weights.cross, weights.inverse, rank
        )
        solution = FlowPoint(estimate.mean, point.voltage.copy())
        if not anchor.solve_flow(solution):
            if last_try or not (nearer := anchor.towards(point, estimate.mean)):
                return steps.DIVERGED
            point.states[:], point.voltage[:] = nearer
            return steps.RELINEARISE
        if not (factored_steps.moved_linearly(*own, now, before, solution) or last_try):
            return steps.RELINEARISE
        factored.store(estimate, memory.estimate)
        self.filter.conclude(model, memory, now, scores, new.time - memory.time[0])
        return steps.FINISHED

    def report(self, model: FilterModel, memory: FilterMemory, way: Pass, t: int) -> None:
        """Between updates the estimate is a prediction, which leaves the memory as it is."""
        time, row, results = way.series.time[t], way.series.row[t], way.results
        estimate = factored.with_rows(memory.estimate, 0)
        pending = self.filter.alarming(
            factored_steps.predict(model, memory, time, estimate), memory
        )
        unseen = pending_noise(model.prior, memory.parameters, pending)
        if not (solution := self.filter.solved(self.operators, memory.point, estimate.mean)):
            return
        self.owed[row] = own = Noise(*map(np.add, estimate.own, unseen, strict=True))
        results.voltage[row] = solution.voltage
        results.variance[row] = self.operators.of_directions(estimate, own.variance)
        for reported, kept in zip(results.tests, memory.tests, strict=True):
            reported[row] = kept
        if len(self.owed) == WIDTH:
            self.add_owed(model, results)

    def add_owed(self, model: FilterModel, results: Results) -> None:
        """Several times are propagated at once, one to a lane."""
        if rows := list(self.owed):
            own = self.operators.of_own(model.prior.members, list(self.owed.values()))
            results.variance[rows] = (results.variance[rows] + own).clip(min=0)
            self.owed.clear()


_track = steps.driver(_AnchoredRun.is_near, _AnchoredRun.take_in, _AnchoredRun.report)


class FactoredFilter(Filter):
    """It gives what `ExactFilter` gives, until it has more directions than it keeps."""

    far = 0.0  # as in `factored_steps.conclude`

    def __init__(self, model: FeederModel, threshold: float, rejects: bool) -> None:
        drift, system = model.drift, model.system
        super().__init__(model, threshold, rejects, np.full(len(system.meters), NONLINEARITY))
        self._reported = Propagation(system, drift.specification, system.derived_equations)
        self._scratch = make_scratch(self._start.grid.measurements, drift.nodes.size, 1)
        self._anchor = lru_cache(maxsize=2)(self._anchor_at)

    def _anchor_at(self, voltage: bytes) -> Anchor:
        nodes = np.frombuffer(voltage, complex)[None].copy()
        return Anchor(self.model.drift, self._start.grid, nodes, self._reported)

    def _operators(self, grid: Grid, voltage: Floats) -> Operators:
        return Operators(self._anchor(voltage.tobytes()).on(grid), grid)

    def _operators_of(self, state: FilterState) -> Operators:
        at = state.linearisation
        grid = self._start.grid._replace(given=at.given, common=at.common)
        return self._operators(grid, at.voltage)

    def solved(self, operators: Operators, point: FlowPoint, states: Floats) -> FlowPoint | None:
        """The power flow of these states, from that point. It takes further anchors if need be."""
        for _ in range(_MOST_ANCHORS):
            solution = FlowPoint(states, point.voltage.copy())
            if np.array_equal(states, point.states) or operators.anchor.solve_flow(solution):
                return solution
            if not (nearer := operators.anchor.towards(point, states)):
                break
            point, operators = nearer, self._operators(operators.grid, nearer.voltage)
        return None

    def alarming(self, pending: Floats, memory: FilterMemory) -> Floats:
        """Those of the odds of unseen jumps that widen the error bars."""
        return pending

    def explained(
        self,
        model: FilterModel,
        memory: FilterMemory,
        new: NewReports,
        scratch: Scratch,
        jacobian: Floats,
    ) -> Explained:
        copy = factored.with_rows(memory.estimate, _FREE_ROWS)
        return factored_steps.explained(model, memory, new, scratch, jacobian, copy)

    def conclude(
        self,
        model: FilterModel,
        memory: FilterMemory,
        now: ExactUpdate,
        scores: Scores,
        elapsed: float,
    ) -> None:
        resolved = factored.resolved_share(memory.estimate)
        factored_steps.conclude(model, memory, now, scores, elapsed, resolved, self.far)

    def _linearisation(self, voltage: Floats | None) -> Operating:
        grid, own = self._start.grid, self.model.drift.nodes[0].view(float)
        own = own if voltage is None else voltage
        return Operating(own.copy(), grid.given, grid.common, np.full(1, np.nan))

    def _relinearised(self, state: FilterState) -> FilterState:
        at = state.linearisation._replace(voltage=state.memory.point.voltage.copy())
        return state._replace(linearisation=at)

    def _prepared(self, state: FilterState, series: Series, time: int) -> FilterState:
        """With rows for all the directions that these reports may bring."""
        estimate, has_value = state.memory.estimate, ~np.isnan(series.value).all(axis=0)
        rows = _rank(int(np.sum(has_value | np.isfinite(state.memory.sampled))))
        if len(estimate.weight) >= rows + 1:
            return state
        wider = factored.with_rows(estimate, rows + 1 - int(np.sum(estimate.weight != 0)))
        return state._replace(memory=state.memory._replace(estimate=wider))

    def _estimate(self, variance: Floats) -> Factored:
        return factored.unmeasured(self._start.noise(variance.copy()), self._start.prior.members)

    def _loosen(self, estimate: Any, variance: Floats) -> None:
        estimate.own.variance[:] += variance

    def _resolved(self, estimate: Any) -> Floats:
        return factored.resolved_share(estimate)

    def _track(self, model: FilterModel, state: FilterState, way: Pass) -> tuple[int, int]:
        own = _AnchoredRun(self, self._operators_of(state), self._scratch, {})
        stopped = _track(own, model._replace(grid=own.operators.grid), state.memory, way)
        own.add_owed(model, way.results)
        return stopped

    def _solve_flow(self, state: FilterState) -> bool:
        return self._operators_of(state).anchor.solve_flow(state.memory.point)
