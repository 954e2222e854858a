"""How a table of readings is laid out. The fields are the keys of a site file's `[[file]]`."""

import codecs
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
)

from pydsse.errors import InputError, listing, suggestion
from pydsse.io.tables.chunks import Cells, tidy
from pydsse.io.tables.dialect import DateOrder, Decimal, find_zone
from pydsse.io.tables.time_forms import COUNTS, DATES, SPANS, UNITS_S, TimeForm
from pydsse.io.tables.time_texts import standard

#: The unit of an `elapsed` such as 945 for a quarter to ten.
HHMM = "hhmm"


def _texts(given: Any) -> Any:
    """One needs no list, and a flag such as 192 or true no quotes."""
    items = given if isinstance(given, list | tuple) else [given]
    return [str(item) if isinstance(item, int) else item for item in items]


def _groups(given: Any) -> Any:
    return [given] if isinstance(given, list) and given and isinstance(given[0], str) else given


def _time_format(given: str) -> str:
    if "%" not in given and given not in (DATES, SPANS, *(numeric := UNITS_S | COUNTS)):
        raise ValueError(f"is a pattern such as '%d/%m/%Y %H:%M', or one of {listing(numeric, 12)}")
    if re.search("%[dj]", given) and not re.search("%[Yy]", given):
        raise ValueError("has a day but no year; add the year to the file's dates")
    return given


def _elapsed_unit(given: Any) -> Any:
    is_length = isinstance(given, int | float) and given > 0
    if not is_length and given not in (HHMM, *UNITS_S):
        raise ValueError(f"is a number of seconds, or one of {listing([*UNITS_S, HHMM])}")
    return given


def _zone(given: str) -> str:
    find_zone(given)
    return given


def _encoding(given: str) -> str:
    try:
        "".encode(given)
    except LookupError:
        raise ValueError("is not known; write utf-8 or cp1252, for example") from None
    return "utf-8-sig" if codecs.lookup(given).name == "utf-8" else given


def _day(given: Any) -> str:
    if not (day := standard(str(given))[0]):
        raise ValueError("is a date such as 2026-03-31")
    return day[:10]


Names = Annotated[tuple[str, ...], BeforeValidator(_texts)]


class Layout(BaseModel):
    """What is None or empty has not been stated, and is left to `proposed_layout`."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    # Where the cells are, and how the numbers are written.
    member: str | None = None
    sheet: str | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    separator: Annotated[str, Field(min_length=1, max_length=1, pattern=r'[^"\r\n]')] | None = None
    header_row: Annotated[int, Field(ge=0, le=100_000)] | None = None
    columns: Names | None = None
    skip_rows: Annotated[int, Field(ge=0, le=20)] | None = None
    decimal: Decimal | None = None

    # The time.
    time: Names | None = None
    time_of: dict[str, Names] = {}
    end: Names | None = None
    received: str | None = None
    day: Annotated[str, BeforeValidator(_day)] | None = None
    elapsed: str | None = None
    elapsed_unit: Annotated[str | int | float, BeforeValidator(_elapsed_unit)] | None = None
    headings: Literal["tags", "times", "intervals"] | None = None
    time_format: Annotated[str, AfterValidator(_time_format)] | None = None
    date_order: DateOrder | None = None
    timezone: Annotated[str, AfterValidator(_zone)] | None = None
    stamp: Literal["start", "end"] | None = None
    midnight: Literal["start", "end"] | None = None
    years: tuple[Annotated[int, Field(ge=1)], Annotated[int, Field(le=9_998)]] | None = None

    # The meters and their values.
    meter: Names | None = None
    rename: dict[str, str] | None = None
    values: Names | None = None
    names: dict[str, str] = {}
    unit: str | None = None
    units: dict[str, str] = {}
    sigma: str | None = None
    repeats: Literal["first"] | None = None
    tariffs: Annotated[tuple[Names, ...], BeforeValidator(_groups)] | None = None

    # The flags, and what does not matter.
    quality: Names | None = None
    quality_of: dict[str, Names] = {}
    good: dict[str, Names] | Names | None = None
    ignore: Names = ()

    @classmethod
    def read(cls, given: Mapping[str, Any], where: str) -> Self:
        """Check what a user has written, and report all its faults at once."""
        try:
            return cls(**given)
        except ValidationError as error:
            faults = {str(each["loc"][0]): _cause(each) for each in error.errors()}
            lines = [f"{key}: {cause}" for key, cause in faults.items()]
            raise InputError("\n  ".join([f"Mend these in {where}:", *lines])) from None

    def as_dict(self) -> dict[str, Any]:
        """What is stated, as TOML and JSON can hold it."""
        return self.model_dump(mode="json", exclude_defaults=True)

    def with_(self, **keys: Any) -> Self:
        return self.model_copy(update=keys)

    def filled(self, **keys: Any) -> Self:
        """With these keys, where it has none of its own."""
        return self.with_(**{k: v for k, v in keys.items() if getattr(self, k) in (None, {})})

    def overlaid(self, other: Layout) -> Self:
        """The other's keys win, but tables and the columns to ignore add up."""
        own = {key: getattr(other, key) for key in other.as_dict()}
        for key, value in own.items():
            if isinstance(value, dict) and isinstance(earlier := getattr(self, key), dict):
                own[key] = earlier | value
        return self.with_(**own | {"ignore": self.ignore + other.ignore})

    @property
    def cells(self) -> Cells:
        return Cells(*(getattr(self, field.name) for field in fields(Cells)))

    @property
    def time_form(self) -> TimeForm:
        return TimeForm(self.time_format, self.date_order, self.timezone, self.years)

    @property
    def time_columns(self) -> tuple[str, ...]:
        """All that have a part in a time."""
        own = (name for names in self.time_of.values() for name in names)
        single = filter(None, (self.elapsed, self.received))
        return (*(self.time or ()), *own, *(self.end or ()), *single)

    @property
    def flag_columns(self) -> tuple[str, ...]:
        stated = self.good if isinstance(self.good, dict) else ()
        return tuple(dict.fromkeys((*(self.quality or ()), *self.quality_of, *stated)))

    @property
    def used(self) -> set[str]:
        """The columns that have a role, or are known to have none."""
        others = (*(self.meter or ()), *(self.values or ()), *filter(None, (self.unit, self.sigma)))
        return {*self.time_columns, *self.flag_columns, *others, *self.ignore}

    def on(self, columns: Sequence[str], source: str) -> Self:
        """With each column named exactly as the file has it. Case and punctuation may differ."""
        loose = {tidy(name): name for name in reversed(columns)}

        def exact(given: Any, key: str) -> Any:
            if isinstance(given, dict):
                is_column = key in ("time_of", "quality_of")
                return {exact(k, key): exact(v, key) if is_column else v for k, v in given.items()}
            if isinstance(given, tuple):
                return tuple(exact(each, key) for each in given)
            if given in columns or tidy(given) in loose:
                return given if given in columns else loose[tidy(given)]
            raise InputError(
                f"The site file has {given!r} under {key}, but {source} has no such column."
                f"{suggestion(given, columns)} Its columns are {listing(map(repr, columns), 20)}."
            )

        own = {key: exact(value, key) for key, value in self._naming_columns()}
        ignored = (name for name in self.ignore if name in columns or tidy(name) in loose)
        return self.with_(**own, ignore=exact(tuple(ignored), "ignore"))

    def _naming_columns(self) -> Iterator[tuple[str, Any]]:
        keys = ["time", "time_of", "end", "received", "elapsed", "meter", "values", "names", "unit"]
        keys += ["units", "sigma", "tariffs", "quality", "quality_of"]
        keys += ["good"] * isinstance(self.good, dict)
        return ((key, getattr(self, key)) for key in keys if getattr(self, key))


def _cause(fault: Mapping[str, Any]) -> str:
    if fault["type"] == "extra_forbidden":
        return "this key is not known." + suggestion(str(fault["loc"][0]), Layout.model_fields)
    return f"{fault['msg'].removeprefix('Value error, ')} (it is {fault['input']!r})"


@dataclass(frozen=True)
class LaidOut:
    """A file with what a site file states of it. `entry` is its path as that file has it."""

    path: Path
    layout: Layout
    entry: str

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    __str__ = __fspath__
