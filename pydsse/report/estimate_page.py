"""The report of an estimate."""

from pathlib import Path

from pydsse.recorded.findings import EstimateFindings
from pydsse.report import estimate_text
from pydsse.report.estimate_figures import estimate_figures
from pydsse.report.pages import write_page

_MOST_EVENTS = 25


def write_estimate_report(found: EstimateFindings, folder: Path) -> None:
    write_page(
        "estimate.html",
        folder,
        estimate_figures(found),
        found.run,
        events=estimate_text.event_headline(found, _MOST_EVENTS),
        is_rated=found._overview.loading["rating_mva"].notna().any(),
        headline=estimate_text.headline(found),
        concerns=found.run["warnings"],
        suspects=estimate_text.suspect_table(found),
        meters=estimate_text.meter_ages(found),
    )
