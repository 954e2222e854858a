"""Runs a sweep's studies on a Dask cluster."""

import copy
import warnings
from collections.abc import Generator, Mapping
from typing import Any

from pydsse.loads.profiles import Profiles
from pydsse.study.sweep import Job, Rows, run_point, warn_of_left_out_loads, without_losses
from pydsse.workers.cluster import alone, on_dask


def run_on_dask(jobs: Mapping[int, Job], address: str) -> Generator[tuple[int, Rows]]:
    """As `run_locally`, on the scheduler at `address`. A lost worker's study runs again elsewhere.

    Example: `dict(run_on_dask({0: Job(case, settings, {})}, "tcp://127.0.0.1:8786"))`.
    """
    warn_of_left_out_loads(jobs.values())
    yield from without_losses(on_dask(lambda client: _submit(client, jobs), address))


def _submit(client: Any, jobs: Mapping[int, Job]) -> dict[Any, int]:
    """Each set of profiles is sent once, as a task, which Dask can redo if it loses a worker."""
    used = {job.settings.profiles for job in jobs.values()} - {None}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # scattered data can be lost
        sent = {each: client.submit(copy.copy, each, pure=False) for each in used}
    return {
        client.submit(
            alone, _run_with, job.with_profiles(None), sent.get(job.settings.profiles), pure=False
        ): number
        for number, job in jobs.items()
    }


def _run_with(job: Job, profiles: Profiles | None) -> Rows:
    return run_point(job.with_profiles(profiles))
