"""Jumps that were given to the wrong load.

A jump that a flow shows is shared among the loads behind it. It may prove to be all one load's,
when that load's own meter reports.
"""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.kernels.compiler import allocating_routine, routine
from pydsse.tracking.constants import TRACKING
from pydsse.tracking.dynamics.jumps import JumpOdds
from pydsse.tracking.dynamics.process import Noise, Scores, StatePrior
from pydsse.tracking.exact.dense import Measurements, Weights
from pydsse.tracking.memory import Hypotheses
from pydsse.tracking.screening import Screening

_NEGLIGIBLE_ODDS = 1e-9


class Innovation(NamedTuple):
    """The measurements of an update, weighted without those that have been rejected so far."""

    meters: Ints
    measured: Measurements
    weights: Weights
    weighted: Floats  # S⁻¹ν
    scores: Scores


@routine
def log_ratio(gradient: float, information: float, variance: float) -> float:
    """The log likelihood ratio of a shift in one direction, whose size has this prior variance."""
    widening = 1.0 + variance * max(information, 0.0)
    return 0.5 * (variance * gradient**2 / widening - math.log(widening))


@allocating_routine
def misplaced_log_odds(
    screening: Screening, hypotheses: Hypotheses, at: Innovation, worst: int
) -> tuple[float, float]:
    """The log odds that a shared jump was the worst meter's load's, and the square of that shift.

    The shift is a multiple of Phᵀ, which raises this load and lowers those that shared the jump.
    """
    state = screening.own_state[at.meters[worst]] if worst >= 0 else -1
    if state < 0 or not hypotheses.misplaced[state] > 0:
        return -np.inf, 0.0
    odds, direction = hypotheses.misplaced[state], at.weights.cross[worst]
    seen = np.dot(at.measured.jacobian, direction)
    gradient = np.dot(direction, at.scores.gradient)
    information = np.dot(seen, np.dot(at.weights.inverse, seen))
    variance = hypotheses.misplaced_square[state] / odds / direction[state] ** 2
    posterior = variance / (1.0 + variance * information)
    log_odds = math.log(odds) + log_ratio(gradient, information, variance)
    return log_odds, posterior + (posterior * gradient) ** 2


@routine
def note_shares(prior: StatePrior, hypotheses: Hypotheses, odds: JumpOdds, noise: Noise) -> None:
    """Remember each load's share of a jump that was admitted."""
    for group in range(len(prior.members)):
        share = odds.excess[group].sum() / odds.total[0]
        for state in prior.members[group]:
            if state >= 0:
                hypotheses.misplaced[state] += share * (1.0 - share)
                hypotheses.misplaced_square[state] += noise.variance[state] * (1.0 - share)


@routine
def note_result(
    screening: Screening, hypotheses: Hypotheses, meter: int, passes: bool, innovation: float
) -> None:
    """A meter that passes is trusted again, and has shown where its load is.

    If it fails after its load has shared a jump, its next report may well show the same.
    """
    state = screening.own_state[meter]
    if passes:
        hypotheses.bad_meter[meter] = TRACKING.gross_error_odds
    if state >= 0 and (passes or hypotheses.bad_meter[meter] == 1.0):
        hypotheses.misplaced[state] = hypotheses.misplaced_square[state] = 0.0
    elif state >= 0 and hypotheses.misplaced[state] > _NEGLIGIBLE_ODDS:
        hypotheses.misplaced[state] = TRACKING.misplaced_odds
        hypotheses.misplaced_square[state] = TRACKING.misplaced_odds * innovation**2
