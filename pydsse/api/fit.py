"""`fit_loads`: the model and the parameters of each load, from recorded injections."""

from typing import Any

import pandas as pd

from pydsse.api.inputs import warn
from pydsse.api.site import takes_site
from pydsse.errors import InputError
from pydsse.grid.build import build_network
from pydsse.io.cases.loading import CaseLike, load_case
from pydsse.io.readings.recording import read_series
from pydsse.io.readings.sources import Sources
from pydsse.io.tables.dialect import DateOrder, Decimal, Dialect
from pydsse.io.tables.table import TableLike
from pydsse.loads.record import Record
from pydsse.loads.selection import fit_load
from pydsse.metering.holding import Reports
from pydsse.metering.meters import INJECTIONS, KIND_NAMES


def _with_intervals(owner: object, *names: str) -> dict[str, float]:
    return {
        name + suffix: number
        for name in names
        for suffix, number in zip(("", "_low", "_high"), getattr(owner, name), strict=True)
    }


def _fitted(reports: Reports) -> dict[str, Any]:
    """The columns of one injection's row."""
    fit = fit_load(Record(reports.sampled, reports.value, reports.sigma))
    return {
        "n_readings": len(reports),
        "verdict": fit.verdict,
        **_with_intervals(fit.whole, "mean", "theta", "sd", "sigma"),
        "model": fit.model,
        **_with_intervals(fit, "jump_rate", "jump_sd"),
        "n_spikes": fit.spikes,
    }


@takes_site()
def fit_loads(
    readings: Sources,
    *,
    meters: TableLike | None = None,
    case: CaseLike | None = None,
    decimal: Decimal | None = None,
    date_order: DateOrder | None = None,
    timezone: str | None = None,
) -> pd.DataFrame:
    """Fit a model of its drift and its jumps to each recorded injection.

    Args:
        readings: A DataFrame or a file, as for `estimate`, with rows of kind p_inj or q_inj.
            Or a site file.
        meters: A meter list, as for `estimate`.
        case: The network. It is needed for readings in pu, and to add up parts phase by phase.
        decimal, date_order, timezone: As for `estimate`.

    Returns:
        A row for each injection, to pass as the setting `loads`. `model` is "OU" (for
        Ornstein-Uhlenbeck), "OU with jumps", "OU with theta assumed", "nearest OU", or empty if
        nothing is usable. `verdict` judges the record as a plain OU process: "ok", "too short",
        "too slow", "not OU" or "no drift". `mean` and the long-run `sd` are in MW or MVAr,
        positive into the network; with `theta` in 1/s and `sigma`, the σ of the OU equation, they
        describe the whole load. `jump_rate` in 1/s and `jump_sd` say which part of it comes as
        jumps. Each number has a 95% interval in `_low` and `_high`.

    Example:
        >>> readings = pydsse.simulate(theta=1, duration_s=30, scada_period_s=0.5).readings
        >>> loads = pydsse.fit_loads(readings[readings["bus"] == 18])
    """
    network = None if case is None else build_network(load_case(case))
    series, doubts = read_series(readings, network, Dialect(decimal, date_order, timezone), meters)
    warn(doubts)
    places = [place for place in series if place.kind in INJECTIONS]
    if not places:
        raise InputError("The readings hold no injections. fit needs rows of kind p_inj or q_inj.")
    as_label = str if any(isinstance(place.bus, str) for place in places) else int
    rows = [
        {"bus": as_label(place.bus), "phase": place.phase, "kind": KIND_NAMES[place.kind]}
        | _fitted(series[place])
        for place in sorted(places, key=lambda p: (as_label(p.bus), p.phase, p.kind))
    ]
    return pd.DataFrame(rows).drop(columns=[] if any(p.phase for p in places) else "phase")
