"""Puts each report at the end of its interval, by what the file and the meter list say of it."""

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.errors import listing
from pydsse.io.layouts import headings
from pydsse.io.layouts.reader import LayoutReader, Read
from pydsse.io.layouts.sample import Shape, shape_of
from pydsse.io.meters.meter_list import MeterList
from pydsse.io.tables.clock import DAY_S
from pydsse.io.tables.questions import Question

_OTHER_LENGTH = 0.2
ODD_INTERVAL = "an interval whose length is not interval_s"


def have_other_lengths(read: Read, interval: Floats) -> Bools:
    """Than their meters' `interval`. Without a zone, one seems an hour longer in spring."""
    length, clock = read.timing.length, read.timing.clock
    with np.errstate(invalid="ignore"):
        differs = np.abs(length / interval - 1) > _OTHER_LENGTH
    is_in_spring = differs & (length - interval == 3_600) & bool(clock and "without" in clock.kind)
    return differs & ~is_in_spring if 2 * is_in_spring.sum() < len(length) else differs


def _check_lengths(read: Read, interval: Floats, reader: LayoutReader) -> None:
    """If only a few differ, those count as missed."""
    differs = have_other_lengths(read, interval)
    if 2 * differs.sum() > np.isfinite(interval).sum():
        length, listed = read.timing.length[differs][0], interval[differs][0]
        cause = (
            f"this interval lasts {length:g} s, but its meter's interval_s is {listed:g}; mend that"
        )
        reader.errors.add(read.entries.rows[differs], cause)


def _ask_about_days(read: Read, is_open: np.ndarray, reader: LayoutReader) -> None:
    """A day's energy is usually filed under that day, but historians file it at its end."""
    time, cells = read.entries.layout.time or (), read.entries.chunk.columns
    if not is_open.any() or len(time) != 1:
        return
    if headings.bare(time[0]) in headings.DATE or shape_of(cells[time[0]]) is Shape.DATE:
        with reader.asking():
            raise Question(
                "a meter's interval is a day or longer. Does each date give its start or its end?",
                ({"stamp": "start"}, "the value is of the day that is named"),
                ({"stamp": "end"}, "it is of the day before"),
                otherwise="Say which in a column 'stamp' of the meter list.",
            )


def report_times(
    read: Read, listed: MeterList, meter: Ints, reader: LayoutReader
) -> tuple[Floats, Floats]:
    """When each entry was sampled, and when it arrived. `meter` has its place in the list."""
    layout, rows, timing = read.entries.layout, read.entries.rows, read.timing
    interval, said = listed.interval_s[meter], listed.is_start[meter]
    if layout.end:
        _check_lengths(read, interval, reader)
        is_start = np.zeros(len(rows), dtype=bool)
    elif layout.stamp:
        is_start = np.full(len(rows), layout.stamp == "start")
        cause = f"the file has the {layout.stamp} of each interval, but the list's stamp differs"
        reader.errors.add(rows[said == ~is_start], f"{cause}; empty that, or give the file's stamp")
    else:
        _ask_about_days(read, np.isnan(said) & (interval >= DAY_S), reader)
        is_start = said == 1
    if (is_instant := is_start & np.isnan(interval) & ~listed.is_register[meter]).any():
        warning = (
            f"In {reader.name}, the times are the starts of intervals, but "
            f"{listing(dict.fromkeys(listed.name[meter[is_instant]]), 4) or 'a meter'} has no "
            "interval_s, and is taken to read at those instants. If it gives means, add interval_s."
        )
        is_new = not any("starts of intervals" in each for each in reader.table.warnings)
        reader.table.warnings += [warning] * is_new
    sampled = timing.sampled + np.nan_to_num(interval) * is_start
    late = listed.clock_s[meter]
    return sampled - late, np.fmax(timing.arrived, sampled) - late
