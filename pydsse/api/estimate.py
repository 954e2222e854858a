"""`estimate`: voltages, flows and bad readings from a table of readings."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pydsse.api.inputs import open_inputs, warn
from pydsse.api.shapes import Beforehand, shape_notes
from pydsse.api.site import takes_site
from pydsse.api.streams import Streams
from pydsse.arrays import Progress
from pydsse.errors import ComputationError, listing
from pydsse.io.cases.loading import CaseLike
from pydsse.io.output.files import RUN_FILE, PathLike, append_csv, input_files, write_json
from pydsse.io.output.provenance import provenance
from pydsse.io.readings.recording import Recording
from pydsse.io.readings.sources import Sources
from pydsse.io.tables.dialect import DateOrder, Decimal, Dialect
from pydsse.io.tables.table import TableLike
from pydsse.methods import Method
from pydsse.recorded.overview import EstimateFindings, Overview
from pydsse.recorded.plausibility import phase_notes, uncertain_directions
from pydsse.recorded.receiver import Estimates, Receiver, fewer_chunks
from pydsse.recorded.stills import Album, Stills
from pydsse.recorded.stream import Stream, StreamState
from pydsse.recorded.tables import Tables
from pydsse.recorded.verdicts import Verdicts
from pydsse.settings.loads import warn_of_left_out_loads
from pydsse.settings.schema import EstimatorSettings
from pydsse.settings.sources import given_settings
from pydsse.tracking.choice import WITH_SHAPES, choice_of, filter_notes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEPT, _STREAMED = ("events", "meters"), ("states", "flows", "checks", "suspects", "violations")
_FILES = (*(f"{name}.csv" for name in _STREAMED + _KEPT), "report.html", "figures")
_MOST_TIMES, _MOST_STATES = 24, 10_000  # that wait for their tables


@dataclass(frozen=True, eq=False, repr=False)
class EstimateResult(EstimateFindings):
    """What `estimate` returns. Each table holds what the file of the same name holds.

    Attributes:
        states: For each time and bus, `vm_pu` and `va_deg` with their standard deviations.
            With three phases there is a row for each `phase`, and the bus's `unbalance_pct`.
        flows: For each time and closed branch, `p_mw` and `q_mvar` with theirs.
        events: A row for each thing that is wrong, with its cause, onset, size and rivals.
        checks: For each time, the test for bad data, and the `cause` of a failed estimate.
        suspects: The readings that were named as bad, and what was done about each.
        violations: Each voltage and loading that may be beyond its limit, with the `probability`.
        meters: Each reading at the last time, with its age, its residual analysis and the
            parts of its error that `tracking` has learnt.
        run: A dictionary of the settings, versions, counts, notes and warnings.
    """

    _streams: Streams

    @cached_property
    def states(self) -> pd.DataFrame:
        return self._streams.table("states")

    @cached_property
    def flows(self) -> pd.DataFrame:
        return self._streams.table("flows")

    @cached_property
    def checks(self) -> pd.DataFrame:
        return self._streams.table("checks")

    @cached_property
    def suspects(self) -> pd.DataFrame:
        return self._streams.table("suspects")

    @cached_property
    def violations(self) -> pd.DataFrame:
        return self._streams.table("violations")

    def figures(self) -> dict[str, "Figure"]:  # noqa: UP037 - for inspect.signature
        """The report's plots by name."""
        from pydsse.report.estimate_figures import estimate_figures

        return estimate_figures(self)

    def _write(self, folder: Path, album: Album) -> None:
        from pydsse.report.pages import write_estimate_report

        for name in _KEPT:
            append_csv(getattr(self, name), folder / f"{name}.csv")
        write_estimate_report(self, album, folder)
        write_json(self.run, folder / RUN_FILE)


class _Run:
    """Takes a recording through the stream, and writes each chunk's tables as they come."""

    def __init__(
        self, stream: Stream, recording: Recording, streams: Streams, progress: Progress | None
    ) -> None:
        self.tables = Tables(stream.setups.of_case, recording.meters, recording.clock)
        self._streams, self._progress = streams, progress or (lambda done, total: None)
        self._total = stream.count_estimates(recording)
        self.overview, self.verdicts = Overview(stream.network, self._total), Verdicts(self._total)
        maker = streams.is_writing and Stills(
            stream.setups.of_case.mended.original, recording.meters
        )
        self.album = Album(maker, self._total) if maker else None
        self._waiting, receiver = list[Estimates](), Receiver(self._gather, revisable_s=0)
        streams.keep("suspects", self.tables.suspects(self.tables.no_estimates()))
        self.state = stream.through(recording.replay, receiver)
        self.events = receiver.events
        self._add_waiting()
        if self.verdicts.count < self._total:
            self._progress(self._total, self._total)

    def _gather(self, chunk: Estimates) -> None:
        """With the loads' shapes each chunk has a single time, and its tables would cost more."""
        self._waiting.append(chunk)
        self.last, n_times = chunk, sum(len(own.step.held) for own in self._waiting)
        if n_times >= _MOST_TIMES or n_times * chunk.step.estimate.voltage.shape[1] >= _MOST_STATES:
            self._add_waiting()

    def _add_waiting(self) -> None:
        for chunk in fewer_chunks(self._waiting):
            self._add(chunk)
        self._waiting.clear()

    def _add(self, chunk: Estimates) -> None:
        tables, streams = self.tables, self._streams
        streams.add("states", tables.states(chunk))
        streams.add("flows", tables.flows(chunk))
        streams.keep("checks", checks := tables.checks(chunk))
        suspects = tables.suspects(chunk) if chunk.diagnosis.suspects else None
        if suspects is not None:
            streams.keep("suspects", suspects)
        if len(violations := tables.violations(chunk)) or not self.verdicts.count:
            streams.keep("violations", violations)
        self.overview.add(chunk)
        if self.album:
            self.album.add(chunk)
        self.overview.violations.add(violations)
        self.verdicts.add(checks, suspects, chunk.diagnosis.misfit)
        self._progress(min(self.verdicts.count, self._total), self._total)


def _notes(stream: Stream, recording: Recording, state: StreamState, zone: str | None) -> list[str]:
    model, network, start, shapes = (
        stream.model,
        stream.model.network,
        state.start,
        state.after.shapes,
    )
    notes = [*network.case.notes, *recording.notes]
    idle = model.system.zero_nodes
    if zero := network.node_names(idle[~network.always_zero[idle]]):
        notes.append(f"Injection held at zero, as in the case, at bus {listing(zero)}.")
    has_late = bool((recording.typical.arrived > recording.typical.sampled).any())
    if not shapes.is_used:
        notes += filter_notes(choice_of(stream.setups.of_case.estimator), model, has_late)
    notes += shape_notes(network, shapes, recording.clock, zone)
    if recording.was_late is not None:
        notes.append("In hindsight: each reading is used at its own time, however late it came.")
    elif (shapes.is_slow & ~shapes.is_live).any():
        notes.append(
            "Each estimate rests on what was known then. --hindsight uses late readings too."
        )
    notes += phase_notes(network, model.meters)
    for name, meters in (("pseudo", model.pseudo), ("synthetic", model.synthetic)):
        if len(meters):
            notes.append(f"{len(meters)} {name} readings were added; they are not measurements.")
    if start > recording.span[0]:
        label = recording.clock.labels(np.array([start]))[0]
        notes.append(f"Estimates start at {label}, when the network became observable.")
    return notes


@takes_site(EstimatorSettings)
def estimate(
    case: CaseLike,
    readings: Sources | None = None,
    *,
    meters: TableLike | None = None,
    method: str | Method | None = None,
    history: Sources | None = None,
    forecast: Sources | None = None,
    hindsight: bool = False,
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
        case: A MATPOWER case name, a path, an `mpc` dictionary or a `Case`. Or a site file, which
            also stands for the readings, the meter list and any setting that is not given here.
        readings: A DataFrame or a CSV, Parquet or xlsx file with a row for each reading: `kind`,
            `bus`, `value` and `sigma`, and as needed `phase`, `to_bus`, `branch`, `time`, `unit`,
            `meter` and `received`. The default units are pu, degrees, MW, MVAr and kA. A list of
            tables is read as one.
        meters: A meter list, as for `Estimator`. The readings are then exports as they come: long
            (a time, a tag, a value and perhaps a quality) or wide (a column for each tag).
        method: A method's name or a `Method`. The default is "wls" for a snapshot and "tracking"
            for a time series.
        history: Earlier readings, in the same form. `tracking` learns the loads' daily shapes
            from them, as it does from any that come late. It implies `pseudo`.
        forecast: Your own forecasts of loads, as a table of readings with their `sigma`. They
            take the place of those shapes, and imply `pseudo` too.
        hindsight: Whether to use each reading at its own time, however late it was `received`. By
            default each estimate rests on what was known at its time.
        out: A folder for the tables and the report. Without it, nothing is written.
        overwrite: Whether to replace earlier results in that folder.
        decimal: "point" or "comma", if a file leaves its decimal mark unclear.
        date_order: "dmy", "mdy" or "ymd", if its dates are unclear.
        timezone: The zone of times that name none, such as "Europe/Berlin".
        progress: Is called with the number of estimates that are done, and their total.

    Keyword Args:
        theta: The loads' decay rate in 1/s (0.0125).
        load_sd: Each load's long-run standard deviation, as a share of the load (0.14).
        source_sd: The same for the source voltage (0).
        loads: The table from `fit_loads`, or the file from `pydsse fit`.
        bias_sd: Each meter's unknown constant error, as a share of its sigma (0). `tracking` learns
            such errors by itself, and takes this as the least.
        impedance_sd: How far the case's impedances may be off, as a share (0.1 for `tracking` and
            the events, and 0 for the other methods).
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
        filter: Of `tracking`: "exact", "cliques" for a cost that is linear in the buses, or "auto".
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
    beforehand, dialect = Beforehand(history, forecast), Dialect(decimal, date_order, timezone)
    checked = beforehand.settings(EstimatorSettings.read(given_settings(None, settings)))
    inputs = input_files(case, readings, meters, settings.get("loads"), history, forecast)
    streams = Streams(out, _FILES, overwrite, inputs)
    _, network, recording, concerns, known, calendar = open_inputs(
        case, readings, meters, dialect, True, beforehand, hindsight
    )
    streams.has_names = network.case.has_names
    left_out, is_snapshot = warn_of_left_out_loads(network, checked), recording.is_snapshot
    chosen, own = beforehand.method(method, is_snapshot), (recording.meters, recording.sigma)
    stream = Stream(network, *own, chosen, checked, is_snapshot, known=known).on(calendar)
    choice = choice_of(stream.setups.of_case.estimator)
    concerns += warn(uncertain_directions(stream.model))
    with streams.writing() as folder:
        run = _Run(stream, recording, streams, progress)
        choice = WITH_SHAPES if run.state.after.shapes.is_used else choice
        verdicts, events = run.verdicts, run.tables.events(run.events)
        concerns += warn(verdicts.failure_warnings())
        if chosen.capabilities.calibrated:
            reports = float(np.median(recording.n_reports))
            concerns += warn(verdicts.fit_warnings(reports, chosen.capabilities.learns_errors))
        if verdicts.failures.total() == verdicts.count and streams.has_earlier:
            raise ComputationError(
                f"No estimate converged, so the earlier results in {out} are kept."
            )
        about = provenance() | {
            "case": network.case.name,
            "method": chosen.name,
            "detector": stream.setups.options.detector,
            **({"filter": choice._asdict()} if choice else {}),
            "settings": checked.model_dump(mode="json"),
            "hindsight": hindsight,
            "n_meters": len(recording.meters),
            "n_pseudo": len(stream.model.pseudo),
            "n_synthetic": len(stream.model.synthetic),
            "n_reports": int(recording.n_reports.sum()),
            "n_estimates": verdicts.count,
            "n_failed": verdicts.failures.total(),
            "n_alarms": verdicts.n_alarms,
            "n_events": len(events),
            "layouts": recording.layouts,
            "warnings": concerns,
            "notes": _notes(stream, recording, run.state, timezone) + left_out,
        }
        counts = {"n_reports": recording.n_reports, "n_missed": recording.missed}
        last = run.tables.meters(run.last, run.state.after.kept, counts)
        summaries = network, run.overview, verdicts, recording.clock
        result = EstimateResult(last, about, events, *summaries, streams)
        if folder and run.album:
            result._write(folder, run.album)
    return result
