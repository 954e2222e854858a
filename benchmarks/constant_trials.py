"""The readings on which `constants.py` tries each constant, and how outcomes are compared."""

from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

import pydsse
from benchmarks.events import HOMES
from pydsse.api.inputs import open_inputs
from pydsse.events.monitor.monitor import Monitor
from pydsse.io.tables.dialect import Dialect
from pydsse.metering.holding import Reports
from pydsse.metering.meters import POWERS
from pydsse.methods import METHODS
from pydsse.recorded.receiver import Receiver
from pydsse.recorded.stream import Stream
from pydsse.settings.build import make_additions, make_policy
from pydsse.settings.schema import EstimatorSettings
from pydsse.settings.sources import given_settings

EXAMPLES = Path(__file__).parent.parent / "examples"
VILLAGE, SERVICES = EXAMPLES / "village.dss", EXAMPLES / "services.toml"
JUMPING = {"profiles": HOMES, "profiles_per_bus": 5, "world": {"load_scale": 0.7}}
_MOST_SPIKES = 30


class Trial:
    """`thin` keeps one in so many of the μPMUs' reports, and `change` edits the readings."""

    def __init__(self, name, case="case33bw", *file, thin=1, change=None, believed=None, **own):
        self.name, self.case = name, pydsse.load_case(believed or case)
        self.settings = EstimatorSettings.read(given_settings(None, own.pop("settings", {})))
        self.data = pydsse.simulate(case, *file, truth="python", seed=len(name), **own)
        table = self.data.readings
        is_fast = table.groupby(["kind", "bus", "to_bus"], dropna=False)["time"].transform("size")
        is_fast = is_fast > 30 * np.ptp(table["time"])
        table = table[~is_fast | ((60 * table["time"]).round() % thin == 0)]
        self.readings = change(table.copy()) if change else table
        _, self.network, self.recording, *_ = open_inputs(self.case, self.readings, None, Dialect())
        reports, times = zip(*self.recording.batches(), strict=True)
        self.reports, self.times = Reports.joined(reports), np.concatenate(times)


class Scores(NamedTuple):
    """Rates are in %, and errors and standard deviations in 0.001 pu."""

    false_alarms: float
    named: float
    covered: float
    vm_error: float
    flow_error: float
    flow_sigma: float

    def __str__(self):
        return ", ".join(f"{name} {value:.3g}" for name, value in self._asdict().items())


class TrackingTrial(Trial):
    """Every few seconds one report of a power is 10% too high."""

    @cached_property
    def _spoilt(self):
        reports, random = self.reports.copy(), np.random.default_rng(0)
        powers = np.flatnonzero(self.recording.meters.are(*POWERS)[reports.meter])
        onsets = np.arange(
            apart := max(6.0, self.times[-1] / _MOST_SPIKES), self.times[-1] - 1, apart
        )
        chosen = powers[
            np.searchsorted(reports.arrived[powers], onsets + random.random(len(onsets)) / 2).clip(
                max=len(powers) - 1
            )
        ]
        reports.value[chosen] *= 1.1
        return reports, reports[chosen]

    @cached_property
    def _truth(self):
        truth = self.data.truth
        voltage = truth["vm_pu"] * np.exp(1j * np.radians(truth["va_deg"]))
        return voltage.to_numpy().reshape(-1, self.network.size)

    def run(self):
        (reports, spikes), receiver, own = self._spoilt, Receiver(), self.recording
        settings = self.settings.model_copy(update={"events": False, "pseudo": True})
        stream = Stream(self.network, own.meters, own.sigma, METHODS["tracking"], settings)
        stream.update(stream.initial_state(), reports, self.times, receiver)
        steps = [chunk.step for chunk in receiver.held]
        time = np.concatenate([step.held.time for step in steps])
        found, check = (
            type(getattr(steps[0], n)).joined([getattr(s, n) for s in steps])
            for n in ("estimate", "check")
        )
        size = np.abs(np.nan_to_num(np.vstack([step.residuals.normalised for step in steps])))
        is_spike = np.vstack([np.isin(step.held.value, spikes.value) for step in steps])
        holds_one, alarm = is_spike.any(axis=1), check.alarm | ~found.converged
        named = alarm & is_spike[np.arange(len(time)), size.argmax(axis=1)]
        true = self._truth[np.rint(60 * time).astype(int).clip(max=len(self._truth) - 1)]
        flows = self.network.branch_power(true.T)[0].real.T[:, self.network.closed]
        error, sigma = found.derived[:, ::2] - flows, found.derived_sigma[:, ::2]
        rates = (
            alarm[~holds_one].mean(),
            named[holds_one].mean(),
            np.mean(np.abs(error) < 1.96 * sigma),
        )
        sizes = np.abs(found.voltage) - np.abs(true), error, sigma
        return Scores(
            *(100 * rate for rate in rates), *(1e3 * np.sqrt(np.nanmean(s**2)) for s in sizes)
        )


def tracking_effect(outcomes):
    """The largest change in any trial: of a rate in points, and of an error or a σ in %."""
    usual, now = np.array(list(outcomes.values())).transpose(1, 0, 2)
    change = np.hstack([(now - usual)[:, :3], 100 * (now[:, 3:] / usual[:, 3:] - 1)])
    if not change.any():
        return "no change at all"
    trial, measure = np.unravel_index(np.abs(change).argmax(), change.shape)
    largest = f"{change[trial, measure]:+.2f}{' points' if measure < 3 else '%'}"
    count = np.sum(np.abs(change).max(axis=1) > 1)
    return f"over 1 in {count} trials; {largest} in {Scores._fields[measure]}, {[*outcomes][trial]}"


def _with_loads(factor):
    case = pydsse.load_case("case33bw").to_dict()
    case["bus"][:, 2:4] *= np.reshape(factor, (-1, 1))
    return case


def _scaled(query, factor):
    return lambda table: table.assign(
        value=table["value"] * np.where(table.eval(query).fillna(False), factor, 1)
    )


def of_tracking():
    steps = {"steps": [{"time_s": 12, "factor": 1.8}, {"time_s": 25, "factor": 3, "buses": [24]}]}
    uneven = _with_loads(np.random.default_rng(0).choice([0.001, 0.1, 1, 2], 33))
    readings = pydsse.simulate(duration_s=120, truth="python", **JUMPING).readings
    fitted = {"loads": pydsse.fit_loads(readings.query("bus in (7, 24, 30)"))}
    trials = {
        "OU": {"duration_s": 60, "thin": 3},
        "homes": {"duration_s": 120, "thin": 6, **JUMPING},
        "homes for half an hour": {
            "duration_s": 1_800,
            "scada_period_s": 10,
            "thin": 600,
            **JUMPING,
        },
        "homes, plan sparse": {"duration_s": 300, "plan": "sparse", "thin": 30, **JUMPING},
        "homes, plan phasor": {"duration_s": 40, "plan": "phasor", "thin": 10, **JUMPING},
        "homes that were fitted": {"duration_s": 40, "thin": 10, "settings": fitted, **JUMPING},
        "steps of load": {"duration_s": 40, "thin": 6, "world": steps},
        "a step in an outage": {
            "duration_s": 40,
            "thin": 6,
            "world": steps,
            "outages": [{"start_s": 6, "duration_s": 12}],
        },
        "a source that wanders": {"duration_s": 40, "thin": 6, "source_sd": 0.005},
        "a case with a hundredth of the load": {
            "duration_s": 20,
            "thin": 6,
            "believed": _with_loads(0.01),
        },
        "a case with uneven loads": {"duration_s": 20, "thin": 6, "believed": uneven},
        "a biased PMU": {
            "duration_s": 30,
            "thin": 6,
            "change": _scaled("kind == 'p_inj' and bus == 8 and time > 9", 1.5),
        },
        "a terminal that is far off": {
            "duration_s": 30,
            "thin": 6,
            "change": _scaled("bus == 5 and time > 9", 30),
        },
        "a wrong switch": {
            "duration_s": 90,
            "thin": 30,
            "incidents": [{"cause": "switch", "time_s": 9}],
        },
    }
    on_cliques = ("homes", "steps of load", "a step in an outage", "a terminal that is far off")
    trials |= {
        f"{n}, on cliques": trials[n] | {"settings": {"filter": "cliques"}, "thin": 20}
        for n in on_cliques
    }
    return [TrackingTrial(name, **own) for name, own in trials.items()]


class EventTrial(Trial):
    def run(self):
        meters, settings = self.recording.meters, self.settings
        monitor = Monitor(self.network, meters, make_additions(settings), make_policy(settings))
        told = monitor.advance(monitor.initial_state(), self.reports, self.reports[:0])[1].events
        return [
            (
                event.fault.label(self.network, meters),
                event.acted_on,
                round(event.raised, 1),
                repr(round(event.end, 1)),
            )
            for event in {each.number: each for each in told}.values()
        ]


class CalibrationTrial(Trial):
    def run(self):
        changes = pydsse.calibrate(self.case, self.readings).changes
        own = changes["cause"] + " " + changes["bus"].astype(str), changes["size_low"].round(2)
        return [(label, True, str(low)) for label, low in zip(*own, strict=True)]


def event_effect(outcomes):
    """The trials that name or act on something else, and those with other times or intervals."""
    differing = {name: pair for name, pair in outcomes.items() if pair[0] != pair[1]}
    others = [
        n for n, pair in differing.items() if len({tuple(e[:2] for e in own) for own in pair}) > 1
    ]
    if not differing:
        return "no change at all"
    return f"other events in {len(others)} {others}, other times in {len(differing) - len(others)}"


def _noisier(table):
    during = table["time"].between(10, 40)
    noise = np.random.default_rng(0).normal(0, 4 * table["sigma"])
    return table.assign(value=table["value"] + during * noise)


def _at_once(time):
    """One snapshot, of readings that were all sampled at that time."""
    return {
        "duration_s": time + 0.1,
        "scada_period_s": 1 / 60,
        "change": lambda t: t[np.isclose(t["time"], time)],
    }


def of_events():
    ends, transfer = {"duration_s": 16}, [{"bus": 8, "to_bus": 21}, {"bus": 7, "to_bus": 8}]
    incidents = {
        "a spike": [{"cause": "spike"}],
        "a spike on a PMU": [{"cause": "spike", "source": "pmu"}],
        "a bias": [{"cause": "bias"}],
        "a bias that ends": [{"cause": "bias", "size_pct": 8} | ends],
        "a stuck meter": [{"cause": "stuck"}],
        "a reversed meter": [{"cause": "reversed"} | ends],
        "a silent meter": [{"cause": "silent"}],
        "a transfer": [{"cause": "switch"} | each for each in transfer],
        "an outage": [{"cause": "switch", "bus": 6, "to_bus": 26} | ends],
        "a tap": [{"cause": "tap", "bus": 2, "to_bus": 3, "size_pct": 5}],
        "an impedance": [{"cause": "impedance", "bus": 2, "to_bus": 3} | ends],
        "a capacitor": [{"cause": "injection", "bus": 12, "q_mvar": 0.3} | ends],
        "a generator": [{"cause": "injection", "bus": 29, "p_mw": 0.2}],
    }
    timed = {name: [each | {"time_s": 8.3} for each in own] for name, own in incidents.items()}
    usual = {"duration_s": 44, "thin": 4}
    trials = [
        EventTrial(f"{n}, homes", incidents=i, profiles=HOMES, **usual) for n, i in timed.items()
    ]
    for name in ("a spike on a PMU", "a bias", "an outage", "a tap", "an impedance"):
        trials.append(
            EventTrial(f"{name}, plan phasor", plan="phasor", incidents=timed[name], duration_s=32)
        )
    for name in ("a bias that ends", "a transfer", "a capacitor"):
        trials.append(EventTrial(f"{name}, snapshot", incidents=incidents[name], **_at_once(0.1)))
    for name, own in {"load": {}, "meter": {"kind": "p_flow"}, "voltmeter": {"kind": "vm"}}.items():
        wrong = [{"cause": "phase"} | own]
        trials.append(
            EventTrial(f"a {name}'s phase", VILLAGE, plan="phasor", incidents=wrong, duration_s=10)
        )
    smart = {"plan": "ami", "ami_means": True, "duration_s": 1_900, "thin": 60}
    return [
        *trials,
        EventTrial("healthy homes", duration_s=400, thin=20, **JUMPING),
        EventTrial(
            "healthy, late and lost",
            duration_s=120,
            thin=20,
            jitter_s=0.5,
            latency_s=0.5,
            dropout=0.1,
            **JUMPING,
        ),
        EventTrial("noisy meters", duration_s=70, thin=20, change=_noisier),
        EventTrial(
            "constant errors",
            duration_s=100,
            thin=20,
            world={"meter_bias": 1, "impedance_error": 0.1},
        ),
        EventTrial(
            "smart meters", "case11_services", incidents=[{"cause": "tap", "size_pct": 5}], **smart
        ),
        EventTrial("five taps", "case11_services", SERVICES),
        CalibrationTrial("five taps, calibrated", "case11_services", SERVICES),
    ]
