"""OpenDSS's lines, transformers and shunts as primitive matrices in pu, on a circuit's nodes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Complexes, Floats, Ints
from pydsse.grid.circuit import NEUTRAL, Device, Primitive, without_ends
from pydsse.opendss.elements import BASE_VA, Raw
from pydsse.opendss.nodes import ScriptNodes

_FIRST_NEUTRAL = 1_000  # among the numbers of an element's wires
_OPEN_SIEMENS = 1e-10  # OpenDSS leaves an open conductor a hundredth of this


class _Ends(NamedTuple):
    """Ground has none, and the conductors that are one wire have one together."""

    terminal: Ints
    wire: Ints
    node: Ints
    conductors: Floats  # (ends, conductors): 1 for those of each end

    def of(self, matrix: Complexes) -> Complexes:
        is_same = np.array_equal(self.conductors, np.eye(len(matrix)))
        return matrix if is_same else self.conductors @ matrix @ self.conductors.T

    def only(self, kept: Bools) -> _Ends:
        return _Ends._make(each[kept] for each in self)


def _gathered(keys: list[tuple[int, int, int] | None]) -> _Ends:
    """From the terminal, wire and node of each conductor."""
    distinct = [key for key in dict.fromkeys(keys) if key]
    conductors = np.array([[key == each for key in keys] for each in distinct], dtype=float)
    return _Ends(*np.array(distinct, int).reshape(-1, 3).T, conductors)  # type: ignore[call-arg]


def _ends_of_line(element: Raw, nodes: ScriptNodes) -> _Ends:
    own, half = [nodes.index.get(name) for name in element.nodes], len(element.nodes) // 2
    pairs, numbers = list(zip(own[:half], own[half:], strict=True)), dict[object, int]()
    for pair in pairs:
        if pair not in numbers and (real := [node for node in pair if node is not None]):
            numbers[pair] = len(numbers) + _FIRST_NEUTRAL * (NEUTRAL in nodes.phase[real])
    keys = ((at // half, numbers.get(pairs[at % half], 0), node) for at, node in enumerate(own))
    return _gathered([None if node is None else (side, wire, node) for side, wire, node in keys])


def _ends_by_bus(element: Raw, nodes: ScriptNodes) -> _Ends:
    """A neutral is at the terminal of the phases that the script gives the same bus."""
    names = [name for name in dict.fromkeys(element.nodes) if name[1]]
    bus = {name: int(nodes.bus[nodes.index[name]]) for name in names}
    of_script = {name[0]: bus[name] for name in reversed(names) if name not in nodes.neutrals}
    bus |= {name: of_script.get(name[0], bus[name]) for name in names if name in nodes.neutrals}
    buses, keys = list(dict.fromkeys(bus.values())), {}
    for at, name in enumerate(names):
        is_neutral = name in nodes.neutrals
        wire = sum(bus[n] == bus[name] and (n in nodes.neutrals) == is_neutral for n in names[:at])
        keys[name] = buses.index(bus[name]), wire + _FIRST_NEUTRAL * is_neutral, nodes.index[name]
    return _gathered([keys.get(name) for name in element.nodes])


def _is_closed(element: Raw, nodes: ScriptNodes) -> bool:
    """Whether two of its buses still have a closed phase."""
    if not element.is_open.any():
        return True
    own = zip(element.nodes, element.is_open, strict=True)
    closed = {
        nodes.bus[nodes.index[n]]
        for n, is_open in own
        if n[1] and not is_open and n not in nodes.neutrals
    }
    return len(closed) > 1


def _in_pu(matrix: Complexes, base: Floats) -> Complexes:
    return matrix * np.outer(base, base) / BASE_VA


def _shunt(name: str, ends: _Ends, series: Complexes, charging: Complexes) -> Primitive:
    wires = np.arange(len(ends.node))
    return Primitive(name, Device.SHUNT, 0 * wires, wires, ends.node, series, charging)


def _while_open(element: Raw, ends: _Ends, left: Complexes, base: Floats) -> Iterator[Primitive]:
    """What is `left` of an element beside its closed wires, such as its charging or its core."""
    matters = np.abs(left).max(axis=1) > _OPEN_SIEMENS * base**2 / BASE_VA
    if matters.any():
        own, is_local = left[np.ix_(matters, matters)], len(set(ends.terminal[matters])) == 1
        both = (own, 0 * own) if is_local else (0 * own, own)
        yield _shunt(f"{element.name} (open)", ends.only(matters), *both)


def _line(element: Raw, ends: _Ends, nodes: ScriptNodes) -> Iterator[Primitive]:
    """A wire that is open while others are closed is left out."""
    half, base = len(element.nodes) // 2, nodes.base_volts[ends.node]
    forth, back = element.matrix[:half, half:], element.matrix[half:, :half]
    whole = np.block([[-forth, forth], [back, -back]])
    series, charging = (_in_pu(ends.of(each), base) for each in (whole, element.matrix - whole))
    is_closed, is_open = _is_closed(element, nodes), ends.conductors @ element.is_open > 0
    is_cut = ends.conductors @ np.tile(element.is_open.reshape(2, -1).any(axis=0), 2) > 0
    kept, is_plain = ~(is_cut & is_closed), len(ends.node) == len(element.nodes)
    left = _in_pu(ends.of(element.as_found), base)
    if not kept.all():
        series, charging = without_ends(series, ~kept), charging[np.ix_(kept, kept)]
        left[np.ix_(kept, kept)] -= series + charging
    elif is_plain and np.array_equal(is_open, ends.terminal == ends.terminal[is_open.argmax()]):
        left[np.ix_(~is_open, ~is_open)] = charging.any() * without_ends(series + charging, is_open)
    own = Primitive(element.name, Device.LINE, *ends.only(kept)[:3], series, charging, is_closed)
    yield own._replace(tapped=element.tapped, rating=element.amps * base[0] / BASE_VA)
    if element.is_open.any():
        yield from _while_open(element, ends, left, base)


def _transformer(element: Raw, ends: _Ends, nodes: ScriptNodes) -> Iterator[Primitive]:
    """One that is open on some phases or windings only is closed, as it is."""
    base, is_closed = nodes.base_volts[ends.node], _is_closed(element, nodes)
    matrix = ends.of(element.as_found if is_closed else element.matrix)
    kept = np.abs(matrix).max(axis=1) > _OPEN_SIEMENS * element.is_open.any()
    turns = np.where(ends.terminal == element.tapped, element.tap, 1)
    series = _in_pu(matrix, base * turns)[np.ix_(kept, kept)]
    own = Primitive(
        element.name, Device.TRANSFORMER, *ends.only(kept)[:3], series, 0 * series, is_closed
    )
    rating = element.amps * base[0] / BASE_VA
    yield own._replace(tap=element.tap, tapped=element.tapped, rating=rating)
    if not is_closed:
        yield from _while_open(element, ends, _in_pu(ends.of(element.as_found), base), base)


def primitives(element: Raw, nodes: ScriptNodes) -> Iterator[Primitive]:
    """An element whose phases are all at one bus is a shunt, and so is one between neutrals."""
    phases = [nodes.index[name] for name in element.nodes if name[1] and name not in nodes.neutrals]
    is_two_port = element.terminals == 2 and not element.is_wound
    if len(set(nodes.bus[phases].tolist())) > 1:
        ends = (_ends_of_line if is_two_port else _ends_by_bus)(element, nodes)
        yield from (_line if is_two_port else _transformer)(element, ends, nodes)
    elif len((ends := _ends_by_bus(element, nodes)).node):
        matrix = _in_pu(ends.of(element.as_found), nodes.base_volts[ends.node])
        shunt = _shunt(element.name, ends, matrix, 0 * matrix)._replace(tapped=element.tapped)
        is_jumper = element.terminals == 2 and len(phases) == len(element.nodes)
        passes_supply = is_jumper or element.is_wound
        yield shunt._replace(wire=0 * shunt.wire) if passes_supply else shunt
