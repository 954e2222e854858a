"""What commit a48f15e released still holds: its names, flags, columns, numbers and stored files.

Later versions may add arguments, flags, settings, keys, files and trailing columns. These tests
use only the public API and the command line. tests/release/README.md describes the fixtures.
"""

import dataclasses
import io
import json
import lzma
import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest

import pydsse
from tests.release import compare, jobs
from tests.release.compare import FITTED, assert_holds, assert_same_rows, assert_table
from tests.release.jobs import HERE, SERIES, SNAPSHOT

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")

INTERFACE = json.loads((HERE / "interface.json").read_text("utf-8"))
RESULTS = json.loads(lzma.decompress((HERE / "results.json.xz").read_bytes()))


def assert_as_released(outcome, job, tolerance=None):
    compare.assert_as_released(outcome, RESULTS[job], job, tolerance)


def test_the_public_names():
    assert set(INTERFACE["names"]) <= set(pydsse.__all__)
    assert [name for name in INTERFACE["names"] if not hasattr(pydsse, name)] == []


@pytest.mark.parametrize("name", INTERFACE["arguments"])
def test_the_arguments(name):
    compare.assert_arguments(jobs.arguments(getattr(pydsse, name)), INTERFACE["arguments"][name])


@pytest.mark.parametrize(
    ("name", "bases"),
    [
        ("PydsseError", {Exception}),
        ("InputError", {Exception, ValueError, "PydsseError"}),
        ("NotObservableError", {Exception, ValueError, "PydsseError", "InputError"}),
        ("OctaveMissingError", {Exception, ValueError, "PydsseError", "InputError"}),
        ("ComputationError", {Exception, "PydsseError"}),
        ("DivergedError", {Exception, "PydsseError", "ComputationError"}),
        ("PydsseWarning", {Exception, UserWarning}),
    ],
)
def test_the_exception_hierarchy(name, bases):
    own = getattr(pydsse, name)
    others = [n for n in INTERFACE["names"] if n.endswith(("Error", "Warning")) and n != name]
    found = {n for n in others if issubclass(own, getattr(pydsse, n))}
    found |= {base for base in (Exception, ValueError, UserWarning) if issubclass(own, base)}
    assert found == bases


def test_a_method_is_a_frozen_dataclass():
    def parts(method):
        return method.name, method.variance, method.step_two, method.detector

    first, second = jobs.random_walk, jobs.meter_only
    plain, whole = pydsse.Method("mine", first), pydsse.Method("mine", first, second, "cme")
    assert parts(plain) == ("mine", first, None, "largest")
    assert parts(whole) == ("mine", first, second, "cme")
    assert whole == pydsse.Method(name="mine", variance=first, step_two=second, detector="cme")
    assert dataclasses.replace(plain, step_two=second, detector="cme") == whole != plain
    with pytest.raises(dataclasses.FrozenInstanceError):
        plain.name = "other"
    with pytest.raises(pydsse.InputError, match="chi2"):
        dataclasses.replace(plain, detector="chi2")


def test_a_replaced_variance_is_the_one_that_is_used():
    replaced = dataclasses.replace(
        pydsse.Method("mine", jobs.random_walk), variance=jobs.meter_only, detector="cme"
    )
    own, static = (pydsse.estimate("case33bw", SERIES, method=m) for m in (replaced, "static"))
    assert (own.run["method"], own.run["detector"]) == ("mine", "cme")
    for name in ("states", "checks"):
        released = RESULTS["series by static"]["tables"][name]
        assert_same_rows(getattr(own, name), getattr(static, name), released)


def test_what_a_variance_model_is_given():
    given = []

    def variance(held):
        given.append(held)
        return held.sigma**2

    result = pydsse.estimate("case33bw", SERIES, method=pydsse.Method("mine", variance))
    count = len(result.meters)
    assert given
    for held in given:
        assert isinstance(held, pydsse.HeldReadings)
        assert held.value.shape == held.sigma.shape == held.age_s.shape == (len(held.value), count)
        assert held.stationary_variance.shape == held.theta.shape == held.is_angle.shape == (count,)
        assert held.is_angle.dtype == bool and not held.is_angle.any()
        # The first reading is the source's voltage, which does not drift.
        np.testing.assert_allclose(held.theta[1:], 0.0125, rtol=1e-9, atol=0)


def test_the_types_of_the_results():
    """The numbers of these attributes are pinned below, and their figures' files as well."""
    brief = {"duration_s": 1.5, "scada_period_s": 1, "plan": "full", "truth": "python"}
    case = pydsse.load_case("case33bw")
    estimate, study = pydsse.estimate(case, SNAPSHOT), pydsse.run_study(method="aged", **brief)
    assert isinstance(case, pydsse.Case) and not case.bus.flags.writeable
    assert isinstance(estimate, pydsse.EstimateResult) and isinstance(study, pydsse.StudyResult)
    assert isinstance(pydsse.observe(case, SNAPSHOT), pydsse.Observation)
    assert isinstance(pydsse.simulate(case, **brief), pydsse.DataSet)
    assert callable(estimate.figures()["voltage_profile"].savefig)
    assert callable(study.figures()["feeder"].savefig)


@pytest.mark.parametrize("command", jobs.COMMANDS)
def test_the_flags(cli, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "250")
    code, out, _ = cli(*command.split(), "-h")
    assert code == 0 and "--help" in INTERFACE["flags"][command]
    assert set(INTERFACE["flags"][command]) <= set(jobs.flags(out))


@pytest.mark.parametrize("job", jobs.DEFAULTS)
def test_the_settings_and_their_defaults(no_octave, job):
    assert_holds(jobs.DEFAULTS[job]().run["settings"], INTERFACE["defaults"][job], job)


@pytest.mark.parametrize("job", jobs.JOBS)
def test_the_numbers(job):
    assert_as_released(jobs.JOBS[job](), job, FITTED if job == "fit_loads" else None)


@pytest.mark.parametrize("command", jobs.COMMAND_LINES)
def test_the_files_that_a_command_writes(cli, tmp_path, command):
    (tmp_path / "out").mkdir()
    assert cli(*jobs.COMMAND_LINES[command])[0] == 0
    outcome = jobs.folder_outcome(tmp_path / "out")
    assert_as_released(outcome, f"pydsse {command}")
    if command in ("study", "estimate", "simulate"):
        assert outcome["facts"]["run"]["format_version"] == 1


def test_the_file_that_validate_writes(octave, cli):
    assert cli("validate", "case33bw", "--out", "v.csv")[0] == 0
    table = pd.read_csv("v.csv")
    released = "case buses status voltage_gap_pu flow_gap_pu loss_gap_pu min_vm_pu losses_mw notes"
    assert list(table)[:9] == released.split()
    assert table[["case", "buses", "status"]].to_numpy().tolist() == [["case33bw", 33, "agrees"]]


def test_the_file_that_fit_writes(cli, tmp_path):
    jobs.ou_record().to_csv("record.csv", index=False)
    assert cli("fit", "record.csv", "--out", "loads.toml")[0] == 0
    now, released = (
        pd.DataFrame(tomllib.loads((folder / "loads.toml").read_text("utf-8"))["loads"])
        for folder in (tmp_path, HERE)
    )
    assert len(released) == 4
    assert_table(jobs.digest(now), jobs.digest(released), "loads.toml", FITTED)


@pytest.mark.parametrize("name", jobs.UNFINISHED_STUDIES)
def test_an_unfinished_study_resumes(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    shutil.copy(HERE / "feeder.mat", tmp_path)
    folder = shutil.copytree(HERE / name, tmp_path / name)
    resumed = pydsse.run_study(out=folder, resume=True)
    unbroken = pydsse.run_study(**jobs.UNFINISHED_STUDIES[name])
    assert resumed.summary["method"].tolist() == jobs.UNFINISHED_STUDIES[name]["method"]
    assert (resumed.summary["n_estimates"] > 0).all() and not resumed.summary["n_failed"].any()
    for table in ("summary", "detection", "roc", "traces", "meters"):
        released = RESULTS["study"]["tables"][table]
        assert_same_rows(getattr(resumed, table), getattr(unbroken, table), released)
    assert (folder / "run.json").exists() and not (folder / "unfinished").exists()


def test_an_unfinished_sweep_resumes(cli, tmp_path):
    folder = shutil.copytree(HERE / "sweep", tmp_path / "sweep")
    assert cli("study", "--resume", "--out", folder)[0] == 0
    assert not (folder / "unfinished").exists()
    assert_as_released(jobs.folder_outcome(folder), "sweep")
    unbroken = pydsse.run_sweep(**jobs.UNFINISHED_SWEEP)
    assert isinstance(unbroken, pydsse.SweepResult)
    for file, table in (("sweep.csv", unbroken.table), ("runs.csv", unbroken.runs)):
        table = pd.read_csv(io.StringIO(table.to_csv(index=False)))  # None becomes NaN
        assert_same_rows(pd.read_csv(folder / file), table, RESULTS["sweep"]["tables"][file])


@pytest.mark.parametrize(
    ("file", "studies"), [*zip(jobs.SWEEP_FILES, [24, 36, 54, 8], strict=True)]
)
def test_a_sweeps_settings_file_opens(file, studies):
    """A sweep checks the settings of all its studies before it runs the first."""
    brief = {"duration_s": 4.5, "every_s": 2, "truth": "python", "jobs": 1}
    with pytest.raises(jobs.StoppedError) as stopped:
        pydsse.run_sweep(HERE / "settings" / file, progress=jobs.stop_at(1), **brief)
    assert stopped.value.args == (studies,)
