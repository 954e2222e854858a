"""Weeks of loads from SimBench's profiles of homes, firms and PV, which the project does not ship.

`PYDSSE_SIMBENCH` names a folder with its LoadProfile.csv and RESProfile.csv. The PyPI package
`simbench` has them in `networks/1-complete_data-mixed-all-0-sw`.
"""

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from pydsse.arrays import Complexes, Floats
from pydsse.grid.network import Network

ZONE, STEP_S = "Europe/Berlin", 900.0
#: The Monday on which five weeks begin. The clocks change in both, and both have holidays.
SEASONS = {"spring": "2016-03-07", "autumn": "2016-10-03"}
_HOMES, _WITH_PV = 0.6, 0.25  # shares of the buses
_PROFILES_A_BUS, _PV_PEAK = 2, 4.0  # the peak is a multiple of the bus's mean consumption


def folder() -> Path:
    if not (given := os.environ.get("PYDSSE_SIMBENCH")):
        raise SystemExit(__doc__)
    return Path(given)


@cache
def _weeks(name: str, season: str) -> pd.DataFrame:
    """Its rows are in local time, with the hour that the clocks skip left out."""
    start, new_year = (pd.Timestamp(day, tz=ZONE) for day in (SEASONS[season], "2016-01-01"))
    skipped = range(1, 1 + round((start - new_year).total_seconds() / STEP_S))
    return pd.read_csv(folder() / name, sep=";", skiprows=skipped, nrows=35 * 96, index_col=0)


def load_model(
    network: Network, season: str, seed: int, level: float
) -> Callable[[Floats, Complexes], Complexes]:
    """Each load is of homes or of firms, and consumes this share of the case's in the mean."""
    loads, sun = (
        _weeks("LoadProfile.csv", season),
        _weeks("RESProfile.csv", season).filter(like="PV"),
    )
    names = [name.removesuffix("_pload") for name in loads if name.endswith("_pload")]
    homes = [name for name in names if name.startswith(("H0", "lv_"))]
    firms = [name for name in names if name[0] in "GL" and name[2] == "-"]
    p, q = ((loads[[f"{n}_{part}load" for n in homes + firms]]).to_numpy() for part in "pq")
    random, size = np.random.default_rng(seed), network.size
    of_home = random.integers(len(homes), size=(_PROFILES_A_BUS, size))
    of_firm = len(homes) + random.integers(len(firms), size=(_PROFILES_A_BUS, size))
    chosen = np.where(random.random(size) < _HOMES, of_home, of_firm)
    panel, peak = (
        random.integers(sun.shape[1], size=size),
        _PV_PEAK * (random.random(size) < _WITH_PV),
    )
    p, q, pv = p / p.mean(axis=0), q / np.abs(q).mean(axis=0), sun.to_numpy()
    mean = level * network.load * network.case.base_mva

    def at(time: Floats, _: Complexes) -> Complexes:
        rows = np.rint(time / STEP_S).astype(int)
        active = p[rows][:, chosen].mean(axis=1) - peak * pv[rows][:, panel]
        return mean.real * active + 1j * mean.imag * q[rows][:, chosen].mean(axis=1)

    return at
