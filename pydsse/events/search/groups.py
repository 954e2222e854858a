"""The channels of one device, and the phases of one shunt, that can go wrong together."""

from collections.abc import Iterator

import numpy as np

from pydsse.arrays import Bools, Ints
from pydsse.faults.injections import SUSCEPTANCE
from pydsse.faults.kind import Fault, FaultKind, Faults, Scene, Subject
from pydsse.faults.meters import ERRATIC, GAIN, OFFSET, REVERSED, STUCK
from pydsse.grid.network import Network
from pydsse.metering.meters import ANGLES, POWERS, Kind, Meters

_MOST_LEADS = 2


def current_transformers(network: Network, meters: Meters) -> Ints:
    """A number for each set of them: of one device, and at one load or one end of a branch."""
    bank = np.append(network.bank, -1)[meters.branch]
    places = np.column_stack([meters.devices(network), network.bus_of[meters.node], bank])
    return np.unique(places, axis=0, return_inverse=True)[1].ravel()


def _of_device(lead: Fault, scene: Scene, is_used: Bools) -> Iterator[Faults]:
    meters, device = scene.meters, scene.meters.devices(scene.network)
    own, transformer = (
        is_used & (device == device[lead.which]),
        current_transformers(scene.network, meters),
    )
    here, reading = own & (transformer == transformer[lead.which]), scene.reading[lead.which]
    gain, offset = (
        (lead.size, lead.size * reading) if lead.kind == GAIN else (lead.size / reading, lead.size)
    )
    sets: list[tuple[FaultKind, Bools, float]] = [
        (GAIN, own & meters.are(Kind.VM), gain),
        (GAIN, here & meters.are(*POWERS, Kind.I_MAG), gain),
        (OFFSET, own & meters.are(*ANGLES), offset),
        (REVERSED, here & meters.are(*POWERS), -2.0),
        (REVERSED, own & meters.are(*POWERS), -2.0),
        (STUCK, own & scene.is_frozen, offset),
        (ERRATIC, own & (scene.snapshots > 1) & ~scene.is_frozen[lead.which], offset),
    ]
    for kind, chosen, size in sets:
        if chosen[lead.which] and chosen.sum() > 1 and np.isfinite(size):
            members = dict.fromkeys([lead.which, *np.flatnonzero(chosen).tolist()])
            yield tuple(Fault(kind, each, float(size)) for each in members)


def _of_bank(lead: Fault, network: Network) -> Iterator[Faults]:
    nodes = network.nodes_of(lead.which)
    if lead.which in (nodes := nodes[network.may_inject[nodes]]) and len(nodes) == 3:
        yield tuple(lead._replace(which=node) for node in nodes.tolist())


def fault_groups(shortlist: list[Fault], scene: Scene, is_used: Bools) -> list[Faults]:
    """Each of the likeliest faults with the same on its fellows, in the ways that occur."""
    groups: dict[frozenset[tuple[FaultKind, int]], Faults] = {}
    of_meters = {f.which: f for f in shortlist[::-1] if f.kind.subject is Subject.METER}
    leads = [f for f in shortlist if f.kind.subject is Subject.METER and of_meters[f.which] is f]
    found = [each for lead in leads[:_MOST_LEADS] for each in _of_device(lead, scene, is_used)]
    shunts = [fault for fault in shortlist if fault.kind == SUSCEPTANCE][: 3 * _MOST_LEADS]
    for group in found + [each for lead in shunts for each in _of_bank(lead, scene.network)]:
        groups.setdefault(frozenset(fault[:2] for fault in group), group)
    return list(groups.values())
