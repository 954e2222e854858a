"""Reads one batch of a stream: a long or a wide table, whose meters are in a list."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pydsse.arrays import Floats
from pydsse.errors import InputError
from pydsse.grid.network import Network
from pydsse.io.meters.meter_list import MeterList
from pydsse.io.readings.assembly import Assembly, AssemblyState
from pydsse.io.readings.exports import ListedExport, ListedTags
from pydsse.io.readings.plain_frames import PlainFrames
from pydsse.io.readings.recording import distinct_times
from pydsse.io.readings.sources import Sources
from pydsse.io.tables.clock import Clock
from pydsse.io.tables.dialect import Dialect
from pydsse.metering.holding import Reports


@dataclass(frozen=True, eq=False)
class Batch:
    reports: Reports
    times: Floats  # the distinct times of the reports, the missed ones too
    clock: Clock | None  # of the whole stream; None until it has had a row
    assembly: AssemblyState
    n_rows: int = 0  # of listed meters
    n_missed: int = 0
    unknown: Counter[str] = field(default_factory=Counter)  # the rows of tags that the list lacks
    warnings: list[str] = field(default_factory=list)


class BatchReader:
    """`meters` and `sigma` are those of the reports, in which parts count as their sum."""

    def __init__(self, listed: MeterList, network: Network, dialect: Dialect) -> None:
        self._tags, self._dialect = ListedTags(listed), dialect
        self._plain = PlainFrames(listed)
        self._assembly = Assembly(listed, network, network.has_phases)
        every = self._assembly.meters(network)
        order = every.standard_order()
        kept = order[self._assembly.leader[order] == order]
        self.meters, self.sigma = every[kept], self._assembly.usual_sigma[kept]
        self._number = np.full(len(listed), -1)
        self._number[kept] = np.arange(len(kept))

    def _parts(self, export: ListedExport, clock: Clock | None) -> Iterator[tuple[Reports, Clock]]:
        """The reports in pieces, on the stream's clock; or on their own if they are the first."""
        for reports, own, _ in list(export.reports()):
            if own is None:
                raise InputError(f"No column time in {export.reader.name}, or it is empty. Add it.")
            clock = (clock or own).with_offsets(own.offsets)
            if own.kind != clock.kind:
                raise InputError(
                    f"The times in {export.reader.name} are {own.kind}, but the earlier ones were "
                    f"{clock.kind}. Keep to one kind."
                )
            shift = own.seconds_after(clock)
            sampled, arrived = reports.sampled + shift, reports.arrived + shift
            yield replace(reports, sampled=sampled, arrived=arrived), clock

    def read(self, sources: Sources, clock: Clock | None, state: AssemblyState) -> Batch:
        """`clock` and `state` are those after the earlier batches."""
        parts, unknown, warnings = list[Reports](), Counter[str](), list[str]()
        for source in sources if isinstance(sources, list | tuple) else [sources]:
            if isinstance(source, pd.DataFrame):
                if source.empty:
                    continue
                if clock and (rows := self._plain.reports(source, clock)):
                    parts.append(rows)
                    continue
            unit = "s" if clock and isinstance(clock.origin, float) else None
            export = ListedExport(source, self._tags, self._dialect, False, unit)
            if pieces := list(self._parts(export, clock)):
                parts, clock = parts + [reports for reports, _ in pieces], pieces[-1][1]
            unknown += export.unknown
            warnings += export.reader.table.warnings
        if not parts:
            return Batch(Reports.before_any(0), np.zeros(0), clock, state, unknown=unknown)
        batch = self._assembled(Reports.joined(parts), clock, state, unknown)
        return replace(batch, warnings=warnings) if warnings else batch

    def _assembled(
        self, rows: Reports, clock: Clock | None, state: AssemblyState, unknown: Counter[str]
    ) -> Batch:
        order, is_missed = np.argsort(rows.arrived, kind="stable"), np.isnan(rows.value)
        state, reports = self._assembly.apply(state, rows[order[~is_missed[order]]])
        reports = replace(reports, meter=self._number[reports.meter])
        times = distinct_times(rows.arrived)
        return Batch(reports, times, clock, state, len(rows), int(is_missed.sum()), unknown)
