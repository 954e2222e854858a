"""Metering plans: which meters a study has, how precise they are and how often they report."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.grid.network import Network
from pydsse.metering.meters import (
    AMI,
    ANGLES,
    CURRENTS,
    FLOWS,
    INJECTIONS,
    KIND_NAMES,
    PMU,
    SCADA,
    Kind,
    Meters,
    branch_ends,
)

AMI_PERIOD_S = 900.0
#: A μPMU's angle accuracy (3σ) in degrees, unless a study says otherwise.
_ANGLE_ACCURACY_DEG = {"va": 0.03, "i_ang": 0.3}
_FLOOR_SHARE = 0.01  # of the typical load
_FEW_PMUS = 3


@dataclass(frozen=True, eq=False)
class Plan:
    """Meters, and what the plan's author set for single ones (NaN: the study's default).

    The keys of `own` are `sigma` (pu, radians) and `period_s`, `offset_s`, `jitter_s`,
    `latency_s` and `dropout`.
    """

    name: str
    meters: Meters
    own: Mapping[str, Floats] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def setting(self, key: str, default: Floats | float) -> Floats:
        own = self.own.get(key, np.full(len(self.meters), np.nan))
        return np.where(np.isnan(own), default, own)


def _injections(network: Network, pmus: Ints, buses: Ints, source: str) -> Meters:
    """P and Q at the buses that inject anything: by μPMU where there is one."""
    buses = buses[~network.zero_injection[buses]]
    meters = Meters.at(INJECTIONS, buses, source)
    meters.source[np.isin(meters.node, pmus)] = PMU
    return meters


def full(network: Network, pmus: Ints) -> Meters:
    """P and Q at both ends of each branch and at each bus, and the reference voltages."""
    node, branch = branch_ends(network)
    injections = _injections(network, pmus, np.arange(network.size), SCADA)
    return (
        Meters.at(FLOWS, node, SCADA, branch) + injections + Meters.at([Kind.VM], network.ref, PMU)
    )


def reduced(network: Network, pmus: Ints) -> Meters:
    """`full` without one reading in 13: the last SCADA injections, then the last to-end flows.

    The from-end flows stay, and they alone make the network observable.
    """
    meters = full(network, pmus)
    from_end_flows = 2 * len(network.closed_ends)
    spare = from_end_flows + np.flatnonzero(meters.source[from_end_flows:] == SCADA)
    return meters[np.delete(np.arange(len(meters)), spare[::-1][: round(len(meters) / 13)])]


def _voltage_phasors(network: Network, pmus: Ints) -> Meters:
    magnitudes = Meters.at([Kind.VM], np.setdiff1d(pmus, network.ref), PMU)
    return magnitudes + Meters.at([Kind.VA], pmus, PMU)


def phasor(network: Network, pmus: Ints) -> Meters:
    """`full`, and at each μPMU the voltage phasor and the current phasor of each branch."""
    node, branch = branch_ends(network)
    dead_end = network.zero_injection & (np.diff(network.adjacency.indptr) == 2)
    carries = ~(dead_end[network.from_node] | dead_end[network.to_node])
    own = np.isin(node, pmus) & carries[branch]
    currents = Meters.at(CURRENTS, node[own], PMU, branch[own])
    return full(network, pmus) + _voltage_phasors(network, pmus) + currents


def _few(pmus: Ints) -> Ints:
    return np.unique(pmus[np.linspace(0, len(pmus) - 1, _FEW_PMUS + 1).round().astype(int)[1:]])


def sparse(network: Network, pmus: Ints) -> Meters:
    """The substation's voltage and flows, and three μPMUs. It needs pseudo-measurements."""
    node, branch = branch_ends(network)
    head, few = np.isin(node, network.ref), _few(pmus)
    return (
        Meters.at(FLOWS, node[head], SCADA, branch[head])
        + Meters.at([Kind.VM], network.ref, SCADA)
        + _voltage_phasors(network, few)
        + _injections(network, few, few, PMU)
    )


def ami(network: Network, pmus: Ints) -> Meters:
    """`sparse`, and a smart meter at each other bus that injects anything."""
    others = np.setdiff1d(np.arange(network.size), np.concatenate([_few(pmus), network.ref]))
    return sparse(network, pmus) + _injections(network, _few(pmus), others, AMI)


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
