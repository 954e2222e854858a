"""Fitted loads in words and a table."""

from typing import Any

import pandas as pd

from pydsse.errors import listing
from pydsse.loads.fitting import ADVICE, OK
from pydsse.report.tables import TextTable


def _estimate(row: dict[Any, Any], name: str) -> str:
    if row["verdict"] != OK:
        return "–"
    return f"{row[name]:.3g} ({row[f'{name}_low']:.3g} to {row[f'{name}_high']:.3g})"


def fit_table(table: pd.DataFrame) -> TextTable:
    names = ("mean", "theta", "sd", "sigma")
    rows = [
        [f"{row['kind']} {row['bus']}", *(_estimate(row, name) for name in names), row["verdict"]]
        for row in table.to_dict("records")
    ]
    header = ["injection", "mean", "θ (1/s)", "sd", "σ (per √s)", "verdict"]
    return TextTable("OU parameters in MW or MVAr (95% intervals)", header, rows)


def verdict_lines(table: pd.DataFrame) -> list[str]:
    return [
        f"{verdict}, at bus {listing(own['bus'].unique())}. {advice}"
        for verdict, advice in ADVICE.items()
        if len(own := table[table["verdict"] == verdict])
    ]
