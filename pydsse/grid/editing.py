"""Changes a copy of a network's case, in the same words whatever its format is."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.grid import case as mp
from pydsse.grid.case import Case
from pydsse.grid.circuit import GROUND, PLAIN_LOAD, Loads, table_of, with_shunt
from pydsse.grid.network import Network
from pydsse.grid.unbalanced import UnbalancedNetwork


class CaseEditor(ABC):
    """Branches and nodes are the network's indices, and quantities are in pu."""

    network: Network

    @abstractmethod
    def switch(self, branch: int, closed: bool) -> None: ...

    @abstractmethod
    def scale_tap(self, branch: int, factor: float) -> None: ...

    @abstractmethod
    def scale_impedance(self, branch: int, factor: float, parts: tuple[bool, bool]) -> None:
        """`parts` says whether r, and x, change. They differ only where it `has_r_and_x`."""

    @abstractmethod
    def scale_impedances(self, branches: Ints, factors: Floats) -> None:
        """Of many at once. `factors` has a row for r and a row for x."""

    @abstractmethod
    def add_shunt(self, node: int, admittance: complex) -> None:
        """Across the node's port. It draws conj(admittance) at the port's rated voltage."""

    @abstractmethod
    def add_load(self, node: int, power: complex) -> None: ...

    @abstractmethod
    def edited(self) -> Case: ...


class _MatrixEditor(CaseEditor):
    def __init__(self, network: Network) -> None:
        self.network, self._base = network, network.case.base_mva
        self._bus, self._branch = network.case.bus.copy(), network.case.branch.copy()

    def switch(self, branch: int, closed: bool) -> None:
        self._branch[self.network.branch_rows[branch], mp.BR_STATUS] = closed

    def scale_tap(self, branch: int, factor: float) -> None:
        row = self._branch[self.network.branch_rows[branch]]
        row[mp.TAP] = (row[mp.TAP] or 1.0) * factor

    def scale_impedance(self, branch: int, factor: float, parts: tuple[bool, bool]) -> None:
        row = self._branch[self.network.branch_rows[branch]]
        row[[mp.BR_R, mp.BR_X]] *= np.where(parts, factor, 1)

    def scale_impedances(self, branches: Ints, factors: Floats) -> None:
        self._branch[self.network.branch_rows[branches, None], [mp.BR_R, mp.BR_X]] *= factors.T

    def _add(self, node: int, columns: list[int], value: complex) -> None:
        parts = np.array([value.real, value.imag])
        self._bus[self.network.bus_rows[node], columns] += self._base * parts

    def add_shunt(self, node: int, admittance: complex) -> None:
        self._add(node, [mp.GS, mp.BS], admittance)

    def add_load(self, node: int, power: complex) -> None:
        self._add(node, [mp.PD, mp.QD], power)

    def edited(self) -> Case:
        """A bus that has lost its supply gets the type 4."""
        network, bus, branch = self.network, self._bus, self._branch
        dead = ~network.supplied(branch[network.branch_rows, mp.BR_STATUS] != 0)
        bus[network.bus_rows[dead], mp.BUS_TYPE] = mp.ISOLATED
        if foreign := network.case.foreign:
            now, before = (
                foreign.end_shunts(each[:, mp.BR_STATUS] != 0)
                for each in (branch, network.case.branch)
            )
            bus, rows = (
                bus.copy(),
                network.bus_rows[np.column_stack([network.from_node, network.to_node])],
            )
            mp.add_shunts(bus, rows, self._base * (now - before)[network.branch_rows])
        bus.flags.writeable = branch.flags.writeable = False
        return replace(network.case, bus=bus, branch=branch)


class CircuitEditor(CaseEditor):
    """With phases, loads and laterals can also be moved. `phases` has the new one for each."""

    network: UnbalancedNetwork

    def __init__(self, network: UnbalancedNetwork) -> None:
        self.network, given = network, network.circuit
        copies = given.elements.copy(), given.ends.copy(), given.loads.copy()
        self._circuit = replace(given, elements=copies[0], ends=copies[1], loads=copies[2])

    def switch(self, branch: int, closed: bool) -> None:
        elements, element = self._circuit.elements, self.network.element[branch]
        elements.closed[element] = closed
        elements.closed[elements.name == f"{elements.name[element]} (open)"] = False

    def scale_tap(self, branch: int, factor: float) -> None:
        self._circuit.elements.tap[self.network.element[branch]] *= factor

    def scale_impedance(self, branch: int, factor: float, parts: tuple[bool, bool]) -> None:
        self._circuit.elements.length[self.network.element[branch]] *= factor

    def scale_impedances(self, branches: Ints, factors: Floats) -> None:
        self._circuit.elements.length[self.network.element[branches]] *= factors[0]

    def _port(self, node: int) -> Ints:
        """Its one or two nodes in the circuit."""
        ends = np.array([self.network.port_start[node], self.network.port_return[node]])
        return self.network.bus_rows[ends[ends != GROUND]]

    def add_shunt(self, node: int, admittance: complex) -> None:
        rated_squared = 1 if self.network.port_end[node] == GROUND else 3
        self._circuit = with_shunt(self._circuit, self._port(node), admittance / rated_squared)

    def add_load(self, node: int, power: complex) -> None:
        row = "", *[*self._port(node), GROUND][:2], power, *PLAIN_LOAD[4:]
        loads = self._circuit.loads + table_of(Loads, [row], PLAIN_LOAD)
        self._circuit = replace(self._circuit, loads=loads)

    def _permute(self, nodes: Ints, chosen: Bools, node: int, phases: Ints) -> None:
        """In place, those of the `chosen` nodes that lie at one node's bus."""
        every = self._circuit.nodes
        own = np.flatnonzero((every.bus == every.bus[self._port(node)[0]]) & ~every.is_inner)
        with_phase = dict(zip(every.phase[own].tolist(), own.tolist(), strict=True))
        for at in np.flatnonzero(chosen & np.isin(nodes, own)):
            nodes[at] = with_phase[phases[every.phase[nodes[at]]]]

    def move_loads(self, node: int, phases: Ints) -> None:
        for own in (self._circuit.loads.node, self._circuit.loads.other):
            self._permute(own, own != GROUND, node, phases)

    def move_lateral(self, branch: int, node: int, phases: Ints) -> None:
        """At its end that lies at the node's bus."""
        ends = self._circuit.ends
        self._permute(ends.node, ends.element == self.network.element[branch], node, phases)

    def edited(self) -> Case:
        return replace(self.network.case, circuit=self._circuit)


def editor_of(network: Network) -> CaseEditor:
    if isinstance(network, UnbalancedNetwork):
        return CircuitEditor(network)
    return _MatrixEditor(network)
