"""Finds the header among the first rows of a file, and the separator of a text file's cells."""

import csv
import re
from collections.abc import Iterable, Sequence
from typing import Any

from pydsse.io.tables.chunks import TableForm

_SEPARATORS = "\t;,| "


def _extent(cells: Sequence[str]) -> int:
    return max((at + 1 for at, cell in enumerate(cells) if cell.strip()), default=0)


def best_header(form: TableForm, rows: Sequence[Sequence[str]]) -> tuple[int, tuple[Any, ...]]:
    """The likeliest of the first rows, and its rank. A title is narrower than the rows below."""
    extents = [_extent(cells) for cells in rows]
    later = sorted(extent for extent in extents[len(rows) // 2 :] if extent) or [0]
    scores, width = [form.score(cells) for cells in rows], later[len(later) // 2]
    ranks = [
        (score > 0 and own >= width, score) for own, score in zip(extents, scores, strict=True)
    ]
    at = max(range(len(rows)), key=lambda at: (*ranks[at], len(rows[at]) == len(rows[-1])))
    return at, (*ranks[at], width > 1 and all(len(rows[at]) == len(r) for r in rows[-1:]))


def split_cells(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")


def best_separator(form: TableForm, head: list[str]) -> str:
    def rank(separator: str) -> tuple[Any, ...]:
        """Spaces do not part a line that has another separator."""
        lines = [line for line in head if separator != " " or not re.search("[,;|\t]", line)]
        rows = [cells for line in lines for cells in split_cells([line], separator) if any(cells)]
        is_wide, score, is_even = best_header(form, rows or [[]])[1]
        return form.keeps_all and is_wide and is_even and separator != " ", score, is_even

    return max(_SEPARATORS, key=rank)
