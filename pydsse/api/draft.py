"""`draft_meters`: a meter list for some exports, as far as their tags and units tell."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from pydsse.errors import InputError, listing
from pydsse.io.readings.exports import Export
from pydsse.io.readings.recording import Sources, as_list
from pydsse.io.tables.dialect import DateOrder, Decimal, Dialect
from pydsse.io.tables.table import TableLike, tidy
from pydsse.io.tables.units import find_unit
from pydsse.io.tables.values import Values
from pydsse.metering.meters import KIND_NAMES, Kind

_TO_FILL = ("bus", "to_bus", "sigma", "accuracy_pct", "scale")
#: What the last word of a tag may say of its kind.
_ENDINGS = {
    "v|vm|u|volts?|voltage|vmag|kv": "vm",
    "p|kw|mw|kwh": "p_inj",
    "q|kvar|mvar|kvarh": "q_inj",
    "i|amps?|current|imag": "i_mag",
    "va|vang|angle": "va",
    "iang": "i_ang",
    "status": "status",
    "tap": "tap",
}
_SAMPLE = 200  # reports of each tag that are looked at
_RISING_SHARE, _FEW_STEPS = 0.9, 6  # a few energies may all rise by chance


def _kind(tag: str, unit_text: str) -> str:
    words, unit = tidy(tag).split("_"), find_unit(unit_text)
    ending = next((kind for end, kind in _ENDINGS.items() if re.fullmatch(end, words[-1])), "")
    if not unit or unit.name == "pu":
        return ending
    is_current = Kind.I_ANG in unit.kinds and {"i", "iang", "current"} & set(words)
    return "i_ang" if is_current else KIND_NAMES[unit.kinds[0]]


def _row(tag: str, unit_text: str, sample: list[pd.Series]) -> dict[str, Any]:
    values, unit, interval = pd.concat(sample).dropna().sort_index(), find_unit(unit_text), np.nan
    if unit and unit.is_energy and len(values) > 1:
        steps = np.diff(values.to_numpy())
        is_long_or_large = len(steps) >= _FEW_STEPS or np.ptp(values) < values.min() / _FEW_STEPS**2
        is_register = np.mean(steps >= 0) >= _RISING_SHARE and is_long_or_large
        interval = np.nan if is_register else float(np.median(np.diff(values.index)).round(3))
    row = {"meter": tag, "kind": _kind(tag, unit_text), "unit": unit.name if unit else unit_text}
    typical = values.median() if len(values) else np.nan
    return row | {"interval_s": interval, "typical_value": typical}


def _rows(source: TableLike, dialect: Dialect) -> list[dict[str, Any]]:
    export, samples = Export(source, dialect), defaultdict[str, list[pd.Series]](list)
    table, counts = export.table, defaultdict[str, int](int)
    values, first = Values(table.errors, table.numbers, False, True), None
    for chunk, entries in export.entries():
        rows, (sampled, _, clock) = chunk.rows[entries.at], table.seconds(chunk)
        first = first or clock
        time = sampled[entries.at] + (clock.seconds_after(first) if clock and first else 0)
        value = pd.Series(values.read(entries.value, entries.quality, rows, 0 * rows - 1), time)
        for code, own in value.groupby(entries.tag):
            if counts[tag := entries.tags[code]] < _SAMPLE:
                samples[tag].append(own.iloc[:_SAMPLE])
                counts[tag] += own.count()
    table.errors.raise_if_any()
    return [
        _row(tag, max(export.units[tag], default=""), own) for tag, own in samples.items() if tag
    ]


def draft_meters(
    readings: Sources,
    *,
    decimal: Decimal | None = None,
    date_order: DateOrder | None = None,
    timezone: str | None = None,
) -> pd.DataFrame:
    """Draft a meter list from the tags and the units of some exports, for you to complete.

    Args:
        readings: A DataFrame or a file, long or wide, or a list of them.
        decimal, date_order, timezone: As for `estimate`.

    Returns:
        A row for each tag. `kind`, `unit` and an energy's `interval_s` in seconds are filled in as
        far as they show; a power is drafted as an injection. `typical_value` is only a hint.

    Example:
        >>> meters = pydsse.draft_meters("examples/exports/scada.csv")
    """
    dialect, sources = Dialect(decimal, date_order, timezone), as_list(readings)
    if not (rows := [row for source in sources for row in _rows(source, dialect)]):
        names = listing(each for each in sources if not isinstance(each, pd.DataFrame))
        raise InputError(f"No tag has a value in {names or 'the readings'}. Check the export.")
    table = pd.DataFrame(rows).drop_duplicates("meter", ignore_index=True)
    order = ["meter", "kind", *_TO_FILL[:2], "unit", *_TO_FILL[2:], "interval_s", "part"]
    return table.reindex(columns=[*order, "typical_value"])
