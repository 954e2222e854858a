"""The rounds of one update: in each basin a jump competes with the worst meter."""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.kernels.compiler import allocating_kernel, allocating_routine, routine
from pydsse.kernels.residuals import LEAST_REDUNDANCY
from pydsse.tracking.cliques.regions import Regions, basins
from pydsse.tracking.cliques.rows import Prediction, move
from pydsse.tracking.constants import TRACKING
from pydsse.tracking.dynamics import jumps
from pydsse.tracking.dynamics.jumps import JumpOdds
from pydsse.tracking.dynamics.learning import LoadEvidence, learn
from pydsse.tracking.dynamics.process import (
    Noise,
    Parameters,
    Scores,
    StatePrior,
    Transition,
    decay,
    transition,
)
from pydsse.tracking.screening import (
    Arrivals,
    compete,
    gross_error_log_odds,
    is_settled,
    worst_reports,
)


class Contest(NamedTuple):
    """What one update works on. All from `arrivals` on is changed in place."""

    prior: StatePrior
    parameters: Parameters
    threshold: float
    bad_meter: Floats  # the prior odds of a gross error, for each meter
    regions: Regions
    arrivals: Arrivals
    prediction: Prediction
    pending: Floats  # the prior odds of each jump
    posterior: Floats
    counts: Floats  # the jumps that it admits


@allocating_kernel
def predict(
    prior: StatePrior,
    parameters: Parameters,
    mean: Floats,
    owed: Noise,
    elapsed: float,
    pending: Floats,
) -> Prediction:
    """`owed` is noise that the states have beyond what the cliques hold. `pending` grows."""
    noise = Noise(owed.variance.copy(), owed.covariance.copy())
    prediction = Prediction(mean.copy(), np.ones(len(mean)), noise)
    step = transition(prior, parameters, elapsed, pending)
    move(prediction, prior.members, parameters.level, step)
    return prediction


@routine
def _normalise(own: Arrivals, residual: Floats, fitted_variance: Floats) -> None:
    for i, variance in enumerate(own.variance):
        if not own.is_rejected[i]:
            own.leverage[i] = fitted_variance[i] / variance
            redundancy = max(1.0 - own.leverage[i], LEAST_REDUNDANCY**2)
            own.normalised[i] = residual[i] / math.sqrt(variance * redundancy)


@allocating_routine
def _basins(now: Contest, odds: JumpOdds, of_meter: Floats) -> tuple[Ints, Ints]:
    """The basin of each region, and of each measurement."""
    log_odds, sides = jumps.jump_log_odds(odds), now.regions.of_meter
    for i, own in enumerate(of_meter):
        for region in sides[i]:
            log_odds[region] = max(log_odds[region], own)
    basin, of_measurement = basins(now.regions, log_odds), np.empty(len(sides), np.int64)
    for i in range(len(sides)):
        of_measurement[i] = basin[sides[i, int(log_odds[sides[i, 1]] > log_odds[sides[i, 0]])]]
    return basin, of_measurement


@allocating_routine
def _admit(now: Contest, scores: Scores, odds: JumpOdds, jumped: Bools, basin: Ints) -> None:
    noise = jumps.admit_jumps(now.prior, scores, odds, jumped, now.pending, now.counts)
    for group in range(len(noise.covariance)):
        noise.covariance[group] *= TRACKING.most_correlation
    step = Transition(decay(now.parameters, noise), noise)
    move(now.prediction, now.prior.members, now.parameters.level, step)
    for i, own in enumerate(basin):
        now.arrivals.is_rejected[i] &= not jumped[own]  # it is tested again
    for group, own in enumerate(odds.region):
        for size in range(now.posterior.shape[1] if jumped[own] else 0):
            now.posterior[group, size] = 0.0


@allocating_kernel
def explain(
    now: Contest, scores: Scores, residual: Floats, fitted_variance: Floats, may_jump: bool
) -> bool:
    """One round. Returns whether it changed anything; if not, the posterior odds are final."""
    _normalise(now.arrivals, residual, fitted_variance)
    of_report = gross_error_log_odds(now.arrivals, now.bad_meter, now.threshold)
    regions = len(now.regions.is_empty)
    odds = jumps.jump_odds(now.prior, scores, now.pending, now.regions.of_group, regions)
    if of_report.max() == -np.inf and np.exp(jumps.jump_log_odds(odds)).sum() < 1:
        jumps.raise_to_posterior(odds, np.zeros(regions), now.posterior)
        return False  # no basin could have an explanation, so none need be found
    of_region, basin = _basins(now, odds, of_report)
    odds, worst = jumps.merged(odds, of_region), worst_reports(of_report, basin, regions)
    of_jump = jumps.jump_log_odds(odds) if may_jump else np.full(regions, -np.inf)
    jumped = compete(now.arrivals, of_report, worst, of_jump, odds, now.posterior)
    if jumped.any():
        _admit(now, scores, odds, jumped, basin)
    return not is_settled(jumped, worst)


@allocating_kernel
def conclude(
    now: Contest,
    scores: Scores,
    evidence: LoadEvidence,
    elapsed: float,
    mean: Floats,
    resolved: Floats,
) -> None:
    """Learn from the update, unless `resolved` is empty; and leave the jumps that still pend."""
    jumps.discount_absorbed(now.prior, scores, now.posterior)
    if len(resolved):
        learn(now.prior, now.parameters, evidence, elapsed, scores, now.counts, mean, resolved)
