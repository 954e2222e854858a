"""`estimate`: voltages, flows and bad readings from a table of readings."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pydsse.api.streams import Streams, joined
from pydsse.arrays import Progress
from pydsse.errors import PydsseWarning, listing
from pydsse.estimation.identification import Suspect
from pydsse.estimation.methods import Method
from pydsse.grid.network import Network
from pydsse.io.cases import CaseLike, load_case
from pydsse.io.numbers import Decimal
from pydsse.io.output import RUN_FILE, PathLike, append_csv, write_json
from pydsse.io.provenance import provenance
from pydsse.io.readings import Dialect, read_readings
from pydsse.io.tables import TableLike
from pydsse.io.times import DateOrder
from pydsse.recorded.findings import EstimateFindings
from pydsse.recorded.plausibility import poor_fit, suspicious_values
from pydsse.recorded.run import Estimates, RecordedRun
from pydsse.settings.schema import EstimatorSettings
from pydsse.settings.sources import given_settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEPT = ("checks", "suspects", "meters")
_FILES = (*(f"{name}.csv" for name in ("states", "flows", *_KEPT)), "report.html", "figures")
#: Methods whose J is χ² distributed when their model is right.
_CALIBRATED = ("wls", "correlated", "tracking")


@dataclass(frozen=True, eq=False, repr=False)
class EstimateResult(EstimateFindings):
    """The DataFrames `states`, `flows`, `checks`, `suspects` and `meters`, and the dict `run`.

    Each holds what the file of the same name holds.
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
    """What is kept of each chunk."""

    def __init__(self, run: RecordedRun) -> None:
        self._run, buses = run, run.network.size
        self.checks: list[pd.DataFrame] = []
        self.suspects: list[tuple[float, Suspect]] = []
        self.fitted: list[Any] = []
        names = ("vm_pu", "vm_sigma_pu", "lowest_pu", "highest_pu")
        self.profile = {name: np.full(buses, np.nan) for name in names}

    def add(self, chunk: Estimates) -> None:
        fit, profile = chunk.final, self.profile
        self.checks.append(self._run.checks(chunk))
        self.suspects += [(chunk.outcome.held.time[s.time], s) for s in chunk.suspects]
        self.fitted.append([fit.j_wls, fit.freedom])
        self.last = chunk
        if fit.converged.any():
            vm = np.abs(fit.voltage[fit.converged])
            profile["vm_pu"], profile["vm_sigma_pu"] = vm[-1], fit.vm_sigma[fit.converged][-1]
            profile["lowest_pu"] = np.fmin(profile["lowest_pu"], vm.min(axis=0))
            profile["highest_pu"] = np.fmax(profile["highest_pu"], vm.max(axis=0))


def _notes(run: RecordedRun) -> list[str]:
    scene, network = run.scene, run.network
    notes = [*network.case.notes, *run.recording.notes]
    if len(zero := network.bus_numbers[scene.system.zero_buses]):
        notes.append(f"Injection held at zero, as in the case, at bus {listing(zero)}.")
    for name, meters in (("pseudo", scene.pseudo), ("synthetic", scene.synthetic)):
        if len(meters):
            notes.append(f"{len(meters)} {name} readings were added; they are not measurements.")
    if run.times[0] > run.recording.times[0]:
        start = run.recording.clock.labels(run.times[:1])[0]
        notes.append(f"Estimates start at {start}, when the network became observable.")
    return notes


def _concerns(run: RecordedRun, digest: _Digest, checks: pd.DataFrame) -> list[str]:
    concerns = []
    if len(failed := checks["time"][checks["converged"] == 0]):
        concerns.append(
            f"{len(failed):,} of {len(checks):,} estimates failed and are left empty, at time "
            f"{listing(failed, 5)}. Check the units and values that are held then."
        )
    if run.method.name in _CALIBRATED:
        j_wls, freedom = np.concatenate(digest.fitted, axis=1)
        rounds = min(len(checks), np.median(np.bincount(run.recording.reports.meter)))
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
    """Estimate the state from a DataFrame or a CSV, Parquet or xlsx file of readings.

    The default `method` is "wls" for a snapshot and "correlated" for a time series. `settings`
    are the estimator's, such as `theta`, `load_sd`, `every_s` and `bad_data`. With `out`, the
    tables and the report go to that folder. `decimal`, `date_order` and `timezone` settle what
    a file leaves ambiguous. A failed time has NaN states and `converged` 0.
    """
    checked = EstimatorSettings.read(given_settings(None, settings))
    streams, network = Streams(out, _FILES, overwrite), Network(load_case(case))
    recording = read_readings(readings, network, Dialect(decimal, date_order, timezone))
    doubts = _warn(suspicious_values(network, recording))
    run = RecordedRun(network, recording, method, checked)
    digest = _Digest(run)
    with streams.writing() as folder:
        for chunk in run.chunks():
            streams.add("states", run.states(chunk))
            streams.add("flows", run.flows(chunk))
            digest.add(chunk)
            if progress:
                progress(sum(map(len, digest.checks)), len(run.times))
        checks = joined(digest.checks)
        about = provenance() | {
            "case": network.case.name,
            "method": run.method.name,
            "detector": run.pipeline.detector,
            "settings": checked.model_dump(mode="json"),
            "n_meters": len(recording.meters),
            "n_pseudo": len(run.scene.pseudo),
            "n_synthetic": len(run.scene.synthetic),
            "n_reports": len(recording.reports),
            "n_estimates": len(checks),
            "n_failed": int((checks["converged"] == 0).sum()),
            "n_alarms": int(checks["alarm"].sum()),
            "warnings": doubts + _warn(_concerns(run, digest, checks)),
            "notes": _notes(run),
        }
        tables = checks, run.suspects(digest.suspects), run.meters(digest.last)
        result = EstimateResult(*tables, about, network, pd.DataFrame(digest.profile), streams)
        if folder:
            result._write(folder)
    return result
