"""Switch and tap positions that come as readings. They are believed until the meters object."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.faults.kind import Fault, Faults, H
from pydsse.grid.network import Network
from pydsse.metering.holding import Reports
from pydsse.metering.meters import Meters, Position


class Stated(NamedTuple):
    """Each branch's status and tap ratio, as the case or the newest reading gives them."""

    status: Floats
    ratio: Floats

    @classmethod
    def of(cls, network: Network) -> "Stated":
        return cls(1.0 * network.closed, network.tap_ratio)

    def faults(self, in_case: "Stated") -> Faults:
        """How these positions differ from the case's."""
        if self is in_case:
            return ()
        ratio = self.ratio / in_case.ratio
        switched, tapped = np.flatnonzero(self.status != in_case.status), np.flatnonzero(ratio != 1)
        return (
            *(Fault(H.SWITCH, int(b), float(self.status[b])) for b in switched),
            *(Fault(H.TAP, int(b), float(ratio[b] - 1)) for b in tapped),
        )


class Move(NamedTuple):
    """A switch or a tap has a new position, which was sampled at one time and known at another."""

    time: float
    sampled: float
    kind: H
    branch: int
    stated: Stated  # with it


def moves(stated: Stated, meters: Meters, reports: Reports) -> Iterator[Move]:
    """The changes among reports of positions, which are in the order of their arrival."""
    columns = reports.arrived, reports.sampled, meters.kind[reports.meter], reports.value
    for branch, time, sampled, kind, value in zip(
        meters.branch[reports.meter], *columns, strict=True
    ):
        name = "status" if kind == Position.STATUS else "ratio"
        if getattr(stated, name)[branch] != value:
            changed = getattr(stated, name).copy()
            changed[branch] = value
            stated = stated._replace(**{name: changed})
            kind = H.SWITCH if kind == Position.STATUS else H.TAP
            yield Move(float(time), float(sampled), kind, int(branch), stated)
