"""Matches estimates to readings: one at a reading's instant, or all within a mean's interval."""

import numpy as np

from pydsse.arrays import Floats, Ints, spans
from pydsse.metering.holding import SAME_TIME_S, Reports

_HALF = SAME_TIME_S / 2


class Windows:
    """The stretch of the `times` that belongs to each report. Each was sampled at one of them."""

    def __init__(self, reports: Reports, times: Floats) -> None:
        self.reports, self.times = reports, times
        self.end = np.searchsorted(times, reports.sampled + _HALF)
        opening = np.searchsorted(times, reports.sampled - reports.interval + _HALF)
        self.first = np.minimum(opening, self.end - 1)

    @property
    def used_times(self) -> Floats:
        count = len(self.times) + 1
        opened = np.bincount(self.first, minlength=count) - np.bincount(self.end, minlength=count)
        return self.times[np.cumsum(opened)[:-1] > 0]

    def weights(self, report: Ints, time: Floats) -> Floats:
        """An estimate stands for the time since the one before, as far as that is in the window."""
        interval, sampled = self.reports.interval[report], self.reports.sampled[report]
        before = np.append(-np.inf, self.times)[np.searchsorted(self.times, time - _HALF)]
        return np.where(interval > 0, time - np.maximum(before, sampled - interval), 1)


class WindowMeans:
    """Means over the windows, of values that come a few times at once. NaN spoils its window."""

    def __init__(self, windows: Windows) -> None:
        self._windows = windows
        self._sum, self.weight = np.zeros((2, len(windows.reports)))

    def add(self, time: Floats, values: Floats) -> None:
        """`values` are `(times, meters)`."""
        windows = self._windows
        rows = np.searchsorted(windows.times, time - _HALF)
        own = np.flatnonzero((windows.first <= rows[-1]) & (windows.end > rows[0]))
        first, end = (np.searchsorted(rows, edge[own]) for edge in (windows.first, windows.end))
        owner, row = spans(first, end - first)
        weight = windows.weights(report := own[owner], time[row])
        np.add.at(self._sum, report, weight * values[row, windows.reports.meter[report]])
        np.add.at(self.weight, report, weight)

    @property
    def means(self) -> Floats:
        return self._sum / np.where(self.weight > 0, self.weight, np.nan)
