"""Learns each state's level, spread, diffusion and jump rates from the filter's own updates.

Each estimate is shrunk towards that of the state's pool. So a load that is seldom seen is taken
to be like the others, and the settings matter only until there is evidence.
"""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.kernels.compiler import allocating_kernel, allocating_routine, inline, routine
from pydsse.tracking.constants import TRACKING
from pydsse.tracking.dynamics.jumps import unabsorbed, weigh_jump
from pydsse.tracking.dynamics.process import JUMP_SIZES, Parameters, Scores, StatePrior


class LoadEvidence(NamedTuple):
    """Running sums, with an entry for each state unless stated."""

    mean_sensitivity: Floats  # the derivative of the predicted state by its diffusion
    variance_sensitivity: Floats  # the same of its variance
    information: Floats  # Fisher's, on the log of diffusion ÷ the prior's
    weighted_log: Floats  # the estimate of that log, times the information
    jumps: Floats  # (groups, sizes)
    watched_s: Floats  # (groups, sizes): the time in which the measurements would have shown one
    unwatched_s: Floats  # (groups, sizes): the time since, of which they have not told yet
    squared_deviation: Floats  # from the level, in units of the prior's spread
    deviations: Floats  # the effective number of terms in that sum


@allocating_routine
def _pool_sums(prior: StatePrior, values: Floats) -> Floats:
    sums = np.zeros(len(values))
    for state, value in enumerate(values):
        sums[prior.pool[state]] += value
    return sums


@inline
def _score_diffusion(
    evidence: LoadEvidence, state: int, diffusion: float, elapsed: float, scores: Scores
) -> tuple[float, float]:
    """The log likelihood's derivative by log diffusion, and its Fisher information.

    This is the recursive prediction-error method for a scalar filter. For a state that is coupled
    to others it is approximate, but its mean is still zero when the diffusion is right.
    """
    gradient, information = scores.gradient[state], scores.information[state]
    of_mean = evidence.mean_sensitivity[state]
    of_variance = evidence.variance_sensitivity[state] + elapsed
    score = gradient * of_mean + 0.5 * of_variance * (gradient**2 - information)
    fisher = information * of_mean**2 + 0.5 * (of_variance * information) ** 2
    # This stands for 1 − the Kalman gain. In a scalar filter, the share of the innovation's
    # variance that comes from recent diffusion is half the gain if that is small, and 1 if it is 1.
    kept = (1.0 - min(diffusion * of_variance * information, 1.0)) ** 2
    evidence.mean_sensitivity[state] = kept * (of_mean + of_variance * gradient)
    evidence.variance_sensitivity[state] = kept**2 * of_variance
    return diffusion * score, diffusion**2 * fisher


@routine
def _add_diffusion_evidence(
    prior: StatePrior,
    parameters: Parameters,
    evidence: LoadEvidence,
    elapsed: float,
    scores: Scores,
) -> None:
    """One step of Fisher scoring for each state."""
    for state, diffusion in enumerate(parameters.diffusion):
        if diffusion > 0:
            score, fisher = _score_diffusion(evidence, state, diffusion, elapsed, scores)
            information = evidence.information[state] + fisher
            limit = TRACKING.longest_log_step * (information + 1.0 / TRACKING.own_log_variance)
            now = math.log(diffusion / prior.diffusion[state])
            weighted = evidence.weighted_log[state] + fisher * now + max(-limit, min(score, limit))
            kept = min(1.0, TRACKING.most_information / information) if information > 0 else 1.0
            evidence.information[state] = kept * information
            evidence.weighted_log[state] = kept * weighted


@allocating_routine
def _set_diffusion(prior: StatePrior, parameters: Parameters, evidence: LoadEvidence) -> None:
    """The posterior means of a two-level normal model for the logs."""
    shrinking = 1.0 / (1.0 + TRACKING.own_log_variance * evidence.information)
    weighted = _pool_sums(prior, shrinking * evidence.weighted_log)
    information = _pool_sums(prior, shrinking * evidence.information)
    for state, pool in enumerate(prior.pool):
        pooled = weighted[pool] / (information[pool] + 1.0 / TRACKING.pool_log_variance)
        own = shrinking[state] * (pooled + TRACKING.own_log_variance * evidence.weighted_log[state])
        own = max(-TRACKING.log_range, min(own, TRACKING.log_range))
        parameters.diffusion[state] = prior.diffusion[state] * math.exp(own)


@routine
def _add_jump_evidence(
    prior: StatePrior,
    parameters: Parameters,
    evidence: LoadEvidence,
    elapsed: float,
    scores: Scores,
    counts: Floats,
) -> None:
    """Time counts only as far as a jump in it would have shown, or unseen loads would seem calm."""
    kept = 1.0 - min(elapsed / TRACKING.jump_memory_s, 1.0 / TRACKING.least_memory)
    for group in range(len(counts)):
        for size in range(len(JUMP_SIZES)):
            at = group, size
            unwatched = min(evidence.unwatched_s[at] + elapsed, 1.0 / parameters.jump_rate[at])
            watched = unwatched * (1.0 - weigh_jump(prior, scores, group, size).occam) ** 2
            evidence.unwatched_s[at] = (unwatched - watched) * unabsorbed(
                prior, scores, group, size
            )
            evidence.watched_s[at] = kept * evidence.watched_s[at] + watched
            evidence.jumps[at] = kept * evidence.jumps[at] + counts[at]


@allocating_routine
def _set_jump_rates(prior: StatePrior, parameters: Parameters, evidence: LoadEvidence) -> None:
    """Jumps ÷ time, as the posterior mean of a Poisson rate with a gamma prior from the pool."""
    pool_jumps = np.zeros((len(prior.pool), len(JUMP_SIZES)))
    pool_s = np.full(pool_jumps.shape, TRACKING.quiet_s)
    for group in range(len(prior.members)):
        pool = prior.pool[prior.members[group, 0]]
        for size in range(len(JUMP_SIZES)):
            pool_jumps[pool, size] += evidence.jumps[group, size]
            pool_s[pool, size] += evidence.watched_s[group, size]
    for group in range(len(prior.members)):
        pool = prior.pool[prior.members[group, 0]]
        for size in range(len(JUMP_SIZES)):
            pooled = pool_jumps[pool, size] / pool_s[pool, size]
            expected = pooled * evidence.watched_s[group, size]
            own = (
                pooled
                * (TRACKING.pool_jumps + evidence.jumps[group, size])
                / (TRACKING.pool_jumps + expected)
            )
            parameters.jump_rate[group, size] = max(prior.jump_rate[group, size], own)


@routine
def add_deviations(
    prior: StatePrior, evidence: LoadEvidence, elapsed: float, deviations: Floats, resolved: Floats
) -> None:
    """An estimate shows only the share `resolved` of its state's variance, and counts so much."""
    weight = min(elapsed / TRACKING.independent_after_s, 1.0)
    kept = 1.0 - weight / TRACKING.least_memory
    for state, deviation in enumerate(deviations):
        squared = weight * deviation**2 / prior.spread[state]
        evidence.squared_deviation[state] = kept * evidence.squared_deviation[state] + squared
        evidence.deviations[state] = kept * evidence.deviations[state] + weight * resolved[state]


@allocating_routine
def _learn_level_and_spread(
    prior: StatePrior,
    parameters: Parameters,
    evidence: LoadEvidence,
    elapsed: float,
    mean: Floats,
    resolved: Floats,
) -> None:
    """The level is a running mean of the estimate, and the spread its mean square deviation."""
    deviations, share = mean - parameters.level, min(elapsed / TRACKING.level_memory_s, 0.25)
    add_deviations(prior, evidence, elapsed, deviations, resolved)
    for state, deviation in enumerate(deviations):
        parameters.level[state] -= deviation * math.expm1(-share)
    set_spread(prior, parameters, evidence, resolved)


@allocating_kernel
def set_spread(
    prior: StatePrior, parameters: Parameters, evidence: LoadEvidence, resolved: Floats
) -> None:
    """Each state's mean square deviation, shrunk towards its pool's, and widened for its error.

    A variance that is estimated from n/2 loads predicts another load by Student's t, whose
    variance is about 1 + 4/n times as large.
    """
    seen = _pool_sums(prior, resolved)
    pool_squares = _pool_sums(prior, evidence.squared_deviation)
    pool_counts = _pool_sums(prior, evidence.deviations)
    for state, pool in enumerate(prior.pool):
        pooled = (TRACKING.prior_deviations + pool_squares[pool]) / (
            TRACKING.prior_deviations + pool_counts[pool]
        )
        squares = TRACKING.pool_deviations * pooled + evidence.squared_deviation[state]
        own = (
            prior.spread[state] * squares / (TRACKING.pool_deviations + evidence.deviations[state])
        )
        own *= 1.0 + 4.0 / max(seen[pool], 1.0)
        parameters.spread[state] = max(own, prior.spread[state])


@routine
def _restart_after_jumps(prior: StatePrior, evidence: LoadEvidence, counts: Floats) -> None:
    """A jump makes the filter forget a state's past, and with it the effect of the diffusion."""
    for group in range(len(counts)):
        kept = max(1.0 - counts[group].sum(), 0.0)
        for state in prior.members[group]:
            if state >= 0:
                evidence.mean_sensitivity[state] *= kept
                evidence.variance_sensitivity[state] *= kept


@allocating_routine
def learn_rates(
    prior: StatePrior,
    parameters: Parameters,
    evidence: LoadEvidence,
    elapsed: float,
    scores: Scores,
    counts: Floats,
) -> None:
    """The part of `learn` that concerns how fast the states move."""
    _add_diffusion_evidence(prior, parameters, evidence, elapsed, scores)
    _set_diffusion(prior, parameters, evidence)
    _restart_after_jumps(prior, evidence, counts)
    _add_jump_evidence(prior, parameters, evidence, elapsed, scores, counts)
    _set_jump_rates(prior, parameters, evidence)


@allocating_routine
def learn(
    prior: StatePrior,
    parameters: Parameters,
    evidence: LoadEvidence,
    elapsed: float,
    scores: Scores,
    counts: Floats,
    mean: Floats,
    resolved: Floats,
) -> None:
    """Add one update, with the jumps in `counts`, to the evidence and the parameters."""
    learn_rates(prior, parameters, evidence, elapsed, scores, counts)
    _learn_level_and_spread(prior, parameters, evidence, elapsed, mean, resolved)
