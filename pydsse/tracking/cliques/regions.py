"""Which explanations of an update's innovations can be applied together.

The flow meters that report cut the network into *regions*, and a bus whose injection reports is an
*enclave* in its region. The loads of one region look alike. The last region holds what moves
everything: the common factors and the sources. A region with a likelier explanation next to it
joins that one's *basin*, and each basin then gets one explanation, as a whole network does in the
exact filter.
"""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.kernels.compiler import allocating_kernel, allocating_routine, routine
from pydsse.tracking.constants import TRACKING

_RELAYS = 3


class Topology(NamedTuple):
    buses: int
    links: Ints  # (links, 2): the pairs of buses that a closed branch joins
    meter_bus: Ints
    meter_link: Ints  # or -1
    reads_injection: Bools
    group_bus: Ints  # of each group of states, or -1 if it moves everything


class Regions(NamedTuple):
    """A region has the number of one of its buses, and an enclave that of its bus plus `buses`."""

    of_group: Ints
    of_meter: Ints  # (arrivals, 2): on its two sides
    borders: Ints  # (borders, 2): two regions across a metered link, or a region and its enclave
    is_empty: Bools  # it has no loads, and so passes on what its neighbours show


@routine
def _root(leader: Ints, bus: int) -> int:
    while leader[bus] != bus:
        leader[bus] = leader[leader[bus]]
        bus = leader[bus]
    return bus


@allocating_routine
def _joined(topology: Topology, is_cut: Bools) -> Ints:
    """The region of each bus."""
    leader = np.arange(topology.buses)
    for link in range(len(is_cut)):
        if not is_cut[link]:
            leader[_root(leader, topology.links[link, 0])] = _root(leader, topology.links[link, 1])
    for bus in range(topology.buses):
        leader[bus] = _root(leader, bus)
    return leader


@allocating_kernel
def partition(topology: Topology, meters: Ints) -> Regions:
    buses, links = topology.buses, topology.links
    is_cut, is_read = np.zeros(len(links) + 1, np.bool_), np.zeros(buses, np.bool_)
    for meter in meters:
        is_cut[topology.meter_link[meter]] = True
        is_read[topology.meter_bus[meter]] |= topology.reads_injection[meter]
    region, size = _joined(topology, is_cut[:-1]), np.zeros(buses, np.int64)
    for own in region:
        size[own] += 1
    borders, count = np.empty((len(links) + buses, 2), np.int64), 0
    for link in range(len(links)):
        if is_cut[link]:
            borders[count, 0], borders[count, 1] = region[links[link, 0]], region[links[link, 1]]
            count += 1
    home = np.full(buses + 1, 2 * buses)
    for bus in range(buses):
        home[bus] = buses + bus if is_read[bus] and size[region[bus]] > 1 else region[bus]
        if home[bus] != region[bus]:
            borders[count, 0], borders[count, 1] = region[bus], home[bus]
            count += 1
    of_meter = np.empty((len(meters), 2), np.int64)
    for i, meter in enumerate(meters):
        link = topology.meter_link[meter]
        for side in range(2):
            of_meter[i, side] = (
                region[links[link, side]] if link >= 0 else home[topology.meter_bus[meter]]
            )
    of_group = np.empty(len(topology.group_bus), np.int64)
    is_empty = np.ones(2 * buses + 1, np.bool_)
    for group, bus in enumerate(topology.group_bus):
        of_group[group], is_empty[home[bus]] = home[bus], False
    return Regions(of_group, of_meter, borders[:count], is_empty)


@routine
def _is_above(log_odds: Floats, region: int, other: int) -> bool:
    return (log_odds[region], region) > (log_odds[other], other)


@routine
def _look(log_odds: Floats, uphill: Ints, region: int, other: int) -> None:
    if _is_above(log_odds, other, uphill[region]):
        uphill[region] = other


@allocating_routine
def _shown(regions: Regions, log_odds: Floats) -> Ints:
    """Which region each stands for: itself or, if it is empty, the likeliest across its borders."""
    shown, buses = np.arange(len(log_odds)), len(log_odds) // 2
    for _ in range(_RELAYS):
        for border in range(len(regions.borders)):
            for side in range(2 * (regions.borders[border, 1] < buses)):
                own, other = regions.borders[border, side], regions.borders[border, 1 - side]
                if regions.is_empty[own]:
                    _look(log_odds, shown, own, shown[other])
    return shown


@allocating_routine
def basins(regions: Regions, log_odds: Floats) -> Ints:
    """For each region, the one that is reached by going on to likelier neighbours."""
    shown, uphill, last = _shown(regions, log_odds), np.arange(len(log_odds)), len(log_odds) - 1
    for border in range(len(regions.borders)):
        a, b = regions.borders[border, 0], regions.borders[border, 1]
        is_enclave = b >= last // 2
        _look(log_odds, uphill, a, b if is_enclave else shown[b])
        _look(log_odds, uphill, b, a if is_enclave else shown[a])
    for region in range(last):
        _look(log_odds, uphill, last, region)
    best = uphill[last]
    for region in range(last):
        is_echo = log_odds[region] < max(log_odds[last], TRACKING.echo_share * log_odds[best])
        if uphill[region] == region and is_echo:
            uphill[region] = best
    for region in range(len(uphill)):
        uphill[region] = _root(uphill, region)
    return uphill
