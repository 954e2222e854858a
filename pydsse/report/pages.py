"""Writes a report: one HTML file that needs nothing else, and its figures as PNG and PDF."""

import base64
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from pydsse.report.style import house_style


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


def write_page(
    template: str, folder: Path, figures: Mapping[str, Figure], run: dict[str, Any], **content: Any
) -> None:
    pages = Environment(
        loader=PackageLoader("pydsse.report"), autoescape=True, undefined=StrictUndefined
    )
    settings = {key: json.dumps(own, ensure_ascii=False) for key, own in run["settings"].items()}
    content |= {"pictures": _save_figures(figures, folder / "figures"), "settings": settings}
    page = pages.get_template(template).render(run=run, **content)
    (folder / "report.html").write_text(page, "utf-8")
