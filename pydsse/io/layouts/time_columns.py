"""Proposes which columns give the time, and asks about any other that gives another time."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np

from pydsse.arrays import Floats
from pydsse.errors import listing
from pydsse.io.layouts import headings
from pydsse.io.layouts.layout import Layout
from pydsse.io.layouts.sample import TIMES, FirstRows, Shape
from pydsse.io.layouts.stamps import Stamp, fraction_of, fraction_unit, stamps_in
from pydsse.io.layouts.time_doubts import ask_about_missing_parts
from pydsse.io.tables.chunks import heading_of, tidy
from pydsse.io.tables.clock import DAY_S, Clock
from pydsse.io.tables.dialect import DateOrder
from pydsse.io.tables.numbers import factorised
from pydsse.io.tables.parse_errors import ParseErrors
from pydsse.io.tables.questions import Question
from pydsse.io.tables.time_forms import (
    DATES,
    SPANS,
    TimeForm,
    epoch_unit,
    proposed_form,
    zone_in_heading,
)
from pydsse.io.tables.times import Times, joined_times

_COMPARED = 200  # rows
_WIDEST_OFFSET_S = 14 * 3_600


def _seconds(
    sample: FirstRows, stamp: Stamp, order: DateOrder | None
) -> tuple[Floats, Clock | None]:
    """Since 1970, in rows from all over the sample. NaN where they cannot be read."""
    chunk = sample.chunk[np.unique(np.linspace(0, len(sample) - 1, _COMPARED).astype(int))]
    times = Times(ParseErrors(""), sample.reader)
    places = times.add(joined_times([chunk.columns[name] for name in stamp.columns]), chunk.rows)
    for own in (TimeForm(order=order), TimeForm(order="ymd"), TimeForm(order="dmy")):
        with suppress(Question):
            clock = times.finish(proposed_form(own, stamp.columns[-1], times.texts, sample.reader))
            seconds = times.of_rows(places, chunk.rows) + (clock.since_1970 if clock else 0)
            if clock:
                return np.where(np.isfinite(seconds), seconds, np.nan), clock
    return np.full(len(chunk.rows), np.nan), None


def _names_its_zone(stamp: Stamp, clock: Clock | None) -> bool:
    is_universal = clock and (
        "with a" in clock.kind or (epoch_unit(clock.since_1970) and clock.kind == "seconds")
    )
    heading = " ".join(stamp.columns)
    return bool(is_universal or zone_in_heading(heading, None) or "local" in heading.lower())


def _says_the_same(sample: FirstRows, chosen: Stamp, other: Stamp, stated: Layout) -> bool:
    """Whether the other adds nothing: it is the same time in another form, or one for all rows."""
    (first, clock), (second, other_clock) = (
        _seconds(sample, s, stated.date_order) for s in (chosen, other)
    )
    if not len(gaps := (second - first)[np.isfinite(second - first)]):
        return False
    if other.shape is Shape.CLOCK:
        gaps = (gaps + DAY_S / 2) % DAY_S - DAY_S / 2
    is_one = not sample.codes(*other.columns).any() and sample.codes(*chosen.columns).any()
    counts_on = Shape.NUMBER in (chosen.shape, other.shape) and np.ptp(gaps) < 1.5
    has_zone = _names_its_zone(chosen, clock) or _names_its_zone(other, other_clock)
    offsets = (900 * np.rint(gaps / 900)).clip(-_WIDEST_OFFSET_S, _WIDEST_OFFSET_S) * has_zone
    is_day = other.shape is Shape.DATE and np.abs(gaps).max() <= DAY_S + _WIDEST_OFFSET_S
    return bool(
        is_one or is_day or np.abs(gaps - offsets).max() < 1 or (counts_on and abs(gaps[0]) > DAY_S)
    )


def _rank(stamp: Stamp) -> tuple[bool, ...]:
    names = stamp.columns
    return (
        stamp.shape is not Shape.DATE,
        stamp.shape is not Shape.CLOCK,
        "time" in map(tidy, names),
        any(map(headings.names_a_time, names)),
        "utc" in tidy(" ".join(names)),
        len(names) > 1 or bool(stamp.elapsed),
    )


def _time_for_each_tag(sample: FirstRows, stamps: list[Stamp], others: list[str]) -> Layout | None:
    """Like headings of times, each before or each after its own columns of values."""
    values = [name for name in others if sample.shape(name) in (Shape.NUMBER, Shape.EMPTY)]
    values = [name for name in values if heading_of(name) and headings.flag_owner(name) != ""]
    starts = [sample.names.index(stamp.columns[0]) for stamp in stamps]
    owner = np.searchsorted(starts, [sample.names.index(name) for name in values])
    owner = owner - (len(owner) and owner.min() > 0)
    if set(owner.tolist()) != set(range(len(stamps))):
        return None
    time_of = {name: stamps[at].columns for name, at in zip(values, owner.tolist(), strict=True)}

    def kind_of(stamp: Stamp) -> frozenset[str]:
        own = (name for name, columns in time_of.items() if columns == stamp.columns)
        theirs = {word for name in own for word in tidy(name).split("_")}
        words = frozenset(re.split(r"[_\d]+", tidy(heading_of(stamp.columns[-1])))) - {""}
        return words - {re.sub(r"\d+", "", word) for word in theirs}

    alike = len({kind_of(stamp) for stamp in stamps}) == 1
    alike &= len({zone_in_heading(" ".join(stamp.columns), None) for stamp in stamps}) == 1
    return Layout(time=(), time_of=time_of).with_(stamp=stamps[0].side) if alike else None


def _of_the_rows(sample: FirstRows, stamps: list[Stamp]) -> list[Stamp]:
    """Without the start and the end of the whole export, which are the same in every row."""
    varying = [each for each in stamps if each.elapsed or sample.codes(*each.columns).any()]
    return [each for each in stamps if each in varying or not each.side] if varying else stamps


def _of_an_interval(stamps: list[Stamp]) -> tuple[Stamp, Stamp] | None:
    whole = sorted((each for each in stamps if not each.elapsed), key=_rank, reverse=True)
    start, end = (next((s for s in whole if s.side == side), None) for side in ("start", "end"))
    return (start, end) if start and end and start.shape is end.shape else None


def _without_stamps(sample: FirstRows, free: list[str]) -> Layout:
    """A heading that names a time is believed, so that its faulty cells are reported."""
    if named := [
        n for n in free if headings.names_a_time(n) and sample.shape(n) is not Shape.EMPTY
    ]:
        return Layout(time=(named[0],))
    first, is_long = sample.names[0], "value" in map(headings.bare, sample.names)
    if first in free and not heading_of(first) and sample.shape(first) is Shape.NUMBER:
        steps = np.diff(sample.numbers(first))
        if not is_long or ((steps >= 0).all() and (steps == 0).any() and steps.any()):
            return Layout(time=(first,))
    return Layout(time=())


def _chosen(sample: FirstRows, stated: Layout, stamps: list[Stamp]) -> Layout:
    taken = {name for each in stamps for name in (*each.columns, each.elapsed)}
    others = [name for name in sample.names if name not in taken | stated.used]
    if stamps[1:] and not sample.described and (own := _time_for_each_tag(sample, stamps, others)):
        return own
    likely = _of_the_rows(sample, stamps)
    start, end = _of_an_interval(likely) or (max(likely, key=_rank), None)

    def is_rival(other: Stamp) -> bool:
        used = filter(None, (start, end))
        return not any(_says_the_same(sample, own, other, stated) for own in used)

    rivals = list(filter(is_rival, (each for each in stamps if each not in (start, end))))
    temperatures = [
        s for s in rivals if s.shape is Shape.NUMBER and headings.bare(s.columns[0]) == "t"
    ]
    if rivals := [each for each in rivals if each not in temperatures]:
        options = [start, *rivals[:3]]
        raise Question(
            f"{listing(repr(' and '.join(each.columns)) for each in options)} all hold times. At "
            "which of them were the readings taken?",
            *(
                ({"time": each.columns}, "this one, and the others do not matter")
                for each in options
            ),
            otherwise="Drop the others.",
        )
    own = Layout(time=start.columns, end=end and end.columns, elapsed=start.elapsed)
    own = own.with_(elapsed_unit=start.unit, stamp=None if end else start.side)
    spare = taken - {None, *own.time_columns} - {each.columns[0] for each in temperatures}
    return own.with_(ignore=tuple(name for name in sample.names if name in spare))


def _holds_arrivals(sample: FirstRows, name: str) -> bool:
    """Beside "Delivered", "Received" is an energy."""
    return tidy(name) == "received" and not (
        sample.shape(name) is Shape.NUMBER and "delivered" in map(headings.bare, sample.names)
    )


def with_time_columns(stated: Layout, sample: FirstRows, free: list[str]) -> Layout:
    """`free` are the columns that have no other role."""
    is_long = bool(sample.described or sample.headed(headings.METER, sample.names))
    late = is_long and next((name for name in free if _holds_arrivals(sample, name)), None)
    layout = stated.filled(received=late or None)
    free = [name for name in free if name != layout.received]
    if layout.time is not None or layout.time_of:
        own = Layout(time=(), ignore=tuple(name for name in free if sample.shape(name) in TIMES))
        own = own.with_(stamp=None if layout.end else headings.side(*(layout.time or ())))
    elif stamps := stamps_in(sample, free, layout.elapsed_unit is not None and not layout.elapsed):
        own = _chosen(sample, layout, stamps)
    else:
        own = _without_stamps(sample, free)
    layout = own.overlaid(layout)
    if stated.time is None:
        ask_about_missing_parts(layout, sample, free)
    if layout.time and not layout.end and layout.headings in (None, "tags"):
        layout = layout.filled(elapsed=fraction_of(sample, layout.time, free))
    if layout.elapsed and layout.elapsed_unit is None:
        layout = layout.with_(elapsed_unit=fraction_unit(sample, layout.elapsed, layout.time or ()))
    return layout.with_(
        ignore=tuple(name for name in layout.ignore if name not in layout.time_columns)
    )


def with_time_form(
    layout: Layout,
    sample: FirstRows,
    zone: str | None,
    usual_unit: str | None,
    whole: Callable[[list[tuple[str, ...]]], Iterable[Iterable[str]]],
) -> Layout:
    """`zone` is for times whose heading names none. `whole` gives all cells of some stamps."""
    stamps = list(dict.fromkeys(filter(None, (layout.time, *layout.time_of.values()))))
    columns = (joined_times([sample.chunk.columns[name] for name in own]) for own in stamps)
    texts = [text for column in columns for text in factorised(column)[1]]
    if layout.headings == "times" and not stamps:
        texts = list(map(heading_of, layout.values or ()))
    elif not stamps:
        return layout
    elif layout.headings == "times":
        layout = layout.filled(time_format=DATES)
    heading = heading_of(stamps[0][-1]) if stamps else ""
    form = proposed_form(
        layout.time_form, heading, texts, sample.reader, lambda: whole(stamps), usual_unit
    )
    zones = (zone_in_heading(name, zone) for name in reversed(stamps[0] if stamps else ()))
    own_zone = next(filter(None, zones), zone)
    layout = layout.with_(stamp="end") if form.format == SPANS else layout
    return layout.with_(time_format=form.format, date_order=form.order).filled(timezone=own_zone)
