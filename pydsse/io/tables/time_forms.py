"""Proposes how a column of times is written, and asks where another reading is as plausible."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import NamedTuple, get_args

import numpy as np

from pydsse.arrays import Floats
from pydsse.errors import InputError
from pydsse.io.tables.clock import DAY_S, EPOCH
from pydsse.io.tables.dialect import DateOrder, find_zone
from pydsse.io.tables.numbers import Numbers
from pydsse.io.tables.questions import Question
from pydsse.io.tables.time_texts import (
    ZONE_HOURS,
    ShortDate,
    by_pattern,
    short_date,
    span_length_s,
    standard,
)

DATES, SPANS, DAYS = "dates", "spans", "days"
#: Of times that are numbers. Days are a spreadsheet's, counted from 1900.
UNITS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3_600.0, DAYS: DAY_S}


class Count(NamedTuple):
    """A way to count time from an origin other than 1970."""

    unit_s: float
    at_1970: float
    meaning: str


COUNTS = {
    DAYS: Count(DAY_S, 25_569, "days since 1900"),
    "datenum": Count(DAY_S, 719_529, "days as MATLAB counts them"),
    "julian": Count(DAY_S, 2_440_587.5, "Julian days"),
    "labview": Count(1, 2_082_844_800, "seconds since 1904"),
    "ticks": Count(1e-7, 621_355_968e9, "ticks as .NET counts them"),
}
#: Seconds since 1970 up to here need no question. Later ones have ten digits that begin with 20.
_PLAIN_EPOCH_S = 2e9
_LIKELY_S = (9.5e8, 2.2e9)  # the years 2000 to 2040
_TEN_DIGITS = ("%Y%m%d%H", "%y%m%d%H%M")

_UNIT_IN_HEADING = re.compile(r"(?:^|[\s_(\[/])(s|ms|[uμµ]s|ns|min|h)[)\]]?$")
_UTC_IN_HEADING = re.compile(r"(?:utc|gmt)(?: ?([+-])([01]?\d)(?::?([0-5]\d))?)?", re.IGNORECASE)
_USUAL_STEPS_S = (120, 180, 300, 600, 900, 1200, 1800, 3600)
_DAY_NUMBERS = (36_000, 60_000)
_SAMPLE = 200
_YEAR_DAYS = 300  # a gap this long shows that a day was taken for a year


@dataclass(frozen=True)
class TimeForm:
    """`format` is `DATES`, `SPANS`, a unit, or a pattern of `strptime`. None is not known yet."""

    format: str | None = None
    order: DateOrder | None = None
    zone: str | None = None
    years: tuple[int, int] | None = None  # times outside these are passed over


def zone_in_heading(heading: str, given: str | None) -> str | None:
    """Such as Europe/Berlin, or CET. That is a fixed offset, unless it names the given zone."""
    if utc := _UTC_IN_HEADING.search(heading):
        return f"UTC{utc[1]}{utc[2]:0>2}:{utc[3] or '00'}" if utc[1] else "UTC"
    for word in re.findall(r"[A-Za-z]+(?:/[\w/+-]+)?", heading):
        if word in ZONE_HOURS and len(word) > 1:
            own = {datetime(2020, month, 1, tzinfo=find_zone(given)).tzname() for month in (1, 7)}
            return given if word in own else f"UTC{ZONE_HOURS[word]:+03}:00"
        if "/" in word:
            with suppress(InputError):  # "Date/Time" is no zone
                return word if find_zone(word) else None
    return None


def unit_in_heading(heading: str) -> str | None:
    found = _UNIT_IN_HEADING.search(heading.lower())
    return found and re.sub("[μµ]", "u", found[1])


def epoch_unit(number: float) -> str | None:
    """The unit in which it would be a plausible time since 1970."""
    return next(
        (u for u in ("s", "ms", "us", "ns") if EPOCH[0] < number * UNITS_S[u] < EPOCH[1]), None
    )


def _other_counts(numbers: Floats, least: float) -> Iterator[tuple[str, str]]:
    """Each format that gives these numbers likely dates too, with its meaning."""
    usual = float(np.median(numbers))
    for name, count in COUNTS.items():
        is_likely = _LIKELY_S[0] < (usual - count.at_1970) * count.unit_s < _LIKELY_S[1]
        is_stepped = np.isclose(least * DAY_S, (60, *_USUAL_STEPS_S), atol=2).any()
        if name != DAYS and is_likely and (count.unit_s < DAY_S or is_stepped):
            yield name, f"they are {count.meaning}"
    for pattern in _TEN_DIGITS if _PLAIN_EPOCH_S < usual < EPOCH[1] else ():
        if all(read := [by_pattern(f"{each:.0f}", pattern)[0] for each in numbers[:_SAMPLE]]):
            yield pattern, f"the first is {read[0][:16]}"


def _unit_of(numbers: Floats, are_dates: bool) -> str:
    """Numbers near 46,000 may be the seconds of a day, or a spreadsheet's days."""
    unit = epoch_unit(float(np.median(numbers)))
    least = np.diff(np.unique(numbers)).min(initial=np.inf)
    if others := list(_other_counts(numbers, least)):
        raise Question(
            f"times such as {numbers[0]:.10g} can be counted in several ways.",
            *(({"time_format": name}, meaning) for name, meaning in others),
            ({"time_format": unit or "s"}, "they count from 1970" if unit else "they are seconds"),
            otherwise=f"Head the column 'time ({unit or 's'})', or write the times as dates.",
        )
    if unit or numbers.min() < _DAY_NUMBERS[0] or numbers.max() > _DAY_NUMBERS[1]:
        return unit or "s"
    if are_dates or least < 0.9e-3 or np.isclose(least * DAY_S, _USUAL_STEPS_S, atol=2).any():
        return DAYS
    if least * DAY_S < 330:
        raise Question(
            f"times such as {numbers[0]:g} could be seconds, or a spreadsheet's days.",
            ({"time_format": "s"}, "they are seconds"),
            ({"time_format": DAYS}, "they are days since 1900"),
            otherwise="Head the column 'time (s)', or write the times as dates.",
        )
    return "s"


def are_spans(texts: list[str]) -> bool:
    """In "10:00-10:30" the second time could be an offset from UTC, but then it would not move."""
    lengths = [span_length_s(text) for text in texts]
    if not texts or None in lengths:
        return False
    is_spaced = any(re.search(r"\d ?(–|to|bis| -) ", text) for text in texts)
    return is_spaced or (
        len(set(lengths)) == 1 and 0 < (lengths[0] or 0) <= 3_600 and "T" not in texts[0]
    )


def _format_of(heading: str, texts: list[str], numbers: Numbers, usual_unit: str | None) -> str:
    filled = [text for text in texts if text]
    sample = filled[:_SAMPLE]
    read = [numbers.number(text) for text in sample]
    are_dates = all(standard(text, "dmy")[0] or standard(text, "mdy")[0] for text in sample)
    is_numeric = 2 * sum(not isinstance(each, str) for each in read) > len(sample)
    if not is_numeric or (are_dates and not unit_in_heading(heading)):
        return SPANS if are_spans(sample) else DATES
    if unit := unit_in_heading(heading) or usual_unit:
        return unit
    values = numbers.quietly(np.array(filled, dtype=object))
    values = values[np.isfinite(values)]
    return _unit_of(values, bool(re.search("(?i)dat[eu]|day", heading))) if len(values) else "s"


def _jumps(days: list[date]) -> bool:
    return bool((np.diff(sorted(day.toordinal() for day in days)) > _YEAR_DAYS).any())


def _plausible_orders(dates: set[ShortDate]) -> list[DateOrder]:
    """Those that give every date a meaning, one for each distinct meaning."""
    listed, valid = sorted(dates), dict[DateOrder, list[date]]()
    for order in get_args(DateOrder):
        days = [day for each in listed if (day := each.in_order(order))]
        if len(days) == len(listed) and days not in valid.values():
            valid[order] = days
    is_dotted = all(each.mark == "." for each in listed)
    if is_dotted and "dmy" in valid:
        valid.pop("mdy", None)
    is_steady = any(not _jumps(days) for order, days in valid.items() if order != "ymd")
    if is_steady and "ymd" in valid and (is_dotted or _jumps(valid["ymd"])):
        del valid["ymd"]
    return list(valid)


def _order_of(pieces: Iterable[Iterable[str]]) -> DateOrder | None:
    """From as many pieces of the column as it takes."""
    dates, orders = set[ShortDate](), list[DateOrder]()
    for texts in pieces:
        shortened = {text[:-9] if text[-9::3] == " ::" else text for text in texts}
        found = set(filter(None, map(short_date, shortened)))
        dates |= {own for own in found if any(map(own.in_order, get_args(DateOrder)))}
        if not dates:
            return None
        orders = _plausible_orders(dates)
        is_alike = all(each.first.lstrip("0") == each.second.lstrip("0") for each in dates)
        if len(orders) < 2 and not is_alike:
            break
    if len(orders) < 2:
        return orders[0] if orders else "mdy" if min(dates).in_order("dmy") is None else "dmy"
    example = max(dates, key=lambda each: len({each.in_order(order) for order in orders}))
    days = [example.in_order(order) for order in orders]
    raise Question(
        f"the date '{example.mark.join((example.first, example.second, example.last))}' could be "
        f"{' or '.join(f'{day:%d %B %Y}' for day in days)}.",
        *(({"date_order": order}, f"it is {day}") for order, day in zip(orders, days, strict=True)),
        otherwise=f"Pass {' or '.join(f'--date-order {order}' for order in orders)}.",
    )


def _refuse_swapped_days(texts: list[str], order: DateOrder) -> None:
    """A spreadsheet that expects the other order makes dates of only the days up to 12."""
    typed = {text[:10] for text in texts if text[4:8:3] == "--" and text[:4].isdecimal()}
    shorts = set(filter(None, map(short_date, texts))) if typed else set[ShortDate]()
    left = list(filter(None, (each.in_order(order) for each in shorts)))
    with suppress(ValueError):
        own, swapped = (
            [datetime.strptime(text, form).date() for text in typed]
            for form in ("%Y-%m-%d", "%Y-%d-%m")
        )
        if left and min(day.day for day in left) > 12 and _span(swapped + left) < _span(own + left):
            raise Question(
                f"some dates are text, and the others, such as {max(own)}, seem to have had their "
                "day and month swapped by a spreadsheet.",
                otherwise="Give the original export, or write all dates in one form.",
            )


def _span(days: list[date]) -> int:
    return (max(days) - min(days)).days


def proposed_form(
    stated: TimeForm,
    heading: str,
    texts: list[str],
    numbers: Numbers,
    whole: Callable[[], Iterable[Iterable[str]]] = tuple,
    usual_unit: str | None = None,
) -> TimeForm:
    """`texts` are the first distinct cells, and `whole` gives all of them in pieces.

    The order of day and month may show only late in a file.
    """

    def pieces() -> Iterator[Iterable[str]]:
        yield texts
        yield from whole()

    own = stated.format or _format_of(heading, texts, numbers, usual_unit)
    order = (stated.order or _order_of(pieces())) if own in (DATES, SPANS) else None
    if order in ("dmy", "mdy"):
        _refuse_swapped_days(texts, order)
    return replace(stated, format=own, order=order)
