"""Reads a column of seconds or date-times, and writes times back in the same kind."""

import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache
from itertools import chain, groupby
from typing import Any

import numpy as np
import pandas as pd

from pydsse.arrays import Floats, Ints, Texts
from pydsse.errors import InputError
from pydsse.io.tables.dialect import DateOrder, Dialect, find_zone
from pydsse.io.tables.numbers import Numbers, factorised
from pydsse.io.tables.parse_errors import ParseErrors
from pydsse.tracking.shapes.calendar import Calendar, Offsets

_YEAR_LAST = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d),?(.*)")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)([0-2]\d(?:[0-5]\d){1,2})")
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d*)?)?( ?[ap]m)?", re.IGNORECASE)
_HAS_OFFSET = re.compile(
    r"\d(:\d\d|\d{5})(\.\d*)? ?([AP]M)? ?(Z|[+-]\d\d(:?\d\d)?)$", re.IGNORECASE
)
_NAMED_ZONE = re.compile(r" ?\b([A-Z]{3,4})([+-]\d{1,2})?(:?\d\d)?$")
_ZONE_HOURS = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONE_HOURS |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_AT_CLOCK_CHANGE = "this local time is skipped or repeated when the clocks change; add its offset"
LATEST_SECONDS = 1e11
_DAY_S, _DAY_ZERO = 86_400.0, pd.Timestamp("1899-12-30")
#: Seconds since 1970 that a recording may have: the years 1990 to 2100.
_EPOCH = (6.3e8, 4.1e9)
_MIXED = (0.0, 0.0)  # as the only one of a clock's offsets
_UNIT_IN_HEADING = re.compile(r"(?:^|[\s_(\[/])(ms|us|[μµ]s|ns|min|h)[)\]]?$")
_UNITS_S = {"ms": 1e-3, "us": 1e-6, "μs": 1e-6, "µs": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3_600.0}
_UTC_IN_HEADING = re.compile(r"(?:utc|gmt)(?: ?([+-])(\d\d?)(?::?(\d\d))?)?", re.IGNORECASE)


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
    def from_json(cls, origin: float | str, offsets: list[Any]) -> "Clock":
        own = pd.Timestamp(origin) if isinstance(origin, str) else origin
        return cls(own, tuple(map(tuple, offsets)))

    def with_offsets(self, *others: Offsets) -> "Clock":
        """Clocks do not change twice in a week. Offsets that do are of several zones, and go."""
        every = sorted(chain(self.offsets, *others))
        changes = [next(same) for _, same in groupby(every, key=lambda each: each[1])]
        is_mixed = (np.diff([since for since, _ in changes[1:]]) < 7 * _DAY_S).any()
        is_mixed |= any(each == _MIXED for each in changes)
        return Clock(self.origin, (_MIXED,) if is_mixed else tuple(changes))

    def calendar(self, zone: str | None) -> Calendar:
        """Seconds that could be since 1970 count as those."""
        if isinstance(self.origin, float):
            has_dates = _EPOCH[0] < self.origin < _EPOCH[1]
            return Calendar(self.origin, has_dates, find_zone(zone) if has_dates else None)
        return Calendar(self.origin.timestamp(), True, find_zone(zone), self.offsets)

    def labels(self, seconds: Floats) -> Any:
        if isinstance(self.origin, float):
            return seconds + self.origin
        return self.origin + pd.to_timedelta(np.rint(seconds * 1e6).astype(np.int64), unit="us")

    @property
    def kind(self) -> str:
        if isinstance(self.origin, float):
            return "seconds"
        return "date-times with a zone" if self.origin.tzinfo else "date-times without a zone"

    def seconds_after(self, other: "Clock") -> float:
        """From another clock's origin to this one's. They must be of one kind."""
        shift = self.origin - other.origin
        return shift if isinstance(shift, float) else shift / pd.Timedelta(seconds=1)


def common_clock(given: Sequence[tuple[Clock | None, str]]) -> tuple[Clock, list[float]]:
    """One clock for pieces of tables, each named by its source, and what to add to their seconds.

    Beside date-times, seconds since 1970 are those in UTC.
    """
    clocks = [clock for clock, _ in given]
    if not any(clocks):
        return Clock(), [0.0] * len(clocks)
    if any(clock and clock.kind != "seconds" for clock in clocks):
        clocks = [
            Clock(pd.Timestamp(c.origin, unit="s", tz="UTC"))
            if c and c.kind == "seconds" and _EPOCH[0] < c.origin < _EPOCH[1]
            else c
            for c in clocks
        ]
    kinds = {c.kind if c else "empty": name for c, (_, name) in zip(clocks, given, strict=True)}
    if len(kinds) > 1:
        each = ", and ".join(f"{kind} in {name}" for kind, name in kinds.items())
        has_zones = kinds.keys().isdisjoint(("seconds", "empty"))
        remedy = "Pass --timezone for those without one" if has_zones else "Give all one kind"
        raise InputError(f"The times are {each}. {remedy}.")
    known = [clock for clock in clocks if clock]
    first = min(known, key=lambda clock: clock.origin)
    shifts = [clock.seconds_after(first) for clock in known]
    return first.with_offsets(*(clock.offsets for clock in known)), shifts


def looks_dated(column: Texts) -> bool:
    """Whether most cells of a column are dates with a time of day, or times of day."""
    if column.dtype != object:
        return column.dtype.kind == "M"
    texts = [text for text in factorised(column[:200])[1] if text]
    dated = (
        re.match(r"[\w ,./-]*\d:\d\d", text) and _standard(text, "dmy") + _standard(text, "mdy")
        for text in texts
    )
    return 2 * sum(map(bool, dated)) > len(texts)


def time_column(date: Texts | None, time: Texts) -> Texts:
    """One column of times from the cells of `time` and of a separate column `date`, if any.

    Example: the cells "2026-03-31" and "14:05" give "2026-03-31 14:05".
    """
    if date is None:
        return time
    (day_codes, days), (codes, times) = factorised(date), factorised(time)
    if not all(":" in text for text in times if text) and len(days) > 2:
        raise InputError(
            "The column 'date' holds several days, but 'time' is not a time of day. Write the "
            "times like 23:45:00, or drop the column 'date' if they are seconds."
        )
    if not all(len(text.split(":")[0]) <= 2 and ":" in text for text in times if text):
        return time  # complete without the date
    days = [day.removesuffix("00:00:00").rstrip("T ") for day in days]
    pairs = zip(day_codes, codes, strict=True)
    return np.array([times[t] and f"{days[d]} {times[t]}" for d, t in pairs], dtype=object)


def _are_day_numbers(numbers: Floats) -> bool:
    """Days since 1900 that, taken as seconds, would come at a rate that no meter has."""
    steps_s = np.diff(np.unique(numbers)) * 86_400
    if not len(steps_s) or numbers.min() < 36_000 or numbers.max() > 60_000:
        return False
    least = steps_s.min()
    return bool(least < 330 or np.isclose(least, (600, 900, 1800, 3600), atol=2).any())


def _unit_of(numbers: Floats) -> float:
    """Seconds, unless the times are ms, μs or ns since 1970, or a spreadsheet's days."""
    usual = np.median(numbers)
    fitting = [unit for unit in (1e-3, 1e-6, 1e-9) if _EPOCH[0] < usual * unit < _EPOCH[1]]
    return fitting[0] if fitting else _DAY_S if _are_day_numbers(numbers) else 1.0


def _date_order(texts: Iterable[str]) -> tuple[DateOrder | None, str]:
    """The order that the dates show, and if they show none, one whose meaning depends on it."""
    unclear = ""
    for date in filter(None, map(_YEAR_LAST.match, texts)):
        if int(date[1]) > 12 or int(date[3]) > 12:
            return "dmy" if int(date[1]) > 12 else "mdy", ""
        if int(date[1]) != int(date[3]) and date[2] != ".":
            unclear = unclear or date[0]
    return None, unclear


def _offset(zone: re.Match[str]) -> str:
    if zone[1] not in _ZONE_HOURS:
        return "?"  # unreadable, rather than silently local
    minutes = (zone[3] or "00").lstrip(":")
    return f"{_ZONE_HOURS[zone[1]] + int(zone[2] or 0):+03d}:{minutes}"


@cache
def _offset_s(text: str) -> float:
    """Of "Z", "+02" or "-03:30"."""
    digits = text[1:].replace(":", "").ljust(4, "0")
    return (-1 if text[0] == "-" else 1) * (3_600.0 * int(digits[:2]) + 60.0 * int(digits[2:]))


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


def _standard(text: str, order: str) -> str:
    """The year first, a point in the seconds, and any zone as an offset."""
    if compact := _COMPACT.fullmatch(text):
        return f"{compact[1]}T{compact[2]}"
    if date := _YEAR_LAST.match(text):
        day, month = (date[1], date[3]) if order == "dmy" else (date[3], date[1])
        year = date[4] if len(date[4]) == 4 else f"20{date[4]}"
        text = f"{year}-{month:0>2}-{day:0>2} {date[5].strip()}"
        if int(month) > 12:
            return ""
    if _TIME_OF_DAY.fullmatch(text):
        text = f"1970-01-01 {text}"
    text = _NAMED_ZONE.sub(_offset, re.sub(r"(:\d\d),(\d)", r"\1.\2", text.strip()))
    return text if re.search(r"\d{4}|[A-Za-z]{3}", text) else ""


def _parse(column: pd.Series) -> pd.Series:
    moments = pd.to_datetime(column, format="ISO8601", utc=True, errors="coerce").dt.as_unit("ns")
    rest = moments.isna()
    if rest.any():
        with warnings.catch_warnings(action="ignore"):
            others = pd.to_datetime(column[rest], format="mixed", utc=True, errors="coerce")
        others = others.where(others.dt.year.between(1700, 2200)).dt.as_unit("ns")
        return pd.concat([moments[~rest], others])
    return moments


def _zone_in_heading(heading: str, given: tzinfo | None) -> tzinfo | None:
    """Such as Europe/Berlin, or CET. That is a fixed offset, unless it names the given zone."""
    for word in re.findall(r"[A-Za-z]+(?:/[\w/+-]+)?", heading):
        if word in _ZONE_HOURS:
            own = {datetime(2020, month, 1, tzinfo=given).tzname() for month in (1, 7)}
            return given if word in own else timezone(timedelta(hours=_ZONE_HOURS[word]))
        if "/" in word:
            with suppress(InputError):  # "Date/Time" is no zone
                return find_zone(word)
    return None


def _second_pass(seconds: Floats, repeat_s: Floats) -> Floats:
    """Tells the two passes through the hour that repeats in autumn apart, by the order of the rows.

    It gives what to add to each row's time, which is that of the first pass; NaN if it is unclear.
    `repeat_s` is how much later a row's local time comes again, or 0. A run of such rows is clear
    if it follows an earlier time, and steps back exactly once.
    """
    shift = np.where(repeat_s > 0, np.nan, 0)
    edges = np.flatnonzero(np.diff(repeat_s > 0, prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2):
        (back,) = np.nonzero(np.diff(seconds[start:stop]) < 0)
        if start and seconds[start - 1] < seconds[start] and len(back) == 1:
            shift[start:stop] = repeat_s[start:stop] * (np.arange(stop - start) > back[0])
    return shift


class Times:
    """Gathers a column chunk by chunk. What one `finish` settles holds for later ones too."""

    def __init__(self, errors: ParseErrors, numbers: Numbers, dialect: Dialect) -> None:
        self._errors, self._numbers, self._order = errors, numbers, dialect.date_order
        self._zone: tzinfo | None = find_zone(dialect.timezone)
        self._texts: list[str] = []
        self._rows: list[int] = []
        self._repeat_s: Floats = np.zeros(0)
        #: The seconds in one unit of times that are numbers, once that is known.
        self.unit_s: float | None = None
        #: Gives the whole column, since the order of day and month may show only late.
        self.all_texts: Callable[[], Iterable[str]] = tuple

    def read_heading(self, heading: str) -> None:
        """It may name the zone, as "Time (UTC)" does, or the unit, as "time_ms"."""
        if utc := _UTC_IN_HEADING.search(heading):
            offset = timedelta(hours=min(int(utc[2] or 0), 23), minutes=int(utc[3] or 0) % 60)
            self._zone = timezone(-offset if utc[1] == "-" else offset)
        elif zone := _zone_in_heading(heading, self._zone):
            self._zone = zone
        if unit := _UNIT_IN_HEADING.search(heading.lower()):
            self.unit_s = _UNITS_S[unit[1]]

    def add(self, column: Texts, rows: Ints) -> Ints:
        """Each cell's position in what `finish` returns."""
        codes, texts = factorised(column)
        used, first, codes = np.unique(codes, return_index=True, return_inverse=True)
        self._rows += rows[first].tolist()
        self._texts += [texts[code] for code in used]
        return codes + len(self._texts) - len(used)

    def finish(self) -> tuple[Floats, Clock]:
        """Seconds for each position; NaN for an empty cell and infinity for a fault."""
        texts, rows, self._texts, self._rows = self._texts, np.array(self._rows), [], []
        self._repeat_s = np.zeros(len(texts))
        sample = [text for text in texts[:200] if text and not _COMPACT.fullmatch(text)]
        numeric = sum(not isinstance(self._numbers.number(text), str) for text in sample)
        if any(texts) and 2 * numeric <= len(sample) and not any(map(str.isdigit, sample[:1])):
            return self._dates(texts, rows)
        column = np.array(texts, dtype=object)
        self._numbers.learn(column)
        numbers = self._numbers.read(column, "time", rows)
        if not (finite := np.isfinite(numbers)).any():
            return numbers, Clock()
        self.unit_s = self.unit_s or _unit_of(numbers[finite])
        if self.unit_s == _DAY_S:
            days = pd.to_timedelta(np.where(finite, numbers, np.nan).clip(0, 1e5), unit="D")
            dates = (_DAY_ZERO + days.round("ms")).strftime("%Y-%m-%d %H:%M:%S.%f")
            return self._dates(dates.fillna("").tolist(), rows)
        seconds = numbers * self.unit_s
        earliest = seconds[finite].min()
        is_epoch = self.unit_s < 1 and seconds[finite].max() > _EPOCH[0]
        least, most = _EPOCH if is_epoch else (-LATEST_SECONDS, LATEST_SECONDS)
        outside = finite & ((seconds < least) | (seconds > most))
        cause = "time is out of range; give all as seconds, or all as ms, μs or ns since 1970"
        self._errors.add(rows[outside], cause)
        origin = float(np.floor(earliest)) if earliest > 1e6 else 0.0
        if is_epoch and not outside.any():
            seconds = ((numbers - origin / self.unit_s) * self.unit_s).round(6)
            return seconds, Clock(pd.Timestamp(origin, unit="s", tz="UTC"))
        return seconds - origin, Clock(origin)

    def of_rows(self, distinct: Floats, places: Ints, rows: Ints) -> Floats:
        """Each row's seconds, from what `finish` and `add` returned."""
        shift = _second_pass(distinct[places], self._repeat_s[places])
        self._errors.add(rows[np.isnan(shift)], _AT_CLOCK_CHANGE)
        return distinct[places] + np.nan_to_num(shift)

    def _settled_order(self, texts: list[str]) -> DateOrder:
        if not self._order:
            self._order, unclear = _date_order(texts)
            if unclear and not (order := _date_order(self.all_texts())[0]):
                raise InputError(
                    f"In {self._errors.source}, the date '{unclear}' could have the day or the "
                    "month first. Pass --date-order dmy or --date-order mdy."
                )
            self._order = order if unclear else self._order
        return self._order or "dmy"

    def _dates(self, texts: list[str], rows: Ints) -> tuple[Floats, Clock]:
        order = self._settled_order(texts)
        standard = [_standard(text, order) for text in texts]
        offset = np.array(
            [
                _offset_s(found[4]) if (found := _HAS_OFFSET.search(text)) else np.nan
                for text in standard
            ]
        )
        zoned = ~np.isnan(offset)
        # Apart, because pandas lends one row's offset to later rows that have none.
        column = pd.Series(standard)
        moments = pd.concat([_parse(column[zoned]), _parse(column[~zoned])]).sort_index()
        given = np.array([bool(text) for text in texts])
        for bad in np.flatnonzero(moments.isna() & given)[:10]:
            cause = f"cannot read the time '{texts[bad][:40]}'; write 2026-03-31 14:05:00+02:00"
            self._errors.add(rows[[bad]], cause)
        naive = ~zoned & moments.notna().to_numpy()
        if self._zone:
            local = moments[naive].dt.tz_localize(None)
            placed, again = (
                local.dt.tz_localize(self._zone, np.full(len(local), is_summer), "NaT")
                for is_summer in (True, False)
            )
            self._errors.add(rows[naive][placed.isna().to_numpy()], _AT_CLOCK_CHANGE)
            self._repeat_s[naive] = (again - placed).dt.total_seconds().fillna(0)
            offset[naive] = (local - placed.dt.tz_convert(None)).dt.total_seconds()
            moments[naive] = placed.dt.tz_convert("UTC")
        elif zoned.any():
            cause = "this time has no zone, while others have; add one, or pass --timezone"
            self._errors.add(rows[naive], cause)
        origin = moments.min()
        seconds = ((moments - origin) / pd.Timedelta(seconds=1)).to_numpy()
        by_clock = all(_TIME_OF_DAY.fullmatch(text) for text in texts if text)
        if by_clock and (np.diff(np.unique(seconds)) > 12 * 3600).any():
            self._errors.add(rows, "these times of day seem to cross midnight; add their dates")
        in_utc = self._zone or zoned.any()
        seconds = np.where(np.isnan(seconds) & given, np.inf, seconds)
        if not in_utc:
            return seconds, Clock(origin.tz_localize(None))
        return seconds, Clock(origin, _changes_of(offset, origin, seconds))
