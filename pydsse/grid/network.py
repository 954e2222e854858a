"""The energised part of a case in per unit, as nodes and branches that are counted from zero.

A node is a point with one voltage phasor. The numerical code knows only nodes; a bus is the label
that a node has in the case and in the results. A balanced case has one node for each bus.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pydsse.arrays import Bools, Complexes, Floats, Ints
from pydsse.errors import InputError, listing
from pydsse.grid import case as mp
from pydsse.grid.case import Case

_PLAUSIBLE_DROP = 0.1  # pu across one branch


class Network:
    """Topology, admittances and scheduled powers, by the rules of MATPOWER's `runpf`.

    An open branch keeps its index and has no admittance, so a list of meters stays valid when a
    switch changes.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        self.bus_rows = np.flatnonzero(case.bus[:, mp.BUS_TYPE] != mp.ISOLATED)
        bus = case.bus[self.bus_rows]
        #: The number of the bus to which each node belongs.
        self.bus_numbers = bus[:, mp.BUS_I].astype(np.int64)
        #: The number of nodes.
        self.size = len(bus)
        self.base_kv = bus[:, mp.BASE_KV]
        self.vm_limits = bus[:, [mp.VMIN, mp.VMAX]]
        self.load = (bus[:, mp.PD] + 1j * bus[:, mp.QD]) / case.base_mva
        if not self.size:
            raise InputError(f"Case {case.name}: every bus is isolated. Set their types to 1 to 3.")
        self._connect_branches(bus)
        self._connect_generators(bus)
        self._find_islands()
        self._choose_start()

    def index_of(self, numbers: Floats | Ints) -> Ints:
        """The node of each bus number, or -1 where there is no such energised bus."""
        order = np.argsort(self.bus_numbers)
        found = order[np.searchsorted(self.bus_numbers[order], numbers).clip(max=self.size - 1)]
        return np.where(self.bus_numbers[found] == numbers, found, -1)

    def _connect_branches(self, bus: Floats) -> None:
        ends = self.index_of(self.case.branch[:, :2])
        #: The case's row of each branch between two energised buses, open or closed.
        self.branch_rows = np.flatnonzero((ends >= 0).all(axis=1) & (ends[:, 0] != ends[:, 1]))
        self.from_node, self.to_node = ends[self.branch_rows].T
        branch = self.case.branch[self.branch_rows]
        self.closed: Bools = branch[:, mp.BR_STATUS] != 0
        impedance = branch[:, mp.BR_R] + 1j * branch[:, mp.BR_X]
        self.series = self.closed / np.where(self.closed, impedance, 1)
        ratio = np.where(branch[:, mp.TAP] == 0, 1, branch[:, mp.TAP])
        tap = ratio * np.exp(1j * np.radians(branch[:, mp.SHIFT]))
        own = self.series + 0.5j * branch[:, mp.BR_B] * self.closed
        #: The current that enters each branch at either end is y_from·V and y_to·V.
        self.y_from = self.branch_matrix(own / ratio**2, -self.series / tap.conj())
        self.y_to = self.branch_matrix(-self.series / tap, own)
        shunt: Complexes = 1j * bus[:, mp.BS] + bus[:, mp.GS]
        self.y_bus = self.bus_matrix(self.y_from, self.y_to, shunt / self.case.base_mva)

    def branch_matrix(self, at_from: Complexes, at_to: Complexes) -> sparse.csr_array:
        """A `(branches, nodes)` matrix with the given entries at each branch's two nodes."""
        rows = np.tile(np.arange(len(self.from_node)), 2)
        columns = np.concatenate([self.from_node, self.to_node])
        entries = np.concatenate([at_from, at_to])
        return sparse.csr_array((entries, (rows, columns)), shape=(len(self.from_node), self.size))

    def bus_matrix(
        self, y_from: sparse.csr_array, y_to: sparse.csr_array, shunt: Complexes
    ) -> sparse.csr_array:
        """Sum the closed branch ends at each node. The diagonal is stored even where it is zero."""
        nodes, kept = np.arange(self.size), np.repeat(self.closed, 2)
        rows = np.concatenate([np.repeat(self.closed_ends.T, 2), nodes])
        columns = np.concatenate([y_from.indices[kept], y_to.indices[kept], nodes])
        entries = np.concatenate([y_from.data[kept], y_to.data[kept], shunt])
        return sparse.csr_array((entries, (rows, columns)), shape=(self.size, self.size))

    def _connect_generators(self, bus: Floats) -> None:
        at = self.index_of(self.case.gen[:, mp.GEN_BUS])
        running = (self.case.gen[:, mp.GEN_STATUS] > 0) & (at >= 0)
        gen, at = self.case.gen[running], at[running]
        self.generation = np.zeros(self.size, dtype=complex)
        np.add.at(self.generation, at, (gen[:, mp.PG] + 1j * gen[:, mp.QG]) / self.case.base_mva)
        self.has_generator = np.isin(np.arange(self.size), at)
        role = np.where(self.has_generator, bus[:, mp.BUS_TYPE], mp.PQ)
        if mp.REF not in role and mp.PV in role:
            role[np.argmax(role == mp.PV)] = mp.REF
        self.ref, self.pv, self.pq = (np.flatnonzero(role == r) for r in (mp.REF, mp.PV, mp.PQ))
        vm = np.where(bus[:, mp.VM] > 0, bus[:, mp.VM], 1.0)
        regulating = role[at] != mp.PQ
        vm[at[regulating]] = gen[regulating, mp.VG]
        #: The case's stored voltages, with the generators' set points: where solvers start.
        self.stored_voltage = vm * np.exp(1j * np.radians(bus[:, mp.VA]))

    def _find_islands(self) -> None:
        self.island_count, self.island = connected_components(self.adjacency, directed=False)
        fed, first = np.unique(self.island[self.ref], return_index=True)
        if len(fed) < self.island_count:
            dead = self.bus_numbers[~np.isin(self.island, fed)]
            raise InputError(
                f"Case {self.case.name}: bus {listing(dead)} has no path to a reference bus with a "
                "running generator. Close a branch, add a reference, or set these buses to type 4."
            )
        #: The node whose angle each island is measured from.
        self.angle_reference = self.ref[first]

    def _no_load_voltage(self) -> Complexes:
        """The sources' voltages, carried through the transformers' ratios and phase shifts."""
        branch = self.case.branch[self.branch_rows[self.closed]]
        ratio = np.where(branch[:, mp.TAP] == 0, 1, branch[:, mp.TAP])
        factors = np.exp(-1j * np.radians(branch[:, mp.SHIFT])) / ratio
        across = dict(zip(map(tuple, self.closed_ends.tolist()), factors.tolist(), strict=True))
        across |= {(b, a): 1 / factor for (a, b), factor in across.items()}
        voltage, is_source = self.stored_voltage.tolist(), np.isin(np.arange(self.size), self.ref)
        for root in self.angle_reference:
            order, parent = breadth_first_order(self.adjacency, root, directed=False)
            for node, above in zip(order[1:].tolist(), parent[order[1:]].tolist(), strict=True):
                if not is_source[node]:
                    voltage[node] = voltage[above] * across[above, node]
        carried = np.array(voltage)
        carried[self.pv] *= np.abs(self.stored_voltage / carried)[self.pv]
        return carried

    def _choose_start(self) -> None:
        """Stored voltages that would drive absurd currents give way to those without load.

        That happens when they ignore a phase shift or the reference's angle, or are not in pu.
        """
        series = np.abs(self.series[self.closed])

        def worst_drop(voltage: Complexes) -> float:
            return float(np.max(np.abs(self.y_from @ voltage)[self.closed] / series, initial=0))

        def mismatch(voltage: Complexes) -> float:
            off = voltage * np.conj(self.y_bus @ voltage) - self.generation + self.load
            return float(np.abs(off.real[self.pv]).sum() + np.abs(off[self.pq]).sum())

        #: Whether `stored_voltage` is no longer the case's.
        self.start_is_own = False
        if worst_drop(self.stored_voltage) > _PLAUSIBLE_DROP:
            own = self._no_load_voltage()
            if mismatch(own) < mismatch(self.stored_voltage):
                self.stored_voltage, self.start_is_own = own, True

    @property
    def closed_ends(self) -> Ints:
        """The from and the to node of each closed branch, as `(branches, 2)`."""
        return np.column_stack([self.from_node, self.to_node])[self.closed]

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """1 where two nodes are the same or share a closed branch."""
        ones = np.ones(self.y_bus.nnz)
        return sparse.csr_array((ones, self.y_bus.indices, self.y_bus.indptr), self.y_bus.shape)

    @property
    def zero_injection(self) -> Bools:
        """Nodes with neither load nor generator. A shunt is part of the network."""
        return (self.load == 0) & ~self.has_generator

    @property
    def state_count(self) -> int:
        return 2 * self.size - self.island_count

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
        """Angles that lie within 180° of their island's reference."""
        flat = self.flat_voltage
        return np.degrees(np.angle(voltage / flat) + np.angle(flat))

    def branch_power(self, voltage: Complexes) -> tuple[Complexes, Complexes]:
        """The power that enters each branch at its from and its to end, in pu."""
        return (
            voltage[self.from_node] * np.conj(self.y_from @ voltage),
            voltage[self.to_node] * np.conj(self.y_to @ voltage),
        )
