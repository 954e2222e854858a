"""Measurements that no meter made: pseudo-measurements and synthetic measurements.

A pseudo-measurement is the forecast of a load. A synthetic one is a value from the previous
estimate, so it adds degrees of freedom but no independent information.
"""

import math

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.estimation.equations.system import System
from pydsse.grid.network import Network
from pydsse.metering.holding import Held
from pydsse.metering.meters import (
    FLOWS,
    INJECTIONS,
    PSEUDO,
    SYNTHETIC,
    Kind,
    Meters,
    branch_ends,
    injections_at,
)
from pydsse.metering.observability import Redundancy


def pseudo_meters(network: Network, meters: Meters, zero_nodes: Ints) -> Meters:
    """P and Q at each load or generator that has no such meter, the sources apart."""
    nodes = np.setdiff1d(np.arange(network.size), np.concatenate([network.ref, zero_nodes]))
    candidates = Meters.at(INJECTIONS, nodes, PSEUDO)
    return candidates[candidates.absent_from(meters)]


def _weakest_first(index: Floats, redundancy: Redundancy) -> Ints:
    """Critical measurements, then members of critical sets, then the rest by innovation index."""
    in_set = np.zeros(len(index), dtype=bool)
    for members in redundancy.critical_sets:
        in_set[members] = True
    return np.lexsort((index.round(6), ~in_set, ~redundancy.critical))


def synthetic_meters(system: System, index: Floats, redundancy: Redundancy, grl: float) -> Meters:
    """Unmetered quantities beside the weakest measurements, until the GRL reaches `grl`."""
    network, meters = system.network, system.meters
    node, branch = branch_ends(network)
    injecting = np.setdiff1d(np.arange(network.size), system.zero_nodes)
    candidates = (
        injections_at(network, injecting, SYNTHETIC)
        + Meters.at(FLOWS, node, SYNTHETIC, branch)
        + Meters.at([Kind.VM], np.arange(network.shown), SYNTHETIC)
    )
    candidates = candidates[candidates.absent_from(meters)]
    family = np.array([0, 1, 1, 2, 1, 2, 1, 2])  # by Kind: voltage, active or reactive side
    need = np.full((network.size + 1, 3), len(meters))  # rank of the weakest one at a node
    order = _weakest_first(index, redundancy)
    for end in (meters.node, meters.far_node(network)):
        np.minimum.at(need, (end[order], family[meters.kind[order]]), np.arange(len(order)))
    rank = need[candidates.node, family[candidates.kind]]
    wanted = max(0, math.ceil(grl * network.state_count - 1e-9) - len(meters))
    return candidates[np.sort(np.argsort(rank, kind="stable")[:wanted])]


def with_columns(held: Held, value: Floats, sigma: Floats, before: Held | None = None) -> Held:
    """Append pseudo or synthetic measurements. Their age is in their σ already."""
    shape = (len(held), np.shape(value)[-1])
    more = (np.broadcast_to(each, shape) for each in (value, sigma, 0.0))
    both = zip((held.value, held.sigma, held.age), more, strict=True)
    value, sigma, age = (np.hstack(pair) for pair in both)
    return Held(held.time, value, sigma, age, before)
