"""Proposes the layout of a table that has a row for each day, and a column for each time of it."""

import re
from collections import defaultdict
from itertools import pairwise

from pydsse.errors import InputError
from pydsse.io.layouts import headings
from pydsse.io.layouts.layout import Layout
from pydsse.io.layouts.sample import TIMES, FirstRows, Shape, shape_of_text
from pydsse.io.layouts.stamps import INTERVALS_S
from pydsse.io.tables.chunks import heading_of
from pydsse.io.tables.clock import DAY_S
from pydsse.io.tables.questions import Question
from pydsse.io.tables.time_forms import are_spans
from pydsse.io.tables.time_texts import end_of_span, seconds_of_day, taken_apart

_NUMBERED = re.compile(r"(\D*?)_?(\d{1,3})")
_OF_A_DAY = (
    headings.PERIOD | headings.HOUR | {"half_hour", "hour_ending", "settlement_period", "qh"}
)


def times_in_headings(names: tuple[str, ...]) -> list[str]:
    """The time that each column is for. A last one at midnight is that of the next day."""
    texts = [heading_of(name) for name in names]
    texts = list(map(end_of_span, texts)) if are_spans(texts) else texts
    written = [taken_apart(text) for text in texts]
    if not all(own and own.clock and not own.day for own in written):
        return texts
    clocks = [own.clock for own in written if own]
    clocks[-1] = clocks[-1] if seconds_of_day(clocks[-1]) or len(clocks) < 2 else "24:00:00"
    for (_, earlier), (name, later) in pairwise(zip(names, clocks, strict=True)):
        if later < earlier and heading_of(name) == name:  # a repeat is of the hour in autumn
            raise InputError(
                f"The times of day in the header go back at {name!r}, so the day of those columns "
                "is unclear. Give each row one day, from midnight to midnight, in order."
            )
    return clocks


def _timed(free: list[str]) -> tuple[str, ...]:
    own = {name: end_of_span(heading_of(name)) for name in free if name[:1].isdigit()}
    return tuple(name for name, text in own.items() if shape_of_text(text) in TIMES)


def _numbered(free: list[str]) -> tuple[str, tuple[str, ...]]:
    """The longest run of columns such as HH1, HH2 and so on, and what stands before the numbers."""
    runs = defaultdict[str, list[tuple[int, str]]](list)
    for name in free:
        if found := _NUMBERED.fullmatch(headings.bare(name)):
            runs[found[1]].append((int(found[2]), name))
    start, run = max(runs.items(), key=lambda each: len(each[1]), default=("", []))
    numbers = [number for number, _ in run]
    is_whole = numbers in (list(range(len(run))), list(range(1, len(run) + 1)))
    return start, tuple(name for _, name in run) * is_whole


def _with_times(layout: Layout, values: tuple[str, ...]) -> Layout:
    clocks = times_in_headings(values)
    ends_the_day = clocks[-1].startswith("24") or are_spans([heading_of(n) for n in values])
    starts_the_day = clocks[0] == "00:00:00"
    stamp = None if ends_the_day == starts_the_day else "end" if ends_the_day else "start"
    return layout.filled(headings="times", values=values, stamp=stamp)


def with_day_rows(layout: Layout, sample: FirstRows, free: list[str]) -> Layout:
    """The layout as it is, if the headings are those of tags."""
    if layout.headings == "tags" or layout.time_of or sample.described:
        return layout
    timed = layout.values or _timed(free) if layout.headings == "times" else _timed(free)
    if layout.headings != "intervals" and (len(timed) > 1 or (timed and layout.headings)):
        return _with_times(layout, timed)
    start, run = _numbered(free)
    run, length = layout.values or run, INTERVALS_S.get(len(layout.values or run))
    if not layout.headings:
        days = sample.texts(layout.time[-1])[:50] if layout.time and not layout.elapsed else []
        written = [taken_apart(text) for text in days]
        has_days = days and all(own and own.day and not own.clock.strip("0:") for own in written)
        if not (length and has_days) or any(map(sample.is_listed, run)):
            return layout
        has_names = any(sample.shape(name) is Shape.TEXT for name in free if name not in run)
        if start not in _OF_A_DAY and not has_names and not sample.tags.whole:
            raise Question(
                f"the columns {run[0]!r} to {run[-1]!r} could be meters, or the intervals of each "
                "row's day.",
                ({"headings": "intervals"}, "they are intervals"),
                ({"headings": "tags"}, "they are meters"),
                otherwise="Head them with their times of day, or with names.",
            )
    own = {"headings": "intervals", "values": run or tuple(free), "stamp": "end"}
    return layout.filled(**own, elapsed_unit=length or DAY_S / max(len(run or free), 1))
