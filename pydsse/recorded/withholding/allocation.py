"""The plain power flow that estimates are compared with: load allocation on the case as given."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pydsse.arrays import Bools, Complexes, Floats, Ints
from pydsse.grid.network import Network
from pydsse.grid.powerflow import solve_power_flow, solve_power_flows
from pydsse.metering.equations import Equations, with_offsets
from pydsse.metering.meters import TOTAL, Kind, Meters

_CORRECTIONS = 3  # each leaves about the share of the losses as its error
_NUDGE = -0.01  # of the unmetered loads, to find how the flows follow them
_LEAST_SLOPE = 0.05  # of the unmetered loads' sum: a flow that carries less does not scale them


def _shares(network: Network, meters: Meters, of_load: Bools, size: Floats) -> sparse.csr_array:
    """`(meters, nodes)`: how the reading of each meter `of_load` is shared among the ports.

    A port follows its first meter. A total counts only at a bus where no port has one, and is
    shared by the `size` of the loads.
    """
    shares = sparse.lil_array((len(meters), network.size))
    own, totals = (np.flatnonzero(of_load & m) for m in (meters.reads_port, meters.across == TOTAL))
    ports, first = np.unique(meters.node[own], return_index=True)
    shares[own[first], ports] = 1
    served = set(network.bus_of[ports])
    for meter in totals:
        if (bus := network.bus_of[meters.node[meter]]) not in served:
            ports = np.flatnonzero((network.bus_of == bus) & network.may_inject)
            weight = size[ports] if size[ports].any() else np.ones(len(ports))
            shares[[meter], ports] = weight / weight.sum()
            served.add(bus)
    return shares.tocsr()


def _nearest_voltages(network: Network, meters: Meters) -> Ints:
    """The voltage meters with the fewest branches between them and a source."""
    voltages = np.flatnonzero(meters.are(Kind.VM))
    hops = dijkstra(network.adjacency, indices=network.ref, unweighted=True, min_only=True)
    hops = hops[meters.node[voltages]]
    return voltages[hops == hops.min(initial=np.inf)]


def _multiple(residual: Floats, slope: Floats) -> Floats:
    """For each time, the multiple of `slope` that fits the residuals best, where there are any."""
    squares = np.isfinite(residual) @ slope**2
    return np.nan_to_num(residual) @ slope / np.where(squares > 0, squares, 1)


class LoadAllocation:
    """Metered loads are as read. The others are the case's, scaled to fit the metered flows.

    P and Q each have one such factor. The sources follow the nearest voltage meters.
    """

    def __init__(self, network: Network, meters: Meters) -> None:
        self._network, self._equations = network, Equations.of(network, meters)
        self._near, self._voltages = solve_power_flow(network), _nearest_voltages(network, meters)
        self._sides = [
            (1 + 0j, *self._side(meters, Kind.P_INJ, Kind.P_FLOW, 1)),
            (1j, *self._side(meters, Kind.Q_INJ, Kind.Q_FLOW, 1j)),
        ]

    def _side(
        self, meters: Meters, injection: Kind, flow: Kind, unit: complex
    ) -> tuple[sparse.csr_array, Floats, Floats]:
        """For P or Q: the `_shares`, the unmetered loads, and the flows' slopes by their factor."""
        network = self._network
        at_source = np.isin(network.bus_of[meters.node], network.bus_of[network.head])
        own = (network.load / unit).real
        shares = _shares(network, meters, meters.are(injection) & ~at_source, np.abs(own))
        unmetered = own * (shares.sum(axis=0) == 0)
        loads = network.load + unit * np.outer([0, _NUDGE], unmetered)
        slope = np.diff(self._equations.values(self._solved(loads, np.ones(2))), axis=0)[0] / _NUDGE
        is_flow = meters.are(flow) | (meters.are(injection) & at_source)
        carries = np.abs(slope) > _LEAST_SLOPE * np.abs(unmetered).sum()
        return shares, unmetered, np.where(is_flow & carries & unmetered.any(), slope, 0)

    def _solved(self, loads: Complexes, level: Floats) -> Complexes:
        network = self._network
        levels = np.tile(level[:, None], len(network.ref))
        return with_offsets(network, solve_power_flows(network, self._near, loads, levels))

    def voltages(self, readings: Floats) -> Complexes:
        """For `(times, meters)` readings, as `Equations` take them; NaN where there are none."""
        loads, level = np.tile(self._network.load, (len(readings), 1)), np.ones(len(readings))
        nodes = with_offsets(self._network, self._near)
        for correction in range(_CORRECTIONS + 1):
            residual = readings - self._equations.values(nodes)
            for unit, shares, unmetered, slope in self._sides:
                loads -= unit * (np.nan_to_num(residual) @ shares)
                if correction:  # until the metered loads are in, the flows say nothing of the rest
                    loads += unit * np.outer(_multiple(residual, slope), unmetered)
            level += _multiple(residual[:, self._voltages], np.ones(len(self._voltages)))
            nodes = self._solved(loads, level)
        return nodes
