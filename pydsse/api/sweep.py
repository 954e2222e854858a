"""`run_sweep`: studies over seeds, cases and any other setting."""

import json
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pydsse.api.study import check_unchanged
from pydsse.arrays import Progress
from pydsse.errors import InputError, PydsseWarning
from pydsse.io.output import checkpoint
from pydsse.io.output.files import RUN_FILE, PathLike, append_csv, rounded, write_json, write_text
from pydsse.io.output.folders import ResultFolder
from pydsse.io.output.provenance import provenance
from pydsse.methods import find_method
from pydsse.settings.schema import StudySettings, plain_name
from pydsse.settings.sources import given_settings, study_inputs
from pydsse.study import sweep
from pydsse.study.clusters import run_on_dask
from pydsse.study.truth import choose_engine
from pydsse.workers.local import available_cores


@dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
    """What `run_sweep` returns.

    Attributes:
        table: Means across seeds, with 95% intervals.
        runs: The summary of every study.
    """

    table: pd.DataFrame
    runs: pd.DataFrame


def _saved(folder: Path) -> Iterator[tuple[int, sweep.Rows]]:
    for path in folder.glob("point-*.json"):
        yield int(path.stem.removeprefix("point-")), json.loads(path.read_text("utf-8"))


def _migrate(folder: Path) -> None:
    """Format 1 holds the results of another `tracking`, which must not be mixed with today's."""
    saved = dict(_saved(folder))
    stale = [n for n, rows in saved.items() if any(row["method"] == "tracking" for row in rows)]
    for number in stale:
        (folder / f"point-{number}.json").unlink()
    again, kept = len(stale), len(saved) - len(stale)
    message = (
        f"This sweep was begun by an earlier pydsse. Of its finished studies, {again} ran the "
        f"method tracking, which has changed, and are computed again; {kept} are kept, and have "
        "no values in the columns that are newer than they are. It kept no record of its case and "
        "plans: if you have edited them since, start again with --overwrite."
    )
    warnings.warn(message, PydsseWarning, stacklevel=4)


def _as_saved(given: dict[str, Any]) -> dict[str, Any]:
    return json.loads(json.dumps(given, default=plain_name))


def _resumed(header: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The settings of the unfinished sweep, with the objects that were given again."""
    saved = header["settings"]
    check_unchanged(saved, saved | _as_saved(given))
    return saved | given


def _open(
    folder: ResultFolder,
    header: dict[str, Any] | None,
    given: dict[str, Any],
    digests: dict[str, str],
) -> dict[int, sweep.Rows]:
    """Write the header, and return the studies that are done.

    A sweep of format 1 has no digest of its inputs, so there is none to compare.
    """
    changed = {"profiles": "The profiles have", "inputs": "A case, a plan or a file of loads has"}
    for key, digest in digests.items():
        if header and header.get(key, digest) != digest:
            raise InputError(
                f"{changed[key]} changed since this sweep began. Restore what was changed, or "
                "start again with --overwrite."
            )
    if header and checkpoint.is_outdated(header):
        _migrate(folder.unfinished)
    checkpoint.save_header(folder.open(), {"settings": _as_saved(given), **digests})
    return dict(_saved(folder.unfinished))


def run_sweep(
    file: PathLike | None = None,
    /,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: Progress | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> SweepResult:
    """Run a study for each combination of some settings, and average over the seeds.

    Studies run on local processes, so a script must call this under
    `if __name__ == "__main__":`.

    Args:
        file: A TOML file of settings. Keywords win over it.
        out: A folder for the tables. Without it, nothing is written.
        overwrite: Whether to replace earlier results in that folder.
        resume: Whether to go on with the unfinished sweep in that folder.
        progress: Is called with the number of studies that are done, and their total.
        scheduler: The address of a Dask scheduler, to run the studies on its workers instead.

    Keyword Args:
        sweep: A dictionary with a list of values for each setting to vary.
        variants: Dictionaries of settings, each with a `name`. Each is run with the whole sweep.
        **others: The settings of `run_study`, the same for all studies.

    Example:
        >>> usual = {"duration_s": 3, "plan": "full", "scada_period_s": 1, "method": "proposed"}
        >>> table = pydsse.run_sweep(sweep={"seed": [1, 2]}, **usual).table
    """
    given = given_settings(file, settings | {"out": out})
    out = given.pop("out", None)
    if resume and out is None:
        raise InputError("resume needs the folder of the unfinished sweep, as out.")
    names, inputs = ["sweep.csv", "runs.csv"], study_inputs(file, given)
    folder = None if out is None else ResultFolder(out, names, overwrite, resume, inputs)
    header = checkpoint.load_header(folder.unfinished) if folder and resume else None
    given = _resumed(header, given) if header else given
    workers = StudySettings.read({"jobs": given.get("jobs")}).jobs or available_cores()
    points = sweep.expand(given)
    every_job = sweep.jobs_of(points)
    for name in {name for point in points for name in point.settings.method or ()}:
        find_method(name)
    for engine, case in () if scheduler else {(job.settings.truth, job.case) for job in every_job}:
        choose_engine(engine, case)
    digests = {"profiles": sweep.profiles_fingerprint(points)}
    digests["inputs"] = sweep.inputs_fingerprint(every_job)
    done = _open(folder, header, given, digests) if folder else {}
    jobs = {number: job for number, job in enumerate(every_job) if number not in done}
    results = run_on_dask(jobs, scheduler) if scheduler else sweep.run_locally(jobs, workers)
    try:
        for number, rows in results:
            done[number] = rows
            if folder:
                write_text(json.dumps(rows), folder.unfinished / f"point-{number}.json")
            if progress:
                progress(len(done), len(points))
    finally:
        results.close()
    runs = pd.DataFrame([p.labels | row for n, p in enumerate(points) for row in done[n]])
    result = SweepResult(sweep.across_seeds(runs, list(points[0].labels)), runs)
    if folder:
        with folder.staged() as stage:
            append_csv(rounded(result.table), stage / "sweep.csv")
            append_csv(rounded(runs), stage / "runs.csv")
            about = {"settings": _as_saved(given), "studies": len(points)}
            write_json(provenance() | about, stage / RUN_FILE)
    return result
