"""Asks about whatever else in a table could complete or contradict the proposed time."""

import re
from collections.abc import Iterator
from datetime import datetime

import numpy as np

from pydsse.io.layouts import headings
from pydsse.io.layouts.layout import Layout
from pydsse.io.layouts.sample import FirstRows, Shape
from pydsse.io.tables.dialect import find_zone
from pydsse.io.tables.questions import Question
from pydsse.io.tables.time_forms import DATES, SPANS, epoch_unit, zone_in_heading
from pydsse.io.tables.time_texts import standard
from pydsse.io.tables.units import split_unit

_HAS_A_CLOCK = re.compile(r"(?<![\d:-])\d\d?:[0-5]\d(?![.\d])")
_LOOKED_AT = 24


def _could_be_a_clock(sample: FirstRows, name: str) -> bool:
    texts = sample.texts(name)[:_LOOKED_AT] if sample.shape(name) is Shape.TEXT else []
    is_headed = headings.names_a_time(name) or headings.bare(name) in headings.HOUR
    return len(texts) > 1 and (is_headed or all(map(_HAS_A_CLOCK.search, texts)))


def _could_be_a_date(sample: FirstRows, name: str, has_clock: bool) -> bool:
    """One date for all rows matters only beside times of day."""
    texts = sample.texts(name)[:_LOOKED_AT]
    if split_unit(name)[1] or len(texts) < 2 - has_clock:
        return False
    if sample.shape(name) is Shape.NUMBER and not sample.has_whole_numbers(name):
        return False
    if headings.bare(name) in (*headings.DATE, "doy"):
        return len(texts) > 1 or any(map(str.isdigit, texts[0]))
    if sample.shape(name) is not Shape.NUMBER or headings.words(name) & headings.NAME_PARTS:
        return False
    numbers = sample.numbers(name)
    return min(len(texts), len(numbers)) > 1 and all(map(epoch_unit, np.quantile(numbers, [0, 1])))


def ask_about_missing_parts(layout: Layout, sample: FirstRows, free: list[str]) -> None:
    """A time without its date or its time of day, beside a column that may hold what it lacks."""
    time = layout.time or ()
    shapes = set(map(sample.shape, time))
    if layout.time_of or layout.elapsed or shapes & {Shape.MOMENT, Shape.NUMBER, Shape.TEXT}:
        return
    for name in (each for each in free if each not in layout.used):
        lacks_date = Shape.DATE not in shapes and not layout.day
        if lacks_date and _could_be_a_date(sample, name, Shape.CLOCK in shapes):
            whole = [name, *time]
        elif Shape.CLOCK not in shapes and _could_be_a_clock(sample, name):
            whole = [*time, name]
        else:
            continue
        raise Question(
            f"the column {name!r}, with cells such as {sample.texts(name)[0][:40]!r}, could "
            "belong to the time, but its form is not plain.",
            ({"time": whole}, 'it does; give time_format too if need be, such as "%d%m%y %H:%M"'),
            ({"ignore": [name]}, "it does not matter"),
            otherwise="Write the times like 2026-03-31 14:05:00.",
        )


def _zones_named(layout: Layout, sample: FirstRows, below: list[dict[str, str]]) -> Iterator[str]:
    """Over the header, under the time's heading, and in the columns that are not used."""
    yield from sample.chunk.origin.above
    yield from (row.get(name, "") for row in below for name in layout.time_columns)
    for name in sample.unused(layout):
        if sample.shape(name) in (Shape.TEXT, Shape.ZONE) and len(texts := sample.texts(name)) == 1:
            yield texts[0]


def _offsets(zone: str) -> list[object]:
    return [datetime(2020, month, 1, tzinfo=find_zone(zone)).utcoffset() for month in (1, 7)]


def ask_about_zones(layout: Layout, sample: FirstRows, below: list[dict[str, str]]) -> None:
    """The zone that was given for all files may not be the one that this file names."""
    given, time = layout.timezone, layout.time or ()
    if not (given and time) or layout.time_format not in (DATES, SPANS):
        return
    first = " ".join(str(sample.chunk.columns[name][0]) for name in time)
    if not np.isnan(standard(first, layout.date_order)[1]) or zone_in_heading(" ".join(time), None):
        return
    for text in _zones_named(layout, sample, below):
        if (named := zone_in_heading(text, given)) and _offsets(named) != _offsets(given):
            raise Question(
                f"{text[:60]!r} names another time zone than {given}. In which are its times?",
                *(({"timezone": zone}, "in this one") for zone in (named, given)),
                otherwise="Write each time with its offset.",
            )


def fixed_zone_notes(layout: Layout) -> list[str]:
    """People write CET or EST for their clocks in summer too."""
    named = re.search(r"\b(CET|MEZ|EET|WET|[EMP]ST|AEST)\b", " ".join(layout.time or ()))
    if not (named and (layout.timezone or "").startswith("UTC")):
        return []
    return [
        f"{named[0]} is taken as {layout.timezone} all year. If the times follow summer time, pass "
        "the --timezone of their place."
    ]
