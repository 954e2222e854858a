"""Makes the network of a case."""

from functools import lru_cache

import numpy as np

from pydsse.arrays import Complexes
from pydsse.errors import DivergedError
from pydsse.grid.balanced import BalancedNetwork
from pydsse.grid.case import Case, with_scaled_powers
from pydsse.grid.network import Network
from pydsse.grid.powerflow import solve_power_flow
from pydsse.grid.unbalanced import UnbalancedNetwork

_LEAST_VOLTAGE, _MOST_HALVINGS = 0.6, 24


def build_network(case: Case) -> Network:
    return UnbalancedNetwork(case) if case.circuit else BalancedNetwork(case)


@lru_cache(maxsize=1)
def _solved(network: Network) -> Complexes:
    return solve_power_flow(network)


def case_voltage(network: Network) -> Complexes:
    """The power flow of the case's own loads. One job needs it in several places."""
    return _solved(network).copy()


def _carries_its_loads(network: Network) -> bool:
    """A phase without a wye load may lie near ground, as the corner of a grounded delta does."""
    is_used = ~network.zero_injection | (not network.has_phases)
    try:
        voltage = case_voltage(network)
    except DivergedError:
        return False
    return bool(np.abs(network.across(voltage))[is_used].min() > _LEAST_VOLTAGE)


def with_feasible_loads(network: Network) -> tuple[Network, list[str]]:
    """The network itself, or a copy with its powers halved until it can carry them, and a warning.

    Estimators start from the case's power flow, so there must be one, even if the loads are wrong.
    """
    if _carries_its_loads(network):
        return network, []
    for halvings in range(1, _MOST_HALVINGS):
        lighter = build_network(with_scaled_powers(network.case, 0.5**halvings))
        if _carries_its_loads(lighter):
            return lighter, [
                f"{network.case.name} cannot carry its own loads, so 1/{2**halvings} of them "
                "stands in as the starting point and as any forecast. Check that the case's loads "
                "are in MW, and its impedances in pu."
            ]
    return network, []
