"""Interruptions, lost processes and sweeps. Only processes that a test started are killed."""

import errno
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pandas as pd
import psutil
import pytest

import pydsse
from pydsse.io.output import checkpoint
from pydsse.io.output.states import save_tree
from pydsse.matpower import session
from pydsse.study import runner
from pydsse.study.world import World
from tests.helpers import ROOT, quick_study

pytestmark = pytest.mark.usefixtures("octave")

STUDY = """
duration_s = 40
chunk_s = 2
every_s = 0.25
plan = "full"
scada_period_s = 2
latency_s = 0.5
method = ["traditional", "linear", "tracking"]
faults = [{ size_pct = 5 }, { kind = "stuck", duration_s = 3 }]
truth = "matpower"
jobs = 2
"""
#: The command line, saving after every chunk.
EAGER = (
    "import pydsse.study.runner as r; r._SAVE_EVERY_S = 0; from pydsse.cli.main import main; main()"
)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def octaves_of(process):
    found = []
    for child in process.children(recursive=True):
        with suppress(psutil.Error):
            found += [child] if "octave" in child.name() and not is_gone(child) else []
    return found


class Run:
    """A process in a folder of its own, with its own temporary folder."""

    def __init__(self, folder, *arguments):
        self.temporary = folder / "tmp"
        self.temporary.mkdir(exist_ok=True)
        self.process = psutil.Popen(
            [sys.executable, *arguments],
            cwd=folder,
            env=os.environ | {"TMPDIR": str(self.temporary), "PYTHONPATH": str(ROOT)},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        self.family = []

    def note_family(self):
        self.family += self.process.children(recursive=True)

    def finish(self):
        errors = self.process.communicate(timeout=90)[1]
        wait_for(lambda: all(map(is_gone, self.family)), 20)
        assert not list(self.temporary.iterdir()) and "Traceback" not in errors
        return self.process.returncode, errors


@pytest.fixture
def start(tmp_path):
    runs = []

    def begin(*arguments):
        runs.append(Run(tmp_path, *arguments))
        return runs[-1]

    yield begin
    for process in (each for run in runs for each in (run.process, *run.family)):
        with suppress(psutil.Error):
            process.kill()


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    (folder / "s.toml").write_text(STUDY)
    pydsse.run_study(folder / "s.toml", out=folder)
    return folder


def assert_same(folder, unbroken):
    assert pd.read_csv(unbroken / "summary.csv")["se_error_mean"].notna().tolist() == [True] * 3
    for name in ("summary.csv", "detection.csv"):
        assert (folder / name).read_bytes() == (unbroken / name).read_bytes()


def first_resumed_tick(cli, monkeypatch, *flags):
    """A study that began again from its start would give the same numbers too."""
    ticks, real = [], World.demand
    monkeypatch.setattr(World, "demand", lambda own, span: ticks.append(span[0]) or real(own, span))
    assert cli("study", "--resume", "--out", "r", *flags)[0] == 0
    return ticks[0]


def running_study(start, tmp_path, extra=""):
    (tmp_path / "s.toml").write_text(STUDY + extra)
    run = start("-c", EAGER, "study", "s.toml", "--out", "r")
    wait_for((tmp_path / "r/unfinished/checkpoint.npz").exists)
    wait_for(lambda: len(list(run.temporary.glob("pydsse-*/reader.mat"))) == 2)
    time.sleep(0.2)  # for the second session to learn its process id
    run.note_family()
    return run


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_resuming_gives_the_same_numbers(start, tmp_path, unbroken, cli, monkeypatch, how):
    run = running_study(start, tmp_path)
    run.process.send_signal(how)
    code, errors = run.finish()
    assert how == signal.SIGKILL or (code == 130 and "--resume" in errors)
    assert [path.name for path in (tmp_path / "r").iterdir()] == ["unfinished"]
    saved = checkpoint.load_state(tmp_path / "r/unfinished")["1"]["tick"]
    assert 0 < saved < 2400
    assert "--resume" in cli("study", "s.toml", "--out", "r")[2]
    assert "other values for seed" in cli("study", "--resume", "--out", "r", "--seed", 9)[2]
    assert first_resumed_tick(cli, monkeypatch, "--jobs", 1) == saved
    assert_same(tmp_path / "r", unbroken)


def test_a_full_disk(tmp_path, unbroken, cli, monkeypatch):
    (tmp_path / "s.toml").write_text(STUDY)
    saves = []

    def after_an_array():
        if len(saves) == 5:
            raise OSError(errno.ENOSPC, "No space left on device")

    def filling(path, record):
        saves.append(save_tree(path, record, after_an_array))

    with monkeypatch.context() as patch:
        patch.setattr(runner, "_SAVE_EVERY_S", 0)
        patch.setattr("pydsse.io.output.checkpoint.save_tree", filling)
        code, _, errors = cli("study", "s.toml", "--out", "r")
    assert code == 1 and "No space left" in errors and "--resume" in errors
    assert first_resumed_tick(cli, monkeypatch) == 5 * 120  # the last whole checkpoint
    assert_same(tmp_path / "r", unbroken)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP])
def test_a_dead_or_frozen_octave_is_replaced(start, tmp_path, unbroken, how):
    run = running_study(start, tmp_path, "octave_timeout_s = 5")
    octaves = octaves_of(run.process)
    assert octaves
    for octave in octaves:
        octave.send_signal(how)
    code, errors = run.finish()
    assert code == 0 and "new session" in errors
    assert json.loads((tmp_path / "r/run.json").read_text("utf-8"))["octave_restarts"] >= 1
    assert_same(tmp_path / "r", unbroken)


def test_an_octave_that_hangs_at_its_start_is_ended(tmp_path, monkeypatch):
    frozen = tmp_path / "octave"
    frozen.write_text("#!/bin/sh\nexec sleep 600\n")
    frozen.chmod(0o755)
    monkeypatch.setenv("OCTAVE_EXECUTABLE", str(frozen))
    monkeypatch.setattr(session, "_START_TIMEOUT_S", 1)
    with pytest.raises(pydsse.ComputationError, match="no answer for 1 s"):
        session.Session()
    assert "sleep" not in [child.name() for child in psutil.Process().children(recursive=True)]


def test_retries_are_bounded():
    before = octaves_of(psutil.Process())
    with (
        pytest.warns(pydsse.PydsseWarning, match="in a new session"),
        pytest.raises(pydsse.ComputationError, match="3 attempts"),
    ):
        quick_study(truth="matpower", method="aged", octave_timeout_s=1e-3, jobs=1)
    assert octaves_of(psutil.Process()) == before


SWEEP = """
duration_s = 6
plan = "full"
scada_period_s = 2
method = ["traditional", "proposed"]
truth = "matpower"
[sweep]
seed = [1, 2, 3]
world.sd_factor = [1, 2]
"""


@pytest.fixture(scope="module")
def local_sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    (folder / "s.toml").write_text(SWEEP)
    return pydsse.run_sweep(folder / "s.toml", out=folder), folder


def test_a_sweep_is_its_studies_with_intervals_across_seeds(local_sweep):
    table, runs = local_sweep[0].table, local_sweep[0].runs
    assert len(table) == 4 and (table["n_seeds"] == 3).all()
    own = runs[(runs["world.sd_factor"] == 2) & (runs["method"] == "proposed")]["se_error_mean"]
    alone = quick_study(duration_s=6, method="proposed", seed=1, world={"sd_factor": 2})
    assert own.iloc[0] == pytest.approx(alone.summary["se_error_mean"][0], rel=1e-6)
    assert table["se_error_high"].iloc[-1] == pytest.approx(
        own.mean() + 4.30265 * own.sem(), rel=1e-5
    )


def test_a_killed_sweep_leaves_nothing_and_resumes(start, tmp_path, local_sweep, cli):
    run = start("-m", "pydsse", "study", local_sweep[1] / "s.toml", "--out", "r")
    wait_for(lambda: list(tmp_path.glob("r/unfinished/point-*.json")))
    wait_for(lambda: octaves_of(run.process))
    run.note_family()
    run.process.kill()
    assert run.finish()[0] == -signal.SIGKILL and not (tmp_path / "r/sweep.csv").exists()
    assert cli("study", "--resume", "--out", "r")[0] == 0
    assert (tmp_path / "r/sweep.csv").read_bytes() == (local_sweep[1] / "sweep.csv").read_bytes()


def test_dask_with_a_lost_worker_equals_local(start, tmp_path, local_sweep):
    quiet = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    file = ("--scheduler-file", "scheduler.json")
    start("-m", "distributed.cli.dask_scheduler", "--port", "0", *quiet, *file)
    wait_for(
        lambda: (tmp_path / file[1]).exists() and (tmp_path / file[1]).read_text().endswith("}")
    )
    address = json.loads((tmp_path / file[1]).read_text())["address"]
    worker = ("-m", "distributed.cli.dask_worker", address, "--no-nanny", "--nthreads", "1", *quiet)
    workers = [start(*worker) for _ in range(2)]
    lost = []

    def lose_a_worker(done, total):
        if not lost and done >= 1:
            wait_for(lambda: octaves_of(workers[0].process))
            workers[0].note_family()
            workers[0].process.kill()
            lost.append(done)

    result = pydsse.run_sweep(local_sweep[1] / "s.toml", scheduler=address, progress=lose_a_worker)
    assert lost[0] < 6
    pd.testing.assert_frame_equal(result.table, local_sweep[0].table, check_exact=True)
    wait_for(lambda: all(map(is_gone, workers[0].family)), 20)
    assert not octaves_of(workers[1].process)
