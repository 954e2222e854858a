"""Tables of text, for the terminal and the report alike."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pydsse.metering.meters import place_name


@dataclass(frozen=True)
class TextTable:
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""


def cell(value: Any) -> str:
    if pd.isna(value):
        return "–"
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def text_table(
    title: str, table: pd.DataFrame, note: str = "", most: int | None = None
) -> TextTable:
    if most and len(table) > most:
        table, note = table[:most], f"The first {most} of {len(table):,} rows. {note}".strip()
    rows = [[cell(value) for value in row] for row in table.itertuples(index=False)]
    return TextTable(title, list(table.columns), rows, note)


def with_interval(row: Mapping[Any, Any], name: str, digits: int = 1) -> str:
    """Such as "4.7 (3.5–6.3)", from the columns name_pct, name_low_pct and name_high_pct."""
    value, low, high = (row[f"{name}{part}_pct"] for part in ("", "_low", "_high"))
    if pd.isna(value):
        return "–"
    dash = " to " if low < 0 else "–"
    interval = "" if pd.isna(low) or low == high else f" ({low:.{digits}f}{dash}{high:.{digits}f})"
    return f"{value:.{digits}f}{interval}"


def place_of(row: Mapping[Any, Any], joint: str = "→") -> str:
    """Such as "632.a→671", from a row with `bus`, and perhaps `phase` and `to_bus`."""
    phase, to_bus = (None if pd.isna(row.get(key)) else row[key] for key in ("phase", "to_bus"))
    return place_name(row["bus"], phase, to_bus, joint)
