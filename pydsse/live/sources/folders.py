"""Takes up the files that appear under a site's `[[file]]` paths, and the rows that are added."""

import threading
import zlib
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydsse.errors import InputError
from pydsse.io.readings.exports import ListedExport, unknown_tags
from pydsse.io.site import SiteFile, laid_out
from pydsse.io.tables.clock import EPOCH
from pydsse.io.tables.dialect import Dialect
from pydsse.live.health import Fate, Health, complain, log
from pydsse.live.inbox import MOST_READINGS, Inbox
from pydsse.live.pieces import SECOND, Piece, Screen

_HEAD_BYTES = 4_096
_PAST_YEARS = 8  # so that no time can lie a decade from the rest, which would stop its file


class FileMark(NamedTuple):
    """How far a file has been read."""

    size: int
    changed_ns: int
    head: int = 0  # a checksum of its first bytes
    last_row: int = 0


def _head(path: Path, size: int) -> int:
    with path.open("rb") as file:
        return zlib.crc32(file.read(min(size, _HEAD_BYTES)))


class FolderWatcher:
    """A file is read once it has stayed the same from one look to the next."""

    def __init__(
        self, site: SiteFile, dialect: Dialect, screen: Screen, inbox: Inbox, marks: dict[str, Any]
    ) -> None:
        self._site, self._dialect, self._screen, self._inbox = site, dialect, screen, inbox
        self._marks = {name: FileMark(*mark) for name, mark in marks.items()}
        self._seen: dict[str, FileMark] = {}
        self.health = Health(", ".join(entry.pattern for entry in site.files))
        self.health.is_connected, self.health.trouble = True, ""

    def _first_new_row(self, path: Path, now: FileMark) -> int:
        """A file that has only grown is not read from its start again."""
        earlier = self._marks.get(str(path.resolve()))
        has_grown = (
            earlier and earlier.size < now.size and earlier.head == _head(path, earlier.size)
        )
        return earlier.last_row + 1 if earlier and has_grown else 0

    def _pieces(self, path: Path, first_row: int) -> tuple[list[Piece], int]:
        """And the last row. A faulty row costs only its own readings."""
        (source,) = laid_out(self._site.files, [path])
        years = date.today().year - _PAST_YEARS, date.today().year + 1
        source = replace(source, layout=source.layout.filled(years=years))
        export = ListedExport(source, self._screen.tags, self._dialect)
        found, last_row = list[list[Any]](), 0
        for own in export.as_written():
            clock, rows = own.read.timing.clock, own.read.entries.rows
            if not clock or "without" in clock.kind or clock.since_1970 < EPOCH[0]:
                raise InputError(
                    "Its times name no zone, or lack their dates. Give `timezone` in the site file."
                )
            seconds = np.nan_to_num(own.times[0] + clock.since_1970, posinf=0, neginf=0)
            stamp = np.rint(seconds * SECOND).astype(np.int64) + self._screen.late_us[own.meter]
            stamp[np.isin(rows, export.reader.errors.refused_rows)] = 0
            is_flagged = (
                np.zeros(len(rows), bool) if own.read.flag is None else ~pd.isna(own.read.flag)
            )
            found.append(
                [each[rows >= first_row] for each in (stamp, own.meter, own.value, is_flagged)]
            )
            last_row = max(last_row, int(rows.max()))
            if sum(len(each[0]) for each in found) > MOST_READINGS:
                raise InputError(f"It has over {MOST_READINGS:,} readings. Split it.")
        self._count_others(export, is_whole=not first_row)
        return [self._screen.piece(self.health, *columns) for columns in found], last_row

    def _count_others(self, export: ListedExport, is_whole: bool) -> None:
        reader, unknown = export.reader, export.unknown
        outside = sum(n for what, n in reader.passed_over.items() if "years" in what) * is_whole
        self.health.received(outside + unknown.total() * is_whole)
        self.health.count(Fate.FAULTY, outside)
        self.health.count(Fate.UNLISTED, unknown.total() * is_whole, unknown_tags(unknown))
        for warning in reader.table.warnings:
            complain(warning, warning)
        try:
            reader.errors.raise_if_any()
        except InputError as error:
            complain(reader.name, f"Faulty rows are left out. {error}")

    def _take_up(self, path: Path, now: FileMark) -> list[Piece]:
        name = str(path.resolve())
        try:
            pieces, last_row = self._pieces(path, self._first_new_row(path, now))
            self._marks[name] = now._replace(head=_head(path, now.size), last_row=last_row)
        except (InputError, OSError) as error:
            self._marks[name], self.health.trouble = now, f"{path} is not read. {error}"
            self.health.tally("damaged")
            log.warning("%s is not read. %s", path, error)
            return []
        self.health.tally("whole")
        self.health.trouble *= not self.health.trouble.startswith(f"{path} ")
        log.info("Took up %s, with %s readings.", path, f"{sum(map(len, pieces)):,}")
        none = np.zeros(0, dtype=np.int64)
        time, meter, value = (
            np.concatenate([none, *(getattr(own, column) for own in pieces)])
            for column in ("time", "meter", "value")
        )
        marks = {name: self._marks[name]}
        return [Piece(self.health, time, meter, value.astype(float), marks=marks)]

    def look(self) -> None:
        """The files of one look are handed on together, so that none makes another late."""
        seen, pieces = dict[str, FileMark](), list[Piece]()
        for path in self._site.readings(may_lack=True):
            status, name = path.stat(), str(path.resolve())
            now = seen[name] = FileMark(status.st_size, status.st_mtime_ns)
            is_new = self._seen.get(name) == now and self._marks.get(name, ())[:2] != now[:2]
            if is_new and self._inbox.has_room and sum(map(len, pieces)) < MOST_READINGS / 2:
                pieces += self._take_up(path, now)
        self._seen = seen
        self._inbox.put_files(pieces)

    def watch(self, scan_s: float, stop: threading.Event) -> None:
        while not stop.is_set():
            try:
                self.look()
            except (InputError, OSError) as error:
                complain(self.health.name, f"Cannot look for files: {error}")
            stop.wait(scan_s)
