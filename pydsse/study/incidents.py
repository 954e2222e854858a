"""Things that go wrong in the simulated world, for the events to be scored against."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.errors import InputError
from pydsse.events.faults import Fault, Faults, H
from pydsse.events.switches import closable
from pydsse.grid.network import Network
from pydsse.metering.holding import Reports
from pydsse.metering.meters import ANGLES, KIND_NAMES, POWERS, Meters
from pydsse.metering.schedule import TICKS_PER_S, ticks
from pydsse.settings.schema import METER_CAUSES, Incident
from pydsse.study.draws import generator

_HYPOTHESES = {"bias": H.GAIN, "injection": H.SUSCEPTANCE}
_USUAL_SIZE_PCT = {"spike": 50.0, "bias": 3.0, "reversed": -200.0, "tap": 2.5, "impedance": 100.0}
_USUAL_SHUNT = 3.0  # typical loads


class Placed(NamedTuple):
    """An incident at its place. It lasts from the tick `first` to before `end`."""

    number: int  # in the settings, from 1
    faults: Faults  # one, or an injection's Q and P
    first: int
    end: float


def _placed(number: int, incident: Incident, faults: Faults) -> Placed:
    first, lasts = int(ticks(incident.time_s)), incident.duration_s
    return Placed(number, faults, first, first + int(ticks(lasts)) if lasts else np.inf)


def _one_of(choices: Ints, what: str, number: int, seed: int) -> int:
    if not len(choices):
        raise InputError(f"incidents: number {number} fits no {what}. Check its bus and to_bus.")
    return int(generator(seed, "incidents", number).choice(choices))


def _fault(incident: Incident, which: int) -> Fault:
    kind = _HYPOTHESES.get(incident.cause) or getattr(H, incident.cause.upper())
    size_pct = incident.size_pct or _USUAL_SIZE_PCT.get(incident.cause, 0.0)
    return Fault(kind, which, size_pct / 100)


def _of_node(incident: Incident, network: Network, number: int, seed: int) -> Faults:
    nodes = np.setdiff1d(np.arange(network.size), network.ref)
    if incident.bus is not None:
        nodes = np.flatnonzero(network.bus_numbers == incident.bus)
    node, base = _one_of(nodes, "bus", number, seed), network.case.base_mva
    sizes = {H.SUSCEPTANCE: incident.q_mvar / base, H.CONDUCTANCE: incident.p_mw / base}
    faults = tuple(Fault(kind, node, size) for kind, size in sizes.items() if size)
    return faults or (Fault(H.SUSCEPTANCE, node, _USUAL_SHUNT * network.typical_load),)


def _of_branch(incident: Incident, network: Network, number: int, seed: int) -> Faults:
    named, is_switch = {incident.bus, incident.to_bus} - {None}, incident.cause == "switch"
    branches = np.flatnonzero(network.closed)
    if is_switch:
        branches = np.append(branches[: None if named else 0], closable(network))
    ends = network.bus_numbers[np.column_stack([network.from_node, network.to_node])]
    fitting = branches[[named <= set(ends[branch]) for branch in branches]]
    fault = _fault(incident, _one_of(fitting, "branch", number, seed))
    return (fault._replace(size=1.0 * ~network.closed[fault.which]) if is_switch else fault,)


def network_incidents(incidents: Sequence[Incident], network: Network, seed: int) -> list[Placed]:
    return [
        _placed(
            n, each, (_of_node if each.cause == "injection" else _of_branch)(each, network, n, seed)
        )
        for n, each in enumerate(incidents, 1)
        if each.cause not in METER_CAUSES
    ]


def stages(placed: Sequence[Placed], span: range) -> Iterator[tuple[slice, Faults]]:
    """The rows of a span, cut wherever the network changes, and the faults that it then has."""
    changes = {int(tick) for each in placed for tick in each[2:] if span.start < tick < span.stop}
    for first, end in pairwise(sorted({span.start, span.stop, *changes})):
        faults = (f for each in placed if each.first <= first < each.end for f in each.faults)
        yield slice(first - span.start, end - span.start), tuple(faults)


class MeterIncidents:
    """Spoils one plan's reports. `held` is all that it remembers, for a checkpoint."""

    def __init__(
        self, incidents: Sequence[Incident], network: Network, meters: Meters, seed: int
    ) -> None:
        self._is_angle, self.placed = meters.are(*ANGLES), []
        buses, far = network.bus_numbers, meters.far_node(network)
        for number, each in enumerate(incidents, 1):
            if each.cause in METER_CAUSES:
                fits = KIND_NAMES[meters.kind] == each.kind if each.kind else meters.are(*POWERS)
                fits &= (meters.source == each.source) | (each.source == "any")
                fits &= (buses[meters.node] == each.bus) | (each.bus is None)
                fits &= (far >= 0) & (buses[far] == each.to_bus) | (each.to_bus is None)
                meter = _one_of(np.flatnonzero(fits), "meter of a plan", number, seed)
                self.placed.append(_placed(number, each, (_fault(each, meter),)))
        #: The value at which each incident's meter is stuck, or which it has spiked to.
        self.held: Floats = np.full(len(self.placed), np.nan)

    def spoilt(self, reports: Reports) -> Reports:
        """Call it for consecutive spans. Each meter's reports must be in the order of time."""
        if not self.placed:
            return reports
        value, tick = reports.value.copy(), np.rint(reports.sampled * TICKS_PER_S)
        for at, (_, (fault,), first, end) in enumerate(self.placed):
            own = reports.meter == fault.which
            during = np.flatnonzero(own & (first <= tick) & (tick < end))
            if fault.kind == H.SPIKE:
                during = during[: int(np.isnan(self.held[at]))]
            if fault.kind in (H.STUCK, H.SPIKE) and len(during) and np.isnan(self.held[at]):
                self.held[at] = value[during[0]]
            if fault.kind in (H.STUCK, H.SILENT):
                value[during] = self.held[at]
            else:
                value[during] += fault.size * (
                    1.0 if self._is_angle[fault.which] else value[during]
                )
        return replace(reports, value=value)[~np.isnan(value)]
