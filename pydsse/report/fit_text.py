"""Fitted loads in words and tables."""

from typing import Any

import pandas as pd

from pydsse.errors import listing
from pydsse.loads.fitting import ADVICE
from pydsse.loads.selection import NEAREST_OU, NO_MODEL, THETA_ASSUMED, WITH_JUMPS
from pydsse.report.tables import TextTable, place_of


def _estimate(row: dict[Any, Any], name: str) -> str:
    if row["model"] == NO_MODEL:
        return "–"
    low, high = row[f"{name}_low"], row[f"{name}_high"]
    return f"{row[name]:.3g}" + ("" if pd.isna(low) else f" ({low:.3g} to {high:.3g})")


def _cells(row: dict[Any, Any], *names: str) -> list[str]:
    return [f"{row['kind']} {place_of(row)}", *(_estimate(row, name) for name in names)]


def fit_table(table: pd.DataFrame) -> TextTable:
    """The second-order parameters in a `table` from `fit_loads`: `show(fit_table(table))`."""
    rows = [
        [*_cells(row, "mean", "theta", "sd", "sigma"), row["verdict"], row["model"] or "none"]
        for row in table.to_dict("records")
    ]
    header = ["injection", "mean", "θ (1/s)", "sd", "σ (per √s)", "verdict", "model"]
    note = "The verdict is on the record as a plain OU process. Every row with a model is usable."
    return TextTable("OU parameters in MW or MVAr (95% intervals)", header, rows, note)


def jump_table(table: pd.DataFrame) -> TextTable:
    """The jumps in a `table` from `fit_loads`: `show(jump_table(table))`."""
    jumping = table[table["model"] == WITH_JUMPS].to_dict("records")
    rows = [_cells(row, "jump_rate", "jump_sd") for row in jumping]
    header = ["injection", "rate (1/s)", "sd of a jump"]
    return TextTable("The part of σ that comes as jumps (95% intervals)", header, rows)


def _buses(rows: pd.DataFrame) -> str:
    return listing(rows["bus"].unique())


def model_lines(table: pd.DataFrame) -> list[str]:
    """What to know of the usable rows of a `table` from `fit_loads`: `say(*model_lines(table))`."""
    usable = table[table["model"] != NO_MODEL]
    caveats = {
        "the record is too short to show how far the load roams, so its mean and sd hold only "
        "for about as long as it lasts. Record for longer.": usable["theta_low"] == 0,
        "the readings are too far apart to show θ, so it is assumed. Sample faster.": (
            usable["model"] == THETA_ASSUMED
        ),
        "the record has a cycle, a trend or a wrong sigma. The nearest OU process is given, "
        "without intervals.": usable["model"] == NEAREST_OU,
        "lone readings far outside all the rest were dropped as gross errors.": (
            usable["n_spikes"] > 0
        ),
    }
    return [f"At bus {_buses(usable[at])}, {text}" for text, at in caveats.items() if at.any()]


def left_out_lines(table: pd.DataFrame) -> list[str]:
    """Why rows of a `table` from `fit_loads` have no model: `say(*left_out_lines(table))`."""
    unusable = table[table["model"] == NO_MODEL]
    return [
        f"Left out as {verdict}, at bus {_buses(own)}. {advice}"
        for verdict, advice in ADVICE.items()
        if len(own := unusable[unusable["verdict"] == verdict])
    ]
