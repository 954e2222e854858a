"""The faults that are worth trying, from a linear screening of all that could be."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from pydsse.arrays import Bools, Floats, Ints
from pydsse.events.directions import Linearised
from pydsse.events.faults import IMPEDANCES, Fault, H
from pydsse.events.fitting import Assumed
from pydsse.grid import case as mp
from pydsse.metering.meters import ANGLES, Kind

_MOST_ENTRIES = 5_000_000  # candidates × equations in one screening
_FOR_EACH_NODE = 20  # candidates, roughly
_LEAST_NODES = 4


def neighbourhood(assumed: Assumed, node: int) -> Bools:
    """The nodes nearest to one, as many as can be screened at once."""
    network = assumed.mended.network
    most = max(_LEAST_NODES, _MOST_ENTRIES // (_FOR_EACH_NODE * len(assumed.system.equations)))
    if most >= network.size:
        return np.ones(network.size, dtype=bool)
    order = breadth_first_order(network.adjacency, node, directed=False)[0]
    return np.isin(np.arange(network.size), order[:most])


def meter_faults(assumed: Assumed, usable: Bools, kinds: tuple[H, ...]) -> Iterator[Fault]:
    """`usable` has an entry for each of the assumed system's real meters."""
    meters = assumed.mended.meters
    skipped = {H.GAIN: meters.are(*ANGLES), H.OFFSET: meters.are(Kind.VM)}
    for kind in kinds:
        for meter in assumed.mended.used[usable & ~skipped.get(kind, np.zeros_like(usable))]:
            yield Fault(kind, int(meter))


def network_faults(assumed: Assumed, near: Bools) -> Iterator[Fault]:
    """Taps, impedances and shunts at the `near` nodes."""
    mended, network = assumed.mended, assumed.mended.network
    inside = network.closed & (near[network.from_node] | near[network.to_node])
    has_both = network.case.branch[network.branch_rows][:, [mp.BR_R, mp.BR_X]].all(axis=1)
    for kind in (H.TAP, *IMPEDANCES):
        chosen = inside & has_both if kind in (H.RESISTANCE, H.REACTANCE) else inside
        yield from (Fault(kind, int(branch)) for branch in mended.branches[chosen])
    for kind in (H.CONDUCTANCE, H.SUSCEPTANCE):
        yield from (Fault(kind, int(node)) for node in mended.nodes[near])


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
