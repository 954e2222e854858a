"""The power flows of many ticks with constant powers, by Newton's method with one Jacobian."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.kernels.compiler import kernel, routine
from pydsse.kernels.gauss_newton import longer, move_voltage
from pydsse.kernels.lanes import WIDTH, Lanes, View, buffer, fma, lane_max, splat, view
from pydsse.kernels.transfer import load, pairs, store
from pydsse.kernels.triangles import CompressedRows, Triangles, compressed, substitute, triangles


class _Flow(NamedTuple):
    conductance: CompressedRows
    susceptance: Floats  # beside the conductances
    factors: Triangles  # of the Jacobian
    row: Ints  # (nodes, 2): of each node's P and Q in the factors; past their end if it is free
    column: Ints  # the same of its angle and its magnitude


@routine
def _mismatch(flow: _Flow, voltage: View, injection: View, step: View) -> None:
    y = flow.conductance
    for node in range(len(flow.row)):
        i_re, i_im = splat(0.0), splat(0.0)
        for entry in range(y.start[node], y.start[node + 1]):
            other, g, b = voltage + 2 * y.column[entry], y.value[entry], flow.susceptance[entry]
            i_re += fma(g, other[0], -b * other[1])
            i_im += fma(g, other[1], b * other[0])
        re, im = voltage[2 * node], voltage[2 * node + 1]
        step[flow.row[node, 0]] = injection[2 * node] - fma(re, i_re, im * i_im)
        step[flow.row[node, 1]] = injection[2 * node + 1] - fma(im, i_re, -re * i_im)


@routine
def _newton_step(flow: _Flow, voltage: View, injection: View, step: View) -> Lanes:
    """Returns the size of its largest entry, or NaN if any is."""
    size, length = len(flow.factors.reciprocals[0]), splat(0.0)
    _mismatch(flow, voltage, injection, step)
    substitute(flow.factors, step)
    for row in range(size):
        length = longer(length, step[row])
    step[size] = 0.0
    for node in range(len(flow.row)):
        move_voltage(voltage + 2 * node, step[flow.column[node, 1]], step[flow.column[node, 0]])
    return length


@kernel
def _solve(
    flow: _Flow,
    limits: tuple[float, int],
    lanes: tuple[Floats, Floats, Floats],
    injection: Floats,
    voltage: Floats,
    length: Floats,
) -> None:
    (tolerance, most_iterations), (own_voltage, own_injection, step) = limits, lanes
    for first in range(0, len(voltage), WIDTH):
        load(voltage, first, own_voltage)
        load(injection, first, own_injection)
        last = splat(np.inf)
        for _ in range(most_iterations):
            last = _newton_step(flow, view(own_voltage), view(own_injection), view(step))
            if not lane_max(last) >= tolerance:
                break
        view(step)[0] = last
        store(step, length, first)
        store(own_voltage, voltage, first)


def solve_flows(
    y_bus: sparse.csr_array,
    factor: SuperLU,
    unknown: Ints,
    injection: Complexes,
    voltage: Complexes,
    limits: tuple[float, int],
) -> Floats:
    """Move `(ticks, nodes)` voltages in place, and return the length of each tick's last step.

    `unknown` has the Jacobian's column of each node's angle and magnitude, or -1. Those are the
    rows of its P and Q too. `limits` are the tolerance, and the most iterations.
    """
    size = factor.shape[0]
    row, column = (np.append(own, size)[unknown] for own in (factor.perm_r, factor.perm_c))
    flow = _Flow(
        compressed(y_bus), y_bus.data.imag.copy(), triangles(factor.L, factor.U), row, column
    )
    lanes, length = (
        (buffer(2 * len(row)), buffer(2 * len(row)), buffer(size + 1)),
        np.empty((len(voltage), 1)),
    )
    _solve(flow, limits, lanes, pairs(injection), pairs(voltage), length)
    return length[:, 0]
