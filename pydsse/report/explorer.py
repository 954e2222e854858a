"""What the page that explores a feeder is given: its drawing, its estimates and its findings."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pydsse.grid.network import Network
from pydsse.io.meters.columns import meter_table, node_columns
from pydsse.metering.meters import OWN, Kind
from pydsse.recorded.stills import Album, Still, Stills
from pydsse.recorded.violations import voltage_limits
from pydsse.report.event_text import by_importance, event_sentences
from pydsse.report.network_plots import Drawing
from pydsse.report.violation_text import violation_line

_MOST_FINDINGS = 100


def _numbers(values: Any) -> Any:
    """As JSON can hold them."""
    own = np.asarray(values, dtype=float)
    return np.where(np.isfinite(own), own.round(6), np.array(None)).tolist()


def _bus_names(network: Network) -> list[str]:
    labels = network.bus_label[network.first_node]
    names = network.bus_name[network.first_node] if len(network.bus_name) else [""] * len(labels)
    return [
        f"{label}" + f" ({name})" * bool(name) for label, name in zip(labels, names, strict=True)
    ]


def _phases(network: Network, nodes: Any) -> list[str]:
    return list(map(str, node_columns(network, nodes).get("phase", [""] * len(nodes))))


def _meters(maker: Stills) -> dict[str, Any]:
    """A meter's `node` or `branch` is given if it reads just what the page shows there."""
    network, meters = maker.network, maker.meters
    row = np.full(len(network.closed) + 1, -1)
    row[maker.branches] = np.arange(len(maker.branches))
    is_sending = (np.append(network.from_node, -1)[meters.branch] == meters.node) & (
        meters.across == OWN
    )
    return {
        "name": np.where(meters.name == "", meters.labels(network), meters.name).tolist(),
        "kind": meter_table(network, meters)["kind"].tolist(),
        "unit": meters.units(network).tolist(),
        "bus": network.bus_of[meters.node].tolist(),
        "on": row[meters.branch].tolist(),
        "node": np.where(meters.are(Kind.VM) & (meters.across == OWN), meters.node, -1).tolist(),
        "branch": np.where(is_sending, row[meters.branch], -1).tolist(),
    }


def feeder_of(maker: Stills) -> dict[str, Any]:
    """Each table is a list for each of its columns."""
    network, branches, drawing = maker.network, maker.branches, Drawing(maker.network)
    nodes, ends = np.arange(network.shown), network.bus_of[[network.from_node, network.to_node]]
    ends, corner = ends[:, branches].T.tolist(), np.nanmin(drawing.position, axis=0)
    size = np.nanmax(drawing.position - corner, axis=0).clip(min=1e-12)
    size = size.max() if drawing.is_map else size
    return {
        "name": network.case.name,
        "is_map": bool(drawing.is_map),
        "n_rows": len(np.unique(drawing.position[:, 1])),
        "parts": list(maker.parts.items()),
        "most": maker.most,
        "buses": {
            "name": _bus_names(network),
            "place": _numbers((drawing.position - corner) / size),
        },
        "nodes": {
            "bus": network.bus_of[nodes].tolist(),
            "phase": _phases(network, nodes),
            "limits": _numbers(voltage_limits(network)),
        },
        "branches": {
            "name": list(map(str, network.branch_label[branches])),
            "phase": _phases(network, network.from_node[branches]),
            "ends": ends,
            "path": [_numbers((drawing.path(*own) - corner) / size) for own in ends],
            "rating": _numbers(network.rating_mva[branches]),
        },
        "meters": _meters(maker),
    }


def packed(stills: Sequence[Still]) -> dict[str, Any]:
    values = base64.b64encode(b"".join(still.values.tobytes() for still in stills)).decode()
    return {"time": [still.time for still in stills], "values": values}


def _seconds(time: Any) -> float | None:
    return None if pd.isna(time) else time.timestamp() if isinstance(time, pd.Timestamp) else time


def _finding(
    network: Network, row: dict[Any, Any], kind: str, text: str, time: Any
) -> dict[str, Any]:
    labels = network.bus_label[network.first_node].astype(str)
    buses = [at for n in ("bus", "to_bus") for at in np.flatnonzero(labels == str(row[n])).tolist()]
    is_over = kind == "event" and not pd.isna(row["end"])
    return {
        "kind": kind,
        "text": text,
        "time": _seconds(time),
        "buses": buses,
        "meter": row.get("meter", ""),
        "is_over": is_over,
    }


def findings_of(
    network: Network, events: pd.DataFrame | None, violations: pd.DataFrame | None
) -> list[dict[str, Any]]:
    """The weightiest events and the likeliest violations, each with its place and its time."""
    found = []
    if events is not None and len(events):
        own = by_importance(events[events["action"] != "withdrawn"])[:_MOST_FINDINGS]
        for at, row in enumerate(own.to_dict("records")):
            (text,) = event_sentences(own[at : at + 1], True, 1)
            found.append(_finding(network, row, "event", text, row["raised"]))
    if violations is not None and len(violations):
        for row in violations.nlargest(_MOST_FINDINGS, "probability").to_dict("records"):
            found.append(_finding(network, row, "violation", violation_line(row), row["time"]))
    return found


def recording_of(album: Album, origin_s: float, findings: list[dict[str, Any]]) -> dict[str, Any]:
    """As a live page gets its news."""
    stills = packed([still._replace(time=origin_s + still.time) for still in album.stills])
    return {"stills": stills, "findings": findings, "stride": album.stride}
