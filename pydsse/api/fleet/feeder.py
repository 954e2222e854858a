"""What a worker does with one feeder. Whatever goes wrong, it returns a summary."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from pydsse.api.calibrate import calibrate, meters_file
from pydsse.api.crosscheck import crosscheck
from pydsse.api.estimate import estimate
from pydsse.errors import ComputationError, InputError, PydsseError
from pydsse.io.cases.loading import load_case
from pydsse.io.output.files import write_csv
from pydsse.report import fleet_text
from pydsse.report.fleet_text import Summary


class FeederTask(NamedTuple):
    job: str
    site: Path
    folder: Path  # for its results
    settings: dict[str, Any]


def _estimated(site: Path, folder: Path, settings: dict[str, Any]) -> Summary:
    found = estimate(site, out=folder, overwrite=True, **settings)
    if found.run["n_failed"] == found.run["n_estimates"]:
        raise ComputationError(" ".join(["No estimate converged.", *found.run["warnings"]]))
    return fleet_text.of_estimate(found) | {"results": "report.html"}


def _crosschecked(site: Path, folder: Path, settings: dict[str, Any]) -> Summary:
    found = crosscheck(site, out=folder, overwrite=True, **settings)
    if not found.run["n_predicted"]:
        raise ComputationError(f"No reading could be predicted. {folder / 'report.html'} says why.")
    return fleet_text.of_crosscheck(found) | {"results": "report.html"}


def _calibrated(site: Path, folder: Path, settings: dict[str, Any]) -> Summary:
    mended = folder / ("mended.dss" if load_case(site).is_opendss else "mended.m")
    found = calibrate(site, out=mended, overwrite=True, **settings)
    if found.meters is None:  # that of an earlier run would not belong to this case
        meters_file(mended).unlink(missing_ok=True)
    write_csv(found.changes, folder / "changes.csv")
    return fleet_text.of_calibration(found.changes, found.run) | {"results": "changes.csv"}


JOBS: dict[str, Callable[[Path, Path, dict[str, Any]], Summary]] = {
    "estimate": _estimated,
    "calibrate": _calibrated,
    "crosscheck": _crosschecked,
}


def _summary(task: FeederTask) -> Summary:
    if not task.folder.parent.is_dir():
        raise InputError(
            f"A worker does not see {task.folder.parent}. All workers need the feeders' files and "
            "--out at the same paths, as on a shared file system."
        )
    # Nobody hears a worker's warnings, and each feeder's results list its own.
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        return JOBS[task.job](task.site, task.folder, task.settings)


def run_feeder(task: FeederTask) -> Summary:
    began = time.perf_counter()
    try:
        summary = _summary(task)
    except PydsseError as error:
        summary = {"error": str(error)}
    except OSError as error:
        summary = {"error": f"{error}. Check the path, its rights and the free space."}
    except MemoryError:
        summary = {"error": "Out of memory. Go on with --resume and fewer --jobs."}
    except Exception as error:  # a fault of pydsse must not stop the other feeders either
        summary = {"error": f"pydsse failed with {error!r}. Run this site alone to see where."}
    return summary | {"seconds": round(time.perf_counter() - began, 2)}
