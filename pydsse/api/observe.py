"""`observe`: what a set of readings can see."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pydsse.grid.network import Network
from pydsse.io.cases import CaseLike, load_case
from pydsse.io.meters import meter_table
from pydsse.io.numbers import Decimal
from pydsse.io.readings import Dialect, read_readings
from pydsse.io.tables import TableLike
from pydsse.io.times import DateOrder
from pydsse.settings.build import make_scene
from pydsse.settings.schema import EstimatorSettings


@dataclass(frozen=True, eq=False, repr=False)
class Observation:
    """`buses` has each bus's observable island, `meters` each meter's redundancy.

    `add` lists meters that would make the network observable or, if it is, that would back up
    its critical meters.
    """

    observable: bool
    grl: float  # readings ÷ states
    buses: pd.DataFrame
    meters: pd.DataFrame
    add: pd.DataFrame


def observe(
    case: CaseLike,
    readings: TableLike,
    *,
    zero_injection: bool = True,
    pseudo: bool = False,
    decimal: Decimal | None = None,
    date_order: DateOrder | None = None,
    timezone: str | None = None,
) -> Observation:
    """Observable islands, critical readings and critical sets of the meters in `readings`."""
    network = Network(load_case(case))
    recording = read_readings(readings, network, Dialect(decimal, date_order, timezone))
    settings = EstimatorSettings(zero_injection=zero_injection, pseudo=pseudo)
    scene = make_scene(network, recording.meters, recording.typical.sigma, settings, False)
    analysis, meters = scene.observability, scene.system.meters
    unseen, redundancy = analysis.unseen(), analysis.redundancy
    member = np.zeros(len(meters), dtype=np.int64)
    for number, members in enumerate(redundancy.critical_sets, 1):
        member[members] = number
    columns: dict[str, Any] = {
        "critical": redundancy.critical,
        "critical_set": pd.arrays.IntegerArray(member, member == 0),
        "innovation_index": np.nan,
    }
    add = analysis.mending_meters() if unseen.any() else meters[redundancy.critical]
    if not unseen.any():
        columns["innovation_index"] = scene.innovation_index(recording.typical.sigma)
    buses = {"bus": network.bus_numbers, "island": analysis.islands() + 1, "observable": ~unseen}
    return Observation(
        observable=not unseen.any(),
        grl=len(meters) / network.state_count,
        buses=pd.DataFrame(buses),
        meters=meter_table(network, meters).assign(**columns),
        add=meter_table(network, add)[["kind", "bus", "to_bus", "branch"]],
    )
