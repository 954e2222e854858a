"""Runs tasks on a Dask cluster. A lost worker's task runs again on another."""

import threading
import time
import warnings
from collections.abc import Callable, Generator
from typing import Any

from pydsse.errors import ComputationError, InputError, PydsseWarning
from pydsse.workers.local import Lost

_WAIT_FOR_WORKERS_S = 60.0
_POLL_S, _ASK_FOR_WORKERS_S = 0.05, 1.0
_ONE_AT_A_TIME = threading.Lock()


def alone[Result](function: Callable[..., Result], *arguments: Any) -> Result:
    """One task and one Octave for each Dask worker, however many threads the worker has."""
    with _ONE_AT_A_TIME:
        return function(*arguments)


def _connected(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. Install it with `pip install ".[dask]"`.'
        ) from None
    try:
        return distributed.Client(address, timeout=20, set_as_default=False)
    except OSError, ValueError:
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`."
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
        time.sleep(_ASK_FOR_WORKERS_S)


def _outcome(future: Any) -> Any:
    import distributed

    try:
        return future.result()
    except distributed.KilledWorker:
        return Lost("Several Dask workers died on this task")
    except distributed.client.FutureCancelledError as error:
        raise ComputationError(f"Dask lost a task ({error}). Go on with --resume.") from None


def on_dask(submit: Callable[[Any], dict[Any, int]], address: str) -> Generator[tuple[int, Any]]:
    """As `on_processes`. `submit` gets Dask's client, and returns each future's number."""
    with _connected(address) as client:
        futures, next_look = submit(client), 0.0
        while futures:
            if time.monotonic() > next_look:
                _await_workers(client, address)
                next_look = time.monotonic() + _ASK_FOR_WORKERS_S
            for future in [each for each in futures if each.done()]:
                yield futures.pop(future), _outcome(future)
            time.sleep(_POLL_S)
