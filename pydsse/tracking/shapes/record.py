"""The loads' readings of the last weeks, with one value for each series and slot."""

from dataclasses import dataclass, replace

import numpy as np

from pydsse.arrays import Floats, Ints, spans
from pydsse.metering.holding import Reports
from pydsse.tracking.shapes.calendar import Calendar, slot_of
from pydsse.tracking.shapes.constants import DAY_S, SHAPES, SLOT_S, SLOTS_A_DAY
from pydsse.tracking.shapes.series import positions

_LARGEST = 1e12  # pu, whose square a float32 can still hold


def _slots(reports: Reports, origin: float) -> tuple[Ints, Ints]:
    """A report for each slot that it covers, and that slot."""
    end = origin + reports.sampled
    count = np.rint(reports.interval / SLOT_S).clip(1, SHAPES.kept_days * SLOTS_A_DAY).astype(int)
    middle_of_last = end - np.minimum(reports.interval, SLOT_S) / 2
    return spans(slot_of(middle_of_last) + 1 - count, count)


@dataclass(frozen=True, eq=False)
class LoadRecord:
    """Its values are what the loads draw, in pu. Of several in one slot, the last one stays."""

    codes: Ints  # of its series, ascending
    interval: Floats  # of each one's last report, and its σ
    sigma: Floats
    #: By the number of each day of the calendar's moments: `(slots, series)` values or NaN, and by
    #: how many slots local time was ahead.
    days: dict[str, Floats]
    offsets: dict[str, int]

    @classmethod
    def empty(cls, codes: Ints) -> LoadRecord:
        codes = np.unique(codes[codes >= 0])
        return cls(codes, np.zeros(len(codes)), np.zeros(len(codes)), {}, {})

    def with_series(self, codes: Ints) -> LoadRecord:
        """With these series too, of which it has no readings."""
        wider = LoadRecord.empty(np.append(self.codes, codes))
        if len(wider.codes) == len(self.codes):
            return self
        own = positions(wider.codes, self.codes)

        def widened(values: Floats, otherwise: float) -> Floats:
            margin = [(0, 0)] * (values.ndim - 1) + [(0, 1)]
            return np.pad(values, margin, constant_values=otherwise)[..., own]

        days = {day: widened(values, np.nan) for day, values in self.days.items()}
        errors = widened(self.interval, 0), widened(self.sigma, 0)
        return LoadRecord(wider.codes, *errors, days, self.offsets)

    def after(self, reports: Reports, calendar: Calendar) -> LoadRecord:
        """With reports of injections, whose `meter` is the place of their series."""
        interval, sigma = self.interval.copy(), self.sigma.copy()
        interval[reports.meter], sigma[reports.meter] = reports.interval, reports.sigma
        report, slot = _slots(reports, calendar.origin)
        day, slot = np.divmod(slot, SLOTS_A_DAY)
        drawn, days, offsets = -reports.value.clip(-_LARGEST, _LARGEST), {}, {}
        for each in np.unique(day).tolist():
            own, key = day == each, str(each)
            days[key] = self.day(each).copy()
            days[key][slot[own], reports.meter[report[own]]] = drawn[report[own]]
            offsets[key] = calendar.offset_slots((each + 0.5) * DAY_S)
        return LoadRecord(self.codes, interval, sigma, self.days | days, self.offsets | offsets)

    def day(self, number: int) -> Floats:
        if (values := self.days.get(str(number))) is None:
            return np.full((SLOTS_A_DAY, len(self.codes)), np.nan, np.float32)
        return values

    def in_slot(self, slot: int) -> Floats:
        values = self.days.get(str(slot // SLOTS_A_DAY))
        return np.full(len(self.codes), np.nan) if values is None else values[slot % SLOTS_A_DAY]

    def newest_days(self, last: float = np.inf) -> list[int]:
        """Those that count, up to the `last`."""
        return sorted(day for day in map(int, self.days) if day <= last)[-SHAPES.kept_days :]

    def without_old_days(self, today: float = np.inf) -> LoadRecord:
        first = min(self.newest_days(today), default=-np.inf)
        days = {day: values for day, values in self.days.items() if int(day) >= first}
        return replace(self, days=days, offsets={day: self.offsets[day] for day in days})
