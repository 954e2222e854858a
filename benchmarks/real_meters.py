"""Whether the error bars hold with meters as they really are. It measures no time.

Each trial feeds simulated reports through the stream of `estimate`, with its default settings.
"""

import os
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

import pydsse
from benchmarks.events import FIRST_SEED, HOMES, in_parallel
from benchmarks.phases import feeder
from pydsse.grid.case import BR_R
from pydsse.metering.meters import ANGLES, SCADA, Kind, Meters
from pydsse.metering.schedule import TICKS_PER_S, Ticks
from pydsse.methods import METHODS
from pydsse.recorded.receiver import Receiver
from pydsse.recorded.stream import Stream
from pydsse.settings.schema import EstimatorSettings, StudySettings
from pydsse.study.instruments import Instruments
from pydsse.study.simulation import Simulation

DRAWS = int(os.environ.get("PYDSSE_DRAWS", "20"))
_Z95 = ndtri(0.975)
_NOISE, _ACCURACY, _MORE_VOLTAGES = 0.15, 0.01, 6


@dataclass(frozen=True)
class Trial:
    """The errors are drawn here and not by the study, so that they can take several forms.

    `constants` is "gains", "offsets", "even" for gains spread evenly over the class, or "none".
    """

    case: str = "case33bw"
    plan: str = "full"
    more_voltages: bool = False
    constants: str = "gains"
    noise: float = _NOISE
    noise_dof: float | None = None
    lines_off: float = 0.1
    voltage_step: float = 0.0  # pu
    deadband: float = 0.0  # a share of the value
    repeats: bool = True  # a value within the dead band is repeated, and not withheld
    jump_at_s: float | None = None  # one meter's error then changes by 1%
    duration_s: float = 360.0
    scored_from_s: float = 0.0
    world: dict = field(default_factory=dict)
    settings: dict = field(default_factory=dict)


class Spoiler:
    """Gives exact reports the errors of a trial."""

    def __init__(self, trial, meters, sigma, base_value, seed):
        self._trial, self._random = trial, np.random.default_rng([seed, 20])
        self._meters, count = meters, len(meters)
        sizes = {"none": np.zeros(count), "even": self._random.uniform(-3, 3, count)}
        size = sizes.get(trial.constants, self._random.standard_normal(count).clip(-3, 3))
        error = size * sigma * np.sqrt(1 - trial.noise**2)
        has_gain = ~meters.are(*ANGLES) & (np.abs(base_value) > 30 * sigma)
        self.jumping = self._random.choice(np.flatnonzero(has_gain))
        has_gain &= trial.constants != "offsets"
        self._gain = has_gain * error / sigma * _ACCURACY / 3
        self._offset, self._sent = error * ~has_gain, np.full(count, np.nan)

    def spoilt(self, reports):
        trial, meter, dof = self._trial, reports.meter, self._trial.noise_dof
        noise = self._random.standard_normal(len(meter))
        if dof:
            noise = self._random.standard_t(dof, len(meter)) * np.sqrt((dof - 2) / dof)
        value = reports.value * (1 + self._gain[meter]) + self._offset[meter]
        value += trial.noise * reports.sigma * noise
        if trial.jump_at_s is not None:
            value[(meter == self.jumping) & (reports.sampled >= trial.jump_at_s)] *= 1.01
        if step := trial.voltage_step:
            value = np.where(self._meters.are(Kind.VM)[meter], np.round(value / step) * step, value)
        reports = replace(reports, value=value)
        return self._behind_dead_band(reports) if trial.deadband else reports

    def _behind_dead_band(self, reports):
        reports = reports[np.argsort(reports.sampled, kind="stable")]
        is_sent = np.ones(len(reports), dtype=bool)
        for row, (meter, value) in enumerate(zip(reports.meter, reports.value, strict=True)):
            if abs(value - self._sent[meter]) <= self._trial.deadband * abs(self._sent[meter]):
                is_sent[row], reports.value[row] = self._trial.repeats, self._sent[meter]
            self._sent[meter] = reports.value[row]
        return reports[is_sent]


def simulation_of(trial, seed):
    world = {"impedance_error": trial.lines_off}
    usual = {"plan": trial.plan, "truth": "python", "profiles": HOMES, "jobs": 1, "world": world}
    settings = StudySettings.read(
        usual | {"duration_s": trial.duration_s, "seed": seed} | trial.world
    )
    simulation = Simulation(pydsse.load_case(trial.case), settings)
    if trial.more_voltages:
        network, plan = simulation.network, simulation.instruments[0].plan
        nodes = np.linspace(0, network.shown - 1, _MORE_VOLTAGES + 1).round().astype(int)[1:]
        plan = replace(plan, meters=plan.meters + Meters.at([Kind.VM], nodes, SCADA))
        simulation.instruments = [Instruments(network, simulation.world, plan, settings)]
    return simulation


def spoilt_chunks(trial, seed, simulation):
    """Each chunk's truth and its reports, and the `Spoiler`."""
    own, spoiler = simulation.instruments[0], None
    schedule = own.schedule(2.0)
    with simulation.workers() as pool:
        for (sampled,) in simulation.chunks(pool):
            spoiler = spoiler or Spoiler(trial, own.plan.meters, own.sigma, sampled.true[0], seed)
            exact = own.reports(replace(sampled, value=sampled.true), schedule)
            yield sampled, spoiler.spoilt(exact), spoiler


def _scores(chunk, sampled, scored_from_s):
    """A row for each estimate. A failed one counts as an alarm, and is not covered."""
    estimate, mended, time = chunk.diagnosis.estimate, chunk.setup.mended, chunk.step.held.time
    rows, shown = Ticks().of(time) - sampled.truth.span.start, slice(mended.original.shown)
    vm_error = mended.at_nodes(np.abs(estimate.voltage)) - np.abs(sampled.truth.voltage[rows])
    flow, flow_sigma = (
        mended.at_branches(each[:, ::2])[:, mended.original.closed]
        for each in (estimate.derived, estimate.derived_sigma)
    )
    kw = 1e3 * mended.original.case.base_mva
    pairs = {
        "vm": (1e3 * vm_error[:, shown], 1e3 * mended.at_nodes(estimate.vm_sigma)[:, shown]),
        "flow": (kw * (flow - sampled.flows[rows, ::2]), kw * flow_sigma),
    }
    table = {"alarms_pct": 100.0 * (chunk.step.check.alarm | ~estimate.converged)}
    for name, (error, sigma) in pairs.items():
        table[f"{name}_covered_pct"] = 100 * np.mean(np.abs(error) <= _Z95 * sigma + 1e-6, axis=1)
        table[f"{name}_error"], table[f"{name}_sigma"] = np.mean([error**2, sigma**2], axis=2)
    return pd.DataFrame(table)[time >= scored_from_s]


def run_trial(job):
    """The means over one draw's estimates, with its events. Errors and σ are still squared."""
    warnings.simplefilter("ignore", pydsse.PydsseWarning)
    (trial, seed), scores, events = job, [], {}
    simulation = simulation_of(trial, seed)
    own, settings = (
        simulation.instruments[0],
        EstimatorSettings(**{"every_s": 0.35} | trial.settings),
    )
    stream = Stream(simulation.network, own.plan.meters, own.sigma, METHODS["tracking"], settings)
    state = stream.initial_state()
    for sampled, reports, spoiler in spoilt_chunks(trial, seed, simulation):
        chunks = []
        receiver = Receiver(chunks.append, revisable_s=0)
        state = stream.update(state, reports, np.array(sampled.truth.span) / TICKS_PER_S, receiver)
        receiver.settle()
        scores += [_scores(chunk, sampled, trial.scored_from_s) for chunk in chunks]
        events |= {event.number: event for event in receiver.events}
        jumping = -1 if trial.jump_at_s is None else spoiler.jumping
    true = [e for e in events.values() if (e.fault.cause, e.fault.which) == ("bias", jumping)]
    return dict(pd.concat(scores).mean()) | {
        "named_pct": 100.0 * bool(true),
        "false_events_an_hour": (len(events) - len(true)) * 3_600 / trial.duration_s,
        "causes": [event.fault.cause for event in events.values()],
    }


def summary(draws):
    table = pd.DataFrame(draws).drop(columns="causes")
    means, error = table.mean(), table.sem()
    squared = [name for name in table if name.endswith(("_error", "_sigma"))]
    means[squared] = np.sqrt(means[squared])
    return dict(means) | {"vm_covered_sem": error["vm_covered_pct"]}


_SEVEN = Trial(more_voltages=True, duration_s=600)
_PAPER = {"constants": "none", "noise": 1.0, "lines_off": 0.0}
TRIALS = {
    "case33bw full with seven voltages": _SEVEN,
    "the same after 5 minutes": replace(_SEVEN, scored_from_s=300),
    "one error jumps by 1%": replace(_SEVEN, jump_at_s=120, duration_s=420),
    "constants spread evenly over the class": replace(_SEVEN, constants="even", duration_s=300),
    "voltages rounded to 1 V": replace(_SEVEN, voltage_step=1 / 120, duration_s=300),
    "dead band with values repeated": replace(_SEVEN, deadband=0.005, duration_s=300),
    "dead band with values not sent": replace(_SEVEN, deadband=0.005, repeats=False),
    "heavy tails": replace(_SEVEN, noise_dof=3, duration_s=300),
    "heavy tails as large as sigma": replace(_SEVEN, noise_dof=3, **_PAPER),
    "case33bw phasor": Trial(plan="phasor", duration_s=240),
    "case33bw ami": Trial(plan="ami", duration_s=600),
    "case141 full": Trial(case="case141", duration_s=120),
}


def _tell(trials):
    seeds = range(FIRST_SEED, FIRST_SEED + DRAWS)
    for number, (name, trial) in enumerate(trials.items()):
        row = pd.DataFrame([summary(in_parallel(run_trial, [(trial, s) for s in seeds]))], [name])
        row = row.assign(minutes=trial.duration_s / 60).rename_axis("trial")
        print(row.to_csv(header=not number, float_format="%.3g"), end="", flush=True)


def realistic():
    """The error bars, alarms and events of `tracking` with real meters' errors, as a CSV table."""
    _tell(TRIALS)


def realistic123():
    """The same on IEEE 123, whose folder the environment variable PYDSSE_FEEDERS names."""
    _tell({"IEEE 123 full": Trial(case=str(feeder("IEEE 123")), duration_s=40)})


def _calibration(seed):
    warnings.simplefilter("ignore", pydsse.PydsseWarning)
    to_bus = int(np.random.default_rng(seed).integers(3, 10))
    cause, size = [("tap", 2.5), ("impedance", 100)][seed % 2]
    wrong = {"cause": cause, "bus": to_bus - 1, "to_bus": to_bus, "size_pct": size}
    usual = {"plan": "phasor", "truth": "python", "profiles": HOMES, "duration_s": 30, "seed": seed}
    readings = pydsse.simulate(realistic=True, incidents=[wrong], **usual).readings
    world = Simulation(
        pydsse.load_case("case33bw"), StudySettings.read(usual | {"realistic": True})
    )
    factor = (
        world.world.network.case.branch[to_bus - 2, BR_R]
        / world.network.case.branch[to_bus - 2, BR_R]
    )
    size = 100 * (2 * factor - 1) if cause == "impedance" else size
    changes = pydsse.calibrate("case33bw", readings).changes
    own = changes[(changes["cause"] == cause) & (changes["to_bus"] == to_bus)]
    holds = ((own["size_low"] <= size) & (size <= own["size_high"])).sum()
    return (
        cause,
        len(own),
        holds,
        len(changes) - len(own),
        (own["size_high"] - own["size_low"]).mean() / 2,
    )


def realistic_intervals():
    """`calibrate` with such meters and lines, and one wrong tap or one doubled impedance."""
    found = in_parallel(_calibration, range(FIRST_SEED, FIRST_SEED + 2 * DRAWS))
    table = pd.DataFrame(found, columns=["cause", "found", "held", "others", "half_width_pct"])
    rules = dict.fromkeys(["found", "held", "others"], "sum") | {"half_width_pct": "median"}
    print(table.groupby("cause").agg(rules).assign(trials=DRAWS))
