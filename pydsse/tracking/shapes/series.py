"""A series is the P or the Q of one port, or of all the ports of a bus, as a meter reads it.

Its *code* is twice its place, plus 1 for a Q. The place is the port's node, or for a total the
network's size plus its bus's first node.
"""

import numpy as np
from scipy import sparse

from pydsse.arrays import Floats, Ints
from pydsse.grid.network import Network
from pydsse.metering.meters import INJECTIONS, OWN, TOTAL, Kind, Meters


def series_codes(network: Network, meters: Meters) -> Ints:
    """For each meter; −1 if it does not read a load or a generator."""
    bus, is_total = network.bus_of[meters.node], meters.across == TOTAL
    is_load = meters.are(*INJECTIONS) & (is_total | (meters.across == OWN))
    is_load &= ~np.isin(bus, network.bus_of[network.head])
    place = np.where(is_total, network.size + network.first_node[bus], meters.node)
    return np.where(is_load, 2 * place + meters.are(Kind.Q_INJ), -1)


def positions(codes: Ints, among: Ints) -> Ints:
    """The place of each code among ascending ones, or −1."""
    found = np.searchsorted(among, codes)
    return np.where(np.append(among, -2)[found] == codes, found, -1)


def _shares_of_totals(network: Network) -> Floats:
    """Each port's share of its bus's power: as in the case, or else an equal one."""
    size, bus = np.abs(network.load) + np.abs(network.generation), network.bus_of
    size = np.where(np.bincount(bus, size)[bus] > 0, size, network.may_inject)
    return size / np.bincount(bus, size)[bus].clip(min=1e-300)


def port_shares(network: Network, codes: Ints) -> sparse.csr_array:
    """`(2·ports, series)`: how these series, in ascending order, are shared among the ports.

    A port's own series wins over its bus's total.
    """
    every = np.arange(2 * network.size)
    first = network.first_node[network.bus_of].repeat(2)
    own = positions(every, codes)
    total = positions(2 * (network.size + first) + every % 2, codes)
    series = np.where(own >= 0, own, total)
    share = np.where(own >= 0, 1, _shares_of_totals(network).repeat(2))
    rows = np.flatnonzero((series >= 0) & (share > 0))
    return sparse.csr_array((share[rows], (rows, series[rows])), (len(every), len(codes)))


def injecting_nodes(network: Network, codes: Ints) -> Ints:
    """Those that have a share of these series."""
    return np.unique(port_shares(network, np.unique(codes)).nonzero()[0] // 2)
