"""Reads a table whose rows each say what their meter is."""

from collections.abc import Iterator

import numpy as np

from pydsse.errors import InputError, listing
from pydsse.grid.network import Network
from pydsse.io.meters.columns import MeterReader
from pydsse.io.meters.meter_list import DETAIL_ALIASES, DETAILS, MeterList, described
from pydsse.io.meters.places import Place
from pydsse.io.readings.exports import QUALITY_ALIASES
from pydsse.io.tables.dialect import Dialect
from pydsse.io.tables.table import TableLike, tidy
from pydsse.io.tables.timed import OTHER, TimedLayout, TimedTable
from pydsse.io.tables.times import Clock
from pydsse.io.tables.values import Values
from pydsse.metering.holding import Reports

_LAYOUT = TimedLayout(
    what="readings",
    required=("kind", "bus", "value"),
    optional=("time", *DETAILS, "meter", "received", "date", "quality"),
    aliases=DETAIL_ALIASES | QUALITY_ALIASES,
    remedy="If its rows or columns are tags, pass --meters; `pydsse meters FILE` drafts that list.",
)


def describes_itself(source: TableLike, dialect: Dialect) -> bool:
    """Whether its rows give all that a meter list would, and name no meter of one."""
    try:
        columns = next(TimedTable(source, _LAYOUT, dialect).chunks()).columns
    except (InputError, StopIteration):
        return False
    return "meter" not in columns and bool(columns.keys() & {"sigma", "accuracy_pct"})


class DescribedTable:
    """`found` numbers the meters, and `meters` describes each as its first row did.

    Several tables may share those two.
    """

    def __init__(
        self,
        source: TableLike,
        network: Network | None,
        dialect: Dialect,
        found: dict[tuple[Place, str], int],
        meters: list[MeterList],
    ) -> None:
        self.table, self._meters = TimedTable(source, _LAYOUT, dialect), meters
        self.values = Values(self.table.errors, self.table.numbers, True, True)
        self._reader = MeterReader(network, self.table.errors, self.table.numbers, found)

    def reports(self) -> Iterator[tuple[Reports, Clock | None]]:
        """A chunk at a time, with NaN for a missed value. Values are not in pu yet."""
        table, unused = self.table, dict[str, None]()
        for chunk in table.chunks():
            columns, rows, known = chunk.columns, chunk.rows, len(self._reader.found)
            if not columns.keys() & {"sigma", "accuracy_pct"}:
                table.table.refuse_missing(["sigma"], chunk.header)
            unused |= dict.fromkeys(tidy(chunk.heading(k)) for k in columns if k.startswith(OTHER))
            table.numbers.learn(columns["value"], columns.get("sigma", rows))
            kinds = self._reader.kinds_in(columns["kind"])
            value = self.values.read(columns["value"], columns.get("quality"), rows, kinds)
            meter, own = described(
                chunk, self._reader, table.numbers, table.errors, ~np.isnan(value)
            )
            numbers, first = np.unique(meter, return_index=True)
            self._meters.append(own[first[numbers >= known]])
            self.values.check(value := own.values(slice(None), value), rows, own.kind)
            sampled, arrived, clock = table.seconds(chunk)
            factor, interval = own.to_reading, np.nan_to_num(own.interval_s)
            value, sigma = value * factor, own.sigma * factor
            yield (
                Reports(
                    sampled - own.clock_s, arrived - own.clock_s, meter, value, sigma, interval
                ),
                clock,
            )
        table.errors.raise_if_any()
        if names := [name for name in unused if name]:
            table.notes.append(f"Columns that are not used: {listing(names)}.")
