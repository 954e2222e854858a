"""Finds the times in any table of readings, and passes over its rows of units and totals."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pydsse.arrays import Bools, Floats, Texts
from pydsse.errors import InputError, listing
from pydsse.io.tables.dialect import Dialect
from pydsse.io.tables.numbers import Numbers, factorised
from pydsse.io.tables.table import UNNAMED, Chunk, Table, TableForm, TableLike, tidy
from pydsse.io.tables.times import Clock, Times, looks_dated, time_column
from pydsse.io.tables.units import find_unit
from pydsse.metering.holding import SAME_TIME_S

_TIME = re.compile(
    r"((local|utc|gmt|unix|epoch|sample|reading|read|interval|end|elapsed)_?)*"
    r"(time(_?stamp)?|date_?time|ts|t|zeit|zeitstempel|horodatage|epoch|unix|utc|seconds|interval_end)"
    r"(_(in|utc|gmt|z|local|end|epoch|unix|iso|ces?t|[ecmp][sd]t|s|sec|seconds|ms|us|μs|ns|min|h|\d+))*"
)
_SUMMARY = re.compile(
    r"(grand_|sub_?)?(totals?|sum|summe|gesamt|average|avg|mean|min|minimum|max|maximum|count)(_\D*)?"
    r"|end_of_.*"
)
_UNIT_LABELS = ("", "unit", "units", "eng_units", "uom")
_MOST_UNIT_ROWS = 3
#: The key of a column that has no role in the layout is this, and its position.
OTHER = "#"


def _names_a_time(heading: str) -> bool:
    """With or without a remark in brackets, such as its zone."""
    bare = re.sub(r"[(\[].*", "", heading)
    return any(_TIME.fullmatch(tidy(each)) for each in (heading, bare))


class TimedLayout(TableForm):
    """Knows the many headings of a time. Columns without a role are kept, under `OTHER`."""

    def roles(self, header: Sequence[Any]) -> dict[str, int]:
        found = super().find(header)
        times = [at for at, cell in enumerate(header) if _names_a_time(str(cell))]
        if times and "time" not in found:
            found["time"] = max(times, key=lambda at: "utc" in tidy(header[at]))
        elif "time" not in found and "date" in found:
            found["time"] = found.pop("date")
        return found

    def find(self, header: Sequence[Any]) -> dict[str, int]:
        found = self.roles(header)
        others = sorted(set(range(len(header))) - set(found.values()))
        return found | {f"{OTHER}{at}": at for at in others}


def _cells_that(column: Texts, pattern: re.Pattern[str]) -> Bools:
    if column.dtype != object:
        return np.zeros(len(column), dtype=bool)
    codes, texts = factorised(column)
    return np.array([t[:1].isalpha() and bool(pattern.fullmatch(tidy(t))) for t in texts])[codes]


def is_blank(column: Texts) -> Bools:
    if column.dtype != object:
        return pd.isna(column)
    codes, texts = factorised(column)
    return np.array([not text for text in texts])[codes]


def _is_a_clock(column: Texts) -> bool:
    """Whether an unnamed column of numbers holds times: they repeat, and never fall."""
    steps = np.diff(pd.to_numeric(pd.Series(column), errors="coerce"))
    return bool((steps >= 0).all() and (steps == 0).any() and steps.any())


class TimedTable:
    """`units` gathers the rows of units, by the columns' positions."""

    def __init__(self, source: TableLike, layout: TimedLayout, dialect: Dialect) -> None:
        self._source, self._layout, self.table = source, layout, Table(source, layout)
        self.errors, self.notes, self.name = self.table.errors, self.table.notes, self.table.name
        self.numbers = Numbers(self.errors, dialect.decimal)
        self.times = Times(self.errors, self.numbers, dialect)
        self.times.all_texts = self._all_times
        self.units: dict[str, str] = {}
        self._header: list[str] | None = None
        self._time_key: str | None = None
        self._n_summaries = 0

    def _all_times(self) -> Iterator[str]:
        for chunk in Table(self._source, self._layout).chunks():
            for key in chunk.columns.keys() & {"date", self._time_key}:
                yield from factorised(chunk.columns[key])[1]

    def _find_time(self, chunk: Chunk) -> str | None:
        """A time under another heading must not leave a series to pass for one snapshot."""
        columns, others = chunk.columns, [key for key in chunk.columns if key.startswith(OTHER)]
        if "time" in columns:
            return "time"
        if dated := [key for key in others if looks_dated(columns[key])]:
            headings = [chunk.heading(key) for key in dated]
            if len(dated) > 1:
                raise InputError(
                    f"In {self.name}, {listing(map(repr, headings))} all hold times. Rename the "
                    "one at which the readings were taken 'time'."
                )
            self.notes += [f"The column {headings[0]!r} is taken as the time."] * bool(headings[0])
            return dated[0]
        first, is_long = f"{OTHER}0", "value" in columns
        is_unnamed = first in columns and UNNAMED.fullmatch(tidy(chunk.header[0]))
        return first if is_unnamed and (not is_long or _is_a_clock(columns[first])) else None

    def _unit_rows(self, chunk: Chunk) -> int:
        """How many rows under the header hold units or descriptions, and no reading."""
        for at in range(min(_MOST_UNIT_ROWS, len(chunk.rows))):
            cells = {k: str(c[at]).strip() for k, c in chunk.columns.items() if not pd.isna(c[at])}
            label = cells.pop(self._time_key or "", "")
            texts = {key: text for key, text in cells.items() if text}
            has_units = any(map(find_unit, texts.values()))
            is_wordy = all(isinstance(self.numbers.number(text), str) for text in texts.values())
            is_label = not re.search(r"\d", label) if has_units else tidy(label) in _UNIT_LABELS
            if not (self._time_key and is_wordy and is_label and "kind" not in texts):
                return at
            self.units |= texts if has_units else {}
        return min(_MOST_UNIT_ROWS, len(chunk.rows))

    def _summary_rows(self, chunk: Chunk, is_last: bool) -> Bools:
        """Totals and the like, which have a word or nothing in place of their time."""
        first = next(iter(chunk.columns.values()))
        if not self._time_key:
            return _cells_that(chunk.columns.get("kind", first), _SUMMARY)
        time = chunk.columns.get("date", chunk.columns[self._time_key])
        is_summary, timeless = _cells_that(time, _SUMMARY), np.flatnonzero(is_blank(time))
        for column in chunk.columns.values() if len(timeless) else ():
            is_summary[timeless] |= _cells_that(column[timeless], _SUMMARY)
        is_wide = "value" not in chunk.columns
        is_summary[timeless[timeless == len(time) - 1]] |= is_last and is_wide and len(time) > 1
        return is_summary

    def chunks(self) -> Iterator[Chunk]:
        """With the time, if there is one, as the column `time`."""
        chunks = self.table.chunks()
        following: Chunk | None = next(chunks)
        while (chunk := following) is not None:
            following, place = next(chunks, None), chunk.place
            self.errors.place = place
            if chunk.header is not self._header:
                self._header, self._time_key, self.units = chunk.header, self._find_time(chunk), {}
                self.times.read_heading(chunk.heading(self._time_key or ""))
                chunk = chunk[self._unit_rows(chunk) :]
            is_summary = self._summary_rows(chunk, not following or following.place != place)
            self._n_summaries += int(is_summary.sum())
            if len((chunk := chunk[~is_summary] if is_summary.any() else chunk).rows):
                if self._time_key:
                    time = chunk.columns.pop(self._time_key)
                    chunk.columns["time"] = time_column(chunk.columns.pop("date", None), time)
                yield chunk
        if self._n_summaries:
            self.notes.append(f"Rows of totals and the like, passed over: {self._n_summaries:,}.")

    def seconds(self, chunk: Chunk) -> tuple[Floats, Floats, Clock | None]:
        """When each row was sampled and when it arrived, and their clock if there are times."""
        rows, columns = chunk.rows, chunk.columns
        if "time" not in columns:
            return np.zeros(len(rows)), np.zeros(len(rows)), None
        places = [self.times.add(columns[n], rows) for n in ("time", "received") if n in columns]
        distinct, clock = self.times.finish()
        if np.isnan(distinct).all():
            return np.zeros(len(rows)), np.zeros(len(rows)), None
        sampled, *received = (self.times.of_rows(distinct, each, rows) for each in places)
        arrived = received[0] if received else sampled
        self.errors.add(rows[np.isnan(sampled)], "time is empty, while other rows have one")
        self.errors.add(rows[arrived < sampled - SAME_TIME_S], "received is earlier than time")
        return sampled, np.fmax(arrived, sampled), clock
