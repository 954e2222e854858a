"""Rows of zeros that a logger writes when it has nothing, as after a restart."""

import numpy as np

from pydsse.arrays import Floats
from pydsse.errors import listing
from pydsse.io.meters.meter_list import MeterList
from pydsse.io.tables.clock import Clock
from pydsse.metering.holding import Reports
from pydsse.metering.meters import Kind


class ZeroRows:
    """Finds lone times at which every report is exactly zero, several voltages among them.

    A real loss of supply leaves some noise, or lasts for more than one report.
    """

    def __init__(self, listed: MeterList) -> None:
        self._is_vm, self._lone = listed.kind == Kind.VM, list[float]()
        self._time, self._is_zero = np.array([np.nan]), np.array([True])

    def add(self, reports: Reports) -> None:
        """They are in the order of their arrival, and do not end within one time."""
        first = np.flatnonzero(np.diff(reports.arrived, prepend=-np.inf))
        if not len(first):
            return
        voltages = np.add.reduceat(1 * self._is_vm[reports.meter], first)
        is_zero = (np.maximum.reduceat(np.abs(reports.value), first) == 0) & (voltages > 1)
        time, is_zero = (
            np.append(self._time, reports.arrived[first]),
            np.append(self._is_zero, is_zero),
        )
        self._lone += time[1:-1][is_zero[1:-1] & ~is_zero[:-2] & ~is_zero[2:]].tolist()
        self._time, self._is_zero = time[-2:], is_zero[-2:]

    @property
    def lone_times(self) -> Floats:
        return np.array(self._lone)

    def notes(self, clock: Clock) -> list[str]:
        if not self._lone:
            return []
        return [
            f"Every reading is exactly zero at {listing(clock.labels(self.lone_times), 3)}, but "
            "not just before or after. Those rows are taken as a logger's filler, and are not "
            "used."
        ]
