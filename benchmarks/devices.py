"""Whether wrong clocks, regulators and capacitors are followed, with realistic meters and lines.

It measures no time. Each trial has four hours of case33bw, read every 10 s.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import pydsse
from benchmarks.events import FIRST_SEED, HOMES, in_parallel
from benchmarks.real_meters import DRAWS, Spoiler, Trial
from pydsse.grid.build import build_network
from pydsse.grid.case import BR_R, BR_X, BS, TAP
from pydsse.grid.powerflow import solve_power_flow, solve_power_flows
from pydsse.io.meters.columns import meter_table
from pydsse.loads.model import ou_path
from pydsse.metering.equations import Equations, with_offsets
from pydsse.metering.holding import Reports
from pydsse.metering.meters import SCADA, Kind, Meters
from pydsse.metering.plans import PLANS, meter_sigma

_STEP_S, _TIMES, _MOVES = 10.0, 1_440, 20
_REGULATOR, _TAP_STEP, _CAPACITOR_MVAR = 5, 0.00625, 0.3  # the row of branch 6-7
_LEAST_STAY, _LATE_TIMES = 30, 6


def _load_factors(random, buses):
    """The sum of 20 measured homes at each bus, or drifting loads without any."""
    if HOMES == "appliances":
        return 1 + 0.14 * ou_path(random.standard_normal((_TIMES, buses)), 0.01 * _STEP_S, None)
    homes = [own for _, own in pd.read_parquet(HOMES).dropna().groupby("profile")]
    time, total = _STEP_S * np.arange(_TIMES), np.zeros((_TIMES, buses))
    for bus, number in zip(
        np.arange(20 * buses) % buses, random.integers(len(homes), size=20 * buses), strict=True
    ):
        own = homes[number]
        total[:, bus] += np.interp(
            time + random.uniform(0, 86_400), own["time"], own["value"], period=86_400
        )
    return total / total.mean(axis=0)


def _positions(random, device):
    """At each time: the regulator's step, or 1 while the capacitor is on."""
    spare = np.sort(random.integers(_TIMES - _LEAST_STAY * (_MOVES + 1), size=_MOVES))
    moves, position = np.zeros(_TIMES), 0
    for number, time in enumerate(spare + _LEAST_STAY * np.arange(1, _MOVES + 1)):
        turn = random.choice([-1, 1]) if abs(position) < 4 else -np.sign(position)
        moves[time] = {"regulator": turn, "capacitor": (-1) ** number}.get(device, 0)
        position += moves[time]
    return np.cumsum(moves)


def _true_values(case, meters, random, device, bus, position):
    true = case | {"branch": case["branch"].copy(), "bus": case["bus"].copy()}
    true["branch"][:, [BR_R, BR_X]] *= 1 + 0.1 * random.standard_normal((len(true["branch"]), 1))
    factors, value = _load_factors(random, len(true["bus"])), np.zeros((_TIMES, len(meters)))
    for each in np.unique(position):
        true["branch"][_REGULATOR, TAP] = 1 + _TAP_STEP * each * (device == "regulator")
        true["bus"][bus - 1, BS] = _CAPACITOR_MVAR * each * (device == "capacitor")
        network, rows = build_network(pydsse.load_case(true)), position == each
        loads, level = network.load * factors[rows], np.ones((rows.sum(), 1))
        voltage = solve_power_flows(network, solve_power_flow(network), loads, level)
        value[rows] = Equations.of(network, meters).values(with_offsets(network, voltage))
    return value


def _readings(seed, device, late_s):
    random, case = np.random.default_rng(seed), pydsse.load_case("case33bw").to_dict()
    case["branch"] = case["branch"].copy()
    case["branch"][_REGULATOR, TAP], bus = 1, int(random.integers(3, 33))
    network, position = build_network(pydsse.load_case(case)), _positions(random, device)
    nodes = np.linspace(0, network.size - 1, 7).round().astype(int)[1:]
    meters = PLANS["full"](network, np.zeros(0, int)) + Meters.at([Kind.VM], nodes, SCADA)
    usual = Equations.of(network, meters).values(with_offsets(network, solve_power_flow(network)))[
        0
    ]
    sigma = meter_sigma(network, meters, usual, 1.0, {})
    value = _true_values(case, meters, random, device, bus, position)
    time, meter = (
        np.repeat(_STEP_S * np.arange(_TIMES), len(meters)),
        np.tile(np.arange(len(meters)), _TIMES),
    )
    reports = Spoiler(Trial(), meters, sigma, usual, seed).spoilt(
        Reports(time, time, meter, value.ravel(), sigma[meter])
    )
    reports = replace(reports, sampled=time + late_s * (meters.node[meter] == bus - 1))
    scale, table = meters.unit_scale(network)[meter], meter_table(network, meters).iloc[meter]
    table = table[["kind", "bus", "to_bus"]].assign(
        time=reports.sampled, value=reports.value * scale, sigma=reports.sigma * scale
    )
    return case, table[table["time"].between(0, time[-1])], bus, position


def _followed(events, position):
    """How many of the moves have an event that begins or ends within a minute of them."""
    edges = np.append(events["start"], events["end"].dropna())
    moves = _STEP_S * (1 + np.flatnonzero(np.diff(position)))
    return int((np.abs(edges - moves[:, None]) <= _LATE_TIMES * _STEP_S).any(axis=1).sum())


def run_trial(job):
    warnings.simplefilter("ignore", pydsse.PydsseWarning)
    (device, late_s), seed = job
    case, table, bus, position = _readings(seed, device, late_s)
    events = pydsse.estimate(case, table, method="wls", every_s=600).events
    cause = {"regulator": "tap", "capacitor": "injection"}.get(device, device)
    is_right = (events["cause"] == cause) & (
        events["bus"] == (_REGULATOR + 1 if device == "regulator" else bus)
    )
    if device == "clock":
        is_right &= (events["size"] - late_s).abs() <= _STEP_S
    is_right, is_acted = is_right.fillna(False), events["action"] != "reported"
    return {
        "faults": 1 if device == "clock" else _MOVES * (device != "nothing"),
        "right": int(is_right.any())
        if device == "clock"
        else _followed(events[is_right], position),
        "wrong_acted_on": int((~is_right & is_acted).sum()),
        "others_reported": int((~is_right & ~is_acted).sum()),
    }


TRIALS = {
    "a clock 30 s late": ("clock", 30.0),
    "a clock 1 h early": ("clock", -3_600.0),
    "a regulator that steps 20 times": ("regulator", 0.0),
    "a capacitor that switches 20 times": ("capacitor", 0.0),
    "nothing wrong": ("nothing", 0.0),
}


def devices():
    """Wrong clocks, and regulators and capacitors that move often, as a CSV table."""
    seeds = range(FIRST_SEED, FIRST_SEED + DRAWS)
    for number, (name, trial) in enumerate(TRIALS.items()):
        row = pd.DataFrame(in_parallel(run_trial, [(trial, seed) for seed in seeds])).sum()
        print(
            pd.DataFrame([row], [name]).rename_axis("trial").to_csv(header=not number),
            end="",
            flush=True,
        )
