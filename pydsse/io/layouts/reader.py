"""Applies a layout to a table, and gives an entry for each cell that holds a report."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import chain, groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydsse.arrays import Bools, Ints, Texts
from pydsse.errors import listing
from pydsse.io.layouts import headings
from pydsse.io.layouts.audit import Audit
from pydsse.io.layouts.day_rows import times_in_headings
from pydsse.io.layouts.flags import Flags
from pydsse.io.layouts.layout import LaidOut, Layout
from pydsse.io.layouts.order import ask_about_repeats
from pydsse.io.layouts.proposal import Hints, proposed_layout, summary_rows
from pydsse.io.layouts.sample import FirstRows
from pydsse.io.layouts.tags import column_name, is_long, row_names, row_places
from pydsse.io.layouts.time_doubts import fixed_zone_notes
from pydsse.io.layouts.timing import TimeCells, Timer, Timing
from pydsse.io.tables.chunks import Chunk, Origin, heading_of, tidy
from pydsse.io.tables.dialect import DailyDialect
from pydsse.io.tables.formats import TableFormat
from pydsse.io.tables.numbers import Numbers, factorised, is_blank
from pydsse.io.tables.questions import asking
from pydsse.io.tables.table import Table, TableLike
from pydsse.io.tables.times import PASSED_OVER, joined_times
from pydsse.io.tables.units import split_unit

#: For some tags from one origin, whether each is wanted.
Wanted = Callable[[Origin, list[str]], Bools]


class TagEntries(NamedTuple):
    """Of one chunk. The arrays from `at` on have an item for each entry."""

    chunk: Chunk
    layout: Layout
    tags: list[str]
    owner: Ints  # for each row of the chunk, a number for its meter
    at: Ints  # its row within the chunk
    column: Ints  # its place in the layout's `values`
    tag: Ints  # its place in `tags`
    value: Texts
    is_idle: Bools  # it is empty because another tariff has the value

    @property
    def rows(self) -> Ints:
        return self.chunk.rows[self.at]

    def of(self, chosen: Ints | Bools) -> TagEntries:
        return self._replace(**{n: getattr(self, n)[chosen] for n in self._fields[4:]})

    def gathered(self, columns: list[Texts]) -> Texts:
        """Each entry's cell in one of these columns, which has one for each column of values."""
        found = np.empty(len(self.at), dtype=object)
        order = np.argsort(self.column, kind="stable")
        ends = np.searchsorted(self.column[order], np.arange(1, len(columns)))
        for column, own in zip(columns, np.split(order, ends), strict=True):
            cells = column[self.at[own]]
            found[own] = list(cells) if cells.dtype.kind == "M" else cells
        return found


class Read(NamedTuple):
    entries: TagEntries
    timing: Timing
    flag: Texts | None  # the quality of each entry that is not good, and None for the others


class _HeadedRows:
    """The rows under one header. An archive or a workbook may have several such parts."""

    def __init__(self, layout: Layout, first: Chunk, reader: LayoutReader) -> None:
        self.layout, self.origin, self._reader = layout, first.origin, reader
        sample = FirstRows(first, reader.hints.tags, reader.numbers)
        self.described, self._values = sample.described, layout.values or ()
        self.audit = Audit(layout, sample.unused(layout), reader.numbers)
        self.flags = Flags(layout, reader.hints.is_whole)
        self._timer = Timer(layout, reader.errors, reader.numbers, reader.is_daily)
        self._is_long = is_long(layout) or bool(self.described)
        is_settled = layout.repeats or layout.received or self.described
        self._asks_about_repeats = reader.hints.is_whole and not is_settled
        is_open = len(self._values) > 1 and not (layout.headings or reader.stated.values)
        self._suspects = [n for n in self._values if is_open and not sample.is_listed(n)]

    def _tag(self, owner: str, column: str) -> str:
        """With a column of meters too, each pair of a meter and a column is a tag: "M1.kWh"."""
        if self.described:
            return owner
        if self.layout.headings:
            return owner or next(reversed(self.origin.names), "value")
        name = column_name(self.layout, column)
        if not owner:
            return owner if self._is_long else name
        is_listed = tidy(f"{owner}.{split_unit(name)[0]}") in self._reader.hints.tags.endings
        return f"{owner}.{name}" if is_listed or len(self._values) > 1 else owner

    def _filled(self, chunk: Chunk) -> tuple[dict[str, Bools], dict[str, Bools]]:
        """For each column of values, its cells that are reports, and those of an idle tariff."""
        every = np.ones(len(chunk.rows), dtype=bool)
        filled = {n: every if self._is_long else ~is_blank(chunk.columns[n]) for n in self._values}
        idle = dict.fromkeys(self._values, ~every)
        for group in self.layout.tariffs or ():
            any_filled = np.any([filled[name] for name in group if name in filled], axis=0)
            idle |= {name: any_filled & ~filled[name] for name in group if name in filled}
        return filled, idle

    def entries(self, chunk: Chunk) -> TagEntries:
        layout, (filled, idle) = self.layout, self._filled(chunk)
        owner, owners = (
            row_places(chunk, self.described)
            if self.described
            else row_names(chunk, layout.meter or (), layout.rename)
        )
        named = self._values[:1] if layout.headings else self._values
        tags = [self._tag(each, name) for name in named for each in owners]
        rows = [np.flatnonzero(filled[name] | idle[name]) for name in self._values]
        cells = [chunk.columns[name][own] for name, own in zip(self._values, rows, strict=True)]
        if not all(own.dtype.kind in "fiu" for own in cells):
            cells = [own.astype(object, copy=False) for own in cells]
        at, column = np.concatenate(rows), np.repeat(np.arange(len(rows)), list(map(len, rows)))
        is_idle = np.concatenate([idle[n][own] for n, own in zip(self._values, rows, strict=True)])
        value = np.concatenate(cells)
        value[is_idle] = 0
        tag = owner[at] + len(owners) * column * (not layout.headings)
        found = TagEntries(chunk, layout, tags, owner, at, column, tag, value, is_idle)
        return found.of(np.argsort(at, kind="stable")) if layout.headings else found

    def units(self, entries: TagEntries) -> Iterator[tuple[str, str]]:
        """Each tag with each of its units."""
        layout, stated = self.layout, [self.layout.units.get(name, "") for name in self._values]
        if layout.unit and (len(self._values) == 1 or layout.headings) and not any(stated):
            codes, texts = factorised(entries.chunk.columns[layout.unit][entries.at])
        else:
            codes, texts = entries.column, stated
        for pair in pd.unique(entries.tag * len(texts) + codes).tolist():
            yield entries.tags[pair // len(texts)], texts[pair % len(texts)]

    def _time_cells(self, chunk: Chunk, series: Ints) -> TimeCells:
        layout, columns = self.layout, chunk.columns
        time, end = ([columns[name] for name in own or ()] for own in (layout.time, layout.end))
        single = (columns.get(name or "") for name in (layout.received, layout.elapsed))
        return TimeCells(chunk.rows, series, time, end, *single)

    def _timing(self, entries: TagEntries) -> Timing:
        layout, chunk = self.layout, entries.chunk
        if not (layout.time_of or layout.headings):
            used, at = np.unique(entries.at, return_inverse=True)
            chunk = chunk[used] if len(used) < len(chunk.rows) else chunk
            timing = self._timer.timing(self._time_cells(chunk, entries.owner[used]))
            self.audit.check(chunk, timing.sampled, self._suspects)
            return timing.of(at)
        filled = chunk[np.unique(entries.at)]
        days = None if layout.time_of else row_names(filled, layout.time or ())[0].astype(float)
        self.audit.check(filled, days, [])
        cells = self._time_cells(chunk[:0] if layout.time_of else chunk[entries.at], entries.tag)
        if layout.time_of:
            stamps = [layout.time_of.get(name) or layout.time or () for name in self._values]
            joined = {own: joined_times([chunk.columns[n] for n in own]) for own in set(stamps)}
            time = entries.gathered([joined[own] for own in stamps])
            cells = TimeCells(entries.rows, entries.tag, [time], [], None, None)
        elif layout.headings == "times":
            clocks = np.array(times_in_headings(self._values), dtype=object)
            cells = cells._replace(time=[*cells.time, clocks[entries.column]])
        else:
            cells = cells._replace(elapsed=entries.column + 1)
        return self._timer.timing(cells)

    def _flag(self, entries: TagEntries) -> Texts | None:
        layout, chunk = self.layout, entries.chunk
        if not layout.flag_columns:
            return None
        has_value = ~is_blank(entries.value) & ~entries.is_idle
        counting = np.zeros((len(self._values), len(chunk.rows)), dtype=bool)
        counting[entries.column[has_value], entries.at[has_value]] = True
        of_value = dict(zip(self._values, counting, strict=True))
        owners = {
            name: [n for n in layout.quality_of.get(name, self._values) if n in of_value]
            for name in layout.flag_columns
        }
        in_any = np.asarray(counting.any(axis=0))
        rows = {
            name: np.any([of_value[n] for n in own], axis=0)
            if name in layout.quality_of
            else in_any
            for name, own in owners.items()
            if own
        }
        not_good = self.flags.not_good(chunk.columns, rows)
        flags = dict.fromkeys(self._values, np.full(len(chunk.rows), None))
        for name, cells in not_good.items():
            for value in owners[name]:
                flags[value] = np.where(pd.isna(cells), flags[value], cells)
        return entries.gathered(list(flags.values())) if not_good else None

    def read(self, entries: TagEntries) -> Read:
        timing = self._timing(entries)
        if not (is_kept := timing.sampled != PASSED_OVER).all():
            self._reader.passed_over["Readings outside the stated years"] += int((~is_kept).sum())
            entries, timing = entries.of(is_kept), timing.of(is_kept)
        if timing.clock and self._asks_about_repeats:
            ask_about_repeats(entries.tag, timing.sampled, entries.value, entries.rows)
        return Read(entries, timing, self._flag(entries))


class LayoutReader:
    """`units` gathers each tag's units, and `unwanted` counts the entries of other tags."""

    def __init__(self, source: TableLike, hints: Hints) -> None:
        self._source, self.hints = source, hints
        self.stated = source.layout if isinstance(source, LaidOut) else Layout()
        known = headings.DESCRIBED
        self._form = headings.ReadingsForm(
            "readings",
            (),
            (*known.required, *known.optional),
            known.aliases,
            hints.tags.endings,
            keeps_all=True,
        )
        self.table = Table(source, self._form, self.stated.cells)
        self.name, self.errors, self.notes = self.table.name, self.table.errors, self.table.notes
        self.numbers = Numbers(self.errors, self.stated.decimal or hints.dialect.decimal)
        self.is_daily = isinstance(hints.dialect, DailyDialect)
        self.units = defaultdict[tuple[Origin, str], set[str]](set)
        self.unwanted, self.passed_over = Counter[tuple[Origin, str]](), Counter[str]()
        self._parts: list[_HeadedRows] = []

    def asking(self) -> Any:
        """Within it, a question becomes an error with the lines for the site file."""
        source = self._source
        path = (
            None
            if isinstance(source, pd.DataFrame)
            else getattr(source, "entry", os.fspath(source))
        )
        return asking(self.name + self.errors.place, path)

    def _all_times(self, origin: Origin, stamps: list[tuple[str, ...]]) -> Iterator[list[str]]:
        for chunk in Table(self._source, self._form, self.stated.cells).chunks():
            for stamp in stamps if chunk.origin.names == origin.names else ():
                yield factorised(joined_times([chunk.columns[name] for name in stamp]))[1]

    def _begin(self, chunk: Chunk) -> _HeadedRows:
        stated = self.stated.on(list(chunk.columns), self.name + chunk.origin.place)
        layout = proposed_layout(
            stated, chunk, self.hints, self.numbers, lambda own: self._all_times(chunk.origin, own)
        )
        layout = layout.with_(headings=None) if layout.headings == "tags" else layout
        self._parts.append(_HeadedRows(layout, chunk, self))
        return self._parts[-1]

    def _without_totals(self, part: _HeadedRows, chunk: Chunk, is_last: bool) -> Chunk:
        """The last row of a wide table is one too, if it has no time."""
        layout = part.layout
        is_summary = summary_rows(layout, chunk)
        is_wide = not (is_long(layout) or part.described)
        if is_last and is_wide and layout.time and len(chunk.rows) > 1:
            is_summary[-1] |= is_blank(chunk.columns[layout.time[0]][-1:])[0]
        self.passed_over["Rows of totals and the like"] += int(is_summary.sum())
        return chunk[~is_summary] if is_summary.any() else chunk

    def _chunks(self, check: Callable[[Chunk], None]) -> Iterator[tuple[_HeadedRows, Chunk]]:
        for _, own in groupby(self.table.chunks(), lambda chunk: (chunk.origin, chunk.header)):
            chunk: Chunk | None = next(own)
            assert chunk
            self.errors.place = chunk.origin.place
            check(chunk)
            with self.asking():
                part = self._begin(chunk)
            chunk = chunk[part.layout.skip_rows or 0 :]
            for following in chain(own, [None]):
                assert chunk
                self.errors.place = chunk.origin.place
                yield part, self._without_totals(part, chunk, following is None)
                chunk = following

    def read(
        self, wanted: Wanted | None = None, check: Callable[[Chunk], None] = lambda chunk: None
    ) -> Iterator[Read]:
        """`check` sees the first chunk under each header, before anything is proposed."""
        for part, chunk in self._chunks(check):
            entries = part.entries(chunk)
            if wanted:
                is_wanted = wanted(part.origin, entries.tags)[entries.tag]
                for code, count in enumerate(np.bincount(entries.tag[~is_wanted]).tolist()):
                    self.unwanted[part.origin, entries.tags[code]] += count
                entries = entries if is_wanted.all() else entries.of(is_wanted)
            if not len(entries.at):
                continue
            for tag, unit in part.units(entries):
                self.units[part.origin, tag].add(unit)
            with self.asking():
                found = part.read(entries)
            if len(found.entries.at):
                yield found
        self.unwanted = +self.unwanted
        self.notes += self._closing_notes()

    def _closing_notes(self) -> list[str]:
        notes = [f"{what}, passed over: {count:,}." for what, count in (+self.passed_over).items()]
        for part in self._parts:
            unused = [name for name in part.audit.unused if heading_of(name)]
            notes += [f"Columns that are not used: {listing(unused)}."] * bool(unused)
            notes += part.flags.notes
            notes += [] if self.stated.timezone else fixed_zone_notes(part.layout)
            if part.origin.format is TableFormat.NEM12 and not part.layout.timezone:
                notes.append("NEM12 has the market's time, which knows no summer time.")
        return list(dict.fromkeys(notes))

    @property
    def layouts(self) -> list[tuple[Origin, Layout]]:
        """As they were applied, with all that was found on the way."""
        found = []
        for part in self._parts:
            origin, layout = part.origin, part.layout.with_(good=part.flags.good)
            cells = {key: getattr(origin, key) for key in ("encoding", "separator")}
            has_header = origin.format in (TableFormat.TEXT, TableFormat.WORKBOOK)
            layout = layout.filled(**cells, header_row=origin.header_row if has_header else None)
            is_text = origin.format is TableFormat.TEXT
            found.append((origin, layout.filled(decimal=self.numbers.decimal if is_text else None)))
        return found
