"""Three phases, on the IEEE test feeders as they come with OpenDSS.

`PYDSSE_FEEDERS` names OpenDSS's folder `IEEETestCases`. For `feeders`, copy its `LVTestCase`, its
`NEVTestCase` and EPRI's ckt7 into that folder, as `EuropeanLV`, `NEV` and `ckt7`.
"""

import os
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pydsse
from benchmarks.events import FIRST_SEED, WORLDS, in_parallel
from benchmarks.studies import command
from benchmarks.workloads import report
from pydsse.grid import case as mp
from pydsse.grid.build import build_network
from pydsse.grid.circuit import Device
from tests.scripts import noiseless_error

_SCRIPTS = {
    "IEEE 13": "13Bus/IEEE13Nodeckt.dss",
    "IEEE 37": "37Bus/ieee37.dss",
    "IEEE 123": "123Bus/IEEE123Master.dss",
    "IEEE 8500": "8500-Node/Master-unbal.dss",
    "European LV": "EuropeanLV/Master.dss",
    "ckt7": "ckt7/Master_ckt7.dss",
    "NEV": "NEV/NEVMASTER.DSS",
}
_TICK_S = 1 / 60
#: Every meter reports at every tick, and the loads are drawn anew for each.
_SNAPSHOTS = {"scada_period_s": _TICK_S, "world": {"theta_factor": 1e6}, "seed": FIRST_SEED}


def feeder(name):
    if "PYDSSE_FEEDERS" not in os.environ:
        raise SystemExit("Set PYDSSE_FEEDERS to OpenDSS's folder IEEETestCases.")
    return Path(os.environ["PYDSSE_FEEDERS"]) / _SCRIPTS[name]


def _beside_truth(states, data):
    keys = [key for key in ("time", "bus", "phase") if key in states]
    truth = data.truth.assign(time=data.truth["time"].round(6))
    return states.assign(time=states["time"].round(6)).merge(truth, on=keys, suffixes=("", "_true"))


def feeders():
    """Our power flow against OpenDSS, and estimates from its voltages without noise."""
    warnings.simplefilter("ignore", pydsse.PydsseWarning)
    for name in _SCRIPTS:
        gap = pydsse.validate(feeder(name))["voltage_gap_pu"].item()
        report(f"{name}: the power flows differ by", f"{gap:.0e} pu", "1e-6")
        report("  a noiseless estimate errs by", f"{noiseless_error(feeder(name)):.0e} pu", "1e-6")


def coverage():
    """A thousand independent snapshots of each feeder and plan."""
    for name in list(_SCRIPTS)[:3]:
        study = pydsse.run_study(
            case=feeder(name),
            plan=["full", "ami"],
            method="ideal",
            duration_s=1000 * _TICK_S,
            score_flows=True,
            faults=[],
            **_SNAPSHOTS,
        )
        for row in study.summary.itertuples():
            figure = f"{row.n_failed} of {row.n_estimates} failed; the bars cover "
            figure += (
                f"{row.vm_coverage_pct:.1f}% of voltages, {row.flow_coverage_pct:.1f}% of flows"
            )
            report(f"{name}, {row.plan}, {row.n_readings} readings", figure, "92 to 98%")


def largest():
    """`pydsse estimate` on a snapshot of the 8,531 nodes, with its analytics and its report."""
    path = feeder("IEEE 8500")
    with tempfile.TemporaryDirectory() as folder:
        pydsse.simulate(path, duration_s=_TICK_S, out=folder, **_SNAPSHOTS)
        seconds, memory = command("estimate", path, Path(folder) / "readings.csv")
    report("IEEE 8500, plan full", f"{seconds:.0f} s, {memory:.2f} GB", "2 GB")


def _summary(settings):
    warnings.simplefilter("ignore", pydsse.PydsseWarning)
    usual = {"case": feeder("IEEE 123"), "plan": "full", "score_flows": True, "jobs": 1}
    return pydsse.run_study(**usual | settings).summary


def ieee123():
    """The paper's experiment on IEEE 123, and `tracking`: 6 seeds of 5 minutes, by OpenDSS."""
    common = {"duration_s": 300, "faults": [{"size_pct": 5}]}
    papers = {"method": ["ideal", "traditional", "proposed"], "every_s": 7 * _TICK_S}
    runs = {"the paper's": papers} | {
        world: loads | {"method": "tracking", "scada_period_s": 2}
        for world, loads in WORLDS.items()
    }
    columns = ["fpr_pct", "se_error_cut_pct", "detected_of_5_pct", "named_of_5_pct"]
    columns += ["flow_error_rms_mw", "vm_coverage_pct", "flow_coverage_pct", "n_failed"]
    for label, own in runs.items():
        jobs = [common | own | {"seed": FIRST_SEED + number} for number in range(6)]
        table = pd.concat(in_parallel(_summary, jobs))
        means = table.groupby(["scada_period_s", "method"], sort=False)[columns].mean()
        means["fpr_sd"] = table.groupby(["scada_period_s", "method"], sort=False)["fpr_pct"].std()
        print(label, means.round(5).to_string(), sep="\n")


def balanced_case(network):
    """The feeder as if the phases of each bus had one magnitude, and were 120° apart.

    Elements between the same buses become one branch, with the mean of their ratios.
    """
    circuit, base = network.case.circuit, 3 * network.case.base_mva
    ends, entries, elements = circuit.ends, circuit.entries, circuit.elements
    nodes = circuit.nodes[ends.node]
    turn = np.exp(2j * np.pi / 3 * (nodes.phase[entries.row] - nodes.phase[entries.column])) / 3
    element, at, to = ends.element[entries.row], nodes.bus[entries.row], nodes.bus[entries.column]
    onwards = (ends.terminal[entries.row] < ends.terminal[entries.column]) & (at != to)
    onwards &= elements.closed[element] & (elements.device[element] != Device.SOURCE)
    parts = {"at": at, "to": to, "y": -entries.series * turn, "tap": elements.tap[element]}
    links = pd.DataFrame(parts)[onwards].groupby(["at", "to"]).agg({"y": "sum", "tap": "mean"})
    bus, branch = np.zeros((len(circuit.buses), 13)), np.zeros((len(links), 13))
    bus[:, [mp.BUS_I, mp.BUS_TYPE, mp.VM]] = [(n + 1, mp.PQ, 1) for n in range(len(bus))]
    load = np.zeros((2, len(bus)), dtype=complex)
    np.add.at(load[0], network.bus_of, network.load / 3)
    shunt = entries.charging + entries.series * (elements.device[element] == Device.SHUNT)
    np.add.at(load[1], at, shunt * turn * (at == to))
    bus[:, [mp.PD, mp.GS]], bus[:, [mp.QD, mp.BS]] = base * load.real.T, base * load.imag.T
    source = network.bus_of[network.head[0]]
    bus[source, mp.BUS_TYPE] = mp.REF
    impedance = 1 / links["y"].to_numpy()
    branch[:, [mp.F_BUS, mp.T_BUS]] = np.array(links.index.tolist()) + 1
    branch[:, mp.BR_R], branch[:, mp.BR_X] = impedance.real, impedance.imag
    branch[:, mp.TAP], branch[:, mp.BR_STATUS] = 1 / links["tap"], 1
    gen = [[source + 1, 0, 0, 99, -99, 1, base, 1, 99, 0]]
    return {"baseMVA": base, "bus": bus, "gen": gen, "branch": branch}


def _totals(readings, number_of):
    """The sums of the phases' powers, and the mean of their voltages."""
    places = {key: readings[key].map(number_of) for key in ("bus", "to_bus")}
    table = readings.assign(variance=readings["sigma"] ** 2, count=1, **places)
    keys = ["time", "kind", "bus", "to_bus"]
    sums = table.groupby(keys, dropna=False, as_index=False)[["value", "variance", "count"]].sum()
    share = np.where(sums["kind"] == "vm", 1 / sums["count"], 1)
    return sums[keys].assign(value=share * sums["value"], sigma=share * sums["variance"] ** 0.5)


def balanced():
    """What a balanced model of IEEE 123 makes of the totals of the same healthy readings."""
    warnings.simplefilter("ignore", pydsse.PydsseWarning)
    case = pydsse.load_case(feeder("IEEE 123"))
    data = pydsse.simulate(case, duration_s=300 * _TICK_S, **_SNAPSHOTS)
    names = case.circuit.buses.name
    number_of = {name: number for number, name in enumerate(names, 1)}
    for label, model, readings in (
        ("three phases", case, data.readings),
        ("balanced", balanced_case(build_network(case)), _totals(data.readings, number_of)),
    ):
        result = pydsse.estimate(model, readings, method="wls", bad_data="flag", events=False)
        states = result.states
        if "phase" not in states:
            states = states.assign(bus=names[states["bus"] - 1])
        both = _beside_truth(states, data)
        error = (both["vm_pu"] - both["vm_pu_true"]).abs()
        figure = (
            f"voltage errors {(error**2).mean() ** 0.5:.4f} pu RMS, {error.max():.4f} at most; "
        )
        figure += f"bars cover {(error < 1.96 * both['vm_sigma_pu']).mean():.0%}; "
        figure += f"false alarms {result.checks['alarm'].mean():.0%}"
        report(label, f"{figure}; {result.run['n_failed']} failed")
