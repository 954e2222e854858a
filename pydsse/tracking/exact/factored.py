"""The same algebra with P kept in factors: the states' own variances, and a few directions.

While few meters report, they tell of only a few combinations of the loads. P is then what it would
be without them, less a matrix of low rank, and every operation costs in proportion to the states.
"""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.kernels.compiler import allocating_routine, routine
from pydsse.tracking.dynamics.process import Noise, Transition

_NEGLIGIBLE = 1e-12  # share of a direction's variance


class Factored(NamedTuple):
    """P = `own` + Σ weight·d dᵀ over the directions d. A row whose weight is 0 is free."""

    mean: Floats
    own: Noise
    directions: Floats
    weight: Floats
    members: Ints  # of the groups of `own`
    correlation: Floats  # of all that each group's members gain; 0 if only that of their jumps


def unmeasured(own: Noise, members: Ints) -> Factored:
    states = len(own.variance)
    none = np.zeros((0, states)), np.zeros(0)
    return Factored(np.zeros(states), own, *none, members, np.zeros(len(members)))


def with_rows(estimate: Factored, free: int) -> Factored:
    """A copy with its directions, and so many free rows."""
    used = np.flatnonzero(estimate.weight)
    directions, weight = (
        np.zeros((len(used) + free, len(estimate.mean))),
        np.zeros(len(used) + free),
    )
    directions[: len(used)], weight[: len(used)] = estimate.directions[used], estimate.weight[used]
    own = Noise(estimate.own.variance.copy(), estimate.own.covariance.copy())
    return Factored(estimate.mean.copy(), own, directions, weight, *estimate[4:])


@allocating_routine
def cross(estimate: Factored, jacobian: Floats) -> Floats:
    """HP."""
    seen = np.dot(jacobian, estimate.directions.T) * estimate.weight
    product, members = np.dot(seen, estimate.directions), estimate.members
    for i, row in enumerate(jacobian):
        for state, variance in enumerate(estimate.own.variance):
            product[i, state] += row[state] * variance
        for group, shared in enumerate(estimate.own.covariance):
            product[i, members[group, 0]] += row[members[group, 1]] * shared
            product[i, members[group, 1]] += row[members[group, 0]] * shared
    return product


@routine
def predict(estimate: Factored, members: Ints, level: Floats, step: Transition) -> None:
    own, gained = estimate.own, step.noise
    for state, decay in enumerate(step.decay):
        estimate.mean[state] = level[state] + decay * (estimate.mean[state] - level[state])
        own.variance[state] = decay**2 * own.variance[state] + gained.variance[state]
    for row in estimate.directions:
        for state, decay in enumerate(step.decay):
            row[state] *= decay
    for group, correlation in enumerate(estimate.correlation):
        a, b = members[group, 0], members[group, 1]
        shared = correlation * np.sqrt(gained.variance[a] * gained.variance[b])
        own.covariance[group] *= step.decay[a] * step.decay[b]
        own.covariance[group] += shared if correlation else gained.covariance[group]


@routine
def widen(estimate: Factored, direction: Floats, variance: float) -> None:
    """P ← P + variance·d dᵀ. Without a free row, the own variances gain at least as much."""
    for row, weight in enumerate(estimate.weight):
        if not weight:
            estimate.weight[row] = variance
            for state, part in enumerate(direction):
                estimate.directions[row, state] = part
            return
    length = 0.0
    for state, part in enumerate(direction):
        length += abs(part) / np.sqrt(estimate.own.variance[state])
    for state, part in enumerate(direction):
        sd = np.sqrt(estimate.own.variance[state])
        estimate.own.variance[state] += variance * length * abs(part) * sd


def _compressed(directions: Floats, weight: Floats, sd: Floats, rank: int) -> tuple[Floats, Floats]:
    """At most so many directions with the same sum, but for those that take the least from P.

    To leave one of those out can only widen the error bars.
    """
    basis, mixing = np.linalg.qr((directions / sd).T)
    share, turned = np.linalg.eigh((mixing * weight) @ mixing.T)
    order = np.argsort(-np.abs(share))[:rank]
    order = order[np.abs(share[order]) > _NEGLIGIBLE]
    return (basis @ turned[:, order]).T * sd, share[order]


def corrected(
    estimate: Factored, innovation: Floats, product: Floats, inverse: Floats, rank: int
) -> Factored:
    """After the measurement update with HP and S⁻¹. S⁻¹ is scaled first, as its units differ."""
    scale = np.sqrt(np.diag(inverse).clip(min=1e-300))
    precision, mixed = np.linalg.eigh(inverse / scale / scale[:, None])
    gains = np.sqrt(precision.clip(min=0))[:, None] * ((mixed.T * scale) @ product)
    directions = np.vstack([estimate.directions, gains])
    weight, sd = (
        np.append(estimate.weight, np.full(len(gains), -1.0)),
        np.sqrt(estimate.own.variance),
    )
    directions, weight = _compressed(directions[weight != 0], weight[weight != 0], sd, rank)
    mean = estimate.mean + innovation @ inverse @ product
    return estimate._replace(mean=mean, directions=directions, weight=weight)


def store(estimate: Factored, target: Factored) -> None:
    """Into one that has rows enough."""
    count = len(estimate.weight)
    target.mean[:], target.weight[count:] = estimate.mean, 0
    target.own.variance[:], target.own.covariance[:] = estimate.own
    target.directions[:count], target.weight[:count] = estimate.directions, estimate.weight


def add_direction(estimate: Factored, direction: Floats) -> None:
    """P ← P + d dᵀ, in place of the direction that takes the least from P if no row is free."""
    row = np.where(estimate.weight > 0, np.inf, -estimate.weight).argmin()
    estimate.directions[row], estimate.weight[row] = direction, 1.0


def resolved_share(estimate: Factored) -> Floats:
    """How much of each state's variance the measurements have removed."""
    return (-(estimate.weight @ estimate.directions**2) / estimate.own.variance).clip(0, 1)
