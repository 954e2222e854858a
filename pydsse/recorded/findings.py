"""What is kept in memory of an estimation run, however long the recording is."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pydsse.grid.network import Network


@dataclass(frozen=True, eq=False, repr=False)
class EstimateFindings:
    checks: pd.DataFrame
    suspects: pd.DataFrame
    meters: pd.DataFrame
    run: dict[str, Any]
    _network: Network
    _profile: pd.DataFrame  # the last good estimate, and each bus's lowest and highest voltage
