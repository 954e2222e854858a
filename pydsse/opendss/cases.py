"""Reads the circuit that an OpenDSS script builds, and refuses by name what is not modelled."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pydsse.arrays import Complexes, Floats
from pydsse.errors import InputError, listing
from pydsse.grid import case as mp
from pydsse.grid.case import MOST_BUSES, Case, case_of_circuit
from pydsse.grid.circuit import (
    GROUND,
    PLAIN_LOAD,
    Buses,
    Circuit,
    Device,
    Loads,
    Nodes,
    Primitive,
    element_tables,
    table_of,
)
from pydsse.grid.conductors import supplied_nodes
from pydsse.grid.dependence import VoltageModel, drawn_shares
from pydsse.opendss import elements as passive
from pydsse.opendss.elements import NodeName, Raw
from pydsse.opendss.engine import Engine
from pydsse.opendss.shapes import load_shapes
from pydsse.opendss.thread import on_own_thread

BASE_VA = 1e6  # of one phase
GENERATORS = ("generator", "pvsystem", "storage")
_PASSIVE = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault")
_CONTROLS = (
    *("regcontrol", "capcontrol", "swtcontrol", "invcontrol", "expcontrol", "storagecontroller"),
    *("gendispatcher", "fuse", "recloser", "relay", "espvlcontrol"),
)
_INSTRUMENTS = ("energymeter", "monitor", "sensor")
_VARIABLE, _POWER_FLOW = 0, 1  # a load's status, and the solution's load model
_NO_MODEL = "is of a class that has no model here. Disable or replace it"
_NEUTRAL = (
    "lies on a node above 3, which is an explicit neutral. Reduce the neutral out of the lines "
    "(kron=yes, reduce=yes), and connect the loads to node 0"
)


def class_of(name: str) -> str:
    return name.partition(".")[0]


@on_own_thread
def read_script(script: Path) -> Case:
    engine = Engine(script)
    try:
        return _ScriptReader(engine, script).case()
    except engine.error as error:
        raise InputError(f"OpenDSS could not describe the circuit of {script}: {error}") from None


class _ScriptReader:
    def __init__(self, engine: Engine, script: Path) -> None:
        self._engine, self._script, self._dss = engine, script, engine.circuit
        self._element = engine.circuit.ActiveCktElement
        self._refused: dict[str, list[str]] = defaultdict(list)
        self._enabled: list[str] = []
        self._disabled: list[str] = []
        for name in map(str.lower, self._dss.AllElementNames):
            (self._enabled if self._engine.select(name).Enabled else self._disabled).append(name)
        self._read_buses()

    def _property(self, name: str) -> str:
        return str(self._element.Properties[name].Val).lower()

    def _of_class(self, *classes: str) -> list[str]:
        return [name for name in self._enabled if class_of(name) in classes]

    def _read_buses(self) -> None:
        dss, rows = self._dss, []
        if dss.NumBuses > MOST_BUSES:
            raise InputError(
                f"{self._script} has over {MOST_BUSES:,} buses. Split it into feeders."
            )
        names = [name.lower() for name in dss.AllBusNames]
        for number, name in enumerate(names):
            dss.SetActiveBusi(number)
            bus = dss.ActiveBus
            place = (bus.x, bus.y) if bus.Coorddefined else (np.nan, np.nan)
            rows.append((name, np.sqrt(3) * bus.kVBase, place))
        self._buses = table_of(Buses, rows, ("", 0.0, (0.0, 0.0)))
        self._bus_index = {name: number for number, name in enumerate(names)}
        nodes = (name.lower().rpartition(".") for name in dss.AllNodeNames)
        solved = zip(nodes, self._engine.volts.tolist(), strict=True)
        self._volts = {(bus, int(number)): volts for (bus, _, number), volts in solved}
        self._nodes = sorted((self._bus_index[bus], n - 1) for bus, n in self._volts if n <= 3)
        self._index = {(names[bus], phase + 1): at for at, (bus, phase) in enumerate(self._nodes)}
        self._base = 1e3 / np.sqrt(3) * self._buses.base_kv[[bus for bus, _ in self._nodes]]
        if not self._base.any():
            raise InputError(
                f"{self._script} gives its buses no base voltages. End it with "
                "`Set VoltageBases=[...]` and `CalcVoltageBases`."
            )

    def _check(self) -> None:
        known = (*_PASSIVE, *GENERATORS, *_CONTROLS, *_INSTRUMENTS, "load", "vsource")
        for name in self._enabled:
            if class_of(name) not in known:
                self._refused[_NO_MODEL].append(name)
            elif class_of(name) in (*_PASSIVE, *GENERATORS, "load", "vsource"):
                self._check_connection(name, passive.nodes_of(self._engine.select(name)))
        if self._dss.Solution.Year or self._dss.Solution.LoadModel != _POWER_FLOW:
            self._refused["changes the loads. Leave it out"].append("Set Year or Set LoadModel")
        if len(lacking := self._buses.name[self._buses.base_kv <= 0]):
            cause = "has no base voltage. Put `CalcVoltageBases` after the last element"
            self._refused[cause] += [f"bus {name}" for name in lacking]

    def _check_connection(self, name: str, nodes: list[NodeName]) -> None:
        kind, element = class_of(name), self._element
        is_series = len({bus for bus, number in nodes if number}) > 1
        may_have_star = kind in ("transformer", "autotrans") or (kind in _PASSIVE and not is_series)
        if not may_have_star and any(number > 3 for _, number in nodes):
            self._refused[_NEUTRAL].append(name)
        if kind == "vsource" and any(number for _, number in nodes[element.NumConductors :]):
            self._refused["does not return to ground. Leave out its bus2"].append(name)
        if kind in ("transformer", "autotrans", "load", "vsource", *GENERATORS):
            is_open = passive.open_conductors(element).reshape(element.NumTerminals, -1)
            is_open = is_open[:, : element.NumPhases]
            if is_open.any() and (kind == "vsource" or not is_open.all(axis=1).any()):
                self._refused["is open on some of its phases. Open a line instead"].append(name)

    def _legs(self) -> Iterator[tuple[NodeName, NodeName]]:
        """The two nodes of each phase of the active load or generator; none if it is open."""
        nodes, phases = passive.nodes_of(self._element), self._element.NumPhases
        is_delta = self._property("conn") in ("delta", "ll")
        for phase in range(0 if self._element.IsOpen(1, 0) else phases):
            pair = nodes[phase], nodes[(phase + 1) % len(nodes) if is_delta else -1]
            if pair[0] != pair[1]:
                yield pair if pair[0][1] else pair[::-1]

    def _leg_row(self, name: str, pair: tuple[NodeName, NodeName], volts: float) -> tuple[Any, ...]:
        """Its name and its nodes; then its rated voltage in pu, and its solved one by that."""
        node, across = self._index[pair[0]], self._volts[pair[0]] - self._volts.get(pair[1], 0)
        place = name, node, self._index.get(pair[1], GROUND)
        return place, (volts / self._base[node], abs(across) / volts)

    def _load_rows(self) -> Iterator[tuple[Any, ...]]:
        loads = self._dss.Loads
        for name in self._of_class("load"):
            loads.Name = name.partition(".")[2]
            phases, model = self._element.NumPhases, loads.Model
            power = 1e3 * complex(loads.kW, loads.kvar) / phases / BASE_VA
            factor = self._dss.Solution.LoadMult if loads.Status == _VARIABLE else 1.0
            is_fixed = model in (VoltageModel.FIXED_Q, VoltageModel.FIXED_REACTANCE)
            power = complex(factor * power.real, power.imag * (1 if is_fixed else factor))
            volts = 1e3 * loads.kV / (1 if loads.IsDelta or phases == 1 else np.sqrt(3))
            limits = float(self._property("vlowpu")), loads.Vminpu, loads.Vmaxpu
            is_zip = model == VoltageModel.ZIP
            shape = loads.ZIPV if is_zip else (loads.CVRwatts, loads.CVRvars, *[0] * 5)
            for pair in self._legs():
                place, voltages = self._leg_row(name, pair, volts)
                yield *place, power, False, *voltages, model, limits, tuple(shape)

    def _generator_rows(self) -> Iterator[tuple[Any, ...]]:
        """Each phase keeps the power that it has in OpenDSS's solution."""
        for name in self._of_class(*GENERATORS):
            kva = np.asarray(self._engine.select(name).Powers, dtype=float).view(complex)
            drawn = 1e3 * kva / BASE_VA
            legs = list(self._legs())
            for number, pair in enumerate(legs):
                is_wye = len(legs) == self._element.NumPhases > 1 and not pair[1][1]
                power = drawn[number] if is_wye else drawn.sum() / len(legs)
                place, voltages = self._leg_row(name, pair, self._base[self._index[pair[0]]])
                yield *place, power, True, *voltages, *PLAIN_LOAD[7:]

    def _source(self, name: str, first: int, loads: Loads) -> tuple[Primitive, Complexes]:
        """Its impedance, from inner nodes numbered from `first`, and its voltages in pu.

        The loads at its bus become a part of it, as their impedances.
        """
        element, sources = self._engine.select(name), self._dss.Vsources
        count, sources.Name = element.NumConductors, name.partition(".")[2]
        node = np.array([self._index[each] for each in passive.nodes_of(element)[:count]])
        y = passive.matrix_of(element)[:count, :count] * self._base[node[0]] ** 2 / BASE_VA
        turn = {"n": -1, "z": 0}.get(self._property("sequence")[:1], 1)
        angle = np.radians(sources.AngleDeg - turn * 360 / count * np.arange(count))
        volts = 1e3 * sources.BasekV * sources.pu / (2 * np.sin(np.pi / count) if count > 1 else 1)
        charging = np.zeros((2 * count, 2 * count), dtype=complex)
        own = loads[np.isin(loads.node, node)]
        p, q = drawn_shares(own, own.usual[:, None])[..., 0]
        admittance = (p * own.power.real - 1j * q * own.power.imag) / (own.usual * own.rated) ** 2
        incidence: Floats = 1.0 * (node[:, None] == own.node) - (node[:, None] == own.other)
        charging[count:, count:] = incidence * admittance @ incidence.T
        wires = np.arange(count)
        ends = np.repeat([0, 1], count), np.tile(wires, 2), np.append(first + wires, node)
        primitive = Primitive(name, Device.SOURCE, *ends, np.block([[y, -y], [-y, y]]), charging)
        return primitive, volts / self._base[node[0]] * np.exp(1j * angle)

    def _raw(self, name: str) -> Raw:
        element, amps = self._engine.select(name), np.nan
        nodes, is_open = passive.nodes_of(element), passive.open_conductors(element)
        if class_of(name) == "line" and self._property("switch")[:1] not in "yt":
            amps = element.NormalAmps or np.nan
        raw = Raw(name, nodes, element.NumTerminals, passive.matrix_of(element), is_open, amps)
        if class_of(name) == "transformer" and len(raw.buses) > 1:
            windings = self._dss.Transformers
            windings.Name, windings.Wdg = name.partition(".")[2], 1
            amps = windings.kVA / windings.kV / (np.sqrt(3) if element.NumPhases > 1 else 1)
            windings.Wdg = 2 if windings.NumWindings == 2 else 1  # not one half of a centre tap
            return raw._replace(amps=amps, tap=windings.Tap, tapped=windings.Wdg - 1)
        return raw

    def _passive_elements(self) -> list[Raw]:
        """This closes every switch in OpenDSS, to learn its admittance, so it must come last."""
        found = {name: self._raw(name) for name in self._of_class(*_PASSIVE)}
        opened = [raw for raw in found.values() if raw.is_open.any() and len(raw.buses) > 1]
        spare = [name for name in self._disabled if class_of(name) == "line"]
        for raw in opened:
            for terminal in range(raw.terminals):
                self._engine.select(raw.name).Close(terminal + 1, 0)
        for name in spare:
            self._engine.select(name).Enabled = True
        if opened or spare:
            self._dss.Solution.BuildYMatrix(2, True)
        for raw in opened:
            found[raw.name] = raw._replace(matrix=passive.matrix_of(self._engine.select(raw.name)))
        for raw in map(self._raw, spare):
            if all(node in self._index for node in raw.nodes):
                found[raw.name] = raw._replace(is_open=raw.is_open | True)
        return list(passive.without_star_points(list(found.values())))

    def _circuit(self) -> Circuit:
        loads = table_of(Loads, [*self._load_rows(), *self._generator_rows()], PLAIN_LOAD)
        shapes = load_shapes(self._engine, loads)
        rows = [(bus, phase, False, mp.PQ, 1 + 0j) for bus, phase in self._nodes]
        sources: list[Primitive] = []
        for name in self._of_class("vsource"):
            source, voltage = self._source(name, len(rows), loads)
            fed = source.node[len(voltage) :]
            rows += [(*self._nodes[n], True, mp.REF, v) for n, v in zip(fed, voltage, strict=True)]
            loads, sources = loads[~np.isin(loads.node, fed)], [*sources, source]
        if not sources:
            raise InputError(f"{self._script} has no enabled Vsource. Enable the circuit's own.")
        where = self._index, self._base, BASE_VA
        others = [p for raw in self._passive_elements() for p in passive.primitives(raw, *where)]
        nodes, tables = table_of(Nodes, rows, rows[0]), element_tables(others + sources)
        return Circuit(self._buses, nodes, *tables, loads, str(self._script.resolve()), {}, shapes)

    def case(self) -> Case:
        self._check()
        if self._refused:
            lines = [f"{listing(names, 6)} {cause}." for cause, names in self._refused.items()]
            lead = f"{self._script} has what pydsse does not model:"
            raise InputError("\n  ".join([lead, *lines]))
        circuit, notes = self._circuit(), list(self._engine.notes)
        if controls := self._of_class(*_CONTROLS):
            notes.append(
                f"These controls stay as OpenDSS's power flow left them: {listing(controls, 6)}."
            )
        if generators := self._of_class(*GENERATORS):
            notes.append(f"These keep the power of OpenDSS's power flow: {listing(generators, 6)}.")
        if len(dead := np.flatnonzero(~supplied_nodes(circuit))):
            notes.append(f"Without supply and left out: node {listing(circuit.node_names(dead))}.")
        return case_of_circuit(self._script.stem, BASE_VA / 1e6, circuit, notes)
