"""Events as the table that users get."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pydsse.events.monitor.log import Event, Withdrawn
from pydsse.faults.kind import Fault, Row, Subject
from pydsse.grid.network import Network
from pydsse.io.tables.times import Clock
from pydsse.metering.meters import Meters

_TEXTS = ("cause", "kind", "meter", "unit", "alternatives", "action")
_WHOLE = ("bus", "to_bus", "branch")
_COLUMNS = (
    *("start", "raised", "end", "cause", "kind", "bus", "to_bus", "branch", "meter"),
    *("size", "unit", "evidence", "alternatives", "action", "event"),
)


def fault_row(fault: Fault, network: Network, meters: Meters, reading: float = np.nan) -> Row:
    """A fault's `cause`, its place, and its `size` in its `unit`."""
    node, phase, branch = fault.kind.place(fault, network, meters)
    row: Row = {"cause": fault.cause, "bus": network.bus_label[node], "phase": phase, "meter": ""}
    row["to_bus"] = network.bus_label[network.far_end(node, branch)] if branch >= 0 else None
    row["branch"] = network.branch_label[branch] if branch >= 0 else None
    return row | fault.kind.columns(fault, network, meters, reading)


def fault_table(rows: list[Row], columns: Iterable[str], network: Network) -> pd.DataFrame:
    """With the same types whether it has rows or not."""
    types = dict.fromkeys(_WHOLE, "Int64") | dict.fromkeys(_TEXTS, object) | {"event": int}
    types |= dict.fromkeys(("bus", "to_bus") * network.case.has_names, object)
    if network.has_phases:
        columns = [each for name in columns for each in [name, "phase"][: 1 + (name == "bus")]]
        types |= dict.fromkeys(("phase", "branch"), object)
    return pd.DataFrame(
        {n: pd.Series([row[n] for row in rows], dtype=types.get(n, float)) for n in columns}
    )


def _action(event: Event) -> str:
    if isinstance(event, Withdrawn):
        return "withdrawn"
    if not event.acted_on:
        return "reported"
    return "left out" if event.fault.kind.subject is Subject.METER else "mended"


def event_table(
    events: Iterable[Event], network: Network, meters: Meters, clock: Clock
) -> pd.DataFrame:
    """Each event once, as it was last told, in the order in which they were raised."""
    latest = {event.number: event for event in events}
    rows = [
        event._asdict()
        | fault_row(event.fault, network, meters, event.reading)
        | {"action": _action(event), "event": number}
        for number, event in sorted(latest.items())
    ]
    table = fault_table(rows, _COLUMNS, network)
    for name in ("start", "raised", "end"):
        seconds = table[name].to_numpy()
        table[name] = pd.Series(clock.labels(np.nan_to_num(seconds))).where(~np.isnan(seconds))
    return table
