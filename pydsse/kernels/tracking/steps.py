"""Runs the iterated extended Kalman filter through a series of times."""

import math
from typing import Any, NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.kernels.compiler import allocating_kernel, allocating_routine, kernel, routine
from pydsse.kernels.equations import Scratch
from pydsse.kernels.tracking import dense, flow
from pydsse.kernels.tracking.dense import Gaussian, Measurements
from pydsse.kernels.tracking.flow import Grid, Linearisation, Solution, copy_to
from pydsse.kernels.tracking.hypotheses import Hypotheses, Outcome, Screening
from pydsse.kernels.tracking.learning import Evidence, learn
from pydsse.kernels.tracking.noise import (
    NEWER_S,
    allow_for_offsets,
    first_with_offset,
    measurement_noise,
)
from pydsse.kernels.tracking.process import (
    Parameters,
    Prior,
    Scores,
    pending_noise,
    transition,
)
from pydsse.kernels.tracking.provisional import Provisional
from pydsse.kernels.tracking.update import Update, update

#: Why `track` returned.
FINISHED, RELINEARISE, DIVERGED, LOST = range(4)

LINEAR_ENOUGH = 0.3  # the linearisation error of an update, in standard deviations of a meter


class Model(NamedTuple):
    grid: Grid
    prior: Prior
    screening: Screening
    nonlinearity: Floats  # of each meter
    lost_at: int  # with this many held reports rejected, the filter may have lost track
    learns: bool  # False keeps the parameters as they are


class Tests(NamedTuple):
    """What the update found in which a meter's report arrived; an entry for each meter."""

    variance: Floats
    leverage: Floats
    normalised: Floats
    term: Floats  # its part of the update's νᵀS⁻¹ν; NaN if it only fixed an angle offset


class Memory(NamedTuple):
    """All that the filter carries from one update to the next. It is changed in place."""

    time: Floats  # one entry: that of the last update
    no_restart_until: Floats  # one entry
    estimate: Any  # a `Gaussian` here; the filter on cliques has its own
    hypotheses: Hypotheses
    provisional: Provisional
    parameters: Parameters
    evidence: Evidence
    point: Solution  # the last power flow, from which the measurements are linearised
    sampled: Floats  # when each meter's last report was sampled
    tests: Tests


class Series(NamedTuple):
    """A row for each time."""

    time: Floats
    value: Floats
    sigma: Floats
    age: Floats
    row: Ints  # where in the `Results` to report this time, or -1


class Results(NamedTuple):
    """A row for each time that is reported."""

    voltage: Floats
    variance: Floats  # of the voltages, then of the derived quantities
    tests: Tests


@allocating_kernel
def arrivals(sampled: Floats, series: Series, t: int) -> Ints:
    """The meters whose held report the filter has not used yet."""
    new, count = np.empty(len(sampled), np.int64), 0
    for meter, used in enumerate(sampled):
        is_newer = series.time[t] - series.age[t, meter] > used + NEWER_S
        if is_newer and not math.isnan(series.value[t, meter]):
            new[count] = meter
            count += 1
    return new[:count]


@allocating_routine
def _rows_of(matrix: Floats, rows: Ints) -> Floats:
    picked = np.empty((len(rows), matrix.shape[1]))
    for i, row in enumerate(rows):
        for j in range(matrix.shape[1]):
            picked[i, j] = matrix[row, j]
    return picked


@routine
def _was_linear(grid: Grid, new: Ints, variance: Floats, error: Floats) -> bool:
    linear = True
    for i, meter in enumerate(new):
        size = flow.wrapped(error[i]) if grid.offset[meter] >= 0 else error[i]
        linear &= size**2 < LINEAR_ENOUGH**2 * variance[i]
    return linear


@routine
def _keep_tests(grid: Grid, tests: Tests, new: Ints, variance: Floats, outcome: Outcome) -> None:
    for i, meter in enumerate(new):
        tests.variance[meter], tests.normalised[meter] = variance[i], outcome.normalised[i]
        tests.leverage[meter] = 1.0 - variance[i] * outcome.precision[i]
        fixes_offset = first_with_offset(grid, new, i) == i and outcome.term[i] < 1.0
        tests.term[meter] = np.nan if fixes_offset else outcome.term[i]


@allocating_routine
def _keep(memory: Memory, now: Update) -> None:
    copy_to(memory.estimate.mean, now.estimate.mean)
    copy_to(memory.estimate.covariance, now.estimate.covariance)
    copy_to(memory.estimate.unmeasured_variance, now.estimate.unmeasured_variance)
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
def _predicted(model: Model, memory: Memory, time: float) -> tuple[Gaussian, Hypotheses]:
    """Copies of the estimate and the hypotheses at a later time."""
    a, b, c, d = memory.hypotheses
    hypotheses = Hypotheses(a.copy(), b.copy(), c.copy(), d.copy())
    estimate = dense.copied(memory.estimate)
    step = transition(model.prior, memory.parameters, time - memory.time[0], hypotheses.jump)
    dense.predict(estimate, model.prior.members, memory.parameters.level, step)
    return estimate, hypotheses


@allocating_routine
def _prepared(
    model: Model,
    memory: Memory,
    new: Ints,
    measured: Measurements,
    estimate: Gaussian,
    hypotheses: Hypotheses,
) -> Update:
    """An update that works on copies, so that it can be repeated from a better linearisation."""
    a, b, c, d, e = memory.provisional
    provisional = Provisional(a.copy(), b.copy(), c.copy(), d.copy(), e.copy())
    outcome = Outcome(np.zeros(len(new)), np.zeros(len(new)), np.zeros(len(new)))
    fixed, counts = (
        (model.prior, memory.parameters, model.screening),
        np.zeros(hypotheses.jump.shape),
    )
    return Update(*fixed, new, measured, estimate, hypotheses, provisional, counts, outcome)


@allocating_routine
def _learn(memory: Memory, now: Update, scores: Scores, elapsed: float) -> None:
    mean, resolved = now.estimate.mean, dense.resolved_share(now.estimate)
    learn(now.prior, now.parameters, memory.evidence, elapsed, scores, now.counts, mean, resolved)


@allocating_routine
def _take_in(
    model: Model,
    at: Linearisation,
    scratch: Scratch,
    memory: Memory,
    series: Series,
    t: int,
    new: Ints,
    last_try: bool,
) -> int:
    """Update with the new reports. Unless the result is FINISHED, only `memory.point` changes."""
    grid, point, parameters, value = model.grid, memory.point, memory.parameters, series.value[t]
    jacobian = _rows_of(at.measurements, new)
    sigma, age = series.sigma[t][new], series.age[t][new]
    noise, variance = measurement_noise(model.prior, parameters, sigma, age, jacobian)
    before = flow.residuals(grid, scratch, new, value, point)
    estimate, hypotheses = _predicted(model, memory, series.time[t])
    innovation = before - np.dot(jacobian, estimate.mean - point.states)
    allow_for_offsets(grid, new, noise, innovation)
    measured = Measurements(jacobian, innovation, noise, model.nonlinearity[new])
    now = _prepared(model, memory, new, measured, estimate, hypotheses)
    scores = update(now)
    solution = Solution(estimate.mean, point.voltage.copy())
    if not flow.solve_flow(grid, at, solution):
        moved = not last_try and flow.approach(grid, at, point, estimate.mean)
        return RELINEARISE if moved else DIVERGED
    predicted = before - np.dot(jacobian, estimate.mean - point.states)
    error = flow.residuals(grid, scratch, new, value, solution) - predicted
    flow.move_to(point, solution)
    if not (last_try or _was_linear(grid, new, variance, error)):
        return RELINEARISE
    if model.learns:
        _learn(memory, now, scores, series.time[t] - memory.time[0])
    _keep(memory, now)
    _keep_tests(grid, memory.tests, new, variance, now.outcome)
    memory.time[0] = series.time[t]
    for i, meter in enumerate(new):
        memory.sampled[meter] = series.time[t] - age[i]
    return FINISHED


@allocating_routine
def _report(
    model: Model,
    at: Linearisation,
    memory: Memory,
    time: float,
    results: Results,
    row: int,
) -> None:
    """Write the estimate. Between updates it is a prediction, which leaves the memory as it is."""
    estimate, hypotheses, solution = memory.estimate, memory.hypotheses, memory.point
    if time > memory.time[0]:
        estimate, hypotheses = _predicted(model, memory, time)
        solution = Solution(estimate.mean, memory.point.voltage.copy())
        if not flow.solve_flow(model.grid, at, solution):
            return
    copy_to(results.voltage[row], solution.voltage)
    unseen = pending_noise(model.prior, memory.parameters, hypotheses.jump)
    dense.variances(estimate, model.prior.members, unseen, at.reported, results.variance[row])
    for part in range(len(memory.tests)):
        copy_to(results.tests[part][row], memory.tests[part])


@kernel
def rejections(normalised: Floats, threshold: float) -> int:
    count = 0
    for each in normalised:
        count += abs(each) >= threshold
    return count


@routine
def _seems_lost(model: Model, memory: Memory) -> bool:
    rejected = rejections(memory.tests.normalised, model.screening.threshold)
    return rejected >= model.lost_at and memory.time[0] > memory.no_restart_until[0]


@allocating_kernel
def track(
    model: Model,
    at: Linearisation,
    scratch: Scratch,
    memory: Memory,
    series: Series,
    results: Results,
    first: int,
    last_try: bool,
) -> tuple[int, int]:
    """Run from the time `first` until the caller must act; return that time and the reason.

    `last_try` accepts the update at `first` even if it was not linear.
    """
    for t in range(first, len(series.time)):
        new = arrivals(memory.sampled, series, t)
        if len(new):
            reason = _take_in(model, at, scratch, memory, series, t, new, last_try and t == first)
            if reason != FINISHED:
                return t, reason
            if _seems_lost(model, memory):
                return t, LOST
        if series.row[t] >= 0:
            _report(model, at, memory, series.time[t], results, series.row[t])
    return len(series.time), FINISHED
