"""`estimate`: voltages, flows and bad readings from a table of readings."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pydsse.api.streams import Streams, joined
from pydsse.arrays import Ints, Progress
from pydsse.errors import PydsseWarning, listing
from pydsse.estimation.methods import SERIES_DEFAULT, SNAPSHOT_DEFAULT, Method, find_method
from pydsse.estimation.protocol import Misfit
from pydsse.events.log import Event
from pydsse.grid.network import Network
from pydsse.io.cases import CaseLike, load_case
from pydsse.io.numbers import Decimal
from pydsse.io.output import RUN_FILE, PathLike, append_csv, write_json
from pydsse.io.provenance import provenance
from pydsse.io.readings import Dialect, Recording, read_readings
from pydsse.io.tables import TableLike
from pydsse.io.times import DateOrder
from pydsse.recorded.findings import EstimateFindings
from pydsse.recorded.overview import Overview
from pydsse.recorded.plausibility import poor_fit, suspicious_values
from pydsse.recorded.stream import Estimates, Receiver, Stream, StreamState
from pydsse.recorded.tables import Tables
from pydsse.settings.loads import warn_of_left_out_loads
from pydsse.settings.schema import EstimatorSettings
from pydsse.settings.sources import given_settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEPT = ("events", "checks", "suspects", "meters")
_FILES = (*(f"{name}.csv" for name in ("states", "flows", *_KEPT)), "report.html", "figures")


@dataclass(frozen=True, eq=False, repr=False)
class EstimateResult(EstimateFindings):
    """What `estimate` returns. Each table holds what the file of the same name holds.

    Attributes:
        states: For each time and bus, `vm_pu` and `va_deg` with their standard deviations.
        flows: For each time and closed branch, `p_mw` and `q_mvar` with theirs.
        events: A row for each thing that is wrong, with its cause, onset, size and rivals.
        checks: For each time, the test for bad data, and the `cause` of a failed estimate.
        suspects: The readings that were named as bad, and what was done about each.
        meters: Each reading at the last time, with its age and its residual analysis.
        run: A dictionary of the settings, versions, counts, notes and warnings.
    """

    _streams: Streams

    @cached_property
    def states(self) -> pd.DataFrame:
        return self._streams.table("states")

    @cached_property
    def flows(self) -> pd.DataFrame:
        return self._streams.table("flows")

    def figures(self) -> "dict[str, Figure]":
        """The report's plots by name."""
        from pydsse.report.estimate_figures import estimate_figures

        return estimate_figures(self)

    def _write(self, folder: Path) -> None:
        from pydsse.report.estimate_page import write_estimate_report

        for name in _KEPT:
            append_csv(getattr(self, name), folder / f"{name}.csv")
        write_estimate_report(self, folder)
        write_json(self.run, folder / RUN_FILE)


class _Digest:
    """Writes each chunk's long tables, and keeps what the result needs of it."""

    def __init__(
        self, tables: Tables, streams: Streams, overview: Overview, progress: Callable[[int], None]
    ) -> None:
        self._tables, self._streams, self._progress = tables, streams, progress
        self.overview, self._count = overview, 0
        self.checks: list[pd.DataFrame] = []
        self.suspects: list[pd.DataFrame] = []
        self.misfits: list[Misfit] = []
        self.events: list[Event] = []

    def add(self, chunk: Estimates) -> None:
        self._streams.add("states", self._tables.states(chunk))
        self._streams.add("flows", self._tables.flows(chunk))
        self.checks.append(self._tables.checks(chunk))
        if chunk.diagnosis.suspects:
            self.suspects.append(self._tables.suspects(chunk))
        if misfit := chunk.diagnosis.misfit:
            self.misfits.append(misfit)
        self.overview.add(chunk)
        self.last, self._count = chunk, self._count + len(chunk.step.held)
        self._progress(self._count)


def _run(
    stream: Stream,
    recording: Recording,
    tables: Tables,
    streams: Streams,
    progress: Progress | None,
) -> tuple[_Digest, StreamState]:
    """Feed the stream as `Estimator.update` does."""
    total = stream.count_estimates(recording.reports, recording.times)
    overview, state = Overview(stream.network, total), stream.initial_state()
    digest = _Digest(
        tables, streams, overview, lambda done: progress(done, total) if progress else None
    )
    for reports, times in recording.batches():
        state = stream.update(state, reports, times, Receiver(digest.add, digest.events.extend))
    return digest, state


def _notes(stream: Stream, recording: Recording, start: float) -> list[str]:
    model, network = stream.model, stream.model.network
    notes = [*network.case.notes, *recording.notes]
    if len(zero := network.bus_numbers[model.system.zero_nodes]):
        notes.append(f"Injection held at zero, as in the case, at bus {listing(zero)}.")
    for name, meters in (("pseudo", model.pseudo), ("synthetic", model.synthetic)):
        if len(meters):
            notes.append(f"{len(meters)} {name} readings were added; they are not measurements.")
    if start > recording.times[0]:
        label = recording.clock.labels(np.array([start]))[0]
        notes.append(f"Estimates start at {label}, when the network became observable.")
    return notes


def _concerns(method: Method, digest: _Digest, checks: pd.DataFrame, reports: Ints) -> list[str]:
    concerns = []
    if len(failed := checks[checks["converged"] == 0]):
        concerns.append(
            f"{len(failed):,} of {len(checks):,} estimates failed and are left empty, at time "
            f"{listing(failed['time'], 5)} ({listing(failed['cause'].unique())}). Check the units "
            "and values that are held then."
        )
    if method.capabilities.calibrated:
        j_wls, freedom = np.concatenate(digest.misfits, axis=1)
        rounds = min(len(checks), np.median(reports))
        concerns += poor_fit(j_wls, freedom, checks["alarm"].mean(), rounds)
    return concerns


def _warn(messages: list[str]) -> list[str]:
    for message in messages:
        warnings.warn(message, PydsseWarning, stacklevel=3)
    return messages


def estimate(
    case: CaseLike,
    readings: TableLike,
    *,
    method: str | Method | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    decimal: Decimal | None = None,
    date_order: DateOrder | None = None,
    timezone: str | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> EstimateResult:
    """Estimate voltages and flows from recorded readings, and say what is wrong.

    Args:
        case: A MATPOWER case name, a path, an `mpc` dictionary or a `Case`.
        readings: A DataFrame or a CSV, Parquet or xlsx file with a row for each reading: `kind`,
            `bus`, `value` and `sigma`, and as needed `to_bus`, `branch`, `time`, `unit`, `meter`
            and `received`. The default units are pu, degrees, MW, MVAr and kA.
        method: A method's name or a `Method`. The default is "wls" for a snapshot and "tracking"
            for a time series.
        out: A folder for the tables and the report. Without it, nothing is written.
        overwrite: Whether to replace earlier results in that folder.
        decimal: "point" or "comma", if a file leaves its decimal mark unclear.
        date_order: "dmy" or "mdy", if its dates are unclear.
        timezone: The zone of times that name none, such as "Europe/Berlin".
        progress: Is called with the number of estimates that are done, and their total.

    Keyword Args:
        theta: The loads' decay rate in 1/s (0.0125).
        load_sd: Each load's long-run standard deviation, as a share of the load (0.14).
        source_sd: The same for the source voltage (0).
        loads: The table from `fit_loads`, or the file from `pydsse fit`.
        bias_sd: Each meter's unknown constant error, as a share of its sigma (0).
        every_s: Seconds between estimates. By default there is one for each time.
        confidence: The probability that healthy readings raise no alarm (0.95).
        detector: The test for bad data: "largest", "wls" or "cme". The default is the method's.
        bad_data: What to do about a bad reading: "correct" (the default), "remove" or "flag".
        most_suspects: How many readings step two may name in one estimate, and how many events
            may be raised at one time (10).
        events: Whether to look for the causes of misfits, and to act on them (True). With
            `bad_data="flag"` they are only reported.
        false_events_per_hour: How many events healthy readings may raise by chance, at most (1).
        step_two: "aged" (the default), or "meter" to weigh step two by the meters' sigma alone.
        zero_injection: Whether to hold buses without load or meter at zero injection (True).
        pseudo: Whether to add a forecast for each unmetered load (False).
        target_grl: Add synthetic readings until there are this many readings for each state (0).

    Returns:
        The tables and figures. A failed time has NaN states, and `converged` 0 and a `cause` in
        `checks`.

    Example:
        >>> result = pydsse.estimate("case33bw", "examples/series.csv", every_s=2)
        >>> lowest = result.states["vm_pu"].min()
    """
    checked = EstimatorSettings.read(given_settings(None, settings))
    streams, network = Streams(out, _FILES, overwrite), Network(load_case(case))
    recording = read_readings(readings, network, Dialect(decimal, date_order, timezone))
    meters, first, is_snapshot = recording.meters, recording.typical, recording.is_snapshot
    left_out = warn_of_left_out_loads(network, checked)
    implausible = _warn(suspicious_values(network, meters, first.value))
    chosen = find_method(method or (SNAPSHOT_DEFAULT if is_snapshot else SERIES_DEFAULT))
    stream = Stream(network, meters, first.sigma, chosen, checked, is_snapshot)
    tables = Tables(stream.setups.of_case, meters, recording.clock)
    n_reports = np.bincount(recording.reports.meter)
    with streams.writing() as folder:
        digest, state = _run(stream, recording, tables, streams, progress)
        checks, events = joined(digest.checks), tables.events(digest.events)
        about = provenance() | {
            "case": network.case.name,
            "method": chosen.name,
            "detector": stream.setups.options.detector,
            "settings": checked.model_dump(mode="json"),
            "n_meters": len(meters),
            "n_pseudo": len(stream.model.pseudo),
            "n_synthetic": len(stream.model.synthetic),
            "n_reports": len(recording.reports),
            "n_estimates": len(checks),
            "n_failed": int((checks["converged"] == 0).sum()),
            "n_alarms": int(checks["alarm"].sum()),
            "n_events": len(events),
            "warnings": implausible + _warn(_concerns(chosen, digest, checks, n_reports)),
            "notes": _notes(stream, recording, state.start) + left_out,
        }
        suspects = joined(digest.suspects or [tables.suspects(digest.last)])
        counts = {"n_reports": n_reports, "n_missed": recording.missed}
        last = tables.meters(digest.last, state.after.kept, counts)
        kept = checks, suspects, last, about, events, network, digest.overview, recording.clock
        result = EstimateResult(*kept, streams)
        if folder:
            result._write(folder)
    return result
