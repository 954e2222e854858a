"""OpenDSS's lines, transformers and shunts as primitive matrices on the phases of their buses."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pydsse.arrays import Bools, Complexes, Floats
from pydsse.grid.circuit import Device, Primitive, without_ends

#: A bus's name and OpenDSS's number of one of its nodes, of which 0 is ground.
NodeName = tuple[str, int]
_WOUND = ("transformer", "autotrans")


class Raw(NamedTuple):
    """An element in siemens, with an entry for each conductor of each terminal."""

    name: str
    nodes: list[NodeName]
    terminals: int
    matrix: Complexes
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

    @property
    def is_line(self) -> bool:
        return not self.is_wound and self.terminals == 2 and len(self.buses) == 2

    @property
    def is_closed(self) -> bool:
        """It is open if one terminal is, on all its phases."""
        is_grounded = np.array([not number for _, number in self.nodes])
        opened = (self.is_open | is_grounded).reshape(self.terminals, -1).all(axis=1)
        return not (opened & self.is_open.reshape(self.terminals, -1).any(axis=1)).any()


def _is_in_series(element: Any) -> bool:
    return str(element.Properties["conns"].Val).lower().lstrip("[ ").startswith("s")


def nodes_of(element: Any) -> list[NodeName]:
    buses = [name.partition(".")[0].lower() for name in element.BusNames]
    numbers = np.reshape(element.NodeOrder, (len(buses), -1)).tolist()
    nodes = [(bus, number) for bus, own in zip(buses, numbers, strict=True) for number in own]
    if element.Name.lower().startswith("autotrans.") and _is_in_series(element):
        phases = element.NumPhases  # its series winding ends at the second bus
        nodes[phases : 2 * phases] = nodes[2 * phases : 3 * phases]
    return nodes


def matrix_of(element: Any) -> Complexes:
    entries = np.asarray(element.Yprim, dtype=float).view(complex)
    return entries.reshape(2 * [round(np.sqrt(len(entries)))]).T


def open_conductors(element: Any) -> Bools:
    is_open = np.zeros((element.NumTerminals, element.NumConductors), dtype=bool)
    for terminal, own in enumerate(is_open, 1):
        if element.IsOpen(terminal, 0):
            own[:] = [element.IsOpen(terminal, number + 1) for number in range(len(own))]
    return is_open.ravel()


def _on_distinct_nodes(nodes: list[NodeName], *matrices: Complexes) -> tuple[Any, ...]:
    """Ground goes, and the conductors that meet at one node become one end."""
    distinct = list(dict.fromkeys(node for node in nodes if node[1]))
    if len(distinct) == len(nodes):
        return nodes, *matrices
    gather = np.array([[node == each for node in nodes] for each in distinct], dtype=float)
    gather = gather.reshape(len(distinct), len(nodes))
    return distinct, *(gather @ matrix @ gather.T for matrix in matrices)


def without_star_points(elements: Sequence[Raw]) -> Iterator[Raw]:
    """The elements that share a node above 3 become one, which has that node inside it.

    That is the floating or impedance-grounded star point of a transformer or a capacitor bank.
    """
    group = list(range(len(elements)))
    sharing, members = defaultdict[NodeName, list[int]](list), defaultdict(list)
    for number, element in enumerate(elements):
        for node in element.nodes:
            sharing[node] += [number] * (node[1] > 3)
    for numbers in filter(None, sharing.values()):
        merged = {group[number] for number in numbers}
        group = [min(merged) if each in merged else each for each in group]
    for label, element in zip(group, elements, strict=True):
        members[label].append(element)
    for own in members.values():
        if all(number <= 3 for _, number in own[0].nodes):
            yield own[0]
            continue
        own.sort(key=lambda element: not element.is_wound)
        every = [node for element in own for node in element.nodes]
        nodes, matrix = _on_distinct_nodes(every, block_diag(*(each.matrix for each in own)))
        is_inner = np.array([number > 3 for _, number in nodes])
        kept = [node for node in nodes if node[1] <= 3]
        reduced, closed = without_ends(matrix, is_inner), np.zeros(len(kept), dtype=bool)
        yield own[0]._replace(nodes=kept, terminals=1, matrix=reduced, is_open=closed)


def _series_and_charging(element: Raw) -> tuple[list[NodeName], Complexes, Complexes]:
    """A line's wire that is open while others are closed is left out."""
    matrix, half = element.matrix, len(element.nodes) // 2
    if not element.is_line:
        return element.nodes, matrix, 0 * matrix
    forth, back = matrix[:half, half:], matrix[half:, :half]
    series = np.block([[-forth, forth], [back, -back]])
    loose = np.tile(element.is_open.reshape(2, -1).any(axis=0), 2) & element.is_closed
    if not loose.any():
        return element.nodes, series, matrix - series
    nodes = [node for node, is_loose in zip(element.nodes, loose, strict=True) if not is_loose]
    return nodes, without_ends(series, loose), (matrix - series)[np.ix_(~loose, ~loose)]


def primitives(
    element: Raw, index: dict[NodeName, int], volts: Floats, base_va: float
) -> Iterator[Primitive]:
    """`index` numbers the nodes, and `volts` has their base voltages.

    A line that is open at one end only is also a shunt at the other, by its charging.
    """
    nodes, series, charging = _on_distinct_nodes(*_series_and_charging(element))
    if not nodes:
        return
    buses, node = list(dict.fromkeys(bus for bus, _ in nodes)), np.array([index[n] for n in nodes])
    terminal = np.array([buses.index(bus) for bus, _ in nodes])
    wire = np.array([np.sum(terminal[:at] == own) for at, own in enumerate(terminal)])
    device = Device.TRANSFORMER if element.is_wound else Device.LINE
    device = device if len(buses) > 1 else Device.SHUNT
    if element.terminals == 2 and len(buses) == 1 and all(number for _, number in element.nodes):
        wire = 0 * wire  # a jumper between the phases of one bus passes a supply on
    base = volts[node] * np.where(terminal == element.tapped, element.tap, 1)
    series, charging = (each * np.outer(base, base) / base_va for each in (series, charging))
    is_closed = element.is_closed or device == Device.SHUNT
    rating = element.amps * volts[node[0]] / base_va
    own = Primitive(element.name, device, terminal, wire, node, series, charging, is_closed)
    yield own._replace(tap=element.tap, tapped=element.tapped, rating=rating)
    if not is_closed and charging.any() and len(nodes) == len(element.nodes):
        loose = np.repeat(element.is_open.reshape(2, -1).any(axis=1), len(nodes) // 2)
        if not loose.all():
            left = without_ends(series + charging, loose)
            ends = 0 * wire[~loose], wire[~loose], node[~loose]
            yield Primitive(f"{element.name} (open)", Device.SHUNT, *ends, left, 0 * left)
