"""How well `calibrate` mends a case, and how `lav` compares with the two-step procedure."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pydsse
from benchmarks.events import FIRST_SEED, WORLDS, in_parallel, visible_incidents
from benchmarks.workloads import report
from pydsse.api.study import read_study
from pydsse.io.meters.columns import meter_table
from pydsse.settings.sources import given_settings
from pydsse.study.simulation import Simulation

SERVICES = Path(__file__).parent.parent / "examples" / "services.toml"
_DAY_S, _EVERY_S = 86_400, 60


def _calibrated(job):
    """Whether the first change is the incident, its interval holds it, and how many are others."""
    warnings.simplefilter("ignore", pydsse.PydsseWarning)
    case, settings, size = job
    data = pydsse.simulate(case, duration_s=120, truth="python", jobs=1, **settings)
    changes = pydsse.calibrate(case, data.readings).changes
    if not settings["incidents"]:
        return {"others": len(changes)}
    incident = settings["incidents"][0]
    is_own = (changes["cause"] == incident["cause"]) & (changes["bus"] == incident["bus"])
    is_own &= changes["to_bus"].fillna(0) == incident.get("to_bus", 0)
    own = changes[is_own & ~changes["kind"].isin(["r", "x"])]
    holds = ((own["size_low"] <= size) & (size <= own["size_high"])).any()
    return {
        "found": len(own) > 0,
        "holds": holds if len(own) else np.nan,
        "others": (~is_own).sum(),
    }


def intervals():
    """`calibrate` on two minutes with one error that the meters can see, or with none."""
    sizes = {"tap": 2.5, "injection": 0.3, "impedance": 100}
    for plan in ("full", "phasor"):
        trials = {"nothing": [("case33bw", [])] * 10} | visible_incidents(plan)
        trials = {cause: own[:: -(-len(own) // 10)] for cause, own in trials.items()}
        for cause, own in trials.items():
            jobs = [
                (case, loads | {"plan": plan, "incidents": each, "seed": seed}, sizes.get(cause))
                for loads in WORLDS.values()
                for seed, (case, each) in enumerate(own, FIRST_SEED)
            ]
            found = pd.DataFrame(in_parallel(_calibrated, jobs)).astype(float)
            figure = f"{(found['others'] > 0).sum()} of {len(found)} have a false change"
            if "found" in found:
                figure += f"; {found['found'].sum():.0f} found, {found['holds'].sum():.0f} held"
            report(f"{plan}, {cause}", figure)


def snapshots_of(given, ticks):
    """Readings of every meter at some ticks, and the true voltage magnitudes."""
    simulation = Simulation(*read_study(given | {"truth": "python"})[:2])
    network, instruments, world = simulation.network, simulation.instruments[0], simulation.world
    solved = [simulation.truth.solve(world.demand(range(tick, tick + 1))) for tick in ticks]
    value = np.concatenate([instruments.sample(each).value for each in solved])
    meters, scale = instruments.plan.meters, instruments.plan.meters.unit_scale(network)
    table = meter_table(network, meters).assign(sigma=instruments.sigma * scale)
    table = pd.concat([table] * len(ticks), ignore_index=True)
    table = table.assign(time=np.repeat(ticks, len(meters)) / 60, value=(value * scale).ravel())
    return table, np.abs(np.concatenate([each.voltage for each in solved]))


def _half_day(job):
    warnings.simplefilter("ignore", pydsse.PydsseWarning)
    loads, seed, share = job
    given = given_settings(SERVICES, {"seed": seed, "duration_s": _DAY_S})
    del given["profiles"]
    world = {} if loads else {"world": {"theta_factor": 60 * _EVERY_S}}  # one tick for each step
    table, _ = snapshots_of(given | loads | world, np.arange(0, 60 * _DAY_S, 60 * _EVERY_S))
    case = pydsse.load_case(given["case"]).to_dict()
    case["bus"][:, 2:4] *= share
    first, second = (table[(table["time"] < _DAY_S / 2) == half] for half in (True, False))
    mended = pydsse.calibrate(case, first)
    before, after = (pydsse.estimate(c, second, events=False) for c in (case, mended.case))
    alarms = {"before": before.checks["alarm"].mean(), "after": after.checks["alarm"].mean()}
    return alarms | {"changes": " ".join(sorted(mended.changes["cause"]))}


def services():
    """Five wrong taps and a missing shunt: calibrated on half a day, alarms in the other half."""
    for world, loads in WORLDS.items():
        for share in (1, 1 / 3):
            jobs = [(loads, seed, share) for seed in range(FIRST_SEED, FIRST_SEED + 5)]
            found = pd.DataFrame(in_parallel(_half_day, jobs))
            exact = (found["changes"] == "injection" + " tap" * 5).sum()
            figure = f"{found['before'].mean():.0%} before, {found['after'].mean():.1%} after "
            figure += f"(at most {found['after'].max():.1%}); the six changes alone in {exact} of 5"
            report(f"{world}, the case has {share:.0%} of the load", figure, "8%")


def _with_bad_readings(job):
    warnings.simplefilter("ignore", pydsse.PydsseWarning)
    share, at_leverage = job
    given = {"plan": "full", "seed": FIRST_SEED, "world": {"theta_factor": 1e6}}
    table, truth = snapshots_of(given, np.arange(200))
    first = table[table["time"] == 0]
    leverage = pydsse.estimate("case33bw", first).meters.merge(
        first.reset_index(), "right", ["kind", "bus", "to_bus"]
    )
    powers = leverage[leverage["kind"] != "vm"]
    eligible = (powers.nlargest(40, "k_ii") if at_leverage else powers)["index"]
    random, count = np.random.default_rng(FIRST_SEED), round(share * len(first))
    bad = [
        row + random.choice(eligible, count, replace=False)
        for row in range(0, len(table), len(first))
    ]
    bad = np.concatenate(bad)
    table.loc[bad, "value"] *= 1 + random.choice([-1, 1], len(bad)) * random.uniform(
        0.2, 1, len(bad)
    )
    true_flows = pydsse.estimate(
        "case33bw",
        snapshots_of(given | {"accuracy_pct": 1e-4}, np.arange(200))[0],
        method="wls",
        events=False,
    ).flows
    methods = {
        "two steps": {"method": "wls"},
        "with most_suspects 40": {"method": "wls", "most_suspects": 40},
        "lav": {"method": "lav"},
    }
    figures = []
    for name, own in methods.items():
        result = pydsse.estimate("case33bw", table, events=False, **own)
        flow = np.sqrt(((result.flows["p_mw"] - true_flows["p_mw"]) ** 2).mean())
        vm = np.sqrt(np.nanmean((result.states["vm_pu"].to_numpy() - truth.ravel()) ** 2))
        figures.append(
            f"{name} {1e3 * flow:.1f} kW, {1e3 * vm:.1f} mpu, {result.run['n_failed']} failed"
        )
    return "; ".join(figures)


def robust():
    """RMS errors in 200 snapshots of plan full, some of whose powers are 20 to 100% off."""
    jobs = [(0, False)] + [(share, at) for at in (False, True) for share in (0.01, 0.05, 0.1)]
    for (share, at_leverage), figure in zip(
        jobs, in_parallel(_with_bad_readings, jobs), strict=True
    ):
        report(f"{share:.0%} bad" + ", among the 40 of highest leverage" * at_leverage, figure)
