"""MATPOWER's truth, whole studies and the command line."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import pydsse
from benchmarks.estimators import peer_seconds
from benchmarks.workloads import best_times, report, require_agreement
from pydsse.grid.build import build_network
from pydsse.matpower.session import Session
from pydsse.matpower.solver import TickSolver, as_mpc
from pydsse.settings.schema import StudySettings
from pydsse.study.world import World

PAPER_TICKS = 1_296_000
_STOCK_LOOP = """
mpopt = mpoption('verbose', 0, 'out.all', 0);
runpf(mpc, mpopt);
vm = zeros(size(loads));
tic;
for tick = 1:columns(loads)
  mpc.bus(:, 3:4) = [real(loads(:, tick)), imag(loads(:, tick))];
  results = runpf(mpc, mpopt);
  vm(:, tick) = results.bus(:, 8);
end
seconds = toc / columns(loads);
"""


def _stock_runpf(network, loads):
    """Seconds for a tick, timed inside Octave, and the voltage magnitudes."""
    with Session() as session:
        function = f"function [seconds, vm] = stock(mpc, loads){_STOCK_LOOP}"
        (session.folder / "stock.m").write_text(function)
        session.call("rehash", nout=0)
        mva = loads.T * network.case.base_mva
        return session.call("stock", as_mpc(network.case), mva, nout=2)


def _demand():
    network = build_network(pydsse.load_case("case33bw"))
    return network, World(network, StudySettings()).demand(range(1200))


def truth():
    """MATPOWER's truth for a tick, bridge included, against a stock runpf loop."""
    network, demand = _demand()
    stock, vm = _stock_runpf(network, demand.load[:60])
    with TickSolver(True, 300) as solver:
        (seconds,), (voltage,) = best_times(
            lambda: solver.solve(network, demand.load, demand.source_scale)
        )
    require_agreement(np.abs(voltage[:60]), vm.T, 1e-7)
    each = seconds / len(voltage)
    figure = f"{1e3 * each:.2f} ms against {1e3 * stock:.0f} ms: {stock / each:.0f}×"
    report("MATPOWER's truth for a tick", figure, "250×")


def command(*arguments, out=None):
    """Seconds, and the peak of the summed resident memory in GB, Octave included."""
    with tempfile.TemporaryDirectory() as folder:
        where = [] if "--help" in arguments else ["--out", out or folder]
        began, peak = time.perf_counter(), 0
        process = subprocess.Popen(
            [sys.executable, "-m", "pydsse", *arguments, *where], stdout=subprocess.DEVNULL
        )
        while True:
            with suppress(psutil.Error):
                parent = psutil.Process(process.pid)
                family = [parent, *parent.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.1)
                break
        assert process.poll() == 0
        return time.perf_counter() - began, peak / 1e9


def start():
    """The command line's start-up."""
    examples = Path(__file__).parent.parent / "examples"
    for label, arguments, target in (
        ("pydsse --help", ["--help"], "0.5 s"),
        ("pydsse estimate, snapshot", ["estimate", "case33bw", examples / "snapshot.csv"], "3 s"),
        ("pydsse estimate, series", ["estimate", "case33bw", examples / "series.csv"], "3 s"),
    ):
        report(label, f"{min(command(*arguments)[0] for _ in range(5)):.2f} s", target)


def marginal():
    """One more estimate of `proposed` in a whole study, against power-grid-model's bare one."""
    study = "study --truth python --method proposed --jobs 1"
    for label, more, scenarios, seconds in (
        ("two plans and three periods", "", 6, 600),
        ("one plan and one period", "--plan full --scada-period 2", 1, 1800),
    ):
        turns = [
            (
                *(
                    command(*f"{study} {more} --duration {s}".split())[0]
                    for s in (100, 100 + seconds)
                ),
                peer_seconds("case33bw", 4000),
            )
            for _ in range(3)
        ]
        short, long, theirs = np.min(turns, axis=0)
        each = (long - short) / (60 * seconds * scenarios)
        figure = f"{1e6 * each:.0f} µs against {1e6 * theirs:.0f} µs: {theirs / each:.1f}×"
        report(label, figure, "4×")


def workers():
    """Two workers against one, and the default study."""
    command("study", "--duration", "5")
    one, two = (
        command("study", "--preset", "paper", "--duration", "3600", "--jobs", jobs)[0]
        for jobs in "12"
    )
    report(
        "an hour of the paper's study, 2 workers against 1",
        f"{two:.0f} s against {one:.0f} s: {one / two:.2f}×",
        "1.7×",
    )
    seconds, memory = command("study")
    report("the default study", f"{seconds:.0f} s, {memory:.2f} GB", "about 2 minutes")


def paper():
    """All of --preset paper, kept in results/paper, and a tenth of it for the memory."""
    network, demand = _demand()
    stock = _stock_runpf(network, demand.load[:60])[0] * PAPER_TICKS
    command("study", "--preset", "paper", "--duration", "5")
    _, tenth = command("study", "--preset", "paper", "--duration", "2160")
    seconds, memory = command("study", "--preset", "paper", "--overwrite", out="results/paper")
    figure = f"{seconds / 60:.1f} min against {stock / 3600:.0f} h: {stock / seconds:.0f}×"
    report("--preset paper against the stock runpf loop alone", figure, "350×")
    report("its peak memory", f"{memory:.2f} GB", "2 GB")
    report("against a tenth of its duration", f"{memory / tenth - 1:+.1%}", "+10%")
