"""OU parameters for a record that is too short or too slow for plain maximum likelihood.

Fitting the mean of a short record makes θ look too large by about 4 over the record's length.
The restricted likelihood (REML) integrates the mean out and has little of that bias. Its profile
gives intervals that stay honest when one end is open, as when θ may be 0.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.special import ndtri

from pydsse.arrays import Floats
from pydsse.kernels.ou_filter import ou_restricted
from pydsse.loads.fitting import Interval, OuFit
from pydsse.loads.record import Record

_Z = float(ndtri(0.975))
_SLOWEST = 1e-3  # θ times the record's length, which stands for θ = 0
_FASTEST = 30.0  # θ times the step, which stands for θ = ∞
_SEARCH = 4.0  # how far the logarithm of a parameter is followed from its estimate
_LOG_2 = float(np.log(2))


def _least(cost: Callable[[float], float], low: float, high: float) -> tuple[float, float]:
    """Where a function of one number is least between two bounds, and its value there."""
    found = minimize_scalar(cost, bounds=(low, high), method="bounded", options={"xatol": 2e-3})
    return float(found.x), float(found.fun)


def _log_sigma(log_theta: float, log_sd: float) -> float:
    return log_sd + (log_theta + _LOG_2) / 2


class _Profile:
    """The restricted likelihood in log θ and log σ, and its profile in each parameter."""

    def __init__(self, record: Record, start: OuFit) -> None:
        self._time, self.centre = np.ascontiguousarray(record.time), float(record.value.mean())
        self._value, self._noise = record.value - self.centre, record.sigma**2
        self.slowest, self.fastest = np.log([_SLOWEST / record.span_s, _FASTEST / record.step_s])
        log_theta = np.clip(np.log(start.theta[0]), self.slowest, self.fastest)
        best = minimize(
            lambda point: self.cost(*point),
            [log_theta, _log_sigma(log_theta, np.log(start.sd[0]))],
            method="Nelder-Mead",
            bounds=[(self.slowest, self.fastest), (None, None)],
            options={"xatol": 1e-3, "fatol": 1e-3},
        )
        self.log_theta, self.log_sigma = best.x
        self.log_sd = self.log_sigma - (self.log_theta + _LOG_2) / 2
        self._limit = best.fun + _Z**2 / 2

    def run(self, log_theta: float, log_sigma: float) -> tuple[float, float, float]:
        theta = np.exp(log_theta)
        variance = np.exp(2 * log_sigma) / (2 * theta)
        return ou_restricted(self._time, self._value, self._noise, theta, variance)

    def cost(self, log_theta: float, log_sigma: float) -> float:
        return self.run(log_theta, log_sigma)[0]

    def best_sigma(self, log_theta: float) -> tuple[float, float]:
        """The likeliest log σ lies near one that keeps σ or one that keeps sd as it is."""
        near = sorted([self.log_sigma, _log_sigma(log_theta, self.log_sd)])
        return _least(lambda s: self.cost(log_theta, s), near[0] - _SEARCH, near[1] + _SEARCH)

    def of_theta(self, log_theta: float) -> float:
        return self.best_sigma(log_theta)[1]

    def of_sigma(self, log_sigma: float) -> float:
        return _least(lambda t: self.cost(t, log_sigma), self.slowest, self.fastest)[1]

    def of_sd(self, log_sd: float) -> float:
        return _least(lambda t: self.cost(t, _log_sigma(t, log_sd)), self.slowest, self.fastest)[1]

    def bounds(
        self, profile: Callable[[float], float], best: float, ends: tuple[float, float]
    ) -> Floats:
        """Where a profile crosses the 95% limit on each side; 0 or ∞ if not before its end."""

        def excess(point: float) -> float:
            return profile(point) - self._limit if point != best else -(_Z**2) / 2

        low, high = (
            brentq(excess, best, end, xtol=5e-3) if excess(end) > 0 else open_end
            for end, open_end in zip(ends, (-np.inf, np.inf), strict=True)
        )
        return np.exp([low, high])

    def mean(self, log_theta: float, log_sigma: float, theta_low: float) -> Interval:
        """Its interval is that of the slowest θ that the record allows."""
        mean, half = self.centre + self.run(log_theta, log_sigma)[1], np.inf
        if theta_low > 0:
            slow = np.log(theta_low)
            half = _Z / np.sqrt(self.run(slow, self.best_sigma(slow)[0])[2])
        return mean, mean - half, mean + half


def _around(estimate: float, bounds: Floats) -> Interval:
    return estimate, min(estimate, bounds[0]), max(estimate, bounds[1])


def fit_restricted(record: Record, start: OuFit, theta: float | None = None) -> OuFit:
    """Refit a `record` from the maximum-likelihood fit `start`, in the record's units.

    θ is at least 1 over the record's length, since a record says nothing of slower change. A given
    `theta` in 1/s is taken instead of the estimate. An open end of an interval is 0 or infinite.
    Example: `fit_restricted(record, fit_ou(record.time, record.value, record.sigma)).theta`.
    """
    fit = _Profile(record, start)
    theta = theta or max(float(np.exp(fit.log_theta)), 1 / record.span_s)
    log_sigma = fit.best_sigma(np.log(theta))[0]
    sigma, reach = float(np.exp(log_sigma)), np.array([-_SEARCH, _SEARCH])
    thetas = fit.bounds(fit.of_theta, fit.log_theta, (fit.slowest, fit.fastest))
    sds = fit.bounds(fit.of_sd, fit.log_sd, tuple(fit.log_sd + 2 * reach))
    sigmas = fit.bounds(fit.of_sigma, fit.log_sigma, tuple(fit.log_sigma + reach))
    if thetas[0] == 0:
        sds[1] = np.inf
    if thetas[1] == np.inf:
        sigmas[1] = np.inf
    return OuFit(
        start.verdict,
        mean=fit.mean(np.log(theta), log_sigma, thetas[0]),
        theta=_around(theta, thetas),
        sd=_around(sigma / np.sqrt(2 * theta), sds),
        sigma=_around(sigma, sigmas),
    )
