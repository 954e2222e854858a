"""A MATPOWER case as checked, read-only matrices."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pydsse.arrays import Bools, Complexes, Floats, Ints, Texts
from pydsse.errors import InputError, listing
from pydsse.grid.circuit import Circuit
from pydsse.grid.foreign import BRANCH_NAMES, FOREIGN_FIELDS, Foreign

# MATPOWER's column names, counted from zero.
BUS_I, BUS_TYPE, PD, QD, GS, BS, _, VM, VA, BASE_KV, _, VMAX, VMIN = range(13)
GEN_BUS, PG, QG, _, _, VG, _, GEN_STATUS = range(8)
F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, _, _, TAP, SHIFT, BR_STATUS = range(11)
PQ, PV, REF, ISOLATED = 1, 2, 3, 4

MOST_BUSES = 100_000
#: A matrix's name, which of its rows fail a check, and why.
RowCheck = tuple[str, Any, str]

_USED_COLUMNS = {
    "bus": [BUS_I, BUS_TYPE, PD, QD, GS, BS, VM, VA, BASE_KV],
    "gen": [GEN_BUS, PG, QG, VG, GEN_STATUS],
    "branch": [F_BUS, T_BUS, BR_R, BR_X, BR_B, TAP, SHIFT, BR_STATUS],
}
_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
#: Fields that describe, price or report, and have no bearing on a power flow.
_HARMLESS = {
    *("version", "baseMVA", "bus", "gen", "branch", "name", "areas", "gencost"),
    *("bus_name", "gentype", "genfuel", "gen_name", "branch_name"),
    *("order", "et", "success", "iterations", *FOREIGN_FIELDS),
}


class Interval(NamedTuple):
    """How well a calibrated parameter of a case is known."""

    parameter: str  # such as "tap" or "susceptance"
    place: str  # a branch's row number or name, or a bus with any phases
    sd: float  # as a share of the parameter, or in pu for a shunt


@dataclass(frozen=True, eq=False)
class Case:
    """A network, balanced or with three phases. Get one from `pydsse.load_case`.

    Attributes:
        name: The name in tables and reports.
        base_mva: The base power in MVA; with three phases, that of one phase.
        bus, gen, branch: MATPOWER's matrices, read-only. With three phases they have no rows.
        notes: What the case holds and pydsse does not model.
        bus_names: A name for each row of `bus`, if the case has any.
        circuit: The tables of a case with three phases, or None. They are internal and may change.
        intervals: How well the parameters that `calibrate` changed are known; also internal.
        foreign: What a pandapower net has beyond those matrices, or None; also internal.
    """

    name: str
    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats
    notes: tuple[str, ...] = ()
    circuit: Circuit | None = field(default=None, kw_only=True)
    intervals: tuple[Interval, ...] = field(default=(), kw_only=True)
    bus_names: tuple[str, ...] = field(default=(), kw_only=True)
    foreign: Foreign | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        if self.circuit:
            nodes = np.sum(~self.circuit.nodes.is_inner)
            return f"Case({self.name!r}, {len(self.circuit.buses)} buses, {nodes} nodes)"
        return f"Case({self.name!r}, {len(self.bus)} buses, {len(self.branch)} branches)"

    @property
    def bus_labels(self) -> Ints | Texts:
        """What tables call each bus: its number, its index in a net, or its name in a script."""
        if self.foreign:
            return self.foreign.bus_index
        return self.circuit.buses.name if self.circuit else self.bus[:, BUS_I].astype(np.int64)

    @property
    def has_names(self) -> bool:
        """Whether its buses have names, and not numbers."""
        return bool(self.bus_labels.dtype == object)

    @property
    def is_opendss(self) -> bool:
        """Whether it came from an OpenDSS script, and not from MATPOWER's matrices."""
        return bool(self.circuit and self.circuit.script)

    def to_dict(self) -> dict[str, Any]:
        """An editable copy as a MATPOWER `mpc` dictionary."""
        if self.is_opendss:
            raise InputError(
                f"{self.name} is an OpenDSS circuit, which MATPOWER's format cannot hold. Edit its "
                "script instead."
            )
        matrices = {name: getattr(self, name) for name in _LEAST_COLUMNS}
        matrices |= self.circuit.matrices if self.circuit else {}
        matrices |= dict(zip(FOREIGN_FIELDS, self.foreign or (), strict=False))
        matrices |= {"bus_name": np.array(self.bus_names, object)} if self.bus_names else {}
        return {"baseMVA": self.base_mva} | {key: np.copy(own) for key, own in matrices.items()}


def case_of_circuit(name: str, base_mva: float, circuit: Circuit, notes: Iterable[str]) -> Case:
    bus, gen, branch = (np.zeros((0, width)) for width in _LEAST_COLUMNS.values())
    return Case(name, base_mva, bus, gen, branch, tuple(notes), circuit=circuit)


def with_scaled_powers(case: Case, share: float) -> Case:
    """With that share of every load and of all generation."""
    if case.circuit:
        loads = replace(case.circuit.loads, power=share * case.circuit.loads.power)
        return replace(case, circuit=replace(case.circuit, loads=loads))
    bus, gen = case.bus.copy(), case.gen.copy()
    bus[:, [PD, QD]] *= share
    gen[:, [PG, QG]] *= share
    return replace(case, bus=bus, gen=gen)


def add_shunts(bus: Floats, rows: Ints, mva: Complexes) -> None:
    """In place, at these rows of the matrix."""
    np.add.at(bus[:, GS], rows, mva.real)
    np.add.at(bus[:, BS], rows, mva.imag)


def case_from_dict(mpc: Mapping[str, Any], name: str, notes: Iterable[str] = ()) -> Case:
    """Check an `mpc` dictionary of format version 1 or 2, and report all its faults at once."""
    missing = [key for key in ("baseMVA", *_LEAST_COLUMNS) if key not in mpc]
    if missing:
        raise InputError(f"Case {name} lacks {listing(missing)}. See MATPOWER's `caseformat`.")
    base = _numbers(mpc, "baseMVA", name).ravel()
    if base.size != 1 or not 0 < base[0] < np.inf:
        raise InputError(f"Case {name}: baseMVA must be one positive number.")
    bus, gen, branch = (_matrix(mpc, key, name) for key in _LEAST_COLUMNS)
    if len(bus) > MOST_BUSES:
        raise InputError(
            f"Case {name} has {len(bus):,} buses; the limit is {MOST_BUSES:,}. "
            "Split it into its islands or feeders."
        )
    refuse_faults(name, _checks(bus, gen, branch))
    foreign, names = _foreign(mpc, bus, branch, name), _bus_names(mpc)
    notes = [*notes, *_notes(mpc, bus, gen, bool(foreign))]
    if names and len(names) != len(bus):
        notes.append(f"bus_name is not used, as it has {len(names)} names for {len(bus)} buses.")
    names = names if len(names) == len(bus) and any(names) else ()
    own = name, float(base[0]), bus, gen, branch, tuple(notes)
    return Case(*own, bus_names=names, foreign=foreign)


def _bus_names(mpc: Mapping[str, Any]) -> tuple[str, ...]:
    given = () if (own := mpc.get("bus_name")) is None else np.ravel(np.asarray(own, dtype=object))
    return tuple(" ".join(str(each).split()) if np.size(each) else "" for each in given)


def _foreign(mpc: Mapping[str, Any], bus: Floats, branch: Floats, name: str) -> Foreign | None:
    if not FOREIGN_FIELDS.keys() & mpc.keys():
        return None
    own = Foreign(*(_numbers({key: ()} | dict(mpc), key, name) for key in FOREIGN_FIELDS))
    shapes = list(zip((len(bus), len(branch)), FOREIGN_FIELDS.values(), strict=True))
    if (
        [each.shape for each in own] != shapes
        or not np.array_equal(own.bus[:, 0] + 1, bus[:, BUS_I])
        or not np.isin(own.branch[:, 0], range(len(BRANCH_NAMES))).all()
    ):
        raise InputError(
            f"Case {name}: {' and '.join(FOREIGN_FIELDS)} no longer fit its buses and branches. "
            "Change the net in pandapower instead; or remove both, and number each bus one higher."
        )
    return own


def _numbers(mpc: Mapping[str, Any], key: str, name: str) -> Floats:
    try:
        return np.array(mpc[key], dtype=float, ndmin=2, order="C")
    except TypeError, ValueError:
        raise InputError(
            f"Case {name}: {key} must hold numbers only, in rows of equal length."
        ) from None


def _matrix(mpc: Mapping[str, Any], key: str, name: str) -> Floats:
    matrix = _numbers(mpc, key, name)
    if matrix.ndim != 2 or matrix.shape[1] < _LEAST_COLUMNS[key] or not len(matrix):
        raise InputError(
            f"Case {name}: {key} needs at least one row of {_LEAST_COLUMNS[key]} columns, but "
            f"its shape is {matrix.shape}. See MATPOWER's `caseformat`."
        )
    matrix.flags.writeable = False
    return matrix


def refuse_faults(name: str, checks: Iterable[RowCheck]) -> None:
    faults = [
        f"{key} row {listing(np.flatnonzero(bad) + 1)}: {cause}"
        for key, bad, cause in checks
        if bad.any()
    ]
    if faults:
        raise InputError("\n  ".join([f"Case {name} has faults; mend them in the case:", *faults]))


def is_repeated(numbers: Floats | Ints) -> Bools:
    return ~np.isin(np.arange(len(numbers)), np.unique(numbers, return_index=True)[1])


def _checks(bus: Floats, gen: Floats, branch: Floats) -> Iterator[RowCheck]:
    numbers, closed = bus[:, BUS_I], branch[:, BR_STATUS] != 0
    for (key, used), matrix in zip(_USED_COLUMNS.items(), (bus, gen, branch), strict=True):
        yield key, ~np.isfinite(matrix[:, used]).all(axis=1), "a value is NaN or infinite"
    yield "bus", (numbers < 1) | (numbers != np.round(numbers)), "a number is not 1, 2, 3, ..."
    yield "bus", is_repeated(numbers), "the bus number is used twice"
    yield "bus", ~np.isin(bus[:, BUS_TYPE], (PQ, PV, REF, ISOLATED)), "the type is not 1 to 4"
    yield "gen", ~np.isin(gen[:, GEN_BUS], numbers), "its bus does not exist"
    yield "branch", ~np.isin(branch[:, :2], numbers).all(axis=1), "one of its buses does not exist"
    yield "branch", closed & (branch[:, F_BUS] == branch[:, T_BUS]), "it joins a bus to itself"
    yield "branch", closed & ~branch[:, [BR_R, BR_X]].any(axis=1), "r and x are both zero"


def _notes(mpc: Mapping[str, Any], bus: Floats, gen: Floats, is_net: bool) -> tuple[str, ...]:
    notes = []
    if extra := sorted(set(mpc) - _HARMLESS):
        named = ["dcline (DC lines)" if key == "dcline" else key for key in extra]
        notes.append(f"Not modelled, and left out on both sides of any check: {listing(named)}.")
    if len(isolated := bus[bus[:, BUS_TYPE] == ISOLATED, BUS_I] - is_net):
        notes.append(f"Isolated (type 4) and left out: bus {listing(isolated.astype(int))}.")
    running = np.isin(bus[:, BUS_I], gen[gen[:, GEN_STATUS] > 0, GEN_BUS])
    if len(idle := bus[(bus[:, BUS_TYPE] == REF) & ~running, BUS_I]):
        notes.append(
            f"Reference bus {listing(idle.astype(int))} has no running generator. As in MATPOWER, "
            "it counts as a load bus; if no other reference is left, the first PV bus becomes one."
        )
    return tuple(notes)
