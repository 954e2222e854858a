"""The exact filter's part at each time: an iterated update, and the estimate that is reported."""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.kernels.compiler import allocating_kernel, allocating_routine, routine
from pydsse.kernels.equations import Scratch
from pydsse.tracking import flow, steps
from pydsse.tracking.constants import TRACKING
from pydsse.tracking.dynamics.learning import learn
from pydsse.tracking.dynamics.process import Scores, pending_noise, transition
from pydsse.tracking.exact import covariance, dense
from pydsse.tracking.exact.covariance import Estimate
from pydsse.tracking.exact.dense import Gaussian, Measurements
from pydsse.tracking.exact.noise import allow_for_offsets, first_with_offset, measurement_noise
from pydsse.tracking.exact.update import ExactUpdate, explain
from pydsse.tracking.flow import FlowPoint, Grid, Linearisation, copy_to
from pydsse.tracking.memory import FilterMemory, Hypotheses, Provisional
from pydsse.tracking.screening import keep_tests, untested
from pydsse.tracking.steps import FilterModel, NewReports, Pass


class Workspace(NamedTuple):
    at: Linearisation
    scratch: Scratch


@allocating_routine
def _rows_of(matrix: Floats, rows: Ints) -> Floats:
    picked = np.empty((len(rows), matrix.shape[1]))
    for i, row in enumerate(rows):
        for j in range(matrix.shape[1]):
            picked[i, j] = matrix[row, j]
    return picked


@allocating_routine
def moved_linearly(
    grid: Grid, point: FlowPoint, reports: NewReports, scratch: Scratch, now: ExactUpdate,
    before: Floats, solution: FlowPoint,
) -> bool:  # fmt: skip
    """Move the point to the solution, and say whether the residuals there are as was predicted."""
    predicted = before - np.dot(now.measured.jacobian, solution.states - point.states)
    error = flow.residuals(grid, scratch, reports.meters, reports.value, solution) - predicted
    flow.move_to(point, solution)
    linear = True
    for i, meter in enumerate(reports.meters):
        size = flow.wrapped(error[i]) if grid.offset[meter] >= 0 else error[i]
        linear &= size**2 < TRACKING.linear_enough**2 * now.arrivals.variance[i]
    return linear


@allocating_routine
def keep_verdicts(grid: Grid, memory: FilterMemory, now: ExactUpdate) -> None:
    for i in range(len(now.term)):
        if first_with_offset(grid, now.arrivals.meters, i) == i and now.term[i] < 1.0:
            now.term[i] = np.nan
    keep_tests(memory.tests, now.arrivals, now.term)
    copy_to(memory.hypotheses.jump, now.odds.jump)
    copy_to(memory.hypotheses.bad_meter, now.odds.bad_meter)
    copy_to(memory.hypotheses.misplaced, now.odds.misplaced)
    copy_to(memory.hypotheses.misplaced_square, now.odds.misplaced_square)
    copy_to(memory.provisional.meter, now.provisional.meter)
    copy_to(memory.provisional.square, now.provisional.square)
    copy_to(memory.provisional.signature, now.provisional.signature)
    copy_to(memory.provisional.gradient, now.provisional.gradient)
    copy_to(memory.provisional.information, now.provisional.information)


@allocating_routine
def predicted(
    model: FilterModel, memory: FilterMemory, time: float, estimate: Estimate
) -> Hypotheses:
    """Take a copy of the estimate to a later time, and return a copy of the hypotheses then."""
    a, b, c, d = memory.hypotheses
    hypotheses = Hypotheses(a.copy(), b.copy(), c.copy(), d.copy())
    step = transition(model.prior, memory.parameters, time - memory.time[0], hypotheses.jump)
    covariance.predict(estimate, model.prior.members, memory.parameters.level, step)
    return hypotheses


@allocating_routine
def begun(
    model: FilterModel, memory: FilterMemory, reports: NewReports, jacobian: Floats,
    before: Floats, estimate: Estimate,
) -> ExactUpdate:  # fmt: skip
    """An update of a copy of the estimate. `before` are the reports' residuals at the point."""
    time, new, _, sigma, age = reports
    noise, variance = measurement_noise(model.prior, memory.parameters, sigma, age, jacobian)
    hypotheses = predicted(model, memory, time, estimate)
    innovation = before - np.dot(jacobian, estimate.mean - memory.point.states)
    allow_for_offsets(model.grid, new, noise, innovation)
    measured = Measurements(jacobian, innovation, noise, model.nonlinearity[new])
    a, b, c, d, e = memory.provisional
    provisional = Provisional(a.copy(), b.copy(), c.copy(), d.copy(), e.copy())
    fixed = model.prior, memory.parameters, model.screening, untested(new, variance), measured
    counts = np.zeros(hypotheses.jump.shape)
    return ExactUpdate(*fixed, estimate, hypotheses, provisional, counts, np.zeros(len(new)))


@allocating_routine
def _keep(memory: FilterMemory, estimate: Gaussian) -> None:
    copy_to(memory.estimate.mean, estimate.mean)
    copy_to(memory.estimate.covariance, estimate.covariance)
    copy_to(memory.estimate.unmeasured_variance, estimate.unmeasured_variance)


@allocating_routine
def _learn(memory: FilterMemory, now: ExactUpdate, scores: Scores, elapsed: float) -> None:
    mean, resolved = memory.estimate.mean, dense.resolved_share(memory.estimate)
    learn(now.prior, now.parameters, memory.evidence, elapsed, scores, now.counts, mean, resolved)


@allocating_routine
def _take_in(
    own: Workspace, model: FilterModel, memory: FilterMemory, reports: NewReports, last_try: bool
) -> int:
    """Unless the result is FINISHED, only `memory.point` changes.

    The update works on copies, so that it can be repeated from a better linearisation.
    """
    (at, scratch), grid, point = own, model.grid, memory.point
    jacobian, estimate = _rows_of(at.measurements, reports.meters), dense.copied(memory.estimate)
    before = flow.residuals(grid, scratch, reports.meters, reports.value, point)
    now = begun(model, memory, reports, jacobian, before, estimate)
    scores, weights = explain(now)
    dense.correct(estimate, now.measured, weights)
    solution = FlowPoint(estimate.mean, point.voltage.copy())
    if not flow.solve_flow(grid, at, solution):
        moved = not last_try and flow.approach(grid, at, point, estimate.mean)
        return steps.RELINEARISE if moved else steps.DIVERGED
    if not (moved_linearly(grid, point, reports, scratch, now, before, solution) or last_try):
        return steps.RELINEARISE
    _keep(memory, estimate)
    if model.learns:
        _learn(memory, now, scores, reports.time - memory.time[0])
    keep_verdicts(grid, memory, now)
    return steps.FINISHED


@allocating_routine
def _report(own: Workspace, model: FilterModel, memory: FilterMemory, way: Pass, t: int) -> None:
    """Write the estimate. Between updates it is a prediction, which leaves the memory as it is."""
    time, row, results = way.series.time[t], way.series.row[t], way.results
    estimate, hypotheses, solution = memory.estimate, memory.hypotheses, memory.point
    if time > memory.time[0]:
        estimate = dense.copied(estimate)
        hypotheses = predicted(model, memory, time, estimate)
        solution = FlowPoint(estimate.mean, memory.point.voltage.copy())
        if not flow.solve_flow(model.grid, own.at, solution):
            return
    copy_to(results.voltage[row], solution.voltage)
    unseen = pending_noise(model.prior, memory.parameters, hypotheses.jump)
    dense.variances(estimate, model.prior.members, unseen, own.at.reported, results.variance[row])
    for part in range(len(memory.tests)):
        copy_to(results.tests[part][row], memory.tests[part])


@routine
def _is_near(own: Workspace, memory: FilterMemory) -> bool:
    """Each update checks for itself that it was linear."""
    return True


_track = allocating_routine(steps.driver(_is_near, _take_in, _report))


@allocating_kernel
def track(own: Workspace, model: FilterModel, memory: FilterMemory, way: Pass) -> tuple[int, int]:
    return _track(own, model, memory, way)
