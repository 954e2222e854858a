"""Reads one or more tables of readings into a recording, which need not fit into memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pydsse.arrays import Bools, Floats, Ints
from pydsse.errors import InputError, listing
from pydsse.grid.network import Network
from pydsse.io.meters.meter_list import MeterList, read_meter_list
from pydsse.io.meters.places import Place
from pydsse.io.readings.assembly import Assembly, AssemblyState
from pydsse.io.readings.doubts import (
    EnergyCheck,
    assumed_directions,
    never_report,
    refuse_shared_tags,
    several_on_a_bus,
    steps_or_ratios,
)
from pydsse.io.readings.fillers import ZeroRows
from pydsse.io.readings.sources import Sources, spooled
from pydsse.io.readings.spool import Spool
from pydsse.io.tables.clock import Clock
from pydsse.io.tables.dialect import Dialect
from pydsse.io.tables.table import TableLike
from pydsse.metering.holding import SAME_TIME_S, Replay, Reports
from pydsse.metering.meters import POSITIONS, Meters
from pydsse.tracking.shapes.constants import SHAPES

_MOST_MEDIANS = 64


@dataclass(frozen=True, eq=False)
class Recording:
    """The arrays have an entry for each meter. A missed report has no entry in the batches."""

    meters: Meters
    typical: Reports  # the first report
    usual: Floats  # about the median value
    sigma: Floats  # for the model of the meters
    n_reports: Ints
    missed: Ints
    n_times: int
    span: tuple[float, float]  # the first and the last time
    is_snapshot: bool
    clock: Clock
    listed: MeterList  # the meters as they were given, and the number in `meters` of each, or −1
    number: Ints
    notes: list[str]
    warnings: list[str]
    #: Gives the reports in the order of their arrival, with all distinct times, a piece at a time.
    batches: Callable[[], Iterator[tuple[Reports, Floats]]]
    was_late: Bools | None = None  # as in a `Replay`
    layouts: Sequence[dict[str, Any]] = ()  # as run.json has them

    @property
    def replay(self) -> Replay:
        return Replay(self.batches, self.n_reports, self.span, self.was_late)

    @property
    def reports(self) -> Reports:
        return Reports.joined([reports for reports, _ in self.batches()])


def distinct_times(seconds: Floats) -> Floats:
    times = np.unique(seconds)
    return times[np.append(np.diff(times) >= SAME_TIME_S / 2, True)[: len(times)]]


def _occurrence(reports: Reports, by_value: bool) -> Ints:
    """0 for the first report of a meter at a time, 1 for a second, and so on."""
    order = np.lexsort((*[reports.value, reports.sigma] * by_value, reports.sampled, reports.meter))
    repeats = (np.diff(reports.meter[order]) == 0) & (np.diff(reports.sampled[order]) < SAME_TIME_S)
    position = np.arange(len(order))
    occurrence = np.empty(len(order), dtype=np.int64)
    is_first = ~np.append(False, repeats)[: len(order)]
    occurrence[order] = position - np.maximum.accumulate(position * is_first)
    return occurrence


def _copies(reports: Reports) -> Bools:
    """The reports that equal an earlier one in everything."""
    columns = {name: getattr(reports, name) for name in ("meter", "sampled", "value", "sigma")}
    return pd.DataFrame(columns).duplicated().to_numpy()


class _Parsed:
    """All rows of all tables, parsed once. `listed` has their meters."""

    def __init__(
        self, sources: Sources, meters: TableLike | None, network: Network | None, dialect: Dialect
    ) -> None:
        given = None if meters is None else read_meter_list(meters, network, dialect.decimal)
        self._tables = tables = spooled(sources, given, network, dialect)
        assert tables.listed is not None
        self._spool, self._has_list, self.listed = tables.spool, given is not None, tables.listed
        self.names, self.clock, self.layouts = tables.names, tables.clock, tables.layouts
        self.notes, self.warnings = tables.notes, tables.warnings
        self._survey()
        self.by_phase = not network or network.has_phases
        self.assembly = Assembly(self.listed, network, self.by_phase)

    def _distinct(self, window: Reports) -> tuple[Reports, Ints, int]:
        """Its values without copies of a named meter's, their occurrences, and how many went."""
        reports = window[~np.isnan(window.value)]
        occurrence = _occurrence(reports, not self._has_list)
        if not occurrence.any():
            return reports, occurrence, 0
        is_copy = _copies(reports) & self._has_name[reports.meter]
        reports = reports[~is_copy]
        return reports, _occurrence(reports, not self._has_list), int(is_copy.sum())

    def _survey(self) -> None:
        """Without a list, rows that repeat a quantity at one time are further meters."""
        count, energies = len(self.listed), EnergyCheck(self.listed)
        self._has_name = self.listed.name != ""
        depth, missed = np.ones(count, int), np.zeros(count, int)
        repeats, counts = np.zeros((2, count), int)
        n_copies, zeros = 0, ZeroRows(self.listed)
        for window in self._spool.windows():
            reports, occurrence, copies = self._distinct(window)
            np.maximum.at(depth, reports.meter, 1 + occurrence * (not self._has_list))
            missed += np.bincount(window.meter[np.isnan(window.value)], minlength=count)
            n_copies += copies
            repeats += np.bincount(reports.meter[occurrence > 0], minlength=count)
            counts += np.bincount(reports.meter, minlength=count)
            energies.add(reports)
            zeros.add(reports)
        if self._has_list:
            refuse_shared_tags(self.listed, repeats / counts.clip(1), self._tables.found_in)
        self.listed, n_repeats = energies.with_net_registers(), int(repeats.sum())
        self.notes += energies.notes()
        self._first, origin = np.cumsum(depth) - depth, np.repeat(np.arange(count), depth)
        self.listed, self.missed = self.listed[origin], np.zeros(len(origin), dtype=int)
        self.missed[self._first] = missed
        self.warnings += energies.warnings()
        self._fillers = zeros.lone_times
        self.notes += zeros.notes(self.clock)
        if n_copies:
            self.notes.append(f"Copies of a named meter's report, counted once: {n_copies:,}.")
        if n_repeats and self._has_list:
            self.warnings.append(
                f"{n_repeats:,} reports differ from another of their meter at the same time, and "
                "only the first counts. If the clocks changed, pass --timezone. If a column "
                "tells such rows apart, name it under `meter` in the site file."
            )
        elif n_repeats:
            self.notes.append(
                f"{n_repeats:,} rows repeat a quantity at one time, and count as further meters. "
                "Give each a name of its own in a column 'meter', or drop copies."
            )
            is_timeless = self.clock == Clock() and not any(map(any, self._spool.spans().values()))
            if is_timeless and np.median(depth) > 1:
                self.warnings.append(
                    "Most quantities have several rows and no time, so all count as one snapshot. "
                    "If this is a series, name its column of times 'time'."
                )

    def batches(self) -> Iterator[tuple[Reports, Floats]]:
        """Reports by the numbers of `listed`, in pu if there is a network."""
        state = AssemblyState.before_any(len(self.listed))
        for window in self._spool.windows():
            reports, occurrence, _ = self._distinct(window)
            is_real = ~np.isin(reports.arrived, self._fillers)
            reports, occurrence = reports[is_real], occurrence[is_real]
            if self._has_list:
                reports = reports[occurrence == 0]
            else:
                reports = replace(reports, meter=self._first[reports.meter] + occurrence)
            state, reports = self.assembly.apply(state, reports)
            times = distinct_times(window.arrived)
            if len(times := times[~np.isin(times, self._fillers)]):
                yield reports, times


class _Tally:
    """What is known of each meter, and of the times, after all batches."""

    def __init__(self, meters: int) -> None:
        self.first, self.count = Reports.before_any(meters).copy(), np.zeros(meters, dtype=int)
        self.n_times, self.span, self.sampled = 0, (np.inf, -np.inf), (np.inf, -np.inf)
        self._medians: list[Floats] = []

    def add(self, reports: Reports, times: Floats) -> None:
        meters, first = np.unique(reports.meter, return_index=True)
        is_new = self.count[meters] == 0
        self.first[meters[is_new]] = reports[first[is_new]]
        self.count += np.bincount(reports.meter, minlength=len(self.count))
        self.n_times += len(times)
        self.span = min(self.span[0], times[0]), times[-1]
        earliest, latest = self.sampled
        self.sampled = reports.sampled.min(initial=earliest), reports.sampled.max(initial=latest)
        medians = pd.Series(reports.value).groupby(reports.meter).median()
        self._medians = self._medians[:: 1 + (len(self._medians) >= _MOST_MEDIANS)]
        self._medians.append(medians.reindex(range(len(self.count))).to_numpy())

    @property
    def usual(self) -> Floats:
        medians = pd.DataFrame(np.array(self._medians)).median().to_numpy()
        return np.where(np.isnan(medians), self.first.value, medians)


def read_readings(
    sources: Sources,
    network: Network,
    dialect: Dialect,
    meters: TableLike | None = None,
    is_excused: Callable[[Meters], Bools] | None = None,
) -> Recording:
    """The meters get an order of their own, so that the order of the rows changes nothing.

    A listed meter without any reading gets a warning, unless it `is_excused`.
    """
    parsed = _Parsed(sources, meters, network, dialect)
    listed, assembly, tally = parsed.listed, parsed.assembly, _Tally(len(parsed.listed))
    for batch in parsed.batches():
        tally.add(*batch)
    every = assembly.meters(network)
    if not tally.count[~every.are(*POSITIONS)].any():
        notes = " ".join(parsed.notes)
        raise InputError(
            f"Every value in {listing(parsed.names)} is empty or unusable. {notes}".strip()
        )
    kept = every.standard_order()[tally.count[every.standard_order()] > 0]
    number = np.full(len(listed), -1)
    number[kept] = np.arange(len(kept))

    def batches() -> Iterator[tuple[Reports, Floats]]:
        return ((replace(own, meter=number[own.meter]), times) for own, times in parsed.batches())

    typical = replace(tally.first[kept], meter=np.arange(len(kept)))
    of_listed = number[assembly.leader]
    unused = every[(tally.count == 0) & (assembly.leader == np.arange(len(listed)))]
    unused = unused[~is_excused(unused)] if is_excused else unused
    doubts = never_report(unused, network) + several_on_a_bus(listed[of_listed >= 0])
    doubts += assumed_directions(listed) + steps_or_ratios(
        listed, tally.first.value, every, network
    )
    return Recording(
        meters=every[kept],
        typical=typical,
        usual=tally.usual[kept],
        sigma=typical.sigma if meters is None else assembly.usual_sigma[kept],
        n_reports=tally.count[kept],
        missed=np.bincount(assembly.leader, parsed.missed, len(listed)).astype(int)[kept],
        n_times=tally.n_times,
        span=tally.span,
        is_snapshot=bool(tally.sampled[1] - tally.sampled[0] < SAME_TIME_S),
        clock=parsed.clock,
        listed=listed,
        number=of_listed,
        notes=parsed.notes,
        warnings=parsed.warnings + doubts,
        batches=batches,
        layouts=parsed.layouts,
    )


def in_hindsight(recording: Recording) -> Recording:
    """With each report at the time of its sampling, however late it came."""
    spool, was_late = Spool(), np.zeros(len(recording.meters), dtype=bool)
    for reports, _ in recording.batches():
        was_late[reports.meter[reports.arrived - reports.sampled >= SHAPES.late_s]] = True
        if len(reports):
            spool.add(replace(reports, arrived=reports.sampled), Clock(), "readings")
    spool.finish()

    def batches() -> Iterator[tuple[Reports, Floats]]:
        return ((window, distinct_times(window.arrived)) for window in spool.windows())

    tally = _Tally(len(recording.meters))
    for batch in batches():
        tally.add(*batch)
    recording = replace(recording, typical=tally.first, n_times=tally.n_times, span=tally.span)
    return replace(recording, batches=batches, was_late=was_late)


def read_series(
    sources: Sources, network: Network | None, dialect: Dialect, meters: TableLike | None = None
) -> tuple[dict[Place, Reports], list[str]]:
    """The reports of each quantity in the order of time, with powers in MW; and any warnings."""
    parsed = _Parsed(sources, meters, network, dialect)
    parsed.assembly, listed = Assembly(parsed.listed, None, parsed.by_phase), parsed.listed
    reports = Reports.joined([own for own, _ in parsed.batches()])
    of_meter = listed.quantity(parsed.by_phase)
    order = np.lexsort((reports.sampled, of_meter[reports.meter]))
    ends = np.searchsorted(of_meter[reports.meter][order], np.arange(1, of_meter.max() + 1))
    groups = zip(dict.fromkeys(listed.places(parsed.by_phase)), np.split(order, ends), strict=True)
    return {place: reports[rows] for place, rows in groups}, parsed.warnings
