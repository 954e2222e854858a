"""The scalar Kalman filters behind the likelihoods of a noisy, unevenly sampled OU process."""

import math

from pydsse.arrays import Floats
from pydsse.kernels.compiler import kernel, routine

_MANY_JUMPS = 20.0  # expected between two readings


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


@kernel
def ou_restricted(
    time: Floats, value: Floats, noise_variance: Floats, theta: float, variance: float
) -> tuple[float, float, float]:
    """−log restricted likelihood, the generalised least-squares mean, and its information.

    The filter runs on the values and on a constant 1 at once. The mean is the regression of the
    first's innovations on the second's, and the restricted likelihood integrates it out.
    """
    level, unit_level, uncertainty = 0.0, 0.0, variance
    cost, cross, information = 0.0, 0.0, 0.0
    for k in range(len(time)):
        if k:
            forgotten = -math.expm1(-theta * (time[k] - time[k - 1]))
            level *= 1.0 - forgotten
            unit_level *= 1.0 - forgotten
            uncertainty += (variance - uncertainty) * forgotten * (2.0 - forgotten)
        total = uncertainty + noise_variance[k]
        error, unit_error = value[k] - level, 1.0 - unit_level
        cost += math.log(total) + error * error / total
        cross += error * unit_error / total
        information += unit_error * unit_error / total
        level += uncertainty / total * error
        unit_level += uncertainty / total * unit_error
        uncertainty *= noise_variance[k] / total
    mean = cross / information
    return 0.5 * (cost - mean * cross + math.log(information)), mean, information


@kernel
def jump_cost(
    time: Floats,
    deviation: Floats,
    noise_variance: Floats,
    theta: float,
    diffusion: float,
    jump_rate: float,
    jump_variance: float,
    reference_rate: float,
) -> float:
    """−log likelihood of an OU process with Poisson jumps of Gaussian size, given its first value.

    `diffusion` is the variance gained per second between jumps. Each step weighs the hypotheses
    of 0, 1, 2, ... jumps, and merges them into one Gaussian with the same mean and variance.
    `reference_rate` sets how many hypotheses there are; with it fixed, the cost is smooth.
    """
    level, uncertainty, cost = deviation[0], noise_variance[0], 0.0
    for k in range(1, len(time)):
        step = time[k] - time[k - 1]
        forgotten = -math.expm1(-theta * step)
        remembered_s = forgotten * (2.0 - forgotten) / (2.0 * theta)
        level *= 1.0 - forgotten
        uncertainty = uncertainty * (1.0 - forgotten) ** 2 + diffusion * remembered_s
        expected = jump_rate * step
        each = jump_variance * remembered_s / step if step > 0 else 0.0
        usual = reference_rate * step
        most = int(usual + 4.0 * math.sqrt(usual)) + 2
        if usual == 0 or usual > _MANY_JUMPS:  # the sum of many is as good as Gaussian
            uncertainty, expected, most = uncertainty + expected * each, 0.0, 0
        error = deviation[k] - level
        density, gain, gain_squared = _mix(
            error, uncertainty, noise_variance[k], expected, each, most
        )
        cost -= density
        level += gain * error
        uncertainty = gain * noise_variance[k] + max(gain_squared - gain**2, 0.0) * error**2
    return cost


@routine
def _mix(
    error: float, uncertainty: float, noise_variance: float, expected: float, each: float, most: int
) -> tuple[float, float, float]:
    """The log density of an innovation, and the posterior means of the Kalman gain and its square.

    The count of jumps, up to `most`, is Poisson with the mean `expected`; `each` is one's variance.
    """
    least_surprise = 0.5 * error**2 / (uncertainty + noise_variance + most * each)
    chance, density, gain, gain_squared = 1.0, 0.0, 0.0, 0.0
    for count in range(most + 1):
        precision = 1.0 / (uncertainty + count * each + noise_variance)
        surprise = 0.5 * error**2 * precision - least_surprise
        weight = chance * math.sqrt(precision) * math.exp(-surprise)
        own_gain = (uncertainty + count * each) * precision
        density += weight
        gain += weight * own_gain
        gain_squared += weight * own_gain**2
        chance *= expected / (count + 1)
    return math.log(density) - least_surprise - expected, gain / density, gain_squared / density
