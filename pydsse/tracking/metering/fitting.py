"""Fits the errors that last to the means of the readings, as far as they are within tolerance."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats
from pydsse.estimation.bad_data.detection import largest_limit
from pydsse.estimation.lasting.errors import Blocks, LastingErrors
from pydsse.estimation.lasting.joint import Joint, JointFit, prior_draws
from pydsse.tracking.metering.constants import METERING

_MOST_ROUNDS = 8
_NEAR_LARGEST = 0.7
#: The weight, beside 1, of a row that no longer counts.
_IGNORED = 1e-3
_LEAST_LIMIT = 4.0


class Belief(NamedTuple):
    """What is known of θ."""

    mean: Floats
    draws: Floats  # the sum of their outer products stands for its covariance


def _padded(blocks: Blocks, count: int, measurements: int) -> Blocks:
    """Filled up with copies that say nothing, so that one plan serves from the start."""
    copies = blocks[np.zeros(count - len(blocks), int)]
    copies.root_weight[:, :measurements] *= _IGNORED
    return blocks + replace(copies, residual=0 * copies.residual)


def _outliers(found: JointFit, is_tested: Bools, of_means: int) -> Bools:
    """The rows whose normalised residuals are beyond chance, and not far below the largest.

    The first so many are the means', and go first: a jump of load can spoil one of those.
    """
    size = found.normalised(is_tested)
    limit = max(float(largest_limit(len(size), 1 - METERING.beyond_tolerance)), _LEAST_LIMIT)
    is_outlier = size >= max(limit, _NEAR_LARGEST * size.max())
    is_outlier[of_means:] &= not is_outlier[:of_means].any()
    return is_outlier


def fitted_belief(errors: LastingErrors, joint: Joint, blocks: Blocks, sd: Floats) -> Belief | None:
    """None if the readings contradict the model in more ways than a few faults would.

    An error that is beyond its tolerance gets a wider one. If it is beyond that too, or is not a
    meter's, it is a fault and not for this fit to mend. It is then set free, so that it spoils no
    other, and nothing is believed of it. A mean that is far off is left out.
    """
    blocks = _padded(blocks, joint.blocks, len(errors.system.meters))
    root_weight = joint.root_weight(blocks)
    targets, is_tested = joint.with_probes(blocks, sd, root_weight), joint.may_err(sd)
    may_widen = np.zeros(len(root_weight), dtype=bool)
    may_widen[-len(sd) :][: errors.meters.columns] = True
    for _ in range(_MOST_ROUNDS):
        found = joint.solve(blocks, sd, targets[:1], root_weight, tests=True)
        if not np.isfinite(found.errors).all():
            return None
        if not (is_outlier := _outliers(found, is_tested, len(root_weight) - len(sd))).any():
            is_fault = ~is_tested[-len(sd) :]
            draws = joint.solve(blocks, sd, targets[1:], root_weight).errors
            if not np.isfinite(draws).all():
                return None
            draws = np.where(is_fault, prior_draws(errors, sd), draws)
            return Belief(found.errors[0] * ~is_fault, draws)
        factor = np.where(is_outlier, np.where(may_widen, 1 / METERING.wider, _IGNORED), 1)
        root_weight, targets = root_weight * factor, targets / np.where(may_widen, factor, 1)
        is_tested, may_widen = is_tested & (may_widen | ~is_outlier), may_widen & ~is_outlier
    return None
