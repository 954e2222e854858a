"""A fleet on two Dask workers over the loopback address. `PYDSSE_FLEET` sets its size."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import psutil

import pydsse
from benchmarks.workloads import report
from tests.live import running, until

_CASES, _VARIANTS, _BROKEN_EVERY = ("case33bw", "case69", "case85", "case141"), 8, 50
_QUIET = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def _write_sites(folder, count):
    """A day of plan nightly. Every eighth feeder has a wrong meter, and a few have no file."""
    for number in range(_VARIANTS):
        wrong = [{"cause": "bias", "kind": "p_flow", "bus": 1, "to_bus": 2, "size_pct": 30}]
        pydsse.simulate(
            _CASES[number % len(_CASES)],
            plan="nightly",
            duration_s=86_400,
            seed=number,
            truth="python",
            incidents=wrong * (number == 0),
            out=folder / f"data{number}",
        )
    (folder / "sites").mkdir()
    for number in range(count):
        data = "lost" if number % _BROKEN_EVERY == 1 else f"data{number % _VARIANTS}"
        lines = [f'case = "{_CASES[number % len(_CASES)]}"', "pseudo = true", "[[file]]"]
        lines += [f'path = "../{data}/readings.csv"']
        (folder / f"sites/f{number:04}.toml").write_text("\n".join(lines))


def _dask(stack, program, *arguments):
    command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *arguments, *_QUIET]
    return stack.enter_context(running(command, stderr=subprocess.DEVNULL))


def fleet():
    """`estimate` on 200 feeders. One worker is killed a third of the way, and another joins."""
    count = int(os.environ.get("PYDSSE_FLEET", 200))
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        _write_sites(folder := Path(name), count)
        _dask(stack, "scheduler", "--port", 0, "--scheduler-file", file := folder / "dask.json")
        until(lambda: file.exists() and file.read_text().endswith("}"))
        own = (address := json.loads(file.read_text())["address"]), "--no-nanny", "--nthreads", 1
        workers, memory = [_dask(stack, "worker", *own) for _ in range(2)], []

        def watch(done, total):
            memory.append(psutil.Process(workers[1].pid).memory_info().rss / 1e9)
            if done == total // 3:
                time.sleep(1)  # so that it is in the middle of a feeder
                workers[0].kill()
                _dask(stack, "worker", *own)

        began, out = time.perf_counter(), folder / "out"
        table = pydsse.run_fleet(
            "estimate", folder / "sites", out=out, scheduler=address, progress=watch
        ).table
        report(f"{count} feeders", f"{time.perf_counter() - began:.0f} s")
        report("  by status", str(table["status"].value_counts().to_dict()))
        report("  the mean of a feeder", f"{table['seconds'].mean():.1f} s")
        size = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
        report("  its results", f"{size / count / 1e6:.1f} MB")
        halves = max(memory[: count // 2]), max(memory[count // 2 :])
        report("  a worker's memory in each half", "{:.2f} and {:.2f} GB".format(*halves))
        began = time.perf_counter()
        again = pydsse.run_fleet(
            "estimate", folder / "sites", out=out, scheduler=address, resume=True
        )
        report(
            f"  resumed, with {again.run['n_kept']} kept", f"{time.perf_counter() - began:.1f} s"
        )
