"""The topologies to try when a switch may be in the wrong state.

A switch is too large a change for a linear test. But a closed tie acts like two opposite
injections, which shows the ties that are worth a new estimate.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from pydsse.arrays import Complexes, Ints
from pydsse.faults.branches import SWITCH
from pydsse.faults.kind import Fault, Faults
from pydsse.faults.mending import Mended
from pydsse.grid.network import Network

_MOST_TIES, _MOST_IN_A_LOOP = 3, 30


def spanning_tree(network: Network) -> tuple[Ints, Ints, Ints]:
    """The nodes outwards from the sources, each node's parent, and its branch to that; or −1."""
    parent, orders = np.full(network.size, -1), []
    is_first = np.isin(network.ref, [*network.angle_reference, *network.followers])
    for root in network.head[is_first]:
        if parent[root] < 0:  # or a delta winding has joined it to another phase
            order, found = breadth_first_order(network.wiring, root, directed=False)
            parent[order[1:]] = found[order[1:]]
            orders.append(order)
    branch, closed = np.full(network.size, -1), np.flatnonzero(network.closed)
    for child, other in (network.closed_ends.T, network.closed_ends.T[::-1]):
        branch[child[parent[child] == other]] = closed[parent[child] == other]
    return np.concatenate(orders), parent, branch


def loop_of(network: Network, tie: int) -> Ints:
    """The closed branches with which an open one would form a loop, or a path between sources."""
    _, parent, branch = spanning_tree(network)
    loop: set[int] = set()
    for node in (network.from_node[tie], network.to_node[tie]):
        while parent[node] >= 0:
            loop ^= {int(branch[node])}
            node = parent[node]
    return np.unique(network.leader[np.array(list(loop), dtype=int)])


def closable(network: Network) -> Ints:
    """The open branches that have an impedance, one for each element."""
    return np.unique(network.leader[~network.closed & network.can_close])


def closings(
    mended: Mended, voltage: Complexes, reduction: Callable[[int], float], least: float
) -> Iterator[Faults]:
    """Each likely tie closed, alone and with a branch of its loop opened.

    `reduction` gives what free injections at a tie's ends would take off J, which must be `least`.
    """
    network, ties = mended.network, closable(mended.network)
    reductions = np.array([reduction(int(tie)) for tie in ties])
    order = np.argsort(-reductions)[:_MOST_TIES]
    flow = np.abs(network.branch_power(voltage)[0])
    for tie in ties[order[reductions[order] >= least]]:
        closed = Fault(SWITCH, int(mended.branches[tie]), 1.0)
        yield (closed,)
        loop = loop_of(network, tie)
        for branch in loop[np.argsort(flow[loop], kind="stable")[:_MOST_IN_A_LOOP]]:
            yield closed, Fault(SWITCH, int(mended.branches[branch]), 0.0)


def openings(mended: Mended, branches: Iterable[int]) -> Iterator[Faults]:
    """Each of these closed branches opened, if every node keeps its supply."""
    for branch in dict.fromkeys(branches):
        closed = mended.closed
        closed[branch] = False
        if mended.closed[branch] and mended.original.supplied(closed)[mended.nodes].all():
            yield (Fault(SWITCH, branch, 0.0),)
