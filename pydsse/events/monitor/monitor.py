"""Follows a stream of reports, raises and ends events, and says what estimators should assume.

It has a least-squares fit of its own, so the events are the same whichever method estimates, and
however often. Like an estimator it keeps nothing itself: the caller holds its state.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.estimation.model import Additions
from pydsse.events.fit.fitter import Fitter
from pydsse.events.monitor.inspection import Inspection, MonitorMemory, Policy
from pydsse.events.monitor.log import Event, EventLog
from pydsse.events.monitor.positions import Move, Stated, moves
from pydsse.events.rounds.cutting import Look, Rounds, RoundsState
from pydsse.events.search.evidence import Allowance, Round, Scatter
from pydsse.faults.injections import SUSCEPTANCE
from pydsse.faults.kind import Fault, Faults, Subject, as_handled
from pydsse.faults.mending import of_network
from pydsse.faults.meters import ERRATIC
from pydsse.grid.network import Network
from pydsse.metering.holding import SAME_TIME_S, Reports
from pydsse.metering.meters import POSITIONS, Kind, Meters


@dataclass(frozen=True, eq=False)
class MonitorState:
    rounds: RoundsState
    stated: Stated
    memory: MonitorMemory


class Assumption(NamedTuple):
    """From this time on, estimators should assume these faults."""

    time: float
    faults: Faults
    rivals: tuple[Faults, ...] = ()  # what may be so instead, or as well


def allowed_for(events: Iterable[Event], meters: Meters, now: float = np.inf) -> Faults:
    """What estimators assume of these events. `meters` are those that measure.

    A meter that is found bad `now` is still the estimator's own to judge at that time.
    """
    if not (acted := [event for event in events if event.acted_on]):
        return ()
    settled = as_handled(f for event in acted if event.raised < now for f in event.faults)
    # A shunt's Q goes with V², so with its bus's meter an inexact size would skew V.
    shunted = [fault.which for fault in settled if fault.kind == SUSCEPTANCE]
    beside = meters.are(Kind.Q_INJ) & np.isin(meters.node, shunted) & meters.reads_port
    settled += tuple(Fault(ERRATIC, meter) for meter in np.flatnonzero(beside).tolist())
    new = as_handled(f for event in acted if event.raised >= now for f in event.faults)
    metered = meters.node[meters.reads_port]
    of_case = tuple(f for f in new if f.kind.subject is not Subject.NODE or f.which not in metered)
    return settled + of_network(meters, of_case)


def rivals_of(events: Iterable[Event]) -> tuple[Faults, ...]:
    own = (each for event in events if len(event.rival_faults) for each in event.rivals)
    return tuple(dict.fromkeys(own))


class Noticed(NamedTuple):
    changes: list[Assumption]  # the first is what held before these reports
    events: list[Event]  # each time that one was raised, changed or ended


class Monitor:
    """`meters` end with any positions. A policy that raises no events still follows those."""

    def __init__(
        self, network: Network, meters: Meters, additions: Additions, policy: Policy
    ) -> None:
        self._meters, self._policy, self._in_case = meters, policy, Stated.of(network)
        self._at_first = Stated.at_first(network) if len(network.open_at_first) else self._in_case
        self.measuring = meters[~meters.are(*POSITIONS)]
        self.fitter = Fitter(network, self.measuring, additions, policy.impedance_sd)
        self._rounds = Rounds(self.measuring, self.fitter.quorum)

    def initial_state(self) -> MonitorState:
        count = len(self.measuring)
        levels: Floats = np.zeros(count)
        no_branches: Ints = np.zeros(0, dtype=int)
        rounds: dict[str, Round] = defaultdict(Round.blank)
        scatter, allowance = Scatter.at_first(count), Allowance.none(count)
        memory = MonitorMemory(
            EventLog(), rounds, scatter, levels, levels - np.inf, no_branches, allowance
        )
        return MonitorState(self._rounds.initial_state(), self._at_first, memory)

    def _assumption(
        self, time: float, stated: Stated, log: EventLog, now: float = np.inf
    ) -> Assumption:
        faults = stated.faults(self._in_case) + allowed_for(log.lasting, self.measuring, now)
        return Assumption(time, faults, rivals_of(log.events.values()) * self._policy.acts)

    def advance(
        self, state: MonitorState, reports: Reports, known: Reports
    ) -> tuple[MonitorState, Noticed]:
        """Take in reports in the order of their arrival. They must not end within one time.

        `known` has each meter's newest report before these.
        """
        noticed = Noticed([self._assumption(-np.inf, state.stated, state.memory.log)], [])
        if not self._policy.raises and len(self.measuring) == len(self._meters):
            return state, noticed
        stated, memory = state.stated, state.memory.copy()
        is_position = reports.meter >= len(self.measuring)
        known = known[known.meter >= len(self.measuring)]
        moved = list(moves(stated, self._meters, reports[is_position], known))
        rounds, looks = state.rounds, list[Look]()
        if self._policy.raises:
            rounds, looks = self._rounds.cut(rounds, reports[~is_position])
        inspection = Inspection(self.fitter, self._policy, memory, looks, noticed.events)
        inspection.stated = stated.faults(self._in_case)
        steps: list[Move | Look] = [*moved, *looks]
        round_s = state.rounds.round_s
        for each in sorted(steps, key=lambda each: each.time):
            told = len(noticed.events)
            if isinstance(each, Move):
                stated = each.stated
                inspection.moved(each, stated.faults(self._in_case), round_s)
            else:
                inspection.look(each)
                round_s = each.round_s
            if isinstance(each, Move) or len(noticed.events) > told:
                at_once = self._assumption(each.time, stated, memory.log, each.time)
                later = self._assumption(each.time + 2 * SAME_TIME_S, stated, memory.log)
                while noticed.changes[-1].time >= each.time:
                    noticed.changes.pop()
                noticed.changes.extend([at_once, later])
        return replace(state, rounds=rounds, stated=stated, memory=memory), noticed
