"""`run_fleet`: `estimate`, `calibrate` or `crosscheck` on many feeders, with one ranking."""

import json
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pydsse.api.fleet.feeder import JOBS, FeederTask, run_feeder
from pydsse.api.fleet.sites import inputs_digest, named_sites
from pydsse.arrays import Progress
from pydsse.errors import InputError, listing
from pydsse.io.output import checkpoint
from pydsse.io.output.files import RUN_FILE, PathLike, append_csv, rounded, write_json, write_text
from pydsse.io.output.folders import ResultFolder, settings_in
from pydsse.io.output.provenance import provenance
from pydsse.io.tables.dialect import Dialect
from pydsse.methods import find_method
from pydsse.report import fleet_text
from pydsse.report.fleet_text import Summary
from pydsse.report.pages import write_fleet_report
from pydsse.settings.schema import CalibrationSettings, EstimatorSettings, StudySettings, plain_name
from pydsse.settings.sources import given_settings
from pydsse.workers.cluster import alone, on_dask
from pydsse.workers.local import Lost, available_cores, on_processes

_OF_ONE_FEEDER = ("readings", "meters", "history", "forecast", "loads")
_OF_FILES = ("decimal", "date_order", "timezone")
#: Each job's arguments beside its settings proper.
_ARGUMENTS = {
    "estimate": ("method", "hindsight"),
    "crosscheck": ("method", "hindsight", "hold"),
    "calibrate": (),
}
_IF_LOST = (
    ", perhaps for want of memory. Go on with --resume and fewer --jobs. In a script, call "
    'run_fleet under `if __name__ == "__main__":`.'
)


@dataclass(frozen=True, eq=False, repr=False)
class FleetResult:
    """What `run_fleet` returns.

    Attributes:
        table: A row for each feeder, as in fleet.csv. Those that need attention most come first.
        run: A dictionary of the job, the settings, the versions and the counts.
    """

    table: pd.DataFrame
    run: dict[str, Any]


def _check(job: str, settings: dict[str, Any]) -> None:
    """A slip in what all feeders share is refused once, before any work."""
    if job not in JOBS:
        raise InputError(f"A fleet's job is one of {listing(JOBS)}, not {job!r}.")
    if own := [name for name in _OF_ONE_FEEDER if name in settings]:
        raise InputError(f"--{own[0]} belongs to one feeder. Name it in each site file instead.")
    Dialect(*map(settings.get, _OF_FILES))
    others = {k: value for k, value in settings.items() if k not in _OF_FILES + _ARGUMENTS[job]}
    (CalibrationSettings if job == "calibrate" else EstimatorSettings).read(
        given_settings(None, others)
    )
    if "method" in settings:
        find_method(settings["method"])


def _opened(out: Path, about: dict[str, Any], overwrite: bool, resume: bool) -> ResultFolder:
    """Without `resume`, no feeder counts as done any longer."""
    folder = ResultFolder(out, ["fleet.csv", "report.html"], overwrite, resume, [])
    earlier = settings_in(out)
    if "job" not in earlier and resume:
        raise InputError(f"{out} holds no fleet to resume. Leave out --resume, or check --out.")
    if resume and (changed := [k for k in earlier | about if earlier.get(k) != about.get(k)]):
        was = listing(f"{key} = {earlier.get(key, 'the default')}" for key in changed)
        raise InputError(
            f"The fleet in {out} was run with {was}. Resume with the same, or start again with "
            "--overwrite."
        )
    for own in (out / "feeders", out / "done"):
        if "job" not in earlier and own.exists():
            raise InputError(f"{own} exists, and is no result of a fleet. Choose another --out.")
    checkpoint.save_header(folder.open(), {"settings": about})
    for own in (out / "feeders", out / "done"):
        own.mkdir(exist_ok=True)
    for record in () if resume else list((out / "done").glob("*.json")):
        record.unlink()
    return folder


def _kept(out: Path, name: str, digest: str) -> Summary | None:
    """The summary of a feeder whose results exist, and are of these very inputs."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads((out / "done" / f"{name}.json").read_text("utf-8"))
        if digest and record["inputs"] == digest and (out / record["summary"]["results"]).exists():
            return dict(record["summary"])
    return None


def _recorded(out: Path, task: FeederTask, outcome: Summary | Lost, digest: str) -> Summary:
    name = task.folder.name
    summary = {"error": outcome.cause + _IF_LOST} if isinstance(outcome, Lost) else outcome
    summary |= {"feeder": name, "site": str(task.site)}
    if "results" in summary:
        summary["results"] = f"feeders/{name}/{summary['results']}"
    write_text(json.dumps({"inputs": digest, "summary": summary}), out / "done" / f"{name}.json")
    return summary


def _outcomes(
    tasks: dict[int, FeederTask], jobs: int, scheduler: str | None
) -> Generator[tuple[int, Summary | Lost]]:
    def submit(client: Any) -> dict[Any, int]:
        return {client.submit(alone, run_feeder, own, pure=False): n for n, own in tasks.items()}

    return on_dask(submit, scheduler) if scheduler else on_processes(run_feeder, tasks, jobs)


def run_fleet(
    job: str,
    sites: PathLike | Sequence[PathLike],
    *,
    out: PathLike,
    overwrite: bool = False,
    resume: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> FleetResult:
    """Run one job on many feeders, and rank them by what needs attention.

    A feeder that fails stops no other, and its row says why. Feeders run on local processes, so a
    script must call this under `if __name__ == "__main__":`.

    Args:
        job: "estimate", "calibrate" or "crosscheck".
        sites: Site files, or folders that hold them.
        out: A folder for the ranking, and for each feeder's own results.
        overwrite: Whether to replace earlier results in that folder.
        resume: Whether to skip the feeders that are done there, unless their files have changed.
        jobs: How many processes to use. The default is one for each core.
        scheduler: The address of a Dask scheduler, to run the feeders on its workers instead. They
            must see the site files and `out` at the same paths.
        progress: Is called with the number of feeders that are done, and their total.
        **settings: Those of the job, for all feeders. They win over each site file's own.

    Example:
        >>> fleet = pydsse.run_fleet("calibrate", "examples/fleet", out="results/fleet")
        >>> worst = fleet.table.head(10)
    """
    settings = {name: value for name, value in settings.items() if value is not None}
    _check(job, settings)
    jobs = StudySettings.read({"jobs": jobs}).jobs or available_cores()
    out, about = Path(out).resolve(), json.loads(json.dumps(settings, default=plain_name))
    named = named_sites([sites] if isinstance(sites, str | Path) else sites, out)  # type: ignore[arg-type]
    folder = _opened(out, about := {"job": job} | about, overwrite, resume)
    digests = [inputs_digest(site) for site in named.values()]
    kept = (_kept(out, *each) for each in zip(named, digests, strict=True))
    done = {number: summary for number, summary in enumerate(kept) if summary}
    tasks = {
        number: FeederTask(job, site, out / "feeders" / name, settings)
        for number, (name, site) in enumerate(named.items())
        if number not in done
    }
    with closing(_outcomes(tasks, jobs, scheduler)) as outcomes:
        for number, outcome in outcomes:
            done[number] = _recorded(out, tasks[number], outcome, digests[number])
            if progress:
                progress(len(done), len(named))
    table = fleet_text.ranked(job, [done[number] for number in range(len(named))])
    run = provenance() | {"job": job, "settings": about, "n_feeders": len(named)}
    run["n_failed"] = int((table["status"] == fleet_text.FAILED).sum())
    run["n_kept"] = len(named) - len(tasks)
    with folder.staged() as stage:
        append_csv(rounded(table), stage / "fleet.csv")
        write_fleet_report(table, run, stage)
        write_json(run, stage / RUN_FILE)
    return FleetResult(table, run)
