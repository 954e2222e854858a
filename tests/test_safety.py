"""No command changes an input, or removes a file that pydsse did not write."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from scipy.io import savemat

import pydsse
from pydsse.io.output import folders
from tests.helpers import EXAMPLES, changed
from tests.release import jobs

STUDY = ("--duration", 3, "--scada-period", 2, "--truth", "python", "--method", "aged")
SNAPSHOT = ("estimate", "case33bw", EXAMPLES / "snapshot.csv")


def content(folder="."):
    return {
        str(p.relative_to(folder)): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()
    }


def make(*names):
    for path in map(Path, names):
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"mine: {path}")


@pytest.mark.parametrize(
    ("source", "name", "command"),
    [
        ("snapshot.csv", "meters.csv", "estimate case33bw meters.csv --out ."),
        (
            "meters.csv",
            "meters.csv",
            f"estimate case33bw {EXAMPLES}/stream.csv --meters meters.csv --out .",
        ),
        ("snapshot.csv", "a.csv", "observe case33bw a.csv --out ./a.csv"),
        ("snapshot.csv", "a.csv", "observe case33bw a.csv --out link.csv"),
        ("series.csv", "a.csv", "fit a.csv --out a.csv"),
        ("stream.csv", "a.csv", "meters a.csv --out a.csv"),
        ("series.csv", "m-meters.csv", "calibrate case33bw m-meters.csv --out m.m"),
        ("plan.csv", "meters.csv", "study --plan full,meters.csv --out ."),
        ("plan.csv", "truth.csv", "simulate case33bw --plan truth.csv --out ."),
        *(
            ("snapshot.csv", "c.m", f"{job} c --out c.m")
            for job in ("powerflow", "place", "validate")
        ),
        ("snapshot.csv", "c.m", f"calibrate c.m {EXAMPLES}/series.csv --out c.m"),
    ],
)
def test_no_command_replaces_its_input(cli, source, name, command):
    shutil.copy(EXAMPLES / source, name)
    Path("link.csv").symlink_to(name)
    before = content()
    code, _, errors = cli(*command.split(), "--overwrite")
    assert code == 2 and "is an input" in errors and content() == before


def test_overwrite_replaces_the_results_and_nothing_else(cli):
    mine = ("notes.txt", "figures/mine.png", "unfinished/draft.txt", "states.csv.partial")
    make(*mine)
    before = content()
    assert cli("study", *STUDY, "--out", ".")[0] == 0
    assert cli(*SNAPSHOT, "--out", ".")[0] == 2
    assert cli(*SNAPSHOT, "--out", ".", "--overwrite")[0] == 0
    after, listed = content(), json.loads(Path("run.json").read_text("utf-8"))["files"]
    assert {name: after[name] for name in mine} == before
    assert set(after) == {*mine, *listed} and "states.csv" in listed and "summary.csv" not in after


@pytest.mark.parametrize(
    "name", ["checks.csv", "run.json", "figures/feeder.png", "unfinished/settings.json"]
)
def test_a_users_file_with_a_results_name_is_not_replaced(cli, name):
    make(name)
    before = content()
    code, _, errors = cli(*SNAPSHOT, "--out", ".", "--overwrite")
    assert code == 2 and "not listed as a result" in errors and content() == before


def test_the_results_of_the_release_can_be_overwritten(cli):
    assert cli(*SNAPSHOT, "--out", "r")[0] == 0
    run = json.loads(Path("r/run.json").read_text("utf-8"))
    assert {Path(name).stem for name in run.pop("files") if "/" in name} <= set(folders.FIGURES)
    Path("r/run.json").write_text(json.dumps(run))
    for newer in ("events.csv", "violations.csv"):
        Path("r", newer).unlink()
    make("r/summary.csv")
    assert cli(*SNAPSHOT, "--out", "r", "--overwrite")[0] == 0
    assert Path("r/summary.csv").read_text() == "mine: r/summary.csv"
    assert "events.csv" in json.loads(Path("r/run.json").read_text("utf-8"))["files"]


def test_a_failed_run_leaves_the_earlier_results_whole(cli, monkeypatch):
    assert cli(*SNAPSHOT, "--out", "r")[0] == 0
    before, table = content("r"), pd.read_csv(EXAMPLES / "snapshot.csv")
    table.assign(value=table["value"].where(table["kind"] == "vm", 1e6)).to_csv("wild.csv")
    code, _, errors = cli("estimate", "case33bw", "wild.csv", "--out", "r", "--overwrite")
    assert code == 1 and "earlier results in r are kept" in errors and content("r") == before
    real, moves = Path.replace, []

    def failing(source, target):
        moves.append(target)
        if len(moves) == len(before) + 3:
            raise PermissionError(13, "Permission denied", str(target))
        return real(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    assert cli("estimate", "case33bw", EXAMPLES / "series.csv", "--out", "r", "--overwrite")[0] == 1
    assert content("r") == before


def test_an_estimator_is_not_saved_over_its_meter_list(tmp_path):
    path = shutil.copy(EXAMPLES / "meters.csv", tmp_path)
    with pytest.raises(pydsse.InputError, match="is an input"):
        pydsse.Estimator("case33bw", path, "aged").save(path)
    assert content(tmp_path) == {"meters.csv": (EXAMPLES / "meters.csv").read_bytes()}


@pytest.mark.parametrize("edited", ["case", "plan"])
def test_a_sweep_is_not_resumed_after_an_input_was_edited(tmp_path, edited):
    case, plan = (
        pydsse.load_case("case33bw").to_dict(),
        Path(shutil.copy(EXAMPLES / "plan.csv", tmp_path)),
    )
    savemat(tmp_path / "c.mat", {"mpc": case})
    own = {"case": str(tmp_path / "c.mat"), "plan": str(plan), "sweep": {"seed": [1, 2]}, "jobs": 1}
    own |= {
        "duration_s": 4.5,
        "every_s": 2,
        "scada_period_s": 1,
        "truth": "python",
        "method": "aged",
    }
    with pytest.raises(jobs.StoppedError):
        pydsse.run_sweep(out=tmp_path / "r", progress=jobs.stop_at(1), **own)
    if edited == "case":
        savemat(tmp_path / "c.mat", {"mpc": changed(case, "bus", 5, 2, 0.07)})
    else:
        plan.write_text(plan.read_text("utf-8") + "vm,7,,scada,\n")
    with pytest.raises(pydsse.InputError, match="changed since this sweep began"):
        pydsse.run_sweep(out=tmp_path / "r", resume=True)
    savemat(tmp_path / "c.mat", {"mpc": case})
    shutil.copy(EXAMPLES / "plan.csv", plan)
    assert pydsse.run_sweep(out=tmp_path / "r", resume=True).runs["seed"].tolist() == [1, 2]
