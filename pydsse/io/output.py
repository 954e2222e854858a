"""Writes results so that nothing is overwritten unasked, and nothing partial looks complete."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from pydsse.errors import InputError

#: Of run.json, the checkpoint and the tables beside them.
FORMAT_VERSION = 1
UNFINISHED = "unfinished"
RUN_FILE = "run.json"

PathLike = str | os.PathLike[str]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _as_text(column: pd.Series) -> pd.Series:
    """Date-times in ISO form, and an apostrophe before text that a spreadsheet would run."""
    if column.dtype.kind in "fiub":
        return column
    codes, distinct = pd.factorize(column)
    if column.dtype.kind == "M":
        texts = [moment.isoformat(timespec="microseconds") for moment in distinct]
    else:
        texts = ["'" * str(text).startswith(_FORMULA_STARTS) + str(text) for text in distinct]
    return pd.Series(np.array([*texts, None], dtype=object)[codes], column.index, dtype=object)


def append_csv(table: pd.DataFrame, path: Path) -> None:
    """Add rows to a UTF-8 file, with the header if the file is new."""
    arrow = pa.table({name: pa.array(_as_text(table[name]), from_pandas=True) for name in table})
    for quoting in ("none", "needed"):  # the second quotes all text, so it is a last resort
        rows = pa.BufferOutputStream()
        try:
            csv.write_csv(
                arrow, rows, csv.WriteOptions(include_header=False, quoting_style=quoting)
            )
            break
        except pa.ArrowInvalid:
            continue
    with path.open("ab") as file:
        if not file.tell():
            file.write((",".join(table.columns) + "\n").encode())
        file.write(rows.getvalue())


def rounded(table: pd.DataFrame, digits: int = 7) -> pd.DataFrame:
    """To significant digits, for tables that people read."""
    floats = table.select_dtypes("floating")
    return table.assign(**{n: floats[n].map(lambda x: float(f"{x:.{digits}g}")) for n in floats})


def write_json(content: Mapping[str, Any], path: Path) -> None:
    path.write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", "utf-8")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once it is safely written."""
    partial = path.with_name(path.name + ".partial")
    try:
        partial.unlink(missing_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    with replacing(path) as partial:
        append_csv(table, partial)


def claim_file(path: Path | None, overwrite: bool) -> None:
    """Check before the work that its result can be written."""
    if path and path.is_dir():
        raise InputError(f"--out {path} is a folder. Give the name of a file.")
    if path and path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another --out, or pass --overwrite.")
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


class ResultFolder:
    """Results grow under `unfinished/` and move up together, run.json last.

    `names` are the files that the job writes beside run.json.
    """

    def __init__(
        self, path: PathLike, names: Sequence[str], overwrite: bool, resume: bool = False
    ) -> None:
        self.path, self._names, self._resume = Path(path), names, resume
        self.unfinished = self.path / UNFINISHED
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--out {self.path} is a file. Give the name of a folder.")
        if overwrite or resume:
            return
        if self.unfinished.exists():
            raise InputError(
                f"{self.path} holds an unfinished run. Pass --resume to go on with a study, "
                "--overwrite to start again, or choose another --out."
            )
        if earlier := [name for name in (*names, RUN_FILE) if (self.path / name).exists()]:
            raise InputError(
                f"{self.path} holds results already ({earlier[0]}). "
                "Choose another --out, or pass --overwrite."
            )

    def open(self) -> Path:
        """The folder for work in progress."""
        if not self._resume:
            _remove(self.unfinished)
        self.unfinished.mkdir(parents=True, exist_ok=True)
        return self.unfinished

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """A folder whose files become the results if the block ends well."""
        stage = self.unfinished / "results"
        _remove(stage)
        stage.mkdir(parents=True)
        try:
            yield stage
        except BaseException:
            _remove(stage)
            if not any(self.unfinished.iterdir()):
                _remove(self.unfinished)
            raise
        for name in (RUN_FILE, *self._names):
            _remove(self.path / name)
        for file in sorted(stage.iterdir(), key=lambda each: each.name == RUN_FILE):
            file.replace(self.path / file.name)
        _remove(self.unfinished)
