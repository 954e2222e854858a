"""Reads a table from CSV, Parquet, xlsx or a DataFrame, in chunks of named columns."""

import csv
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path
from typing import Any, NoReturn, TypeAlias
from unicodedata import normalize

import numpy as np
import pandas as pd

from pydsse.arrays import Bools, Ints, Texts
from pydsse.errors import InputError, listing
from pydsse.io.tables.parse_errors import ParseErrors
from pydsse.io.tables.workbooks import Sheet, sheets_of
from pydsse.text_files import check_file, detect_encoding

TableLike: TypeAlias = str | os.PathLike[str] | pd.DataFrame

MOST_BYTES = 8_000_000_000
MOST_ROWS = 100_000_000
#: A heading, as `tidy` gives it, that names nothing.
UNNAMED = re.compile(r"(unnamed_\d+|none|index|index_level_\d+)?")
_CHUNK_ROWS, _CHUNK_CELLS = 100_000, 400_000
_HEADER_WITHIN = 50
_DELIMITERS = ",;\t| "


@dataclass(frozen=True)
class TableForm:
    """The columns of one kind of table, and other names that they go by."""

    what: str
    required: tuple[str, ...]
    optional: tuple[str, ...]
    aliases: Mapping[str, str]
    remedy: str = field(default="", kw_only=True)  # for a table that lacks a required column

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
    header: list[str] = field(default_factory=list)
    positions: Mapping[str, int] = field(default_factory=dict)  # of the columns in the header
    place: str = ""  # for messages: the sheet, if there are several

    def __getitem__(self, rows: Ints | Bools | slice) -> "Chunk":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return replace(self, rows=self.rows[rows], columns=columns)

    def heading(self, name: str) -> str:
        return self.header[self.positions[name]].strip() if name in self.positions else ""

    @classmethod
    def joined(cls, chunks: Sequence["Chunk"]) -> "Chunk":
        columns = {n: np.concatenate([c.columns[n] for c in chunks]) for n in chunks[0].columns}
        return cls(np.concatenate([chunk.rows for chunk in chunks]), columns)


def tidy(name: Any) -> str:
    """Lower case, with one underscore for each run of spaces and punctuation."""
    return _tidied(str(name))


@lru_cache(2**14)
def _tidied(text: str) -> str:
    return re.sub(r"[\W_]+", "_", normalize("NFKC", text).casefold()).strip("_")


def _plain(column: pd.Series) -> Texts:
    """Numbers and naive times as they are; all else as objects, with None where missing."""
    if column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy()
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiuM":
        return column.to_numpy()
    return column.to_numpy(dtype=object, na_value=None)


def _chunk_rows(width: int) -> int:
    return int(np.clip(_CHUNK_CELLS // max(width, 1), 20, _CHUNK_ROWS))


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The levels of the index as columns, if they have a name or hold times."""
    index, added = frame.index, {}
    for level, name in enumerate(index.names):
        values = index.get_level_values(level)
        if isinstance(values, pd.PeriodIndex):
            values = values.to_timestamp()
        is_time = isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex)
        if name is None and isinstance(values, pd.TimedeltaIndex):
            name = "elapsed time"
        if name not in frame.columns and (is_time or name is not None):
            added["" if name is None else name] = values
    return pd.concat([pd.DataFrame(added, index), frame], axis=1) if added else frame


def _is_like(one: Sequence[str], other: Sequence[str]) -> bool:
    """Whether two rows have numbers in the same cells, as far as both are filled."""
    pairs = [
        (a[:1].isalpha(), b[:1].isalpha()) for a, b in zip(one, other, strict=False) if a and b
    ]
    return len(pairs) > 1 and all(a == b for a, b in pairs) and not all(a for a, _ in pairs)


class Table:
    def __init__(self, source: TableLike, layout: TableForm) -> None:
        self._source, self._layout = source, layout
        is_frame = isinstance(source, pd.DataFrame)
        if not (is_frame or isinstance(source, str | os.PathLike)):
            kind = type(source).__name__
            raise InputError(f"The {layout.what} must be one DataFrame or one path, not a {kind}.")
        self.name = f"the {layout.what} (rows counted from 0)" if is_frame else str(source)
        self.errors = ParseErrors(self.name)
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def chunks(self) -> Iterator[Chunk]:
        count = 0
        for chunk in self._read():
            count += len(chunk.rows)
            if count > MOST_ROWS:
                raise InputError(f"{self.name} has more than {MOST_ROWS:,} rows. Split it.")
            if len(chunk.rows):
                yield chunk
        if not count:
            self.errors.raise_if_any()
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

    def refuse_missing(self, missing: Sequence[str], header: Sequence[Any]) -> NoReturn:
        layout, needed = self._layout, dict.fromkeys([*self._layout.required, *missing])
        seen = listing(str(cell)[:30] for cell in header if cell not in (None, "")) or "nothing"
        optional = listing((name for name in layout.optional if name not in needed), 20)
        raise InputError(
            f"No column {listing(missing)} in {self.name}, whose header has: {seen}. "
            f"It needs {listing(needed)} and may have {optional}. {layout.remedy}".strip()
        )

    def _columns(self, header: Sequence[Any]) -> dict[str, int]:
        layout, names = self._layout, [tidy(cell) for cell in header]
        found = layout.find(header)
        if missing := [name for name in layout.required if name not in found]:
            self.refuse_missing(missing, header)
        if twice := [name for name in found if names.count(name) > 1]:
            raise InputError(f"{self.name} has two columns named {listing(twice)}. Keep one.")
        if other := [n for at, n in enumerate(names) if n and at not in found.values()]:
            self.notes.append(f"Columns that are not used: {listing(other)}.")
        return found

    def _from_frames(self, frames: Iterable[pd.DataFrame], first: int) -> Iterator[Chunk]:
        found, header = None, []
        for whole in frames:
            if isinstance(whole.columns, pd.MultiIndex):
                raise InputError(
                    f"{self.name} have several levels of columns. Flatten them to one."
                )
            whole, step = _with_index(whole), _chunk_rows(whole.shape[1])
            if found is None:
                found, header = self._columns(list(whole.columns)), list(map(str, whole.columns))
            for frame in (whole.iloc[at : at + step] for at in range(0, len(whole), step)):
                series = [column for _, column in frame.items()]
                columns = {name: _plain(series[at]) for name, at in found.items()}
                used = ~np.all([pd.isna(column) for column in columns.values()], axis=0)
                yield Chunk(first + np.arange(len(frame)), columns, header, found)[used]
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
                """Spaces do not part a line that has another delimiter."""
                own = [ln for ln in head if delimiter != " " or not re.search("[,;|]", ln)]
                scores = (self._layout.score(r) for ln in own for r in rows([ln], delimiter))
                return max(scores, default=0)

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
        """Each sheet that has the header, or that goes on where the last one ended."""
        with sheets_of(path) as sheets:
            tops = [[cells for _, cells in islice(s.rows(), _HEADER_WITHIN)] for s in sheets]
            scores = [max(map(self._layout.score, top), default=0) for top in tops]
            headed = self._headed(sheets, tops, scores)
            last: Chunk | None = None
            for sheet, top in zip(sheets, tops, strict=True):
                filled = [cells for cells in top if "".join(cells).strip()]
                goes_on = last and filled and _is_like(filled[0], self._last_cells)
                if sheet in headed or goes_on:
                    header = [(0, last.header)] if last and sheet not in headed else []
                    self.errors.place = f" (sheet {sheet.title!r})" * (len(sheets) > 1)
                    for last in self._from_rows(chain(header, sheet.rows())):
                        yield last
                elif filled:
                    self.warnings.append(
                        f"The sheet {sheet.title!r} of {path} lacks the header, and is not read."
                    )
                    self.notes.append(self.warnings[-1])

    def _headed(
        self, sheets: list[Sheet], tops: list[list[list[str]]], scores: list[int]
    ) -> list[Sheet]:
        """Several sheets are one table only if their rows have times."""
        headers = [max(top, key=self._layout.score, default=list[str]()) for top in tops]
        found = [self._layout.find(header) for header in headers]
        whole = [
            (sheet, "time" in own)
            for sheet, own, score in zip(sheets, found, scores, strict=True)
            if score
            and own.keys() >= set(self._layout.required)
            and ("time" in own or score == max(scores))
        ]
        if len(whole) > 1 and not all(is_timed for _, is_timed in whole):
            names = listing(sheet.title for sheet, _ in whole)
            raise InputError(f"{self.name} has several such sheets ({names}). Keep one.")
        return [sheet for sheet, _ in whole] or [sheets[int(np.argmax(scores))]]

    def _from_rows(self, numbered: Iterator[tuple[int, list[str]]]) -> Iterator[Chunk]:
        """Find the header below any title, then pass over blanks, comments and repeats of it."""
        head, place = list(islice(numbered, _HEADER_WITHIN)) or [(1, [])], self.errors.place
        at = int(np.argmax([self._layout.score(cells) for _, cells in head]))
        header = head[at][1]
        found, width = self._columns(header), len(header)
        body = (
            (number, cells)
            for number, cells in chain(head[at + 1 :], numbered)
            if "".join(cells).strip() and cells != header and not cells[0].startswith("# ")
        )
        while block := list(islice(body, _chunk_rows(width))):
            self.errors.place, self._last_cells = place, block[-1][1]
            long = [
                n for n, cells in block if len(cells) > width and "".join(cells[width:]).strip()
            ]
            self.errors.add(
                np.array(long), "more cells than the header has; quote any text with a comma in it"
            )
            grid = np.array([(cells + [""] * width)[:width] for _, cells in block], dtype=object)
            rows = np.array([number for number, _ in block])
            del block
            columns = {name: grid[:, at] for name, at in found.items()}
            yield Chunk(rows, columns, header, found, place)


def _parquet_frames(path: Path) -> Iterator[pd.DataFrame]:
    from pyarrow import ArrowException, parquet

    try:
        with parquet.ParquetFile(path, pre_buffer=False) as file:
            if file.metadata.num_rows > MOST_ROWS:
                raise InputError(f"{path} has more than {MOST_ROWS:,} rows. Split it.")
            for batch in file.iter_batches(_chunk_rows(file.metadata.num_columns)):
                yield batch.to_pandas()
    except ArrowException as error:
        raise InputError(f"Cannot read {path} as Parquet ({error}). Export it again.") from None
