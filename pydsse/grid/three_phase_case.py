"""The three-phase cases of MATPOWER 8.1, to and from a `Circuit`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.errors import InputError, listing
from pydsse.grid import case as mp
from pydsse.grid.case import Case, case_from_dict, case_of_circuit
from pydsse.grid.circuit import (
    GROUND,
    PLAIN_LOAD,
    Buses,
    Circuit,
    Device,
    Loads,
    Nodes,
    Primitive,
    added_shunts,
    element_tables,
    table_of,
)
from pydsse.grid.conductors import supplied_nodes

#: The columns of each matrix. After its number come its buses, and then its status.
WIDTHS = {"bus3p": 9, "line3p": 6, "xfmr3p": 9, "shunt3p": 9, "load3p": 9, "gen3p": 12, "lc": 19}
FIELDS = (*WIDTHS, "freq", "basekVA")
_BUS_COLUMNS = {"line3p": [1, 2], "xfmr3p": [1, 2], "shunt3p": [1], "load3p": [1], "gen3p": [1]}
_STATUS, _CODE, _LENGTH = 3, 4, 5  # of a line; a transformer has the same status
_R, _X, _KVA, _KV, _RATIO = range(4, 9)
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
_HARMLESS = {"version", "baseMVA", "bus", "gen", "branch", "gencost", "name", "buslink", *FIELDS}
_WIRES = np.arange(3)


def any_case_from_dict(mpc: Mapping[str, Any], name: str) -> Case:
    """As `case_from_dict`, for a case with or without three phases."""
    present = {key for key, value in mpc.items() if value is None or np.size(value)}
    if "bus3p" not in present:
        return case_from_dict(mpc, name)
    if present & {"buslink", "bus"}:
        what = "buslink, which joins" if "buslink" in present else "both bus and bus3p, which mixes"
        raise InputError(
            f"Case {name} has {what} balanced and three-phase buses. That is not modelled. Give "
            "the whole network three phases (`mp.case_utils.convert_1p_to_3p`), or keep one part."
        )
    matrices = _checked(mpc, name)
    circuit, notes = _MatrixReader(matrices).circuit(), []
    if extra := sorted(present - _HARMLESS):
        notes.append(f"Not modelled, and left out on both sides of any check: {listing(extra)}.")
    dead, types = ~supplied_nodes(circuit)[::3], matrices["bus3p"][:, 1]
    if (stranded := dead & (types != mp.ISOLATED)).any() or dead.all():
        raise InputError(
            f"Case {name}: bus {listing(circuit.buses.name[stranded | dead.all()])} has no path "
            "to a reference bus. Close a branch, add a reference, or set these buses to type 4."
        )
    if dead.any():
        notes.append(f"Isolated (type 4) and left out: bus {listing(circuit.buses.name[dead])}.")
    return case_of_circuit(name, float(matrices["basekVA"].item()) / 1e3, circuit, notes)


def _checked(mpc: Mapping[str, Any], name: str) -> dict[str, Floats]:
    matrices = {}
    for key in FIELDS:
        width = WIDTHS.get(key, 1)
        try:
            own = np.array(mpc.get(key, ()), dtype=float, ndmin=2)
        except TypeError, ValueError:
            raise InputError(
                f"Case {name}: {key} must hold numbers, in rows of equal length."
            ) from None
        if key not in WIDTHS and not (own.size == 1 and 0 < own.item() < np.inf):
            raise InputError(f"Case {name}: {key} must be one positive number. See t_case3p_a.m.")
        if own.size and (own.ndim != 2 or own.shape[1] < width):
            raise InputError(
                f"Case {name}: {key} needs {width} columns, but its shape is {own.shape}. See "
                "MATPOWER's t_case3p_a.m."
            )
        matrices[key] = own[:, :width] if own.size else np.zeros((0, width))
    mp.refuse_faults(name, _checks(matrices))
    return matrices


def _checks(matrices: dict[str, Floats]) -> Iterator[mp.RowCheck]:
    bus, line, transformer, codes = (matrices[k] for k in ("bus3p", "line3p", "xfmr3p", "lc"))
    numbers = bus[:, 0]
    for key in WIDTHS:
        yield key, ~np.isfinite(matrices[key]).all(axis=1), "a value is NaN or infinite"
        if key in ("bus3p", "line3p", "xfmr3p", "lc"):
            yield key, mp.is_repeated(matrices[key][:, 0]), "its number is used twice"
    for key, columns in _BUS_COLUMNS.items():
        exists = np.isin(matrices[key][:, columns], numbers)
        yield key, ~exists.all(axis=1), "its bus does not exist"
    yield "bus3p", (numbers < 1) | (numbers != np.round(numbers)), "a number is not 1, 2, 3, ..."
    yield "bus3p", ~np.isin(bus[:, 1], (1, 2, 3, 4)), "the type is not 1 to 4"
    yield "bus3p", bus[:, 2] <= 0, "basekV must be above 0"
    yield "line3p", ~np.isin(line[:, _CODE], codes[:, 0]), "its line construction is not in lc"
    yield "line3p", line[:, _LENGTH] <= 0, "its length must be above 0"
    for key in ("line3p", "xfmr3p"):
        yield key, matrices[key][:, 1] == matrices[key][:, 2], "it joins a bus to itself"
    yield "xfmr3p", ~transformer[:, [_R, _X]].any(axis=1), "R and X are both zero"
    yield "xfmr3p", (transformer[:, _KVA:] <= 0).any(axis=1), "its bases and ratio must be above 0"
    impedance = np.nan_to_num(codes[:, 1:7] + 1j * codes[:, 7:13])[:, _SYMMETRIC]
    is_singular = np.array([np.linalg.matrix_rank(each) < 3 for each in impedance], dtype=bool)
    is_used = np.isin(codes[:, 0], line[:, _CODE])
    yield "lc", is_singular & is_used, "a phase has no impedance; for missing phases, use OpenDSS"
    factor = np.abs(matrices["load3p"][:, 6:])
    yield "load3p", ((factor > 1) | (factor == 0)).any(axis=1), "a power factor is 0 or beyond ±1"


def _two_ports(own: Complexes, mutual: Complexes) -> Complexes:
    return np.block([[own, mutual], [mutual, own]]).astype(complex)


class _MatrixReader:
    def __init__(self, matrices: dict[str, Floats]) -> None:
        self._matrices, self._bus = matrices, matrices["bus3p"]
        self._kva = matrices["basekVA"].item()
        self._row = {number: row for row, number in enumerate(self._bus[:, 0])}

    def _nodes(self, *numbers: float) -> Ints:
        return np.concatenate([3 * self._row[number] + _WIRES for number in numbers])

    def _branch(
        self, name: str, device: Device, row: Floats, series: Complexes, charging: Complexes
    ) -> Primitive:
        types = [self._bus[self._row[number], 1] for number in row[1:3]]
        is_closed = row[_STATUS] != 0 and mp.ISOLATED not in types
        ends = np.repeat([0, 1], 3), np.tile(_WIRES, 2), self._nodes(*row[1:3])
        matrices = _two_ports(series, -series), _two_ports(charging / 2, 0 * charging)
        return Primitive(f"{name}.{row[0]:.0f}", device, *ends, *matrices, bool(is_closed))

    def _elements(self) -> Iterator[Primitive]:
        matrices, codes = self._matrices, {row[0]: row for row in self._matrices["lc"]}
        for row in matrices["line3p"]:
            ohms = 1e3 * self._bus[self._row[row[1]], 2] ** 2 / 3 / self._kva
            # MATPOWER 8.1 divides the charging by the length, as it does the series admittance.
            ohms /= row[_LENGTH]
            r, x, c = codes[row[_CODE]][1:].reshape(3, 6)[:, _SYMMETRIC]
            charging = 2j * np.pi * matrices["freq"].item() * 1e-9 * c * ohms
            series = ohms * np.linalg.inv(r + 1j * x)
            yield self._branch("line3p", Device.LINE, row, series, charging)
        for row in matrices["xfmr3p"]:
            rebased = self._kva / row[_KVA] * 3 * (row[_KV] / self._bus[self._row[row[1]], 2]) ** 2
            series = np.eye(3) / (rebased * complex(row[_R], row[_X]))
            own = self._branch("xfmr3p", Device.TRANSFORMER, row, series, 0 * series)
            yield own._replace(tap=row[_RATIO])
        for row in matrices["shunt3p"][matrices["shunt3p"][:, 2] != 0]:
            y = np.diag((row[3:6] + 1j * row[6:]) / self._kva).astype(complex)
            ends = 0 * _WIRES, _WIRES, self._nodes(row[1])
            yield Primitive(f"shunt3p.{row[0]:.0f}", Device.SHUNT, *ends, y, 0 * y)

    def _loads(self) -> Iterator[tuple[Any, ...]]:
        for key in ("load3p", "gen3p"):
            for row in self._matrices[key][self._matrices[key][:, 2] != 0]:
                if key == "load3p":
                    power = row[3:6] * (1 + 1j * np.tan(np.arccos(row[6:])))
                else:
                    power = -(row[6:9] + 1j * row[9:])
                for node, own in zip(self._nodes(row[1]), power / self._kva, strict=True):
                    yield f"{key}.{row[0]:.0f}", node, GROUND, own, key == "gen3p", *PLAIN_LOAD[5:]

    def circuit(self) -> Circuit:
        bus, count = self._bus, len(self._bus)
        magnitude = bus[:, 3:6].copy()
        for row in self._matrices["gen3p"][self._matrices["gen3p"][:, 2] != 0]:
            magnitude[self._row[row[1]]] = row[3:6]
        running = self._matrices["gen3p"][self._matrices["gen3p"][:, 2] != 0, 1]
        is_idle = (bus[:, 1] == mp.PV) & ~np.isin(bus[:, 0], running)  # MATPOWER makes it PQ
        nodes = Nodes(
            bus=np.repeat(np.arange(count), 3),
            phase=np.tile(_WIRES, count),
            is_inner=np.zeros(3 * count, dtype=bool),
            role=np.repeat(np.where(is_idle, mp.PQ, bus[:, 1]), 3).astype(int),
            voltage=(magnitude * np.exp(1j * np.radians(bus[:, 6:]))).astype(complex).ravel(),
        )
        if not (primitives := list(self._elements())):
            raise InputError("The case has bus3p, but neither line3p nor xfmr3p. Add its branches.")
        buses = Buses(bus[:, 0].astype(np.int64), bus[:, 2], np.full((count, 2), np.nan))
        loads = table_of(Loads, list(self._loads()), PLAIN_LOAD)
        return Circuit(buses, nodes, *element_tables(primitives), loads, matrices=self._matrices)


def load_rows(numbers: Ints, kva: Complexes) -> Floats:
    """The matrix load3p for `(buses, 3)` powers. It has no way to say Q without some P."""
    active = np.where(np.abs(kva.real) < 1e-8 * np.abs(kva.imag), 1e-8 * kva.imag, kva.real)
    factor = np.cos(np.arctan(kva.imag / np.where(active == 0, 1, active)) % np.pi)
    return np.column_stack([np.arange(1, len(kva) + 1), numbers, 0 * numbers + 1, active, factor])


def matrices_of(circuit: Circuit) -> dict[str, Floats]:
    """MATPOWER's matrices for a circuit that came from such, with the changes made since."""
    given = _MatrixReader(circuit.matrices).circuit()
    matrices = {key: own.copy() for key, own in given.matrices.items()}
    line, transformer, kva = matrices["line3p"], matrices["xfmr3p"], matrices["basekVA"].item()
    lines, transformers = (circuit.elements[circuit.elements.device == d] for d in list(Device)[:2])
    if (lines.tap != 1).any():
        raise InputError(
            "A line3p has no ratio, so MATPOWER cannot give it a tap. Name a transformer."
        )
    line[:, _STATUS], transformer[:, _STATUS] = lines.closed, transformers.closed
    for row in np.flatnonzero(lines.length != 1):  # each gets a construction of its own
        codes = matrices["lc"]
        own = codes[codes[:, 0] == line[row, _CODE]][0] * lines.length[row]
        own[0] = line[row, _CODE] = codes[:, 0].max() + 1
        matrices["lc"] = np.vstack([codes, own])
    transformer[:, [_R, _X]] *= transformers.length[:, None]
    transformer[:, _RATIO] = transformers.tap
    for nodes, admittance in added_shunts(circuit, given):
        y, last = kva * admittance * (nodes[0] % 3 == _WIRES), matrices["shunt3p"][:, 0]
        shunt = [last.max(initial=0) + 1, circuit.buses.name[nodes[0] // 3], 1, *y.real, *y.imag]
        matrices["shunt3p"] = np.vstack([matrices["shunt3p"], shunt])
    if not np.array_equal(circuit.loads.node, given.loads.node):
        loads = circuit.loads[~circuit.loads.generates]
        power = np.zeros(len(circuit.nodes), complex)
        np.add.at(power, loads.node, kva * loads.power)
        matrices["load3p"] = load_rows(circuit.buses.name, power.reshape(-1, 3))
    matrices["bus3p"][~supplied_nodes(circuit)[::3], 1] = mp.ISOLATED
    return matrices
