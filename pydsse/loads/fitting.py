"""Maximum-likelihood OU parameters from one noisy record, with intervals and a verdict."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtrc, ndtri, stdtrit

from pydsse.arrays import Floats
from pydsse.kernels.ou_filter import ou_innovations

OK, TOO_SHORT, TOO_SLOW, NOT_OU, NO_DRIFT = "ok", "too short", "too slow", "not OU", "no drift"
#: Why a record with each verdict can have no usable model, and the remedy.
ADVICE = {
    TOO_SHORT: "The record needs 20 readings, and a change beyond their noise. Record for longer.",
    TOO_SLOW: "Readings are more than 2/θ apart, so θ cannot be seen. Sample faster.",
    NOT_OU: "It has outliers, cycles or a wrong sigma. Check the meter, or fit another stretch.",
    NO_DRIFT: "It varies no more than the meter's noise. Check sigma, or leave this load constant.",
}

_LEAST_READINGS = 50
_LEAST_TIME_CONSTANTS = 20
_LAGS = 20
_SURE = 1e-4  # p-value below which a record is called not OU

Interval = tuple[float, float, float]  # estimate, low, high
UNKNOWN = (np.nan, np.nan, np.nan)


@dataclass(frozen=True)
class OuFit:
    """Estimates with 95% intervals, in the units of the record."""

    verdict: str
    mean: Interval = UNKNOWN
    theta: Interval = UNKNOWN
    sd: Interval = UNKNOWN  # stationary
    sigma: Interval = UNKNOWN  # sd·√(2θ), the σ of the differential equation


class Examination(NamedTuple):
    """A maximum-likelihood fit, and what its record can show whether or not it is OU."""

    fit: OuFit
    reach: str  # OK, NO_DRIFT, TOO_SHORT or TOO_SLOW


def hessian(cost: Callable[[Floats], float], point: Floats) -> Floats:
    """The second derivatives of `cost` at `point`, by central differences of 0.01.

    Example: `hessian(lambda x: x @ x, np.zeros(2))` is twice the identity.
    """
    steps = 1e-2 * np.eye(len(point))

    def difference(a: Floats, b: Floats) -> float:
        return cost(point + a + b) - cost(point + a - b) - cost(point - a + b) + cost(point - a - b)

    return np.array([[difference(a, b) for b in steps] for a in steps]) / 4e-4


class _Likelihood:
    """−log likelihood in (mean, log θ, log σ), with the record scaled to unit variance."""

    def __init__(self, time: Floats, value: Floats, sigma: Floats) -> None:
        self.time = np.ascontiguousarray(time, dtype=float)
        self.centre, self.scale = float(value.mean()), float(value.std())
        self.value = (value - self.centre) / self.scale
        self.noise = (sigma / self.scale) ** 2
        self.innovation = np.empty(len(time))

    def __call__(self, point: Floats) -> float:
        mean, theta = point[0], np.exp(point[1])
        variance = np.exp(2 * point[2]) / (2 * theta)
        deviation = self.value - mean
        return ou_innovations(self.time, deviation, self.noise, theta, variance, self.innovation)

    def maximise(self) -> Floats:
        span = self.time[-1] - self.time[0]
        rates = np.log([0.1 / span, 30 * len(self.time) / span])
        tried = np.linspace(rates[0], rates[1], 15)
        guesses = [np.array([0, rate, (rate + np.log(2)) / 2]) for rate in tried]
        bounds = [(-10, 10), rates, (-40, 40)]
        options = {"xatol": 1e-4, "fatol": 1e-4}
        start = min(guesses, key=self)
        return minimize(self, start, method="Nelder-Mead", bounds=bounds, options=options).x

    def covariance(self, point: Floats) -> Floats:
        """The inverse of the observed information; NaN if the maximum is not a proper one."""
        information = hessian(self, point)
        if np.linalg.eigvalsh(information).min() <= 0:
            return np.full((3, 3), np.nan)
        return np.linalg.inv(information)


def _is_white_gaussian(innovation: Floats) -> bool:
    """Ljung-Box on the first lags, and kurtosis. Each must be both sure and sizeable to fail."""
    count = len(innovation)
    centred = (innovation - innovation.mean()) / innovation.std()
    lags = np.arange(1, min(_LAGS, count // 2) + 1)
    correlation = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / count
    ljung_box = count * (count + 2) * np.sum(correlation**2 / (count - lags))
    correlated = chdtrc(len(lags) - 1, ljung_box) < _SURE and np.abs(correlation).max() > 0.05
    excess = np.mean(centred**4) - 3
    return not (correlated or excess > max(1.5, 8 * np.sqrt(24 / count)))


def _reach(likelihood: _Likelihood, point: Floats) -> str:
    time, theta = likelihood.time, np.exp(point[1])
    cost = likelihood(point)
    if likelihood(np.array([point[0], 0.0, -40.0])) - cost < 7:  # χ²(2) at 0.999, halved
        return NO_DRIFT
    if theta * (time[-1] - time[0]) < _LEAST_TIME_CONSTANTS:
        return TOO_SHORT
    gaps = np.diff(time)
    return TOO_SLOW if theta * np.quantile(gaps[gaps > 0], 0.25) > 2 else OK


def fit_ou(time: Floats, value: Floats, sigma: Floats) -> OuFit:
    """Fit `value` = mean + OU + noise of known `sigma`, sampled at the ascending `time` in s.

    Example: `fit_ou(time, value, sigma).theta` is θ in 1/s, with its 95% interval.
    """
    if len(time) < _LEAST_READINGS or time[-1] == time[0]:
        return OuFit(TOO_SHORT)
    if np.ptp(value) == 0:
        return OuFit(NO_DRIFT, mean=(value[0], np.nan, np.nan))
    return examine(time, value, sigma).fit


def examine(time: Floats, value: Floats, sigma: Floats) -> Examination:
    """The fit of `fit_ou`, with the same arguments, for any record whose values vary.

    Example: `examine(time, value, sigma).reach == TOO_SLOW` may hold for a record with jumps.
    """
    likelihood = _Likelihood(time, value, sigma)
    point = likelihood.maximise()
    covariance = likelihood.covariance(point)

    def interval(weights: list[float], quantile: float = ndtri(0.975)) -> Floats:
        half = quantile * np.sqrt(np.array(weights) @ covariance @ weights)
        return point @ weights + np.array([0, -half, half])

    # The mean is known as if from θT/2 independent samples.
    samples = min(len(time), max(np.exp(point[1]) * (time[-1] - time[0]) / 2, 2))
    with np.errstate(over="ignore"):
        mean = likelihood.centre + likelihood.scale * interval([1, 0, 0], stdtrit(samples, 0.975))
        theta = np.exp(interval([0, 1, 0]))
        sd = likelihood.scale * np.exp(interval([0, -0.5, 1])) / np.sqrt(2)
        intensity = likelihood.scale * np.exp(interval([0, 0, 1]))
    reach = _reach(likelihood, point)
    likelihood(point)  # fills in the innovations
    verdict = reach if _is_white_gaussian(likelihood.innovation) else NOT_OU
    return Examination(OuFit(verdict, *map(tuple, (mean, theta, sd, intensity))), reach)
