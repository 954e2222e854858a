"""Sparse least squares by Givens rotations: W^½ H = QR.

The gain matrix HᵀWH is never formed. It would square the condition number, which is fatal
beside a near-zero impedance or a zero-injection constraint.
"""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.kernels.compiler import inline, routine
from pydsse.kernels.lanes import WIDTH, Lanes, View, buffer, fma, if_less, magnitude, sqrt, view
from pydsse.kernels.stretching import MOST_TERMS
from pydsse.kernels.symbolic import SymbolicFactor

_TINY = 1e-140  # keeps the rotation of two zeros defined


class Factor(NamedTuple):
    """Lane buffers for one factorisation.

    If many right-hand sides share one matrix, only `solution` and `sides` have lanes.
    """

    root_weight: Floats  # 1/σ of each row; 0 leaves the row out
    upper: Floats  # R
    solution: Floats  # Qᵀ W^½ r, then the step; by column
    pool: Floats
    filled: Bools  # at a front's offset + j: whether its row j is in use, and
    sides: Floats  # that row's right-hand side
    work: Floats
    inverse_high: Floats  # (RᵀR)⁻¹ on the pattern of R, as a sum of two doubles
    inverse_low: Floats
    positions: Ints
    long_row: Floats  # by column, and zero between its uses
    is_reached: Bools  # where that is not zero


def make_factor(symbolic: SymbolicFactor, snapshots: int = WIDTH, sides: int = 0) -> Factor:
    """For so many matrices, and by default as many right-hand `sides`.

    The inverse takes the place of the fronts, which are done with by then.
    """
    entries, columns = len(symbolic.factor_column), len(symbolic.factor_start) - 1
    pool = buffer(max(symbolic.pool_size, 2 * entries), snapshots)
    has_long_rows = np.diff(symbolic.entry_start).max() > 2 * MOST_TERMS
    return Factor(
        root_weight=buffer(len(symbolic.entry_start) - 1, snapshots),
        upper=buffer(entries, snapshots),
        solution=buffer(columns, sides or snapshots),
        pool=pool,
        filled=np.zeros(symbolic.pool_size, dtype=bool),
        sides=buffer(symbolic.pool_size, sides or snapshots),
        work=buffer(symbolic.widest, snapshots),
        inverse_high=pool[:entries],
        inverse_low=pool[entries : 2 * entries],
        positions=np.zeros((symbolic.widest, symbolic.widest), dtype=np.int64),
        long_row=buffer(columns * has_long_rows, snapshots),
        is_reached=np.zeros(columns * has_long_rows, dtype=bool),
    )


@inline
def _turned(x: Lanes, y: Lanes, cosine: Lanes, sine: Lanes) -> tuple[Lanes, Lanes]:
    return fma(cosine, x, sine * y), fma(cosine, y, -sine * x)


@inline
def _rotate(kept: View, work: View, column: int, width: int) -> tuple[Lanes, Lanes]:
    """Zero `work[column]` against the front's row `kept`. Returns the cosine and the sine."""
    a, b = if_less(magnitude(kept[column]), _TINY, _TINY, kept[column]), work[column]
    squared = fma(a, a, b * b)
    length = sqrt(squared)
    reciprocal = length * (1.0 / squared)  # the division need not wait for the root
    cosine, sine = a * reciprocal, b * reciprocal
    kept[column] = length
    for j in range(column + 1, width):
        kept[j], work[j] = _turned(kept[j], work[j], cosine, sine)
    return cosine, sine


@inline
def _absorb(factor: Factor, offset: int, width: int, lead: int, side: Lanes) -> None:
    """Rotate the work row and its side down the front, until it vanishes or finds a free row."""
    work, sides = view(factor.work), view(factor.sides) + offset
    for column in range(lead, width):
        kept = view(factor.pool) + (offset + column * width)
        if not factor.filled[offset + column]:
            factor.filled[offset + column], sides[column] = True, side
            for j in range(column, width):
                kept[j] = work[j]
            return
        cosine, sine = _rotate(kept, work, column, width)
        sides[column], side = _turned(sides[column], side, cosine, sine)


@inline
def _clear(work: View, lead: int, width: int) -> None:
    for j in range(lead, width):
        work[j] = 0.0


@inline
def _absorb_panel(
    symbolic: SymbolicFactor, factor: Factor, panel: int, offset: int, width: int
) -> None:
    """Merge rows of an earlier front into this one."""
    earlier, places = symbolic.panels[panel, 0], symbolic.panels[panel, 3]
    its_offset, its_width = symbolic.front_offset[earlier], symbolic.front_width[earlier]
    work, sides = view(factor.work), view(factor.sides)
    for row in range(symbolic.panels[panel, 1], symbolic.panels[panel, 2]):
        if factor.filled[its_offset + row]:
            source = view(factor.pool) + (its_offset + row * its_width)
            lead = symbolic.places[places + row]
            is_free = not factor.filled[offset + lead]  # then the row goes straight to its place
            target = view(factor.pool) + (offset + lead * width) if is_free else work
            if its_width - row < width - lead:
                _clear(target, lead, width)
            for j in range(row, its_width):
                target[symbolic.places[places + j]] = source[j]
            if is_free:
                factor.filled[offset + lead], sides[offset + lead] = True, sides[its_offset + row]
            else:
                _absorb(factor, offset, width, lead, sides[its_offset + row])


@inline
def _weigh_row(
    symbolic: SymbolicFactor, factor: Factor, row: int, jacobian: View, residual: View, width: int
) -> Lanes:
    """Put a weighted row of the Jacobian into the work row, and return its weighted residual."""
    work, root_weight = view(factor.work), view(factor.root_weight)[row]
    if symbolic.entry_start[row + 1] - symbolic.entry_start[row] < width:
        _clear(work, 0, width)
    for entry in range(symbolic.entry_start[row], symbolic.entry_start[row + 1]):
        work[symbolic.entry_place[entry]] = root_weight * jacobian[symbolic.entry_slot[entry]]
    return root_weight * residual[row]


@routine
def _absorb_pieces(
    symbolic: SymbolicFactor, factor: Factor, front: int, jacobian: View, residual: View
) -> None:
    """Each of a long row's m pieces has m times its weight, and an m-th of its residual."""
    pieces, work, width = symbolic.pieces, view(factor.work), symbolic.front_width[front]
    for piece in range(pieces.front_start[front], pieces.front_start[front + 1]):
        row, count = pieces.row[piece], pieces.siblings[piece]
        root_weight = view(factor.root_weight)[row] * sqrt(count)
        _clear(work, 0, width)
        for index in range(pieces.start[piece], pieces.start[piece + 1]):
            slot = symbolic.entry_slot[symbolic.entry_start[row] + pieces.entry[index]]
            work[pieces.place[index]] = root_weight * jacobian[slot]
        for side in range(2):
            if pieces.link_place[piece, side] >= 0:
                work[pieces.link_place[piece, side]] = 1.0 - 2.0 * side
        _absorb(factor, symbolic.front_offset[front], width, 0, root_weight * residual[row] / count)


@inline
def _keep_pivot_rows(symbolic: SymbolicFactor, factor: Factor, front: int) -> None:
    offset, width = symbolic.front_offset[front], symbolic.front_width[front]
    for row in range(2):
        column = symbolic.front_pivot[front] + row
        source = view(factor.pool) + (offset + row * width)
        if not factor.filled[offset + row]:  # a zero pivot: the state is not observable
            _clear(source, 0, width)
            view(factor.sides)[offset + row] = 0.0
        kept = view(factor.upper) + (symbolic.factor_start[column] - row)
        for j in range(row, width):
            kept[j] = source[j]
        view(factor.solution)[column] = view(factor.sides)[offset + row]


@routine
def factorise(symbolic: SymbolicFactor, factor: Factor, jacobian: View, residual: View) -> None:
    """Compute R and Qᵀ W^½ r."""
    for front in range(len(symbolic.front_width)):
        offset, width = symbolic.front_offset[front], symbolic.front_width[front]
        for row in range(width):
            factor.filled[offset + row] = False
        for panel in range(symbolic.front_panels[front], symbolic.front_panels[front + 1]):
            _absorb_panel(symbolic, factor, panel, offset, width)
        for index in range(symbolic.front_rows[front], symbolic.front_rows[front + 1]):
            side = _weigh_row(symbolic, factor, symbolic.rows[index], jacobian, residual, width)
            _absorb(factor, offset, width, 0, side)
        if symbolic.pieces.front_start[front] < symbolic.pieces.front_start[front + 1]:
            _absorb_pieces(symbolic, factor, front, jacobian, residual)
        if symbolic.front_pivot[front] >= 0:
            _keep_pivot_rows(symbolic, factor, front)


@routine
def back_substitute(symbolic: SymbolicFactor, factor: Factor) -> None:
    """Replace the solution y by R⁻¹y."""
    upper, solution = view(factor.upper), view(factor.solution)
    for column in range(len(factor.solution) - 1, -1, -1):
        diagonal = symbolic.factor_start[column]
        total = solution[column]
        for entry in range(diagonal + 1, symbolic.factor_start[column + 1]):
            total = fma(-upper[entry], solution[symbolic.factor_column[entry]], total)
        solution[column] = total / upper[diagonal]


@routine
def forward_substitute(symbolic: SymbolicFactor, factor: Factor) -> None:
    """Replace the solution y by R⁻ᵀy."""
    upper, solution = view(factor.upper), view(factor.solution)
    for column in range(len(factor.solution)):
        diagonal = symbolic.factor_start[column]
        value = solution[column] / upper[diagonal]
        solution[column] = value
        for entry in range(diagonal + 1, symbolic.factor_start[column + 1]):
            solution[symbolic.factor_column[entry]] -= upper[entry] * value


@inline
def row_times_solution(symbolic: SymbolicFactor, factor: Factor, jacobian: View, row: int) -> Lanes:
    """One entry of H·step."""
    solution = view(factor.solution)
    first = symbolic.entry_start[row]
    total = jacobian[symbolic.entry_slot[first]] * solution[symbolic.entry_column[first]]
    for entry in range(first + 1, symbolic.entry_start[row + 1]):
        derivative = jacobian[symbolic.entry_slot[entry]]
        total = fma(derivative, solution[symbolic.entry_column[entry]], total)
    return total
