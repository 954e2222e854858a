"""Reads the circuit that an OpenDSS script builds, and refuses by name what is not modelled."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Complexes
from pydsse.errors import InputError, listing
from pydsse.grid import case as mp
from pydsse.grid.case import MOST_BUSES, Case, case_of_circuit
from pydsse.grid.circuit import (
    GROUND,
    NEUTRAL,
    PLAIN_LOAD,
    Buses,
    Circuit,
    Loads,
    Nodes,
    Primitive,
    element_tables,
    table_of,
)
from pydsse.grid.conductors import supplied_nodes
from pydsse.opendss import elements as passive
from pydsse.opendss.elements import BASE_VA, NodeName, Raw, text_of
from pydsse.opendss.engine import CONTROLS, Engine, class_of
from pydsse.opendss.levels import completed_bases, grounded_levels, levels_of, rated_kv
from pydsse.opendss.loads import GENERATORS, LoadReader, is_delta, legs_of
from pydsse.opendss.nodes import Connections, Leg, ScriptNodes, neutral_nodes
from pydsse.opendss.primitives import primitives
from pydsse.opendss.shapes import load_shapes
from pydsse.opendss.stand_ins import plain_engine
from pydsse.opendss.thread import on_own_thread

PASSIVE = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault", "gictransformer")
_INSTRUMENTS = ("energymeter", "monitor", "sensor")
_IDLE = 1e-6  # of a load's rated voltage, or in pu of a generator's power
_NO_MODEL = "is of a class that has no model here. Disable or replace it"


class Script(NamedTuple):
    """A script's case, what to warn of, and OpenDSS's voltage at each node of its circuit."""

    case: Case
    warnings: list[str]
    voltage: Complexes


@on_own_thread
def read_script(script: Path) -> Script:
    engine = plain_engine(script)
    try:
        return _ScriptReader(engine, script).script()
    except engine.error as error:
        raise InputError(f"OpenDSS could not describe the circuit of {script}: {error}") from None


class _ScriptReader:
    def __init__(self, engine: Engine, script: Path) -> None:
        self._engine, self._script, self._dss = engine, script, engine.circuit
        if self._dss.NumBuses > MOST_BUSES:
            raise InputError(f"{script} has over {MOST_BUSES:,} buses. Split it into feeders.")
        self._refused: dict[str, list[str]] = defaultdict(list)
        self._enabled = {name: engine.select(name).Enabled for name in engine.elements}
        self._volts, self._notes, self._warnings = engine.node_volts, [*engine.notes], list[str]()
        self._legs, self._stars = dict[str, list[Leg]](), set[NodeName]()
        for name in self._of_class("load", "vsource", *GENERATORS):
            self._read_legs(name)
        self._buses = self._read_buses()

    def _of_class(self, *classes: str) -> list[str]:
        return [
            name for name, is_on in self._enabled.items() if is_on and class_of(name) in classes
        ]

    def _read_buses(self) -> Buses:
        rows = []
        for number, name in enumerate(self._dss.AllBusNames):
            self._dss.SetActiveBusi(number)
            bus = self._dss.ActiveBus
            place = (bus.x, bus.y) if bus.Coorddefined else (np.nan, np.nan)
            rows.append((name.lower(), np.sqrt(3) * bus.kVBase, place))
        return table_of(Buses, rows, ("", 0.0, (0.0, 0.0)))

    def _read_legs(self, name: str) -> None:
        element = self._engine.select(name)
        self._legs[name] = legs = legs_of(element)
        is_star = len(legs) > 1 and not is_delta(element)
        for one, other in legs:
            if other[1] > 3 and (is_star or one[1] <= 3):
                self._stars.add(other)
        is_open = passive.open_conductors(element)[: element.NumPhases]
        if is_open.any() and not is_open.all():
            self._refused["is open on some of its phases. Open a line instead"].append(name)

    def _check(self, nodes: ScriptNodes) -> None:
        known = (*PASSIVE, *GENERATORS, *CONTROLS, *_INSTRUMENTS, "load", "vsource")
        if unknown := [
            n for n, is_on in self._enabled.items() if is_on and class_of(n) not in known
        ]:
            self._refused[_NO_MODEL] = unknown
        for name, legs in self._legs.items():
            is_between = any(leg[1][1] and leg[1] not in nodes.neutrals for leg in legs)
            if class_of(name) == "vsource" and is_between:
                self._refused["returns to a phase. Let its bus2 be ground or a neutral"].append(
                    name
                )
            elif not all(map(nodes.can_bear, legs)):
                cause = "has no phase, or lies between two circuits. Connect it to one bus's phases"
                self._refused[cause].append(name)
        self._raise_refusals()

    def _raise_refusals(self) -> None:
        if self._refused:
            lines = [f"{listing(names, 6)} {cause}." for cause, names in self._refused.items()]
            lead = f"{self._script} has what pydsse does not model:"
            raise InputError("\n  ".join([lead, *lines]))

    def _raw(self, name: str) -> Raw:
        element, amps = self._engine.select(name), np.nan
        nodes, is_open = passive.nodes_of(element), passive.open_conductors(element)
        if class_of(name) == "line" and text_of(element, "switch")[:1] not in "yt":
            amps = element.NormalAmps or np.nan
        matrix = passive.matrix_of(element)
        raw = Raw(name, nodes, element.NumTerminals, matrix, matrix, is_open, amps)
        if class_of(name) == "transformer" and len(raw.buses) > 1:
            windings = self._engine.select_in(self._dss.Transformers, name)
            windings.Wdg = 1
            amps = windings.kVA / windings.kV / (np.sqrt(3) if element.NumPhases > 1 else 1)
            windings.Wdg = 2 if windings.NumWindings == 2 else 1  # not one half of a centre tap
            return raw._replace(amps=amps, tap=windings.Tap, tapped=windings.Wdg - 1)
        return raw

    def _with_switches(self, found: list[Raw], nodes: ScriptNodes) -> list[Raw]:
        """This closes every switch in OpenDSS, to learn its admittance, so it must come last."""
        opened = {raw.name: raw for raw in found if raw.is_open.any() and len(raw.buses) > 1}
        spare = [n for n, is_on in self._enabled.items() if not is_on and class_of(n) == "line"]
        for raw in opened.values():
            element = self._engine.select(raw.name)
            for at in np.flatnonzero(raw.is_open).tolist():
                element.Close(*(1 + each for each in divmod(at, element.NumConductors)))
        for name in spare:
            self._engine.select(name).Enabled = True
        if opened or spare:
            self._dss.Solution.BuildYMatrix(2, True)
        for name, raw in opened.items():
            opened[name] = raw._replace(matrix=passive.matrix_of(self._engine.select(name)))
        lines = (
            raw
            for raw in map(self._raw, spare)
            if all(n in nodes.index or not n[1] for n in raw.nodes)
        )
        found = [opened.get(raw.name, raw) for raw in found]
        return found + [
            raw._replace(is_open=raw.is_open | True, as_found=0 * raw.matrix) for raw in lines
        ]

    def _connections(self, found: list[Raw]) -> Connections:
        legs, fed = (
            [leg for name in self._of_class(*classes) for leg in self._legs[name]]
            for classes in (("load", *GENERATORS), ("vsource",))
        )
        return Connections(found, legs, fed, self._stars)

    def _settle_legs(self, neutrals: set[NodeName], floating: set[str]) -> None:
        """Each begins at a phase. On `floating` buses, a generator's star point floats too."""
        for name, legs in self._legs.items():
            legs[:] = [leg[::-1] if leg[0] in neutrals and leg[1][1] else leg for leg in legs]
            is_grounded_star = len(legs) == 3 and not legs[0][1][1]
            if class_of(name) in GENERATORS and is_grounded_star and legs[0][0][0] in floating:
                legs[:] = [(legs[n][0], legs[(n + 1) % 3][0]) for n in range(3)]

    def _nodes(self, found: list[Raw]) -> tuple[ScriptNodes, set[NodeName]]:
        """And the star points, which are none of them."""
        at, names = self._connections(found), self._buses.name.tolist()
        stars = passive.star_points(found) - {node for leg in (*at.legs, *at.fed) for node in leg}
        returns = neutral_nodes(self._volts, at) | stars
        level = levels_of(names, at, returns)
        grounded = grounded_levels(level, at, returns)
        self._settle_legs(returns, {name for name in names if level[name] not in grounded})
        rated = rated_kv(self._engine, level, self._volts, at, returns)
        has_phase = {bus for bus, _ in self._volts.keys() - returns}
        rated[[name not in has_phase for name in names]] = np.nan
        base_kv, notes, self._warnings = completed_bases(names, self._buses.base_kv, rated)
        self._notes += notes + self._warnings
        kept, buses = (
            [n for n in self._volts if n not in stars],
            replace(self._buses, base_kv=base_kv),
        )
        return ScriptNodes(buses, kept, returns - stars, self._connections(found)), stars

    def _circuit(self, nodes: ScriptNodes, found: list[Raw], stars: set[NodeName]) -> Circuit:
        reader = LoadReader(self._engine, nodes, self._volts, self._legs)
        rows = [row for name in self._of_class("load") for row in reader.load_rows(name)]
        rows += [row for name in self._of_class(*GENERATORS) for row in reader.generator_rows(name)]
        loads = table_of(Loads, rows, PLAIN_LOAD)
        shapes, sources = load_shapes(self._engine, loads), list[Primitive]()
        places = list(zip(nodes.bus.tolist(), nodes.phase.tolist(), strict=True))
        rows = [(bus, phase, phase == NEUTRAL, mp.PQ, 1 + 0j) for bus, phase in places]
        for name in filter(self._legs.get, self._of_class("vsource")):
            source, voltage = reader.source(name, len(rows), loads)
            fed = source.node[len(voltage) :][: len(voltage)]
            rows += [(*places[n], True, mp.REF, v) for n, v in zip(fed, voltage, strict=True)]
            loads = loads[~np.isin(loads.node, fed) & ~np.isin(loads.other, fed)]
            sources.append(source)
        if not sources:
            raise InputError(f"{self._script} has no enabled Vsource. Enable the circuit's own.")
        if reader.is_positive_sequence:
            self._notes.append("In this positive-sequence model, each power is that of one phase.")
        elements = passive.without_star_points(self._with_switches(found, nodes), stars)
        others = [primitive for raw in elements for primitive in primitives(raw, nodes)]
        tables = element_tables([*others, *reader.links(loads), *sources])
        own = nodes.buses, table_of(Nodes, rows, rows[0]), *tables, loads
        return Circuit(*own, str(self._script.resolve()), {}, shapes, nodes.wiring)

    def _without_idle_loads(self, circuit: Circuit) -> Circuit:
        """A load between a live phase and one that has nothing else draws nothing."""
        loads, is_live = circuit.loads, supplied_nodes(circuit)
        is_hanging = (loads.other != GROUND) & (is_live[loads.node] != is_live[loads.other])
        if not (is_idle := is_hanging & (loads.usual < _IDLE)).any():
            return circuit
        names = listing(list(dict.fromkeys(loads.name[is_idle])), 6)
        self._notes.append(f"These draw nothing on a phase that their bus lacks: {names}.")
        return replace(circuit, loads=loads[~is_idle])

    def _check_islands(self, circuit: Circuit) -> None:
        """What is left out for want of a supply must have none in OpenDSS either."""
        loads = circuit.loads[~supplied_nodes(circuit)[circuit.loads.node]]
        feeds = loads.generates & (loads.power.real < -_IDLE)
        if feeds.any():
            cause = "feeds a part that no Vsource reaches. Give that part one, or disable this"
            self._refused[cause] = list(dict.fromkeys(loads.name[feeds]))
        self._raise_refusals()

    def _note_simplifications(self, circuit: Circuit, nodes: ScriptNodes) -> None:
        is_dead = ~supplied_nodes(circuit) & (circuit.nodes.phase != NEUTRAL)
        for text, names in (
            ("These controls stay as OpenDSS's power flow left them: {}.", self._engine.controls),
            ("These keep the power of OpenDSS's power flow: {}.", self._of_class(*GENERATORS)),
            (
                "A bus has three phases at most, and one return for its loads. So these stand "
                "beside the script's own: {}.",
                nodes.added,
            ),
        ):
            self._notes += [text.format(listing(names, 6))] * bool(names)
        if is_dead.any():
            dead = listing(circuit.script_nodes(np.flatnonzero(is_dead)))
            self._notes.append(f"Without supply and left out: node {dead}.")

    def script(self) -> Script:
        found = [self._raw(name) for name in self._of_class(*PASSIVE)]
        nodes, stars = self._nodes(found)
        self._check(nodes)
        circuit = self._without_idle_loads(self._circuit(nodes, found, stars))
        self._check_islands(circuit)
        self._note_simplifications(circuit, nodes)
        case = case_of_circuit(self._script.stem, BASE_VA / 1e6, circuit, self._notes)
        volts = np.array([self._volts[name] for name in nodes.names], dtype=complex)
        return Script(case, self._warnings, volts / (nodes.base_volts + 0j))
