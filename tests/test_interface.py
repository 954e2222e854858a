"""The command line, the public names and the reports."""

import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest

import pydsse
from pydsse.matpower.locate import find_matpower, find_octave
from tests.helpers import EXAMPLES, ROOT, quick_study

COMMANDS = ["study", "estimate", "simulate", "meters", "observe", "calibrate", "fit"]
COMMANDS += ["validate", "powerflow", "place", "doctor"]
NASTY = '=<script>alert("$x^$")</script>, $\\frac'


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_every_help_has_an_example(cli, command):
    code, out, _ = cli(*command.split(), "--help")
    assert code == 0 and re.search(rf"Example:\s+pydsse {command or 'study'}\b", out)


@pytest.mark.parametrize("arguments", [["--help"], ["study", "--help"]])
def test_help_imports_nothing_heavy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "pydsse", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "Usage:" in done.stdout and "typer" in imported
    assert not imported & {"numpy", "oct2py", "pandas", "numba"}


def test_powerflow_place_and_observe(cli):
    assert cli("powerflow", "case33bw", "--out", "v.csv")[0] == 0
    voltages = pd.read_csv("v.csv")
    assert list(voltages) == ["bus", "vm_pu", "va_deg"]
    assert voltages["vm_pu"].min() == pytest.approx(0.91309048, abs=1e-8)
    assert cli("powerflow", "case33bw", "--out", "v.csv")[0] == 2
    assert cli("place", "case33bw", "--existing", 1, "--forbidden", "2,3", "--out", "p.csv")[0] == 0
    assert set(pd.read_csv("p.csv")["bus"]) & {1, 2, 3} == {1}
    code, out, _ = cli("observe", "case33bw", EXAMPLES / "snapshot.csv")
    assert code == 0 and "is observable" in out and "Critical sets" in out
    pd.read_csv(EXAMPLES / "snapshot.csv")[:20].to_csv("few.csv")
    code, out, _ = cli("observe", "case33bw", "few.csv")
    assert code == 1 and "Add these meters" in out


def test_the_repeats_of_a_flag_that_takes_a_list_add_up(cli):
    brief = "--duration 3 --truth python --plan full --plan reduced"
    flags = "--every 1 --method aged --method static,proposed --scada-period 1 --scada-period 2"
    assert cli("study", *brief.split(), *flags.split(), "--out", "r")[0] == 0
    summary = pd.read_csv("r/summary.csv")
    assert set(summary["method"]) == {"aged", "static", "proposed"}
    assert set(summary["plan"]) == {"full", "reduced"} and set(summary["scada_period_s"]) == {1, 2}
    code, _, errors = cli("simulate", "case33bw", *brief.split())
    assert code == 2 and "Give one --plan" in errors
    flags = "--existing 1 --existing 18,33 --forbidden 17 --forbidden 2,32"
    assert cli("place", "case33bw", *flags.split(), "--out", "p.csv")[0] == 0
    assert set(pd.read_csv("p.csv")["bus"]) & {1, 2, 17, 18, 32, 33} == {1, 18, 33}


def test_doctor_honours_the_users_octave_and_matpower(octave, cli, tmp_path, monkeypatch):
    own = tmp_path / "Zoë's tools"
    own.mkdir()
    (own / "octave").symlink_to(find_octave())
    (own / "matpower").mkdir()
    for part in find_matpower().iterdir():
        if part.name != "mptest":
            (own / "matpower" / part.name).symlink_to(part)
    # This copy gives a version of its own, which shows that Octave runs it and no other.
    shutil.copytree(find_matpower() / "mptest/lib", own / "matpower/mptest/lib")
    source = (find_matpower() / "lib/mpver.m").read_text("utf-8")
    marked = re.sub(r"('Version',\s*')[^']+", r"\g<1>8.99", source, count=1)
    (own / "matpower/mptest/lib/mpver.m").write_text(marked, "utf-8")
    monkeypatch.setenv("OCTAVE_EXECUTABLE", str(own / "octave"))
    monkeypatch.setenv("MATPOWER_DIR", str(own / "matpower"))
    code, out, _ = cli("doctor")
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert code == 0 and "check case33bw: agrees" in lines
    assert f"Octave {octave.octave_version} at {own}/octave" in lines
    assert f"MATPOWER 8.99 at {own}/matpower" in lines
    monkeypatch.setenv("MATPOWER_DIR", str(own))
    code, out, err = cli("doctor")
    assert code == 1 and "holds lib/ and data/" in err
    assert re.search(r"^MATPOWER +missing$", out, re.MULTILINE) and "agrees" not in out
    monkeypatch.delenv("MATPOWER_DIR")
    monkeypatch.setenv("OCTAVE_EXECUTABLE", shutil.which("false"))
    code, _, err = cli("doctor")
    assert code == 1 and "did not start as an Octave" in err


def assert_safe_report(folder, figures, own_scripts=0):
    page = (folder / "report.html").read_text("utf-8")
    assert page.count("<script") == page.count("</script") == own_scripts
    assert "<script>alert" not in page and "&lt;script&gt;" in page
    assert not re.search(r'(src|href)="http', page)
    assert figures and page.count("data:image/png") == len(figures)
    for name in figures:
        assert (folder / f"figures/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (folder / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")


def test_names_stay_text_in_a_studys_report(feeder, tmp_path):
    own = pydsse.Method(NASTY, lambda readings: 4 * readings.sigma**2)
    methods = ["ideal", "traditional", "proposed", "linear", own]
    case = feeder.case.to_dict() | {"name": NASTY}
    result = quick_study(case=case, method=methods, scada_period_s="1,2", faults=[{}], out=tmp_path)
    figures = result.figures()
    assert {
        "j_synchronised",
        "j_weights",
        "cumulative_error",
        "feeder",
        "roc",
        "truncation",
    } <= set(figures)
    assert_safe_report(tmp_path, figures)
    assert pd.read_csv(tmp_path / "summary.csv")["method"].iloc[-1] == "'" + NASTY


def test_names_stay_text_in_an_estimates_report(tmp_path):
    table = pd.read_csv(EXAMPLES / "series.csv").query("kind == 'vm' or bus == 1")
    result = pydsse.estimate("case33bw", table.assign(meter=NASTY), pseudo=True, out=tmp_path)
    assert set(result.figures()) == {
        "voltage_profile",
        "feeder",
        "checks",
        "ages",
        "voltages",
        "loading",
    }
    assert_safe_report(tmp_path, result.figures(), 3)  # the explorer's data, plots and code
    assert pd.read_csv(tmp_path / "meters.csv")["meter"][0] == "'" + NASTY
