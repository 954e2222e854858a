"""A balanced case as a network, by the rules of MATPOWER's `runpf`."""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from pydsse.arrays import Bools, Complexes, Floats, Ints
from pydsse.errors import InputError
from pydsse.grid import case as mp
from pydsse.grid.case import Case
from pydsse.grid.circuit import GROUND
from pydsse.grid.foreign import Foreign
from pydsse.grid.network import AddedCurrent, Network

_PLAUSIBLE_DROP = 0.1  # pu across one branch
_PLAUSIBLE_MISMATCH = 100.0  # times all of the case's powers
_VAST_ADMITTANCE = 1e5  # pu


class BalancedNetwork(Network):
    has_phases = False

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.bus_rows = np.flatnonzero(case.bus[:, mp.BUS_TYPE] != mp.ISOLATED)
        bus = case.bus[self.bus_rows]
        if not len(bus):
            raise InputError(f"Case {case.name}: every bus is isolated. Set their types to 1 to 3.")
        self._name_nodes(bus)
        self._connect_branches(bus)
        self._describe_branches()
        self._connect_generators(bus)
        if case.foreign:
            self._add_foreign(case.foreign)
        self._find_islands()
        self._choose_start()
        free = np.append(self.pv, self.pq)
        if len(free) and np.abs(self.series).max(initial=0) > _VAST_ADMITTANCE:
            with suppress(RuntimeError):  # singular, as its power flow will say
                self._find_resolution(splu(self.y_bus[free][:, free].tocsc()))

    def _name_nodes(self, bus: Floats) -> None:
        self.size = self.shown = len(bus)
        self.bus_label = self.case.bus_labels[self.bus_rows]
        self.bus_of = self.port_start = np.arange(self.size)
        self.phase, self.loop_nodes = np.zeros(self.size, dtype=int), np.arange(0)
        self.port_end, self.is_plain = np.full(self.size, GROUND), np.ones(self.size, dtype=bool)
        self.port_mixing, self.always_zero = sparse.eye_array(self.size).tocsc(), ~self.is_plain
        self.place, self.is_ungrounded = np.full((self.size, 2), np.nan), ~self.is_plain
        self.base_kv, self.vm_limits = bus[:, mp.BASE_KV], bus[:, [mp.VMIN, mp.VMAX]]
        self.load = ((bus[:, mp.PD] + 1j * bus[:, mp.QD]) / self.case.base_mva).astype(complex)

    def _nodes_at(self, numbers: Floats) -> Ints:
        own = self.case.bus[self.bus_rows, mp.BUS_I]
        order = np.argsort(own)
        found = order[np.searchsorted(own[order], numbers).clip(max=self.size - 1)]
        return np.where(own[found] == numbers, found, -1)

    def _connect_branches(self, bus: Floats) -> None:
        ends = self._nodes_at(self.case.branch[:, :2])
        self.branch_rows = np.flatnonzero((ends >= 0).all(axis=1) & (ends[:, 0] != ends[:, 1]))
        self.from_node, self.to_node = ends[self.branch_rows].T
        branch = self._branch = self.case.branch[self.branch_rows]
        self.closed = branch[:, mp.BR_STATUS] != 0
        impedance = branch[:, mp.BR_R] + 1j * branch[:, mp.BR_X]
        self.series = self.closed / np.where(self.closed, impedance, 1)
        ratio = self.tap_ratio = np.where(branch[:, mp.TAP] == 0, 1, branch[:, mp.TAP])
        tap = self._tap = ratio * np.exp(1j * np.radians(branch[:, mp.SHIFT]))
        own = self.series + 0.5j * branch[:, mp.BR_B] * self.closed
        self.y_from = self.branch_matrix(own / ratio**2, -self.series / tap.conj())
        self.y_to = self.branch_matrix(-self.series / tap, own)
        shunt: Complexes = 1j * bus[:, mp.BS] + bus[:, mp.GS]
        self.y_bus = self.bus_matrix(self.y_from, self.y_to, shunt / self.case.base_mva)
        self.y_port = self.y_bus

    def _describe_branches(self) -> None:
        branch, base_kv = self._branch, self.base_kv
        self.branch_label, self.conducts = self.branch_rows + 1, np.ones((2, len(branch)), bool)
        self.is_neutral = ~self.conducts[0]
        self.leader = self.bank = np.arange(len(branch))
        self.can_close = (branch[:, mp.BR_R] != 0) | (branch[:, mp.BR_X] != 0)
        changes_level = base_kv[self.from_node] != base_kv[self.to_node]
        self.is_transformer = (branch[:, mp.TAP] != 0) | changes_level
        self.rating_mva = np.where(branch[:, mp.RATE_A] > 0, branch[:, mp.RATE_A], np.nan)

    def _add_foreign(self, foreign: Foreign) -> None:
        """The shunts at the branches' ends are in `y_bus` already, as the buses' own."""
        self.place, self.always_zero = (
            foreign.place[self.bus_rows],
            foreign.is_inside[self.bus_rows] & ~self.has_generator,
        )
        self.branch_label = foreign.branch_names[self.branch_rows]
        shunts = foreign.end_shunts(self.case.branch[:, mp.BR_STATUS] != 0)[self.branch_rows]
        at_from, at_to = shunts.T * self.closed
        self.y_from.data += self.branch_matrix(at_from, 0 * at_from).data
        self.y_to.data += self.branch_matrix(0 * at_to, at_to).data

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
        at = self._nodes_at(self.case.gen[:, mp.GEN_BUS])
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
        self.head = self.ref
        self.stored_voltage = vm * np.exp(1j * np.radians(bus[:, mp.VA]))

    def _no_load_voltage(self) -> Complexes:
        """The sources' voltages, carried through the transformers' ratios and phase shifts."""
        shift = np.radians(self._branch[self.closed, mp.SHIFT])
        factors = np.exp(-1j * shift) / self.tap_ratio[self.closed]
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

        That happens when they ignore a phase shift or the reference's angle, or a tap on a
        regulator with next to no impedance, or are not in pu.
        """
        series = np.abs(self.series[self.closed])

        def worst_drop(voltage: Complexes) -> float:
            return float(np.max(np.abs(self.y_from @ voltage)[self.closed] / series, initial=0))

        def mismatch(voltage: Complexes) -> float:
            off = voltage * np.conj(self.y_bus @ voltage) - self.generation + self.load
            return float(np.abs(off.real[self.pv]).sum() + np.abs(off[self.pq]).sum())

        most = _PLAUSIBLE_MISMATCH * np.abs(np.append(self.load, self.generation)).sum()
        stored = self.stored_voltage
        if worst_drop(stored) > _PLAUSIBLE_DROP or mismatch(stored) > most:
            own = self._no_load_voltage()
            if mismatch(own) < mismatch(stored):
                self.stored_voltage, self.start_is_own = own, True

    def idealised(self, random: np.random.Generator) -> Network:
        ideal, size = copy(self), random.uniform(0.5, 2, len(self.series))
        y = size * self.closed * np.exp(1j * np.angle(self.series))
        ideal.y_from, ideal.y_to = self.branch_matrix(y, -y), self.branch_matrix(-y, y)
        ideal.y_bus = self.bus_matrix(ideal.y_from, ideal.y_to, np.zeros(self.size, complex))
        ideal.y_port, ideal.stored_voltage = ideal.y_bus, np.ones(self.size, complex)
        return ideal

    @property
    def has_r_and_x(self) -> Bools:
        return (self._branch[:, mp.BR_R] != 0) & (self._branch[:, mp.BR_X] != 0)

    def _series_voltages(self, branch: int, voltage: Complexes) -> tuple[Complexes, Complexes]:
        """At the two ends of the series impedance, of which the first lies behind the tap."""
        behind = voltage[:, self.from_node[branch]] / self._tap[branch]
        return behind, voltage[:, self.to_node[branch]]

    def tap_currents(self, branch: int, voltage: Complexes) -> Iterator[AddedCurrent]:
        (behind, far), series = self._series_voltages(branch, voltage), self.series[branch]
        own = series + 0.5j * self._branch[branch, mp.BR_B]
        yield 0, branch, (series * far - 2 * own * behind) / np.conj(self._tap[branch])
        yield 1, branch, series * behind

    def impedance_currents(
        self, branch: int, voltage: Complexes, parts: tuple[bool, bool]
    ) -> Iterator[AddedCurrent]:
        behind, far = self._series_voltages(branch, voltage)
        changed = complex(*(self._branch[branch, [mp.BR_R, mp.BR_X]] * parts))
        current = -(self.series[branch] ** 2) * changed * (behind - far)
        yield 0, branch, current / np.conj(self._tap[branch])
        yield 1, branch, -current

    def impedance_slopes(self, parts: tuple[float, float]) -> sparse.csr_array:
        r, x = (self._branch[:, [mp.BR_R, mp.BR_X]] * parts).T
        slope, tap = -(self.series**2) * (r + 1j * x), self._tap
        at_from = self.branch_matrix(slope / self.tap_ratio**2, -slope / tap.conj())
        return sparse.vstack([at_from, self.branch_matrix(-slope / tap, slope)], "csr")
