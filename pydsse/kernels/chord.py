"""Gauss-Newton steps that reuse the last factorisation.

The optimum has Hᵀλ = 0 with the multipliers λ = W r. Newton's method on that pair of equations,
with the Jacobian H₀ that was factored, gives the step

    (RᵀR)⁻¹ (H₀ᵀ W r + (H − H₀)ᵀ λ),    λ = W (r − H₀·step) of the step before.

It vanishes only at the true optimum. The plain gradient HᵀW r would too, but beside a zero
injection's vast weight the least change in H would throw it far off.
"""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.kernels.compiler import inline, routine
from pydsse.kernels.equations import Rows, Scratch, row_residual, transposed_product
from pydsse.kernels.lanes import buffer, fma, view
from pydsse.kernels.qr import Factor, back_substitute, forward_substitute, row_times_solution
from pydsse.kernels.symbolic import SymbolicFactor


class Chord(NamedTuple):
    """Lane buffers beside those of the factorisation."""

    row: Floats  # one row of H
    gradient: Floats


def make_chord(symbolic: SymbolicFactor, snapshots: int) -> Chord:
    lengths = np.diff(symbolic.entry_start).max(), len(symbolic.factor_start) - 1
    return Chord(*(buffer(length, snapshots) for length in lengths))


@inline
def _add_gradient(
    rows: Rows, symbolic: SymbolicFactor, factor: Factor, scratch: Scratch, chord: Chord, row: int
) -> None:
    """`scratch` keeps H₀, and gets the row's present residual."""
    old, gradient = view(scratch.jacobian), view(chord.gradient)
    new, target = view(chord.row) + -symbolic.entry_start[row], view(scratch.target)[row]
    left = view(scratch.residual)[row] - row_times_solution(symbolic, factor, old, row)
    residual = row_residual(rows, row, view(scratch.voltage), target, new, False)
    weight = view(factor.root_weight)[row] * view(factor.root_weight)[row]
    multiplier, weighted = weight * left, weight * residual
    for entry in range(symbolic.entry_start[row], symbolic.entry_start[row + 1]):
        slot, column = symbolic.entry_slot[entry], symbolic.entry_column[entry]
        change = fma(new[slot] - old[slot], multiplier, gradient[column])
        gradient[column] = fma(old[slot], weighted, change)
    view(scratch.residual)[row] = residual


@routine
def chord_step(
    rows: Rows, symbolic: SymbolicFactor, factor: Factor, scratch: Scratch, chord: Chord
) -> None:
    """Replace the step in `factor`, which must have been taken in full, by the next one."""
    for row in symbolic.rows:
        _add_gradient(rows, symbolic, factor, scratch, chord, row)
    for column in range(len(chord.gradient)):
        view(factor.solution)[column] = view(chord.gradient)[column]
        view(chord.gradient)[column] = 0.0
    forward_substitute(symbolic, factor)
    back_substitute(symbolic, factor)


@routine
def step_to_new_targets(
    rows: Rows, symbolic: SymbolicFactor, factor: Factor, scratch: Scratch, change: Floats
) -> None:
    """The step from an optimum to that of targets that differ by `change`, at the same weights.

    `change` is overwritten.
    """
    for row in range(len(change)):
        view(change)[row] *= view(factor.root_weight)[row] * view(factor.root_weight)[row]
    transposed_product(rows, scratch, change, symbolic.state_column, factor.solution)
    forward_substitute(symbolic, factor)
    back_substitute(symbolic, factor)
