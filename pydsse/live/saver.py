"""Saves on a thread of its own, and holds the results back for a while if the disk fails."""

import threading
import time
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from pydsse.api.estimator import Estimator, Update, merged
from pydsse.api.streams import joined
from pydsse.errors import InputError
from pydsse.live.health import complain, log
from pydsse.live.store import TABLES, Store

_MOST_BYTES = 300_000_000  # of results that wait for the disk
_LEAST_WORK_S, _REST_PER_WORK, _LONGEST_REST_S = 0.001, 5, 0.25


class Unsaved(NamedTuple):
    """What has happened since the last save, and the state after it."""

    updates: list[Update]
    readings: pd.DataFrame | None
    estimator: Estimator
    about: Mapping[str, Any]


class _Rests:
    """A save shares the interpreter with the estimates, which catch up between its steps."""

    def __init__(self) -> None:
        self.is_hurried, self._rested_at_cpu_s = threading.Event(), 0.0

    def __call__(self) -> None:
        if (worked_s := time.thread_time() - self._rested_at_cpu_s) < _LEAST_WORK_S:
            return
        self.is_hurried.wait(min(_REST_PER_WORK * worked_s, _LONGEST_REST_S))
        self._rested_at_cpu_s = time.thread_time()


class Saver:
    """`trouble` is the cause while saving fails, and `n_dropped` counts the rows that were lost."""

    def __init__(self, store: Store) -> None:
        self._store, self.trouble, self.n_dropped, self.n_saves = store, "", 0, 0
        self._waiting, self._changed = deque[Unsaved | None](), threading.Condition()
        self._backlog, self._rest = deque[dict[str, pd.DataFrame]](), _Rests()
        self._thread = threading.Thread(target=self._run, name="pydsse-saver", daemon=True)
        self._thread.start()

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting)

    def add(self, unsaved: Unsaved | None) -> None:
        with self._changed:
            self._waiting.append(unsaved)
            self._changed.notify()

    def finish(self) -> None:
        self._rest.is_hurried.set()
        self.add(None)
        self._thread.join()

    def _hold(self, unsaved: Unsaved) -> None:
        tables = {} if unsaved.readings is None else {"readings": unsaved.readings}
        if unsaved.updates:
            whole = merged(unsaved.updates)
            for name in [name for name in TABLES if name != "readings"]:
                self._rest()
                tables[name] = getattr(whole, name)
        self._backlog.append({name: table for name, table in tables.items() if len(table)})
        while len(self._backlog) > 1 and self._size() > _MOST_BYTES:
            self.n_dropped += sum(map(len, self._backlog.popleft().values()))

    def _size(self) -> int:
        return sum(8 * table.size for tables in self._backlog for table in tables.values())

    def _save(self, unsaved: Unsaved) -> None:
        self._hold(unsaved)
        parts = {name: [own[name] for own in self._backlog if name in own] for name in TABLES}
        try:
            tables = {name: joined(own) for name, own in parts.items() if own}
            self._store.save(tables, unsaved.estimator, unsaved.about, self._rest)
        except (OSError, InputError) as error:
            self.trouble = (
                f"Cannot save to {self._store.folder}: {getattr(error, 'strerror', None) or error}."
            )
            complain("save", f"{self.trouble} The estimates go on, and their newest are held back.")
            return
        if self.trouble:
            log.info("Saving works again. %s rows were lost.", f"{self.n_dropped:,}")
        self._backlog.clear()
        self.trouble, self.n_saves = "", self.n_saves + 1

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting)
            if (unsaved := self._waiting[0]) is None:
                return
            try:
                self._save(unsaved)
            except Exception as error:  # the estimates must go on, and the cause be seen
                self.trouble = f"Saving failed: {error!r}."
                log.exception("Saving failed.")
            self._waiting.popleft()
