"""Writes results so that nothing is overwritten unasked, and nothing partial looks complete."""

import json
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from pydsse.errors import InputError
from pydsse.io.site import is_site, read_site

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


def without_apostrophes(table: pd.DataFrame) -> pd.DataFrame:
    """A table that `csv_text` wrote, with its text as it was before."""
    guarded = tuple(f"'{start}" for start in _FORMULA_STARTS)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        own = {text: text[1:] for text in table[name].unique() if str(text).startswith(guarded)}
        table[name] = table[name].replace(own) if own else table[name]
    return table


def csv_text(table: pd.DataFrame, with_header: bool) -> bytes:
    arrow = pa.table({name: pa.array(_as_text(table[name]), from_pandas=True) for name in table})
    for quoting in ("none", "needed"):  # the second quotes all text, so it is a last resort
        rows = pa.BufferOutputStream()
        options = csv.WriteOptions(include_header=False, quoting_style=quoting)
        with suppress(pa.ArrowInvalid):
            csv.write_csv(arrow, rows, options)
            break
    return (",".join(table.columns) + "\n").encode() * with_header + rows.getvalue().to_pybytes()


def append_csv(table: pd.DataFrame, path: Path) -> None:
    """Add rows to a UTF-8 file, with the header if the file is new."""
    with path.open("ab") as file:
        file.write(csv_text(table, not file.tell()))


def rounded(table: pd.DataFrame, digits: int = 7) -> pd.DataFrame:
    """To significant digits, for tables that people read."""
    floats = table.select_dtypes("floating")
    return table.assign(**{n: floats[n].map(lambda x: float(f"{x:.{digits}g}")) for n in floats})


def write_json(content: Mapping[str, Any], path: Path) -> None:
    path.write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", "utf-8")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once it is safely written."""
    partial = path.with_name(f".{uuid.uuid4().hex}.pydsse-partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(text: str, path: Path) -> None:
    with replacing(path) as partial:
        partial.write_text(text, "utf-8")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    with replacing(path) as partial:
        append_csv(table, partial)


def input_files(*given: Any) -> list[Path]:
    """The files among a job's arguments, which may be names, paths, lists of them or objects."""
    found = []
    for each in given:
        if isinstance(each, list | tuple):
            found += input_files(*each)
        elif is_site(each):
            found += [Path(each), *input_files(*read_site(each).inputs)]
        elif isinstance(each, str | os.PathLike):
            name = os.path.expanduser(each)  # noqa: PTH111
            names = (name, f"{name}.m", f"{name}.mat", f"{name}.dss", *name.split(","))
            found += [Path(own) for own in names if os.path.isfile(own)]  # noqa: PTH113
    return found


def refuse_inputs(outputs: Iterable[Path], inputs: Sequence[Path]) -> None:
    for path in outputs:
        if path.exists() and any(path.samefile(each) for each in inputs):
            raise InputError(
                f"{path} is an input of this command, and would be replaced by a result. "
                "Choose another --out."
            )


def claim_file(path: Path | None, overwrite: bool, *inputs: Any) -> None:
    """Check before the work that its result can be written. `inputs` are as for `input_files`."""
    if not path:
        return
    if path.is_dir():
        raise InputError(f"--out {path} is a folder. Give the name of a file.")
    refuse_inputs([path], input_files(*inputs))
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another --out, or pass --overwrite.")
    path.parent.mkdir(parents=True, exist_ok=True)
