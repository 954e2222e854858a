"""What a circuit's elements amount to: the nodes that they supply, admittances and branches."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pydsse.arrays import Bools, Complexes, Floats, Ints
from pydsse.grid import case as mp
from pydsse.grid.circuit import GROUND, NEUTRAL, Circuit, Device, without_ends

_COUPLED = 1e-9  # of an element's largest admittance


def components(size: int, one: Ints, other: Ints) -> Ints:
    """A label for each of `size` points, which is the same for those that the links join."""
    graph = sparse.coo_array((np.ones(len(one)), (one, other)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def element_of_entries(circuit: Circuit) -> Ints:
    return circuit.ends.element[circuit.entries.row]


def largest_admittance(circuit: Circuit) -> Floats:
    """Of each element's series entries."""
    largest = np.zeros(len(circuit.elements))
    np.maximum.at(largest, element_of_entries(circuit), np.abs(circuit.entries.series))
    return largest


def carrying(circuit: Circuit) -> Bools:
    """The entries that pass a supply on. The mutual coupling of a line's wires does not."""
    ends, entries, element = circuit.ends, circuit.entries, element_of_entries(circuit)
    is_wound = circuit.elements.device[element] == Device.TRANSFORMER
    is_coupled = np.abs(entries.series) > _COUPLED * largest_admittance(circuit)[element]
    return is_coupled & (is_wound | (ends.wire[entries.row] == ends.wire[entries.column]))


def _live_neutrals(circuit: Circuit, is_live: Bools, is_closed: Bools) -> Bools:
    """Those that meet a live phase in an element or a load, and all that are joined to them."""
    ends, loads, is_neutral = circuit.ends, circuit.loads, circuit.nodes.phase == NEUTRAL
    is_beside = np.isin(ends.element, ends.element[is_live[ends.node]])
    first = ends.node[is_beside & circuit.elements.closed[ends.element]]
    first = np.append(first, loads.other[is_live[loads.node] & (loads.other != GROUND)])
    entries = circuit.entries[is_closed & (circuit.entries.series + circuit.entries.charging != 0)]
    links = ends.node[np.array([entries.row, entries.column])]
    label = components(len(is_live), *links[:, is_neutral[links].all(axis=0)])
    return is_neutral & np.isin(label, label[first])


def supplied_nodes(circuit: Circuit) -> Bools:
    """A neutral passes no supply on to a phase."""
    is_closed = circuit.elements.closed[element_of_entries(circuit)]
    entries, is_neutral = (
        circuit.entries[carrying(circuit) & is_closed],
        circuit.nodes.phase == NEUTRAL,
    )
    links = circuit.ends.node[np.array([entries.row, entries.column])]
    label = components(len(circuit.nodes), *links[:, ~is_neutral[links].any(axis=0)])
    is_live = np.isin(label, label[circuit.nodes.role == mp.REF])
    return is_live | _live_neutrals(circuit, is_live, is_closed) if is_neutral.any() else is_live


def supplying_shunts(circuit: Circuit) -> Ints:
    """The jumpers and windings within a bus that some of its phases need for their supply."""
    ends, entries, is_shunt = circuit.ends, circuit.entries, circuit.elements.device == Device.SHUNT
    joining = element_of_entries(circuit)[carrying(circuit) & (entries.row != entries.column)]
    if not len(joining := joining[is_shunt[joining]]):
        return joining
    without = replace(circuit.elements, closed=circuit.elements.closed & ~is_shunt)
    is_cut_off = supplied_nodes(circuit) & ~supplied_nodes(replace(circuit, elements=without))
    return np.intersect1d(joining, ends.element[is_cut_off[ends.node]])


def working_entries(circuit: Circuit, live: Bools) -> tuple[Complexes, Complexes]:
    """The series and the charging part of each entry if its element is closed, with tap and length.

    A wire without supply beside others that have one carries nothing.
    """
    ends, entries, elements = circuit.ends, circuit.entries, circuit.elements
    element, series, is_dead = element_of_entries(circuit), entries.series.copy(), ~live[ends.node]
    partly = np.intersect1d(ends.element[is_dead], ends.element[~is_dead])
    for each in partly[elements.closed[partly]]:
        own, loose = np.flatnonzero(element == each), is_dead[ends.element == each]
        matrix = without_ends(series[own].reshape(len(loose), -1), loose)
        series[own[np.outer(~loose, ~loose).ravel()]] = matrix.ravel()
    is_tapped = ends.terminal == elements.tapped[ends.element]
    turns = np.where(is_tapped, elements.tap[ends.element], 1.0)
    scale, length = 1 / (turns[entries.row] * turns[entries.column]), elements.length[element]
    return series * scale / length, entries.charging * scale * length


class Conductors(NamedTuple):
    """Each joins a wire's end at its element's first bus to its end at another bus."""

    element: Ints
    end: Ints  # (2, conductors): where one is missing, another end on that side stands in
    has_end: Bools


def _stand_in(ends: dict[int, int]) -> int:
    """That of the first wire, which is a phase."""
    return ends[min(ends)]


def conductors_of(circuit: Circuit, live: Bools) -> tuple[Ints, Conductors]:
    """A number for each that does not depend on what is `live`, and those between live nodes."""
    ends, rows = circuit.ends, []
    is_branch = circuit.elements.device[ends.element] <= Device.TRANSFORMER
    by_element: dict[int, dict[int, dict[int, int]]] = {}
    columns = (each.tolist() for each in (ends.element, ends.terminal, ends.wire, is_branch))
    for end, (element, terminal, wire, counts) in enumerate(zip(*columns, strict=True)):
        if counts:
            by_element.setdefault(element, {}).setdefault(terminal, {})[wire] = end
    for element, terminals in by_element.items():
        first = terminals.pop(min(terminals))
        for terminal, own in terminals.items():
            near = first if terminal == min(terminals) else {}
            for wire in sorted({*near, *own}):
                pair = first.get(wire, _stand_in(first)), own.get(wire, _stand_in(own))
                rows.append((element, *pair, wire in near, wire in own))
    table = np.array(rows, dtype=np.int64).reshape(-1, 5)
    kept = np.flatnonzero(live[ends.node[table[:, 1:3]]].all(axis=1))
    return kept, Conductors(table[kept, 0], table[kept, 1:3].T, table[kept, 3:].T > 0)
