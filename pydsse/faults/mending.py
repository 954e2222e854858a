"""The case and the meters as they are once some faults are taken into account."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pydsse.arrays import Bools, Complexes, Floats, Ints
from pydsse.estimation.protocol import Uncertain
from pydsse.faults import rewiring
from pydsse.faults.branches import SWITCH
from pydsse.faults.kind import Fault, Faults, Subject
from pydsse.faults.phases import LOAD_PHASE, METER_PHASE
from pydsse.grid.build import build_network
from pydsse.grid.case import Case
from pydsse.grid.editing import CaseEditor, editor_of
from pydsse.grid.network import Network
from pydsse.metering.meters import OWN, Kind, Meters
from pydsse.metering.parts import ChangedPhasors


def mended_case(network: Network, faults: Iterable[Fault]) -> Case:
    editor = editor_of(network)
    for fault in faults:
        fault.kind.mend(editor, fault)
    return editor.edited()


def moved_meters(network: Network, meters: Meters, faults: Faults) -> Meters:
    """Where the meters really are."""
    meters = meters.copy() if faults else meters
    for fault in faults:
        fault.kind.move_meters(network, meters, fault)
    return meters


def left_out(meters: Meters, faults: Faults) -> Ints:
    """The bad meters, and the injection meters at a node with an unknown injection."""
    return np.concatenate([np.arange(0), *(fault.kind.left_out(fault, meters) for fault in faults)])


def of_network(meters: Meters, faults: Faults) -> Faults:
    """Those of the faults that change the case, and not only the use of a meter."""
    of_case = (fault for fault in faults if fault.kind.subject is not Subject.METER)
    return tuple(fault for fault in of_case if not len(fault.kind.left_out(fault, meters)))


def _inverse(kept: Ints, count: int) -> Ints:
    """Each index's place among the `kept` ones, or -1. The index -1 gives -1."""
    place = np.full(count + 1, -1)
    place[kept] = np.arange(len(kept))
    return place


def _spread(values: Any, place: Ints) -> Any:
    """The columns that an `_inverse` points to, and 0 where it has −1."""
    return np.pad(values, ((0, 0), (0, 1)))[:, place[:-1]]


def _changes(fault: Fault, network: Network, voltage: Complexes) -> ChangedPhasors:
    return fault.kind.phasor_changes(network, fault.which, voltage)


def _mend(fault: Fault, editor: CaseEditor, size: float) -> None:
    fault.kind.mend(editor, fault._replace(size=float(np.clip(size, *fault.kind.bounds))))


class Mended:
    """The supplied part of a mended network, and the meters that measure something in it.

    `nodes`, `branches` and `used` give the index that each of its nodes, branches and meters has
    in the `original` network and list; `node_of`, `branch_of` and `meter_of` lead the other way.
    """

    def __init__(self, original: Network, meters: Meters, faults: Faults = ()) -> None:
        self.original, self._faults = original, faults
        is_same = all(fault.kind == METER_PHASE for fault in faults)
        self.network = network = (
            original if is_same else build_network(mended_case(original, faults))
        )
        self.nodes = np.searchsorted(original.bus_rows, network.bus_rows)
        self.branches = np.searchsorted(original.branch_rows, network.branch_rows)
        self.node_of = _inverse(self.nodes, original.size)
        self.branch_of = _inverse(self.branches, len(original.branch_rows))
        moves = tuple(fault for fault in faults if fault.kind == LOAD_PHASE)
        self._port_of = rewiring.moved_ports(original, network, self.node_of, moves)
        self.used, self.meters = self.placed(moved_meters(original, meters, faults))
        self.meter_of = _inverse(self.used, len(meters))

    def placed(self, meters: Meters) -> tuple[Ints, Meters]:
        """Which of the original network's meters measure something here, and those as its own."""
        node, branch = self.node_of[meters.node], self.branch_of[meters.branch]
        across = np.where(meters.across >= 0, self.node_of[meters.across.clip(0)], meters.across)
        of_port = (meters.branch < 0) & (meters.across == OWN) & ~meters.are(Kind.VM, Kind.VA)
        node[of_port] = self._port_of[meters.node[of_port]]
        is_inside = (node >= 0) & ((branch >= 0) | (meters.branch < 0))
        is_inside &= (across >= 0) | (meters.across < 0)
        has_no_angle = meters.are(Kind.I_ANG) & ~np.append(self.network.closed, True)[branch]
        used = np.flatnonzero(is_inside & ~has_no_angle)
        return used, replace(meters, node=node, branch=branch, across=across)[used]

    def in_original(self, meters: Meters) -> Meters:
        """This network's meters of voltages and flows, as the original network's."""
        across = np.where(meters.across >= 0, self.nodes[meters.across.clip(0)], meters.across)
        branch = np.append(self.branches, -1)[meters.branch]
        return replace(meters, node=self.nodes[meters.node], branch=branch, across=across)

    def index_of(self, fault: Fault) -> int:
        """That of a fault's meter, branch or node here."""
        leads = {Subject.METER: self.meter_of, Subject.BRANCH: self.branch_of}
        return int(leads.get(fault.kind.subject, self.node_of)[fault.which])

    def uncertain(self, parameters: Iterable[tuple[Fault, float]]) -> tuple[Uncertain, ...]:
        """The parameters of these faults that are in this network, each with a deviation."""
        own = ((fault._replace(which=self.index_of(fault)), sd) for fault, sd in parameters)
        return tuple(
            Uncertain(sd, partial(_changes, fault), partial(_mend, fault))
            for fault, sd in own
            if fault.which >= 0
        )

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
            if fault.kind == SWITCH:
                closed[leader == leader[fault.which]] = fault.size != 0
        return closed
