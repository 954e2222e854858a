"""The covariance R of an update's measurements: the meters' noise, their age and angle offsets."""

import math

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.kernels.compiler import allocating_routine, routine
from pydsse.tracking.dynamics.process import Parameters, StatePrior, variance_gained
from pydsse.tracking.flow import Grid, wrapped
from pydsse.tracking.steps import NEWER_S

_OFFSET_VARIANCE = 1.0  # rad²; the angle offset is new at every time


@allocating_routine
def _drift_covariance(
    prior: StatePrior, parameters: Parameters, age: Floats, jacobian: Floats
) -> Floats:
    """The covariance of the changes of the measured quantities since they were sampled."""
    gained, scaled = variance_gained(prior, parameters), np.empty(jacobian.shape)
    for i in range(len(age)):
        for state, spread in enumerate(parameters.spread):
            change = -2.0 * spread * math.expm1(-0.5 * gained[state] * age[i] / spread)
            scaled[i, state] = jacobian[i, state] * math.sqrt(change)
    covariance = np.dot(scaled, scaled.T)
    for i in range(len(age)):
        for j in range(len(age)):
            if age[i] != age[j]:  # they share only the changes of the shorter time
                covariance[i, j] *= math.sqrt(min(age[i], age[j]) / max(age[i], age[j]))
    return covariance


@allocating_routine
def measurement_noise(
    prior: StatePrior, parameters: Parameters, sigma: Floats, age: Floats, jacobian: Floats
) -> tuple[Floats, Floats]:
    """R and its diagonal. A late report counts as a present one, with its age's drift added."""
    noise: Floats = np.zeros((len(age), len(age)))
    variance = np.empty(len(age))
    if age.max() > NEWER_S:
        noise = _drift_covariance(prior, parameters, age, jacobian)
    for i in range(len(age)):
        noise[i, i] += sigma[i] ** 2
        variance[i] = noise[i, i]
    return noise, variance


@routine
def first_with_offset(grid: Grid, new: Ints, i: int) -> int:
    """The first new measurement that shares the angle offset of the i-th; -1 if it has none."""
    if grid.offset[new[i]] >= 0:
        for j in range(i + 1):
            if grid.offset[new[j]] == grid.offset[new[i]]:
                return j
    return -1


@routine
def allow_for_offsets(grid: Grid, new: Ints, noise: Floats, innovation: Floats) -> None:
    """Add to R the unknown offset that an island's angles share.

    The innovations of those angles are taken relative to the first, so that they do not wrap.
    """
    for i in range(len(new) - 1, -1, -1):
        first = first_with_offset(grid, new, i)
        if first >= 0:
            innovation[i] = wrapped(innovation[i] - innovation[first])
            for j in range(len(new)):
                noise[i, j] += _OFFSET_VARIANCE * (grid.offset[new[j]] == grid.offset[new[i]])
