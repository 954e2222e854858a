"""Reads a table whose rows each say what their meter is."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pydsse.errors import InputError, listing
from pydsse.grid.network import Network
from pydsse.io.layouts.headings import DESCRIBED
from pydsse.io.layouts.proposal import Hints
from pydsse.io.layouts.reader import LayoutReader
from pydsse.io.meters.columns import MeterReader
from pydsse.io.meters.meter_list import MeterList, described
from pydsse.io.meters.places import Place
from pydsse.io.readings.intervals import ODD_INTERVAL, have_other_lengths, report_times
from pydsse.io.tables.chunks import Chunk, Origin, tidy
from pydsse.io.tables.clock import Clock
from pydsse.io.tables.dialect import Dialect
from pydsse.io.tables.table import TableLike
from pydsse.io.tables.values import Values
from pydsse.metering.holding import Reports

_ACCURACIES = {"sigma", "accuracy_pct"}


def describes_itself(source: TableLike, dialect: Dialect) -> bool:
    """Whether its rows give all that a meter list would, and name no meter of one."""
    try:
        found = DESCRIBED.find(next(LayoutReader(source, Hints(dialect)).table.chunks()).header)
    except InputError, StopIteration:
        return False
    return (
        found.keys() >= {*DESCRIBED.required}
        and "meter" not in found
        and bool(found.keys() & _ACCURACIES)
    )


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
        self.reader, self._meters = LayoutReader(source, Hints(dialect)), meters
        self.values = Values(self.reader.errors, self.reader.numbers, True)
        self.unknown = Counter[str]()
        self._places = MeterReader(network, self.reader.errors, self.reader.numbers, found)

    def _check_header(self, chunk: Chunk) -> None:
        found, names = DESCRIBED.find(chunk.header), list(map(tidy, chunk.header))
        missing = [name for name in DESCRIBED.required if name not in found]
        if missing := missing or ["sigma"] * _ACCURACIES.isdisjoint(found):
            DESCRIBED.refuse_missing(missing, chunk.header, self.reader.name)
        if twice := [name for name in found if names.count(name) > 1]:
            raise InputError(
                f"{self.reader.name} has two columns named {listing(twice)}. Keep one."
            )

    def reports(self) -> Iterator[tuple[Reports, Clock | None, Origin]]:
        """A chunk at a time, with NaN for a missed value. Values are not in pu yet."""
        reader = self.reader
        for read in reader.read(check=self._check_header):
            chunk, found = read.entries.chunk, DESCRIBED.find(read.entries.chunk.header)
            chunk = chunk if len(read.entries.at) == len(chunk.rows) else chunk[read.entries.at]
            cells = list(chunk.columns.values())
            columns = {role: cells[at] for role, at in found.items()}
            chunk = replace(chunk, columns=columns, positions=found)
            rows, known = chunk.rows, len(self._places.found)
            reader.numbers.learn(columns["value"], columns.get("sigma", rows))
            kinds = self._places.kinds_in(columns["kind"])
            value = self.values.read(read.entries.value, read.flag, rows, kinds)
            meter, own = described(
                chunk, self._places, reader.numbers, reader.errors, ~np.isnan(value)
            )
            numbers, first = np.unique(meter, return_index=True)
            self._meters.append(own[first[numbers >= known]])
            self.values.check(value := own.values(slice(None), value), rows, own.kind)
            self.values.drop(value, have_other_lengths(read, own.interval_s), ODD_INTERVAL)
            times = report_times(read, own, np.arange(len(own)), reader)
            factor, interval = own.to_reading, np.nan_to_num(own.interval_s)
            reports = Reports(*times, meter, value * factor, own.sigma * factor, interval)
            yield reports, read.timing.clock, chunk.origin
        reader.errors.raise_if_any()
