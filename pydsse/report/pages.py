"""Writes a report: one HTML file that needs nothing else, and its figures as PNG and PDF."""

import base64
import json
import warnings
from collections.abc import Mapping
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from pydsse.recorded.overview import EstimateFindings
from pydsse.recorded.stills import Album
from pydsse.recorded.withholding.scores import CrosscheckFindings
from pydsse.report import crosscheck_text, estimate_text, fleet_text, study_text
from pydsse.report.crosscheck_figures import crosscheck_figures
from pydsse.report.estimate_figures import estimate_figures
from pydsse.report.explorer import feeder_of, findings_of, recording_of
from pydsse.report.study_figures import study_figures
from pydsse.report.style import house_style
from pydsse.report.violation_text import worst_violations
from pydsse.study.findings import StudyFindings

_MOST_EVENTS = 25


@cache
def _templates() -> Environment:
    loader = PackageLoader("pydsse.report")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined)


@cache
def _plotting_library() -> dict[str, str]:
    """uPlot, which goes into the page. Importing its Python package would import IPython."""
    spec = find_spec("uplot")
    assert spec and spec.origin
    folder = Path(spec.origin).with_name("static")
    names = {"plot_script": "uPlot.iife.js", "plot_style": "uPlot.min.css"}
    return {key: (folder / name).read_text("utf-8") for key, name in names.items()}


def live_page(feeder: Mapping[str, Any], nonce: str) -> str:
    """Only scripts with that nonce may run in it."""
    content = {"feeder": feeder, "clock": "UTC", "recording": None, "nonce": nonce}
    return _templates().get_template("live.html").render(content | _plotting_library())


def _explorer(found: EstimateFindings, album: Album) -> dict[str, Any]:
    kind, network = found._clock.kind, album.maker.network
    findings = findings_of(network, found.events, found._overview.violations.table)
    return _plotting_library() | {
        "feeder": feeder_of(album.maker),
        "clock": kind if kind == "seconds" else "local" if "without" in kind else "UTC",
        "recording": recording_of(album, found._clock.since_1970, findings),
        "nonce": "",
    }


def _save_figures(figures: Mapping[str, Figure], folder: Path) -> dict[str, str]:
    """Returns each PNG in base 64."""
    folder.mkdir()
    # A name in a script that the font lacks is drawn as boxes; the tables have it right.
    with house_style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for name, figure in figures.items():
            figure.savefig(folder / f"{name}.png", dpi=160, pil_kwargs={"compress_level": 3})
            figure.savefig(folder / f"{name}.pdf")
    return {n: base64.b64encode((folder / f"{n}.png").read_bytes()).decode() for n in figures}


def _write_page(
    template: str, folder: Path, figures: Mapping[str, Figure], run: dict[str, Any], **content: Any
) -> None:
    settings = {key: json.dumps(own, ensure_ascii=False) for key, own in run["settings"].items()}
    pictures = _save_figures(figures, folder / "figures") if figures else {}
    content |= {"pictures": pictures, "settings": settings}
    page = _templates().get_template(template).render(run=run, **content)
    (folder / "report.html").write_text(page, "utf-8")


def write_estimate_report(found: EstimateFindings, album: Album, folder: Path) -> None:
    _write_page(
        "estimate.html",
        folder,
        estimate_figures(found),
        found.run,
        events=estimate_text.event_headline(found, _MOST_EVENTS),
        is_rated=found._overview.loading["rating_mva"].notna().any(),
        headline=estimate_text.headline(found),
        concerns=found.run["warnings"],
        violations=worst_violations(found),
        suspects=estimate_text.suspect_table(found),
        meters=estimate_text.meter_ages(found),
        **_explorer(found, album),
    )


def write_crosscheck_report(found: CrosscheckFindings, folder: Path) -> None:
    _write_page(
        "crosscheck.html",
        folder,
        crosscheck_figures(found),
        found.run,
        headline=crosscheck_text.verdict(found),
        concerns=found.run["warnings"],
        method=crosscheck_text.method_sentence(found),
        scores=crosscheck_text.score_table(found),
    )


def write_fleet_report(table: pd.DataFrame, run: dict[str, Any], folder: Path) -> None:
    _write_page(
        "fleet.html",
        folder,
        {},
        run,
        headline=fleet_text.headline(table, run),
        concerns=[],
        rows=table.assign(link=table["results"].fillna("")).to_dict("records"),
    )


def write_study_report(found: StudyFindings, folder: Path) -> None:
    _write_page(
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
