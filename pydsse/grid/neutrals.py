"""Coordinates in which a circuit with explicit neutrals looks like one without.

The solvers keep each voltage as a magnitude and an angle, which is no good near zero. So the state
of a phase is its voltage to the neutral of its bus, and the state of a neutral is its own voltage
plus the state of one phase. All are then near 1 pu, and a wye load lies across one of them. A
neutral's port carries the sum of its own current and those of its phases, which is zero.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pydsse.arrays import Complexes, Floats, Ints, spans
from pydsse.grid.circuit import GROUND

_Entries = tuple[Ints, Ints, Complexes]


class Neutrals(NamedTuple):
    """Of a network."""

    nodes: Ints
    borrowed: Ints  # for each of those, the phase whose state is added to its voltage
    of_node: Ints  # for every node, the neutral that its voltage is taken against, or GROUND

    @classmethod
    def none(cls, size: int) -> Neutrals:
        return cls(np.arange(0), np.arange(0), np.full(size, GROUND))

    @property
    def phases(self) -> Ints:
        """Those that have a neutral."""
        return np.flatnonzero(self.of_node != GROUND)

    def _matrix(self, rows: Ints, columns: Ints) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), 2 * self.of_node.shape)

    @property
    def to_ground(self) -> sparse.csr_array:
        """The voltages to ground are this times the states."""
        same, own = sparse.eye_array(len(self.of_node), format="csr"), self.phases
        of_neutrals = same - self._matrix(self.nodes, self.borrowed)
        return (same + self._matrix(own, self.of_node[own])) @ of_neutrals

    def states(self, to_ground: Complexes) -> Complexes:
        """From `(times, nodes)` voltages to ground, which may end with the last neutral."""
        states, own = to_ground.copy(), self.phases
        states[:, own] -= to_ground[:, self.of_node[own]]
        states[:, self.nodes] += states[:, self.borrowed]
        return states

    @property
    def sums(self) -> sparse.csr_array:
        """What each neutral's port carries besides its own current is this times all currents."""
        return self._matrix(self.of_node[self.phases], self.phases)

    def on_states(self, rows: Ints, columns: Ints, entries: Complexes | Floats) -> _Entries:
        """The entries of a matrix on the voltages to ground, as those of one on the states."""
        if not len(self.nodes):
            return rows, columns, entries + 0j
        change = self.to_ground
        own, at = spans(change.indptr[columns], np.diff(change.indptr)[columns])
        return rows[own], change.indices[at], entries[own] * change.data[at] + 0j


def nearest_phases(neutrals: Ints, phases: Ints, bus: Ints, links: tuple[Ints, Ints]) -> Ints:
    """For each neutral, the first phase of its bus; or else the nearest along the `links`."""
    at = np.searchsorted(bus[phases], bus[neutrals]).clip(max=len(phases) - 1)
    if (is_own := bus[phases[at]] == bus[neutrals]).all():
        return phases[at]
    graph = sparse.csr_array((np.ones(len(links[0])), links), (len(bus), len(bus)))
    nearest = dijkstra(graph, False, phases, True, True, min_only=True)[2]
    return np.where(is_own | (nearest[neutrals] < 0), phases[at], nearest[neutrals])
