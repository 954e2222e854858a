"""Non-linear weighted least squares with its analytics, for many snapshots."""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.kernels.chord import Chord, chord_step, step_to_new_targets
from pydsse.kernels.compiler import inline, kernel, routine
from pydsse.kernels.equations import Rows, Scratch, linearise
from pydsse.kernels.inverse import invert, row_variances, state_variances
from pydsse.kernels.lanes import (
    Lanes,
    View,
    fma,
    if_less,
    lane_max,
    lanes_in,
    magnitude,
    sqrt,
    view,
)
from pydsse.kernels.qr import Factor, back_substitute, factorise, row_times_solution
from pydsse.kernels.residuals import analyse_residuals
from pydsse.kernels.symbolic import SymbolicFactor
from pydsse.kernels.transfer import load, load_to, store, store_from

_LONGEST_STEP = 0.7  # relative magnitude or radians; a longer step is shortened as a whole
#: After a step between these lengths, the next ones reuse its factorisation.
_SHORTEST_FOR_CHORD, _LONGEST_FOR_CHORD = 1e-6, 3e-3
#: Each of those must shrink to this share of the one before, or another factorisation pays better.
_CHORD_CONTRACTION = 0.1
_MOST_CHORD_ROUNDS = 6
_LONGEST_ANTICIPATION = 0.05


class Problem(NamedTuple):
    """A row for each snapshot. The measurements are the first rows of the equations."""

    value: Floats  # NaN leaves a measurement out
    variance: Floats
    start: Floats  # voltages as pairs; with a single row, each group starts from the last
    place: Ints  # among the rows, of each measurement and then of each derived quantity
    curvature_rows: Ints  # pairs (row, measurement): the row takes that value and weight
    tolerance: float
    rounding: float  # a step below this that no longer shrinks is rounding noise, and counts as 0
    most_iterations: int
    linear: bool  # take one step, with powers as equivalent currents at `start`


class Solution(NamedTuple):
    """A row for each snapshot; or, as lane buffers, the same for one group."""

    voltage: Floats
    last_step: Floats  # one column; below the tolerance when converged
    state_variance: Floats
    derived: Floats  # the residuals of the derived quantities, whose targets are zero
    leverage: Floats  # K_ii of the measurements, then the variance of each derived quantity
    normalised: Floats
    totals: Floats


@routine
def _load_measurements(problem: Problem, first: int, scratch: Scratch, factor: Factor) -> None:
    load_to(problem.value, first, scratch.target, problem.place)
    load_to(problem.variance, first, factor.root_weight, problem.place)
    target, root_weight = view(scratch.target), view(factor.root_weight)
    for row in range(problem.value.shape[1]):
        size = magnitude(target[row])
        root_weight[row] = if_less(size, np.inf, 1.0 / sqrt(root_weight[row]), 0.0)
        target[row] = if_less(size, np.inf, target[row], 0.0)
    for pair in range(len(problem.curvature_rows)):
        row, measurement = problem.curvature_rows[pair, 0], problem.curvature_rows[pair, 1]
        target[row], root_weight[row] = target[measurement], root_weight[measurement]


@inline
def longer(length: Lanes, entry: Lanes) -> Lanes:
    """The greater of a length and an entry's size; NaN if either is."""
    size = magnitude(entry)
    return if_less(size, length, length, fma(length, 0.0, size))


@routine
def _longest(symbolic: SymbolicFactor, factor: Factor) -> Lanes:
    length = 0.0
    for column in symbolic.state_column:
        length = longer(length, view(factor.solution)[column])
    return length


@inline
def move_voltage(voltage: View, a: Lanes, b: Lanes) -> None:
    """V ← V (1 + a)(1 + jb/2)/(1 − jb/2): a polar update without sines."""
    quarter = 0.25 * b * b
    stretch = (1.0 + a) / (1.0 + quarter)
    turn_re, turn_im, re, im = stretch * (1.0 - quarter), stretch * b, voltage[0], voltage[1]
    voltage[0], voltage[1] = fma(re, turn_re, -im * turn_im), fma(re, turn_im, im * turn_re)


@routine
def take_step(symbolic: SymbolicFactor, factor: Factor, voltages: Floats) -> Lanes:
    """Returns its length."""
    step, longest = view(factor.solution), _longest(symbolic, factor)
    scale = if_less(_LONGEST_STEP, longest, _LONGEST_STEP / longest, 1.0)
    for state in range(0, len(symbolic.state_column), 2):
        column = symbolic.state_column[state]
        move_voltage(view(voltages) + state, scale * step[column], scale * step[column + 1])
    return longest


@routine
def _reuse_factor(
    rows: Rows,
    symbolic: SymbolicFactor,
    scratch: Scratch,
    factor: Factor,
    chord: Chord,
    last: float,
    tolerance: float,
) -> None:
    """After a step of the length `last`, take chord steps until the next would be negligible."""
    while True:
        chord_step(rows, symbolic, factor, scratch, chord)
        length = lane_max(_longest(symbolic, factor))
        if not length < _CHORD_CONTRACTION * last:
            return
        take_step(symbolic, factor, scratch.voltage)
        if length * length < 0.1 * tolerance * last:
            return
        last = length


@routine
def _iterate(
    rows: Rows,
    symbolic: SymbolicFactor,
    problem: Problem,
    scratch: Scratch,
    factor: Factor,
    chord: Chord,
) -> Lanes:
    """Returns the last step's length. That step is always one with a factorisation of its own."""
    length = np.inf
    for iteration in range(problem.most_iterations):
        linearise(rows, scratch, problem.linear)
        factorise(symbolic, factor, view(scratch.jacobian), view(scratch.residual))
        back_substitute(symbolic, factor)
        if problem.linear:
            return _take_linear_step(symbolic, factor, scratch.voltage)
        before, length = length, take_step(symbolic, factor, scratch.voltage)
        length = if_less(length, problem.rounding, if_less(before, 2 * length, 0.0, length), length)
        longest = lane_max(length)
        if not longest >= problem.tolerance:
            break
        if iteration < _MOST_CHORD_ROUNDS and _SHORTEST_FOR_CHORD < longest < _LONGEST_FOR_CHORD:
            _reuse_factor(rows, symbolic, scratch, factor, chord, longest, problem.tolerance)
    return length


@routine
def _restart_failed(problem: Problem, scratch: Scratch, step: Floats) -> None:
    """A lane that failed must not hand its voltages on to its next snapshot."""
    voltage, length = view(scratch.voltage), view(step)[0]
    for state in range(len(scratch.voltage)):
        voltage[state] = if_less(length, problem.tolerance, voltage[state], problem.start[0, state])


@routine
def _take_linear_step(symbolic: SymbolicFactor, factor: Factor, voltages: Floats) -> Lanes:
    """V ← V (1 + a + jb), in rectangular voltages. Returns 0, or NaN if the step is."""
    voltage, step = view(voltages), view(factor.solution)
    for state in range(0, len(symbolic.state_column), 2):
        a, b = step[symbolic.state_column[state]], step[symbolic.state_column[state + 1]]
        re, im = voltage[state], voltage[state + 1]
        voltage[state], voltage[state + 1] = re + re * a - im * b, im + im * a + re * b
    return 0.0 * _longest(symbolic, factor)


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
    jacobian, residual = view(scratch.jacobian), view(scratch.residual)
    for row in range(len(group.leverage)):  # exact, as the last step's square is below rounding
        residual[row] -= row_times_solution(symbolic, factor, jacobian, row)
    invert(symbolic, factor)
    state_variances(symbolic, factor, group.state_variance)
    row_variances(symbolic, factor, jacobian, group.leverage)
    results = view(group.leverage), view(group.normalised), view(group.totals)
    analyse_residuals(len(group.normalised), view(factor.root_weight), residual, *results)


@routine
def _anticipate(
    rows: Rows,
    symbolic: SymbolicFactor,
    problem: Problem,
    first: int,
    scratch: Scratch,
    factor: Factor,
) -> None:
    """Move each lane towards its next snapshot with the factorisation that it still holds.

    That settles the voltage level, whose noise is new at each tick. A lane stays where it is if
    the step is long, as when an angle has wrapped, or NaN.
    """
    change = scratch.residual[: problem.value.shape[1]]
    load_to(problem.value, first, change, problem.place)
    for row in range(len(change)):
        own = view(change)[row] - view(scratch.target)[row]
        view(change)[row] = if_less(magnitude(own), np.inf, own, 0.0)
    step_to_new_targets(rows, symbolic, factor, scratch, change)
    longest, step = _longest(symbolic, factor), view(factor.solution)
    for column in range(len(factor.solution)):
        step[column] = if_less(longest, _LONGEST_ANTICIPATION, step[column], 0.0)
    take_step(symbolic, factor, scratch.voltage)


@routine
def _store(group: Solution, place: Ints, out: Solution, first: int) -> None:
    store(group.voltage, out.voltage, first)
    store(group.last_step, out.last_step, first)
    store(group.state_variance, out.state_variance, first)
    store_from(group.derived, place[len(group.normalised) :], out.derived, first)
    store_from(group.leverage, place, out.leverage, first)
    store_from(group.normalised, place, out.normalised, first)
    store(group.totals, out.totals, first)


@kernel
def solve(
    rows: Rows,
    symbolic: SymbolicFactor,
    problem: Problem,
    scratch: Scratch,
    factor: Factor,
    chord: Chord,
    group: Solution,
    out: Solution,
) -> None:
    """Iterate each group of snapshots until all its steps are below the tolerance.

    `group.voltage` and `group.derived` are the voltage and the residual of `scratch`.
    """
    for first in range(0, len(problem.value), lanes_in(scratch.voltage)):
        if first == 0 or len(problem.start) > 1:
            load(problem.start, first, scratch.voltage)
        else:
            _anticipate(rows, symbolic, problem, first, scratch, factor)
            _restart_failed(problem, scratch, group.last_step)
        _load_measurements(problem, first, scratch, factor)
        view(group.last_step)[0] = _iterate(rows, symbolic, problem, scratch, factor, chord)
        if len(problem.curvature_rows):
            _factorise_without_curvature(rows, symbolic, problem, scratch, factor)
        _analyse(symbolic, scratch, factor, group)
        _store(group, problem.place, out, first)
