"""Finds parts of a radial network that have lost their supply, or have it back.

Such a part need not spoil the fit, since zero flows keep Kirchhoff's laws. It shows in what its
meters read.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats
from pydsse.events.constants import EVENTS
from pydsse.events.search.switches import closable, spanning_tree
from pydsse.faults.branches import POSSIBLE_OUTAGE, SWITCH
from pydsse.faults.kind import Fault
from pydsse.faults.mending import Mended
from pydsse.metering.meters import ANGLES, Kind, Meters
from pydsse.metering.sharing import balanced_loads


class Signs(NamedTuple):
    """What each meter's reading says of the supply."""

    dark: Bools  # no voltage
    idle: Bools  # no power or current
    live: Bools  # a voltage, or more power or current than noise would give
    loaded: Bools  # far more
    heavy: Bools  # so much that no drift would end it within a round

    @classmethod
    def of(cls, meters: Meters, value: Floats, sigma: Floats, usable: Bools) -> Signs:
        is_vm, size = meters.are(Kind.VM) & usable, np.abs(value) / sigma
        flows = usable & ~is_vm & ~meters.are(*ANGLES)
        lit = is_vm & (value > EVENTS.live_pu)
        return cls(
            is_vm & (value < EVENTS.dark_pu),
            flows & (size < EVENTS.nothing),
            lit | flows & (size >= EVENTS.nothing),
            lit | flows & (size > EVENTS.something),
            flows & (size > EVENTS.plenty),
        )


class Opening(NamedTuple):
    fault: Fault
    rivals: list[Fault]


def _one_of_each_load(mended: Mended, chosen: Bools) -> Bools:
    """The phases of a load that the case has balanced are switched together, and count once."""
    if not chosen.any():
        return chosen
    load, ports = np.arange(mended.network.size), balanced_loads(mended.network)
    load[ports] = ports[:, :1]
    first = np.unique(load[mended.meters.node[chosen]], return_index=True)[1]
    return np.isin(np.arange(len(chosen)), np.flatnonzero(chosen)[first])


def lost_supply(mended: Mended, signs: Signs, was_loaded: Bools) -> list[Opening]:
    """The branches beyond which all is dead.

    That takes a voltage of zero and one more such reading. If only two or more loads
    have just vanished, it is a possible outage. Zeros are not believed at all while a bus that
    must be live reads one too.
    """
    network, meters, used = mended.network, mended.meters, mended.used
    dark, idle = signs.dark[used], signs.idle[used]
    vanished = _one_of_each_load(mended, idle & was_loaded[used] & meters.are(Kind.P_INJ))
    if not dark.any() and vanished.sum() < 2:
        return []
    order, parent, branch = spanning_tree(network)
    far = meters.far_node(network)
    metered = np.where((far >= 0) & (branch[far] == meters.branch), far, meters.node)
    in_loop = np.setdiff1d(np.flatnonzero(network.closed), branch)
    own = np.column_stack(
        [
            np.bincount(metered, votes, network.size)
            for votes in (signs.live[used], dark, dark | idle, vanished)
        ]
    )
    own[
        np.concatenate([network.head, network.from_node[in_loop], network.to_node[in_loop]]), 0
    ] += 1
    below = own.copy()
    for node in order[::-1][parent[order[::-1]] >= 0]:
        below[parent[node]] += below[node]
    fed, together = np.flatnonzero(branch >= 0), np.zeros((len(network.closed), own.shape[1]))
    np.add.at(together, network.leader[branch[fed]], below[fed])
    below[fed] = together[network.leader[branch[fed]]]  # an element opens on all its phases
    live, darks, zeros, loads = below.T
    is_dark = (darks > 0) & (zeros > 1)
    is_dead = (live == 0) & (is_dark | (loads > 1))
    openings: dict[int, Opening] = {}
    for node in fed[(is_dead & (live[parent] > 0))[fed]]:
        passed = [node]
        while (
            not own[node, 2] and len(next_ := np.flatnonzero((parent == node) & (zeros > 0))) == 1
        ):
            passed.append(node := next_[0])
        path = mended.branches[network.leader[branch[passed]]].tolist()
        if path[0] not in openings or len(path) <= len(openings[path[0]].rivals):
            kind = SWITCH if is_dark[passed[0]] else POSSIBLE_OUTAGE
            faults = [Fault(kind, each, 0.0) for each in path[::-1]]
            openings[path[0]] = Opening(faults[0], faults[1:])
    is_cut_off = np.zeros(network.size, dtype=bool)
    for node in order[parent[order] >= 0]:
        is_cut_off[node] = is_cut_off[parent[node]] or is_dead[node]
    is_cut_off[network.head] = is_cut_off.any() and not signs.live[used].any()
    return list(openings.values()) if is_cut_off[metered[dark]].all() else []


def beyond(mended: Mended, meters: Meters, branch: int) -> Bools:
    """The meters that would be without supply if this branch were open."""
    closed = mended.closed & (np.arange(len(mended.closed)) != branch)
    return ~mended.original.supplied(closed)[meters.node]


def regained_supply(mended: Mended, meters: Meters, signs: Signs) -> list[Opening]:
    """For each dead part whose meters read something, an open branch that would feed it."""
    original, closed = mended.original, mended.closed
    is_dead = mended.node_of[:-1] < 0
    if not (signs.loaded & is_dead[meters.node]).any():
        return []
    feeding: dict[bytes, list[Fault]] = defaultdict(list)
    usable = np.append(np.unique(original.leader[original.closed]), closable(original))
    border = is_dead[original.from_node[usable]] != is_dead[original.to_node[usable]]
    for branch in usable[border].tolist():
        gained = original.supplied(closed | (np.arange(len(closed)) == branch)) & is_dead
        inside = signs.loaded & gained[meters.node]
        if (signs.dark & gained[meters.node]).any():
            continue  # a smart meter's mean may still hold some of the time with supply
        if inside.sum() > 1 or (inside & meters.are(Kind.VM)).any():
            feeding[gained.tobytes()].append(Fault(SWITCH, branch, 1.0))
    return [Opening(first, others) for first, *others in feeding.values()]
