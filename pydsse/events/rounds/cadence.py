"""How each meter has been reporting: how often, how lively, and whether it has stopped."""

from dataclasses import dataclass, replace

import numpy as np

from pydsse.arrays import Bools, Columns, Floats, Ints
from pydsse.events.constants import EVENTS
from pydsse.metering.coarseness import Changes
from pydsse.metering.holding import Reports


@dataclass(frozen=True, eq=False)
class Cadence(Columns):
    """An entry for each meter."""

    newest: Floats  # when its newest report was sampled
    value: Floats
    sigma: Floats
    interval: Floats  # the usual seconds between its reports; infinite until it has made two
    change: Floats  # the usual squared change between two reports; NaN until it is known
    repeats: Ints  # how often it was found to have repeated its value exactly
    same_since: Floats  # when it first gave that value
    silence: Floats  # seconds without a report of its own, while other meters reported
    delay: Floats  # how long after their sampling its reports have lately arrived, at most

    @classmethod
    def before_any(cls, meters: int) -> Cadence:
        never, unknown, zero = np.full(meters, -np.inf), np.full(meters, np.nan), np.zeros(meters)
        return cls(never, unknown, zero + 1, -never, unknown, zero.astype(int), never, zero, zero)

    def after(self, reports: Reports, elapsed: float) -> Cadence:
        """With the next reports, which arrived in `elapsed` seconds."""
        reports = reports[np.argsort(reports.sampled, kind="stable")]
        reports = reports[reports.sampled > self.newest[reports.meter]]
        newest, value, sigma = self.newest.copy(), self.value.copy(), self.sigma.copy()
        newest[reports.meter], value[reports.meter] = reports.sampled, reports.value
        sigma[reports.meter] = reports.sigma
        count = np.bincount(reports.meter, minlength=len(self))
        with np.errstate(invalid="ignore", divide="ignore"):
            gap = np.where(count > 0, (newest - self.newest) / count, np.inf)
            step = np.minimum(gap, EVENTS.silent_intervals * self.interval) - self.interval
            learnt = np.where(np.isfinite(step) & (count > 0), EVENTS.interval_rate * step, 0)
        is_same, delay = value == self.value, self.delay - (count > 0) * (self.silence + elapsed)
        np.maximum.at(delay, reports.meter, reports.arrived - reports.sampled)
        return replace(
            self,
            newest=newest,
            value=value,
            sigma=sigma,
            interval=np.where(np.isfinite(self.interval), self.interval + learnt, gap),
            repeats=np.where(is_same, self.repeats + (count > 0), 0),
            same_since=np.where(is_same, self.same_since, newest),
            silence=np.where(count > 0, 0, self.silence + elapsed),
            delay=delay,
        )

    def with_changes(self, squared: Floats) -> Cadence:
        """Learn from one more change of each meter, where it is not NaN. A jump counts little."""
        usual = self.usual_change
        step = np.minimum(squared, 9 * (usual + self.sigma**2)) - usual
        return replace(
            self, change=np.where(np.isnan(step), self.change, usual + EVENTS.change_rate * step)
        )

    @property
    def usual_change(self) -> Floats:
        """Until a meter's own is known, it is taken to be ten of its standard deviations."""
        return np.where(np.isnan(self.change), (10 * self.sigma) ** 2, self.change)

    def round_s(self, quorum: int) -> float:
        """The seconds in which at least `quorum` meters report, with those not much slower."""
        known = np.sort(self.interval[np.isfinite(self.interval)])
        if len(known) < quorum:
            return EVENTS.shortest_round_s
        needed = known[quorum - 1]
        alike = known[known <= max(EVENTS.slower_meters * needed, EVENTS.telemetry_s)]
        return float(
            max(needed, alike[int(EVENTS.waited_for * (len(alike) - 1))], EVENTS.shortest_round_s)
        )

    def silent(self, round_s: float) -> Bools:
        """A meter that sends its reports in batches is not silent until the next is overdue."""
        unknown = max(EVENTS.silent_intervals * round_s, EVENTS.unknown_silence_s)
        usual = np.maximum(EVENTS.silent_intervals * self.interval, EVENTS.least_silence_s)
        return self.silence - self.delay > np.where(np.isfinite(usual), usual, unknown)

    def frozen(self, changes: Changes) -> Bools:
        """The meters that repeat a value, far longer than a dead band has ever made them."""
        earlier = (changes.repeats - self.repeats).clip(min=0) / changes.moves.clip(min=1)
        repeating = self.repeats >= np.where(self.value == 0, 1, 2)
        is_unusual = self.repeats > EVENTS.frozen_runs * earlier
        return repeating & is_unusual & ((repeating.mean() < 0.5) | (earlier > 0))
