"""The commands and code in the manual, and the installed package."""

import doctest
import inspect
import re
import shlex
import shutil
import subprocess
import sys
import zipfile

import pandas as pd
import pytest

import pydsse
from pydsse.io.toml import read_toml
from pydsse.settings.schema import (
    EstimatorSettings,
    GrossError,
    Incident,
    StudySettings,
    WorldSettings,
)
from pydsse.study.sweep import expand
from tests.helpers import EXAMPLES, ROOT

pytestmark = pytest.mark.usefixtures("octave")
PAGES = [ROOT / "README.md", ROOT / "matpower_cases/README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md", "docs/api.md"])
def test_the_manual_runs(cli, tmp_path, page):
    """Blocks marked `sh` install and test, and are left to CI."""
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    blocks = re.findall(r"```(bash|python)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert blocks
    names = {}
    for language, code in blocks:
        if language == "python":
            exec(code, names)
            continue
        for line in code.splitlines():
            program, *arguments = shlex.split(line)
            exit_code, _, errors = cli(*arguments)
            assert (program, exit_code, errors) == ("pydsse", 0, ""), line


def public_functions():
    found = {name: getattr(pydsse, name) for name in pydsse.__all__}
    found = {name: each for name, each in found.items() if inspect.isfunction(each)}
    methods = {f"Estimator.{n}": getattr(pydsse.Estimator, n) for n in ("update", "save", "load")}
    return found | methods | {"Estimator": pydsse.Estimator, "Method": pydsse.Method}


@pytest.mark.parametrize("name", public_functions())
def test_the_arguments_are_documented_and_the_example_runs(name, tmp_path, monkeypatch):
    function = public_functions()[name]
    described = " ".join(re.findall(r"^    \**([\w, ]+):", inspect.getdoc(function), re.MULTILINE))
    arguments = set(inspect.signature(function).parameters) - {"self", "settings"}
    assert arguments and arguments <= set(re.findall(r"\w+", described))
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    examples, names = (
        doctest.DocTestParser().get_examples(function.__doc__),
        {"pydsse": pydsse, "pd": pd},
    )
    assert examples
    for example in examples:
        exec(example.source, names)


def test_every_setting_is_in_a_docstring():
    of_estimate = set(EstimatorSettings.model_fields) - {"loads_left_out"}
    of_study = set(StudySettings.model_fields) - set(EstimatorSettings.model_fields)
    for function, keys in ((pydsse.estimate, of_estimate), (pydsse.run_study, of_study)):
        assert keys and [k for k in keys if not re.search(rf"\b{k}[:,]", function.__doc__)] == []


def test_the_plug_in_example(capsys):
    exec((EXAMPLES / "own_method.py").read_text("utf-8"), {})
    assert "random walk" in capsys.readouterr().out


def test_the_example_sweeps_are_valid():
    assert [len(expand(read_toml(p))) for p in sorted(EXAMPLES.glob("sweeps/*"))] == [
        24,
        36,
        30,
        15,
        54,
        8,
    ]


def test_links_lead_somewhere():
    links = [(p, to) for p in PAGES for to in re.findall(r"\]\(([^)#]+)", p.read_text("utf-8"))]
    assert links
    assert [(page.name, to) for page, to in links if not (page.parent / to).exists()] == []


def test_every_setting_is_in_the_reference():
    page = (ROOT / "docs/reference.md").read_text("utf-8")
    for section in (StudySettings, GrossError, Incident, WorldSettings):
        assert [key for key in section.model_fields if f"`{key}`" not in page] == []


def test_the_wheel_runs_a_study_away_from_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "results", "build", "*.egg-info")
    )
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    shipped = {path.relative_to(site) for path in site.glob("pydsse/**/*.*")}
    assert {
        p.relative_to(ROOT) for p in ROOT.glob("pydsse/**/*.py*") if p.suffix != ".pyc"
    } <= shipped
    assert (site / "pydsse/py.typed").exists()
    study = (
        "study --case case33bw_solar --duration 2 --scada-period 1 --method aged --truth matpower"
    )
    check = f"import pydsse.resources as r; assert r.OCTAVE_FUNCTIONS.is_relative_to({str(site)!r})"
    run = f"{check}; from pydsse.cli.main import main; main({study.split()})"
    output = subprocess.check_output([sys.executable, "-c", run], cwd=site, text=True)
    assert "solved all 120 ticks" in output


def test_run_study_is_the_study_command(tmp_path):
    command = [sys.executable, ROOT / "run_study.py", "--scada-period", "-1"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert ended.returncode == 2 and "scada_period_s" in ended.stderr
