"""Reads all the tables of a recording into one spool, and holds them against each other."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pydsse.errors import InputError, listing
from pydsse.grid.network import Network
from pydsse.io.layouts import headings
from pydsse.io.meters.meter_list import MeterList
from pydsse.io.meters.places import Place
from pydsse.io.nets.measurements import as_readings
from pydsse.io.readings.described import DescribedTable
from pydsse.io.readings.doubts import disjoint_files
from pydsse.io.readings.exports import ListedExport, ListedTags, unknown_tags
from pydsse.io.readings.spool import Spool
from pydsse.io.tables.chunks import Origin
from pydsse.io.tables.dialect import Dialect
from pydsse.io.tables.table import TableLike
from pydsse.io.tables.values import missed_notes
from pydsse.metering.meters import POWERS

#: One table, or several that are read as one.
type Sources = TableLike | Sequence[TableLike]


def as_list(sources: Sources | None) -> list[TableLike]:
    tables = (
        list(sources) if isinstance(sources, list | tuple) else [sources] * (sources is not None)
    )
    if not tables:
        raise InputError(
            "There are no readings. Give a file or a DataFrame, or a site file that has some."
        )
    return tables


class SpooledTables:
    """`listed` has their meters: those that were `given`, or those that their rows describe."""

    def __init__(
        self,
        tables: list[TableLike],
        given: MeterList | None,
        network: Network | None,
        dialect: Dialect,
    ) -> None:
        self.spool, self.names, self.warnings = Spool(), list[str](), list[str]()
        #: As run.json has them.
        self.layouts: list[dict[str, Any]] = []
        self.unknown, self._missed = Counter[str](), Counter[str]()
        self._noted_in, self._timeless = defaultdict[str, list[str]](list), list[str]()
        #: The files or sheets in which each meter has reports.
        self.found_in = defaultdict[int, set[Origin]](set)
        found, described = dict[tuple[Place, str], int](), list[MeterList]()
        tags = None if given is None else ListedTags(given)
        for number, source in enumerate((as_readings(each, network) for each in tables), 1):
            own = (
                ListedExport(source, tags, dialect)
                if tags
                else DescribedTable(source, network, dialect, found, described)
            )
            is_frame = isinstance(source, pd.DataFrame) and len(tables) > 1
            self._read(own, f"table {number}" if is_frame else own.reader.name)
        self.listed = MeterList.joined(described) if given is None and described else given

    def _read(self, own: ListedExport | DescribedTable, name: str) -> None:
        for reports, clock, origin in own.reports():
            self.spool.add(reports, clock, name)
            self._timeless += [name] * (not clock and name not in self._timeless)
            for meter in np.unique(reports.meter).tolist():
                self.found_in[meter].add(origin)
        self.names.append(name)
        for note in own.reader.notes:
            self._noted_in[note].append(name)
        self.warnings += own.reader.table.warnings
        self.unknown += own.unknown
        self._missed += own.values.missed
        self.layouts += [
            {"path": name + origin.place, "format": origin.format} | layout.as_dict()
            for origin, layout in own.reader.layouts
        ]

    def finish(self) -> None:
        """Sets `clock` and `notes`."""
        if not self.spool.count:
            tags = f"; its tags are {listing(map(repr, self.unknown))}" * bool(self.unknown)
            raise InputError(f"No listed meter has a reading in {listing(self.names)}{tags}.")
        self.clock, spans = self.spool.finish(), self.spool.spans()
        self.notes = [
            f"{listing(names, 2)}: " * (len(self.names) > 1) + note
            for note, names in self._noted_in.items()
        ] + missed_notes(self._missed)
        if self._timeless and len(self._timeless) < len(spans):
            self.warnings.append(
                f"{listing(self._timeless)} has no times, so its readings are taken to be of the "
                "first time of the others. If they are not, give it a column 'time'."
            )
        self.warnings += [unknown_tags(self.unknown)] * bool(self.unknown) + disjoint_files(spans)

    def directions(self) -> dict[int, dict[str, int]]:
        """For each listed power without reports, its tags such as "M1.import", with their signs."""
        assert self.listed is not None
        number = {name: at for at, name in enumerate(self.listed.name) if at not in self.found_in}
        found = defaultdict[int, dict[str, int]](dict)
        for tag in self.unknown:
            meter, _, ending = tag.rpartition(".")
            words = headings.words(ending)
            sign = bool(words & headings.IMPORTS) - bool(words & headings.EXPORTS)
            if sign and meter in number and self.listed.kind[number[meter]] in POWERS:
                found[number[meter]][tag] = sign
        return {m: own for m, own in found.items() if sorted(own.values()) in ([1], [-1, 1])}


def _with_parts(listed: MeterList, directions: dict[int, dict[str, int]]) -> MeterList:
    """Each of those meters becomes its import less its export."""
    meter = np.array([meter for meter, tags in directions.items() for _ in tags])
    signs = {tag: sign for tags in directions.values() for tag, sign in tags.items()}
    parts = replace(
        listed[meter],
        name=np.array(list(signs), dtype=object),
        scale=listed.scale[meter] * list(signs.values()),
        part=np.where([len(directions[each]) > 1 for each in meter], 1.0, listed.part[meter]),
    )
    whole = listed[~np.isin(np.arange(len(listed)), meter)] + parts
    return whole[np.argsort(whole.name.astype(str), kind="stable")]


def spooled(
    sources: Sources, given: MeterList | None, network: Network | None, dialect: Dialect
) -> SpooledTables:
    tables, notes = SpooledTables(as_list(sources), given, network, dialect), []
    if given is not None and (directions := tables.directions()):
        tables = SpooledTables(as_list(sources), _with_parts(given, directions), network, dialect)
        notes.append(f"Taken as the import less the export: {listing(given.name[[*directions]])}.")
    tables.finish()
    tables.notes += notes
    return tables
