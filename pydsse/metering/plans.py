"""Metering plans: which meters a study has, how precise they are and how often they report."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pydsse.arrays import Bools, Complexes, Floats, Ints
from pydsse.grid.network import Network
from pydsse.metering.meters import (
    AMI,
    ANGLES,
    CURRENTS,
    FLOWS,
    KIND_NAMES,
    PMU,
    SCADA,
    Kind,
    Meters,
    branch_ends,
    injections_at,
)

AMI_PERIOD_S = 900.0
NIGHTLY = "nightly"
_DAY_S, _NIGHTLY_LATENCY_S = 86_400.0, 7_200.0
#: A μPMU's angle accuracy (3σ) in degrees, unless a study says otherwise.
_ANGLE_ACCURACY_DEG = {"va": 0.03, "i_ang": 0.3}
_FLOOR_SHARE = 0.01  # of the typical load
_LEAST_CURRENT = 0.05  # of the typical load's
_FEW_PMUS = 3


@dataclass(frozen=True, eq=False)
class Plan:
    """Meters, and what the plan's author set for single ones (NaN: the study's default).

    The keys of `own` are `sigma` (pu, radians) and `period_s`, `offset_s`, `jitter_s`,
    `latency_s`, `dropout` and `batch_s`.
    """

    name: str
    meters: Meters
    own: Mapping[str, Floats] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    bus_of: Ints | None = None  # of each node, if a bus may have several

    @property
    def buses(self) -> Ints:
        """Of each meter."""
        return self.meters.node if self.bus_of is None else self.bus_of[self.meters.node]

    def setting(self, key: str, default: Floats | float) -> Floats:
        own = self.own.get(key, np.full(len(self.meters), np.nan))
        return np.where(np.isnan(own), default, own)


def _injections(network: Network, pmus: Ints, nodes: Ints, source: str) -> Meters:
    """P and Q at the nodes that inject anything: by μPMU where their bus has one."""
    meters = injections_at(network, nodes[~network.zero_injection[nodes]], source)
    meters.source[np.isin(network.bus_of[meters.node], network.bus_of[pmus])] = PMU
    return meters


def full(network: Network, pmus: Ints) -> Meters:
    """P and Q at both ends of each branch and at each bus, and the reference voltages."""
    node, branch = branch_ends(network)
    flows = Meters.at(FLOWS, node, SCADA, branch)
    injections = _injections(network, pmus, np.arange(network.size), SCADA)
    return flows + injections + Meters.at([Kind.VM], network.head, PMU)


def reduced(network: Network, pmus: Ints) -> Meters:
    """`full` without one reading in 13: the last SCADA injections, then the last to-end flows.

    The from-end flows stay, and they alone make the network observable.
    """
    meters = full(network, pmus)
    from_end_flows = 2 * int(network.has_end[0, network.closed].sum())
    spare = from_end_flows + np.flatnonzero(meters.source[from_end_flows:] == SCADA)
    return meters[np.delete(np.arange(len(meters)), spare[::-1][: round(len(meters) / 13)])]


def _voltage_phasors(network: Network, pmus: Ints) -> Meters:
    magnitudes = Meters.at([Kind.VM], np.setdiff1d(pmus, network.head), PMU)
    return magnitudes + Meters.at([Kind.VA], pmus, PMU)


def _carrying(network: Network) -> Bools:
    """The branches whose current is large enough to have an angle."""
    if network.has_phases:
        voltage = network.stored_voltage
        currents = np.abs([network.y_from @ voltage, network.y_to @ voltage])
        at_from, at_to = (currents > _LEAST_CURRENT * network.typical_load) | ~network.has_end
        return at_from & at_to
    dead_end = network.zero_injection & (np.diff(network.adjacency.indptr) == 2)
    return ~(dead_end[network.from_node] | dead_end[network.to_node])


def phasor(network: Network, pmus: Ints) -> Meters:
    """`full`, and at each μPMU the voltage phasor and the current phasor of each branch."""
    node, branch = branch_ends(network)
    own = np.isin(node, pmus) & _carrying(network)[branch]
    currents = Meters.at(CURRENTS, node[own], PMU, branch[own])
    return full(network, pmus) + _voltage_phasors(network, pmus) + currents


def _few(network: Network, pmus: Ints) -> Ints:
    """The nodes of three μPMUs, spread over the list; of those with the most phases."""
    buses, phases = np.unique(network.bus_of[pmus], return_counts=True)
    buses = buses[phases == phases.max()]
    chosen = buses[np.linspace(0, len(buses) - 1, _FEW_PMUS + 1).round().astype(int)[1:]]
    return np.flatnonzero(np.isin(network.bus_of, chosen))


def sparse(network: Network, pmus: Ints) -> Meters:
    """The substation's voltage and flows, and three μPMUs. It needs pseudo-measurements."""
    node, branch = branch_ends(network)
    head, few = np.isin(node, network.head), _few(network, pmus)
    return (
        Meters.at(FLOWS, node[head], SCADA, branch[head])
        + Meters.at([Kind.VM], network.head, SCADA)
        + _voltage_phasors(network, few[few < network.shown])
        + _injections(network, few, few, PMU)
    )


def ami(network: Network, pmus: Ints) -> Meters:
    """`sparse`, and a smart meter at each other bus that injects anything."""
    few = _few(network, pmus)
    others = np.setdiff1d(np.arange(network.size), np.concatenate([few, network.ref]))
    return sparse(network, pmus) + _injections(network, few, others, AMI)


def _reclosers(network: Network, voltage: Complexes) -> Ints:
    """The branches of the two elements that carry most nearly 2/3 and 1/3 of the feeder's load."""
    power = np.abs(np.bincount(network.leader, network.branch_power(voltage)[0].real))
    is_free = (
        network.closed
        & ~network.is_neutral
        & ~np.isin(network.from_node, [*network.head, *network.ref])
    )
    free, chosen = np.unique(network.leader[is_free & ~np.isin(network.to_node, network.head)]), []
    for share in (2 / 3, 1 / 3)[: len(free)]:
        chosen.append(free[np.abs(power[free] - share * network.load.real.sum()).argmin()])
        free = free[free != chosen[-1]]
    return np.flatnonzero(np.isin(network.bank, network.bank[chosen]) & network.has_end[0])


def nightly(network: Network, voltage: Complexes) -> Plan:
    """The substation's voltage and flows, P and Q at two reclosers, and a smart meter at each load.

    Each day's readings of the smart meters come in the next night. `voltage` is the case's own.
    """
    (node, branch), reclosers = branch_ends(network), _reclosers(network, voltage)
    head, loads = np.isin(node, network.head), np.setdiff1d(np.arange(network.size), network.ref)
    meters = (
        Meters.at(FLOWS, node[head], SCADA, branch[head])
        + Meters.at([Kind.VM], network.head, SCADA)
        + Meters.at(FLOWS, network.from_node[reclosers], SCADA, reclosers)
        + _injections(network, loads[:0], loads, AMI)
    )
    is_smart = np.where(meters.source == AMI, 1, np.nan)
    own = {"batch_s": is_smart * _DAY_S, "latency_s": is_smart * _NIGHTLY_LATENCY_S}
    return Plan(NIGHTLY, meters, own, bus_of=network.bus_of)


PLANS: dict[str, Callable[[Network, Ints], Meters]] = {
    plan.__name__: plan for plan in (full, reduced, phasor, ami, sparse)
}


def meter_sigma(
    network: Network,
    meters: Meters,
    base_value: Floats,
    accuracy_pct: float,
    by_kind: Mapping[Any, float],
) -> Floats:
    """A third of the accuracy: in % of the base-case value, or in degrees for an angle."""
    chosen = _ANGLE_ACCURACY_DEG | dict(by_kind)
    accuracy = np.array([chosen.get(name, accuracy_pct) for name in KIND_NAMES])[meters.kind]
    size = np.maximum(np.abs(base_value), _FLOOR_SHARE * network.typical_load)
    return np.where(meters.are(*ANGLES), np.radians(accuracy), accuracy / 100 * size) / 3
