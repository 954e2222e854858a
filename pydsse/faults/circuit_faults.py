"""A circuit with phases as it is once some faults are taken into account."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pydsse.arrays import Bools, Ints
from pydsse.faults.kind import Fault, H
from pydsse.faults.rewiring import PERMUTATIONS, hanging_node
from pydsse.grid.circuit import GROUND, PLAIN_LOAD, Circuit, Loads, table_of, with_shunt
from pydsse.grid.unbalanced import UnbalancedNetwork


def _permute(circuit: Circuit, nodes: Ints, chosen: Bools, bus: int, number: float) -> None:
    """In place, those of the `chosen` nodes that lie at a bus."""
    own = np.flatnonzero((circuit.nodes.bus == bus) & ~circuit.nodes.is_inner)
    with_phase = dict(zip(circuit.nodes.phase[own].tolist(), own.tolist(), strict=True))
    for at in np.flatnonzero(chosen & np.isin(nodes, own)):
        nodes[at] = with_phase[PERMUTATIONS[int(number)][circuit.nodes.phase[nodes[at]]]]


def _change_element(circuit: Circuit, network: UnbalancedNetwork, fault: Fault) -> None:
    elements, element = circuit.elements, network.element[fault.which]
    if fault.kind == H.SWITCH:
        elements.closed[element] = fault.size != 0
        elements.closed[elements.name == f"{elements.name[element]} (open)"] = False
    elif fault.kind == H.TAP:
        elements.tap[element] *= 1 + fault.size
    elif fault.kind == H.IMPEDANCE:
        elements.length[element] *= 1 + fault.size
    else:
        bus = circuit.nodes.bus[network.bus_rows[hanging_node(network, fault.which)]]
        _permute(circuit, circuit.ends.node, circuit.ends.element == element, bus, fault.size)


def _changed_at_port(circuit: Circuit, network: UnbalancedNetwork, fault: Fault) -> Circuit:
    ends = np.array([network.port_start[fault.which], network.port_end[fault.which]])
    nodes, loads = network.bus_rows[ends[ends != GROUND]], circuit.loads
    if fault.kind == H.LOAD_PHASE:
        for own in (loads.node, loads.other):
            _permute(circuit, own, own != GROUND, circuit.nodes.bus[nodes[0]], fault.size)
        return circuit
    if fault.kind == H.INJECTION:
        row = "", *[*nodes, GROUND][:2], -complex(fault.size, fault.reactive), *PLAIN_LOAD[4:]
        return replace(circuit, loads=loads + table_of(Loads, [row], PLAIN_LOAD))
    admittance = (-1 if fault.kind == H.CONDUCTANCE else 1j) * fault.size
    return with_shunt(circuit, nodes, admittance / (1 if len(nodes) == 1 else 3))


def mended_circuit(network: UnbalancedNetwork, faults: Iterable[Fault]) -> Circuit:
    """A shunt or an unknown power lies across its node's port."""
    given = network.circuit
    tables = given.elements.copy(), given.ends.copy(), given.loads.copy()
    circuit = replace(given, elements=tables[0], ends=tables[1], loads=tables[2])
    for fault in faults:
        if fault.kind in (H.SWITCH, H.TAP, H.IMPEDANCE, H.BRANCH_PHASE):
            _change_element(circuit, network, fault)
        elif fault.kind in (H.CONDUCTANCE, H.SUSCEPTANCE, H.INJECTION, H.LOAD_PHASE):
            circuit = _changed_at_port(circuit, network, fault)
    return circuit
