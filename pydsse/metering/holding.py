"""Turns a stream of reports into the measurements that are held at each time, with their ages."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Columns, Floats, Ints
from pydsse.metering.forecasts import Expectation

#: Times closer than this, in seconds, are the same time.
SAME_TIME_S = 1e-6
#: The mean of a random walk over an interval is as far from the walk's end as its value this share
#: of the interval earlier is: both differences have the variance qT/3.
_AGE_OF_MEAN = 1 / 3


@dataclass(frozen=True, eq=False)
class Reports(Columns):
    """Parallel arrays with an entry for each report. Times in seconds, values in pu and radians.

    A mean is over the `interval` that ends when it is `sampled`.
    """

    sampled: Floats
    arrived: Floats
    meter: Ints
    value: Floats
    sigma: Floats
    interval: Floats = field(default_factory=lambda: np.zeros(1))  # 0 unless the value is a mean

    def __post_init__(self) -> None:
        if len(self.interval) != len(self.meter):
            object.__setattr__(self, "interval", np.zeros(len(self.meter)))

    @classmethod
    def before_any(cls, meters: int) -> Reports:
        """What `hold` starts from: for each meter, a report without a value from long ago."""
        never, ones = np.full(meters, -np.inf), np.ones(meters)
        return cls(never, never, np.arange(meters), ones * np.nan, ones)


#: Gives reports in the order of their arrival, with all distinct times, a piece at a time.
Batches = Callable[[], Iterable[tuple[Reports, Floats]]]


class Replay(NamedTuple):
    """Reports that can be gone through more than once."""

    batches: Batches
    n_reports: Ints  # of each meter
    span: tuple[float, float]
    #: In hindsight: the meters whose reports came late, and have been put at their own times.
    was_late: Bools | None = None


@dataclass(frozen=True, eq=False)
class Held:
    """`(times, meters)` arrays. The value is NaN until a meter has reported."""

    time: Floats
    value: Floats
    sigma: Floats
    age: Floats  # seconds since the value was sampled, and more for a mean
    before: Held | None = None  # the same at each time's previous estimate
    expected: Expectation | None = None  # of the loads at all these times, from their shapes

    @classmethod
    def empty(cls, meters: int) -> Held:
        no_rows = np.zeros((0, meters))
        return cls(np.zeros(0), no_rows, no_rows, no_rows)

    def _arrays(self) -> tuple[Floats, Floats, Floats, Floats]:
        return self.time, self.value, self.sigma, self.age

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, times: Ints | Bools | slice) -> Held:
        before = None if self.before is None else self.before[times]
        time, value, sigma, age = (each[times] for each in self._arrays())
        return Held(time, value, sigma, age, before, self.expected)

    def following(self, last: Held) -> Held:
        """With `before` filled in, given the single row that came before these."""
        pairs = zip(last._arrays(), self._arrays(), strict=True)
        time, value, sigma, age = (np.concatenate([first, rest[:-1]]) for first, rest in pairs)
        return replace(self, before=Held(time, value, sigma, age))

    def last_row(self) -> Held:
        """A copy, which does not keep the other rows in memory."""
        return replace(self, before=None)[np.array([-1])]


def hold(kept: Reports, reports: Reports, times: Floats) -> tuple[Reports, Held]:
    """What is held at the ascending `times`, and what to pass as `kept` to the next call.

    `kept` has each meter's newest report, in the order of the meters, and then any reports that
    arrive after the last time.
    """
    meters = int(kept.meter.max()) + 1
    known = kept + reports
    known = known[np.argsort(known.sampled, kind="stable")]
    row = np.searchsorted(times, known.arrived - SAME_TIME_S / 2)
    due = np.flatnonzero(row < len(times))
    newest = np.zeros((len(times), meters), dtype=np.int64)
    np.maximum.at(newest.reshape(-1), row[due] * meters + known.meter[due], due)
    np.maximum.accumulate(newest, axis=0, out=newest)
    sampled = known.sampled - _AGE_OF_MEAN * known.interval
    age = np.where(np.isfinite(known.sampled), sampled, np.inf).take(newest)
    np.subtract(times[:, None], age, out=age).clip(min=0, out=age)
    held = Held(times, known.value.take(newest), known.sigma.take(newest), age)
    return known[newest[-1]] + known[row == len(times)], held


def newest_of_each(reports: Reports) -> Reports:
    newest_first = reports[np.argsort(-reports.sampled, kind="stable")]
    return newest_first[np.unique(newest_first.meter, return_index=True)[1]]
