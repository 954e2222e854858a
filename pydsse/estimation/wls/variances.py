"""Variance models: each gives the variance of every held measurement at every time."""

from collections.abc import Callable

import numpy as np

from pydsse.arrays import Bools, Floats
from pydsse.estimation.equations.drift import Drift
from pydsse.metering.holding import Held
from pydsse.metering.meters import ANGLES


class HeldReadings:
    """What the variance model of a `Method` is given, in pu and radians.

    Attributes:
        value: Each meter's newest value, as `(times, readings)`; NaN until it has reported.
        sigma: The meter's standard deviation, in the same shape.
        age_s: Seconds since the value was sampled, in the same shape.
        stationary_variance: For each reading, the long-run variance of its true value.
        theta: For each reading, the rate in 1/s at which its true value forgets its past.
        is_angle: For each reading, whether it is an angle.

    Example:
        >>> def random_walk(held):
        ...     return held.sigma**2 + 2 * held.theta * held.stationary_variance * held.age_s
    """

    def __init__(self, held: Held, drift: Drift) -> None:
        self.value, self.sigma, self.age_s = held.value, held.sigma, held.age
        self._drift = drift

    @property
    def stationary_variance(self) -> Floats:
        """How much the true value varies in the long run: Σ_j A_ij² s_j²."""
        return self._drift.stationary_variance

    @property
    def theta(self) -> Floats:
        """How fast the true value forgets its past, in 1/s."""
        return self._drift.theta

    @property
    def is_angle(self) -> Bools:
        return self._drift.system.meters.are(*ANGLES)


VarianceModel = Callable[[HeldReadings], Floats]


def meter_variance(readings: HeldReadings) -> Floats:
    return readings.sigma**2


def empirical_variance(readings: HeldReadings) -> Floats:
    """(z/100)², but never below the meter's own variance. An angle keeps the meter's variance."""
    share = np.where(readings.is_angle, 0.0, 0.01)
    sigma = np.abs(share * readings.value)
    return np.square(np.fmax(sigma, readings.sigma, out=sigma), out=sigma)


def recursion(start: Floats, readings: HeldReadings) -> Floats:
    """The paper's Var[k] = γ Var[k−1] + s²(1 − γ), γ = e^(−2θΔt), in closed form.

    It restarts from `start` at each arrival, and never falls below it.
    """
    if not readings.age_s.any():
        return start
    variance, below = -2 * readings.theta * readings.age_s, start - readings.stationary_variance
    np.expm1(variance, out=variance)
    variance *= np.minimum(below, 0, out=below)
    variance += start
    return variance


def proposed_variance(readings: HeldReadings) -> Floats:
    return recursion(empirical_variance(readings), readings)


def aged_variance(readings: HeldReadings) -> Floats:
    return recursion(meter_variance(readings), readings)
