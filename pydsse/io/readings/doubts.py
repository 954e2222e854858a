"""Warnings about readings that can be read, but perhaps not as they were meant."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pydsse.arrays import Bools, Floats
from pydsse.errors import InputError, listing
from pydsse.grid.network import Network
from pydsse.io.meters.columns import POWER_FACTOR
from pydsse.io.meters.meter_list import MeterList
from pydsse.io.tables.chunks import Origin
from pydsse.io.tables.clock import LONGEST_GAP_S
from pydsse.metering.holding import Reports
from pydsse.metering.meters import INJECTIONS, KIND_NAMES, Meters, Position, place_name

_LEAST_STEPS = 4
_FALLING_SHARE, _LARGE_STEP = 0.15, 0.005  # of a register's steps, and of its count
_MANY_RISES, _MANY_REPEATS = 24, 1 / 3
_OTHER_SPACING = 0.2


def never_report(meters: Meters, network: Network) -> list[str]:
    names = np.where(meters.name == "", meters.labels(network), meters.name)
    return [
        f"These meters give no reading, and are not used: {listing(map(repr, names))}. Check their "
        "names and flags. A register needs two counts, and a sum all its parts."
    ] * bool(len(meters))


def several_on_a_bus(listed: MeterList) -> list[str]:
    """Two named meters of one injection may check each other, or be two customers."""
    names = defaultdict(set)
    own = listed[np.isin(listed.kind, INJECTIONS) & np.isnan(listed.part) & (listed.name != "")]
    for kind, bus, phase, name in zip(own.kind, own.bus, own.phase, own.name, strict=True):
        names[f"{KIND_NAMES[kind]} {place_name(bus, phase)}"].add(name)
    shared = [f"{at} ({listing(sorted(own), 4)})" for at, own in names.items() if len(own) > 1]
    return [
        f"Several meters read {listing(shared, 6)}. Does each read the whole, or are they parts "
        "that add up, such as customers? They are taken to read the whole. Say which with a "
        "column 'part': true or false."
    ] * bool(shared)


def disjoint_files(spans: dict[str, tuple[float, float]]) -> list[str]:
    """Files that follow each other are usual; an hour or more between them may be a time zone."""
    ordered, reach, found = sorted(spans.items(), key=lambda item: item[1]), np.inf, []
    for number, (name, (first, last)) in enumerate(ordered):
        if number and first - reach > LONGEST_GAP_S:
            raise InputError(
                f"The times in {ordered[number - 1][0]} lie decades before those in {name}. If "
                "they lack their date, give it in the site file, as day = 2026-03-31."
            )
        if number and first - reach > max(1_800, 0.1 * (last - first)):
            found.append(
                f"{name} begins {(first - reach) / 3_600:.3g} hours after the earlier files end. "
                "If they are of the same time, check their time zones."
            )
        reach = max(reach, last) if number else last
    return found


def refuse_shared_tags(
    listed: MeterList, repeated: Floats, found_in: Mapping[int, set[Origin]]
) -> None:
    """`repeated` is the share of each meter's reports that differ from another at their time."""
    for meter in np.flatnonzero(repeated > _MANY_REPEATS).tolist():
        origins = found_in.get(meter, set())
        if len(files := sorted({each.label_beside(origins) for each in origins} - {""})) > 1:
            tag = listed.name[meter]
            raise InputError(
                f"{listing(files, 4)} give different values for {tag!r} at the same times. If "
                f"these are different meters, list them as {files[0]}.{tag}, {files[1]}.{tag} and "
                "so on. If one replaces the other, leave that out."
            )


class EnergyCheck:
    """Tells a running register from energies over intervals, in case the list has them mixed up."""

    def __init__(self, listed: MeterList) -> None:
        self._listed, self._sums = listed, np.zeros((8, len(listed)))
        self._spacing = np.full(len(listed), np.inf)

    def add(self, reports: Reports) -> None:
        if not len(own := reports[self._listed.is_energy[reports.meter]]):
            return
        own = own[np.lexsort((own.sampled, own.meter))]
        is_step = (np.diff(own.meter) == 0) & (np.diff(own.sampled) > 0)
        meter, size = own.meter[1:][is_step], np.abs(own.value)
        step, count = np.diff(size)[is_step], size[1:][is_step]
        is_reset = count < -step  # it fell by more than half
        terms: tuple[Floats | Bools, ...] = (
            np.ones(len(step)),
            (step < 0) & ~is_reset,
            step > 0,
            np.abs(step),
            count,
        )
        terms += is_reset, own.value[1:][is_step] > 0, own.value[1:][is_step] < 0
        self._sums += [np.bincount(meter, each, len(self._listed)) for each in terms]
        usual = pd.Series(np.diff(own.sampled)[is_step]).groupby(meter).quantile(0.25)  # not gaps
        np.minimum.at(self._spacing, usual.index.to_numpy(dtype=int), usual.to_numpy())

    @property
    def _is_net(self) -> Bools:
        """A register that has counts of both signs counts down too."""
        listed, has_both_signs = self._listed, self._sums[-2:].all(axis=0)
        return listed.is_register & np.where(np.isnan(listed.net), has_both_signs, listed.net == 1)

    def with_net_registers(self) -> MeterList:
        return replace(self._listed, net=np.where(self._is_net, 1.0, self._listed.net))

    def notes(self) -> list[str]:
        listed = self._listed
        is_open = listed.is_register & np.isnan(listed.net)
        notes = {
            "has counts of both signs, and so is read as a net register": self._is_net,
            "falls by more than half at times, which is taken as a reset. If it counts down while "
            "power is exported, give it net true": ~self._is_net & (self._sums[-3] > 0),
        }
        names = np.where(listed.name == "", [f"bus {bus}" for bus in listed.bus], listed.name)
        return [
            f"The register of {listing(names[is_open & chosen])} {text}."
            for text, chosen in notes.items()
            if (is_open & chosen).any()
        ]

    def warnings(self) -> list[str]:
        listed, (steps, falls, rises, moved, counted) = self._listed, self._sums[:5]
        enough, is_register = steps >= _LEAST_STEPS, listed.is_register
        restless = (falls > _FALLING_SHARE * steps) & (moved > _LARGE_STEP * counted)
        creeping = (rises == steps) & ((steps >= _MANY_RISES) | (moved < _LARGE_STEP * counted))
        misspaced = np.abs(self._spacing / listed.interval_s - 1) > _OTHER_SPACING
        doubts = {
            "go up and down, but are read as running registers. If each value is the energy of "
            "one interval, give its interval_s": is_register & restless & (listed.net != 1),
            "only ever rise, like running registers. If they are, empty their interval_s": (
                ~is_register & creeping
            ),
            "do not come once in each interval_s. Check it: it is in seconds": misspaced,
        }
        names = np.where(listed.name == "", [f"bus {bus}" for bus in listed.bus], listed.name)
        return [
            f"The energies of {listing(names[enough & chosen])} {text}."
            for text, chosen in doubts.items()
            if (enough & chosen).any()
        ]


def assumed_directions(listed: MeterList) -> list[str]:
    names = [name or f"bus {bus}" for name, bus in zip(listed.name, listed.bus, strict=True)]
    own = np.array(names, dtype=object)[listed.relative == POWER_FACTOR]
    return [
        f"A power factor gives no direction, so at {listing(dict.fromkeys(own))} the power is "
        "taken to flow as in the case. If it may flow back, give the current's angle as the kind "
        "phi."
    ] * bool(len(own))


def steps_or_ratios(
    listed: MeterList, first: Floats, meters: Meters, network: Network
) -> list[str]:
    """`first` has each listed meter's first value. A tap that reads 1 may be at its first step."""
    own = (
        (listed.kind == Position.TAP)
        & (first == 1)
        & np.isnan(listed.step_pct)
        & (listed.unit == "")
    )
    names = (
        np.where(meters.name == "", meters.labels(network), meters.name)[own] if own.any() else []
    )
    return [
        f"The tap of {listing(names)} reads 1, which is taken as the ratio 1.0. If it is the "
        "number of a step, give the size of one in a column step_pct. If not, give it the unit "
        "pu."
    ] * bool(own.any())
