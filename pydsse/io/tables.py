"""Reads a table from CSV, Parquet, xlsx or a DataFrame, in chunks of named columns."""

import csv
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeAlias
from unicodedata import normalize

import numpy as np
import pandas as pd

from pydsse.arrays import Ints, Texts
from pydsse.errors import InputError, listing
from pydsse.io.faults import Faults
from pydsse.io.text import check_file, detect_encoding

TableLike: TypeAlias = str | os.PathLike[str] | pd.DataFrame

MOST_BYTES = 8_000_000_000
MOST_ROWS = 100_000_000
_MOST_WORKBOOK_BYTES = 200_000_000
_CHUNK_ROWS = 100_000
_HEADER_WITHIN = 50
_DELIMITERS = ",;\t| "


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of table, and other names that they go by."""

    what: str
    required: tuple[str, ...]
    optional: tuple[str, ...]
    aliases: Mapping[str, str]

    def find(self, header: Sequence[Any]) -> dict[str, int]:
        """The position of each known column. A column's own name wins over an alias."""
        names = [tidy(cell) for cell in header]
        found = {self.aliases[n]: at for at, n in enumerate(names) if n in self.aliases}
        return found | {n: at for at, n in enumerate(names) if n in self.required + self.optional}

    def score(self, header: Sequence[Any]) -> int:
        return len(self.find(header).keys() & set(self.required))


@dataclass(frozen=True, eq=False)
class Chunk:
    rows: Ints  # as the user's editor counts them
    columns: dict[str, Texts]

    @classmethod
    def joined(cls, chunks: Sequence["Chunk"]) -> "Chunk":
        columns = {n: np.concatenate([c.columns[n] for c in chunks]) for n in chunks[0].columns}
        return cls(np.concatenate([chunk.rows for chunk in chunks]), columns)


def tidy(name: Any) -> str:
    """Lower case, with one underscore for each run of spaces and punctuation."""
    return re.sub(r"[\W_]+", "_", normalize("NFKC", str(name)).casefold()).strip("_")


def _plain(column: pd.Series) -> Texts:
    """Numbers and naive times as they are; all else as objects, with None where missing."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiuM":
        return column.to_numpy()
    return column.to_numpy(dtype=object, na_value=None)


class Table:
    def __init__(self, source: TableLike, layout: Layout) -> None:
        self._source, self._layout = source, layout
        is_frame = isinstance(source, pd.DataFrame)
        if not (is_frame or isinstance(source, str | os.PathLike)):
            kind = type(source).__name__
            raise InputError(f"The {layout.what} must be one DataFrame or one path, not a {kind}.")
        self.name = f"the {layout.what} (rows counted from 0)" if is_frame else str(source)
        self.faults = Faults(self.name)
        self.notes: list[str] = []

    def chunks(self) -> Iterator[Chunk]:
        count = 0
        for chunk in self._read():
            count += len(chunk.rows)
            if count > MOST_ROWS:
                raise InputError(f"{self.name} has more than {MOST_ROWS:,} rows. Split it.")
            if len(chunk.rows):
                yield chunk
        if not count:
            self.faults.raise_if_any()
            raise InputError(f"There are no rows below the header in {self.name}. Add some.")

    def _read(self) -> Iterator[Chunk]:
        if isinstance(self._source, pd.DataFrame):
            return self._from_frames([self._source], 0)
        path = Path(self._source)
        check_file(path, self._layout.what, MOST_BYTES)
        with path.open("rb") as file:
            start = file.read(4)
        if start == b"PAR1":
            return self._from_frames(_parquet_frames(path), 1)
        if start == b"PK\x03\x04":
            return self._from_workbook(path)
        if start == b"\xd0\xcf\x11\xe0":
            raise InputError(f"{path} is in Excel's old .xls format. Save it as .xlsx or CSV.")
        return self._from_text(path)

    def _columns(self, header: Sequence[Any]) -> dict[str, int]:
        layout, names = self._layout, [tidy(cell) for cell in header]
        found = layout.find(header)
        seen = listing(str(cell)[:30] for cell in header if cell not in (None, "")) or "nothing"
        if missing := [name for name in layout.required if name not in found]:
            raise InputError(
                f"No column {listing(missing)} in {self.name}, whose header has: {seen}. "
                f"It needs {listing(layout.required)} and may have {listing(layout.optional)}."
            )
        if twice := [name for name in found if names.count(name) > 1]:
            raise InputError(f"{self.name} has two columns named {listing(twice)}. Keep one.")
        if other := [n for at, n in enumerate(names) if n and at not in found.values()]:
            self.notes.append(f"Columns that are not used: {listing(other)}.")
        return found

    def _from_frames(self, frames: Iterable[pd.DataFrame], first: int) -> Iterator[Chunk]:
        found = None
        for frame in frames:
            if any(name is not None for name in frame.index.names):
                named = [name for name in frame.index.names if name not in (None, *frame.columns)]
                frame = frame.reset_index(named) if named else frame
            found = found or self._columns(list(frame.columns))
            columns = {name: _plain(frame[frame.columns[at]]) for name, at in found.items()}
            used = ~np.all([pd.isna(column) for column in columns.values()], axis=0)
            rows = first + np.flatnonzero(used)
            yield Chunk(rows, {name: column[used] for name, column in columns.items()})
            first += len(frame)

    def _from_text(self, path: Path) -> Iterator[Chunk]:
        encoding, guessed = detect_encoding(path)
        if guessed:
            self.notes.append(f"The file is not UTF-8; names in it were read as {encoding}.")
        with path.open(encoding=encoding, newline="") as file:
            head = list(islice(file, _HEADER_WITHIN))

            def rows(lines: Iterable[str], delimiter: str) -> Any:
                return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")

            def best_score(delimiter: str) -> int:
                return max(self._layout.score(r) for ln in head for r in rows([ln], delimiter))

            try:
                reader = rows(chain(head, file), max(_DELIMITERS, key=best_score))
                yield from self._from_rows((reader.line_num, cells) for cells in reader)
            except (csv.Error, ValueError) as error:
                if isinstance(error, InputError):
                    raise
                raise InputError(
                    f"Cannot read {path} as CSV ({error}). Check its quotes."
                ) from None

    def _from_workbook(self, path: Path) -> Iterator[Chunk]:
        from openpyxl import load_workbook

        check_file(path, "workbook", _MOST_WORKBOOK_BYTES)
        with (
            path.open("rb") as file,
            warnings.catch_warnings(action="ignore", category=UserWarning),
        ):
            try:
                sheets = load_workbook(file, read_only=True, data_only=True).worksheets
            except Exception as error:  # openpyxl raises many kinds for a damaged file
                raise InputError(f"Cannot read {path} as .xlsx ({error}). Save it again.") from None
            scores = []
            for sheet in sheets:
                sheet.reset_dimensions()  # some programs write them wrongly
                top = islice(sheet.values, _HEADER_WITHIN)
                scores.append(max(map(self._layout.score, top), default=0))
            if max(scores) >= len(self._layout.required) and scores.count(max(scores)) > 1:
                names = [s.title for s, n in zip(sheets, scores, strict=True) if n == max(scores)]
                raise InputError(f"{path} has several such sheets ({listing(names)}). Keep one.")
            values = sheets[int(np.argmax(scores))].values
            cells = (["" if cell is None else str(cell) for cell in row] for row in values)
            yield from self._from_rows(enumerate(cells, 1))

    def _from_rows(self, numbered: Iterator[tuple[int, list[str]]]) -> Iterator[Chunk]:
        """Find the header below any title, then pass over blanks, comments and repeats of it."""
        head = list(islice(numbered, _HEADER_WITHIN)) or [(1, [])]
        at = int(np.argmax([self._layout.score(cells) for _, cells in head]))
        header = head[at][1]
        found, width = self._columns(header), len(header)
        body = (
            (number, cells)
            for number, cells in chain(head[at + 1 :], numbered)
            if "".join(cells).strip() and cells != header and not cells[0].startswith("# ")
        )
        while block := list(islice(body, _CHUNK_ROWS)):
            long = [
                n for n, cells in block if len(cells) > width and "".join(cells[width:]).strip()
            ]
            self.faults.add(
                np.array(long), "more cells than the header has; quote any text with a comma in it"
            )
            grid = np.array([(cells + [""] * width)[:width] for _, cells in block], dtype=object)
            rows = np.array([number for number, _ in block])
            yield Chunk(rows, {name: grid[:, at] for name, at in found.items()})


def _parquet_frames(path: Path) -> Iterator[pd.DataFrame]:
    from pyarrow import ArrowException, parquet

    try:
        with parquet.ParquetFile(path) as file:
            if file.metadata.num_rows > MOST_ROWS:
                raise InputError(f"{path} has more than {MOST_ROWS:,} rows. Split it.")
            for batch in file.iter_batches(_CHUNK_ROWS):
                yield batch.to_pandas()
    except ArrowException as error:
        raise InputError(f"Cannot read {path} as Parquet ({error}). Export it again.") from None
