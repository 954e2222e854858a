"""Reads a table of readings into reports, and checks it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import get_args

import numpy as np
import pandas as pd

from pydsse.arrays import Bools, Floats, Ints, Texts
from pydsse.errors import InputError
from pydsse.grid.network import Network
from pydsse.io.faults import Faults
from pydsse.io.meters import ALIASES, MeterReader, Place
from pydsse.io.numbers import Decimal, Numbers
from pydsse.io.tables import Chunk, Layout, Table, TableLike
from pydsse.io.times import Clock, DateOrder, Times, find_zone, time_column
from pydsse.metering.holding import SAME_TIME_S, Reports
from pydsse.metering.meters import POSITIONS, Kind, Meters

LAYOUT = Layout(
    what="readings",
    required=("kind", "bus", "value", "sigma"),
    optional=("time", "to_bus", "branch", "unit", "meter", "received", "date"),
    aliases=ALIASES
    | dict.fromkeys(("time_s", "timestamp", "time_stamp", "datetime", "date_time"), "time"),
)


_BATCH_TIMES = 12_000
_WIDEST_TAP = 0.5


@dataclass(frozen=True)
class Dialect:
    """Settles what a file leaves ambiguous."""

    decimal: Decimal | None = None
    date_order: DateOrder | None = None
    timezone: str | None = None

    def __post_init__(self) -> None:
        for name, allowed in (("decimal", Decimal), ("date_order", DateOrder)):
            if getattr(self, name) not in (None, *get_args(allowed)):
                raise InputError(f"{name} must be {' or '.join(get_args(allowed))}.")
        find_zone(self.timezone)


@dataclass(frozen=True, eq=False)
class Recording:
    """Reports in the order of their arrival. A missed report has no entry."""

    meters: Meters
    reports: Reports
    times: Floats  # every distinct time in the table
    clock: Clock
    missed: Ints  # for each meter
    notes: list[str]

    @cached_property
    def typical(self) -> Reports:
        """The first report of each meter."""
        return self.reports[np.unique(self.reports.meter, return_index=True)[1]]

    @property
    def is_snapshot(self) -> bool:
        return bool(np.ptp(self.reports.sampled) < SAME_TIME_S)

    def batches(self) -> Iterator[tuple[Reports, Floats]]:
        """The reports and their distinct times, in pieces that split no time."""
        taken = 0
        for first in range(0, len(self.times), _BATCH_TIMES):
            times = self.times[first : first + _BATCH_TIMES]
            end = int(np.searchsorted(self.reports.arrived, times[-1], side="right"))
            yield self.reports[taken:end], times
            taken = end


def _time_column(chunk: Chunk) -> Texts | None:
    date, time = chunk.columns.get("date"), chunk.columns.get("time")
    if date is None or time is None:
        return date if time is None else time
    return time_column(date, time)


def check_values(faults: Faults, rows: Ints, kinds: Ints, value: Floats, sigma: Floats) -> None:
    """A position needs no sigma: its empty ones are filled in."""
    given = np.isfinite(value)
    sigma[np.isin(kinds, POSITIONS)] = 1.0
    is_status, is_tap = (given & (kinds == kind) for kind in POSITIONS)
    faults.add(rows[is_status & ~np.isin(value, (0, 1))], "a status is 1 for closed or 0 for open")
    faults.add(
        rows[is_tap & (np.abs(value - 1) > _WIDEST_TAP)],
        "a tap is the branch's ratio as in the case, such as 1.025, and not the number of a step",
    )
    faults.add(rows[given & np.isnan(sigma)], "sigma is empty; give the meter's accuracy")
    faults.add(rows[given & (sigma <= 0)], "sigma must be above 0")
    negative = ((kinds == Kind.VM) | (kinds == Kind.I_MAG)) & (value < 0)
    faults.add(rows[negative], "a magnitude cannot be negative; empty it if it is missing")


class _Parser:
    """Every row as a report in the default units, with NaN for a missed value."""

    def __init__(self, source: TableLike, network: Network | None, dialect: Dialect) -> None:
        self.table = Table(source, LAYOUT)
        self._faults = self.table.faults
        self._numbers = Numbers(self._faults, dialect.decimal)
        self._times = Times(self._faults, self._numbers, dialect.date_order, dialect.timezone)
        self.reader = MeterReader(network, self._faults, self._numbers)
        parts = [self._chunk(chunk) for chunk in self.table.chunks()]
        rows, sampled, arrived, meter, value, sigma = map(np.concatenate, zip(*parts, strict=True))
        del parts
        seconds, self.clock = self._times.finish()
        if np.isnan(seconds).all():
            seconds[:] = 0  # no times: one snapshot
        sampled, arrived = seconds[sampled], seconds[arrived]
        self._faults.add(rows[np.isnan(sampled)], "time is empty, while other rows have one")
        self._faults.add(rows[arrived < sampled - SAME_TIME_S], "received is earlier than time")
        self._faults.raise_if_any()
        self.reports = Reports(sampled, np.fmax(arrived, sampled), meter, value, sigma)

    def _chunk(self, chunk: Chunk) -> tuple[Ints, Ints, Ints, Ints, Floats, Floats]:
        columns, rows = chunk.columns, chunk.rows
        self._numbers.learn(columns["value"], columns["sigma"])
        value, sigma = (
            self._numbers.read(columns[name], name, rows) for name in ("value", "sigma")
        )
        meter, factor = self.reader.read(chunk)
        check_values(self._faults, rows, self.reader.kinds[meter], value, sigma)
        time = _time_column(chunk)
        sampled = self._times.add(np.full(len(rows), None) if time is None else time, rows)
        arrived = self._times.add(columns["received"], rows) if "received" in columns else sampled
        compact = (each.astype(np.int32) for each in (rows, sampled, arrived, meter))
        return *compact, value * factor, sigma * factor  # type: ignore[return-value]


def _occurrence(reports: Reports) -> Ints:
    """0 for the first report of a meter at a time, 1 for a second, and so on."""
    order = np.lexsort((reports.value, reports.sigma, reports.sampled, reports.meter))
    repeats = (np.diff(reports.meter[order]) == 0) & (np.diff(reports.sampled[order]) < SAME_TIME_S)
    position = np.arange(len(order))
    occurrence = np.empty(len(order), dtype=np.int64)
    occurrence[order] = position - np.maximum.accumulate(position * np.append(False, ~repeats))
    return occurrence


def _copies(reports: Reports) -> Bools:
    """The reports that equal an earlier one in everything."""
    columns = {name: getattr(reports, name) for name in ("meter", "sampled", "value", "sigma")}
    return pd.DataFrame(columns).duplicated().to_numpy()


def distinct_times(seconds: Floats) -> Floats:
    times = np.unique(seconds)
    return times[np.append(np.diff(times) >= SAME_TIME_S / 2, True)]


def read_readings(source: TableLike, network: Network, dialect: Dialect) -> Recording:
    """The meters get an order of their own, so that the order of the rows changes nothing."""
    parser = _Parser(source, network, dialect)
    (named, to_pu), rows, notes = parser.reader.meters(), parser.reports, parser.table.notes
    is_missed = np.isnan(rows.value)
    if (is_missed | named.are(*POSITIONS)[rows.meter]).all():
        raise InputError(
            f"Every value measured in {parser.table.name} is empty. Check the column 'value'."
        )
    reports = rows[~is_missed]
    if (has_name := named.name != "").any() and (
        is_copy := _copies(reports) & has_name[reports.meter]
    ).any():
        notes.append(f"Copies of a named meter's report, counted once: {is_copy.sum():,}.")
        reports = reports[~is_copy]
    order = named.standard_order()
    occurrence = _occurrence(reports)
    depth = occurrence.max() + 1
    keys, meter = np.unique(np.argsort(order)[reports.meter] * depth + occurrence, False, True)
    origin, scale = order[keys // depth], to_pu[reports.meter]
    if is_missed.any():
        notes.append(f"Missed reports (an empty or NaN value): {is_missed.sum():,}.")
    if depth > 1:
        notes.append(
            f"{np.count_nonzero(occurrence):,} rows repeat a quantity at one time, and count as "
            "further meters. Give each a name of its own in a column 'meter', or drop copies."
        )
    reports = Reports(
        reports.sampled, reports.arrived, meter, reports.value * scale, reports.sigma * scale
    )
    return Recording(
        meters=named[origin],
        reports=reports[np.argsort(reports.arrived, kind="stable")],
        times=distinct_times(rows.arrived),
        clock=parser.clock,
        missed=np.bincount(rows.meter[is_missed], minlength=len(named))[origin]
        * (keys % depth == 0),
        notes=notes,
    )


def read_series(
    source: TableLike, network: Network | None, dialect: Dialect
) -> dict[Place, Reports]:
    """The reports of each quantity in the order of time, with powers in MW and MVAr."""
    parser = _Parser(source, network, dialect)
    reports = parser.reports[~np.isnan(parser.reports.value)]
    places = list(dict.fromkeys(place for place, _ in parser.reader.found))
    number = {place: at for at, place in enumerate(places)}
    quantity = np.array([number[place] for place, _ in parser.reader.found])[reports.meter]
    order = np.lexsort((reports.sampled, quantity))
    groups = np.split(order, np.searchsorted(quantity[order], np.arange(1, len(places))))
    return {place: reports[group] for place, group in zip(places, groups, strict=True)}
