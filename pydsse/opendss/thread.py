"""Decides on which thread OpenDSS runs, and with which of dss-python's flags.

Its library keeps the address that the environment variables had when it was imported, and reads
them whenever a new thread enters it. Once a variable has been added, that can crash the process. So
a thread must enter right after the import, or never.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any

_NAME = "pydsse-opendss"
_ONE_AT_A_TIME = threading.RLock()
#: All contexts share these, the user's own too. With the first, a new one changes the folder.
_FLAGS = dict.fromkeys(("AllowChangeDir", "AllowForms", "AllowEditor", "AllowDOScmd"), False)
_FLAGS |= {"AdvancedTypes": False, "CompatFlags": False}


@cache
def _own_thread(process: int) -> ThreadPoolExecutor | None:
    """None if it is too late for one, or if there is no OpenDSS."""
    if "dss" in sys.modules:
        return None
    try:
        import dss
    except ImportError:
        return None
    thread = ThreadPoolExecutor(1, _NAME)
    thread.submit(getattr, dss.DSS, "Version").result()
    return thread


def serves_any_thread() -> bool:
    """If not, only the thread that called pydsse may use OpenDSS."""
    return _own_thread(os.getpid()) is not None


@contextmanager
def _own_flags() -> Iterator[None]:
    engine: Any = getattr(sys.modules.get("dss"), "DSS", None)
    before = {name: getattr(engine, name) for name in _FLAGS if engine}
    for name in before:
        setattr(engine, name, _FLAGS[name])
    try:
        yield
    finally:
        for name, value in before.items():
            setattr(engine, name, value)


def on_own_thread[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """All use of an `Engine` goes through this."""

    flagged = _own_flags()(function)

    @wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        if threading.current_thread().name.startswith(_NAME):
            return function(*args, **keywords)
        with _ONE_AT_A_TIME:
            if thread := _own_thread(os.getpid()):
                return thread.submit(flagged, *args, **keywords).result()
            return flagged(*args, **keywords)

    return call
