"""One long-lived Octave with MATPOWER on its path."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import psutil

from pydsse.errors import ComputationError
from pydsse.matpower.launch import MARKER, start_octave
from pydsse.matpower.locate import ENVIRONMENT_LOCK, find_matpower, find_octave
from pydsse.resources import OCTAVE_FUNCTIONS

_START_TIMEOUT_S = 60.0


class OctaveLostError(ComputationError):
    """Octave died or stopped answering. The session is closed."""


class OctaveCallError(ComputationError):
    """An Octave function raised an error. The session can go on."""


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def _refuse_restart() -> NoReturn:
    raise OctaveLostError("Octave ended unexpectedly")


class Session(contextlib.AbstractContextManager["Session"]):
    """Use it in a `with` block. Names and paths reach Octave as values, never as code.

    Calls run on a thread of their own, because oct2py swallows Ctrl-C and cannot time out an
    Octave that is frozen.
    """

    def __init__(self) -> None:
        executable, matpower = find_octave(), find_matpower()
        self._octave: Any = None
        self.pid = 0
        self._closing = threading.Lock()
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="octave")
        with ENVIRONMENT_LOCK:  # not as another session's start has changed it
            environment = dict(os.environ)
        self._janitor = subprocess.Popen(
            [sys.executable, "-I", "-S", str(Path(__file__).with_name("janitor.py"))],
            stdin=subprocess.PIPE,
            text=True,
            env=environment,
            start_new_session=True,
        )
        self.folder = Path(tempfile.mkdtemp(prefix="pydsse-"))
        self._tell_janitor("folder", str(self.folder))
        try:
            self._guarded(lambda: self._start(executable), _START_TIMEOUT_S)
            self.call("addpath", OCTAVE_FUNCTIONS)
            versions = self.call("pydsse_setup", matpower, self.folder, nout=2)
        except BaseException:
            self.close()
            raise
        self.octave_version, self.matpower_version = map(str, versions)

    def _start(self, executable: str) -> None:
        try:
            octave = start_octave(executable, self.folder)
        except Exception as error:
            raise OctaveLostError(
                f"{executable} did not start as an Octave ({_first_line(error)})"
            ) from None
        self._octave = octave
        octave.restart = _refuse_restart  # oct2py would silently start one without MATPOWER
        pid = int(octave.feval("getpid"))
        self._tell_janitor("pid", pid)
        self.pid = pid

    def _tell_janitor(self, what: str, value: str | int) -> None:
        with contextlib.suppress(OSError, ValueError):  # it has finished already
            print(what, json.dumps(value), file=self._janitor.stdin, flush=True)

    def _guarded(self, job: Callable[[], Any], timeout_s: float | None) -> Any:
        try:
            return self._thread.submit(job).result(timeout_s)
        except OctaveCallError:
            raise
        except BaseException as error:
            self.close()
            if isinstance(error, TimeoutError):
                raise OctaveLostError(f"Octave gave no answer for {timeout_s:g} s") from None
            if isinstance(error, Exception) and not isinstance(error, OctaveLostError):
                raise OctaveLostError(f"Octave could not be reached ({error})") from None
            raise

    def call(self, name: str, *args: Any, nout: int = 1, timeout_s: float | None = None) -> Any:
        """Call an Octave function. Whatever it prints is dropped."""
        return self._guarded(lambda: self._feval(name, args, nout), timeout_s)

    def _feval(self, name: str, args: tuple[Any, ...], nout: int) -> Any:
        from oct2py import Oct2PyError

        try:
            values = [self._as_value(number, arg) for number, arg in enumerate(args)]
            return self._octave.feval(name, *values, nout=nout, stream_handler=lambda _: None)
        except Oct2PyError as error:
            message = str(error).partition("\nerror: called from")[0]
            if not message.startswith("Octave evaluation error"):
                raise
            raise OctaveCallError(message.partition("\n")[2].removeprefix("error: ")) from None

    def _as_value(self, number: int, arg: Any) -> Any:
        """A path goes as its bytes, because a MAT file would garble any accents in it."""
        if not isinstance(arg, Path):
            return arg
        codes = np.frombuffer(os.fsencode(arg), dtype=np.uint8)
        self._octave.feval("char", codes, store_as=f"path_{number}")
        return self._octave.get_pointer(f"path_{number}")

    def _end_start(self) -> None:
        """Kill an Octave that is still starting, whose process id the janitor lacks."""
        idle = self._thread.submit(int)
        while not self.pid and wait([idle], timeout=0.1).not_done:
            for child in psutil.Process().children(recursive=True):
                with contextlib.suppress(psutil.Error):
                    if child.environ().get(MARKER) == str(self.folder):
                        child.kill()

    def close(self) -> None:
        """End Octave and remove its folders. Safe from any thread, and more than once."""
        with self._closing:
            if self._janitor.stdin and not self._janitor.stdin.closed:
                self._end_start()
                self._janitor.communicate()
                self._thread.shutdown()
                if self._octave is not None:
                    del self._octave.restart
                    with contextlib.suppress(OSError):
                        self._octave.exit()

    def __exit__(self, *_: object) -> None:
        self.close()
