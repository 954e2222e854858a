"""Where and when a voltage or a loading may be beyond its limit, in sentences and a table."""

from typing import Any

import pandas as pd

from pydsse.errors import listing
from pydsse.recorded.overview import EstimateFindings
from pydsse.recorded.violations import LIKELY, OVERLOAD, OVERVOLTAGE, POSSIBLE, UNDERVOLTAGE
from pydsse.report.event_text import moment
from pydsse.report.tables import TextTable, place_of, text_table

_NOUNS = {UNDERVOLTAGE: "An undervoltage", OVERVOLTAGE: "An overvoltage", OVERLOAD: "An overload"}
_MOST_PLACES, _MOST_ROWS = 6, 40


def _places(rows: pd.DataFrame) -> list[str]:
    return [place_of(row, "-") for row in rows.to_dict("records")]


def _percent(probability: float) -> str:
    return "over 99%" if probability > 0.99 else f"{probability:.0%}"


def _value(row: dict[Any, Any]) -> str:
    if row["unit"] == "%":
        return f"{row['value']:.0f} ± {1.96 * row['sigma']:.0f}%"
    return f"{row['value']:.4f} ± {1.96 * row['sigma']:.4f} pu"


def violation_line(row: dict[Any, Any]) -> str:
    place = "branch" if row["unit"] == "%" else "bus"
    return (
        f"{row['kind'].capitalize()} at {place} {place_of(row, '-')}: {_value(row)}, with a "
        f"probability of {_percent(row['probability'])}."
    )


def _sentences(kind: str, rows: pd.DataFrame, is_series: bool) -> str:
    where, worst = "on branch" if kind == OVERLOAD else "at bus", rows.to_dict("records")[0]
    is_likely = rows["probability"] >= LIKELY
    verdicts = [
        f"{word} {where} {listing(_places(own), _MOST_PLACES)}"
        for word, own in (("likely", rows[is_likely]), ("possible", rows[~is_likely]))
        if len(own)
    ]
    when = f" at {moment(worst['time'])}" * is_series
    return (
        f"{_NOUNS[kind]} is {', and '.join(verdicts)}. Its probability is highest {where} "
        f"{place_of(worst, '-')}{when}: {_percent(worst['probability'])}, with {_value(worst)}."
    )


def violation_sentences(found: EstimateFindings) -> list[str]:
    """Nothing is said of loadings that are within their ratings."""
    table, is_series = found._overview.violations.table, found.run["n_estimates"] > 1
    kinds = [kind for kind in _NOUNS if len(table) and (table["kind"] == kind).any()]
    sentences = [_sentences(kind, table[table["kind"] == kind], is_series) for kind in kinds]
    is_within = not {UNDERVOLTAGE, OVERVOLTAGE} & set(kinds)
    return ["No estimated voltage is outside the case's limits."] * is_within + sentences


def worst_violations(found: EstimateFindings) -> TextTable:
    rows = [
        {
            "kind": row["kind"],
            "place": place_of(row, "-"),
            "probability": _percent(row["probability"]),
            "value": _value(row),
            "at": moment(row["time"]),
            "first": moment(row["first"]),
            "last": moment(row["last"]),
            "times": row["times"],
        }
        for row in found._overview.violations.table.to_dict("records")
    ]
    note = (
        f"Each is shown at its likeliest time. The last three columns are of all the times with a "
        f"probability of {POSSIBLE:.0%} or more, which violations.csv lists."
    )
    return text_table(
        "Voltages and loadings that may be beyond their limits",
        pd.DataFrame(rows),
        note,
        _MOST_ROWS,
    )
