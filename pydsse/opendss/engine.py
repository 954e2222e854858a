"""One OpenDSS of its own, with a script run and its controls frozen."""

import tempfile
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from pydsse.arrays import Complexes
from pydsse.errors import InputError

INSTALL = "Install it with `pip install dss-python`, which is pydsse's extra [opendss]."
#: OpenDSS's default of 1e-4 leaves voltages 3e-4 pu off. Rounding may not allow the tightest.
_TOLERANCES = (1e-11, 1e-10, 1e-9, 1e-8, 1e-7)
_MOST_ITERATIONS = 200
_QUOTES = (('"', '"'), ("'", "'"), ("[", "]"), ("{", "}"), ("(", ")"))
_SNAPSHOT, _CONTROLS_OFF = 0, -1
#: The contexts of engines that are gone. dss-python keeps them for good, but their circuits can go.
_ABANDONED: list[Any] = []


def quoted(path: Path) -> str:
    """Between delimiters that the path lacks, so that no part of it is read as a command."""
    for opening, closing in _QUOTES:
        if closing not in str(path) and str(path).isprintable():
            return f"{opening}{path}{closing}"
    raise InputError(f"OpenDSS cannot be given the path {path}. Choose a plainer name.")


class Engine:
    """Its regulators and capacitors stay where the first power flow leaves them."""

    def __init__(self, script: Path) -> None:
        try:
            import dss
        except ImportError:
            raise InputError(f"Only OpenDSS can load {script.name}. {INSTALL}") from None
        self.error: type[Exception] = dss.DSSException
        dss.DSS.AllowChangeDir = False  # or a new context goes back to the folder of the import
        self._own = own = dss.DSS.NewContext()
        own.AllowForms = own.AllowEditor = own.AllowDOScmd = False
        weakref.finalize(self, _ABANDONED.append, own)
        while _ABANDONED:
            _ABANDONED.pop().ClearAll()
        self.circuit: Any = own.ActiveCircuit
        self.version, self.notes = dss.__version__, list[str]()
        with tempfile.TemporaryDirectory(prefix="pydsse-") as folder:  # for Show and Export
            try:
                own.DataPath = folder
                self.run(f"redirect {quoted(script.resolve())}")
                if not own.NumCircuits:
                    raise InputError(f"{script} defines no circuit. Give the feeder's master file.")
                self._settle(script)
            except (self.error, UnicodeError) as error:
                cause = " ".join(str(error).split())
                raise InputError(
                    f"OpenDSS could not run {script}: {cause}\nMend the script. Give the feeder's "
                    "master file, and mind the letter case in the names of the files that it reads."
                ) from None

    def run(self, *commands: str) -> None:
        for command in commands:
            self._own.Text.Command = command

    def select(self, name: str) -> Any:
        """Make an element the active one, and return that."""
        self.circuit.SetActiveElement(name)
        return self.circuit.ActiveCktElement

    def _settle(self, script: Path) -> None:
        solution = self.circuit.Solution
        if solution.Mode != _SNAPSHOT:
            self.notes.append(
                f"The script ends in the mode {solution.ModeID}. Its loads are taken as in a "
                "snapshot, without their shapes."
            )
            has_controls, solution.Mode = solution.ControlMode != _CONTROLS_OFF, _SNAPSHOT
            self.run(f"set controlmode={'static' if has_controls else 'off'}")
        solution.MaxIterations = max(solution.MaxIterations, _MOST_ITERATIONS)
        solution.MaxControlIterations = max(solution.MaxControlIterations, _MOST_ITERATIONS)
        solution.Solve()
        solution.ControlMode = _CONTROLS_OFF
        if not self.tighten():
            raise InputError(
                f"OpenDSS's power flow of {script} does not converge, so its regulators have no "
                "position. Check its loads, and that it solves in OpenDSS."
            )

    def tighten(self) -> bool:
        """Solve to the tightest tolerance that can be reached, and keep that one."""
        solution = self.circuit.Solution
        for tolerance in _TOLERANCES:
            solution.Tolerance = tolerance
            solution.Solve()
            if solution.Converged:
                return True
        return False

    @property
    def volts(self) -> Complexes:
        """In the order of `circuit.AllNodeNames`."""
        return np.asarray(self.circuit.AllBusVolts, dtype=float).view(complex)
