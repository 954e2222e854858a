"""What an export holds, as far as it shows without a meter list."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from pydsse.io.layouts.layout import Layout
from pydsse.io.layouts.proposal import Hints
from pydsse.io.layouts.reader import LayoutReader, Read
from pydsse.io.tables.chunks import Origin
from pydsse.io.tables.clock import Clock
from pydsse.io.tables.dialect import Dialect
from pydsse.io.tables.table import TableLike
from pydsse.io.tables.units import split_unit
from pydsse.io.tables.values import Values, missed_notes

_SAMPLE = 200  # reports of each tag that are kept


class TagSummary(NamedTuple):
    name: str
    unit: str
    n_values: int
    first_values: pd.Series  # by their seconds on the table's clock
    length_s: float  # of its intervals, if the table has their starts and ends

    @property
    def step_s(self) -> float:
        steps = np.diff(self.first_values.index.unique())
        return float(np.median(steps).round(6)) if len(steps) else np.nan


@dataclass(frozen=True, eq=False)
class TableSummary:
    """Of the rows under one header."""

    source: TableLike
    name: str
    origin: Origin
    layout: Layout
    clock: Clock | None
    span: tuple[float, float]  # on that clock
    tags: list[TagSummary]
    notes: list[str]

    def overlaps(self, other: TableSummary) -> bool:
        """Files that only touch follow each other."""
        (a, b), (c, d) = (
            np.add(t.span, t.clock.since_1970 if t.clock else 0) for t in (self, other)
        )
        return bool(min(b, d) - max(a, c) >= min(b - a, d - c) / 2)


class _TagTally:
    def __init__(self) -> None:
        self.clock: Clock | None = None
        self.span, self.counts = (np.inf, -np.inf), Counter[str]()
        self.samples, self.lengths = defaultdict[str, list[pd.Series]](list), dict[str, float]()

    def add(self, read: Read, values: np.ndarray) -> None:
        own, entries = read.timing.clock, read.entries
        self.clock = self.clock or own
        time = read.timing.sampled + (
            own.since_1970 - self.clock.since_1970 if own and self.clock else 0
        )
        self.span = min(self.span[0], time.min()), max(self.span[1], time.max())
        counts = np.bincount(entries.tag, np.isfinite(values))
        for code, rows in pd.Series(entries.tag).groupby(entries.tag).indices.items():
            if self.counts[tag := entries.tags[code]] < _SAMPLE:
                self.samples[tag].append(
                    pd.Series(values[rows], time[rows]).dropna().iloc[:_SAMPLE]
                )
                self.lengths.setdefault(tag, float(np.median(read.timing.length[rows])))
            self.counts[tag] += int(counts[code])

    def tags(self, units: dict[str, str]) -> list[TagSummary]:
        """A tag sheds its unit, unless that tells it from another."""
        bare = {
            tag: split_unit(tag)[0] if split_unit(tag)[1] == units[tag] else tag for tag in units
        }
        is_alone = Counter(bare.values())
        return [
            TagSummary(
                bare[tag] if is_alone[bare[tag]] == 1 else tag,
                units[tag],
                self.counts[tag],
                pd.concat(own).sort_index(kind="stable"),
                self.lengths[tag],
            )
            for tag, own in self.samples.items()
            if tag
        ]


def summaries_of(source: TableLike, dialect: Dialect) -> list[TableSummary]:
    reader, tallies = (
        LayoutReader(source, Hints(dialect)),
        defaultdict[Origin, _TagTally](_TagTally),
    )
    values = Values(reader.errors, reader.numbers, False)
    for read in reader.read():
        rows = read.entries.rows
        tallies[read.entries.chunk.origin].add(
            read, values.read(read.entries.value, read.flag, rows, 0 * rows - 1)
        )
    reader.errors.raise_if_any()
    found, notes = [], reader.notes + missed_notes(values.missed)
    for origin, layout in reversed(reader.layouts):
        own = tallies[origin]
        tags = own.tags({tag: max(reader.units[origin, tag]) for tag in own.samples})
        name = reader.name + origin.place
        found.append(TableSummary(source, name, origin, layout, own.clock, own.span, tags, notes))
        notes = []
    return found[::-1]


def prefixes(tables: list[TableSummary]) -> list[str]:
    """For each table its name and a dot, if another has one of its tags at the same times."""
    tags = [{tag.name for tag in table.tags} for table in tables]
    rivals = defaultdict[int, list[Origin]](list)
    for one, other in combinations(range(len(tables)), 2):
        a, b = tables[one], tables[other]
        is_shared = not tags[one].isdisjoint(tags[other])
        if is_shared and a.origin.labels != b.origin.labels and a.overlaps(b):
            rivals[one].append(b.origin)
            rivals[other].append(a.origin)
    names = [table.origin.label_beside(rivals.get(at, ())) for at, table in enumerate(tables)]
    shared, headings = {names[at] for at in rivals}, [tags[at] for at in rivals]

    def prefix(table: TableSummary, name: str, own: set[str]) -> str:
        """A table without a rival goes on where one with such a name ended."""
        known = next((each for each in (name, *table.origin.labels) if each in shared), "")
        label = known or name * (own in headings)
        return label and f"{label}."

    return list(map(prefix, tables, names, tags, strict=True))
