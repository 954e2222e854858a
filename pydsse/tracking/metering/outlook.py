"""What the meters' errors and the case's mean for the filter, at the present loads."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats
from pydsse.estimation.lasting.effects import Effects, effects_of
from pydsse.estimation.lasting.errors import Blocks, LastingErrors
from pydsse.estimation.lasting.joint import prior_draws, probes
from pydsse.estimation.protocol import MeterErrors
from pydsse.metering.coarseness import Coarseness
from pydsse.metering.meters import INJECTIONS, MEAN, UNBALANCE
from pydsse.tracking.metering.constants import METERING
from pydsse.tracking.metering.fitting import Belief
from pydsse.tracking.metering.noise import NoiseShares
from pydsse.tracking.metering.windows import Treatment


class Habits(NamedTuple):
    """How the meters have reported in the last window."""

    sigma: Floats  # as stated
    pace: Floats  # how many reports each gave for one of a slow meter; 0 if it gave none
    is_rare: Bools  # it has not reported for a long while
    withholds: Bools  # as in the `Treatment`
    slow_count: float  # how many a slow meter gave
    root_weight: Floats  # of their means, and of the other equations
    shares: NoiseShares
    steps: Coarseness
    slack: Floats  # the least share of its σ² that it is given, since others have contradicted it
    held_weight: Floats  # if it gave no report, 1 ÷ the deviation of its last one by now; else 0


class Outlook(NamedTuple):
    treatment: Treatment
    added_variance: Floats  # to the estimate's: of the voltages, then of the derived quantities
    shown: MeterErrors


def _unsettled(errors: LastingErrors, draws: Floats) -> Floats:
    """Errors of the lines may cancel at the present loads, and cease to when those move."""
    sd = np.zeros(errors.size)
    sd[errors.of_network] = np.linalg.norm(draws[:, errors.of_network], axis=0)
    return prior_draws(errors, METERING.load_change * sd, seed=1)


def as_filtered(block: Blocks, habits: Habits, added_variance: Floats) -> Blocks:
    """With the weights that the filter gives the meters if it adds this to their variance."""
    root_weight, count = habits.root_weight.copy(), len(added_variance)
    root_weight[:count] = np.maximum(root_weight[:count], habits.held_weight)
    of_mean = added_variance / np.maximum(habits.pace * habits.slow_count, 1)
    root_weight[:count] = (root_weight[:count] ** -2 + of_mean) ** -0.5
    return replace(block, root_weight=root_weight[None])


def _common_unbalance(errors: LastingErrors, block: Blocks) -> Floats:
    """Errors of the forecasts if all three-phase loads lean to the same phase, a row for each way.

    They often do, as when the supply's own unbalance drives that of every motor. The filter takes
    the loads as independent, and so would expect their unbalances to cancel upstream.
    """
    meters, network = errors.system.meters, errors.system.network
    changes, bus = np.zeros((4, block.residual.shape[1])), network.bus_of[meters.node]
    is_load = ~network.has_generator[meters.node]
    if not (is_mean := is_load & (meters.across == MEAN)).any():
        return changes[:0]
    squares = np.bincount(bus, is_mean * block.reading[0, : len(meters)] ** 2)
    for row, (part, kind) in zip(changes, product(UNBALANCE, INJECTIONS), strict=True):
        is_own = is_load & (meters.across == part) & meters.are(kind)
        row[: len(meters)] = is_own * METERING.common_unbalance * np.sqrt(squares[bus])
    return changes


def _of_estimate(errors: LastingErrors, block: Blocks, changes: Floats, habits: Habits) -> Floats:
    """The estimate's variance from these errors, and from those that stand while a value does."""
    if (standing := np.sqrt(habits.steps.variance)).any():
        order = np.argsort(errors.system.meters.family[: errors.count], kind="stable")
        changes = changes.copy()
        changes[:, : errors.count] += standing * probes(standing > 0, order, seed=2)
    found = effects_of(errors, block, np.vstack([changes, _common_unbalance(errors, block)]))
    return np.nan_to_num(np.sum(np.hstack([found.states, found.derived]) ** 2, axis=0))


def _visible(errors: LastingErrors, block: Blocks, changes: Floats, habits: Habits) -> Effects:
    """What the other meters may see of these errors in each that has reported lately."""
    root_weight, reporting = habits.root_weight.copy(), np.flatnonzero(~habits.is_rare)
    root_weight[reporting] = 1 / habits.sigma[reporting]
    return effects_of(errors, replace(block, root_weight=root_weight[None]), changes)


def outlook_at(
    errors: LastingErrors, block: Blocks, belief: Belief, habits: Habits, held: Floats, now: Floats
) -> Outlook:
    """`held` and `now` are as in the `Treatment`."""
    (mean, draws), usual = belief, block.reading[0, : errors.count].copy()
    changes = errors.changes(block, draws + _unsettled(errors, draws))
    coefficients = errors.meters.coefficients(np.vstack([mean, draws]))
    gain_variance = np.sum(coefficients[1:, 1] ** 2, axis=0)
    constant = errors.meters.errors(coefficients, usual)
    noise, constant_sd = (
        np.sqrt(habits.shares.expected) * habits.sigma,
        np.linalg.norm(constant[1:], axis=0),
    )
    seen = _visible(errors, block, changes, habits)
    lasting = np.fmax(seen.visible_variance(), habits.is_rare * constant_sd**2)
    meters = errors.system.meters[: errors.count]
    lasting[meters.lone_voltages(errors.system.network)] = 0  # only the losses could contradict it
    # The filter takes a fast meter's errors as new each time. It must not average them away where
    # other meters would contradict the result. An injection's go into its own load, and no other.
    pulls = seen.redundancy * ~meters.reads_port
    repeated = np.maximum(habits.pace * pulls, 1)
    added = METERING.caution * repeated * lasting + habits.steps.step_variance
    gain_variance *= repeated
    return Outlook(
        Treatment(
            coefficients[0],
            usual,
            habits.shares.cautious,
            added,
            gain_variance,
            habits.withholds,
            held,
            now,
        ),
        _of_estimate(errors, as_filtered(block, habits, added), changes, habits),
        MeterErrors(noise, constant[0], constant_sd, *habits.steps),
    )
