"""The things that can be wrong with a meter or with the case, and how likely each is at first."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools
from pydsse.grid.circuit import GROUND
from pydsse.grid.network import Network
from pydsse.metering.meters import ANGLES, Kind, Meters


class Hypothesis(IntEnum):
    """The comments say what a `Fault.size` is, in pu or radians. Saved files hold the numbers."""

    SPIKE = 0  # the error of one report
    GAIN = 1  # the meter reads 1 + size times the truth
    OFFSET = 2  # its constant error
    ERRATIC = 3  # the mean of an error that keeps changing
    STUCK = 4  # the same, while the value stays as it is
    REVERSED = 5  # −2, as a gain
    SILENT = 6
    SWITCH = 7  # the branch's true status, 0 or 1
    TAP = 8  # the ratio is 1 + size times the assumed one
    IMPEDANCE = 9  # the same for r and x together
    RESISTANCE = 10
    REACTANCE = 11
    CONDUCTANCE = 12  # the P that a shunt injects at 1 pu
    SUSCEPTANCE = 13  # its Q
    INJECTION = 14  # the mean P of an injection that keeps changing
    UNEXPLAINED = 15
    METER_PHASE = 16  # the number of the permutation that leads from the records to the truth
    LOAD_PHASE = 17  # the same for the loads of a node's bus, with their meters
    BRANCH_PHASE = 18  # the same for a lateral, at the bus that it hangs on
    SHIFTED = 19  # as an INJECTION, for some load that the records have on another phase


H = Hypothesis
OF_METER = (H.SPIKE, H.GAIN, H.OFFSET, H.ERRATIC, H.STUCK, H.REVERSED, H.SILENT, H.UNEXPLAINED)
IMPEDANCES = (H.IMPEDANCE, H.RESISTANCE, H.REACTANCE)
OF_BRANCH = (H.SWITCH, H.TAP, *IMPEDANCES)
OF_NODE = (H.CONDUCTANCE, H.SUSCEPTANCE, H.INJECTION, H.SHIFTED)
REWIRINGS = (H.METER_PHASE, H.LOAD_PHASE, H.BRANCH_PHASE)
#: Those whose size is a relative change.
FACTORS = (H.GAIN, H.TAP, *IMPEDANCES)
#: The case's numbers that can be fitted.
PARAMETERS = (H.TAP, *IMPEDANCES, H.CONDUCTANCE, H.SUSCEPTANCE)

#: The column `cause` of events.csv.
CAUSES = {kind: kind.name.lower() for kind in H}
CAUSES |= dict.fromkeys((H.GAIN, H.OFFSET, H.ERRATIC), "bias")
CAUSES |= dict.fromkeys(IMPEDANCES, "impedance") | dict.fromkeys(OF_NODE, "injection")
CAUSES |= dict.fromkeys((*REWIRINGS, H.SHIFTED), "phase")

#: The sizes that are physically possible.
BOUNDS = {H.TAP: (-0.2, 0.2)} | dict.fromkeys(IMPEDANCES, (-0.9, 9.0))
_MOST_TIMES_THE_LOAD = 30.0  # of the whole case, for an unknown injection


class Fault(NamedTuple):
    """One way in which a meter, a branch or a node is not as assumed."""

    kind: int  # a `Hypothesis`
    which: int  # the index of the meter, the branch or the node
    size: float = 0.0
    reactive: float = 0.0  # the mean Q of an INJECTION

    @property
    def cause(self) -> str:
        return CAUSES[H(self.kind)]

    def plus(self, size: float) -> "Fault":
        """With a further change of its own kind on top, as far as its bounds allow."""
        whole = (1 + self.size) * (1 + size) - 1 if self.kind in FACTORS else self.size + size
        low, high = BOUNDS.get(H(self.kind), (-np.inf, np.inf))
        return self._replace(size=float(min(max(whole, low), high)))


#: Faults that hold together. Those of one element apply in their order.
Faults = tuple[Fault, ...]


def as_handled(faults: Iterable[Fault]) -> Faults:
    """What is done about each fault: a bad meter is left out, and an unknown power is set free."""
    handled = []
    for fault in faults:
        if fault.kind in OF_METER:
            fault = Fault(H.ERRATIC, fault.which)
        is_unknown = fault.kind in (H.CONDUCTANCE, H.SHIFTED)
        handled.append(fault._replace(kind=H.INJECTION) if is_unknown else fault)
    return tuple(handled)


def may_inject(network: Network) -> Bools:
    """The nodes at whose port there could be a load. Without a ground, none lies against it."""
    is_real = (np.arange(network.size) < network.shown) | (network.port_end != GROUND)
    return is_real & ~network.always_zero & ~(network.is_ungrounded & network.zero_injection)


class FaultPrior(NamedTuple):
    """Before any reading: a fault's odds against those of a meter's gain, and its usual size.

    Sizes follow a Cauchy distribution of that scale, whose tails allow for gross faults.
    """

    odds: float
    scale: float
    wild_scale: float = np.nan  # that of half of them, if it is another
    most: float = np.inf  # no larger size is possible

    def log_odds(self, size: float, sd: float) -> float:
        """The prior's part in the odds of a fault whose size was found with the deviation `sd`."""
        scales = np.hypot([self.scale, np.fmax(self.scale, self.wild_scale)], sd)
        density = np.mean(scales / (np.pi * (scales**2 + size**2)))
        odds = self.odds * density * sd * np.sqrt(2 * np.pi)
        return float(np.log(odds)) if abs(size) <= self.most else -np.inf


def prior_of(
    fault: Fault, network: Network, meters: Meters, reading: float, sigma: float
) -> FaultPrior:
    """`reading` and `sigma` are typical of a meter, and matter only for a meter's fault."""
    if fault.kind in OF_METER:
        is_power = meters.kind[fault.which] not in (Kind.VM, *ANGLES)
        whole = max(abs(reading) * is_power, 30 * sigma)
        usual = 0.05 * whole if is_power else 0.1 * whole
        priors = {
            H.GAIN: FaultPrior(1.0, 0.05 if is_power else 0.01),
            H.SPIKE: FaultPrior(3.0, usual, 2 * whole),
            H.OFFSET: FaultPrior(0.2, usual),
        }
        return priors.get(H(fault.kind), FaultPrior(0.1, 4 * usual))
    if fault.kind == H.TAP:
        return FaultPrior(10.0 if network.is_transformer[fault.which] else 0.1, 0.025)
    if fault.kind in OF_NODE:
        typical = network.typical_load
        most = max(_MOST_TIMES_THE_LOAD * typical * network.size, 1.0)
        return FaultPrior(0.3 if fault.kind == H.SUSCEPTANCE else 0.1, 3 * typical, most=most)
    return FaultPrior(0.3 if fault.kind == H.IMPEDANCE else 0.05, 0.5)
