"""The plots of a cross-check. Each point is a withheld meter."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pydsse.recorded.withholding.scores import CrosscheckFindings
from pydsse.report.crosscheck_text import FAMILIES, predicted_scores
from pydsse.report.style import ALERT, canvas, house_style

_NAMES = list(dict.fromkeys(FAMILIES.values()))
_POINTS: dict[str, Any] = {"color": "#0072B2", "alpha": 0.6, "ls": "", "marker": "o", "ms": 5}


def _rows(scores: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    return ((name, own) for name in _NAMES if len(own := scores[scores["family"] == name]))


def _strips(scores: pd.DataFrame, column: str, label: str, mark: float, scale: str) -> Figure:
    """A row of points for each family of readings, with a line at the value to compare with."""
    figure, axes = canvas(label, "", 3.2)
    axes.set_position((0.22, 0.19, 0.75, 0.76))
    rows = dict(_rows(scores))
    for height, own in enumerate(rows.values()):
        spread = np.linspace(-0.3, 0.3, len(own) + 2)[1:-1]
        axes.plot(own[column], height + spread, **_POINTS)
    axes.axvline(mark, ls="--", color=ALERT, lw=1)
    axes.set(xscale=scale, yticks=range(len(rows)), yticklabels=rows, ylim=(len(rows) - 0.5, -0.5))
    return figure


def crosscheck_figures(found: CrosscheckFindings) -> dict[str, Figure]:
    if not len(scores := predicted_scores(found)):
        return {}
    scores["ratio"] = (scores["rms_error"] / scores["power_flow_rms_error"]).clip(1e-3, 1e3)
    with house_style():
        return {
            "coverage": _strips(
                scores, "coverage_pct", "readings within the bars (%)", 95, "linear"
            ),
            "errors": _strips(scores, "ratio", "RMS error ÷ that of a plain power flow", 1, "log"),
        }
