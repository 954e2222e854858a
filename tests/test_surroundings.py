"""The user's folder, variables, own Octave and caches, and jobs that could wait for ever."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pydsse
from pydsse.grid.build import build_network
from pydsse.kernels.threads import blas_threads_for
from pydsse.matpower.locate import find_octave
from pydsse.study import clusters
from tests.helpers import EXAMPLES, ROOT, changed, mpc, quick_study

SCRIPT = """% a case without a function line
mpc.version = '2'; mpc.baseMVA = 1;
mpc.bus = [1 3 0 0 0 0 1 1 0 10 1 1.1 0.9; 2 1 0.25 0.1 0 0 1 1 0 10 1 1.1 0.9];
mpc.gen = [1 0 0 9 -9 1 1 1 9 0 0 0 0 0 0 0 0 0 0 0 0];
mpc.branch = [1 2 0.01 0.02 0 0 0 0 0 0 1 -360 360];
"""


def python(code, folder, **variables):
    own = {"cwd": folder, "env": os.environ | variables, "capture_output": True, "text": True}
    ended = subprocess.run([sys.executable, "-c", code], **own, timeout=200)
    assert ended.returncode == 0, ended.stderr
    return ended


@pytest.mark.parametrize(
    "text",
    [
        SCRIPT,
        "%{\nfunction\n%}\n" + SCRIPT,
        SCRIPT.replace("mpc.version = '2';", "").replace("mpc.", ""),
    ],
)
def test_a_script_loads_as_a_case(octave, tmp_path, text):
    from pydsse.io.cases.loading import load_case

    (tmp_path / "script.m").write_text(text)
    assert load_case(tmp_path / "script.m", octave).bus[1, 2] == 0.25


def test_the_folder_and_the_variables_do_not_reach_octave_and_the_users_own_still_works(
    octave, tmp_path
):
    folder = tmp_path / 'a "quoted" folder'
    folder.mkdir()
    for name in ("load", "addpath", "runpf"):
        (folder / f"{name}.m").write_text(f"function x = {name}(varargin)\nerror('mine');\n")
    (folder / "mine.m").write_text(SCRIPT)
    (folder / "octave-workspace").write_text("mine")
    code = f"""
import os, pydsse
print(pydsse.validate("mine.m")["status"][0], os.environ.pop("OCT2PY_TIMEOUT"))
os.chdir({str(tmp_path)!r})
from oct2py import octave
octave.push("x", 7.0)
pydsse.load_case("case9")
print(octave.pull("x"))
octave.restart()
print(octave.sqrt(9.0))
"""
    ended = python(
        code,
        folder,
        OCT2PY_TIMEOUT="soon",
        OCT2PY_KEEP_MATLAB_SHAPES="false",
        OCT2PY_ONED_AS="column",
    )
    assert ended.stdout.split() == ["agrees", "soon", "7.0", "3.0"]
    assert (folder / "octave-workspace").read_text() == "mine"


def test_a_path_with_a_space_and_a_tilde_starts_as_it_would_on_windows(octave, tmp_path):
    """There no terminal is emulated, and a command line is split with its quotes left in."""
    program = tmp_path / "GNU Octave" / "OCTAVE~1" / "octave-cli"
    program.parent.mkdir(parents=True)
    program.symlink_to(find_octave())
    code = """
import shlex, types, pydsse
from metakernel import pexpect
from pexpect.popen_spawn import PopenSpawn
pexpect.pty, pexpect.PopenSpawn = None, PopenSpawn
pexpect.shlex = types.SimpleNamespace(split=lambda text, posix: shlex.split(text, posix=False))
print(len(pydsse.load_case("case9").bus))
"""
    assert python(code, tmp_path, OCTAVE_EXECUTABLE=str(program)).stdout.split() == ["9"]


KERNEL = """
import numpy as np
from pydsse.kernels.cache import keep_compiled
import numba, own
keep_compiled(compiled := numba.njit(own.twice))
print(compiled(21), len(compiled.stats.cache_hits))
"""


@pytest.fixture
def kernel(tmp_path):
    """Runs a small kernel as if it were one of the package's."""
    from pydsse.kernels import cache

    code = "def twice(x):\n    return 2 * x\n"
    (tmp_path / "own.py").write_text(f"exec(compile({code!r}, {cache.__file__!r}, 'exec'))")
    return lambda folder: python(KERNEL, tmp_path, NUMBA_CACHE_DIR=str(folder))


def test_a_damaged_kernel_cache_is_built_again(kernel, tmp_path):
    assert [kernel(tmp_path / "cache").stdout.split() for _ in range(2)] == [
        ["42", "0"],
        ["42", "1"],
    ]
    for suffix in ("nbc", "nbi"):
        path = next(tmp_path.glob(f"cache/**/*.{suffix}"))
        path.write_bytes(path.read_bytes()[:200] + bytes(40) + path.read_bytes()[240:])
        ended = kernel(tmp_path / "cache")
        assert ended.stdout.split() == ["42", "0"] and "was damaged" in ended.stderr
    assert kernel(tmp_path / "cache").stdout.split() == ["42", "1"]


def test_a_kernel_is_compiled_again_after_an_edit_to_any_file_that_it_calls_into():
    """Python's own import machinery is the oracle for the files that a module needs."""
    from pydsse.kernels import cache

    for name in ("tracking.exact.update", "tracking.cliques.contest", "kernels.gauss_newton"):
        listing = "[m.__file__ for n, m in sys.modules.items() if n.startswith('pydsse.')]"
        code = f"import sys, pydsse.{name}; print(*{listing}, sep='\\n')"
        loaded = {Path(line) for line in python(code, ROOT).stdout.splitlines()}
        needed = {path for path in loaded if path.name not in ("__init__.py", "version.py")}
        assert cache._sources(ROOT / f"pydsse/{name.replace('.', '/')}.py") == needed


def test_nothing_is_cached_elsewhere_if_the_folder_cannot_be_written(kernel, tmp_path):
    (tmp_path / "file").touch()
    for ended in (kernel(tmp_path / "file" / "cache") for _ in range(2)):
        assert ended.stdout.split() == ["42", "0"] and "Cannot write" in ended.stderr


def grid(side):
    """Its fewest μPMUs are very hard to prove."""
    number = np.arange(side**2).reshape(side, side) + 1
    ends = [
        *zip(number[:-1].flat, number[1:].flat, strict=True),
        *zip(number[:, :-1].flat, number[:, 1:].flat, strict=True),
    ]
    return mpc([0.001] * side**2, [(*pair, 0.01, 0.01) for pair in ends])


@pytest.mark.parametrize("is_interrupted", [False, True])
def test_place_returns_the_best_found_and_says_so(is_interrupted):
    case, timer = grid(25), threading.Timer(0.7, signal.raise_signal, [signal.SIGINT])
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    began, limit_s = time.monotonic(), 40 if is_interrupted else 0.5
    if is_interrupted:
        timer.start()
    with pytest.warns(pydsse.PydsseWarning, match="best found, but may not be the fewest"):
        buses = pydsse.place_pmus(case, forbidden=[2], time_limit_s=limit_s)["bus"]
    signal.signal(signal.SIGINT, handler)
    assert time.monotonic() - began < 20
    chosen = np.isin(np.arange(1, 626), buses)
    assert (build_network(pydsse.load_case(case)).adjacency @ chosen).all() and not chosen[1]
    assert chosen.sum() < 625 / 2


@pytest.mark.filterwarnings("ignore::UserWarning:distributed")
def test_dask_gets_the_plan_files_and_does_not_wait_in_silence(tmp_path, monkeypatch):
    import distributed

    monkeypatch.setattr("pydsse.workers.cluster._WAIT_FOR_WORKERS_S", 0.5)
    monkeypatch.chdir(tmp_path)
    Path("own.csv").write_bytes((EXAMPLES / "plan.csv").read_bytes())
    own = {
        "plan": "own.csv",
        "duration_s": 3,
        "scada_period_s": 1,
        "truth": "python",
        "method": "aged",
    }
    expected, real = quick_study(seed=1, **own).summary, clusters._submit
    local = {
        "n_workers": 0,
        "processes": False,
        "dashboard_address": None,
        "host": "127.0.0.1",
        "protocol": "tcp",
        "silence_logs": 40,
    }
    with distributed.LocalCluster(**local) as cluster:
        own |= {"scheduler": cluster.scheduler_address, "sweep": {"seed": [1]}, "faults": []}
        with (
            pytest.warns(pydsse.PydsseWarning, match="has no workers"),
            pytest.raises(pydsse.ComputationError, match="No Dask worker came"),
        ):
            pydsse.run_sweep(**own)
        cluster.scale(1)
        cluster.wait_for_workers(1)
        monkeypatch.setattr(
            clusters, "_submit", lambda *given: Path("own.csv").unlink() or real(*given)
        )
        runs = pydsse.run_sweep(**own).runs
    assert runs[["plan", "se_error_mean"]].equals(expected[["plan", "se_error_mean"]])


def test_a_branch_status_of_two_is_one_closed_branch(octave):
    case = changed(pydsse.load_case("case33bw").to_dict(), "branch", 3, 10, 2)
    assert pydsse.validate(case)["status"].item() == "agrees"
    assert pydsse.simulate(case, duration_s=0.1, truth="matpower").run["max_pf_deviation_pu"] < 1e-8


def test_a_missing_argument_is_named(cli):
    code, _, errors = cli("estimate", "case33bw")
    assert code == 2 and "There are no readings" in errors


def test_blas_has_one_thread_for_a_small_network_and_then_the_users_number_again():
    def counts():
        return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

    with threadpool_limits(2):
        first, second = blas_threads_for(33), blas_threads_for(33)
        with blas_threads_for(5_000):
            assert counts() == {2}
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)  # as two threads do
        assert 1 in counts()
        second.__exit__(None, None, None)
        assert counts() == {2}
