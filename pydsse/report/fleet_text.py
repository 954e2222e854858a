"""What needs attention on each feeder of a fleet, and the order that follows from it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from pydsse.recorded.overview import EstimateFindings
from pydsse.recorded.violations import LIKELY
from pydsse.recorded.withholding.scores import CrosscheckFindings
from pydsse.report import crosscheck_text
from pydsse.report.event_text import change_sentences, event_sentences
from pydsse.report.violation_text import violation_line

Summary = dict[str, Any]
FAILED, ATTENTION, FINE = "failed", "attention", "ok"
_MANY_ALARMS = 3  # times their nominal rate


class Concern(NamedTuple):
    """A count in a feeder's summary, and how to say it of one and of several."""

    column: str
    one: str
    several: str


_FAILED = Concern("n_failed", "a failed estimate", "failed estimates")
_WARNINGS = Concern("n_warnings", "a warning", "warnings")
#: For each job, the gravest first. Feeders are ranked by the first, then by the second, and so on.
CONCERNS = {
    "estimate": (
        _FAILED,
        Concern("n_likely_violations", "a likely violation", "likely violations"),
        Concern("n_events", "an event", "events"),
        _WARNINGS,
        Concern("many_alarms", "more alarms than chance explains", ""),
        Concern("n_possible_violations", "a possible violation", "possible violations"),
        Concern("n_spikes", "a single wrong report", "single wrong reports"),
        Concern("unchecked", "no reading is checked by another", ""),
    ),
    "crosscheck": (
        _FAILED,
        Concern(
            "n_too_narrow", "bars too narrow for one quantity", "quantities with bars too narrow"
        ),
        Concern("n_far_off", "a meter far outside its bar", "meters far outside their bars"),
        _WARNINGS,
        Concern(
            "n_unclear", "too few readings for one quantity", "quantities with too few readings"
        ),
    ),
    "calibrate": (_WARNINGS, Concern("n_changes", "a change", "changes")),
}


def of_estimate(found: EstimateFindings) -> Summary:
    run, profile = found.run, found._overview.profile
    violations = found._overview.violations.table.to_dict("records")
    likely = [row for row in violations if row["probability"] >= LIKELY]
    is_series, alarm_share = run["n_estimates"] > 1, run["n_alarms"] / max(run["n_estimates"], 1)
    events = found.events[(found.events["cause"] != "spike") | (not is_series)]
    details = found._verdicts.failure_warnings() + [violation_line(row) for row in likely[:1]]
    details += event_sentences(events, is_series, 1)[:1] + run["warnings"]
    details += [violation_line(row) for row in violations[:1]]
    return {
        "n_failed": run["n_failed"],
        "n_likely_violations": len(likely),
        "n_events": len(events),
        "n_warnings": len(run["warnings"]),
        "many_alarms": int(alarm_share > _MANY_ALARMS * (1 - run["settings"]["confidence"])),
        "n_possible_violations": len(violations) - len(likely),
        "n_spikes": len(found.events) - len(events),
        "unchecked": int(not found._verdicts.is_tested),
        "n_estimates": run["n_estimates"],
        "alarm_pct": 100 * alarm_share,
        "lowest_vm_pu": float(profile["lowest_pu"].min()),
        "highest_vm_pu": float(profile["highest_pu"].max()),
        "detail": "".join(details[:1]),
    }


def of_crosscheck(found: CrosscheckFindings) -> Summary:
    families, run = crosscheck_text.by_family(found), found.run
    return {
        "n_failed": run["n_failed"],
        "n_too_narrow": int(families["narrow"].sum()),
        "n_far_off": len(crosscheck_text.far_off(found)),
        "n_warnings": len(run["warnings"]),
        "n_unclear": int((families["unclear"] & ~families["narrow"]).sum()),
        "n_predicted": run["n_predicted"],
        "coverage_pct": float(crosscheck_text.predicted_scores(found)["coverage_pct"].mean()),
        "detail": " ".join([crosscheck_text.verdict(found)[0], *run["warnings"][:1]]),
    }


def of_calibration(changes: pd.DataFrame, run: Mapping[str, Any]) -> Summary:
    return {
        "n_warnings": len(run["warnings"]),
        "n_changes": len(changes),
        "misfit_before": float(run["misfit_before"]),
        "misfit_after": float(run["misfit_after"]),
        "detail": "".join([*run["warnings"], *change_sentences(changes)][:1]),
    }


def _attention(summary: Summary, concerns: Sequence[Concern]) -> str:
    counts = ((summary[own.column], own) for own in concerns)
    return ", ".join(own.one if n == 1 else f"{n:,} {own.several}" for n, own in counts if n)


def ranked(job: str, summaries: Sequence[Summary]) -> pd.DataFrame:
    """A summary with an `error` is that of a feeder without results, and those come first."""
    concerns, rows = CONCERNS[job], []
    for own in summaries:
        attention = "no results" if "error" in own else _attention(own, concerns)
        status = FAILED if "error" in own else ATTENTION if attention else FINE
        said = {"attention": attention, "detail": own.get("error") or own["detail"]}
        rows.append({"feeder": own["feeder"], "status": status} | said | own)
    table, counts = pd.DataFrame(rows), [own.column for own in concerns]
    numbers = [n for n in table if n not in ("error", "seconds", "site", "results", *counts)]
    table = table.reindex(
        columns=[*numbers[:4], *counts, *numbers[4:], "seconds", "site", "results"]
    )
    table = table.sort_values(counts, ascending=False, na_position="first", kind="stable")
    table = table.astype({name: "Int64" for name in table if name in counts or name[:2] == "n_"})
    table.insert(0, "rank", range(1, len(table) + 1))
    return table.reset_index(drop=True)


def headline(table: pd.DataFrame, run: Mapping[str, Any]) -> tuple[str, list[str]]:
    failed, needing, fine = (
        int((table["status"] == own).sum()) for own in (FAILED, ATTENTION, FINE)
    )
    lead = f"Of {len(table):,} feeder{'s' * (len(table) > 1)}, {failed:,} failed"
    lead += f", {needing:,} need{'s' * (needing == 1)} attention"
    lead += f", and {fine:,} show{'s' * (fine == 1)} nothing wrong."
    kept = f"The results of {run['n_kept']:,} were kept from an earlier run."
    return lead, [kept] * bool(run["n_kept"])
