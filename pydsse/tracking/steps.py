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
    verdicts: Floats  # (times, meters, 2): gets each new report's normalised residual and leverage


class Results(NamedTuple):
    """A row for each time that is reported."""

    voltage: Floats
    variance: Floats  # of the voltages, then of the derived quantities
    tests: Tests


class Pass(NamedTuple):
    """A filter's way through a series, from the time number `first` until the caller must act."""

    series: Series
    results: Results
    first: int
    last_try: bool  # accept the update at `first` even if it was not linear


class NewReports(NamedTuple):
    """Those of one update, with an entry for each."""

    time: float
    meters: Ints
    value: Floats
    sigma: Floats
    age: Floats


@allocating_kernel
def next_reports(offset: Ints, sampled: Floats, series: Series, t: int) -> NewReports:
    """The held reports for the next update, among those that have not been used yet.

    Angles turn with the frequency's deviation, so they share an offset only if they were sampled
    together. An update has one offset for each island, and so takes only its newest angles.
    """
    time, value, age = series.time[t], series.value[t], series.age[t]
    new, count, least_age = np.empty(len(age), np.int64), 0, np.full(offset.max() + 2, np.inf)
    for meter, used in enumerate(sampled):
        if time - age[meter] > used + NEWER_S and not math.isnan(value[meter]):
            new[count], count = meter, count + 1
            least_age[offset[meter]] = min(least_age[offset[meter]], age[meter])
    kept = 0
    for meter in new[:count]:
        if offset[meter] < 0 or age[meter] < least_age[offset[meter]] + 2 * NEWER_S:
            new[kept], kept = meter, kept + 1
    new = new[:kept]
    return NewReports(time, new, value[new], series.sigma[t][new], age[new])


@kernel
def rejections(normalised: Floats, threshold: float) -> int:
    count = 0
    for each in normalised:
        count += abs(each) >= threshold
    return count


@kernel
def _note_verdicts(verdicts: Floats, meters: Ints, tests: Tests) -> None:
    for meter in meters:
        verdicts[meter, 0], verdicts[meter, 1] = tests.normalised[meter], tests.leverage[meter]


def driver(
    is_near: Callable[..., bool], take_in: Callable[..., int], report: Callable[..., None]
) -> Callable[..., tuple[int, int]]:
    """The loop around a filter's three functions. The exact filter compiles it.

    Each is given the filter's `own` data. `is_near` says whether its linearisation still serves,
    `take_in` makes an update, and `report` writes an estimate into the results.
    """

    def track(own: Any, model: FilterModel, memory: FilterMemory, way: Pass) -> tuple[int, int]:
        """Returns the number of the time at which it has stopped, and the reason."""
        series, offset = way.series, model.grid.offset
        for t in range(way.first, len(series.time)):
            last_try = way.last_try and t == way.first
            if not (last_try or is_near(own, memory)):
                return t, RELINEARISE
            new = next_reports(offset, memory.sampled, series, t)
            while len(new.meters):
                reason = take_in(own, model, memory, new, last_try)
                if reason != FINISHED:
                    return t, reason
                memory.time[0], memory.sampled[new.meters] = new.time, new.time - new.age
                _note_verdicts(series.verdicts[t], new.meters, memory.tests)
                rejected = rejections(memory.tests.normalised, model.screening.threshold)
                if rejected >= model.lost_at and new.time > memory.no_restart_until[0]:
                    return t, LOST
                new = next_reports(offset, memory.sampled, series, t)
            if series.row[t] >= 0:
                report(own, model, memory, way, t)
        return len(series.time), FINISHED

    return track
