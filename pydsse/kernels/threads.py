"""Keeps BLAS on one thread while its matrices are small.

Its threads gain nothing on those. But they wait for each other by spinning, so as soon as another
program uses a core, they make each estimate several times slower.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import scipy.linalg  # noqa: F401 (the kernels use its BLAS, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

_MOST_NODES = 400


class _Limit:
    """It is the whole process's, so it stays until the last thread that needs it is done."""

    def __init__(self) -> None:
        self._libraries, self._lock = ThreadpoolController(), threading.Lock()
        self._n_users, self._in_force = 0, ExitStack()

    def add_users(self, count: int) -> None:
        with self._lock:
            if not self._n_users:
                self._in_force.enter_context(self._libraries.limit(limits=1, user_api="blas"))
            self._n_users += count
            if not self._n_users:
                self._in_force.close()


_LIMIT = _Limit()


@contextmanager
def blas_threads_for(nodes: int) -> Iterator[None]:
    """A larger network has as many as the user allows."""
    if nodes > _MOST_NODES:
        yield
        return
    _LIMIT.add_users(1)
    try:
        yield
    finally:
        _LIMIT.add_users(-1)
