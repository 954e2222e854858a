"""`fit_loads`: OU parameters from recorded injections."""

from typing import Any

import pandas as pd

from pydsse.errors import InputError
from pydsse.grid.network import Network
from pydsse.io.cases import CaseLike, load_case
from pydsse.io.numbers import Decimal
from pydsse.io.readings import Dialect, read_series
from pydsse.io.tables import TableLike
from pydsse.io.times import DateOrder
from pydsse.loads.fitting import fit_ou
from pydsse.metering.meters import INJECTIONS, KIND_NAMES


def fit_loads(
    readings: TableLike,
    *,
    case: CaseLike | None = None,
    decimal: Decimal | None = None,
    date_order: DateOrder | None = None,
    timezone: str | None = None,
) -> pd.DataFrame:
    """A row for each recorded injection: `mean`, `theta`, `sd` and `sigma` with 95% intervals.

    Powers are in MW or MVAr, positive into the network. `sd` is the stationary deviation and
    `sigma` the σ of the OU equation. `verdict` is "ok", "too short", "too slow", "not OU" or
    "no drift". Pass the table as the setting `loads`, which takes the rows that are "ok".
    `case` is needed only for readings in pu.
    """
    network = None if case is None else Network(load_case(case))
    series = read_series(readings, network, Dialect(decimal, date_order, timezone))
    rows = []
    for place in sorted(series, key=lambda place: (place.bus, place.kind)):
        if place.kind in INJECTIONS:
            reports = series[place]
            fit = fit_ou(reports.sampled, reports.value, reports.sigma)
            row: dict[str, Any] = {"bus": place.bus, "kind": KIND_NAMES[place.kind]}
            row |= {"n_readings": len(reports), "verdict": fit.verdict}
            for name in ("mean", "theta", "sd", "sigma"):
                row |= zip((name, f"{name}_low", f"{name}_high"), getattr(fit, name), strict=True)
            rows.append(row)
    if not rows:
        raise InputError("The readings hold no injections. fit needs rows of kind p_inj or q_inj.")
    return pd.DataFrame(rows)
