"""A study's findings in words and tables."""

from typing import Any

import pandas as pd

from pydsse.report.tables import TextTable, cell, text_table, with_interval
from pydsse.study.findings import StudyFindings
from pydsse.study.tables import HEADLINE_SIZE_PCT

#: The paper's false-positive rates in %, without and with its update, by plan and SCADA period.
_PAPERS_RATES = {
    "full": {1: (1.32, 0.00), 2: (11.81, 0.00), 4: (32.24, 0.98)},
    "reduced": {1: (47.17, 0.00), 2: (64.49, 5.23), 4: (81.22, 12.84)},
}
_PAPERS_TABLES = {"full": "Table I", "reduced": "Table II"}
_PAPERS_CUT_PCT = 37.77
_PAPERS_CASE = "case33bw"


def focus(found: StudyFindings) -> tuple[str, float]:
    """The plan and period that the words and plots are about: the first, and 2 s if it was run."""
    periods = found.summary["scada_period_s"]
    return found.summary["plan"].iloc[0], min(periods, key=lambda period: abs(period - 2))


def rows_of(table: pd.DataFrame, plan: str, period: float) -> pd.DataFrame:
    return table[(table["plan"] == plan) & (table["scada_period_s"] == period)]


def _by_method(found: StudyFindings, plan: str, period: float) -> dict[Any, dict[Any, Any]]:
    return rows_of(found.summary, plan, period).set_index("method").to_dict("index")


def _is_the_papers(found: StudyFindings) -> bool:
    """Whether this is the paper's feeder with its two methods."""
    methods = set(found.summary["method"])
    return found.run["case"] == _PAPERS_CASE and {"traditional", "proposed"} <= methods


def _sentence(name: str, row: dict[Any, Any]) -> str:
    if row["n_failed"] == row["n_estimates"]:
        return f"{name} gave no estimate at all."
    cut, found = row["se_error_cut_pct"], row["detected_pct"]
    error = f"has a mean SE_error of {row['se_error_mean']:.3g} pu"
    if name != "traditional" and not pd.isna(cut):
        error = f"{'cuts' if cut >= 0 else 'raises'} SE_error by {abs(cut):.1f}%"
    words = f"{name} {error} and raises false alarms {row['fpr_pct']:.1f}% of the time"
    if pd.isna(found):
        return f"{words}."
    blind = ", which is chance" if found < row["fpr_high_pct"] + 2 else ""
    return f"{words}; it detects {found:.0f}% of {HEADLINE_SIZE_PCT:g}% gross errors{blind}."


def headline(found: StudyFindings) -> tuple[str, list[str]]:
    """A lead-in, and a sentence for each method."""
    plan, period = focus(found)
    rows = _by_method(found, plan, period)
    sentences = [_sentence(name, row) for name, row in rows.items()]
    if plan == "full" and _is_the_papers(found):
        sentences.append(
            f"The paper's cut in SE_error is {_PAPERS_CUT_PCT}%; that of proposed here is "
            f"{with_interval(rows['proposed'], 'se_error_cut')}%."
        )
    if "tracking" in rows and not found.run["settings"]["source_sd"]:
        sentences.append(
            "The source voltage is constant here, which flatters tracking: try --source-sd 0.005."
        )
    return f"On {found.run['case']}, with plan {plan} and SCADA every {period:g} s:", sentences


def truth_sentence(run: dict[str, Any]) -> str:
    if run["max_pf_deviation_pu"] is None:
        other = "OpenDSS" if run["settings"]["case"].lower().endswith(".dss") else "MATPOWER"
        return f"{other} was not used: pydsse's own power flow solved all {run['ticks']:,} ticks."
    versions = run["versions"]
    solver = f"MATPOWER {versions.get('matpower')}"
    if run["truth_engine"] == "opendss":
        solver = f"OpenDSS (dss-python {versions['dss-python']})"
    return (
        f"{solver} solved all {run['ticks']:,} ticks; "
        f"pydsse's own power flow agrees within {run['max_pf_deviation_pu']:.1e} pu."
    )


def concerns(found: StudyFindings) -> list[str]:
    failed, estimates = found.summary["n_failed"].sum(), found.summary["n_estimates"].sum()
    lost = [f"{failed:,} of {estimates:,} estimates failed; see the column 'failed'."]
    return [*(lost if failed else []), *found.run["notes"]]


def paper_tables(found: StudyFindings) -> list[TextTable]:
    """Tables I and II, if this is the paper's feeder with its two methods."""
    summary, tables = found.summary, []
    if not _is_the_papers(found):
        return []
    for plan in (plan for plan in _PAPERS_RATES if plan in set(summary["plan"])):
        rows = []
        for period in summary["scada_period_s"].unique():
            own, theirs = _by_method(found, plan, period), _PAPERS_RATES[plan].get(period)
            rows.append([f"{period:g} s"])
            for column, name in enumerate(("traditional", "proposed")):
                paper = f"{theirs[column]:.2f}" if theirs else "–"
                rows[-1] += [with_interval(own[name], "fpr", 2), paper]
        title = f"{_PAPERS_TABLES[plan]}: false positives in % (95% interval), plan {plan}"
        header = ["SCADA", "traditional", "paper", "proposed", "paper"]
        tables.append(TextTable(title, header, rows))
    return tables


def method_tables(found: StudyFindings) -> list[TextTable]:
    """For each plan: accuracy, and detection beside false alarms."""
    tables = []
    for plan, own in found.summary.groupby("plan", sort=False):
        records = own.to_dict("records")
        first = records[0]
        counts = [f"{first['n_readings']} readings"]
        counts += [f"{first[f'n_{k}']} {k}" for k in ("pseudo", "synthetic") if first[f"n_{k}"]]
        rows = [
            [
                f"{row['scada_period_s']:g} s",
                row["method"],
                f"{row['se_error_mean']:.2e}",
                with_interval(row, "se_error_cut", 0),
                f"{1e3 * row['flow_error_rms_mw']:.3g}",
                with_interval(row, "fpr"),
                cell(round(row["detected_pct"], 0)),
                cell(round(row["named_pct"], 0)),
                f"{row['n_failed']:,}",
            ]
            for row in records
        ]
        header = ["SCADA", "method", "SE_error", "cut %", "kW"]
        header += ["false %", "found", "named", "failed"]
        note = (
            "SE_error is the mean 2-norm of the voltage errors in pu, and the cut is against "
            "traditional. 'kW' is the RMS error of the active flows. 'found' and 'named' "
            f"are the % of {HEADLINE_SIZE_PCT:g}% spikes that were detected and identified."
        )
        tables.append(TextTable(f"Plan {plan} ({' + '.join(counts)})", header, rows, note))
    return tables


def event_tables(found: StudyFindings) -> list[TextTable]:
    """Nothing unless events were scored."""
    if "false_events_per_hour" not in found.summary:
        return []
    keys = {"plan": "plan", "scada_period_s": "SCADA (s)"}
    rates = keys | {"false_events_per_hour": "false events an hour"}
    own = found.summary.drop_duplicates(list(keys))[list(rates)].rename(columns=rates)
    tables = [text_table("Events while nothing was wrong", own)]
    if len(found.incidents):
        shown = ("time", "cause", "kind", "bus", "phase", "to_bus", "outcome", "named")
        names = keys | {name: name for name in shown if name in found.incidents}
        names["delay_s"] = "delay (s)"
        own = found.incidents[list(names)].rename(columns=names).round(1)
        note = "Each is judged by its first event. 'listed' means among that event's alternatives."
        tables.insert(0, text_table("Incidents", own, note, 60))
    return tables


def detection_table(found: StudyFindings) -> TextTable:
    plan, period = focus(found)
    rows = [
        [
            row["method"],
            row["fault"],
            cell(row["size_pct"]),
            with_interval(row, "detected", 0),
            with_interval(row, "named", 0),
            cell(round(row["detected_at_5_pct_fpr"], 0)),
            f"{row['n_trials']:,}",
            f"{row['n_failed']:,}",
        ]
        for row in rows_of(found.detection, plan, period).to_dict("records")
    ]
    header = ["method", "fault", "size %"]
    header += ["detected %", "named %", "at 5% false", "trials", "failed"]
    note = "'At 5% false' is the detection rate read from the ROC curve at 5% false alarms."
    return TextTable(f"Gross errors, plan {plan}, {period:g} s", header, rows, note)
