"""Reads a historian's or a meter system's export, long or wide, as entries of a tag and a value."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydsse.arrays import Floats, Ints, Texts
from pydsse.errors import InputError, listing
from pydsse.io.meters.columns import ALIASES
from pydsse.io.meters.meter_list import MeterList, mapped, meter_names
from pydsse.io.meters.places import usual_phase
from pydsse.io.tables.dialect import Dialect
from pydsse.io.tables.numbers import factorised
from pydsse.io.tables.table import UNNAMED, Chunk, TableLike, tidy
from pydsse.io.tables.timed import OTHER, TimedLayout, TimedTable, is_blank
from pydsse.io.tables.times import Clock
from pydsse.io.tables.units import default_unit, find_unit, split_unit
from pydsse.io.tables.values import Values
from pydsse.metering.holding import Reports
from pydsse.metering.meters import POSITIONS

_QUALITIES = product(("", "data", "value"), ("quality", "qual"), ("", "flag", "code", "status"))
QUALITY_ALIASES = dict.fromkeys(
    [joint.join(filter(None, words)) for words in _QUALITIES for joint in ("", "_")]
    + ["flag", "flags", "validity", "status_code", "statuscode"],
    "quality",
)
_ALIASES = ALIASES | QUALITY_ALIASES
_ALIASES |= {"status": "quality", "uom": "unit", "val": "value", "reading": "value"}
_ALIASES |= dict.fromkeys(("tag", "tagname", "tag_name", "name", "id"), "meter")
_ALIASES |= dict.fromkeys(("point", "point_id", "point_name", "signal", "channel"), "meter")
_QUALITY_OF = re.compile(r"(?:(.*?)_)??(?:qual(?:ity)?(?:_?flag|_?code)?|status|flags?)(?:_\d+)?")
_VERDICTS = {"good", "bad", "uncertain", "questionable", "valid", "invalid", "ok", ""}
_PLACE = ("kind", "bus", "to_bus", "phase")
_LONG_ROLES = ("meter", "value", "quality", "sigma", "received", "unit", *_PLACE)


@dataclass(frozen=True)
class _ExportLayout(TimedLayout):
    tags: frozenset[str] = frozenset()  # as `tidy` gives them

    def roles(self, header: Sequence[Any]) -> dict[str, int]:
        """In a wide table every column but the time is a tag's, whatever it is called."""
        found = super().roles(header)
        is_long = "meter" in found or {"kind", "bus", "value"} <= found.keys()
        return found if is_long else {n: at for n, at in found.items() if n not in _LONG_ROLES}

    def score(self, header: Sequence[Any]) -> int:
        """A title has one cell, and a row of readings has numbers."""
        names, found = [tidy(cell) for cell in header if cell is not None], self.roles(header)
        words = sum(bool(name) and not name.replace("_", "").isdecimal() for name in names)
        headings = () if "meter" in found else header
        known = sum(tidy(split_unit(str(cell))[0]) in self.tags for cell in headings)
        is_open = bool(header) and UNNAMED.fullmatch(tidy(header[0])) and words
        return (len(names) > 1) * (1_000 * len(found) + 10 * min(known, 99) + bool(is_open))


class TagEntries(NamedTuple):
    """One for each cell that holds a report."""

    at: Ints  # the row within its chunk
    tag: Ints  # its place in `tags`
    tags: list[str]
    value: Texts
    quality: Texts | None


class Export:
    """`units` has each tag's units, as its column, its heading or a row of units gives them."""

    def __init__(self, source: TableLike, dialect: Dialect, tags: Sequence[str] = ()) -> None:
        optional, self._tags = ("time", "date", *_LONG_ROLES), frozenset(map(tidy, tags))
        layout = _ExportLayout("readings", (), optional, _ALIASES, self._tags)
        self.table = TimedTable(source, layout, dialect)
        self.units: dict[str, set[str]] = defaultdict(set)

    def _tags_of_rows(self, chunk: Chunk) -> tuple[Ints, list[str]]:
        """A row that describes its meter and has no name goes by its place, as "p_flow 2→3"."""
        blank = np.full(len(chunk.rows), None)
        codes, names = meter_names(chunk.columns.get("meter", blank))
        if not {"kind", "bus"} <= chunk.columns.keys():
            return codes, names
        kind, bus, far = (mapped(chunk.columns.get(key, blank), str) for key in _PLACE[:3])
        written = chunk.columns.get("phase", blank)
        phase = mapped(written, lambda text: f".{usual_phase(text)}".removesuffix("."))
        named, place = np.array(names, dtype=object)[codes], kind + " " + bus + phase
        place = np.where(far == "", place, place + "→" + far)
        return factorised(np.where(named == "", place, named))

    def _long(self, chunk: Chunk) -> TagEntries:
        codes, tags = self._tags_of_rows(chunk)
        if "unit" in chunk.columns:
            units, texts = factorised(chunk.columns["unit"])
            for pair in np.unique(codes * len(texts) + units).tolist():
                self.units[tags[pair // len(texts)]].add(texts[pair % len(texts)])
        value, quality = chunk.columns["value"], self._quality_of_rows(chunk)
        return TagEntries(np.arange(len(codes)), codes, tags, value, quality)

    def _quality_of_rows(self, chunk: Chunk) -> Texts | None:
        """A column of words such as Good and Bad holds the flags, whatever its heading."""
        if "quality" in chunk.columns:
            return chunk.columns["quality"]
        for key, column in chunk.columns.items():
            if key.startswith(OTHER) and column.dtype == object:
                words = factorised(column)[1]
                if any(words) and all(word.casefold() in _VERDICTS for word in words):
                    note = f"The column {chunk.heading(key)!r} is taken as the quality."
                    self.table.notes += [note] * (note not in self.table.notes)
                    return column
        return None

    def _value_columns(self, chunk: Chunk) -> dict[str, str | None]:
        """The key of each column of values, and that of its quality flags if it has any."""
        keys = [key for key in chunk.columns if key.startswith(OTHER)]
        names = {key: tidy(split_unit(chunk.heading(key))[0]) for key in keys}
        flags = {
            k: m[1]
            for k in keys
            if (m := _QUALITY_OF.fullmatch(names[k])) and names[k] not in self._tags
        }
        values = [key for key in keys if key not in flags and not UNNAMED.fullmatch(names[key])]
        shared = [key for key, owner in flags.items() if not owner]
        for_all = shared[0] if len(shared) == 1 else None
        columns: dict[str, str | None] = dict.fromkeys(values, for_all)
        by_name = {names[key]: key for key in values}
        for key, owner in flags.items():
            if owner in by_name:
                columns[by_name[owner]] = key
            elif owner:  # a tag of its own, such as a breaker's status
                columns[key] = None
            elif len(shared) > 1 and (before := keys[keys.index(key) - 1]) in columns:
                columns[before] = key
        return columns

    def _wide(self, chunk: Chunk) -> TagEntries:
        """With a column of meters too, each pair of a meter and a column is a tag: "M1.kWh"."""
        columns, parts, tags = self._value_columns(chunk), [], list[str]()
        owner, owners = self._tags_of_rows(chunk)
        for key, flags in columns.items():
            name, unit = split_unit(chunk.heading(key))
            unit = self.table.units.get(key) or unit or name * bool(find_unit(name) and owners[0])
            at, is_sole = np.flatnonzero(~is_blank(chunk.columns[key])), len(columns) == 1
            quality = chunk.columns.get(flags or "quality", np.full(len(chunk.rows), None))
            parts.append((at, len(tags) + owner[at], chunk.columns[key][at], quality[at]))
            for each in owners:
                is_whole = each and is_sole and tidy(f"{each}.{name}") not in self._tags
                tags.append(each if is_whole else f"{each}.{name}" if each else name)
                self.units[tags[-1]].add(unit)
        if not parts:
            raise InputError(f"{self.table.name} has no column of values beside its time.")
        at, tag, value, quality = map(np.concatenate, zip(*_alike(parts), strict=True))
        return TagEntries(at, tag, tags, value, None if pd.isna(quality).all() else quality)

    def entries(self) -> Iterator[tuple[Chunk, TagEntries]]:
        for chunk in self.table.chunks():
            yield chunk, self._long(chunk) if "value" in chunk.columns else self._wide(chunk)


def _alike(parts: list[Any]) -> list[Any]:
    """Columns of numbers stay numbers only if all of them are."""
    if all(value.dtype.kind in "fiu" for _, _, value, _ in parts):
        return parts
    return [(at, tag, value.astype(object), flags) for at, tag, value, flags in parts]


class ListedExport:
    """An export's reports, for the meters of a list. `unknown` counts those of other tags."""

    def __init__(
        self, source: TableLike, listed: MeterList, dialect: Dialect, is_whole_file: bool = True
    ) -> None:
        self._prefix = f"{Path(source).stem}." if isinstance(source, str | os.PathLike) else ""
        tags = listed.name.tolist()
        if self._prefix:
            tags += [name.removeprefix(self._prefix) for name in tags]
        self._listed, self._export = listed, Export(source, dialect, tags)
        self.table, self.unknown = self._export.table, Counter[str]()
        self.values = Values(self.table.errors, self.table.numbers, False, is_whole_file)
        self._exact = {name: at for at, name in enumerate(listed.name)}
        keys = Counter(map(tidy, listed.name))
        self._loose = {tidy(name): at for name, at in self._exact.items() if keys[tidy(name)] == 1}
        self._meter_of: dict[str, int] = {}

    def _meter(self, tag: str) -> int:
        """A tag is listed as it is, or after its file's name, as "site4.v1" for site4.csv.

        It may differ from that in case and punctuation, if that is unique.
        """
        if tag not in self._meter_of:
            found = [self._exact.get(name) for name in (self._prefix + tag, tag)]
            forms = product(("", self._prefix), (tag, split_unit(tag)[0]))
            found += [self._loose.get(tidy(prefix + name)) for prefix, name in forms]
            self._meter_of[tag] = next((meter for meter in found if meter is not None), -1)
        return self._meter_of[tag]

    @cached_property
    def _headings(self) -> set[str]:
        return {name.rpartition(".")[2] for name in self._listed.name}

    def _as_listed(self, tag: str) -> str:
        """With the file's name, if the list has that heading from other files."""
        return self._prefix + tag if tag in self._headings else tag

    def _check_tags(self) -> None:
        listed, name, taken = self._listed, self.table.name, dict[int, str]()
        for tag, meter in ((t, m) for t, m in self._meter_of.items() if m >= 0):
            other = taken.setdefault(meter, tag)
            if other.casefold() != tag.casefold() and tidy(other) == tidy(tag):
                raise InputError(
                    f"In {name}, both {other!r} and {tag!r} could be the listed meter "
                    f"{listed.name[meter]!r}. List each under its exact name."
                )
            for text in self._export.units.get(tag, ()):
                if listed.kind[meter] in POSITIONS:
                    break
                own = find_unit(listed.unit[meter]) or default_unit(listed.kind[meter])
                unit = find_unit(text)
                is_same = unit == own or (unit and own and own.name == f"{unit.name} LN")
                if text and not is_same and (unit or not listed.unit[meter]):
                    raise InputError(
                        f"In {name}, the unit is not that of the meter list: {tag!r} is in "
                        f"{text[:20]!r} there, and in {own and own.name} in the list. Put the "
                        "file's unit in the list, and sigma in that unit."
                    )

    def _sigma(self, chunk: Chunk, at: Ints, meter: Ints) -> Floats:
        """A row's own sigma wins over the list's."""
        if "sigma" not in chunk.columns:
            return self._listed.sigma[meter]
        self.table.numbers.learn(chunk.columns["sigma"])
        sigma = self.table.numbers.read(chunk.columns["sigma"][at], "sigma", chunk.rows[at])
        self.table.errors.add(chunk.rows[at][sigma <= 0], "sigma must be above 0")
        return np.where(np.isnan(sigma), self._listed.sigma[meter], sigma)

    def reports(self) -> Iterator[tuple[Reports, Clock | None]]:
        """A chunk at a time, with NaN for a missed value. Values are not in pu yet."""
        listed = self._listed
        for chunk, entries in self._export.entries():
            meter_of = np.array([self._meter(tag) for tag in entries.tags])
            counts = np.bincount(entries.tag, minlength=len(meter_of))
            known = meter_of[entries.tag] >= 0
            lacking = np.flatnonzero(meter_of < 0)
            self.unknown += {self._as_listed(entries.tags[n]): int(counts[n]) for n in lacking}
            if not known.any():
                continue
            used, at = np.unique(entries.at[known], return_inverse=True)
            chunk, meter = chunk[used], meter_of[entries.tag[known]]
            quality = None if entries.quality is None else entries.quality[known]
            rows, kinds, factor = chunk.rows[at], listed.kind[meter], listed.to_reading[meter]
            value = self.values.read(entries.value[known], quality, rows, kinds)
            value = listed.values(meter, value)
            self.values.check(value, rows, kinds)
            sampled, arrived, clock = self.table.seconds(chunk)
            sigma, interval = self._sigma(chunk, at, meter), np.nan_to_num(listed.interval_s[meter])
            value, sigma = value * factor, sigma * factor
            late = listed.clock_s[meter]
            yield (
                Reports(sampled[at] - late, arrived[at] - late, meter, value, sigma, interval),
                clock,
            )
        self._check_tags()
        self.table.errors.raise_if_any()


def unknown_tags(unknown: Counter[str]) -> str:
    return (
        f"The meter list lacks {listing(map(repr, unknown))}, whose readings are not used. Check "
        "the names, or list these meters too."
    )
