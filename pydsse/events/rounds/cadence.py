"""How each meter has been reporting: how often, how lively, and whether it has stopped."""

from dataclasses import dataclass, replace

import numpy as np

from pydsse.arrays import Bools, Columns, Floats, Ints
from pydsse.metering.holding import Reports

_LEARNING_RATE, _CHANGE_RATE = 0.1, 0.05  # of the interval, and of the usual change
_SILENT_INTERVALS = 10
_LEAST_SILENCE_S = 10.0
_UNKNOWN_SILENCE_S = 7_200.0  # for a meter that has not reported twice
_SHORTEST_ROUND_S = 1.0
#: A round waits for meters that are this many times slower than it needs, or at most this slow.
_SLOWER, _TELEMETRY_S = 3.0, 10.0
_WAITED_FOR = 0.85  # of those meters, so that a few laggards do not slow every round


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

    @classmethod
    def before_any(cls, meters: int) -> "Cadence":
        never, unknown, zero = np.full(meters, -np.inf), np.full(meters, np.nan), np.zeros(meters)
        return cls(never, unknown, zero + 1, -never, unknown, zero.astype(int), never, zero)

    def after(self, reports: Reports, elapsed: float) -> "Cadence":
        """With the next reports, which arrived in `elapsed` seconds."""
        reports = reports[np.argsort(reports.sampled, kind="stable")]
        reports = reports[reports.sampled > self.newest[reports.meter]]
        newest, value, sigma = self.newest.copy(), self.value.copy(), self.sigma.copy()
        newest[reports.meter], value[reports.meter] = reports.sampled, reports.value
        sigma[reports.meter] = reports.sigma
        count = np.bincount(reports.meter, minlength=len(self))
        with np.errstate(invalid="ignore", divide="ignore"):
            gap = np.where(count > 0, (newest - self.newest) / count, np.inf)
            step = np.minimum(gap, _SILENT_INTERVALS * self.interval) - self.interval
            learnt = np.where(np.isfinite(step) & (count > 0), _LEARNING_RATE * step, 0)
        is_same = value == self.value
        return replace(
            self,
            newest=newest,
            value=value,
            sigma=sigma,
            interval=np.where(np.isfinite(self.interval), self.interval + learnt, gap),
            repeats=np.where(is_same, self.repeats + (count > 0), 0),
            same_since=np.where(is_same, self.same_since, newest),
            silence=np.where(count > 0, 0, self.silence + elapsed),
        )

    def with_changes(self, squared: Floats) -> "Cadence":
        """Learn from one more change of each meter, where it is not NaN. A jump counts little."""
        usual = self.usual_change
        step = np.minimum(squared, 9 * (usual + self.sigma**2)) - usual
        return replace(
            self, change=np.where(np.isnan(step), self.change, usual + _CHANGE_RATE * step)
        )

    @property
    def usual_change(self) -> Floats:
        """Until a meter's own is known, it is taken to be ten of its standard deviations."""
        return np.where(np.isnan(self.change), (10 * self.sigma) ** 2, self.change)

    def round_s(self, quorum: int) -> float:
        """The seconds in which at least `quorum` meters report, with those not much slower."""
        known = np.sort(self.interval[np.isfinite(self.interval)])
        if len(known) < quorum:
            return _SHORTEST_ROUND_S
        needed = known[quorum - 1]
        alike = known[known <= max(_SLOWER * needed, _TELEMETRY_S)]
        return float(max(needed, alike[int(_WAITED_FOR * (len(alike) - 1))], _SHORTEST_ROUND_S))

    def silent(self, round_s: float) -> Bools:
        unknown = max(_SILENT_INTERVALS * round_s, _UNKNOWN_SILENCE_S)
        usual = np.maximum(_SILENT_INTERVALS * self.interval, _LEAST_SILENCE_S)
        return self.silence > np.where(np.isfinite(usual), usual, unknown)

    @property
    def frozen(self) -> Bools:
        """The meters that repeat a value, unless most do, as behind a historian's dead band."""
        repeating = self.repeats >= np.where(self.value == 0, 1, 2)
        return repeating & (repeating.mean() < 0.5)
