"""Devices that have stopped reporting, and times in which no meter has reported."""

import numpy as np

from pydsse.arrays import Ints
from pydsse.events.monitor.log import Event, EventLog
from pydsse.events.rounds.cutting import Look
from pydsse.faults.kind import Fault
from pydsse.faults.meters import GAP, SILENT


def follow_silence(log: EventLog, look: Look, device: Ints) -> list[Event]:
    """The events that begin or end at this look. A device's is over once any channel is back."""
    told, cadence, silent = list[Event](), look.cadence, look.cadence.silent(look.round_s)
    if look.gap:
        start, end = look.gap
        told.append(log.close(log.put(Event(Fault(GAP, 0, end - start), start, look.time)), end))
    for event in log.find(SILENT):
        own = np.array([fault.which for fault in event.faults])
        if silent[own].all():
            silent[own] = False
        else:
            told.append(log.close(event, cadence.newest[own].max()))
    for each in np.unique(device[silent]):
        own = np.flatnonzero(silent & (device == each))
        last = cadence.newest[own].max()
        start = last if np.isfinite(last) else look.time - cadence.silence[own[0]]
        faults = tuple(Fault(SILENT, meter) for meter in own.tolist())
        told += log.enter(Event(start=start, raised=look.time).of(faults))
    return told
