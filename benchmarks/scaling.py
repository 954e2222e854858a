"""`tracking` on large networks: its cost, its memory, and its two filters side by side."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pydsse
from benchmarks.estimators import peer_seconds, seconds_each
from benchmarks.events import FIRST_SEED, WORLDS, in_parallel
from benchmarks.phases import feeder
from benchmarks.studies import command
from benchmarks.workloads import report


def scaling():
    """A tick of `tracking` in a study of 20 s, for ten times the buses and against the peer."""
    for case in ("case51he", "case118zh"):
        seconds_each(case=case, method="tracking", duration_s=3)
    for small, large in (("case51he", "case533mt_hi"), ("case118zh", "case1197")):
        theirs = peer_seconds(large, 100)
        for world, loads in WORLDS.items():
            few, many = (
                seconds_each(case=case, method="tracking", duration_s=20, **loads)["tracking"]
                for case in (small, large)
            )
            figure = f"{1e3 * many:.1f} ms against {1e3 * few:.2f} ms: {many / few:.0f}×"
            report(f"{world}: {large} against {small}", figure, "20×")
            figure = f"{1e3 * theirs:.1f} ms: {many / theirs:.1f}×"
            report("  against an estimate of power-grid-model", figure, "3×")


def _summary(settings):
    warnings.simplefilter("ignore", pydsse.PydsseWarning)
    usual = {"scada_period_s": 2, "truth": "python", "jobs": 1, "score_flows": True}
    usual |= {"method": "tracking", "faults": [{"size_pct": 5}], "duration_s": 60, "every_s": 0.25}
    return pydsse.run_study(**usual | settings).summary.assign(filter=settings["filter"])


def cliques():
    """Both filters on the same readings; each figure is the mean of six seeds."""
    studies = [("case141", plan, {}) for plan in ("full", "phasor", "ami", "sparse")]
    studies += [("case33bw", plan, {"duration_s": 240}) for plan in ("ami", "sparse")]
    studies += [("case33bw_meshed", "full", {}), ("case118", "full", {"load_sd": 0.05})]
    studies += [("case141", "full", {"latency_s": 0.5})]
    for case, plan, own in studies:
        for world, loads in list(WORLDS.items())[: 1 if "load_sd" in own else None]:
            jobs = [
                {"case": case, "plan": plan, "filter": name, "seed": seed} | own | loads
                for name in ("exact", "cliques")
                for seed in range(FIRST_SEED, FIRST_SEED + 6)
            ]
            table = pd.concat(in_parallel(_summary, jobs))
            both = table.groupby("filter").mean(numeric_only=True).loc[["exact", "cliques"]]
            more = 100 * (both.loc["cliques"] / both.loc["exact"].replace(0, np.nan) - 1)
            figure = f"errors {more['se_error_mean']:+.0f}%, {more['flow_error_rms_mw']:+.0f}%"
            for label, column in (
                ("found", "detected_of_5_pct"),
                ("false", "fpr_pct"),
                ("voltages covered", "vm_coverage_pct"),
                ("flows", "flow_coverage_pct"),
                ("failed", "n_failed"),
            ):
                figure += f"; {label} " + " / ".join(f"{each:.0f}" for each in both[column])
            report(f"{case}, {plan}, {world}{', late' * ('latency_s' in own)}", figure)


def series():
    """`pydsse estimate` with its defaults, on four seconds of plan full with SCADA every 2 s."""
    for name, case, own in (
        ("case9241pegase", "case9241pegase", {"load_sd": 0.01}),
        ("IEEE 8500", feeder("IEEE 8500"), {}),
    ):
        with tempfile.TemporaryDirectory() as folder:
            pydsse.simulate(case, duration_s=4, truth="python", out=folder, **own)
            seconds, memory = command("estimate", case, Path(folder) / "readings.csv")
        report(name, f"{seconds:.0f} s, {memory:.2f} GB", "2 GB")
