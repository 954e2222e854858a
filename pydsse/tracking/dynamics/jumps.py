"""The odds that an innovation comes from a jump, for each group of states and each size."""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.kernels.compiler import allocating_routine, inline, routine
from pydsse.tracking.constants import TRACKING
from pydsse.tracking.dynamics.process import (
    JUMP_SIZES,
    Noise,
    Scores,
    StatePrior,
    add_to_group,
    jump_covariance,
    no_noise,
)


class Jump(NamedTuple):
    """One hypothesis given the innovation. Its likelihood ratio is occam·exp(fit)."""

    fit: float  # ½ gᵀ(V⁻¹ + G)⁻¹g
    occam: float  # the Occam factor det(I + VG)^−½, the price of the jump's freedom
    moments: tuple[float, float, float]  # the mean squares of its two parts, and their mean product


class JumpOdds(NamedTuple):
    """Odds against "no jump", as `(groups, sizes)` and scaled by their region's exp(−log_scale).

    The jumps of one region are rivals. The exact filter has a single region.
    """

    posterior: Floats
    excess: Floats  # over the prior odds, where the innovation speaks for the jump
    region: Ints  # of each group
    log_scale: Floats  # of each region
    total: Floats  # the sum of `excess` in each region


@inline
def weigh_jump(prior: StatePrior, scores: Scores, group: int, size: int) -> Jump:
    """Bayes's rule for a jump with the 2 × 2 covariance V.

    Its posterior covariance is (V⁻¹ + G)⁻¹ = (V + det V·adj G) / det(I + VG).
    """
    a, b = prior.members[group, 0], prior.members[group, 1]
    v_aa, v_bb, v_ab = jump_covariance(prior, group, size)
    g_aa, g_bb, g_ab = scores.information[a], scores.information[b], scores.coupling[group]
    det_v, det_g = v_aa * v_bb - v_ab**2, max(g_aa * g_bb - g_ab**2, 0.0)
    trace = max(v_aa * g_aa + v_bb * g_bb + 2.0 * v_ab * g_ab, 0.0)
    shrink = 1.0 / (1.0 + trace + det_v * det_g)
    aa, bb = shrink * (v_aa + det_v * g_bb), shrink * (v_bb + det_v * g_aa)
    ab = shrink * (v_ab - det_v * g_ab)
    mean_a = aa * scores.gradient[a] + ab * scores.gradient[b]
    mean_b = ab * scores.gradient[a] + bb * scores.gradient[b]
    fit = 0.5 * (scores.gradient[a] * mean_a + scores.gradient[b] * mean_b)
    if mean_a**2 > TRACKING.furthest_jump**2 * v_aa or mean_b**2 > TRACKING.furthest_jump**2 * v_bb:
        fit = 0.0
    return Jump(fit, math.sqrt(shrink), (aa + mean_a**2, bb + mean_b**2, ab + mean_a * mean_b))


@inline
def unabsorbed(prior: StatePrior, scores: Scores, group: int, size: int) -> float:
    """The share of a jump's variance that is still an error of the estimate after the update.

    Where the prediction was unsure, the update follows the measurements, and so takes in a jump
    that did not stand out. That matters only for a jump that is large beside the meters' noise.
    """
    a, b = prior.members[group, 0], prior.members[group, 1]
    v_aa, v_bb, _ = jump_covariance(prior, group, size)
    visible = v_aa * scores.noise_information[a] + v_bb * scores.noise_information[b]
    seen = v_aa * scores.information[a] + v_bb * scores.information[b]
    return (1.0 + seen**2) / (1.0 + visible**2) if seen < visible else 1.0


@allocating_routine
def jump_odds(
    prior: StatePrior, scores: Scores, pending: Floats, region: Ints, regions: int
) -> JumpOdds:
    """`pending` holds the prior odds.

    Only the excess of the posterior over the prior is summed. Otherwise the loads that the
    measurements do not see would add up to a jump at every update of a large network.
    """
    fit, posterior, log_scale = np.empty(pending.shape), np.empty(pending.shape), np.zeros(regions)
    for group, own in enumerate(region):
        for size in range(len(JUMP_SIZES)):
            jump = weigh_jump(prior, scores, group, size)
            fit[group, size] = jump.fit if pending[group, size] > 0 else 0.0
            posterior[group, size] = pending[group, size] * jump.occam
            log_scale[own] = max(log_scale[own], fit[group, size])
    excess, total = np.empty(pending.shape), np.zeros(regions)
    for group, own in enumerate(region):
        unchanged = math.exp(-log_scale[own])
        for size in range(len(JUMP_SIZES)):
            posterior[group, size] *= math.exp(fit[group, size] - log_scale[own])
            excess[group, size] = max(posterior[group, size] - pending[group, size] * unchanged, 0)
            total[own] += excess[group, size]
    return JumpOdds(posterior, excess, region, log_scale, total)


@allocating_routine
def jump_log_odds(odds: JumpOdds) -> Floats:
    """That any of a region's loads has jumped."""
    log_odds = np.full(len(odds.total), -np.inf)
    for region, total in enumerate(odds.total):
        if total > 0:
            log_odds[region] = odds.log_scale[region] + math.log(total)
    return log_odds


@allocating_routine
def merged(odds: JumpOdds, into: Ints) -> JumpOdds:
    """With each region as a part of the one that it goes `into`."""
    log_scale, total = np.zeros(len(into)), np.zeros(len(into))
    for region, own in enumerate(into):
        log_scale[own] = max(log_scale[own], odds.log_scale[region])
    posterior, excess, of_group = odds.posterior.copy(), odds.excess.copy(), odds.region.copy()
    for group, region in enumerate(odds.region):
        own = of_group[group] = into[region]
        factor = math.exp(odds.log_scale[region] - log_scale[own])
        for size in range(len(JUMP_SIZES)):
            posterior[group, size] *= factor
            excess[group, size] *= factor
            total[own] += excess[group, size]
    return JumpOdds(posterior, excess, of_group, log_scale, total)


@allocating_routine
def admit_jumps(
    prior: StatePrior,
    scores: Scores,
    odds: JumpOdds,
    is_chosen: Bools,
    pending: Floats,
    counts: Floats,
) -> Noise:
    """Share one jump in each chosen region, and return what that adds to the states' covariance.

    A flow cannot tell which of the loads behind it has jumped, so each gets its posterior share.
    """
    noise = no_noise(prior)
    for group, region in enumerate(odds.region):
        for size in range(len(JUMP_SIZES) if is_chosen[region] else 0):
            share = odds.excess[group, size] / odds.total[region]
            if share > 0:
                jump = weigh_jump(prior, scores, group, size)
                add_to_group(prior, noise, group, share, jump.moments)
                pending[group, size] *= 1.0 - share
                counts[group, size] += share
    return noise


@inline
def _unrefuted(prior: StatePrior, scores: Scores, group: int, size: int) -> float:
    """The share of the variance of a set point's step that the measurements still allow it.

    If they would have shown a large step, then one that has happened all the same was small. Only
    set points lack the smallest size. A load keeps its odds, as a neighbour may hide its jump.
    """
    if prior.jump_rate[group, 0] > 0:
        return 1.0
    square = weigh_jump(prior, scores, group, size).moments[0]
    return min(square / jump_covariance(prior, group, size)[0], 1.0)


@routine
def discount_absorbed(prior: StatePrior, scores: Scores, pending: Floats) -> None:
    """Leave each jump the odds at which its whole size stands for the error that it may leave."""
    for group in range(len(pending)):
        for size in range(len(JUMP_SIZES)):
            own = prior, scores, group, size
            pending[group, size] *= unabsorbed(*own) * _unrefuted(*own)


@allocating_routine
def admit_each(
    prior: StatePrior, scores: Scores, pending: Floats, counts: Floats
) -> tuple[Noise, int]:
    """Admit the likeliest jump of each group whose odds exceed 1, and say how many those are.

    That is right only for `scores` in which no two groups share a measurement.
    """
    noise, admitted = no_noise(prior), 0
    for group in range(len(pending)):
        best, best_log_odds = -1, 0.0
        for size in range(len(JUMP_SIZES)):
            jump = weigh_jump(prior, scores, group, size)
            log_odds = jump.fit + np.log(jump.occam * pending[group, size])
            if log_odds > best_log_odds:
                best, best_log_odds = size, log_odds
        if best >= 0:
            add_to_group(prior, noise, group, 1.0, weigh_jump(prior, scores, group, best).moments)
            counts[group, best] += 1.0
            admitted += 1
    return noise, admitted


@routine
def raise_to_posterior(odds: JumpOdds, log_odds_of_winner: Floats, pending: Floats) -> None:
    """Keep each jump's odds against the winner of its region, if they exceed `pending`.

    So a jump that was taken for a bad meter wins as soon as a second report shows it again.
    """
    for group, region in enumerate(odds.region):
        factor = math.exp(min(odds.log_scale[region] - log_odds_of_winner[region], 700.0))
        for size in range(len(JUMP_SIZES)):
            posterior = min(odds.posterior[group, size] * factor, 1.0)
            pending[group, size] = max(pending[group, size], posterior)
