"""All the events of a recording, found before any estimate, so that each counts from its onset."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pydsse.arrays import Floats
from pydsse.estimation.model import Additions
from pydsse.events.fit.fitter import Fitter
from pydsse.events.monitor.inspection import Policy
from pydsse.events.monitor.log import Event
from pydsse.events.monitor.monitor import Assumption, Monitor, allowed_for, rivals_of
from pydsse.events.survey.survey import Survey, surveyed
from pydsse.faults.mending import moved_meters
from pydsse.faults.meters import CLOCK, SILENT, STUCK, UNEXPLAINED
from pydsse.faults.registry import from_rows
from pydsse.grid.network import Network
from pydsse.metering.holding import Batches, Replay, Reports, newest_of_each
from pydsse.metering.meters import POSITIONS, Meters

#: An event that is over within this many rounds has not lasted.
_BRIEF_ROUNDS = 1.5


class Review:
    """`batches` are as the estimates should get them, and `meters` are those that measure."""

    def __init__(self, events: list[Event], batches: Batches, meters: Meters, acts: bool) -> None:
        self.events, self.batches, self._meters = events, batches, meters
        self._telling = [e for e in events if acts and (e.acted_on or len(e.rival_faults))]
        self._edges = np.array([(each.start, each.end) for each in self._telling]).reshape(-1, 2)

    def over(self, stated: list[Assumption], first: float, last: float) -> list[Assumption]:
        """What to assume between two times, on top of the positions that are `stated` then."""
        edges = self._edges
        times = np.union1d(edges[(first < edges) & (edges <= last)], [each.time for each in stated])
        changes = []
        for time in times.tolist():
            now = max(time, first)
            lasting = np.flatnonzero((edges[:, 0] <= now) & ~(edges[:, 1] <= now))
            events = [self._telling[number] for number in lasting]
            positions = [each for each in stated if each.time <= time][-1].faults
            changes.append(
                Assumption(time, positions + allowed_for(events, self._meters), rivals_of(events))
            )
        return changes


def _with_hindsight(event: Event, round_s: float) -> Event:
    """One that was over at once is only reported, and one that nothing has ended since is not."""
    if event.awaits_next_round and np.isnan(event.end) and not event.recovery:
        return event.confirmed()
    if event.acted_on and event.end - event.start < _BRIEF_ROUNDS * round_s:
        return event._replace(acted_on=False).doubting([event.faults, *event.rivals])
    return event


def _first_delays(batches: Batches, count: int) -> Floats:
    """How late each meter's first report arrives. It is not silent until then."""
    delay = np.full(count, np.nan)
    for reports, _ in batches():
        reports = reports[reports.meter < count]
        new = reports[np.isnan(delay[reports.meter])]
        first = np.full(count, np.inf)
        np.minimum.at(first, new.meter, new.arrived)
        new = new[new.arrived == first[new.meter]]
        np.fmax.at(delay, new.meter, new.arrived - new.sampled)
        if not np.isnan(delay).any():
            break
    return np.nan_to_num(delay)


def _monitored(monitor: Monitor, batches: Batches) -> Iterator[Event]:
    """A step that was in doubt is believed if its device has since been seen to move. A
    misfit whose cause was found later is dropped.
    """
    state, positions, told = monitor.initial_state(), Reports.before_any(0), dict[int, Event]()
    cadence = replace(state.rounds.cadence, delay=_first_delays(batches, len(monitor.measuring)))
    state = replace(state, rounds=replace(state.rounds, cadence=cadence))
    for reports, _ in batches():
        reports = reports[np.argsort(reports.arrived, kind="stable")]
        state, noticed = monitor.advance(state, reports, positions)
        positions = newest_of_each(positions + reports[reports.meter >= len(monitor.measuring)])
        told.update((event.number, event) for event in noticed.events)
    told.update((event.number, event) for event in state.memory.log.lasting)
    events = [told[number] for number in sorted(told)]
    movers = {fault[:2] for fault in from_rows(state.memory.movers)}
    events = [each.confirmed() if each.fault[:2] in movers else each for each in events]
    events = [_with_hindsight(each, state.rounds.round_s) for each in events]
    causes = [each for each in events if each.fault.kind.lasts]
    return (
        each
        for each in events
        if each.fault.kind != UNEXPLAINED
        or not any(cause.start <= each.start and cause.raised == each.end for cause in causes)
    )


def _is_accounted_for(event: Event, survey: Survey) -> bool:
    """A channel seems silent if its stuck values were dropped, or its reports were retimed."""
    own = (each for each in survey.events if each.acted_on and each.fault.kind in (STUCK, CLOCK))
    return event.fault.kind == SILENT and any(
        {fault.which for fault in event.faults} <= {fault.which for fault in each.faults}
        and not event.start >= each.end + abs(each.fault.size) * (each.fault.kind == CLOCK)
        for each in own
    )


def reviewed(
    network: Network, meters: Meters, additions: Additions, policy: Policy, replay: Replay
) -> Review:
    """`meters` end with any positions."""
    measuring = meters[~meters.are(*POSITIONS)]
    survey = surveyed(Fitter(network, measuring, additions, policy.impedance_sd), replay)
    batches = survey.corrected(replay.batches)
    deadband = np.fmax(
        meters.deadband, np.append(survey.deadband, meters.deadband[len(measuring) :])
    )
    known = replace(moved_meters(network, meters, survey.moves), deadband=deadband)
    monitor = Monitor(network, known, additions, policy)
    found = _monitored(monitor, batches)
    events = [
        each._replace(start=max(each.start, replay.span[0]), acted_on=each.acted_on and policy.acts)
        for each in survey.events
    ]
    events += [each for each in found if not _is_accounted_for(each, survey)]
    events = [each._replace(number=number) for number, each in enumerate(events, 1)]
    return Review(events, batches if policy.acts else replay.batches, measuring, policy.acts)
