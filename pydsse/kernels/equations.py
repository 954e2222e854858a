"""The measurement function h(x) and its Jacobian.

Every quantity is a function of one phasor I = Σ y_k V_k: a current, or a voltage when the only
y is 1. The state moves by dV_k = V_k (a_k + j b_k), so a is the relative change in magnitude
and b the change in angle. Each form has a complex factor c with dh = Re(c·dI), which gives

    ∂h/∂a_k = Re(c y_k V_k),    ∂h/∂b_k = −Im(c y_k V_k)

without trigonometry. A power has one more term, for the voltage at its own node.

A power between two phases, or the total of several, has more than one such voltage. It is written
out as a sum of products T = V_i conj(y V_k), each of which changes by T (a_i + j b_i + a_k − j
b_k).
"""

import math
from typing import NamedTuple

from pydsse.arrays import Bools, Complexes, Floats, Ints
from pydsse.kernels.compiler import inline, kernel, routine
from pydsse.kernels.lanes import (
    WIDTH,
    Lanes,
    View,
    atan2,
    buffer,
    fma,
    if_less,
    lanes_in,
    nearest_integer,
    sqrt,
    view,
)
from pydsse.kernels.long_sums import add_complex_product, no_sum
from pydsse.kernels.transfer import load, store

ACTIVE, REACTIVE, MAGNITUDE, ANGLE = range(4)
#: Rows with no residual. CURVATURE adds the second derivative of a current magnitude to the gain
#: matrix, without which Gauss-Newton fails near zero current. The HOLD rows keep a magnitude or an
#: angle where it is.
CURVATURE, HOLD_MAGNITUDE, HOLD_ANGLE = range(4, 7)

_TINY = 1e-100
_NO_CURRENT_SQUARED = 1e-18


class Rows(NamedTuple):
    """Equations as lists of terms y·V. Term t has the Jacobian entries 2t (a) and 2t + 1 (b)."""

    form: Ints
    start: Ints  # row i owns the terms start[i]:start[i + 1]
    anchor: Ints  # the term of the node at which the row is metered
    node: Ints  # the last term of an ANGLE row is the node that holds the common offset
    conductance: Floats
    susceptance: Floats
    is_stiff: Bools  # of each row: whether it has a vast y
    product_start: Ints  # a row that owns any products is their sum, and its own y do not count
    factors: Ints  # (products, 2): the terms of V_i and V_k, counted from the row's first
    admittance: Complexes  # the y of each product


class Scratch(NamedTuple):
    """Lane buffers for one set of rows."""

    voltage: Floats  # real and imaginary part of each node
    target: Floats
    residual: Floats
    jacobian: Floats


def make_scratch(rows: Rows, nodes: int, snapshots: int = WIDTH) -> Scratch:
    lengths = 2 * nodes, len(rows.form), len(rows.form), 2 * len(rows.node)
    return Scratch(*(buffer(length, snapshots) for length in lengths))


@inline
def _product(a_re: Lanes, a_im: Lanes, b_re: Lanes, b_im: Lanes) -> tuple[Lanes, Lanes]:
    return fma(a_re, b_re, -a_im * b_im), fma(a_re, b_im, a_im * b_re)


@routine
def _careful_sum(rows: Rows, row: int, voltage: View) -> tuple[Lanes, Lanes]:
    """Across a switch, Σ y_k V_k cancels so deeply that rounding would keep the state moving."""
    total = no_sum()
    for term in range(rows.start[row], rows.start[row + 1]):
        at, y_re, y_im = (
            voltage + 2 * rows.node[term],
            rows.conductance[term],
            rows.susceptance[term],
        )
        total = add_complex_product(total, y_re, y_im, at[0], at[1])
    return total[0] + total[1], total[2] + total[3]


@inline
def _sum_terms(rows: Rows, row: int, voltage: View, terms: View) -> tuple[Lanes, Lanes]:
    """The phasor Σ y_k V_k. Leaves each y_k V_k in `terms`."""
    total_re, total_im = 0.0, 0.0
    for term in range(rows.start[row], rows.start[row + 1]):
        at = voltage + 2 * rows.node[term]
        re, im = _product(rows.conductance[term], rows.susceptance[term], at[0], at[1])
        terms[2 * term], terms[2 * term + 1] = re, im
        total_re += re
        total_im += im
    if rows.is_stiff[row]:
        return _careful_sum(rows, row, voltage)
    return total_re, total_im


@inline
def _differentiate(rows: Rows, row: int, c_re: Lanes, c_im: Lanes, terms: View) -> None:
    """Turn the row's y_k V_k into Jacobian entries, in place."""
    for term in range(rows.start[row], rows.start[row + 1]):
        re, im = _product(c_re, c_im, terms[2 * term], terms[2 * term + 1])
        terms[2 * term], terms[2 * term + 1] = re, -im


@inline
def _power(rows: Rows, row: int, voltage: View, jacobian: View, as_current: bool) -> Lanes:
    i_re, i_im = _sum_terms(rows, row, voltage, jacobian)
    anchor = rows.anchor[row]
    at = voltage + 2 * rows.node[anchor]
    c_re, c_im = (at[0], -at[1]) if rows.form[row] == ACTIVE else (at[1], at[0])
    _differentiate(rows, row, c_re, c_im, jacobian)
    value, quadrature = _product(c_re, c_im, i_re, i_im)
    is_power = rows.conductance[anchor] != 0 or rows.susceptance[anchor] != 0  # or else an angle
    if not (as_current and is_power):
        jacobian[2 * anchor] += value
        jacobian[2 * anchor + 1] += quadrature
    return value


@routine
def _sum_of_products(
    rows: Rows, row: int, voltage: View, jacobian: View, as_current: bool
) -> Lanes:
    """The products that share their V_i follow each other, and their current is summed first."""
    first, end, total = rows.start[row], rows.product_start[row + 1], 0.0
    for entry in range(2 * first, 2 * rows.start[row + 1]):
        jacobian[entry] = 0.0
    current = no_sum()
    for product in range(rows.product_start[row], end):
        i, k = first + rows.factors[product, 0], first + rows.factors[product, 1]
        y = rows.admittance[product] * (1.0 if rows.form[row] == ACTIVE else 1j)  # Q = Re(−jS)
        own, other = voltage + 2 * rows.node[i], voltage + 2 * rows.node[k]
        i_re, i_im = _product(y.real, y.imag, other[0], other[1])
        re, im = _product(own[0], own[1], i_re, -i_im)
        jacobian[2 * k] += re
        jacobian[2 * k + 1] += im
        current = add_complex_product(current, y.real, y.imag, other[0], other[1])
        if product + 1 == end or rows.factors[product + 1, 0] != rows.factors[product, 0]:
            re, im = _product(own[0], own[1], current[0] + current[1], -current[2] - current[3])
            total, current = total + re, no_sum()
            if not as_current:
                jacobian[2 * i] += re
                jacobian[2 * i + 1] -= im
    return total


@routine
def _polar_residual(rows: Rows, row: int, voltage: View, target: Lanes, jacobian: View) -> Lanes:
    i_re, i_im = _sum_terms(rows, row, voltage, jacobian)
    i_re += _TINY  # gives a current of exactly zero a direction
    squared = fma(i_re, i_re, i_im * i_im)
    size = sqrt(squared)
    if rows.form[row] == MAGNITUDE:
        _differentiate(rows, row, i_re / size, -i_im / size, jacobian)
        return target - size
    if rows.form[row] == CURVATURE:
        excess = 1.0 - target / size
        scale = sqrt(if_less(0.0, excess, excess, 0.0)) / size
        _differentiate(rows, row, -i_im * scale, -i_re * scale, jacobian)
        return 0.0
    scale = 1.0 / (squared + _NO_CURRENT_SQUARED)
    _differentiate(rows, row, -i_im * scale, -i_re * scale, jacobian)
    last = rows.start[row + 1] - 1
    jacobian[2 * last + 1] = 1.0
    offset = voltage + 2 * rows.node[last]
    re, im = _product(i_re, i_im, offset[0], offset[1])
    residual = target - atan2(im, re)
    return residual - math.tau * nearest_integer(residual / math.tau)


@inline
def row_residual(
    rows: Rows, row: int, voltage: View, target: Lanes, jacobian: View, as_current: bool
) -> Lanes:
    """Fills the row's part of the Jacobian. `as_current` freezes the voltage that multiplies I."""
    form = rows.form[row]
    if rows.product_start[row] < rows.product_start[row + 1]:
        return target - _sum_of_products(rows, row, voltage, jacobian, as_current)
    if form <= REACTIVE:
        return target - _power(rows, row, voltage, jacobian, as_current)
    if form <= CURVATURE:
        return _polar_residual(rows, row, voltage, target, jacobian)
    own = jacobian + 2 * rows.start[row]
    own[0], own[1] = (1.0, 0.0) if form == HOLD_MAGNITUDE else (0.0, 1.0)
    return 0.0


@inline
def linearise_row(rows: Rows, row: int, scratch: Scratch, as_current: bool) -> None:
    voltage, target = view(scratch.voltage), view(scratch.target)[row]
    residual = row_residual(rows, row, voltage, target, view(scratch.jacobian), as_current)
    view(scratch.residual)[row] = residual


@routine
def linearise(rows: Rows, scratch: Scratch, as_current: bool) -> None:
    """Fill the residuals z − h(x) and the Jacobian."""
    for row in range(len(rows.form)):
        linearise_row(rows, row, scratch, as_current)


@routine
def transposed_product(
    rows: Rows, scratch: Scratch, vector: Floats, state_column: Ints, out: Floats
) -> None:
    """out ← Hᵀ·vector, over as many rows as the vector has, with each state in its column."""
    total, jacobian = view(out), view(scratch.jacobian)
    for column in range(len(out)):
        total[column] = 0.0
    for row in range(len(vector)):
        weighted = view(vector)[row]
        for term in range(rows.start[row], rows.start[row + 1]):
            column = state_column[2 * rows.node[term]]
            total[column] += weighted * jacobian[2 * term]
            total[column + 1] += weighted * jacobian[2 * term + 1]


@kernel
def linearise_batch(
    rows: Rows,
    scratch: Scratch,
    voltage: Floats,
    target: Floats,
    as_current: bool,
    residual: Floats,
    jacobian: Floats,
) -> None:
    """`linearise` for many snapshots. A `jacobian` with no columns is left out."""
    for first in range(0, len(residual), lanes_in(scratch.voltage)):
        load(voltage, first, scratch.voltage)
        load(target, first, scratch.target)
        linearise(rows, scratch, as_current)
        store(scratch.residual, residual, first)
        store(scratch.jacobian, jacobian, first)
