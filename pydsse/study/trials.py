"""Runs an estimator on the clean measurements, and on copies that hold the trials' gross errors.

A method that treats each time as a snapshot is judged at the trial's tick. A recursive one is
judged when the last corrupted report reaches it.
"""

from collections import defaultdict
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.estimation.protocol import StateEstimator, Step
from pydsse.estimation.results import Action, Element
from pydsse.metering.holding import Held
from pydsse.study.gross_errors import Campaign
from pydsse.study.scores import RATIO_EDGES, ratio_counts


class Counts(NamedTuple):
    """A row for each size of error."""

    trials: Floats
    failed: Floats
    detected: Floats
    named: Floats
    ratios: Floats  # the histogram of statistic ÷ threshold


class Tally:
    """One method's record in one campaign."""

    def __init__(self, campaign: Campaign, estimator: StateEstimator) -> None:
        self.campaign, self._estimator = campaign, estimator
        sizes = len(campaign.sizes)
        trials, failed, detected, named = np.zeros((4, sizes))
        ratios = np.zeros((sizes, len(RATIO_EDGES) + 1))
        self.counts = Counts(trials, failed, detected, named, ratios)
        #: The estimator's state in each trial that is under way, by "number size".
        self.forks: dict[str, Any] = defaultdict(estimator.initial_state)

    def judge(self, step: Step, numbers: Ints, sizes: Ints) -> None:
        """A trial is named if the first suspects are just the bad meters."""
        named: list[list[tuple[Element, int]]] = [[] for _ in numbers]
        for suspect in self._estimator.diagnose(step).suspects:
            if suspect.action not in (Action.AMBIGUOUS, Action.CRITICAL):
                named[suspect.row].append((suspect.element, suspect.which))
        bad = ({(Element.MEASUREMENT, m) for m in self.campaign.trials[n].meters} for n in numbers)
        right = [set(first[: len(own)]) == own for first, own in zip(named, bad, strict=True)]
        np.add.at(self.counts.trials, sizes, 1)
        np.add.at(self.counts.failed, sizes, ~step.estimate.converged)
        np.add.at(self.counts.detected, sizes, step.check.alarm)
        np.add.at(self.counts.named, sizes, step.check.alarm & right)
        for size in np.unique(sizes):
            self.counts.ratios[size] += ratio_counts(step.check[sizes == size])


class SnapshotTrials:
    """All trials of a span are estimated together, after the clean run."""

    def __init__(self, estimator: StateEstimator, campaigns: list[Campaign]) -> None:
        self._estimator = estimator
        self.tallies = [Tally(campaign, estimator) for campaign in campaigns]

    def run(self, state: Any, held: Held, wanted: Bools, span: range) -> tuple[Any, list[Step]]:
        """Returns the state after the clean measurements, and their steps."""
        after, clean = self._estimator.step(state, held, wanted)
        if clean is None:
            return after, []
        for tally in self.tallies:
            self._try(tally, state, clean.measured)
        return after, [clean]

    def _try(self, tally: Tally, state: Any, clean: Held) -> None:
        campaign = tally.campaign
        row_of = {tick: row for row, tick in enumerate(campaign.ticks.of(clean.time).tolist())}
        due = [
            (row_of[trial.tick], number, size)
            for number, trial in enumerate(campaign.trials)
            if trial.tick in row_of
            for size in range(len(campaign.sizes))
        ]
        if due:
            rows, numbers, sizes = np.array(due).T
            corrupted = campaign.corrupt(clean[rows], numbers, np.array(campaign.sizes)[sizes])
            if step := self._estimator.step(state, corrupted, np.ones(len(due), dtype=bool))[1]:
                tally.judge(step, numbers, sizes)


class ForkedTrials:
    """Each trial continues from the clean run's state at the tick where it begins."""

    def __init__(self, estimator: StateEstimator, campaigns: list[Campaign]) -> None:
        self._estimator = estimator
        self.tallies = [Tally(campaign, estimator) for campaign in campaigns]

    def run(self, state: Any, held: Held, wanted: Bools, span: range) -> tuple[Any, list[Step]]:
        """Returns the state after the clean measurements, and their steps."""
        onsets = defaultdict(list)
        for tally in self.tallies:
            for tick, number in tally.campaign.onsets_in(span):
                onsets[tick].append((tally, number))
        steps = []
        for first, end in pairwise(sorted({span.start, span.stop, *onsets})):
            for tally, number in onsets[first]:
                for size in range(len(tally.campaign.sizes)):
                    tally.forks[f"{number} {size}"] = state
            rows = slice(first - span.start, end - span.start)
            state, step = self._estimator.step(state, held[rows], wanted[rows])
            steps += [step] if step else []
        for tally in self.tallies:
            self._advance_forks(tally, held, span)
        return state, steps

    def _advance_forks(self, tally: Tally, held: Held, span: range) -> None:
        """Feed the corrupted measurements to each fork, and judge those that have had all."""
        campaign = tally.campaign
        for key, state in list(tally.forks.items()):
            number, size = map(int, key.split())
            trial = campaign.trials[number]
            own = np.arange(max(trial.onsets.min(), span.start), min(trial.last + 1, span.stop))
            numbers, percent = np.full(len(own), number), np.full(len(own), campaign.sizes[size])
            corrupted = campaign.corrupt(held[own - span.start], numbers, percent)
            tally.forks[key], step = self._estimator.step(state, corrupted, own == trial.last)
            if step:
                tally.judge(step, np.array([number]), np.array([size]))
                del tally.forks[key]
