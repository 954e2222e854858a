"""Predicts the readings of withheld meters from the others, in one run of the stream."""

from dataclasses import dataclass, replace

import numpy as np

from pydsse.arrays import Bools, Columns, Floats, Ints
from pydsse.grid.network import Network
from pydsse.io.readings.recording import Recording, distinct_times
from pydsse.metering.equations import Equations
from pydsse.metering.holding import SAME_TIME_S, Replay, Reports, hold
from pydsse.metering.meters import ANGLES, POSITIONS, Meters
from pydsse.methods import Method
from pydsse.recorded.receiver import Estimates, Receiver
from pydsse.recorded.stream import Stream
from pydsse.recorded.withholding.allocation import LoadAllocation
from pydsse.recorded.withholding.windows import WindowMeans, Windows
from pydsse.settings.schema import EstimatorSettings
from pydsse.tracking.shapes.calendar import Calendar
from pydsse.tracking.shapes.keeper import Foreknowledge

_CHUNK_VALUES = 1_000_000


@dataclass(frozen=True, eq=False)
class Predictions(Columns):
    """An entry for each withheld report, in pu and radians. NaN is no prediction."""

    reports: Reports
    predicted: Floats
    estimate_sigma: Floats  # that of `predicted` alone
    power_flow: Floats
    failed: Bools  # an estimate was tried for it, and failed


def _renumbered(reports: Reports, meters: Ints) -> Reports:
    """The reports of these meters, each with its meter's place among them."""
    place = np.full(max(reports.meter.max(initial=0), meters.max()) + 1, -1)
    place[meters] = np.arange(len(meters))
    own = reports[place[reports.meter] >= 0]
    return replace(own, meter=place[own.meter])


def _thinned(reports: Reports, every_s: float | None) -> Reports:
    """Each meter's last report in each stretch of so many seconds."""
    if not every_s:
        return reports
    stretch = np.ceil((reports.sampled - reports.sampled.min() - SAME_TIME_S) / every_s)
    backwards = np.column_stack([stretch, reports.meter])[::-1]
    return reports[np.sort(len(reports) - 1 - np.unique(backwards, axis=0, return_index=True)[1])]


class Predictor:
    """The stream never sees a withheld report. It learns only where and when to estimate."""

    def __init__(
        self,
        network: Network,
        recording: Recording,
        method: Method,
        settings: EstimatorSettings,
        known: Foreknowledge,
        calendar: Calendar,
    ) -> None:
        self._known, self._calendar = known, calendar
        self._network, self._recording, self._method = network, recording, method
        self._settings = settings.model_copy(update={"every_s": None})
        self._meters, self._reports = recording.meters, recording.reports
        self.checked = _thinned(self._reports, settings.every_s)

    def predict(self, withheld: Ints) -> Predictions:
        meters = self._meters
        kept = np.delete(np.arange(len(meters)), withheld)
        asked = self.checked[np.isin(self.checked.meter, withheld)]
        beside = self._angles_beside(asked, kept)
        watched = np.append(withheld, np.unique(beside.meter))
        given = _renumbered(self._reports, kept)
        given = given[given.arrived <= asked.sampled.max() + SAME_TIME_S / 2]
        # Only a filter, a mean or the events need the times between the withheld readings.
        needs_all = (
            self._method.capabilities.recursive or asked.interval.any() or self._settings.events
        )
        times = distinct_times(np.append(asked.sampled, given.arrived[: None if needs_all else 0]))
        windows = Windows(_renumbered(asked + beside, watched), times)
        value, sigma = self._estimated(kept, given, meters[watched], windows)
        by_flow = self._by_power_flow(meters[kept], given, meters[watched], windows)
        base = TimeBase(self._network, meters[watched], windows, len(asked))
        variance = sigma.means[: len(asked)] ** 2
        if self._method.capabilities.recursive:  # a snapshot's state has the offset, and its σ
            variance += base.variance
        failed = ((value.weight > 0) & np.isnan(value.means))[: len(asked)]
        predicted = base.applied(value.means)
        estimate_sigma = np.where(np.isnan(predicted), np.nan, np.sqrt(variance))
        return Predictions(asked, predicted, estimate_sigma, base.applied(by_flow), failed)

    def _angles_beside(self, asked: Reports, kept: Ints) -> Reports:
        """The other meters' angles that were sampled together with a withheld angle."""
        is_angle = self._meters.are(*ANGLES)
        others = self._reports[np.isin(self._reports.meter, kept[is_angle[kept]])]
        instants = np.append(np.sort(asked.sampled[is_angle[asked.meter]]), np.inf)
        following = instants[np.searchsorted(instants, others.sampled - SAME_TIME_S / 2)]
        return others[following <= others.sampled + SAME_TIME_S / 2]

    def _estimated(
        self, kept: Ints, given: Reports, watched: Meters, windows: Windows
    ) -> tuple[WindowMeans, WindowMeans]:
        """A mean's σ is the mean of the estimates', as if their errors all went together."""
        value, sigma = WindowMeans(windows), WindowMeans(windows)

        def add(chunk: Estimates) -> None:
            estimate, time = chunk.diagnosis.estimate, chunk.step.held.time
            live = chunk.setup.mended.placed(watched)[0]
            for means, derived in ((value, estimate.derived), (sigma, estimate.derived_sigma)):
                whole = np.tile(np.where(watched.are(*ANGLES), np.nan, 0.0), (len(time), 1))
                whole[:, live] = derived
                means.add(time, whole)

        own = self._network, self._meters[kept], self._recording.sigma[kept]
        how = self._method, self._settings, self._recording.is_snapshot
        stream, was_late = Stream(*own, *how, watched, self._known), self._recording.was_late
        receiver = Receiver(add, revisable_s=0)
        counts, span = (
            np.bincount(given.meter, minlength=len(kept)),
            (windows.times[0], windows.times[-1]),
        )
        was_late = None if was_late is None else was_late[kept]
        replay = Replay(lambda: [(given, windows.times)], counts, span, was_late)
        stream.on(self._calendar).through(replay, receiver)
        return value, sigma

    def _by_power_flow(
        self, meters: Meters, given: Reports, watched: Meters, windows: Windows
    ) -> Floats:
        network, is_read, means = self._network, ~meters.are(*POSITIONS), WindowMeans(windows)
        allocation = LoadAllocation(network, meters[is_read])
        equations, times = Equations.of(network, watched), windows.used_times
        kept, taken = Reports.before_any(len(meters)), 0
        step = max(1, _CHUNK_VALUES // (len(meters) + network.size))
        for time in np.split(times, range(step, len(times), step)):
            end = int(np.searchsorted(given.arrived, time[-1] + SAME_TIME_S))
            (kept, held), taken = hold(kept, given[taken:end], time), end
            means.add(time, equations.values(allocation.voltages(held.value[:, is_read])))
        return means.means


class TimeBase:
    """μPMUs' angles share an offset, new at each instant, which only another μPMU can give.

    The first `count` of the windows' reports are the withheld ones, and the rest are such angles.
    """

    def __init__(self, network: Network, watched: Meters, windows: Windows, count: int) -> None:
        self._reports, self._count = windows.reports, count
        island = network.island[watched.node[self._reports.meter]]
        self._instant = windows.end * network.island_count + island
        self._is_angle = watched.are(*ANGLES)[self._reports.meter[:count]]
        self._weight = self._reports.sigma[count:] ** -2

    def _sum_beside(self, terms: Floats) -> Floats:
        own, others = np.split(self._instant, [self._count])
        sums = np.zeros(self._instant.max() + 1)
        np.add.at(sums, others, np.nan_to_num(terms))
        return sums[own]

    @property
    def variance(self) -> Floats:
        """What the offset adds to each withheld report's."""
        with np.errstate(divide="ignore"):
            return np.where(self._is_angle, 1 / self._sum_beside(self._weight), 0)

    def applied(self, predicted: Floats) -> Floats:
        """Those for the withheld reports. An angle is turned to within 180° of its reading."""
        own, others = np.split(predicted, [self._count])
        read, beside = np.split(self._reports.value, [self._count])
        turns = self._weight * np.exp(1j * (beside - others))
        offset = self._sum_beside(turns.real) + 1j * self._sum_beside(turns.imag)
        angle = own + np.where(offset == 0, np.nan, np.angle(offset))
        angle += 2 * np.pi * np.round((read - angle) / (2 * np.pi))
        return np.where(self._is_angle, angle, own)
