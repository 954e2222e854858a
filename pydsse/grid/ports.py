"""The ports at which loads draw their power: one for each node.

A wye load lies between its node and ground, and that is the node's port. A delta load lies between
two nodes, and one of them stands for it. A node of that bus that stands for no load gets the port
whose current is the sum of theirs, which is zero. Where the loads of a bus form a loop, as a full
delta does, the line currents leave the current around it open. So the load that closes the loop
gets a further node, which exists only to carry that current as a state.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pydsse.arrays import Floats, Ints
from pydsse.grid.circuit import GROUND

#: A loop node lies behind an admittance of this many times its load, so within about 0.1 pu.
_LOOP_STIFFNESS = 10.0
_LEAST_LOAD = 1e-6

Pair = tuple[int, int]


class Ports(NamedTuple):
    """An entry for each node. The loop nodes follow the others."""

    start: Ints  # its current enters the network here
    end: Ints  # and returns from here, or from GROUND
    of_currents: sparse.csr_array  # the ports' currents are this times the nodes' injected ones,
    of_voltages: sparse.csr_array  # plus this times the voltages


def in_usual_order(one: int, other: int, phase: Ints) -> Pair:
    """A node before ground, and two phases as ab, bc or ca."""
    is_usual = other == GROUND or (one != GROUND and (phase[other] - phase[one]) % 3 == 1)
    return (one, other) if is_usual else (other, one)


def _forest(pairs: list[Pair]) -> tuple[dict[int, Pair], list[Pair]]:
    """The port of each node that these pairs touch, and the pairs that close loops."""
    port: dict[int, Pair] = {GROUND: (GROUND, GROUND)}
    left, loops = sorted(pairs, key=lambda pair: pair[1] != GROUND), []
    while left:
        pair = next((p for p in left if p[0] in port or p[1] in port), left[0])
        left.remove(pair)
        if pair[0] not in port and pair[1] not in port:
            port[pair[1]] = pair[1], GROUND
        if new := [node for node in pair if node not in port]:
            port[new[0]] = pair
        else:
            loops.append(pair)
    del port[GROUND]
    return port, loops


def _incidence(nodes: list[int], pairs: list[Pair]) -> Floats:
    rows = [[(node == start) - (node == end) for start, end in pairs] for node in nodes]
    return np.array(rows, dtype=float)


def find_ports(bus: Ints, loads: dict[Pair, float]) -> Ports:
    """`bus` is that of each node, and `loads` the apparent power between each pair of them."""
    at_bus = defaultdict(list)
    for pair in loads:
        at_bus[bus[pair[0]]].append(pair)
    pairs = [(node, GROUND) for node in range(len(bus))]
    mixing = {(node, node): 1.0 for node in range(len(bus))}
    looping: dict[Pair, float] = defaultdict(float)
    for _, own in sorted(at_bus.items()):
        if all(end == GROUND for _, end in own):
            continue
        port, loops = _forest(own)
        nodes = list(port)
        inverse = np.linalg.inv(_incidence(nodes, list(port.values()))).round()
        mixing |= {(nodes[i], nodes[k]): float(entry) for (i, k), entry in np.ndenumerate(inverse)}
        for node, pair in port.items():
            pairs[node] = pair
        for pair, shares in zip(loops, (inverse @ _incidence(nodes, loops)).T, strict=True):
            loop, y = len(pairs), _LOOP_STIFFNESS * max(loads[pair], _LEAST_LOAD)
            pairs.append(pair)
            for node, share in [(loop, 1.0), *zip(nodes, -shares, strict=True)]:
                looping[node, loop] += share * y
                looping[node, pair[0]] -= share * y

    def matrix(entries: dict[Pair, float]) -> sparse.csr_array:
        kept = {at: entry for at, entry in entries.items() if entry}
        at = np.array(list(kept), dtype=int).reshape(-1, 2).T
        return sparse.csr_array((list(kept.values()), tuple(at)), (len(pairs), len(pairs)), float)

    start, end = np.array(pairs).T
    return Ports(start, end, matrix(mixing), matrix(looping))
