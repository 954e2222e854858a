"""Counts times in seconds from an origin, and writes them back in the kind that they came in."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, groupby
from typing import Any

import numpy as np
import pandas as pd

from pydsse.arrays import Floats
from pydsse.errors import InputError
from pydsse.io.tables.dialect import find_zone
from pydsse.tracking.shapes.calendar import Calendar, Offsets

DAY_S = 86_400.0
#: Seconds since 1970 that a recording may have: the years 1990 to 2100.
EPOCH = (6.3e8, 4.1e9)
#: No recording has a gap of ten years.
LONGEST_GAP_S = 3_652 * DAY_S
_MIXED = (0.0, 0.0)  # as the only one of a clock's offsets


@dataclass(frozen=True)
class Clock:
    """Times are seconds after the origin, which is a number or a date-time."""

    origin: float | pd.Timestamp = 0.0
    #: The offsets from UTC that its times have shown, as in a `Calendar`.
    offsets: Offsets = field(default=(), compare=False)

    def as_json(self) -> list[Any]:
        origin = self.origin if isinstance(self.origin, float) else self.origin.isoformat()
        return [origin, self.offsets]

    @classmethod
    def from_json(cls, origin: float | str, offsets: list[Any]) -> Clock:
        own = pd.Timestamp(origin) if isinstance(origin, str) else origin
        return cls(own, tuple(map(tuple, offsets)))

    def with_offsets(self, *others: Offsets) -> Clock:
        """Clocks do not change twice in a week. Offsets that do are of several zones, and go."""
        every = sorted(chain(self.offsets, *others))
        changes = [next(same) for _, same in groupby(every, key=lambda each: each[1])]
        is_mixed = (np.diff([since for since, _ in changes[1:]]) < 7 * DAY_S).any()
        is_mixed |= any(each == _MIXED for each in changes)
        return Clock(self.origin, (_MIXED,) if is_mixed else tuple(changes))

    def calendar(self, zone: str | None) -> Calendar:
        """Seconds that could be since 1970 count as those."""
        if isinstance(self.origin, float):
            has_dates = EPOCH[0] < self.origin < EPOCH[1]
            return Calendar(self.origin, has_dates, find_zone(zone) if has_dates else None)
        return Calendar(self.origin.timestamp(), True, find_zone(zone), self.offsets)

    def labels(self, seconds: Floats) -> Any:
        if isinstance(self.origin, float):
            return seconds + self.origin
        steps = pd.to_timedelta(np.rint(seconds * 1e6).astype(np.int64), unit="us")
        return self.origin.as_unit("ns") + steps  # whatever resolution the origin came in

    @property
    def since_1970(self) -> float:
        """The origin in seconds."""
        return self.origin if isinstance(self.origin, float) else self.origin.timestamp()

    @property
    def kind(self) -> str:
        if isinstance(self.origin, float):
            return "seconds"
        return "date-times with a zone" if self.origin.tzinfo else "date-times without a zone"

    def seconds_after(self, other: Clock) -> float:
        """From another clock's origin to this one's. They must be of one kind."""
        shift = self.origin - other.origin
        return shift if isinstance(shift, float) else shift / pd.Timedelta(seconds=1)


def common_clock(given: Sequence[tuple[Clock | None, str]]) -> tuple[Clock, list[float]]:
    """One clock for pieces of tables, each named by its source, and what to add to their seconds.

    Beside date-times, seconds since 1970 are those in UTC. A piece without times is at the start.
    """
    clocks = [clock for clock, _ in given]
    if not any(clocks):
        return Clock(), [0.0] * len(clocks)
    if any(clock and clock.kind != "seconds" for clock in clocks):
        clocks = [
            Clock(pd.Timestamp(c.origin, unit="s", tz="UTC"))
            if c and c.kind == "seconds" and EPOCH[0] < c.origin < EPOCH[1]
            else c
            for c in clocks
        ]
    kinds = {c.kind: name for c, (_, name) in zip(clocks, given, strict=True) if c}
    if len(kinds) > 1:
        each = ", and ".join(f"{kind} in {name}" for kind, name in kinds.items())
        has_zones = "seconds" not in kinds
        remedy = "Pass --timezone for those without one" if has_zones else "Give all one kind"
        raise InputError(f"The times are {each}. {remedy}.")
    known = [clock for clock in clocks if clock]
    first = min(known, key=lambda clock: clock.origin)
    shifts = [clock.seconds_after(first) if clock else 0.0 for clock in clocks]
    return first.with_offsets(*(clock.offsets for clock in known)), shifts
