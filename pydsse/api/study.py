"""`run_study`: the co-simulation."""

import hashlib
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pydsse.arrays import Progress
from pydsse.errors import InputError, listing
from pydsse.estimation.methods import METHODS, Method
from pydsse.grid.case import Case
from pydsse.io import checkpoint
from pydsse.io.cases import load_case
from pydsse.io.output import RUN_FILE, PathLike, ResultFolder, append_csv, rounded, write_json
from pydsse.settings.schema import StudySettings
from pydsse.settings.sources import given_settings
from pydsse.study.findings import StudyFindings, gather
from pydsse.study.runner import Study
from pydsse.study.simulation import Simulation
from pydsse.study.world import LoadFunction

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLES = ("summary", "detection", "roc", "meters")
_FILES = (
    *(f"{name}.csv" for name in _TABLES),
    "truncation.csv",
    "traces.parquet",
    "report.html",
    "figures",
)
#: Settings that a resumed run may change, because no result depends on them.
FREE_ON_RESUME = ("jobs", "octave_timeout_s")


class StudyResult(StudyFindings):
    """The DataFrames `summary`, `detection`, `roc`, `traces` and `meters`, and the dict `run`.

    Each holds what the file of the same name holds.
    """

    def figures(self) -> "dict[str, Figure]":
        """The report's plots by name."""
        from pydsse.report.study_figures import study_figures

        return study_figures(self)

    def _write(self, folder: Path) -> None:
        from pydsse.report.study_page import write_study_report

        for name in _TABLES:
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
    methods = [methods] if isinstance(methods, Method) else methods
    own = []
    if isinstance(methods, list | tuple):
        own = [method for method in methods if isinstance(method, Method)]
        given["method"] = [m.name if isinstance(m, Method) else m for m in methods]
    if taken := [method.name for method in own if method.name in METHODS]:
        raise InputError(f"The method name {listing(taken)} is taken. Choose another.")
    settings = StudySettings.read(given)
    return case if isinstance(case, Case) else load_case(settings.case), settings, own


def _fingerprint(study: Study) -> str:
    """Of all that a run takes from files and from the machine, rather than from its settings."""
    simulation, digest = study.simulation, hashlib.sha256()
    case = simulation.network.case
    arrays: list[Any] = [case.bus, case.gen, case.branch, case.base_mva]
    for plan in (each.plan for each in simulation.instruments):
        arrays += [plan.meters.kind, plan.meters.bus, plan.meters.branch, *plan.own.values()]
        digest.update(" ".join(plan.meters.source).encode())
    for array in arrays:
        digest.update(np.asarray(array, dtype=float).tobytes())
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
    if header is None:
        checkpoint.save_header(folder.open(), {"settings": settings, "fingerprint": fingerprint})
        return
    check_unchanged(header["settings"], settings)
    if header.get("fingerprint") != fingerprint:
        raise InputError(
            "The case, a plan or the source of the truth has changed since this run began. "
            "Restore it, or start again with --overwrite."
        )
    if state := checkpoint.load_state(folder.open()):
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

    `file` is a TOML file of settings, and keywords override it. `case` may also be a `Case` or
    a dictionary, and `method` may hold `Method` objects. With `out`, the results and the report
    go to that folder, and an interrupted run can `resume`. `progress(done, total)` is called
    after each chunk of ticks. `load_model(time_s, load_mva)` returns the true loads, given the
    OU loads as complex `(ticks, buses)`.
    """
    given = given_settings(file, settings | {"out": out})
    if "sweep" in given or "variants" in given:
        raise InputError("These settings describe a sweep. Run them with run_sweep.")
    out = given.pop("out", None)
    if resume and out is None:
        raise InputError("resume needs the folder of the unfinished run, as out.")
    folder = None if out is None else ResultFolder(out, _FILES, overwrite, resume)
    header = checkpoint.load_header(folder.unfinished) if folder and resume else None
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
