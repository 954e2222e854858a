"""The steps of an extended Kalman filter whose states are the power flow's specification."""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.kernels.compiler import allocating_kernel, allocating_routine, routine
from pydsse.kernels.equations import Rows, Scratch, linearise, linearise_row
from pydsse.kernels.kalman_update import Tests, update
from pydsse.kernels.lanes import view

#: Why `track` returned.
FINISHED, RELINEARISE, DOUBT, DIVERGED = range(4)

_FLOW_TOLERANCE = 1e-9
_FLOW_ITERATIONS = 25
_HALVINGS = 4
_LINEAR_ENOUGH = 0.3  # linearisation error of an update, in meter σ
_OFFSET_VARIANCE = 1.0  # rad²; the angle offset is new at every time


class Model(NamedTuple):
    readings: Rows
    specification: Rows
    given: Floats  # the specification at the operating point
    row: Ints  # the specification row of each state; any further states are meters' biases
    bias_state: Ints  # of each reading, or -1
    offset: Ints  # which angle offset each reading shares, or -1
    variance: Floats  # stationary, of each state
    theta: Floats
    tests: Tests


class Linearisation(NamedTuple):
    inverse_jacobian: Floats
    readings: Floats  # derivatives by the states
    reported: Floats  # the same for the voltages, then the probes


class Belief(NamedTuple):
    """Updated in place. States are deviations from the operating point."""

    time: Floats  # one entry
    mean: Floats
    covariance: Floats
    solved: Floats  # the states for which `voltage` solves the power flow
    voltage: Floats
    sampled: Floats  # when each meter's last used report was sampled
    verdict: Floats  # its innovation, normalised innovation, leverage and variance
    streak: Ints  # reports rejected in a row
    counted: Floats  # one entry: the last time whose rejections are in `streak`


class Series(NamedTuple):
    """A row for each time: inputs, then outputs."""

    time: Floats
    value: Floats
    variance: Floats
    sampled: Floats
    voltage: Floats
    reported_variance: Floats
    verdict: Floats


@routine
def _set_voltage(voltage: Floats, scratch: Scratch) -> None:
    for part in range(len(voltage)):
        view(scratch.voltage)[part] = voltage[part]


@allocating_routine
def _power_flow(
    model: Model, at: Linearisation, scratch: Scratch, states: Floats, voltage: Floats
) -> bool:
    """Move `voltage` to the solution for `states`, by Newton's method with a fixed Jacobian."""
    for row in range(len(model.given)):
        scratch.target[row, 0] = model.given[row]
    for state in range(len(model.row)):
        scratch.target[model.row[state], 0] += states[state]
    mismatch = np.empty(len(model.given))
    for _ in range(_FLOW_ITERATIONS):
        _set_voltage(voltage, scratch)
        linearise(model.specification, scratch, False)
        for row in range(len(mismatch)):
            mismatch[row] = scratch.residual[row, 0]
        step, settled = np.dot(at.inverse_jacobian, mismatch), True
        for part in range(0, len(voltage), 2):
            a, b = step[part], step[part + 1]
            moved = (
                complex(voltage[part], voltage[part + 1]) * (1 + a) * (2 + 1j * b) / (2 - 1j * b)
            )
            voltage[part], voltage[part + 1] = moved.real, moved.imag
            settled &= abs(a) < _FLOW_TOLERANCE and abs(b) < _FLOW_TOLERANCE
        if settled:
            return True
    return False


@allocating_routine
def _residuals(
    model: Model, scratch: Scratch, new: Ints, value: Floats, states: Floats, voltage: Floats
) -> Floats:
    _set_voltage(voltage, scratch)
    residual = np.empty(len(new))
    for k, reading in enumerate(new):
        bias = states[model.bias_state[reading]] if model.bias_state[reading] >= 0 else 0.0
        view(scratch.target)[reading] = value[reading] - bias
        linearise_row(model.readings, reading, scratch, False)
        residual[k] = scratch.residual[reading, 0]
    return residual


@allocating_routine
def _predict(model: Model, belief: Belief, elapsed: float) -> tuple[Floats, Floats]:
    """The OU transition, exact over any interval."""
    size = len(belief.mean)
    decay, mean, covariance = np.empty(size), np.empty(size), np.empty((size, size))
    for i in range(size):
        decay[i] = math.exp(-model.theta[i] * elapsed)
        mean[i] = decay[i] * belief.mean[i]
    for i in range(size):
        for j in range(size):
            covariance[i, j] = decay[i] * decay[j] * belief.covariance[i, j]
        covariance[i, i] += model.variance[i] * (1.0 - decay[i] ** 2)
    return mean, covariance


@allocating_routine
def _arrivals(belief: Belief, value: Floats, sampled: Floats) -> Ints:
    new, count = np.empty(len(value), np.int64), 0
    for reading in range(len(value)):
        if sampled[reading] > belief.sampled[reading] + 5e-7 and not math.isnan(value[reading]):
            new[count] = reading
            count += 1
    return new[:count]


@routine
def _wrapped(angle: float) -> float:
    return angle - math.tau * math.floor(angle / math.tau + 0.5)


@allocating_routine
def _noise(model: Model, new: Ints, variance: Floats, innovation: Floats) -> Floats:
    """R, with an unknown offset shared by an island's angles. Turns those towards zero."""
    noise = np.zeros((len(new), len(new)))
    for i in range(len(new) - 1, -1, -1):
        first = i
        for j in range(len(new)):
            if model.offset[new[i]] >= 0 and model.offset[new[i]] == model.offset[new[j]]:
                noise[i, j] = _OFFSET_VARIANCE
                first = min(first, j)
        if noise[i, i]:
            innovation[i] = _wrapped(innovation[i] - innovation[first])
        noise[i, i] += variance[new[i]]
    return noise


@routine
def _copy(source: Floats, target: Floats) -> None:
    for i in range(source.size):
        target.flat[i] = source.flat[i]


@allocating_routine
def _rows_of(matrix: Floats, rows: Ints) -> Floats:
    picked = np.empty((len(rows), matrix.shape[1]))
    for k, row in enumerate(rows):
        for j in range(matrix.shape[1]):
            picked[k, j] = matrix[row, j]
    return picked


@routine
def _was_linear(model: Model, new: Ints, variance: Floats, error: Floats) -> bool:
    linear = True
    for k, reading in enumerate(new):
        gap = _wrapped(error[k]) if model.offset[reading] >= 0 else error[k]
        linear &= gap**2 < _LINEAR_ENOUGH**2 * variance[reading]
    return linear


@routine
def _count_rejections(
    belief: Belief, new: Ints, normalised: Floats, gate: float, time: float
) -> bool:
    """True when a meter has just been rejected 2, 4, 8, ... times in a row.

    A time that is taken in again can end a streak, but does not lengthen it.
    """
    is_first_try, doubt = belief.counted[0] != time, False
    belief.counted[0] = time
    for k, reading in enumerate(new):
        if abs(normalised[k]) < gate:
            belief.streak[reading] = 0
        elif is_first_try:
            # The rejection of a first report counts twice: the prior is as likely to be wrong.
            streak = belief.streak[reading] + 1 + math.isinf(belief.sampled[reading])
            belief.streak[reading] = streak
            doubt |= streak > 1 and streak & (streak - 1) == 0
    return doubt


@allocating_routine
def _approach(
    model: Model, at: Linearisation, scratch: Scratch, belief: Belief, goal: Floats
) -> bool:
    """Move the point of linearisation as far towards `goal` as the fixed Jacobian reaches."""
    states = goal.copy()
    for _ in range(_HALVINGS):
        voltage = belief.voltage.copy()
        for i in range(len(states)):
            states[i] = 0.5 * (states[i] + belief.solved[i])
        if _power_flow(model, at, scratch, states, voltage):
            _copy(states, belief.solved)
            _copy(voltage, belief.voltage)
            return True
    return False


@allocating_routine
def _step(
    model: Model,
    at: Linearisation,
    belief: Belief,
    series: Series,
    scratches: tuple[Scratch, Scratch],
    t: int,
    insist: bool,
) -> int:
    """Take in one time. The mean and covariance change only if that is FINISHED."""
    value, variance = series.value[t], series.variance[t]
    mean, covariance = _predict(model, belief, series.time[t] - belief.time[0])
    new = _arrivals(belief, value, series.sampled[t])
    slopes = _rows_of(at.readings, new)
    before = _residuals(model, scratches[0], new, value, belief.solved, belief.voltage)
    innovation = before - np.dot(slopes, mean - belief.solved)
    noise = _noise(model, new, variance, innovation)
    normalised = precision = innovation
    if len(new):
        tests = Tests(model.tests.roughness[new], model.tests.lone[new], model.tests.gate)
        normalised, precision = update(mean, covariance, slopes, innovation, noise, tests)
    voltage = belief.voltage.copy()
    if not _power_flow(model, at, scratches[1], mean, voltage):
        moved = not insist and _approach(model, at, scratches[1], belief, mean)
        return RELINEARISE if moved else DIVERGED
    after = _residuals(model, scratches[0], new, value, mean, voltage)
    error = after - before + np.dot(slopes, mean - belief.solved)
    _copy(mean, belief.solved)
    _copy(voltage, belief.voltage)
    if not (insist or _was_linear(model, new, variance, error)):
        return RELINEARISE
    if _count_rejections(belief, new, normalised, model.tests.gate, series.time[t]):
        return DOUBT
    belief.time[0] = series.time[t]
    _copy(mean, belief.mean)
    _copy(covariance, belief.covariance)
    for k, reading in enumerate(new):
        belief.sampled[reading] = series.sampled[t, reading]
        belief.verdict[0, reading], belief.verdict[1, reading] = innovation[k], normalised[k]
        belief.verdict[2, reading] = 1.0 - variance[reading] * precision[k]
        belief.verdict[3, reading] = variance[reading]
    return FINISHED


@allocating_routine
def _report(at: Linearisation, belief: Belief, series: Series, t: int) -> None:
    _copy(belief.voltage, series.voltage[t])
    _copy(belief.verdict, series.verdict[t])
    spread = np.dot(at.reported, belief.covariance)
    for row in range(len(spread)):
        series.reported_variance[t, row] = np.dot(spread[row], at.reported[row])


@allocating_kernel
def track(
    model: Model,
    at: Linearisation,
    belief: Belief,
    series: Series,
    scratches: tuple[Scratch, Scratch],
    wanted: Bools,
    first: int,
    insist: bool,
) -> tuple[int, int]:
    """Run from the time `first` until the caller must act; return that time and the reason.

    `insist` accepts the update at `first` even if it was not linear.
    """
    for t in range(first, len(series.time)):
        reason = _step(model, at, belief, series, scratches, t, insist and t == first)
        if reason != FINISHED:
            return t, reason
        if wanted[t]:
            _report(at, belief, series, t)
    return len(series.time), FINISHED
