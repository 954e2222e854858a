"""The jobs of release 0.2 whose results are pinned. They use the public API and the commands."""

from functools import partial
from pathlib import Path

import pandas as pd

import pydsse
from tests.release import jobs as first
from tests.release.jobs import EXAMPLES, SERIES, digest, outcome

HERE = Path(__file__).parent
FEEDER, READINGS = HERE / "feeder.mat", HERE / "readings.csv.xz"
VILLAGE = EXAMPLES / "village.dss"
EXPORTS = [EXAMPLES / "exports" / f"{name}.csv" for name in ("scada", "pmu", "ami")]
EXPORTS_LIST = EXAMPLES / "exports/meters.csv"
COMMANDS = [*first.COMMANDS, "calibrate", "meters"]
ESTIMATE_TABLES = ["states", "flows", "events", "checks", "suspects", "meters"]
UPDATE_TABLES = ESTIMATE_TABLES[:-1]
#: The classes that users construct, and the methods that they call.
CALLED = ["Case", "Case.to_dict", "Method", "Observation", "SweepResult", "Estimator"]
CALLED += ["Estimator.update", "Estimator.save", "Estimator.load"]


def eventful():
    """Readings of `FEEDER`. A tap is stated at 6 s, a tie closes at 10 s, a meter fails at 16 s."""
    return pd.read_csv(READINGS)


def names_of(places):
    return places.astype("string").fillna("").agg(" ".join, axis=1).str.strip()


def _three_phases():
    brief = {"duration_s": 4, "scada_period_s": 1, "truth": "python", "plan": "ami"}
    table = pydsse.simulate(VILLAGE, **brief).readings
    table = table[table["time"].round(6) % 1 == 0]
    return table.assign(meter=names_of(table[["kind", "bus", "phase", "to_bus"]]))


def _described(case, table, until_s):
    is_early = table["time"] < until_s
    return case, table.drop_duplicates("meter"), table[is_early], table[~is_early]


def _registers():
    """Date-times, registers and parts, which an Estimator assembles between its updates."""
    listed = eventful().drop_duplicates("meter").query("kind != 'tap'")
    table = eventful().query("kind != 'tap' and time < 10")[["time", "meter", "value"]]
    counted = table["meter"] == "p_inj 3"
    table.loc[counted, "value"] = 500 - table["value"][counted].cumsum() * 2 / 3.6
    listed = listed.assign(unit="", scale=1.0, part=listed["meter"] == "p_inj 3")
    listed.loc[listed["part"], ["unit", "scale", "sigma"]] = "kWh", -1.0, 0.001
    is_early = table["time"] < 6
    table["time"] = pd.Timestamp("2026-03-01", tz="UTC") + pd.to_timedelta(table["time"], "s")
    return FEEDER, listed, table[is_early], table[~is_early]


def _eventful():
    return _described(FEEDER, eventful(), 26)


OWN_METHOD = pydsse.Method("random walk", first.random_walk)
#: For each saved Estimator: its case, meter list and readings before and after; and its arguments.
ESTIMATORS = {
    "exact": (_eventful, {"method": "tracking"}),
    "cliques": (_eventful, {"method": "tracking", "filter": "cliques", "bias_sd": 0.2}),
    "aged": (_eventful, {"method": "aged", "every_s": 4, "target_grl": 4}),
    "linear": (_eventful, {"method": "linear"}),
    "correlated": (_eventful, {"method": "correlated"}),
    "lav": (_eventful, {"method": "lav"}),
    "own": (_eventful, {"method": OWN_METHOD}),
    "registers": (_registers, {"method": "aged", "events": False}),
    "phases": (lambda: _described(VILLAGE, _three_phases(), 2), {"method": "wls"}),
}


def continued(name):
    """What a saved Estimator holds when it is loaded, and what its next update gives."""
    inputs, arguments = ESTIMATORS[name]
    own = arguments["method"] if name == "own" else None
    live = pydsse.Estimator.load(HERE / f"estimators/{name}.npz", own)
    held = {"counts": live.counts}, {"open events": digest(live.events)}
    update = live.update(inputs()[3])
    found = outcome(update, UPDATE_TABLES, **held[0], revised=update.revised)
    return found | {"tables": found["tables"] | held[1]}


def _estimate(case, readings, **settings):
    table = readings() if callable(readings) else readings
    return outcome(pydsse.estimate(case, table, **settings), ESTIMATE_TABLES)


def _calibrate():
    table = eventful().query("time < 6 and kind != 'tap'")
    table.loc[table["meter"] == "p_flow 2 3", "value"] *= 1.2
    return outcome(pydsse.calibrate(FEEDER, table), ["changes", "meters"])


def _study(**settings):
    result = pydsse.run_study(**UNFINISHED_STUDY | settings)
    result.run["settings"]["case"] = result.run["case"] = ""
    return outcome(result, ["summary", "detection", "traces", "events", "incidents"])


#: Run it from this folder.
UNFINISHED_STUDY = {
    "case": "feeder.mat",
    "duration_s": 24,
    "chunk_s": 6,
    "every_s": 0.5,
    "plan": "full",
    "scada_period_s": 1,
    "latency_s": 0.2,
    "faults": [{"size_pct": 5}, {"kind": "bias", "size_pct": 10, "duration_s": 3}],
    "incidents": [
        {"cause": "switch", "bus": 5, "to_bus": 8, "time_s": 3},
        {"cause": "reversed", "kind": "p_flow", "bus": 2, "to_bus": 3, "time_s": 11},
    ],
    "method": ["proposed", "linear", "tracking"],
    "truth": "python",
    "seed": 7,
    "jobs": 1,
}
STOPPED_AT_TICK = 720
UNFINISHED_SWEEP = first.UNFINISHED_SWEEP | {"method": ["aged", "lav"], "every_s": 1}

#: Their numbers stay.
JOBS = {
    "series by lav": partial(
        _estimate, "case33bw", first.spoilt_series, method="lav", events=False
    ),
    "exports by aged": partial(
        _estimate, "case11_services", EXPORTS, meters=EXPORTS_LIST, method="aged"
    ),
    "three phases by wls": partial(_estimate, VILLAGE, _three_phases, method="wls"),
    "power_flow with phases": lambda: first.table_outcome(pydsse.power_flow(VILLAGE)),
    "draft_meters": lambda: first.table_outcome(pydsse.draft_meters(EXPORTS)),
}
#: Their files, columns and keys stay, and their numbers may improve.
IMPROVING_JOBS = {
    "series by tracking": partial(_estimate, "case33bw", SERIES),
    "events": partial(_estimate, FEEDER, eventful),
    "calibrate": _calibrate,
    "study with incidents": partial(_study, case=FEEDER),
}
DEFAULTS = first.DEFAULTS | {
    "calibrate": lambda: pydsse.calibrate(FEEDER, eventful().query("time < 6"))
}
