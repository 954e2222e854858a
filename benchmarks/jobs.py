"""The jobs that users run, with the default settings, on large and on real models."""

import time
import warnings
from functools import partial

import numpy as np

import pydsse
from benchmarks.estimators import peer_of
from benchmarks.phases import feeder
from benchmarks.workloads import Workload, best_times, report

_SETTLING_FRAMES, _FRAME_MS = 60, 1_000 / 60


def stream_of(case, duration_s):
    """The meter list of plan `full`, and a DataFrame for each frame. SCADA comes every 2 s."""
    readings = pydsse.simulate(case, duration_s=duration_s, truth="python").readings
    place = [name for name in readings if name not in ("time", "value", "sigma")]
    readings["meter"] = "M" + readings.groupby(place, dropna=False).ngroup().astype(str)
    meters = readings.drop_duplicates("meter").drop(columns=["time", "value"])
    return meters, [own for _, own in readings[["time", "meter", "value"]].groupby("time")]


def frames():
    """30 s of 60 Hz frames through an Estimator, DataFrame to DataFrame, against the peer."""
    meters, every = stream_of("case1197", 30)
    peer, batch = peer_of(Workload.of("case1197", 30, False))
    live, ours, theirs = pydsse.Estimator("case1197", meters), [], []
    for number, frame in enumerate(every):
        began = time.perf_counter()
        states = live.update(frame).states
        ours.append(1e3 * (time.perf_counter() - began))
        assert states["vm_pu"].notna().all()
        if number % 100 == 0:
            began = time.perf_counter()
            peer.estimate(batch)
            theirs.append(1e3 * (time.perf_counter() - began) / 30)
    ours, its = np.array(ours[_SETTLING_FRAMES:]), np.mean(theirs)
    figure = f"{ours.mean():.1f} ms against {its:.1f} ms: {ours.mean() / its:.1f}×"
    report("case1197: the mean of a frame", figure, "3×")
    figure = "{:.1f}, {:.1f} and {:.0f} ms".format(*np.percentile(ours, [50, 99, 100]))
    report("  the median, the 99th percentile and the longest", figure, f"{_FRAME_MS:.1f} ms")


def _timed(job, *arguments, **settings):
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=pydsse.PydsseWarning):
        result = job(*arguments, **settings)
    return time.perf_counter() - began, result


def hubs():
    """Plan ami on ckt7, whose busbar has 169 branches, against the same on IEEE 8500."""
    cost = []
    for name in ("IEEE 123", "IEEE 8500", "ckt7"):  # the first loads the compiled code
        case = pydsse.load_case(feeder(name))
        readings = pydsse.simulate(case, plan="ami", duration_s=1, truth="python").readings
        seconds, result = _timed(pydsse.estimate, case, readings, filter="cliques")
        assert not result.run["n_failed"]
        cost.append(seconds / len(result.states))
        report(name, f"{seconds:.1f} s, or {1e6 * cost[-1]:.0f} µs for each node and estimate")
    report("ckt7 against IEEE 8500, for each node", f"{cost[2] / cost[1]:.1f}×", "3×")


def observed():
    """`observe` against `estimate`, on a snapshot of plan ami; and alone on a third of that."""
    for name in ("IEEE 123", "European LV", "ckt7", "IEEE 8500"):
        case = pydsse.load_case(feeder(name))
        readings = pydsse.simulate(case, plan="ami", duration_s=1 / 60, truth="python").readings
        jobs = (partial(_timed, job, case, readings) for job in (pydsse.observe, pydsse.estimate))
        report(
            name, "{:.2f} s against {:.2f} s".format(*best_times(*jobs, repeats=2)[0]), "no longer"
        )
        seconds, seen = _timed(pydsse.observe, case, readings.iloc[::3])
        report("  a third of the meters", f"{seconds:.1f} s to find the {len(seen.add):,} to add")
