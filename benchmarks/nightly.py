"""Five weeks of the plan `nightly` as a user's files, with the truth and two simple rivals."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pydsse
from benchmarks import simbench_loads
from benchmarks.simbench_loads import STEP_S
from pydsse.api.study import read_study
from pydsse.arrays import Complexes, Floats, Ints
from pydsse.grid.build import build_network
from pydsse.grid.powerflow import solve_power_flow, solve_power_flows
from pydsse.io.meters.columns import meter_table
from pydsse.metering.equations import Equations, with_offsets
from pydsse.metering.meters import AMI, POWERS, Kind, Meters, sending_flows
from pydsse.settings.schema import REAL_NOISE
from pydsse.study.simulation import Bookmark, Simulation

DAY, HISTORY_DAYS, LEVEL = 96, 28, 0.5
SCORED = slice(HISTORY_DAYS * DAY + 1, None)
_LARGE = 500  # nodes
_Z95, _NUDGE, _ITERATIONS = 1.96, 1e-3, 4


class Errors(NamedTuple):
    flow_kw: float  # RMS, of the branches' active power
    flows_covered_pct: float  # P and Q
    vm_mpu: float
    voltages_covered_pct: float


class Weeks:
    """`flows` and `vm` are true, and `value` is what the meters read; a row for each time."""

    def __init__(
        self, case: str, season: str, seed: int, level: float = LEVEL, **more: Any
    ) -> None:
        self.case = pydsse.load_case(case)
        self.network = build_network(self.case)
        given = {"case": self.case, "plan": "nightly", "realistic": True, "seed": seed} | more
        given["world"] = {"load_scale": level}  # only where the power flows start from
        loads = simbench_loads.load_model(self.network, season, seed, level)
        simulation = Simulation(*read_study(given | {"jobs": 1})[:2], loads)
        first = SCORED.start * (self.network.size > _LARGE)
        simulation.position = Bookmark(first, None)
        with simulation.workers() as pool:
            parts = [
                (each.value, each.flows, np.abs(each.truth.voltage[:, : self.network.shown]))
                for (each,) in simulation.chunks(pool)
            ]
        self.value, self.flows, self.vm = (
            np.pad(np.concatenate(each, dtype=np.float32 if first else float), ((first, 0), (0, 0)))
            for each in zip(*parts, strict=True)
        )
        own = simulation.instruments[0]
        self.meters, self.sigma = own.plan.meters, own.sigma
        self.is_smart = self.meters.source == AMI
        if first:  # the smart meters' history is then the loads themselves, with no power flow
            smart, drawn = self.meters[self.is_smart], loads(STEP_S * np.arange(first), None)
            parts = drawn.copy().view(float)[:, 2 * smart.node + smart.are(Kind.Q_INJ)]
            self.value[:first, self.is_smart] = -parts / self.case.base_mva
        start = pd.Timestamp(simbench_loads.SEASONS[season], tz=simbench_loads.ZONE)
        self.times = pd.date_range(start, periods=len(self.vm) + 2 * DAY, freq="15min")

    def add_flow_meters(self, new: Meters, random: np.random.Generator) -> None:
        """Live ones of 1%, whose errors are mostly constant."""
        column = 2 * np.searchsorted(np.flatnonzero(self.network.closed), new.branch)
        true = self.flows[:, column + new.are(Kind.Q_FLOW)]
        sigma = np.sqrt(np.nanmean(true**2, axis=0)) / 300
        value = true * (1 + random.standard_normal(len(new)) / 300)
        value += REAL_NOISE * sigma * random.standard_normal(true.shape)
        self.meters, self.sigma = self.meters + new, np.append(self.sigma, sigma)
        self.value, self.is_smart = np.hstack([self.value, value]), self.meters.source == AMI

    @property
    def meter_list(self) -> pd.DataFrame:
        table = meter_table(self.network, self.meters).drop(columns="source")
        sigma = self.sigma * self.meters.unit_scale(self.network)
        return table.assign(meter=[f"m{n}" for n in range(len(table))], sigma=sigma)

    def readings(self, ticks: slice, meters: Ints) -> pd.DataFrame:
        """Each day's readings of the smart meters are received at two in the next night."""
        tick, meter = (a.ravel() for a in np.meshgrid(np.arange(len(self.vm))[ticks], meters))
        received = np.where(self.is_smart[meter], -(-tick // DAY) * DAY + 8, tick)
        columns = {
            "time": self.times[tick],
            "meter": pd.Categorical.from_codes(meter, self.meter_list["meter"]),
            "value": self.value[tick, meter] * self.meters.unit_scale(self.network)[meter],
            "received": self.times[received],
        }
        return pd.DataFrame(columns)

    def inputs(self, days: int, has_batches: bool = True) -> dict[str, Any]:
        """The arguments of `estimate` for the fifth week, with so many days of history."""
        readings = self.readings(SCORED, np.flatnonzero(~self.is_smart | has_batches))
        past = slice(SCORED.start - days * DAY, SCORED.start)
        history = self.readings(past, np.flatnonzero(self.is_smart)) if days else None
        listed = self.meter_list[~self.is_smart | has_batches | bool(days)]
        return {"readings": readings, "meters": listed, "history": history, "pseudo": True}

    def estimated(self, days: int, has_batches: bool = True, **settings: Any) -> Any:
        with warnings.catch_warnings(action="ignore", category=pydsse.PydsseWarning):
            return pydsse.estimate(self.case, **self.inputs(days, has_batches), **settings)

    def rows_of(self, table: pd.DataFrame) -> tuple[pd.DataFrame, Ints]:
        """The rows of a result that have a truth, and the tick of each of their times."""
        table = table[table["time"].isin(self.times[: len(self.vm)][~np.isnan(self.vm[:, 0])])]
        return table, self.times.get_indexer(table["time"].unique())

    def errors(self, result: Any) -> Errors:
        (flows, ticks), (states, _) = self.rows_of(result.flows), self.rows_of(result.states)
        network, base = self.network, self.network.case.base_mva
        true = self.flows[ticks].reshape(len(ticks), -1, 2)[:, network.has_end[0, network.closed]]
        error = flows[["p_mw", "q_mvar"]].to_numpy() - base * true.reshape(-1, 2)
        is_covered = np.abs(error) <= _Z95 * flows[["p_sigma_mw", "q_sigma_mvar"]].to_numpy() + 1e-9
        off = (states["vm_pu"] - self.vm[ticks].ravel()).abs()
        return Errors(
            1e3 * np.sqrt(np.nanmean(error[:, 0] ** 2)),
            100 * is_covered.mean(),
            1e3 * np.sqrt(np.mean(off**2)),
            100 * np.mean(off <= _Z95 * states["vm_sigma_pu"]),
        )


class Rivals:
    """Both move the loads until the case's power flow gives what the live meters read."""

    def __init__(self, weeks: Weeks) -> None:
        self._weeks, network, meters = weeks, weeks.network, weeks.meters
        self._live = np.flatnonzero(~weeks.is_smart & meters.are(*POWERS))
        self._equations, self._smart = (
            Equations.of(network, meters[self._live]),
            meters[weeks.is_smart],
        )
        self._history = -weeks.value[1 : SCORED.start, weeks.is_smart].reshape(
            HISTORY_DAYS, DAY, -1
        )
        self._mean = np.nanmean(self._history, axis=(0, 1))
        self._near = solve_power_flow(network, self._by_port(self._mean[None])[0])
        nudged = self._mean + _NUDGE * network.typical_load * np.eye(
            len(self._mean) + 1, len(self._mean)
        )
        seen = self._equations.values(self._solved(nudged))
        self._slopes = (seen[:-1] - seen[-1]).T / (_NUDGE * network.typical_load)

    def _by_port(self, loads: Floats) -> Complexes:
        ports = np.zeros((len(loads), self._weeks.network.size, 2))
        ports[:, self._smart.node, 1 * self._smart.are(Kind.Q_INJ)] = loads
        return ports.view(complex)[..., 0]

    def _solved(self, loads: Floats) -> Complexes:
        network = self._weeks.network
        steady = np.ones((len(loads), len(network.ref)))
        voltage = solve_power_flows(network, self._near, self._by_port(loads), steady)
        return with_offsets(network, voltage)

    def _flow_error_kw(self, level: Floats, gain: Floats) -> float:
        """`gain` is `(times, loads, live meters)`."""
        weeks, loads = self._weeks, level
        for _ in range(_ITERATIONS):
            left = weeks.value[SCORED][:, self._live] - self._equations.values(self._solved(loads))
            left = np.nan_to_num(left)
            loads = level + np.einsum("tlm,tm->tl", gain, left + (loads - level) @ self._slopes.T)
        network = weeks.network
        flows = Equations.of(network, sending_flows(network)).values(self._solved(loads))
        error = (flows - weeks.flows[SCORED])[:, ::2][:, network.has_end[0, network.closed]]
        return float(1e3 * network.case.base_mva * np.sqrt(np.nanmean(error**2)))

    def allocation(self) -> float:
        """The head's P and Q, on each phase, are shared out by the loads' means over four weeks."""
        weeks, count = self._weeks, len(self._weeks.vm[SCORED])
        at_head = np.isin(weeks.meters.node[self._live], weeks.network.head)
        spread = np.abs(self._mean)[:, None] * self._slopes.T * at_head
        gain = spread @ np.linalg.pinv(self._slopes * at_head[:, None] @ spread)
        return self._flow_error_kw(np.tile(self._mean, (count, 1)), np.tile(gain, (count, 1, 1)))

    def prototype(self) -> float:
        """Each load's mean by local time and kind of day, conditioned on the live meters.

        The covariance is that of the three hours around, shrunk by a fifth towards its diagonal.
        """
        times = self._weeks.times[: len(self._weeks.vm)]
        slot, kind = (
            (4 * times.hour + times.minute // 15).to_numpy(),
            np.maximum(times.weekday - 4, 0),
        )
        cell, past = (DAY * kind + slot).to_numpy(), slice(1, SCORED.start)
        history = self._history.reshape(-1, len(self._mean))
        level = pd.DataFrame(history).groupby(cell[past]).mean().to_numpy()[cell]
        deviations, gains = np.nan_to_num(history - level[past]), []
        for hour in range(24):
            near = deviations[(slot[past] // 4 - hour + 1) % 24 < 3]
            covariance = near.T @ near / len(near)
            cross = (0.8 * covariance + 0.2 * np.diag(np.diag(covariance))) @ self._slopes.T
            noise = np.diag(self._weeks.sigma[self._live] ** 2)
            gains.append(cross @ np.linalg.inv(self._slopes @ cross + noise))
        return self._flow_error_kw(level[SCORED], np.array(gains)[slot[SCORED] // 4])
