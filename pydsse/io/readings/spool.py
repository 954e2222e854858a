"""Keeps parsed reports on disk, and gives them back in the order of time in constant memory."""

import weakref
from collections.abc import Iterator
from dataclasses import dataclass, fields
from itertools import pairwise
from tempfile import SpooledTemporaryFile

import numpy as np

from pydsse.arrays import Floats
from pydsse.io.tables.clock import Clock, common_clock
from pydsse.metering.holding import SAME_TIME_S, Reports

_IN_MEMORY_BYTES = 8_000_000
_BLOCK_ROWS, _WINDOW_BLOCKS = 500, 200
_RECORD = np.dtype([(f.name, np.int64 if f.name == "meter" else float) for f in fields(Reports)])


@dataclass(frozen=True, eq=False)
class _SortedRun:
    """One chunk of one table, sorted by arrival."""

    start: int  # in rows of the file
    count: int
    marks: Floats  # the arrival of each block's first row, and of the last row
    clock: Clock | None
    source: str


class Spool:
    def __init__(self) -> None:
        self._file = SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._runs: list[_SortedRun] = []
        self.count = 0

    def add(self, reports: Reports, clock: Clock | None, source: str) -> None:
        order, records = np.argsort(reports.arrived, kind="stable"), np.empty(len(reports), _RECORD)
        for name in _RECORD.names or ():
            records[name] = getattr(reports, name)[order]
        marks = np.append(records["arrived"][::_BLOCK_ROWS], records["arrived"][-1])
        self._runs.append(_SortedRun(self.count, len(records), marks, clock, source))
        self._file.write(records.tobytes())
        self.count += len(records)

    def finish(self) -> Clock:
        """The clock of all the tables together."""
        clock, self._shifts = common_clock([(run.clock, run.source) for run in self._runs])
        self._is_dated = not isinstance(clock.origin, float)
        return clock

    def spans(self) -> dict[str, tuple[float, float]]:
        """The first and the last time of each table."""
        spans: dict[str, tuple[float, float]] = {}
        for run, shift in zip(self._runs, self._shifts, strict=True):
            first, last = spans.get(run.source, (np.inf, -np.inf))
            spans[run.source] = min(first, run.marks[0] + shift), max(last, run.marks[-1] + shift)
        return spans

    def _between(self, run: _SortedRun, shift: float, after: float, until: float) -> np.ndarray:
        first, end = np.searchsorted(run.marks[:-1] + shift, [after, until], side="right")
        first, end = max(first - 1, 0) * _BLOCK_ROWS, min(end * _BLOCK_ROWS, run.count)
        self._file.seek((run.start + first) * _RECORD.itemsize)
        records = np.frombuffer(self._file.read((end - first) * _RECORD.itemsize), _RECORD).copy()
        for name in ("sampled", "arrived"):
            shifted = records[name] + shift
            records[name] = shifted.round(6) if self._is_dated else shifted
        return records[(after < records["arrived"]) & (records["arrived"] <= until)]

    def windows(self) -> Iterator[Reports]:
        """Pieces that split no time. Within a time, the rows keep their order."""
        runs = list(zip(self._runs, self._shifts, strict=True))
        marks = np.sort(np.concatenate([run.marks[:-1] + shift for run, shift in runs]))
        cuts = np.unique(marks[_WINDOW_BLOCKS::_WINDOW_BLOCKS]) + 0.75 * SAME_TIME_S
        for after, until in pairwise([-np.inf, *cuts, np.inf]):
            inside = [
                (r, s) for r, s in runs if r.marks[0] + s <= until and r.marks[-1] + s > after
            ]
            if inside:
                records = np.concatenate([self._between(*each, after, until) for each in inside])
                order = np.argsort(records["arrived"], kind="stable")
                if len(order):
                    yield Reports(*(records[name][order] for name in _RECORD.names or ()))
