"""The loads that no meter of their own reads, as the filter has them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.estimation.model import FeederModel
from pydsse.metering.meters import INJECTIONS, UNBALANCE, Kind
from pydsse.tracking.prior import TrackingPrior


class UnmeteredLoads(NamedTuple):
    #: For each pseudo-measurement: its load's part beside the common factors, or 0 if a meter
    #: reads that load's total; and how large such a part usually is, or NaN if it is no state.
    own_part: Floats
    sd: Floats
    of_voltages: Floats  # for each real meter of a voltage, the deviation that those parts give it


class Unmetered:
    def __init__(self, model: FeederModel, start: TrackingPrior) -> None:
        self._model, self._row, self._state = model, start.grid.row, start.states_at(model.pseudo)
        bus_of, meters = model.network.bus_of, model.meters
        is_free = ~np.isin(bus_of[model.pseudo.node], bus_of[meters.node[meters.are(*INJECTIONS)]])
        self._is_free = (is_free | np.isin(model.pseudo.across, UNBALANCE)) & (self._state >= 0)

    @cached_property
    def _jacobian(self) -> Floats:
        return self._model.drift.propagation.jacobian(self._model.drift.nodes)

    def at(self, states: Floats, spread: Floats) -> UnmeteredLoads:
        model, free = self._model, self._state[self._is_free]
        of_voltages = np.zeros(len(model.meters))
        if len(free):
            by_rows = np.zeros((1, len(model.drift.specification.node)))
            by_rows[0, self._row[free]] = spread[free]
            variance = model.drift.propagation.variances(self._jacobian, by_rows)[1][0]
            of_voltages = np.sqrt(np.fmax(variance[: len(model.meters)], 0)) * model.meters.are(
                Kind.VM
            )
        sd = np.sqrt(np.append(spread, np.nan)[self._state])
        return UnmeteredLoads(states[self._state] * self._is_free, sd, of_voltages)
