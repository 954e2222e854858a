"""Variance models: each gives the variance of every held reading at every time."""

from collections.abc import Callable

import numpy as np

from pydsse.arrays import Bools, Floats
from pydsse.estimation.drift import Drift
from pydsse.metering.holding import Held
from pydsse.metering.meters import ANGLES


class HeldReadings:
    """What a variance model is given, in pu and radians.

    `value`, `sigma` and `age_s` have the shape `(times, readings)`; the properties have one
    entry for each reading. A value is NaN until its meter has reported.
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
    """(z/100)², but never below the meter's own variance. An angle has no size to go by."""
    share = np.where(readings.is_angle, 0.0, 0.01)
    return np.fmax((share * readings.value) ** 2, readings.sigma**2)


def recursion(start: Floats, readings: HeldReadings) -> Floats:
    """The paper's Var[k] = γ Var[k−1] + s²(1 − γ), γ = e^(−2θΔt), in closed form.

    It restarts from `start` at each arrival, and never falls below it.
    """
    if not readings.age_s.any():
        return start
    gained = np.expm1(-2 * readings.theta * readings.age_s)
    gained *= np.minimum(start - readings.stationary_variance, 0)
    return start + gained


def proposed_variance(readings: HeldReadings) -> Floats:
    return recursion(empirical_variance(readings), readings)


def aged_variance(readings: HeldReadings) -> Floats:
    return recursion(meter_variance(readings), readings)
