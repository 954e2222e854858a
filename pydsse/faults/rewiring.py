"""Where meters, loads and laterals would be if their phases were permuted.

A permutation gives the true phase for each recorded one, and is known by its number.
"""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from pydsse.arrays import Ints
from pydsse.faults.kind import Faults
from pydsse.grid.circuit import GROUND, NEUTRAL
from pydsse.grid.network import Network
from pydsse.grid.ports import in_usual_order
from pydsse.metering.meters import OWN, PHASE, POSITIONS, TOTAL, Kind, Meters
from pydsse.metering.parts import ends_of_bank

#: The identity comes first, and then those that exchange two phases.
PERMUTATIONS = np.array(
    sorted(permutations(range(3)), key=lambda p: np.sum(np.not_equal(p, range(3))))
)
_EXCHANGES, _ALL = (1, 2, 3), (1, 2, 3, 4, 5)
_MISSING = -9


def permuted(network: Network, node: int, number: float) -> int:
    """The node of the same bus with the permuted phase. Ground and a neutral stay."""
    if node == GROUND or network.phase[node] == NEUTRAL:
        return node
    own = network.nodes_of(node)
    found = own[network.phase[own] == PERMUTATIONS[int(number)][network.phase[node]]]
    return int(found[0]) if len(found) else _MISSING


def loaded_ports(network: Network, node: int) -> Ints:
    at_bus = network.bus_of == network.bus_of[node]
    return np.flatnonzero(
        at_bus & ~network.zero_injection & ~np.isin(np.arange(network.size), network.ref)
    )


def _ends(network: Network, port: int) -> tuple[int, int]:
    return int(network.port_start[port]), int(network.port_end[port])


def hanging_nodes(network: Network, branch: int) -> Ints:
    """An element's nodes at the bus that has phases to spare; none if neither has."""
    own = network.leader == network.leader[branch]
    for side, nodes in enumerate((network.from_node, network.to_node)):
        here = nodes[own & network.has_end[side]]
        if len(here) < len(network.nodes_of(here[0])):
            return here
    return np.zeros(0, dtype=int)


def hanging_node(network: Network, branch: int) -> int:
    """The end of a lateral's branch that lies at the bus on which it hangs."""
    ends = network.from_node[branch], network.to_node[branch]
    return int(
        ends[int(network.bus_of[ends[0]] != network.bus_of[hanging_nodes(network, branch)[0]])]
    )


def load_permutations(network: Network, node: int) -> Iterator[int]:
    """Each exchange of two phases that would move a load of this node's bus."""
    pairs = [_ends(network, port) for port in loaded_ports(network, node)]
    if not pairs or node in network.head or np.isin(network.nodes_of(node), network.pv).any():
        return
    for number in _EXCHANGES:
        moved = [tuple(permuted(network, end, number) for end in pair) for pair in pairs]
        is_real = any(set(old) != set(new) for old, new in zip(pairs, moved, strict=True))
        if is_real and _MISSING not in np.ravel(moved):
            yield number


def lateral_permutations(network: Network, branch: int) -> Iterator[int]:
    """Each other way in which a lateral could hang on its bus. One of a bank has none."""
    nodes, leader = hanging_nodes(network, branch), int(network.leader[branch])
    seen = {tuple(nodes)}
    is_alone = (network.leader[network.bank == network.bank[branch]] == leader).all()
    for number in _ALL if is_alone else ():
        moved = tuple(permuted(network, node, number) for node in nodes)
        if _MISSING not in moved and moved not in seen:
            seen.add(moved)
            yield number


def beside(network: Network, meters: Meters, meter: int, same_phase: bool) -> Ints:
    """Those that share a meter's sensors: of its device and bus, and its voltage, load or bank."""
    is_voltage, bank = meters.are(Kind.VM, Kind.VA), np.append(network.bank, -1)[meters.branch]
    own = (network.bus_of[meters.node] == network.bus_of[meters.node[meter]]) & ~meters.are(
        *POSITIONS
    )
    own &= (bank == bank[meter]) & (is_voltage == is_voltage[meter]) & (meters.across != TOTAL)
    device = meters.device_key
    own &= device == device[meter]
    if same_phase:
        own &= (meters.node == meters.node[meter]) & (meters.across == meters.across[meter])
    return np.flatnonzero(own)


def _moved_meter(network: Network, meters: Meters, meter: int, number: float) -> tuple[int, ...]:
    """Its node, branch and `across` on the permuted phases. One is _MISSING if there is none."""
    node, branch, across = meters.node[meter], meters.branch[meter], meters.across[meter]
    is_injected = branch < 0 and meters.kind[meter] > Kind.VA
    if is_injected and across == OWN and not network.is_plain[node]:
        pair = {permuted(network, end, number) for end in _ends(network, node)}
        ports = [port for port in loaded_ports(network, node) if set(_ends(network, port)) == pair]
        return ports[0] if ports else _MISSING, branch, OWN
    moved = permuted(network, node, number)
    if is_injected and moved != _MISSING:
        across = OWN if network.is_plain[moved] else PHASE
    if branch >= 0:
        nodes, branches = ends_of_bank(network, node, branch)
        branch = branches[nodes == moved][0] if np.sum(nodes == moved) == 1 else _MISSING
    return moved, branch, permuted(network, across, number) if across >= 0 else across


def meter_permutations(network: Network, meters: Meters, group: Ints) -> Iterator[tuple[int, Ints]]:
    """Each other way to connect these meters together, and the meters that it moves."""
    seen: set[object] = {tuple((meters.node[m], meters.branch[m], meters.across[m]) for m in group)}
    for number in _ALL:
        moved = tuple(_moved_meter(network, meters, meter, number) for meter in group)
        if _MISSING not in np.ravel(moved) and moved not in seen:
            seen.add(moved)
            changes = (
                np.array(moved)
                != np.column_stack([meters.node, meters.branch, meters.across])[group]
            )
            yield number, group[changes.any(axis=1)]


def move_meter(network: Network, meters: Meters, meter: int, number: float) -> None:
    """In place, if its bus has those phases."""
    if _MISSING not in (place := _moved_meter(network, meters, meter, number)):
        meters.node[meter], meters.branch[meter], meters.across[meter] = place


def moved_ports(original: Network, mended: Network, node_of: Ints, moves: Faults) -> Ints:
    """For each of the original network's ports, the mended one's that has its load; or -1.

    `moves` are the faults that move a bus's loads.
    """
    ports = node_of[:-1].copy()
    pairs = {_ends(mended, port): port for port in range(mended.size)} if moves else {}
    for bus in {original.bus_of[fault.which] for fault in moves}:
        for port in np.flatnonzero(original.bus_of == bus).tolist():
            one, other = _ends(original, port)
            for fault in (each for each in moves if original.bus_of[each.which] == bus):
                one, other = (permuted(original, end, fault.size) for end in (one, other))
            if _MISSING in (one, other) or original.always_zero[port] or node_of[one] < 0:
                ports[port] = -1 if original.always_zero[port] else ports[port]
                continue
            pair = in_usual_order(int(node_of[one]), int(node_of[other]), mended.phase)
            ports[port] = pairs.get(pair, -1)
    return ports
