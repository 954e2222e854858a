"""`draft_meters`: a meter list for some exports, as far as their tags and units tell."""

import re
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydsse.api.site import takes_site
from pydsse.errors import InputError, listing
from pydsse.io.readings.sources import Sources, as_list
from pydsse.io.readings.summaries import TableSummary, TagSummary, prefixes, summaries_of
from pydsse.io.tables.chunks import tidy
from pydsse.io.tables.dialect import DateOrder, Decimal, Dialect
from pydsse.io.tables.units import find_unit, split_unit
from pydsse.metering.meters import KIND_NAMES, Kind

_COLUMNS = ["meter", "kind", "bus", "to_bus", "unit", "sigma", "accuracy_pct", "scale"]
_COLUMNS += ["interval_s", "part"]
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
_OF_A_CURRENT = re.compile(r"i[abc]?\d?|il\d|c\d|iang|current")
_RISING_SHARE, _FEW_STEPS = 0.9, 6  # a few energies may all rise by chance


def kind_of_tag(tag: str, unit_text: str) -> str:
    """What stands in brackets and is no known unit, such as VA, leaves the kind open."""
    words, unit = tidy(tag).split("_"), find_unit(unit_text)
    ending = next((kind for end, kind in _ENDINGS.items() if re.fullmatch(end, words[-1])), "")
    if not unit or unit.name == "pu":
        return "" if tag.endswith((")", "]")) else ending
    is_current = Kind.I_ANG in unit.kinds and any(map(_OF_A_CURRENT.fullmatch, words))
    return "i_ang" if is_current else KIND_NAMES[unit.kinds[0]]


def _unit_in_name(tag: str) -> str:
    """As in "Import (kW)" or "Consumo_kWh". A single letter could be a phase."""
    own = split_unit(tag)[1] or re.split(r"[\s._]", tag)[-1]
    return own if len(own) > 1 and own[0] not in "m([" and find_unit(own) else ""


def _interval_s(tag: TagSummary, table: TableSummary) -> float:
    """Of energies that are no running register, and of powers that the table has by intervals."""
    values, unit = tag.first_values, find_unit(tag.unit)
    if not unit or not unit.is_energy:
        has_intervals = table.layout.stamp and table.layout.headings != "times"
        return tag.step_s if has_intervals else tag.length_s
    steps = np.diff(values.to_numpy())
    if not len(steps) or np.isfinite(tag.length_s):
        return tag.length_s
    is_long_or_large = len(steps) >= _FEW_STEPS or np.ptp(values) < values.min() / _FEW_STEPS**2
    rises = np.mean(steps >= 0) >= _RISING_SHARE and 2 * np.count_nonzero(steps) >= min(
        len(steps), _FEW_STEPS
    )
    return np.nan if rises and is_long_or_large else round(tag.step_s, 3)


def _row(tag: TagSummary, table: TableSummary, prefix: str) -> dict[str, Any]:
    tag = tag._replace(unit=tag.unit or _unit_in_name(tag.name))
    unit, tariffs = find_unit(tag.unit), chain(*table.layout.tariffs or ())
    is_tariff = any(tag.name.endswith(split_unit(column)[0]) for column in tariffs)
    return {
        "meter": prefix + tag.name,
        "kind": kind_of_tag(tag.name, tag.unit),
        "unit": unit.name if unit else tag.unit,
        "interval_s": _interval_s(tag, table),
        "part": "true" if is_tariff else np.nan,
        "typical_value": tag.first_values.median() if len(tag.first_values) else np.nan,
    }


class Draft(NamedTuple):
    meters: pd.DataFrame
    tables: list[TableSummary]
    prefixes: list[str]  # of each table's tags


@takes_site()
def draft(
    readings: Sources,
    decimal: Decimal | None = None,
    date_order: DateOrder | None = None,
    timezone: str | None = None,
) -> Draft:
    """The questions about all the files are asked at once."""
    dialect, tables, faults = Dialect(decimal, date_order, timezone), list[TableSummary](), []
    for source in as_list(readings):
        try:
            tables += summaries_of(source, dialect)
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError("\n".join(faults))
    starts = prefixes(tables)
    rows = [_row(tag, t, start) for t, start in zip(tables, starts, strict=True) for tag in t.tags]
    if not rows:
        raise InputError(
            f"No tag has a value in {listing(t.name for t in tables)}. Check the export."
        )
    table = pd.DataFrame(rows).drop_duplicates("meter", ignore_index=True)
    return Draft(table.reindex(columns=[*_COLUMNS, "typical_value"]), tables, starts)


def with_rows(earlier: Draft | None, rows: pd.DataFrame) -> Draft:
    """For the tags of live sources, which may also tell their device."""
    tables = [own for own in (earlier and earlier.meters, rows) if own is not None and len(own)]
    table = pd.concat([own.dropna(axis=1, how="all") for own in tables]).drop_duplicates("meter")
    table = table.reindex(columns=[*_COLUMNS, "phase", "device", "typical_value"])
    return earlier._replace(meters=table) if earlier else Draft(table, [], [])


def draft_meters(
    readings: Sources,
    *,
    decimal: Decimal | None = None,
    date_order: DateOrder | None = None,
    timezone: str | None = None,
) -> pd.DataFrame:
    """Draft a meter list from the tags and the units of some exports, for you to complete.

    Args:
        readings: A DataFrame or a file, long or wide, or a list of them; or a site file.
        decimal, date_order, timezone: As for `estimate`.

    Returns:
        A row for each tag. `kind`, `unit` and an energy's `interval_s` in seconds are filled in as
        far as they show; a power is drafted as an injection. `typical_value` is only a hint.

    Example:
        >>> meters = pydsse.draft_meters("examples/exports/scada.csv")
    """
    return draft(readings, decimal, date_order, timezone).meters
