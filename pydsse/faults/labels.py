"""Where a fault is, and what it is called."""

import numpy as np

from pydsse.faults.kind import OF_METER, OF_NODE, PARAMETERS, REWIRINGS, Fault, H
from pydsse.faults.rewiring import hanging_node, recorded_and_true
from pydsse.grid.network import Network
from pydsse.metering.meters import Meters, place_name


def place_of(fault: Fault, network: Network, meters: Meters) -> tuple[int, str, int]:
    """Its node, its phase as the records have it, and its branch or -1."""
    which = fault.which
    if fault.kind in (*OF_METER, H.METER_PHASE):
        return (
            meters.node[which],
            meters[which : which + 1].phases(network)[0],
            meters.branch[which],
        )
    if fault.kind in OF_NODE:
        return which, network.port_name[which], -1
    if fault.kind == H.LOAD_PHASE:
        return which, recorded_and_true(fault, network, meters)[0], -1
    if fault.kind == H.BRANCH_PHASE:
        return hanging_node(network, which), recorded_and_true(fault, network, meters)[0], which
    phases = network.phase_name[network.from_node[(network.leader == which) & network.has_end[0]]]
    return network.from_node[which], "".join(np.sort(phases)) * (len(phases) < 3), which


def label(fault: Fault, network: Network, meters: Meters, in_full: bool = False) -> str:
    """Such as "bias p_flow 2→3", "switch 8-21 closed", "injection 6" or "phase 611.c on a".

    `in_full` tells a resistance from a reactance, and a conductance from a susceptance.
    """
    name = H(fault.kind).name.lower() if in_full and fault.kind in PARAMETERS else fault.cause
    if fault.kind in (*OF_METER, H.METER_PHASE):
        meter = meters[fault.which : fault.which + 1]
        place = meter.name[0] or meter.labels(network)[0]
    else:
        node, phase, branch = place_of(fault, network, meters)
        far = None
        if branch >= 0:
            far = network.bus_label[network.from_node[branch] + network.to_node[branch] - node]
        place = place_name(network.bus_label[node], phase, far, "-")
    if fault.kind in REWIRINGS:
        return f"{name} {place} on {recorded_and_true(fault, network, meters)[1]}"
    return f"{name} {place}" + (" closed" if fault.size else " open") * (fault.kind == H.SWITCH)
