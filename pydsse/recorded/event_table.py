"""Events as the table that users get."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pydsse.events.monitor.log import Event
from pydsse.faults.kind import FACTORS, OF_BRANCH, OF_METER, REWIRINGS, Fault, H
from pydsse.faults.labels import place_of
from pydsse.faults.rewiring import recorded_and_true
from pydsse.grid.network import Network
from pydsse.io.meters.columns import default_units
from pydsse.io.tables.times import Clock
from pydsse.metering.meters import ANGLES, KIND_NAMES, Meters

_KINDS = {H.TAP: "tap", H.IMPEDANCE: "z", H.RESISTANCE: "r", H.REACTANCE: "x"}
_TEXTS = ("cause", "kind", "meter", "unit", "alternatives", "action")
_WHOLE = ("bus", "to_bus", "branch")
_COLUMNS = (
    *("start", "raised", "end", "cause", "kind", "bus", "to_bus", "branch", "meter"),
    *("size", "unit", "evidence", "alternatives", "action", "event"),
)
#: An error is given as a share of the reading unless it is this many times as large.
_OUT_OF_PROPORTION = 2.0

Row = dict[str, Any]


def _size(fault: Fault, network: Network, meters: Meters, reading: float) -> Row:
    if fault.kind in REWIRINGS:
        phase = recorded_and_true(fault, network, meters)[1]
        kind = {H.LOAD_PHASE: "load", H.BRANCH_PHASE: "branch"}.get(H(fault.kind))
        return {"size": np.nan, "unit": f"phase {phase}"} | ({"kind": kind} if kind else {})
    if fault.kind in OF_METER:
        return _meter_size(fault, network, meters[fault.which : fault.which + 1], reading)
    if fault.kind == H.SWITCH:
        return {"kind": "status", "size": fault.size, "unit": "closed" if fault.size else "open"}
    if fault.kind in OF_BRANCH:
        return {"kind": _KINDS[H(fault.kind)], "size": 100 * fault.size, "unit": "%"}
    is_reactive = fault.kind == H.SUSCEPTANCE or abs(fault.reactive) > abs(fault.size)
    size = fault.reactive if is_reactive and fault.kind != H.SUSCEPTANCE else fault.size
    row: Row = {"kind": "q_inj", "unit": "MVAr"} if is_reactive else {"kind": "p_inj", "unit": "MW"}
    return row | {"size": size * network.case.base_mva}


def fault_row(fault: Fault, network: Network, meters: Meters, reading: float = np.nan) -> Row:
    """A fault's `cause`, its place, and its `size` in its `unit`."""
    row: Row = {"cause": fault.cause, "meter": "", "to_bus": None, "branch": None}
    if fault.kind in (*OF_METER, H.METER_PHASE):
        row |= {"kind": KIND_NAMES[meters.kind[fault.which]], "meter": meters.name[fault.which]}
    node, phase, branch = place_of(fault, network, meters)
    row |= {"bus": network.bus_label[node], "phase": phase}
    if branch >= 0:
        far = network.from_node[branch] + network.to_node[branch] - node
        row |= {"to_bus": network.bus_label[far], "branch": network.branch_label[branch]}
    return row | _size(fault, network, meters, reading)


def _meter_size(fault: Fault, network: Network, meter: Meters, reading: float) -> Row:
    """`reading` is what the meter typically read, with its error."""
    if fault.kind in (H.SILENT, H.UNEXPLAINED):
        return {"size": np.nan, "unit": ""}
    if fault.kind in (*FACTORS, H.REVERSED):
        return {"size": 100 * fault.size, "unit": "%"}
    right = reading - fault.size
    is_share = fault.cause == "bias" and abs(fault.size) < _OUT_OF_PROPORTION * abs(right)
    if is_share and not meter.are(*ANGLES)[0]:
        return {"size": 100 * fault.size / right, "unit": "%"}
    scale, unit = meter.unit_scale(network)[0], default_units(network, meter)[0]
    return {"size": fault.size * scale, "unit": unit}


def fault_table(rows: list[Row], columns: Iterable[str], network: Network) -> pd.DataFrame:
    """With the same types whether it has rows or not."""
    types = dict.fromkeys(_WHOLE, "Int64") | dict.fromkeys(_TEXTS, object) | {"event": int}
    if network.has_phases:
        columns = [each for name in columns for each in [name, "phase"][: 1 + (name == "bus")]]
        types |= dict.fromkeys(("phase", "branch", *_WHOLE * network.case.has_names), object)
    return pd.DataFrame(
        {n: pd.Series([row[n] for row in rows], dtype=types.get(n, float)) for n in columns}
    )


def _action(event: Event) -> str:
    if not event.acted_on:
        return "reported"
    return "left out" if event.fault.kind in OF_METER else "mended"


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
