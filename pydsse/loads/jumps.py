"""Splits the variance that a load gains each second into diffusion and Poisson jumps."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.optimize import minimize
from scipy.special import stdtrit

from pydsse.arrays import Floats
from pydsse.kernels.ou_filter import jump_cost
from pydsse.loads.fitting import Interval, OuFit, hessian
from pydsse.loads.record import Record

_EVIDENCE = 7.0  # the gain in log likelihood that shows jumps: χ²(2) at 0.999, halved
_MOST_PER_STEP = 2.0  # more jumps than this between readings cannot be told from diffusion
_LEAST_FOR_INTERVAL = 5.0  # jumps in the record
_LEAST_DIFFUSION = 1e-4  # of the whole variance


@dataclass(frozen=True)
class Jumps:
    """Estimates with 95% intervals, which are NaN if the record has too few jumps."""

    rate: Interval  # 1/s
    sd: Interval  # of one jump, in the unit of the record
    share: float  # of the variance that is gained each second
    count: float  # expected in the record


class _JumpLikelihood:
    """−log likelihood in the logarithms of the jumps' rate, their sd and the diffusion."""

    def __init__(self, record: Record, whole: OuFit) -> None:
        self._record, self._theta, self._total = record, whole.theta[0], whole.sigma[0] ** 2
        self._time = np.ascontiguousarray(record.time)
        self._deviation, self._noise = record.value - whole.mean[0], record.sigma**2

    def _cost(self, diffusion: float, rate: float, variance: float, reference: float) -> float:
        arrays = self._time, self._deviation, self._noise
        return jump_cost(*arrays, self._theta, diffusion, rate, variance, reference)

    def __call__(self, point: Floats, reference_rate: float | None = None) -> float:
        rate, sd, diffusion = np.exp(point)
        return self._cost(diffusion, rate, sd**2, reference_rate or rate)

    def without_jumps(self) -> float:
        return self._cost(self._total, 0.0, 0.0, 0.0)

    def maximise(self) -> Floats:
        rates = 0.5 / self._record.span_s, _MOST_PER_STEP / self._record.step_s
        guesses = [
            np.log([rate, np.sqrt(share * self._total / rate), (1 - share) * self._total])
            for rate, share in product(np.geomspace(*rates, 8)[1:-1], (0.5, 0.9, 0.99))
        ]
        start = min(guesses, key=self)
        sds = np.sqrt(self._total / np.array(rates[::-1])) * [1e-3, 1e3]
        bounds = np.log(np.array([rates, sds, (_LEAST_DIFFUSION * self._total, 10 * self._total)]))
        simplex = start + np.vstack([np.zeros(3), 0.4 * np.eye(3)])
        options = {"xatol": 1e-2, "fatol": 1e-2, "initial_simplex": simplex}
        return minimize(self, start, method="Nelder-Mead", bounds=bounds, options=options).x

    def errors(self, point: Floats) -> Floats:
        """Standard errors of the log rate and log sd; NaN if the maximum is not a proper one."""
        information = hessian(lambda near: self(near, float(np.exp(point[0]))), point)
        if information[2, 2] < 0.1:  # no diffusion is seen, so its logarithm is free
            information = information[:2, :2]
        if np.linalg.eigvalsh(information).min() <= 0:
            return np.full(2, np.nan)
        return np.sqrt(np.diag(np.linalg.inv(information))[:2])


def _interval(estimate: float, log_error: float, count: float) -> Interval:
    if count < _LEAST_FOR_INTERVAL or not log_error < 3:
        return estimate, np.nan, np.nan
    factor = np.exp(stdtrit(count, 0.975) * log_error)
    return estimate, estimate / factor, estimate * factor


def fit_jumps(record: Record, whole: OuFit) -> Jumps | None:
    """The jumps within a `record`'s second-order fit `whole`; None if it shows none.

    The jumps' sd is scaled so that their variance per second is a share of `whole`'s σ².
    Example: `fit_jumps(record, fit_ou(record.time, record.value, record.sigma)).rate`.
    """
    likelihood = _JumpLikelihood(record, whole)
    point = likelihood.maximise()
    if likelihood.without_jumps() - likelihood(point) < _EVIDENCE:
        return None
    rate, sd, diffusion = np.exp(point)
    share, count = rate * sd**2 / (rate * sd**2 + diffusion), rate * record.span_s
    rate_error, sd_error = likelihood.errors(point)
    sd = whole.sigma[0] * np.sqrt(share / rate)
    return Jumps(_interval(rate, rate_error, count), _interval(sd, sd_error, count), share, count)


def _widened(interval: Interval, log_half: float) -> Interval:
    estimate, low, high = interval
    with np.errstate(divide="ignore", over="ignore"):
        below, above = np.exp(np.hypot(np.log([low / estimate, high / estimate]), log_half))
    return estimate, estimate / below, estimate * above


def allow_for_jumps(whole: OuFit, jumps: Jumps) -> OuFit:
    """Widen the intervals of `whole`'s σ and sd, which a few `jumps` make far less certain.

    The sum of the squares of N Gaussian jumps, with N Poisson, has the relative variance 3/N.
    To first order, the errors of θ and of the mean are the same as without jumps.
    Example: `allow_for_jumps(whole, fit_jumps(record, whole)).sd`.
    """
    count = max(jumps.count, 1.0)
    log_half = stdtrit(count, 0.975) * jumps.share * np.sqrt(3 / count) / 2
    return replace(whole, sd=_widened(whole.sd, log_half), sigma=_widened(whole.sigma, log_half))
