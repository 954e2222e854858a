"""The filter of `tracking` that keeps only the covariances within cliques of neighbouring buses."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.estimation.anchor import Anchor
from pydsse.estimation.clique_problem import CliqueProblem
from pydsse.estimation.model import FeederModel
from pydsse.estimation.propagation import Propagation
from pydsse.estimation.tracking_filter import Filter, FilterState
from pydsse.kernels.tracking import steps
from pydsse.kernels.tracking.cliques.passes import independent_prior
from pydsse.kernels.tracking.cliques.regions import partition
from pydsse.kernels.tracking.cliques.rows import Prediction, transition_scores
from pydsse.kernels.tracking.cliques.update import Arrivals, Update, conclude, explain, predict
from pydsse.kernels.tracking.flow import Solution, take_step
from pydsse.kernels.tracking.noise import NEWER_S
from pydsse.kernels.tracking.process import Noise, Scores, pending_noise, variance_gained
from pydsse.kernels.tracking.steps import LINEAR_ENOUGH, Memory, Results, Series
from pydsse.kernels.tracking.update import ABSURD

_FAR = 0.02  # pu from the anchor, which then moves
_MOST_LINEARISATIONS = 10
_ROUNDS_WITH_JUMPS, _MOST_ROUNDS = 30, 60
_LARGEST_RESIDUAL = 1e100  # in σ; its square must not overflow
_DRIFT_HOLDS_S = 1.0
_TIMES_AT_ONCE = 64


class Cliques(NamedTuple):
    """The estimate of the states. It is changed in place."""

    mean: Floats
    variance: Floats
    unmeasured_variance: Floats  # what that would be had nothing been measured
    prior: Floats  # the rows that stand for the covariance of the voltages
    jacobian: Floats  # of the states by those voltages
    owed: Noise  # what the states have beyond that: all of their variance, before the first update
    reported: Floats  # the variances of the voltages, and then of the derived quantities
    misplaced: Floats  # (groups, sizes): the odds that a shared jump was all this load's
    drift: Floats  # (2, meters): the variance that each gains in a second, and in the long run
    drift_time: Floats  # one entry: when that was computed


class AnchorPoint(NamedTuple):
    voltage: Floats


class _Solved(NamedTuple):
    """An update's last round."""

    now: Update
    scores: Scores
    root_weight: Floats
    minimum: float


class CliqueFilter(Filter):
    """Each update is linearised at the last estimate. The anchor serves what may be approximate."""

    def __init__(self, model: FeederModel, threshold: float, rejects: bool) -> None:
        super().__init__(model, threshold, rejects, np.zeros(0))
        drift, system = model.drift, model.system
        self._problem = CliqueProblem(drift, self._start)
        self._topology = self._problem.topology()
        self._reported = Propagation(system, drift.specification, system.derived_equations)
        self._anchor = lru_cache(maxsize=2)(self._anchor_at)
        self._sources = self._start.prior.members[self._topology.group_bus < 0, 0]
        self._sources = self._sources[self._sources < len(self._start.grid.row)]
        members = self._start.prior.members
        group_of = np.full(len(self._start.prior.scale) + 1, -1)
        group_of[members], group_of[-1] = np.arange(len(members))[:, None], -1
        self._own_group = group_of[self.kernel_model.screening.own_state]

    def _anchor_at(self, voltage: bytes) -> Anchor:
        drift, nodes = self._model.drift, np.frombuffer(voltage, complex)[None].copy()
        return Anchor(drift, self._start.grid, nodes, self._reported, drift.propagation)

    def _linearisation(self, voltage: Floats | None) -> AnchorPoint:
        return AnchorPoint((self._model.drift.nodes[0].view(float) if voltage is None else voltage).copy())

    def _estimate(self, variance: Floats) -> Cliques:
        states, meters = len(variance), len(self._model.system.meters)
        return Cliques(
            mean=np.zeros(states),
            variance=variance.copy(),
            unmeasured_variance=np.zeros(states),
            prior=independent_prior(self._problem.tree),
            jacobian=np.zeros(len(self._problem.state_jacobian)),
            owed=self._start.noise(variance.copy()),
            reported=np.zeros(self.reported_count),
            misplaced=np.zeros(self._start.prior.jump_rate.shape),
            drift=np.zeros((2, meters)),
            drift_time=np.array([-np.inf]),
        )

    def _resolved(self, estimate: Any) -> Floats:
        unmeasured = np.where(estimate.unmeasured_variance > 0, estimate.unmeasured_variance, np.nan)
        return np.fmax(1 - estimate.variance / unmeasured, 0)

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
                reason = self._take_in(model, anchor, memory, series, t, new, is_last_try)
            if reason == steps.FINISHED:
                if series.row[t] >= 0:
                    row = series.row[t]
                    unseen[row] = self._report(model, anchor, memory, series.time[t], results, row)
                t += 1
            if unseen and (len(unseen) == _TIMES_AT_ONCE or reason or t == len(series.time)):
                pending = map(np.array, zip(*unseen.values(), strict=True))
                results.variance[list(unseen)] += anchor.reported_variances(model.prior, *pending)
                unseen.clear()
        return t, reason

    def _predicted(self, model: steps.Model, memory: Memory, time: float) -> tuple[Prediction, Floats]:
        """The prediction, and the odds of the jumps that pend then."""
        estimate, pending, elapsed = memory.estimate, memory.hypotheses.jump.copy(), time - memory.time[0]
        return predict(model.prior, memory.parameters, estimate.mean, estimate.owed, elapsed, pending), pending

    def _noise(
        self, model: steps.Model, anchor: Anchor, memory: Memory, series: Series, t: int, new: Ints
    ) -> Floats:
        """A late report counts as a present one, with the variance of its age's drift added."""
        variance, age, estimate = series.sigma[t, new] ** 2, series.age[t, new], memory.estimate
        if age.max() <= NEWER_S:
            return variance
        if series.time[t] > estimate.drift_time[0] + _DRIFT_HOLDS_S:
            gained, spread = variance_gained(model.prior, memory.parameters), memory.parameters.spread
            estimate.drift[:] = anchor.measurement_variances(np.array([gained, spread * (gained > 0)]))
            estimate.drift_time[0] = series.time[t]
        rate, spread = estimate.drift[:, new].clip(min=1e-300)
        return variance - 2 * spread * np.expm1(-0.5 * rate * age / spread)

    def _without_offsets(self, new: Ints, residual: Floats) -> tuple[Floats, Ints]:
        """Each island's angles relative to its first, so that they do not wrap; and those first."""
        offset = self._start.grid.offset[new]
        if not len(angles := np.flatnonzero(offset >= 0)):
            return residual, angles
        _, first, own = np.unique(offset[angles], return_index=True, return_inverse=True)
        residual = residual.copy()
        residual[angles] = np.angle(np.exp(1j * (residual[angles] - residual[angles[first]][own])))
        return residual, angles[first]

    def _take_in(
        self,
        model: steps.Model,
        anchor: Anchor,
        memory: Memory,
        series: Series,
        t: int,
        new: Ints,
        last_try: bool,
    ) -> int:
        """Update with the new reports. If that fails, only `memory.point` changes."""
        problem, point, value = self._problem, memory.point, series.value[t, new]
        variance, regions = self._noise(model, anchor, memory, series, t, new), partition(self._topology, new)
        alone, own_read = None, self._own_group[new][self._own_group[new] >= 0]
        for _ in range(_MOST_LINEARISATIONS):
            before = problem.residuals(new, value, point, linearise=True)
            residual, first_angles = self._without_offsets(new, before)
            prediction, pending = self._predicted(model, memory, series.time[t])
            pending[own_read] = np.minimum(pending[own_read] + memory.estimate.misplaced[own_read], 1)
            if alone is None:
                alone = self._lone_innovations(model, memory, prediction, new, residual, variance)
            tests = np.zeros(len(new), bool), np.zeros(len(new)), np.zeros(len(new))
            arrivals = Arrivals(new, variance, memory.hypotheses.bad_meter[new], alone, *tests)
            own = model.prior, memory.parameters, model.screening.threshold, regions, arrivals
            now = Update(*own, prediction, pending, np.zeros(pending.shape), np.zeros(pending.shape))
            solved = self._screened(model, memory, now, residual)
            solution = self._solution(point)
            if not anchor.solve_flow(solution):
                nearer = None if last_try else anchor.towards(point, solution.states)
                return steps.DIVERGED if nearer is None else _moved(point, nearer, steps.RELINEARISE)
            change = before - problem.residuals(new, value, solution)
            fitted = problem.found.fitted[problem.measurements][new]
            error = self._without_offsets(new, change - fitted)[0] * solved.root_weight
            _moved(point, solution, steps.FINISHED)
            if not (np.abs(error) >= LINEAR_ENOUGH).any():
                break
        self._keep(model, anchor, memory, solved, series.time[t])
        memory.estimate.misplaced[own_read] = 0
        memory.estimate.misplaced[:] += (solved.now.counts * (1 - solved.now.counts)).clip(min=0)
        self._keep_tests(model, memory, solved, first_angles)
        memory.sampled[new] = series.time[t] - series.age[t, new]
        rejected = steps.rejections(memory.tests.normalised, model.screening.threshold)
        is_lost = rejected >= model.lost_at and memory.time[0] > memory.no_restart_until[0]
        return steps.LOST if is_lost else steps.FINISHED

    def _lone_innovations(
        self,
        model: steps.Model,
        memory: Memory,
        prediction: Prediction,
        new: Ints,
        residual: Floats,
        variance: Floats,
    ) -> Floats:
        """A voltage is as uncertain as it was, and as much more as a source's has become."""
        of_source = prediction.noise.variance[self._sources].max(initial=0)
        predicted = memory.estimate.reported[2 * self._model.system.meters.node[new]] + of_source
        return np.where(model.screening.lone[new], residual / np.sqrt(predicted + variance), np.inf)

    def _screened(self, model: steps.Model, memory: Memory, now: Update, residual: Floats) -> _Solved:
        """Solve, and apply explanations, until none is left."""
        problem, estimate, arrivals = self._problem, memory.estimate, now.arrivals
        sigma, found = np.sqrt(arrivals.variance), problem.found
        residual = residual.clip(-_LARGEST_RESIDUAL * sigma, _LARGEST_RESIDUAL * sigma)

        def solve(root_weight: Floats) -> float:
            problem.measure(arrivals.meters, residual, root_weight)
            return problem.solve(now.prediction, estimate.prior, estimate.jacobian, memory.point)

        for done in range(_MOST_ROUNDS + 1):
            minimum = solve(root_weight := ~arrivals.is_rejected / sigma)
            scores = transition_scores(problem.layout, now.prediction.noise, problem.problem, found)
            rows = problem.measurements.start + arrivals.meters
            left, may_jump = residual - found.fitted[rows], done < _ROUNDS_WITH_JUMPS
            if done == _MOST_ROUNDS or not explain(now, scores, left, found.variance[rows], may_jump):
                break
            if done == _MOST_ROUNDS - 1:
                arrivals.is_rejected[np.abs(arrivals.normalised) >= now.threshold] = True
        if not model.screening.rejects and arrivals.is_rejected.any():
            solve((np.abs(arrivals.normalised) < ABSURD) / sigma)
        return _Solved(now, scores, root_weight, minimum)

    def _solution(self, point: Solution) -> Solution:
        """The states that the last solve gives, with voltages that nearly solve their flow."""
        problem, voltage = self._problem, point.voltage.copy()
        take_step(voltage[: len(problem.voltage_step)], problem.voltage_step, 0.0)
        return Solution(point.states + problem.found.fitted[problem.states], voltage)

    def _keep(
        self, model: steps.Model, anchor: Anchor, memory: Memory, solved: _Solved, time: float
    ) -> None:
        problem, estimate, now = self._problem, memory.estimate, solved.now
        estimate.mean[:], estimate.prior[:] = memory.point.states, problem.found.prior
        estimate.variance[:] = problem.found.variance[problem.states]
        estimate.unmeasured_variance[:] *= now.prediction.decay**2
        estimate.unmeasured_variance[:] += now.prediction.noise.variance
        estimate.jacobian[:], estimate.reported[:] = problem.state_jacobian, problem.reported_variances()
        estimate.owed.variance[:] = estimate.owed.covariance[:] = 0
        visible = anchor.noise_information(now.arrivals.meters, solved.root_weight, len(estimate.mean))
        scores, resolved = solved.scores._replace(noise_information=visible), self._resolved(estimate)
        learnt_from = resolved if model.learns else resolved[:0]
        conclude(now, scores, memory.evidence, time - memory.time[0], estimate.mean, learnt_from)
        memory.hypotheses.jump[:], memory.time[0] = now.posterior, time

    @staticmethod
    def _keep_tests(model: steps.Model, memory: Memory, solved: _Solved, first_angles: Ints) -> None:
        """The minimum is shared among the measurements as their normalised squares are."""
        own, tests = solved.now.arrivals, memory.tests
        term = own.normalised**2
        term[first_angles[~own.is_rejected[first_angles]]] = np.nan
        if (total := np.nansum(term[~own.is_rejected])) > 0:
            term[~own.is_rejected] *= solved.minimum / total
        tests.variance[own.meters], tests.leverage[own.meters] = own.variance, own.leverage
        tests.normalised[own.meters], tests.term[own.meters] = own.normalised, term

    def _report(
        self, model: steps.Model, anchor: Anchor, memory: Memory, time: float, results: Results, row: int
    ) -> Noise:
        """Write the estimate, and return what the pending jumps have yet to add to its variances.

        Between updates it is a prediction, which leaves the memory as it is.
        """
        estimate, solution, pending = memory.estimate, memory.point, memory.hypotheses.jump
        variance, problem, none = estimate.reported, self._problem, np.zeros(0, np.int64)
        is_solved = True
        if time > memory.time[0] or estimate.owed.variance.any():
            prediction, pending = self._predicted(model, memory, time)
            problem.measure(none, problem.residuals(none, none * 1.0, solution, linearise=True), none)
            problem.solve(prediction, estimate.prior, estimate.jacobian, solution)
            solution, variance = self._solution(solution), problem.reported_variances()
            is_solved = anchor.solve_flow(solution)
        if is_solved:
            results.voltage[row], results.variance[row] = solution.voltage, variance
            for reported, kept in zip(results.tests, memory.tests, strict=True):
                reported[row] = kept
        return pending_noise(model.prior, memory.parameters, pending)


def _moved(point: Solution, other: Solution, reason: int) -> int:
    point.states[:], point.voltage[:] = other
    return reason
