"""One measurement update, in which the explanations of a large innovation compete.

The likeliest explanation is applied and the measurements are tested afresh, until none is left.
"""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.kernels.compiler import allocating_routine, routine
from pydsse.tracking.constants import TRACKING
from pydsse.tracking.dynamics import jumps
from pydsse.tracking.dynamics.jumps import JumpOdds
from pydsse.tracking.dynamics.process import (
    Noise,
    Parameters,
    Scores,
    StatePrior,
    Transition,
    decay,
)
from pydsse.tracking.exact import covariance, dense, hypotheses, provisional
from pydsse.tracking.exact.dense import Measurements, Weights
from pydsse.tracking.exact.hypotheses import Innovation
from pydsse.tracking.flow import copy_to
from pydsse.tracking.memory import Hypotheses, Provisional
from pydsse.tracking.screening import (
    Arrivals,
    Screening,
    compete,
    gross_error_log_odds,
    worst_reports,
)

_MOST_ROUNDS = 200


class ExactUpdate(NamedTuple):
    """What one update works on. All from `arrivals` on is changed in place."""

    prior: StatePrior
    parameters: Parameters
    screening: Screening
    arrivals: Arrivals
    measured: Measurements
    estimate: covariance.Estimate
    odds: Hypotheses
    provisional: Provisional
    counts: Floats  # the jumps that it admits, as (groups, sizes)
    term: Floats  # each report's part of νᵀS⁻¹ν


@allocating_routine
def _weighted(now: ExactUpdate, weights: Weights) -> Innovation:
    jacobian = now.measured.jacobian
    weighted = np.dot(weights.inverse, now.measured.innovation)
    weighted_jacobian = np.dot(weights.inverse, jacobian)
    scores = dense.score(jacobian, weights, weighted_jacobian, weighted, now.prior.members)
    return Innovation(now.arrivals.meters, now.measured, weights, weighted, scores)


@allocating_routine
def _shift(now: ExactUpdate, noise: Noise) -> None:
    """Let the states jump, which also moves the prediction and so the innovation."""
    before, step = now.estimate.mean.copy(), Transition(decay(now.parameters, noise), noise)
    covariance.predict(now.estimate, now.prior.members, now.parameters.level, step)
    for i, change in enumerate(np.dot(now.measured.jacobian, now.estimate.mean - before)):
        now.measured.innovation[i] -= change


@allocating_routine
def _admit(now: ExactUpdate, at: Innovation, odds: JumpOdds, worst: int) -> None:
    pending = now.odds.jump
    noise = jumps.admit_jumps(now.prior, at.scores, odds, np.ones(1, np.bool_), pending, now.counts)
    hypotheses.note_shares(now.prior, now.odds, odds, noise)
    if worst >= 0 and now.screening.own_state[at.meters[worst]] >= 0:
        beyond_one_meter = 2.0 * odds.log_scale[0] - now.arrivals.normalised[worst] ** 2
        if beyond_one_meter < now.screening.threshold**2:
            provisional.follow(now.provisional, at.meters[worst], now.measured.innovation[worst])
    _shift(now, noise)


@allocating_routine
def _admit_metered_jumps(now: ExactUpdate, weights: Weights) -> bool:
    """If the meters of several loads each show a jump by themselves, admit those together.

    One round for each would be slow when all meters report at once. A bad meter among them still
    stands out against the other measurements.
    """
    gradient, information = np.zeros(len(now.estimate.mean)), np.zeros(len(now.estimate.mean))
    outliers = 0
    for i, meter in enumerate(now.arrivals.meters):
        state, innovation = now.screening.own_state[meter], now.measured.innovation[i]
        if state >= 0 and now.odds.bad_meter[meter] < 1.0:
            information[state] = 1.0 / weights.variance[i]
            gradient[state] = innovation * information[state]
            outliers += innovation * gradient[state] > now.screening.threshold**2
    if outliers >= TRACKING.several_jumps:
        scores = Scores(gradient, information, np.zeros(len(now.prior.members)), information)
        counts = now.counts.copy()
        noise, admitted = jumps.admit_each(now.prior, scores, now.odds.jump, counts)
        if admitted >= TRACKING.several_jumps:
            copy_to(now.counts, counts)
            _shift(now, noise)
            return True
    return False


@allocating_routine
def _retract(now: ExactUpdate, slot: int) -> None:
    """A provisional jump was a bias: distrust its meter, and let the estimate move back.

    The bias is followed afresh, since the meter is believed again if it passes a weak test.
    """
    meter, square = int(now.provisional.meter[slot]), now.provisional.square[slot]
    covariance.widen(now.estimate, now.provisional.signature[slot], square)
    now.odds.bad_meter[meter] = 1.0
    provisional.follow(now.provisional, meter, np.sqrt(square))


@routine
def _normalise(now: ExactUpdate, at: Innovation) -> None:
    own = now.arrivals
    for i, meter in enumerate(own.meters):
        precision = at.weights.inverse[i, i]
        own.is_rejected[i] = not precision > 0
        if precision > 0:
            own.normalised[i] = at.weighted[i] / math.sqrt(precision)
            own.leverage[i] = 1.0 - own.variance[i] * precision
            if now.screening.lone[meter]:
                own.alone[i] = at.measured.innovation[i] / math.sqrt(at.weights.variance[i])


@allocating_routine
def _screen(now: ExactUpdate, weights: Weights, may_shift: bool) -> tuple[Scores, bool]:
    """Reject bad reports until none is left, or until a shift of the states is likelier.

    A shift is a new jump, a provisional one that proves a bias, or one that was misplaced. Returns
    the scores, and whether there was a shift. If not, the odds have become the posterior ones.
    """
    screening, odds, posterior = now.screening, now.odds, np.zeros(now.odds.jump.shape)
    of_groups, of_reports = np.zeros(len(posterior), np.int64), np.zeros(len(now.term), np.int64)
    while True:
        at = _weighted(now, weights)
        _normalise(now, at)
        of_report = gross_error_log_odds(now.arrivals, odds.bad_meter, screening.threshold)
        worst = worst_reports(of_report, of_reports, 1)
        jump_odds = jumps.jump_odds(now.prior, at.scores, odds.jump, of_groups, 1)
        of_jump = jumps.jump_log_odds(jump_odds)[0]
        slot, of_bias = provisional.likeliest_bias(now.provisional, at)
        of_misplaced, square = hypotheses.misplaced_log_odds(screening, odds, at, worst[0])
        of_shift = np.full(1, max(of_jump, of_bias, of_misplaced) if may_shift else -np.inf)
        if compete(now.arrivals, of_report, worst, of_shift, jump_odds, posterior)[0]:
            if of_shift[0] == of_jump:
                _admit(now, at, jump_odds, worst[0])
            elif of_shift[0] == of_misplaced:
                covariance.widen(now.estimate, weights.cross[worst[0]], square)
                hypotheses.note_result(screening, odds, at.meters[worst[0]], True, 0.0)
            else:
                _retract(now, slot)
            return at.scores, True
        if worst[0] < 0:
            jumps.discount_absorbed(now.prior, at.scores, posterior)
            copy_to(odds.jump, posterior)
            provisional.advance(now.provisional, at)
            return at.scores, False
        dense.leave_out(weights.inverse, worst[0])


@allocating_routine
def _conclude(now: ExactUpdate, weights: Weights) -> None:
    innovation, normalised = now.measured.innovation, now.arrivals.normalised
    terms = dense.split_quadratic_form(weights.inverse, innovation)
    for i, meter in enumerate(now.arrivals.meters):
        passes = abs(normalised[i]) < now.screening.threshold
        now.term[i] = terms[i] if passes else normalised[i] ** 2
        hypotheses.note_result(now.screening, now.odds, meter, passes, innovation[i])


@allocating_routine
def explain(now: ExactUpdate) -> tuple[Scores, Weights]:
    """What the new measurements say beyond the jumps that they show, and how to weigh them."""
    weights = covariance.weigh(now.estimate, now.measured)
    for done in range(_MOST_ROUNDS + 1):
        scores, shifted = _screen(now, weights, done < _MOST_ROUNDS)
        if not shifted:
            break
        weights = covariance.weigh(now.estimate, now.measured)
        # Only after the first round, in which a jump of all loads together has had its chance.
        if done == 0 and _admit_metered_jumps(now, weights):
            weights = covariance.weigh(now.estimate, now.measured)
    _conclude(now, weights)
    if not now.screening.rejects:
        weights = covariance.weigh(now.estimate, now.measured)
        for i in range(len(now.arrivals.meters)):
            if abs(now.arrivals.normalised[i]) >= TRACKING.absurd:
                dense.leave_out(weights.inverse, i)
    return scores, weights
