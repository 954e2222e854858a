"""OpenDSS's lines, transformers and shunts as it describes them, in siemens."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pydsse.arrays import Bools, Complexes, Floats
from pydsse.grid.circuit import without_ends
from pydsse.opendss.engine import as_complex

BASE_VA = 1e6  # of one phase
#: A bus's name and OpenDSS's number of one of its nodes, of which 0 is ground.
NodeName = tuple[str, int]
_WOUND = ("transformer", "autotrans")


class Raw(NamedTuple):
    """An element in siemens, with an entry for each conductor of each terminal."""

    name: str
    nodes: list[NodeName]
    terminals: int
    matrix: Complexes  # with all its conductors closed
    as_found: Complexes
    is_open: Bools
    amps: float = np.nan
    tap: float = 1.0
    tapped: int = 1  # the winding that has the tap, from 0

    @property
    def is_wound(self) -> bool:
        return self.name.partition(".")[0] in _WOUND

    @property
    def buses(self) -> list[str]:
        return list(dict.fromkeys(bus for bus, number in self.nodes if number))


def text_of(element: Any, name: str) -> str:
    return str(element.Properties[name].Val).lower()


def numbers_of(array: str) -> Floats:
    return np.array(array.strip("[] ").replace(",", " ").split(), dtype=float)


def _is_in_series(element: Any) -> bool:
    return text_of(element, "conns").lstrip("[ ").startswith("s")


def nodes_of(element: Any) -> list[NodeName]:
    buses = [name.partition(".")[0].lower() for name in element.BusNames]
    numbers = np.reshape(element.NodeOrder, (len(buses), -1)).tolist()
    nodes = [(bus, number) for bus, own in zip(buses, numbers, strict=True) for number in own]
    if element.Name.lower().startswith("autotrans.") and _is_in_series(element):
        phases = element.NumPhases  # its series winding ends at the second bus
        nodes[phases : 2 * phases] = nodes[2 * phases : 3 * phases]
    return nodes


def matrix_of(element: Any) -> Complexes:
    entries = as_complex(element.Yprim)
    return entries.reshape(2 * [round(np.sqrt(len(entries)))]).T


def open_conductors(element: Any) -> Bools:
    is_open = np.zeros((element.NumTerminals, element.NumConductors), dtype=bool)
    for terminal, own in enumerate(is_open, 1):
        if element.IsOpen(terminal, 0):
            own[:] = [element.IsOpen(terminal, number + 1) for number in range(len(own))]
    return is_open.ravel()


def _on_distinct_nodes(
    nodes: list[NodeName], matrix: Complexes
) -> tuple[list[NodeName], Complexes]:
    """Ground goes, and the conductors that meet at one node become one end."""
    distinct = list(dict.fromkeys(node for node in nodes if node[1]))
    gather = np.array([[node == each for node in nodes] for each in distinct], dtype=float)
    return distinct, gather @ matrix @ gather.T


def star_points(elements: Sequence[Raw]) -> set[NodeName]:
    """The nodes above 3 that have only windings and shunts, none of which is open."""
    nodes = {node for element in elements for node in element.nodes if node[1] > 3}
    others = (e for e in elements if e.is_open.any() or (len(e.buses) > 1 and not e.is_wound))
    return nodes.difference(*(element.nodes for element in others))


def without_star_points(elements: Sequence[Raw], stars: set[NodeName]) -> Iterator[Raw]:
    """The elements that share one of these nodes become one, which has that node inside it.

    That is the floating or impedance-grounded star point of a transformer or a capacitor bank.
    """
    group = list(range(len(elements)))
    sharing, members = defaultdict[NodeName, list[int]](list), defaultdict(list)
    for number, element in enumerate(elements):
        for node in element.nodes:
            sharing[node] += [number] * (node in stars)
    for numbers in filter(None, sharing.values()):
        merged = {group[number] for number in numbers}
        group = [min(merged) if each in merged else each for each in group]
    for label, element in zip(group, elements, strict=True):
        members[label].append(element)
    for own in members.values():
        if stars.isdisjoint(own[0].nodes):
            yield own[0]
            continue
        own.sort(key=lambda element: not element.is_wound)
        every = [node for element in own for node in element.nodes]
        nodes, matrix = _on_distinct_nodes(every, block_diag(*(each.matrix for each in own)))
        is_inner = np.array([node in stars for node in nodes])
        kept = [node for node in nodes if node not in stars]
        reduced, closed = without_ends(matrix, is_inner), np.zeros(len(kept), dtype=bool)
        yield own[0]._replace(
            nodes=kept, terminals=1, matrix=reduced, as_found=reduced, is_open=closed
        )
