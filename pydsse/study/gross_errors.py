"""Gross errors to try against the detectors: where and when they strike, and what they do.

A trial picks a tick and meters at random. A spike corrupts the reports that are held at that
tick; the other kinds have corrupted every report for `duration_s` by then.
"""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.errors import InputError
from pydsse.metering.holding import Held
from pydsse.metering.meters import ANGLES, KIND_NAMES
from pydsse.metering.plans import Plan
from pydsse.metering.schedule import Schedule
from pydsse.settings.schema import GrossError
from pydsse.study.draws import generator

_MOST_TRIALS = 2_000


@dataclass(frozen=True, eq=False)
class Trial:
    tick: int
    meters: Ints
    signs: Ints
    onsets: Ints  # when each meter's first corrupted report arrives
    last: int  # when the last one does


class Campaign:
    """The trials of one `GrossError` on one schedule. All methods and sizes get the same ones."""

    def __init__(
        self, fault: GrossError, plan: Plan, schedule: Schedule, wanted: range, number: int
    ) -> None:
        self.fault, self._is_angle = fault, plan.meters.are(*ANGLES)
        self.ticks = schedule.ticks
        self.sizes = fault.size_pct if fault.kind in ("spike", "bias") else [np.nan]
        eligible = np.isin(KIND_NAMES[plan.meters.kind], fault.meters)
        eligible &= (plan.meters.source == fault.source) | (fault.source == "any")
        if eligible.sum() < fault.count:
            raise InputError(
                f"faults: plan {plan.name} has {eligible.sum()} meters of that kind and source, "
                f"fewer than count = {fault.count}. Widen the choice, or set faults = []."
            )
        random = generator(schedule.seed, "faults", number)
        spacing = max(ceil(self.ticks.per_s / wanted.step), -(-len(wanted) // _MOST_TRIALS))
        lasting = 0 if fault.kind == "spike" else int(self.ticks.of(fault.duration_s))
        self.trials: list[Trial] = []
        candidates = np.flatnonzero(eligible)
        for first in range(0, len(wanted), spacing):
            tick = wanted[random.integers(first, min(first + spacing, len(wanted)))]
            meters = random.choice(candidates, fault.count, replace=False)
            signs = random.choice([-1, 1], fault.count)
            onsets = np.array([schedule.last_arrival(m, tick - lasting) for m in meters])
            last = np.array([schedule.last_arrival(m, tick) for m in meters])
            if min(onsets.min(), last.min()) >= 0:
                self.trials.append(Trial(tick, meters, signs, onsets, int(last.max())))
        self.stuck_at = np.zeros((len(self.trials), fault.count))

    def watch(self, held: Held, span: range) -> None:
        """Note the values at which meters get stuck."""
        for number, trial in enumerate(self.trials if self.fault.kind == "stuck" else ()):
            now = (span.start <= trial.onsets) & (trial.onsets < span.stop)
            rows = trial.onsets[now] - span.start
            self.stuck_at[number, now] = held.value[rows, trial.meters[now]]

    def corrupt(self, held: Held, numbers: Ints, sizes: Floats) -> Held:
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
            bad = self.stuck_at[numbers]
        else:
            scale = np.where(self._is_angle[meters], 1.0, clean)
            bad = clean + signs * sizes[:, None] / 100 * scale
        value = held.value.copy()
        value[rows, meters] = np.where(self.ticks.of(held.time)[:, None] >= onsets, bad, clean)
        before = held.before and self.corrupt(held.before, numbers, sizes)
        return replace(held, value=value, before=before)

    def onsets_in(self, span: range) -> list[tuple[int, int]]:
        """Tick and number of the trials that begin in the span."""
        begins = (int(trial.onsets.min()) for trial in self.trials)
        return [(tick, number) for number, tick in enumerate(begins) if tick in span]
