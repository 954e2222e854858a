"""Makes a small dense block triangular by Householder reflections.

A row is a whole number of vectors. Each reflection pivots on the row with the largest entry, as
weights that span many decades require, and passes over the rows that are zero in its column.
"""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.kernels.compiler import inline, routine
from pydsse.kernels.lanes import WIDTH, buffer, fma, splat, view

_NEGLIGIBLE = 1e-100  # its square must not vanish


class Block(NamedTuple):
    """Rows are known by the index of their first entry."""

    entries: Floats
    pivot: Ints  # the row of the triangle that starts in each column, or -1
    waiting: Ints  # the rows that are no pivot yet
    members: Ints  # those of them that the present reflection mixes, and
    vector: Floats  # its Householder vector


def flat_buffer(length: int) -> Floats:
    return buffer(length // WIDTH + 1).reshape(-1)


def make_block(rows: int, entries: int) -> Block:
    pivot, waiting, members = np.zeros((3, rows + 1), np.int64)
    return Block(flat_buffer(entries), pivot, waiting, members, np.zeros(rows + 1))


@inline
def vectors_for(columns: int) -> int:
    return (columns + WIDTH - 1) // WIDTH


@inline
def blank_row(entries: Floats, row: int, vectors: int) -> int:
    """Zero a row, and return the index of its first entry."""
    for vector in range(row * vectors, (row + 1) * vectors):
        view(entries)[vector] = 0.0
    return row * vectors * WIDTH


@inline
def _find_members(block: Block, waiting: int, column: int) -> tuple[int, int]:
    """How many waiting rows have an entry in the column, and where the largest one waits."""
    count, best, largest = 0, 0, 0.0
    for i in range(waiting):
        row = np.uint64(block.waiting[np.uint64(i)])
        entry = block.entries[row + np.uint64(column)]
        block.members[np.uint64(count)], block.vector[np.uint64(count)] = row, entry
        count += abs(entry) > _NEGLIGIBLE
        best = i if abs(entry) > largest else best
        largest = max(largest, abs(entry))
    return count, best


@inline
def _reflect(block: Block, count: int, pivot: int, column: int, vectors: int) -> None:
    """Leave the members' entries in the column to the pivot. What stays behind is never read."""
    squares, own = 0.0, 0
    for i in range(count):
        squares += block.vector[i] * block.vector[i]
        own = i if block.members[i] == pivot else own
    diagonal = -math.copysign(math.sqrt(squares), block.vector[own])
    block.vector[own] -= diagonal
    scale = 1.0 / (diagonal * block.vector[own])
    for vector in range(column // WIDTH, vectors):
        rows, total = view(block.entries) + vector, splat(0.0)
        for i in range(count):
            total = fma(block.vector[i], rows[block.members[i] // WIDTH], total)
        total *= scale
        for i in range(count):
            at = block.members[i] // WIDTH
            rows[at] = fma(block.vector[i], total, rows[at])


@routine
def triangularise(block: Block, rows: int, columns: int, vectors: int) -> int:
    """Fill `block.pivot`. Returns how many rows are still waiting, and so are all zero."""
    for row in range(rows):
        block.waiting[row] = row * vectors * WIDTH
    for column in range(columns):
        count, best = _find_members(block, rows, column)
        block.pivot[column] = block.waiting[best] if count else -1
        if count > 1:
            _reflect(block, count, block.waiting[best], column, vectors)
        if count:
            rows -= 1
            block.waiting[best] = block.waiting[rows]
    return rows
