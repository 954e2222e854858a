"""The commands that make a script's own circuit into a changed one."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pydsse.arrays import Floats
from pydsse.errors import InputError
from pydsse.grid.circuit import GROUND, NEUTRAL, Circuit, Device, added_shunts
from pydsse.opendss.cases import read_script
from pydsse.opendss.elements import BASE_VA, NodeName, nodes_of, numbers_of, text_of
from pydsse.opendss.engine import Engine, class_of, spoken
from pydsse.opendss.script import quoted
from pydsse.opendss.stand_ins import plain_engine
from pydsse.opendss.thread import on_own_thread


def new_load(
    circuit: Circuit, name: str, node: int, other: int, rated: float, power: complex
) -> str:
    """Of one phase. Its voltage and its power are in pu."""
    (place,), conn = circuit.script_nodes(np.array([node])), "wye"
    if other != GROUND:
        place += "." + circuit.script_nodes(np.array([other]))[0].rpartition(".")[2]
        conn = "delta"
    kv = rated * circuit.buses.base_kv[circuit.nodes.bus[node]] / np.sqrt(3)
    kva = power * BASE_VA / 1e3
    return (
        f"new load.{name} phases=1 bus1={spoken(place)} conn={conn} kv={kv:.17g} "
        f"kw={kva.real:.17g} kvar={kva.imag:.17g} status=fixed"
    )


def _lower_triangle(matrix: Floats) -> str:
    return " | ".join(" ".join(f"{n:.17g}" for n in row[: i + 1]) for i, row in enumerate(matrix))


def _not_in_opendss(name: str, what: str) -> InputError:
    return InputError(
        f"OpenDSS cannot give {name} another {what}. Name a line or a transformer that has one."
    )


class Editor:
    """`engine` has run the script from which `circuit` came."""

    def __init__(self, engine: Engine, circuit: Circuit) -> None:
        given = read_script(Path(circuit.script)).case.circuit
        assert given
        count = len(given.elements)
        if not np.array_equal(given.elements.name, circuit.elements.name[:count]):
            raise InputError(f"{circuit.script} has changed since it was loaded. Load it again.")
        self._engine, self._circuit, self._given = engine, circuit, given

    def _addressed(self, name: str) -> str:
        if name not in self._engine.elements or re.search(r" #\d+$", name):
            raise InputError(
                f"No command of OpenDSS can change {name}, as the script gives it no name of its "
                "own. Give each element one."
            )
        return spoken(name)

    def _scaled(self, name: str, factor: float, *properties: str) -> str:
        element, settings = self._engine.select(name), []
        for key in properties:
            scaled = " ".join(f"{factor * n:.17g}" for n in numbers_of(text_of(element, key)))
            settings.append(f"{key}=[{scaled}]")
        return " ".join(settings)

    def _line(self, name: str, factor: float) -> str:
        """OpenDSS ignores a new length of a line with a geometry, so that gets its matrices."""
        element = self._engine.select(name)
        if not any(element.Properties[key].Val for key in ("geometry", "spacing")):
            return self._scaled(name, factor, "length")
        count, omega = element.NumConductors, 2 * np.pi * self._engine.circuit.Solution.Frequency
        y = np.asarray(element.Yprim, dtype=float).view(complex).reshape(2 * count, -1)[:count]
        ohms, charging = np.linalg.inv(-y[:, count:]), 2 * (y[:, :count] + y[:, count:])
        matrices = {"r": ohms.real, "x": ohms.imag, "c": 1e9 * charging.imag / omega}
        given = " ".join(f"{key}matrix=[{_lower_triangle(own)}]" for key, own in matrices.items())
        return f"phases={count} units=none {given} length={factor:.17g}"

    def _impedance(self, name: str, factor: float) -> str:
        if class_of(name) == "line":
            return self._line(name, factor)
        if class_of(name) != "transformer":
            raise _not_in_opendss(name, "impedance")
        core = self._scaled(name, 1 / factor, "%imag", "%noloadloss", "ppm_antifloat")
        return f"{self._scaled(name, factor, '%rs', 'xscarray')} {core}"

    def _settings(self) -> Iterator[str]:
        old, new = self._given.elements, self._circuit.elements
        for at in np.flatnonzero(old.device <= Device.TRANSFORMER):
            name, is_closed = old.name[at], bool(new.closed[at])
            if is_closed != old.closed[at]:
                yield from [f"enable {self._addressed(name)}"] * is_closed
                verb = "close" if is_closed else "open"
                ends = range(self._engine.select(name).NumTerminals)
                yield from (f"{verb} {self._addressed(name)} {end + 1}" for end in ends)
            if new.tap[at] != old.tap[at]:
                if class_of(name) != "transformer":
                    raise _not_in_opendss(name, "tap")
                winding = f"wdg={new.tapped[at] + 1}"
                yield f"edit {self._addressed(name)} {winding} tap={new.tap[at]:.17g}"
            if new.length[at] != 1:
                yield f"edit {self._addressed(name)} {self._impedance(name, new.length[at])}"

    def _moves(self) -> dict[str, dict[NodeName, int]]:
        """For each element or load that is on other phases now: the new number of its nodes."""
        old, new, moves = self._given, self._circuit, defaultdict[str, dict[NodeName, int]](dict)
        loads, names = new.loads[: len(old.loads)], old.elements.name[old.ends.element]
        for owner, before, after in (
            (names, old.ends.node, new.ends.node[: len(names)]),
            (old.loads.name, old.loads.node, loads.node),
            (old.loads.name, old.loads.other, loads.other),
        ):
            for at in np.flatnonzero(before != after):
                names_of_nodes = old.script_nodes(np.array([before[at], after[at]]))
                (bus, _, number), (_, _, moved) = (each.rpartition(".") for each in names_of_nodes)
                moves[owner[at]][bus, int(number)] = int(moved)
        return moves

    def _connections(self) -> Iterator[str]:
        for name, moves in self._moves().items():
            element, has_windings = self._engine.select(name), class_of(name) == "transformer"
            nodes, width = nodes_of(element), element.NumConductors
            for terminal in range(element.NumTerminals):
                own = nodes[terminal * width :][:width]
                if moves.keys() & set(own):
                    key = f"wdg={terminal + 1} bus" if has_windings else f"bus{terminal + 1}"
                    numbers = ".".join(str(moves.get(node, node[1])) for node in own)
                    yield f"edit {self._addressed(name)} {key}={spoken(f'{own[0][0]}.{numbers}')}"

    def _shunts(self) -> Iterator[str]:
        for number, (nodes, y) in enumerate(added_shunts(self._circuit, self._given), 1):
            node, other = [*nodes, GROUND][:2]
            is_wye = other == GROUND or self._circuit.nodes.phase[other] == NEUTRAL
            rated = 1 if is_wye else np.sqrt(3)
            name, power = f"added_shunt_{number}", rated**2 * y.conjugate()
            yield f"{new_load(self._circuit, name, node, other, rated, power)} model=2"

    def commands(self) -> list[str]:
        return [*self._settings(), *self._connections(), *self._shunts()]


@on_own_thread
def mended_script(circuit: Circuit) -> list[str]:
    """The lines of a script that runs the circuit's own, holds its controls, and changes it."""
    script = Path(circuit.script)
    engine = plain_engine(script)
    return [f"redirect {quoted(script)}", *engine.settling, *Editor(engine, circuit).commands()]
