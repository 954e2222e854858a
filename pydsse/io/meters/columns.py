"""Between the columns that describe a meter (its kind, its place and its unit) and `Meters`."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pydsse.arrays import Complexes, Floats, Ints, Texts
from pydsse.errors import listing, suggestion
from pydsse.grid.circuit import GROUND
from pydsse.grid.network import Network
from pydsse.io.meters.places import (
    PHASE_REMEDY,
    BadMeterError,
    BalancedPlaces,
    Label,
    PhasePlaces,
    Place,
    check_form,
    usual_phase,
)
from pydsse.io.tables.chunks import Chunk, tidy
from pydsse.io.tables.numbers import Numbers, factorised
from pydsse.io.tables.parse_errors import ParseErrors
from pydsse.io.tables.units import PER_UNIT, UNITS, Unit, find_unit
from pydsse.metering.meters import KIND_NAMES, POSITIONS, RECORDED, TOTAL, Kind, Meters
from pydsse.metering.parts import line_to_line_base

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
#: Kinds that give a current's angle to its own voltage, by their number in `MeterList.relative`.
PHI, POWER_FACTOR = 1, 2
RELATIVE_KINDS = {"phi": PHI, "pf": POWER_FACTOR, "powerfactor": POWER_FACTOR}
_KINDS |= dict.fromkeys(RELATIVE_KINDS, Kind.I_ANG)
_PLACE = ("bus", "to_bus", "branch")
_FAULTY = Place(-1, -1, -1, -1)


def _label(cell: float | str, name: str) -> Label:
    if isinstance(cell, str):
        return cell
    if math.isinf(cell):
        raise BadMeterError  # reported when it was read
    if math.isnan(cell) or cell <= 0:
        return 0
    if cell % 1:
        raise BadMeterError(f"{name} {cell:g} is not a whole number")
    return int(cell)


def _kind(text: str) -> int:
    if (kind := _KINDS.get(tidy(text).replace("_", ""))) is None:
        names = [*KIND_NAMES, "pf", "phi"]
        hint = suggestion(tidy(text), names) or f" Use {listing(names)}."
        raise BadMeterError(f"unknown kind '{text[:40]}'.{hint}")
    return kind


def _column(labels: Sequence[Any]) -> Texts:
    return np.array(labels, dtype=object if any(isinstance(n, str) for n in labels) else np.int64)


class MeterReader:
    """Gives each distinct meter a number. Without a network, places are taken as written."""

    def __init__(
        self,
        network: Network | None,
        errors: ParseErrors,
        numbers: Numbers,
        found: dict[tuple[Place, str], int] | None = None,
    ) -> None:
        self._network, self._errors, self._numbers = network, errors, numbers
        self.found = {} if found is None else found
        self.has_network = network is not None
        self.is_balanced = bool(network and not network.has_phases)
        self._places = network and (BalancedPlaces if self.is_balanced else PhasePlaces)(network)

    @property
    def places(self) -> list[Texts]:
        """A column for each field of the `Place`s so far; its last entry is for a faulty row."""
        return list(map(_column, zip(*(place for place, _ in self.found), _FAULTY, strict=True)))

    @staticmethod
    def kinds_in(column: Texts) -> Ints:
        codes, texts = factorised(column)
        return np.array([_KINDS.get(tidy(text).replace("_", ""), -1) for text in texts])[codes]

    def _name_or_number(self, text: str, is_bus: bool) -> float | str:
        """A spreadsheet may have made the name 650 into 650.0. In a net, 0 is an index like any."""
        network = self._network
        if network and network.index_of(text) >= 0 and (is_bus or not self.is_balanced):
            return text
        if not re.fullmatch(r"-?[\d\s]+([.,]0*)?|nan|<na>|-?", text, re.IGNORECASE):
            return " ".join(text.lower().split())
        number = self._numbers.number(text)
        return "0" if number == 0 and network and network.case.foreign else number

    def _labels(self, column: Texts, name: str, rows: Ints) -> tuple[Ints, list[Any]]:
        """As `factorised`, with numbers where the cells are."""
        case = self._network and self._network.case
        has_names = case and (case.has_names or case.bus_names)
        if not case or case.circuit or case.foreign or (has_names and name != "branch"):
            codes, texts = factorised(column)
            return codes, [self._name_or_number(text, name != "branch") for text in texts]
        codes, numbers = pd.factorize(self._numbers.read(column, name, rows))
        return codes + 1, [np.nan, *numbers.tolist()]

    def read(self, chunk: Chunk) -> tuple[Ints, Floats]:
        """Each row's meter, or -1 for a fault, and the factor to the default unit."""
        blank = np.full(len(chunk.rows), None)
        given = chunk.columns | ({"phase": blank} if self.is_balanced else {})
        columns = [factorised(given.get(n, blank)) for n in ("kind", "unit", "meter", "phase")]
        columns += [self._labels(given.get(name, blank), name, chunk.rows) for name in _PLACE]
        key = np.zeros(len(chunk.rows), dtype=np.int64)
        for codes, _ in columns:
            key = pd.factorize(key * (codes.max() + 1) + codes)[0]
        first = np.unique(key, return_index=True)[1]
        described = ([labels[code] for code in codes[first].tolist()] for codes, labels in columns)
        meter, factor = np.full(len(first), -1), np.ones(len(first))
        for number, (kind, unit, name, phase, *where) in enumerate(zip(*described, strict=True)):
            try:
                code, (bus, to_bus, branch) = _kind(kind), map(_label, where, _PLACE, strict=True)
                place = self._find(Place(code, bus, to_bus, branch, phase))
                factor[number] = self._factor(place, unit)
                meter[number] = self.found.setdefault((place, name), len(self.found))
            except BadMeterError as error:
                if error.args:
                    self._errors.add(chunk.rows[key == number], error.args[0])
        return meter[key], factor[key]

    def _find(self, place: Place) -> Place:
        check_form(place)
        if self._places:
            return self._places.find(place)
        if (phase := usual_phase(place.phase)) is None:
            raise BadMeterError(PHASE_REMEDY)
        return place._replace(phase=phase)

    def _factor(self, place: Place, text: str) -> float:
        if place.kind in POSITIONS:
            return 1.0
        unit = find_unit(text)
        if text and not (unit and place.kind in unit.kinds):
            known = listing(each.name for each in UNITS if place.kind in each.kinds)
            raise BadMeterError(
                f"unit '{text[:20]}' does not fit {KIND_NAMES[place.kind]}; use {known}"
            )
        factor = unit.factor if unit else 1.0
        if place.kind == Kind.VM:
            return self._voltage_factor(place, unit) if unit and unit is not PER_UNIT else 1.0
        if place.kind == Kind.I_MAG and self._network and unit is not PER_UNIT:
            # Currents alone are taken to pu, so that a case needs no base voltage for them.
            return factor / self._network.base_ka[self._node_with_base(place)]
        return self._base_mva() if unit is PER_UNIT and place.kind != Kind.I_MAG else factor

    def _voltage_factor(self, place: Place, unit: Unit) -> float:
        if not self._network:
            return unit.factor
        factor = unit.factor / self._network.base_kv[self._node_with_base(place)]
        is_to_neutral = unit.name.endswith("LN")
        if not isinstance(self._places, PhasePlaces) or len(place.phase.removesuffix("g")) == 1:
            return factor * (1 if self.is_balanced or is_to_neutral else np.sqrt(3))
        if is_to_neutral:
            raise BadMeterError(f"{unit.name} is not between two phases; use {unit.name[:-3]}")
        nodes = np.array(self._places.node_and_across(place, -1))
        return factor * np.sqrt(3) / float(line_to_line_base(self._network, *nodes))

    def _base_mva(self) -> float:
        if not self._network:
            raise BadMeterError("a power in pu needs the case's base; give MW, or pass --case")
        return self._network.case.base_mva

    def _node_with_base(self, place: Place) -> int:
        assert self._network
        if self._network.base_kv[node := int(self._network.index_of(place.bus))] <= 0:
            raise BadMeterError(
                "the case gives no BASE_KV for this bus; set it, or use the unit pu"
            )
        return node

    def meters(self) -> tuple[Meters, Floats]:
        """As `located`, in the order of their numbers."""
        assert self._network
        kind, bus, _, branch, phase = (column[:-1] for column in self.places)
        names = np.array([name for _, name in self.found], dtype=object)
        return located(self._network, kind, bus, branch, phase, names)


def located(
    network: Network, kind: Ints, bus: Texts, branch: Ints, phase: Texts, name: Texts
) -> tuple[Meters, Floats]:
    """The meters at these places, and the factor from the units of `MeterReader.read` to pu."""
    index = np.where(branch > 0, np.searchsorted(network.branch_rows, branch - 1), -1)
    source = np.full(len(kind), RECORDED, dtype=object)
    meters = Meters(kind, network.index_of(bus), index, source, name)
    if network.has_phases and len(meters):
        places = map(Place, kind.tolist(), bus.tolist(), index * 0, branch, phase, strict=True)
        found = map(PhasePlaces(network).node_and_across, places, index.tolist(), strict=True)
        meters.node[:], meters.across[:] = np.array(list(found)).T
    return meters, np.where(meters.are(Kind.I_MAG), 1, 1 / meters.unit_scale(network))


def node_columns(network: Network, nodes: Ints) -> dict[str, Texts]:
    """The columns that name these nodes in a table of results."""
    phase = {"phase": network.phase_name[nodes]} if network.has_phases else {}
    return {"bus": network.bus_label[nodes], **phase}


def with_bus_names(table: pd.DataFrame, network: Network) -> pd.DataFrame:
    """In place, a last column with the names of its `bus`, and one of any `to_bus`."""
    if len(network.bus_name):
        labels, names = pd.Index(network.bus_label), np.append(network.bus_name, np.array([None]))
        for column in (each for each in ("bus", "to_bus") if each in table):
            given = table[column].to_numpy(np.int64, na_value=-1)
            table[f"{column}_name"] = np.where(names == "", np.array(None), names)[
                labels.get_indexer(pd.Index(given))
            ]
    return table


def voltage_columns(network: Network, voltage: Complexes) -> dict[str, Floats]:
    """For `(times, nodes)` voltages, with a row for each time and shown node."""
    to_ground, neutral = network.to_ground(voltage), network.neutrals.of_node
    columns = {"vm_pu": np.abs(to_ground), "va_deg": network.angle_deg(to_ground)}
    if network.has_phases:
        columns["unbalance_pct"] = 100 * network.unbalance(voltage)
    if len(network.neutrals.phases):
        for name, own in (("vln_pu", voltage), ("vn_pu", to_ground[:, neutral])):
            columns[name] = np.where(neutral == GROUND, np.nan, np.abs(own))
    return {name: column[:, : network.shown].ravel() for name, column in columns.items()}


def optional_labels(labels: Texts, is_missing: Any) -> Any:
    """A column of bus or branch labels, some of which are empty."""
    if labels.dtype == object:
        return np.where(is_missing, np.array(None), labels)
    return pd.arrays.IntegerArray(labels.astype(np.int64), is_missing)


def meter_columns(network: Network, meters: Meters) -> dict[str, Any]:
    """The columns kind, bus, any phase, to_bus, branch, meter and source."""
    in_a_bank = np.isin(network.bank, network.bank[network.bank != network.leader])
    of_bank = np.isin(meters.branch, np.flatnonzero(in_a_bank))
    has_no_name = (meters.branch < 0) | (of_bank & (meters.across == TOTAL))
    branch = np.append(network.branch_label, 0)[meters.branch]
    return {
        "kind": KIND_NAMES[meters.kind],
        "bus": network.bus_label[meters.node],
        **({"phase": meters.phases(network)} if network.has_phases else {}),
        "to_bus": optional_labels(network.bus_label[meters.far_node(network)], meters.branch < 0),
        "branch": optional_labels(branch, has_no_name),
        "meter": meters.name,
        "source": meters.source,
    }


def meter_table(network: Network, meters: Meters) -> pd.DataFrame:
    return pd.DataFrame(meter_columns(network, meters))
