"""The Kalman filter's algebra with a full covariance matrix P."""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.kernels.compiler import allocating_kernel, allocating_routine, routine
from pydsse.tracking.dynamics.process import Noise, Scores, Transition

_WELL_CONDITIONED = 1e3


class Gaussian(NamedTuple):
    """The estimate of the states. It is changed in place."""

    mean: Floats
    covariance: Floats
    unmeasured_variance: Floats  # what the diagonal of P would be had nothing been measured


class Measurements(NamedTuple):
    """The m measurements of one update, linearised."""

    jacobian: Floats  # H, (m, states)
    innovation: Floats  # ν: measured minus predicted
    noise: Floats  # R, (m, m)
    nonlinearity: Floats  # the share of each diagonal entry of HPHᵀ that linearising gets wrong


class Weights(NamedTuple):
    cross: Floats  # HP
    noise: Floats  # R with the error of linearising
    variance: Floats  # the diagonal of the innovation's covariance S = HPHᵀ + R
    inverse: Floats  # S⁻¹, with zeros for the measurements that are left out


@allocating_routine
def copied(estimate: Gaussian) -> Gaussian:
    mean, covariance, unmeasured = estimate
    return Gaussian(mean.copy(), covariance.copy(), unmeasured.copy())


@routine
def _add_noise(covariance: Floats, members: Ints, noise: Noise) -> None:
    for state, variance in enumerate(noise.variance):
        covariance[state, state] += variance
    for group, shared in enumerate(noise.covariance):
        covariance[members[group, 0], members[group, 1]] += shared
        covariance[members[group, 1], members[group, 0]] += shared


@routine
def predict(estimate: Gaussian, members: Ints, level: Floats, step: Transition) -> None:
    mean, covariance, unmeasured = estimate
    for i, decay in enumerate(step.decay):
        mean[i] = level[i] + decay * (mean[i] - level[i])
        row = covariance[i]
        for j in range(len(row)):
            row[j] *= decay * step.decay[j]
        unmeasured[i] = decay**2 * unmeasured[i] + step.noise.variance[i]
    _add_noise(covariance, members, step.noise)


@allocating_routine
def cross(estimate: Gaussian, jacobian: Floats) -> Floats:
    """HP."""
    return np.dot(jacobian, estimate.covariance)


@routine
def widen(estimate: Gaussian, direction: Floats, variance: float) -> None:
    """P ← P + variance·d dᵀ."""
    for i in range(len(direction)):
        for j in range(len(direction)):
            estimate.covariance[i, j] += variance * direction[i] * direction[j]
        estimate.unmeasured_variance[i] += variance * direction[i] ** 2


@routine
def leave_out(inverse: Floats, pivot: int) -> None:
    """Turn S⁻¹ into the inverse of S without one row and column."""
    for i in range(len(inverse)):
        if i != pivot:
            share = inverse[i, pivot] / inverse[pivot, pivot]
            for j in range(len(inverse)):
                inverse[i, j] -= share * inverse[pivot, j]
    for i in range(len(inverse)):
        inverse[i, pivot] = inverse[pivot, i] = 0.0


@allocating_routine
def score(
    jacobian: Floats, weights: Weights, weighted_jacobian: Floats, weighted: Floats, members: Ints
) -> Scores:
    """The `Scores` from H, S⁻¹H and S⁻¹ν."""
    states = jacobian.shape[1]
    information, of_noise, coupling = np.zeros(states), np.zeros(states), np.zeros(len(members))
    for i in range(len(jacobian)):
        weight = 1.0 / weights.noise[i, i] if weights.inverse[i, i] > 0 else 0.0
        for state in range(states):
            information[state] += jacobian[i, state] * weighted_jacobian[i, state]
            of_noise[state] += weight * jacobian[i, state] ** 2
        for group in range(len(members)):
            a, b = members[group, 0], members[group, 1]
            coupling[group] += jacobian[i, a] * weighted_jacobian[i, b]
    for state in range(states):
        information[state] = max(information[state], 0.0)
    return Scores(np.dot(weighted, jacobian), information, coupling, of_noise)


@allocating_routine
def split_quadratic_form(inverse: Floats, innovation: Floats) -> Floats:
    """νᵀS⁻¹ν as a sum of independent χ²(1) terms: each measurement's, given those before it."""
    rest, weighted = inverse.copy(), np.dot(inverse, innovation)
    terms = np.zeros(len(innovation))
    for pivot in range(len(innovation) - 1, -1, -1):
        if rest[pivot, pivot] > 0:
            terms[pivot] = weighted[pivot] ** 2 / rest[pivot, pivot]
            last = rest[pivot, :pivot].copy()  # apart from `rest`, so that the loop is vectorised
            for i in range(pivot):
                share, row = last[i] / rest[pivot, pivot], rest[i]
                weighted[i] -= share * weighted[pivot]
                for j in range(i + 1):
                    row[j] -= share * last[j]
    return terms


@routine
def _subtract(target: Floats, other: Floats) -> None:
    for i in range(len(target)):
        for j in range(target.shape[1]):
            target[i, j] -= other[i, j]


@routine
def _is_ill_conditioned(weights: Weights) -> bool:
    """Whether a measurement is far more exact than its prediction, or nearly repeats others."""
    for i, variance in enumerate(weights.variance):
        if variance * max(weights.inverse[i, i], 1.0 / weights.noise[i, i]) > _WELL_CONDITIONED:
            return True
    return False


@allocating_routine
def correct(estimate: Gaussian, measured: Measurements, weights: Weights) -> None:
    """The measurement update, with the Kalman gain K = PHᵀS⁻¹.

    P ← P − KHP loses digits if it removes nearly all of a variance. Then the further terms of
    Joseph's form, (I − KH) P (I − KH)ᵀ + K R Kᵀ, keep P positive whatever rounding does to K.
    """
    mean, covariance, _ = estimate
    gain = np.dot(weights.cross.T, weights.inverse)
    for state, change in enumerate(np.dot(gain, measured.innovation)):
        mean[state] += change
    _subtract(covariance, np.dot(gain, weights.cross))
    if _is_ill_conditioned(weights):
        excess = np.dot(covariance, measured.jacobian.T)
        _subtract(excess, np.dot(gain, weights.noise))
        _subtract(covariance, np.dot(excess, gain.T))
    for i in range(len(covariance)):
        for j in range(i):
            covariance[i, j] = covariance[j, i] = 0.5 * (covariance[i, j] + covariance[j, i])


@allocating_kernel
def resolved_share(estimate: Gaussian) -> Floats:
    """How much of each state's variance the measurements have removed."""
    share = np.zeros(len(estimate.mean))
    for state, unmeasured in enumerate(estimate.unmeasured_variance):
        if unmeasured > 0:
            share[state] = max(1.0 - estimate.covariance[state, state] / unmeasured, 0.0)
    return share


@allocating_routine
def variances(
    estimate: Gaussian, members: Ints, extra: Noise, jacobian: Floats, out: Floats
) -> None:
    """The diagonal of H (P + extra) Hᵀ."""
    covariance = estimate.covariance.copy()
    _add_noise(covariance, members, extra)
    cross = np.dot(jacobian, covariance)
    for row in range(len(cross)):
        out[row] = np.dot(cross[row], jacobian[row])
