"""The things that can be wrong with a meter or with the case, and how likely each is at first."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pydsse.grid import case as mp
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


H = Hypothesis
OF_METER = (H.SPIKE, H.GAIN, H.OFFSET, H.ERRATIC, H.STUCK, H.REVERSED, H.SILENT, H.UNEXPLAINED)
IMPEDANCES = (H.IMPEDANCE, H.RESISTANCE, H.REACTANCE)
OF_BRANCH = (H.SWITCH, H.TAP, *IMPEDANCES)
OF_NODE = (H.CONDUCTANCE, H.SUSCEPTANCE, H.INJECTION)
#: Those whose size is a relative change.
FACTORS = (H.GAIN, H.TAP, *IMPEDANCES)
#: The case's numbers that can be fitted.
PARAMETERS = (H.TAP, *IMPEDANCES, H.CONDUCTANCE, H.SUSCEPTANCE)

#: The column `cause` of events.csv.
CAUSES = {kind: kind.name.lower() for kind in H}
CAUSES |= dict.fromkeys((H.GAIN, H.OFFSET, H.ERRATIC), "bias")
CAUSES |= dict.fromkeys(IMPEDANCES, "impedance") | dict.fromkeys(OF_NODE, "injection")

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
        handled.append(fault._replace(kind=H.INJECTION) if fault.kind == H.CONDUCTANCE else fault)
    return tuple(handled)


def is_transformer(network: Network, branch: int) -> bool:
    has_tap = network.case.branch[network.branch_rows[branch], mp.TAP] != 0
    ends = network.base_kv[[network.from_node[branch], network.to_node[branch]]]
    return bool(has_tap or ends[0] != ends[1])


class Prior(NamedTuple):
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


def prior_of(fault: Fault, network: Network, meters: Meters, reading: float, sigma: float) -> Prior:
    """`reading` and `sigma` are typical of a meter, and matter only for a meter's fault."""
    if fault.kind in OF_METER:
        is_power = meters.kind[fault.which] not in (Kind.VM, *ANGLES)
        whole = max(abs(reading) * is_power, 30 * sigma)
        usual = 0.05 * whole if is_power else 0.1 * whole
        priors = {
            H.GAIN: Prior(1.0, 0.05 if is_power else 0.01),
            H.SPIKE: Prior(3.0, usual, 2 * whole),
            H.OFFSET: Prior(0.2, usual),
        }
        return priors.get(H(fault.kind), Prior(0.1, 4 * usual))
    if fault.kind == H.TAP:
        return Prior(10.0 if is_transformer(network, fault.which) else 0.1, 0.025)
    if fault.kind in OF_NODE:
        typical = network.typical_load
        most = max(_MOST_TIMES_THE_LOAD * typical * network.size, 1.0)
        return Prior(0.3 if fault.kind == H.SUSCEPTANCE else 0.1, 3 * typical, most=most)
    return Prior(0.3 if fault.kind == H.IMPEDANCE else 0.05, 0.5)


def label(fault: Fault, network: Network, meters: Meters, in_full: bool = False) -> str:
    """Such as "bias p_flow 2→3", "switch 8-21 closed" or "injection 6".

    `in_full` tells a resistance from a reactance, and a conductance from a susceptance.
    """
    numbers = network.bus_numbers
    name = H(fault.kind).name.lower() if in_full and fault.kind in PARAMETERS else fault.cause
    if fault.kind in OF_METER:
        meter = meters[fault.which : fault.which + 1]
        return f"{fault.cause} {meter.name[0] or meter.labels(network)[0]}"
    if fault.kind in OF_NODE:
        return f"{name} {numbers[fault.which]}"
    ends = f"{numbers[network.from_node[fault.which]]}-{numbers[network.to_node[fault.which]]}"
    status = (" closed" if fault.size else " open") if fault.kind == H.SWITCH else ""
    return f"{name} {ends}{status}"
