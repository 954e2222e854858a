"""Smart meters that report the mean over their period, as real ones do."""

from dataclasses import replace

import numpy as np

from pydsse.arrays import Floats
from pydsse.metering.holding import Reports
from pydsse.metering.meters import AMI, ANGLES, Meters
from pydsse.metering.schedule import TICKS_PER_S, Schedule, ticks
from pydsse.study.instruments import Sampled


class IntervalMeans:
    """`sums` is all that it remembers, for a checkpoint. A first report covers the time so far."""

    def __init__(self, meters: Meters, schedule: Schedule, is_wanted: bool) -> None:
        self._meters = np.flatnonzero((meters.source == AMI) & ~meters.are(*ANGLES) & is_wanted)
        self._schedule = schedule
        #: For each such meter: the sum of its true values in the open period and their number,
        #: then the mean over the last whole period and its length in seconds.
        self.sums: Floats = np.zeros((4, len(self._meters)))

    def averaged(self, reports: Reports, sampled: Sampled) -> Reports:
        """Call it for consecutive spans. A report keeps the error that it would have had."""
        if not len(self._meters):
            return reports
        span, value, interval = sampled.truth.span, reports.value.copy(), reports.interval.copy()
        for own, meter in zip(self.sums.T, self._meters.tolist(), strict=True):
            true, offset, period = sampled.true[:, meter], *self._timing(meter)
            ends = np.flatnonzero(
                (np.array(span) >= offset) & ((np.array(span) - offset) % period == 0)
            )
            totals = np.array([np.nancumsum(true), np.cumsum(~np.isnan(true))]) + own[:2, None]
            whole, count = np.diff(totals[:, ends], prepend=0)
            closed = np.column_stack(
                [own[2:], [whole / count.clip(1), (count - (count == 1)) / TICKS_PER_S]]
            )
            rows = np.flatnonzero(reports.meter == meter)
            at = ticks(reports.sampled[rows]) - span.start
            mean, interval[rows] = closed[:, np.searchsorted(ends, at, side="right")]
            value[rows] += mean - true[at]
            own[:] = *(totals[:, -1] - [whole.sum(), count.sum()]), *closed[:, -1]
        return replace(reports, value=value, interval=interval)

    def _timing(self, meter: int) -> tuple[int, int]:
        return self._schedule.offset[meter], self._schedule.period[meter]
