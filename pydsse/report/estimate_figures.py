"""The plots of an estimate from recorded readings."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pydsse.metering.meters import RECORDED
from pydsse.recorded.overview import EstimateFindings
from pydsse.recorded.violations import voltage_limits
from pydsse.report import event_figures
from pydsse.report.estimate_text import meter_names
from pydsse.report.network_plots import bus_canvas, draw_profile, feeder_diagram, profile_canvas
from pydsse.report.phase_plots import phase_profile, unbalance_profile
from pydsse.report.style import (
    ALERT,
    GREY,
    canvas,
    house_style,
    legend_above,
    literal,
    looks,
    time_unit,
)

_MOST_BARS = 30


def _voltage_profile(found: EstimateFindings, colour: str) -> Figure:
    network, profile = found._network, found._overview.profile
    if network.has_phases:
        return phase_profile(network, profile)
    figure, axes, order = profile_canvas(network, profile["vm_pu"].to_numpy())
    profile, place = profile.iloc[order], np.arange(1, network.size + 1)
    if found.run["n_estimates"] > 1:
        axes.plot(place, profile["lowest_pu"], ":", color=GREY, lw=1, label="range over time")
        axes.plot(place, profile["highest_pu"], ":", color=GREY, lw=1)
    draw_profile(axes, profile, colour, "estimate, 95% band")
    for limit, label in zip(voltage_limits(found._network)[order].T, ("limits", None), strict=True):
        axes.step(place, limit, "--", where="mid", color=ALERT, lw=1, label=label)
    legend_above(axes)
    return figure


def _feeder(found: EstimateFindings) -> Figure:
    if len(found.events) or (found.run["settings"]["events"] and found.run["n_estimates"] > 1):
        return event_figures.places(found)
    network = found._network
    suspects = network.index_of(found._verdicts.suspects["bus"].unique())
    marked = {"most named suspects": (suspects[:5], ALERT)} if len(suspects) > 5 else {}
    return feeder_diagram(network, marked or {"suspect reading": (suspects, ALERT)})


def _checks(found: EstimateFindings, colour: str) -> Figure:
    """Long series are drawn as the range within each of a thousand stretches."""
    own, when = found._verdicts.stretches, event_figures.TimeAxis(found)
    figure, axes = canvas(when.label, "statistic ÷ threshold", 3.2)
    time, failed, ratio = when(own["time"]), own["failed"], own["greatest"]
    axes.fill_between(time, own["least"], ratio, color=colour, alpha=0.3, lw=0)
    axes.plot(time, ratio, color=colour, lw=1, label=literal(found.run["method"]))
    when.format(axes)
    axes.axhline(1, ls="--", color=ALERT, lw=1, label="alarm")
    if failed.any():
        axes.plot(time[failed], np.ones(failed.sum()), "kx", label="failed")
    if ratio.max() > 20:
        axes.set_yscale("log")
    legend_above(axes)
    return figure


def _ages(found: EstimateFindings, colour: str) -> Figure:
    meters: pd.DataFrame = found.meters[found.meters["source"] == RECORDED]
    scale, unit = time_unit(meters["age_s"].max())
    label = f"age of the reading at the last time ({unit})"
    if len(meters) <= _MOST_BARS:
        figure, axes = canvas(label, "", 1.6 + 0.2 * len(meters))
        box = axes.get_position()
        axes.set_position((0.3, box.y0, 0.66, 0.98 - box.y0))
        names = [literal(name[:24]) for name in meter_names(meters)]
        axes.barh(range(len(meters)), meters["age_s"] / scale, color=colour)
        axes.set_yticks(range(len(meters)), names, fontsize=9)
        axes.invert_yaxis()
        return figure
    figure, axes = bus_canvas(found._network, f"age at the last time ({unit})")
    place = found._network.bus_of[found._network.index_of(meters["bus"].to_numpy())] + 1
    axes.scatter(place, meters["age_s"] / scale, s=14, color=colour, alpha=0.6, lw=0)
    return figure


def estimate_figures(found: EstimateFindings) -> dict[str, Figure]:
    colour = looks([found.run["method"]])[found.run["method"]]["color"]
    with house_style():
        figures = {"voltage_profile": _voltage_profile(found, colour), "feeder": _feeder(found)}
        if found.run["n_estimates"] > 1:
            figures["checks"] = _checks(found, colour)
            if len(found.events):
                figures["timeline"] = event_figures.timeline(found)
            if found.run["n_failed"] < found.run["n_estimates"]:
                figures["voltages"] = event_figures.voltages(found)
        if (unbalance := found._overview.profile["unbalance_pct"]).notna().any():
            figures["unbalance"] = unbalance_profile(found._network, unbalance.to_numpy())
        if len(found._overview.loading):
            figures["loading"] = event_figures.loading(found)
        if found.meters["age_s"].max() > 0:
            figures["ages"] = _ages(found, colour)
    return figures
