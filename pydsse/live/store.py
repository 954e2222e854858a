"""The results on disk: Parquet files by day, and the save that belongs to them.

The parts of a save are written under hidden names, and get their own only once `progress.json`
says that the save is whole. So after a crash the tables and the estimator end at the same time.
"""

import json
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import psutil
import pyarrow as pa
from pyarrow import parquet

from pydsse.api.estimator import Estimator
from pydsse.errors import InputError
from pydsse.io.output.files import replacing, write_text
from pydsse.io.output.states import save_tree

FORMAT_VERSION = 1
#: Each table, and the column that gives a row's day.
TABLES = dict.fromkeys(("states", "flows", "checks", "suspects", "violations"), "time")
TABLES |= {"events": "raised", "readings": "received"}
_PROGRESS, _LOCK = "progress.json", "serve.lock"
_PART = re.compile(r"(\.?)part-(\d+)(?:-(\d+))?\.parquet")
_MERGED_FROM = 60  # parts in a day's folder


def _as_arrow(table: pd.DataFrame) -> pa.Table:
    """With the same types whatever its rows are."""
    types = {n: "string" for n in table if table[n].dtype == object or table[n].dtype == "category"}
    return pa.Table.from_pandas(table.astype(types), preserve_index=False)


def _span(path: Path) -> tuple[int, int]:
    found = _PART.fullmatch(path.name)
    return (int(found[2]), int(found[3] or found[2])) if found else (0, -1)


def _owner(lock: Path) -> int | None:
    """The process that wrote it, if that still runs."""
    with suppress(OSError, ValueError, TypeError, psutil.Error):
        pid, since = json.loads(lock.read_text())
        other = psutil.Process(pid)
        if abs(other.create_time() - since) < 2 and other.status() != psutil.STATUS_ZOMBIE:
            return int(pid)
    return None


class Store:
    """`progress` is that of the last whole save, or empty."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.progress = folder, dict[str, Any]()
        if folder.exists() and not (folder / _PROGRESS).exists():
            is_free = folder.is_dir() and all(
                p.name == _LOCK or p.name[0] == "." for p in folder.iterdir()
            )
            if not is_free:
                raise InputError(
                    f"{folder} holds other files than those of `serve`. Choose another --out."
                )
        folder.mkdir(parents=True, exist_ok=True)
        self._lock()
        if (folder / _PROGRESS).exists():
            self.progress = self._read_progress()
        else:
            self._write_progress({"save": 0})
        self._tidy_up()

    def _lock(self) -> None:
        if pid := _owner(self.folder / _LOCK):
            raise InputError(f"Another `pydsse serve`, process {pid}, uses {self.folder}. Stop it.")
        own = [os.getpid(), psutil.Process().create_time()]
        (self.folder / _LOCK).write_text(json.dumps(own))

    def unlock(self) -> None:
        (self.folder / _LOCK).unlink(missing_ok=True)

    def _read_progress(self) -> dict[str, Any]:
        try:
            progress: dict[str, Any] = json.loads((self.folder / _PROGRESS).read_text("utf-8"))
            is_known = progress["format_version"] <= FORMAT_VERSION and progress["save"] >= 0
        except ValueError, KeyError, TypeError:
            is_known = False
        if not is_known:
            raise InputError(
                f"{self.folder / _PROGRESS} is damaged, or from a newer pydsse. Choose another "
                "--out."
            )
        return progress

    def _write_progress(self, content: Mapping[str, Any]) -> None:
        whole = {"format_version": FORMAT_VERSION, **content}
        write_text(json.dumps(whole, indent=1, ensure_ascii=False), self.folder / _PROGRESS)
        self.progress = whole

    def _estimator_file(self, number: int) -> Path:
        return self.folder / f"estimator-{number:09}.npz"

    def saved_estimator(self) -> Estimator | None:
        number = self.progress["save"]
        return Estimator.load(self._estimator_file(number)) if number else None

    def _tidy_up(self) -> None:
        """Finish or undo whatever a crash has left."""
        number = self.progress["save"]
        days = (day for name in TABLES for day in (self.folder / name).glob("????-??-??"))
        for day in days:
            self._publish(list(day.glob(".part-*.parquet")), number)
            parts = {path: _span(path) for path in day.glob("part-*.parquet")}
            merged = [span for span in parts.values() if span[0] < span[1]]
            for path, (first, last) in parts.items():
                if first == last and any(a <= first <= b for a, b in merged):
                    path.unlink()
        leftovers = [*self.folder.rglob(".*.pydsse-partial"), *self.folder.glob("estimator-*.npz")]
        for path in set(leftovers) - {self._estimator_file(number)}:
            path.unlink()

    @staticmethod
    def _publish(hidden: list[Path], number: int) -> None:
        for path in hidden:
            if _span(path)[1] <= number:
                path.replace(path.with_name(path.name[1:]))
            else:
                path.unlink(missing_ok=True)

    def _write_parts(
        self, name: str, table: pd.DataFrame, number: int, written: list[Path]
    ) -> None:
        for day, rows in table.groupby(table[TABLES[name]].dt.floor("D")):
            (folder := self.folder / name / f"{day:%Y-%m-%d}").mkdir(parents=True, exist_ok=True)
            with replacing(path := folder / f".part-{number:09}.parquet") as partial:
                parquet.write_table(_as_arrow(rows), partial)
            written.append(path)

    def save(
        self,
        tables: Mapping[str, pd.DataFrame],
        estimator: Estimator,
        about: Mapping[str, Any],
        between: Callable[[], None] = lambda: None,
    ) -> None:
        """All of it, or nothing if it raises an `OSError`. `between` is called between steps."""
        earlier, written = self.progress["save"], list[Path]()
        try:
            for name, table in tables.items():
                between()
                self._write_parts(name, table, earlier + 1, written)
            between()
            save_tree(self._estimator_file(earlier + 1), estimator._saved(), between)
            self._write_progress({"save": earlier + 1, **about})
        except OSError:
            self._publish(written, earlier)
            self._estimator_file(earlier + 1).unlink(missing_ok=True)
            raise
        with suppress(OSError, ValueError):  # the save is whole, and its parts may stay small
            self._publish(written, earlier + 1)
            self._estimator_file(earlier).unlink(missing_ok=True)
            for day in {path.parent for path in written}:
                _merge(day)


def _merge(day: Path) -> None:
    """Many small parts become one, so that a day has a few hundred files at most."""
    singles = sorted(p for p in day.glob("part-*.parquet") if _span(p)[0] == _span(p)[1])
    if len(singles) < _MERGED_FROM:
        return
    first, last = _span(singles[0])[0], _span(singles[-1])[1]
    whole, schema = day / f"part-{first:09}-{last:09}.parquet", parquet.read_schema(singles[0])
    with replacing(whole) as partial, parquet.ParquetWriter(partial, schema) as writer:
        for path in singles:
            writer.write_table(parquet.read_table(path, use_threads=False))
    for path in singles:
        path.unlink()
