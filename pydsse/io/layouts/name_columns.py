"""Proposes the columns that name each row's meter."""

from itertools import chain, combinations

import numpy as np

from pydsse.io.layouts import headings
from pydsse.io.layouts.layout import Layout
from pydsse.io.layouts.sample import FirstRows, Shape, combined, count_distinct, is_counter
from pydsse.io.layouts.tags import row_names
from pydsse.io.tables.chunks import tidy
from pydsse.io.tables.numbers import is_blank
from pydsse.io.tables.questions import Question
from pydsse.io.tables.values import STATES

_MOST_PARTS, _MOST_ROWS = 6, 5_000  # that are held against the meter list


def _is_headed_as_a_name(name: str) -> bool:
    return bool(headings.words(name) & headings.NAME_PARTS) or headings.bare(name) in (
        "bus",
        "node",
    )


def _could_name(sample: FirstRows, name: str, time: tuple[str, ...]) -> bool:
    """Numbers under "Feeder" may be its load, unless they differ between the rows of one time."""
    is_meter = headings.bare(name) in headings.METER
    if sample.is_listed(name) and not is_meter:
        return False
    if sample.shape(name) is Shape.TEXT:
        is_switch = all(tidy(text) in STATES for text in sample.texts(name)[:5])
        return is_meter or not (is_switch or headings.words(name) & headings.REMARKS)
    if sample.shape(name) is not Shape.NUMBER or is_meter:
        return is_meter
    if not (_is_headed_as_a_name(name) and sample.has_whole_numbers(name)):
        return False
    is_few = len(sample.texts(name)) <= max(len(sample) / 2, 2) and sample.tells_apart(name, *time)
    return is_few or bool(headings.words(name) & headings.IDENTIFIERS)


def _candidates(sample: FirstRows, free: list[str], time: tuple[str, ...]) -> list[str]:
    """The number of a row names its meter only under such a heading, or if nothing else can."""
    found = [name for name in free if _could_name(sample, name, time)]
    others = [
        n for n in found if not (sample.has_whole_numbers(n) and is_counter(sample.numbers(n)))
    ]
    if len(others) == len(found) or (
        time and count_distinct(sample.codes(*time)) == len(sample) > 1
    ):
        return others
    return [
        n for n in found if not others or n in others or headings.bare(n) in headings.METER[:-1]
    ]


def _share_among(known: frozenset[str], sample: FirstRows, columns: tuple[str, ...]) -> float:
    codes, names = row_names(sample.chunk[:: 1 + len(sample) // _MOST_ROWS], columns)
    starts = ("", *(f"{name}." for name in sample.chunk.origin.labels))
    is_known = [any(tidy(start + name) in known for start in starts) for name in names if columns]
    return float(np.array(is_known)[codes].mean()) if columns else 0.0


def _as_listed(
    sample: FirstRows, usual: tuple[str, ...], candidates: list[str]
) -> tuple[str, ...] | None:
    """The columns whose cells are the listed tags, or begin them. None if there are none."""
    own = candidates[:_MOST_PARTS]
    choices = list(chain(*(combinations(own, count + 1) for count in range(len(own)))))
    for known in (sample.tags.whole, sample.tags.owners):
        if (share := _share_among(known, sample, usual)) == 1:
            return usual
        shares = {usual: share} | {c: _share_among(known, sample, c) for c in choices if c != usual}
        if max(shares.values()):
            return max(shares, key=shares.__getitem__)
    return () if any(map(sample.is_listed, sample.names)) and not usual else None


def name_columns(
    sample: FirstRows, free: list[str], time: tuple[str, ...], is_long: bool
) -> tuple[str, ...]:
    """The likeliest column, and each further one without which two meters would become one."""
    if not (candidates := _candidates(sample, free, time)):
        return ()
    candidates.sort(key=lambda name: bool(headings.words(name) & headings.LAST_PARTS))
    headed = list(filter(_is_headed_as_a_name, candidates))
    usual = tuple(filter(None, [sample.headed(headings.METER, candidates)]))
    chosen = _as_listed(sample, usual, candidates) if sample.tags.whole else None
    if chosen is None:
        others = [name for name in candidates if headings.bare(name) not in headings.UNIT]
        chosen = usual or tuple(headed or others[:is_long])
    for name in (each for each in dict.fromkeys(headed + candidates) if each not in chosen):
        is_unique = len(sample.texts(name)) == len(sample) and bool(chosen) and name not in headed
        if not is_unique and sample.tells_apart(name, *chosen, *(() if name in headed else time)):
            chosen += (name,)
    return tuple(name for name in candidates if name in chosen)


def require_names(sample: FirstRows, columns: tuple[str, ...]) -> None:
    """Reports, and merged cells, give a name only in the first of its rows."""
    for name in columns[:1]:
        blank = is_blank(sample.chunk.columns[name])
        if not blank[0] and 2 * blank.sum() > len(blank) and (blank[:-1] | blank[1:]).all():
            raise Question(
                f"the column {name!r} names a meter in row {sample.chunk.rows[0]}, but is empty in "
                "most rows.",
                otherwise="Fill in each row's meter.",
            )


def with_tariff_rows(layout: Layout, sample: FirstRows) -> Layout:
    """Registers such as "Import day" and "Import night" that take turns are one."""
    meter, time = layout.meter or (), layout.time_columns
    for name in (n for n in meter if "register" in headings.words(n) and layout.rename is None):
        texts = sample.texts(name)
        own = {text: rest for text in texts if (rest := headings.without_tariff(text))}
        if len({*own.values()}) == len(own) or any(map(sample.is_listed, own)):
            continue
        others = sample.codes(*time, *(each for each in meter if each != name))
        merged = row_names(sample.chunk, (name,), own)[0]
        apart, joined = (combined(others, codes) for codes in (sample.codes(name), merged))
        if count_distinct(apart) == count_distinct(joined):
            return layout.with_(rename=own)
    return layout
