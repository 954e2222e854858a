"""Keeps the injection at a bus with very many branches from making one clique of them all.

Such a long row is cut into pieces. A further column holds the sum of the pieces so far, and a
constraint ties it to the sum before it and to its own piece. The row itself is then just the last
sum. The sums are kept from one update to the next, and so pass on what is known of the total flow.
"""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.kernels.equations import Rows
from pydsse.kernels.stretching import MOST_TERMS, cut_rows


class RowEntries(NamedTuple):
    """Of so many rows, with the row, the column and any constant value of each."""

    row: Ints
    column: Ints
    value: Floats
    n_rows: int


class PartialSums:
    """For the long ones among some rows. Their columns are numbered from `first`."""

    def __init__(self, rows: Rows, first: int) -> None:
        self._start, self.first = rows.start, first
        self.is_long = np.diff(rows.start) > MOST_TERMS
        self._cuts = cut_rows(rows.start, np.flatnonzero(self.is_long), rows.node)
        self.end = first + len(self._cuts.row)
        #: The entries of the long rows, in the order in which the constraints have them.
        self.moved = (2 * self._cuts.term[:, None] + np.arange(2)).ravel()

    def rows(self, column: Ints) -> RowEntries:
        """Given the column of each of their entries. A long row is left with its last sum."""
        row = np.repeat(np.arange(len(self.is_long)), 2 * np.diff(self._start))
        is_kept, last = ~self.is_long[row], np.flatnonzero(self._cuts.links[:, 0] < 0)
        return RowEntries(
            np.append(row[is_kept], self._cuts.row[last]),
            np.append(column[is_kept], self.first + last),
            np.append(np.zeros(is_kept.sum()), np.ones(len(last))),
            len(self.is_long),
        )

    def constraints(self, column: Ints) -> RowEntries:
        """Each is piece + sum before − sum = 0. The entries that are `moved` have the value NaN."""
        piece, later = np.arange(len(self._cuts.row)), np.flatnonzero(self._cuts.links[:, 1] >= 0)
        values = np.full(len(self.moved), np.nan), np.ones(len(later)), -np.ones(len(piece))
        return RowEntries(
            np.concatenate([piece.repeat(2 * np.diff(self._cuts.start)), later, piece]),
            np.concatenate([column[self.moved], self.first + later - 1, self.first + piece]),
            np.concatenate(values),
            len(piece),
        )


def with_partners_sums(rows: RowEntries, pairs: Ints) -> RowEntries:
    """The rows of a load's P and Q must have the same columns, so each gets the other's sum too.

    `rows` are from `PartialSums.rows`, and a row without a partner has -1 beside it in `pairs`.
    """
    is_sum, sum_of = rows.value != 0, np.full(pairs.max() + 2, -1)
    sum_of[rows.row[is_sum]] = rows.column[is_sum]
    pairs = pairs[(sum_of[pairs] >= 0).all(axis=1)]
    is_kept = ~np.isin(rows.row, pairs)
    return RowEntries(
        np.append(rows.row[is_kept], pairs.repeat(2)),
        np.append(rows.column[is_kept], np.tile(sum_of[pairs], 2)),
        np.append(rows.value[is_kept], np.tile([1.0, 0, 0, 1], len(pairs))),
        rows.n_rows,
    )
