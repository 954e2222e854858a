"""The events that are open, and the rules by which one begins, changes and ends."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.events.constants import EVENTS
from pydsse.faults.kind import Fault, Faults, Subject, as_handled
from pydsse.faults.meters import SPIKE, UNEXPLAINED
from pydsse.faults.registry import as_rows, from_rows


class Event(NamedTuple):
    """One thing that is wrong. Times are in seconds."""

    fault: Fault = Fault(UNEXPLAINED, 0)
    start: float = math.nan  # the estimated onset
    raised: float = math.nan
    end: float = math.nan  # NaN while it lasts
    evidence: float = math.nan  # in standard deviations
    reading: float = math.nan  # what a bad meter typically read
    alternatives: str = ""
    acted_on: bool = False  # whether the estimates allow for it
    number: int = 0
    recovery: float = 0.0  # the evidence that it has ended
    recovering_since: float = math.nan
    other_faults: Floats = as_rows(())  # the same of its device's other channels, or other phases
    #: While it is in doubt, all that may be the truth: a fault in each row, and the number of the
    #: explanation that it is part of.
    rival_faults: Floats = np.zeros((0, 5))
    awaits_next_round: bool = False  # it will be acted on if it lasts until then

    @property
    def faults(self) -> Faults:
        return self.fault, *from_rows(self.other_faults)

    @property
    def rivals(self) -> list[Faults]:
        rows, number = self.rival_faults[:, :-1], self.rival_faults[:, -1]
        return [from_rows(rows[number == each]) for each in dict.fromkeys(number.tolist())]

    def of(self, faults: Faults) -> Event:
        return self._replace(fault=faults[0], other_faults=as_rows(faults[1:]))

    def confirmed(self) -> Event:
        return self.doubting([])._replace(acted_on=True, awaits_next_round=False)

    def doubting(self, rivals: Sequence[Faults]) -> Event:
        rows = [(*fault, number) for number, each in enumerate(rivals) for fault in each]
        return self._replace(rival_faults=np.array(rows, dtype=float).reshape(-1, 5))


class Withdrawn(Event):
    """An event that was raised, and that more readings of the same time do not bear out."""


@dataclass(eq=False)
class EventLog:
    """The open events and the recent spikes, by their numbers."""

    events: dict[str, Event] = field(default_factory=lambda: defaultdict(Event))
    count: int = 0

    def copy(self) -> EventLog:
        return EventLog(defaultdict(Event, self.events), self.count)

    def find(self, kind: int, which: int | None = None) -> list[Event]:
        own = self.events.values()
        return [e for e in own if e.fault.kind == kind and which in (None, e.fault.which)]

    @property
    def lasting(self) -> list[Event]:
        return [event for event in self.events.values() if event.fault.kind.lasts]

    @property
    def assumed(self) -> Faults:
        return as_handled(fault for event in self.lasting for fault in event.faults)

    def back_to(self, earlier: EventLog) -> list[Event]:
        """The rows that take back all that was told since an earlier state of this log."""
        raised = [event for event in self.events.values() if event.number > earlier.count]
        changed = [
            event
            for key, event in earlier.events.items()
            if (
                (self.events[key].fault, self.events[key].acted_on) != (event.fault, event.acted_on)
                if key in self.events
                else math.isnan(event.end)
            )
        ]
        return changed + [Withdrawn(*event._replace(end=event.start)) for event in raised]

    def put(self, event: Event) -> Event:
        """Keep an event under its number, or under the next one if it has none."""
        if not event.number:
            self.count += 1
            event = event._replace(number=self.count)
        self.events[str(event.number)] = event
        return event

    def close(self, event: Event, end: float) -> Event:
        del self.events[str(event.number)]
        return event._replace(end=float(max(end, event.start)))

    def forget_spikes(self, before: float) -> None:
        for event in self.find(SPIKE):
            if event.start < before:
                del self.events[str(event.number)]

    def enter(self, event: Event, spiked: int = -1, is_step: bool = False) -> list[Event]:
        """Take in a fault that was found on top of the open ones; return the rows that change.

        It takes the place of the first spike of the meter `spiked` since its onset. A
        parameter that `is_step` has been seen to change.
        """
        fault = event.fault
        earlier = [] if fault.kind.subject is Subject.METER else self.find(fault.kind, fault.which)
        if earlier and fault.kind.undoes(earlier[0].fault, fault):
            return [self.close(earlier[0], event.start)]
        if earlier and fault.kind.is_parameter:
            return self._changed_again(earlier[0], event, is_step)
        spikes = [each for each in self.find(SPIKE, spiked) if each.start >= event.start]
        return [self.put(event._replace(number=spikes[0].number if spikes else event.number))]

    def _changed_again(self, earlier: Event, event: Event, is_step: bool) -> list[Event]:
        """A step ends the earlier event and begins another. A small misfit only refines it."""
        if len(earlier.faults) != len(event.faults):
            return [self.put(event)]
        steps = {fault.which: fault.size for fault in event.faults}
        whole = tuple(fault.plus(steps.get(fault.which, 0.0)) for fault in earlier.faults)
        if not is_step and abs(event.fault.size) < EVENTS.small_share * abs(earlier.fault.size):
            return [self.put(earlier.of(whole))]
        ended, is_back = (
            self.close(earlier, event.start),
            abs(whole[0].size) < EVENTS.back_share * abs(event.fault.size),
        )
        return [ended] if is_back else [ended, self.put(event.of(whole))]
