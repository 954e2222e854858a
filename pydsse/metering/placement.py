"""Where to put μPMUs. A μPMU sees its own bus and the neighbours of that bus."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from pydsse.arrays import Ints
from pydsse.errors import ComputationError, InputError, listing
from pydsse.grid.network import Network


def _indices(network: Network, numbers: Sequence[int], role: str) -> Ints:
    given = np.array(numbers, dtype=int)
    found = network.index_of(given)
    if (found < 0).any():
        raise InputError(
            f"The {role} bus {listing(given[found < 0])} is not an energised bus of "
            f"{network.case.name}. Use the case's own bus numbers."
        )
    return found


def place_pmus(
    network: Network, existing: Sequence[int] = (), forbidden: Sequence[int] = ()
) -> Ints:
    """Bus indices of the fewest μPMUs that see every bus; of those sets, the most redundant.

    Redundancy counts how often each bus is seen. A last programme prefers early buses, with
    irrational costs so that the answer is unique. The arguments are bus numbers.
    """
    lower, upper = np.zeros(network.size), np.ones(network.size)
    lower[_indices(network, existing, "existing")] = 1
    upper[_indices(network, forbidden, "forbidden")] = 0
    if (lower > upper).any():
        both = listing(network.bus_numbers[lower > upper])
        raise InputError(f"Bus {both} is both existing and forbidden. Take it out of one list.")
    if (hidden := network.adjacency @ upper == 0).any():
        raise InputError(
            f"No μPMU could see bus {listing(network.bus_numbers[hidden])}. "
            "Allow one at that bus or at a neighbour."
        )
    constraints = [LinearConstraint(network.adjacency, lb=1)]
    count, seen = np.ones(network.size), network.adjacency.sum(axis=0)
    for cost in (count, -seen, np.sqrt(np.arange(network.size) + np.pi)):
        result = milp(
            cost,
            constraints=constraints,
            integrality=count,
            bounds=Bounds(lower, upper),
            options={"mip_rel_gap": 0},
        )
        if not result.success:
            raise ComputationError(f"The placement of μPMUs failed: {result.message}")
        constraints.append(LinearConstraint(cost, ub=result.fun + 0.5))
    return np.flatnonzero(result.x > 0.5)
