"""Shares a programme's meters out among PMUs and MQTT tags, and lists them for a receiver."""

import re
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from pydsse.arrays import Floats, Ints
from pydsse.io.meters.columns import meter_table
from pydsse.live.c37118.configuration import AnalogChannel, NumberFormat, PhasorChannel, Station
from pydsse.live.replay.programme import Programme
from pydsse.metering.meters import ANGLES, POSITIONS, Kind

FORMATS = {
    "float-polar": NumberFormat.FLOAT_PHASORS | NumberFormat.POLAR,
    "float-rectangular": NumberFormat.FLOAT_PHASORS,
    "integer-polar": NumberFormat.POLAR,
    "integer-rectangular": NumberFormat(0),
}
_LETTERS = {"vm": "V", "va": "V", "i_mag": "I", "i_ang": "I", "p_inj": "P", "q_inj": "Q"}
_LETTERS |= {"p_flow": "P", "q_flow": "Q", "status": "status", "tap": "tap"}
_HEADROOM = {False: 1.3, True: 5.0}  # of integers over a voltage, and over a current
_SCALE_STEP, _MOST_COUNTS = 1e-5, 0x7FFF
_LONGEST_NAME, _AS_OFTEN = 13, 0.8


class Pmu(NamedTuple):
    station: Station
    meters: Ints  # for each of its channels
    rate: int


def _short(name: str, taken: Counter[str]) -> str:
    """Within the 16 characters of a configuration frame, and unlike the others."""
    own = re.sub(r"[^A-Za-z0-9_-]", "_", name)[:_LONGEST_NAME]
    taken[key := re.sub(r"[_-]+", "_", own.lower())] += 1
    return own if taken[key] == 1 else f"{own}n{taken[key]}"


class Cast:
    """`factor` takes each meter's pu to the unit in which it is sent, and `table` is its list."""

    def __init__(self, programme: Programme, numbers: NumberFormat) -> None:
        self._programme, network, meters = programme, programme.network, programme.meters
        self._numbers = numbers | NumberFormat.FLOAT_ANALOGS | NumberFormat.FLOAT_FREQUENCY
        self.table = table = meter_table(network, meters).drop(columns="source")
        self.factor: Floats = meters.unit_scale(network)
        table["unit"], table["device"] = meters.units(network), meters.device
        table.loc[table["kind"] == "tap", "unit"] = "pu"
        phase = table["phase"].fillna("") if "phase" in table else ""
        far = table["to_bus"].astype("string").fillna("")
        self._channel = (
            table["kind"].map(_LETTERS) + phase + far.mask(far != "", "-" + far)
        ).tolist()
        self._tags = [""] * len(meters)
        self.pmus, stations = list[Pmu](), Counter[str]()
        for own in self._phasors().values():
            name = _short(f"PMU{table['bus'][own[0][0]]}", stations)
            self.pmus.append(self._pmu(name, own))
        #: Which are sent by MQTT.
        self.is_message = np.array([not tag for tag in self._tags])
        self._name_messages()
        table["meter"], table["sigma"] = self._tags, programme.sigma * self.factor
        table["interval_s"] = np.where(programme.interval_s > 0, programme.interval_s, np.nan)
        is_shared = table.duplicated(
            [n for n in table if n in ("kind", "bus", "phase")], keep=False
        )
        table["part"] = np.where(is_shared & table["kind"].str.endswith("inj"), "false", "")

    def _phasors(self) -> dict[int, list[tuple[int, int]]]:
        """For each bus, its pairs of a magnitude and an angle that report together."""
        network, meters, first = (
            self._programme.network,
            self._programme.meters,
            self._programme.first,
        )
        self._counts = counts = np.bincount(first.meter, minlength=len(meters))
        places = list(zip(meters.node, meters.branch, meters.across, strict=True))
        sizes = defaultdict[tuple[object, ...], list[int]](list)
        for at in np.flatnonzero(meters.are(Kind.VM, Kind.I_MAG)).tolist():
            sizes[meters.kind[at] == Kind.VM, *places[at]].append(at)
        found = defaultdict[int, list[tuple[int, int]]](list)
        has_base = network.base_kv[meters.node] > 0
        for angle in np.flatnonzero(meters.are(*ANGLES) & has_base & (counts > 0)).tolist():
            own = sizes[meters.kind[angle] == Kind.VA, *places[angle]]
            size = min(own, key=lambda at: abs(counts[at] - counts[angle]), default=None)
            if size is not None and _AS_OFTEN <= counts[size] / counts[angle] <= 1 / _AS_OFTEN:
                own.remove(size)
                found[network.bus_of[meters.node[angle]]].append((size, angle))
        return found

    def _phasor(self, size: int, name: str) -> PhasorChannel:
        """Its magnitude is sent in V or A."""
        network, meters, first = (
            self._programme.network,
            self._programme.meters,
            self._programme.first,
        )
        is_current = bool(meters.kind[size] == Kind.I_MAG)
        is_between = "phase" in self.table and len(str(self.table["phase"][size])) == 2
        volts = network.base_kv[meters.node[size]] / (1 if is_between else np.sqrt(3))
        self.factor[size] *= 1e3 * (1 if is_current else volts)
        self.table.loc[size, "unit"] = "A" if is_current else "V" if is_between else "V LN"
        largest = _HEADROOM[is_current] * self.factor[size] * first.value[first.meter == size].max()
        return PhasorChannel(
            name, is_current, _SCALE_STEP * max(np.ceil(largest / _MOST_COUNTS / _SCALE_STEP), 1)
        )

    def _pmu(self, name: str, pairs: list[tuple[int, int]]) -> Pmu:
        """The other meters of its bus that report as often are its analog channels."""
        network, meters, first = (
            self._programme.network,
            self._programme.meters,
            self._programme.first,
        )
        angle, taken, paired = pairs[0][1], Counter[str](), np.ravel(pairs)
        is_here = network.bus_of[meters.node] == network.bus_of[meters.node[angle]]
        is_fast = (self._counts >= _AS_OFTEN * self._counts[angle]) & (self._counts > 2)
        others = np.setdiff1d(np.flatnonzero(is_here & is_fast & ~meters.are(*POSITIONS)), paired)
        phasors = tuple(self._phasor(size, _short(self._channel[size], taken)) for size, _ in pairs)
        analogs = tuple(AnalogChannel(_short(self._channel[at], taken)) for at in others)
        endings = [f"{own.name}.{part}" for own in phasors for part in ("mag", "ang")]
        channels = np.append(paired, others)
        for at, ending in zip(channels, endings + [own.name for own in analogs], strict=True):
            self._tags[at] = f"{name}.{ending}"
        step = float(
            np.median(
                np.append(np.diff(first.sampled[first.meter == angle]), 1)[
                    : max(self._counts[angle] - 1, 1)
                ]
            )
        )
        rate = round(1 / step) if step <= 1 else -min(round(step), _MOST_COUNTS)
        return Pmu(
            Station(name, len(self.pmus) + 1, self._numbers, phasors, analogs), channels, rate
        )

    def _name_messages(self) -> None:
        taken = Counter(tag.casefold() for tag in self._tags)
        for at in np.flatnonzero(self.is_message).tolist():
            tag = self.table["meter"][at] or f"{self.table['bus'][at]}.{self._channel[at]}"
            taken[tag.casefold()] += 1
            self._tags[at] = tag + f" #{taken[tag.casefold()]}" * (taken[tag.casefold()] > 1)

    @property
    def meter_list(self) -> pd.DataFrame:
        return self.table[["meter", *self.table.columns.drop("meter")]]
