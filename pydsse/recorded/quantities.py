"""Loadings and voltages between lines, from the derived quantities of an estimate."""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.metering.meters import FLOWS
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


def line_voltages(chunk: Estimates) -> WithSigma:
    """From each of the original network's nodes to the next phase; NaN where there is none."""
    estimate, mended, derived = (
        chunk.diagnosis.estimate,
        chunk.setup.mended,
        chunk.setup.model.system.derived,
    )
    own, found = ~derived.are(*FLOWS), np.full((2, len(estimate), mended.original.shown), np.nan)
    found[:, :, mended.node_of[: mended.original.shown] < 0] = 0
    found[:, :, mended.nodes[derived.node[own]]] = (
        estimate.derived[:, own],
        estimate.derived_sigma[:, own],
    )
    return WithSigma(*found)
