"""Reads the cells of a long or a wide table of load profiles into one series for each profile."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints, Texts
from pydsse.errors import InputError, listing
from pydsse.io.layouts.sample import Shape, shape_of
from pydsse.io.tables.chunks import UNNAMED, Chunk, TableForm, tidy
from pydsse.io.tables.dialect import Dialect
from pydsse.io.tables.numbers import Numbers, factorised
from pydsse.io.tables.questions import asking
from pydsse.io.tables.table import Table, TableLike
from pydsse.io.tables.time_forms import TimeForm, proposed_form
from pydsse.io.tables.times import Times, joined_times

QUANTITIES = ("value", "q", "pv")

_ALIASES = {
    "time": ("time_s", "time_utc", "timestamp", "time_stamp", "timestamp_utc", "datetime",
             "date_time", "seconds", "elapsed_time"),
    "profile": ("home", "house", "household", "customer", "meter", "tag", "name", "id"),
    "value": ("p", "power"),
}  # fmt: skip
_COMPANION = re.compile(r"(.+)_(q|pv)")


class _ProfileLayout(TableForm):
    """A table with a column `profile` is long. In any other, each further column is a profile."""

    def find(self, header: Sequence[Any]) -> dict[str, int]:
        names, known = [tidy(cell) for cell in header], super().find(header)
        if "time" not in known and "date" in known:
            known["time"] = known.pop("date")
        elif "time" not in known and len(names) > 1 and UNNAMED.fullmatch(names[0]):
            known["time"] = 0
        if {"profile", "value"} <= known.keys():
            return known
        clock = {name: known[name] for name in ("time", "date") if name in known}
        return clock | {
            name: at
            for at, name in enumerate(names)
            if at not in clock.values() and not UNNAMED.fullmatch(name)
        }

    def score(self, header: Sequence[Any]) -> int:
        """A header that names its time beats a row of a title that might pass for one."""
        known, found = super().find(header), self.find(header)
        if "time" not in found or len(found) < 2:
            return 0
        return 1 + ("date" in known) + 2 * ("time" in known) + ("profile" in known)


_LAYOUT = _ProfileLayout(
    what="table of profiles",
    required=("time",),
    optional=("profile", *QUANTITIES, "date"),
    aliases={alias: name for name, aliases in _ALIASES.items() for alias in aliases},
)


class RecordedProfile(NamedTuple):
    """The cells of one profile, in the order of the table."""

    rows: Ints
    time: Floats  # seconds
    power: Floats  # (rows, 3): value, q and pv; NaN where a cell is empty


class _Part(NamedTuple):
    """One profile's share of one chunk."""

    rows: Ints
    time_code: Ints
    power: Floats


def _with_date(date: Texts | None, time: Texts) -> Texts:
    """The date matters only beside a time of day."""
    if date is not None and shape_of(time) is Shape.CLOCK:
        return joined_times([date, time])
    if date is not None and shape_of(time) is Shape.NUMBER and len(factorised(date)[1]) > 2:
        raise InputError(
            "The column 'date' holds several days, but 'time' is not a time of day. Write the "
            "times like 23:45:00, or drop the column 'date' if they are seconds."
        )
    return time


def _wide_profiles(names: list[str]) -> dict[str, list[str | None]]:
    """The columns of each profile's value, q and pv, such as `a`, `a_q` and `a_pv`."""
    profiles: dict[str, list[str | None]] = {name: [name, None, None] for name in names}
    for name in names:
        if name in QUANTITIES[1:]:
            owners, quantity = [other for other in names if other not in QUANTITIES[1:]], name
        elif match := _COMPANION.fullmatch(name):
            owners, quantity = [n for n in names if n in (match[1], f"{match[1]}_p")], match[2]
        else:
            continue
        if len(owners) != 1 or owners[0] not in profiles:
            raise InputError(
                f"In the table of profiles, the column '{name}' belongs to no single profile. "
                f"The {quantity} of the column 'home1' is named 'home1_{quantity}'."
            )
        profiles[owners[0]][QUANTITIES.index(quantity)] = name
        del profiles[name]
    return profiles


class ProfileTable:
    """`series` has each profile's cells by its name. Faulty cells are reported by their rows.

    `source` is a file or a DataFrame; `dialect` settles what it leaves ambiguous.
    Example: `ProfileTable("homes.csv", Dialect()).series["home1"].time`.
    """

    def __init__(self, source: TableLike, dialect: Dialect) -> None:
        self.table = Table(source, _LAYOUT)
        self._errors = self.table.errors
        self._numbers = Numbers(self._errors, dialect.decimal)
        self._times = Times(self._errors, self._numbers)
        self._wordy: list[str] | None = None
        parts: dict[str, list[_Part]] = defaultdict(list)
        for chunk in self.table.chunks():
            for name, part in self._parts(chunk):
                parts[name].append(part)
        stated = TimeForm(order=dialect.date_order, zone=dialect.timezone)
        with asking(self.table.name):
            self._times.finish(proposed_form(stated, "", self._times.texts, self._numbers))
        self.series = {name: _joined(parts[name], self._times) for name in sorted(parts)}
        self._check_times()
        self._errors.raise_if_any()

    def _check_times(self) -> None:
        timeless = [
            series.rows[np.isnan(series.time) & ~np.isnan(series.power).all(axis=1)]
            for series in self.series.values()
        ]
        if timeless:
            self._errors.add(np.unique(np.concatenate(timeless)), "time is empty")

    def _parts(self, chunk: Chunk) -> Iterator[tuple[str, _Part]]:
        columns = dict(chunk.columns)
        time = _with_date(columns.pop("date", None), columns.pop("time"))
        read = self._long if {"profile", "value"} <= columns.keys() else self._wide
        return read(columns, chunk.rows, self._times.add(time, chunk.rows))

    def _power(self, columns: dict[str, Texts], names: Sequence[str | None], rows: Ints) -> Floats:
        power = np.full((len(rows), len(QUANTITIES)), np.nan)
        for at, name in enumerate(names):
            if name is not None and name in columns:
                power[:, at] = self._numbers.read(columns[name], name, rows)
        return power

    def _long(
        self, columns: dict[str, Texts], rows: Ints, time_code: Ints
    ) -> Iterator[tuple[str, _Part]]:
        codes, names = factorised(columns.pop("profile"))
        self._numbers.learn(*columns.values())
        power = self._power(columns, QUANTITIES, rows)
        order = np.argsort(codes, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
            if name := names[codes[own[0]]]:
                yield tidy(name) or name, _Part(rows[own], time_code[own], power[own])
            else:
                self._errors.add(rows[own], "profile is empty; name the profile of each row")

    def _wide(
        self, columns: dict[str, Texts], rows: Ints, time_code: Ints
    ) -> Iterator[tuple[str, _Part]]:
        if self._wordy is None:
            self._wordy = [name for name, column in columns.items() if self._is_wordy(column)]
            self._refuse_half_long(list(columns), self._wordy)
            if self._wordy:
                self.table.notes.append(f"Columns of text are not used: {listing(self._wordy)}.")
        columns = {name: column for name, column in columns.items() if name not in self._wordy}
        self._numbers.learn(*columns.values())
        for name, own in _wide_profiles(list(columns)).items():
            yield name, _Part(rows, time_code, self._power(columns, own, rows))

    def _refuse_half_long(self, names: list[str], wordy: list[str]) -> None:
        """Read as wide, a long table with other headers would pass for one wild profile."""
        if ("profile" in names and len(names) > 1) or set(wordy) & set(_ALIASES["profile"]):
            raise InputError(
                f"{self.table.name} names a profile in each row, but has no column 'value'. Its "
                f"columns besides the time are {listing(names)}; rename that of the power 'value'."
            )

    def _is_wordy(self, column: Texts) -> bool:
        """Whether a column holds remarks or dates rather than numbers."""
        if column.dtype != object:
            return column.dtype.kind == "M"
        texts = [text for text in factorised(column)[1] if text]
        if any(re.fullmatch(r"\W*\d[\d\s.,'’]*([eE].?\d+|\s?[kKM]?W)?", text) for text in texts):
            return False
        return any(isinstance(self._numbers.number(text), str) for text in texts)


def _joined(parts: list[_Part], times: Times) -> RecordedProfile:
    rows, time_code, power = map(np.concatenate, zip(*parts, strict=True))
    return RecordedProfile(rows, times.of_rows(time_code, rows), power)
