"""Reads one batch of a stream: rows of time, meter and value, whose meters are in a list."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pydsse.arrays import Floats, Ints
from pydsse.errors import InputError
from pydsse.io.meter_list import MeterList, lower_case, meter_names
from pydsse.io.numbers import Numbers
from pydsse.io.readings import LAYOUT, Dialect, check_values, distinct_times
from pydsse.io.tables import Chunk, Layout, Table, TableLike
from pydsse.io.times import Clock, Times
from pydsse.metering.holding import SAME_TIME_S, Reports

_LAYOUT = Layout(
    "readings", ("time", "meter", "value"), ("sigma", "received", "unit", "quality"), LAYOUT.aliases
)
_LATEST_SECONDS = 1e11


@dataclass(frozen=True, eq=False)
class Batch:
    reports: Reports
    times: Floats  # the distinct times of the reports, the missed ones too
    clock: Clock | None  # of the whole stream; None until it has had a row
    n_missed: int = 0
    n_unknown: int = 0
    unknown: tuple[str, ...] = ()  # the names that the list lacks


def _kind_of_time(clock: Clock) -> str:
    if isinstance(clock.origin, float):
        return "seconds"
    return "date-times with a zone" if clock.origin.tzinfo else "date-times without a zone"


class BatchReader:
    def __init__(self, listed: MeterList, dialect: Dialect) -> None:
        self._listed, self._dialect = listed, dialect
        self._number = {name: at for at, name in enumerate(listed.meters.name)}

    def read(self, source: TableLike, clock: Clock | None) -> Batch:
        """`clock` is that of the earlier batches. Rows of unknown meters are only counted."""
        nothing = Reports.before_any(0)
        if isinstance(source, pd.DataFrame) and source.empty:
            return Batch(nothing, np.zeros(0), clock)
        table = Table(source, _LAYOUT)
        whole = Chunk.joined(list(table.chunks()))
        codes, names = meter_names(whole.columns["meter"])
        meter = np.array([self._number.get(name, -1) for name in names])[codes]
        unknown = tuple(dict.fromkeys(names[code] for code in np.unique(codes[meter < 0])))
        n_unknown, known = int(np.sum(meter < 0)), meter >= 0
        if not known.any():
            return Batch(nothing, np.zeros(0), clock, 0, n_unknown, unknown)
        chunk = Chunk(whole.rows[known], {n: each[known] for n, each in whole.columns.items()})
        numbers = Numbers(table.faults, self._dialect.decimal)
        self._check_labels(table, chunk, meter[known])
        value, sigma = self._values(table, numbers, chunk, meter[known])
        sampled, arrived, clock = self._times(table, numbers, chunk, clock)
        missed = np.isnan(value)
        reports = Reports(sampled, arrived, meter[known], value, sigma)[~missed]
        return Batch(reports, distinct_times(arrived), clock, int(missed.sum()), n_unknown, unknown)

    def _check_labels(self, table: Table, chunk: Chunk, meter: Ints) -> None:
        """A unit or a quality flag that would change what a value means cannot be passed over."""
        if "unit" in chunk.columns:
            unit = lower_case(chunk.columns["unit"])
            differs = (unit != "") & (unit != self._listed.unit[meter])
            cause = "unit is not that of the meter list; convert the value, and drop the column"
            table.faults.add(chunk.rows[differs], cause)
        if "quality" in chunk.columns:
            not_good = ~np.isin(lower_case(chunk.columns["quality"]), ("", "good", "ok"))
            cause = "quality flags are not read; empty the bad values, and drop the column"
            table.faults.add(chunk.rows[not_good], cause)

    def _values(
        self, table: Table, numbers: Numbers, chunk: Chunk, meter: Ints
    ) -> tuple[Floats, Floats]:
        """Values and standard deviations in pu. A row's own sigma wins over the list's."""
        listed, given = self._listed, chunk.columns.get("sigma", np.full(len(meter), np.nan))
        numbers.learn(chunk.columns["value"], given)
        value = numbers.read(chunk.columns["value"], "value", chunk.rows)
        value = value * (listed.scale * listed.to_pu)[meter]
        sigma = numbers.read(given, "sigma", chunk.rows) * listed.to_pu[meter]
        sigma = np.where(np.isnan(sigma), listed.sigma[meter], sigma)
        check_values(table.faults, chunk.rows, listed.meters.kind[meter], value, sigma)
        return value, sigma

    def _times(
        self, table: Table, numbers: Numbers, chunk: Chunk, clock: Clock | None
    ) -> tuple[Floats, Floats, Clock]:
        """When each row was sampled and when it arrived, in seconds on the stream's clock."""
        columns = [chunk.columns[name] for name in ("time", "received") if name in chunk.columns]
        rows = chunk.rows
        if all(column.dtype.kind in "fiu" for column in columns):
            seconds, own = np.array(columns, dtype=float), Clock()
            too_late = (np.abs(seconds) > _LATEST_SECONDS).any(axis=0)
            table.faults.add(rows[too_late], "time looks like milliseconds; give seconds")
        else:
            times = Times(table.faults, numbers, self._dialect.date_order, self._dialect.timezone)
            places = [times.add(column, rows) for column in columns]
            distinct, own = times.finish()
            seconds = distinct[np.array(places)]
        table.faults.add(rows[np.isnan(seconds[0])], "time is empty")
        early = seconds[-1] < seconds[0] - SAME_TIME_S
        table.faults.add(rows[early], "received is earlier than time")
        table.faults.raise_if_any()
        clock = clock or own
        if _kind_of_time(own) != _kind_of_time(clock):
            raise InputError(
                f"The times in {table.name} are {_kind_of_time(own)}, but the earlier ones were "
                f"{_kind_of_time(clock)}. Keep to one kind."
            )
        shift = own.origin - clock.origin
        seconds += shift if isinstance(shift, float) else shift / pd.Timedelta(seconds=1)
        return seconds[0], np.fmax(seconds[0], seconds[-1]), clock
