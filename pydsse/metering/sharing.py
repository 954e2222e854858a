"""Three-phase loads, whose phases carry about equal shares.

Such a load is described by the mean of its ports' powers and by two parts of its unbalance.
"""

from dataclasses import replace

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.grid.network import Network
from pydsse.metering.meters import COMPONENTS, INJECTIONS, TOTAL, Meters

NO_SHARED_LOADS: Ints = np.zeros((0, 3), dtype=int)
#: A row for each of the `COMPONENTS`, and a column for each port.
COMPONENT_WEIGHTS = np.array([[2, 2, 2], [0, 3, -3], [2 * 3**0.5, -(3**0.5), -(3**0.5)]]) / 6
#: The case gives a load as balanced if its phases are within this share of their mean.
_BALANCED = 0.05


def balanced_loads(network: Network) -> Ints:
    """The three ports of each load or generator that the case has balanced, in the buses' order."""
    power = network.load - network.generation
    ports = network.pq[power[network.pq] != 0]
    ports = ports[np.bincount(network.bus_of[ports])[network.bus_of[ports]] == 3]
    ports = ports[np.argsort(network.bus_of[ports], kind="stable")].reshape(-1, 3)
    mean = power[ports].mean(axis=1, keepdims=True)
    return ports[(np.abs(power[ports] - mean) <= _BALANCED * np.abs(mean)).all(axis=1)]


def shared_loads(network: Network, meters: Meters) -> Ints:
    """Those of the balanced loads whose single phases no meter reads."""
    if not network.has_phases:
        return NO_SHARED_LOADS
    read = network.bus_of[meters.node[meters.are(*INJECTIONS) & (meters.across != TOTAL)]]
    ports = balanced_loads(network)
    return ports[~np.isin(network.bus_of[ports[:, 0]], read)]


def as_components(powers: Meters, shared: Ints) -> Meters:
    """The P and Q of ports, with the components of the `shared` loads in place of theirs."""
    across = powers.across.copy()
    for ports, component in zip(shared.T, COMPONENTS, strict=True):
        across[np.isin(powers.node, ports)] = component
    return replace(powers, across=across)


def components_of(by_port: Floats, shared: Ints) -> Floats:
    """The same for values, which have a row for each port."""
    values = by_port.copy()
    values[shared] = COMPONENT_WEIGHTS @ by_port[shared]
    return values
