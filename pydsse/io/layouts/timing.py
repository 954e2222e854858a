"""Applies a layout's time keys to rows: when each was sampled, and when it arrived."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pydsse.arrays import Bools, Floats, Ints, Texts
from pydsse.errors import listing
from pydsse.io.layouts.layout import HHMM, Layout
from pydsse.io.layouts.order import falls_by_a_day
from pydsse.io.meters.meter_list import mapped
from pydsse.io.tables.clock import DAY_S, LONGEST_GAP_S, Clock
from pydsse.io.tables.dialect import find_zone
from pydsse.io.tables.numbers import Numbers
from pydsse.io.tables.parse_errors import ParseErrors
from pydsse.io.tables.questions import Question
from pydsse.io.tables.time_forms import UNITS_S
from pydsse.io.tables.time_texts import shortfall_s, taken_apart
from pydsse.io.tables.times import PASSED_OVER, Times, joined_times
from pydsse.metering.holding import SAME_TIME_S

_YEAR_S = 365.2425 * DAY_S


class TimeCells(NamedTuple):
    """The cells that give the times of some rows."""

    rows: Ints
    series: Ints  # a number for each row's meter
    time: list[Texts]
    end: list[Texts]
    received: Texts | None
    elapsed: Texts | None


class Timing(NamedTuple):
    """Seconds on the clock, which is None if there are no times."""

    sampled: Floats
    arrived: Floats  # NaN if the table does not say
    length: Floats  # of the interval that ends then, or NaN
    clock: Clock | None

    def of(self, rows: Ints | Bools) -> Timing:
        return Timing(self.sampled[rows], self.arrived[rows], self.length[rows], self.clock)


def _as_end_of_day(text: str) -> str:
    written = taken_apart(text)
    return "24:00" if written and written.clock == "00:00:00" and not written.day else text


def _is_midnight(text: str) -> bool:
    return bool((written := taken_apart(text)) and written.clock == "00:00:00")


def _with_next_midnight(text: str) -> str:
    written = taken_apart(text)
    return f"{written.day} 24:00" if written and _is_midnight(text) else text


def _is_short_sunday(midnight: pd.DatetimeIndex, last: Floats) -> Bools:
    """One in spring, of either hemisphere, that lacks its last hour while later days follow."""
    is_spring = (midnight.day_of_week == 6) & midnight.month.isin([3, 9, 10])
    return np.asarray(is_spring & (last == DAY_S - 3_600) & (midnight < midnight.max()))


def _refuse_far_times(distinct: Floats, seconds: Floats, rows: Ints) -> None:
    groups = np.split(distinct, 1 + np.flatnonzero(np.diff(distinct) > LONGEST_GAP_S))
    if len(groups) > 1:
        first, last = max(reversed(groups), key=len)[[0, -1]]
        where = listing(np.unique(rows[(seconds < first) | (seconds > last)]), 6)
        years = [int(1969 + first // _YEAR_S), int(1971 + last // _YEAR_S)]
        raise Question(
            f"the time in row {where or rows[0] - 1} lies decades from the rest.",
            ({"years": years}, "times outside these years are passed over"),
            otherwise="Mend or drop such rows.",
        )


class Timer:
    """Reads the times of one table, chunk by chunk. `is_daily` is as in a `DailyDialect`."""

    def __init__(
        self, layout: Layout, errors: ParseErrors, numbers: Numbers, is_daily: bool
    ) -> None:
        self._is_daily = is_daily
        self._layout, self._errors, self._numbers = layout, errors, numbers
        self._earlier: Floats = np.zeros(0)  # times all over the chunks so far, since 1970

    def _elapsed_s(self, cells: Texts, rows: Ints) -> Floats:
        unit = self._layout.elapsed_unit
        self._numbers.learn(cells)
        numbers = self._numbers.read(cells, str(self._layout.elapsed), rows)
        if unit == HHMM:
            return 3_600 * (numbers // 100) + 60 * (numbers % 100)
        return numbers * (UNITS_S[unit] if isinstance(unit, str) else unit or 1)

    def _check_days(self, day: Floats, elapsed: Floats, clock: Clock, rows: Ints) -> None:
        """Numbered intervals count on through a change of the clocks, and so must fill its day."""
        last = pd.Series(elapsed).groupby(day).transform("max").to_numpy()
        midnight = clock.labels(np.nan_to_num(day, posinf=0, neginf=0))
        if not isinstance(midnight, pd.DatetimeIndex):
            return
        if not (zone := find_zone(self._layout.timezone)):
            could_be_short = len(self._layout.values or ()) in (25, 50, 100)
            is_odd = (last > DAY_S) | (could_be_short & (last == DAY_S - 3_600))
            is_odd |= _is_short_sunday(midnight, last)
            self._errors.add(
                np.unique(rows[is_odd]), "the clocks change on this day; pass --timezone"
            )
            return
        midnight = midnight.tz_convert(zone)
        length = ((midnight + pd.DateOffset(days=1)) - midnight).total_seconds().to_numpy()
        self._errors.add(
            np.unique(rows[(last > length) | ((length > DAY_S) & (last == DAY_S))]),
            "the intervals do not fill this day, on which the clocks change; if they ignore summer "
            "time, give a timezone such as UTC+01:00",
        )

    def _check_reach(self, seconds: Floats, rows: Ints) -> None:
        """`seconds` are since 1970. Earlier chunks outweigh a few rows of this one."""
        times = np.append(seconds[known := np.isfinite(seconds)], self._earlier)
        if len(times) and np.ptp(times) > LONGEST_GAP_S:
            _refuse_far_times(np.unique(times), seconds[known], rows[known])
        self._earlier = np.linspace(times.min(), times.max(), 1_000) if len(times) else times

    def _ends(self, cells: TimeCells) -> Texts:
        """An end at 00:00 under the start's own date is that of the day."""
        *dates, clock = cells.end
        is_same_day = (self._layout.end or ())[:-1] == (self._layout.time or ())[:-1]
        return joined_times([*dates, mapped(clock, _as_end_of_day) if is_same_day else clock])

    def _check_order(self, cells: TimeCells, written: Texts, sampled: Floats) -> None:
        """Some meters put the midnight that ends a day under that day's date."""
        if self._layout.midnight or not len(falls := falls_by_a_day(cells.series, sampled)):
            return
        row, text = cells.rows[falls[0]], str(written[falls[0]])
        if (own := taken_apart(text)) and not own.day:
            if not self._is_daily:
                cause = "the times of day cross midnight; add their dates"
                self._errors.add(cells.rows[falls], cause)
        elif _is_midnight(text):
            raise Question(
                f"the time {text!r} in row {row} comes next to the last of that day. Is it the "
                "midnight at the day's start, or at its end?",
                ({"midnight": "end"}, "each day ends at 00:00"),
                ({"midnight": "start"}, "it starts then"),
                otherwise="Write 24:00 for the end of a day.",
            )

    def _lengths(self, start: Floats, end: Floats, rows: Ints) -> Floats:
        """An end without a date of its own may be on the next day."""
        length = end - start + DAY_S * (end < start)
        self._errors.add(
            rows[(end < start) & np.isfinite(length) & ~((length > 0) & (length <= DAY_S / 2))],
            "this interval ends before it starts; if the clocks change then, pass --timezone",
        )
        return length + shortfall_s(length)

    def timing(self, cells: TimeCells) -> Timing:
        """A time that is passed over is `PASSED_OVER`."""
        rows, times = cells.rows, Times(self._errors, self._numbers)
        unknown, day = np.full(len(rows), np.nan), self._layout.day
        if not cells.time and not day:
            return Timing(np.zeros(len(rows)), unknown, unknown, None)
        given = [np.full(len(rows), day, dtype=object)] * bool(day)
        written = joined_times(given + cells.time)
        columns = (
            mapped(written, _with_next_midnight) if self._layout.midnight == "end" else written,
            self._ends(cells._replace(end=given + cells.end)) if cells.end else None,
            cells.received,
        )
        places = [
            None if column is None else times.add(column, rows, are_ends=column is columns[1])
            for column in columns
        ]
        clock = times.finish(self._layout.time_form)
        sampled, end, arrived = (
            unknown if own is None else times.of_rows(own, rows, cells.series) for own in places
        )
        if not clock:
            return Timing(
                np.nan_to_num(sampled, posinf=0, neginf=PASSED_OVER), unknown, unknown, None
            )
        if cells.elapsed is None:
            self._check_order(cells, written, sampled)
        with np.errstate(invalid="ignore"):
            if cells.elapsed is not None:
                elapsed = self._elapsed_s(cells.elapsed, rows)
                if isinstance(unit := self._layout.elapsed_unit, int | float) and unit >= 60:
                    ends = elapsed + unit * (self._layout.stamp == "start")
                    self._check_days(sampled, ends, clock, rows)
                sampled = sampled + elapsed
            length = self._lengths(sampled, end, rows)
            self._errors.add(rows[np.isnan(sampled)], "time is empty, while other rows have one")
            self._errors.add(rows[arrived < sampled - SAME_TIME_S], "received is earlier than time")
        self._check_reach(sampled + clock.since_1970, rows)
        sampled = sampled + np.where(np.isfinite(length), length, 0)
        return Timing(sampled, arrived, length, clock)
