"""Cuts a stream of reports into rounds, in each of which the meters have reported anew.

Evidence is summed over rounds, so that each report counts once.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats
from pydsse.events.constants import EVENTS
from pydsse.events.rounds.cadence import Cadence
from pydsse.events.rounds.snapshots import History, Snapshots
from pydsse.metering.coarseness import Changes, coarseness, note_values, withholds
from pydsse.metering.holding import SAME_TIME_S, Reports
from pydsse.metering.meters import ANGLES, INJECTIONS, Meters
from pydsse.records import copied

_MOST_SNAPSHOTS = 8  # in a round
_MOST_READINGS = 20_000  # in a round's snapshots, which gives a large network fewer of them
_RETRIES = 8  # in the time of a round, while too few meters have reported
_EARLY = 0.999


@dataclass(frozen=True, eq=False)
class RoundsState:
    cadence: Cadence
    recent: Reports  # those that the next round may need
    unseen: int  # how many at the end of these are not in the cadence yet
    round_s: float
    horizon: float  # up to here the reports have been used
    last_close: float
    last_look: float
    next_look: float
    value_changes: Changes


class Peaks(NamedTuple):
    """Reports that stand out from their own meter's neighbouring ones."""

    reports: Reports
    height: Floats
    snapshots: Snapshots  # at the time of each
    together: Bools  # (peaks, meters): sampled at that very time
    is_brief: Bools  # no load switches on and off so fast, and no other meter has a peak then


class Look(NamedTuple):
    """What is known at one time. There are snapshots only if that time closes a round."""

    time: float
    cadence: Cadence
    round_s: float
    snapshots: Snapshots | None = None
    peaks: Peaks | None = None
    standing: Floats | float = 0.0  # the variance of each meter's rounding or dead band
    frozen: Bools | None = None  # the meters that keep repeating a value, beyond their habit
    gap: tuple[float, float] | None = None  # a time without any report, which has just ended

    def is_after(self, time: float) -> bool:
        """Whether the snapshots rest only on reports from that time on."""
        assert self.snapshots
        lead = 0 if self.snapshots.simultaneous.all() else self.round_s
        return bool(self.snapshots.time[0] - lead > time - SAME_TIME_S)


class Rounds:
    """A round needs `quorum` meters, the fewest that can check each other."""

    def __init__(self, meters: Meters, quorum: int) -> None:
        self._meters, self._is_angle = meters, meters.are(*ANGLES)
        self._is_of_load = meters.are(*INJECTIONS)
        self._quorum = int(np.clip(quorum, 1, len(meters)))
        self._most = int(np.clip(_MOST_READINGS // len(meters), 1, _MOST_SNAPSHOTS))

    def initial_state(self) -> RoundsState:
        cadence, never = Cadence.before_any(len(self._is_angle)), -np.inf
        round_s = cadence.round_s(self._quorum)
        changes = Changes.before_any(len(self._meters))
        return RoundsState(
            cadence, Reports.before_any(0), 0, round_s, never, never, never, never, changes
        )

    @np.errstate(all="ignore")  # absurd values overflow, and missing reports are infinitely far
    def cut(self, state: RoundsState, reports: Reports) -> tuple[RoundsState, list[Look]]:
        """Take in reports in the order of their arrival. They must not end within one time."""
        if len(reports) and reports.arrived[-1] < state.next_look:
            n_unseen = state.unseen + len(reports)
            return replace(state, recent=state.recent + reports, unseen=n_unseen), []
        seen = len(state.recent) - state.unseen
        recent, waiting = [state.recent[:seen]], state.recent[seen:] + reports
        looks, taken, changes = [], 0, copied(state.value_changes)
        state = replace(state, value_changes=changes)
        while (at := np.searchsorted(waiting.arrived, state.next_look)) < len(waiting):
            time = float(waiting.arrived[at])
            end = int(np.searchsorted(waiting.arrived, time + SAME_TIME_S))
            recent.append(waiting[taken:end])
            note_values(changes, recent[-1].meter, recent[-1].value)
            gap = self._gap(state, recent[-1])
            state, taken = self._looked(state, recent[-1], time), end
            look = Look(time, self._awaiting(state.cadence), state.round_s, gap=gap)
            if (horizon := self._horizon(state)) is not None:
                history = History(Reports.joined(recent), self._is_angle)
                state, look = self._closed(state, history, look, horizon)
                recent = [history.from_time(horizon)]
            looks.append(look)
        unseen = waiting[taken:]
        return replace(state, recent=Reports.joined([*recent, unseen]), unseen=len(unseen)), looks

    def _awaiting(self, cadence: Cadence) -> Cadence:
        """Smart meters may send their first readings in the next night."""
        is_awaited = self._is_of_load & np.isinf(cadence.newest)
        if 2 * is_awaited.sum() <= self._is_of_load.sum():
            return cadence
        return replace(cadence, delay=np.maximum(cadence.delay, is_awaited * EVENTS.first_batch_s))

    def _gap(self, state: RoundsState, reports: Reports) -> tuple[float, float] | None:
        """The longest time before or among these reports that would make every meter silent."""
        cadence = state.cadence
        least = max(EVENTS.silent_intervals * cadence.interval.min(), EVENTS.least_silence_s)
        if not reports.sampled.max() - (last := cadence.newest.max()) > least:
            return None
        new = reports[reports.sampled > last]
        new = new[np.argsort(new.sampled)]
        starts, ends = np.append(last, new.sampled[:-1]), new.sampled - new.interval
        at = int(np.argmax(ends - starts))
        if (
            ends[at] - starts[at] <= least
            or withholds(state.value_changes, self._meters).mean() > 0.5
        ):
            return None
        return float(starts[at]), float(ends[at])

    def _looked(self, state: RoundsState, reports: Reports, time: float) -> RoundsState:
        """A gap in the whole record counts as one round, so that it makes no meter silent."""
        quickest = state.cadence.interval.min()
        longest = max(state.round_s, quickest if np.isfinite(quickest) else 0)
        cadence = state.cadence.after(reports, min(time - state.last_look, longest))
        round_s = cadence.round_s(self._quorum)
        if cadence.silent(round_s).any():  # within a dead band, that may be all as it should be
            cadence = replace(
                cadence, silence=cadence.silence * ~withholds(state.value_changes, self._meters)
            )
        wait = min(round_s / _RETRIES, 1.0)
        return replace(
            state, cadence=cadence, round_s=round_s, last_look=time, next_look=time + wait
        )

    def _horizon(self, state: RoundsState) -> float | None:
        """The time up to which the meters have reported, if that completes a round."""
        cadence, round_s = state.cadence, state.round_s
        is_new = cadence.newest > state.horizon + SAME_TIME_S
        if is_new.sum() < self._quorum:
            return None
        is_slow = is_new & (cadence.interval >= round_s / 2)
        newest = cadence.newest[is_slow if is_slow.any() else is_new]
        horizon = float(max(newest.min(), newest.max() - round_s))
        return horizon if horizon - state.horizon >= round_s / 2 else None

    def _closed(
        self, state: RoundsState, history: History, look: Look, horizon: float
    ) -> tuple[RoundsState, Look]:
        cadence, round_s = state.cadence, state.round_s
        snapshots = history.snapshots(self._times(state, history, horizon), cadence, round_s)
        snapshots = snapshots[snapshots.fresh.sum(axis=1) >= self._quorum]
        standing = coarseness(state.value_changes, self._meters, cadence.sigma).variance
        if peaks := self._peaks(state, history):
            peaks = peaks._replace(snapshots=peaks.snapshots.widened(standing))
        look = look._replace(snapshots=snapshots.widened(standing), peaks=peaks, standing=standing)
        look = look._replace(frozen=cadence.frozen(state.value_changes))
        changes = np.where(cadence.newest > state.horizon, history.changes(horizon), np.nan)
        return replace(
            state,
            cadence=cadence.with_changes(changes),
            horizon=horizon,
            last_close=look.time,
            next_look=look.time + _EARLY * round_s,
        ), look

    def _times(self, state: RoundsState, history: History, horizon: float) -> Floats:
        """An even choice among the times at which the slow meters were sampled."""
        own = history.reports
        inside = (own.sampled > state.horizon + SAME_TIME_S) & (own.sampled <= horizon)
        is_slow = state.cadence.interval[own.meter] >= state.round_s / 2
        if (is_mean := inside & is_slow & (own.interval > 0)).any():
            is_slow = is_mean
        times = np.unique(own.sampled[inside & is_slow])
        if len(times) <= self._most:
            return times if len(times) else np.array([horizon])
        return times[((np.arange(self._most) + 0.5) * len(times) / self._most).astype(int)]

    def _peaks(self, state: RoundsState, history: History) -> Peaks | None:
        """The highest few, in their meters' standard deviations."""
        reports, height = history.lone_peaks(state.cadence, state.last_close)
        order = np.argsort(-np.abs(height) / reports.sigma, kind="stable")
        order = order[reports.sampled[order] >= state.horizon - SAME_TIME_S][: 2 * self._most]
        if not len(order):
            return None
        times = reports.sampled[order]
        snapshots = history.snapshots(times, state.cadence, state.round_s)
        is_alone = np.sum(reports.sampled == times[:, None], axis=1) == 1
        is_brief = is_alone & (state.cadence.interval[reports.meter[order]] <= EVENTS.brief_s)
        return Peaks(reports[order], height[order], snapshots, history.sampled_at(times), is_brief)
