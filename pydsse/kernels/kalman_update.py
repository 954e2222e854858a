"""A Kalman filter's measurement update, with its test for bad readings."""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats
from pydsse.kernels.compiler import allocating_routine, routine


class Tests(NamedTuple):
    """How to judge each reading."""

    roughness: Floats  # the share of A P Aᵀ that linearising gets wrong
    lone: Bools  # whether it is its island's only voltage magnitude
    gate: float  # a reading whose normalised innovation exceeds this is rejected


@routine
def _sweep(matrix: Floats, pivot: int) -> None:
    """Eliminate one row and column of a symmetric matrix from all the others."""
    for i in range(len(matrix)):
        if i != pivot:
            share = matrix[i, pivot] / matrix[pivot, pivot]
            for j in range(len(matrix)):
                matrix[i, j] -= share * matrix[pivot, j]
    for i in range(len(matrix)):
        matrix[i, pivot] = matrix[pivot, i] = 0.0


@allocating_routine
def _screen(
    inverse: Floats, innovation: Floats, gate: float, spared: Bools
) -> tuple[Floats, Floats]:
    """Drop the worst reading from S⁻¹ until none exceeds the gate.

    Returns (S⁻¹ν)_i/√S⁻¹_ii and S⁻¹_ii, for a rejected reading as they were at its rejection.
    """
    normalised, precision = np.zeros(len(innovation)), np.zeros(len(innovation))
    while True:
        pull, worst, largest = np.dot(inverse, innovation), -1, gate
        for i in range(len(innovation)):
            if inverse[i, i] > 0:
                precision[i] = inverse[i, i]
                normalised[i] = pull[i] / math.sqrt(precision[i])
                if abs(normalised[i]) >= largest and not spared[i]:
                    worst, largest = i, abs(normalised[i])
        if worst < 0:
            return normalised, precision
        _sweep(inverse, worst)


@routine
def _subtract(target: Floats, other: Floats) -> None:
    for i in range(len(target)):
        for j in range(target.shape[1]):
            target[i, j] -= other[i, j]


@allocating_routine
def _joseph(covariance: Floats, gain: Floats, slopes: Floats, seen: Floats, noise: Floats) -> None:
    """P ← (I − KA) P (I − KA)ᵀ + K R Kᵀ, which stays positive whatever rounding does to K."""
    _subtract(covariance, np.dot(gain, seen))
    excess = np.dot(covariance, slopes.T)
    _subtract(excess, np.dot(gain, noise))
    _subtract(covariance, np.dot(excess, gain.T))
    for i in range(len(covariance)):
        for j in range(i):
            covariance[i, j] = covariance[j, i] = 0.5 * (covariance[i, j] + covariance[j, i])


@allocating_routine
def update(
    mean: Floats,
    covariance: Floats,
    slopes: Floats,
    innovation: Floats,
    noise: Floats,
    tests: Tests,
) -> tuple[Floats, Floats]:
    """Update the mean and covariance in place with the readings that pass the gate."""
    seen = np.dot(slopes, covariance)
    expected = np.dot(seen, slopes.T)
    for k in range(len(innovation)):
        noise[k, k] += tests.roughness[k] * expected[k, k]
    inverse = np.linalg.inv(expected + noise)
    # A lone voltage meter answers to the filter's memory only. The other readings could
    # contradict it through the losses alone, where linearising errs the most.
    alone, spared = np.empty(len(innovation)), np.empty(len(innovation), np.bool_)
    for k in range(len(innovation)):
        alone[k] = innovation[k] / math.sqrt(expected[k, k] + noise[k, k])
        spared[k] = tests.lone[k] and abs(alone[k]) < tests.gate
    normalised, precision = _screen(inverse, innovation, tests.gate, spared)
    for k in range(len(innovation)):
        normalised[k] = alone[k] if spared[k] else normalised[k]
    gain = np.dot(seen.T, inverse)
    mean += np.dot(gain, innovation)
    _joseph(covariance, gain, slopes, seen, noise)
    return normalised, precision
