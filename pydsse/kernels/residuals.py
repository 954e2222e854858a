"""The composed-measurement-error analytics of a diagonally weighted estimate."""

import numpy as np

from pydsse.kernels.compiler import routine
from pydsse.kernels.lanes import View, fma, if_less, sqrt

#: A measurement whose 1 − K_ii is below this is critical: its error leaves no trace.
LEAST_REDUNDANCY = 1e-6
#: The sums over the measurements: J, J_CME, measurements with a value, and those not critical.
TOTALS = 4


@routine
def analyse_residuals(
    count: int, root_weight: View, residual: View, leverage: View, normalised: View, totals: View
) -> None:
    """K_ii = h Σ hᵀ/σ², CME^N = r/(σ √(1 − K_ii)), J = Σ (r/σ)² and J_CME = Σ (CME^N)².

    `leverage` arrives holding h Σ hᵀ. A missing measurement gets NaN for both results, and a
    critical one for CME^N.
    """
    j_wls, j_cme, present, tested = 0.0, 0.0, 0.0, 0.0
    for i in range(count):
        k = if_less(0.0, root_weight[i], leverage[i] * root_weight[i] * root_weight[i], np.nan)
        weighted, redundancy = residual[i] * root_weight[i], 1.0 - k
        leverage[i] = k
        normalised[i] = if_less(LEAST_REDUNDANCY, redundancy, weighted / sqrt(redundancy), np.nan)
        j_wls = fma(weighted, weighted, j_wls)
        j_cme += if_less(LEAST_REDUNDANCY, redundancy, normalised[i] * normalised[i], 0.0)
        present += if_less(0.0, root_weight[i], 1.0, 0.0)
        tested += if_less(LEAST_REDUNDANCY, redundancy, 1.0, 0.0)
    totals[0], totals[1], totals[2], totals[3] = j_wls, j_cme, present, tested
