"""The commands and code in the manual, and the installed package."""

import ast
import doctest
import inspect
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from itertools import pairwise
from pathlib import Path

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
from tests.helpers import EXAMPLES, ROOT, needs_pandapower

pytestmark = pytest.mark.usefixtures("octave")
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "matpower_cases/README.md", *sorted(DOCS.rglob("*.md"))]
GUIDES = sorted(DOCS.glob("guides/*.md"))
#: The one other guide needs data that do not come with pydsse. docs/pictures.py runs that.
SELF_CONTAINED = [page for page in GUIDES if page.stem != "real-feeder"]
BLOCK = re.compile(r"```(\w+)\n(.*?)```", re.DOTALL)
#: What may differ between machines: rounding errors, the solvers' versions, and a table's rule.
INCIDENTAL = re.compile(r"\d\.\de-(09|08|[1-9]\d)|0\.0e\+00|(MATPOWER|dss-python) [\d.]+|─+")


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


def run_line(cli, line):
    program, *arguments = shlex.split(line)
    if program == "head":
        _, count, file = arguments
        return "".join(Path(file).read_text("utf-8").splitlines(keepends=True)[: int(count)])
    exit_code, out, errors = cli(*arguments)
    assert (program, exit_code) == ("pydsse", 0), line + errors
    return errors + out


def shows(shown, printed):
    """As in a doctest, `...` stands for any text, and the amount of white space does not count."""
    shown, printed = (INCIDENTAL.sub("~", text) for text in (shown, printed))
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    return doctest.OutputChecker().check_output(shown, printed, flags)


@pytest.mark.parametrize("page", [ROOT / "README.md", *SELF_CONTAINED], ids=lambda page: page.stem)
def test_the_manual_runs_and_prints_what_it_shows(cli, capsys, tmp_path, page):
    """A `text` block is the output of the block before it, and must show any warning.

    A `matlab` or `toml` block is saved under the last name in backticks before it. Blocks marked
    `sh` install, test or take minutes, and are not run.
    """
    if page.stem == "pandapower":
        needs_pandapower()
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    text, names, printed = page.read_text("utf-8"), {}, ""
    for file, content in re.findall(r"`([\w.]+)`[^`]*```(?:matlab|toml)\n(.*?)```", text, re.S):
        Path(file).write_text(content, "utf-8")
    blocks = BLOCK.findall(text)
    for (language, code), (_, following) in pairwise([*blocks, ("", "")]):
        if language == "python":
            exec(code, names)
            printed = capsys.readouterr().out
        elif language == "bash":
            printed = "".join(run_line(cli, line) for line in code.splitlines())
            assert printed.count("warning:") == following.count("warning:"), printed
        elif language == "text":
            assert shows(code, printed), f"{page.name} should now show:\n{printed}"
        else:
            assert language in ("sh", "matlab", "toml")
    assert printed


def test_output_that_has_changed_is_noticed():
    assert shows("gap 3.6e-13\n...\nfound 85\n", "gap  1.0e-12\nmore\nfound 85\n")
    assert not shows("found 85\n...\n", "found 86\nmore\n")
    assert not shows("gap 3.6e-13\n", "gap 3.6e-05\n")


def test_every_guide_has_output_and_a_picture():
    texts = {page.name: page.read_text("utf-8") for page in GUIDES}
    assert texts
    assert [name for name, text in texts.items() if "```text" not in text or "![" not in text] == []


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
        20,
        54,
        8,
    ]


def anchors(page):
    """As GitHub and the site both make them of the headings."""
    headings = re.findall(r"^#{1,3} (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor of each link and picture."""
    found = re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / to).resolve() if to else page, anchor) for to, anchor in found]


def test_links_lead_somewhere():
    found = [(page, to, anchor) for page in PAGES for to, anchor in links(page)]
    assert any(anchor for _, _, anchor in found)
    assert [
        (str(page.relative_to(ROOT)), to.name, anchor)
        for page, to, anchor in found
        if not to.exists() or (anchor and anchor not in anchors(to))
    ] == []


def test_the_index_lists_every_page_and_every_picture_is_used():
    listed = {to for to, _ in links(DOCS / "index.md")}
    assert set(DOCS.rglob("*.md")) - listed == {DOCS / "index.md"}
    used = {to for page in PAGES for to, _ in links(page)}
    assert {*DOCS.rglob("*.png"), *DOCS.rglob("*.csv")} - used == set()


def test_references_to_the_source_name_definitions_that_exist():
    places = [found for p in PAGES for found in re.findall(r"`([\w/]+\.py):(\w+)`", prose(p))]
    assert len(places) > 25

    def defines(file, name):
        nodes = ast.walk(ast.parse(file.read_text("utf-8"))) if file.exists() else []
        return any(isinstance(n, ast.FunctionDef | ast.ClassDef) and n.name == name for n in nodes)

    assert [
        (file, name) for file, name in places if not defines(ROOT / "pydsse" / file, name)
    ] == []


def test_no_two_classes_have_the_same_name():
    sources = (path.read_text("utf-8") for path in (ROOT / "pydsse").rglob("*.py"))
    names = pd.Series([n for text in sources for n in re.findall(r"^class (\w+)", text, re.M)])
    assert len(names) > 100 and names[names.duplicated()].tolist() == []


def test_every_setting_is_in_the_reference():
    page = (DOCS / "reference/settings.md").read_text("utf-8")
    for section in (StudySettings, GrossError, Incident, WorldSettings):
        assert [key for key in section.model_fields if f"`{key}`" not in page] == []


def test_every_public_name_is_in_the_reference():
    page = (DOCS / "reference/python.md").read_text("utf-8")
    for name in set(pydsse.__all__) - {"__version__"}:
        assert getattr(pydsse, name).__doc__ and re.search(rf"`{name}\b", page), name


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
