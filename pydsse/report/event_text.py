"""Events, and the changes of a calibration, in sentences."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pydsse.errors import listing
from pydsse.faults.kind import Words
from pydsse.faults.registry import kind_of
from pydsse.recorded.event_table import DEVICE
from pydsse.report.tables import place_of

Row = dict[Any, Any]

_ACTIONS = {"left out": " It was left out.", "mended": " The estimates allow for it."}
_IN_DOUBT = " Nothing was changed for it."
_MOST_RIVALS, _MOST_TAGS = 4, 6
_QUANTITIES = {"vm": "voltage", "va": "voltage angle", "i_mag": "current", "i_ang": "current angle"}
_QUANTITIES |= {"p_inj": "injected P", "q_inj": "injected Q", "p_flow": "P", "q_flow": "Q"}


def _meter(row: Row) -> str:
    if row["kind"] == DEVICE:
        device = f"Device {row['device']}" if row["device"] else f"The device at bus {row['bus']}"
        return f"{device} ({listing(row['meter'].split(', '), _MOST_TAGS)})"
    place = f"{_QUANTITIES.get(row['kind'], '')} at bus {place_of({**row, 'to_bus': None})}"
    place += "" if pd.isna(row["to_bus"]) else f" towards {row['to_bus']}"
    return f"Meter {row['meter']} ({place})" if row["meter"] else f"The meter of the {place}"


def _amount(row: Row, low: str, high: str) -> str:
    """Such as "3.1% high", with the interval if the row has one."""
    size, unit = row["size"], row["unit"] if row["unit"] == "%" else f" {row['unit']}"
    interval = ""
    if row.get("size_low", 0) < row.get("size_high", 0):
        ends = sorted(row[end] * (1 if size > 0 else -1) for end in ("size_low", "size_high"))
        interval = " ({:.3g} to {:.3g})".format(*ends)
    digits = ",.0f" if row["unit"] == "s" and abs(size) >= 100 else ".3g"
    return f"{abs(size):{digits}}{unit}{interval} {high if size > 0 else low}"


def _what(row: Row) -> str:
    places = _meter(row), f"branch {place_of(row, '-')}", place_of(row)
    return kind_of(row["cause"]).sentence(Words(row, *places, partial(_amount, row)))


def _rivals(row: Row) -> str:
    rivals = [each for each in row["alternatives"].split("; ") if each]
    more = f"; and {len(rivals) - _MOST_RIVALS} more" * (len(rivals) > _MOST_RIVALS)
    return f" It may instead be: {'; '.join(rivals[:_MOST_RIVALS])}{more}." if rivals else ""


def moment(time: Any) -> str:
    return f"{time:%Y-%m-%d %H:%M:%S}" if isinstance(time, pd.Timestamp) else f"{time:.1f} s"


def _when(row: Row) -> str:
    start = moment(row["start"])
    if row["cause"] == "spike":
        return f"At {start}"
    return f"Since {start}" if pd.isna(row["end"]) else f"From {start} to {moment(row['end'])}"


def by_importance(events: pd.DataFrame) -> pd.DataFrame:
    """The network's events first, then the lasting ones of meters, and spikes last."""
    rank = [kind_of(cause).importance for cause in events["cause"]]
    return events.iloc[np.argsort(rank, kind="stable")]


def event_sentences(events: pd.DataFrame, is_series: bool, most: int) -> list[str]:
    sentences = []
    for row in by_importance(events)[:most].to_dict("records"):
        what = _what(row)
        opening = f"{_when(row)}: {what[0].lower()}{what[1:]}" if is_series else what
        action = _ACTIONS.get(row["action"], "") * (is_series or row["action"] == "mended")
        action = action or _IN_DOUBT * bool(row["alternatives"] and row["action"] == "reported")
        sentences.append(f"{opening}.{_rivals(row)}{action}")
    if len(events) > most:
        counts = by_importance(events)[most:]["cause"].value_counts()
        kinds = ", ".join(f"{count:,} × {cause}" for cause, count in counts.items())
        sentences.append(f"events.csv has {len(events) - most:,} more: {kinds}.")
    return sentences


def change_sentences(changes: pd.DataFrame) -> list[str]:
    return [f"{_what(row)}.{_rivals(row)}" for row in changes.to_dict("records")]


def calibration_headline(changes: pd.DataFrame, run: dict[str, Any]) -> tuple[str, list[str]]:
    count = f"{run['n_snapshots']:,} snapshot" + "s" * (run["n_snapshots"] != 1)
    fit = f"J is {run['misfit_after']:.3g} times its expected value"
    if not len(changes):
        return f"No change to {run['case']} would fit {count} clearly better:", [f"{fit}."]
    made = "One change" if len(changes) == 1 else f"{len(changes)} changes"
    intervals = f"Brackets are {run['settings']['confidence']:.0%} intervals."
    closing = f"With these {fit}; it was {run['misfit_before']:.3g}. {intervals}"
    return f"{made} to {run['case']}, from {count}:", [*change_sentences(changes), closing]
