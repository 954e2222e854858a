"""The filter's measurement function: a power flow from the states, then the meters' equations."""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.kernels.compiler import allocating_kernel, allocating_routine, inline, kernel, routine
from pydsse.kernels.equations import ACTIVE, MAGNITUDE, REACTIVE, Rows, Scratch, linearise_row
from pydsse.kernels.lanes import view

MOST_ITERATIONS = 25
_HALVINGS = 4


class Grid(NamedTuple):
    """The first states are deviations of rows of the specification from the operating point.

    Then come the common factors, each of which moves many rows.
    """

    measurements: Rows
    specification: Rows
    given: Floats  # the specification at the operating point
    row: Ints  # the row of each of the first states
    common: Floats  # (factors, rows): the change of the specification for each unit of a factor
    offset: Ints  # which angle offset each meter shares, or -1
    tolerance: float  # of the power flow, on its step


class Linearisation(NamedTuple):
    inverse_jacobian: Floats  # of the specification
    measurements: Floats  # their Jacobian by the states
    reported: Floats  # the same of the voltages, then of the derived quantities


class FlowPoint(NamedTuple):
    """States, and the voltages that solve the power flow for them, as pairs."""

    states: Floats
    voltage: Floats


@allocating_routine
def copy_to(target: Floats, source: Floats) -> None:
    """For C-ordered arrays. It compiles much faster than `target[:] = source`."""
    flat_target, flat_source = target.ravel(), source.ravel()
    for i in range(len(flat_source)):
        flat_target[i] = flat_source[i]


@routine
def wrapped(angle: float) -> float:
    return angle - math.tau * math.floor(angle / math.tau + 0.5)


@routine
def _set_voltage(scratch: Scratch, voltage: Floats) -> None:
    for part in range(len(voltage)):
        view(scratch.voltage)[part] = voltage[part]


@allocating_routine
def specified(grid: Grid, states: Floats) -> Floats:
    target = grid.given.copy()
    for factor in range(len(grid.common)):
        for row in range(len(target)):
            target[row] += grid.common[factor, row] * states[len(grid.row) + factor]
    for state, row in enumerate(grid.row):
        target[row] += states[state]
    return target


@inline
def _at_term(rows: Rows, term: int, voltage: Floats) -> complex:
    return complex(voltage[2 * rows.node[term]], voltage[2 * rows.node[term] + 1])


@inline
def _phasor(rows: Rows, row: int, voltage: Floats) -> complex:
    total = 0j
    for term in range(rows.start[row], rows.start[row + 1]):
        admittance = complex(rows.conductance[term], rows.susceptance[term])
        total += admittance * _at_term(rows, term, voltage)
    return total


@inline
def _power(rows: Rows, row: int, voltage: Floats) -> complex:
    if rows.product_start[row] == rows.product_start[row + 1]:
        return _at_term(rows, rows.anchor[row], voltage) * _phasor(rows, row, voltage).conjugate()
    first, total = rows.start[row], 0j
    for product in range(rows.product_start[row], rows.product_start[row + 1]):
        own = _at_term(rows, first + rows.factors[product, 0], voltage)
        other = _at_term(rows, first + rows.factors[product, 1], voltage)
        total += own * (rows.admittance[product] * other).conjugate()
    return total


@routine
def fill_mismatch(rows: Rows, target: Floats, voltage: Floats, mismatch: Floats) -> None:
    """The specification's residuals at one voltage, without the Jacobian that `linearise` adds."""
    for row, form in enumerate(rows.form):
        if form <= REACTIVE:
            power = _power(rows, row, voltage)
            mismatch[row] = target[row] - (power.real if form == ACTIVE else power.imag)
        elif form == MAGNITUDE:
            mismatch[row] = target[row] - abs(_phasor(rows, row, voltage))
        else:
            mismatch[row] = 0.0


@kernel
def take_step(voltage: Floats, step: Floats, tolerance: float) -> bool:
    """Move each voltage by its relative magnitude a and its angle b. True if none moved."""
    settled = True
    for part in range(0, len(voltage), 2):
        a, b = step[part], step[part + 1]
        moved = complex(voltage[part], voltage[part + 1]) * (1 + a) * (2 + 1j * b) / (2 - 1j * b)
        voltage[part], voltage[part + 1] = moved.real, moved.imag
        settled &= abs(a) < tolerance and abs(b) < tolerance
    return settled


@allocating_kernel
def solve_flow(grid: Grid, at: Linearisation, solution: FlowPoint) -> bool:
    """Solve the power flow of the states in place, by Newton's method with a fixed Jacobian."""
    target, mismatch = specified(grid, solution.states), np.empty(len(grid.given))
    for _ in range(MOST_ITERATIONS):
        fill_mismatch(grid.specification, target, solution.voltage, mismatch)
        if take_step(solution.voltage, np.dot(at.inverse_jacobian, mismatch), grid.tolerance):
            return True
    return False


@allocating_routine
def move_to(point: FlowPoint, other: FlowPoint) -> None:
    copy_to(point.states, other.states)
    copy_to(point.voltage, other.voltage)


@allocating_routine
def approach(grid: Grid, at: Linearisation, point: FlowPoint, goal: Floats) -> bool:
    """Move the point of linearisation as far towards `goal` as the fixed Jacobian reaches."""
    states = goal.copy()
    for _ in range(_HALVINGS):
        for i in range(len(states)):
            states[i] = 0.5 * (states[i] + point.states[i])
        trial = FlowPoint(states, point.voltage.copy())
        if solve_flow(grid, at, trial):
            move_to(point, trial)
            return True
    return False


@allocating_routine
def residuals(
    grid: Grid, scratch: Scratch, meters: Ints, value: Floats, point: FlowPoint
) -> Floats:
    """z − h(x) of the given meters."""
    residual = np.empty(len(meters))
    _set_voltage(scratch, point.voltage)
    for i, meter in enumerate(meters):
        view(scratch.target)[meter] = value[i]
        linearise_row(grid.measurements, meter, scratch, False)
        residual[i] = scratch.residual[meter]
    return residual
