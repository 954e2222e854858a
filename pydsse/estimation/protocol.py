"""The interface that every estimator has, and that is all its callers know of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, runtime_checkable

from pydsse.arrays import Bools, Complexes, Floats
from pydsse.estimation.model import FeederModel
from pydsse.estimation.results import Action, Check, Estimate, Residuals, Suspect
from pydsse.estimation.wls.variances import VarianceModel
from pydsse.grid.editing import CaseEditor
from pydsse.grid.network import Network
from pydsse.metering.holding import Held
from pydsse.metering.parts import ChangedPhasors


@dataclass(frozen=True)
class Capabilities:
    """What a caller may need to know of a method, so that it never has to know its name."""

    #: The estimate depends on every earlier report, and each report is judged once, on arrival.
    recursive: bool = False
    #: The weights are the true ones when the model is right, so the misfit shows whether it is.
    calibrated: bool = False
    #: Every measurement must be fresh at every time, which only a snapshot or a study can offer.
    needs_fresh: bool = False
    #: The measurement function is linearised, so a study reports the truncation error.
    linearised: bool = False
    #: It learns the meters' errors and the case's impedances, and allows for the latter by default.
    learns_errors: bool = False
    #: It takes the loads' forecast from `Held.expected`, where that is given.
    uses_shapes: bool = False


class Uncertain(NamedTuple):
    """A parameter of the network that was fitted, and is known only to the deviation `sd`."""

    sd: float
    changes: Callable[[Network, Complexes], ChangedPhasors]  # for each unit of its error
    mend: Callable[[CaseEditor, float], None]  # changes it by so much


@dataclass(frozen=True)
class Options:
    """What the method and the user's settings ask of an estimator."""

    variance: VarianceModel
    step_two_variance: VarianceModel | None  # None: step two weighs as step one does
    detector: str
    confidence: float
    most_suspects: int
    action: Action  # CORRECTED, REMOVED or FLAGGED
    filter: str = "auto"  # of `tracking`: "exact", "cliques" or "auto"
    impedance_sd: float = 0.0  # how far the case's impedances may be off, as a share
    uncertain: tuple[Uncertain, ...] = ()


class MeterErrors(NamedTuple):
    """The parts of each real meter's error, in pu or radians. They are columns of meters.csv."""

    noise: Floats  # its standard deviation
    constant: Floats  # at a typical reading
    constant_sigma: Floats
    resolution: Floats
    deadband: Floats


@dataclass(frozen=True, eq=False)
class Step:
    """The estimates before any correction, and their test for bad data; a row for each time."""

    measured: Held  # the real measurements, with all that is needed to repeat the step
    held: Held  # the same, followed by the pseudo-measurements and the synthetic ones
    estimate: Estimate
    check: Check
    residuals: Residuals | None = None
    #: Measurements without which alone the estimate could be made. They raise the alarm.
    set_aside: list[Suspect] = field(default_factory=list)
    #: As they stand after the last time, from a method that learns them.
    meter_errors: MeterErrors | None = None

    @property
    def residuals_or_nan(self) -> Residuals:
        return self.residuals or Residuals.unknown(*self.held.value.shape)


class Misfit(NamedTuple):
    """For each time, what is left of the measurements' residuals after all corrections."""

    squares: Floats  # their weighted sum of squares
    expected: Floats  # its mean when the model is right


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The estimates after the suspects were dealt with, and the suspects in the order of time."""

    estimate: Estimate
    suspects: list[Suspect]
    misfit: Misfit | None = None


class StateEstimator[State](Protocol):
    """An estimator keeps nothing between calls: its memory is a state that the caller holds.

    A state is a dataclass or named tuple of arrays, so that it can be saved. It is never changed
    in place, so a caller can go back to an earlier state, or continue from one in several ways.
    """

    def initial_state(self) -> State:
        """The state before any measurement."""

    def step(self, state: State, measured: Held, wanted: Bools) -> tuple[State, Step | None]:
        """Take in consecutive times, and estimate at the `wanted` ones; None if there are none."""

    def diagnose(self, step: Step) -> Diagnosis:
        """Name what caused the step's alarms, and deal with it as the options ask."""


@runtime_checkable
class Adaptable[State](Protocol):
    """An estimator whose memory outlasts a change of the network's parameters."""

    def carried_over(self, state: State, earlier: Any) -> State:
        """Its state, from that of the same method on a network with other values."""


Factory = Callable[[FeederModel, Options], StateEstimator]
