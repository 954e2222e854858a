"""Makes P and Q of a current with its power factor, or with its angle to its own voltage."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.errors import DivergedError, InputError
from pydsse.grid.network import Network
from pydsse.grid.powerflow import solve_power_flow
from pydsse.io.meters.columns import POWER_FACTOR
from pydsse.io.meters.meter_list import MeterList
from pydsse.metering.equations import Equations, with_offsets
from pydsse.metering.holding import SAME_TIME_S, Reports
from pydsse.metering.meters import ERROR_PARTS, OWN, Kind, Meters

#: As shares: how far a voltage may be from the case's if no meter at its bus has read it, and from
#: another phase's, or the one between two lines, if only that is read.
_UNREAD_VOLTAGE, _OTHER_VOLTAGE = 0.03, 0.01


class _Pair(NamedTuple):
    """Numbers of listed meters, and what the case's power flow says of their place."""

    current: int
    angle: int
    voltage: int  # or -1
    is_own_voltage: bool
    volts: float  # at the current's place
    volts_read: float  # by the voltage meter
    direction: float  # 1 or -1: the sign of P if the angle is zero


class RelativeCurrents:
    """A current's meter then gives P, and that of its angle gives Q."""

    def __init__(self, listed: MeterList, network: Network) -> None:
        self._listed, self._network, self._meters = listed, network, listed.located(network)[0]
        self._solved = network.stored_voltage
        with suppress(DivergedError):  # then its stored voltages serve
            self._solved = solve_power_flow(network)
        pairs = [self._pair(angle) for angle in np.flatnonzero(listed.relative).tolist()]
        self._pair_of = {meter: pair for pair in pairs for meter in pair[:2]}
        self._voltages = [pair.voltage for pair in pairs]

    def _in_case(self, meter: int, kind: int) -> float:
        own = replace(self._meters[meter : meter + 1], kind=np.array([kind]))
        return float(
            Equations.of(self._network, own).values(with_offsets(self._network, self._solved))[0, 0]
        )

    def _pair(self, angle: int) -> _Pair:
        meters, network, node = self._meters, self._network, self._meters.node[angle]
        places = np.column_stack([meters.node, meters.branch, meters.across])
        beside = meters.are(Kind.I_MAG) & (places == places[angle]).all(axis=1)
        beside &= meters.device_key == meters.device_key[angle]
        if beside.sum() != 1:
            raise InputError(
                "The pf or phi of "
                f"{meters.name[angle] or meters[angle : angle + 1].labels(network)[0]} needs "
                "exactly one meter of the kind i_mag with the same place and device. Add that, "
                "or drop this one."
            )
        voltages = np.flatnonzero(
            meters.are(Kind.VM) & (network.bus_of[meters.node] == network.bus_of[node])
        )
        is_own = (meters.node[voltages] == node) & (meters.across[voltages] < 0)
        voltage = int(voltages[is_own.argmax()]) if len(voltages) else -1
        is_flow = meters.branch[angle] >= 0
        volts = np.abs(
            self._solved if is_flow or meters.across[angle] != OWN else network.across(self._solved)
        )[node]
        direction = 1.0 if is_flow else -1.0
        if self._listed.relative[angle] == POWER_FACTOR:
            active = self._in_case(angle, Kind.P_FLOW if is_flow else Kind.P_INJ)
            direction = np.sign(round(active, 9)) or direction
        read = self._in_case(voltage, Kind.VM) if len(voltages) else 1.0
        return _Pair(
            int(beside.argmax()), angle, voltage, bool(is_own.any()), volts, read, direction
        )

    def as_powers(self, meters: Meters) -> Meters:
        meters = meters.copy()
        for meter, pair in self._pair_of.items():
            active = Kind.P_FLOW if meters.branch[meter] >= 0 else Kind.P_INJ
            meters.kind[meter] = active + (meter == pair.angle)
            for name in ERROR_PARTS:
                getattr(meters, name)[meter] = np.nan
        return meters

    def usual_sigma(self, sigma: Floats) -> Floats:
        sigma = sigma.copy()
        for pair in self._pair_of.values():
            sigma[pair.angle] = sigma[pair.current]
        return sigma

    def _angle(self, pair: _Pair, held: Reports) -> tuple[float, float]:
        """By which the current lags, and its deviation. A leading power factor is negative."""
        value, sigma = held.value[pair.angle], held.sigma[pair.angle]
        if self._listed.relative[pair.angle] != POWER_FACTOR:
            return value, sigma
        factor, sigma = np.degrees([value, sigma])  # they were scaled as an angle would be
        if abs(factor) > 1 + 3 * sigma:
            return np.nan, np.nan
        middle, low, high = np.arccos(np.clip(abs(factor) + np.array([0, sigma, -sigma]), -1, 1))
        return float(np.copysign(middle, factor)), max(middle - low, high - middle)

    def _powers(self, pair: _Pair, held: Reports) -> Reports:
        volts, share, own = pair.volts, _UNREAD_VOLTAGE, np.array(pair[:2])
        if pair.voltage >= 0 and not np.isnan(held.value[pair.voltage]):
            volts *= held.value[pair.voltage] / pair.volts_read
            share = np.hypot(held.sigma[pair.voltage], _OTHER_VOLTAGE * (not pair.is_own_voltage))
        (angle, turn), size = self._angle(pair, held), volts * held.value[pair.current]
        along = np.array([np.cos(angle), np.sin(angle)])
        sigma = np.hypot(
            np.hypot(volts * held.sigma[pair.current], share * size) * along,
            turn * size * along[::-1],
        )
        sigma = np.maximum(sigma, turn * volts * held.sigma[pair.current])
        times = np.full(2, held.sampled[own].min()), np.full(2, held.arrived[own].max())
        return Reports(*times, own, pair.direction * size * along, sigma, held.interval[own])

    def apply(self, held: Reports, reports: Reports) -> Reports:
        """`held` has each listed meter's last report, and is changed in place.

        The powers come once both meters of a pair have reported anew.
        """
        is_voltage, is_paired = (
            np.isin(reports.meter, self._voltages),
            np.isin(reports.meter, list(self._pair_of)),
        )
        rows, parts = np.lexsort((~is_voltage, reports.arrived)), [reports[~is_paired]]
        for row in rows[(is_voltage | is_paired)[rows]].tolist():
            meter = int(reports.meter[row])
            if reports.sampled[row] > held.sampled[meter] + SAME_TIME_S / 2:
                held[np.array([meter])] = reports[row : row + 1]
            if (pair := self._pair_of.get(meter)) and not np.isnan(
                held.value[list(pair[:2])]
            ).any():
                parts.append(self._powers(pair, held))
                held.value[list(pair[:2])] = np.nan
        whole = Reports.joined(parts)
        return whole[np.argsort(whole.arrived, kind="stable")]
