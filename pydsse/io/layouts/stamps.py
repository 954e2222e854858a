"""Finds each way in which a table's columns give a time, alone or together."""

from typing import NamedTuple

import numpy as np

from pydsse.io.layouts import headings
from pydsse.io.layouts.layout import HHMM
from pydsse.io.layouts.sample import FirstRows, Shape
from pydsse.io.tables.chunks import heading_of
from pydsse.io.tables.questions import Question
from pydsse.io.tables.time_forms import DAYS, UNITS_S, epoch_unit
from pydsse.io.tables.time_texts import AT_MIDNIGHT, STAND_IN_DATE, is_date, standard
from pydsse.io.tables.units import split_unit

#: The length of a numbered interval by how many a day has, with the day that the clocks go back.
INTERVALS_S = {24: 3_600, 25: 3_600, 48: 1_800, 50: 1_800, 96: 900, 100: 900, 144: 600, 288: 300}
_TIME_BASES = (10**3, 10**6, 10**7, 2**24, 10**9)
_DAY_NUMBERS, _LAST_HHMMSS = (36_000, 60_000), 240_000


class Stamp(NamedTuple):
    """Columns whose cells, joined, are a time. To that, `elapsed` may add so many of its `unit`."""

    columns: tuple[str, ...]
    shape: Shape  # of the whole
    elapsed: str | None = None
    unit: str | float | None = None
    implied_side: str | None = None

    @property
    def side(self) -> str | None:
        if self.elapsed and self.implied_side:  # a "Start date" says nothing of its periods
            return headings.side(self.elapsed) or self.implied_side
        return headings.side(*self.columns, self.elapsed or "") or self.implied_side


def _is_dated_number(sample: FirstRows, name: str) -> bool:
    """Such as 20260331, or a spreadsheet's day under a heading such as Date."""
    first = str(sample.chunk.columns[name][0]).removesuffix(".0")
    if len(first) == 5 and headings.words(name) & headings.DATE and first.isdecimal():
        return _DAY_NUMBERS[0] < int(first) < _DAY_NUMBERS[1] and sample.has_whole_numbers(name)
    if len(first) != 8 or headings.words(name) & headings.NAME_PARTS or split_unit(name)[1]:
        return False
    return all(standard(text.removesuffix(".0"))[0] for text in sample.texts(name)[:50])


def _is_numeric_time(sample: FirstRows, name: str) -> bool:
    if headings.names_a_time(name):
        return True
    if not (headings.side(name) or headings.words(name) & (headings.DATE | {"time"})):
        return False
    first = np.append(sample.numbers(name), 0)[0]
    is_day = headings.bare(name) in headings.DATE and _DAY_NUMBERS[0] < first < _DAY_NUMBERS[1]
    return bool(is_day or epoch_unit(first) or (first > 1e11 and standard(f"{first:.0f}")[0]))


def _shapes(sample: FirstRows, free: list[str]) -> dict[str, Shape]:
    """Of the columns that could have a part in a time."""
    shapes = {name: sample.shape(name) for name in free}
    for name, shape in shapes.items():
        if shape is Shape.NUMBER and _is_dated_number(sample, name):
            shapes[name] = Shape.DATE
        elif shape is Shape.MOMENT and len(shapes) > 1:
            texts = sample.texts(name)[:200]
            is_midnight = all(AT_MIDNIGHT.search(text) or is_date(text) for text in texts)
            shapes[name] = Shape.DATE if is_midnight else shape
    for name in (n for n in shapes if shapes[n] is Shape.MOMENT and Shape.DATE in shapes.values()):
        if all(map(STAND_IN_DATE.match, sample.texts(name))):
            shapes[name] = Shape.CLOCK
    return shapes


def _nearest(names: list[str], name: str, candidates: list[str]) -> str:
    """One for the same end of an interval if there is one, and before that column if possible."""
    alike = [each for each in candidates if headings.side(each) == headings.side(name) is not None]
    at = names.index(name)
    return min(alike or candidates, key=lambda n: (names.index(n) > at, abs(names.index(n) - at)))


def _with_word(sample: FirstRows, free: list[str], words: frozenset[str]) -> str | None:
    own = (name for name in free if headings.words(name) & words and len(headings.words(name)) < 5)
    return next((name for name in own if sample.has_whole_numbers(name)), None)


def _side_of_periods(sample: FirstRows, name: str) -> str:
    """So many lengths after midnight, a period ends; unless they are counted from 0."""
    return "start" if 0 in sample.numbers(name) else "end"


def _of_periods(sample: FirstRows, date: tuple[str, ...], name: str) -> Stamp:
    """Of a single day, 24 periods could be the first half."""
    first, last = sample.numbers(name).min(), sample.numbers(name).max()
    length = INTERVALS_S.get(int(last + 1 - first)) if first in (0, 1) else None
    has_hours = headings.words(name) & headings.HOUR or sample.codes(*date).any()
    if length and (length < 3_600 or has_hours):
        return Stamp(date, Shape.MOMENT, name, length, _side_of_periods(sample, name))
    raise Question(
        f"the column {name!r} seems to number the intervals of a day. How long is each?",
        *(({"elapsed_unit": s}, f"{s // 60} minutes") for s in (1800, 900, 3600)),
        ({"ignore": [name]}, "it is no part of the time"),
        otherwise="Write the times of day in its place.",
    )


def _are_its_days(sample: FirstRows, date: tuple[str, ...], name: str) -> bool:
    """Whether the numbers are a spreadsheet's for these very dates."""
    day = standard(str(sample.chunk.columns[date[0]][0]), "dmy")[0][:10]
    return bool(day) and abs(np.datetime64(day).astype(int) + 25_569 - sample.numbers(name)[0]) < 2


def _within_the_day(
    sample: FirstRows, date: tuple[str, ...], free: list[str], has_unit: bool
) -> Stamp:
    """A date with the columns of numbers that give its time of day, if there are any."""
    if hour := _with_word(sample, free, headings.HOUR):
        later = [_with_word(sample, free, words) for words in (headings.MINUTE, headings.SECOND)]
        own = (hour, *(name for name in later if name and later[0]))
        hours = sample.numbers(hour)
        implied = None if later[0] else "end" if 24 in hours else "start" if 0 in hours else None
        if implied == "end" and hours.min() == 1 and hours.max() == 24:
            return _of_periods(sample, date, hour)  # these count on when the clocks change
        if hours.max(initial=0) <= 24:
            return Stamp((*date, *own), Shape.MOMENT, implied_side=implied)
    if period := hour or _with_word(sample, free, headings.PERIOD):
        if has_unit:
            return Stamp(date, Shape.MOMENT, period, implied_side=_side_of_periods(sample, period))
        if len(sample.texts(period)) > 1:
            return _of_periods(sample, date, period)
    for name in (n for n in free if sample.shape(n) is Shape.NUMBER and headings.names_a_time(n)):
        if has_unit:
            return Stamp(date, Shape.MOMENT, name)
        days = "several days" if sample.texts(date[-1])[1:] else "a day"
        is_of_a_day = 0 < sample.numbers(name).max(initial=0) <= _LAST_HHMMSS
        if is_of_a_day and not _are_its_days(sample, date, name):
            raise Question(
                f"the column {date[0]!r} holds {days}, but {name!r} is not a time of day. What are "
                "its numbers?",
                ({"time": [*date, name]}, "9.45 or 094500 is a quarter to ten"),
                ({"elapsed_unit": HHMM}, "945 is a quarter to ten"),
                ({"elapsed_unit": "h"}, "9.75 is a quarter to ten"),
                ({"elapsed_unit": "s"}, "they are the seconds since midnight"),
                ({"elapsed_unit": DAYS}, "they are fractions of the day"),
                ({"time": [name]}, "they are seconds, and the date does not matter"),
                otherwise="Write the times like 23:45:00, or drop the dates if they are seconds.",
            )
    return Stamp(date, Shape.DATE)


def _with_zone(stamp: Stamp, zones: list[str]) -> Stamp:
    """`zones` may also hold AM and PM. Each end of an interval may have its own."""
    own = tuple(name for name in zones if headings.side(name) in (None, stamp.side))
    has_clock = stamp.shape in (Shape.MOMENT, Shape.CLOCK)
    return stamp._replace(columns=stamp.columns + own * has_clock)


def stamps_in(sample: FirstRows, free: list[str], has_unit: bool) -> list[Stamp]:
    """In the order of their columns. `has_unit` says that the unit of an `elapsed` is stated."""
    shapes = _shapes(sample, free)
    of = {shape: [name for name in free if shapes[name] is shape] for shape in Shape}
    numeric, found = of[Shape.NUMBER], [Stamp((name,), Shape.MOMENT) for name in of[Shape.MOMENT]]
    dates: list[tuple[str, ...]] = [(name,) for name in of[Shape.DATE]]
    year = _with_word(sample, numeric, headings.YEAR)
    if year and not any(sample.codes(name).any() for name in of[Shape.MOMENT] + of[Shape.DATE]):
        parts = [year, *(_with_word(sample, numeric, w) for w in (headings.MONTH, headings.DATE))]
        dates += [tuple(filter(None, parts))] * all(parts)
    for clock in of[Shape.CLOCK]:
        first = _nearest(sample.names, clock, [own[0] for own in dates]) if dates else None
        date = next((own for own in dates if own[0] == first), ())
        found.append(Stamp((*date, clock), Shape.MOMENT if date else Shape.CLOCK))
    for date in (own for own in dates if not any(own[0] in each.columns for each in found)):
        is_alone = not any(
            s.shape is Shape.MOMENT and sample.codes(*s.columns).any() for s in found
        )
        found.append(_within_the_day(sample, date, numeric * is_alone, has_unit))
    taken = {name for each in found for name in (*each.columns, each.elapsed)}
    found += [
        Stamp((name,), Shape.NUMBER)
        for name in numeric
        if name not in taken and _is_numeric_time(sample, name)
    ]
    found = [_with_zone(each, of[Shape.ZONE]) for each in found]
    return sorted(found, key=lambda each: sample.names.index(each.columns[0]))


def _time_base(sample: FirstRows, name: str, seconds: tuple[str, ...]) -> int | None:
    """The count of a whole second, if the steps go on evenly from one second into the next."""
    counts = np.unique(sample.numbers(name))
    if len(counts) < 2 or len(set(sample.codes(*seconds))) < 2:
        return None
    whole = counts[-1] - counts[0] + np.median(np.diff(counts))
    fitting = (base for base in _TIME_BASES if abs(whole / base - 1) < 0.02)
    return next((base for base in fitting if counts[-1] < base), None)


def fraction_of(sample: FirstRows, seconds: tuple[str, ...], free: list[str]) -> str | None:
    """The column that has the fractions of a second, unless the times have their own."""
    has_own = any(standard(t, "dmy")[0][19:20] == "." for t in sample.texts(seconds[-1])[:200])
    if has_own or (
        sample.shape(seconds[-1]) is Shape.NUMBER and not sample.has_whole_numbers(seconds[-1])
    ):
        return None
    for name in (
        each for each in free if each not in seconds and sample.shape(each) is Shape.NUMBER
    ):
        if own := headings.words(name) & headings.FRACTIONS.keys():
            unit, numbers = max(headings.FRACTIONS[word] for word in own), sample.numbers(name)
            is_bare = headings.bare(name) in own or not unit or headings.words(name) & {"time"}
            if is_bare and len(numbers) and (not unit or numbers.max() * UNITS_S[unit] < 1):
                return name
    return None


def fraction_unit(sample: FirstRows, name: str, seconds: tuple[str, ...]) -> str | float:
    own = headings.words(heading_of(name)) & headings.FRACTIONS.keys()
    if unit := max((headings.FRACTIONS[word] for word in own), default=""):
        return unit
    if sample.numbers(name).max(initial=0) < 1:
        return "s"
    if base := _time_base(sample, name, seconds):
        return next((unit for unit, s in UNITS_S.items() if np.isclose(s * base, 1)), 1 / base)
    raise Question(
        f"the column {name!r} is added to the time. In what unit is it?",
        ({"elapsed_unit": "us"}, "microseconds"),
        ({"elapsed_unit": "ms"}, "milliseconds"),
        ({"elapsed_unit": 2.0**-24}, "any other, in seconds"),
        otherwise="Head it 'us' or 'ms'.",
    )
