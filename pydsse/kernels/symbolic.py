"""Plans a sparse QR factorisation once, from the pattern of the Jacobian alone.

Nodes (two columns each) are eliminated in minimum-degree order. The rows that start at a node
are merged in small dense triangles, the *fronts*, narrowest first. A front hands its two pivot
rows to the node's next front, and its other rows to the node at which they start. Merging
narrow rows early keeps a node with many neighbours cheap. A long row is stretched into pieces,
whose links are further nodes, two to each.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, compress, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pydsse.arrays import Bools, Ints, spans
from pydsse.kernels.stretching import MOST_TERMS, Cuts, cut_rows

Nodes = tuple[int, ...]

#: A front of more nodes takes all that waits. Many such fronts would wait on, and fill the memory.
_WIDE = 16


class Pieces(NamedTuple):
    """Those of the long rows, in the order in which the fronts absorb them."""

    front_start: Ints  # front f absorbs the pieces front_start[f]:front_start[f + 1]
    row: Ints
    siblings: Ints  # how many pieces that row has
    start: Ints  # piece p has the entries start[p]:start[p + 1] of the next two
    entry: Ints  # counted from its row's first
    place: Ints  # its column inside the front
    link_place: Ints  # (pieces, 2): the same for the links, or -1


class SymbolicFactor(NamedTuple):
    """The factorisation as flat arrays. Columns are numbered in elimination order."""

    state_column: Ints  # column of each state (a and b of node 0, of node 1, ...)
    entry_start: Ints  # row i has the entries entry_start[i]:entry_start[i + 1], by column
    entry_slot: Ints  # where the entry lies in the Jacobian buffer
    entry_column: Ints
    entry_place: Ints  # its column inside the row's front
    front_width: Ints
    front_offset: Ints  # into the pool, where a front has `width` rows of `width` entries
    front_pivot: Ints  # the first of the two rows of R that the front completes, or -1
    front_rows: Ints  # front f absorbs rows[front_rows[f]:front_rows[f + 1]]
    rows: Ints  # and at its end the long rows, which are absorbed as pieces
    pieces: Pieces
    front_panels: Ints  # and panels[front_panels[f]:front_panels[f + 1]]
    panels: Ints  # earlier front, its first and its end row, start of its places
    places: Ints  # for each column of an earlier front, its column in the later one
    factor_start: Ints  # R in compressed rows, diagonal first
    factor_column: Ints
    pool_size: int
    widest: int


@dataclass
class _Inbox:
    """What waits to be merged and touches one set of nodes."""

    rows: list[int] = field(default_factory=list)
    fronts: list[int] = field(default_factory=list)


def _minimum_degree_rank(start: Ints, node: Ints, nodes: int) -> Ints:
    """Minimum-degree position of each node, from SuperLU."""
    pattern = sparse.csr_array((np.ones(len(node)), node, start), shape=(len(start) - 1, nodes))
    graph = pattern.T @ pattern
    graph.setdiag(2 * graph.diagonal() + len(node))  # dominant, so that no pivot is zero
    return splu(graph, "MMD_AT_PLUS_A", diag_pivot_thresh=0).perm_c.astype(int)


def elimination_rank(start: Ints, node: Ints, group: Ints) -> Ints:
    """Each group counts as its first node, and all its others are eliminated before any else.

    Beside a switch, a pivot on any node but one of its two would be tiny against the rest of its
    row, and each such row multiplies the rounding errors of the variances.
    """
    _, first, merged = np.unique(group, return_index=True, return_inverse=True)
    if len(first) == len(group):
        return _minimum_degree_rank(start, node, len(group))
    rank = _minimum_degree_rank(start, merged[node], len(first))[merged]
    return np.argsort(np.lexsort((rank, np.isin(np.arange(len(group)), first))))


def _in_postorder(start: Ints, node: Ints, rank: Ints) -> Ints:
    """The same elimination with each subtree in one run, so that few fronts wait at any time."""
    count, ranked = len(rank), rank[node]
    first = np.repeat(np.minimum.reduceat(ranked, start[:-1]), np.diff(start))
    parent, ancestor = [count] * count, list(range(count))
    for later, earlier in zip(
        *(a.tolist() for a in np.divmod(np.unique(ranked * count + first), count)), strict=True
    ):
        while earlier != later:  # Liu's algorithm
            above, ancestor[earlier] = ancestor[earlier], later
            if above == earlier:
                parent[earlier], above = later, later
            earlier = above
    size, end = [1] * (count + 1), [0] * count + [count]
    for child, above in enumerate(parent):
        size[above] += size[child]
    position = np.empty(count, dtype=int)
    for child in reversed(range(count)):
        position[child] = end[child] = end[parent[child]] - 1
        end[parent[child]] -= size[child]
    return position[rank]


def _columns(nodes: Ints) -> Ints:
    return (2 * nodes[:, None] + np.arange(2)).ravel()


class _Planner:
    """Walks the elimination and records the fronts."""

    def __init__(self, row_nodes: list[Nodes], factored: Bools, nodes: int) -> None:
        self.row_nodes = row_nodes
        self.waiting: list[dict[Nodes, _Inbox]] = [defaultdict(_Inbox) for _ in range(nodes)]
        for row, touched in enumerate(row_nodes):
            inbox = self.waiting[touched[0]][touched]  # even an unfactored row shapes R
            if factored[row]:
                inbox.rows.append(row)
        self.front_nodes: list[Nodes] = []
        self.offsets: list[int] = []
        self.readers: list[int] = []
        self.pivots: list[int] = []
        self.rows: list[int] = []
        self.front_rows = [0]
        self.panels: list[tuple[int, int, int, int]] = []
        self.front_panels = [0]
        self.places: list[int] = []
        self.row_places: list[Sequence[int]] = [range(len(touched)) for touched in row_nodes]
        self.pool_size = 0
        self.free: dict[int, list[int]] = defaultdict(list)
        self.final = [self._eliminate(node) for node in range(nodes)]

    def _eliminate(self, node: int) -> Nodes:
        """Plan the node's fronts and return the nodes that its rows of R touch."""
        waiting = self.waiting[node]
        touched = {node}
        previous = None
        while waiting or previous is None:
            # A lone panel is a triangle already, and needs no front of its own.
            busy = [key for key, inbox in waiting.items() if inbox.rows or len(inbox.fronts) > 1]
            narrowest: Nodes = min(busy or waiting, key=len, default=())
            touched.update(narrowest)
            if len(touched) > _WIDE:
                touched.update(*waiting)
            merged = [waiting.pop(key) for key in list(waiting) if touched.issuperset(key)]
            previous = self._add_front(tuple(sorted(touched)), merged, previous, not waiting)
        return self.front_nodes[previous]

    def _add_front(
        self, nodes: Nodes, merged: list[_Inbox], previous: int | None, last: bool
    ) -> int:
        front = len(self.front_nodes)
        self.front_nodes.append(nodes)
        self.offsets.append(self._allocate(nodes))
        self.pivots.append(2 * nodes[0] if last else -1)
        self.readers.append(1 + (not last) + (len(nodes) > 1))
        place = {node: position for position, node in enumerate(nodes)}
        if previous is not None:
            self._add_panel(previous, 0, 2, place)
        for earlier in chain.from_iterable(inbox.fronts for inbox in merged):
            self._add_panel(earlier, 2, 2 * len(self.front_nodes[earlier]), place)
        for row in chain.from_iterable(inbox.rows for inbox in merged):
            self.rows.append(row)
            if len(self.row_nodes[row]) < len(nodes):
                self.row_places[row] = [place[node] for node in self.row_nodes[row]]
        self.front_rows.append(len(self.rows))
        self.front_panels.append(len(self.panels))
        if len(nodes) > 1:
            self.waiting[nodes[1]][nodes[1:]].fronts.append(front)
        self._release(front)
        return front

    def _add_panel(self, front: int, first: int, end: int, place: dict[int, int]) -> None:
        self.panels.append((front, first, end, 2 * len(self.places)))
        self.places.extend(place.get(node, 0) for node in self.front_nodes[front])
        self._release(front)

    @staticmethod
    def _size(nodes: Nodes) -> int:
        """Storage of a front, rounded up to a power of two so that it can be reused."""
        return 1 << (4 * len(nodes) ** 2 - 1).bit_length()

    def _allocate(self, nodes: Nodes) -> int:
        size = self._size(nodes)
        if self.free[size]:
            return self.free[size].pop()
        self.pool_size += size
        return self.pool_size - size

    def _release(self, front: int) -> None:
        self.readers[front] -= 1
        if not self.readers[front]:
            self.free[self._size(self.front_nodes[front])].append(self.offsets[front])


def _ints(values: object) -> Ints:
    return np.array(values, dtype=np.int64)


class _Pattern(NamedTuple):
    """Row i has the terms `node[start[i]:start[i + 1]]`."""

    start: Ints
    node: Ints

    @property
    def row_of_term(self) -> Ints:
        return np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))

    def rank(self, group: Ints) -> Ints:
        return _in_postorder(*self, elimination_rank(*self, group))

    def by_rank(self, rank: Ints) -> Ints:
        """The order of the terms in which each row's ascend."""
        return np.lexsort((rank[self.node], self.row_of_term))


def _shortened(pattern: _Pattern, is_long: Bools) -> _Pattern:
    """Each long row keeps only its first term, and with that its number."""
    lengths = np.where(is_long, 1, np.diff(pattern.start))
    kept = spans(pattern.start[:-1], lengths)[1]
    return _Pattern(np.append(0, np.cumsum(lengths)), pattern.node[kept])


def _with_pieces(short: _Pattern, node: Ints, cuts: Cuts, nodes: int) -> _Pattern:
    """The pieces follow the rows, and their links the nodes."""
    piece, side = np.nonzero(cuts.links >= 0)
    linked = np.unique(np.column_stack([piece, nodes + cuts.links[piece, side] // 2]), axis=0)
    owner = np.append(_Pattern(cuts.start, cuts.term).row_of_term, linked[:, 0])
    own = np.append(node[cuts.term], linked[:, 1])[np.argsort(owner, kind="stable")]
    ends = short.start[-1] + np.cumsum(np.bincount(owner))
    return _Pattern(np.append(short.start, ends), np.append(short.node, own))


def _row_nodes(pattern: _Pattern, rank: Ints) -> list[Nodes]:
    flat, bounds = rank[pattern.node[pattern.by_rank(rank)]].tolist(), pattern.start.tolist()
    return [tuple(flat[first:end]) for first, end in pairwise(bounds)]


def _pieces(plan: _Planner, cuts: Cuts, rank: Ints, term_rank: Ints, term_entry: Ints) -> Pieces:
    """For each term, `term_rank` is its node's, and `term_entry` its number within its row."""
    first_piece, first_link = len(plan.row_nodes) - len(cuts.row), len(rank) - cuts.n_links // 2
    is_piece = _ints(plan.rows) >= first_piece
    order = _ints(plan.rows)[is_piece] - first_piece
    terms, places, link_place = list[int](), list[int](), np.full((len(order), 2), -1)
    for number, piece in enumerate(order):
        row = first_piece + piece
        place_of = dict(zip(plan.row_nodes[row], plan.row_places[row], strict=True))
        terms += (own := cuts.term[cuts.start[piece] : cuts.start[piece + 1]].tolist())
        places += [place_of[each] for each in term_rank[own]]
        for side, link in enumerate(cuts.links[piece]):
            if link >= 0:
                link_place[number, side] = 2 * place_of[rank[first_link + link // 2]] + link % 2
    return Pieces(
        front_start=_ints(np.append(0, np.cumsum(is_piece))[plan.front_rows]),
        row=cuts.row[order],
        siblings=cuts.siblings[order],
        start=2 * _ints(np.append(0, np.cumsum(np.diff(cuts.start)[order]))),
        entry=_columns(term_entry[_ints(terms)]),
        place=_columns(_ints(places)),
        link_place=link_place,
    )


def _factor_rows(plan: _Planner) -> tuple[Ints, Ints]:
    """The pattern of R in compressed rows. A node's second row lacks the first column."""
    widths = 2 * _ints([len(touched) for touched in plan.final])
    lengths = (widths[:, None] - np.arange(2)).ravel()
    entries = spans(_columns((np.cumsum(widths) - widths) // 2), lengths)[1]
    columns = _columns(_ints(list(chain.from_iterable(plan.final))))
    return np.append(0, np.cumsum(lengths)), columns[entries]


def analyse(
    start: Ints, node: Ints, nodes: int, factored: Bools, group: Ints | None = None
) -> SymbolicFactor:
    """Plan the factorisation of the rows whose terms are `node[start[i]:start[i + 1]]`.

    A row that is not `factored` only adds its pattern to R, so that its variance can be computed.
    `group` has the same number for nodes between which there is next to no impedance.
    """
    given, is_long = _Pattern(start, node), np.diff(start) > MOST_TERMS
    pattern, group = _shortened(given, is_long), np.arange(nodes) if group is None else group
    rank, long_rows = pattern.rank(group), np.flatnonzero(is_long & factored)
    cuts = cut_rows(start, long_rows, rank[node])
    if len(long_rows):
        pattern = _with_pieces(pattern, node, cuts, nodes)
        rank = pattern.rank(np.append(group, group.max() + 1 + np.arange(cuts.n_links // 2)))
    is_absorbed = np.append(factored & ~is_long, np.ones(len(cuts.row), bool))
    plan, by_column = (
        _Planner(_row_nodes(pattern, rank), is_absorbed, len(rank)),
        given.by_rank(rank),
    )
    term_entry = np.argsort(by_column) - start[given.row_of_term]
    pieces, rows = _pieces(plan, cuts, rank, rank[node], term_entry), _ints(plan.rows)
    places, is_short = np.zeros(len(node), np.int64), ~is_long[given.row_of_term]
    places[is_short] = list(chain.from_iterable(compress(plan.row_places, (~is_long).tolist())))
    widths = 2 * _ints([len(touched) for touched in plan.front_nodes])
    factor_start, factor_column = _factor_rows(plan)
    return SymbolicFactor(
        state_column=_columns(rank[:nodes]),
        entry_start=2 * _ints(start),
        entry_slot=_columns(by_column),
        entry_column=_columns(rank[node][by_column]),
        entry_place=_columns(places),
        front_width=widths,
        front_offset=_ints(plan.offsets),
        front_pivot=_ints(plan.pivots),
        front_rows=_ints(plan.front_rows) - pieces.front_start,
        rows=np.append(rows[rows < len(is_long)], long_rows),
        pieces=pieces,
        front_panels=_ints(plan.front_panels),
        panels=_ints(plan.panels).reshape(-1, 4),
        places=_columns(_ints(plan.places)),
        factor_start=factor_start,
        factor_column=factor_column,
        pool_size=plan.pool_size,
        widest=int(widths.max()),
    )
