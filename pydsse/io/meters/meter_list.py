"""What each meter is and how to read its values: from a meter list, or from the readings' rows."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pydsse.arrays import Bools, Columns, Floats, Ints, Texts
from pydsse.grid.network import Network
from pydsse.io.meters.columns import (
    ALIASES,
    PHI,
    POWER_FACTOR,
    RELATIVE_KINDS,
    MeterReader,
    located,
)
from pydsse.io.meters.places import PHASE_REMEDY, Place, usual_phase
from pydsse.io.tables.chunks import Chunk, TableForm, tidy
from pydsse.io.tables.dialect import Decimal
from pydsse.io.tables.numbers import Numbers, factorised
from pydsse.io.tables.parse_errors import ParseErrors
from pydsse.io.tables.table import Table, TableLike
from pydsse.io.tables.units import find_unit
from pydsse.io.tables.workbooks import Percentage
from pydsse.metering.meters import ANGLES, ERROR_PARTS, POSITIONS, POWERS, Kind, Meters, Position

#: The columns that describe a meter, beside its `kind` and its `bus`.
DETAILS = (
    *("to_bus", "branch", "phase", "unit", "sigma", "accuracy_pct", "scale", "interval_s", "part"),
    *("device", *ERROR_PARTS, "value_offset", "clock_s", "step_pct", "stamp", "net"),
)
DETAIL_ALIASES = ALIASES | {
    "tag": "meter",
    "dead_band": "deadband",
    "accuracy": "accuracy_pct",
    "accuracy_class": "accuracy_pct",
}
_LAYOUT = TableForm("meter list", ("meter", "kind", "bus"), DETAILS, DETAIL_ALIASES)
_TRUTH = dict.fromkeys(("true", "yes", "y", "x", "1", "1_0", "wahr", "vrai"), 1.0)
_TRUTH |= dict.fromkeys(("false", "no", "n", "0", "0_0", "falsch", "faux"), 0.0) | {"": np.nan}
_STAMPS = {"start": 1.0, "end": 0.0, "": np.nan}
_HOUR_S = 3_600.0
_VOLTS = ("V", "kV")


@dataclass(frozen=True, eq=False)
class MeterList(Columns):
    """An entry for each meter, with its place in the case's own numbers. NaN is not given."""

    name: Texts
    kind: Ints
    bus: Texts  # or numbers
    to_bus: Texts  # 0 once the branch is known
    branch: Ints
    unit: Texts  # as written
    phase: Texts
    factor: Floats  # from that unit to the one of `MeterReader`
    is_energy: Bools
    sigma: Floats  # in its unit
    accuracy_pct: Floats
    scale: Floats
    interval_s: Floats
    part: Floats  # 1 or 0
    device: Texts
    noise: Floats  # these three are in its unit too
    resolution: Floats
    deadband: Floats
    value_offset: Floats  # in its unit; it is added to each value after the scale
    clock_s: Floats  # by how much its time stamps are later than the truth
    step_pct: Floats  # of a tap whose values are the numbers of steps
    relative: Floats  # PHI or POWER_FACTOR if a current's angle is to its own voltage; else 0
    is_start: Floats  # 1 if its times are the starts of its intervals, and 0 if the ends
    net: Floats  # 1 for a register that counts down too

    def values(self, meter: Ints | slice, written: Floats) -> Floats:
        """In their units, from what stands in a file. A tap's step becomes its ratio."""
        value = written * self.scale[meter] + self.value_offset[meter]
        return np.where(
            np.isnan(self.step_pct[meter]), value, 1 + value * self.step_pct[meter] / 100
        )

    @property
    def is_register(self) -> Bools:
        return self.is_energy & np.isnan(self.interval_s)

    @property
    def to_reading(self) -> Floats:
        """As `factor`, but an interval's energy becomes its mean power."""
        is_mean = self.is_energy & ~self.is_register
        return self.factor * np.where(is_mean, _HOUR_S / self.interval_s, 1)

    def quantity(self, by_phase: bool) -> Ints:
        """A number that is the same for the meters of one kind at one place."""
        numbers: dict[Place, int] = {}
        places = self.places(by_phase)
        return np.array([numbers.setdefault(place, len(numbers)) for place in places], int)

    def places(self, by_phase: bool) -> list[Place]:
        columns = self.kind, self.bus, self.to_bus, self.branch, self.phase * by_phase
        return list(map(Place, *(column.tolist() for column in columns), strict=True))

    def located(self, network: Network) -> tuple[Meters, Floats]:
        meters, to_pu = located(network, self.kind, self.bus, self.branch, self.phase, self.name)
        factor = np.where(self.is_register | (self.part == 1), np.nan, self.to_reading * to_pu)
        parts = {name: getattr(self, name) * factor for name in ERROR_PARTS}
        return replace(meters, device=self.device, **parts), to_pu


def meter_names(column: Texts) -> tuple[Ints, list[str]]:
    """As `factorised`. The number 7 is one name, whether pandas holds it as 7 or as 7.0."""
    codes, texts = factorised(column)
    return codes, [t[:-2] if t[-2:] == ".0" and t[:-2].isdecimal() else t for t in texts]


def mapped(column: Texts, function: Callable[[str], object], dtype: type = object) -> Texts:
    """A function of each cell's text, which is called once for each distinct one."""
    codes, texts = meter_names(column)
    return np.array([function(text) for text in texts], dtype=dtype)[codes]


def _without_percent(column: Texts) -> Texts:
    """An accuracy class may be written as 0.5%, 0.5S or class 0.5, or be a cell that shows 0.5%."""
    if column.dtype != object:
        return column
    shown = [f"{100 * float(c):.12g}%" if isinstance(c, Percentage) else c for c in column]
    return mapped(np.array(shown, object), lambda t: re.sub(r"(?i)^cl(ass|\.)?\s*|\s*[%s]$", "", t))


def _check_numbers(
    own: MeterList, rows: Ints, errors: ParseErrors, kinds: Ints, needs_sigma: Bools
) -> None:
    needs_sigma = needs_sigma & ~np.isin(kinds, POSITIONS)
    has_neither = np.isnan(own.sigma) & np.isnan(own.accuracy_pct)
    states_a_part = ~np.isnan([getattr(own, name) for name in ERROR_PARTS]).all(axis=0)
    for wrong, cause in (
        (needs_sigma & has_neither, "sigma is empty; give the meter's sigma or its accuracy_pct"),
        (needs_sigma & (own.sigma <= 0), "sigma must be above 0"),
        (own.accuracy_pct <= 0, "accuracy_pct must be above 0"),
        (own.noise <= 0, "noise must be above 0; leave it empty to have it learnt"),
        (own.noise > own.sigma, "noise is a part of sigma, and cannot be larger; raise sigma"),
        (own.resolution < 0, "resolution must not be negative"),
        (own.deadband < 0, "deadband must not be negative"),
        (
            (own.is_register | (own.part == 1)) & states_a_part,
            "noise, resolution and deadband cannot be given for a register or a part; empty them",
        ),
        (own.step_pct == 0, "step_pct must not be 0; leave it empty if the values are ratios"),
        (~np.isnan(own.step_pct) & (kinds != Position.TAP), "only a tap has steps; empty step_pct"),
        (
            (own.relative == POWER_FACTOR) & (own.unit != ""),
            "a power factor has no unit; for percent, give scale 0.01",
        ),
        (own.scale == 0, "scale must not be 0; leave it empty for 1"),
        (own.interval_s <= 0, "interval_s must be above 0; leave it empty for an instant's value"),
        ((own.interval_s > 0) & np.isin(kinds, (*ANGLES, *POSITIONS)), "this has no interval_s"),
        ((own.part == 1) & ~np.isin(kinds, POWERS), "only powers add up; empty part"),
        (own.part < 0, "part must be true, false or empty"),
        (own.net < 0, "net must be true, false or empty"),
        ((own.net == 1) & ~own.is_register, "only a register can be net; empty net"),
        (own.is_start < 0, "stamp must be start, end or empty"),
        ((own.is_start == 1) & np.isnan(own.interval_s), "a stamp at the start needs interval_s"),
    ):
        errors.add(rows[wrong], cause)


def _phase_factor(own: MeterList, rows: Ints, errors: ParseErrors) -> Floats:
    """The network is balanced: one phase's voltage stands for all, and their powers add up."""
    phase = mapped(own.phase, lambda text: str(usual_phase(text)).removesuffix("n"))
    is_one, is_two = (mapped(phase, len, int) == count for count in (1, 2))
    errors.add(rows[phase == "None"], PHASE_REMEDY)
    is_power, is_angle = np.isin(own.kind, POWERS), np.isin(own.kind, ANGLES) & (own.relative == 0)
    errors.add(
        rows[(is_one | is_two) & is_power & (own.part != 1)],
        "the network is balanced, so a phase's power counts only as a part; list every phase "
        "with part true",
    )
    is_turned = is_two | is_one & (phase != "a")
    errors.add(rows[is_turned & is_angle], "the network is balanced; give the angle of phase a")
    in_volts = mapped(own.unit, lambda text: getattr(find_unit(text), "name", "") in _VOLTS, bool)
    return np.where(is_one & in_volts & (own.kind == Kind.VM), np.sqrt(3), 1)


def described(
    chunk: Chunk, reader: MeterReader, numbers: Numbers, errors: ParseErrors, has_value: Bools
) -> tuple[Ints, MeterList]:
    """Each row's number in the reader, or −1 for a fault, and what the row says of its meter."""
    rows, blank = chunk.rows, np.full(len(chunk.rows), np.nan)
    columns = {name: chunk.columns.get(name, blank) for name in ("meter", *DETAILS)}
    columns |= {name: _without_percent(columns[name]) for name in ("accuracy_pct", "step_pct")}
    numeric: tuple[str, ...] = ("sigma", "accuracy_pct", "scale", "interval_s", *ERROR_PARTS)
    numeric += ("value_offset", "clock_s", "step_pct")
    numbers.learn(*(columns[name] for name in numeric))
    sigma, accuracy, scale, interval, *parts = (numbers.read(columns[n], n, rows) for n in numeric)
    part, net = (
        mapped(columns[n], lambda t: _TRUTH.get(tidy(t), -1), float) for n in ("part", "net")
    )
    if not reader.has_network and "phase" in chunk.columns:  # the parts of a balanced load
        written = np.where(part == 1, "", columns["phase"])
        chunk = replace(chunk, columns=chunk.columns | {"phase": written})
    number, factor = reader.read(chunk)
    kind, bus, to_bus, branch, phase = (column[number] for column in reader.places)
    unit = mapped(columns["unit"], str)
    own = MeterList(
        *(mapped(columns["meter"], str), kind, bus, to_bus, branch),
        unit=unit,
        phase=mapped(columns["phase"], tidy) if reader.is_balanced else phase,
        factor=factor,
        is_energy=mapped(unit, lambda text: getattr(find_unit(text), "is_energy", 0), bool),
        sigma=np.where(np.isin(kind, POSITIONS), 1.0, sigma),
        accuracy_pct=accuracy,
        scale=np.where(np.isnan(scale), 1, scale),
        interval_s=interval,
        part=part,
        device=mapped(columns["device"], lambda name: " ".join(name.split())),
        noise=parts[0],
        resolution=parts[1],
        deadband=parts[2],
        value_offset=np.nan_to_num(parts[3]),
        clock_s=np.nan_to_num(parts[4]),
        step_pct=parts[5],
        relative=mapped(
            chunk.columns["kind"],
            lambda text: RELATIVE_KINDS.get(tidy(text).replace("_", ""), 0),
            float,
        ),
        is_start=mapped(columns["stamp"], lambda text: _STAMPS.get(tidy(text), -1), float),
        net=net,
    )
    _check_numbers(own, rows, errors, reader.kinds_in(chunk.columns["kind"]), has_value)
    if "phase" in chunk.columns and reader.is_balanced:
        factor *= _phase_factor(own, rows, errors)
    return number, own


def read_meter_list(
    source: TableLike, network: Network | None, decimal: Decimal | None
) -> MeterList:
    """In the order of the names, so that the order of the rows changes nothing."""
    table = Table(source, _LAYOUT)
    errors, whole = table.errors, Chunk.joined(list(table.chunks()))
    rows, numbers = whole.rows, Numbers(errors, decimal)
    reader, every = MeterReader(network, errors, numbers), np.ones(len(rows), dtype=bool)
    listed = described(whole, reader, numbers, errors, every)[1]
    names = pd.Series(listed.name)
    errors.add(rows[names == ""], "meter is empty; give the name that its readings carry")
    errors.add(rows[names.duplicated(keep=False) & (names != "")], "two meters have the same name")
    errors.raise_if_any()
    return listed[np.argsort(listed.name.astype(str), kind="stable")]


def list_table(listed: MeterList, labels: list[str], places: pd.DataFrame) -> pd.DataFrame:
    """As a meter list that can be read again, with the `places` of `meter_table`.

    A meter without a name gets the label of the place at which it was listed.
    """
    own = {name: getattr(listed, name) for name in DETAILS[2:] if name != "stamp"} | dict(places)
    own |= {
        name: np.where(own[name] == 0, np.nan, own[name]) for name in ("value_offset", "clock_s")
    }
    own["kind"] = np.select(
        [listed.relative == PHI, listed.relative == POWER_FACTOR], ["phi", "pf"], own["kind"]
    )
    own |= {name: pd.Series(own[name]).map({1: "true", 0: "false"}) for name in ("part", "net")}
    own["stamp"] = pd.Series(listed.is_start).map({1: "start", 0: "end"})
    own["meter"] = np.where(listed.name == "", labels, listed.name)
    return pd.DataFrame(own)[["meter", "kind", "bus", *DETAILS]]
