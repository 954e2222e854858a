"""Gross errors, tried on copies of the readings so that the clean run stays clean.

A trial picks a tick and meters at random. A spike spoils the reports that are held at that
tick; the other kinds have spoilt every report for `duration_s` by then. A snapshot method is
judged at the tick, and a filter when the last spoilt report reaches it.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pydsse.arrays import Bools, Floats, Ints, State
from pydsse.errors import InputError
from pydsse.estimation.identification import AMBIGUOUS, CRITICAL
from pydsse.estimation.pipeline import Outcome, Pipeline
from pydsse.metering.holding import Held
from pydsse.metering.meters import ANGLES, KIND_NAMES
from pydsse.metering.plans import Plan
from pydsse.metering.schedule import TICKS_PER_S, Schedule, ticks
from pydsse.settings.schema import Fault
from pydsse.study.scores import RATIO_EDGES, ratio_counts
from pydsse.study.world import generator

_MOST_TRIALS = 2_000


@dataclass(frozen=True, eq=False)
class Trial:
    tick: int
    meters: Ints
    signs: Ints
    onsets: Ints  # when each meter's first spoilt report arrives
    last: int  # when the last one does


class Campaign:
    """The trials of one `Fault` on one schedule. All methods and sizes get the same ones."""

    def __init__(
        self, fault: Fault, plan: Plan, schedule: Schedule, wanted: range, number: int
    ) -> None:
        self.fault, self._is_angle = fault, plan.meters.are(*ANGLES)
        self.sizes = fault.size_pct if fault.kind in ("spike", "bias") else [np.nan]
        eligible = np.isin(KIND_NAMES[plan.meters.kind], fault.meters)
        eligible &= (plan.meters.source == fault.source) | (fault.source == "any")
        if eligible.sum() < fault.count:
            raise InputError(
                f"faults: plan {plan.name} has {eligible.sum()} meters of that kind and source, "
                f"fewer than count = {fault.count}. Widen the choice, or set faults = []."
            )
        random = generator(schedule.seed, "faults", number)
        spacing = max(-(-TICKS_PER_S // wanted.step), -(-len(wanted) // _MOST_TRIALS))
        lasting = 0 if fault.kind == "spike" else int(ticks(fault.duration_s))
        self.trials: list[Trial] = []
        for first in range(0, len(wanted), spacing):
            tick = wanted[random.integers(first, min(first + spacing, len(wanted)))]
            meters = random.choice(np.flatnonzero(eligible), fault.count, replace=False)
            signs = random.choice([-1, 1], fault.count)
            onsets = np.array([schedule.last_arrival(m, tick - lasting) for m in meters])
            last = np.array([schedule.last_arrival(m, tick) for m in meters])
            if min(onsets.min(), last.min()) >= 0:
                self.trials.append(Trial(tick, meters, signs, onsets, int(last.max())))
        self.state: State = {"stuck_at": np.zeros((len(self.trials), fault.count))}

    def watch(self, held: Held, span: range) -> None:
        """Note the values at which meters get stuck."""
        for number, trial in enumerate(self.trials if self.fault.kind == "stuck" else ()):
            now = (span.start <= trial.onsets) & (trial.onsets < span.stop)
            rows = trial.onsets[now] - span.start
            self.state["stuck_at"][number, now] = held.value[rows, trial.meters[now]]

    def spoil(self, held: Held, numbers: Ints, sizes: Floats) -> Held:
        """A copy with the error of trial `numbers[k]` and size `sizes[k]` in row k."""
        meters, signs, onsets = (
            np.array([getattr(self.trials[number], name) for number in numbers])
            for name in ("meters", "signs", "onsets")
        )
        rows = np.arange(len(held))[:, None]
        clean = held.value[rows, meters]
        if self.fault.kind == "reversed":
            bad = -clean
        elif self.fault.kind == "stuck":
            bad = self.state["stuck_at"][numbers]
        else:
            scale = np.where(self._is_angle[meters], 1.0, clean)
            bad = clean + signs * sizes[:, None] / 100 * scale
        value = held.value.copy()
        value[rows, meters] = np.where(ticks(held.time)[:, None] >= onsets, bad, clean)
        before = held.before and self.spoil(held.before, numbers, sizes)
        return replace(held, value=value, before=before)


class Tally:
    """One method's record in one campaign, with a row for each size."""

    def __init__(self, campaign: Campaign, pipeline: Pipeline) -> None:
        self.campaign, self._pipeline = campaign, pipeline
        sizes = len(campaign.sizes)
        self.state: State = {
            **{name: np.zeros(sizes) for name in ("trials", "failed", "detected", "named")},
            "ratios": np.zeros((sizes, len(RATIO_EDGES) + 1)),
            "forks": {},
        }

    def _judge(self, outcome: Outcome, numbers: Ints, sizes: Ints) -> None:
        """A trial is named if the first readings that step two names are just the bad ones."""
        named: list[list[int]] = [[] for _ in numbers]
        for suspect in self._pipeline.diagnose(outcome)[1]:
            if suspect.action not in (AMBIGUOUS, CRITICAL):
                named[suspect.time].append(suspect.meter)
        culprits = (self.campaign.trials[number].meters for number in numbers)
        right = [set(n[: len(c)]) == set(c) for n, c in zip(named, culprits, strict=True)]
        check = outcome.check
        marks: State = {
            "trials": 1,
            "failed": ~outcome.fit.converged,
            "detected": check.alarm,
            "named": check.alarm & right,
        }
        for name, values in marks.items():
            np.add.at(self.state[name], sizes, values)
        for size in np.unique(sizes):
            own = sizes == size
            part = replace(check, statistic=check.statistic[own], threshold=check.threshold[own])
            self.state["ratios"][size] += ratio_counts(part)

    def try_snapshots(self, clean: Outcome) -> None:
        row_of = {tick: row for row, tick in enumerate(ticks(clean.real.time).tolist())}
        due = [
            (row_of[trial.tick], number, size)
            for number, trial in enumerate(self.campaign.trials)
            if trial.tick in row_of
            for size in range(len(self.campaign.sizes))
        ]
        if due:
            rows, numbers, sizes = np.array(due).T
            percent = np.array(self.campaign.sizes)[sizes]
            spoilt = self.campaign.spoil(clean.real[rows], numbers, percent)
            self._judge(self._pipeline.assess(spoilt), numbers, sizes)

    def onsets_in(self, span: range) -> list[tuple[int, int]]:
        """Tick and number of the trials that begin in the span."""
        begins = (int(trial.onsets.min()) for trial in self.campaign.trials)
        return [(tick, number) for number, tick in enumerate(begins) if tick in span]

    def fork(self, number: int, memory: State) -> None:
        for size in range(len(self.campaign.sizes)):
            self.state["forks"][f"{number} {size}"] = dict(memory)

    def advance_forks(self, held: Held, span: range) -> None:
        """Feed spoilt readings to the forked filters, and judge those that have had all."""
        for key, memory in list(self.state["forks"].items()):
            number, size = map(int, key.split())
            trial = self.campaign.trials[number]
            own = np.arange(max(trial.onsets.min(), span.start), min(trial.last + 1, span.stop))
            percent = np.full(len(own), self.campaign.sizes[size])
            spoilt = self.campaign.spoil(held[own - span.start], np.full(len(own), number), percent)
            if outcome := self._pipeline.run(spoilt, own == trial.last, memory):
                self._judge(outcome, np.array([number]), np.array([size]))
                del self.state["forks"][key]


def run_filter(
    pipeline: Pipeline, held: Held, span: range, wanted: Bools, memory: State, tallies: list[Tally]
) -> list[Outcome]:
    """Run a filter over the clean readings, forking it wherever a trial begins."""
    onsets = [(tick, tally, n) for tally in tallies for tick, n in tally.onsets_in(span)]
    cuts = sorted({span.start, span.stop, *(tick for tick, _, _ in onsets)})
    outcomes = []
    for first, end in pairwise(cuts):
        for tick, tally, number in onsets:
            if tick == first:
                tally.fork(number, memory)
        rows = slice(first - span.start, end - span.start)
        outcomes.append(pipeline.run(held[rows], wanted[rows], memory))
    for tally in tallies:
        tally.advance_forks(held, span)
    return [outcome for outcome in outcomes if outcome]
