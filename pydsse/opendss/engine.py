"""One OpenDSS of its own, with a script run and its controls frozen."""

import tempfile
import weakref
from collections import Counter
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pydsse.arrays import Complexes
from pydsse.errors import InputError, listing
from pydsse.opendss.script import Command, commands_of, quoted

INSTALL = "Install it with `pip install dss-python`, which is pydsse's extra [opendss]."
#: OpenDSS's default of 1e-4 leaves voltages 3e-4 pu off. Rounding may not allow the tightest.
_TOLERANCES = (1e-11, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6)
_MOST_ITERATIONS = 200
_SNAPSHOT, _CONTROLS_OFF = 0, -1
#: The numbers of OpenDSS's warnings: an element is defined again; the controls do not settle.
_REDEFINED, _UNSETTLED = 266, 485
#: Whenever the mode is set, these put their switches back as they were at first.
_SWITCHING = ("swtcontrol", "fuse", "recloser", "relay")
CONTROLS = (
    *_SWITCHING,
    *("regcontrol", "capcontrol", "invcontrol", "expcontrol", "storagecontroller"),
    *("gendispatcher", "espvlcontrol", "upfccontrol"),
)
#: The contexts of engines that are gone. dss-python keeps them for good, but their circuits can go.
_ABANDONED: list[Any] = []


def class_of(name: str) -> str:
    return name.partition(".")[0]


def spoken(name: str) -> str:
    """An element's or a bus's name as a command has it."""
    return name if name.replace(".", "").replace("_", "").isalnum() else quoted(name)


class Engine:
    """Its regulators, capacitors and switches stay where the first power flow leaves them."""

    def __init__(self, script: Path) -> None:
        try:
            import dss
        except ImportError:
            raise InputError(f"Only OpenDSS can load {script.name}. {INSTALL}") from None
        self.error: type[Exception] = dss.DSSException
        self._own = own = dss.DSS.NewContext()
        weakref.finalize(self, _ABANDONED.append, own)
        while _ABANDONED:
            _ABANDONED.pop().ClearAll()
        self.circuit: Any = own.ActiveCircuit
        self.version, self.notes = dss.__version__, list[str]()
        #: What was run after the script, to bring its circuit to rest.
        self.settling: list[str] = []
        self._script, self._warned = script, dict[int, list[str]]()
        with tempfile.TemporaryDirectory(prefix="pydsse-") as own.DataPath:
            self._run_script()
            self.run("set demandinterval=no")  # its files would outlast this folder
            #: Those that the script leaves enabled.
            self.controls = self.enabled(*CONTROLS)
            self._settle()
        self._note_warnings()

    def _obey(self, command: Command) -> None:
        try:
            self._own.Text.Command = command.text
        except self.error as error:
            if error.args[0] not in (_REDEFINED, _UNSETTLED):
                raise InputError(
                    f"OpenDSS could not run {command.place}: {' '.join(str(error).split())}\n"
                    "Mend the script, and give the feeder's master file."
                ) from None
            self._warned.setdefault(error.args[0], []).append(command.place)

    def _run_script(self) -> None:
        known = self._own.Executive
        verbs = [known.Command(number + 1).lower() for number in range(known.NumCommands)]
        for command in commands_of(self._script.resolve(), verbs, self.notes):
            self._obey(command)
        if not self._own.NumCircuits:
            raise InputError(f"{self._script} defines no circuit. Give the feeder's master file.")

    def _note_warnings(self) -> None:
        if places := self._warned.get(_REDEFINED):
            self.notes.append(
                f"An element is defined again, and the later definition counts: "
                f"{listing(places, 3)}."
            )
        if _UNSETTLED in self._warned:
            self.notes.append("OpenDSS's controls do not settle. They stay as it last had them.")

    def run(self, *commands: str) -> None:
        for command in commands:
            self._own.Text.Command = command

    def ask(self, name: str) -> str:
        """A property of any object, such as "growthshape.fast.year"."""
        self.run(f"? {spoken(name)}")
        return str(self._own.Text.Result)

    @cached_property
    def elements(self) -> dict[str, tuple[int, int]]:
        """Each of the script's elements, with its number among all and among those of its class.

        A script may allow several of one name. The later ones are then "load.a #2" and so on.
        """
        found, of_name, of_class = {}, Counter[str](), Counter[str]()
        for number, name in enumerate(map(str.lower, self.circuit.AllElementNames)):
            of_name[name] += 1
            of_class[class_of(name)] += 1
            unique = name if of_name[name] == 1 else f"{name} #{of_name[name]}"
            found[unique] = number, of_class[class_of(name)]
        return found

    def enabled(self, *classes: str) -> list[str]:
        return [n for n in self.elements if class_of(n) in classes and self.select(n).Enabled]

    def select(self, name: str) -> Any:
        """Make an element the active one, and return that."""
        return self.circuit.CktElements(self.elements[name][0])

    def select_in(self, interface: Any, name: str) -> Any:
        """The same through the interface of its class, such as `circuit.Loads`."""
        interface.idx = self.elements[name][1]
        return interface

    def _disabling(self, classes: tuple[str, ...]) -> list[str]:
        present = set(map(class_of, self.controls))
        return [f"disable {each}.*" for each in classes if each in present]

    def settle_by(self, *commands: str) -> None:
        self.settling += commands
        if any(command.startswith("new ") for command in commands):
            vars(self).pop("elements", None)
        for command in commands:
            self._obey(Command(command, self._script, 0))

    def _settle(self) -> None:
        solution = self.circuit.Solution
        if solution.Mode != _SNAPSHOT:
            self.notes.append(
                f"The script ends in the mode {solution.ModeID}. Its loads are taken as in a "
                "snapshot, without their shapes."
            )
            controls = "off" if solution.ControlMode == _CONTROLS_OFF else "static"
            held = self._held_switches() if controls == "static" else []
            self.settle_by(*held, *self._disabling(_SWITCHING))
            self.settle_by(f"set mode=snap controlmode={controls}")
        most = (
            max(n, _MOST_ITERATIONS)
            for n in (solution.MaxIterations, solution.MaxControlIterations)
        )
        self.settle_by("set maxiterations={} maxcontroliter={}".format(*most), "solve")
        self.settle_by("set controlmode=off", *self._disabling(CONTROLS))
        self._check_frequency()
        if not self.tighten():
            raise InputError(
                f"OpenDSS's power flow of {self._script} does not converge, so its regulators have "
                "no position. Check its loads, and that it solves in OpenDSS."
            )

    def _held_switches(self) -> list[str]:
        """What lets the switches carry out their pending orders, before the mode changes."""
        steps = "_initsnap", "_solvenocontrol", "_samplecontrols", "_docontrolactions"
        return ["set controlmode=static", *steps] * bool(self._disabling(("swtcontrol",)))

    def _check_frequency(self) -> None:
        """OpenDSS takes a source of another frequency to have no voltage."""
        solved_hz = self.circuit.Solution.Frequency
        for name in self.enabled("vsource"):
            own_hz = self.select_in(self.circuit.Vsources, name).Frequency
            if abs(own_hz - solved_hz) > 1e-6:
                raise InputError(
                    f"{self._script} is solved at the frequency {solved_hz:g} Hz, but {name} has "
                    f"{own_hz:g} Hz, and so gives no voltage. Put `Set DefaultBaseFrequency` "
                    "before `New Circuit`, and give no source or solution another frequency."
                )

    def tighten(self) -> bool:
        """Solve to the tightest tolerance that can be reached, and keep that one."""
        solution = self.circuit.Solution
        for tolerance in _TOLERANCES:
            solution.Tolerance = tolerance
            solution.Solve()
            if solution.Converged:
                return bool(np.isfinite(self.volts).all())
        return False

    @property
    def volts(self) -> Complexes:
        """In the order of `circuit.AllNodeNames`."""
        return as_complex(self.circuit.AllBusVolts)

    @property
    def node_volts(self) -> dict[tuple[str, int], complex]:
        """By the bus's name and the node's number."""
        nodes = (name.lower().rpartition(".") for name in self.circuit.AllNodeNames)
        solved = zip(nodes, self.volts.tolist(), strict=True)
        return {(bus, int(number)): volts for (bus, _, number), volts in solved}


def as_complex(pairs: Any) -> Complexes:
    return np.asarray(pairs, dtype=float).view(complex)
