"""Where to put μPMUs. A μPMU sees its own bus and the neighbours of that bus."""

import threading
import time
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from pydsse.arrays import Bools, Floats, Ints
from pydsse.errors import InputError, listing
from pydsse.grid.network import Network

TIME_LIMIT_S = 60.0
_FIRST_TRY_S = 2.0  # which leaves a good answer in hand if the search is then interrupted
_POLL_S = 0.1


def bus_indices(network: Network, buses: Sequence[int | str], role: str) -> Ints:
    given = np.array(list(buses), dtype=object)
    found = network.index_of(given)
    if (found < 0).any():
        raise InputError(
            f"The {role} bus {listing(given[found < 0])} is not an energised bus of "
            f"{network.case.name}. Use the case's own bus numbers or names."
        )
    return network.bus_of[found]


def _sight(network: Network) -> sparse.csr_array:
    """`(nodes, buses)`: 1 where a μPMU at the bus sees the node, as its own or along a branch."""
    links, shown = network.wiring.tocoo(), network.shown
    kept = (links.row < shown) & (links.col < shown)
    at = links.row[kept], network.bus_of[links.col[kept]]
    return sparse.csr_array((np.ones(kept.sum()), at), (shown, len(network.first_node))).sign()


class Placement:
    """The fewest μPMUs that see every bus; of those sets, the most redundant.

    Redundancy counts how often each node is seen. A last programme prefers early buses, with
    irrational costs so that the answer is unique. The arguments are the case's buses.
    """

    def __init__(
        self,
        network: Network,
        existing: Sequence[int | str] = (),
        forbidden: Sequence[int | str] = (),
    ) -> None:
        self._network, self._sight = network, _sight(network)
        labels = network.bus_label[network.first_node]
        lower, upper = np.zeros(len(labels)), np.ones(len(labels))
        lower[bus_indices(network, existing, "existing")] = 1
        upper[bus_indices(network, forbidden, "forbidden")] = 0
        if (lower > upper).any():
            both = listing(labels[lower > upper])
            raise InputError(f"Bus {both} is both existing and forbidden. Take it out of one list.")
        if len(hidden := np.flatnonzero(self._sight @ upper == 0)):
            raise InputError(
                f"No μPMU could see bus {listing(network.node_names(hidden))}. "
                "Allow one at that bus or at a neighbour."
            )
        self._bounds = Bounds(lower, upper)
        #: The best placement so far, and how many of the three programmes are solved.
        self.chosen, self._solved = self._greedy(lower > 0, upper > 0), 0
        self._least, self._is_left = 1, False

    def _greedy(self, chosen: Bools, allowed: Bools) -> Bools:
        """For each node that is not seen yet, the bus that sees it and the most such nodes."""
        by_node, by_bus = self._sight, self._sight.tocsc()
        near, seen = (np.split(m.indices, m.indptr[1:-1]) for m in (by_node, by_bus))
        unseen = self._sight @ chosen == 0
        for node in np.argsort(np.diff(self._sight.indptr), kind="stable"):
            if unseen[node]:
                best = max(near[node][allowed[near[node]]], key=lambda n: unseen[seen[n]].sum())
                chosen[best], unseen[seen[best]] = True, False
        return chosen

    def _solve(self, cost: Floats, constraints: list[LinearConstraint], seconds: float) -> bool:
        """Keep any better placement, and return whether it is the best."""
        options = {"mip_rel_gap": 0, "time_limit": 0 if self._is_left else max(seconds, 0)}
        found = milp(
            cost, constraints=constraints, integrality=1, bounds=self._bounds, options=options
        )
        if self._is_left:
            return False
        if found.x is not None and (found.success or found.fun < cost @ self.chosen):
            self.chosen = found.x > 0.5
        if not self._solved and np.isfinite(bound := found.get("mip_dual_bound") or np.nan):
            self._least = max(self._least, int(np.ceil(bound - 1e-6)))
        return bool(found.success)

    def _search(self, deadline: float) -> None:
        size, constraints = len(self.chosen), [LinearConstraint(self._sight, lb=1)]
        for cost in (np.ones(size), -self._sight.sum(axis=0), np.sqrt(np.arange(size) + np.pi)):
            tries = [_FIRST_TRY_S] * (not self._solved) + [np.inf]
            if not any(
                self._solve(cost, constraints, min(most, deadline - time.monotonic()))
                for most in tries
            ):
                return
            constraints.append(LinearConstraint(cost, ub=cost @ self.chosen + 0.5))
            self._solved += 1

    def run(self, time_limit_s: float = TIME_LIMIT_S) -> None:
        """The solver ignores Ctrl-C, so it has a thread of its own, left to run out its time."""
        deadline = time.monotonic() + time_limit_s
        thread = threading.Thread(target=self._search, args=(deadline,), name="placement")
        thread.start()
        try:
            while thread.is_alive() and time.monotonic() < deadline + _FIRST_TRY_S:
                thread.join(_POLL_S)
        finally:
            self._is_left = True

    def run_until_interrupted(self, time_limit_s: float) -> None:
        with suppress(KeyboardInterrupt):
            self.run(time_limit_s)

    @property
    def nodes(self) -> Ints:
        """All those of the chosen buses."""
        return np.flatnonzero(self.chosen[self._network.bus_of[: self._network.shown]])

    @property
    def caveats(self) -> list[str]:
        """What is not proven of the placement."""
        stopped = f"The search was stopped. These {self.chosen.sum():,} μPMUs see every bus"
        if not self._solved:
            least = f" (at least {self._least:,} are needed)" * (self._least > 1)
            return [f"{stopped}, and are the best found, but may not be the fewest{least}."]
        best_found = f"{stopped}, and are the fewest; of such sets this is the best found."
        return [best_found] * (self._solved < 3)


def place_pmus(network: Network) -> Ints:
    """The nodes of the best placement that is found in the usual time."""
    placement = Placement(network)
    placement.run()
    return placement.nodes
