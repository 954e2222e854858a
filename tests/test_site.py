"""A site file stands for the case, the readings, the meter list and the settings in every job."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import pydsse
from tests.helpers import EXAMPLES

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
CASE, NAMES = "case11_services", ("ami", "pmu", "scada")
SITE = f"""case = "{CASE}"
meters = "data/meters.csv"
method = "aged"
every = 300
events = false
[[file]]
path = "data/*.csv"
[[file]]
path = 'data\\pmu.csv'
good = [1]
"""


@pytest.fixture
def site(tmp_path):
    """The example's exports, with flags that cannot be read without it."""
    shutil.copytree(
        EXAMPLES / "exports", data := tmp_path / "feeder/data", ignore=lambda *_: ["site.toml"]
    )
    (data / "pmu.csv").write_text(
        (data / "pmu.csv").read_text().replace("Good", "1").replace("Bad", "192")
    )
    (path := data.with_name("site.toml")).write_text(SITE)
    return path


@pytest.fixture(scope="module")
def plain():
    files = [EXAMPLES / "exports" / f"{name}.csv" for name in NAMES]
    own = {"meters": files[0].with_stem("meters"), "method": "aged", "events": False}
    return pydsse.estimate(CASE, files, every_s=300, **own)


def test_it_gives_the_result_of_the_arguments_and_keeps_the_layouts(site, plain, cli, tmp_path):
    pd.testing.assert_frame_equal(pydsse.estimate(site).states, plain.states)
    assert cli("estimate", site, "--every", 600, "--out", tmp_path / "out")[0] == 0
    run = json.loads((tmp_path / "out/run.json").read_text("utf-8"))
    assert (run["method"], run["settings"]["events"], run["settings"]["every_s"]) == (
        "aged",
        False,
        600,
    )
    ami, pmu, scada = run["layouts"]
    assert (ami["stamp"], pmu["good"], pmu["time_format"]) == ("end", ["1"], "ms")
    assert (scada["separator"], scada["decimal"], scada["timezone"]) == (";", "comma", "UTC")


@pytest.mark.parametrize(
    "command",
    [
        "observe",
        "crosscheck --hold FDR.P",
        "calibrate",
        "meters",
        "powerflow",
        "place",
        "place --add 1",
    ],
)
def test_every_command_takes_it(site, cli, command):
    name, *flags = command.split()
    code, _, errors = cli(name, site, *flags)
    assert code == 0, errors


def test_so_do_the_functions(site, octave):
    assert pydsse.validate(site)["status"].item() == "agrees"
    assert pydsse.load_case(site).name == CASE
    assert len(pydsse.fit_loads(site)) == len(pydsse.fit_loads(site, case=CASE)) > 0
    assert len(pydsse.simulate(site, duration_s=0.1, truth="python").readings)


def test_an_estimator_reads_the_sites_files_by_their_layouts_also_after_loading(site, plain):
    pydsse.Estimator(site).save(saved := site.with_name("live.npz"))
    found = pydsse.Estimator.load(saved).update([site.parent / f"data/{n}.csv" for n in NAMES])
    pd.testing.assert_frame_equal(found.states, plain.states, atol=1e-8)


def test_the_draft_is_a_site_that_reads_the_same(plain, cli):
    files = [EXAMPLES / "exports" / f"{name}.csv" for name in NAMES]
    code, said, _ = cli("meters", *files, "--out", "new/meters.csv", "--case", CASE)
    assert code == 0 and "from 2026-03-18 14:00:00+00:00 to" in said and "in steps of 60 s" in said
    shutil.copy(EXAMPLES / "exports/meters.csv", "new")
    found = pydsse.estimate("new/site.toml", method="aged", every_s=300, events=False)
    pd.testing.assert_frame_equal(found.states, plain.states)
    Path("new/site.toml").write_text("# mine")
    assert "left as it is" in cli("meters", *files, "--out", "new/meters.csv", "--overwrite")[1]
    assert Path("new/site.toml").read_text() == "# mine"


def test_its_files_are_never_overwritten(site, cli):
    code, _, errors = cli("observe", site, "--out", site.parent / "data/ami.csv", "--overwrite")
    assert code == 2 and "is an input" in errors


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("method", "methode", "'methode', which is not known. Did you mean 'method'"),
        ("good =", "god =", r"under 'data.*pmu\.csv'.*\n  god: .*Did you mean 'good'"),
        (
            "good = [1]",
            "time = 'Timestmp'",
            "'Timestmp' under time, but .*Did you mean 'Timestamp'",
        ),
        ("good = [1]", "timezone = 'Paris'", "timezone: Unknown time zone 'Paris'"),
        ("good = [1]", "", r"path = \"data\\\\pmu\.csv\"\n  good = "),
        ("data/*.csv", "data/*.txt", r"names 'data/\*\.txt', but no such file"),
        ('[[file]]\npath = "data/*.csv"\n[[file]]', "[file]", "in double brackets"),
        (f'case = "{CASE}"', "", "names no case"),
        ("every = 300", "hindsight = 'no'", "hindsight must be true or false"),
    ],
)
def test_a_slip_in_it_is_named(site, old, new, words):
    site.write_text(SITE.replace(old, new))
    with pytest.raises(pydsse.InputError, match=words):
        pydsse.estimate(site)
