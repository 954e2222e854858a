"""The ways in which people write dates and times. What fits none of them is not guessed at."""

import re
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import lru_cache
from math import nan
from typing import NamedTuple

from pydsse.arrays import Floats

ZONE_HOURS = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
ZONE_HOURS |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
ZONE_HOURS |= {"MEZ": 1, "MESZ": 2, "AEST": 10, "AEDT": 11, "Z": 0}
NO_DATE = "1970-01-01"
#: What follows a date in programs that have no type for dates alone.
AT_MIDNIGHT = re.compile(r"[ T]+(0?0:00(:00(\.0+)?)?|12:00(:00)? ?AM)$")
#: Programs that have no type for a time of day put it on one of these dates.
STAND_IN_DATE = re.compile(r"(1899-12-3[01]|1900-01-01|1970-01-01|(12/30|30[./]12)[./]1899)[ T]")

_PLAIN_CLOCK = re.compile(r"(?:[01]\d|2[0-3]):\d\d(?::\d\d(?:\.\d{1,9})?)?")
_ISO = re.compile(rf"(\d{{4}}-\d\d-\d\d[ T]{_PLAIN_CLOCK.pattern})(Z|[+-]\d\d:\d\d)?")
_COMPACT = re.compile(
    r"((?:19|20)\d\d[01]\d[0-3]\d|[\d./-]{8,10}(?=[T ]\d{6}))[T_ -]?([0-2]\d)([0-5]\d)([0-5]\d)?"
    r"(?=$|[.Z+-])"
)
_SPACED_CLOCK = re.compile(
    r"(\d+[-./ ]\w+[-./ ]\d+)[ T]+(\d\d?)(?:[.h ](\d\d?)(?:[. ](\d\d?(?:\.\d+)?))?)?( ?[AP]M)?"
)
_WORDY_CLOCK = re.compile(
    r"(.* |)(\d\d?)(?:h|:(?=.*[rc]$))(\d\d(?::\d\d)?)(?: Uhr| (\d{1,3}) ?msec)?"
)
_CLOCK = re.compile(
    r"(?<![\d:])(\d\d?):(\d\d)(?::(\d\d?)(?:[.,](\d+)|:(\d{3}))?)?(?![\d:])(?: ?([ap])\.?m\b\.?)?",
    re.IGNORECASE,
)
_ZONE = re.compile(
    r"\s*(?:(?:UTC|GMT)? ?(?P<offset>[+-]\d\d?(?::?\d\d)?)(?![\d/.-])"
    r"(?:\s*[(\[].*[)\]]| [A-Z]{3,4}\b)?"
    r"|\(?(?P<name>[A-Z]{3,5}|Z)\b\)?)"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NUMBERS = {name: number for number, name in enumerate(_MONTHS, 1)}
_NUMBERS |= {"mär": 3, "mrz": 3, "mai": 5, "okt": 10, "dez": 12}
_MONTH = rf"(?P<month>{'|'.join(_NUMBERS)})[a-z]{{0,6}}\.?"
_FILLERS = re.compile(
    r"\b((mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?|at)(?!\w)|(?<=\d)(st|nd|rd|th|t$)|,"
)
_DATES = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4})([-./ ]) ?(?P<month>\d\d?)\2 ?(?P<day>\d\d?)\.?",
        r"(?P<year>(?:19|20)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)",
        rf"(?P<year>\d{{4}})[-./ ]{_MONTH}[-./ ](?P<day>\d\d?)",
        rf"(?P<day>\d\d?)[-./ ]*{_MONTH}[-./ ]*(?P<year>\d{{4}}|\d\d)",
        rf"{_MONTH}[-./ ]*(?P<day>\d\d?)[-./ ]+(?P<year>\d{{4}}|\d\d)",
    )
]
_SHORT_DATE = re.compile(r"(?<![\d:.-])(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:])\.?")
_SPAN = re.compile(r"(.*?)(\d\d?:\d\d(?::\d\d)?) ?(?:-|–|to|bis) ?(.*?)(\d\d?:\d\d(?::\d\d)?)(.*)")


class Written(NamedTuple):
    """A time as it stands in a cell, taken apart."""

    day: str  # as it is written; empty for a time of day
    clock: str  # as 14:05:00.25, up to 24:00:00; empty for a date
    offset_s: float  # from UTC, or NaN


class ShortDate(NamedTuple):
    """One such as 03/04/2026 or 26-03-04, whose order is not plain."""

    first: str
    mark: str
    second: str
    last: str

    def in_order(self, order: str) -> date | None:
        parts = dict(zip(order, (self.first, self.second, self.last), strict=True))
        if len(parts["y"]) == 1 or len(parts["d"]) > 2:
            return None
        return _valid(parts["y"], parts["m"], parts["d"])


def short_date(text: str) -> ShortDate | None:
    return ShortDate(*found.groups()) if (found := _SHORT_DATE.search(text)) else None


def _valid(year: str, month: str, day: str) -> date | None:
    number = _NUMBERS.get(month) or int(month)
    with suppress(ValueError):
        return date(int(year) + 2000 * (len(year) == 2), number, int(day))
    return None


@lru_cache(2**12)
def _days_meant(text: str, order: str | None) -> tuple[date, ...]:
    """One if the text is plain or its `order` is known, and none if it is no date."""
    bare = " ".join(_FILLERS.sub(" ", text.lower()).split())
    if found := next(filter(None, (form.fullmatch(bare) for form in _DATES)), None):
        days = [_valid(found["year"], found["month"], found["day"])]
    elif found := _SHORT_DATE.fullmatch(bare):
        orders = [order] if order else ["dmy"] if found[2] == "." else ["dmy", "mdy"]
        days = [ShortDate(*found.groups()).in_order(each) for each in orders]
    else:
        days = []
    return tuple(set(filter(None, days)))


@lru_cache(2**12)
def _iso_day(text: str, order: str | None) -> str:
    return str(days[0]) if len(days := _days_meant(text, order)) == 1 else ""


def is_date(text: str) -> bool:
    return any(_days_meant(text, order) for order in ("dmy", "mdy", "ymd"))


@lru_cache(2**8)
def _offset_s(text: str) -> float:
    """Of "Z", "CET", "+2", "+0200" or "-03:30"."""
    if text[0] not in "+-":
        return 3_600.0 * ZONE_HOURS[text]
    digits = text[1:].replace(":", "")
    hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
    return (-1 if text[0] == "-" else 1) * (3_600.0 * int(hours) + 60.0 * int(minutes))


def is_zone(text: str) -> bool:
    found = _ZONE.fullmatch(text)
    return bool(found and (found["name"] in ZONE_HOURS or (found["offset"] and len(text) > 4)))


def _with_colons(text: str) -> str:
    """Times such as 20260331140500, 31.3.2026 14.05, 14h05, 14:05 Uhr or 14:05:00 250msec."""
    if found := _WORDY_CLOCK.fullmatch(text):
        return f"{found[1]}{found[2]}:{found[3]}" + (f".{found[4]:0>3}" if found[4] else "")
    if found := _COMPACT.match(text):
        return f"{found[1]} {found[2]}:{found[3]}:{found[4] or '00'}{text[found.end() :]}"
    if ":" not in text and (found := _SPACED_CLOCK.fullmatch(text)):
        return f"{found[1]} {found[2]}:{found[3] or 0:0>2}:{found[4] or 0}{found[5] or ''}"
    return text


def taken_apart(text: str) -> Written | None:
    """None if its time of day or its zone is not one."""
    if not (found := _CLOCK.search(text := _with_colons(text))):
        return Written(text, "", nan)
    hour, fraction, half = int(found[1]), found[4] or found[5], (found[6] or "").lower()
    if half and hour <= 12:
        hour = hour % 12 + 12 * (half == "p")
    clock = f"{hour:02}:{found[2]}:{found[3] or 0:0>2}" + (f".{fraction[:9]}" if fraction else "")
    rest, offset_s = text[found.end() :], nan
    if zone := _ZONE.match(rest):
        if zone["name"] and zone["name"] not in ZONE_HOURS:
            return None
        rest, offset_s = rest[zone.end() :], _offset_s(zone["offset"] or zone["name"])
    if hour >= 24 and clock.strip("0:.") != "24":
        return None
    return Written(f"{text[: found.start()].rstrip('T_-')} {rest}".strip(), clock, offset_s)


def standard(text: str, order: str | None = None) -> tuple[str, float]:
    """The local time in ISO form, or "" if it cannot be read; and its offset from UTC, or NaN."""
    if plain := _ISO.fullmatch(text):
        return plain[1], _offset_s(plain[2]) if plain[2] else nan
    day, _, clock = text.partition(" ")
    if _PLAIN_CLOCK.fullmatch(clock) and (known := _iso_day(day, order)):
        return f"{known} {clock}", nan
    if not text or not (written := taken_apart(text)):
        return "", nan
    if written.clock and re.fullmatch(r"[345]\d{4}", written.day):  # as a spreadsheet counts days
        written = written._replace(day=str(date(1899, 12, 30) + timedelta(days=int(written.day))))
    if not (day := _iso_day(written.day or NO_DATE, order)):
        return "", nan
    if written.clock.startswith("24") and day < "9999":
        return f"{date.fromisoformat(day) + timedelta(days=1)} 00:00:00", written.offset_s
    return f"{day} {written.clock or '00:00:00'}", written.offset_s


def by_pattern(text: str, pattern: str) -> tuple[str, float]:
    """As `standard`, by a pattern of `strptime`. A spreadsheet's own dates need none."""
    try:
        moment = datetime.strptime(text, pattern)
    except ValueError, re.error:
        return standard(text) if _ISO.fullmatch(text) else ("", nan)
    offset = moment.utcoffset()
    return str(moment.replace(tzinfo=None)), nan if offset is None else offset.total_seconds()


def seconds_of_day(clock: str) -> float:
    return sum(float(part) * 60**n for n, part in zip((2, 1, 0), clock.split(":"), strict=False))


def span_length_s(text: str) -> float | None:
    """Of an interval such as "10:00 - 10:30", up to whole days."""
    found = _SPAN.fullmatch(text)
    return found and (seconds_of_day(found[4]) - seconds_of_day(found[2])) % 86_400


def shortfall_s[T: (float, Floats)](length_s: T) -> T:
    """An interval from 10:00 to 10:14, or to 10:14:59, lasts a quarter of an hour."""
    short = -length_s % 300
    return short * ((abs(short - 60) < 1e-3) | ((short < 1.001) & (length_s > 60)))


def end_of_span(text: str) -> str:
    """Example: "31.03.2026 23:30-00:00" ends at "31.03.2026 24:00", and so does "23:30-23:59"."""
    if not (found := _SPAN.fullmatch(text)):
        return text
    end = seconds_of_day(found[4]) + shortfall_s(span_length_s(text) or 0)
    end = int(end if end or found[3] else 86_400)
    return f"{found[3] or found[1]}{end // 3_600:02}:{end // 60 % 60:02}:{end % 60:02}{found[5]}"
