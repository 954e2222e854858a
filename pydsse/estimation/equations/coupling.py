"""How equations feel a change of the network's currents at fixed voltages."""

import numpy as np

from pydsse.arrays import Complexes, Ints, spans
from pydsse.grid.circuit import GROUND
from pydsse.grid.network import Network
from pydsse.metering.meters import Kind, Meters
from pydsse.metering.parts import parts_of, phasors


class Coupling:
    """A change dI of one of the `phasors` changes some equations, each by Re(c·dI).

    There is an entry for each such pair, in the order of the phasors. The equations are those of
    the `meters`, and have the numbers `rows`.
    """

    def __init__(self, network: Network, meters: Meters, rows: Ints) -> None:
        parts, stack = parts_of(network, meters), phasors(network)
        order = np.argsort(parts.phasor)
        meter, phasor, scale = parts.meter[order], parts.phasor[order], parts.scale[order]
        self._plus, self._minus = parts.plus[order], parts.minus[order]
        self._currents, kind = stack[phasor], meters.kind[meter]
        self._of_magnitude, self._of_angle = kind == Kind.I_MAG, kind == Kind.I_ANG
        self._turn = scale * np.where(np.isin(kind, (Kind.P_INJ, Kind.P_FLOW)), 1, 1j)
        #: Where each phasor's entries start, and each entry's equation.
        self.start = np.searchsorted(phasor, np.arange(stack.shape[0] + 1))
        self.row = rows[meter]

    def entries_of(self, phasor: Ints) -> tuple[Ints, Ints]:
        """For each entry of these phasors: the place of its phasor among them, and its number."""
        return spans(self.start[phasor], np.diff(self.start)[phasor])

    def factors(self, nodes: Complexes) -> Complexes:
        """c as `(snapshots, entries)`."""
        across = nodes[:, self._plus] - (self._minus != GROUND) * nodes[:, self._minus]
        factor = self._turn * across.conj()
        if (of_current := self._of_magnitude | self._of_angle).any():
            current = (self._currents @ nodes[:, : self._currents.shape[1]].T).T[:, of_current]
            turn = np.where(self._of_magnitude[of_current], np.abs(current), -1j)
            factor[:, of_current] = turn / np.where(current == 0, np.inf, current)
        return factor
