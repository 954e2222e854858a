"""Small networks, readings and the slow, obvious estimator that the tests compare with."""

import importlib
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pydsse
from pydsse.estimation.equations.drift import Drift
from pydsse.estimation.equations.system import System
from pydsse.grid.build import build_network
from pydsse.grid.case import case_from_dict
from pydsse.grid.powerflow import solve_power_flow
from pydsse.io.meters.columns import meter_table
from pydsse.loads.model import LoadModel
from pydsse.metering.meters import SCADA, Kind, Meters, branch_ends
from pydsse.metering.placement import place_pmus
from pydsse.metering.plans import PLANS, meter_sigma

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"


def needs_pandapower():
    """It cannot be installed on Python 3.15. In CI its tests fail rather than skip."""
    return (importlib.import_module if os.environ.get("CI") else pytest.importorskip)("pandapower")


def mpc(loads, lines, base_kv=10):
    """Bus 1 is the source. `loads` are MVA on a base of 1; `lines` are (from, to, r, x)."""
    bus = [
        [n, 1 if n > 1 else 3, np.real(s), np.imag(s), 0, 0, 1, 1, 0, base_kv, 1, 1.1, 0.9]
        for n, s in enumerate(loads, 1)
    ]
    branch = [[*line, 0, 0, 0, 0, 0, 0, 1] for line in lines]
    gen = [[1, 0, 0, 9, -9, 1, 1, 1, 9, 0]]
    return {
        "baseMVA": 1,
        "bus": np.array(bus),
        "gen": np.array(gen, float),
        "branch": np.array(branch),
    }


def random_network(seed):
    """Meshed, with taps, phase shifts, charging, shunts, a PV bus and gaps in the bus numbers."""
    random = np.random.default_rng(seed)
    size = random.integers(4, 10)
    ends = [(random.integers(1, to), to) for to in range(2, size + 1)]
    ends += [tuple(random.choice(size, 2, replace=False) + 1) for _ in range(random.integers(3))]
    loads = [0, *(random.uniform(0.02, 0.1, size - 1) + 1j * random.uniform(0.01, 0.04, size - 1))]
    case = mpc(loads, [(*pair, *random.uniform(0.01, 0.08, 2)) for pair in ends])
    case["branch"][:, 4] = random.uniform(0, 0.02, len(ends))
    case["branch"][0, 8:10] = 1.02, 2.0
    case["bus"][2, 4:6] = 0.01, 0.03
    case["bus"][-1, 1] = 2
    case["gen"] = np.vstack([case["gen"], [size, 0.05, 0, 9, -9, 0.99, 1, 1, 9, 0]])
    for matrix, columns in (("bus", 1), ("gen", 1), ("branch", 2)):
        case[matrix][:, :columns] = 100 - 7 * case[matrix][:, :columns]
    return build_network(case_from_dict(case, "random"))


def every_meter(network):
    bus, branch = branch_ends(network)
    at_buses = Meters.at([k for k in Kind if "FLOW" not in k.name], np.arange(network.size), SCADA)
    return at_buses + Meters.at(
        [Kind.P_FLOW, Kind.Q_FLOW, Kind.I_MAG, Kind.I_ANG], bus, SCADA, branch
    )


def plan_drift(network, plan="full", source_sd=0.0):
    """A built-in plan at its operating point: the drift, the true readings and their σ."""
    meters = PLANS[plan](network, place_pmus(network))
    system = System(network, meters, np.flatnonzero(network.zero_injection))
    drift = Drift(system, LoadModel.of(network, 0.0125, 0.14, source_sd))
    value = system.measurements.values(drift.nodes)[0]
    return drift, value, meter_sigma(network, meters, value, 1.0, {})


def textbook_values(network, meters, voltage, offset=0.0):
    """h(x), one meter at a time, from complex arithmetic."""
    currents = network.y_bus @ voltage, network.y_from @ voltage, network.y_to @ voltage
    values = []
    for kind, bus, branch in zip(meters.kind, meters.node, meters.branch, strict=True):
        side = 0 if branch < 0 else 1 if network.from_node[branch] == bus else 2
        current = currents[side][bus if branch < 0 else branch]
        power = voltage[bus] * np.conj(current)
        by_kind = [abs(voltage[bus]), np.angle(voltage[bus]) + offset, power.real, power.imag]
        values.append(
            [*by_kind, power.real, power.imag, abs(current), np.angle(current) + offset][kind]
        )
    return np.array(values)


def dense_wls(network, meters, value, covariance, start):
    """Gauss-Newton on angles and magnitudes with a numerical Jacobian and dense algebra.

    For one island and no angle readings. Returns the voltages, H, and the residuals.
    """
    free = np.delete(np.arange(2 * network.size), network.angle_reference[0])
    state = np.concatenate([np.angle(start), np.abs(start)])
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))

    def voltage(x):
        return x[network.size :] * np.exp(1j * x[: network.size])

    def h(x):
        return textbook_values(network, meters, voltage(x))

    for _ in range(7):
        # The differences' error goes with the step squared: a step of 1e-5 would cost 1e-8 pu.
        steps = 1e-7 * np.eye(len(state))[free]
        jacobian = np.array([h(state + step) - h(state - step) for step in steps]).T / 2e-7
        state[free] += np.linalg.lstsq(whiten @ jacobian, whiten @ (value - h(state)))[0]
    return voltage(state), jacobian, value - h(state)


def readings_table(network, meters, value, sigma):
    scale = meters.unit_scale(network)
    table = meter_table(network, meters).drop(columns=["source", "meter"])
    return table.assign(value=value * scale, sigma=sigma * scale)


def rows(*readings, columns=("kind", "bus", "to_bus", "value", "sigma")):
    return pd.DataFrame(readings, columns=list(columns))


def quick_study(**settings):
    usual = {"duration_s": 8, "plan": "full", "scada_period_s": 2, "truth": "python", "faults": []}
    return pydsse.run_study(**usual | settings)


def by_method(result):
    return result.summary.set_index("method")


def recording(
    case, meters, changes=(), count=30, step_s=2.0, seed=0, share=0.005, load_sd=0.1, noise=1
):
    """Simultaneous readings from textbook formulae, and the true voltages, as loads vary.

    `changes` pairs the number of a snapshot with the `mpc` that holds from it on. `noise` is a
    share of each σ.
    """
    random, tables, truth = np.random.default_rng(seed), [], []
    believed, later = build_network(pydsse.load_case(case)), dict(changes)
    nominal = textbook_values(believed, meters, solve_power_flow(believed))
    sigma = share * np.maximum(np.abs(nominal), believed.typical_load / 2)
    sigma[meters.are(Kind.VM)], sigma[meters.are(Kind.VA, Kind.I_ANG)] = 1e-3, 3e-4
    network = believed
    for number in range(count):
        network = build_network(pydsse.load_case(later[number])) if number in later else network
        voltage = solve_power_flow(network, network.load * random.normal(1, load_sd, network.size))
        value = textbook_values(network, meters, voltage) + noise * random.normal(0, sigma)
        tables.append(readings_table(believed, meters, value, sigma).assign(time=number * step_s))
        truth.append(np.abs(voltage))
    return pd.concat(tables, ignore_index=True), np.array(truth)


def changed(case, matrix, row, column, value):
    """A copy of an `mpc` with one entry set."""
    copy = case | {matrix: case[matrix].astype(float)}
    copy[matrix][row, column] = value
    return copy


def looped_feeder():
    """Eight buses in two laterals, an open tie 5-8 between their ends, and a transformer 2-6."""
    loads = [0, 0.1 + 0.04j, 0.15 + 0.05j, 0, 0.2 + 0.1j, 0.1 + 0.03j, 0.12 + 0.06j, 0.1 + 0.05j]
    ends = [(1, 2), (2, 3), (3, 4), (4, 5), (2, 6), (6, 7), (7, 8), (5, 8)]
    case = mpc(loads, [(*pair, 0.02, 0.03) for pair in ends])
    case["branch"][7, 10], case["branch"][4, 8] = 0, 1
    network = build_network(pydsse.load_case(case))
    voltmeters = Meters.at([Kind.VM], np.array([2, 4, 5, 7]), SCADA)
    return case, PLANS["full"](network, np.zeros(0, dtype=int)) + voltmeters
