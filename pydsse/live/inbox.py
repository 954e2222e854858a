"""Gathers the readings of each instant from all sources, and hands them on in the order of time."""

import heapq
import threading
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.live.health import Fate, Health
from pydsse.live.horizon import Horizon
from pydsse.live.pieces import SECOND, Piece, now_us

#: In the queue. A piece counts as `_OVERHEAD` more, for the memory that it takes.
MOST_READINGS, _OVERHEAD = 5_000_000, 30
_MOST_AHEAD_US = 120 * SECOND  # of a reading that waits for the PMUs to reach its time
_QUIET_S, _QUIET_FRAMES = 1.0, 3  # after which a PMU is no longer waited for


class _Beat(NamedTuple):
    """The last frame of a stream of frames."""

    time: int
    seen: float
    period_s: float

    def is_due_at(self, instant: int) -> bool:
        steps = (instant - self.time) / SECOND / self.period_s
        return abs(steps - round(steps)) < 0.05


@dataclass(slots=True)
class _Instant:
    first_seen: float
    pieces: list[Piece] = field(default_factory=list)


class Delivery(NamedTuple):
    """Readings for one update. The first five have an item for each reading."""

    time: Ints
    received: Ints  # the instant at which it is first used
    meter: Ints
    value: Floats
    source: Ints  # its place in `sources`
    sources: list[Health]
    last_seen: list[float]  # for each instant, when its last reading came
    marks: dict[str, Any]

    def of(self, rows: Bools) -> Delivery:
        return self._replace(**{name: getattr(self, name)[rows] for name in self._fields[:5]})

    def count_as(self, outcome: Fate, remark: str = "") -> None:
        for at, number in enumerate(np.bincount(self.source).tolist()):
            self.sources[at].count(outcome, number, remark)


def _delivery(pieces: list[Piece], instants: Ints, last_seen: list[float]) -> Delivery:
    times, meter, value = (
        np.concatenate([getattr(piece, name) for piece in pieces])
        for name in ("time", "meter", "value")
    )
    number = {source: at for at, source in enumerate(dict.fromkeys(p.source for p in pieces))}
    source = np.repeat([number[piece.source] for piece in pieces], [len(piece) for piece in pieces])
    received = instants[np.searchsorted(instants, times)]
    marks = {key: mark for piece in pieces for key, mark in (piece.marks or {}).items()}
    return Delivery(times, received, meter, value, source, list(number), last_seen, marks)


class Inbox:
    """While PMUs send, their frames set the instants, and other readings join the next one.

    Otherwise each message's time is an instant. Files set instants only if nothing else can.
    """

    def __init__(self, wait_s: float, has_sources: bool, released: int | None = None) -> None:
        self._wait_s, self._has_sources, self._horizon = wait_s, has_sources, Horizon(released)
        self._released, self._changed = released or 0, threading.Condition()
        self._instants, self._order = dict[int, _Instant](), list[int]()
        #: Pieces that wait for an instant, by their latest time.
        self._joining, self._numbers = list[tuple[int, int, Piece]](), count()
        self._beats, self._is_closed = dict[Health, _Beat](), False
        self.size = self._dated = 0

    @property
    def has_room(self) -> bool:
        return self.size < MOST_READINGS / 2

    def _live_beats(self, now: float) -> dict[Health, _Beat]:
        return {
            source: beat
            for source, beat in self._beats.items()
            if source.is_connected
            and now - beat.seen < max(_QUIET_S, _QUIET_FRAMES * beat.period_s)
        }

    def _add(self, latest: int, piece: Piece, may_be_instant: bool) -> None:
        if self.size >= MOST_READINGS and not piece.marks:
            piece.source.count(Fate.OVERFLOW, len(piece), "the queue is full, and loses readings.")
            return
        self.size += len(piece) + _OVERHEAD
        if latest <= self._released or not may_be_instant:
            heapq.heappush(self._joining, (latest, next(self._numbers), piece))
            return
        if latest not in self._instants:
            self._instants[latest] = _Instant(piece.seen)
            heapq.heappush(self._order, latest)
        self._instants[latest].pieces.append(piece)

    def _join(self, piece: Piece, limit: int) -> None:
        remark = "a time lies over two minutes ahead. Check that sender's clock and time zone."
        piece = piece.without(piece.time > limit + _MOST_AHEAD_US, Fate.FUTURE, remark)
        self._add(int(piece.time.max(initial=0)), piece, False)

    def _latest_sent(self, pmus: Iterable[Health]) -> int:
        """While their frames wait to be read, the PMUs may be as far as this machine's clock."""
        return max(self._horizon.newest or 0, now_us() * any(own.is_behind for own in pmus))

    def put_frame(self, piece: Piece, stamp: int, period_s: float) -> None:
        """A frame that has no usable reading is still one that need not be waited for."""
        with self._changed:
            was_empty = not self._order
            for each in piece.by_time() if len(piece) else [(stamp, piece)]:
                for instant, own in self._horizon.believed(*each):
                    self._beats[own.source] = _Beat(instant, own.seen, period_s)
                    self._add(instant, own, True)
            if self._order and (
                was_empty or self._is_complete(self._order[0], self._released, piece.seen)
            ):
                self._changed.notify()

    def put_message(self, piece: Piece) -> None:
        with self._changed:
            if beats := self._live_beats(piece.seen):
                self._join(piece, self._latest_sent(beats))
                return
            for each in piece.by_time():
                for instant, own in self._horizon.believed(*each):
                    self._add(instant, own, True)
            self._changed.notify()

    def put_files(self, pieces: list[Piece]) -> None:
        with self._changed:
            newest = self._latest_sent(beats := self._live_beats(time.monotonic()))
            is_flowing = beats or newest > now_us()
            for piece in pieces:
                self._join(piece, newest if is_flowing else now_us())
            self._changed.notify()

    def now(self) -> int:
        """The time for a reading that comes without one: the PMUs', or else this machine's.

        Those that come while their instant is still waiting get the same.
        """
        with self._changed:
            if self._live_beats(time.monotonic()) and self._horizon.newest:
                return self._horizon.newest
            if now_us() > self._dated + SECOND * self._wait_s:
                self._dated = now_us()
            return self._dated

    def _is_complete(self, instant: int, previous: int, now: float) -> bool:
        """Each PMU's frame has come, and none before it can still be under way."""
        if not (beats := self._live_beats(now)):
            return False
        sent = {piece.source for piece in self._instants[instant].pieces}
        if any(source not in sent and beat.is_due_at(instant) for source, beat in beats.items()):
            return False
        return instant - previous < 1.5 * SECOND * min(beat.period_s for beat in beats.values())

    def _ready(self, most: int) -> dict[int, _Instant]:
        ready, now = dict[int, _Instant](), time.monotonic()
        while self._order and len(ready) < most:
            is_overdue = now >= self._instants[first := self._order[0]].first_seen + self._wait_s
            if not (is_overdue or self._is_closed or self._is_complete(first, self._released, now)):
                break
            ready[first], self._released = self._instants.pop(first), heapq.heappop(self._order)
        return ready

    def _joined_until(self, latest: float) -> list[Piece]:
        pieces = []
        while self._joining and self._joining[0][0] <= latest:
            pieces.append(heapq.heappop(self._joining)[2])
        return pieces

    def _take(self, most: int) -> Delivery | None:
        for instant, piece in self._horizon.settled(time.monotonic()):
            self._add(instant, piece, True)
        if ready := self._ready(most):
            pieces = [piece for own in ready.values() for piece in own.pieces]
            pieces += self._joined_until(self._released)
            instants = np.array(list(ready))
        elif self._joining and (self._is_closed or not self._has_sources):
            pieces = self._joined_until(np.inf)
            times = np.unique(np.concatenate([piece.time for piece in pieces]))
            instants = times[times > self._released]
            instants = instants if len(instants) else np.array([self._released + 1_000])
            self._released = int(instants[-1])
        else:
            return None
        self.size -= sum(len(piece) + _OVERHEAD for piece in pieces)
        return _delivery(pieces, instants, [own.pieces[-1].seen for own in ready.values()])

    def take(self, most: int, timeout_s: float) -> Delivery | None:
        """Up to so many instants, as soon as one is complete or has been waited for long enough."""
        with self._changed:
            if found := self._take(most):
                return found
            if self._order:
                due = self._instants[self._order[0]].first_seen + self._wait_s
                timeout_s = min(timeout_s, due - time.monotonic())
            if not self._is_closed:
                self._changed.wait(timeout_s)
            return self._take(most)

    def _drop_beyond(self, limit: int) -> None:
        """What the frames have not reached. Used alone, it would show the PMUs as silent."""
        for piece in self._joined_until(np.inf):
            self.size -= len(piece) + _OVERHEAD
            own = piece.without(piece.time > limit, Fate.FUTURE)
            self._add(int(own.time.max(initial=0)), own, False)

    def close(self) -> None:
        """From now on nothing is waited for."""
        with self._changed:
            self._horizon.refuse_held()
            if any(source.is_connected for source in self._beats):
                self._drop_beyond((self._horizon.newest or 0) + round(SECOND * _QUIET_S))
            self._is_closed = True
            self._changed.notify()

    @property
    def is_done(self) -> bool:
        return self._is_closed and not self.size
