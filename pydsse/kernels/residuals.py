"""The composed-measurement-error analytics of a diagonally weighted estimate."""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.kernels.compiler import kernel

#: A reading whose 1 − K_ii is below this is critical: its error leaves no trace.
LEAST_REDUNDANCY = 1e-6


class Analytics(NamedTuple):
    """`(snapshots, readings)` arrays, then a number for each snapshot."""

    leverage: Floats  # K_ii; NaN for a missing reading
    normalised: Floats  # CME^N = r / (σ √(1 − K_ii)); NaN for a missing or critical reading
    j_wls: Floats
    j_cme: Floats
    present: Floats  # readings with a value
    tested: Floats  # those of them that are not critical


@kernel
def _analyse(
    value: Floats, variance: Floats, residual: Floats, fitted_variance: Floats, out: Analytics
) -> None:
    for snapshot in range(len(value)):
        for i in range(value.shape[1]):  # no sums here, so that this loop is vectorised
            weight = 1.0 / variance[snapshot, i] + 0.0 * value[snapshot, i]
            leverage = fitted_variance[snapshot, i] * weight
            normalised = residual[snapshot, i] * math.sqrt(weight / (1.0 - leverage))
            out.leverage[snapshot, i] = leverage
            out.normalised[snapshot, i] = normalised if 1 - leverage > LEAST_REDUNDANCY else np.nan
        j_wls = j_cme = 0.0
        present = tested = 0
        for i in range(value.shape[1]):
            squared = out.normalised[snapshot, i] ** 2
            present += not math.isnan(value[snapshot, i])
            if not math.isnan(squared):
                tested += 1
                j_cme += squared
                j_wls += squared * (1.0 - out.leverage[snapshot, i])
        out.j_wls[snapshot], out.j_cme[snapshot] = j_wls, j_cme
        out.present[snapshot], out.tested[snapshot] = present, tested


def analyse_residuals(
    value: Floats, variance: Floats, residual: Floats, fitted_variance: Floats
) -> Analytics:
    """K_ii = h Σ hᵀ / σ², CME^N, J = Σ (r/σ)² and J_CME = Σ (CME^N)²."""
    count = len(value)
    out = Analytics(np.empty(value.shape), np.empty(value.shape), *np.empty((4, count)))
    _analyse(value, variance, residual, fitted_variance, out)
    return out
