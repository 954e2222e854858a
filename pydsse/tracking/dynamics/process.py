"""How the filter's states move: each diffuses around its level, and now and then it jumps."""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.kernels.compiler import allocating_kernel, allocating_routine, inline
from pydsse.tracking.constants import TRACKING

#: The standard deviations that a jump can have, as multiples of its state's scale.
JUMP_SIZES = np.array([0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0])


class StatePrior(NamedTuple):
    """What is assumed of the states when the filter starts."""

    scale: Floats  # of each state's jumps
    diffusion: Floats  # the variance that each state gains in a second; 0 for a constant
    spread: Floats  # each state's long-run variance around its level: the least, whatever is learnt
    pool: Ints  # states of one pool are expected to behave alike, and learn from each other
    members: Ints  # (groups, 2): states that jump together, such as a load's P and Q; or -1
    correlation: Floats  # between the jumps of each group's members
    jump_rate: Floats  # (groups, sizes) in 1/s: the least, whatever is learnt


class Parameters(NamedTuple):
    """What has been learnt so far."""

    level: Floats
    diffusion: Floats
    spread: Floats
    jump_rate: Floats


class Scores(NamedTuple):
    """What an innovation ν with covariance S says about a shift of each state.

    H is the Jacobian of the measurements by the states.
    """

    gradient: Floats  # g = HᵀS⁻¹ν
    information: Floats  # the diagonal of G = HᵀS⁻¹H
    coupling: Floats  # the entry of G between the two members of each group
    noise_information: Floats  # the diagonal of HᵀR⁻¹H: G if the prediction were exact


class Noise(NamedTuple):
    """A covariance matrix in which only the members of a group are correlated."""

    variance: Floats  # of each state
    covariance: Floats  # of each group


class Transition(NamedTuple):
    """x ← level + decay·(x − level) + noise."""

    decay: Floats
    noise: Noise


@allocating_routine
def no_noise(prior: StatePrior) -> Noise:
    return Noise(np.zeros(len(prior.scale)), np.zeros(len(prior.members)))


@inline
def jump_covariance(prior: StatePrior, group: int, size: int) -> tuple[float, float, float]:
    """The variances of a jump of a group's two members, and their covariance."""
    a, b = prior.members[group, 0], prior.members[group, 1]
    sd_a = prior.scale[a] * JUMP_SIZES[size]
    sd_b = prior.scale[b] * JUMP_SIZES[size] if b >= 0 else 0.0
    return sd_a**2, sd_b**2, prior.correlation[group] * sd_a * sd_b


@inline
def add_to_group(
    prior: StatePrior, noise: Noise, group: int, weight: float, moments: tuple[float, float, float]
) -> None:
    noise.variance[prior.members[group, 0]] += weight * moments[0]
    noise.variance[prior.members[group, 1]] += weight * moments[1]
    noise.covariance[group] += weight * moments[2]


@allocating_routine
def _saturated(prior: StatePrior, noise: Noise, limit: Floats) -> Noise:
    """Each variance v becomes limit·(1 − e^(−v/limit)). The correlations stay."""
    variance, covariance = np.empty(len(limit)), noise.covariance.copy()
    for state in range(len(limit)):
        variance[state] = -limit[state] * math.expm1(-noise.variance[state] / limit[state])
    for group in range(len(covariance)):
        if covariance[group]:
            a, b = prior.members[group, 0], prior.members[group, 1]
            kept = variance[a] / noise.variance[a] * variance[b] / noise.variance[b]
            covariance[group] *= math.sqrt(kept)
    return Noise(variance, covariance)


@allocating_routine
def decay(parameters: Parameters, gained: Noise) -> Floats:
    """A state forgets its deviation from the level as it gains variance, by jumps or diffusion."""
    kept = np.empty(len(gained.variance))
    for state, spread in enumerate(parameters.spread):
        kept[state] = math.exp(-0.5 * gained.variance[state] / spread)
    return kept


@allocating_routine
def transition(
    prior: StatePrior, parameters: Parameters, elapsed: float, pending: Floats
) -> Transition:
    """The exact Ornstein-Uhlenbeck transition, with θ = diffusion / (2·spread).

    `pending` holds the odds of a jump that no measurement has shown yet, and grows with time.
    Odds above 1 mean that such jumps are the rule, and the excess counts as diffusion.
    """
    gained = no_noise(prior)
    for state, diffusion in enumerate(parameters.diffusion):
        gained.variance[state] = diffusion * elapsed
    for group in range(len(pending)):
        for size in range(len(JUMP_SIZES)):
            odds = pending[group, size] + parameters.jump_rate[group, size] * elapsed
            pending[group, size] = min(odds, 1.0)
            if odds > 1.0:
                jump = jump_covariance(prior, group, size)
                add_to_group(prior, gained, group, odds - 1.0, jump)
    return Transition(decay(parameters, gained), _saturated(prior, gained, parameters.spread))


@allocating_kernel
def pending_noise(prior: StatePrior, parameters: Parameters, pending: Floats) -> Noise:
    """What the jumps that no measurement has shown yet add to the error bars.

    A very unlikely jump cannot move a 95% interval, however large it is, so it is weighted
    down. No state strays further than two independent draws from its spread.
    """
    total = no_noise(prior)
    for group in range(len(pending)):
        for size in range(len(JUMP_SIZES)):
            weight = pending[group, size] * min(
                pending[group, size] / TRACKING.noticeable_odds, 1.0
            )
            add_to_group(prior, total, group, weight, jump_covariance(prior, group, size))
    return _saturated(prior, total, 2.0 * parameters.spread)


@allocating_kernel
def variance_gained(prior: StatePrior, parameters: Parameters) -> Floats:
    """Each state's variance in a second, from diffusion and from the jumps that were learnt."""
    total = Noise(parameters.diffusion.copy(), np.zeros(len(prior.members)))
    for group in range(len(prior.members)):
        for size in range(len(JUMP_SIZES)):
            learnt = parameters.jump_rate[group, size] - prior.jump_rate[group, size]
            add_to_group(prior, total, group, learnt, jump_covariance(prior, group, size))
    return total.variance
