"""Long tables that are either kept in memory or written as they grow."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from pydsse.io.output import PathLike, ResultFolder, append_csv


class Streams:
    """With an `out` folder, memory does not grow with the tables."""

    def __init__(self, out: PathLike | None, names: Sequence[str], overwrite: bool) -> None:
        self._folder = None if out is None else ResultFolder(out, names, overwrite)
        self._stage: Path | None = None
        self._parts: dict[str, list[pd.DataFrame]] = {}

    @contextmanager
    def writing(self) -> Iterator[Path | None]:
        """The folder for further files, if there is one."""
        if not self._folder:
            yield None
            return
        self._folder.open()
        with self._folder.staged() as self._stage:
            yield self._stage

    def add(self, name: str, rows: pd.DataFrame) -> None:
        if self._stage:
            append_csv(rows, self._stage / f"{name}.csv")
        else:
            self._parts.setdefault(name, []).append(rows)

    def table(self, name: str) -> pd.DataFrame:
        if not self._folder:
            return joined(self._parts[name])
        table = pd.read_csv(self._folder.path / f"{name}.csv", float_precision="round_trip")
        is_numeric = table["time"].dtype.kind in "fi"
        time = table["time"].astype(float) if is_numeric else pd.to_datetime(table["time"])
        return table.assign(time=time)


def joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)
