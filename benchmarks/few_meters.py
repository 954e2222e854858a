"""Feeders with few live meters, on SimBench's loads: see `simbench_loads` for where to find those.

`PYDSSE_FEEDERS` names the folder of the OpenDSS feeders. `PYDSSE_SEASON` may be "spring", on which
the method was developed, or "autumn" (the default).
"""

import os
import resource
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import depth_first_order
from threadpoolctl import threadpool_limits

import pydsse
from benchmarks.nightly import DAY, HISTORY_DAYS, SCORED, Errors, Rivals, Weeks
from benchmarks.phases import feeder
from pydsse.grid import case as mp
from pydsse.grid.build import build_network
from pydsse.metering.meters import FLOWS, SCADA, Meters

SEASON, SEEDS = os.environ.get("PYDSSE_SEASON", "autumn"), range(5)
#: The days of history, and whether the smart meters go on sending their readings each night.
_HISTORIES = {
    "4 weeks": (HISTORY_DAYS, True),
    "1 day": (1, True),
    "none": (0, True),
    "no smart meters": (0, False),
}
_Z95, _RANDOM_CHOICES, _ADDED = 1.96, 20, 5


def _in_parallel(job, arguments):
    with ProcessPoolExecutor(2, get_context("spawn"), threadpool_limits, (1,)) as pool:
        return list(pool.map(job, *zip(*arguments, strict=True)))


def _trial(case, seed):
    weeks = Weeks(case, SEASON, seed)
    rivals, rows = Rivals(weeks), []
    usual = {"allocation_kw": rivals.allocation(), "prototype_kw": rivals.prototype()}
    for name, history in _HISTORIES.items():
        found = weeks.estimated(*history)
        counts = {
            "events_a_day": len(found.events) / 7,
            "alarms_pct": 100 * found.run["n_alarms"] / found.run["n_estimates"],
            "failed": found.run["n_failed"],
        }
        label = {"case": weeks.case.name, "history": name, "seed": seed}
        rows.append(label | usual | weeks.errors(found)._asdict() | counts)
    return rows


def nightly():
    """Flow errors and coverage in the fifth week, beside allocation and a simple prototype."""
    cases = "case33bw", "case141", str(feeder("IEEE 123"))
    table = pd.DataFrame(
        row for rows in _in_parallel(_trial, product(cases, SEEDS)) for row in rows
    )
    print(table.round(2).to_string())
    means = table.drop(columns="seed").groupby(["case", "history"], sort=False).mean()
    print(means.round(2).to_string())


def _violations(seed):
    """Each limit is what its voltage or flow goes beyond in a tenth of the history."""
    weeks = Weeks("case33bw", SEASON, seed, level=0.7)
    mpc, past, closed = weeks.case.to_dict(), slice(1, SCORED.start), weeks.network.closed
    apparent = mpc["baseMVA"] * np.abs(weeks.flows.view(complex))
    lowest, rating = 0.95, np.nanquantile(apparent[past], 0.9, axis=0)
    mpc["bus"][1:, [mp.VMIN, mp.VMAX]], mpc["branch"][closed, mp.RATE_A] = (lowest, 1.05), rating
    weeks.case = pydsse.load_case(mpc)
    listed, _ = weeks.rows_of(weeks.estimated(HISTORY_DAYS).violations)
    rows = []
    for kind, is_real, place in (
        ("undervoltage", weeks.vm < lowest, "bus"),
        ("overload", apparent > rating, "branch"),
    ):
        own, probability = listed[listed["kind"] == kind], np.zeros(is_real.shape)
        at = weeks.times.get_indexer(own["time"]), own[place].to_numpy(int) - 1
        probability[at] = own["probability"]
        probability, is_real = probability[SCORED], is_real[SCORED]
        counts = is_real.sum(), (probability >= 0.8).sum()
        hits = is_real[probability >= 0.8].sum(), (probability[is_real] >= 0.2).sum()
        rows.append((kind, *counts, *hits))
    return rows


def violations():
    """Whether the probabilities in violations.csv hold, on a heavily loaded case33bw."""
    rows = [row for each in _in_parallel(_violations, product(SEEDS)) for row in each]
    for kind, real, likely, right, found in pd.DataFrame(rows).groupby(0).sum().itertuples():
        print(
            f"{kind}: of {likely:,} given 80% or more, {right / likely:.1%} are real; "
            f"of {real:,} real ones, {found / real:.1%} get 20% or more"
        )


def _with_meters(case, seed, branches):
    """The flow error with P and Q live at these rows of the case too."""
    weeks = Weeks(case, SEASON, seed, truth="python")
    own = np.searchsorted(weeks.network.branch_rows, np.array(branches) - 1)
    new = Meters.at(FLOWS, weeks.network.from_node[own], SCADA, own)
    weeks.add_flow_meters(new, np.random.default_rng([seed, *branches]))
    return weeks.errors(weeks.estimated(HISTORY_DAYS, events=False)).flow_kw


def places():
    """Five meters placed by `place --add`, against twenty random choices; the true flow error."""
    for case, seed in (("case33bw", 0), ("case33bw", 1)):
        weeks, random = Weeks(case, SEASON, seed, truth="python"), np.random.default_rng(seed)
        given = weeks.inputs(HISTORY_DAYS)
        chosen = pydsse.place_meters(
            case, add=_ADDED, meters=given["meters"], history=given["history"]
        )["branch"]
        every = weeks.network.branch_label[weeks.network.closed]
        free = np.setdiff1d(every, given["meters"]["branch"].dropna())
        choices = [chosen, *(random.choice(free, _ADDED, False) for _ in range(_RANDOM_CHOICES))]
        ours, *others = _in_parallel(_with_meters, ((case, seed, list(c)) for c in choices))
        print(
            f"{case}, seed {seed}: {ours:.1f} kW, less than {sum(ours < e for e in others)} of "
            f"{len(others)} random choices, which give {min(others):.1f} to {max(others):.1f} kW"
        )


def _tenth_of(script, folder):
    """The same feeder, cut off after a tenth of its nodes, in the order of a walk along it."""
    network = build_network(pydsse.load_case(script))
    walk = depth_first_order(network.adjacency, network.ref[0], return_predecessors=False)
    is_kept = np.isin(network.bus_of, network.bus_of[walk[: network.size // 10]])
    is_cut = network.closed & (is_kept[network.from_node] != is_kept[network.to_node])
    opened = [f"open {name} 1" for name in dict.fromkeys(network.branch_label[is_cut])]
    (path := folder / "tenth.dss").write_text(
        "\n".join([f'redirect "{script}"', *opened, "set controlmode=off"])
    )
    return path


def _write_week(script, folder):
    """The inputs and the truth as files, so that another process can be measured on them."""
    weeks = Weeks(str(script), SEASON, 0, truth="python")
    given, network = weeks.inputs(HISTORY_DAYS), weeks.network
    for name in ("readings", "history"):
        table = given[name].assign(
            **{n: given[name][n].dt.tz_convert(None) for n in ("time", "received")}
        )
        table.sort_values("received").to_parquet(folder / f"{name}.parquet", index=False)
    given["meters"].to_parquet(folder / "meters.parquet", index=False)
    flows = weeks.flows.reshape(len(weeks.vm), -1, 2)[SCORED, network.has_end[0, network.closed]]
    np.save(folder / "flows.npy", network.case.base_mva * flows)
    np.save(folder / "vm.npy", weeks.vm[SCORED])


def _squares_and_hits(error, sigma):
    return np.nanmean(error**2), np.mean(np.abs(error) <= _Z95 * sigma + 1e-9)


def _stream_week(script, folder):
    """Two hours at a time through an `Estimator`. The first day is not timed, as it may compile."""
    warnings.simplefilter("ignore", pydsse.PydsseWarning)
    live = pydsse.Estimator(script, folder / "meters.parquet", history=folder / "history.parquet")
    true_flows, true_vm = (np.load(folder / f"{n}.npy", mmap_mode="r") for n in ("flows", "vm"))
    start = pd.read_parquet(folder / "readings.parquet", columns=["time"])["time"].min()
    scores, seconds, events = [], [], set()
    for first in range(0, len(true_vm), 8):
        ticks = slice(first, min(first + 8, len(true_vm)))
        since, until = (start + pd.Timedelta(minutes=15 * n) for n in (ticks.start, ticks.stop))
        span = [("received", ">=", since), ("received", "<", until)]
        rows, began = (
            pd.read_parquet(folder / "readings.parquet", filters=span),
            time.perf_counter(),
        )
        found = live.update(rows)
        flows, states, count = found.flows, found.states, ticks.stop - ticks.start
        seconds.append((time.perf_counter() - began) / count)
        events |= set(found.events["event"])
        error = flows[["p_mw", "q_mvar"]].to_numpy() - true_flows[ticks].reshape(-1, 2)
        covered = _squares_and_hits(error, flows[["p_sigma_mw", "q_sigma_mvar"]].to_numpy())[1]
        off = states["vm_pu"].to_numpy() - true_vm[ticks].ravel()
        scores.append(
            (np.nanmean(error[:, 0] ** 2), covered, *_squares_and_hits(off, states["vm_sigma_pu"]))
        )
        if (first + 8) % DAY == 0:
            peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            print(
                f"  day {first // DAY + 1}: {np.mean(seconds[-12:]):.3f} s, {peak_gb:.2f} GB",
                flush=True,
            )
    flow, flows_covered, vm, voltages_covered = np.mean(scores, axis=0)
    errors = Errors(1e3 * flow**0.5, 100 * flows_covered, 1e3 * vm**0.5, 100 * voltages_covered)
    print(
        f"  {true_vm.shape[1]:,} nodes: {np.mean(seconds[12:]):.3f} s a step, {len(events)} events"
    )
    print(
        " ", {name: round(float(value), 2) for name, value in errors._asdict().items()}, flush=True
    )


def large():
    """A week on the 8,531-node feeder and on a tenth of it: coverage, memory and cost of a step."""
    with tempfile.TemporaryDirectory() as name:
        folder, whole = Path(name), feeder("IEEE 8500")
        for script, job in product((_tenth_of(whole, folder), whole), (_write_week, _stream_week)):
            _in_parallel(job, [(script, folder)])
