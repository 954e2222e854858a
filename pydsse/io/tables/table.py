"""Reads a table from a file, an archive or a DataFrame, in chunks of named columns."""

import csv
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatch
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pydsse.arrays import Ints, Texts
from pydsse.errors import InputError, listing
from pydsse.io.tables.archives import MOST_BYTES, Member, Unpacker
from pydsse.io.tables.chunks import Cells, Chunk, Origin, TableForm, column_names, tidy
from pydsse.io.tables.formats import TableFormat, format_of
from pydsse.io.tables.green_button import green_button_rows
from pydsse.io.tables.headers import best_header, best_separator, split_cells
from pydsse.io.tables.nem12 import nem12_rows
from pydsse.io.tables.parse_errors import ParseErrors
from pydsse.io.tables.workbooks import Sheet, sheets_of
from pydsse.text_files import check_file, detect_encoding

type TableLike = str | os.PathLike[str] | pd.DataFrame
type Row = tuple[int, list[str]]  # with its number

MOST_ROWS = 100_000_000
_CHUNK_ROWS, _CHUNK_CELLS = 100_000, 400_000
_HEADER_WITHIN = 50


def _plain(column: pd.Series) -> Texts:
    """Numbers and naive times as they are; all else as objects, with None where missing."""
    if column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy()
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiuM":
        return column.to_numpy()
    if column.dtype.kind == "M":  # with a zone; a long table has each time in many rows
        codes, distinct = pd.factorize(column)
        return np.append(distinct.to_numpy(dtype=object), np.array([None]))[codes]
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
    def __init__(self, source: TableLike, form: TableForm, stated: Cells = Cells()) -> None:  # noqa: B008
        self._source, self._form, self._stated = source, form, stated
        is_frame = isinstance(source, pd.DataFrame)
        if not (is_frame or isinstance(source, str | os.PathLike)):
            kind = type(source).__name__
            raise InputError(f"The {form.what} must be one DataFrame or one path, not a {kind}.")
        self.name = f"the {form.what} (rows counted from 0)" if is_frame else os.fspath(source)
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
            yield from self._from_frames([self._source], 0, Origin())
            return
        check_file(path := Path(self._source), "file", MOST_BYTES)
        unpacker = Unpacker(path, self._stated.member)
        for count, member in enumerate(unpacker.members()):
            if count and not self._form.keeps_all:
                raise InputError(f"{path} holds several files. Give the {self._form.what} alone.")
            try:
                yield from self._from_member(member)
            except InputError as error:
                shown = "/".join([self.name, *member.names[1:]])
                raise InputError(str(error).replace(str(member.path), shown)) from None
        if unpacker.left_out:
            self.notes.append(
                f"Files in the archive that are not read: {listing(unpacker.left_out)}."
            )

    def _from_member(self, member: Member) -> Iterator[Chunk]:
        path, inner = member.path, "/".join(member.names[1:])
        origin = Origin(format_of(member, str(path)), member.stems, member.folder, inner or None)
        self.errors.place = origin.place
        match origin.format:
            case TableFormat.PARQUET:
                return self._from_frames(_parquet_frames(path), 1, origin)
            case TableFormat.WORKBOOK:
                return self._from_workbook(path, origin)
            case TableFormat.NEM12:
                return self._from_rows(nem12_rows(path, self.errors), origin)
            case TableFormat.GREEN_BUTTON:
                return self._from_rows(green_button_rows(path, str(path)), origin)
        return self._from_text(path, origin)

    def _columns(self, header: Sequence[Any]) -> dict[str, int]:
        form, names = self._form, [tidy(cell) for cell in header]
        if form.keeps_all:
            return {name: at for at, name in enumerate(column_names(header))}
        found = form.find(header)
        if missing := [name for name in form.required if name not in found]:
            form.refuse_missing(missing, header, self.name)
        if twice := [name for name in found if names.count(name) > 1]:
            raise InputError(f"{self.name} has two columns named {listing(twice)}. Keep one.")
        if other := [n for at, n in enumerate(names) if n and at not in found.values()]:
            self.notes.append(f"Columns that are not used: {listing(other)}.")
        return found

    def _from_frames(
        self, frames: Iterable[pd.DataFrame], first: int, origin: Origin
    ) -> Iterator[Chunk]:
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
                yield Chunk(first + np.arange(len(frame)), columns, header, found, origin)[used]
                first += len(frame)

    def _from_text(self, path: Path, origin: Origin) -> Iterator[Chunk]:
        stated = self._stated
        encoding, guessed = (stated.encoding, False) if stated.encoding else detect_encoding(path)
        if guessed:
            self.notes.append(f"The file is not UTF-8; names in it were read as {encoding}.")
        with path.open(encoding=encoding, newline="") as file:
            try:
                head = list(islice(file, (stated.header_row or 0) + _HEADER_WITHIN))
                below = head[max(stated.header_row or 0, 1) - 1 :]
                separator = stated.separator or best_separator(self._form, below)
                reader = split_cells(chain(head, file), separator)
                origin = replace(
                    origin, separator=separator, encoding=encoding if guessed else None
                )
                yield from self._from_rows(((reader.line_num, cells) for cells in reader), origin)
            except (csv.Error, ValueError) as error:
                if isinstance(error, InputError):
                    raise
                raise InputError(
                    f"Cannot read {path} as CSV ({error}). Check its quotes and its encoding."
                ) from None

    def _from_workbook(self, path: Path, origin: Origin) -> Iterator[Chunk]:
        """Each sheet that has the header, or that goes on where the last one ended."""
        with sheets_of(path) as every:
            sheets = [s for s in every if fnmatch(s.title, self._stated.sheet or "*")]
            if not sheets:
                titles = listing(sheet.title for sheet in every)
                raise InputError(f"{path} has no sheet {self._stated.sheet!r}, but {titles}.")
            tops = [[cells for _, cells in islice(s.rows(), _HEADER_WITHIN)] for s in sheets]
            scores = [max(map(self._form.score, top), default=0) for top in tops]
            headed = sheets if self._stated.sheet else self._headed(sheets, tops, scores)
            last: Chunk | None = None
            for sheet, top in zip(sheets, tops, strict=True):
                filled = [cells for cells in top if "".join(cells).strip()]
                goes_on = last and filled and _is_like(filled[0], self._last_cells)
                if sheet in headed or goes_on:
                    header = last.header if last and sheet not in headed else None
                    own = replace(origin, sheet=sheet.title if len(every) > 1 else None)
                    for last in self._from_rows(sheet.rows(), own, header):
                        yield last
                elif filled:
                    self.warnings.append(
                        f"The sheet {sheet.title!r} of {self.name} lacks the header, and is not "
                        "read."
                    )
                    self.notes.append(self.warnings[-1])

    def _headed(
        self, sheets: list[Sheet], tops: list[list[list[str]]], scores: list[int]
    ) -> list[Sheet]:
        """Several sheets are one table only if their rows have times."""
        headers = [max(top, key=self._form.score, default=list[str]()) for top in tops]
        found = [self._form.find(header) for header in headers]
        whole = [
            (sheet, "time" in own)
            for sheet, own, score in zip(sheets, found, scores, strict=True)
            if score
            and own.keys() >= set(self._form.required)
            and ("time" in own or score == max(scores))
        ]
        if len(whole) > 1 and not all(is_timed for _, is_timed in whole):
            names = listing(sheet.title for sheet, _ in whole)
            raise InputError(f"{self.name} has several such sheets ({names}). Keep one.")
        return [sheet for sheet, _ in whole] or [sheets[int(np.argmax(scores))]]

    def _with_header(
        self, numbered: Iterator[Row], origin: Origin, known: list[str] | None
    ) -> tuple[list[str], list[Row], Origin]:
        """The header, and the rows below it that were read to find it."""
        stated = (
            self._stated if origin.format in (TableFormat.TEXT, TableFormat.WORKBOOK) else Cells()
        )
        head = list(islice(numbered, (stated.header_row or 0) + _HEADER_WITHIN)) or [(1, [])]
        if known:
            return known, head, origin
        if stated.header_row is None and not stated.columns:
            at = best_header(self._form, [cells for _, cells in head])[0]
        else:
            at = sum(number <= (stated.header_row or 0) for number, _ in head) - 1
        above = next((cells for _, cells in head[: max(at, 0)][::-1] if any(cells)), [])
        origin = replace(origin, header_row=head[at][0] if at >= 0 else 0, above=tuple(above))
        return list(stated.columns or head[at][1]), head[at + 1 :], origin

    def _from_rows(
        self, numbered: Iterator[Row], origin: Origin, known: list[str] | None = None
    ) -> Iterator[Chunk]:
        """Find the header below any title, then pass over blanks, comments and repeats of it."""
        header, head, origin = self._with_header(numbered, origin, known)
        found, width = self._columns(header), len(header)
        body = (row for row in chain(head, numbered) if _has_content(row[1]) and row[1] != header)
        while block := list(islice(body, _chunk_rows(width))):
            self.errors.place, self._last_cells = origin.place, block[-1][1]
            rows, grid = self._as_grid(block, width)
            del block
            yield Chunk(rows, {n: grid[:, at] for n, at in found.items()}, header, found, origin)

    def _as_grid(self, block: list[Row], width: int) -> tuple[Ints, Texts]:
        long = [n for n, cells in block if len(cells) > width and "".join(cells[width:]).strip()]
        cause = "more cells than the header has; quote any text with a comma in it"
        self.errors.add(np.array(long), cause)
        padding = [""] * width
        even = (cells if len(cells) == width else (cells + padding)[:width] for _, cells in block)
        grid = np.fromiter(chain.from_iterable(even), object, len(block) * width)
        return np.array([number for number, _ in block]), grid.reshape(len(block), width)


def _has_content(cells: list[str]) -> bool:
    """It is neither blank nor a comment."""
    if cells and cells[0][:1].isalnum():
        return True
    return bool("".join(cells).strip()) and not cells[0].startswith("# ")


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
