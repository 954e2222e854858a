"""Plans a tree of cliques from the pattern of a least-squares problem.

Columns come in *units*, such as a node's voltage at two times. A clique has *pivots*, which are
eliminated in it, and a *separator*, which it shares with its parent. Some columns are *kept* for
the next problem, in which each takes the place of its *twin*.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pydsse.arrays import Ints, spans
from pydsse.kernels.lanes import WIDTH

#: Cliques merge while they have at most this many columns, which with the residual fill two
#: vectors; or if merging adds few to the larger.
_NARROW, _MOST_GROWTH = 2 * WIDTH - 1, 1.2


class Tree(NamedTuple):
    """Children come before their parents. A *place* is a column's number within a clique."""

    start: Ints  # clique c has the columns column[start[c]:start[c + 1]], its pivots first
    column: Ints
    pivots: Ints  # how many
    parent: Ints  # or -1
    place_in_parent: Ints  # beside `column`, for the separator
    child_start: Ints
    children: Ints
    #: Beside `column`: the places of the separator's kept columns, of its others, of the kept
    #: pivots from last to first, and of the other pivots.
    by_role: Ints
    kept_in_separator: Ints  # how many
    kept_pivots: Ints
    twin_place: Ints  # beside `column`, for those that are kept
    row_start: Ints  # clique c takes the rows row[row_start[c]:row_start[c + 1]]
    row: Ints
    entry_start: Ints  # of each row
    entry_place: Ints
    #: Where each clique's numbers lie. The last entry is the length of that buffer.
    upper_at: Ints
    prior_at: Ints
    update_at: Ints
    root_at: Ints
    most_rows: int
    most_entries: int


@dataclass
class _Clique:
    pivots: list[int]
    separator: set[int]
    pivot_width: int
    width: int
    children: list[_Clique] = field(default_factory=list)

    def adopt(self, child: _Clique) -> None:
        merged = self.width + child.pivot_width
        if merged <= max(_NARROW, _MOST_GROWTH * child.width):
            self.pivots, self.width = child.pivots + self.pivots, merged
            self.pivot_width += child.pivot_width
            self.children += child.children
        else:
            self.children.append(child)


def _eliminate(graph: sparse.csr_array, widths: list[int]) -> list[_Clique]:
    """The roots of the tree, for units that are numbered in the order of elimination."""
    waiting: list[list[_Clique]] = [[] for _ in widths]
    roots, later, bounds = list[_Clique](), graph.indices.tolist(), graph.indptr.tolist()
    for unit, width in enumerate(widths):
        separator = set(later[bounds[unit] : bounds[unit + 1]])
        separator = separator.union(*(child.separator for child in waiting[unit])) - {unit}
        clique = _Clique([unit], separator, width, width + sum(widths[u] for u in separator))
        for child in sorted(waiting[unit], key=lambda child: -child.width + child.pivot_width):
            clique.adopt(child)
        (waiting[min(separator)] if separator else roots).append(clique)
    return roots


def _postorder(roots: list[_Clique]) -> tuple[list[_Clique], Ints]:
    """The cliques, and the number of each one's parent."""
    cliques, parents, stack = list[_Clique](), list[int](), [(root, -1) for root in roots]
    while stack:
        clique, parent = stack.pop()
        stack += [(child, len(cliques)) for child in clique.children]
        cliques.append(clique)
        parents.append(parent)
    parent_of = np.array(parents[::-1])
    return cliques[::-1], np.where(parent_of < 0, -1, len(cliques) - 1 - parent_of)


def _bounds(sizes: Ints) -> Ints:
    return np.append(0, np.cumsum(sizes)).astype(np.int64)


def _padded(width: Ints) -> Ints:
    return -(-width // WIDTH) * WIDTH


def _update_stack(parent: Ints, sizes: Ints) -> Ints:
    """Each clique's update waits on a stack until its parent has taken it."""
    at, first_child, top = np.zeros(len(parent) + 1, np.int64), dict[int, int](), 0
    for clique, (above, size) in enumerate(zip(parent.tolist(), sizes.tolist(), strict=True)):
        at[clique] = first_child.get(clique, top)
        first_child.setdefault(above, at[clique])
        top = at[clique] + size
    at[-1] = (at[:-1] + sizes).max()
    return at


def _root_stack(parent: Ints, sizes: Ints) -> Ints:
    """Each clique's root lies behind its parent's, or over it if no other child needs that."""
    at = np.zeros(len(parent) + 1, np.int64)
    last_to_come = dict(zip(parent[::-1].tolist(), range(len(parent) - 1, -1, -1), strict=True))
    for clique in range(len(parent) - 1, -1, -1):
        if (above := parent[clique]) >= 0:
            at[clique] = at[above] + sizes[above] * (last_to_come[above] != clique)
    at[-1] = (at[:-1] + sizes).max()
    return at


def plan_tree(entry_start: Ints, entry_column: Ints, unit: Ints, twin: Ints, joined: Ints) -> Tree:
    """`unit` numbers each column's unit in the order of elimination. `twin` is -1 unless kept.

    `joined` has `(2, pairs)` units that must share a clique although no row has both.
    """
    pattern = sparse.csr_array((np.ones(len(entry_column)), unit[entry_column], entry_start))
    unit_width, by_unit = np.bincount(unit), np.argsort(unit, kind="stable")
    links = sparse.coo_array((np.ones(joined.shape[1]), np.sort(joined, 0)), (len(unit_width),) * 2)
    graph = sparse.triu(pattern.T @ pattern + links, 1).tocsr()
    cliques, parent = _postorder(_eliminate(graph, unit_width.tolist()))
    units = np.array(list(chain(*(sorted(c.pivots) + sorted(c.separator) for c in cliques))))
    column = by_unit[spans(_bounds(unit_width)[units], unit_width[units])[1]]
    width, pivots = (
        np.array([getattr(c, name) for c in cliques]) for name in ("width", "pivot_width")
    )
    start, owner = _bounds(width), np.repeat(np.arange(len(cliques)), width)
    place, position = np.arange(len(column)) - start[owner], np.argsort(by_unit)
    keys = owner * len(unit) + position[column]

    def place_of(columns: Ints, clique: Ints) -> Ints:
        return np.searchsorted(keys, clique * len(unit) + position[columns]) - start[clique]

    is_pivot, is_kept = place < pivots[owner], twin[column] >= 0
    home = np.empty(len(unit), np.int64)
    home[position[column[is_pivot]]] = owner[is_pivot]
    of_row = home[np.minimum.reduceat(position[entry_column], entry_start[:-1])]

    def count(owners: Ints, weights: Ints | None = None) -> Ints:
        return np.bincount(owners, weights, len(cliques)).astype(np.int64)

    shared, is_child = width - pivots, parent >= 0
    kept_in_separator, kept_pivots = (count(owner[is_kept & own]) for own in (~is_pivot, is_pivot))
    rows = count(of_row) + kept_pivots + count(parent[is_child], shared[is_child])
    rows = np.maximum(rows, np.maximum(width, width[parent]))
    return Tree(
        start=start,
        column=column,
        pivots=pivots,
        parent=parent,
        place_in_parent=place_of(column, parent[owner]),
        child_start=_bounds(count(parent[is_child])),
        children=np.argsort(parent, kind="stable")[np.sum(~is_child) :],
        by_role=place[np.lexsort((-place, ~is_kept, is_pivot, owner))],
        kept_in_separator=kept_in_separator,
        kept_pivots=kept_pivots,
        twin_place=place_of(twin[column], owner),
        row_start=_bounds(count(of_row)),
        row=np.argsort(of_row, kind="stable"),
        entry_start=entry_start,
        entry_place=place_of(entry_column, np.repeat(of_row, np.diff(entry_start))),
        upper_at=_bounds(pivots * (width + 1)),
        prior_at=_bounds(kept_pivots * (kept_in_separator + kept_pivots)),
        update_at=_update_stack(parent, shared * (shared + 1)),
        root_at=_root_stack(parent, width * _padded(width)),
        most_rows=int(rows.max()),
        most_entries=int((rows * _padded(width + 1)).max()),
    )


@lru_cache(maxsize=1)
def _planned(*arguments: bytes) -> Tree:
    entry_start, column, unit, twin, joined = (np.frombuffer(a, np.int64).copy() for a in arguments)
    return plan_tree(entry_start, column, unit, twin, joined.reshape(2, -1))


def shared_tree(*arguments: Ints) -> Tree:
    """As `plan_tree`. A filter that is built anew for other impedances keeps its tree."""
    return _planned(*(each.astype(np.int64).tobytes() for each in arguments))
