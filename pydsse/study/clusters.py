"""Runs a sweep's studies on a Dask cluster."""

import copy
import threading
import time
import warnings
from collections.abc import Generator, Mapping
from typing import Any

from pydsse.errors import ComputationError, InputError, PydsseWarning
from pydsse.loads.profiles import Profiles
from pydsse.study.sweep import Job, Rows, run_point, warn_of_left_out_loads

_WAIT_FOR_WORKERS_S = 60.0
_POLL_S = 1.0
_ONE_AT_A_TIME = threading.Lock()


def run_on_dask(jobs: Mapping[int, Job], address: str) -> Generator[tuple[int, Rows], None, None]:
    """As `run_locally`, on the scheduler at `address`. A lost worker's study runs again elsewhere.

    Example: `dict(run_on_dask({0: Job(case, settings, {})}, "tcp://127.0.0.1:8786"))`.
    """
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. Install it with `pip install ".[dask]"`.'
        ) from None
    try:
        client = distributed.Client(address, timeout=20, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`."
        ) from None
    with client:
        warn_of_left_out_loads(jobs.values())
        futures = _submit(client, jobs)
        while futures:
            _await_workers(client, address)
            try:
                with client.as_current():
                    done = distributed.wait(list(futures), _POLL_S, "FIRST_COMPLETED").done
                yield from ((futures.pop(future), future.result()) for future in done)
            except TimeoutError:
                continue
            except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
                raise ComputationError(
                    f"Dask lost a study ({error}). Go on with --resume."
                ) from None


def _await_workers(client: Any, address: str) -> None:
    if client.nthreads():
        return
    advice = f"Start one with `dask worker {address}`"
    message = f"The Dask scheduler has no workers. {advice}; waiting {_WAIT_FOR_WORKERS_S:g} s."
    warnings.warn(message, PydsseWarning, stacklevel=4)
    deadline = time.monotonic() + _WAIT_FOR_WORKERS_S
    while not client.nthreads():
        if time.monotonic() > deadline:
            raise ComputationError(f"No Dask worker came. {advice}, and go on with --resume.")
        time.sleep(_POLL_S)


def _submit(client: Any, jobs: Mapping[int, Job]) -> dict[Any, int]:
    """Each set of profiles is sent once, as a task, which Dask can redo if it loses a worker."""
    used = {job.settings.profiles for job in jobs.values()} - {None}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # scattered data can be lost
        sent = {each: client.submit(copy.copy, each, pure=False) for each in used}
    return {
        client.submit(
            _run_alone, job.with_profiles(None), sent.get(job.settings.profiles), pure=False
        ): number
        for number, job in jobs.items()
    }


def _run_alone(job: Job, profiles: Profiles | None) -> Rows:
    """One Octave for each Dask worker, however many threads the worker has."""
    with _ONE_AT_A_TIME:
        return run_point(job.with_profiles(profiles))
