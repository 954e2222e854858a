"""The look that all figures share."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from itertools import cycle
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

#: Okabe and Ito's colours, which stay distinct for colour-blind readers, each with a marker.
_METHODS = {
    "ideal": ("#000000", "o"),
    "traditional": ("#D55E00", "s"),
    "proposed": ("#0072B2", "^"),
    "static": ("#999999", "v"),
    "aged": ("#56B4E9", "P"),
    "linear": ("#E69F00", "X"),
    "correlated": ("#009E73", "D"),
    "tracking": ("#CC79A7", "*"),
    "wls": ("#332288", "<"),
    "lav": ("#117733", "d"),
}
_FOR_OTHERS = [("#882255", "p"), ("#999933", "h"), ("#44AA99", ">")]
GREY, ALERT = "#777777", "#B2182B"
PHASE_COLOURS = {"a": "#D55E00", "b": "#009E73", "c": "#56B4E9"}

_STYLE: dict[Any, Any] = {
    "font.size": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "legend.fontsize": 10,
    "lines.linewidth": 1.4,
    "text.usetex": False,
}


def house_style() -> AbstractContextManager[None]:
    return matplotlib.rc_context(_STYLE)


def looks(methods: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Colour, marker and label for each method."""
    spare = cycle(_FOR_OTHERS)
    chosen = {name: _METHODS.get(name) or next(spare) for name in dict.fromkeys(methods)}
    return {
        name: {"color": colour, "marker": marker, "label": literal(name)}
        for name, (colour, marker) in chosen.items()
    }


def literal(text: object) -> str:
    """Users' text as matplotlib must get it, to show it rather than typeset or hide it."""
    shown = str(text).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def canvas(xlabel: str, ylabel: str, height: float = 3.7) -> tuple[Figure, Axes]:
    """Margins are fixed, as an automatic layout would draw every figure twice."""
    figure = Figure(figsize=(6.6, height))
    axes = figure.add_axes((0.135, 0.6 / height, 0.84, 1 - 1.2 / height))
    axes.set(xlabel=xlabel, ylabel=ylabel)
    return figure, axes


def legend_above(axes: Axes, columns: int = 4) -> None:
    axes.legend(
        loc="lower center",
        bbox_to_anchor=(0.47, 1.0),
        ncols=columns,
        columnspacing=1.2,
        handlelength=1.6,
        borderaxespad=0.1,
    )


def time_unit(longest_s: float) -> tuple[float, str]:
    """Seconds in the unit that suits a duration, and its name."""
    return (3600, "h") if longest_s > 7200 else (60, "min") if longest_s > 300 else (1, "s")
