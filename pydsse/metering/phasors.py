"""Currents that are read as a magnitude and an angle."""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.metering.meters import Kind, Meters

#: A current of fewer standard deviations than this has no angle.
_IDLE = 3.0


class CurrentPhasors(NamedTuple):
    angle: Ints
    magnitude: Ints

    @classmethod
    def of(cls, meters: Meters) -> CurrentPhasors:
        magnitudes, angles = (np.flatnonzero(meters.are(k)) for k in (Kind.I_MAG, Kind.I_ANG))
        places = np.column_stack([meters.node, meters.branch, meters.across])
        at = dict(zip(map(tuple, places[magnitudes].tolist()), magnitudes.tolist(), strict=True))
        beside = np.array([at.get(tuple(place), -1) for place in places[angles].tolist()], int)
        return cls(angles[beside >= 0], beside[beside >= 0])

    def without_idle_angles(self, value: Floats, sigma: Floats) -> Floats:
        """`(times, meters)` readings, with NaN for the angle of a current that does not flow."""
        is_idle = np.abs(value[:, self.magnitude]) < _IDLE * sigma[:, self.magnitude]
        if is_idle.any():
            value = value.copy()
            value[:, self.angle] = np.where(is_idle, np.nan, value[:, self.angle])
        return value
