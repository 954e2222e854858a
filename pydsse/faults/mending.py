"""The case and the meters as they are once some faults are taken into account."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from pydsse.arrays import Bools, Complexes, Floats, Ints
from pydsse.faults import rewiring
from pydsse.faults.circuit_faults import mended_circuit
from pydsse.faults.kind import OF_METER, Fault, Faults, H
from pydsse.grid import case as mp
from pydsse.grid.build import build_network
from pydsse.grid.case import Case
from pydsse.grid.conductors import components
from pydsse.grid.network import Network
from pydsse.grid.unbalanced import UnbalancedNetwork
from pydsse.metering.meters import OWN, Kind, Meters

_SCALED_COLUMNS = {
    H.IMPEDANCE: [mp.BR_R, mp.BR_X],
    H.RESISTANCE: [mp.BR_R],
    H.REACTANCE: [mp.BR_X],
}


def supplied(network: Network, closed: Bools) -> Bools:
    """The nodes of the buses that the `closed` elements join to a source. Leaders decide."""
    closed, bus = closed[network.leader], network.bus_of
    ends = bus[network.from_node[closed]], bus[network.to_node[closed]]
    island = components(len(network.first_node), *ends)[bus]
    return np.isin(island, island[network.ref])


def mended_case(network: Network, faults: Iterable[Fault]) -> Case:
    """The network's case with these faults in it. A bus that loses its supply gets type 4."""
    case = network.case
    if isinstance(network, UnbalancedNetwork):
        return replace(case, circuit=mended_circuit(network, faults))
    bus, branch = case.bus.copy(), case.branch.copy()
    for fault in faults:
        if fault.kind == H.SWITCH:
            branch[network.branch_rows[fault.which], mp.BR_STATUS] = fault.size
        elif fault.kind == H.TAP:
            row = branch[network.branch_rows[fault.which]]
            row[mp.TAP] = (row[mp.TAP] or 1.0) * (1 + fault.size)
        elif fault.kind in _SCALED_COLUMNS:
            branch[network.branch_rows[fault.which], _SCALED_COLUMNS[H(fault.kind)]] *= (
                1 + fault.size
            )
        elif fault.kind == H.CONDUCTANCE:
            bus[network.bus_rows[fault.which], mp.GS] -= fault.size * case.base_mva
        elif fault.kind == H.SUSCEPTANCE:
            bus[network.bus_rows[fault.which], mp.BS] += fault.size * case.base_mva
        elif fault.kind == H.INJECTION:
            injected = np.array([fault.size, fault.reactive]) * case.base_mva
            bus[network.bus_rows[fault.which], [mp.PD, mp.QD]] -= injected
    dead = ~supplied(network, branch[network.branch_rows, mp.BR_STATUS] != 0)
    bus[network.bus_rows[dead], mp.BUS_TYPE] = mp.ISOLATED
    bus.flags.writeable = branch.flags.writeable = False
    return replace(case, bus=bus, branch=branch)


def injection_meters(meters: Meters, node: int) -> Ints:
    return np.flatnonzero(meters.reads_port & (meters.node == node))


def left_out(meters: Meters, faults: Faults) -> Ints:
    """The bad meters, and the injection meters at a node with an unknown injection."""
    out = [fault.which for fault in faults if fault.kind in (H.ERRATIC, H.STUCK)]
    for fault in faults:
        if fault.kind == H.INJECTION:
            out += injection_meters(meters, fault.which).tolist()
    return np.array(out, dtype=int)


def of_network(meters: Meters, faults: Faults) -> Faults:
    """Those of the faults that change the case, and not only the use of a meter."""
    return tuple(
        fault
        for fault in faults
        if fault.kind not in OF_METER
        and not (fault.kind == H.INJECTION and len(injection_meters(meters, fault.which)))
    )


def _inverse(kept: Ints, count: int) -> Ints:
    """Each index's place among the `kept` ones, or -1. The index -1 gives -1."""
    place = np.full(count + 1, -1)
    place[kept] = np.arange(len(kept))
    return place


def _spread(values: Any, place: Ints) -> Any:
    """The columns that an `_inverse` points to, and 0 where it has −1."""
    return np.pad(values, ((0, 0), (0, 1)))[:, place[:-1]]


class Mended:
    """The supplied part of a mended network, and the meters that measure something in it.

    `nodes`, `branches` and `used` give the index that each of its nodes, branches and meters has
    in the `original` network and list; `node_of`, `branch_of` and `meter_of` lead the other way.
    """

    def __init__(self, original: Network, meters: Meters, faults: Faults = ()) -> None:
        self.original, self._faults = original, faults
        is_same = all(fault.kind == H.METER_PHASE for fault in faults)
        self.network = network = (
            original if is_same else build_network(mended_case(original, faults))
        )
        self.nodes = np.searchsorted(original.bus_rows, network.bus_rows)
        self.branches = np.searchsorted(original.branch_rows, network.branch_rows)
        self.node_of = _inverse(self.nodes, original.size)
        self.branch_of = _inverse(self.branches, len(original.branch_rows))
        self._port_of = rewiring.moved_ports(original, network, self.node_of, faults)
        meters = rewiring.moved_meters(original, meters, faults)
        node, branch = self.node_of[meters.node], self.branch_of[meters.branch]
        across = np.where(meters.across >= 0, self.node_of[meters.across.clip(0)], meters.across)
        of_port = (meters.branch < 0) & (meters.across == OWN) & ~meters.are(Kind.VM, Kind.VA)
        node[of_port] = self._port_of[meters.node[of_port]]
        is_inside = (node >= 0) & ((branch >= 0) | (meters.branch < 0))
        is_inside &= (across >= 0) | (meters.across < 0)
        has_no_angle = meters.are(Kind.I_ANG) & ~np.append(network.closed, True)[branch]
        self.used = np.flatnonzero(is_inside & ~has_no_angle)
        self.meter_of = _inverse(self.used, len(meters))
        self.meters = replace(meters, node=node, branch=branch, across=across)[self.used]

    def loads(self, load: Complexes) -> Complexes:
        """Those of the original network's ports, along the last axis, at this one's."""
        moved, kept = np.zeros((*load.shape[:-1], self.network.size), complex), self._port_of >= 0
        moved[..., self._port_of[kept]] = load[..., kept]
        return moved

    def at_nodes(self, values: Any) -> Any:
        """`(times, nodes)` values for the original network's nodes, with 0 where it is dead."""
        if len(self.nodes) == self.original.size:
            return values
        return _spread(values, self.node_of)

    def at_meters(self, values: Floats) -> Floats:
        """The same for the meters."""
        return (
            values if len(self.used) == len(self.meter_of) - 1 else _spread(values, self.meter_of)
        )

    def at_branches(self, values: Floats) -> Floats:
        """The same from a column for each closed branch, with 0 where nothing flows."""
        carrying = _inverse(self.branches[self.network.closed], len(self.original.closed))
        return _spread(values, carrying)

    @property
    def closed(self) -> Bools:
        """The status of each of the original network's branches."""
        closed, leader = self.original.closed.copy(), self.original.leader
        for fault in self._faults:
            if fault.kind == H.SWITCH:
                closed[leader == leader[fault.which]] = fault.size != 0
        return closed
