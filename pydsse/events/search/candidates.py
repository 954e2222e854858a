"""The faults that are worth trying, from a linear screening of all that could be."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from pydsse.arrays import Bools, Floats, Ints
from pydsse.events.fit.directions import Linearised
from pydsse.events.fit.fitter import Assumed
from pydsse.faults.injections import CONDUCTANCE, SUSCEPTANCE
from pydsse.faults.kind import Fault, Subject
from pydsse.faults.registry import KINDS
from pydsse.metering.meters import INJECTIONS

_MOST_ENTRIES = 5_000_000  # candidates × equations in one screening
_FOR_EACH_NODE = 20  # candidates, roughly
_LEAST_NODES = 8
SHUNTS = (CONDUCTANCE, SUSCEPTANCE)


def most_nodes(assumed: Assumed) -> int:
    """As many as can be screened at once."""
    return max(_LEAST_NODES, _MOST_ENTRIES // (_FOR_EACH_NODE * len(assumed.system.equations)))


def neighbourhood(mean: Linearised, node: int) -> Bools:
    """The nodes to screen: all, or those near one node and near the likeliest unknown injection.

    The residuals of a fault on a trunk can be largest far from it.
    """
    mended, most = mean.assumed.mended, most_nodes(mean.assumed)
    network = mended.network
    if most >= network.size:
        return np.ones(network.size, dtype=bool)
    nodes = np.flatnonzero(network.may_inject)
    shunts = [Fault(kind, own) for own in mended.nodes[nodes].tolist() for kind in SHUNTS]
    likeliest = nodes[mean.rough_reductions(shunts).reshape(-1, 2).sum(axis=1).argmax()]
    orders = (breadth_first_order(network.adjacency, each, False)[0] for each in (node, likeliest))
    near = np.concatenate([order[: most // 2] for order in orders])
    return np.isin(network.bus_of, network.bus_of[near])


def _is_forecast(assumed: Assumed) -> Bools:
    """The nodes of loads without a meter. Any further power there is just part of that load."""
    network, meters = assumed.mended.network, assumed.mended.meters
    metered = network.bus_of[meters.node[meters.are(*INJECTIONS)]]
    return np.isin(np.arange(network.size), assumed.pseudo.node) & ~np.isin(network.bus_of, metered)


def possible_faults(assumed: Assumed, near: Bools, tested: Bools, snapshots: int) -> list[Fault]:
    """Of every kind that can be screened: at the `near` nodes, and on their `tested` meters."""
    mended, network = assumed.mended, assumed.mended.network
    inside = network.closed & (near[network.from_node] | near[network.to_node])
    places = {
        Subject.METER: (mended.used, tested & near[mended.meters.node]),
        Subject.BRANCH: (mended.branches, inside & (network.leader == np.arange(len(inside)))),
        Subject.NODE: (mended.nodes, near & ~_is_forecast(assumed)),
    }
    faults = []
    for kind in KINDS.values():
        if kind.subject in places:
            index, is_near = places[kind.subject]
            chosen = index[is_near & kind.screened_at(network, mended.meters, snapshots)]
            faults += [Fault(kind, which) for which in chosen.tolist()]
    return faults


class Screened(NamedTuple):
    """The linear estimate of each fault on its own. Those that no meter would see have none."""

    size: Floats
    sd: Floats
    reduction: Floats  # of J
    signatures: Floats  # (faults, equations)
    residual: Floats

    def joint_reduction(self, members: Ints) -> float:
        """What several of the faults together would take off J."""
        columns = self.signatures[members].T
        return float(np.sum((columns @ np.linalg.lstsq(columns, self.residual)[0]) ** 2))


def screen(mean: Linearised, faults: list[Fault]) -> Screened:
    signatures, residual = mean.signatures(faults)
    signatures, residual = signatures[:, 0], residual[0]
    information = np.maximum(np.einsum("fe,fe->f", signatures, signatures), 1e-12)
    size = signatures @ residual / information
    return Screened(size, information**-0.5, size**2 * information, signatures, residual)
