"""The explanations of a large innovation other than a new jump, and their odds.

A meter may be bad. Or a jump that was seen upstream may belong to another load than the filter
gave it to, which shows when that load's own meter reports.
"""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.kernels.compiler import allocating_routine, routine
from pydsse.kernels.tracking.dense import Measurements, Weights
from pydsse.kernels.tracking.jumps import JumpOdds
from pydsse.kernels.tracking.process import Noise, Prior, Scores

#: The prior odds that a report is a gross error.
GROSS_ERROR_ODDS = 1e-4
#: A measurement that just fails the test is more likely noise than a gross error. A shift may take
#: its place only with odds of at least 1 to 5, or every alarm by chance would become a jump.
LEAST_LOG_ODDS = -np.log(5.0)
#: The odds of a misplaced jump once the load's own meter has been rejected.
_ODDS_AFTER_REJECTION = 0.1
_NEGLIGIBLE_ODDS = 1e-9


class Hypotheses(NamedTuple):
    """The prior odds of each explanation. They are changed in place."""

    jump: Floats  # (groups, sizes): a jump that no measurement has shown yet
    bad_meter: Floats  # of each meter: GROSS_ERROR_ODDS, or 1 once others have contradicted it
    misplaced: Floats  # of each state: it had one of the jumps since its own meter last passed
    misplaced_square: Floats  # the mean square of those jumps, times these odds


class Screening(NamedTuple):
    """How the measurements are tested, with an entry for each meter."""

    own_state: Ints  # the state that an injection meter reads, or -1
    lone: Bools  # whether it is the only voltage magnitude of its island and phase
    threshold: float  # for a normalised innovation
    rejects: bool  # False keeps a measurement in the update although it fails the test


class Outcome(NamedTuple):
    """The results of an update, with an entry for each of its measurements."""

    normalised: Floats  # (S⁻¹ν)_i/√S⁻¹_ii; for a rejected one as it was at its rejection
    precision: Floats  # S⁻¹_ii, likewise
    term: Floats  # its part of νᵀS⁻¹ν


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


@routine
def gross_error_log_odds(prior_odds: float, normalised: float) -> float:
    """A gross error's size is equally likely in each decade, which gives exp(e²/2)/|e|."""
    return 0.5 * normalised**2 + math.log(prior_odds / abs(normalised))


@routine
def worst_meter(
    screening: Screening, hypotheses: Hypotheses, at: Innovation, outcome: Outcome
) -> tuple[int, float]:
    """Normalise the innovations. Returns the likeliest bad one and its log odds; or -1 and 0.

    A lone voltage meter passes if it agrees with the prediction: the other measurements could
    contradict it through the losses alone, where linearising errs the most.
    """
    worst, log_odds, (normalised, precision, _) = -1, 0.0, outcome
    for i, meter in enumerate(at.meters):
        if at.weights.inverse[i, i] > 0:
            precision[i] = at.weights.inverse[i, i]
            normalised[i] = at.weighted[i] / math.sqrt(precision[i])
            alone = at.measured.innovation[i] / math.sqrt(at.weights.variance[i])
            if screening.lone[meter] and abs(alone) < screening.threshold:
                normalised[i] = alone
            size = abs(normalised[i])
            if size >= screening.threshold:
                own = gross_error_log_odds(hypotheses.bad_meter[meter], size)
                if worst < 0 or own > log_odds:
                    worst, log_odds = i, own
    return worst, log_odds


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
def note_shares(prior: Prior, hypotheses: Hypotheses, odds: JumpOdds, noise: Noise) -> None:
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
        hypotheses.bad_meter[meter] = GROSS_ERROR_ODDS
    if state >= 0 and (passes or hypotheses.bad_meter[meter] == 1.0):
        hypotheses.misplaced[state] = hypotheses.misplaced_square[state] = 0.0
    elif state >= 0 and hypotheses.misplaced[state] > _NEGLIGIBLE_ODDS:
        hypotheses.misplaced[state] = _ODDS_AFTER_REJECTION
        hypotheses.misplaced_square[state] = _ODDS_AFTER_REJECTION * innovation**2
