"""The jobs whose results are pinned, and the form in which they are stored.

Everything here goes through the public API or the command line.
"""

import inspect
import json
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pydsse

HERE = Path(__file__).parent
EXAMPLES = HERE.parent.parent / "examples"
SNAPSHOT, SERIES = EXAMPLES / "snapshot.csv", EXAMPLES / "series.csv"

#: Every released method but `tracking`, whose numbers are not pinned, and the studies' `ideal`.
METHODS = ["traditional", "proposed", "static", "aged", "linear", "correlated", "wls"]
COMMANDS = ["", "study", "estimate", "simulate", "observe", "fit"]
COMMANDS += ["validate", "powerflow", "place", "doctor"]
SWEEP_FILES = ["calibration.toml", "claims.toml", "robustness.toml", "synthetic.toml"]

_SAMPLED_ROWS = 12
#: The keys of run.json whose values are prose or depend on the machine.
_UNPINNED_VALUES = ("versions", "timings", "notes", "warnings")


def arguments(function):
    """The name, kind and default of each argument, in order."""
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def flags(help_text):
    """The flags that a help page lists."""
    plain = re.sub(r"\x1b\[[\d;]*m", "", help_text)
    return re.findall(r"^[│|] (--[a-z-]+)", plain, re.MULTILINE)


def _plain(value):
    if pd.isna(value):
        return None
    if isinstance(value, float):
        return float(f"{value:.11g}")
    return value if isinstance(value, int) else str(value)


def digest(table):
    """A table's length, some evenly spread rows, and the means that cover all other rows."""
    rows = np.unique(np.linspace(0, len(table) - 1, min(len(table), _SAMPLED_ROWS)).round())
    columns = {}
    for name, column in table.items():
        own = {"sample": [_plain(value) for value in column.iloc[rows.astype(int)].tolist()]}
        own["missing"] = int(column.isna().sum())
        if column.dtype.kind in "fiub":
            own["mean_size"] = _plain(float(column.dropna().astype(float).abs().mean()))
        columns[name] = own
    return {"rows": len(table), "columns": columns}


def _run(run):
    """A copy of run.json in which the values that are not pinned are only keys."""
    run = json.loads(json.dumps(run))
    for key in run.keys() & _UNPINNED_VALUES:
        run[key] = dict.fromkeys(run[key]) if isinstance(run[key], dict) else None
    return run


def outcome(result, tables, **facts):
    if hasattr(result, "run"):
        facts["run"] = _run(result.run)
    return {"tables": {name: digest(getattr(result, name)) for name in tables}, "facts": facts}


def table_outcome(table):
    return {"tables": {"table": digest(table)}, "facts": {}}


def folder_outcome(folder):
    """The tables, the run.json and the names of all files in a results folder."""
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    readers = {".csv": pd.read_csv, ".parquet": pd.read_parquet}
    facts = {"files": {path.relative_to(folder).as_posix(): True for path in files}}
    if (folder / "run.json").exists():
        facts["run"] = _run(json.loads((folder / "run.json").read_text("utf-8")))
    tables = {p.name: digest(readers[p.suffix](p)) for p in files if p.suffix in readers}
    return {"tables": tables, "facts": facts}


def ou_record():
    """Both injections of two buses, read each second for 15 minutes, with θ = 0.1 per second."""
    random, parts, kept = np.random.default_rng(0), [], np.exp(-0.1)
    for bus, kind, mean in (
        (24, "p_inj", -0.45),
        (24, "q_inj", -0.21),
        (30, "p_inj", -0.18),
        (30, "q_inj", -0.55),
    ):
        level = [random.standard_normal()]
        for shock in random.standard_normal(899):
            level.append(kept * level[-1] + np.sqrt(1 - kept**2) * shock)
        value = mean * (1 + 0.1 * np.array(level)) + 0.002 * random.standard_normal(900)
        columns = {"time": np.arange(900), "kind": kind, "bus": bus, "value": value}
        parts.append(pd.DataFrame(columns).assign(sigma=0.002))
    return pd.concat(parts, ignore_index=True)


def spoilt_series():
    """The example series, with one report of a flow and a later one of a voltage too high."""
    table = pd.read_csv(SERIES)
    wrong = table["time"].str.endswith("06") & (table["kind"] == "p_flow") & (table["bus"] == 1)
    table.loc[wrong, "value"] *= 1.5
    table.loc[table.query("kind == 'vm' and bus == 18").index[-1], "value"] *= 1.1
    return table


def _few(path):
    """Too few of a file's readings to see the network without pseudo-measurements."""
    return pd.read_csv(path).query("kind == 'vm' or bus == 1")


def random_walk(held):
    drift = 2 * held.theta * held.stationary_variance * held.age_s
    return held.sigma**2 + np.where(held.is_angle, 0, drift + (1e-3 * held.value) ** 2)


def meter_only(held):
    return held.sigma**2


def _estimate(readings, **settings):
    result = pydsse.estimate("case33bw", readings() if callable(readings) else readings, **settings)
    return outcome(result, ["states", "flows", "checks", "suspects", "meters"])


def _study(*file, **settings):
    """A plan file is stored by its name, since its folder depends on the machine."""
    result = pydsse.run_study(*file, truth="python", **settings)
    result.run["settings"]["plan"] = [Path(plan).name for plan in result.run["settings"]["plan"]]
    found = outcome(result, ["summary", "detection", "roc", "traces", "meters"])
    for method, rows in result.summary.groupby("method"):
        found["tables"][f"summary of {method}"] = digest(rows)
    for method, rows in result.detection.groupby("method"):
        found["tables"][f"detection of {method}"] = digest(rows)
    return found


def _observe(readings, **settings):
    seen = pydsse.observe("case33bw", readings(), **settings)
    facts = {"observable": bool(seen.observable), "grl": seen.grl}
    return outcome(seen, ["buses", "meters", "add"], **facts)


def _simulate(**settings):
    data = pydsse.simulate("case33bw", truth="python", duration_s=4, **settings)
    return outcome(data, ["readings", "truth"])


def _case():
    case = pydsse.load_case("case33bw")
    tables = {
        name: digest(pd.DataFrame(getattr(case, name)).add_prefix("column "))
        for name in ("bus", "gen", "branch")
    }
    facts = {"name": case.name, "base_mva": case.base_mva, "notes": list(case.notes)}
    return {"tables": tables, "facts": facts | {"to_dict": dict.fromkeys(case.to_dict())}}


FAULTS = [
    {"kind": "spike", "size_pct": [3, 20]},
    {"kind": "bias", "size_pct": 10, "source": "pmu", "duration_s": 2},
    {"kind": "stuck", "duration_s": 3},
    {"kind": "reversed", "count": 2, "source": "scada", "duration_s": 2},
]
WORLD = {
    "theta_factor": 2,
    "sd_factor": 1.2,
    "load_correlation": 0.3,
    "load_scale": 1.1,
    "steps": [{"time_s": 3, "factor": 1.2}],
    "daily_swing": 0.1,
    "day_s": 600,
    "noise_dof": 5,
    "meter_bias": 0.3,
    "impedance_error": 0.01,
}
_LATE = {"jitter_s": 0.2, "latency_s": 0.3, "dropout": 0.05}
_LATE["outages"] = [{"start_s": 2.5, "duration_s": 1}]

JOBS = {
    "study": partial(
        _study,
        duration_s=12,
        plan=["full", "reduced"],
        scada_period_s=2,
        method=["ideal", *METHODS],
        every_s=0.25,
        faults=FAULTS,
        score_flows=True,
        seed=3,
    ),
    "study of another world": partial(
        _study,
        duration_s=6,
        plan=["phasor", "sparse"],
        scada_period_s=1,
        method=["traditional", "aged", "correlated"],
        every_s=0.5,
        source_sd=0.005,
        bias_sd=0.3,
        world=WORLD,
        **_LATE,
    ),
    "study from a settings file": partial(
        _study,
        HERE / "settings/study.toml",
        duration_s=24,
        every_s=1,
        method=["traditional", "proposed", "correlated"],
    ),
    "snapshot by default": partial(_estimate, SNAPSHOT),
    **{f"snapshot by {m}": partial(_estimate, SNAPSHOT, method=m) for m in METHODS},
    **{f"series by {m}": partial(_estimate, SERIES, method=m) for m in METHODS},
    "snapshot with pseudo": partial(_estimate, partial(_few, SNAPSHOT), pseudo=True),
    "snapshot with remove": partial(_estimate, SNAPSHOT, bad_data="remove"),
    "snapshot with flag": partial(_estimate, SNAPSHOT, bad_data="flag", detector="wls"),
    **{
        f"series by {m} with {name}": partial(_estimate, readings, method=m, **settings)
        for m in ("aged", "linear", "correlated")
        for name, readings, settings in (
            ("pseudo", partial(_few, SERIES), {"pseudo": True}),
            ("target_grl", SERIES, {"target_grl": 1.5}),
            ("every_s", SERIES, {"every_s": 2}),
            *((a, spoilt_series, {"bad_data": a}) for a in ("correct", "remove", "flag")),
        )
    },
    "series with the paper's step two": partial(
        _estimate, spoilt_series, method="proposed", step_two="meter", most_suspects=2
    ),
    "series with stored loads": partial(
        _estimate, SERIES, method="correlated", loads=HERE / "loads.toml"
    ),
    "series by a method of one's own": lambda: _estimate(
        spoilt_series, method=pydsse.Method("random walk", random_walk, meter_only, "wls")
    ),
    "observe": partial(_observe, partial(pd.read_csv, SNAPSHOT)),
    "observe too few": partial(_observe, lambda: pd.read_csv(SNAPSHOT)[:20]),
    "observe with pseudo": partial(_observe, partial(_few, SNAPSHOT), pseudo=True),
    "simulate": _simulate,
    "simulate late reports": partial(_simulate, plan="phasor", seed=2, **_LATE),
    "fit_loads": lambda: table_outcome(pydsse.fit_loads(ou_record())),
    "load_case": _case,
    "power_flow": lambda: table_outcome(pydsse.power_flow("case33bw")),
    "place_pmus": lambda: table_outcome(pydsse.place_pmus("case33bw")),
    "place_pmus with limits": lambda: table_outcome(
        pydsse.place_pmus("case33bw", existing=[1], forbidden=[2, 3])
    ),
}

_MODEL = ["--theta", 0.02, "--load-sd", 0.1, "--source-sd", 0.002]
_BRIEF = ["--duration", 3, "--scada-period", 1, "--plan", "reduced", "--truth", "python"]
#: Command lines that write into the folder `out`, which exists already.
COMMAND_LINES = {
    "study": [
        *("study", "--case", "case33bw", *_BRIEF, *_MODEL, "--method", "traditional,linear"),
        *("--seed", 5, "--every", 0.25, "--jobs", 1, "--bias-sd", 0.1, "--target-grl", 3),
        *("--out", "out"),
    ],
    "estimate": [
        *("estimate", "case33bw", SERIES, *_MODEL, "--method", "aged", "--every", 2, "--remove"),
        *("--confidence", 0.9, "--detector", "largest", "--no-zero-injection", "--pseudo"),
        *("--timezone", "Europe/Berlin", "--out", "out"),
    ],
    "simulate": ["simulate", "case33bw", *_BRIEF, *_MODEL, "--seed", 5, "--out", "out"],
    "observe": ["observe", "case33bw", SNAPSHOT, "--out", "out/meters.csv"],
    "powerflow": ["powerflow", "case33bw", "--out", "out/voltages.csv"],
    "place": ["place", "case33bw", "--existing", 1, "--forbidden", "2,3", "--out", "out/pmus.csv"],
}

#: Each run overrides a few settings to be quick, so that between them all defaults show.
DEFAULTS = {
    "estimate": lambda: pydsse.estimate("case33bw", SNAPSHOT),
    "study": lambda: pydsse.run_study(duration_s=4.5, every_s=2),
    "study of full length": lambda: pydsse.run_study(
        plan="sparse", scada_period_s=4, method="static", every_s=200, faults=[], truth="python"
    ),
    "preset": lambda: pydsse.run_study(
        preset="paper", duration_s=1.5, scada_period_s=1, truth="python"
    ),
    "simulate": lambda: pydsse.simulate(truth="python"),
}

_UNFINISHED = {
    "duration_s": 4,
    "chunk_s": 2,
    "every_s": 0.5,
    "plan": "full",
    "scada_period_s": 1,
    "latency_s": 0.2,
    "faults": [{"size_pct": 5}],
    "truth": "python",
    "seed": 7,
    "jobs": 1,
}
#: Run these from this folder. A filter's checkpoint is small only on a small feeder.
UNFINISHED_STUDIES = {
    "study": _UNFINISHED | {"method": ["traditional", "linear", "correlated"]},
    "tracking_study": _UNFINISHED | {"method": ["tracking"], "case": "feeder.mat"},
}
UNFINISHED_SWEEP = _UNFINISHED | {
    "method": ["traditional", "correlated"],
    "sweep": {"seed": [1, 2]},
    "variants": [{"name": "calm"}, {"name": "lively", "world": {"sd_factor": 2}}],
}


class StoppedError(Exception):
    """Carries the total of a run that `stop_at` has interrupted."""


def stop_at(count):
    """A `progress` function that interrupts a run once it has done this much."""

    def progress(done, total):
        if done >= count:
            raise StoppedError(total)

    return progress
