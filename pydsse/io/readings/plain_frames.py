"""Reads the usual batch of a stream at once: a DataFrame of `time, meter, value, received`."""

import numpy as np
import pandas as pd

from pydsse.arrays import Floats, Ints
from pydsse.io.meters.meter_list import MeterList
from pydsse.io.tables.clock import Clock
from pydsse.io.tables.times import LATEST_SECONDS
from pydsse.metering.holding import Reports
from pydsse.metering.meters import POSITIONS, Kind

_COLUMNS = {"time", "meter", "value"}


class PlainFrames:
    """Whatever needs a second look is left to the reader of exports."""

    def __init__(self, listed: MeterList) -> None:
        self._listed = listed
        self._number = {
            name: number
            for number, (name, kind) in enumerate(zip(listed.name, listed.kind, strict=True))
            if kind not in POSITIONS
        }
        self._factor, self._interval = listed.to_reading, np.nan_to_num(listed.interval_s)
        self._late = listed.clock_s - self._interval * (listed.is_start == 1)
        self._is_magnitude = np.isin(listed.kind, (Kind.VM, Kind.I_MAG))

    def _meters(self, column: pd.Series) -> Ints | None:
        try:
            return np.fromiter(
                map(self._number.__getitem__, column.tolist()), np.int64, len(column)
            )
        except KeyError, TypeError:
            return None

    def _seconds(self, column: pd.Series, clock: Clock) -> Floats | None:
        if isinstance(origin := clock.origin, float):
            times = column.to_numpy()
            is_plain = times.dtype.kind in "fi" and times.itemsize == 8
            return times - origin if is_plain and np.abs(times).max() < LATEST_SECONDS else None
        zone = getattr(column.dtype, "tz", None)
        if column.dtype.kind != "M" or (zone is None) != (origin.tz is None):
            return None
        seconds = (column.to_numpy("M8[us]") - origin.to_datetime64()) / np.timedelta64(1, "s")
        if np.isnan(seconds).any():
            return None
        offset = column.array[-1].utcoffset().total_seconds() if zone else 0
        is_known = not offset or (clock.offsets and clock.offsets[-1][1] == offset)
        return seconds if is_known else None

    def reports(self, frame: pd.DataFrame, clock: Clock) -> Reports | None:
        """On the stream's `clock`; or None if the frame is not that plain."""
        names = list(frame.columns)
        if len({*names}) < len(names) or {*names} - {"received"} != _COLUMNS:
            return None
        meter, time = self._meters(frame["meter"]), self._seconds(frame["time"], clock)
        value = frame["value"].to_numpy()
        received = self._seconds(frame["received"], clock) if "received" in names else time
        if meter is None or time is None or received is None or value.dtype != float:
            return None
        if (received < time).any():
            return None
        value, factor = self._listed.values(meter, value), self._factor[meter]
        time = time - self._late[meter]
        if (np.isinf(value) | (self._is_magnitude[meter] & (value < 0))).any():
            return None
        sigma = self._listed.sigma[meter] * factor
        arrived = np.maximum(received - self._listed.clock_s[meter], time)
        return Reports(time, arrived, meter, value * factor, sigma, self._interval[meter])
