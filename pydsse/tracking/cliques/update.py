"""One update of the filter on cliques: its linearisations, its rounds and what it leaves."""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.tracking import steps
from pydsse.tracking.anchor import Anchor
from pydsse.tracking.cliques.contest import Contest, conclude, explain, predict
from pydsse.tracking.cliques.problem import CliqueProblem
from pydsse.tracking.cliques.regions import partition
from pydsse.tracking.cliques.rows import Prediction, transition_scores
from pydsse.tracking.constants import TRACKING
from pydsse.tracking.dynamics.process import Noise, Scores, variance_gained
from pydsse.tracking.flow import FlowPoint
from pydsse.tracking.memory import FilterMemory
from pydsse.tracking.screening import keep_tests, untested
from pydsse.tracking.steps import NEWER_S, FilterModel, NewReports

#: From the third linearisation on, what the last one got wrong counts as the meters' noise.
_PLAIN_LINEARISATIONS, _MOST_LINEARISATIONS = 2, 6
_ROUNDS_WITH_JUMPS, _MOST_ROUNDS = 30, 60
_LARGEST_RESIDUAL = 1e100  # in σ; its square must not overflow
_DRIFT_HOLDS_S = 1.0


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


def predicted(model: FilterModel, memory: FilterMemory, time: float) -> tuple[Prediction, Floats]:
    """The prediction, and the odds of the jumps that pend then."""
    estimate, pending = memory.estimate, memory.hypotheses.jump.copy()
    own = estimate.mean, estimate.owed, time - memory.time[0], pending
    return predict(model.prior, memory.parameters, *own), pending


def resolved_share(estimate: Cliques) -> Floats:
    unmeasured = np.where(estimate.unmeasured_variance > 0, estimate.unmeasured_variance, np.nan)
    return np.fmax(1 - estimate.variance / unmeasured, 0)


class _Screened(NamedTuple):
    """The last round of one linearisation."""

    now: Contest
    scores: Scores
    root_weight: Floats
    minimum: float


class CliqueUpdate:
    """`run` changes `memory`."""

    def __init__(
        self,
        problem: CliqueProblem,
        anchor: Anchor,
        model: FilterModel,
        memory: FilterMemory,
        reports: NewReports,
    ) -> None:
        self._problem, self._anchor, self._model, self._memory = problem, anchor, model, memory
        self._time, new, self._value, sigma, self._age = reports
        self._new, self._estimate = new, memory.estimate
        self._variance = sigma**2 + self._drift_variance()
        self._regions = partition(problem.topology, new)
        self._read_groups = problem.group_read[new][problem.group_read[new] >= 0]
        self._angles = np.flatnonzero(model.grid.offset[new] >= 0)
        self._first_angle = self._angles
        if len(self._angles):
            offset = model.grid.offset[new[self._angles]]
            _, first, own = np.unique(offset, return_index=True, return_inverse=True)
            self._first_angle = self._angles[first][own]
        self._alone: Floats | None = None

    def _drift_variance(self) -> Floats | float:
        """A late report counts as a present one, with the variance of its age's drift added."""
        estimate, parameters = self._estimate, self._memory.parameters
        if self._age.max() <= NEWER_S:
            return 0.0
        if self._time > estimate.drift_time[0] + _DRIFT_HOLDS_S:
            gained = variance_gained(self._model.prior, parameters)
            both = np.array([gained, parameters.spread * (gained > 0)])
            estimate.drift[:] = self._anchor.measurement_variances(both)
            estimate.drift_time[0] = self._time
        rate, spread = estimate.drift[:, self._new].clip(min=1e-300)
        return -2 * spread * np.expm1(-0.5 * rate * self._age / spread)

    def _without_offsets(self, residual: Floats) -> Floats:
        """Each island's angles relative to its first, so that they do not wrap."""
        if len(self._angles):
            residual, turn = residual.copy(), residual[self._angles] - residual[self._first_angle]
            residual[self._angles] = np.angle(np.exp(1j * turn))
        return residual

    def run(self, last_try: bool) -> int:
        """Returns a reason, as in `steps`. If it fails, only `memory.point` has changed."""
        problem, point, new = self._problem, self._memory.point, self._new
        for done in range(1, _MOST_LINEARISATIONS + 1):
            residual = problem.residuals(new, self._value, point, linearise=True)
            screened = self._screened(self._without_offsets(residual))
            solution = problem.stepped(point)
            change = residual - problem.residuals(new, self._value, solution)
            error = self._without_offsets(change - problem.found.fitted[problem.measurements][new])
            if not self._anchor.solve_flow(solution):
                return steps.DIVERGED if last_try else self._approach(solution)
            point.states[:], point.voltage[:] = solution
            if not (is_off := np.abs(error) * screened.root_weight >= TRACKING.linear_enough).any():
                break
            if done >= _PLAIN_LINEARISATIONS:
                self._variance = self._variance + np.where(is_off, error**2, 0)
        self._keep(screened)
        self._keep_tests(screened)
        return steps.FINISHED

    def _approach(self, goal: FlowPoint) -> int:
        point = self._memory.point
        if (nearer := self._anchor.towards(point, goal.states)) is None:
            return steps.DIVERGED
        point.states[:], point.voltage[:] = nearer
        return steps.RELINEARISE

    def _lone_innovations(self, prediction: Prediction, residual: Floats) -> Floats:
        """A voltage is as uncertain as it was, and as much more as a source's has become."""
        problem, new = self._problem, self._new
        variance = self._estimate.reported[2 * problem.meter_node[new]] + self._variance
        variance += prediction.noise.variance[problem.source_states].max(initial=0)
        return np.where(self._model.screening.lone[new], residual / np.sqrt(variance), np.inf)

    def _prepared(self, residual: Floats) -> Contest:
        """A load whose own meter reports may show that it had all of an earlier, shared jump."""
        model, memory, new, read = self._model, self._memory, self._new, self._read_groups
        prediction, pending = predicted(model, memory, self._time)
        pending[read] = np.minimum(pending[read] + self._estimate.misplaced[read], 1)
        if self._alone is None:  # later linearisations have moved towards the meter
            self._alone = self._lone_innovations(prediction, residual)
        arrivals = untested(new, self._variance)._replace(alone=self._alone)
        threshold, bad_meter = model.screening.threshold, memory.hypotheses.bad_meter
        fixed = model.prior, memory.parameters, threshold, bad_meter, self._regions
        posterior, counts = np.zeros((2, *pending.shape))
        return Contest(*fixed, arrivals, prediction, pending, posterior, counts)

    def _screened(self, residual: Floats) -> _Screened:
        """Solve, and apply explanations, until none is left."""
        problem, estimate, now = self._problem, self._estimate, self._prepared(residual)
        sigma, found, own = np.sqrt(self._variance), problem.found, now.arrivals
        residual = residual.clip(-_LARGEST_RESIDUAL * sigma, _LARGEST_RESIDUAL * sigma)
        rows = problem.measurements.start + self._new

        def solve(root_weight: Floats) -> float:
            problem.measure(self._new, residual, root_weight)
            last = estimate.prior, estimate.jacobian
            return problem.solve(now.prediction, *last, self._memory.point)

        for done in range(_MOST_ROUNDS + 1):
            if done == _MOST_ROUNDS:
                own.is_rejected[np.abs(own.normalised) >= now.threshold] = True
            minimum = solve(root_weight := ~own.is_rejected / sigma)
            scores = transition_scores(problem.layout, now.prediction.noise, problem.problem, found)
            left, may_jump = residual - found.fitted[rows], done < _ROUNDS_WITH_JUMPS
            if not explain(now, scores, left, found.variance[rows], may_jump):
                break
        if not self._model.screening.rejects and own.is_rejected.any():
            solve((np.abs(own.normalised) < TRACKING.absurd) / sigma)
        return _Screened(now, scores, root_weight, minimum)

    def _keep(self, screened: _Screened) -> None:
        problem, memory, estimate, now = self._problem, self._memory, self._estimate, screened.now
        estimate.mean[:], estimate.prior[:] = memory.point.states, problem.found.prior
        estimate.variance[:] = problem.found.variance[problem.states]
        estimate.unmeasured_variance[:] *= now.prediction.decay**2
        estimate.unmeasured_variance[:] += now.prediction.noise.variance
        estimate.jacobian[:] = problem.state_jacobian
        estimate.reported[:] = problem.reported_variances()
        estimate.owed.variance[:] = estimate.owed.covariance[:] = 0
        estimate.misplaced[self._read_groups] = 0
        estimate.misplaced[:] += (now.counts * (1 - now.counts)).clip(min=0)
        visible = self._anchor.noise_information(
            self._new, screened.root_weight, len(estimate.mean)
        )
        scores = screened.scores._replace(noise_information=visible)
        resolved = resolved_share(estimate) if self._model.learns else np.zeros(0)
        conclude(now, scores, memory.evidence, self._time - memory.time[0], estimate.mean, resolved)
        memory.hypotheses.jump[:] = now.posterior

    def _keep_tests(self, screened: _Screened) -> None:
        """The minimum is shared among the measurements as their normalised squares are."""
        own = screened.now.arrivals
        term = own.normalised**2
        term[self._first_angle[~own.is_rejected[self._first_angle]]] = np.nan
        if (total := np.nansum(term[~own.is_rejected])) > 0:
            term[~own.is_rejected] *= screened.minimum / total
        keep_tests(self._memory.tests, own, term)
