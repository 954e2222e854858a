"""Makes a small dense block triangular by Householder reflections.

A row is a whole number of vectors. Each reflection pivots on the row with the largest entry, as
weights that span many decades require, and passes over the rows that are zero in its column.
"""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.kernels.compiler import inline, routine
from pydsse.kernels.lanes import WIDTH, as_lanes, buffer, fma, splat
from pydsse.tracking.cliques.pointers import at

_NEGLIGIBLE = 1e-200  # the square of an entry
_SHIFT = WIDTH.bit_length() - 1  # divides by it


class Block(NamedTuple):
    """Rows are known by the index of their first entry."""

    entries: Floats
    pivot: Ints  # the row of the triangle that starts in each column, or -1
    waiting: Ints  # the rows that are no pivot yet
    members: Ints  # the first vector of each of them that the present reflection mixes, and
    vector: Floats  # its entry in the column


def flat_buffer(length: int) -> Floats:
    return buffer(length // WIDTH + 1).reshape(-1)


def make_block(rows: int, entries: int) -> Block:
    pivot, waiting, members = np.zeros((3, rows + 1), np.int64)
    return Block(flat_buffer(entries), pivot, waiting, members, np.zeros(rows + 1))


@inline
def vectors_for(columns: int) -> int:
    return (columns + WIDTH - 1) >> _SHIFT


@inline
def blank_row(entries: Floats, row: int, vectors: int) -> int:
    """Zero a row, and return the index of its first entry."""
    for vector in range(row * vectors, (row + 1) * vectors):
        as_lanes(entries)[vector] = 0.0
    return row * vectors * WIDTH


@inline
def _find_members(block: Block, count: int, column: int) -> tuple[int, int, float]:
    """Of so many waiting rows: how many have an entry in the column, the largest, and Σ entry²."""
    entries, waiting = at(block.entries, column), at(block.waiting, 0)
    members, vector = at(block.members, 0), at(block.vector, 0)
    found, best, largest, squares = 0, 0, 0.0, 0.0
    for i in range(count):
        entry = entries[waiting[i]]
        members[found], vector[found], square = waiting[i] >> _SHIFT, entry, entry * entry
        found += square > _NEGLIGIBLE
        best = i if square > largest else best
        largest, squares = square if square > largest else largest, squares + square
    return found, best, squares


@inline
def _reflect(
    block: Block, count: int, pivot: int, squares: float, column: int, vectors: int
) -> None:
    """Leave the members' entries in the column to the pivot. What stays behind is never read.

    The Householder vector is the column, less the new diagonal at the pivot.
    """
    members = at(block.members, 0)
    vector = at(block.vector, 0)
    entry = block.entries[pivot + column]
    diagonal, own = -math.copysign(math.sqrt(squares), entry), pivot >> _SHIFT
    scale = 1.0 / (diagonal * (entry - diagonal))
    for part in range(column >> _SHIFT, vectors):
        rows, total = as_lanes(block.entries) + part, splat(0.0)
        for i in range(count):
            total = fma(vector[i], rows[members[i]], total)
        total = fma(-diagonal, rows[own], total) * scale
        for i in range(count):
            rows[members[i]] = fma(vector[i], total, rows[members[i]])
        rows[own] = fma(-diagonal, total, rows[own])


@routine
def triangularise(block: Block, rows: int, columns: int, vectors: int) -> int:
    """Fill `block.pivot`. Returns how many rows are still waiting, and so are all zero."""
    waiting, pivot = at(block.waiting, 0), at(block.pivot, 0)
    for row in range(rows):
        waiting[row] = row * vectors * WIDTH
    for column in range(columns):
        count, best, squares = _find_members(block, rows, column)
        pivot[column] = waiting[best] if count else -1
        if count > 1:
            _reflect(block, count, waiting[best], squares, column, vectors)
        if count:
            rows -= 1
            waiting[best] = waiting[rows]
    return rows
