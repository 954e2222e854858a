"""What release 0.2, commit 5eeecd9, added still holds. tests/release/README.md has the fixtures."""

import json
import lzma
import shutil
from dataclasses import fields, is_dataclass
from operator import attrgetter

import numpy as np
import pandas as pd
import pytest

import pydsse
from tests.release import compare
from tests.release.jobs import StoppedError, arguments, flags, stop_at
from tests.release.v0_2 import jobs
from tests.release.v0_2.jobs import HERE

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")

INTERFACE = json.loads((HERE / "interface.json").read_text("utf-8"))
RESULTS = json.loads(lzma.decompress((HERE / "results.json.xz").read_bytes()))
#: The arguments of `Method` that its docstring does not promise.
INTERNAL = ("factory", "capabilities")
#: The saved estimators whose numbers may improve.
TRACKING = ("exact", "cliques")


def test_the_public_names_and_their_attributes():
    assert set(INTERFACE["names"]) <= set(pydsse.__all__)
    for name, released in INTERFACE["attributes"].items():
        kind = getattr(pydsse, name)
        own = {*dir(kind), *(each.name for each in (fields(kind) if is_dataclass(kind) else ()))}
        assert set(released) <= own, name


@pytest.mark.parametrize("name", INTERFACE["arguments"])
def test_the_arguments(name):
    released = [each for each in INTERFACE["arguments"][name] if each[0] not in INTERNAL]
    compare.assert_arguments(arguments(attrgetter(name)(pydsse)), released)


@pytest.mark.parametrize("command", jobs.COMMANDS)
def test_the_flags(cli, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "250")
    code, out, _ = cli(*command.split(), "-h")
    assert code == 0 and "--help" in INTERFACE["flags"][command]
    assert set(INTERFACE["flags"][command]) <= set(flags(out))


@pytest.mark.parametrize("job", ["estimate", "study", "study of full length", "calibrate"])
def test_the_settings_and_their_defaults(no_octave, job):
    compare.assert_holds(jobs.DEFAULTS[job]().run["settings"], INTERFACE["defaults"][job], job)


@pytest.mark.parametrize("job", jobs.JOBS)
def test_the_numbers(octave, job):
    compare.assert_as_released(jobs.JOBS[job](), RESULTS[job], job)


@pytest.mark.parametrize("job", jobs.IMPROVING_JOBS)
def test_the_columns_and_keys_of_results_that_may_improve(job):
    now, released = jobs.IMPROVING_JOBS[job](), RESULTS[job]
    for name, table in released["tables"].items():
        assert list(now["tables"][name]["columns"])[: len(table["columns"])] == [*table["columns"]]
    assert released["facts"]["run"].keys() <= now["facts"]["run"].keys()


@pytest.mark.parametrize("name", [name for name in jobs.ESTIMATORS if name not in TRACKING])
def test_a_saved_estimator_goes_on_as_it_would_have(name):
    compare.assert_as_released(jobs.continued(name), RESULTS[f"saved {name}"], name)


@pytest.mark.parametrize("name", TRACKING)
def test_a_saved_tracking_estimator_goes_on_within_its_error_bars(name):
    """From here on it learns its meters too. "cliques" has states for biases, which it drops."""
    now, released = jobs.continued(name), RESULTS[f"saved {name}"]
    compare.assert_holds(now["facts"], released["facts"], name)
    for table in ("open events", "events"):
        compare.assert_table(now["tables"][table], released["tables"][table], table)
    for table, value, sigma in (
        ("states", "vm_pu", "vm_sigma_pu"),
        ("flows", "p_mw", "p_sigma_mw"),
    ):
        own, theirs = (each["tables"][table]["columns"] for each in (now, released))
        gap = np.subtract(own[value]["sample"], theirs[value]["sample"])
        assert (np.abs(gap) <= 3 * np.hypot(own[sigma]["sample"], theirs[sigma]["sample"])).all()


@pytest.mark.parametrize("name", jobs.ESTIMATORS)
def test_a_saved_estimator_opens_whole(name, tmp_path):
    """Saved again at once, it still has every array of the released file."""
    path = HERE / f"estimators/{name}.npz"
    pydsse.Estimator.load(path, jobs.OWN_METHOD if name == "own" else None).save(tmp_path / "a.npz")
    with np.load(path) as released, np.load(tmp_path / "a.npz") as now:
        assert len(released) > 100
        for key in released.keys() - {"estimator"}:
            np.testing.assert_array_equal(now[key], released[key], err_msg=key)


def test_an_unfinished_study_goes_on_from_where_it_stopped(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(jobs.FEEDER, tmp_path)
    folder, ticks = shutil.copytree(HERE / "study", tmp_path / "study"), []
    resumed = pydsse.run_study(out=folder, resume=True, progress=lambda done, _: ticks.append(done))
    unbroken = pydsse.run_study(**jobs.UNFINISHED_STUDY)
    assert ticks[0] > jobs.STOPPED_AT_TICK
    assert resumed.events["cause"].tolist() == ["switch", "reversed"]
    # Until it stopped, `tracking` and the events were those of the release.
    for table in ("summary", "detection", "traces"):
        own = (getattr(each, table).query("method != 'tracking'") for each in (resumed, unbroken))
        compare.assert_same_rows(*own, RESULTS["study with incidents"]["tables"][table])
    assert resumed.events["start"].equals(unbroken.events["start"])
    assert resumed.incidents["outcome"].equals(unbroken.incidents["outcome"])
    tracked = [each.summary.set_index("method").loc["tracking"] for each in (resumed, unbroken)]
    assert tracked[0]["n_estimates"] == tracked[1]["n_estimates"]
    assert tracked[0]["se_error_mean"] == pytest.approx(tracked[1]["se_error_mean"], rel=0.25)


def test_an_unfinished_sweep_keeps_its_finished_studies(tmp_path):
    folder = shutil.copytree(HERE / "sweep", tmp_path / "sweep")
    with pytest.raises(StoppedError):
        pydsse.run_sweep(out=folder, resume=True, progress=stop_at(3))
    for path in HERE.glob("sweep/unfinished/point-*"):
        assert (folder / "unfinished" / path.name).read_bytes() == path.read_bytes()
    resumed = pydsse.run_sweep(out=folder, resume=True)
    unbroken = pydsse.run_sweep(**jobs.UNFINISHED_SWEEP)
    pd.testing.assert_frame_equal(resumed.table, unbroken.table, check_dtype=False, rtol=1e-4)
