"""Cuts the long rows of a least-squares problem into short pieces, with the same solution.

The injection at a bus with many branches has a term for each, and would make the factor dense in
all of them. So its row h·x = r becomes m pieces, joined by unknown *links* s:

    h₁·x + s₁ = r/m,    h₂·x + s₂ − s₁ = r/m,    …,    hₘ·x − sₘ₋₁ = r/m.

The links spread the row's error evenly over the pieces. With m times its weight for each, the
estimate of x and its covariance are exactly those of the whole row. This is Adlers and Björck's
matrix stretching.
"""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Ints, spans

#: A row with more terms than this is long.
MOST_TERMS = 32
_TERMS_OF_A_PIECE = 6


class Cuts(NamedTuple):
    """The pieces of some rows, each row's in a run. A row has an odd number of them."""

    row: Ints  # of each piece
    siblings: Ints  # how many pieces that row has
    start: Ints  # piece p has the terms term[start[p]:start[p + 1]]
    term: Ints
    links: Ints  # (pieces, 2): the one that it adds, and the one that it subtracts; or -1

    @property
    def n_links(self) -> int:
        return int(self.links.max(initial=-1)) + 1


def cut_rows(start: Ints, rows: Ints, position: Ints) -> Cuts:
    """Cut these rows, whose terms are `start[i]:start[i + 1]`, in the order of their `position`."""
    lengths = np.diff(start)[rows]
    owner, term = spans(start[rows], lengths)
    counts = lengths // _TERMS_OF_A_PIECE | 1
    own, number = spans(0 * counts, counts)
    first = (np.cumsum(lengths) - lengths)[own] + number * lengths[own] // counts[own]
    link = np.arange(len(own)) - own
    links = [np.where(number < counts[own] - 1, link, -1), np.where(number > 0, link - 1, -1)]
    ordered = term[np.lexsort((position[term], owner))]
    return Cuts(
        rows[own], counts[own], np.append(first, len(term)), ordered, np.column_stack(links)
    )
