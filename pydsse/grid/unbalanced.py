"""A circuit with phases as a network."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pydsse.arrays import Bools, Complexes, Floats, Ints
from pydsse.errors import DivergedError, InputError, listing
from pydsse.grid import case as mp
from pydsse.grid import conductors
from pydsse.grid.case import Case
from pydsse.grid.circuit import GROUND, LINK, NEUTRAL, Circuit, Device
from pydsse.grid.dependence import Dependence
from pydsse.grid.network import AddedCurrent, Network
from pydsse.grid.neutrals import Neutrals, nearest_phases
from pydsse.grid.ports import Pair, find_ports, in_usual_order
from pydsse.grid.powerflow import completed, solve_power_flow

_LIMITS = (0.95, 1.05)  # range A of ANSI C84.1, which are OpenDSS's normal limits too
_UNGROUNDED = 1e-4  # of a winding's admittance, which is left when all its ends move together
_FLOATING = 1e-6  # pu: with less admittance to ground, rounding would decide a zone's voltages
_WEAKLY_HELD = 1e-3  # typical loads at each node: below this, an estimate could not tell them
_MOST_LOOPS = 4  # at a bus


def _matrix(
    rows: Ints, columns: Ints, entries: Complexes | Floats, shape: Pair
) -> sparse.csr_array:
    """It keeps the entries that are zero."""
    return sparse.csr_array((entries.astype(complex), (rows, columns)), shape=shape)


def _first_of_each(labels: Ints) -> Ints:
    """For each label, the position at which it first occurs."""
    _, first, each = np.unique(labels, return_index=True, return_inverse=True)
    return first[each]


class UnbalancedNetwork(Network):
    has_phases, start_is_own = True, True

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        assert case.circuit
        self.circuit: Circuit = case.circuit
        self._live = conductors.supplied_nodes(self.circuit)
        self._node_of = np.append(np.where(self._live, np.cumsum(self._live) - 1, -1), GROUND)
        self._connect_loads()
        self._name_nodes()
        self._connect_sources()
        self._describe_branches()
        self._series, self._charging = conductors.working_entries(self.circuit, self._live)
        self._find_zones()
        self._connect(self._series + self._charging, self._floating)
        self._choose_start()
        if len(self._weakly_held):
            ties = np.append(self._floating, self._weakly_held)
            self._connect(self._series + self._charging, ties, self.stored_voltage)
            self._choose_start()
        self._find_islands()

    def _connect_loads(self) -> None:
        loads, nodes = self.circuit.loads, self.circuit.nodes[self._live]
        is_delta = np.append(self.circuit.nodes.phase, NEUTRAL)[loads.other] != NEUTRAL
        one, other = self._node_of[loads.node], self._node_of[np.where(is_delta, loads.other, -1)]
        if (stranded := is_delta & ((one < 0) != (other < 0))).any():
            names = listing(np.unique(loads.name[stranded]))
            raise InputError(
                f"Case {self.case.name}: {names} would feed a phase that "
                "has no supply, which is not modelled. Close that phase, or disable the load."
            )
        loads, ends = loads[one >= 0], zip(one[one >= 0], other[one >= 0], strict=True)
        pairs = [in_usual_order(int(a), int(b), nodes.phase) for a, b in ends]
        sizes: dict[Pair, float] = defaultdict(float)
        for pair, power in zip(pairs, loads.power.tolist(), strict=True):
            sizes[pair] += abs(power)
        self._ports = ports = find_ports(nodes.bus, sizes)
        self.size, self.port_start, self.port_end = len(ports.start), ports.start, ports.end
        self.neutrals = self._find_neutrals()
        self.port_mixing = (ports.of_currents + self.neutrals.sums).tocsc()
        self.loop_nodes = np.arange(len(nodes), self.size)
        #: The node that stands for the port between each pair of nodes.
        between = zip(ports.start.tolist(), ports.end.tolist(), strict=True)
        self.port_between = {pair: node for node, pair in enumerate(between)}
        port = np.array([self.port_between[pair] for pair in pairs], dtype=int)
        #: The loads and generators that have a supply, and the port of each.
        self.supplied_loads = loads, port
        self.dependence = Dependence(loads[~loads.generates], port[~loads.generates], self.size)
        self.load, self.generation = self.dependence.usual, np.zeros(self.size, dtype=complex)
        np.subtract.at(self.generation, port[loads.generates], loads.power[loads.generates])
        self.has_generator = np.isin(np.arange(self.size), port[loads.generates])
        if self.circuit.script:
            self.blank_loads = np.unique(port[self.zero_injection[port]])
        delta = ports.end != GROUND
        self.is_plain = ~np.isin(ports.start, [ports.start[delta], ports.end[delta]])
        self.is_plain[self.neutrals.nodes] = False
        self.always_zero = ~self.is_plain & ~np.isin(np.arange(self.size), port)

    def _find_neutrals(self) -> Neutrals:
        circuit, nodes, none = (
            self.circuit,
            self.circuit.nodes[self._live],
            Neutrals.none(self.size),
        )
        if not len(own := np.flatnonzero(nodes.phase == NEUTRAL)):
            return none
        phases = np.flatnonzero(~nodes.is_inner)
        none.of_node[phases] = self._node_of[circuit.wiring.returns[nodes.bus[phases]]]
        return Neutrals(
            own, nearest_phases(own, phases, nodes.bus, self._entries[1:3]), none.of_node
        )

    def _name_nodes(self) -> None:
        circuit, rows = self.circuit, np.flatnonzero(self._live)
        own = circuit.nodes[np.append(rows, rows[self.port_start[self.loop_nodes]])]
        own.bus[self.neutrals.nodes] = own.bus[self.neutrals.borrowed]
        loop_bus = own.bus[self.loop_nodes]
        in_bus = np.arange(len(loop_bus)) - _first_of_each(loop_bus)
        self.bus_rows = np.append(rows, len(circuit.nodes) + _MOST_LOOPS * loop_bus + in_bus)
        self.shown, self.phase = int(np.sum(self._live & ~circuit.nodes.is_inner)), own.phase
        self.bus_of = np.unique(own.bus, return_inverse=True)[1]
        self.bus_label, self.base_kv = circuit.buses.name[own.bus], circuit.buses.base_kv[own.bus]
        self.place = circuit.buses.place[own.bus]
        self.vm_limits = np.tile(_LIMITS, (self.size, 1))
        own.role[self.loop_nodes] = mp.PQ
        self.ref, self.pv, self.pq = (np.flatnonzero(own.role == r) for r in (mp.REF, mp.PV, mp.PQ))
        self.stored_voltage = own.voltage

    def _connect_sources(self) -> None:
        place = 3 * self.bus_of + self.phase
        self.head = np.searchsorted(place[: self.shown], place[self.ref])
        self.has_generator[np.append(self.ref, self.pv)] = True
        behind_impedance = self.head[self.head != self.ref]
        self.is_plain[behind_impedance], self.always_zero[behind_impedance] = False, True

    def _describe_branches(self) -> None:
        self.branch_rows, self._wires = conductors.conductors_of(self.circuit, self._live)
        #: The circuit's element of each branch.
        self.element = element = self._wires.element
        ends, self.conducts = (
            self._node_of[self.circuit.ends.node[self._wires.end]],
            self._wires.has_end,
        )
        (self.from_node, self.to_node), self.is_neutral = (
            ends,
            (self.phase[ends] == NEUTRAL).any(axis=0),
        )
        own = self.circuit.elements[element]
        self.branch_label, self.closed, self.tap_ratio = own.name, own.closed, own.tap
        self.is_transformer = own.device == Device.TRANSFORMER
        self.linked = ends[:, np.char.startswith(own.name.astype(str), f"{LINK}.")]
        self.can_close = np.ones(len(own), bool)
        self.rating_mva, self.leader = own.rating * self.case.base_mva, _first_of_each(element)
        buses = np.sort(self.bus_of[np.array([self.from_node, self.to_node])], axis=0)
        route = buses[0] * self.size + buses[1]
        # Elements side by side are one bank, unless they are lines that share a phase.
        in_parallel = mp.is_repeated(self.from_node * self.size + self.to_node) & ~self.is_neutral
        is_bank = np.isin(route, route[self.is_transformer]) | ~np.isin(route, route[in_parallel])
        self.bank = np.where(is_bank, _first_of_each(route), self.leader)

    @cached_property
    def _entries(self) -> tuple[Ints, Ints, Ints, Ints]:
        """The indices of the entries between live nodes, their two nodes and their elements."""
        entries, node = self.circuit.entries, self._node_of[self.circuit.ends.node]
        kept = np.flatnonzero((node[entries.row] >= 0) & (node[entries.column] >= 0))
        element = conductors.element_of_entries(self.circuit)[kept]
        return kept, node[entries.row[kept]], node[entries.column[kept]], element

    def _find_zones(self) -> None:
        """A zone is what wires join. Behind a delta winding, nothing may tie it to ground."""
        (kept, i, k, element), elements = self._entries, self.circuit.elements
        device, is_closed = elements.device[element], elements.closed[element]
        wired = is_closed & (device != Device.TRANSFORMER)
        joins = (
            wired
            & (device != Device.SHUNT)
            & (self.phase[i] != NEUTRAL)
            & (self.phase[k] != NEUTRAL)
        )
        buses = len(self.first_node)
        of_bus = conductors.components(buses, self.bus_of[i[joins]], self.bus_of[k[joins]])
        zone = self.zone = of_bus[self.bus_of]
        y = (self._series + self._charging)[kept] * (is_closed & (zone[i] == zone[k]))
        leak = np.zeros(len(self.circuit.ends), dtype=complex)
        np.add.at(leak, self.circuit.entries.row[kept], y)
        leak_of_entry = np.abs(leak[self.circuit.entries.row[kept]])
        largest = conductors.largest_admittance(self.circuit)[element]
        grounds = ~wired & (leak_of_entry > _UNGROUNDED * largest)
        whole = np.zeros(zone.max() + 1, dtype=complex)
        np.add.at(whole, zone[i], y)
        has_wye_load = np.isin(zone, zone[~self.zero_injection & (self.port_return == GROUND)])
        is_grounded = np.isin(zone, zone[np.append(i[grounds], self._grounded_sources())])
        self._find_floating(is_grounded, np.where(has_wye_load, np.inf, np.abs(whole[zone])))

    def _grounded_sources(self) -> Ints:
        """The set points of those that do not return by a neutral."""
        circuit = self.circuit
        ends = circuit.ends[circuit.elements.device[circuit.ends.element] == Device.SOURCE]
        entries = circuit.entries[circuit.entries.series != 0]
        is_neutral = circuit.nodes.phase[circuit.ends.node[entries.row]] == NEUTRAL
        returning = circuit.ends.element[entries.row[is_neutral]]
        return np.setdiff1d(self.ref, self._node_of[ends.node[np.isin(ends.element, returning)]])

    def _find_floating(self, is_grounded: Bools, held: Floats) -> None:
        """For each node: whether a winding or a source grounds its zone, and what else does."""
        zone, neutrals = self.zone, self.neutrals.nodes
        self.is_ungrounded = ~is_grounded & ~np.isin(zone, zone[neutrals])
        is_weak = held < _WEAKLY_HELD * self.typical_load * np.sqrt(np.bincount(zone))[zone]
        first = self.first_node[~mp.is_repeated(zone[self.first_node])]
        self._ungrounded = own = first[self.is_ungrounded[first]]
        self._floating = own[held[own] < _FLOATING]
        self._weakly_held = own[(held[own] >= _FLOATING) & is_weak[own]]
        first = neutrals[~mp.is_repeated(zone[neutrals])]
        self.floating_neutrals = first[(~is_grounded & (held < _FLOATING))[first]]
        self._earths = self.floating_neutrals

    def _ties(self, grounded: Ints, voltage: Complexes | None) -> tuple[Ints, Ints, Complexes]:
        """Admittances that hold the mean voltage of each `grounded` node's bus to ground.

        They hold it at zero, or as it is in `voltage`, and so draw no current that matters.
        """
        rows, columns = [np.arange(self.size), self._earths], [np.arange(self.size), self._earths]
        entries = [np.zeros(self.size, complex), np.full(len(self._earths), -1j)]
        for nodes in map(self.nodes_of, grounded):
            weight = np.ones(len(nodes), dtype=complex)
            if voltage is not None and len(nodes) > 1:
                own = voltage[nodes]
                weight -= own.conj() * own.sum() / np.sum(np.abs(own) ** 2)
            rows.append(np.repeat(nodes, len(nodes)))
            columns.append(np.tile(nodes, len(nodes)))
            entries.append(-1j * np.tile(weight, len(nodes)))
        return np.concatenate(rows), np.concatenate(columns), np.concatenate(entries)

    def _connect(
        self, entries: Complexes, grounded: Ints, voltage: Complexes | None = None
    ) -> None:
        """Set the matrices, with the `_ties` of the other arguments. Their diagonals are stored."""
        (kept, i, k, element), elements = self._entries, self.circuit.elements
        y, is_closed, square = entries[kept], elements.closed[element], (self.size, self.size)
        more = self._ties(grounded, voltage)

        def summed(chosen: Bools) -> sparse.csr_array:
            rows, columns = np.append(i[chosen], more[0]), np.append(k[chosen], more[1])
            own = self.neutrals.on_states(rows, columns, np.append(y[chosen], more[2]))
            return _matrix(*own, square)

        self.y_bus = summed(is_closed & (elements.device[element] != Device.SOURCE))
        self._y_whole = summed(is_closed)
        ports = (self.port_mixing @ self._y_whole + self._ports.of_voltages).tocoo()
        rows = np.append(ports.row, more[0][: self.size])
        columns = np.append(ports.col, more[1][: self.size])
        values = np.append(ports.data, more[2][: self.size])
        self.y_port = _matrix(rows, columns, values, square)
        self.y_from, self.y_to = (self._at_ends(side, y * is_closed) for side in (0, 1))

    def _at_ends(self, side: int, entries: Complexes) -> sparse.csr_array:
        (kept, _, column, _), count = self._entries, len(self.closed)
        branch_of_end = np.full(len(self.circuit.ends), -1)
        with_end = np.flatnonzero(self.conducts[side])
        branch_of_end[self._wires.end[side, with_end]] = with_end
        branch = branch_of_end[self.circuit.entries.row[kept]]
        own = (branch >= 0) & (entries != 0)
        rows = np.append(branch[own], np.arange(count))
        columns = np.append(column[own], (self.from_node, self.to_node)[side])
        values = np.append(entries[own], np.zeros(count))
        return _matrix(*self.neutrals.on_states(rows, columns, values), (count, self.size))

    def _links(self, one: Ints, other: Ints) -> sparse.csr_array:
        nodes = np.arange(self.size)
        rows, columns = np.concatenate([one, other, nodes]), np.concatenate([other, one, nodes])
        links = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (self.size, self.size))
        links.data[:] = 1
        return links

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        whole, nodes = self._y_whole.tocoo(), np.arange(self.size)
        first = self.first_node[self.bus_of]
        return self._links(np.append(whole.row, nodes), np.append(whole.col, first))

    @cached_property
    def wiring(self) -> sparse.csr_array:
        return self._links(*self.phase_ends.T)

    def _linear_flow(self, load: Complexes) -> tuple[Complexes, SuperLU]:
        """The voltages if each port is the impedance that draws `load` at its rated voltage."""
        across = self._incidence
        rated_squared = np.where(self.port_end == GROUND, 1, 3)
        matrix = self.y_port + sparse.diags_array(np.conj(load) / rated_squared) @ across
        free, voltage = np.append(self.pv, self.pq), self.stored_voltage.copy()
        try:
            factor = splu(matrix[free][:, free].tocsc())
        except RuntimeError:
            raise InputError(
                f"Case {self.case.name}: its admittance matrix is singular. Look for an element "
                "without impedance, and for windings that nothing ties to ground."
            ) from None
        voltage[free] = factor.solve(-matrix[free][:, self.ref] @ voltage[self.ref])
        return voltage, factor

    @cached_property
    def _incidence(self) -> sparse.csr_array:
        """The ports' voltages are this times the nodes'."""
        delta = np.flatnonzero(self.port_end != GROUND)
        rows = np.append(np.arange(self.size), delta)
        signs = np.append(np.ones(self.size), -np.ones(len(delta)))
        columns = np.append(self.port_start, self.port_end[delta])
        return _matrix(rows, columns, signs, self.y_bus.shape)

    def _choose_start(self) -> None:
        """The case's own power flow if it has one. From a flat start, little would converge."""
        set_point = np.abs(self.stored_voltage[self.pv])
        voltage, factor = self._linear_flow(self.load - self.generation)
        self._find_resolution(factor)
        if len(self.pv):
            voltage = self._linear_flow(0 * self.load)[0]
            voltage[self.pv] *= set_point / np.abs(voltage[self.pv])
        given = self.circuit.nodes.voltage[self.bus_rows[: self.compared]]
        if self.circuit.script and (given != 1).any():
            voltage = completed(self, given[None], voltage[None])[0]
        self.stored_voltage = voltage
        with suppress(DivergedError):  # whoever needs the power flow will say so
            self.stored_voltage = solve_power_flow(self)

    @property
    def flat_voltage(self) -> Complexes:
        return np.exp(1j * np.angle(self.stored_voltage))

    def idealised(self, random: np.random.Generator) -> Network:
        circuit, ideal = self.circuit, copy(self)
        size = random.uniform(0.5, 2, len(circuit.elements))
        shunts = np.flatnonzero(circuit.elements.device == Device.SHUNT)
        size[np.setdiff1d(shunts, conductors.supplying_shunts(circuit))] = 0
        scale = size / np.maximum(conductors.largest_admittance(circuit), 1e-300)
        entries = self._series * conductors.carrying(circuit)
        entries *= scale[conductors.element_of_entries(circuit)]
        ideal._ports = self._ports._replace(of_voltages=self._ports.of_voltages.sign())
        ideal._earths = self.neutrals.nodes
        ideal._connect(entries, self._ungrounded)
        ideal.stored_voltage = ideal._linear_flow(0 * self.load)[0]
        return ideal

    def _currents(
        self, branch: int, entries: Complexes, voltage: Complexes
    ) -> Iterator[AddedCurrent]:
        """At the ends of a branch's element, if it had these `entries`."""
        span, table = self._span(branch), self.circuit.entries
        node = self._node_of[self.circuit.ends.node[table.column[span]]]
        terms = self.to_ground(voltage)[:, node] * (entries * (node >= 0))
        for each in range(*np.searchsorted(self.leader, self.leader[branch] + np.arange(2))):
            for side in np.flatnonzero(self.conducts[:, each]).tolist():
                yield side, each, terms @ (table.row[span] == self._wires.end[side, each])

    def _span(self, branch: int) -> slice:
        """The entries of a branch's element."""
        ends = np.searchsorted(self.circuit.ends.element, self.element[branch] + np.arange(2))
        return slice(*np.searchsorted(self.circuit.entries.row, ends))

    def tap_currents(self, branch: int, voltage: Complexes) -> Iterator[AddedCurrent]:
        span, terminal = self._span(branch), self.circuit.ends.terminal
        own, tapped = self.circuit.entries[span], self.circuit.elements.tapped[self.element[branch]]
        power: Floats = 1.0 * (terminal[own.row] == tapped) + (terminal[own.column] == tapped)
        return self._currents(branch, -power * (self._series[span] + self._charging[span]), voltage)

    def impedance_currents(
        self, branch: int, voltage: Complexes, parts: tuple[bool, bool]
    ) -> Iterator[AddedCurrent]:
        span = self._span(branch)
        return self._currents(branch, self._charging[span] - self._series[span], voltage)

    def impedance_slopes(self, parts: tuple[float, float]) -> sparse.csr_array:
        kept, _, _, element = self._entries
        slope = (self._charging - self._series)[kept] * self.circuit.elements.closed[element]
        return sparse.vstack([self._at_ends(side, parts[0] * slope) for side in (0, 1)], "csr")
