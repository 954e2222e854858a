"""Plots of a network with phases, against the distance from its source."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from pydsse.arrays import Floats, Ints
from pydsse.grid.network import Network
from pydsse.report.network_plots import bus_tree, draw_limits
from pydsse.report.style import ALERT, GREY, PHASE_COLOURS, canvas, legend_above

_DISTANCE = "branches from the source"
_USUAL_LIMIT_PCT = 2.0  # of EN 50160
_FEW = 400  # nodes that can each have a marker


def _depth(network: Network) -> Ints:
    """Of each shown node."""
    orders, parent = bus_tree(network)
    depth = np.zeros(len(parent), dtype=int)
    for bus in np.concatenate([order[1:] for order in orders]).tolist():
        depth[bus] = depth[parent[bus]] + 1
    return depth[network.bus_of[: network.shown]]


def _draw_along(axes: Axes, ends: Ints, depth: Ints, values: Floats, colour: str) -> None:
    points = np.column_stack([depth, values])
    width = 1.2 if len(values) <= _FEW else 0.4
    axes.add_collection(LineCollection(list(points[ends]), colors=colour, linewidths=width))


def phase_profile(network: Network, profile: pd.DataFrame) -> Figure:
    """Each phase's `vm_pu` with its 95% bars, and any `true_vm_pu`; a row for each shown node."""
    against = "neutral" if len(network.neutrals.phases) else "ground"
    figure, axes = canvas(_DISTANCE, f"voltage to {against} (pu)")
    depth, ends, is_few = _depth(network), network.phase_ends, network.shown <= _FEW
    vm, bar = profile["vm_pu"].to_numpy(), 1.96 * profile["vm_sigma_pu"].to_numpy()
    for phase, (name, colour) in enumerate(PHASE_COLOURS.items()):
        if len(own := np.flatnonzero(network.phase[: network.shown] == phase)):
            _draw_along(axes, ends[network.phase[ends[:, 0]] == phase], depth, vm, colour)
            if is_few:
                axes.vlines(depth[own], (vm - bar)[own], (vm + bar)[own], colour, alpha=0.3, lw=3)
            size = 5 if is_few else 1
            axes.plot(depth[own], vm[own], ".", ms=size, color=colour, label=f"phase {name}")
    if "true_vm_pu" in profile and is_few:
        axes.plot(depth, profile["true_vm_pu"], "k+", ms=4, mew=0.6, label="truth")
    draw_limits(axes, network.vm_limits)
    legend_above(axes, 5)
    return figure


def unbalance_profile(network: Network, unbalance_pct: Floats) -> Figure:
    figure, axes = canvas(_DISTANCE, "voltage unbalance (%)", 3.2)
    depth, ends = _depth(network), network.phase_ends
    is_known = np.isfinite(unbalance_pct[ends]).all(axis=1)
    _draw_along(axes, ends[is_known], depth, unbalance_pct, GREY)
    size = 5 if network.shown <= _FEW else 1
    axes.plot(depth, unbalance_pct, ".", ms=size, color="k", label="bus")
    axes.axhline(_USUAL_LIMIT_PCT, ls="--", color=ALERT, lw=1, label="usual limit")
    legend_above(axes)
    return figure
