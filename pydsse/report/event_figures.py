"""The plots that show what happened over a recording: its events, voltages and loading."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from pydsse.faults.kind import Subject
from pydsse.faults.registry import kind_of
from pydsse.recorded.overview import EstimateFindings
from pydsse.recorded.violations import voltage_limits
from pydsse.report.event_text import by_importance
from pydsse.report.network_plots import draw_limits, feeder_diagram
from pydsse.report.style import ALERT, GREY, canvas, legend_above, literal, time_unit
from pydsse.report.tables import place_of

_OF_NETWORK, _OF_METER = ALERT, "#E69F00"
_BUS_COLOURS = ("#0072B2", "#009E73", "#CC79A7")
_MOST_LINES, _MOST_BARS = 25, 15


class TimeAxis:
    """Date-times as they are, and seconds in a unit that suits the recording."""

    def __init__(self, found: EstimateFindings) -> None:
        self.first, self.last = found._verdicts.first, found._verdicts.last
        self._is_dated = isinstance(self.first, pd.Timestamp)
        if self._is_dated:
            self.label = "time" + " (UTC)" * bool(self.first.tzinfo)
            return
        self._scale, unit = time_unit(self.last - self.first)
        self._origin = self.first if self.first > 10 * (self.last - self.first) else 0.0
        self.label = f"time{f' after {self._origin:.0f} s' * bool(self._origin)} ({unit})"

    def __call__(self, times: Any) -> Any:
        return times if self._is_dated else (times - self._origin) / self._scale

    def format(self, axes: Axes) -> None:
        if self._is_dated:
            locator = AutoDateLocator(maxticks=8)
            axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def _is_of_meter(cause: str) -> bool:
    return kind_of(cause).subject is Subject.METER


def _colour(cause: str) -> str:
    return _OF_METER if _is_of_meter(cause) else _OF_NETWORK


def _short_name(row: dict[Any, Any]) -> str:
    of_meter = _is_of_meter(row["cause"])
    place = place_of(row, "-→"[of_meter])
    if pd.isna(row["bus"]):
        return str(row["cause"])
    own = (row["meter"][:22] or f"{row['kind']} {place}") if of_meter else place
    return literal(f"{row['cause']} {own}" + f" {row['unit']}" * (row["cause"] == "switch"))


def timeline(found: EstimateFindings) -> Figure:
    """A line for each cause and place; a bar from each onset to its end."""
    time, rows = TimeAxis(found), by_importance(found.events).to_dict("records")
    names = list(dict.fromkeys(map(_short_name, rows)))[:_MOST_LINES]
    figure, axes = canvas(time.label, "", 1.7 + 0.24 * len(names))
    box = axes.get_position()
    axes.set_position((0.32, box.y0, 0.65, box.height))
    for row in (row for row in rows if _short_name(row) in names):
        line, end = names.index(_short_name(row)), time.last if pd.isna(row["end"]) else row["end"]
        style: dict[str, Any] = {"color": _colour(row["cause"]), "lw": 7, "solid_capstyle": "butt"}
        axes.plot([time(row["start"]), time(end)], [line, line], marker="|", ms=7, mew=2, **style)
        axes.plot([time(row["raised"])], [line], "k.", ms=4)
    for label, colour in (("network", _OF_NETWORK), ("meter", _OF_METER)):
        axes.plot([], [], color=colour, lw=7, label=label)
    axes.plot([], [], "k.", label="raised")
    axes.set_yticks(range(len(names)), names, fontsize=9)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.plot([time(time.first), time(time.last)], [0, 0], lw=0)
    time.format(axes)
    legend_above(axes)
    return figure


def places(found: EstimateFindings) -> Figure:
    network, events = found._network, found.events.dropna(subset="bus")
    of_meter = events["cause"].map(_is_of_meter).astype(bool)
    ends = events[["bus", "to_bus"]].to_numpy(dtype=object)
    ends, on_branch = network.index_of(ends), ~of_meter & events["to_bus"].notna()
    of_bus = "a load's event" if network.has_phases else "an injection"
    marked = {
        "a meter's event": (np.unique(ends[of_meter, 0]), _OF_METER),
        of_bus: (np.unique(ends[~of_meter & ~on_branch, 0]), _OF_NETWORK),
    }
    return feeder_diagram(network, marked, {"a branch's event": (ends[on_branch], _OF_NETWORK)})


def voltages(found: EstimateFindings) -> Figure:
    """The buses with the lowest, a middling and the highest voltage, within the range of all."""
    overview, time, network = found._overview, TimeAxis(found), found._network
    figure, axes = canvas(time.label, "voltage magnitude (pu)")
    known = ~np.isnan(overview.time)
    at, profile = time(found._clock.labels(overview.time[known])), overview.profile
    lowest, highest = overview.lowest[known], overview.highest[known]
    extremes = np.fmin.reduce(lowest, axis=1), np.fmax.reduce(highest, axis=1)
    axes.fill_between(at, *extremes, color=GREY, alpha=0.1, lw=0, label="all buses")
    order = profile["lowest_pu"].dropna().sort_values().index
    nodes = dict.fromkeys([order[0], order[len(order) // 2], profile["highest_pu"].idxmax()])
    for node, colour in zip(nodes, _BUS_COLOURS, strict=False):
        band = overview.below[known, node], overview.above[known, node]
        axes.fill_between(at, *band, color=colour, alpha=0.3, lw=0)
        label = literal(f"bus {network.node_names(np.array([node]))[0]}")
        axes.plot(at, (lowest + highest)[:, node] / 2, color=colour, lw=1, label=label)
    draw_limits(axes, voltage_limits(found._network)[list(nodes)])
    time.format(axes)
    legend_above(axes, 5)
    return figure


def loading(found: EstimateFindings) -> Figure:
    """The most loaded branches against their ratings; in MVA if the case rates none."""
    table = found._overview.loading
    is_rated = table["rating_mva"].notna().any()
    size = 100 * table["peak_mva"] / table["rating_mva"] if is_rated else table["peak_mva"]
    size = size.dropna().nlargest(_MOST_BARS)
    label = "peak loading (% of the rating)" if is_rated else "peak apparent power (MVA)"
    figure, axes = canvas(label, "branch", 1.7 + 0.16 * len(size))
    colours = np.where(is_rated & (size > 100), ALERT, _BUS_COLOURS[0])
    bars = (size * table["bar_mva"] / table["peak_mva"])[size.index]
    axes.barh(range(len(size)), size, color=colours.tolist(), xerr=bars, ecolor=GREY)
    axes.set_xlim(left=0)
    names = [literal(place_of(row, "-")[-24:]) for row in table.loc[size.index].to_dict("records")]
    if max(map(len, names)) > 9:
        axes.set_position((0.3, axes.get_position().y0, 0.67, axes.get_position().height))
    axes.set_yticks(range(len(size)), names, fontsize=8)
    axes.invert_yaxis()
    if is_rated:
        axes.axvline(100, ls="--", color=ALERT, lw=1, label="rating")
        legend_above(axes)
    return figure
