"""Other programs' networks: how many agree with them, and four wires with smart meters."""

import inspect
import tempfile
import warnings
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import pydsse
from benchmarks.events import FIRST_SEED, in_parallel
from benchmarks.workloads import report
from tests.circuits import random_circuit
from tests.scripts import STREET

_CIRCUITS, _MOST_BUSES = 500, 3000
_SIMBENCH = [
    f"1-{name}--{year}-sw"
    for name, year in zip(
        [f"LV-{n}" for n in ("rural1", "rural2", "rural3", "semiurb4", "semiurb5", "urban6")]
        + [f"MV-{n}" for n in ("rural", "semiurb", "urban", "comm")],
        [0, 1, 2] * 4,
        strict=False,
    )
]
_POLES, _HOMES_A_POLE, _Z95 = 12, 4, 1.96


def _verdict(case):
    """With the gap in pu, or with the message of a refusal."""
    warnings.simplefilter("ignore")
    try:
        row = pydsse.validate(case).iloc[0]
    except pydsse.InputError as error:
        is_theirs = "OpenDSS's power flow of" in str(error) or "`runpp` solves" in str(error)
        return ("their own power flow fails" if is_theirs else "refused"), str(error)
    if row["status"] != "agrees":
        print(" ", row.to_dict())
    return row["status"], row["voltage_gap_pu"]


def _report_verdicts(what, verdicts):
    counts = ", ".join(f"{name}: {n}" for name, n in Counter(v for v, _ in verdicts).items())
    largest = max(gap for name, gap in verdicts if name == "agrees")
    report(what, f"{counts}; the largest gap is {largest:.0e} pu", "1e-6")
    for message in (message for name, message in verdicts if name == "refused"):
        print(" ", message)


def circuits():
    """Random small circuits against OpenDSS, with seeds that the tests do not use."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [random_circuit(Path(folder), FIRST_SEED + n) for n in range(_CIRCUITS)]
        _report_verdicts(f"{_CIRCUITS} random circuits", in_parallel(_verdict, paths))


def _their_networks():
    import pandapower.networks

    for _, function in inspect.getmembers(pandapower.networks, inspect.isfunction):
        parameters = inspect.signature(function).parameters.values()
        needs_none = all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in parameters)
        if needs_none and function.__module__.startswith("pandapower.networks"):
            net = function()
            if 0 < len(getattr(net, "bus", ())) <= _MOST_BUSES:
                yield net


def nets():
    """pandapower's own networks, and ten of SimBench's if that package is installed."""
    warnings.simplefilter("ignore")
    _report_verdicts("pandapower.networks", [_verdict(net) for net in _their_networks()])
    try:
        import simbench
    except ImportError:
        print("SimBench is left out. Install it with `pip install simbench`.")
    else:
        _report_verdicts("SimBench", [_verdict(simbench.get_simbench_net(c)) for c in _SIMBENCH])


def _estate(folder, seed):
    """The example's station and cables, with 48 homes on random phases and an earth at each."""
    random, plan = np.random.default_rng(seed), []
    lines = [STREET.read_text().partition("New Line.first")[0]]
    for pole in range(_POLES):
        near = f"pole{pole - 1}" if pole % (_POLES // 2) else "board"
        lines.append(
            f"New Line.pole{pole} bus1={near}.1.2.3.4 bus2=pole{pole}.1.2.3.4 linecode=main "
            f"length={random.uniform(30, 70)} units=m"
        )
        for home in (f"home{pole}_{n}" for n in range(_HOMES_A_POLE)):
            nodes = f"{(node := random.integers(1, 4))}.4"
            lines += [
                f"New Line.{home} bus1=pole{pole}.{nodes} bus2={home}.{nodes} linecode=service "
                f"length={random.uniform(10, 40)} units=m",
                f"New Load.{home} phases=1 bus1={home}.{nodes} kv=0.23 kw={random.uniform(0.5, 2)} "
                "pf=0.96 vminpu=0.7 vmaxpu=1.3",
                f"New Reactor.{home} phases=1 bus1={home}.4 r={random.uniform(10, 60)} x=0",
            ]
            plan += [(kind, home, node) for kind in ("vm", "p_inj", "q_inj")]
    meters = pd.DataFrame(plan, columns=["kind", "bus", "phase"]).assign(source="ami")
    head = [
        {"kind": kind, "bus": "grid", "phase": phase, "to_bus": "board" * (kind != "vm")}
        for kind, phase in product(("vm", "p_flow", "q_flow"), "abc")
    ]
    pd.concat([meters, pd.DataFrame(head)]).to_csv(folder / "plan.csv", index=False)
    ending = "Set VoltageBases=[11 0.4]", "CalcVoltageBases"
    (folder / "estate.dss").write_text("\n".join([*lines, *ending]))
    return folder / "estate.dss", folder / "plan.csv"


def _smart_metered(job):
    is_realistic, seed = job
    warnings.simplefilter("ignore", pydsse.PydsseWarning)
    with tempfile.TemporaryDirectory() as folder:
        case, plan = _estate(Path(folder), seed)
        days = {"step_s": 900, "duration_s": 2 * 86400, "profiles": "daily"}
        data = pydsse.simulate(case, plan=str(plan), seed=seed, realistic=is_realistic, **days)
        found = pydsse.estimate(case, data.readings)
    both = found.states.merge(data.truth, on=["time", "bus", "phase"], suffixes=("", "_true"))
    both, row = both.dropna(subset="vln_pu_true"), {"realistic": is_realistic, "seed": seed}
    for name in ("vln", "vn"):
        error = (both[f"{name}_pu"] - both[f"{name}_pu_true"]).abs()
        row[f"{name}_error_v"] = 400 / 3**0.5 * (error**2).mean() ** 0.5
        row[f"{name}_covered_pct"] = 100 * (error <= _Z95 * both[f"{name}_sigma_pu"]).mean()
    return row | {"events": len(found.events), "failed": found.run["n_failed"]}


def four_wires():
    """Two days of quarter hours from a smart meter at each of 48 homes. OpenDSS is the truth."""
    jobs = list(product((False, True), range(FIRST_SEED, FIRST_SEED + 8)))
    table = pd.DataFrame(in_parallel(_smart_metered, jobs))
    print(table.round(2).to_string())
    print(table.drop(columns="seed").groupby("realistic").mean().round(2).to_string())
