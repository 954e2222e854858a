"""The events that are open, and the rules by which one begins, changes and ends."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from pydsse.events.constants import EVENTS
from pydsse.faults.kind import Fault, Faults, Subject, as_handled
from pydsse.faults.meters import SPIKE, UNEXPLAINED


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


class Withdrawn(Event):
    """An event that was raised, and that more readings of the same time do not bear out."""


@dataclass(eq=False)
class EventLog:
    """The open events and the recent spikes, by their numbers."""

    events: dict[str, Event] = field(default_factory=lambda: defaultdict(Event))
    count: int = 0

    def copy(self) -> "EventLog":
        return EventLog(defaultdict(Event, self.events), self.count)

    def find(self, kind: int, which: int | None = None) -> list[Event]:
        own = self.events.values()
        return [e for e in own if e.fault.kind == kind and which in (None, e.fault.which)]

    @property
    def lasting(self) -> list[Event]:
        return [event for event in self.events.values() if event.fault.kind.lasts]

    @property
    def assumed(self) -> Faults:
        return as_handled(event.fault for event in self.lasting)

    def back_to(self, earlier: "EventLog") -> list[Event]:
        """The rows that take back all that was told since an earlier state of this log."""
        raised = [event for event in self.events.values() if event.number > earlier.count]
        changed = [
            event
            for key, event in earlier.events.items()
            if (
                self.events[key].fault != event.fault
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

    def enter(self, event: Event, spiked: int = -1) -> list[Event]:
        """Take in a fault that was found on top of the open ones; return the rows that change.

        It takes the place of the first spike of the meter `spiked` since its onset.
        """
        fault = event.fault
        earlier = [] if fault.kind.subject is Subject.METER else self.find(fault.kind, fault.which)
        if earlier and fault.kind.undoes(earlier[0].fault, fault):
            return [self.close(earlier[0], event.start)]
        if earlier and fault.kind.is_parameter:
            return self._changed_again(earlier[0], event)
        spikes = [each for each in self.find(SPIKE, spiked) if each.start >= event.start]
        return [self.put(event._replace(number=spikes[0].number if spikes else event.number))]

    def _changed_again(self, earlier: Event, event: Event) -> list[Event]:
        whole = earlier.fault.plus(event.fault.size)
        small = EVENTS.small_share * abs(earlier.fault.size)
        if abs(whole.size - earlier.fault.size) < small:
            return [self.put(earlier._replace(fault=whole))]
        ended = self.close(earlier, event.start)
        return (
            [ended] if abs(whole.size) < small else [ended, self.put(event._replace(fault=whole))]
        )
