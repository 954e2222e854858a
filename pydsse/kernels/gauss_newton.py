"""Non-linear weighted least squares with its analytics, for many snapshots."""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.kernels.compiler import kernel, routine
from pydsse.kernels.equations import Rows, Scratch, linearise
from pydsse.kernels.inverse import invert, row_variances, state_variances
from pydsse.kernels.lanes import WIDTH, Lanes, fma, if_less, magnitude, splat, sqrt, view
from pydsse.kernels.qr import Factor, back_substitute, factorise, row_times_solution
from pydsse.kernels.residuals import analyse_residuals
from pydsse.kernels.symbolic import SymbolicFactor
from pydsse.kernels.transfer import load, store

_LONGEST_STEP = 0.7  # relative magnitude or radians; a longer step is shortened as a whole


class Problem(NamedTuple):
    """A row for each snapshot. The measurements are the first rows of the equations."""

    value: Floats  # NaN leaves a measurement out
    variance: Floats
    start: Floats  # voltages as pairs; with a single row, each group starts from the last
    curvature_rows: Ints  # pairs (row, measurement): the row takes that value and weight
    tolerance: float
    most_iterations: int
    linear: bool  # take one step, with powers as equivalent currents at `start`


class Solution(NamedTuple):
    """A row for each snapshot; or, as lane buffers, the same for one group."""

    voltage: Floats
    last_step: Floats  # one column; below the tolerance when converged
    state_variance: Floats
    residual: Floats  # of the measurements, then of the derived quantities
    leverage: Floats  # K_ii of the measurements, then the variance of each derived quantity
    normalised: Floats
    totals: Floats


@routine
def _load_measurements(problem: Problem, first: int, scratch: Scratch, factor: Factor) -> None:
    load(problem.value, first, scratch.target)
    load(problem.variance, first, factor.root_weight)
    target, root_weight = view(scratch.target), view(factor.root_weight)
    for row in range(problem.value.shape[1]):
        size = magnitude(target[row])
        root_weight[row] = if_less(size, np.inf, 1.0 / sqrt(root_weight[row]), 0.0)
        target[row] = if_less(size, np.inf, target[row], 0.0)
    for pair in range(len(problem.curvature_rows)):
        row, measurement = problem.curvature_rows[pair, 0], problem.curvature_rows[pair, 1]
        target[row], root_weight[row] = target[measurement], root_weight[measurement]


@routine
def _longest(factor: Factor) -> Lanes:
    """The largest entry of the step; NaN if any is NaN."""
    longest, nan_or_zero = splat(0.0), splat(0.0)
    for column in range(len(factor.solution)):
        size = magnitude(view(factor.solution)[column])
        longest = if_less(longest, size, size, longest)
        nan_or_zero = fma(size, 0.0, nan_or_zero)
    return longest + nan_or_zero


@routine
def take_step(symbolic: SymbolicFactor, factor: Factor, voltages: Floats) -> Lanes:
    """V ← V (1 + a)(1 + jb/2)/(1 − jb/2): a polar update without sines. Returns its length."""
    voltage, step = view(voltages), view(factor.solution)
    longest = _longest(factor)
    scale = if_less(_LONGEST_STEP, longest, _LONGEST_STEP / longest, 1.0)
    for state in range(0, len(symbolic.state_column), 2):
        column = symbolic.state_column[state]
        a, b = scale * step[column], scale * step[column + 1]
        quarter = 0.25 * b * b
        stretch = (1.0 + a) / (1.0 + quarter)
        turn_re, turn_im = stretch * (1.0 - quarter), stretch * b
        re, im = voltage[state], voltage[state + 1]
        voltage[state] = fma(re, turn_re, -im * turn_im)
        voltage[state + 1] = fma(re, turn_im, im * turn_re)
    return longest


@routine
def _any_moving(step: Floats, tolerance: float) -> bool:
    moving = False
    for lane in range(WIDTH):
        moving |= step[0, lane] >= tolerance
    return moving


@routine
def _restart_failed(problem: Problem, scratch: Scratch, step: Floats) -> None:
    """A lane that failed must not hand its voltages on to its next snapshot."""
    for lane in range(WIDTH):
        if not step[0, lane] < problem.tolerance:
            for state in range(len(scratch.voltage)):
                scratch.voltage[state, lane] = problem.start[0, state]


@routine
def _take_linear_step(symbolic: SymbolicFactor, factor: Factor, voltages: Floats) -> Lanes:
    """V ← V (1 + a + jb), in rectangular voltages. Returns 0, or NaN if the step is."""
    voltage, step = view(voltages), view(factor.solution)
    for state in range(0, len(symbolic.state_column), 2):
        a, b = step[symbolic.state_column[state]], step[symbolic.state_column[state + 1]]
        re, im = voltage[state], voltage[state + 1]
        voltage[state], voltage[state + 1] = re + re * a - im * b, im + im * a + re * b
    return 0.0 * _longest(factor)


@routine
def _factorise_without_curvature(
    rows: Rows, symbolic: SymbolicFactor, problem: Problem, scratch: Scratch, factor: Factor
) -> None:
    """The curvature rows speed the iteration, but are no measurements and must not count as any."""
    for pair in range(len(problem.curvature_rows)):
        view(factor.root_weight)[problem.curvature_rows[pair, 0]] = 0.0
    linearise(rows, scratch, False)
    factorise(symbolic, factor, view(scratch.jacobian), view(scratch.residual))
    back_substitute(symbolic, factor)


@routine
def _analyse(symbolic: SymbolicFactor, scratch: Scratch, factor: Factor, group: Solution) -> None:
    jacobian, residual = view(scratch.jacobian), view(group.residual)
    for row in range(len(group.residual)):  # exact, as the last step's square is below rounding
        moved = row_times_solution(symbolic, factor, jacobian, row)
        residual[row] = view(scratch.residual)[row] - moved
    invert(symbolic, factor)
    state_variances(symbolic, factor, group.state_variance)
    row_variances(symbolic, factor, jacobian, group.leverage)
    results = view(group.leverage), view(group.normalised), view(group.totals)
    analyse_residuals(len(group.normalised), view(factor.root_weight), residual, *results)


@kernel
def solve(
    rows: Rows,
    symbolic: SymbolicFactor,
    problem: Problem,
    scratch: Scratch,
    factor: Factor,
    group: Solution,
    out: Solution,
) -> None:
    """Iterate each group of snapshots until all its steps are below the tolerance.

    `group.voltage` is the voltage of `scratch`.
    """
    for first in range(0, len(problem.value), WIDTH):
        _load_measurements(problem, first, scratch, factor)
        if first == 0 or len(problem.start) > 1:
            load(problem.start, first, scratch.voltage)
        for _ in range(problem.most_iterations):
            linearise(rows, scratch, problem.linear)
            factorise(symbolic, factor, view(scratch.jacobian), view(scratch.residual))
            back_substitute(symbolic, factor)
            if problem.linear:
                view(group.last_step)[0] = _take_linear_step(symbolic, factor, scratch.voltage)
            else:
                view(group.last_step)[0] = take_step(symbolic, factor, scratch.voltage)
            if not _any_moving(group.last_step, problem.tolerance):
                break
        if len(problem.curvature_rows):
            _factorise_without_curvature(rows, symbolic, problem, scratch, factor)
        _analyse(symbolic, scratch, factor, group)
        for part in range(len(group)):
            store(group[part], out[part], first)
        _restart_failed(problem, scratch, group.last_step)
