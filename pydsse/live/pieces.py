"""Readings as the sources hand them on, and the screening that each must pass on its own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from time import monotonic, time_ns
from typing import Any

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.errors import listing
from pydsse.io.meters.meter_list import MeterList
from pydsse.io.readings.exports import ListedTags
from pydsse.io.tables.clock import EPOCH
from pydsse.io.tables.values import impossible_values
from pydsse.live.health import Fate, Health

#: Times are whole microseconds since 1970, so that those of one instant are equal.
SECOND = 1_000_000


def now_us() -> int:
    return time_ns() // 1_000


@dataclass(frozen=True, eq=False, slots=True)
class Piece:
    """Readings from one source, with their values as it gave them."""

    source: Health
    time: Ints  # when each was true, as the meter list corrects its stamp
    meter: Ints  # its place in the list
    value: Floats
    seen: float = field(default_factory=monotonic)
    #: What to remember once it is used, such as how far a file has been read.
    marks: dict[str, Any] | None = None

    def __len__(self) -> int:
        return len(self.meter)

    def __getitem__(self, rows: Bools) -> Piece:
        return replace(self, time=self.time[rows], meter=self.meter[rows], value=self.value[rows])

    def without(self, rows: Bools, outcome: Fate, remark: str = "") -> Piece:
        """Those rows are counted."""
        if not rows.any():
            return self
        self.source.count(outcome, int(rows.sum()), remark)
        return self[~rows]

    def by_time(self) -> Iterator[tuple[int, Piece]]:
        if len(times := sorted(set(self.time.tolist()))) == 1:
            yield times[0], self
        else:
            yield from ((each, self[self.time == each]) for each in times)


class Screen:
    """Knows the meter list, and lets through only what an `Estimator` cannot refuse."""

    def __init__(self, listed: MeterList) -> None:
        self.listed, self.tags = listed, ListedTags(listed)
        late = listed.clock_s - np.nan_to_num(listed.interval_s) * (listed.is_start == 1)
        #: By how much each meter's stamps are later than the times of its readings.
        self.late_us = np.rint(late * SECOND).astype(np.int64)

    def meters(self, tags: Sequence[str]) -> Ints:
        """−1 for a tag that the list lacks."""
        return np.array([self.tags.find((), tag) for tag in tags], dtype=np.int64)

    def piece(
        self,
        source: Health,
        stamp: Ints,
        meter: Ints,
        value: Floats,
        is_flagged: Bools,
        tags: Sequence[str] = (),
    ) -> Piece:
        """`tags` are for the log, in case some are not listed."""
        source.received(len(meter))
        own = Piece(source, stamp - self.late_us[meter], meter, value)
        kinds, is_early = self.listed.kind[meter], (stamp < EPOCH[0] * SECOND)
        with np.errstate(invalid="ignore", over="ignore"):
            scaled = self.listed.values(meter, value)
        is_faulty = np.any(impossible_values(scaled, kinds), axis=0) | is_early | np.isinf(scaled)
        is_out = (meter < 0) | is_flagged | np.isnan(value) | is_faulty
        if not is_out.any():
            return own
        lacking = listing(
            (repr(tag[:60]) for tag, at in zip(tags, meter, strict=False) if at < 0), 4
        )
        left = is_out.copy()
        for outcome, rows, remark in (
            (Fate.UNLISTED, meter < 0, lacking and f"the meter list lacks {lacking}."),
            (
                Fate.FLAGGED,
                is_flagged,
                "readings are flagged as bad, or as without a good clock.",
            ),
            (Fate.MISSING, np.isnan(value), ""),
            (
                Fate.FAULTY,
                is_faulty,
                "a reading is dated before 1990, or cannot have its value.",
            ),
        ):
            source.count(outcome, int((rows & left).sum()), remark)
            left &= ~rows
        return own[~is_out]
