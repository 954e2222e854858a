"""From a stream's seconds to days and to local time."""

from datetime import datetime, tzinfo
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.metering.holding import SAME_TIME_S
from pydsse.tracking.shapes.constants import SLOT_S

#: Moments are large numbers, and so less exact than times.
ROUNDING_S = 10 * SAME_TIME_S
#: Each moment from which an offset of local time from UTC holds, and that offset in seconds.
Offsets = tuple[tuple[float, float], ...]
_FIRST_WEEKDAY = 3  # 1 January 1970 was a Thursday


class Calendar(NamedTuple):
    """A *moment* is in seconds since 1970: in UTC, or in local time if the times name no zone."""

    origin: float = 0.0  # the moment of the stream's time 0
    has_dates: bool = False
    zone: tzinfo | None = None
    offsets: Offsets = ()  # they stand in for the zone

    def offset_slots(self, moment: float) -> int:
        """How far local time is ahead."""
        if self.zone:
            offset = datetime.fromtimestamp(moment, self.zone).utcoffset()
            return round(offset.total_seconds() / SLOT_S) if offset else 0
        known = [each for since, each in self.offsets if since <= moment]
        return round((known[-1] if known else self.offsets[0][1] if self.offsets else 0) / SLOT_S)


UNDATED = Calendar()


def slot_of(moments: Floats | float) -> Ints:
    """A slot includes its end, as a mean is stamped with the end of its interval."""
    return np.ceil((moments - ROUNDING_S) / SLOT_S).astype(np.int64) - 1


def weekday_of(day: Ints | int) -> Ints:
    """From Monday."""
    return np.add(day, _FIRST_WEEKDAY) % 7
