"""A piece of a table with its named columns, where it came from, and what its headings may be."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NoReturn
from unicodedata import normalize

import numpy as np

from pydsse.arrays import Bools, Ints, Texts
from pydsse.errors import InputError, listing
from pydsse.io.tables.formats import TableFormat

#: A heading, as `tidy` gives it, that names nothing.
UNNAMED = re.compile(r"(unnamed_\d+|none|index|index_level_\d+)?")


@dataclass(frozen=True)
class TableForm:
    """The columns of one kind of table, and other names that they go by."""

    what: str
    required: tuple[str, ...]
    optional: tuple[str, ...]
    aliases: Mapping[str, str]
    remedy: str = field(default="", kw_only=True)  # for a table that lacks a required column
    #: Whether every column is kept, under the name that `column_names` gives it.
    keeps_all: bool = field(default=False, kw_only=True)

    def find(self, header: Sequence[Any]) -> dict[str, int]:
        """The position of each known column. A column's own name wins over an alias."""
        names = [tidy(cell) for cell in header]
        found = {self.aliases[n]: at for at, n in enumerate(names) if n in self.aliases}
        return found | {n: at for at, n in enumerate(names) if n in self.required + self.optional}

    def score(self, header: Sequence[Any]) -> int:
        return len(self.find(header).keys() & set(self.required))

    def refuse_missing(self, missing: Sequence[str], header: Sequence[Any], name: str) -> NoReturn:
        needed = dict.fromkeys([*self.required, *missing])
        seen = listing(str(cell)[:30] for cell in header if cell not in (None, "")) or "nothing"
        optional = listing((each for each in self.optional if each not in needed), 20)
        raise InputError(
            f"No column {listing(missing)} in {name}, whose header has: {seen}. "
            f"It needs {listing(needed)} and may have {optional}. {self.remedy}".strip()
        )


@dataclass(frozen=True)
class Cells:
    """What a user may state about where a file's cells are. All else is found."""

    member: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    header_row: int | None = None  # counted from 1; 0 if there is none
    columns: tuple[str, ...] | None = None  # headings in place of the file's


@dataclass(frozen=True)
class Origin:
    """Where a table's cells were found."""

    format: TableFormat = TableFormat.FRAME
    stems: tuple[str, ...] = ()  # of the file, and of the member of an archive
    folder: str = ""
    member: str | None = None
    sheet: str | None = None  # if there are several
    encoding: str | None = None  # if it is a guess
    separator: str | None = None
    header_row: int | None = None
    above: tuple[str, ...] = ()  # the cells over the header

    @property
    def names(self) -> tuple[str, ...]:
        """Those that may stand before a tag, from the file's inwards."""
        return (*self.stems, *filter(None, [self.sheet]))

    @property
    def labels(self) -> tuple[str, ...]:
        """Those names from the innermost, and then more for where they do not tell tables apart."""
        whole = (self.folder, *self.names)
        joined = (".".join(whole[at:]) for at in reversed(range(len(self.names))))
        return tuple(filter(None, dict.fromkeys((*whole[::-1], *joined)))) * bool(self.names)

    def label_beside(self, others: Iterable[Origin]) -> str:
        """The first that none of these has, if there is one."""
        taken = {label for other in others if other.labels != self.labels for label in other.labels}
        return next((each for each in self.labels if each not in taken), "".join(self.labels[:1]))

    @property
    def place(self) -> str:
        """For messages."""
        parts = [self.member, self.sheet and f"sheet {self.sheet!r}"]
        return f" ({', '.join(filter(None, parts))})" * any(parts)


@dataclass(frozen=True, eq=False)
class Chunk:
    rows: Ints  # as the user's editor counts them
    columns: dict[str, Texts]
    header: list[str] = field(default_factory=list)
    positions: Mapping[str, int] = field(default_factory=dict)  # of the columns in the header
    origin: Origin = Origin()

    def __getitem__(self, rows: Ints | Bools | slice) -> Chunk:
        columns = {name: column[rows] for name, column in self.columns.items()}
        return replace(self, rows=self.rows[rows], columns=columns)

    def heading(self, name: str) -> str:
        return self.header[self.positions[name]].strip() if name in self.positions else ""

    @classmethod
    def joined(cls, chunks: Sequence[Chunk]) -> Chunk:
        columns = {n: np.concatenate([c.columns[n] for c in chunks]) for n in chunks[0].columns}
        return cls(np.concatenate([chunk.rows for chunk in chunks]), columns)


def tidy(name: Any) -> str:
    """Lower case, with one underscore for each run of spaces and punctuation."""
    return _tidied(str(name))


@lru_cache(2**14)
def _tidied(text: str) -> str:
    return re.sub(r"[\W_]+", "_", normalize("NFKC", text).casefold()).strip("_")


def column_names(header: Sequence[Any]) -> list[str]:
    """The headings. A second "Time" is "Time #2", and a third column without any is "#3"."""
    seen, names = Counter[str](), []
    for number, cell in enumerate(header, 1):
        heading = "" if UNNAMED.fullmatch(tidy(cell)) else str(cell).strip()
        seen[heading] += 1
        names.append(f"{heading} #{seen[heading]}".removesuffix(" #1") if heading else f"#{number}")
    return names


@lru_cache(2**14)
def heading_of(name: str) -> str:
    """Undoes `column_names`."""
    return re.sub(r"(^| )#\d+$", "", name)
