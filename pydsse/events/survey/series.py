"""A whole recording at evenly spaced times, in a size that does not grow with it."""

from dataclasses import dataclass, replace

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.events.constants import EVENTS
from pydsse.events.rounds.cadence import Cadence
from pydsse.events.rounds.snapshots import History, Snapshots
from pydsse.metering.coarseness import Changes, Coarseness, coarseness, note_values
from pydsse.metering.holding import Replay, Reports
from pydsse.metering.meters import POWERS, Kind, Meters

_MOST_TIMES, _MOST_READINGS = 10_000, 1_000_000


@dataclass(frozen=True, eq=False)
class EvenSeries:
    """Only voltage magnitudes and powers take part, as they are nearly linear in the loads."""

    time: Floats
    step_s: float  # between the reports of a typical meter; the times may be further apart
    value: Floats  # (times, meters)
    fresh: Bools
    sigma: Floats  # of each meter
    steps: Coarseness
    is_used: Bools

    @property
    def spacing_s(self) -> float:
        return float(self.time[1] - self.time[0])

    @property
    def variance(self) -> Floats:
        return self.sigma**2 + self.steps.variance

    @property
    def is_whole(self) -> Bools:
        """The times at which most meters have reported."""
        return np.asarray(self.fresh[:, self.is_used].mean(axis=1) > 0.5)

    def without(self, meters: Ints) -> EvenSeries:
        return replace(self, is_used=self.is_used & ~np.isin(np.arange(len(self.sigma)), meters))

    def with_values(self, meters: Ints, value: Floats, fresh: Bools) -> EvenSeries:
        changed = replace(self, value=self.value.copy(), fresh=self.fresh.copy())
        changed.value[:, meters], changed.fresh[:, meters] = value, fresh
        return changed


def _times(replay: Replay, is_linear: Bools) -> tuple[Floats, float] | None:
    """Those of a typical meter's reports, were they regular, and the time between two of them."""
    counts = replay.n_reports[: len(is_linear)] * is_linear
    if not len(reporting := np.flatnonzero(counts > 1)):
        return None
    typical, sampled = reporting[np.argsort(counts[reporting])[len(reporting) // 2]], np.zeros(0)
    if counts[typical] < EVENTS.least_survey:
        return None
    for reports, _ in replay.batches():
        sampled = np.union1d(sampled, reports.sampled[reports.meter == typical])
        if len(sampled) >= EVENTS.least_survey:
            break
    else:
        return None
    step_s, length_s = float(np.median(np.diff(sampled))), replay.span[1] - sampled[0]
    most = max(min(_MOST_TIMES, _MOST_READINGS // len(counts)), 2 * EVENTS.least_survey)
    spacing_s = step_s * np.ceil(length_s / step_s / most)
    return sampled[0] + spacing_s * np.arange(int(length_s / spacing_s + 1e-6) + 1), step_s


@np.errstate(all="ignore")  # absurd values overflow, and missing reports are infinitely far
def even_series(replay: Replay, meters: Meters) -> EvenSeries | None:
    """None if the recording is too short. `meters` are those that measure."""
    is_linear, count = meters.are(Kind.VM, *POWERS), len(meters)
    if not (planned := _times(replay, is_linear)):
        return None
    (times, step_s), changes, parts = planned, Changes.before_any(count), list[Snapshots]()
    interval = (replay.span[1] - replay.span[0]) / replay.n_reports[:count]
    cadence, done = replace(Cadence.before_any(count), interval=interval), 0
    history = History(Reports.before_any(0), ~is_linear)
    for reports, arrivals in replay.batches():
        reports = reports[reports.meter < count]
        note_values(changes, reports.meter, reports.value)
        earlier = history.from_time(times[done - 1] - step_s) if done else history.reports
        history = History(earlier + reports, ~is_linear)
        due = int(np.searchsorted(times, arrivals[-1] - EVENTS.longest_gap * step_s))
        if due > done:
            parts.append(history.snapshots(times[done:due], cadence, step_s))
            done = due
    whole = Snapshots.joined([*parts, history.snapshots(times[done:], cadence, step_s)])
    first = whole.value[np.isfinite(whole.value).argmax(axis=0), np.arange(count)]
    value = np.nan_to_num(np.where(np.isnan(whole.value), first, whole.value))
    sigma, is_live = np.sqrt(np.median(whole.noise, axis=0)), whole.fresh[:, is_linear].any(axis=1)
    is_used = is_linear & (whole.fresh[is_live].mean(axis=0) > 0.5)
    if is_live.sum() < EVENTS.least_survey or not is_used.any():
        return None
    steps = coarseness(changes, meters, sigma)
    return EvenSeries(times, step_s, value, whole.fresh, sigma, steps, is_used)
