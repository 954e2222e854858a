"""Runs tasks on processes of this machine. One that dies takes only its own task with it."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, suppress
from typing import Any, NamedTuple


class Lost(NamedTuple):
    """Stands for the result of a task whose worker has died."""

    cause: str


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _exit_with_parent(lifeline: Any) -> None:
    """A worker ends as soon as its parent lets go, and its janitor then ends its Octave."""

    def wait_for_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait_for_parent, daemon=True).start()


class _Worker:
    """One process, in a pool of its own, since a pool is broken by the death of any member."""

    def __init__(self, lifeline: Any) -> None:
        self._arguments = 1, multiprocessing.get_context("spawn"), _exit_with_parent, (lifeline,)
        self.pool = ProcessPoolExecutor(*self._arguments)

    def start[Task, Result](self, function: Callable[[Task], Result], task: Task) -> Future[Result]:
        try:
            return self.pool.submit(function, task)
        except BrokenProcessPool:
            self.pool.shutdown()
            self.pool = ProcessPoolExecutor(*self._arguments)
            return self.pool.submit(function, task)


def _outcome(future: Future[Any]) -> Any:
    try:
        return future.result()
    except BrokenProcessPool:
        return Lost("A worker process ended unexpectedly")


def on_processes[Task, Result](
    function: Callable[[Task], Result], tasks: Mapping[int, Task], count: int
) -> Generator[tuple[int, Result | Lost]]:
    """Yield the number and the result of each task, as one of so many processes ends it."""
    theirs, ours = multiprocessing.Pipe(duplex=False)
    workers = [_Worker(theirs) for _ in range(min(count, len(tasks)))]
    idle, waiting, running = [*workers], deque(tasks), dict[Future[Result], tuple[int, _Worker]]()
    try:
        with closing(theirs), closing(ours):
            while waiting or running:
                while idle and waiting:
                    number, worker = waiting.popleft(), idle.pop()
                    running[worker.start(function, tasks[number])] = number, worker
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    number, worker = running.pop(future)
                    idle.append(worker)
                    yield number, _outcome(future)
            for worker in workers:
                worker.pool.shutdown()
    finally:
        for worker in workers:
            worker.pool.shutdown(cancel_futures=True)
