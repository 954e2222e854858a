"""What the case itself says that its loads draw, by the load shapes of an OpenDSS script."""

import numpy as np

from pydsse.arrays import Complexes
from pydsse.grid.network import Network
from pydsse.grid.unbalanced import UnbalancedNetwork
from pydsse.tracking.shapes.constants import SLOTS_A_DAY


class CaseShapes:
    def __init__(self, network: Network) -> None:
        self._steady, self.has_any = network.load - network.generation, False
        if isinstance(network, UnbalancedNetwork) and len(network.circuit.shapes.name):
            self._shapes, (loads, port) = network.circuit.shapes, network.supplied_loads
            number = {name: at for at, name in enumerate(self._shapes.name)}
            row = np.array([number.get(name, -1) for name in loads.name], dtype=int)
            self._row, self._port, self._power = (
                row[row >= 0],
                port[row >= 0],
                loads.power[row >= 0],
            )
            self.has_any = bool(len(self._row))

    def at(self, local_slot: int | None) -> Complexes:
        """What each port draws, less what it generates. Without a slot, that is the case's."""
        if local_slot is None or not self.has_any:
            return self._steady
        new_year = np.datetime64(local_slot // SLOTS_A_DAY, "D").astype("M8[Y]").astype("M8[D]")
        of_year, own = local_slot - SLOTS_A_DAY * new_year.astype(int), self._shapes
        start, length = (each[own.shape[self._row]] for each in (own.start, np.diff(own.start)))
        factor, drawn = (
            own.factor[self._row] * own.values[start + of_year % length],
            self._steady.copy(),
        )
        np.add.at(drawn, self._port, (factor - 1) * self._power)
        return drawn
