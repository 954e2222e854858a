"""Proposes which columns hold values and which their flags, and the names and units of those."""

from collections import Counter, defaultdict

import numpy as np

from pydsse.errors import listing
from pydsse.io.layouts import headings
from pydsse.io.layouts.flags import flag_key, verdict
from pydsse.io.layouts.layout import Layout
from pydsse.io.layouts.name_columns import name_columns
from pydsse.io.layouts.sample import FirstRows, Shape, is_counter
from pydsse.io.layouts.tags import column_name, unit_in_heading
from pydsse.io.tables.chunks import heading_of, tidy
from pydsse.io.tables.numbers import is_blank
from pydsse.io.tables.questions import Question
from pydsse.io.tables.units import find_unit, split_unit
from pydsse.io.tables.values import STATES

_TWO_STATES = {"0", "1", "-1", "true", "false"}
_FEW_FLAGS = 3  # more such columns are those of switches
_EXCLUSIVE_SHARE = 0.8  # of the rows: only an interval in which the tariff changes has two


def _free(layout: Layout, sample: FirstRows) -> list[str]:
    taken = layout.used | set(sample.described.values())
    return [name for name in sample.names if name not in taken]


def _holds_verdicts(sample: FirstRows, name: str) -> bool:
    """Words such as Good and Bad are flags, whatever their heading."""
    if sample.shape(name) is not Shape.TEXT or len(texts := sample.texts(name)) > 20:
        return False
    verdicts = [verdict(text) if len(text) > 1 else None for text in texts]
    return True in verdicts and None not in verdicts


def _flag_columns(sample: FirstRows, free: list[str], is_long: bool) -> dict[str, str | None]:
    """Each with its owner as `headings.flag_owner` has it; None if only its cells tell."""
    found: dict[str, str | None] = {}
    for name in (each for each in free if is_long or not sample.is_listed(each)):
        owner = headings.flag_owner(name)
        has_fractions = (
            owner is not None
            and sample.shape(name) is Shape.NUMBER
            and not sample.has_whole_numbers(name)
        )
        if _holds_verdicts(sample, name) or (owner is not None and not has_fractions):
            found[name] = owner
    return found


def with_flags(layout: Layout, sample: FirstRows) -> Layout:
    """A column such as "Breaker status" that belongs to no other is a tag of its own."""
    if layout.quality is not None:
        return layout
    free, is_long = _free(layout, sample), bool(sample.described or _value_column(layout, sample))
    flags = _flag_columns(sample, free, is_long)
    values = [n for n in sample.names if n in (layout.values or free) and n not in flags]
    by_name = {tidy(split_unit(heading_of(name))[0]): name for name in values}
    unowned = [
        n
        for n, own in flags.items()
        if not own or (own not in by_name and _holds_verdicts(sample, n))
    ]
    before = {name: sample.names[sample.names.index(name) - 1] for name in unowned}
    follow_values = len(unowned) > 1 and not is_long and all(n in values for n in before.values())
    owners = {name: by_name[own] for name, own in flags.items() if own in by_name and own}
    owners |= before if follow_values else {}
    shared = [] if follow_values else unowned
    shared += [
        n for n, own in flags.items() if is_long and own in ("value", "reading", "read", "data")
    ]
    return layout.with_(quality=tuple(shared), quality_of=owners | layout.quality_of)


def _value_column(layout: Layout, sample: FirstRows) -> str | None:
    """Of a long table. "Value" twice is of two tags."""
    name = sample.headed(headings.VALUE, _free(layout, sample))
    has_names = layout.meter or any(
        sample.shape(each) is Shape.TEXT or headings.bare(each) in headings.METER
        for each in _free(layout, sample)
        if each != name and headings.flag_owner(each) is None and not sample.is_listed(each)
    )
    return name if name and has_names and f"{name} #2" not in sample.names else None


def _could_be_a_flag(sample: FirstRows, name: str) -> bool:
    """It takes two values such as 0 and 1, and its heading names no switch."""
    if headings.words(name) & headings.SWITCHES or split_unit(name)[1]:
        return False
    first = flag_key(str(sample.chunk.columns[name][0]))
    return (
        first in _TWO_STATES
        and len(own := {*map(flag_key, sample.texts(name)[:9])}) > 1
        and own <= _TWO_STATES
    )


def _without_strays(layout: Layout, sample: FirstRows, values: tuple[str, ...]) -> tuple[str, ...]:
    """Of the columns that the list lacks, those go that number the rows or could be flags."""
    if not sample.tags.whole or len(values) < 2:
        return values
    unlisted = [name for name in values if not sample.is_listed(name)]
    flags = [name for name in unlisted if _could_be_a_flag(sample, name)]
    strays = flags * (len(flags) <= _FEW_FLAGS)
    if layout.meter and len(unlisted) == len(
        values
    ):  # the list names the rows, so one column counts
        with_units = [n for n in values if split_unit(n)[1] or find_unit(n)]
        counters = [name for name in values if is_counter(sample.numbers(name))]
        strays += [n for n in values if n not in with_units] if len(with_units) == 1 else counters
    return tuple(name for name in values if name not in strays) or values


def _value_columns(layout: Layout, sample: FirstRows) -> tuple[str, ...]:
    def holds_values(name: str) -> bool:
        if not heading_of(name):
            return name in layout.names or name in layout.time_of
        if sample.is_listed(name) or sample.shape(name) in (Shape.NUMBER, Shape.EMPTY):
            return True
        return any(tidy(text) in STATES for text in sample.texts(name)[:5])

    timed = (
        n for n in _free(layout, sample) if layout.time or not layout.time_of or n in layout.time_of
    )
    if values := tuple(filter(holds_values, timed)):
        return _without_strays(layout, sample, values)
    raise Question(
        f"no column of values is found among {listing(map(repr, sample.names))}.",
        ({"values": sample.names[-1:]}, "the columns that hold the readings"),
        otherwise="Write each value without its unit.",
    )


def with_meters(layout: Layout, sample: FirstRows) -> Layout:
    if own := sample.described:
        names = (
            own[role]
            for role in ("meter", "kind", "bus", "to_bus", "branch", "phase")
            if role in own
        )
        roles = {"meter": tuple(names), "unit": own.get("unit"), "sigma": own.get("sigma")}
        return layout.filled(values=(own["value"],), **roles)
    if value := _value_column(layout, sample):
        layout = layout.filled(values=(value,))
    if layout.meter is None:
        time = tuple(name for name in layout.time_columns if name != layout.received)
        free = [] if layout.time_of else _free(layout, sample)
        layout = layout.with_(meter=name_columns(sample, free, time, bool(value)))
    if layout.meter or layout.headings:
        among = [n for n in sample.names if n in (*_free(layout, sample), *(layout.meter or ()))]
        own_unit, own_sigma = (
            sample.headed(known, among) for known in (headings.UNIT, headings.SIGMA)
        )
        layout = layout.filled(unit=own_unit, sigma=own_sigma)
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
