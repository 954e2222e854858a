"""Variances from the selected inverse: Σ = (RᵀR)⁻¹ on the pattern of R (Takahashi's recurrence).

A flow's variance h Σ hᵀ is a tiny difference between the large variances of two voltages, so
the sums are carried in two doubles, `high + low`, which is about 32 digits.
"""

from pydsse.arrays import Floats, Ints
from pydsse.kernels.compiler import inline, routine
from pydsse.kernels.lanes import Lanes, View, fma, view
from pydsse.kernels.long_sums import add_product
from pydsse.kernels.qr import Factor
from pydsse.kernels.stretching import MOST_TERMS
from pydsse.kernels.symbolic import SymbolicFactor


@inline
def _locate(
    symbolic: SymbolicFactor, columns: Ints, first: int, count: int, positions: Ints
) -> None:
    """Where Σ holds each pair of the ascending `columns[first:first + count]`."""
    for a in range(count):
        entry = symbolic.factor_start[columns[first + a]]
        for b in range(a, count):
            while symbolic.factor_column[entry] != columns[first + b]:
                entry += 1
            positions[a, b] = positions[b, a] = entry


@inline
def _dot(factor: Factor, a: int, first: int, count: int) -> tuple[Lanes, Lanes]:
    """Σ_b Σ[a, b]·work[b] over the located columns b from `first` on."""
    inverse_high, inverse_low = view(factor.inverse_high), view(factor.inverse_low)
    at, scale = factor.positions[a, first], view(factor.work)[first]
    high = scale * inverse_high[at]
    low = fma(scale, inverse_low[at], fma(scale, inverse_high[at], -high))
    for b in range(first + 1, count):
        at = factor.positions[a, b]
        high, low = add_product(high, low, view(factor.work)[b], inverse_high[at], inverse_low[at])
    return high, low


@routine
def invert(symbolic: SymbolicFactor, factor: Factor) -> None:
    """With u = −R_k,: / R_kk: Σ_kj = u·Σ_:,j and Σ_kk = R_kk⁻² + u·Σ_k,:."""
    upper, work = view(factor.upper), view(factor.work)
    inverse_high, inverse_low = view(factor.inverse_high), view(factor.inverse_low)
    for column in range(len(factor.solution) - 1, -1, -1):
        diagonal = symbolic.factor_start[column]
        count = symbolic.factor_start[column + 1] - diagonal - 1
        reciprocal = 1.0 / upper[diagonal]
        for a in range(count):
            work[a] = -upper[diagonal + 1 + a] * reciprocal
        _locate(symbolic, symbolic.factor_column, diagonal + 1, count, factor.positions)
        own_high, own_low = reciprocal * reciprocal, 0.0
        for a in range(count):
            high, low = _dot(factor, a, 0, count)
            inverse_high[diagonal + 1 + a], inverse_low[diagonal + 1 + a] = high, low
            own_high, own_low = add_product(own_high, own_low, work[a], high, low)
        inverse_high[diagonal], inverse_low[diagonal] = own_high, own_low


@inline
def _row_variance(symbolic: SymbolicFactor, factor: Factor, jacobian: View, row: int) -> Lanes:
    """h Σ hᵀ, as twice the upper triangle with half the diagonal."""
    work, first = view(factor.work), symbolic.entry_start[row]
    count = symbolic.entry_start[row + 1] - first
    _locate(symbolic, symbolic.entry_column, first, count, factor.positions)
    for a in range(count):
        work[a] = jacobian[symbolic.entry_slot[first + a]]
    high, low = 0.0, 0.0
    for a in range(count):
        derivative = work[a]
        work[a] = 0.5 * derivative
        part_high, part_low = _dot(factor, a, a, count)
        high, low = add_product(high, low, derivative, part_high, part_low)
    return 2.0 * (high + low)


@routine
def _long_row_variance(symbolic: SymbolicFactor, factor: Factor, jacobian: View, row: int) -> Lanes:
    """‖R⁻ᵀhᵀ‖², since the selected inverse lacks the covariances between this row's pieces."""
    left, upper, total = view(factor.long_row), view(factor.upper), 0.0
    for entry in range(symbolic.entry_start[row], symbolic.entry_start[row + 1]):
        left[symbolic.entry_column[entry]] = jacobian[symbolic.entry_slot[entry]]
        factor.is_reached[symbolic.entry_column[entry]] = True
    for column in range(len(factor.is_reached)):
        if factor.is_reached[column]:
            diagonal = symbolic.factor_start[column]
            value = left[column] / upper[diagonal]
            for entry in range(diagonal + 1, symbolic.factor_start[column + 1]):
                left[symbolic.factor_column[entry]] -= upper[entry] * value
                factor.is_reached[symbolic.factor_column[entry]] = True
            total, left[column], factor.is_reached[column] = fma(value, value, total), 0.0, False
    return total


@routine
def row_variances(
    symbolic: SymbolicFactor, factor: Factor, jacobian: View, variances: Floats
) -> None:
    """The variance of the fitted value of each of the first `len(variances)` rows."""
    for row in range(len(variances)):
        if symbolic.entry_start[row + 1] - symbolic.entry_start[row] > 2 * MOST_TERMS:
            view(variances)[row] = _long_row_variance(symbolic, factor, jacobian, row)
        else:
            view(variances)[row] = _row_variance(symbolic, factor, jacobian, row)


@routine
def state_variances(symbolic: SymbolicFactor, factor: Factor, variances: Floats) -> None:
    """The variances of a and b at each node."""
    for state in range(len(variances)):
        at = symbolic.factor_start[symbolic.state_column[state]]
        view(variances)[state] = view(factor.inverse_high)[at] + view(factor.inverse_low)[at]
