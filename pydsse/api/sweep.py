"""`run_sweep`: studies over seeds, cases and any other setting."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pydsse.api.study import check_unchanged
from pydsse.arrays import Progress
from pydsse.errors import InputError
from pydsse.estimation.methods import find_method
from pydsse.io import checkpoint
from pydsse.io.cases import load_case
from pydsse.io.output import (
    RUN_FILE,
    PathLike,
    ResultFolder,
    append_csv,
    replacing,
    rounded,
    write_json,
)
from pydsse.io.provenance import provenance
from pydsse.settings.schema import StudySettings
from pydsse.settings.sources import given_settings
from pydsse.study import sweep
from pydsse.study.simulation import available_cores
from pydsse.study.truth import choose_engine


@dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
    """`table` has means and intervals across seeds; `runs` has every study's summary."""

    table: pd.DataFrame
    runs: pd.DataFrame


def _saved(folder: Path) -> Iterator[tuple[int, sweep.Rows]]:
    for path in folder.glob("point-*.json"):
        yield int(path.stem.removeprefix("point-")), json.loads(path.read_text("utf-8"))


def _open(folder: ResultFolder, given: dict[str, Any], resume: bool) -> dict[str, Any]:
    """The settings of the sweep: the given ones, or those of the unfinished sweep."""
    given = json.loads(json.dumps(given, default=str))
    if not resume:
        return given
    saved = checkpoint.load_header(folder.unfinished)["settings"]
    check_unchanged(saved, saved | given)
    return saved | given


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
    """Run a study for each combination of the lists under `sweep` and each of the `variants`.

    Studies run on local processes, so a script must call this under
    `if __name__ == "__main__":`, or on the Dask cluster whose `scheduler` address is given.
    """
    given = given_settings(file, settings | {"out": out})
    out = given.pop("out", None)
    if resume and out is None:
        raise InputError("resume needs the folder of the unfinished sweep, as out.")
    folder = (
        None if out is None else ResultFolder(out, ["sweep.csv", "runs.csv"], overwrite, resume)
    )
    given = _open(folder, given, resume) if folder else given
    workers = StudySettings.read({"jobs": given.get("jobs")}).jobs or available_cores()
    points = sweep.expand(given)
    cases = {name: load_case(name) for name in {point.settings.case for point in points}}
    for name in {name for point in points for name in point.settings.method or ()}:
        find_method(name)
    for engine in () if scheduler else {point.settings.truth for point in points}:
        choose_engine(engine)
    done: dict[int, sweep.Rows] = {}
    if folder:
        checkpoint.save_header(folder.open(), {"settings": given})
        done.update(_saved(folder.unfinished))
    jobs = {n: (cases[p.settings.case], p.settings) for n, p in enumerate(points) if n not in done}
    results = sweep.run_on_dask(jobs, scheduler) if scheduler else sweep.run_locally(jobs, workers)
    try:
        for number, rows in results:
            done[number] = rows
            if folder:
                with replacing(folder.unfinished / f"point-{number}.json") as partial:
                    partial.write_text(json.dumps(rows), "utf-8")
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
            write_json(provenance() | {"settings": given, "studies": len(points)}, stage / RUN_FILE)
    return result
