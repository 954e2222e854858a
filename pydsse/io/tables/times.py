"""Reads columns of times, whose form is known, as seconds on a clock."""

import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from pydsse.arrays import Bools, Floats, Ints, Texts
from pydsse.io.tables.clock import DAY_S, EPOCH, Clock
from pydsse.io.tables.dialect import find_zone
from pydsse.io.tables.numbers import Numbers, factorised
from pydsse.io.tables.parse_errors import ParseErrors
from pydsse.io.tables.time_forms import COUNTS, SPANS, UNITS_S, Count, TimeForm
from pydsse.io.tables.time_texts import (
    AT_MIDNIGHT,
    NO_DATE,
    STAND_IN_DATE,
    ZONE_HOURS,
    by_pattern,
    end_of_span,
    standard,
)
from pydsse.tracking.shapes.calendar import Offsets

LATEST_SECONDS = 1e11
#: In place of the seconds of a time outside the years that were asked for.
PASSED_OVER = -np.inf
_SECOND = pd.Timedelta(seconds=1)
_YEARS, _MOST_NAMED = (1700, 2200), 10
_AT_CLOCK_CHANGE = (
    "this local time is skipped or repeated when the clocks change; add its offset, or give a "
    "timezone such as UTC+01:00 if the file ignores summer time"
)


def joined_times(parts: Sequence[Texts]) -> Texts:
    """One column from those of a date, a time of day and the like. It is empty where the last is.

    Example: the cells "2026-03-31" and "14:05" give "2026-03-31 14:05".
    """
    whole = parts[0]
    for part in parts[1:]:
        (left, starts), (right, ends) = factorised(whole), factorised(part)
        if whole is parts[0]:
            starts = [AT_MIDNIGHT.sub("", text).removesuffix(".0") for text in starts]
        ends = [STAND_IN_DATE.sub("", t) if ":" in t else t.removesuffix(".0") for t in ends]
        codes, pairs = pd.factorize(left * len(ends) + right)
        both = ((starts[pair // len(ends)], ends[pair % len(ends)]) for pair in pairs.tolist())
        whole = np.array([end and f"{start or '?'} {end}" for start, end in both], object)[codes]
    return whole


def _changes_of(offset: Floats, origin: pd.Timestamp, seconds: Floats) -> Offsets:
    """The first and the last offset, and each change. Times in UTC say nothing of local time."""
    known = np.flatnonzero(np.isfinite(offset + seconds))
    if not offset[known].any():
        return ()
    known = known[np.argsort(seconds[known])]
    kept = np.append(known[np.diff(offset[known], prepend=np.inf) != 0], known[-1])
    return tuple(
        zip((origin.timestamp() + seconds[kept]).tolist(), offset[kept].tolist(), strict=True)
    )


def _in_order(seconds: Floats, repeat_s: Floats) -> Floats:
    """A run of rows in the hour that repeats is clear if it follows an earlier time, and steps back
    exactly once. Hourly rows have the same time twice instead.
    """
    shift = np.where(repeat_s > 0, np.nan, 0)
    edges = np.flatnonzero(np.diff(repeat_s > 0, prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2):
        (back,) = np.nonzero(np.diff(seconds[start:stop]) < 0)
        if (
            start
            and stop - start == 2
            and seconds[start] - seconds[start - 1] > repeat_s[start] / 2
        ):
            (back,) = np.nonzero(np.diff(seconds[start:stop]) <= 0)
        if start and seconds[start - 1] < seconds[start] and len(back) == 1:
            shift[start:stop] = repeat_s[start:stop] * (np.arange(stop - start) > back[0])
    return shift


def _second_pass(seconds: Floats, repeat_s: Floats, series: Ints | None) -> Floats:
    """Tells the two passes through the hour that repeats in autumn apart, by the order of the rows.

    It gives what to add to each row's time, which is that of the first pass; NaN if it is unclear.
    `repeat_s` is how much later a row's local time comes again, or 0. Each of the `series` is
    looked at alone, and then all rows together. The newest row may come first.
    """
    shift, every = np.where(repeat_s > 0, np.nan, 0), np.arange(len(seconds))
    if not repeat_s.any():
        return shift
    series = 0 * every if series is None else series
    for rows in (*pd.Series(every).groupby(series).indices.values(), every):
        for own in (rows, rows[::-1]):
            found = _in_order(seconds[own], repeat_s[own])
            shift[own] = np.where(np.isnan(shift[own]), found, shift[own])
    return shift


def _as_dates(numbers: Floats, count: Count) -> list[str]:
    """To a tenth of a millisecond, or a whole one for days, which hold no more."""
    seconds = (np.where(np.isinf(numbers), np.nan, numbers) - count.at_1970) * count.unit_s
    dates = pd.to_datetime(seconds.clip(-2.3e9, 6.5e9), unit="s")
    rounded = dates.round("ms" if count.unit_s == DAY_S else "100us")
    return list(rounded.strftime("%Y-%m-%d %H:%M:%S.%f").fillna(""))


def _with_offsets(texts: list[str], zone: str | None) -> list[str]:
    """Several zones go by CST or BST, so those are read only as the given zone has them."""
    for month in (1, 7) if zone else ():
        moment = datetime(2020, month, 1, tzinfo=find_zone(zone))
        if (name := moment.tzname() or "").isalpha() and name not in ZONE_HOURS:
            texts = [text.replace(f" {name}", f" {moment:%z}") for text in texts]
    return texts


def _standard_texts(texts: list[str], form: TimeForm) -> tuple[list[str], Floats]:
    if form.format and "%" in form.format:
        read = [by_pattern(text, form.format) for text in texts]
    else:
        texts = _with_offsets(texts, form.zone)
        ends = map(end_of_span, texts) if form.format == SPANS else texts
        read = [standard(text, form.order) for text in ends]
    return [local for local, _ in read], np.array([offset for _, offset in read])


def _remedy(text: str) -> str:
    if not any(map(str.isdigit, text)):
        return "drop the row, or give skip_rows in the site file if it is just below the header"
    if text.startswith("? "):
        return "give each row its date"
    if re.search(r"\d [A-Z]{3,4}$", text):
        return "pass the --timezone that has this abbreviation"
    return "write 2026-03-31 14:05:00+02:00, or give time_format in the site file"


def _are_outside(local: list[str], years: tuple[int, int]) -> Bools:
    first, last = f"{years[0]:04}", f"{years[1]:04}~"
    return np.array([bool(text) and not first < text < last for text in local])


class Times:
    """Gathers the distinct cells of some columns, and then reads them all on one clock."""

    def __init__(self, errors: ParseErrors, numbers: Numbers) -> None:
        self._errors, self._numbers = errors, numbers
        self.texts: list[str] = []
        self._rows: list[int] = []
        self._are_ends: list[bool] = []
        self._seconds: Floats = np.zeros(0)
        self._repeat_s: Floats = np.zeros(0)

    def add(self, column: Texts, rows: Ints, are_ends: bool = False) -> Ints:
        """Each cell's place, for `of_rows`. An interval may end just as the clocks go forward."""
        codes, texts = factorised(column)
        used, first, codes = np.unique(codes, return_index=True, return_inverse=True)
        self._rows += rows[first].tolist()
        self._are_ends += [are_ends] * len(used)
        self.texts += [texts[code] for code in used]
        return codes + len(self.texts) - len(used)

    def finish(self, form: TimeForm) -> Clock | None:
        """None if no cell holds a time."""
        self._repeat_s, rows = np.zeros(len(self.texts)), np.array(self._rows)
        if form.format in UNITS_S | COUNTS:
            self._seconds, clock = self._counted(rows, form)
        else:
            self._seconds, clock = self._dates(self.texts, rows, form)
        return clock

    def of_rows(self, places: Ints, rows: Ints, series: Ints | None = None) -> Floats:
        """Each row's seconds: NaN for an empty cell, infinity for a fault, or `PASSED_OVER`.

        `series` has a number for each row's meter.
        """
        shift = _second_pass(self._seconds[places], self._repeat_s[places], series)
        self._errors.add(rows[np.isnan(shift)], _AT_CLOCK_CHANGE)
        return self._seconds[places] + np.nan_to_num(shift)

    def _counted(self, rows: Ints, form: TimeForm) -> tuple[Floats, Clock | None]:
        column = np.array(self.texts, dtype=object)
        self._numbers.learn(column)
        numbers = self._numbers.read(column, "time", rows)
        if count := COUNTS.get(str(form.format)):
            return self._dates(_as_dates(numbers, count), rows, form)
        unit_s = UNITS_S[str(form.format)]
        if form.years:
            first, last = (
                np.datetime64(f"{y:04}", "s").astype(float) for y in np.add(form.years, (0, 1))
            )
            is_outside = (numbers * unit_s < first) | (numbers * unit_s >= last)
            numbers = np.where(is_outside & np.isfinite(numbers), PASSED_OVER, numbers)
        if not (finite := np.isfinite(seconds := numbers * unit_s)).any():
            return numbers, None
        earliest, is_epoch = seconds[finite].min(), unit_s < 1 and seconds[finite].max() > EPOCH[0]
        least, most = EPOCH if is_epoch else (-LATEST_SECONDS, LATEST_SECONDS)
        outside = finite & ((seconds < least) | (seconds > most))
        cause = "time is out of range; give all as seconds, or all as ms, μs or ns since 1970"
        self._errors.add(rows[outside], cause)
        origin = float(np.floor(earliest)) if earliest > 1e6 else 0.0
        if is_epoch and not outside.any():
            seconds = ((numbers - origin / unit_s) * unit_s).round(6)
            return seconds, Clock(pd.Timestamp(origin, unit="s", tz="UTC"))
        return np.where(outside, np.inf, seconds - origin), Clock(origin)

    def _name_faults(self, texts: list[str], rows: Ints, is_faulty: Bools, is_far: Bools) -> None:
        for at in np.flatnonzero(is_faulty)[:_MOST_NAMED]:
            remedy = (
                "mend it, or have it passed over by years = [1990, 2100] in the site file"
                if is_far[at]
                else _remedy(texts[at])
            )
            self._errors.add(rows[[at]], f"cannot read the time '{texts[at][:40]}'; {remedy}")

    def _local_offsets(
        self, moments: pd.Series, rows: Ints, is_end: Bools, zone: str
    ) -> tuple[Floats, Floats]:
        """Of local times in that zone, and how much later each comes again."""
        placed, again = (
            moments.dt.tz_localize(find_zone(zone), np.full(len(moments), is_summer), "NaT")
            for is_summer in (True, False)
        )
        if (is_skipped := placed.isna() & is_end).any():
            before = (moments[is_skipped] - _SECOND).dt.tz_localize(find_zone(zone), "NaT", "NaT")
            placed = placed.fillna(before + _SECOND)
        self._errors.add(rows[placed.isna().to_numpy()], _AT_CLOCK_CHANGE)
        offsets = (moments - placed.dt.tz_convert(None)).dt.total_seconds()
        return offsets.to_numpy(), (again - placed).dt.total_seconds().fillna(0).to_numpy()

    def _dates(self, texts: list[str], rows: Ints, form: TimeForm) -> tuple[Floats, Clock | None]:
        local, offset = _standard_texts(texts, form)
        is_far, given = _are_outside(local, _YEARS), np.array([bool(text) for text in texts])
        is_passed = _are_outside(local, form.years) if form.years else np.zeros_like(given)
        column = pd.Series(local).mask(is_far | is_passed, "")
        moments = pd.to_datetime(column, format="ISO8601", errors="coerce").dt.as_unit("ns")
        is_read = moments.notna().to_numpy()
        self._name_faults(texts, rows, given & ~is_read & ~is_passed, is_far)
        naive, in_utc = is_read & np.isnan(offset), form.zone or (is_read & ~np.isnan(offset)).any()
        if form.zone:
            is_end = np.array(self._are_ends)[naive]
            own = self._local_offsets(moments[naive], rows[naive], is_end, form.zone)
            offset[naive], self._repeat_s[naive] = own
        elif in_utc:
            cause = "this time has no zone, while others have; add one, or pass --timezone"
            self._errors.add(rows[naive], cause)
        if in_utc:
            moments = (moments - pd.to_timedelta(offset, "s")).dt.tz_localize("UTC")
        origin = moments.min()
        seconds = ((moments - origin) / _SECOND).to_numpy()
        lack_dates = all(t.startswith(NO_DATE) for t in local if t) and "1970" not in "".join(texts)
        if lack_dates and (np.diff(np.unique(seconds)) > DAY_S / 2).any():
            self._errors.add(rows, "these times of day seem to cross midnight; add their dates")
        seconds = np.select([is_passed, np.isnan(seconds) & given], [PASSED_OVER, np.inf], seconds)
        if origin is pd.NaT:
            return seconds, None
        return seconds, Clock(origin, _changes_of(offset, origin, seconds) if in_utc else ())
