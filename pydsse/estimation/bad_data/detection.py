"""Step one's question: is any measurement bad? Thresholds come from theory alone."""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtri, ndtri

from pydsse.arrays import Floats
from pydsse.estimation.results import Check, Residuals


def chi_squared_limit(freedom: Floats, confidence: float) -> Floats:
    distinct, each = np.unique(freedom, return_inverse=True)
    return np.where(distinct > 0, chdtri(distinct, 1 - confidence), np.nan)[each]


def largest_limit(count: Floats | int, confidence: float) -> Floats:
    """Šidák's bound for the largest of `count` standard normals, however they are correlated."""
    each = -np.expm1(np.log(confidence) / np.where(np.greater(count, 0), count, np.nan))
    return -ndtri(each / 2)


def cme_test(residuals: Residuals, confidence: float) -> Check:
    """The paper's rule, J_CME ≥ χ²(d, p). Its terms are correlated, so p is only nominal."""
    return Check(residuals.j_cme, chi_squared_limit(residuals.tested, confidence))


def wls_test(residuals: Residuals, confidence: float) -> Check:
    """J = rᵀWr against its exact distribution, χ²(d − N)."""
    return Check(residuals.j_wls, chi_squared_limit(residuals.freedom, confidence))


def largest_test(residuals: Residuals, confidence: float) -> Check:
    """The largest normalised residual: the likelihood-ratio test against a single bad meter."""
    largest = np.fmax.reduce(np.abs(residuals.normalised), axis=1)
    return Check(largest, largest_limit(residuals.tested, confidence))


DETECTORS: dict[str, Callable[[Residuals, float], Check]] = {
    "cme": cme_test,
    "wls": wls_test,
    "largest": largest_test,
}
