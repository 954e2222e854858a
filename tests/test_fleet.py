"""Many site files at once. Only processes that a test started are killed."""

import json
import os
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import pydsse
from pydsse.api.fleet import feeder, run
from pydsse.api.fleet.sites import named_sites
from pydsse.report.fleet_text import CONCERNS, ranked
from pydsse.workers.local import Lost, on_processes
from tests.helpers import EXAMPLES

pytestmark = pytest.mark.usefixtures("octave")


def write_site(name, readings="snapshot.csv"):
    (folder := Path("sites", name)).mkdir(parents=True)
    shutil.copy(EXAMPLES / readings, folder / "readings.csv")
    (folder / "site.toml").write_text('case = "case33bw"\n[[file]]\npath = "readings.csv"\n')
    return folder / "site.toml"


@pytest.fixture
def ran(monkeypatch):
    """The feeders run in this process, which is quicker, and their names are noted."""
    names = []

    def here(function, tasks, count):
        names.extend(task.folder.name for task in tasks.values())
        yield from ((number, function(task)) for number, task in tasks.items())

    monkeypatch.setattr(run, "on_processes", here)
    return names


def test_a_failure_stops_no_other_feeder_and_resume_skips_what_is_done(cli, ran):
    sites = [write_site("a", "series.csv"), write_site("=<b>#1"), write_site("c")]
    sites[2].with_name("readings.csv").write_text("Dear all\n")
    code, out, errors = cli("estimate", *sites, "--out", "r", "--method", "wls", "--every", 4)
    assert code == 1 and "1 of the feeders failed" in errors and "1. c: no results" in out
    table = pd.read_csv("r/fleet.csv").set_index("feeder")
    assert table.index.tolist() == ["c", "'=<b>#1", "a"] and "readings.csv" in table["detail"]["c"]
    assert "P at bus 6 towards 7" in table["detail"].iloc[1]
    alone = pydsse.estimate(sites[0], method="wls", every_s=4).states["vm_pu"]
    assert pd.read_csv("r/feeders/a/states.csv")["vm_pu"].tolist() == pytest.approx(alone.tolist())
    assert table["lowest_vm_pu"]["a"] == pytest.approx(alone.min())
    page = Path("r/report.html").read_text("utf-8")
    assert "<b>" not in page and 'href="feeders/%3D%3Cb%3E%231/report.html"' in page

    assert "results already" in cli("estimate", "sites", "--out", "r")[2]
    assert "method = wls" in cli("estimate", "sites", "--out", "r", "--resume", "--every", 4)[2]
    assert "job = estimate" in cli("calibrate", "sites", "--out", "r", "--resume")[2]
    shutil.copy(EXAMPLES / "snapshot.csv", sites[2].with_name("readings.csv"))
    again = ("estimate", "sites", "--out", "r", "--method", "wls", "--every", 4, "--resume")
    assert cli(*again)[0] == 0 and ran[3:] == ["c"]
    assert json.loads(Path("r/run.json").read_text())["n_kept"] == 2


def test_an_interrupted_fleet_goes_on_and_a_changed_input_runs_again(cli, ran):
    sites = [write_site(name) for name in "abc"]

    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pydsse.run_fleet("calibrate", sites, out="r", progress=interrupt)
    assert "unfinished run" in cli("calibrate", "sites", "--out", "r")[2]
    assert Path("r/feeders/a/mended-meters.csv").exists()
    shutil.copy(EXAMPLES / "series.csv", sites[0].with_name("readings.csv"))
    table = pydsse.run_fleet("calibrate", "sites", out="r", resume=True).table
    assert ran[3:] == ["a", "c"] and not Path("r/feeders/a/mended-meters.csv").exists()
    assert table[["feeder", "n_changes"]].to_numpy().tolist() == [["b", 1], ["c", 1], ["a", 0]]


@pytest.mark.filterwarnings("ignore::UserWarning:distributed")
def test_a_crosscheck_on_dask_with_a_fault_of_our_own(cli, monkeypatch):
    import distributed

    sites, real = [write_site(name) for name in "ab"], feeder.crosscheck
    monkeypatch.setattr(
        feeder, "crosscheck", lambda site, **own: real(site, **own) if "a" in site.parts else 1 / 0
    )
    local = {"processes": False, "dashboard_address": None, "host": "127.0.0.1", "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=1, silence_logs=40, **local) as cluster:
        flags = "--scheduler", cluster.scheduler_address, "--hold", "vm 18", "--out", "r"
        assert cli("crosscheck", *sites, *flags)[0] == 1
    failed, checked = pd.read_csv("r/fleet.csv").to_dict("records")
    assert "ZeroDivisionError" in failed["detail"] and failed["status"] == "failed"
    assert (checked["n_predicted"], checked["n_unclear"], checked["status"]) == (1, 1, "attention")


def test_a_process_that_dies_costs_only_its_own_task():
    tasks = dict(enumerate(["1", "__import__('os')._exit(1)", "3", "__import__('os').getpid()"]))
    found = dict(on_processes(eval, tasks, 2))
    assert isinstance(found[1], Lost) and (found[0], found[2]) == (1, 3) and found[3] != os.getpid()


def test_feeders_are_ranked_by_their_gravest_concern():
    blank = {own.column: 0 for own in CONCERNS["estimate"]} | {"detail": ""}
    given = {
        "fine": {},
        "many events": {"n_events": 9, "n_warnings": 1},
        "violation": {"n_likely_violations": 1},
        "event": {"n_events": 1},
    }
    rows = [{"feeder": name} | blank | own for name, own in given.items()]
    table = ranked("estimate", [*rows, {"feeder": "lost", "error": "no file"}])
    assert table["feeder"].tolist() == ["lost", "violation", "many events", "event", "fine"]
    assert table["attention"][2] == "9 events, a warning" and table["status"][4] == "ok"
    assert ranked("estimate", [{"feeder": "lost", "error": "no file"}])["n_events"].isna().all()


def test_feeders_with_like_names_get_those_of_their_folders(tmp_path):
    files = ["n/1/site.toml", "s/1/site.toml", "s/Mill.toml", "n/mill.toml", "s/2.toml", "s/2.toml"]
    named = named_sites([tmp_path / own for own in files], tmp_path / "out")
    assert list(named) == ["n-1", "s-1", "s-Mill", "n-mill", "2"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["sites/a/site.toml", "b.toml", "more.csv"], "more.csv is no site file"),
        (["sites", "--meters", "m.csv"], "--meters belongs to one feeder"),
        (["sites", "--confidence", 2], "confidence"),
        (["sites", "--method", "wlss"], "Did you mean"),
        (["sites", "--jobs", 0], "jobs"),
        (["sites", "--resume"], "needs the fleet's folder"),
        (["sites", "--resume", "--out", "r"], "holds no fleet"),
        (["sites", "--out", "mine"], "feeders exists, and is no result"),
        (["case33bw", "sites/a/readings.csv", "--jobs", 2], "are for a fleet"),
    ],
)
def test_a_slip_is_refused_before_any_work(cli, ran, arguments, words):
    write_site("a")
    Path("mine/feeders").mkdir(parents=True)
    code, _, errors = cli("estimate", *arguments)
    assert code == 2 and re.search(words, errors) and not ran
