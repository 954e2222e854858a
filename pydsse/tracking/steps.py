"""The loop that takes either filter through a series of times."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.kernels.compiler import allocating_kernel, kernel
from pydsse.tracking.dynamics.process import StatePrior
from pydsse.tracking.flow import Grid
from pydsse.tracking.memory import FilterMemory, Tests
from pydsse.tracking.screening import Screening

#: Why a filter has stopped.
FINISHED, RELINEARISE, DIVERGED, LOST = range(4)
#: A time that is later than another by less than this, in seconds, is the same time.
NEWER_S = 5e-7


class FilterModel(NamedTuple):
    grid: Grid
    prior: StatePrior
    screening: Screening
    nonlinearity: Floats  # of each meter
    lost_at: int  # with this many held reports rejected, the filter may have lost track
    learns: bool  # False keeps the parameters as they are


class Series(NamedTuple):
    """A row for each time."""

    time: Floats
    value: Floats
    sigma: Floats
    age: Floats
    row: Ints  # where in the `Results` to report this time, or -1


class Results(NamedTuple):
    """A row for each time that is reported."""

    voltage: Floats
    variance: Floats  # of the voltages, then of the derived quantities
    tests: Tests


@allocating_kernel
def unused_reports(offset: Ints, sampled: Floats, series: Series, t: int) -> Ints:
    """The meters for the next update, among those whose held report has not been used yet.

    Angles turn with the frequency's deviation, so they share an offset only if they were sampled
    together. An update has one offset for each island, and so takes only its newest angles.
    """
    new, count = np.empty(len(sampled), np.int64), 0
    least_age = np.full(offset.max() + 2, np.inf)
    for meter, used in enumerate(sampled):
        is_newer = series.time[t] - series.age[t, meter] > used + NEWER_S
        if is_newer and not math.isnan(series.value[t, meter]):
            new[count], count = meter, count + 1
            least_age[offset[meter]] = min(least_age[offset[meter]], series.age[t, meter])
    kept = 0
    for meter in new[:count]:
        if offset[meter] < 0 or series.age[t, meter] < least_age[offset[meter]] + 2 * NEWER_S:
            new[kept], kept = meter, kept + 1
    return new[:kept]


@kernel
def _note_used(sampled: Floats, series: Series, t: int, new: Ints) -> None:
    for meter in new:
        sampled[meter] = series.time[t] - series.age[t, meter]


@kernel
def rejections(normalised: Floats, threshold: float) -> int:
    count = 0
    for each in normalised:
        count += abs(each) >= threshold
    return count


def driver(
    is_near: Callable[..., bool], take_in: Callable[..., int], report: Callable[..., None]
) -> Callable[..., tuple[int, int]]:
    """The loop around a filter's three functions. The exact filter compiles it.

    Each is given the filter's `own` data. `is_near` says whether its linearisation still serves,
    `take_in` makes an update, and `report` writes an estimate into the results.
    """

    def track(
        own: Any,
        model: FilterModel,
        memory: FilterMemory,
        series: Series,
        results: Results,
        first: int,
        last_try: bool,
    ) -> tuple[int, int]:
        """Run from the time `first` until the caller must act; return that time and the reason.

        `last_try` accepts the update at `first` even if it was not linear.
        """
        for t in range(first, len(series.time)):
            is_last_try = last_try and t == first
            if not (is_last_try or is_near(own, memory)):
                return t, RELINEARISE
            new = unused_reports(model.grid.offset, memory.sampled, series, t)
            while len(new):
                reason = take_in(own, model, memory, series, t, new, is_last_try)
                if reason != FINISHED:
                    return t, reason
                _note_used(memory.sampled, series, t, new)
                memory.time[0] = series.time[t]
                rejected = rejections(memory.tests.normalised, model.screening.threshold)
                if rejected >= model.lost_at and memory.time[0] > memory.no_restart_until[0]:
                    return t, LOST
                new = unused_reports(model.grid.offset, memory.sampled, series, t)
            if series.row[t] >= 0:
                report(own, model, memory, series.time[t], results, series.row[t])
        return len(series.time), FINISHED

    return track
