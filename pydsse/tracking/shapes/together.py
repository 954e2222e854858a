"""Which loads err together: a few common factors for each part of the day.

At noon the clouds make such a factor, and in the evening the homes. They are the principal
components of the shapes' errors, each as large as it proves on days that it was not found on.
"""

import numpy as np
from scipy.linalg import orthogonal_procrustes

from pydsse.arrays import Floats, Ints
from pydsse.tracking.shapes.constants import SHAPES, SLOTS_A_DAY

_FOLDS = 4
_SPARE_DIRECTIONS, _ITERATIONS = 16, 2
#: Every so many slots are sampled: within a part of the day, and outside it.
_NEAR, _FAR = 2, 6


def _leading(rows: Floats) -> Floats:
    """The principal directions of the rows, the strongest first; zero where there are too few.

    Subspace iteration finds them at a cost that is linear in the series.
    """
    shape = len(rows), SHAPES.factors + _SPARE_DIRECTIONS
    mixed = np.random.default_rng(0).standard_normal(shape, dtype=np.float32)
    for _ in range(_ITERATIONS):
        basis = np.linalg.qr(rows.T @ mixed)[0]
        mixed = rows @ basis
    found = (np.linalg.svd(mixed, full_matrices=False)[2] @ basis.T)[: SHAPES.factors]
    return np.pad(found, ((0, SHAPES.factors - len(found)), (0, 0)))


def _loadings(rows: Floats, day: Ints) -> Floats:
    """`(factors, series)`, from errors whose squares add up to about 1 in each series."""
    proven = np.zeros(SHAPES.factors)
    for fold in range(_FOLDS):
        is_left_out = day % _FOLDS == fold
        if rows[is_left_out].any() and rows[~is_left_out].any():
            proven += np.sum((rows[is_left_out] @ _leading(rows[~is_left_out]).T) ** 2, axis=0)
    rest = (np.sum(rows**2) - proven.sum()) / max(rows.shape[1] - SHAPES.factors, 1)
    loadings = np.sqrt((proven - rest).clip(min=0))[:, None] * _leading(rows)
    share = np.sum(loadings**2, axis=0) / (1 - SHAPES.least_own)
    return loadings / np.sqrt(np.maximum(share, 1))


def _samples(length: int) -> tuple[Ints, Floats]:
    """Slots from the middle of a part of this length, and their weights."""
    near, far = np.arange(1 - length, length, _NEAR), np.arange(length, SLOTS_A_DAY - length, _FAR)
    weights = 1 - np.abs(near) / length, np.full(len(far), SHAPES.rest_of_day * _FAR / _NEAR)
    return np.append(near, far), np.concatenate(weights)


def fitted_factors(errors: Floats) -> Floats:
    """`(parts of the day, factors, series)`, from `(days, slots, series)` errors in their spreads.

    Each part's factors are turned to resemble the last part's, so that a factor keeps its meaning.
    Two days cannot show any, as each one's error is just the other's.
    """
    length, found = SLOTS_A_DAY // SHAPES.parts_of_day, list[Floats]()
    slots, weight = _samples(length)
    weights, day = np.tile(weight, len(errors)), np.arange(len(errors)).repeat(len(slots))
    for middle in range(length // 2, SLOTS_A_DAY, length):
        rows = errors[:, (middle + slots) % SLOTS_A_DAY].reshape(-1, errors.shape[2])
        total = np.einsum("r,rs->s", weights, ~np.isnan(rows))
        total[total < (_FOLDS - 1) * weight.sum()] = np.inf
        rows[np.isnan(rows)] = 0
        rows *= np.sqrt(weights)[:, None]
        rows /= np.sqrt(total)
        loadings = _loadings(rows, day)
        if found:
            loadings = orthogonal_procrustes(loadings.T, found[-1].T)[0].T @ loadings
        found.append(loadings)
    return np.array(found, dtype=np.float32)
