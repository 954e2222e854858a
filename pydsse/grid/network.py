"""The energised part of a case in per unit, as nodes and branches that are counted from zero.

A node is a point with one voltage phasor, and a branch is one conductor between two nodes. The
numerical code knows only those; buses and phases are the labels that they have in the case and in
the results. A balanced case has one node for each bus, and one branch for each line.
"""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU

from pydsse.arrays import Bools, Complexes, Floats, Ints, Texts
from pydsse.errors import InputError, listing
from pydsse.grid.case import Case
from pydsse.grid.circuit import GROUND, PHASES
from pydsse.grid.conductors import components
from pydsse.grid.dependence import Dependence
from pydsse.grid.neutrals import Neutrals

#: A current that a change adds: into a branch's from (0) or to (1) end, for each snapshot.
AddedCurrent = tuple[int, int, Complexes]

_ROUNDING_MARGIN = 10.0


class Network:
    """Topology, admittances and scheduled powers. `build_network` gives the kind for a case.

    An open branch keeps its index and has no admittance, so a list of meters stays valid when a
    switch changes.
    """

    case: Case
    has_phases: bool
    #: The number of nodes, and of the first ones that results show. The others are `neutrals`, lie
    #: behind a source's impedance, or are the `loop_nodes` of `ports.py`.
    size: int
    shown: int
    loop_nodes: Ints

    # An entry for each node.
    bus_rows: Ints  # ascending, and the same in every network of one case
    bus_of: Ints  # the buses that have a node, counted from zero
    bus_label: Ints | Texts  # the case's number or name of that bus
    phase: Ints
    base_kv: Floats  # line to line; 0 if the case gives none
    vm_limits: Floats
    place: Floats  # the coordinates of its bus, or NaN
    zone: Ints  # with phases: the same for nodes that wires join
    is_ungrounded: Bools  # no winding or source ties its zone to ground
    load: Complexes  # that its port draws in the case's own power flow
    generation: Complexes
    has_generator: Bools
    always_zero: Bools  # its port carries nothing, whatever the loads are
    stored_voltage: Complexes  # where solvers start; it has the set points
    #: Each node's port: its current is y_port·V, and its voltage lies between two nodes.
    port_start: Ints
    port_end: Ints  # or GROUND
    y_port: sparse.csr_array
    #: The current that each node injects is y_bus·V. A change of it by d changes the ports' by
    #: `port_mixing`·d. Where a node `is_plain`, its port is its injection.
    y_bus: sparse.csr_array
    port_mixing: sparse.csc_array
    is_plain: Bools

    # An entry for each branch.
    branch_rows: Ints  # ascending, and the same in every network of one case
    branch_label: Ints | Texts  # the case's row number or name of its element
    from_node: Ints
    to_node: Ints
    conducts: Bools  # (2, branches): a transformer may have more ends on one side than on the other
    is_neutral: Bools
    leader: Ints  # the first branch of its element, which stands for it as a switch or a tap
    bank: Ints  # the same of the elements that count as one, such as three regulators
    closed: Bools
    can_close: Bools
    is_transformer: Bools
    tap_ratio: Floats
    rating_mva: Floats  # or NaN
    #: The current that enters each branch at either end is y_from·V and y_to·V.
    y_from: sparse.csr_array
    y_to: sparse.csr_array

    ref: Ints
    pv: Ints
    pq: Ints
    head: Ints  # for each of `ref`, the node at which that source is metered
    #: Each node's island, and for each island the node whose angle it is measured from.
    island: Ints
    island_count: int
    angle_reference: Ints

    #: Closed branches that count as open until a reading of their status closes them.
    open_at_first: Ints = np.zeros(0, dtype=int)
    dependence: Dependence | None = None  # of the loads on their voltage
    start_is_own = False  # whether `stored_voltage` is no longer the case's
    resolution = 0.0  # the step in pu that rounding alone can cause, if that matters

    #: The ports at which the case has a load, but gives it no power.
    blank_loads: Ints = np.zeros(0, dtype=int)
    #: `(2, wires)`: the nodes at the ends of links that a reader added, and that its script lacks.
    linked: Ints = np.zeros((2, 0), dtype=int)
    #: A neutral of each zone that has neutrals, and that nothing ties to ground.
    floating_neutrals: Ints = np.zeros(0, dtype=int)

    def __init__(self, case: Case) -> None:
        self.case = case

    @cached_property
    def neutrals(self) -> Neutrals:
        """With them, a voltage is not always that to ground: see `neutrals.py`."""
        return Neutrals.none(self.size)

    @property
    def compared(self) -> int:
        """The number of the first nodes, which another program has too: phases and neutrals."""
        return self.shown + len(self.neutrals.nodes)

    @cached_property
    def has_end(self) -> Bools:
        """The ends that conduct, and are of a phase. Only those have a power."""
        return self.conducts & ~self.is_neutral

    @property
    def port_return(self) -> Ints:
        """The node by which each port's current really returns, or GROUND."""
        return np.where(self.port_end == GROUND, self.neutrals.of_node, self.port_end)

    def to_ground(self, voltage: Complexes) -> Complexes:
        """The last axis is that of the nodes."""
        if not len(self.neutrals.nodes):
            return voltage
        return (self._to_ground @ voltage[..., : self.size].T).T

    @cached_property
    def _to_ground(self) -> sparse.csr_array:
        return self.neutrals.to_ground

    def _find_resolution(self, factor: SuperLU) -> None:
        """Rounding acts like a current at each node, of about its own admittance times 2⁻⁵³.

        `factor` is of the admittances among the nodes `pv` and `pq`.
        """
        noise = 2.0**-53 * np.abs(self.y_port).max(axis=1).toarray()[np.append(self.pv, self.pq)]
        turns = np.exp(2j * np.pi * np.random.default_rng(0).random((len(noise), 4)))
        self.resolution = _ROUNDING_MARGIN * np.abs(factor.solve(noise[:, None] * turns)).max()

    def idealised(self, random: np.random.Generator) -> Network:
        """A copy for counting what meters see: unloaded, evenly scaled and without charging.

        No current flows at its `stored_voltage`.
        """
        raise NotImplementedError

    def tap_currents(self, branch: int, voltage: Complexes) -> Iterator[AddedCurrent]:
        """The currents' derivatives by a relative change of the tap; a row for each snapshot."""
        raise NotImplementedError

    def impedance_currents(
        self, branch: int, voltage: Complexes, parts: tuple[bool, bool]
    ) -> Iterator[AddedCurrent]:
        """The same for the impedance. `parts` says whether its r, and its x, change."""
        raise NotImplementedError

    def impedance_slopes(self, parts: tuple[float, float]) -> sparse.csr_array:
        """The derivative of `y_from` above that of `y_to`, if every r and x grew by these shares.

        The two shares can differ only where a branch `has_r_and_x`.
        """
        raise NotImplementedError

    @property
    def has_r_and_x(self) -> Bools:
        """The branches whose resistance and reactance can each be wrong on its own."""
        return np.zeros(len(self.closed), dtype=bool)

    @property
    def base_ka(self) -> Floats:
        """Each node's base current; 1 where the case gives no base voltage."""
        volts = self.base_kv * np.sqrt(3) ** (-1 if self.has_phases else 1)
        return self.case.base_mva / np.where(volts > 0, volts, self.case.base_mva)

    @cached_property
    def first_node(self) -> Ints:
        """Of each bus."""
        return np.unique(self.bus_of, return_index=True)[1]

    def nodes_of(self, node: int) -> Ints:
        """The phases of a node's bus."""
        bus = self.bus_of[node]
        return np.arange(*np.searchsorted(self.bus_of[: self.shown], [bus, bus + 1]))

    @cached_property
    def _by_label(self) -> dict[str, int]:
        """A name counts if no other bus has it, and if it is no number."""
        labels, names = self.bus_label[self.first_node].tolist(), [n.lower() for n in self.bus_name]
        counts = Counter(name.lower() for name in self.case.bus_names)
        usable = (
            n for n, name in enumerate(names) if counts[name] == 1 and name.strip("0123456789.")
        )
        by_name = {names[node]: node for node in usable}
        return by_name | dict(zip(map(str, labels), self.first_node.tolist(), strict=True))

    @cached_property
    def bus_name(self) -> Texts:
        """Of each node, beside its `bus_label`; none at all if the case has none."""
        names = np.array(self.case.bus_names, dtype=object)
        return names[self.bus_rows] if len(names) else names

    def index_of(self, labels: Any) -> Ints:
        """The first node of each bus's number or name, or -1 if no such bus is energised."""
        labels = np.asarray(labels)
        if labels.dtype.kind == "f":
            labels = np.where(labels % 1 == 0, labels, 0).astype(np.int64)
        found = [self._by_label.get(str(each).lower(), -1) for each in labels.ravel().tolist()]
        return np.array(found, dtype=np.int64).reshape(labels.shape)

    @cached_property
    def phase_name(self) -> Texts:
        """Of each node; empty in a balanced network."""
        return PHASES[self.phase] if self.has_phases else np.full(self.size, "", dtype=object)

    @cached_property
    def port_name(self) -> Texts:
        """Such as "a" or "bc"; "an" is a wye load beside others at its node."""
        second = np.where(self.port_end == GROUND, "n", self.phase_name[self.port_end])
        return self.phase_name[self.port_start] + np.where(self.is_plain, "", second)

    def node_names(self, nodes: Ints | Bools) -> list[str]:
        """Such as "18", "18 (Mill Lane)" with names, or "632.b" with phases."""
        if len(self.bus_name):
            named = zip(map(str, self.bus_label[nodes]), self.bus_name[nodes], strict=True)
            return [bus if name in ("", bus) else f"{bus} ({name})" for bus, name in named]
        pairs = zip(self.bus_label[nodes], self.phase_name[nodes], strict=True)
        return [f"{bus}.{phase}" if phase else str(bus) for bus, phase in pairs]

    def _find_islands(self) -> None:
        self.island_count, self.island = connected_components(self.adjacency, directed=False)
        fed, first = np.unique(self.island[self.ref], return_index=True)
        if len(fed) < self.island_count:
            dead = self.bus_label[~np.isin(self.island, fed)]
            raise InputError(
                f"Case {self.case.name}: bus {listing(dead)} has no path to a reference bus with a "
                "running generator. Close a branch, add a reference, or set these buses to type 4."
            )
        self.angle_reference = self.ref[first]

    @cached_property
    def followers(self) -> Ints:
        """The other phases of the sources from which the angles are measured."""
        leading = self.angle_reference[self.island[self.ref]]
        return self.ref[(self.bus_of[self.ref] == self.bus_of[leading]) & (self.ref != leading)]

    @cached_property
    def source_of(self) -> Ints:
        """For each of `ref`, its source. A source's phases drift together."""
        return np.unique(self.bus_of[self.ref], return_inverse=True)[1]

    def supplied(self, closed: Bools) -> Bools:
        """The nodes of the buses that the `closed` elements join to a source. Leaders decide."""
        closed, bus = closed[self.leader], self.bus_of
        ends = bus[self.from_node[closed]], bus[self.to_node[closed]]
        island = components(len(self.first_node), *ends)[bus]
        return np.isin(island, island[self.ref])

    def far_end(self, node: int, branch: int) -> int:
        return int(self.from_node[branch] + self.to_node[branch] - node)

    @property
    def closed_ends(self) -> Ints:
        """The from and the to node of each closed branch, as `(branches, 2)`."""
        return np.column_stack([self.from_node, self.to_node])[self.closed]

    @property
    def phase_ends(self) -> Ints:
        """The same without the neutrals."""
        return self.closed_ends[~self.is_neutral[self.closed]]

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """1 where two nodes are the same or share a closed element."""
        ones = np.ones(self.y_bus.nnz)
        return sparse.csr_array((ones, self.y_bus.indices, self.y_bus.indptr), self.y_bus.shape)

    @cached_property
    def wiring(self) -> sparse.csr_array:
        """The same for the two ends of a closed branch alone, which keeps the phases apart."""
        return self.adjacency

    @property
    def zero_injection(self) -> Bools:
        """Nodes with neither load nor generator. A shunt is part of the network."""
        return (self.load == 0) & ~self.has_generator

    @property
    def may_inject(self) -> Bools:
        """The nodes at whose port there could be a load. Without a ground, none lies against it."""
        is_real = (np.arange(self.size) < self.shown) | (self.port_end != GROUND)
        return is_real & ~self.always_zero & ~(self.is_ungrounded & self.zero_injection)

    @property
    def state_count(self) -> int:
        return 2 * self.size - self.island_count - len(self.followers)

    @cached_property
    def typical_load(self) -> float:
        """The median apparent power of the loads in pu: the scale of floors and priors."""
        loads = np.abs(self.load[self.load != 0])
        return float(np.median(loads)) if len(loads) else 0.01

    @property
    def flat_voltage(self) -> Complexes:
        """1 pu at the angle of each island's reference."""
        return np.exp(1j * np.angle(self.stored_voltage[self.angle_reference]))[self.island]

    def angle_deg(self, voltage: Complexes) -> Floats:
        """Angles that lie within 180° of the flat ones."""
        flat = self.flat_voltage
        return np.degrees(np.angle(voltage / flat) + np.angle(flat))

    def unbalance(self, voltage: Complexes) -> Floats:
        """The negative over the positive sequence at each shown node's bus, or NaN if it lacks a
        phase. Both are `(times, nodes)`. The larger counts as positive, whichever way they turn.
        """
        bus = self.bus_of[: self.shown]
        nodes = np.flatnonzero(np.bincount(bus)[bus] == 3)
        turns = np.exp(2j * np.pi / 3 * np.outer(np.arange(3), [1, -1]))
        sequences = np.abs(voltage[:, nodes].reshape(len(voltage), len(nodes) // 3, 3) @ turns)
        share = np.full((len(voltage), self.shown), np.nan)
        with np.errstate(invalid="ignore"):  # a dead bus has none
            share[:, nodes] = np.repeat(sequences.min(axis=2) / sequences.max(axis=2), 3, axis=1)
        return share

    def across(self, voltage: Complexes) -> Complexes:
        """The ports' voltages. The first axis of both is that of the nodes."""
        if not len(delta := np.flatnonzero(self.port_end != GROUND)) and self.size == self.shown:
            return voltage
        across = voltage[self.port_start]
        across[delta] -= voltage[self.port_end[delta]]
        return across

    def branch_power(self, voltage: Complexes) -> tuple[Complexes, Complexes]:
        """The power that enters each branch at its from and its to end, against ground."""
        own = self.to_ground(voltage)
        return (
            own[self.from_node] * np.conj(self.y_from @ voltage),
            own[self.to_node] * np.conj(self.y_to @ voltage),
        )
