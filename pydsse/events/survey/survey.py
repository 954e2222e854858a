"""Surveys a recording, and takes what was found out of its reports."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pydsse.arrays import Bools, Floats
from pydsse.events.fit.fitter import Fitter
from pydsse.events.monitor.log import Event
from pydsse.events.survey.balance import Balance
from pydsse.events.survey.jitter import jittering, with_jitter
from pydsse.events.survey.order import VoltageOrders
from pydsse.events.survey.series import even_series
from pydsse.events.survey.stuck import StuckChannels
from pydsse.events.survey.timing import ClocksAndSigns
from pydsse.faults.kind import Faults
from pydsse.faults.meters import CLOCK, JITTER, REVERSED_DEVICE, STUCK
from pydsse.faults.phases import METER_PHASE
from pydsse.metering.holding import SAME_TIME_S, Batches, Replay, Reports
from pydsse.metering.meters import Kind
from pydsse.metering.observability import Observability


def _concerned(event: Event, reports: Reports, later_s: float = 0.0) -> Bools:
    """The reports of its meters while it lasts, by their time stamps."""
    own, time = (
        np.isin(reports.meter, [fault.which for fault in event.faults]),
        reports.sampled - later_s,
    )
    return own & ~(time < event.start) & ~(time >= event.end)


@dataclass(frozen=True, eq=False)
class Survey:
    events: list[Event]  # one that holds from the recording's start has the `start` −∞
    deadband: Floats  # of each voltage meter that has shown one and is listed without; else NaN

    def _acted_on(self, kind: int) -> list[Event]:
        return [each for each in self.events if each.fault.kind == kind and each.acted_on]

    @property
    def moves(self) -> Faults:
        return tuple(fault for event in self._acted_on(METER_PHASE) for fault in event.faults)

    def _mended(self, reports: Reports) -> tuple[Reports, Reports]:
        """Those that keep their times, and those that get others."""
        reports, is_retimed = reports.copy(), np.zeros(len(reports), dtype=bool)
        for event in self._acted_on(REVERSED_DEVICE):
            reports.value[_concerned(event, reports)] *= -1
        for event in self._acted_on(STUCK):
            reports.value[_concerned(event, reports)] = np.nan
        for fault in (each for event in self._acted_on(JITTER) for each in event.faults):
            reports.sigma[:] = with_jitter(reports, fault)
        for event in self._acted_on(CLOCK):
            is_retimed |= (own := _concerned(event, reports, event.fault.size))
            reports.sampled[own] -= event.fault.size
            reports.arrived[own] -= event.fault.size
        has_value = ~np.isnan(reports.value)
        return reports[has_value & ~is_retimed], reports[has_value & is_retimed]

    def _batches(self, batches: Batches) -> Iterator[tuple[Reports, Floats]]:
        """A retimed report arrives with the next of the recording's own times."""
        offsets = [event.fault.size for event in self._acted_on(CLOCK)]
        ahead, waiting, seen, first = (
            iter(batches() if offsets else ()),
            Reports.before_any(0),
            -np.inf,
            np.inf,
        )
        for reports, times in batches():
            reports, first = self._mended(reports)[0], min(first, times[0])
            while offsets and seen < times[-1] + max(*offsets, 0) and (more := next(ahead, None)):
                waiting, seen = waiting + self._mended(more[0])[1], more[1][-1]
            is_due = waiting.arrived < times[-1] + SAME_TIME_S
            due, waiting = (
                waiting[is_due & (waiting.arrived > first - SAME_TIME_S)],
                waiting[~is_due],
            )
            reports += replace(
                due, arrived=times[np.searchsorted(times, due.arrived - SAME_TIME_S)]
            )
            yield reports[np.argsort(reports.arrived, kind="stable")], times

    def corrected(self, batches: Batches) -> Batches:
        """With the right signs, times and σ, and without the stuck values."""
        if not any(self._acted_on(kind) for kind in (REVERSED_DEVICE, STUCK, CLOCK, JITTER)):
            return batches
        return lambda: self._batches(batches)


def _spared(fitter: Fitter, stuck: list[Event]) -> Iterator[Event]:
    """A channel without which the network would not be observable is only reported."""
    system = fitter.assumed(()).system
    analysis, present = (
        Observability(fitter.network, system.meters, system.zero_nodes),
        np.ones(len(system.meters), bool),
    )
    for event in stuck:
        fewer = present & ~np.isin(np.arange(len(present)), [fault.which for fault in event.faults])
        is_needed = analysis.unobservable(fewer).any()
        present = present if is_needed else fewer
        yield event._replace(acted_on=not is_needed)


@np.errstate(all="ignore")  # absurd readings overflow, and then show nothing
def surveyed(fitter: Fitter, replay: Replay) -> Survey:
    if not (series := even_series(replay, fitter.meters)):
        return Survey([], np.full(len(fitter.meters), np.nan))
    balance = Balance(fitter.assumed(()), series)
    events = list(StuckChannels(fitter, balance, series).events())
    events = events and list(_spared(fitter, events))
    series = series.without(
        np.array([fault.which for each in events for fault in each.faults], int)
    )
    orders = VoltageOrders(fitter, balance, series)
    events += orders.events()
    timing = ClocksAndSigns(fitter, balance, orders.series)
    events += timing.events()
    events += jittering(fitter, timing.comparison)
    events = [e._replace(start=-np.inf) if e.start == series.time[0] else e for e in events]
    meters, band = fitter.meters, series.steps.deadband
    is_new = (
        series.is_used
        & meters.are(Kind.VM)
        & np.isnan(meters.deadband)
        & np.isnan(meters.resolution)
    )
    return Survey(events, np.where(is_new & (band > 0), band, np.nan))
