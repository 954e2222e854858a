"""Plots along the network: the feeder diagram and the voltage profile."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from pydsse.arrays import Floats, Ints
from pydsse.grid.network import Network
from pydsse.report.style import ALERT, GREY, PHASE_COLOURS, canvas, legend_above, literal

_LONGEST_NAME = 14
_MOST_LABELS = 70
_MOST_IN_ORDER = 150

#: For each entry of a legend: what to mark, and in which colour.
Marks = Mapping[str, tuple[Ints, str]]


def bus_tree(network: Network) -> tuple[list[Ints], Ints]:
    """Each island's buses outwards from its source, and each bus's parent, or -1."""
    count, ends = len(network.first_node), network.bus_of[network.closed_ends]
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), (count, count))
    orders, parent = [], np.full(count, -1)
    for root in network.bus_of[network.angle_reference]:
        order, parents = breadth_first_order(graph + graph.T, root, directed=False)
        parent[order[1:]] = parents[order[1:]]
        orders.append(order)
    return orders, parent


def _schematic(orders: list[Ints], parent: Ints) -> Floats:
    """Each bus's position: the longest path runs straight, and laterals hang below."""
    position, height, row = np.zeros((len(parent), 2)), np.zeros(len(parent)), 0
    for order in orders:
        children: dict[int, list[int]] = {bus: [] for bus in order}
        for bus in order[:0:-1]:
            height[parent[bus]] = max(height[parent[bus]], height[bus] + 1)
            children[parent[bus]].append(bus)
        stack = [(order[0], 0)]
        while stack:
            bus, depth = stack.pop()
            position[bus] = depth, -row
            stack += [(child, depth + 1) for child in sorted(children[bus], key=height.__getitem__)]
            row += not children[bus]
    return position


def _on_the_map(place: Floats, orders: list[Ints], parent: Ints) -> Floats:
    """A bus without coordinates lies where its neighbour does."""
    position = place.copy()
    for order in orders:
        for bus in order[:0:-1][np.isnan(position[parent[order[:0:-1]], 0])]:
            if np.isnan(position[parent[bus], 0]) and np.isnan(place[order[0], 0]):
                position[parent[bus]] = position[bus]
        for bus in order[1:][np.isnan(position[order[1:], 0])]:
            position[bus] = position[parent[bus]]
    return position


class Drawing:
    """The buses at their own coordinates if most have any, and otherwise as a schematic."""

    def __init__(self, network: Network) -> None:
        (orders, self.parent), place = bus_tree(network), network.place[network.first_node]
        self.is_map = np.isfinite(place[:, 0]).mean() > 0.5 and np.nanstd(place, axis=0).all()
        if self.is_map:
            self.position = _on_the_map(place, orders, self.parent)
        else:
            self.position = _schematic(orders, self.parent)

    def path(self, one: int, other: int) -> Floats:
        """In a schematic, a branch of the tree runs down and then along."""
        position, parent = self.position, self.parent
        upper, lower = (other, one) if parent[one] == other else (one, other)
        if self.is_map or parent[lower] != upper:
            return position[[upper, lower]]
        corner = position[upper, 0], position[lower, 1]
        return np.array([position[upper], corner, position[lower]])

    def figure(self) -> tuple[Figure, Axes]:
        width, height = np.nanmax(self.position, axis=0) - np.nanmin(self.position, axis=0)
        wanted = 6.6 * height / width if self.is_map else 1.42 + 0.42 * height
        inches = float(np.clip(wanted, 2.4, 7.5))
        figure = Figure(figsize=(6.6, inches))
        axes = figure.add_axes((0.01, 0.02, 0.98, 0.96 - 0.55 / inches))
        axes.set_axis_off()
        if self.is_map:
            axes.set_aspect("equal", "datalim")
        return figure, axes


def _draw_branches(axes: Axes, network: Network, layout: Drawing, width: float) -> None:
    """A lateral with one phase has that phase's colour."""
    parent, ends = layout.parent, network.bus_of[network.closed_ends]
    has_one_phase = np.bincount(network.bus_of[: network.shown]) == 1
    phase = np.where(has_one_phase & network.has_phases, network.phase[network.first_node], -1)
    fed = np.flatnonzero(parent >= 0)
    for number, (name, colour) in enumerate([("", GREY), *PHASE_COLOURS.items()], -1):
        if paths := [layout.path(parent[bus], bus) for bus in fed[phase[fed] == number].tolist()]:
            label = f"phase {name}" if name else "more phases" if network.has_phases else None
            axes.add_collection(LineCollection(paths, colors=colour, linewidths=width, label=label))
    loops = ends[(parent[ends[:, 0]] != ends[:, 1]) & (parent[ends[:, 1]] != ends[:, 0])]
    if len(loops):
        style: dict[str, Any] = {"colors": GREY, "linewidths": width / 2, "ls": "--"}
        paths = list(layout.position[loops])
        axes.add_collection(LineCollection(paths, label="closes a loop", **style))


def name_of(network: Network, node: int) -> object:
    """A bus's name if that is short, and otherwise its label."""
    name = network.bus_name[node] if len(network.bus_name) else ""
    return name if 0 < len(name) <= _LONGEST_NAME else network.bus_label[node]


def feeder_diagram(network: Network, marked: Marks, branches: Marks | None = None) -> Figure:
    """`marked` has nodes, and `branches` pairs of them."""
    layout, count = Drawing(network), len(network.first_node)
    (x, y), small, (figure, axes) = layout.position.T, count <= _MOST_LABELS, layout.figure()
    width = 1.2 if small or (layout.is_map and count < 1_000) else 0.5
    _draw_branches(axes, network, layout, width)
    size, sources = 18 if small else max(1.0, 900 / count), network.bus_of[network.ref]
    axes.scatter(x, y, s=size * (count < 2_000), color=GREY, linewidths=0, zorder=2)
    axes.scatter(x[sources], y[sources], s=70, marker="s", color="k", label="source", zorder=3)
    named = set(range(count)) if small else set()
    for label, (nodes, colour) in (branches or {}).items():
        if len(pairs := network.bus_of[nodes]):
            paths = [layout.path(*pair) for pair in pairs]
            axes.add_collection(LineCollection(paths, colors=colour, linewidths=3, label=label))
        named.update(pairs.ravel().tolist() if len(pairs) <= 6 else ())
    for label, (nodes, colour) in marked.items():
        few = len(buses := network.bus_of[nodes]) <= 12
        if len(buses):
            mark = 70 if small or few else 4 * size
            axes.scatter(x[buses], y[buses], s=mark, color=colour, lw=0, label=label, zorder=4)
        named.update(buses.tolist() if few else ())
    for bus in named:
        axes.annotate(
            literal(name_of(network, network.first_node[bus])),
            (x[bus], y[bus]),
            xytext=(3, 5),
            textcoords="offset points",
            fontsize=8 if layout.is_map or x.max() < 22 or not small else 6,
        )
    axes.margins(0.04, 0.1 if small else 0.02)
    legend_above(axes)
    return figure


def bus_canvas(network: Network, ylabel: str) -> tuple[Figure, Axes]:
    """Buses in the case's order along x, from 1, labelled with their own numbers."""
    figure, axes = canvas("bus", ylabel)
    numbers = network.bus_label[network.first_node]
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    axes.xaxis.set_major_formatter(
        lambda x, _: literal(numbers[int(x) - 1])[:9] if 1 <= x <= len(numbers) else ""
    )
    return figure, axes


def profile_canvas(network: Network, vm: Floats) -> tuple[Figure, Axes, Ints]:
    """Also the order in which to draw the buses: many are legible only when sorted by `vm`."""
    ylabel = "voltage magnitude (pu)"
    if network.size <= _MOST_IN_ORDER:
        return *bus_canvas(network, ylabel), np.arange(network.size)
    return *canvas("buses, from the highest voltage to the lowest", ylabel), np.argsort(-vm)


def draw_limits(axes: Axes, limits: Floats) -> None:
    """Those of the voltage limits that lie near what is drawn."""
    (low, high), limits = axes.get_ylim(), np.unique(limits)
    for number, limit in enumerate(limits[(low - 0.02 < limits) & (limits < high + 0.02)]):
        axes.axhline(limit, ls="--", color=ALERT, lw=1, label=None if number else "limit")


def draw_profile(axes: Axes, profile: pd.DataFrame, colour: str, label: str) -> None:
    """An estimate with its 95% band."""
    vm, sigma = profile["vm_pu"].to_numpy(), profile["vm_sigma_pu"].to_numpy()
    place = np.arange(1, len(vm) + 1)
    axes.fill_between(place, vm - 1.96 * sigma, vm + 1.96 * sigma, color=colour, alpha=0.2, lw=0)
    few = len(vm) <= _MOST_LABELS
    axes.plot(place, vm, color=colour, label=label, lw=1.4 if few else 0.7, marker="." * few)
