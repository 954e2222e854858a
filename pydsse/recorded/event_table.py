"""Events as the table that users get."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pydsse.events.monitor.log import Event, Withdrawn
from pydsse.faults.kind import Fault, Faults, Row, Subject
from pydsse.faults.meters import AtMeter
from pydsse.grid.network import Network
from pydsse.io.meters.columns import with_bus_names
from pydsse.io.tables.clock import Clock
from pydsse.metering.meters import Meters

_TEXTS = ("cause", "kind", "meter", "unit", "alternatives", "action", "device")
_WHOLE = ("bus", "to_bus", "branch")
_COLUMNS = (
    *("start", "raised", "end", "cause", "kind", "bus", "to_bus", "branch", "meter"),
    *("size", "unit", "evidence", "alternatives", "action", "event", "device"),
)
#: The `kind` of a row that is about several channels of one device.
DEVICE = "device"


def fault_row(fault: Fault, network: Network, meters: Meters, reading: float = np.nan) -> Row:
    """A fault's `cause`, its place, and its `size` in its `unit`."""
    node, phase, branch = fault.kind.place(fault, network, meters)
    bus = network.bus_label[node] if node >= 0 else None
    row: Row = {"cause": fault.cause, "bus": bus, "phase": phase, "meter": "", "device": ""}
    if node >= 0 and isinstance(fault.kind, AtMeter):
        row["device"] = meters.device[fault.which]
    row["to_bus"] = network.bus_label[network.far_end(node, branch)] if branch >= 0 else None
    row["branch"] = network.branch_label[branch] if branch >= 0 else None
    return row | fault.kind.columns(fault, network, meters, reading)


def group_row(faults: Faults, network: Network, meters: Meters, reading: float = np.nan) -> Row:
    """The same for several channels of a device, or the phases of a shunt."""
    rows = [fault_row(fault, network, meters, reading) for fault in faults]
    if len(rows) == 1:
        return rows[0]
    if not isinstance(faults[0].kind, AtMeter):
        return rows[0] | {"phase": "", "size": sum(row["size"] for row in rows)}
    named = [
        row["meter"] or meters[f.which : f.which + 1].labels(network)[0]
        for row, f in zip(rows, faults, strict=True)
    ]
    whole = rows[0] | {"kind": DEVICE, "meter": ", ".join(sorted(named)), "phase": ""}
    if len({(row["to_bus"], row["branch"]) for row in rows}) > 1:
        whole |= {"to_bus": None, "branch": None}
    if faults[0].kind.subject is Subject.WIRING:
        true = {row["phase"]: row["unit"].removeprefix("phase ") for row in rows}
        whole |= {"phase": " ".join(true), "unit": f"phase {' '.join(true.values())}"}
    elif faults[0].kind.varies:
        whole |= {"size": np.nan, "unit": ""}
    return whole


def _column(cells: list[Any], kind: Any) -> Any:
    """pandas would take a bare array of texts as its own type for those, but not an empty one."""
    if kind is object:
        return pd.Index(cells, dtype=object)
    return pd.array(cells, kind) if kind == "Int64" else np.array(cells, dtype=kind)


def _fault_columns(rows: list[Row], columns: Iterable[str], network: Network) -> dict[str, Any]:
    types = dict.fromkeys(_WHOLE, "Int64") | dict.fromkeys(_TEXTS, object) | {"event": int}
    types |= dict.fromkeys(("bus", "to_bus") * network.case.has_names, object)
    if network.has_phases:
        columns = [each for name in columns for each in [name, "phase"][: 1 + (name == "bus")]]
    types |= dict.fromkeys(("phase", "branch") * (network.branch_label.dtype == object), object)
    return {name: _column([row[name] for row in rows], types.get(name, float)) for name in columns}


def fault_table(rows: list[Row], columns: Iterable[str], network: Network) -> pd.DataFrame:
    """With the same types whether it has rows or not."""
    return with_bus_names(pd.DataFrame(_fault_columns(rows, columns, network)), network)


def _action(event: Event) -> str:
    if isinstance(event, Withdrawn):
        return "withdrawn"
    if not event.acted_on:
        return "reported"
    kind = event.fault.kind
    return "left out" if kind.subject is Subject.METER and not kind.is_undone else "mended"


def event_table(
    events: Iterable[Event], network: Network, meters: Meters, clock: Clock
) -> pd.DataFrame:
    """Each event once, as it was last told, in the order in which they were raised."""
    latest = {event.number: event for event in events}
    rows = [
        event._asdict()
        | group_row(event.faults, network, meters, event.reading)
        | {"action": _action(event), "event": number}
        for number, event in sorted(latest.items())
    ]
    columns = _fault_columns(rows, _COLUMNS, network)
    for name in ("start", "raised", "end"):
        labels = clock.labels(np.nan_to_num(seconds := columns[name]))
        columns[name] = pd.Index(labels).where(~np.isnan(seconds))
    return with_bus_names(pd.DataFrame(columns), network)
