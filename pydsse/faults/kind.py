"""A fault, and the record that says all there is to know of its kind.

The search for events, calibration, the study and the reports know a kind only through its
`FaultKind`. A new one is a subclass of that, and a line in `registry.py`.
"""

from collections.abc import Callable, Iterable, Mapping
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from pydsse.arrays import Bools, Complexes, Floats, Ints
from pydsse.grid.editing import CaseEditor
from pydsse.grid.network import Network
from pydsse.metering.meters import Meters, place_name
from pydsse.metering.parts import ChangedPhasors

Row = dict[str, Any]


class Subject(Enum):
    """What a fault is of."""

    METER = "a meter's readings"
    BRANCH = "a branch"
    NODE = "a node"
    WIRING = "the phases of a meter, of a bus's loads or of a lateral"


class Fault(NamedTuple):
    """One way in which a meter, a branch or a node is not as assumed."""

    kind: FaultKind
    which: int  # the index of the meter, the branch or the node
    size: float = 0.0  # in pu or radians; its kind says of what
    reactive: float = 0.0  # the mean Q of an injection that varies

    @property
    def cause(self) -> str:
        return self.kind.cause

    def plus(self, size: float) -> Fault:
        """With a further change of its own kind on top, as far as its bounds allow."""
        whole = (1 + self.size) * (1 + size) - 1 if self.kind.is_factor else self.size + size
        return self._replace(size=float(np.clip(whole, *self.kind.bounds)))

    def label(self, network: Network, meters: Meters, in_full: bool = False) -> str:
        """Such as "bias p_flow 2→3", "switch 8-21 closed" or "phase 611.c on a".

        `in_full` tells a resistance from a reactance, and a conductance from a susceptance.
        """
        name = self.kind.name if in_full and self.kind.is_parameter else self.cause
        return f"{name} {self.kind.label(self, network, meters)}"


#: Faults that hold together. Those of one element apply in their order.
Faults = tuple[Fault, ...]


def as_handled(faults: Iterable[Fault]) -> Faults:
    return tuple(fault.kind.handled(fault) for fault in faults if not fault.kind.is_undone)


def as_events(faults: Faults) -> list[Faults]:
    """Those of one explanation: one device or one shunt is one event, and each switch another."""
    return [faults] if faults[0].kind.is_grouped else [(fault,) for fault in faults]


class FaultPrior(NamedTuple):
    """Before any reading: a fault's odds against those of a meter's gain, and its usual size.

    Sizes follow a Cauchy distribution of that scale, whose tails allow for gross faults.
    """

    odds: float
    scale: float
    wild_scale: float = np.nan  # that of half of them, if it is another
    most: float = np.inf  # no larger size is possible
    vaguest: float = np.inf  # it is no finding if its size is less certain than this

    def log_odds(self, size: float, sd: float) -> float:
        """The prior's part in the odds of a fault whose size was found with the deviation `sd`."""
        scales = np.hypot([self.scale, np.fmax(self.scale, self.wild_scale)], sd)
        density = np.mean(scales / (np.pi * (scales**2 + size**2)))
        odds = self.odds * density * sd * np.sqrt(2 * np.pi)
        return float(np.log(odds)) if abs(size) <= self.most and not sd > self.vaguest else -np.inf


class Scene(NamedTuple):
    """Where a fault is looked for. The arrays have an entry for each meter."""

    network: Network
    meters: Meters
    reading: Floats  # a typical one
    sigma: Floats
    is_frozen: Bools  # it keeps repeating one value
    snapshots: int  # how many there are to judge by
    typical_load: float  # as the meters show it


class Words(NamedTuple):
    """A row of events.csv, and the parts of a sentence about it."""

    row: Mapping[str, Any]
    meter: str  # such as "Meter L2.P (P at bus 2 towards 3)"
    branch: str  # "branch 2-3"
    bus: str  # "632.a"
    amount: Callable[[str, str], str]  # from "low" and "high" it makes "3.1% high"


class FaultKind(int):
    """A kind is also its number, which saved files hold. Subclasses say what differs."""

    cause: str  # in events.csv
    subject: Subject
    #: Its prior odds against a meter's gain, and the scale of its sizes.
    odds: float
    scale: float
    bounds = -np.inf, np.inf  # the sizes that are physically possible
    is_factor = False  # its size is a relative change
    is_parameter = False  # its size is a number of the case, and can be fitted
    is_calibrated = False  # `calibrate` fits its size
    #: How many quantities it leaves unknown in each snapshot, if its size keeps changing.
    varies = 0
    lasts = True  # False if it is only told of, and changes no assumption
    is_grouped = False  # several of them that are found together are one event
    is_undone = False  # it is taken out of a recording's reports, so nothing has to assume it
    importance = 1  # reports begin with the lowest
    #: Its usual size in %, or 0 if it has none, if a study can simulate it under its `cause`.
    incident_pct: float | None = None

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def __repr__(self) -> str:
        return self.name

    # How it is found.

    def prior(self, which: int, scene: Scene) -> FaultPrior:
        return FaultPrior(self.odds, self.scale)

    def discrete_log_odds(self, count: int) -> float:
        """The prior of one change that takes so many faults, for a kind that has no size to fit."""
        return float(np.log(self.odds))

    def screened_at(self, network: Network, meters: Meters, snapshots: int) -> Bools | bool:
        """The meters, branches or nodes at which a linear screening tries it."""
        return False

    def instead(self, which: int, sizes: Mapping[FaultKind, float], scene: Scene) -> Fault | None:
        """A fault of this kind that may be the truth where the screening has found these sizes."""
        return None

    # Its direction: what a unit of its size does to the measurements.

    def reading_change(self, true_value: Floats) -> Floats:
        """Of its own meter."""
        raise NotImplementedError

    def phasor_changes(self, network: Network, which: int, voltage: Complexes) -> ChangedPhasors:
        """For a fault of the case, at each snapshot's voltages."""
        raise NotImplementedError

    # Its effect.

    def mend(self, editor: CaseEditor, fault: Fault) -> None:
        """Put it into the case."""

    def move_meters(self, network: Network, meters: Meters, fault: Fault) -> None:
        """Put the meters where they really are, in place."""

    def corrected(self, fault: Fault, value: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Its meter's readings without it, and their variance."""
        return value, variance

    def spoilt(self, fault: Fault, value: Floats, first: float, is_angle: bool) -> Floats:
        """Its meter's readings with it, in a study. `first` is the first since it began."""
        return value + fault.size * (1.0 if is_angle else value)

    def handled(self, fault: Fault) -> Fault:
        """What is assumed while its event lasts."""
        return fault

    def left_out(self, fault: Fault, meters: Meters) -> Ints:
        """The meters that are not used while it is assumed."""
        return np.zeros(0, dtype=int)

    def expected_error(self, fault: Fault, estimate: Floats, kinds: Ints) -> Floats:
        """How far the readings that it leaves out stay from their `estimate` while it lasts."""
        return fault.size * estimate

    def undoes(self, earlier: Fault, fault: Fault) -> bool:
        """Whether a second fault of this kind, at the same place, just ends the first."""
        return False

    # Its wording.

    def place(self, fault: Fault, network: Network, meters: Meters) -> tuple[int, str, int]:
        """Its node, its phase as the records have it, and its branch or -1."""
        raise NotImplementedError

    def label(self, fault: Fault, network: Network, meters: Meters) -> str:
        node, phase, branch = self.place(fault, network, meters)
        far = network.bus_label[network.far_end(node, branch)] if branch >= 0 else None
        return place_name(network.bus_label[node], phase, far, "-")

    def columns(self, fault: Fault, network: Network, meters: Meters, reading: float) -> Row:
        """Its `kind`, `size` and `unit` in events.csv. A bad meter typically gave the `reading`."""
        raise NotImplementedError

    def sentence(self, words: Words) -> str:
        """It must suit every kind of its `cause`, since a row of events.csv has only that."""
        raise NotImplementedError
