"""`observe`: what a set of readings can see."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pydsse.api.inputs import open_inputs, warn
from pydsse.api.site import takes_site
from pydsse.io.cases.loading import CaseLike
from pydsse.io.meters.columns import meter_table, node_columns
from pydsse.io.readings.sources import Sources
from pydsse.io.tables.dialect import DateOrder, Decimal, Dialect
from pydsse.io.tables.table import TableLike
from pydsse.metering.meters import POSITIONS
from pydsse.recorded.plausibility import uncertain_directions
from pydsse.settings.build import make_model
from pydsse.settings.schema import EstimatorSettings


@dataclass(frozen=True, eq=False, repr=False)
class Observation:
    """What `observe` returns.

    Attributes:
        observable: Whether the readings determine every voltage.
        grl: The global redundancy level, which is readings ÷ states.
        buses: Each bus's observable island, and whether its voltage is determined.
        meters: For each meter, whether it is critical, its critical set and its innovation index.
        add: Meters that would make the network observable or, if it is, that would back up its
            critical meters.
    """

    observable: bool
    grl: float
    buses: pd.DataFrame
    meters: pd.DataFrame
    add: pd.DataFrame


@takes_site()
def observe(
    case: CaseLike,
    readings: Sources | None = None,
    *,
    meters: TableLike | None = None,
    zero_injection: bool = True,
    pseudo: bool = False,
    decimal: Decimal | None = None,
    date_order: DateOrder | None = None,
    timezone: str | None = None,
) -> Observation:
    """Find the observable islands, critical readings and critical sets of a set of meters.

    Args:
        case: A MATPOWER case name, a path, an `mpc` dictionary or a `Case`; or a site file.
        readings: A DataFrame or a file, as for `estimate`. The values are not used.
        meters: A meter list, as for `estimate`.
        zero_injection: Whether to count buses without load or meter as known to inject nothing.
        pseudo: Whether to count a forecast of each unmetered load as a reading.
        decimal, date_order, timezone: As for `estimate`.

    Example:
        >>> seen = pydsse.observe("case33bw", "examples/snapshot.csv")
        >>> critical = seen.meters[seen.meters["critical"]]
    """
    dialect = Dialect(decimal, date_order, timezone)
    _, network, recording, *_ = open_inputs(case, readings, meters, dialect, judge=False)
    settings = EstimatorSettings(zero_injection=zero_injection, pseudo=pseudo)
    measuring = recording.meters[~recording.meters.are(*POSITIONS)]
    model = make_model(network, measuring, recording.sigma[: len(measuring)], settings)
    analysis, every = model.observability, model.system.meters
    unobservable, redundancy = analysis.unobservable(), analysis.redundancy
    observable = not unobservable.any()
    if analysis.cause:
        warn([analysis.cause.strip()])
    elif observable:
        warn(uncertain_directions(model))
    member = np.zeros(len(every), dtype=np.int64)
    for number, members in enumerate(redundancy.critical_sets, 1):
        member[members] = number
    columns: dict[str, Any] = {
        "critical": redundancy.critical,
        "critical_set": pd.arrays.IntegerArray(member, member == 0),
        "innovation_index": model.innovation_index() if observable else np.nan,
    }
    add = every[redundancy.critical] if observable else analysis.restoring_meters()
    buses = {
        **node_columns(network, np.arange(network.shown)),
        "island": analysis.islands() + 1,
        "observable": ~unobservable,
    }
    return Observation(
        observable=observable,
        grl=len(every) / network.state_count,
        buses=pd.DataFrame(buses),
        meters=meter_table(network, every).assign(**columns),
        add=meter_table(network, add).drop(columns=["meter", "source"]),
    )
