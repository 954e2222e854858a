"""SuperLU's factors as plain arrays, which kernels solve with far faster when they are sparse."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pydsse.arrays import Floats, Ints
from pydsse.kernels.compiler import inline


class CompressedRows(NamedTuple):
    start: Ints
    column: Ints
    value: Floats


class Triangles(NamedTuple):
    """A lower and an upper triangle without their diagonals, and the reciprocals of those."""

    lower: CompressedRows
    upper: CompressedRows
    reciprocals: Floats  # (2, rows)


def compressed(matrix: Any) -> CompressedRows:
    """Of its real part. Unsigned indices spare a kernel the check for negative ones."""
    own = sparse.csr_array(matrix)
    start, column = own.indptr.astype(np.uint32), own.indices.astype(np.uint32)
    return CompressedRows(start, column, own.data.real.copy())


def triangles(lower: Any, upper: Any) -> Triangles:
    parts = compressed(sparse.tril(lower, -1)), compressed(sparse.triu(upper, 1))
    return Triangles(*parts, 1 / np.array([lower.diagonal(), upper.diagonal()]))


@inline
def _less_row(matrix: CompressedRows, row: int, values: Any) -> Any:
    total = values[row]
    for entry in range(matrix.start[row], matrix.start[row + 1]):
        total -= matrix.value[entry] * values[matrix.column[entry]]
    return total


@inline
def substitute(factors: Triangles, values: Any) -> None:
    """Solve with the lower triangle and then the upper, in an array or a view."""
    size = factors.reciprocals.shape[1]
    for row in range(size):
        values[row] = _less_row(factors.lower, row, values) * factors.reciprocals[0, row]
    for row in range(size - 1, -1, -1):
        values[row] = _less_row(factors.upper, row, values) * factors.reciprocals[1, row]
