"""What each meter reads, as a sum of parts, each of which is one of the network's phasors.

A magnitude or an angle is that of the sum of its parts. A power is the sum of U conj(I) over its
parts, where I is the phasor and U the voltage between two nodes.
"""

from collections.abc import Iterator
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.grid.circuit import GROUND
from pydsse.grid.network import Network
from pydsse.metering.meters import FLOWS, MEAN, OWN, PHASE, TOTAL, Kind, Meters
from pydsse.metering.sharing import COMPONENT_WEIGHTS, balanced_loads


class Phasor(IntEnum):
    """In the order in which they are stacked."""

    VOLTAGE = 0
    PORT = 1
    INJECTED = 2
    FROM = 3
    TO = 4
    TO_GROUND = 5  # only where there are neutrals


class Parts(NamedTuple):
    """In the order of the meters."""

    meter: Ints
    phasor: Ints  # a row of `phasors`
    scale: Floats
    plus: Ints
    minus: Ints  # or GROUND


def first_row(network: Network, phasor: int | Ints) -> Any:
    return np.cumsum([0, *3 * [network.size], *2 * [len(network.closed)]])[phasor]


@lru_cache(maxsize=2)
def phasors(network: Network) -> sparse.csr_array:
    """Every `Phasor` of the network is a row of this times the voltages."""
    own = sparse.eye_array(network.size, dtype=complex, format="csr")
    blocks = [own, network.y_port, network.y_bus, network.y_from, network.y_to]
    if len(network.neutrals.nodes):
        blocks.append(network.neutrals.to_ground)
    return sparse.vstack(blocks, "csr")


def line_to_line_base(network: Network, one: Ints, other: Ints) -> Floats:
    """In the base to neutral: √3, or 2 between the two halves of a centre-tapped winding."""
    apart = np.abs(np.angle(network.flat_voltage[one] / network.flat_voltage[other]))
    return np.where(apart > np.radians(165), 2.0, np.sqrt(3))


def ends_of_bank(network: Network, node: int, branch: int) -> tuple[Ints, Ints]:
    """Node and branch of the ends that a branch's bank has at a node's bus."""
    own = np.flatnonzero(network.bank == network.bank[branch])
    nodes = np.array([network.from_node[own], network.to_node[own]])
    here = (network.bus_of[nodes] == network.bus_of[node]) & network.has_end[:, own]
    return nodes[here], np.broadcast_to(own, nodes.shape)[here]


def _phases_of_total(network: Network, node: int, branch: int) -> tuple[Ints, Ints]:
    if branch >= 0:
        return ends_of_bank(network, node, branch)
    nodes = network.nodes_of(node)
    return nodes, np.full(len(nodes), -1)


def parts_of(network: Network, meters: Meters) -> Parts:
    is_voltage, is_total = meters.are(Kind.VM, Kind.VA), meters.across == TOTAL
    places = zip(meters.node[is_total], meters.branch[is_total], strict=True)
    totals = [_phases_of_total(network, *at) for at in places]
    count = 1 + (is_voltage & (meters.across >= 0))
    count[is_total] = [len(nodes) for nodes, _ in totals]
    count[is_component := meters.across <= MEAN] = 3
    meter = np.repeat(np.arange(len(meters)), count)
    node, branch, across = meters.node[meter], meters.branch[meter], meters.across[meter]
    if totals:
        node[across == TOTAL], branch[across == TOTAL] = np.concatenate(totals, axis=1)
    scale, between = np.ones(len(meter)), np.flatnonzero(count[meter] * is_voltage[meter] == 2)
    base = line_to_line_base(network, node[between], across[between])
    scale[between] = np.resize([1, -1], len(between)) / base
    node[between[1::2]] = across[between[1::2]]
    if is_component.any():
        ports, own = balanced_loads(network), across <= MEAN
        load = np.searchsorted(
            network.bus_of[ports[:, 0]], network.bus_of[meters.node[is_component]]
        )
        node[own], across[own] = ports[load].ravel(), OWN
        scale[own] = COMPONENT_WEIGHTS[MEAN - meters.across[is_component]].ravel()
    at_to_end = node != np.append(network.from_node, -1)[branch]
    of_node = np.where(is_voltage[meter], Phasor.VOLTAGE, Phasor.PORT + (across != OWN))
    of_node[is_voltage[meter] & (across == PHASE)] = Phasor.TO_GROUND
    scale[np.append(network.is_neutral, False)[branch] & meters.are(*FLOWS)[meter]] = 0
    phasor = np.where(branch >= 0, Phasor.FROM + at_to_end, of_node)
    row = first_row(network, phasor) + np.where(branch >= 0, branch, node)
    is_port = phasor == Phasor.PORT
    plus = np.where(is_port, network.port_start[node], node)
    minus = np.where(is_port, network.port_end[node], across.clip(min=GROUND))
    return Parts(meter, row, scale, plus, minus)


#: Rows of `phasors`, each with its change in each snapshot.
ChangedPhasors = Iterator[tuple[int, Complexes]]


def injected(network: Network, node: int, current: Complexes) -> ChangedPhasors:
    """What a further current that leaves a node does to its injection and to the ports."""
    yield first_row(network, Phasor.INJECTED) + node, current
    mixing = network.port_mixing
    for entry in range(mixing.indptr[node], mixing.indptr[node + 1]):
        yield first_row(network, Phasor.PORT) + mixing.indices[entry], mixing.data[entry] * current
