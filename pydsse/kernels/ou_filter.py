"""The scalar Kalman filter behind the likelihood of a noisy, unevenly sampled OU process."""

import math

from pydsse.arrays import Floats
from pydsse.kernels.compiler import kernel


@kernel
def ou_innovations(
    time: Floats,
    deviation: Floats,
    noise_variance: Floats,
    theta: float,
    variance: float,
    innovation: Floats,
) -> float:
    """Fill in the standardised one-step errors; return −log likelihood, up to a constant."""
    level, uncertainty, cost = 0.0, variance, 0.0
    for k in range(len(time)):
        if k:
            forgotten = -math.expm1(-theta * (time[k] - time[k - 1]))
            level *= 1.0 - forgotten
            uncertainty += (variance - uncertainty) * forgotten * (2.0 - forgotten)
        total = uncertainty + noise_variance[k]
        error = deviation[k] - level
        innovation[k] = error / math.sqrt(total)
        cost += 0.5 * (math.log(total) + innovation[k] ** 2)
        level += uncertainty / total * error
        uncertainty *= noise_variance[k] / total
    return cost
