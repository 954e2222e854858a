import gc
import os

import pytest
from hypothesis import settings

import pydsse
from pydsse.cli.main import main
from pydsse.cli.memory import keep_freed_memory
from pydsse.grid.build import build_network
from pydsse.io.cases.loading import load_case
from pydsse.matpower.session import Session

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")
gc.set_threshold(100_000)  # as the command does, since compiling makes millions of objects
keep_freed_memory()


@pytest.fixture(scope="session")
def octave():
    """One session for the tests that need MATPOWER. In CI they fail rather than skip."""
    try:
        session = Session()
    except pydsse.OctaveMissingError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))
    with session:
        yield session


@pytest.fixture(scope="session")
def network_of(octave):
    return lambda name: build_network(load_case(name, octave))


@pytest.fixture(scope="session")
def feeder():
    return build_network(load_case("case33bw"))


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder; returns its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return ended.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def no_octave(monkeypatch):
    monkeypatch.delenv("OCTAVE_EXECUTABLE", raising=False)
    monkeypatch.setenv("PATH", "")
