"""Switch and tap positions that come as readings. They are believed until the meters object."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.events.constants import EVENTS
from pydsse.faults.branches import SWITCH, TAP
from pydsse.faults.kind import Fault, FaultKind, Faults
from pydsse.grid.network import Network
from pydsse.metering.holding import Reports
from pydsse.metering.meters import POSITIONS, Meters, Position


class Stated(NamedTuple):
    """Each branch's status and tap ratio, as the case or the newest reading gives them."""

    status: Floats
    ratio: Floats

    @classmethod
    def of(cls, network: Network) -> Stated:
        return cls(1.0 * network.closed, network.tap_ratio)

    @classmethod
    def at_first(cls, network: Network) -> Stated:
        is_open = np.isin(np.arange(len(network.closed)), network.open_at_first)
        return cls(1.0 * (network.closed & ~is_open), network.tap_ratio)

    def faults(self, in_case: Stated) -> Faults:
        """How these positions differ from the case's."""
        if self is in_case:
            return ()
        ratio = self.ratio / in_case.ratio
        switched, tapped = np.flatnonzero(self.status != in_case.status), np.flatnonzero(ratio != 1)
        return (
            *(Fault(SWITCH, int(b), float(self.status[b])) for b in switched),
            *(Fault(TAP, int(b), float(ratio[b] - 1)) for b in tapped),
        )


class Move(NamedTuple):
    """A switch or a tap has a new position, which was sampled at one time and known at another."""

    time: float
    sampled: float
    kind: FaultKind
    branch: int
    stated: Stated  # with it


def moves(stated: Stated, meters: Meters, reports: Reports, known: Reports) -> Iterator[Move]:
    """The changes among reports of positions, which are in the order of their arrival.

    A report counts only if none of the `known` ones, and none before it, was sampled later.
    """
    newest = np.full((len(POSITIONS), len(stated.status)), -np.inf)
    np.maximum.at(newest, _places(meters, known), known.sampled)
    columns = *_places(meters, reports), reports.arrived, reports.sampled, reports.value
    for row, branch, time, sampled, value in zip(*(c.tolist() for c in columns), strict=True):
        if sampled < newest[row, branch]:
            continue
        newest[row, branch] = sampled
        if abs(value - stated[row][branch]) > EVENTS.least_tap_step * value:
            both = np.array(stated)
            both[row, branch] = value
            stated = Stated(*both)
            yield Move(time, sampled, (SWITCH, TAP)[row], branch, stated)


def _places(meters: Meters, reports: Reports) -> tuple[Ints, Ints]:
    """Which field of `Stated` each report is of, and which branch."""
    return meters.kind[reports.meter] - Position.STATUS, meters.branch[reports.meter]
