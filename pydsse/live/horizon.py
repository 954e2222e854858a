"""Keeps a time far ahead of the others from making all later readings late."""

from itertools import pairwise

from pydsse.live.health import Fate
from pydsse.live.pieces import SECOND, Piece, now_us

_LEAST_SLACK_US, _STEPS_OF_SLACK = 2 * SECOND, 3
_CLOCK_SLACK_US = 60 * SECOND
#: A leap is believed once so many times have followed it for so long, and no ordinary one.
_CONFIRMING, _CONFIRMING_S = 3, 0.5
#: A single time that leaps no further than a smart meter's is believed after so long.
_LONE_LEAP_US, _ALONE_S = 1_800 * SECOND, 2.0
_GIVEN_UP_S = 10.0
_MOST_HELD = 50_000


class Horizon:
    """`newest` is the latest time that was believed."""

    def __init__(self, newest: int | None = None) -> None:
        self.newest, self._since, self._step = newest, float("inf"), 0
        self._held: list[tuple[int, Piece]] = []

    def _is_ordinary(self, time: int, seen: float) -> bool:
        """It is now by this machine's clock, or about where the stream would be by now."""
        ahead = time - now_us()
        if self.newest is None:
            return ahead <= _LEAST_SLACK_US
        expected = self.newest + SECOND * max(seen - self._since, 0)
        slack = max(_LEAST_SLACK_US, _STEPS_OF_SLACK * self._step)
        return time <= expected + slack or abs(ahead) <= _LEAST_SLACK_US

    def _is_confirmed(self, now: float) -> bool:
        """A stream that has kept to this machine's clock is not followed beyond it."""
        if (waited_s := now - self._held[0][1].seen) < _CONFIRMING_S:
            return False
        times, limit = sorted({time for time, _ in self._held}), now_us() + _CLOCK_SLACK_US
        if len(times) < _CONFIRMING:
            return waited_s >= _ALONE_S and times[0] <= min(
                limit, (self.newest or 0) + _LONE_LEAP_US
            )
        return self.newest is None or self.newest > limit or times[_CONFIRMING - 1] <= limit

    def _believe(self, time: int, seen: float) -> None:
        if self.newest is None or time > self.newest:
            step = 0 if self.newest is None else time - self.newest
            self._step = min(step, max(2 * self._step, _LEAST_SLACK_US))
            self.newest, self._since = time, seen

    def refuse_held(self) -> None:
        for time, piece in self._held:
            lead_s = (time - (self.newest or now_us())) / SECOND
            remark = f"a time lies {lead_s:,.0f} s ahead of the others. Check that sender's clock."
            piece.source.count(Fate.FUTURE, len(piece), remark)
        self._held = []

    def _after_the_leap(self) -> list[tuple[int, Piece]]:
        """Those that no later one falls behind. One that leaps again at the end stays held."""
        believed, (*held, last) = list[tuple[int, Piece]](), self._held
        lowest, self._held = last[0], []
        for time, piece in reversed(held):
            (believed if time <= lowest + _LEAST_SLACK_US else self._held).append((time, piece))
            lowest = min(lowest, time)
        self.refuse_held()
        times = sorted({time for time, _ in believed or [last]})
        self.newest, self._since = times[-1], last[1].seen
        self._step = min((later - earlier for earlier, later in pairwise(times)), default=0)
        return believed[::-1] + self.believed(*last)

    def believed(self, time: int, piece: Piece) -> list[tuple[int, Piece]]:
        """This piece, or none for now."""
        if self._is_ordinary(time, piece.seen):
            if self.newest is None or time > self.newest:
                self.refuse_held()
            self._believe(time, piece.seen)
            return [(time, piece)]
        if len(self._held) >= _MOST_HELD:
            self.refuse_held()
        self._held.append((time, piece))
        return []

    def settled(self, now: float) -> list[tuple[int, Piece]]:
        """The pieces that were held since a leap, once that has proved real."""
        if self._held and self._is_confirmed(now):
            return self._after_the_leap()
        if self._held and now - self._held[0][1].seen > _GIVEN_UP_S:
            self.refuse_held()
        return []
