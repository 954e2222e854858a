"""The tag of each row, and of each column of values in it."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Ints
from pydsse.io.layouts import headings
from pydsse.io.layouts.layout import Layout
from pydsse.io.meters.meter_list import mapped, meter_names
from pydsse.io.meters.places import usual_phase
from pydsse.io.tables.chunks import Chunk, heading_of, tidy
from pydsse.io.tables.numbers import factorised
from pydsse.io.tables.units import find_unit, split_unit


class KnownTags(NamedTuple):
    """Those of a meter list, as `tidy` has them."""

    whole: frozenset[str] = frozenset()
    owners: frozenset[str] = frozenset()  # what stands before a dot
    endings: frozenset[str] = frozenset()  # the whole, or what stands after a dot

    @classmethod
    def of(cls, names: Iterable[str]) -> KnownTags:
        cuts = [(own, at) for own in (name.split(".") for name in names) for at in range(len(own))]
        return cls(
            frozenset(tidy(".".join(own)) for own, at in cuts if not at),
            frozenset(tidy(".".join(own[:at])) for own, at in cuts if at),
            frozenset(tidy(".".join(own[at:])) for own, at in cuts),
        )


def row_names(
    chunk: Chunk, columns: tuple[str, ...], rename: Mapping[str, str] | None = None
) -> tuple[Ints, list[str]]:
    """As `factorised`, of the cells of these columns joined by dots. Some may get other names."""
    codes, names = np.zeros(len(chunk.rows), dtype=np.int64), [""]
    for column in columns:
        own, parts = meter_names(chunk.columns[column])
        if rename:
            same, parts = factorised(np.array([rename.get(each, each) for each in parts], object))
            own = same[own]
        pairs, codes = np.unique(codes * len(parts) + own, return_inverse=True)
        both = ((names[pair // len(parts)], parts[pair % len(parts)]) for pair in pairs.tolist())
        names = [".".join(filter(None, each)) for each in both]
    return codes, names


def row_places(chunk: Chunk, column_of: dict[str, str]) -> tuple[Ints, list[str]]:
    """A row that describes its meter and has no name goes by its place, as "p_flow 2→3"."""
    blank = np.full(len(chunk.rows), None)
    name, kind, bus, far, phase = (
        chunk.columns.get(column_of.get(role, ""), blank)
        for role in ("meter", "kind", "bus", "to_bus", "phase")
    )
    if (named := mapped(name, str)).all():
        return factorised(named)
    phase = mapped(phase, lambda text: f".{usual_phase(text)}".removesuffix("."))
    place = mapped(kind, str) + " " + mapped(bus, str) + phase
    place += mapped(far, lambda text: text and f"→{text}")
    return factorised(np.where(named == "", place, named))


def is_long(layout: Layout) -> bool:
    """Whether each row is one report, so that an empty value is a missed one."""
    values = layout.values or ()
    return bool(layout.meter) and len(values) == 1 and headings.bare(values[0]) in headings.VALUE


def column_name(layout: Layout, column: str) -> str:
    return layout.names.get(column) or heading_of(column) or column


def unit_in_heading(heading: str, others: set[str]) -> str:
    """An "(A)" is a phase if a column has "(B)" instead, or if the heading has another unit."""
    name, unit = split_unit(heading)
    if unit.upper() == "A":
        own = next((word for word in re.split(r"[\s_]+", name)[:0:-1] if find_unit(word)), "")
        if own or heading.replace(f"{unit}{heading[-1]}", f"B{heading[-1]}") in others:
            return own
    return unit
