"""The estimators against their peers, and against each other."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from power_grid_model.errors import PowerGridError

import pydsse
from benchmarks.peers import AsymmetricPowerGridModel, Pandapower, PowerGridModel, three_phase_case
from benchmarks.workloads import Workload, best_times, report, require_agreement
from pydsse.estimation.equations.system import System
from pydsse.estimation.results import Fit
from pydsse.estimation.wls.solver import solve_wls
from pydsse.io.meters.columns import meter_table
from pydsse.metering.meters import POWERS


def peer_of(work):
    """power-grid-model and its input. If it fails on the plan's σ, all powers get the largest."""
    system = work.system
    kind = AsymmetricPowerGridModel if system.network.has_phases else PowerGridModel
    try:
        peer = kind(system.network, system.meters, work.sigma)
        peer.estimate(peer.batch(work.value))
    except PowerGridError:
        report("  the peer finds the plan's σ singular", "so all powers have one σ")
        powers = system.meters.are(*POWERS)
        work.sigma = np.where(powers, work.sigma[powers].max(), work.sigma)
        peer = kind(system.network, system.meters, work.sigma)
    return peer, peer.batch(work.value)


def _race(label, work, warm, threads, method, target, is_exact=True):
    system, snapshots, (peer, batch) = work.system, len(work.value), peer_of(work)
    values, variances = (np.array_split(each, threads) for each in (work.value, work.variance))
    solve = partial(solve_wls, system, start=system.network.flat_voltage, warm=warm)

    def ours():
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(solve, values, variances))

    times, (fits, theirs) = best_times(ours, lambda: peer.estimate(batch, method, threads))
    limit = 1e-6 if is_exact else np.inf
    voltage = Fit.joined(fits).estimate.voltage
    gap = require_agreement(voltage, peer.voltage(theirs), limit)
    mine, its = 1e6 * times / snapshots
    figure = f"{mine:.1f} µs against {its:.1f} µs: {its / mine:.1f}×, {gap:.0e} pu apart"
    report(label, figure, target)


def _against_pgm(case, snapshots, threads, targets):
    for independent, target in zip((True, False), targets, strict=True):
        work = Workload.of(case, snapshots, independent)
        name, kind = work.system.network.case.name, "independent" if independent else "60 Hz series"
        race = partial(_race, work=work, warm=not independent, threads=threads)
        race(f"{name}, {kind}, {threads} thread(s)", method="newton_raphson", target=target)
        if independent and threads == 1 and isinstance(case, str):
            race("  against iterative_linear", method="iterative_linear", target="", is_exact=False)


def wls():
    """WLS with analytics against power-grid-model without."""
    for threads in (1, 2):
        _against_pgm("case33bw", 8000, threads, ("8×", "12×"))
    _against_pgm("case141", 1600, 1, ("", ""))
    _against_pgm("case533mt_hi", 400, 1, ("6×", "8×"))
    _against_pgm("case1197", 200, 1, ("", ""))
    _against_pgm(three_phase_case(pydsse.load_case("case33bw"), 1.0), 1600, 1, ("", ""))
    print("With mutual coupling:")
    _against_pgm(three_phase_case(pydsse.load_case("case33bw")), 1600, 1, ("8×", "8×"))


def _tables(work):
    """A meter list, and the values of each snapshot in its units."""
    network, meters = work.system.network, work.system.meters
    scale, names = meters.unit_scale(network), [f"M{number}" for number in range(len(meters))]
    table = meter_table(network, meters).drop(columns=["source", "branch"])
    return table.assign(meter=names, sigma=work.sigma * scale), work.value * scale


def kept():
    """A further snapshot through a kept Estimator, DataFrame to DataFrame, against pandapower."""
    work = Workload.of("case33bw", 600, False)
    (meters, values), system = _tables(work), work.system
    frames = [
        pd.DataFrame({"time": 2.0 * number, "meter": meters["meter"], "value": value})
        for number, value in enumerate(values)
    ]
    peer = Pandapower(system.network, system.meters, work.value[-1], work.sigma)
    for label, settings in (
        ("wls, without events", {"method": "wls", "events": False}),
        ("wls", {"method": "wls"}),
        ("tracking, the default", {}),
    ):
        live = pydsse.Estimator(system.network.case, meters, **settings)
        hundreds = (frames[first : first + 100] for first in range(0, len(frames), 100))

        def further(live=live, hundreds=hundreds):
            return [live.update(frame).states for frame in next(hundreds)][-1]

        (mine, its), (_, theirs) = best_times(further, peer.estimate, repeats=4)
        mine, states = mine / 100, further()
        require_agreement(states["vm_pu"], np.abs(theirs), 1e-6 if settings else 0.01)
        report(label, f"{1e3 * mine:.2f} ms against {1e3 * its:.0f} ms: {its / mine:.0f}×", "30×")


def snapshot():
    """One cold snapshot against pandapower."""
    work = Workload.of("case33bw", 1, True)
    network, meters, zero = work.system.network, work.system.meters, work.system.zero_nodes
    peer = Pandapower(network, meters, work.value[0], work.sigma)
    table, (value,) = _tables(work)
    table = table.assign(value=value)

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
        report(label, f"{1e3 * mine:.1f} ms against {1e3 * its:.0f} ms: {its / mine:.1f}×", "6×")


def peer_seconds(case, snapshots):
    """Of one of power-grid-model's estimates."""
    peer, batch = peer_of(Workload.of(case, snapshots, False))
    return best_times(lambda: peer.estimate(batch), repeats=3)[0][0] / snapshots


def seconds_each(**settings):
    usual = {"plan": "full", "scada_period_s": 2, "truth": "python", "faults": [], "jobs": 1}
    result = pydsse.run_study(**usual | settings)
    assert not result.summary["n_failed"].any()
    counts = result.summary.set_index("method")["n_estimates"]
    if "tracking" in counts:  # it also works through the ticks before its first estimate
        counts["tracking"] = result.run["ticks"]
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
