"""Sections that a case has without supply, and that closing a switch would bring to life."""

from dataclasses import replace

import numpy as np

from pydsse.arrays import Bools, Ints
from pydsse.errors import InputError
from pydsse.grid import case as mp
from pydsse.grid.build import build_network
from pydsse.grid.case import Case
from pydsse.grid.circuit import Device
from pydsse.grid.conductors import components, supplied_nodes
from pydsse.grid.network import Network


def _feeding(
    section: Ints, ends: Ints, is_live: Bools, can_close: Bools
) -> tuple[list[int], Bools]:
    """One switch for each section that can be reached, and all the buses that are then live."""
    switches, is_live = list[int](), is_live.copy()
    while (border := can_close & (is_live[ends].sum(axis=1) == 1)).any():
        switches.append(int(border.argmax()))
        is_live |= np.isin(section, section[ends[switches[-1]]])
    return switches, is_live


def _balanced(case: Case) -> tuple[Case, Ints]:
    bus, branch = case.bus.copy(), case.branch.copy()
    order = np.argsort(bus[:, mp.BUS_I])
    ends = order[np.searchsorted(bus[order, mp.BUS_I], branch[:, :2])]
    is_live = bus[:, mp.BUS_TYPE] != mp.ISOLATED
    inside = (branch[:, mp.BR_STATUS] != 0) & ~is_live[ends].any(axis=1)
    can_close = np.hypot(branch[:, mp.BR_R], branch[:, mp.BR_X]) > 0
    switches, is_fed = _feeding(components(len(bus), *ends[inside].T), ends, is_live, can_close)
    branch[is_live[ends].sum(axis=1) == 1, mp.BR_STATUS] = 0
    bus[is_fed & ~is_live, mp.BUS_TYPE], branch[switches, mp.BR_STATUS] = mp.PQ, 1
    if not case.foreign:
        return replace(case, bus=bus, branch=branch), np.array(switches, dtype=int) + 1
    now, before = (case.foreign.end_shunts(m[:, mp.BR_STATUS] != 0) for m in (branch, case.branch))
    mp.add_shunts(bus, ends, case.base_mva * (now - before))
    return replace(case, bus=bus, branch=branch), case.foreign.branch_names[switches]


def _unbalanced(case: Case) -> tuple[Case, Ints]:
    assert case.circuit
    circuit, elements = case.circuit, case.circuit.elements.copy()
    count, bus = len(circuit.buses), circuit.nodes.bus[circuit.ends.node]
    ends = np.tile([count, -1], (len(elements), 1))
    np.minimum.at(ends[:, 0], circuit.ends.element, bus)
    np.maximum.at(ends[:, 1], circuit.ends.element, bus)
    is_live = np.isin(
        np.arange(count), circuit.nodes.bus[supplied_nodes(circuit) & ~circuit.nodes.is_inner]
    )
    can_close = ~elements.closed & (elements.device != Device.SHUNT)
    section = components(count, *ends[elements.closed & (elements.device != Device.SHUNT)].T)
    switches = _feeding(section, ends, is_live, can_close)[0]
    elements.closed[switches] = True
    elements.closed[
        np.isin(elements.name, [f"{name} (open)" for name in elements.name[switches]])
    ] = False
    return replace(case, circuit=replace(circuit, elements=elements)), elements.name[switches]


def with_dead_sections(network: Network) -> Network | None:
    """The network with one switch closed to each such section; None if it has no such section.

    Those switches are `open_at_first`.
    """
    case, switches = (_unbalanced if network.has_phases else _balanced)(network.case)
    if not len(switches):
        return None
    try:
        whole = build_network(case)
    except InputError:  # such a section is not fit to be modelled, so its readings stay refused
        return None
    whole.open_at_first = np.unique(whole.leader[np.isin(whole.branch_label, switches)])
    return whole
