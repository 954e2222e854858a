"""The filter of `tracking` that keeps only the covariances within cliques of neighbouring buses."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.estimation.anchor import Anchor
from pydsse.estimation.clique_problem import CliqueProblem
from pydsse.estimation.clique_update import Cliques, CliqueUpdate, predicted, resolved_share
from pydsse.estimation.model import FeederModel
from pydsse.estimation.propagation import Propagation
from pydsse.estimation.tracking_filter import Filter, FilterState
from pydsse.kernels.lanes import WIDTH
from pydsse.kernels.tracking import steps
from pydsse.kernels.tracking.cliques.passes import independent_prior
from pydsse.kernels.tracking.process import Noise, pending_noise
from pydsse.kernels.tracking.steps import Memory, Results, Series

_FAR = 0.02  # pu from the anchor, which then moves


class AnchorPoint(NamedTuple):
    voltage: Floats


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
        return Anchor(self._model.drift, self._start.grid, nodes, self._reported)

    def _linearisation(self, voltage: Floats | None) -> AnchorPoint:
        own = self._model.drift.nodes[0].view(float) if voltage is None else voltage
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
            drift=np.zeros((2, len(self._model.system.meters))),
            drift_time=np.array([-np.inf]),
        )

    def _resolved(self, estimate: Any) -> Floats:
        return resolved_share(estimate)

    def _track(
        self,
        model: steps.Model,
        state: FilterState,
        series: Series,
        results: Results,
        first: int,
        last_try: bool,
    ) -> tuple[int, int]:
        memory, at, unseen = state.memory, state.linearisation.voltage, dict[int, Noise]()
        anchor, reason, t = self._anchor(at.tobytes()), steps.FINISHED, first
        while t < len(series.time) and reason == steps.FINISHED:
            is_last_try = last_try and t == first
            if not is_last_try and np.abs(memory.point.voltage - at).max() > _FAR:
                reason = steps.RELINEARISE
            elif len(new := steps.arrivals(memory.sampled, series, t)):
                update = CliqueUpdate(self._problem, anchor, model, memory, series, t, new)
                reason = update.run(is_last_try)
            if reason == steps.FINISHED:
                if (row := series.row[t]) >= 0:
                    unseen[row] = self._report(model, anchor, memory, series.time[t], results, row)
                t += 1
            if unseen and (len(unseen) == WIDTH or reason or t == len(series.time)):
                pending = map(np.array, zip(*unseen.values(), strict=True))
                results.variance[list(unseen)] += anchor.reported_variances(model.prior, *pending)
                unseen.clear()
        return t, reason

    def _report(
        self,
        model: steps.Model,
        anchor: Anchor,
        memory: Memory,
        time: float,
        results: Results,
        row: int,
    ) -> Noise:
        """Write the estimate, and return what the pending jumps have yet to add to its variances.

        Between updates it is a prediction, which leaves the memory as it is.
        """
        estimate, solution, pending = memory.estimate, memory.point, memory.hypotheses.jump
        variance, problem, is_solved = estimate.reported, self._problem, True
        if time > memory.time[0] or estimate.owed.variance.any():
            prediction, pending = predicted(model, memory, time)
            no_meters, none = np.zeros(0, np.int64), np.zeros(0)
            problem.measure(no_meters, problem.residuals(no_meters, none, solution, True), none)
            problem.solve(prediction, estimate.prior, estimate.jacobian, solution)
            solution, variance = problem.stepped(solution), problem.reported_variances()
            is_solved = anchor.solve_flow(solution)
        if is_solved:
            results.voltage[row], results.variance[row] = solution.voltage, variance
            for reported, kept in zip(results.tests, memory.tests, strict=True):
                reported[row] = kept
        return pending_noise(model.prior, memory.parameters, pending)
