"""The estimators against their peers, and against each other."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from power_grid_model.errors import PowerGridError

import pydsse
from benchmarks.peers import Pandapower, PowerGridModel
from benchmarks.workloads import Workload, best_times, report, require_agreement
from pydsse.estimation.results import Fit
from pydsse.estimation.system import System
from pydsse.estimation.wls import solve_wls
from pydsse.io.meters import meter_table
from pydsse.metering.meters import POWERS


def _race(label, work, warm, threads, method, target):
    system, snapshots = work.system, len(work.value)
    peer = PowerGridModel(system.network, system.meters, work.sigma)
    batch, flat = peer.batch(work.value), system.network.flat_voltage
    values, variances = (np.array_split(each, threads) for each in (work.value, work.variance))

    def ours():
        with ThreadPoolExecutor(threads) as pool:
            return list(
                pool.map(partial(solve_wls, system, start=flat, warm=warm), values, variances)
            )

    times, (fits, theirs) = best_times(ours, lambda: peer.estimate(batch, method, threads))
    limit = 1e-6 if method == "newton_raphson" else np.inf  # the other one is no exact WLS
    gap = require_agreement(Fit.joined(fits).estimate.voltage, peer.voltage(theirs), limit)
    mine, its = 1e6 * times / snapshots
    report(
        label, f"{mine:.1f} µs against {its:.1f} µs: {its / mine:.1f}×, {gap:.0e} pu apart", target
    )


def _against_pgm(case, snapshots, independent, threads, target):
    work = Workload.of(case, snapshots, independent)
    label = f"{case}, {'independent' if independent else '60 Hz series'}, {threads} thread(s)"
    race = partial(_race, work=work, warm=not independent, threads=threads)
    try:
        race(label, method="newton_raphson", target=target)
    except PowerGridError:
        report(label, "the peer finds the matrix singular with the plan's σ")
        powers = work.system.meters.are(*POWERS)
        work.sigma = np.where(powers, work.sigma[powers].max(), work.sigma)
        race("  with one σ for all powers", method="newton_raphson", target=target)
    if independent and threads == 1:
        race("  against iterative_linear", method="iterative_linear", target="")


def wls():
    """WLS with analytics against power-grid-model without."""
    for threads in (1, 2):
        _against_pgm("case33bw", 8000, True, threads, "3×")
        _against_pgm("case33bw", 8000, False, threads, "5×, go for 10×")
    for case, snapshots in (("case141", 1600), ("case533mt_hi", 400), ("case1197", 200)):
        _against_pgm(case, snapshots, True, 1, "2×")
        _against_pgm(case, snapshots, False, 1, "2×")


def snapshot():
    """One cold snapshot against pandapower."""
    work = Workload.of("case33bw", 1, True)
    network, meters, zero = work.system.network, work.system.meters, work.system.zero_nodes
    peer = Pandapower(network, meters, work.value[0], work.sigma)
    scale = meters.unit_scale(network)
    table = meter_table(network, meters).drop(columns=["source", "meter", "branch"])
    table = table.assign(value=work.value[0] * scale, sigma=work.sigma * scale)

    def solver():
        system = System(network, meters, zero)
        fit = solve_wls(system, work.value, work.variance, network.flat_voltage)
        return fit.estimate.voltage[0]

    def whole():
        return pydsse.estimate(network.case, table, bad_data="flag").states["vm_pu"]

    (its,), (theirs,) = best_times(peer.estimate, repeats=10)
    for label, job, expected in (
        ("one cold snapshot: sparsity analysis, WLS and analytics", solver, theirs),
        ("one cold snapshot: pydsse.estimate, DataFrame to DataFrames", whole, np.abs(theirs)),
    ):
        (mine,), (ours,) = best_times(job, repeats=10)
        require_agreement(ours, expected)
        report(label, f"{1e3 * mine:.1f} ms against {1e3 * its:.0f} ms: {its / mine:.0f}×", "30×")


def seconds_each(**settings):
    usual = {"plan": "full", "scada_period_s": 2, "truth": "python", "faults": [], "jobs": 1}
    result = pydsse.run_study(**usual | settings)
    assert not result.summary["n_failed"].any()
    counts = result.summary.set_index("method")["n_estimates"]
    return {name: result.run["timings"][f"{name}_s"] / count for name, count in counts.items()}


def methods():
    """The cost of an estimate inside a study, with its weights, test and scoring."""
    names = ["proposed", "correlated", "tracking"]
    seconds_each(method=names, duration_s=3)
    for label, settings, target in (
        ("case33bw", {"duration_s": 300}, "10×"),
        ("case33bw with jitter", {"duration_s": 20, "jitter_s": 0.2}, ""),
        ("case33bw, plan phasor", {"duration_s": 20, "plan": "phasor"}, ""),
        ("case33bw, plan ami", {"duration_s": 20, "plan": "ami"}, ""),
        ("case141", {"case": "case141", "duration_s": 10}, ""),
        ("case533mt_hi", {"case": "case533mt_hi", "duration_s": 2.3}, ""),
    ):
        cost = seconds_each(method=names, **settings)
        for name in names[1:]:
            ratio = cost[name] / cost["proposed"]
            figure = (
                f"{1e6 * cost[name]:,.0f} µs against {1e6 * cost['proposed']:,.0f} µs: {ratio:.1f}×"
            )
            report(f"{label}: {name} against proposed", figure, target)


def size():
    """Ten times the buses, and a large meshed grid."""
    cost = {}
    for case, snapshots in (("case118zh", 2000), ("case1197", 200), ("case9241pegase", 8)):
        work = Workload.of(case, snapshots, False, load_sd=0.01 if "pegase" in case else 0.14)
        variance, start = work.variance, work.system.network.stored_voltage
        (seconds,), (fit,) = best_times(
            lambda w=work, v=variance, s=start: solve_wls(w.system, w.value, v, s), repeats=2
        )
        assert fit.estimate.converged.all() and np.isfinite(fit.residuals.j_cme).all()
        cost[case] = seconds / snapshots
        report(f"{case}: an estimate with analytics", f"{1e3 * cost[case]:.3g} ms")
    report("case1197 against case118zh", f"{cost['case1197'] / cost['case118zh']:.1f}×", "15×")
