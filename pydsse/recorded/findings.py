"""What is kept in memory of an estimation run, however long the recording is."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pydsse.grid.network import Network
from pydsse.io.times import Clock
from pydsse.recorded.overview import Overview


@dataclass(frozen=True, eq=False, repr=False)
class EstimateFindings:
    checks: pd.DataFrame
    suspects: pd.DataFrame
    meters: pd.DataFrame
    run: dict[str, Any]
    events: pd.DataFrame
    _network: Network
    _overview: Overview
    _clock: Clock
