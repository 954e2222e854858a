"""The filter of `tracking` that keeps only the covariances within cliques of neighbouring buses."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.estimation.equations.propagation import Propagation
from pydsse.estimation.model import FeederModel
from pydsse.kernels.lanes import WIDTH
from pydsse.tracking import steps
from pydsse.tracking.anchor import Anchor
from pydsse.tracking.cliques.passes import independent_prior
from pydsse.tracking.cliques.problem import CliqueProblem
from pydsse.tracking.cliques.update import Cliques, CliqueUpdate, predicted, resolved_share
from pydsse.tracking.dynamics.process import Noise, pending_noise
from pydsse.tracking.filter import Filter
from pydsse.tracking.memory import FilterMemory, FilterState
from pydsse.tracking.steps import FilterModel, NewReports, Pass, Results

_FAR = 0.02  # pu from the anchor, which then moves


class AnchorPoint(NamedTuple):
    voltage: Floats


class _Stretch(NamedTuple):
    """Consecutive times with one anchor. Its methods are those that `steps.driver` asks for."""

    problem: CliqueProblem
    anchor: Anchor
    voltage: Floats  # of the anchor
    unseen: dict[int, Noise]  # by row of the results: what pending jumps have yet to add to it

    def is_near(self, memory: FilterMemory) -> bool:
        return not np.abs(memory.point.voltage - self.voltage).max() > _FAR

    def take_in(
        self, model: FilterModel, memory: FilterMemory, new: NewReports, last_try: bool
    ) -> int:
        return CliqueUpdate(self.problem, self.anchor, model, memory, new).run(last_try)

    def report(self, model: FilterModel, memory: FilterMemory, way: Pass, t: int) -> None:
        """Between updates the estimate is a prediction, which leaves the memory as it is."""
        time, row, results = way.series.time[t], way.series.row[t], way.results
        estimate, solution, pending = memory.estimate, memory.point, memory.hypotheses.jump
        variance, problem, is_solved = estimate.reported, self.problem, True
        if time > memory.time[0] or estimate.owed.variance.any():
            prediction, pending = predicted(model, memory, time)
            no_meters, none = np.zeros(0, np.int64), np.zeros(0)
            problem.measure(no_meters, problem.residuals(no_meters, none, solution, True), none)
            problem.solve(prediction, estimate.prior, estimate.jacobian, solution)
            solution, variance = problem.stepped(solution), problem.reported_variances()
            is_solved = self.anchor.solve_flow(solution)
        if is_solved:
            results.voltage[row], results.variance[row] = solution.voltage, variance
            for reported, kept in zip(results.tests, memory.tests, strict=True):
                reported[row] = kept
        self.unseen[row] = pending_noise(model.prior, memory.parameters, pending)
        if len(self.unseen) == WIDTH:
            self.add_unseen(model, results)

    def add_unseen(self, model: FilterModel, results: Results) -> None:
        """Several times are propagated at once, one to a lane."""
        if unseen := self.unseen:
            pending = map(np.array, zip(*unseen.values(), strict=True))
            results.variance[list(unseen)] += self.anchor.reported_variances(model.prior, *pending)
            unseen.clear()


_track = steps.driver(_Stretch.is_near, _Stretch.take_in, _Stretch.report)


class CliqueFilter(Filter):
    """Each update is linearised at the last estimate. The anchor serves what may be approximate."""

    def __init__(self, model: FeederModel, threshold: float, rejects: bool) -> None:
        super().__init__(model, threshold, rejects, np.zeros(0))
        drift, system = model.drift, model.system
        self._problem = CliqueProblem(drift, self._start)
        self._reported = Propagation(system, drift.specification, system.derived_equations)
        self._anchor = lru_cache(maxsize=2)(self._anchor_at)

    def _anchor_at(self, voltage: bytes) -> Anchor:
        nodes = np.frombuffer(voltage, complex)[None].copy()
        return Anchor(self.model.drift, self._start.grid, nodes, self._reported)

    def _linearisation(self, voltage: Floats | None) -> AnchorPoint:
        own = self.model.drift.nodes[0].view(float) if voltage is None else voltage
        return AnchorPoint(own.copy())

    def _estimate(self, variance: Floats) -> Cliques:
        return Cliques(
            mean=np.zeros(len(variance)),
            variance=variance.copy(),
            unmeasured_variance=np.zeros(len(variance)),
            prior=independent_prior(self._problem.tree),
            jacobian=np.zeros(len(self._problem.state_jacobian)),
            owed=self._start.noise(variance.copy()),
            reported=np.zeros(self.reported_count),
            misplaced=np.zeros(self._start.prior.jump_rate.shape),
            drift=np.zeros((2, len(self.model.system.meters))),
            drift_time=np.array([-np.inf]),
        )

    def _loosen(self, estimate: Any, variance: Floats) -> None:
        estimate.owed.variance[:] += variance

    def _resolved(self, estimate: Any) -> Floats:
        return resolved_share(estimate)

    def _track(self, model: FilterModel, state: FilterState, way: Pass) -> tuple[int, int]:
        own = _Stretch(self._problem, self._anchor_of(state), state.linearisation.voltage, {})
        stopped = _track(own, model, state.memory, way)
        own.add_unseen(model, way.results)
        return stopped

    def _anchor_of(self, state: FilterState) -> Anchor:
        return self._anchor(state.linearisation.voltage.tobytes())

    def _solve_flow(self, state: FilterState) -> bool:
        return self._anchor_of(state).solve_flow(state.memory.point)

    def _layout(self) -> list[Any]:
        return [*super()._layout(), *self._problem.tree]

    def _has_layout(self, estimate: Any) -> bool:
        return bool(len(estimate.prior) == self._problem.tree.prior_at[-1])
