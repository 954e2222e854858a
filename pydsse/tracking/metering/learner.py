"""After each window: what the meters' errors are, and those of the case."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Complexes, Floats
from pydsse.estimation.equations.system import System
from pydsse.estimation.lasting.effects import effects_of
from pydsse.estimation.lasting.errors import Blocks, LastingErrors
from pydsse.estimation.lasting.joint import Joint, affordable_blocks, prior_draws
from pydsse.estimation.lasting.sizes import MeanResiduals, constant_shares
from pydsse.estimation.model import FeederModel
from pydsse.estimation.protocol import Options
from pydsse.estimation.wls.solver import solve_wls
from pydsse.metering.coarseness import Changes, coarseness, withholds
from pydsse.metering.meters import ANGLES, INJECTIONS, POWERS, PSEUDO, Kind, Meters
from pydsse.records import copied
from pydsse.tracking.metering.constants import METERING
from pydsse.tracking.metering.fitting import Belief, fitted_belief
from pydsse.tracking.metering.means import (
    companions,
    drifted,
    slow_count,
    timing_variance,
    window_means,
)
from pydsse.tracking.metering.noise import NoiseEvidence, NoiseShares, noise_shares
from pydsse.tracking.metering.outlook import Habits, Outlook, as_filtered, outlook_at
from pydsse.tracking.metering.summary import Summary
from pydsse.tracking.metering.windows import (
    ALL_TIMES,
    FIRST_TIME,
    NEWEST,
    OPENED,
    TIMES,
    Arrived,
    Window,
)
from pydsse.tracking.unmetered import UnmeteredLoads

#: How many means are kept, by the most equations for which that is quick.
_MEANS = {20_000: 4, np.inf: 2}


@dataclass(frozen=True, eq=False)
class Learnt:
    """All that is known of the meters and the case. `opened` gives a copy that may be changed."""

    arrived: Arrived
    changes: Changes
    window: Window
    past_changes: Floats  # two rows: the `change` and the `changes` of the windows, which fade
    noise: NoiseEvidence
    summary: Summary
    habits: Habits
    belief: Belief
    outlook: Outlook
    fitted_at: float = -np.inf  # in seconds since the first report
    windows: float = 0  # since then

    def opened(self) -> Learnt:
        own = {name: copied(getattr(self, name)) for name in ("arrived", "changes", "window")}
        return replace(self, **own)


class Present(NamedTuple):
    """The filter's estimate."""

    predicted: Floats  # of the real meters and the pseudo-measurements
    voltage: Complexes
    loads: UnmeteredLoads


class Learner:
    """It stays on the case's own network, in which the lasting errors are nearly linear."""

    def __init__(self, model: FeederModel, options: Options) -> None:
        self._model, self._meters, self._count = model, model.meters, len(model.meters)
        injections = Meters.at(INJECTIONS, np.arange(model.network.size), PSEUDO)
        derived, measured = model.additions.derived + injections, model.meters + model.pseudo
        self._system = System(model.network, measured, model.system.zero_nodes, derived)
        uncertain = options.impedance_sd, options.uncertain
        self.errors = LastingErrors(self._system, self._count, model.drift.voltage, *uncertain)
        self.companions, self._added = companions(self.errors), (0, len(model.pseudo))
        self._means = affordable_blocks(self._system, _MEANS)

    @cached_property
    def _joint(self) -> Joint:
        return Joint(self.errors, self._means)

    @cached_property
    def initial_state(self) -> Learnt:
        """As if all meters had read the case's power flow.

        The first reports have their whole σ as noise, since nothing is averaged yet.
        """
        count, nodes, sigma = self._count, self._model.drift.nodes, self._model.sigma
        value = self._system.measurements.values(nodes)
        block = self.errors.at(
            nodes, value, np.append(sigma, self._vague(value[0])[count:])[None] ** 2
        )
        noise, changes = NoiseEvidence(*np.zeros((4, count))), Changes.before_any(count)
        parts = self._shares(noise, sigma), coarseness(changes, self._meters, sigma)
        habits = Habits(
            sigma,
            np.ones(count),
            sigma < 0,
            sigma < 0,
            1.0,
            block.root_weight[0],
            *parts,
            *np.zeros((2, count)),
        )
        belief = self._prior(value[0], self._expected(habits.shares) * sigma**2)
        first = self._prior(value[0], (self._model.additions.bias_sd * sigma) ** 2)
        outlook = outlook_at(self.errors, block, first, habits, changes.last.copy(), np.zeros(2))
        blank = Arrived.before_any(count), changes, Window.empty(count), np.zeros((2, count))
        return Learnt(*blank, noise, Summary.empty(), habits, belief, outlook)

    def is_like(self, other: Learner) -> bool:
        """Whether what the other has learnt means the same here."""
        own, theirs = (
            (each.errors.row, each.errors.pair, each._system.equations.rows.node)
            for each in (self, other)
        )
        return all(map(np.array_equal, own, theirs, strict=True))

    def _shares(self, evidence: NoiseEvidence, sigma: Floats) -> NoiseShares:
        return noise_shares(evidence, self._meters.family, (self._meters.noise / sigma) ** 2)

    def _expected(self, shares: NoiseShares) -> Floats:
        """The share of each σ² that is a constant's, as far as the noise and the settings say."""
        return np.maximum(shares.rest, self._model.additions.bias_sd**2)

    def _prior(self, reading: Floats, variance: Floats) -> Belief:
        sd = self.errors.prior_sd(reading, variance)
        return Belief(np.zeros(len(sd)), prior_draws(self.errors, sd))

    def _vague(self, value: Floats, load_sd: Floats | float = np.nan) -> Floats:
        """The σ of what no meter reads. An unmetered load is about as free as in the filter."""
        vague = METERING.vague * np.fmax(np.abs(value), self._model.network.typical_load)
        vague[self._count :] = np.fmin(vague[self._count :], METERING.free_load * load_sd)
        return np.where(self._system.meters.are(Kind.VM, *ANGLES), METERING.vague_voltage, vague)

    def _linearised(self, value: Floats, variance: Floats, start: Complexes) -> Blocks | None:
        """At the estimate of these values, whose currents are then near the true ones."""
        value, variance = value[None], variance[None]
        estimate = solve_wls(self._system, value, variance, start, warm=False).estimate
        if not estimate.is_plausible.all():
            return None
        return self.errors.at(self._system.aligned(estimate.voltage, value), value, variance)

    def _mean(
        self, window: Window, variance: Floats, sigma: Floats, now: Present
    ) -> Summary | None:
        """The window's means, or None if no state fits them. The filter fills in missing ones.

        A load without a meter gets only what the common factors give it. Its own part may have
        come from the very errors that are to be found.
        """
        own = window_means(window, self._meters, self.companions)
        value = np.pad(own.value, self._added, constant_values=np.nan)
        value = np.where(is_missing := np.isnan(value), now.predicted, value)
        value[self._count :] -= (own_part := now.loads.own_part)
        vague = self._vague(value, np.hypot(now.loads.sd, own_part / METERING.outlier))
        unknown = np.where(is_missing, vague, np.pad(own.unknown, self._added))
        variance, sigma = np.pad(variance, self._added), np.append(sigma, unknown[self._count :])
        value[is_missing & self._system.meters.are(*ANGLES)] = np.nan
        if not (block := self._linearised(value, variance + unknown**2 + sigma**2, now.voltage)):
            return None
        block.residual[0, : len(value)][np.isnan(value)] = 0
        return Summary(block, variance[None], unknown[None], sigma[None])

    def _habits(self, learnt: Learnt, loads: UnmeteredLoads) -> tuple[NoiseEvidence, Habits]:
        """With the open window. A meter that keeps failing gets its whole σ back for a while.

        A voltage gets so much more that its constant error cannot drag unmetered loads far.
        """
        window, arrived = learnt.window, learnt.arrived
        stated = np.sqrt(window.variance / window.reports.clip(min=1))
        sigma = np.where(window.reports > 0, stated, learnt.habits.sigma)
        steps = coarseness(learnt.changes, self._meters, sigma)
        noise = learnt.noise.after(window, steps.variance > (METERING.coarse * sigma) ** 2)
        shares, slow = self._shares(noise, sigma), slow_count(window)
        slack = np.where(arrived.failures > 1, 1, METERING.slack_kept * learnt.habits.slack)
        constant = np.sqrt(self._expected(shares))
        pull = np.minimum(
            METERING.pulling_reports * loads.of_voltages / sigma, METERING.most_pull * constant
        )
        shares.cautious[:] = np.maximum(shares.cautious, slack) + constant * pull
        silence = arrived.clock[NEWEST] - arrived.sampled.clip(min=arrived.clock[FIRST_TIME])
        has_not_begun = np.isinf(arrived.sampled)
        is_rare = (window.reports == 0) & (silence > METERING.rare_s)
        is_rare |= has_not_begun & (has_not_begun.mean() < METERING.stragglers)
        withholding = withholds(learnt.changes, self._meters) & (steps.deadband > 0)
        reporting = sigma, window.reports / slow, is_rare, withholding, slow
        is_held = (window.reports == 0) & ~has_not_begun
        held = is_held / np.sqrt(sigma**2 + drifted(self._model.drift, silence))
        return noise, Habits(*reporting, learnt.habits.root_weight, shares, steps, slack, held)

    def closed(self, learnt: Learnt, now: Present) -> Learnt:
        """With the open window among the evidence, and a new one open.

        A meter that keeps failing, and is off by no more than a constant may be, brings on the next
        fit, which learns that constant anew.
        """
        window, clock, length_s = (
            learnt.window,
            learnt.arrived.clock.copy(),
            learnt.arrived.length_s,
        )
        noise, habits = self._habits(learnt, now.loads)
        sigma, steps, count = habits.sigma, habits.steps, window.reports.clip(min=1)
        variance = timing_variance(
            window, clock[TIMES], length_s, learnt.past_changes, self._model.drift
        )
        summary = learnt.summary
        if mean := self._mean(
            window, variance + habits.shares.cautious * sigma**2 / count, sigma, now
        ):
            mean.unknown[0, : self._count] += np.sqrt(steps.variance)
            summary = summary.after(mean, length_s, self._means)
            habits = habits._replace(root_weight=mean.weighted.root_weight[0])
        is_urgent = ((learnt.arrived.failures > 1) & (window.reports > 0)).any()
        clock[[OPENED, TIMES]] = clock[NEWEST], 0
        return replace(
            learnt,
            arrived=learnt.arrived._replace(clock=clock),
            window=Window.empty(self._count),
            past_changes=METERING.noise_kept * learnt.past_changes
            + [window.change, window.changes],
            noise=noise,
            summary=summary,
            habits=habits,
            windows=METERING.most_windows if is_urgent else learnt.windows + 1,
        )

    def _is_due(self, learnt: Learnt, so_far: float) -> bool:
        """The first time alone can show the network's errors, if most meters have reported then."""
        if not so_far:
            has_most = 2 * np.count_nonzero(learnt.habits.pace) > self._count
            return bool(
                len(learnt.summary) and has_most and self.errors.size > self.errors.meters.columns
            )
        is_late = (
            so_far >= METERING.growth * learnt.fitted_at or learnt.windows >= METERING.most_windows
        )
        return bool(len(learnt.summary) and is_late)

    def refitted(self, learnt: Learnt, has_shapes: bool) -> Learnt:
        """With θ fitted anew, if that is due.

        Where the fit fails, nothing is believed, and the bars allow for the whole tolerance. So it
        is beside shapes, unless voltage meters check each other: few flows can tell nothing of θ.
        """
        so_far, summary = (
            learnt.arrived.clock[NEWEST] - learnt.arrived.clock[FIRST_TIME],
            learnt.summary,
        )
        if not self._is_due(learnt, so_far):
            return learnt
        blocks, sigma = summary.weighted, summary.sigma.mean(axis=0)[: self._count]
        residuals = MeanResiduals.of(self.errors, summary.surest, sigma)
        share = constant_shares(
            residuals, self._meters.family, self._expected(learnt.habits.shares)
        )
        variance = np.maximum(share * (so_far > 0), self._model.additions.bias_sd**2) * sigma**2
        reading = np.sqrt(np.mean(blocks.reading**2, axis=0))
        belief, live = None, self._meters[np.isfinite(learnt.arrived.sampled)]
        if not has_shapes or (live.are(Kind.VM) & ~live.lone_voltages(self._model.network)).any():
            sd = self.errors.prior_sd(reading, variance)
            belief = fitted_belief(self.errors, self._joint, blocks, sd)
        return replace(
            learnt, belief=belief or self._prior(reading, variance), fitted_at=so_far, windows=0
        )

    def present_block(self, learnt: Learnt, now: Present) -> Blocks | None:
        """The equations at the filter's estimate."""
        sigma = np.append(
            learnt.habits.sigma, self._vague(now.predicted, now.loads.sd)[self._count :]
        )
        return self._linearised(now.predicted, sigma**2, now.voltage)

    def with_outlook(self, learnt: Learnt, block: Blocks | None) -> Learnt:
        """Without a block at the present loads, the newest mean serves, or else the case's."""
        held = np.where(self._meters.are(*ANGLES), np.nan, learnt.changes.last)
        now = learnt.arrived.clock[[NEWEST, ALL_TIMES]]
        if not (block := block or learnt.summary.blocks[-1:]):
            treatment = learnt.outlook.treatment._replace(held=held, since=now)
            return replace(learnt, outlook=learnt.outlook._replace(treatment=treatment))
        return replace(
            learnt, outlook=outlook_at(self.errors, block, learnt.belief, learnt.habits, held, now)
        )

    def move(self, block: Blocks, learnt: Learnt, belief: Belief) -> Floats:
        """What a new belief does to the estimate of each row of the power flow's specification."""
        block = as_filtered(block, learnt.habits, learnt.outlook.treatment.added_variance)
        errors = learnt.belief.mean - belief.mean
        return self._of_specification(block, self.errors.changes(block, errors[None]))

    def restraint(self, block: Blocks, learnt: Learnt, now: Present) -> Floats | None:
        """The same for taking back what only the voltages' lasting errors have put into the loads.

        The filter takes each report's error as new. So over many reports, a difference of 0.01%
        between two voltage meters can move megawatts between loads that have no meter. This brings
        those loads back towards the common factors, as far as the other meters allow. A voltage
        counts with its whole constant, since what is left of a learnt one changes with the load.
        """
        if not (own_part := now.loads.own_part).any():
            return None
        habits, forecasts = learnt.habits, slice(self._count, self._count + len(own_part))
        lasting = np.sqrt(self._expected(habits.shares) * habits.sigma**2 + habits.steps.variance)
        sd = np.fmax(lasting * self._meters.are(Kind.VM), METERING.least_sd * habits.sigma)
        root_weight, changes = block.root_weight.copy(), np.zeros(block.residual.shape)
        root_weight[0, : self._count] = now.loads.in_use / sd
        root_weight[0, forecasts] *= METERING.free_load
        changes[0, forecasts] = -own_part
        return self._of_specification(replace(block, root_weight=root_weight), changes)

    def overlooked_steps(self, block: Blocks, learnt: Learnt, now: Present) -> Floats | None:
        """The same for believing the meters that keep failing, if they agree with the others.

        The filter tries one jump at a time. If two loads step so that their sum stays, as when a
        battery takes over from an inverter, neither jump alone fits the meters upstream. Both
        their meters then fail. If only one does, its step may have gone to a load without a meter.
        """
        is_failing = learnt.arrived.failures >= METERING.lasting_failures
        if not (is_failing := is_failing & self._meters.are(*POWERS) & now.loads.in_use).any():
            return None
        changes, real = np.zeros(block.residual.shape), slice(self._count)
        changes[0, real] = np.where(is_failing, learnt.changes.last - now.predicted[real], 0)
        changes[0, self._count :][: len(now.loads.own_part)] = -now.loads.own_part
        left = np.abs(effects_of(self.errors, block, changes).residual[0])
        agrees = (left < METERING.outlier * learnt.habits.sigma).all()
        if is_failing.sum() == 1:
            agrees &= (left < METERING.unchecked * np.abs(changes[0, real]))[is_failing].all()
        return self._of_specification(block, changes) if agrees else None

    def _of_specification(self, block: Blocks, changes: Floats) -> Floats:
        found = effects_of(self.errors, block, changes)
        given, network = self._model.drift.specification, self._model.network
        states = np.pad(found.states[0], (0, 2 * network.island_count))
        of_powers = given.of_powers(found.derived[0, -2 * network.size :].reshape(-1, 2))
        of_others = given.equations.jacobian(self._model.drift.nodes) @ states
        return np.nan_to_num(np.where(given.is_power, of_powers, of_others))
