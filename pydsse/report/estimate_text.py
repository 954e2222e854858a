"""An estimate's findings in words and tables."""

import numpy as np
import pandas as pd

from pydsse.errors import listing
from pydsse.recorded.overview import EstimateFindings
from pydsse.report.event_text import event_sentences
from pydsse.report.tables import TextTable, place_of, text_table
from pydsse.report.violation_text import violation_sentences


def meter_names(table: pd.DataFrame) -> list[str]:
    """Such as "p_flow 2→3", with the meter's own name, and the source of a made-up reading."""
    return [
        (f"{row['meter']}: " if row["meter"] else "")
        + f"{row['kind']} {place_of(row)}"
        + (f" ({row['source']})" if row.get("source") in ("pseudo", "synthetic") else "")
        for row in table.to_dict("records")
    ]


def _unbalance_sentence(found: EstimateFindings) -> list[str]:
    if (unbalance := found._overview.profile["unbalance_pct"]).isna().all():
        return []
    bus = found._network.bus_label[unbalance.idxmax()]
    return [f"The voltage unbalance is greatest at bus {bus}, with {unbalance.max():.2f}%."]


def _voltage_sentences(found: EstimateFindings) -> list[str]:
    profile = found._overview.profile
    numbers = np.array(found._network.node_names(np.arange(len(profile))))
    if profile["vm_pu"].isna().all():
        return ["No estimate converged."]
    lowest, when = int(profile["vm_pu"].idxmin()), "last " * (found.run["n_estimates"] > 1)
    return [
        f"The lowest voltage of the {when}estimate is {profile['vm_pu'][lowest]:.4f} ± "
        f"{1.96 * profile['vm_sigma_pu'][lowest]:.4f} pu (95%), at bus {numbers[lowest]}.",
        *violation_sentences(found),
        *_unbalance_sentence(found),
    ]


def _bad_data_sentence(found: EstimateFindings) -> str:
    run, suspects, count = found.run, found._verdicts.suspects, found.run["n_estimates"]
    if run["n_failed"] == count and not len(suspects):
        return "A failed estimate cannot be tested for bad data, and counts as an alarm."
    if not found._verdicts.is_tested and not len(suspects) and not run["n_failed"]:
        return "No reading could be tested for bad data."
    if not run["n_alarms"] and not len(suspects):
        return "The test for bad data raised no alarm."
    alarms = "The test for bad data raised an alarm"
    if count > 1:
        rate, usual = run["n_alarms"] / count, 1 - run["settings"]["confidence"]
        alarms += f" at {rate:.1%} of the times (its nominal rate is {usual:.0%})"
    if not len(suspects):
        return f"{alarms}, but no single reading stands out."
    if count > 1 and run["settings"]["events"]:  # a series' suspects are mostly chance
        return f"{alarms}."
    name, row = meter_names(suspects[:1])[0], suspects.iloc[0]
    times = f", {row['times']:,} times" if count > 1 else ""
    chief = f"The chief suspect is {name} ({row['action']}{times})."
    return f"{alarms}. {chief}" if run["n_alarms"] else chief


def event_headline(found: EstimateFindings, most: int) -> tuple[str, list[str]]:
    events, run = found.events, found.run
    if not run["settings"]["events"]:
        return "Events were not looked for.", []
    if not len(events):
        is_blind = not found._verdicts.is_tested
        return "No event was raised" + ", but no reading is checked by another" * is_blind + ".", []
    sentences = event_sentences(events, run["n_estimates"] > 1, most)
    if dead := found._network.node_names(np.flatnonzero(found._overview.was_dead)):
        sentences.append(f"Without supply, and marked so in states.csv: bus {listing(dead)}.")
    return "One event:" if len(events) == 1 else f"{len(events):,} events:", sentences


def _loading_sentence(found: EstimateFindings) -> list[str]:
    rated = found._overview.loading.dropna()
    if not len(rated):
        return []
    share = rated["peak_mva"] / rated["rating_mva"]
    names = pd.Series([place_of(row, "-") for row in rated.to_dict("records")], rated.index)
    most, bar = share.idxmax(), rated["bar_mva"] / rated["rating_mva"]
    width = f"{bar[most]:.{0 if bar[most] >= 0.01 else 1}%}"
    sentence = f"Branch {names[most]} reaches {100 * share[most]:.0f} ± {width} of its rating"
    return [f"{sentence}, the most of any."]


def headline(found: EstimateFindings) -> tuple[str, list[str]]:
    run = found.run
    count = "One estimate" if run["n_estimates"] == 1 else f"{run['n_estimates']:,} estimates"
    origin = f"from {run['n_meters']:,} meters, by the method {run['method']}"
    sentences = [*_voltage_sentences(found), *_loading_sentence(found), _bad_data_sentence(found)]
    return f"{count} of {run['case']} {origin}:", sentences


def suspect_table(found: EstimateFindings) -> TextTable:
    own = found._verdicts.suspects
    table = own[["times", "value", "corrected_value", "cme_n", "action"]].copy()
    table.insert(0, "reading", meter_names(own))
    table.columns = pd.Index(["reading", "times", "value", "should be", "CME^N", "action"])
    return text_table("Suspects", table, "Each is shown at its worst time, in default units.", 10)


def meter_ages(found: EstimateFindings) -> TextTable:
    own = found.meters.sort_values("age_s", ascending=False, kind="stable")
    table = own[["age_s", "value", "sigma", "cme_n", "n_reports", "n_missed"]].copy()
    table.insert(0, "reading", meter_names(own))
    table.columns = pd.Index(["reading", "age (s)", "value", "sigma", "CME^N", "reports", "missed"])
    return text_table("Meters at the last time, oldest reading first", table, most=300)
