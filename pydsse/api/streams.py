"""Long tables that are either kept in memory or written as they grow."""

import os
import pickle
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import pandas as pd

from pydsse.io.output.files import PathLike, append_csv, without_apostrophes
from pydsse.io.output.folders import ResultFolder

_IN_MEMORY_BYTES = 4_000_000


class Streams:
    """With an `out` folder, memory does not grow with the tables."""

    def __init__(
        self, out: PathLike | None, names: Sequence[str], overwrite: bool, inputs: Sequence[Path]
    ) -> None:
        self._folder = None if out is None else ResultFolder(out, names, overwrite, False, inputs)
        self.has_earlier = bool(self._folder and self._folder.has_results)
        #: Whether buses have names, which must not come back from a file as numbers.
        self.has_names = False
        self._stage: Path | None = None
        self._parts: dict[str, list[pd.DataFrame]] = {}
        self._kept: dict[str, IO[bytes]] = {}

    @contextmanager
    def writing(self) -> Iterator[Path | None]:
        """The folder for further files, if there is one."""
        if not self._folder:
            yield None
            return
        with self._folder.staged() as self._stage:
            yield self._stage

    @property
    def is_writing(self) -> bool:
        return self._stage is not None

    def add(self, name: str, rows: pd.DataFrame) -> None:
        if self._stage:
            append_csv(rows, self._stage / f"{name}.csv")
        else:
            self._parts.setdefault(name, []).append(rows)

    def keep(self, name: str, rows: pd.DataFrame) -> None:
        """As `add`, for a table that must come back with its very types, which a CSV file loses."""
        self.add(name, rows)
        if self._stage:
            if name not in self._kept:
                self._kept[name] = SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
                weakref.finalize(self, self._kept[name].close)
            pickle.dump(rows, self._kept[name])

    def table(self, name: str) -> pd.DataFrame:
        if not self._folder:
            return joined(self._parts[name])
        if file := self._kept.get(name):
            end, parts = file.seek(0, os.SEEK_END), []
            file.seek(0)
            while file.tell() < end:
                parts.append(pickle.load(file))  # only this process has that file
            return joined(parts)
        path = self._folder.path / f"{name}.csv"
        texts = {"bus_name", "to_bus_name", *("bus", "to_bus") * self.has_names}
        names = dict.fromkeys(texts & {*pd.read_csv(path, nrows=0)}, str) or None
        missing: dict[str, Any] = {"keep_default_na": False, "na_values": [""]} if names else {}
        table = pd.read_csv(path, float_precision="round_trip", dtype=names, **missing)
        table = without_apostrophes(table)
        is_numeric = table["time"].dtype.kind in "fi"
        time = table["time"].astype(float) if is_numeric else pd.to_datetime(table["time"])
        if "received" in table and not is_numeric:
            table["received"] = pd.to_datetime(table["received"])
        return table.assign(time=time)


def joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    parts = [part for part in parts if len(part)] or parts[:1]
    return parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)
