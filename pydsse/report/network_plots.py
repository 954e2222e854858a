"""Plots along the network: the feeder diagram and the voltage profile."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy.sparse.csgraph import breadth_first_order

from pydsse.arrays import Floats, Ints
from pydsse.grid.network import Network
from pydsse.report.style import GREY, canvas, legend_above

_MOST_LABELS = 70
_MOST_IN_ORDER = 150

#: For each entry of a legend: what to mark, and in which colour.
Marks = Mapping[str, tuple[Ints, str]]


def _layout(network: Network) -> tuple[Floats, Ints]:
    """Each bus's position and parent: the longest path runs straight, and laterals hang below."""
    position, parent, row = np.zeros((network.size, 2)), np.full(network.size, -1), 0
    for root in network.angle_reference:
        order, parents = breadth_first_order(network.adjacency, root, directed=False)
        parent[order[1:]] = parents[order[1:]]
        height = np.zeros(network.size)
        children: dict[int, list[int]] = {bus: [] for bus in order}
        for bus in order[:0:-1]:
            height[parent[bus]] = max(height[parent[bus]], height[bus] + 1)
            children[parent[bus]].append(bus)
        stack = [(root, 0)]
        while stack:
            bus, depth = stack.pop()
            position[bus] = depth, -row
            stack += [(child, depth + 1) for child in sorted(children[bus], key=height.__getitem__)]
            row += not children[bus]
    return position, parent


def _path(position: Floats, parent: Ints, one: int, other: int) -> Floats:
    """A branch of the tree runs down and then along; any other is drawn straight."""
    upper, lower = (other, one) if parent[one] == other else (one, other)
    corner = [(position[upper, 0], position[lower, 1])] if parent[lower] == upper else []
    return np.array([position[upper], *corner, position[lower]])


def feeder_diagram(network: Network, marked: Marks, branches: Marks | None = None) -> Figure:
    """`marked` has bus indices, and `branches` pairs of them."""
    position, parent = _layout(network)
    x, y = position.T
    rows, small = 1 - y.min(), network.size <= _MOST_LABELS
    height = float(np.clip(1.0 + 0.42 * rows, 2.4, 7.5))
    figure = Figure(figsize=(6.6, height))
    axes = figure.add_axes((0.01, 0.02, 0.98, 0.96 - 0.4 / height))
    axes.set_axis_off()
    fed = np.flatnonzero(parent >= 0)
    elbows = [_path(position, parent, parent[bus], bus) for bus in fed.tolist()]
    width = 1.2 if small else 0.5
    axes.add_collection(LineCollection(elbows, colors=GREY, linewidths=width))
    ends = network.closed_ends
    loops = ends[(parent[ends[:, 0]] != ends[:, 1]) & (parent[ends[:, 1]] != ends[:, 0])]
    if len(loops):
        axes.add_collection(
            LineCollection(
                list(position[loops]),
                colors=GREY,
                linewidths=width / 2,
                ls="--",
                label="closes a loop",
            )
        )
    size = 18 if small else max(1.0, 900 / network.size)
    axes.scatter(x, y, s=size, color=GREY, linewidths=0, zorder=2)
    axes.scatter(
        x[network.ref], y[network.ref], s=70, marker="s", color="k", label="source", zorder=3
    )
    named = set(range(network.size)) if small else set()
    for label, (pairs, colour) in (branches or {}).items():
        if len(pairs):
            paths = [_path(position, parent, *pair) for pair in pairs]
            axes.add_collection(LineCollection(paths, colors=colour, linewidths=3, label=label))
        named.update(pairs.ravel().tolist() if len(pairs) <= 6 else ())
    for label, (buses, colour) in marked.items():
        few = len(buses) <= 12
        if len(buses):
            mark = 70 if small or few else 4 * size
            axes.scatter(x[buses], y[buses], s=mark, color=colour, lw=0, label=label, zorder=4)
        named.update(buses.tolist() if few else ())
    for bus in named:
        axes.annotate(
            str(network.bus_numbers[bus]),
            tuple(position[bus]),
            xytext=(3, 5),
            textcoords="offset points",
            fontsize=8 if x.max() < 22 or not small else 6,
        )
    axes.margins(0.04, 0.1 if small else 0.02)
    legend_above(axes)
    return figure


def bus_canvas(network: Network, ylabel: str) -> tuple[Figure, Axes]:
    """Buses in the case's order along x, from 1, labelled with their own numbers."""
    figure, axes = canvas("bus", ylabel)
    numbers = network.bus_numbers
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda x, _: str(numbers[int(x) - 1]) if 1 <= x <= len(numbers) else "")
    )
    return figure, axes


def profile_canvas(network: Network, vm: Floats) -> tuple[Figure, Axes, Ints]:
    """Also the order in which to draw the buses: many are legible only when sorted by `vm`."""
    ylabel = "voltage magnitude (pu)"
    if network.size <= _MOST_IN_ORDER:
        return *bus_canvas(network, ylabel), np.arange(network.size)
    return *canvas("buses, from the highest voltage to the lowest", ylabel), np.argsort(-vm)


def draw_profile(axes: Axes, vm: Floats, sigma: Floats, colour: str, label: str) -> None:
    """An estimate with its 95% band."""
    place = np.arange(1, len(vm) + 1)
    axes.fill_between(place, vm - 1.96 * sigma, vm + 1.96 * sigma, color=colour, alpha=0.2, lw=0)
    few = len(vm) <= _MOST_LABELS
    axes.plot(place, vm, color=colour, label=label, lw=1.4 if few else 0.7, marker="." * few)
