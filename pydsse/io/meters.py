"""Between the columns that describe a meter (kind, bus, to_bus, branch, unit) and `Meters`."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pydsse.arrays import Floats, Ints, Texts
from pydsse.errors import listing, suggestion
from pydsse.grid import case as mp
from pydsse.grid.network import Network
from pydsse.io.faults import Faults
from pydsse.io.numbers import Numbers, factorised
from pydsse.io.tables import Chunk, tidy
from pydsse.io.units import PER_UNIT, UNITS, find_unit
from pydsse.metering.meters import (
    CURRENTS,
    FLOWS,
    KIND_NAMES,
    POSITIONS,
    RECORDED,
    Kind,
    Meters,
)

ALIASES = {
    "type": "kind",
    "from_bus": "bus",
    "frombus": "bus",
    "tobus": "to_bus",
    "units": "unit",
    "std_dev": "sigma",
    "σ": "sigma",
    "meter_id": "meter",
}

_KINDS = {name.replace("_", ""): code for code, name in enumerate(KIND_NAMES)}
_KINDS["switch"] = _KINDS["status"]


class _BadMeterError(Exception):
    """What is wrong with one description of a meter."""


@dataclass(frozen=True)
class Place:
    """A quantity in the case's own numbers. 0 means not given."""

    kind: int
    bus: int
    to_bus: int
    branch: int


def _whole(number: float, name: str) -> int:
    if np.isinf(number):
        raise _BadMeterError  # reported when it was read
    if np.isnan(number) or number <= 0:
        return 0
    if number % 1:
        raise _BadMeterError(f"{name} {number:g} is not a whole number")
    return int(number)


def _kind(text: str) -> int:
    if (kind := _KINDS.get(tidy(text).replace("_", ""))) is None:
        hint = suggestion(tidy(text), KIND_NAMES) or f" Use {listing(KIND_NAMES)}."
        raise _BadMeterError(f"unknown kind '{text[:40]}'.{hint}")
    return kind


class MeterReader:
    """Gives each distinct meter a number. Without a network, places are taken as written."""

    def __init__(
        self,
        network: Network | None,
        faults: Faults,
        numbers: Numbers,
        found: dict[tuple[Place, str], int] | None = None,
    ) -> None:
        self._network, self._faults, self._numbers = network, faults, numbers
        self.found = {} if found is None else found

    @property
    def places(self) -> Ints:
        """The fields of each meter's `Place` so far, and then −1 for a row with a fault."""
        return np.array([*([*vars(place).values()] for place, _ in self.found), [-1] * 4])

    @staticmethod
    def kinds_in(column: Texts) -> Ints:
        codes, texts = factorised(column)
        return np.array([_KINDS.get(tidy(text).replace("_", ""), -1) for text in texts])[codes]

    def read(self, chunk: Chunk) -> tuple[Ints, Floats]:
        """Each row's meter, or -1 for a fault, and the factor to the default unit."""
        blank = np.full(len(chunk.rows), None)
        texts = [factorised(chunk.columns.get(name, blank)) for name in ("kind", "unit", "meter")]
        places = [
            self._numbers.read(chunk.columns.get(name, blank), name, chunk.rows)
            for name in ("bus", "to_bus", "branch")
        ]
        key = np.zeros(len(chunk.rows), dtype=np.int64)
        for codes in [codes for codes, _ in texts] + [pd.factorize(p)[0] + 1 for p in places]:
            key = pd.factorize(key * (codes.max() + 1) + codes)[0]
        first = np.unique(key, return_index=True)[1]
        described = zip(
            *([labels[code] for code in codes[first].tolist()] for codes, labels in texts),
            *(place[first].tolist() for place in places),
            strict=True,
        )
        meter, factor = np.full(len(first), -1), np.ones(len(first))
        for number, (kind, unit, name, *where) in enumerate(described):
            try:
                place = self._place(_kind(kind), *where)
                factor[number] = self._factor(place, unit)
                meter[number] = self.found.setdefault((place, name), len(self.found))
            except _BadMeterError as error:
                if error.args:
                    self._faults.add(chunk.rows[key == number], error.args[0])
        return meter[key], factor[key]

    def _place(self, kind: int, number: float, far: float, row: float) -> Place:
        bus, to_bus, branch = _whole(number, "bus"), _whole(far, "to_bus"), _whole(row, "branch")
        if not bus:
            raise _BadMeterError("bus is empty or below 1; use the case's own bus numbers")
        on_branch = to_bus or branch
        if kind in FLOWS and not on_branch:
            raise _BadMeterError("a flow needs its to_bus")
        if kind in POSITIONS and not on_branch:
            raise _BadMeterError(f"a {KIND_NAMES[kind]} belongs to a branch, and needs its to_bus")
        if on_branch and kind not in (*FLOWS, *CURRENTS, *POSITIONS):
            raise _BadMeterError(
                f"{KIND_NAMES[kind]} belongs to a bus; empty its to_bus and branch"
            )
        if not self._network:
            return Place(kind, bus, to_bus, branch)
        for each in (bus, to_bus):
            if each and each not in self._index:
                name = self._network.case.name
                raise _BadMeterError(f"unknown bus {each}: {name} has no such energised bus")
        return Place(kind, bus, 0, self._branch(bus, to_bus, branch) if on_branch else 0)

    @cached_property
    def _index(self) -> dict[int, int]:
        assert self._network
        return {number: at for at, number in enumerate(self._network.bus_numbers.tolist())}

    @cached_property
    def _branches_at(self) -> dict[int, list[tuple[int, int, bool]]]:
        """For each bus: the row, far bus and state of each of its branches."""
        assert self._network
        closed, at = (
            set(self._network.branch_rows[self._network.closed].tolist()),
            defaultdict(list),
        )
        for row, (a, b) in enumerate(self._network.case.branch[:, :2].astype(int).tolist()):
            at[a].append((row + 1, b, row in closed))
            at[b].append((row + 1, a, row in closed))
        return at

    def _branch(self, bus: int, to_bus: int, branch: int) -> int:
        fitting = [
            (row, closed)
            for row, far, closed in self._branches_at[bus]
            if to_bus in (0, far) and branch in (0, row)
        ]
        closed = [row for row, is_closed in fitting if is_closed]
        rows = closed or [row for row, _ in fitting]  # an open branch may close later
        path = f"bus {bus}" + (f" to bus {to_bus}" if to_bus else "")
        if len(rows) > 1:
            raise _BadMeterError(
                f"parallel branches {listing(rows)} join {path}; say which in a column 'branch'"
            )
        if rows and not closed and not self._can_close(rows[0]):
            raise _BadMeterError(
                f"the open branch from {path} has no impedance, or ends at an isolated bus; mend "
                "it in the case, or drop the reading"
            )
        if rows:
            return rows[0]
        subject = f"branch {branch} does not join" if branch else "no branch joins"
        raise _BadMeterError(f"{subject} {path} in the case")

    def _can_close(self, row: int) -> bool:
        assert self._network
        impedance = self._network.case.branch[row - 1, [mp.BR_R, mp.BR_X]]
        return row - 1 in self._network.branch_rows and bool(impedance.any())

    def _factor(self, place: Place, text: str) -> float:
        if place.kind in POSITIONS:
            return 1.0
        unit = find_unit(text)
        if text and not (unit and place.kind in unit.kinds):
            known = listing(each.name for each in UNITS if place.kind in each.kinds)
            raise _BadMeterError(
                f"unit '{text[:20]}' does not fit {KIND_NAMES[place.kind]}; use {known}"
            )
        factor = unit.factor if unit else 1.0
        if place.kind == Kind.VM:
            return 1.0 if unit in (None, PER_UNIT) else factor / self._base_kv(place)
        if place.kind == Kind.I_MAG:
            return self._current_factor(place, None if unit is PER_UNIT else factor)
        return self._base_mva() if unit is PER_UNIT else factor

    def _current_factor(self, place: Place, in_ka: float | None) -> float:
        """Currents alone are taken to pu, so that a case needs no base voltage for them."""
        if in_ka is None or not self._network:
            return 1.0
        return in_ka * np.sqrt(3) * self._base_kv(place) / self._base_mva()

    def _base_mva(self) -> float:
        if not self._network:
            raise _BadMeterError("a power in pu needs the case's base; give MW, or pass --case")
        return self._network.case.base_mva

    def _base_kv(self, place: Place) -> float:
        base = self._network.base_kv[self._index[place.bus]] if self._network else 1.0
        if base <= 0:
            raise _BadMeterError(
                "the case gives no BASE_KV for this bus; set it, or use the unit pu"
            )
        return float(base)

    def meters(self) -> tuple[Meters, Floats]:
        """As `located`, in the order of their numbers."""
        assert self._network
        kind, bus, _, branch = self.places[:-1].T
        names = np.array([name for _, name in self.found], dtype=object)
        return located(self._network, kind, bus, branch, names)


def located(
    network: Network, kind: Ints, bus: Ints, branch: Ints, name: Texts
) -> tuple[Meters, Floats]:
    """The meters at these places, and the factor from the units of `MeterReader.read` to pu."""
    index = np.where(branch > 0, np.searchsorted(network.branch_rows, branch - 1), -1)
    source = np.full(len(kind), RECORDED, dtype=object)
    meters = Meters(kind, network.index_of(bus), index, source, name)
    return meters, np.where(meters.are(Kind.I_MAG), 1, 1 / meters.unit_scale(network))


def node_columns(network: Network, nodes: Ints) -> dict[str, Ints]:
    """The columns that name these nodes in a table of results."""
    return {"bus": network.bus_numbers[nodes]}


def default_units(network: Network, meters: Meters) -> Texts:
    """Those of `Meters.unit_scale`."""
    units = np.array(["pu", "deg", *["MW", "MVAr"] * 2, "kA", "deg", "", ""], dtype=object)
    has_no_base = meters.are(Kind.I_MAG) & (network.base_kv[meters.node] <= 0)
    return np.where(has_no_base, "pu", units[meters.kind])


def meter_table(network: Network, meters: Meters) -> pd.DataFrame:
    """The columns kind, bus, to_bus, branch, meter and source."""

    def optional(numbers: Ints) -> pd.arrays.IntegerArray:
        return pd.arrays.IntegerArray(numbers.astype(np.int64), meters.branch < 0)

    columns = {
        "kind": KIND_NAMES[meters.kind],
        **node_columns(network, meters.node),
        "to_bus": optional(network.bus_numbers[meters.far_node(network)]),
        "branch": optional(np.append(network.branch_rows, 0)[meters.branch] + 1),
        "meter": meters.name,
        "source": meters.source,
    }
    return pd.DataFrame(columns)
