"""Reads a historian's or a meter system's export as the reports of the meters in a list."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.errors import InputError, listing
from pydsse.io.layouts.proposal import Hints
from pydsse.io.layouts.reader import LayoutReader, Read, TagEntries
from pydsse.io.layouts.tags import KnownTags
from pydsse.io.meters.meter_list import MeterList
from pydsse.io.readings.intervals import ODD_INTERVAL, have_other_lengths, report_times
from pydsse.io.tables.chunks import Origin, tidy
from pydsse.io.tables.clock import Clock
from pydsse.io.tables.dialect import Dialect
from pydsse.io.tables.table import TableLike
from pydsse.io.tables.units import default_unit, find_unit, split_unit
from pydsse.io.tables.values import Values
from pydsse.metering.holding import Reports
from pydsse.metering.meters import POSITIONS, Kind


class ListedTags:
    """Finds the tags of exports in a meter list."""

    def __init__(self, listed: MeterList) -> None:
        self.listed, self.known = listed, KnownTags.of(listed.name)
        self._exact = {name: at for at, name in enumerate(listed.name)}
        keys = Counter(map(tidy, listed.name))
        self._loose = {tidy(name): at for name, at in self._exact.items() if keys[tidy(name)] == 1}
        self.find = lru_cache(2**17)(self._find)

    def _find(self, files: tuple[str, ...], tag: str, further: tuple[str, ...] = ()) -> int:
        """Its place in the list, or −1.

        A tag is listed as it is, or after the name of its file, sheet or folder, as "site4.v1".
        It may lack its unit, and differ in case and punctuation if that is unique.
        """
        prefixes, forms = [f"{name}." for name in (*files, *further)], (tag, split_unit(tag)[0])
        by_rank = (*prefixes[: len(files)], "", *prefixes[len(files) :])
        found = [self._exact.get(p + name) for name, p in product(forms, by_rank)]
        loose = (self._loose.get(tidy(p + name)) for p, name in product(("", *prefixes), forms))
        return next((meter for meter in chain(found, loose) if meter is not None), -1)

    def in_table(self, origin: Origin, tags: list[str]) -> Ints:
        """As `find`. A folder's name counts only if the tag is not listed without it."""
        labels, count = origin.labels, len(origin.names)
        return np.array([self.find(labels[:count], tag, labels[count:]) for tag in tags])

    @cached_property
    def _endings(self) -> set[str]:
        return {name.rpartition(".")[2] for name in self.listed.name}

    def as_listed(self, origin: Origin, tag: str) -> str:
        """With the file's name, if the list has that heading from other files."""
        name = split_unit(tag)[0]
        return f"{origin.names[-1]}.{name}" if origin.names and name in self._endings else name


class WrittenReports(NamedTuple):
    read: Read
    meter: Ints
    value: Floats  # before the meter's scale
    times: tuple[Floats, Floats]  # when each was sampled, and when it arrived


class ListedExport:
    """An export's reports, for the meters of a list."""

    def __init__(
        self,
        source: TableLike,
        tags: ListedTags,
        dialect: Dialect,
        is_whole: bool = True,
        usual_unit: str | None = None,
    ) -> None:
        self._tags, self._listed = tags, tags.listed
        self.reader = LayoutReader(source, Hints(dialect, tags.known, is_whole, usual_unit))
        self.values = Values(self.reader.errors, self.reader.numbers, False)

    def _are_listed(self, origin: Origin, tags: list[str]) -> Bools:
        return self._tags.in_table(origin, tags) >= 0

    @property
    def unknown(self) -> Counter[str]:
        """The entries of each tag that the list lacks."""
        counts = Counter[str]()
        for (origin, tag), count in self.reader.unwanted.items():
            counts[self._tags.as_listed(origin, tag)] += count
        return counts

    def _check_unit(self, tag: str, text: str, meter: int) -> None:
        """In the heading of anything but a current, "(A)" is a phase."""
        listed, unit = self._listed, find_unit(text)
        if listed.kind[meter] in POSITIONS or (
            tag.endswith("(A)") and listed.kind[meter] != Kind.I_MAG
        ):
            return
        own = find_unit(listed.unit[meter]) or default_unit(listed.kind[meter])
        is_same = unit == own or (unit and own and own.name == f"{unit.name} LN")
        if text and not is_same and (unit or not listed.unit[meter]):
            raise InputError(
                f"In {self.reader.name}, the unit is not that of the meter list: "
                f"{split_unit(tag)[0]!r} is in {text[:20]!r} there, and in {own and own.name} in "
                "the list. Put the file's unit in the list, and sigma in that unit. If the file is "
                "wrong, give `units` for it in the site file."
            )

    def _check_tags(self) -> None:
        taken = dict[tuple[Origin, int], str]()
        for (origin, tag), units in self.reader.units.items():
            meter = int(self._tags.in_table(origin, [tag])[0])
            other = taken.setdefault((origin, meter), tag)
            is_other = other.casefold() != tag.casefold()
            if is_other and tidy(split_unit(other)[0]) == tidy(split_unit(tag)[0]):
                raise InputError(
                    f"In {self.reader.name}, both {other!r} and {tag!r} could be the listed meter "
                    f"{self._listed.name[meter]!r}. List each under its exact name."
                )
            for text in filter(None, units):
                self._check_unit(tag, text, meter)

    def _sigma(self, entries: TagEntries, meter: Ints) -> Floats:
        """A row's own sigma wins over the list's."""
        if not entries.layout.sigma:
            return self._listed.sigma[meter]
        self.reader.numbers.learn(column := entries.chunk.columns[entries.layout.sigma])
        sigma = self.reader.numbers.read(column[entries.at], "sigma", entries.rows)
        self.reader.errors.add(entries.rows[sigma <= 0], "sigma must be above 0")
        return np.where(np.isnan(sigma), self._listed.sigma[meter], sigma)

    def as_written(self) -> Iterator[WrittenReports]:
        """A chunk at a time. Faulty rows are left among the reader's errors."""
        listed = self._listed
        for read in self.reader.read(self._are_listed):
            entries = read.entries
            meter = self._tags.in_table(entries.chunk.origin, entries.tags)[entries.tag]
            value = self.values.read(entries.value, read.flag, entries.rows, listed.kind[meter])
            value[entries.is_idle & listed.is_register[meter]] = np.nan  # its count is not zero
            self.values.drop(
                value, have_other_lengths(read, listed.interval_s[meter]), ODD_INTERVAL
            )
            yield WrittenReports(read, meter, value, report_times(read, listed, meter, self.reader))
        self._check_tags()

    def reports(self) -> Iterator[tuple[Reports, Clock | None, Origin]]:
        """A chunk at a time, with NaN for a missed value. Values are not in pu yet."""
        listed = self._listed
        for read, meter, written, times in self.as_written():
            value, factor = listed.values(meter, written), listed.to_reading[meter]
            self.values.check(value, read.entries.rows, listed.kind[meter])
            sigma, interval = (
                self._sigma(read.entries, meter),
                np.nan_to_num(listed.interval_s[meter]),
            )
            reports = Reports(*times, meter, value * factor, sigma * factor, interval)
            yield reports, read.timing.clock, read.entries.chunk.origin
        self.reader.errors.raise_if_any()


def unknown_tags(unknown: Counter[str]) -> str:
    return (
        f"The meter list lacks {listing(map(repr, unknown))}, whose readings are not used. Check "
        "the names, or list these meters too."
    )
