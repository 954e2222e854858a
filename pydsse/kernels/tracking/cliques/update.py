"""The rounds of one update: in each basin a jump competes with the worst meter."""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.kernels.compiler import allocating_kernel, allocating_routine
from pydsse.kernels.residuals import LEAST_REDUNDANCY
from pydsse.kernels.tracking import jumps
from pydsse.kernels.tracking.cliques.regions import Regions, basins
from pydsse.kernels.tracking.cliques.rows import Prediction, move
from pydsse.kernels.tracking.hypotheses import LEAST_LOG_ODDS, gross_error_log_odds
from pydsse.kernels.tracking.jumps import JumpOdds
from pydsse.kernels.tracking.learning import Evidence, learn
from pydsse.kernels.tracking.process import (
    Noise,
    Parameters,
    Prior,
    Scores,
    Transition,
    decay,
    transition,
)

#: Jumps that are admitted together blur each other's ratio of P to Q, which is so left a margin.
_MOST_CORRELATION = 0.9
#: After a jump, a rejected meter is tested again unless e² is this many times the jump's fit.
_REOPENED = 200.0


class Arrivals(NamedTuple):
    """The measurements of an update. All from `is_rejected` on is changed in place."""

    meters: Ints
    variance: Floats
    bad_odds: Floats
    alone: Floats  # the normalised innovation of a lone voltage meter; infinite for the others
    is_rejected: Bools
    normalised: Floats  # for a rejected one as it was at its rejection
    leverage: Floats  # likewise


class Update(NamedTuple):
    """What one update works on. All from `arrivals` on is changed in place."""

    prior: Prior
    parameters: Parameters
    threshold: float
    regions: Regions
    arrivals: Arrivals
    prediction: Prediction
    pending: Floats  # the prior odds of each jump
    posterior: Floats
    counts: Floats  # the jumps that it admits


@allocating_kernel
def predict(
    prior: Prior, parameters: Parameters, mean: Floats, owed: Noise, elapsed: float, pending: Floats
) -> Prediction:
    """`owed` is noise that the states have beyond what the cliques hold. `pending` grows."""
    noise = Noise(owed.variance.copy(), owed.covariance.copy())
    prediction = Prediction(mean.copy(), np.ones(len(mean)), noise)
    step = transition(prior, parameters, elapsed, pending)
    move(prediction, prior.members, parameters.level, step)
    return prediction


@allocating_routine
def _test_meters(now: Update, residual: Floats, fitted_variance: Floats) -> Floats:
    """Normalise the residuals, and return the log odds of those that fail."""
    own, log_odds = now.arrivals, np.full(len(residual), -np.inf)
    for i, variance in enumerate(own.variance):
        if not own.is_rejected[i]:
            own.leverage[i] = fitted_variance[i] / variance
            redundancy = max(1.0 - own.leverage[i], LEAST_REDUNDANCY**2)
            own.normalised[i] = residual[i] / math.sqrt(variance * redundancy)
            if abs(own.alone[i]) < now.threshold:
                own.normalised[i] = own.alone[i]
            if abs(own.normalised[i]) >= now.threshold:
                log_odds[i] = gross_error_log_odds(own.bad_odds[i], own.normalised[i])
    return log_odds


@allocating_routine
def _jump_log_odds(odds: JumpOdds) -> Floats:
    log_odds = np.full(len(odds.total), -np.inf)
    for region, total in enumerate(odds.total):
        if total > 0:
            log_odds[region] = odds.log_scale[region] + math.log(total)
    return log_odds


@allocating_routine
def _basins(now: Update, odds: JumpOdds, of_meter: Floats) -> tuple[Ints, Ints]:
    """The basin of each region, and of each measurement."""
    log_odds, sides = _jump_log_odds(odds), now.regions.of_meter
    for i, own in enumerate(of_meter):
        for region in sides[i]:
            log_odds[region] = max(log_odds[region], own)
    basin, of_measurement = basins(now.regions, log_odds), np.empty(len(sides), np.int64)
    for i in range(len(sides)):
        of_measurement[i] = basin[sides[i, int(log_odds[sides[i, 1]] > log_odds[sides[i, 0]])]]
    return basin, of_measurement


@allocating_routine
def _worst_meters(of_meter: Floats, basin: Ints, basins: int) -> Ints:
    """Of each basin, or -1."""
    worst = np.full(basins, -1)
    for i, own in enumerate(basin):
        if of_meter[i] > (of_meter[worst[own]] if worst[own] >= 0 else -np.inf):
            worst[own] = i
    return worst


@allocating_routine
def _admit(now: Update, scores: Scores, odds: JumpOdds, jumped: Bools, basin: Ints) -> None:
    noise = jumps.admit_jumps(now.prior, scores, odds, jumped, now.pending, now.counts)
    for group in range(len(noise.covariance)):
        noise.covariance[group] *= _MOST_CORRELATION
    step = Transition(decay(now.parameters, noise), noise)
    move(now.prediction, now.prior.members, now.parameters.level, step)
    for i, own in enumerate(basin):
        could_explain = now.arrivals.normalised[i] ** 2 < _REOPENED * odds.log_scale[own]
        now.arrivals.is_rejected[i] &= not (jumped[own] and could_explain)
    for group, own in enumerate(odds.region):
        for size in range(now.posterior.shape[1] if jumped[own] else 0):
            now.posterior[group, size] = 0.0


@allocating_routine
def _apply(now: Update, scores: Scores, odds: JumpOdds, of_meter: Floats, may_jump: bool) -> bool:
    """In each basin, admit a jump or reject the worst meter. Returns whether it did either."""
    of_region, basin = _basins(now, odds, of_meter)
    odds, worst = jumps.merged(odds, of_region), _worst_meters(of_meter, basin, len(of_region))
    jumped, winner = np.zeros(len(worst), np.bool_), np.full(len(worst), np.inf)
    for own, of_jump in enumerate(_jump_log_odds(odds)):
        rival = of_meter[worst[own]] if worst[own] >= 0 else 0.0
        jumped[own] = may_jump and of_jump > max(rival, LEAST_LOG_ODDS)
        if worst[own] >= 0 and not jumped[own]:
            now.arrivals.is_rejected[worst[own]], winner[own] = True, max(rival, 0.0)
    jumps.raise_to_posterior(odds, winner, now.posterior)
    if jumped.any():
        _admit(now, scores, odds, jumped, basin)
    return bool(jumped.any() or worst.max() >= 0)


@allocating_kernel
def explain(
    now: Update, scores: Scores, residual: Floats, fitted_variance: Floats, may_jump: bool
) -> bool:
    """One round. Returns whether it changed anything; if not, the posterior odds are final."""
    of_meter, regions = _test_meters(now, residual, fitted_variance), len(now.regions.is_empty)
    odds = jumps.jump_odds(now.prior, scores, now.pending, now.regions.of_group, regions)
    is_quiet = of_meter.max() == -np.inf and np.exp(_jump_log_odds(odds)).sum() < 1
    if not is_quiet and _apply(now, scores, odds, of_meter, may_jump):
        return True
    jumps.raise_to_posterior(odds, np.zeros(regions), now.posterior)
    return False


@allocating_kernel
def conclude(
    now: Update, scores: Scores, evidence: Evidence, elapsed: float, mean: Floats, resolved: Floats
) -> None:
    """Learn from the update, unless `resolved` is empty; and leave the jumps that still pend."""
    jumps.discount_absorbed(now.prior, scores, now.posterior)
    if len(resolved):
        learn(now.prior, now.parameters, evidence, elapsed, scores, now.counts, mean, resolved)
