"""Things that go wrong in the simulated world, for the events to be scored against."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints, Texts
from pydsse.errors import InputError
from pydsse.events.search.switches import closable
from pydsse.faults.injections import CONDUCTANCE, SUSCEPTANCE
from pydsse.faults.kind import Fault, Faults, Subject
from pydsse.faults.meters import SPIKE
from pydsse.faults.phases import LATERAL_PHASE, LOAD_PHASE, METER_PHASE, Rewiring
from pydsse.faults.registry import kind_of, simulated_kinds
from pydsse.faults.rewiring import beside
from pydsse.grid.network import Network
from pydsse.metering.holding import Reports
from pydsse.metering.meters import ANGLES, KIND_NAMES, NO_METERS, POWERS, Meters
from pydsse.metering.schedule import Ticks
from pydsse.settings.schema import METER_CAUSES, Incident, StudySettings
from pydsse.study.draws import generator

_USUAL_SHUNT = 3.0  # typical loads


class Placed(NamedTuple):
    """An incident at its place. It lasts from the tick `first` to before `end`."""

    number: int  # in the settings, from 1
    faults: Faults  # one, or an injection's Q and P
    first: int
    end: float


def _placed(number: int, incident: Incident, faults: Faults, ticks: Ticks) -> Placed:
    first, lasts = int(ticks.of(incident.time_s)), incident.duration_s
    return Placed(number, faults, first, first + int(ticks.of(lasts)) if lasts else np.inf)


def _one_of(choices: Ints, what: str, number: int, seed: int) -> int:
    if not len(choices):
        raise InputError(f"incidents: number {number} fits no {what}. Check its bus and to_bus.")
    return int(generator(seed, "incidents", number).choice(choices))


def _fault(incident: Incident, which: int) -> Fault:
    kind = simulated_kinds()[incident.cause]
    return Fault(kind, which, (incident.size_pct or kind.incident_pct or 0.0) / 100)


def _at(network: Network, nodes: Ints, bus: int | str | None) -> Bools:
    """Which of the nodes, of which -1 is none, belong to a bus; all if none is named."""
    return (nodes >= 0) & (network.bus_label[nodes].astype(str) == str(bus)) | (bus is None)


def _on_phase(names: Texts, incident: Incident) -> Bools:
    return (names == incident.phase) | (incident.phase is None)


def _of_node(incident: Incident, network: Network, number: int, seed: int) -> Faults:
    nodes = np.flatnonzero(network.may_inject & _on_phase(network.port_name, incident))
    nodes = nodes[_at(network, nodes, incident.bus)]
    nodes = np.setdiff1d(nodes, network.ref) if incident.bus is None else nodes
    node, base = _one_of(nodes, "bus", number, seed), network.case.base_mva
    if incident.cause != SUSCEPTANCE.cause:
        return (_fault(incident, node),)
    sizes = {SUSCEPTANCE: incident.q_mvar / base, CONDUCTANCE: incident.p_mw / base}
    faults = tuple(Fault(kind, node, size) for kind, size in sizes.items() if size)
    return faults or (Fault(SUSCEPTANCE, node, _USUAL_SHUNT * network.typical_load),)


def _named_branches(incident: Incident, network: Network) -> Bools:
    fits = np.ones(len(network.closed), dtype=bool)
    for bus in (incident.bus, incident.to_bus):
        fits &= _at(network, network.from_node, bus) | _at(network, network.to_node, bus)
    return fits & _on_phase(network.phase_name[network.from_node], incident)


def _of_branch(incident: Incident, network: Network, number: int, seed: int) -> Faults:
    is_named = incident.bus is not None or incident.to_bus is not None
    branches, is_switch = np.flatnonzero(network.closed), incident.cause == "switch"
    if is_switch:
        branches = np.append(branches[: None if is_named else 0], closable(network))
    if incident.cause == "tap" and network.has_phases:
        branches = branches[network.is_transformer[branches]]
    fitting = network.leader[branches[_named_branches(incident, network)[branches]]]
    fault = _fault(incident, _one_of(np.array([*dict.fromkeys(fitting)]), "branch", number, seed))
    return (fault._replace(size=1.0 * ~network.closed[fault.which]) if is_switch else fault,)


def _one_rewiring(
    choices: list[Faults], incident: Incident, where: tuple[Network, Meters], number: int, seed: int
) -> Faults:
    def fits(fault: Fault) -> bool:
        assert isinstance(fault.kind, Rewiring)
        phases = fault.kind.recorded_and_true(fault, *where)
        return any(
            incident.phase in (None, before) and incident.to_phase in (None, after)
            for before, after in (phases, phases[::-1])[: 1 + (fault.kind == LOAD_PHASE)]
        )

    fitting = np.flatnonzero([fits(faults[0]) for faults in choices])
    return choices[_one_of(fitting, "place that has another phase", number, seed)]


def _of_connection(incident: Incident, network: Network, number: int, seed: int) -> Faults:
    """With `to_bus` it is a lateral that hangs on another phase, and otherwise a bus's loads."""
    if incident.to_bus is None:
        buses = network.first_node[_at(network, network.first_node, incident.bus)]
        faults = [fault for node in buses for fault in LOAD_PHASE.moves(network, node)]
    else:
        branches = np.unique(network.leader[_named_branches(incident, network) & network.closed])
        faults = [fault for branch in branches for fault in LATERAL_PHASE.moves(network, branch)]
    return _one_rewiring([(f,) for f in faults], incident, (network, NO_METERS), number, seed)


def _concerns_meter(incident: Incident) -> bool:
    return incident.cause in METER_CAUSES or (incident.cause == "phase" and bool(incident.kind))


def network_incidents(settings: StudySettings, network: Network) -> list[Placed]:
    has_phases = any(each.cause == "phase" or each.phase for each in settings.incidents)
    if has_phases and not network.has_phases:
        raise InputError(f"incidents: {network.case.name} is balanced, and has no phases to name.")
    finders = {Subject.BRANCH: _of_branch, Subject.NODE: _of_node, Subject.WIRING: _of_connection}
    return [
        _placed(
            number,
            each,
            finders[kind_of(each.cause).subject](each, network, number, settings.seed),
            settings.ticks,
        )
        for number, each in enumerate(settings.incidents, 1)
        if not _concerns_meter(each)
    ]


def _fitting_meters(incident: Incident, network: Network, meters: Meters) -> Ints:
    fits = KIND_NAMES[meters.kind] == incident.kind if incident.kind else meters.are(*POWERS)
    fits &= (meters.source == incident.source) | (incident.source == "any")
    fits &= _at(network, meters.node, incident.bus) & _on_phase(meters.phases(network), incident)
    return np.flatnonzero(fits & _at(network, meters.far_node(network), incident.to_bus))


def rewired_meters(settings: StudySettings, network: Network, meters: Meters) -> list[Placed]:
    """A meter on another phase takes with it the others that read its phase at its place."""
    placed = []
    for number, each in enumerate(settings.incidents, 1):
        if each.cause == "phase" and each.kind:
            choices: list[Faults] = []
            for meter in _fitting_meters(each, network, meters):
                choices += METER_PHASE.moves(network, meters, beside(network, meters, meter, True))
            faults = _one_rewiring(choices, each, (network, meters), number, settings.seed)
            placed.append(_placed(number, each, faults, settings.ticks))
    return placed


def stages(placed: Sequence[Placed], span: range) -> Iterator[tuple[slice, Faults]]:
    """The rows of a span, cut wherever the network changes, and the faults that it then has."""
    changes = {int(tick) for each in placed for tick in each[2:] if span.start < tick < span.stop}
    for first, end in pairwise(sorted({span.start, span.stop, *changes})):
        faults = (f for each in placed if each.first <= first < each.end for f in each.faults)
        yield slice(first - span.start, end - span.start), tuple(faults)


class MeterIncidents:
    """Spoils one plan's reports. `held` is all that it remembers, for a checkpoint."""

    def __init__(self, settings: StudySettings, network: Network, meters: Meters) -> None:
        self._is_angle, self._ticks, self.placed = meters.are(*ANGLES), settings.ticks, []
        for number, each in enumerate(settings.incidents, 1):
            if each.cause in METER_CAUSES:
                fitting = _fitting_meters(each, network, meters)
                meter = _one_of(fitting, "meter of a plan", number, settings.seed)
                self.placed.append(_placed(number, each, (_fault(each, meter),), settings.ticks))
        #: The first value of each incident's meter since it began.
        self.held: Floats = np.full(len(self.placed), np.nan)

    def spoilt(self, reports: Reports) -> Reports:
        """Call it for consecutive spans. Each meter's reports must be in the order of time."""
        if not self.placed:
            return reports
        value, tick = reports.value.copy(), self._ticks.of(reports.sampled)
        for at, (_, (fault,), first, end) in enumerate(self.placed):
            own = reports.meter == fault.which
            during = np.flatnonzero(own & (first <= tick) & (tick < end))
            if fault.kind == SPIKE:
                during = during[: int(np.isnan(self.held[at]))]
            if len(during) and np.isnan(self.held[at]):
                self.held[at] = value[during[0]]
            is_angle = bool(self._is_angle[fault.which])
            value[during] = fault.kind.spoilt(fault, value[during], self.held[at], is_angle)
        return replace(reports, value=value)[~np.isnan(value)]
