"""Completes what a user has stated of a table's layout, from the table's first rows."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pydsse.arrays import Bools, Texts
from pydsse.io.layouts import headings, meter_columns
from pydsse.io.layouts.day_rows import with_day_rows
from pydsse.io.layouts.layout import Layout
from pydsse.io.layouts.sample import TIMES, FirstRows, Shape, shape_of_text
from pydsse.io.layouts.tags import KnownTags
from pydsse.io.layouts.time_columns import with_time_columns, with_time_form
from pydsse.io.layouts.time_doubts import ask_about_zones
from pydsse.io.meters.meter_list import mapped
from pydsse.io.tables.chunks import Chunk, tidy
from pydsse.io.tables.dialect import Dialect
from pydsse.io.tables.formats import TableFormat
from pydsse.io.tables.nem12 import MARKET_ZONE
from pydsse.io.tables.numbers import Numbers, is_blank
from pydsse.io.tables.questions import Question

_MOST_UNIT_ROWS = 6


class Hints(NamedTuple):
    """What is known beside the table itself."""

    dialect: Dialect
    tags: KnownTags = KnownTags()
    is_whole: bool = True  # or it is a piece of a stream
    usual_unit: str | None = None  # of times that are numbers


def _wordy_rows(chunk: Chunk) -> list[dict[str, str]]:
    """The rows under the header that have no number and no time, such as a row of units."""
    found = list[dict[str, str]]()
    for at in range(min(_MOST_UNIT_ROWS, len(chunk.rows) - 1)):
        cells = ((name, column[at]) for name, column in chunk.columns.items())
        row = {}
        for name, cell in ((name, str(cell).strip()) for name, cell in cells if not pd.isna(cell)):
            if cell and shape_of_text(cell) in (Shape.NUMBER, *TIMES):
                return found
            row[name] = cell
        found.append(row)
    return found


def _says_total(column: Texts) -> Bools:
    if column.dtype != object or pd.api.types.infer_dtype(column) == "datetime":
        return np.zeros(len(column), dtype=bool)
    is_total = np.strings.isalpha(np.strings.lstrip(column.astype("U2")))
    is_total[is_total] = mapped(
        column[is_total], lambda t: headings.SUMMARY.fullmatch(tidy(t)), bool
    )
    return is_total


def summary_rows(layout: Layout, chunk: Chunk) -> Bools:
    """Totals and the like, which have such a word in place of their time or beside an empty one."""
    time = layout.time or next(iter(layout.time_of.values()), ())
    if not time:
        kind = next((name for name in chunk.columns if tidy(name) == "kind"), None)
        return _says_total(chunk.columns[kind or next(iter(chunk.columns))])
    is_summary = _says_total(first := chunk.columns[time[0]])
    timeless = np.flatnonzero(is_blank(first))
    for column in chunk.columns.values() if len(timeless) else ():
        is_summary[timeless] |= _says_total(column[timeless])
    return is_summary


def _could_be_timed(layout: Layout, sample: FirstRows) -> list[str]:
    return [
        name
        for name in sample.unused(layout)
        if (
            headings.bare(name) not in (*headings.METER, *headings.VALUE)
            or sample.shape(name) is Shape.MOMENT
        )
        and not (sample.is_listed(name) and headings.bare(name) != "time")
    ]


def _require_a_header(layout: Layout, sample: FirstRows) -> None:
    """Without one, the first row of readings would pass for it."""
    dated = [name for name in layout.time or () if shape_of_text(name) in (Shape.NUMBER, *TIMES)]
    if dated and sample.chunk.origin.header_row:
        made_up = ["time" if n in dated else f"tag{at}" for at, n in enumerate(sample.names)]
        raise Question(
            f"there seems to be no header, as row {sample.chunk.origin.header_row} has the time "
            f"{dated[0]!r}.",
            ({"columns": made_up}, "a heading for each column"),
            otherwise="Add a row of headings.",
        )


def _require_a_time_for_each(layout: Layout) -> None:
    lacking = [name for name in layout.values or () if not layout.time_of.get(name)]
    if layout.time_of and not layout.time and lacking:
        raise Question(
            f"other columns of values have their own times, but {lacking[0]!r} has none.",
            ({"time_of": {lacking[0]: next(iter(layout.time_of.values()))}}, "its column of times"),
            otherwise="Give it a column of times.",
        )


def _zone(hints: Hints, chunk: Chunk) -> str | None:
    """NEM12 is in the market's time, whatever the clocks show. Western Australia has its own."""
    zone = hints.dialect.timezone
    is_market = chunk.origin.format is TableFormat.NEM12 and zone and "Perth" not in zone
    return MARKET_ZONE if is_market else zone


def proposed_layout(
    stated: Layout,
    chunk: Chunk,
    hints: Hints,
    numbers: Numbers,
    whole: Callable[[list[tuple[str, ...]]], Iterable[Iterable[str]]],
) -> Layout:
    """It raises a `Question` where the table has two plausible readings.

    `whole` gives all the cells of some times, in case the first rows leave the dates unclear.
    """
    below = _wordy_rows(chunk)[: stated.skip_rows]
    first = min(stated.skip_rows or len(below), len(chunk.rows) - 1)
    sample = FirstRows(chunk[first:], hints.tags, numbers)
    layout = stated.filled(date_order=hints.dialect.date_order)
    layout = with_time_columns(layout, sample, _could_be_timed(layout, sample))
    _require_a_header(layout, sample)
    kind = sample.described.get("kind")
    if not layout.time_columns or any(row.get(kind or "") for row in below):
        below = []
    layout = layout.filled(skip_rows=len(below) or None)
    body = chunk[layout.skip_rows or 0 :]
    if (is_summary := summary_rows(layout, body)).all():
        raise Question(
            "there are no readings below the header, only totals or units.",
            ({"header_row": (chunk.origin.header_row or 0) + 1}, "the row of the real header"),
            otherwise="Export it again.",
        )
    if is_summary.any() or len(body.rows) != len(sample):
        sample = FirstRows(body[~is_summary], hints.tags, numbers)
    by_days = with_day_rows(layout.with_(stamp=stated.stamp), sample, sample.unused(layout))
    layout = by_days if by_days.headings in ("times", "intervals") else layout
    layout = meter_columns.with_meters(layout, sample)
    layout = meter_columns.with_units(meter_columns.with_names(layout, sample, below), below)
    _require_a_time_for_each(layout)
    meter_columns.ask_about_thousands(layout, sample)
    layout = meter_columns.with_tariffs(layout, sample)
    layout = with_time_form(layout, sample, _zone(hints, chunk), hints.usual_unit, whole)
    if not stated.timezone:
        ask_about_zones(layout, sample, below)
    return layout
