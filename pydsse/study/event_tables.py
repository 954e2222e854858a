"""A study's events against the incidents that it simulated."""

from typing import Any

import numpy as np
import pandas as pd

from pydsse.arrays import Ints
from pydsse.events.monitor.log import Event
from pydsse.faults.branches import SWITCH
from pydsse.faults.kind import Fault
from pydsse.faults.meters import GAIN, SILENT, SPIKE
from pydsse.io.tables.clock import Clock
from pydsse.recorded.event_table import event_table, fault_row, fault_table
from pydsse.settings.schema import StudySettings
from pydsse.study.event_run import EventRun
from pydsse.study.incidents import Placed

_PLACE = ("cause", "kind", "bus", "to_bus", "branch", "meter", "size", "unit")
_AFTERMATH_S = 30.0  # an event that is raised this long after an incident still belongs to it
_COMPARED_S = 60.0  # of estimates before an incident, and after its event
_LEAST_TICKS = 8  # in each of those two times


class Scored:
    """One scenario's events and incidents."""

    def __init__(
        self, run: EventRun, incidents: list[Placed], outages: Ints, settings: StudySettings
    ) -> None:
        """`outages` has rows of a meter, and the first and the end tick of its silence."""
        self._outages = [Placed(0, (Fault(SILENT, m),), a, b) for m, a, b in outages.tolist()]
        self._run, self._incidents, self._duration_s = run, sorted(incidents), settings.duration_s
        self._seconds = settings.ticks.seconds
        self._aftermath_s = max(_AFTERMATH_S, self._seconds(_LEAST_TICKS))
        self._compared_s = max(_COMPARED_S, self._seconds(_LEAST_TICKS))
        self._network, self._meters = run.stream.network, run.stream.meters
        self._events = sorted(run.events.values(), key=lambda event: event.number)

    def _during(self, event: Event, incident: Placed) -> bool:
        """Whether it was raised after the incident began, and dates itself before its end."""
        is_spike = incident.faults[0].kind == SPIKE
        end = self._seconds(incident.first if is_spike else incident.end) + self._aftermath_s
        return bool(self._seconds(incident.first) <= event.raised and event.start < end)

    def _names(self, event: Event, incident: Placed) -> bool:
        own, true = event.fault, incident.faults[0]
        if true.cause == "phase":  # one wrong connection can move several meters
            return self._during(event, incident) and own[:2] in [
                fault[:2] for fault in incident.faults
            ]
        is_same = (own.cause, own.which) == (true.cause, true.which)
        return (
            is_same
            and self._during(event, incident)
            and (true.kind != SWITCH or own.size == true.size)
        )

    def _lists(self, event: Event, incident: Placed) -> bool:
        rivals = event.alternatives.replace(" and ", "; ").split("; ")
        return incident.faults[0].label(self._network, self._meters) in rivals

    def _verdict(self, event: Event) -> str:
        under_way = [each for each in self._incidents if self._during(event, each)]
        if any(self._names(event, each) for each in under_way + self._outages):
            return "right"
        if any(self._lists(event, each) for each in under_way):
            return "listed"
        return "wrong" if under_way else "false"

    def events(self) -> pd.DataFrame:
        table = event_table(self._events, self._network, self._meters, Clock())
        verdict = pd.Series(map(self._verdict, self._events), dtype=object)
        return table.assign(verdict=verdict, device=table.pop("device"))

    def _errors(self, name: str, first_s: float, end_s: float) -> dict[str, float]:
        run = self._run
        bins = slice(max(int(np.ceil(first_s / run.bin_s)), 0), int(end_s / run.bin_s))
        count, flows, vm = run.errors[:, bins].sum(axis=1)
        flows, vm = np.sqrt(np.array([flows, vm]) / (count or np.nan))
        base = self._network.case.base_mva
        return {f"flow_error_{name}_mw": base * flows, f"vm_error_{name}_pu": vm}

    def _outcome(self, incident: Placed) -> dict[str, Any]:
        """It is judged by its first event, leaving aside those that name other incidents."""
        own = [e for e in self._events if self._during(e, incident)]
        own = [e for e in own if self._names(e, incident) or self._verdict(e) != "right"]
        onset, end = (
            self._seconds(incident.first),
            min(self._seconds(incident.end), self._duration_s),
        )
        row = {"outcome": "missed", "named": "", "delay_s": np.nan}
        if own:
            is_listed = "listed" if self._lists(own[0], incident) else "wrong"
            row["outcome"] = "right" if self._names(own[0], incident) else is_listed
            row["named"] = own[0].fault.label(self._network, self._meters)
            row["delay_s"] = own[0].raised - onset
        raised = own[0].raised if own else onset
        before = self._errors("before", onset - self._compared_s, onset)
        return row | before | self._errors("after", raised, min(raised + self._compared_s, end))

    def incidents(self) -> pd.DataFrame:
        faults = [each.faults[0] for each in self._incidents]
        # A spike is simulated as a share of the reading, as a gain is.
        shares = [f._replace(kind=GAIN) if f.kind == SPIKE else f for f in faults]
        rows = [fault_row(share, self._network, self._meters) for share in shares]
        table = fault_table(rows, _PLACE, self._network)
        table["cause"] = [fault.cause for fault in faults]
        table.insert(0, "time", [self._seconds(each.first) for each in self._incidents])
        return pd.concat([table, pd.DataFrame(map(self._outcome, self._incidents))], axis=1)

    def summary(self) -> dict[str, float]:
        """False events are counted over the time in which no incident was under way."""
        step_s = max(1.0, self._seconds(1))
        time = np.arange(step_s / 2, self._duration_s, step_s)
        probes = [Event(start=each, raised=each) for each in time if self._incidents]
        troubled = sum(
            any(self._during(probe, each) for each in self._incidents) for probe in probes
        )
        healthy_h = (self._duration_s - troubled * step_s) / 3_600
        false = sum(self._verdict(event) == "false" for event in self._events)
        found = pd.DataFrame(map(self._outcome, self._incidents), columns=["outcome", "delay_s"])
        is_right = found["outcome"] == "right"
        return {
            "false_events_per_hour": false / healthy_h if healthy_h > 0 else np.nan,
            "events_right_pct": 100 * is_right.mean(),
            "events_wrong_pct": 100 * (found["outcome"] == "wrong").mean(),
            "event_delay_s": float(found["delay_s"][is_right].astype(float).mean()),
        }
