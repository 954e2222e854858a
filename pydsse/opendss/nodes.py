"""Sorts the nodes of a script into phases and neutrals, and gives them to buses.

OpenDSS numbers a bus's nodes freely. A bus of pydsse has at most the phases a, b and c, and all its
wye loads return by one neutral or by the ground. So a bus of the script may become several.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Complexes, Floats, Ints
from pydsse.grid.circuit import GROUND, NEUTRAL, Buses, Wiring
from pydsse.grid.conductors import components
from pydsse.opendss.elements import NodeName, Raw

#: A neutral's voltage is below this share of the highest at its bus.
_LOW = 0.35
_LIVE_VOLTS = 50.0
_CORNER = np.radians([45, 75])  # between the other two phases of a corner-grounded delta

Leg = tuple[NodeName, NodeName]


class Connections(NamedTuple):
    """What the script has at its nodes."""

    passive: Sequence[Raw]
    legs: Sequence[Leg]  # of the loads and generators
    fed: Sequence[Leg]  # of the sources
    stars: set[NodeName]  # the nodes above 3 by which loads return


def _wires(element: Raw) -> Iterator[Leg]:
    """The nodes that an element joins as a conductor or an earthing does."""
    if element.terminals == 2 and not element.is_wound:
        half, is_capacitor = len(element.nodes) // 2, element.name.startswith("capacitor.")
        for one, other in zip(element.nodes[:half], element.nodes[half:], strict=True):
            is_across = one[0] != other[0] or min(one[1], other[1]) > 3
            if is_across or not (is_capacitor or one[1] * other[1]):
                yield one, other


def _is_at_a_corner(names: Sequence[NodeName], volts: Complexes, is_low: Bools) -> Bools:
    live = defaultdict(list)
    for (bus, _), own in zip(np.array(names, object)[~is_low], volts[~is_low], strict=True):
        live[bus].append(own)
    apart = {bus: abs(np.angle(own[0] / own[1])) for bus, own in live.items() if len(own) == 2}
    return np.array([_CORNER[0] < apart.get(bus, 0) < _CORNER[1] for bus, _ in names])


def neutral_nodes(volts: dict[NodeName, complex], at: Connections) -> set[NodeName]:
    """Those of the conductors that lie near the ground, and are numbered above 3 or earthed."""
    names, solved = list(volts), np.array(list(volts.values()))
    index, size = {name: n for n, name in enumerate(names)}, np.abs(solved)
    bus, is_high_number = (
        np.unique([b for b, _ in names], return_inverse=True)[1],
        np.array([n > 3 for _, n in names]),
    )
    highest = np.zeros(bus.max() + 1)
    np.maximum.at(highest, bus, size)
    is_alone = np.bincount(bus)[bus] == 1
    is_low = np.where(is_alone, size < _LIVE_VOLTS, size <= _LOW * highest[bus])
    if not (is_low.any() or at.stars):
        return set()
    wires = np.array(
        [[index.get(n, GROUND) for n in wire] for raw in at.passive for wire in _wires(raw)], int
    ).reshape(-1, 2)
    is_earthing = (wires == GROUND).sum(axis=1) == 1
    conductor = components(len(names), *wires[(wires != GROUND).all(axis=1)].T)

    def has_any(chosen: Ints | Bools | list[int]) -> Bools:
        return np.isin(conductor, conductor[chosen])

    is_near = (np.bincount(conductor, is_low) >= np.bincount(conductor) / 2)[conductor]
    is_earthed = has_any(wires[is_earthing].max(axis=1)) & ~has_any(
        _is_at_a_corner(names, solved, is_low)
    )
    is_neutral = is_near & (has_any(is_high_number) | is_earthed)
    is_neutral |= has_any([index[name] for name in at.stars if name in index])
    is_neutral &= ~has_any([index[name] for name, _ in at.fed if name in index])
    return {names[node] for node in np.flatnonzero(is_neutral)}


def _circuits(numbers: Sequence[int]) -> Iterator[dict[int, int]]:
    """The phase of each number, for each circuit: 1 2 3 and 4 5 6, or 11 12 13 and 21 22 23."""
    width = 10 if all(number % 10 in (1, 2, 3) for number in numbers) else 3
    for circuit in dict.fromkeys((number - 1) // width for number in numbers):
        yield {n: (n - 1) % width for n in numbers if (n - 1) // width == circuit}


class ScriptNodes:
    """The phases come first, by bus, and then the neutrals. Star points are left out."""

    def __init__(
        self, buses: Buses, names: Sequence[NodeName], neutrals: set[NodeName], at: Connections
    ) -> None:
        self.neutrals, self._rows = neutrals, list(zip(buses.name, range(len(buses)), strict=True))
        self._number = dict(self._rows)
        self._nodes: list[tuple[int, int, NodeName]] = []
        self._add_phases([name for name in names if name not in neutrals])
        self._bus_of = {name: bus for bus, _, name in self._nodes}
        self._returns = self._main_returns(at)
        self._beside = self._add_buses_beside(at)
        own = [(self._number[name[0]], NEUTRAL, name) for name in names if name in neutrals]
        self._nodes = sorted(self._nodes) + sorted(own)
        self._at = {(bus, name): node for node, (bus, _, name) in enumerate(self._nodes)}
        self._bus_of |= {name: bus for bus, _, name in own}
        self.index = {name: self._at[bus, name] for name, bus in self._bus_of.items()}
        names_of_buses, origin = zip(*self._rows, strict=True)
        self.buses = Buses(
            np.array(names_of_buses, object),
            *(a[list(origin)] for a in (buses.base_kv, buses.place)),
        )
        self.names = [name for _, _, name in self._nodes]
        self.bus, self.phase = np.array([row[:2] for row in self._nodes]).T
        self.base_volts: Floats = 1e3 / np.sqrt(3) * self.buses.base_kv[self.bus]
        #: The buses that the script does not have.
        self.added: list[str] = list(names_of_buses[len(buses) :])

    def _new_bus(self, beside: int, ending: object) -> int:
        name, origin = self._rows[beside]
        self._rows.append((f"{name}.{ending}", origin))
        return len(self._rows) - 1

    def _add_phases(self, names: Sequence[NodeName]) -> None:
        numbers = defaultdict(list)
        for name, number in names:
            numbers[name].append(number)
        for name, own in numbers.items():
            for count, phases in enumerate(_circuits(sorted(own))):
                bus = (
                    self._new_bus(self._number[name], min(phases)) if count else self._number[name]
                )
                self._nodes += [(bus, phase, (name, number)) for number, phase in phases.items()]

    def _wye(self, legs: Sequence[Leg]) -> list[Leg]:
        return [leg for leg in legs if leg[0] in self._bus_of and leg[1] not in self._bus_of]

    def _main_returns(self, at: Connections) -> dict[int, NodeName]:
        """That of most of a bus's wye loads, or else the neutral that has the most conductors."""
        ends = Counter(n for raw in at.passive for n in raw.nodes if n in self.neutrals)
        usual = {name[0]: name for name, _ in reversed(ends.most_common())}
        found = {bus: usual[name[0]] for name, bus in self._bus_of.items() if name[0] in usual}
        legs = Counter((self._bus_of[one], other) for one, other in self._wye(at.legs))
        found |= dict(key for key, _ in sorted(legs.items(), key=lambda each: each[::-1]))
        return found | {self._bus_of[one]: other for one, other in self._wye(at.fed) if other[1]}

    def _add_buses_beside(self, at: Connections) -> dict[Leg, int]:
        """For the wye loads that return another way. Those at a source become a part of it."""
        found, buses, fed = {}, dict[tuple[int, NodeName], int](), {one for one, _ in at.fed}
        phase_of = {name: phase for _, phase, name in self._nodes}
        for one, other in dict.fromkeys(self._wye(at.legs)):
            if other != self._returns[bus := self._bus_of[one]] and one not in fed:
                if (bus, other) not in buses:
                    buses[bus, other] = self._new_bus(bus, f"n{other[1]}" if other[1] else "g")
                found[one, other] = beside = buses[bus, other]
                self._returns[beside] = other
                self._nodes.append((beside, phase_of[one], one))
        return found

    def of_leg(self, leg: Leg) -> tuple[int, int]:
        bus = self._beside.get(leg, self._bus_of[leg[0]])
        return self._at[bus, leg[0]], self.index.get(leg[1], GROUND)

    def can_bear(self, leg: Leg) -> bool:
        """Whether a load may lie there: from a phase, to another of its bus or to a return."""
        one, other = (None if name in self.neutrals else self._bus_of.get(name) for name in leg)
        return one is not None and other in (None, one)

    def links(self) -> Iterator[tuple[str, Ints]]:
        """Each bus beside another, and as `(2, wires)` the other's nodes and its own."""
        for bus in dict.fromkeys(self._beside.values()):
            names = sorted(leg[0] for leg, own in self._beside.items() if own == bus)
            yield self._rows[bus][0], np.array([(self.index[n], self._at[bus, n]) for n in names]).T

    @property
    def wiring(self) -> Wiring:
        """It is empty if every node is the phase of its own number."""
        if (
            not self.neutrals
            and all(number == phase + 1 for _, phase, (_, number) in self._nodes)
            and not self.added
        ):
            return Wiring()
        returns = [
            self.index.get(self._returns.get(bus, ("", 0)), GROUND)
            for bus in range(len(self.buses))
        ]
        return Wiring(np.array([number for _, _, (_, number) in self._nodes]), np.array(returns))
