"""Turns what meters report into readings: registers and currents with a power factor become
powers, and parts their sums.
"""

from dataclasses import dataclass, replace

import numpy as np

from pydsse.arrays import Columns, Floats, Ints
from pydsse.grid.network import Network
from pydsse.io.meters.meter_list import MeterList
from pydsse.io.readings.currents import RelativeCurrents
from pydsse.metering.holding import SAME_TIME_S, Reports
from pydsse.metering.meters import ANGLES, Kind, Meters

_HOUR_S = 3_600.0
_LEAST_OF_TYPICAL = 0.01  # of the typical load: an accuracy holds for no smaller reading
_CYCLE = 0.95  # of their interval: parts that lie further apart are of different cycles
#: A σ beyond these, in pu, or a larger value, would overflow the sums and mean nothing more.
_SIGMAS, _LARGEST, _MOST_DEGREES = (1e-10, 1e10), 1e20, 1e6


@dataclass(frozen=True, eq=False)
class AssemblyState(Columns):
    """An entry for each listed meter."""

    counted_at: Floats  # a register's last time, its count then, and its count before a reset
    count: Floats
    before_reset: Floats
    part: Reports  # the last report of a part or the like; its value is NaN once it is used
    gap: Floats  # the shortest time between its reports

    @classmethod
    def before_any(cls, meters: int) -> AssemblyState:
        never, unknown = np.full(meters, -np.inf), np.full(meters, np.nan)
        return cls(never, unknown, unknown, Reports.before_any(meters), -never)


class Assembly:
    """The reports of a sum carry the number of its first part, which `leader` gives for each.

    Without a network, the readings stay in MW and the like. Unless parts are summed `by_phase`,
    those of all phases add up.
    """

    def __init__(self, listed: MeterList, network: Network | None, by_phase: bool) -> None:
        self._listed = listed
        self._is_register, self._is_part = listed.is_register, listed.part == 1
        self.leader, self._parts = np.arange(len(listed)), dict[int, list[int]]()
        first_of: dict[int, int] = {}
        quantities = listed[self._is_part].quantity(by_phase)
        for meter, quantity in zip(np.flatnonzero(self._is_part), quantities, strict=True):
            self.leader[meter] = first = first_of.setdefault(quantity, int(meter))
            self._parts.setdefault(first, []).append(int(meter))
        self._to_pu = listed.located(network)[1] if network else np.ones(len(listed))
        self._is_absolute = np.isin(listed.kind, (Kind.VM, *ANGLES))
        self._is_angle = np.isin(listed.kind, ANGLES)
        self._typical = network.typical_load if network else 0.0
        self._currents = (
            RelativeCurrents(listed, network) if network and listed.relative.any() else None
        )

    def meters(self, network: Network) -> Meters:
        """For each listed meter. The first of some parts has the names of them all."""
        names = self._listed.name.copy()
        for first, parts in self._parts.items():
            names[first] = " + ".join(filter(None, self._listed.name[parts]))
        meters = replace(self._listed.located(network)[0], name=names)
        return self._currents.as_powers(meters) if self._currents else meters

    def _of_accuracy(self, meter: Ints, value: Floats) -> Floats:
        """A third of the accuracy: of 1 pu or a radian, or of a power's or a current's reading."""
        size = np.maximum(np.abs(value), _LEAST_OF_TYPICAL * self._typical)
        return self._listed.accuracy_pct[meter] / 300 * np.where(self._is_absolute[meter], 1, size)

    @property
    def usual_sigma(self) -> Floats:
        """Of each leader's readings in pu, before any has come. A register's is that of an hour."""
        listed, every = self._listed, np.arange(len(self._listed))
        sigma: Floats = listed.sigma * listed.to_reading * self._to_pu
        of_accuracy = self._of_accuracy(every, np.full(len(every), self._typical))
        sigma = np.where(np.isnan(sigma), of_accuracy, sigma)
        sigma = self._currents.usual_sigma(sigma) if self._currents else sigma
        return np.sqrt(np.bincount(self.leader, sigma**2, len(every)))

    def _differenced(self, state: AssemblyState, reports: Reports) -> None:
        """In place: a register's count becomes the mean power since its last, or NaN if unknown."""
        for row in np.flatnonzero(self._is_register[reports.meter]).tolist():
            meter, time, count = reports.meter[row], reports.sampled[row], reports.value[row]
            last, elapsed = state.count[meter], time - state.counted_at[meter]
            reports.value[row] = np.nan
            if elapsed < SAME_TIME_S:
                continue
            if count == last and not np.isnan(state.before_reset[meter]):
                state.counted_at[meter] = time  # it has not counted since it fell, so may be away
                continue
            was_reset = abs(count) < abs(last) / 2 and self._listed.net[meter] != 1
            is_back = abs(count) >= abs(state.before_reset[meter])  # that was a glitch, not a reset
            if not (was_reset or is_back or np.isnan(last)):
                reports.value[row] = (count - last) * _HOUR_S / elapsed
                reports.sigma[row] *= np.sqrt(2) * _HOUR_S / elapsed
                reports.interval[row] = elapsed
            state.counted_at[meter], state.count[meter] = time, count
            state.before_reset[meter] = last if was_reset else np.nan

    def _summed(self, state: AssemblyState, reports: Reports) -> None:
        """In place: the report that completes its parts becomes their sum, and the rest NaN."""
        held = state.part
        for row in np.flatnonzero(self._is_part[reports.meter] & ~np.isnan(reports.value)).tolist():
            meter, time, value = reports.meter[row], reports.sampled[row], reports.value[row]
            reports.value[row] = np.nan
            if (gap := time - held.sampled[meter]) < SAME_TIME_S:
                continue
            state.gap[meter] = min(state.gap[meter], gap)
            held.sampled[meter], held.value[meter] = time, value
            held.sigma[meter], held.interval[meter] = reports.sigma[row], reports.interval[row]
            parts = self._parts[self.leader[meter]]
            gaps, oldest = state.gap[parts], held.sampled[parts].min()
            cycle = gaps[np.isfinite(gaps)].max(initial=0) or np.inf
            if np.isnan(whole := held.value[parts].sum()) or time - oldest > _CYCLE * cycle:
                continue
            reports.meter[row], reports.value[row], reports.sampled[row] = parts[0], whole, oldest
            reports.sigma[row] = np.linalg.norm(held.sigma[parts])
            reports.interval[row], held.value[parts] = held.interval[parts].max(), np.nan

    def apply(self, state: AssemblyState, reports: Reports) -> tuple[AssemblyState, Reports]:
        """`reports` have values, and are in the order of their arrival."""
        reports = replace(reports, value=reports.value.clip(-_LARGEST, _LARGEST))
        is_wild = self._is_angle[reports.meter] & (np.abs(reports.value) > _MOST_DEGREES)
        reports.value[is_wild] %= 360
        to_pu, has_memory = (
            self._to_pu[reports.meter],
            self._is_register.any() or self._parts or self._currents,
        )
        reports = replace(reports.copy(), value=reports.value * to_pu, sigma=reports.sigma * to_pu)
        if has_memory:
            state = state.copy()
            self._differenced(state, reports)
        if (lacking := np.isnan(reports.sigma)).any():
            meter, value = reports.meter[lacking], reports.value[lacking]
            reports.sigma[lacking] = self._of_accuracy(meter, value)
        if has_memory:
            self._summed(state, reports)
            reports = self._currents.apply(state.part, reports) if self._currents else reports
            reports = reports[~np.isnan(reports.value)]
        return state, replace(reports, sigma=reports.sigma.clip(*_SIGMAS))
