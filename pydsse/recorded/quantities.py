"""Loadings, voltages between lines and what neutrals have, from an estimate's derived values."""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats
from pydsse.grid.circuit import GROUND
from pydsse.metering.meters import PHASE, Kind
from pydsse.recorded.receiver import Estimates


class WithSigma(NamedTuple):
    """A row for each time, in pu."""

    value: Floats
    sigma: Floats


def flows(chunk: Estimates) -> tuple[WithSigma, WithSigma]:
    """P and Q at the from end of each of the original network's branches."""
    estimate, mended = chunk.diagnosis.estimate, chunk.setup.mended
    both = estimate.derived, estimate.derived_sigma
    active, reactive = (
        WithSigma(*(mended.at_branches(a[:, part::2]) for a in both)) for part in (0, 1)
    )
    return active, reactive


def apparent_powers(chunk: Estimates) -> WithSigma:
    """The deviation is the greatest that those of P and Q allow, however they are correlated."""
    active, reactive = flows(chunk)
    value = np.hypot(active.value, reactive.value)
    along = np.abs(active.value) * active.sigma + np.abs(reactive.value) * reactive.sigma
    whole = np.hypot(active.sigma, reactive.sigma)
    return WithSigma(value, np.where(value > whole, along / value.clip(min=1e-300), whole))


def _at_nodes(chunk: Estimates, chosen: Bools) -> Floats:
    """Value and σ of these derived quantities at the original network's nodes; 0 at a dead one."""
    estimate, mended = chunk.diagnosis.estimate, chunk.setup.mended
    found = np.full((2, len(estimate), mended.original.size), np.nan)
    found[:, :, mended.node_of[:-1] < 0] = 0
    nodes = mended.nodes[chunk.setup.model.system.derived.node[chosen]]
    found[:, :, nodes] = estimate.derived[:, chosen], estimate.derived_sigma[:, chosen]
    return found


def line_voltages(chunk: Estimates) -> WithSigma:
    """From each of the original network's nodes to the next phase; NaN where there is none."""
    found = _at_nodes(chunk, chunk.setup.model.system.derived.across >= 0)
    return WithSigma(*found[..., : chunk.setup.mended.original.shown])


def voltages_to_ground(chunk: Estimates) -> tuple[WithSigma, WithSigma]:
    """Of each shown node that has a neutral, and of that neutral; NaN at the other nodes."""
    network = chunk.setup.mended.original
    found = _at_nodes(chunk, chunk.setup.model.system.derived.across == PHASE)
    neutral = network.neutrals.of_node[: network.shown]
    own, of_neutral = (
        WithSigma(*np.where(neutral == GROUND, np.nan, found[..., nodes]))
        for nodes in (np.arange(network.shown), neutral)
    )
    return own, of_neutral


def neutral_currents(chunk: Estimates) -> WithSigma:
    """In kA, for each of the original network's branches: that in its element's first neutral."""
    estimate, mended = chunk.diagnosis.estimate, chunk.setup.mended
    network, derived = mended.original, chunk.setup.model.system.derived
    own = np.flatnonzero(derived.are(Kind.I_MAG))[::-1]
    base = mended.network.base_ka[derived.node[own]]
    found = np.full((2, len(estimate), len(network.closed)), np.nan)
    found[:, :, network.leader[network.is_neutral & ~mended.closed]] = 0
    leaders = network.leader[mended.branches[derived.branch[own]]]
    found[:, :, leaders] = base * estimate.derived[:, own], base * estimate.derived_sigma[:, own]
    return WithSigma(*found[..., network.leader])
