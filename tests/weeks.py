"""Days of a small feeder with two live places, whose loads follow shapes that the tests know."""

import numpy as np
import pandas as pd

import pydsse
from pydsse.grid.build import build_network
from pydsse.grid.powerflow import solve_power_flow, solve_power_flows
from tests.helpers import mpc

LOADS = np.array([0, 0.2, 0.1, 0.15, 0.2, 0.1, 0.15]) * (1 + 0.4j)
CASE = mpc(LOADS, [(n, n + 1, 0.004, 0.006) for n in range(1, 7)])
IS_FIRM = np.arange(7) % 2 == 1
LIVE = [("v", "vm", 1, None, 1e-3)]
LIVE += [(f"{k}{b}", f"{k}_flow", b, b + 1, 2e-3) for b in (1, 4) for k in "pq"]
SMART = [(f"load{b}.{k}", f"{k}_inj", b, None, 5e-4) for b in range(2, 8) for k in "pq"]
METERS = pd.DataFrame(LIVE + SMART, columns=["meter", "kind", "bus", "to_bus", "sigma"])


def shape(times):
    """`(times, buses)`: firms work by day on workdays, and homes peak at 19:00."""
    hour = (times.hour + times.minute / 60).to_numpy()[:, None]
    is_working = (hour > 8) & (hour <= 17) & (times.weekday < 5)[:, None]
    return np.where(IS_FIRM, 0.5 + 1.5 * is_working, 0.7 + np.exp(-(((hour - 19) / 2.5) ** 2)))


class Weeks:
    """Each load strays from its shape by 10%, anew in each quarter hour."""

    def __init__(self, days, start="2025-05-05", zone=None, seed=0, level=shape, step="15min"):
        first = pd.Timestamp(start, tz=zone)
        self.times = pd.date_range(first, first + pd.Timedelta(days=days), freq=step)[1:]
        random, network = np.random.default_rng(seed), build_network(pydsse.load_case(CASE))
        p, q = 1 + 0.1 * random.standard_normal((2, len(self.times), 7))
        self.loads = level(self.times) * (p * LOADS.real + 1j * q * LOADS.imag)
        steady = np.ones((len(self.times), 1))
        voltage = solve_power_flows(network, solve_power_flow(network), self.loads, steady)
        self.flows = np.array([network.branch_power(each)[0] for each in voltage])
        true = [np.abs(voltage[:, :1]), self.flows[:, [0, 3]], -self.loads[:, 1:]]
        true = np.hstack([np.ascontiguousarray(each).view(float) for each in true])
        value = true + random.standard_normal(true.shape) * METERS["sigma"].to_numpy()
        table = pd.DataFrame(value, self.times.rename("time"), METERS["meter"])
        self.table = table.stack().rename("value").reset_index()

    def rows(self, first_day, end_day, live=True, smart=True):
        """The smart meters' readings of a day are received at two in the next night."""
        start = self.times[0] - (self.times[1] - self.times[0])
        day = (self.table["time"] - start) / pd.Timedelta(days=1)
        is_smart = self.table["meter"].str.startswith("load")
        night = start + pd.to_timedelta(24 * np.ceil(day) + 2, unit="h")
        table = self.table.assign(received=night.where(is_smart, self.table["time"]))
        return table[(day > first_day) & (day <= end_day) & np.where(is_smart, smart, live)]

    def estimate(self, first_day, end_day, history=True, smart=False, **settings):
        """From the live meters of these days, with the smart meters' earlier ones as history."""
        past = self.rows(0, first_day, live=False) if history is True else history
        listed = METERS if smart or past is not None else METERS[: len(LIVE)]
        own = {"history": past, "pseudo": True, "impedance_sd": 0} | settings
        rows = self.rows(first_day, end_day, smart=smart)
        rows = rows[(rows["received"] <= rows["time"].max()) | own.get("hindsight", False)]
        return pydsse.estimate(CASE, rows, meters=listed, **own)

    def errors(self, flows):
        """Those of the active flows, and their σ, as `(times, branches)`."""
        flows = flows[flows["time"].isin(self.times)]
        true = self.flows[self.times.get_indexer(flows["time"].unique())].real
        return flows["p_mw"].to_numpy().reshape(-1, 6) - true, flows[
            "p_sigma_mw"
        ].to_numpy().reshape(-1, 6)

    def best_error(self, first_day, end_day):
        """The RMS error of one who knows the shapes, in a lossless network: a closed form."""
        behind = np.triu(np.ones((6, 6)))
        spread = (0.1 * shape(self.times[96 * first_day : 96 * end_day]) * LOADS.real)[:, 1:]
        flows = behind * spread[:, None] ** 2 @ behind.T
        seen = flows[:, [0, 3]]
        known = seen.transpose(0, 2, 1) @ np.linalg.solve(
            seen[:, :, [0, 3]] + 4e-6 * np.eye(2), seen
        )
        return np.sqrt(np.einsum("tii", flows - known).mean() / 6)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def covered(error, sigma):
    return np.mean(np.abs(error) <= 1.96 * sigma)
