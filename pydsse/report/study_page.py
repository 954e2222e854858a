"""The report of a study."""

from pathlib import Path

from pydsse.report import study_text
from pydsse.report.pages import write_page
from pydsse.report.study_figures import study_figures
from pydsse.study.findings import StudyFindings


def write_study_report(found: StudyFindings, folder: Path) -> None:
    write_page(
        "study.html",
        folder,
        study_figures(found),
        found.run,
        headline=study_text.headline(found),
        concerns=study_text.concerns(found),
        truth=study_text.truth_sentence(found.run),
        paper_tables=study_text.paper_tables(found),
        method_tables=study_text.method_tables(found),
        detection=study_text.detection_table(found),
        event_tables=study_text.event_tables(found),
        focus=study_text.focus(found),
    )
