"""Reads a metering plan of the user's own."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from pydsse.grid.network import Network
from pydsse.io.meters.columns import ALIASES, MeterReader
from pydsse.io.meters.meter_list import mapped
from pydsse.io.meters.places import usual_phase
from pydsse.io.tables.chunks import Chunk, TableForm, tidy
from pydsse.io.tables.numbers import Numbers
from pydsse.io.tables.table import Table
from pydsse.metering.meters import AMI, PMU, POSITIONS, SCADA
from pydsse.metering.plans import Plan

_SETTINGS = ("sigma", "period_s", "offset_s", "jitter_s", "latency_s", "dropout", "batch_s")
_OPTIONAL = ("phase", "to_bus", "branch", "source", "meter", "unit", *_SETTINGS)
_LAYOUT = TableForm("plan", ("kind", "bus"), _OPTIONAL, ALIASES)
_SOURCES = {"": SCADA, SCADA: SCADA, PMU: PMU, "upmu": PMU, "μpmu": PMU, AMI: AMI}


def read_plan(path: str, network: Network) -> Plan:
    """A row for each meter. An empty setting takes the study's default."""
    table = Table(path, _LAYOUT)
    errors, whole = table.errors, Chunk.joined(list(table.chunks()))
    rows, columns = whole.rows, whole.columns
    numbers, blank = Numbers(errors), np.full(len(rows), None)
    numbers.learn(*(columns[name] for name in _SETTINGS if name in columns))
    own = {name: numbers.read(columns.get(name, blank), name, rows) for name in _SETTINGS}
    own = {name: own[name] for name in _SETTINGS if name != "batch_s" or name in columns}
    for name, values in own.items():
        if name in ("sigma", "period_s"):
            errors.add(rows[values <= 0], f"{name} must be above 0")
        else:
            errors.add(rows[values < 0], f"{name} must not be negative")
    errors.add(rows[own["dropout"] >= 1], "dropout is a share, and must be below 1")
    source = mapped(columns.get("source", blank), lambda text: _SOURCES.get(tidy(text), ""))
    errors.add(rows[source == ""], "source must be scada, pmu or ami")
    reader = MeterReader(network, errors, numbers)
    meter, factor = reader.read(whole)
    if reader.is_balanced:
        has_phase = mapped(columns.get("phase", blank), usual_phase) != ""
        errors.add(rows[has_phase], "the network is balanced, so a plan has no phase; empty it")
    is_position = np.isin(reader.places[0][meter], POSITIONS)
    errors.add(rows[is_position], "a study does not simulate readings of positions; drop this row")
    errors.raise_if_any()
    meters, to_pu = reader.meters()
    own["sigma"] = own["sigma"] * factor * to_pu[meter]
    planned = replace(meters[meter], source=source)
    return Plan(Path(path).stem, planned, own, tuple(table.notes), network.bus_of)
