"""The first rows of a table, and what each of its columns looks like."""

from enum import Enum, auto
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from pydsse.arrays import Floats, Ints, Texts
from pydsse.io.layouts import headings
from pydsse.io.layouts.flags import verdict
from pydsse.io.layouts.layout import Layout
from pydsse.io.layouts.tags import KnownTags
from pydsse.io.tables.chunks import Chunk, heading_of, tidy
from pydsse.io.tables.numbers import Numbers, factorised, is_missing, is_number
from pydsse.io.tables.time_forms import are_spans
from pydsse.io.tables.time_texts import end_of_span, is_date, is_zone, taken_apart
from pydsse.io.tables.units import find_unit, split_unit

_LOOKED_AT = 24  # of a column's distinct cells


class Shape(Enum):
    EMPTY = auto()  # or only words such as Bad
    NUMBER = auto()
    MOMENT = auto()  # a date with a time of day
    DATE = auto()
    CLOCK = auto()
    ZONE = auto()  # or else what follows a time of day: AM or PM
    TEXT = auto()


TIMES = (Shape.MOMENT, Shape.DATE, Shape.CLOCK)


@lru_cache(2**12)
def shape_of_text(text: str) -> Shape:
    number, _, unit = text.rpartition(" ")
    if is_number(text) or (is_number(number) and find_unit(unit)):
        return Shape.NUMBER
    if is_zone(text) or text.upper() in ("AM", "PM"):
        return Shape.ZONE
    if not (written := any(map(str.isdigit, text)) and taken_apart(text)):
        return Shape.TEXT
    if not written.day:
        return Shape.CLOCK
    if not is_date(written.day):
        return Shape.TEXT
    return Shape.MOMENT if written.clock else Shape.DATE


def shape_of(column: Texts) -> Shape:
    """That of most of its distinct cells."""
    if column.dtype != object:
        return Shape.MOMENT if column.dtype.kind == "M" else Shape.NUMBER
    texts = [text for text in factorised(column[:2_000])[1][:_LOOKED_AT] if text]
    texts = texts or factorised(column)[1][:_LOOKED_AT]
    if len(texts) > 5 and all(map(is_number, texts[:6])):
        return Shape.NUMBER
    texts = [text for text in texts if not _says_nothing(text)]
    shapes = list(map(shape_of_text, map(end_of_span, texts) if are_spans(texts) else texts))
    if Shape.MOMENT in shapes:  # some programs leave midnight out
        shapes = [Shape.MOMENT if shape is Shape.DATE else shape for shape in shapes]
    return max(Shape, key=shapes.count)


@lru_cache(2**14)
def _as_tags(name: str) -> tuple[str, str]:
    return tidy(heading_of(name)), tidy(split_unit(heading_of(name))[0])


@lru_cache(2**12)
def _says_nothing(text: str) -> bool:
    return (
        is_missing(text) or verdict(text) is False or bool(headings.SUMMARY.fullmatch(tidy(text)))
    )


def combined(*codes: Ints) -> Ints:
    """A number for each distinct combination."""
    whole = np.zeros(len(codes[0]), dtype=np.int64)
    for own in codes:
        whole = pd.factorize(whole * (own.max(initial=0) + 1) + own)[0]
    return whole


def count_distinct(codes: Ints) -> int:
    return len(pd.unique(codes))


class FirstRows:
    def __init__(self, chunk: Chunk, tags: KnownTags, numbers: Numbers) -> None:
        self.chunk, self.tags, self.reader = chunk, tags, numbers
        self.names = list(chunk.columns)
        self._shapes: dict[str, Shape] = {}
        self._codes: dict[str, tuple[Ints, list[str]]] = {}

    def __len__(self) -> int:
        return len(self.chunk.rows)

    def shape(self, name: str) -> Shape:
        if name not in self._shapes:
            self._shapes[name] = shape_of(self.chunk.columns[name])
        return self._shapes[name]

    def _factorised(self, name: str) -> tuple[Ints, list[str]]:
        if name not in self._codes:
            self._codes[name] = factorised(self.chunk.columns[name])
        return self._codes[name]

    def texts(self, name: str) -> list[str]:
        """The distinct cells that are not empty."""
        return [text for text in self._factorised(name)[1] if text]

    def codes(self, *names: str) -> Ints:
        """For each row, a number for what it has in these columns."""
        return combined(np.zeros(len(self), int), *(self._factorised(name)[0] for name in names))

    def tells_apart(self, name: str, *others: str) -> bool:
        """Whether it differs between rows that agree in the other columns."""
        return count_distinct(self.codes(*others, name)) > count_distinct(self.codes(*others))

    def numbers(self, name: str) -> Floats:
        """Without the cells that hold none."""
        values = self.reader.quietly(self.chunk.columns[name])
        return values[np.isfinite(values)]

    def has_whole_numbers(self, name: str) -> bool:
        return self.shape(name) is Shape.NUMBER and not (self.numbers(name) % 1).any()

    def is_listed(self, name: str) -> bool:
        """As a tag, or as the last part of one."""
        return not self.tags.endings.isdisjoint(_as_tags(name))

    def unused(self, layout: Layout) -> list[str]:
        """The columns that have no role so far."""
        taken = layout.used | set(self.described.values())
        return [name for name in self.names if name not in taken]

    def headed(self, known: tuple[str, ...], among: list[str]) -> str | None:
        """The column that has the earliest of these headings."""
        own = {headings.bare(name): name for name in reversed(among)}
        return next((own[heading] for heading in known if heading in own), None)

    @cached_property
    def described(self) -> dict[str, str]:
        """The column of each detail, if the rows say what they measure."""
        found = headings.DESCRIBED.find(self.chunk.header)
        is_whole = found.keys() >= set(headings.DESCRIBED.required)
        own = {role: self.names[at] for role, at in found.items() if is_whole}
        return {r: n for r, n in own.items() if r not in ("time", "date", "received", "quality")}


def is_counter(numbers: Floats) -> bool:
    """Whether it numbers the rows."""
    return len(numbers) > 1 and bool((np.diff(numbers) == 1).all())
