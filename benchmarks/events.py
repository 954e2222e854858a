"""How well events name their causes, how soon, and how often falsely.

These measure no time, and so use every core. The truth is pydsse's own power flow, which the tests
hold to MATPOWER's for each kind of incident.
"""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import pydsse
from benchmarks.workloads import report
from pydsse.estimation.equations.system import System
from pydsse.estimation.wls.solver import solve_wls
from pydsse.events.search.switches import closable, loop_of
from pydsse.faults.mending import Mended
from pydsse.grid.build import build_network
from pydsse.grid.case import TAP
from pydsse.grid.powerflow import solve_power_flow
from pydsse.metering.equations import Equations, with_offsets
from pydsse.settings.schema import StudySettings
from pydsse.study.simulation import Simulation

#: A file of measured homes. Without one, the built-in homes stand in.
HOMES = os.environ.get("PYDSSE_PROFILES", "appliances")
WORLDS = {"OU": {}, "homes": {"profiles": HOMES}}
FAST_PLANS = ["full", "phasor"]
FIRST_SEED = int(os.environ.get("PYDSSE_FIRST_SEED", "1"))
ONSET_S = 20.0
#: The standard deviations in each snapshot at which meters can see a fault: in a minute of SCADA
#: cycles, and in a single round of smart meters.
VISIBLE, VISIBLE_ONCE = 2.0, 7.0

_USUAL = {"scada_period_s": 2, "truth": "python", "faults": [], "jobs": 1}


def _study(settings):
    warnings.simplefilter("ignore", pydsse.PydsseWarning)
    result = pydsse.run_study(**_USUAL | {"method": "aged", "every_s": 2} | settings)
    return result.incidents.assign(seed=settings["seed"]), result.events.assign(
        seed=settings["seed"]
    )


def in_parallel(job, inputs):
    with ProcessPoolExecutor() as pool:
        return list(pool.map(job, inputs))


def _trials(world, incidents, plans=(*FAST_PLANS, "ami"), cases=None, lasts_s=60, **settings):
    """A study for each list of incidents. They begin at a random moment of the SCADA cycle.

    Plan `ami` has a round only every quarter hour, so there they are present from the start.
    """
    studies, fast = [], [plan for plan in plans if plan != "ami"]
    for number, own in enumerate(incidents):
        seed = FIRST_SEED + number
        onset = ONSET_S + np.random.default_rng(seed).uniform(0, 2)
        usual = WORLDS[world] | {"seed": seed, "case": cases[number] if cases else "case33bw"}
        for plan, time_s, lasts in ((fast, onset, lasts_s), (["ami"] * ("ami" in plans), 0, 3)):
            timed = {"incidents": [each | {"time_s": time_s} for each in own], "plan": plan}
            studies += [usual | timed | {"duration_s": time_s + lasts} | settings] * bool(plan)
    return map(pd.concat, zip(*in_parallel(_study, studies), strict=True))


def _tell(label, incidents, events, target):
    """A trial is right if all its incidents are, and no event is wrong."""
    for plan, own in incidents.groupby("plan", sort=False):
        trials = own.groupby("seed")
        outcomes = trials["outcome"].agg(set)
        has_wrong = events[(events["plan"] == plan) & (events["verdict"] == "wrong")]["seed"]
        wrong = outcomes.map(lambda seen: "wrong" in seen) | outcomes.index.isin(has_wrong)
        right = (outcomes == {"right"}) & ~wrong
        listed = outcomes.map(lambda seen: "listed" in seen) & ~wrong
        delay = trials["delay_s"].max()[right]
        shares = f"{right.mean():.0%} right, {listed.mean():.0%} listed, {wrong.mean():.0%} wrong"
        delays = f"; median {delay.median():.1f} s, longest {delay.max():.1f} s" * bool(len(delay))
        figure = f"{shares} of {len(right)}{delays}"
        report(f"{label}, {plan}", figure, target if plan == "full" else "")


def healthy():
    """False events in ten hours for each world and plan."""
    for world, loads in WORLDS.items():
        usual = loads | {"plan": [*FAST_PLANS, "ami"], "duration_s": 3_600, "every_s": 60}
        studies = [usual | {"score_events": True, "seed": FIRST_SEED + n} for n in range(10)]
        events = pd.concat([found for _, found in in_parallel(_study, studies)])
        for plan in usual["plan"]:
            causes = events[events["plan"] == plan]["cause"].value_counts().to_dict()
            report(f"{world}, {plan}", f"{sum(causes.values())} {causes}", "10" * (plan == "full"))


def bias():
    """A lasting 3% bias on a random power meter, watched for 60 s."""
    for world in WORLDS:
        for source, count in (("any", 150), ("pmu", 50)):
            sizes = [3 * (-1) ** trial for trial in range(count)]
            incidents = [[{"cause": "bias", "size_pct": size, "source": source}] for size in sizes]
            target = "80% right, 5% wrong" * (source == "any")
            _tell(f"{world}, {source} meter", *_trials(world, incidents), target)


def meters():
    """The other faults of a random power meter, watched for 60 s."""
    for world in WORLDS:
        for cause in ("spike", "stuck", "reversed", "silent"):
            _tell(f"{world}, {cause}", *_trials(world, [[{"cause": cause}]] * 20, ["full"]), "")


def _switchings(network):
    """Each tie alone, and with each branch of its loop opened."""
    ends = network.bus_label[np.column_stack([network.from_node, network.to_node])].tolist()

    def switched(*branches):
        return [{"cause": "switch", "bus": ends[b][0], "to_bus": ends[b][1]} for b in branches]

    alone = [switched(tie) for tie in closable(network)]
    return alone, [switched(tie, b) for tie in closable(network) for b in loop_of(network, tie)]


def _carries_its_load(incidents):
    """With a margin: some transfers feed half the network through one lateral."""
    try:
        own = {"duration_s": 0.02, "world": {"load_scale": 1.6}, "incidents": incidents}
        return bool(len(pydsse.simulate(truth="python", **own).readings))
    except pydsse.DivergedError:
        return False


def switches():
    """Each tie closed, alone and with each branch of its loop opened; `tracking` estimates."""
    alone, transfers = _switchings(build_network(pydsse.load_case("case33bw")))
    feasible = [each for each in transfers if _carries_its_load(each)]
    tracked = {"method": "tracking", "every_s": 0.35}
    report("transfers that the feeder can carry", f"{len(feasible)} of {len(transfers)}")
    for world in WORLDS:
        for label, trials in (("tie alone", alone * 4), ("transfer", feasible)):
            incidents, events = _trials(world, trials, ["full"], None, 30, **tracked)
            _tell(f"{world}, {label}", incidents, events, "90% within 10 s")
            right = incidents[incidents["outcome"] == "right"]
            rms = np.sqrt((right.filter(like="_error_") ** 2).mean()) * 1e3
            figure = "flows {:.1f} kW before, {:.1f} after; voltages {:.2f} and {:.2f} mpu"
            report("  its errors", figure.format(*rms.iloc[[0, 2, 1, 3]]))
            _tell(f"{world}, {label}", *_trials(world, trials, ["phasor", "ami"], None, 12), "")


def _visibility(case, plan, incident):
    """How many standard deviations it would show in one snapshot of fresh readings."""
    own = {"plan": plan, "incidents": [incident], "truth": "python"}
    simulation = Simulation(pydsse.load_case(case), StudySettings.read(own))
    world, instruments = simulation.world, simulation.instruments[0]
    mended = Mended(world.network, instruments.plan.meters, world.incidents[0].faults)
    nodes = with_offsets(mended.network, solve_power_flow(mended.network))
    value = Equations.of(mended.network, mended.meters).values(nodes)
    system = System(world.network, mended.meters, np.zeros(0, dtype=int))
    return np.sqrt(solve_wls(system, value, instruments.sigma**2, world.voltage).residuals.j_wls[0])


def visible_incidents(plan):
    """By cause: a case and its incident, at each place where the plan's meters can see it.

    For a tap, the case has a transformer at that branch, with the ratio 1.
    """
    case = pydsse.load_case("case33bw")
    found = {"tap": [], "injection": [], "impedance": []}
    for row, (bus, to_bus) in enumerate(case.branch[:32, :2].astype(int).tolist()):
        with_transformer, place = case.to_dict(), {"bus": bus, "to_bus": to_bus}
        with_transformer["branch"][row, TAP] = 1
        for own, incident in (
            (with_transformer, {"cause": "tap"} | place),
            ("case33bw", {"cause": "injection", "bus": to_bus, "q_mvar": 0.3}),
            ("case33bw", {"cause": "impedance"} | place),
        ):
            if _visibility(own, plan, incident) >= (VISIBLE_ONCE if plan == "ami" else VISIBLE):
                found[incident["cause"]].append((own, [incident]))
    return found


def parameters():
    """A 2.5% tap, a missing capacitor and a doubled impedance, where meters can see them."""
    for plan in (*FAST_PLANS, "ami"):
        for cause, trials in visible_incidents(plan).items():
            report(f"{cause}, {plan}", f"can be seen at {len(trials)} of 32 places")
            lasts_s = 15 if cause == "injection" else 150 if plan == "full" else 60
            for world in WORLDS if trials else ():
                cases, incidents = zip(*trials, strict=True)
                _tell(f"  {world}", *_trials(world, incidents, [plan], cases, lasts_s), "90%")
