"""Keeps a time far ahead of the others from making all later readings late."""

from itertools import pairwise

from pydsse.live.health import Outcome
from pydsse.live.pieces import SECOND, Piece, now_us

_LEAST_SLACK_US, _STEPS_OF_SLACK = 2 * SECOND, 3
_CLOCK_SLACK_US = 60 * SECOND
#: A leap is believed once so many times have followed it for so long, and no ordinary one.
_CONFIRMING, _CONFIRMING_S = 3, 0.5
_MOST_HELD = 5_000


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

    def _is_confirmed(self) -> bool:
        """A stream that has kept to this machine's clock is not followed beyond it."""
        times, limit = sorted({time for time, _ in self._held}), now_us() + _CLOCK_SLACK_US
        may_lead = self.newest is None or self.newest > limit
        is_long = self._held[-1][1].seen - self._held[0][1].seen >= _CONFIRMING_S
        return (
            is_long and len(times) >= _CONFIRMING and (may_lead or times[_CONFIRMING - 1] <= limit)
        )

    def _believe(self, time: int, seen: float) -> None:
        if self.newest is None or time > self.newest:
            step = 0 if self.newest is None else time - self.newest
            self._step = min(step, max(2 * self._step, _LEAST_SLACK_US))
            self.newest, self._since = time, seen

    def refuse_held(self) -> None:
        for time, piece in self._held:
            lead_s = (time - (self.newest or now_us())) / SECOND
            remark = f"a time lies {lead_s:,.0f} s ahead of the others. Check that sender's clock."
            piece.source.count(Outcome.FUTURE, len(piece), remark)
        self._held = []

    def _after_the_leap(self) -> list[tuple[int, Piece]]:
        """Those that no later one falls behind. The last stays held, as none has followed it yet."""
        believed, (*held, last) = list[tuple[int, Piece]](), self._held
        lowest, self._held = last[0], []
        for time, piece in reversed(held):
            (believed if time <= lowest + _LEAST_SLACK_US else self._held).append((time, piece))
            lowest = min(lowest, time)
        self.refuse_held()
        times = sorted({time for time, _ in believed} | {last[0]})
        self.newest, self._since = max(time for time, _ in believed or [last]), last[1].seen
        self._step = min((b - a for a, b in pairwise(times)), default=0)
        return believed[::-1] + self.believed(*last)

    def believed(self, time: int, piece: Piece) -> list[tuple[int, Piece]]:
        """This piece, or none for now, or all that were held since a leap that has proved real."""
        if self._is_ordinary(time, piece.seen):
            if self.newest is None or time > self.newest:
                self.refuse_held()
            self._believe(time, piece.seen)
            return [(time, piece)]
        if len(self._held) >= _MOST_HELD:
            self.refuse_held()
        self._held.append((time, piece))
        is_due = piece.seen - self._held[0][1].seen >= _CONFIRMING_S
        if is_due and self._is_confirmed():
            return self._after_the_leap()
        if (
            piece.seen - self._held[0][1].seen >= 2 * _CONFIRMING_S
            and len(self._held) > 10 * _CONFIRMING
        ):
            self.refuse_held()
        return []
