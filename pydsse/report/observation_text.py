"""An observability analysis as tables."""

import pandas as pd

from pydsse.errors import listing
from pydsse.report.estimate_text import meter_names
from pydsse.report.tables import TextTable, text_table

_MOST_ROWS, _MOST_ISLANDS = 40, 8


def node_names(buses: pd.DataFrame) -> pd.Series:
    return buses["bus"].astype(str) + ("." + buses["phase"] if "phase" in buses else "")


def island_sentence(buses: pd.DataFrame, has_forecasts: bool) -> str:
    """The remedy, and a count in place of a table of islands that would be too long to help."""
    sizes = buses.groupby("island")["bus"].nunique()
    remedy = " With --pseudo, forecasts stand in for the loads that have no meter of their own."
    if buses["observable"].all() or len(sizes) <= _MOST_ISLANDS:
        return remedy * (not has_forecasts and not buses["observable"].all())
    return (
        f" Few flows are determined: it falls into {len(sizes):,} islands, and the largest reaches "
        f"{sizes.max():,} of the {buses['bus'].nunique():,} buses.{remedy * (not has_forecasts)}"
    )


def observation_tables(
    buses: pd.DataFrame, meters: pd.DataFrame, add: pd.DataFrame
) -> list[TextTable]:
    """Only those with something to say have rows."""
    observable, named = buses["observable"].all(), meters.assign(reading=meter_names(meters))
    islands = node_names(buses).groupby(buses["island"]).agg(listing).reset_index(name="buses")
    sets = named.groupby("critical_set")["reading"].agg(listing).reset_index(name="readings")
    weakest = named[~named["critical"]].dropna(subset="innovation_index")
    weakest = weakest.nsmallest(5, "innovation_index")[["reading", "innovation_index"]]
    critical = named[named["critical"]]
    tables = {
        "Observable islands": islands[: 0 if observable or len(islands) > _MOST_ISLANDS else None],
        "Critical readings: an error in them leaves no trace": critical[["reading"]],
        "Critical sets: an error is seen, but not which member has it": sets,
        "The other readings that are hardest to check": weakest,
        "Add a second meter here" if observable else "Add these meters": add,
    }
    return [text_table(title, table, most=_MOST_ROWS) for title, table in tables.items()]
