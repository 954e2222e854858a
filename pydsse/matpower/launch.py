"""Starts an Octave through oct2py, untouched by the user's folder, variables and own sessions.

oct2py would start it in the current folder, where any `.m` file shadows Octave's own functions,
read its settings from the environment, and pass it a command line that Windows splits wrongly.
"""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

from pydsse.matpower.locate import ENVIRONMENT_LOCK

#: The variable by which an Octave that is still starting can be recognised. It holds its folder.
MARKER = "PYDSSE_SESSION_FOLDER"
_ARGUMENTS = [
    *("--no-gui", "--no-window-system", "--interactive", "--quiet"),
    *("--no-history", "--no-init-file", "--no-line-editing"),
]
_VARIABLES = {"TERM": "dumb", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class _Dormant:
    """Stands for the session `oct2py.octave`, and turns into it when it is first used."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self.__class__ = sys.modules["oct2py"].Oct2Py
        type(self).__init__(self)
        return getattr(self, name)


@contextlib.contextmanager
def _without_settings() -> Iterator[None]:
    """Hide oct2py's variables for a while, and undo its change to TERM."""
    own = {name: value for name, value in os.environ.items() if name.upper().startswith("OCT2PY_")}
    term = os.environ.get("TERM")
    for name in own:
        del os.environ[name]
    try:
        yield
    finally:
        os.environ.pop("TERM", None)
        os.environ.update(own if term is None else own | {"TERM": term})


def _import_oct2py() -> Any:
    """The import starts an Octave for the user. That is put off until they want it."""
    if "oct2py" not in sys.modules:
        refusal = patch("octave_kernel.kernel.OctaveEngine.__init__", side_effect=OSError)
        silence = io.StringIO()
        with refusal, contextlib.redirect_stdout(silence), contextlib.redirect_stderr(silence):
            import oct2py
        oct2py.octave = _Dormant()
    return sys.modules["oct2py"]


def _engine_class(executable: str, folder: Path) -> type:
    from metakernel import REPLWrapper, pexpect
    from octave_kernel.kernel import OctaveEngine

    def in_folder(_: str, *prompts: Any, **options: Any) -> Any:
        environment = os.environ | _VARIABLES | {MARKER: str(folder)}
        # Python warns of any fork beside threads. This child at once becomes Octave.
        warnings.filterwarnings("ignore", r".*use of forkpty\(\)", DeprecationWarning, "pty")
        child = pexpect.spawn(
            executable, _ARGUMENTS, cwd=folder, env=environment, echo=False, codec_errors="ignore"
        )
        try:
            return REPLWrapper(child, *prompts, **options)
        except Exception:
            child.close()
            raise

    class Engine(OctaveEngine):
        def _get_executable(self, executable: str = "") -> str:
            return "octave"  # only a name: `in_folder` starts the program

        def _validate_executable(self, executable: str) -> str:
            return ""

        def _get_temp_dir(self) -> str:
            (folder / "plots").mkdir()
            return str(folder)

        def _create_repl(self) -> Any:
            with patch("octave_kernel.kernel.REPLWrapper", in_folder):
                return super()._create_repl()

        def eval(self, code: str, *arguments: Any, **options: Any) -> Any:
            to_users_folder = f'cd("{Path.cwd().as_posix()}");'
            return super().eval(code.replace(to_users_folder, ""), *arguments, **options)

        def _cleanup(self) -> None:
            """The janitor does that. The base class would delete a file in the user's folder."""

    return Engine


def start_octave(executable: str, folder: Path) -> Any:
    """An `Oct2Py` whose Octave runs in that folder."""
    with ENVIRONMENT_LOCK, _without_settings():
        oct2py = _import_oct2py()
        with patch("oct2py.core.OctaveEngine", _engine_class(executable, folder)):
            return oct2py.Oct2Py(temp_dir=str(folder), load_octaverc=False)
