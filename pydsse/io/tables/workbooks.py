"""The rows of each sheet of an xlsx file, as text."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import repeat
from pathlib import Path
from typing import Any

from pydsse.errors import InputError
from pydsse.io.tables.archives import check_sizes
from pydsse.text_files import check_file

#: Stands for a formula whose result the file does not hold.
UNSTORED = "=(a formula)"

_MOST_BYTES = 200_000_000
_BLOCK_BYTES = 1 << 22
_DAY_ZERO = datetime(1899, 12, 31)


class Percentage(str):
    """A cell that holds 0.005 and shows 0.5%. Its text is "0.005"."""


def with_plain_point(number: str) -> str:
    """With a decimal comma 1.025 could be 1025, but 1.0250 cannot."""
    return number + "0" * (number[-4:-3] == "." and number[-3:].isdecimal())


def _as_text(cell: Any) -> str:
    """So written that no setting for text, such as the decimal mark, changes its meaning."""
    value = cell.value
    if value is None or isinstance(value, str | bool):
        return "" if value is None else str(value)
    if isinstance(value, int | float):
        text = with_plain_point(str(value))
        return Percentage(text) if _is_percentage(cell.number_format) else text
    if isinstance(value, datetime) and value.year <= _DAY_ZERO.year + 1:
        value -= _DAY_ZERO  # a time of day from 24:00 on
    if isinstance(value, timedelta):
        hours, rest = divmod(value, timedelta(hours=1))
        return f"{hours:02}:{str(rest).partition(':')[2]}"
    return str(value)


@lru_cache(256)
def _is_percentage(number_format: str | None) -> bool:
    """A sign in quotes is only appended, and scales nothing."""
    return "%" in re.sub(r'"[^"]*"|\\.', "", number_format or "")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl, zipfile and the XML parser raise many kinds
        raise InputError(
            f"Cannot read {path} as .xlsx: it is damaged or cut short ({error}). "
            "Save or copy it again."
        ) from None


def _has_formulas(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        check_sizes(archive, str(path))
        for name in (each for each in archive.namelist() if "worksheets/" in each):
            with archive.open(name) as part:
                while block := part.read(_BLOCK_BYTES):
                    if b"f>" in block or b"<f " in block:
                        return True
    return False


class Sheet:
    def __init__(self, path: Path, values: Any, formulas: Any) -> None:
        self._path, self._values, self._formulas, self.title = path, values, formulas, values.title
        for each in filter(None, (values, formulas)):
            each.reset_dimensions()  # some programs write them wrongly

    def _rows(self) -> Iterator[list[str]]:
        formulas = self._formulas.rows if self._formulas else repeat(())
        for cells, written in zip(self._values.rows, formulas, strict=False):
            row = [_as_text(cell) for cell in cells]
            for at, cell in enumerate(written):
                if cell.data_type == "f" and not row[at] and cells[at].data_type == "n":
                    row[at] = UNSTORED
            yield row

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """With their numbers."""
        numbered = enumerate(self._rows(), 1)
        while True:
            with _reading(self._path):
                row = next(numbered, None)
            if row is None:
                return
            yield row


@contextmanager
def sheets_of(path: Path) -> Iterator[list[Sheet]]:
    from openpyxl import load_workbook

    check_file(path, "workbook", _MOST_BYTES)
    with ExitStack() as files:

        def opened(data_only: bool) -> list[Any]:
            file = files.enter_context(path.open("rb"))
            return load_workbook(file, read_only=True, data_only=data_only).worksheets

        with _reading(path):
            has_formulas, values = _has_formulas(path), opened(data_only=True)
            formulas = opened(data_only=False) if has_formulas else [None] * len(values)
            sheets = [Sheet(path, *both) for both in zip(values, formulas, strict=True)]
        if not sheets:
            raise InputError(f"{path} has no sheet of cells. Save it again.")
        yield sheets
