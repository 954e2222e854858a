"""Proposes which columns hold values, and the names and units of those."""

import re
from collections import Counter, defaultdict

import numpy as np

from pydsse.errors import listing
from pydsse.io.layouts import headings
from pydsse.io.layouts.flag_columns import likely_flags, possible_flags, with_flags
from pydsse.io.layouts.flags import verdict
from pydsse.io.layouts.layout import Layout
from pydsse.io.layouts.name_columns import name_columns, require_names, with_tariff_rows
from pydsse.io.layouts.sample import FirstRows, Shape, is_counter
from pydsse.io.layouts.tags import column_name, unit_in_heading
from pydsse.io.tables.chunks import heading_of, tidy
from pydsse.io.tables.numbers import is_blank, is_number
from pydsse.io.tables.questions import Question
from pydsse.io.tables.units import find_unit, split_unit
from pydsse.io.tables.values import STATES

_PLACE = ("meter", "kind", "bus", "to_bus", "branch", "phase")
_GROUPED_OR_WHOLE = re.compile(r"-?[1-9]\d{0,2}(\.\d{3})?|0")
_EXCLUSIVE_SHARE = 0.8  # of the rows: only an interval in which the tariff changes has two


def _could_be_readings(sample: FirstRows, name: str) -> bool:
    """Of a column of words. Under "Messwert" they may name the quantity."""
    return any(is_number(text) or tidy(text) in STATES for text in sample.texts(name))


def _value_column(layout: Layout, sample: FirstRows) -> str | None:
    """Of a long table. "Value" twice is of two tags."""
    free = sample.unused(layout)
    if not (name := sample.headed(headings.VALUE, free)) or f"{name} #2" in sample.names:
        return None
    if sample.shape(name) is Shape.TEXT and not _could_be_readings(sample, name):
        return None
    others = (
        n for n in free if n != name and headings.flag_owner(n) is None and not sample.is_listed(n)
    )
    has_names = any(
        sample.shape(n) is Shape.TEXT or headings.bare(n) in headings.METER for n in others
    )
    return name if layout.meter or has_names else None


def _without_strays(layout: Layout, sample: FirstRows, values: tuple[str, ...]) -> tuple[str, ...]:
    """Of the columns that the list lacks, those go that could be flags.

    If the list names the rows and no column, only one column can count.
    """
    if len(values) < 2:
        return values
    unlisted = [name for name in values if not sample.is_listed(name)]
    strays = likely_flags(sample, unlisted)
    strays |= possible_flags(sample, unlisted if sample.tags.whole else [])
    if sample.tags.whole and layout.meter and len(unlisted) == len(values):
        with_units = [name for name in values if split_unit(name)[1] or find_unit(name)]
        counters = {name for name in values if is_counter(sample.numbers(name))}
        strays |= {*values} - {*with_units} if len(with_units) == 1 else counters
    return tuple(name for name in values if name not in strays) or values


def _holds_values(layout: Layout, sample: FirstRows, name: str) -> bool:
    """One that is all "Bad" is a dead tag's, but such a word in a few rows is a mark."""
    if layout.time_of and not layout.time and name not in layout.time_of:
        return False
    if not heading_of(name):
        return name in layout.names or name in layout.time_of
    if sample.is_listed(name) or sample.shape(name) is Shape.NUMBER:
        return True
    if sample.shape(name) is Shape.EMPTY:
        if headings.words(name) & headings.REMARKS:
            return False
        is_marked = any(verdict(text) is False for text in sample.texts(name))
        return not (is_marked and is_blank(sample.chunk.columns[name]).any())
    return any(tidy(text) in STATES for text in sample.texts(name)[:5])


def _value_columns(layout: Layout, sample: FirstRows) -> tuple[str, ...]:
    if values := tuple(n for n in sample.unused(layout) if _holds_values(layout, sample, n)):
        return _without_strays(layout, sample, values)
    raise Question(
        f"no column of values is found among {listing(map(repr, sample.names))}.",
        ({"values": sample.names[-1:]}, "the columns that hold the readings"),
        otherwise="Write each value without its unit.",
    )


def _with_unit_and_sigma(layout: Layout, sample: FirstRows) -> Layout:
    """Where each column is a tag, one of numbers is that too, whatever it is called."""
    among = [*sample.unused(layout), *(layout.meter or ())]
    unit, sigma = sample.headed(headings.UNIT, among), sample.headed(headings.SIGMA, among)
    if layout.meter or layout.headings:
        return layout.filled(unit=unit, sigma=sigma)
    return layout.filled(unit=unit if unit and sample.shape(unit) is Shape.TEXT else None)


def with_meters(layout: Layout, sample: FirstRows) -> Layout:
    """With the columns of flags, of names and of values, found in that order."""
    layout = with_flags(layout, sample, bool(sample.described or _value_column(layout, sample)))
    if own := sample.described:
        names = tuple(own[role] for role in _PLACE if role in own)
        roles = {"meter": names, "unit": own.get("unit"), "sigma": own.get("sigma")}
        return layout.filled(values=(own["value"],), **roles)
    if value := _value_column(layout, sample):
        layout = layout.filled(values=(value,))
    if layout.meter is None:
        time = tuple(name for name in layout.time_columns if name != layout.received)
        free = [] if layout.time_of else sample.unused(layout)
        layout = layout.with_(meter=name_columns(sample, free, time, bool(value)))
    require_names(sample, layout.meter or ())
    layout = _with_unit_and_sigma(with_tariff_rows(layout, sample), sample)
    return layout if layout.values else layout.with_(values=_value_columns(layout, sample))


def with_names(layout: Layout, sample: FirstRows, below: list[dict[str, str]]) -> Layout:
    """Headings that repeat are told apart by the row above them, or by one `below`."""
    values = layout.values or ()
    names = {name: column_name(layout, name) for name in values}
    if layout.headings or len(set(names.values())) == len(names):
        return layout
    above, filled = dict(zip(sample.names, sample.chunk.origin.above, strict=False)), {}
    last = ""
    for name in sample.names:
        filled[name] = last = above.get(name, "").strip() or last
    options = [{n: f"{names[n]}.{row.get(n, '')}".rstrip(".") for n in values} for row in below]
    options += [filled, {n: f"{filled[n]}.{names[n]}".lstrip(".") for n in values}]
    for option in options:
        if len({option[name] for name in values} - {""}) == len(values):
            return layout.with_(names={name: option[name] for name in values} | layout.names)
    twice = [name for name in values if Counter(names.values())[names[name]] > 1][:4]
    raise Question(
        f"two columns named {names[twice[0]]} hold values. Whose are they?",
        ({"names": {name: f"tag{n}" for n, name in enumerate(twice, 1)}}, "a tag for each"),
        ({"ignore": twice[1:2]}, "the second does not matter"),
        otherwise="Give each a heading of its own.",
    )


def with_units(layout: Layout, below: list[dict[str, str]]) -> Layout:
    """From the rows of units `below` the header, or else from the headings."""
    if layout.headings:
        return layout
    names = {name: column_name(layout, name) for name in layout.values or ()}
    every = set(names.values())
    units = {name: unit_in_heading(own, every) for name, own in names.items()}
    units |= {n: own for n, own in names.items() if layout.meter and find_unit(own)}
    for row in (row for row in below if any(map(find_unit, row.values()))):
        units |= {name: row[name] for name in names if row.get(name)}
    return layout.with_(units={name: unit for name, unit in units.items() if unit} | layout.units)


def with_tariffs(layout: Layout, sample: FirstRows) -> Layout:
    """Columns such as Day and Night, of which one at a time is filled."""
    groups = defaultdict[str | None, list[str]](list)
    for name in () if layout.tariffs is not None or layout.time_of else layout.values or ():
        groups[headings.without_tariff(name)].append(name)

    def take_turns(names: list[str]) -> bool:
        filled = sum(~is_blank(sample.chunk.columns[name]) for name in names)
        return bool(np.sum(filled == 1) >= _EXCLUSIVE_SHARE * np.count_nonzero(filled) > 0)

    found = [
        tuple(own)
        for rest, own in groups.items()
        if rest is not None and own[1:] and take_turns(own)
    ]
    return layout.filled(tariffs=tuple(found) or None)


def ask_about_thousands(layout: Layout, sample: FirstRows) -> None:
    """One tag has 987 and 1.234, in a file whose semicolons suggest a decimal comma."""
    if sample.chunk.origin.separator != ";" or layout.meter or sample.reader.decimal:
        return
    for name in layout.values or ():
        if not _GROUPED_OR_WHOLE.fullmatch(str(sample.chunk.columns[name][0])):
            continue
        texts = sample.texts(name)
        grouped = [text for text in texts if "." in text]
        has_hundreds = any(len(text.lstrip("-")) == 3 for text in texts)
        if grouped and has_hundreds and all(map(_GROUPED_OR_WHOLE.fullmatch, texts)):
            raise Question(
                f"the point of {grouped[0]} in the column {name!r} could part the thousands.",
                ({"decimal": "comma"}, "it does"),
                ({"decimal": "point"}, "it is the decimal mark"),
                otherwise="Pass --decimal comma or --decimal point.",
            )
