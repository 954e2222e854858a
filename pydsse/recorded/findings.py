"""What is kept in memory of an estimation run, however long the recording is."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pydsse.grid.network import Network
from pydsse.io.tables.times import Clock
from pydsse.recorded.overview import Overview
from pydsse.recorded.verdicts import Verdicts


@dataclass(frozen=True, eq=False, repr=False)
class EstimateFindings:
    meters: pd.DataFrame
    run: dict[str, Any]
    events: pd.DataFrame
    _network: Network
    _overview: Overview
    _verdicts: Verdicts
    _clock: Clock
