"""One measurement update, in which the explanations of a large innovation compete.

The likeliest explanation is applied and the measurements are tested afresh, until none is left.
"""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.kernels.compiler import allocating_routine
from pydsse.kernels.tracking import dense, hypotheses, jumps, provisional
from pydsse.kernels.tracking.dense import Gaussian, Measurements, Weights
from pydsse.kernels.tracking.flow import copy_to
from pydsse.kernels.tracking.hypotheses import Hypotheses, Innovation, Outcome, Screening
from pydsse.kernels.tracking.jumps import JumpOdds
from pydsse.kernels.tracking.process import Noise, Parameters, Prior, Scores, Transition, decay
from pydsse.kernels.tracking.provisional import Provisional

#: A normalised innovation that is left out even where bad data are only flagged.
ABSURD = 1e3
_MOST_ROUNDS = 200
_SEVERAL = 3


class Update(NamedTuple):
    """What one update works on. All from `measured` on is changed in place."""

    prior: Prior
    parameters: Parameters
    screening: Screening
    meters: Ints
    measured: Measurements
    estimate: Gaussian
    odds: Hypotheses
    provisional: Provisional
    counts: Floats  # the jumps that it admits, as (groups, sizes)
    outcome: Outcome


@allocating_routine
def _weighted(now: Update, weights: Weights) -> Innovation:
    jacobian = now.measured.jacobian
    weighted = np.dot(weights.inverse, now.measured.innovation)
    weighted_jacobian = np.dot(weights.inverse, jacobian)
    scores = dense.score(jacobian, weights, weighted_jacobian, weighted, now.prior.members)
    return Innovation(now.meters, now.measured, weights, weighted, scores)


@allocating_routine
def _shift(now: Update, noise: Noise) -> None:
    """Let the states jump, which also moves the prediction and so the innovation."""
    before, step = now.estimate.mean.copy(), Transition(decay(now.parameters, noise), noise)
    dense.predict(now.estimate, now.prior.members, now.parameters.level, step)
    for i, change in enumerate(np.dot(now.measured.jacobian, now.estimate.mean - before)):
        now.measured.innovation[i] -= change


@allocating_routine
def _admit(now: Update, at: Innovation, odds: JumpOdds, worst: int) -> None:
    pending = now.odds.jump
    noise = jumps.admit_jumps(now.prior, at.scores, odds, np.ones(1, np.bool_), pending, now.counts)
    hypotheses.note_shares(now.prior, now.odds, odds, noise)
    if worst >= 0 and now.screening.own_state[now.meters[worst]] >= 0:
        beyond_one_meter = 2.0 * odds.log_scale[0] - now.outcome.normalised[worst] ** 2
        if beyond_one_meter < now.screening.threshold**2:
            provisional.follow(now.provisional, now.meters[worst], now.measured.innovation[worst])
    _shift(now, noise)


@allocating_routine
def _admit_metered_jumps(now: Update, weights: Weights) -> bool:
    """If the meters of several loads each show a jump by themselves, admit those together.

    One round for each would be slow when all meters report at once. A bad meter among them still
    stands out against the other measurements.
    """
    gradient, information = np.zeros(len(now.estimate.mean)), np.zeros(len(now.estimate.mean))
    outliers = 0
    for i, meter in enumerate(now.meters):
        state, innovation = now.screening.own_state[meter], now.measured.innovation[i]
        if state >= 0 and now.odds.bad_meter[meter] < 1.0:
            information[state] = 1.0 / weights.variance[i]
            gradient[state] = innovation * information[state]
            outliers += innovation * gradient[state] > now.screening.threshold**2
    if outliers >= _SEVERAL:
        scores = Scores(gradient, information, np.zeros(len(now.prior.members)), information)
        counts = now.counts.copy()
        noise, admitted = jumps.admit_each(now.prior, scores, now.odds.jump, counts)
        if admitted >= _SEVERAL:
            copy_to(now.counts, counts)
            _shift(now, noise)
            return True
    return False


@allocating_routine
def _retract(now: Update, slot: int) -> None:
    """A provisional jump was a bias: distrust its meter, and let the estimate move back.

    The bias is followed afresh, since the meter is believed again if it passes a weak test.
    """
    meter, square = int(now.provisional.meter[slot]), now.provisional.square[slot]
    dense.widen(now.estimate, now.provisional.signature[slot], square)
    now.odds.bad_meter[meter] = 1.0
    provisional.follow(now.provisional, meter, np.sqrt(square))


@allocating_routine
def _screen(now: Update, weights: Weights, may_shift: bool) -> tuple[Scores, bool]:
    """Reject bad measurements until none is left, or until a shift of the states is likelier.

    Returns the scores, and whether the estimate was widened for such a shift. If it was not, the
    odds have become the posterior ones.
    """
    screening, odds, posterior = now.screening, now.odds, np.zeros(now.odds.jump.shape)
    one_region = np.zeros(len(posterior), np.int64)
    while True:
        at = _weighted(now, weights)
        worst, of_meter = hypotheses.worst_meter(screening, odds, at, now.outcome)
        jump_odds = jumps.jump_odds(now.prior, at.scores, odds.jump, one_region, 1)
        of_jump = jump_odds.log_scale[0] + np.log(jump_odds.total[0])
        slot, of_bias = provisional.likeliest_bias(now.provisional, at)
        of_misplaced, square = hypotheses.misplaced_log_odds(screening, odds, at, worst)
        of_shift = max(of_jump, of_bias, of_misplaced)
        if may_shift and of_shift > max(of_meter, hypotheses.LEAST_LOG_ODDS):
            if of_shift == of_jump:
                _admit(now, at, jump_odds, worst)
            elif of_shift == of_misplaced:
                dense.widen(now.estimate, weights.cross[worst], square)
                hypotheses.note_result(screening, odds, now.meters[worst], True, 0.0)
            else:
                _retract(now, slot)
            return at.scores, True
        jumps.raise_to_posterior(jump_odds, np.full(1, max(of_meter, 0.0)), posterior)
        if worst < 0:
            jumps.discount_absorbed(now.prior, at.scores, posterior)
            copy_to(odds.jump, posterior)
            provisional.advance(now.provisional, at)
            return at.scores, False
        dense.leave_out(weights.inverse, worst)


@allocating_routine
def _conclude(now: Update, weights: Weights) -> None:
    innovation, outcome = now.measured.innovation, now.outcome
    terms = dense.split_quadratic_form(weights.inverse, innovation)
    for i, meter in enumerate(now.meters):
        passes = abs(outcome.normalised[i]) < now.screening.threshold
        outcome.term[i] = terms[i] if passes else outcome.normalised[i] ** 2
        hypotheses.note_result(now.screening, now.odds, meter, passes, innovation[i])


@allocating_routine
def update(now: Update) -> Scores:
    """Take in the new measurements, and return what they say beyond the jumps that they show."""
    weights = dense.weigh(now.estimate, now.measured)
    for done in range(_MOST_ROUNDS + 1):
        scores, shifted = _screen(now, weights, done < _MOST_ROUNDS)
        if not shifted:
            break
        weights = dense.weigh(now.estimate, now.measured)
        # Only after the first round, in which a jump of all loads together has had its chance.
        if done == 0 and _admit_metered_jumps(now, weights):
            weights = dense.weigh(now.estimate, now.measured)
    _conclude(now, weights)
    if not now.screening.rejects:
        weights = dense.weigh(now.estimate, now.measured)
        for i in range(len(now.meters)):
            if abs(now.outcome.normalised[i]) >= ABSURD:
                dense.leave_out(weights.inverse, i)
    dense.correct(now.estimate, now.measured, weights)
    return scores
