"""Proposes the layout of a table that has a row for each day, and a column for each time of it."""

import re
from collections import defaultdict
from itertools import pairwise

from pydsse.errors import InputError, listing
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
_AROUND_A_CLOCK = re.compile(r"(\D*)([0-2]?\d)[:.h]?([0-5]\d)(\D*)")
_OF_A_DAY = (
    headings.PERIOD | headings.HOUR | {"half_hour", "hour_ending", "settlement_period", "qh"}
)


def _clock_in(name: str) -> tuple[str, str]:
    """The rest of a heading such as "kWh 0:30" or "E_0030", and its time of day. Or all of it."""
    found = _AROUND_A_CLOCK.fullmatch(heading := heading_of(name))
    if found and shape_of_text(heading) not in TIMES:
        return found[1] + found[4], f"{found[2]}:{found[3]}"
    return "", heading


def _is_last_minute(clocks: list[str]) -> bool:
    """Where 23:59 stands for the end of the day."""
    return clocks[-1].startswith("23:59") and seconds_of_day(clocks[-2]) % 300 == 0


def times_in_headings(names: tuple[str, ...]) -> list[str]:
    """The time that each column is for. A last one at midnight is that of the next day."""
    texts = [_clock_in(name)[1] for name in names]
    texts = list(map(end_of_span, texts)) if are_spans(texts) else texts
    written = [taken_apart(text) for text in texts]
    if not all(own and own.clock and not own.day for own in written):
        return texts
    clocks = [own.clock for own in written if own]
    if len(clocks) > 1 and (clocks[-1] == "00:00:00" or _is_last_minute(clocks)):
        clocks[-1] = "24:00:00"
    for (_, earlier), (name, later) in pairwise(zip(names, clocks, strict=True)):
        if later < earlier and heading_of(name) == name:  # a repeat is of the hour in autumn
            raise InputError(
                f"The times of day in the header go back at {name!r}, so the day of those columns "
                "is unclear. Give each row one day, from midnight to midnight, in order."
            )
    return clocks


def _fill_a_day(names: list[str]) -> bool:
    """Whether they have its times of day in even steps, unlike tags that only end in numbers."""
    texts = [_clock_in(name)[1] for name in names]
    if len(texts) not in INTERVALS_S or not all(shape_of_text(t) is Shape.CLOCK for t in texts):
        return False
    steps = [seconds_of_day(b) - seconds_of_day(a) for a, b in pairwise(texts[:-1])]
    return set(steps) == {DAY_S / len(texts)}


def _only(runs: list[tuple[str, ...]]) -> tuple[str, ...]:
    if len(runs) > 1:
        raise Question(
            f"each day has several sets of values, from {listing(repr(own[0]) for own in runs)} "
            "on, and only one can be read.",
            *(({"values": own}, "these") for own in runs[:2]),
            otherwise="Give each set rows of its own, and a column that names it.",
        )
    return runs[0] if runs else ()


def _has_only_days(layout: Layout, sample: FirstRows) -> bool:
    days = sample.texts(layout.time[-1])[:50] if layout.time and not layout.elapsed else []
    written = [taken_apart(text) for text in days]
    return bool(days) and all(own and own.day and not own.clock.strip("0:.") for own in written)


def _timed(free: list[str], has_days: bool) -> tuple[str, ...]:
    """Headings such as "0030" are times only beside dates that have none."""
    own = {name: end_of_span(heading_of(name)) for name in free if name[:1].isdigit()}
    plain = tuple(name for name, text in own.items() if shape_of_text(text) in TIMES)
    if plain or not has_days:
        return plain
    runs = defaultdict[str, list[str]](list)
    for name in (n for n in free if _clock_in(n)[1] != heading_of(n) and _is_no_flag(n)):
        runs[_clock_in(name)[0]].append(name)
    return _only([tuple(run) for run in runs.values() if _fill_a_day(run)])


def _is_no_flag(name: str) -> bool:
    return headings.flag_owner(name) is None


def _numbered(free: list[str]) -> dict[str, tuple[str, ...]]:
    """The longest runs of columns such as HH1, HH2 and so on, by what stands before the numbers."""
    runs = defaultdict[str, list[tuple[int, str]]](list)
    for name in filter(_is_no_flag, free):
        if found := _NUMBERED.fullmatch(headings.bare(name)):
            runs[found[1]].append((int(found[2]), name))
    count = max(map(len, runs.values()), default=0)
    whole = (list(range(count)), list(range(1, count + 1)))
    own = {start: run for start, run in runs.items() if [number for number, _ in run] in whole}
    return {start: tuple(name for _, name in run) for start, run in own.items()}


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
    has_days = _has_only_days(layout, sample)
    timed = _timed([*(layout.values or free)], has_days)
    timed = layout.values or timed if layout.headings == "times" else timed
    is_timed = len(timed) > 1 or (timed and layout.headings)
    if layout.headings != "intervals" and is_timed:
        return _with_times(layout, timed)
    runs = _numbered(free)
    start, run = next(iter(runs.items()), ("", ()))
    run, length = layout.values or run, INTERVALS_S.get(len(layout.values or run))
    if not layout.headings:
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
    run = layout.values or _only(list(runs.values()))
    own = {"headings": "intervals", "values": run or tuple(free), "stamp": "end"}
    return layout.filled(**own, elapsed_unit=length or DAY_S / max(len(run or free), 1))
