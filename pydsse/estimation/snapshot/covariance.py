"""The full covariance of held measurements, and the weights that follow from it."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from pydsse.arrays import Bools, Floats, Ints
from pydsse.estimation.equations.drift import Drift

_FEW_RATES = 8


def held_covariance(drift: Drift, sigma: Floats, age: Floats) -> Floats:
    """R_ij = σ_i² δ_ij + Σ_θ C_ij (e^(−θ|τ_i − τ_j|) − e^(−θτ_i) − e^(−θτ_j) + 1).

    C = A diag(s²) Aᵀ over the loads that share the rate θ, and τ is the age. What this first
    order leaves out is added to the diagonal.
    """
    drifting = drift.specification_sd > 0
    scaled = drift.measurement_matrix[:, drifting] * drift.specification_sd[drifting]
    theta, (ages, group) = drift.specification_theta[drifting], np.unique(age, return_inverse=True)
    total = _by_rate if len(np.unique(theta)) <= _FEW_RATES else _by_age
    own = sigma**2 + drift.nonlinearity * drift.change_variance(age)
    return total(scaled, theta, ages, group) + np.diag(own)


def _shared(theta: Floats, older: Floats, younger: Floats) -> Floats:
    """The bracket in `held_covariance`, in a form that loses no digits."""
    return -np.expm1(-theta * younger) * (1 + np.exp(-theta * (older - younger)))


def _by_rate(scaled: Floats, theta: Floats, ages: Floats, group: Ints) -> Floats:
    covariance = np.zeros((len(group), len(group)))
    older, younger = np.maximum.outer(ages, ages), np.minimum.outer(ages, ages)
    for rate in np.unique(theta):
        own = scaled[:, theta == rate]
        covariance += (own @ own.T) * _shared(rate, older, younger)[group][:, group]
    return covariance


def _by_age(scaled: Floats, theta: Floats, ages: Floats, group: Ints) -> Floats:
    """The same sum, quicker when each load has a rate of its own."""
    covariance = np.zeros((len(group), len(group)))
    for number, age in enumerate(ages):
        own, older = np.flatnonzero(group == number), np.flatnonzero(group >= number)
        shared = _shared(theta, ages[number:, None], age)[group[older] - number]
        block = (scaled[older] * shared) @ scaled[own].T
        covariance[older[:, None], own], covariance[own[:, None], older] = block, block.T
    return covariance


def _inverse(matrix: Floats) -> Floats:
    """Of a positive definite matrix, by Cholesky; NaN for any other."""
    factor, failed = dpotrf(matrix.T)
    if failed:
        return np.full(matrix.shape, np.nan)
    upper = dpotri(factor, overwrite_c=True)[0]
    full = upper + upper.T
    np.fill_diagonal(full, upper.diagonal())
    return np.ascontiguousarray(full)


def weight_matrix(drift: Drift, sigma: Floats, age: Floats, present: Bools) -> Floats:
    """W = R⁻¹ among the present measurements, and zero for the others."""
    weight = _inverse(held_covariance(drift, np.where(present, sigma, 1), age * present))
    weight[~present, ~present] = 0  # an absent one has no age, and so no covariance with others
    return weight


@dataclass(frozen=True, eq=False)
class SnapshotGain:
    """The inverse of the gain matrix AᵀWA, and the variances that follow from it."""

    weight: Floats
    covariance: Floats  # (AᵀWA)⁻¹ of the specification; zero in its fixed rows
    residual_variance: Floats  # of (Wr)_i: M_ii, with M = W − WA(AᵀWA)⁻¹AᵀW
    state_variance: Floats
    derived_variance: Floats

    @classmethod
    def of(
        cls, drift: Drift, weight: Floats, matrices: tuple[Floats, Floats, Floats]
    ) -> SnapshotGain:
        """`matrices` are those of a `Sensitivity`, at the point of linearisation."""
        given, (voltages, measurements, derived) = drift.specification, matrices
        weighted = weight @ measurements
        gain = measurements.T @ weighted + np.diag(given.prior_weight)
        free = np.ix_(given.free, given.free)
        covariance = np.zeros_like(gain)
        covariance[free] = _inverse(gain[free])

        def variances(rows: Floats) -> Floats:
            return np.einsum("ij,ij->i", rows @ covariance, rows)

        residual_variance = weight.diagonal() - variances(weighted)
        return cls(weight, covariance, residual_variance, variances(voltages), variances(derived))
