"""Turns a stream of reports into the readings that are held at each time, with their ages."""

from dataclasses import dataclass, fields, replace

import numpy as np

from pydsse.arrays import Bools, Floats, Ints, State

#: Times closer than this, in seconds, are the same time.
SAME_TIME_S = 1e-6
_ARRAYS = ("time", "value", "sigma", "age")


@dataclass(frozen=True, eq=False)
class Reports:
    """Parallel arrays with an entry for each report. Times in seconds, values in pu and radians."""

    sampled: Floats
    arrived: Floats
    meter: Ints
    value: Floats
    sigma: Floats

    def __len__(self) -> int:
        return len(self.meter)

    def __getitem__(self, which: Ints | Bools | slice) -> "Reports":
        return Reports(*(getattr(self, f.name)[which] for f in fields(self)))

    def __add__(self, other: "Reports") -> "Reports":
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return Reports(*map(np.concatenate, pairs))


@dataclass(frozen=True, eq=False)
class Held:
    """`(times, meters)` arrays. The value is NaN until a meter has reported."""

    time: Floats
    value: Floats
    sigma: Floats
    age: Floats  # seconds since the value was sampled
    before: "Held | None" = None  # the same at each time's previous estimate

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, times: Ints | Bools | slice) -> "Held":
        before = None if self.before is None else self.before[times]
        return Held(self.time[times], self.value[times], self.sigma[times], self.age[times], before)

    def following(self, last: "Held") -> "Held":
        """With `before` filled in, given the single row that came before these."""
        shifted: State = {
            n: np.concatenate([getattr(last, n), getattr(self, n)[:-1]]) for n in _ARRAYS
        }
        return replace(self, before=Held(**shifted))

    def as_state(self) -> State:
        return {name: np.array(getattr(self, name)) for name in _ARRAYS}


class Holder:
    """Keeps each meter's newest sample from one chunk of time to the next."""

    def __init__(self, meters: int) -> None:
        never, ones = np.full(meters, -np.inf), np.ones(meters)
        self.state: State = vars(Reports(never, never, np.arange(meters), ones * np.nan, ones))
        self._meters = meters

    def hold(self, reports: Reports, times: Floats) -> Held:
        """What is held at the ascending `times`. Reports that arrive later are kept for later."""
        known = Reports(**self.state) + reports
        known = known[np.argsort(known.sampled, kind="stable")]
        row = np.searchsorted(times, known.arrived - SAME_TIME_S / 2)
        due = np.flatnonzero(row < len(times))
        newest = np.zeros((len(times), self._meters), dtype=np.int64)
        np.maximum.at(newest.reshape(-1), row[due] * self._meters + known.meter[due], due)
        np.maximum.accumulate(newest, axis=0, out=newest)
        self.state = vars(known[newest[-1]] + known[row == len(times)])
        sampled = np.where(np.isfinite(known.sampled), known.sampled, np.inf)
        age = np.maximum(times[:, None] - sampled[newest], 0)
        return Held(times, known.value[newest], known.sigma[newest], age)
