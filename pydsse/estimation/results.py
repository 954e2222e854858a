"""What estimators return: the estimate itself, and the diagnostics that only some have."""

from dataclasses import dataclass
from enum import Enum, IntEnum
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Columns, Complexes, Floats, Ints

#: A voltage less certain than this (pu or radians) was not determined by the measurements.
_MOST_SIGMA = 1.0
_WIDEST_BAND = 0.5  # pu around 1


class Failure(IntEnum):
    """Why an estimate failed."""

    NONE = 0
    NOT_CONVERGED = 1
    OVERFLOW = 2
    UNDETERMINED = 3
    NO_POWER_FLOW = 4


#: By `Failure`: the column `cause` of checks.csv.
CAUSES = np.array(
    ["", "not converged", "numerical overflow", "voltage not determined", "no power flow"],
    dtype=object,
)


def failure_of(last_step: Floats, tolerance: float) -> Ints:
    """The outcome of an iteration, from the length of its last step."""
    failed = np.where(np.isfinite(last_step), Failure.NOT_CONVERGED, Failure.OVERFLOW)
    return np.where(last_step < tolerance, Failure.NONE, failed)


@dataclass(frozen=True, eq=False)
class Estimate(Columns):
    """Estimates in pu and radians, a row for each time. A failed one is NaN throughout."""

    failure: Ints
    voltage: Complexes  # (times, nodes)
    vm_sigma: Floats
    va_sigma: Floats
    derived: Floats  # (times, quantities): what the caller asked for beside the voltages
    derived_sigma: Floats

    @classmethod
    def of(
        cls,
        failure: Ints,
        voltage: Complexes,
        state_variance: Floats,
        derived: Floats,
        derived_variance: Floats,
    ) -> Estimate:
        """Gather an estimator's arrays, and blank the times that failed, in place.

        `state_variance` is that of dVm/Vm and dθ of each node, interleaved.
        """
        with np.errstate(invalid="ignore"):
            sigma = state_variance[:, : 2 * voltage.shape[1]]
            determined = np.sqrt(sigma, out=sigma).max(axis=1) < _MOST_SIGMA
        failure = np.where((failure == Failure.NONE) & ~determined, Failure.UNDETERMINED, failure)
        sigma[:, ::2] *= np.abs(voltage)
        derived_sigma = np.sqrt(derived_variance.clip(min=0))
        if failure.any():
            for array in (voltage, sigma, derived, derived_sigma):
                array[failure != Failure.NONE] = np.nan
        return cls(failure, voltage, sigma[:, ::2], sigma[:, 1::2], derived, derived_sigma)

    @property
    def converged(self) -> Bools:
        return self.failure == Failure.NONE

    @property
    def is_plausible(self) -> Bools:
        """Whether it converged to voltages at which a network could run."""
        return np.abs(np.abs(self.voltage) - 1).max(axis=1) < _WIDEST_BAND


@dataclass(frozen=True, eq=False)
class Residuals(Columns):
    """The residual analysis of a least-squares estimate, a row for each time.

    Each field means the same for every method that has one. A filter's least-squares problem
    is that of the update in which a measurement arrived, with the prediction as its prior.
    """

    variance: Floats  # (times, measurements): of each one, given the errors of the others
    leverage: Floats  # K_ii
    normalised: Floats  # the normalised residual CME^N; NaN if missing or critical
    j_wls: Floats  # the minimum of the weighted sum of squares
    freedom: Floats  # its degrees of freedom
    j_cme: Floats  # the sum of the squared normalised residuals
    tested: Floats  # the number of terms in that sum

    @classmethod
    def unknown(cls, times: int, measurements: int) -> Residuals:
        """All NaN, for the tables of a method that has no residual analysis."""
        shapes = [(times, measurements)] * 3 + [(times,)] * 4
        return cls(*(np.full(shape, np.nan) for shape in shapes))

    def blank(self, times: Bools) -> Residuals:
        """Set the results of failed estimates to NaN, in place. The variances are inputs."""
        if times.any():
            for array in self._columns()[1:]:
                array[times] = np.nan
        return self

    @property
    def innovation_index(self) -> Floats:
        """II = √(1 − K_ii) / √K_ii."""
        leverage = self.leverage.clip(0, 1)
        with np.errstate(divide="ignore"):
            return np.sqrt((1 - leverage) / leverage)

    @property
    def cme(self) -> Floats:
        """The composed measurement error r √(1 + 1/II²), which is CME^N·σ."""
        return self.normalised * np.sqrt(self.variance)

    @property
    def gross_error(self) -> Floats:
        """The error that a measurement has if it alone is bad: r / (1 − K_ii)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.cme / np.sqrt(1 - self.leverage)


@dataclass(frozen=True, eq=False)
class Fit(Columns):
    """The solution of a least-squares problem."""

    estimate: Estimate
    residuals: Residuals

    @classmethod
    def of(cls, estimate: Estimate, residuals: Residuals) -> Fit:
        return cls(estimate, residuals.blank(~estimate.converged))

    @property
    def failed(self) -> Ints:
        """The rows of the estimates that failed."""
        return np.flatnonzero(self.estimate.failure)


@dataclass(frozen=True, eq=False)
class Check(Columns):
    """The test for bad data at each time. It is NaN for a failed estimate, and raises no alarm."""

    statistic: Floats
    threshold: Floats  # NaN also where no measurement is redundant

    @property
    def alarm(self) -> Bools:
        return self.statistic >= self.threshold


class Element(Enum):
    """The kinds of thing that can be a suspect."""

    MEASUREMENT = "measurement"
    NODE = "node"
    BRANCH = "branch"


class Action(Enum):
    """What was done about a suspect. The values are those of suspects.csv."""

    CORRECTED = "corrected"
    REMOVED = "removed"
    FLAGGED = "flagged"
    AMBIGUOUS = "ambiguous"
    CRITICAL = "critical"


class Suspect(NamedTuple):
    """A measurement, or an assumption about a node or a branch, that the others contradict."""

    row: int  # of the time at which it was found
    which: int  # the index of the measurement, node or branch
    value: float  # as measured or assumed
    corrected: float  # what the other measurements say that it should be
    normalised: float
    action: Action
    element: Element = Element.MEASUREMENT
