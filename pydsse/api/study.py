"""`run_study`: the co-simulation."""

import hashlib
import os
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pydsse.arrays import Progress
from pydsse.errors import InputError, PydsseWarning, listing
from pydsse.grid.case import Case
from pydsse.io.cases.loading import load_case
from pydsse.io.output import checkpoint
from pydsse.io.output.files import RUN_FILE, PathLike, append_csv, rounded, write_json
from pydsse.io.output.folders import ResultFolder
from pydsse.methods import METHODS, Method
from pydsse.settings.schema import StudySettings
from pydsse.settings.sources import given_settings, study_inputs
from pydsse.study.findings import StudyFindings, gather
from pydsse.study.runner import Study
from pydsse.study.simulation import Simulation
from pydsse.study.world import LoadFunction
from pydsse.tracking.choice import FACTORED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLES = ("summary", "detection", "roc", "meters")
_IF_SCORED = ("events", "incidents")
_FILES = (
    *(f"{name}.csv" for name in _TABLES + _IF_SCORED),
    "truncation.csv",
    "traces.parquet",
    "report.html",
    "figures",
)
_RECOMPUTED = (
    "This study was begun by an earlier pydsse, whose methods kept another state. It is computed "
    "again from its own settings and seed."
)
#: Settings that a resumed run may change, because no result depends on them.
FREE_ON_RESUME = ("jobs", "octave_timeout_s")


class StudyResult(StudyFindings):
    """What `run_study` returns. Each table holds what the file of the same name holds.

    Attributes:
        summary: For each plan, SCADA period and method: false alarms, errors and error bars.
        detection: How often each kind and size of gross error was detected and named.
        roc: Detection against false alarms as the threshold moves.
        traces: The test statistic and the error over time.
        meters: Every reading of every plan.
        events: The events that were raised, each with its `verdict`; empty unless they were scored.
        incidents: Each simulated incident with its `outcome`, its delay and the errors around it.
        run: A dictionary of the settings, versions, notes and timings.
    """

    def figures(self) -> dict[str, "Figure"]:  # noqa: UP037 - for inspect.signature
        """The report's plots by name."""
        from pydsse.report.study_figures import study_figures

        return study_figures(self)

    def _write(self, folder: Path) -> None:
        from pydsse.report.pages import write_study_report

        for name in _TABLES + tuple(n for n in _IF_SCORED if getattr(self, n).columns.size):
            append_csv(rounded(getattr(self, name)), folder / f"{name}.csv")
        if "truncation" in self._plotted:
            append_csv(rounded(self._plotted["truncation"]), folder / "truncation.csv")
        self.traces.to_parquet(folder / "traces.parquet", index=False)
        write_study_report(self, folder)
        write_json(self.run, folder / RUN_FILE)


def read_study(given: Mapping[str, Any]) -> tuple[Case, StudySettings, list[Method]]:
    """Split off the case and the methods, which may be objects, and check the rest."""
    given, case = dict(given), given.get("case")
    if isinstance(case, Case | Mapping):
        case = load_case(case)
        given["case"] = case.name
    elif isinstance(case, os.PathLike):
        given["case"] = os.fspath(case)
    methods = given.get("method")
    methods = [methods] if isinstance(methods, Method) or callable(methods) else methods
    own = []
    if isinstance(methods, list | tuple):
        own = [method for method in methods if isinstance(method, Method)]
        if any(map(callable, methods)):
            raise InputError("A method cannot be a bare function. Pass Method(name, function).")
        given["method"] = [m.name if isinstance(m, Method) else m for m in methods]
    owner = {method.name: method for method in own}
    if taken := sorted({m.name for m in own if m.name in METHODS or owner[m.name] != m}):
        raise InputError(f"The method name {listing(taken)} is taken. Choose another.")
    settings = StudySettings.read(given)
    return case if isinstance(case, Case) else load_case(settings.case), settings, own


def _fingerprint(study: Study) -> str:
    """Of all that a run takes from files and from the machine, rather than from its settings."""
    simulation, digest = study.simulation, hashlib.sha256()
    case = simulation.network.case
    arrays: list[Any] = [case.bus, case.gen, case.branch, case.base_mva]
    arrays += case.circuit.numbers() if case.circuit else []
    among_closed = np.append(np.cumsum(simulation.network.closed) - 1, -1)
    for plan in (each.plan for each in simulation.instruments):
        branch = among_closed[plan.meters.branch]
        arrays += [plan.meters.kind, plan.meters.node, branch, *plan.own.values()]
        arrays += [plan.meters.across] * bool(case.circuit)
        digest.update(" ".join(plan.meters.source).encode())
    for array in arrays:
        digest.update(np.asarray(array, dtype=float).tobytes())
    digest.update(simulation.world.fingerprint)
    return f"{simulation.truth.engine} {digest.hexdigest()}"


def check_unchanged(saved: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    keys = (saved.keys() | now.keys()) - set(FREE_ON_RESUME)
    if changed := sorted(key for key in keys if saved.get(key) != now.get(key)):
        raise InputError(
            f"The unfinished run had other values for {listing(changed)}. Resume it with its own "
            "settings, or start again with --overwrite."
        )


def _prepare(study: Study, folder: ResultFolder, header: Mapping[str, Any] | None) -> None:
    settings, fingerprint = study.settings.model_dump(mode="json"), _fingerprint(study)
    own = {"settings": settings, "fingerprint": fingerprint}
    if header is None:
        checkpoint.save_header(folder.open(), own)
        return
    check_unchanged(StudySettings.read(header["settings"]).model_dump(mode="json"), settings)
    if header.get("fingerprint") != fingerprint:
        raise InputError(
            "The case, a plan, the profiles or the source of the truth has changed since this run "
            "began. Restore it, or start again with --overwrite."
        )
    choices = (run.choice for scenario in study.scenarios for run in scenario.runs if run.choice)
    has_new_filter = header["format_version"] < 4 and any(c.filter == FACTORED for c in choices)
    if checkpoint.is_outdated(header) or has_new_filter:
        warnings.warn(_RECOMPUTED, PydsseWarning, stacklevel=3)
        study.simulation.notes.append(_RECOMPUTED)
        checkpoint.discard_state(folder.open())
        checkpoint.save_header(folder.open(), own)
    elif state := checkpoint.load_state(folder.open()):
        study.restore(state)


def run_study(
    file: PathLike | None = None,
    /,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: Progress | None = None,
    load_model: LoadFunction | None = None,
    **settings: Any,
) -> StudyResult:
    """Simulate a feeder and its meters, and score each method against the truth.

    Args:
        file: A TOML file of settings. Keywords win over it.
        out: A folder for the tables and the report. Without it, nothing is written.
        overwrite: Whether to replace earlier results in that folder.
        resume: Whether to go on with the unfinished study in that folder.
        progress: Is called with the number of ticks that are done, and their total.
        load_model: A function `(time_s, load_mva)` that returns the true loads. It is given the
            simulated loads as complex `(ticks, buses)`, in MW + j·MVAr. With three phases there is
            a column for each node, and the first are the rows of `power_flow`.

    Keyword Args:
        case: A MATPOWER case name ("case33bw"), a path, an `mpc` dictionary or a `Case`.
        preset: "paper" for six hours of the paper's three methods.
        duration_s: Simulated seconds, with 60 ticks in each (600).
        step_s: Seconds between two ticks, for a study of days or weeks (1/60).
        start: The date and time of the first tick. With a `step_s` it is a Monday's midnight.
        score_after_s: The time before which estimates are not scored (0).
        plan: Names of metering plans, or plan files (["full", "reduced"]). "nightly" has few live
            meters, and brings five weeks at a quarter-hour step with it.
        scada_period_s: Seconds between SCADA reports ([1, 2, 4]).
        method: Names of methods, or `Method` objects. By default the paper's three, and on up to
            40 buses also "correlated" and "tracking".
        truth: Who solves the true power flow: "auto", "matpower", "runpf", "opendss" or
            "python".
        seed: Fixes all randomness (0).
        profiles: A file or DataFrame of measured loads, "appliances" or "daily": the true loads.
        profiles_per_bus: How many of those profiles add up to each bus's load (20).
        decimal, date_order, timezone: As for `estimate`, for the file of profiles.
        realistic: Whether the meters' errors are mostly constant, and the lines 10% off (False).
        accuracy_pct: Three standard deviations of a meter, in % of its base-case value (1).
        accuracy: The same by kind of reading; angles are in degrees.
        ami_means: Whether smart meters report the mean over their period, not an instant (False).
        jitter_s: The greatest lateness of a sample, in seconds (0).
        latency_s: The delay of a report, in seconds (0).
        dropout: The probability that a report is lost (0).
        outages: Dictionaries of `start_s`, `duration_s` and `buses` whose meters fall silent.
        faults: Dictionaries that describe the gross errors to try, such as `{"size_pct": 5}`.
        incidents: Dictionaries that describe what goes wrong with a meter or the network, such as
            `{"cause": "switch", "bus": 8, "to_bus": 21, "time_s": 30}`. Events are then scored.
        world: A dictionary of how the truth differs from the model, such as `{"sd_factor": 2}`.
        score_flows: Whether to score the error bars of the flows too (False).
        score_events: Whether to count the events even without incidents (False).
        jobs: The number of workers. By default it is that of the cores, up to 8.
        chunk_s: Simulated seconds that are solved at once (up to 20).
        octave_timeout_s: Seconds after which a silent Octave is replaced (300).
        **others: The settings of `estimate`, which here describe the simulated loads too.

    Example:
        >>> study = pydsse.run_study(duration_s=5, plan="full", scada_period_s=2, method="proposed")
        >>> false_alarms_pct = study.summary["fpr_pct"]
    """
    given = given_settings(file, settings | {"out": out})
    if "sweep" in given or "variants" in given:
        raise InputError("These settings describe a sweep. Run them with run_sweep.")
    out = given.pop("out", None)
    if resume and out is None:
        raise InputError("resume needs the folder of the unfinished run, as out.")
    inputs = study_inputs(file, given)
    folder = None if out is None else ResultFolder(out, _FILES, overwrite, resume, inputs)
    header = checkpoint.load_header(folder.unfinished) if folder and resume else None
    if header and not checkpoint.is_outdated(header):
        header["settings"].setdefault("filter", "exact")  # the only one before that setting
    case, checked, own_methods = read_study((header["settings"] if header else {}) | given)
    study = Study(Simulation(case, checked, load_model), own_methods)
    if folder:
        _prepare(study, folder, header)
    study.run(progress, partial(checkpoint.save_state, folder.unfinished) if folder else None)
    result = StudyResult(**gather(study))
    if folder:
        with folder.staged() as stage:
            result._write(stage)
    return result
