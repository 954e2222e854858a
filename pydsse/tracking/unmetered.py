"""The loads that no meter of their own reads, as the filter has them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats
from pydsse.estimation.model import FeederModel
from pydsse.metering.meters import INJECTIONS, UNBALANCE, Kind
from pydsse.tracking.prior import TrackingPrior


class UnmeteredLoads(NamedTuple):
    #: For each pseudo-measurement: its load's part beside the common factors, or 0 if a meter
    #: reads that load's total; and how large such a part usually is, or NaN if it is no state.
    own_part: Floats
    sd: Floats
    of_voltages: Floats  # for each real meter of a voltage, the deviation that those parts give it
    in_use: Bools  # for each real meter: it has reported, and is not left out


class Unmetered:
    def __init__(self, model: FeederModel, start: TrackingPrior) -> None:
        self._model, self._row, self._state = model, start.grid.row, start.states_at(model.pseudo)

    def _are_free(self, in_use: Bools) -> Bools:
        bus_of, meters, pseudo = self._model.network.bus_of, self._model.meters, self._model.pseudo
        is_read = np.isin(
            bus_of[pseudo.node], bus_of[meters.node[in_use & meters.are(*INJECTIONS)]]
        )
        return (~is_read | np.isin(pseudo.across, UNBALANCE)) & (self._state >= 0)

    @cached_property
    def _jacobian(self) -> Floats:
        return self._model.drift.propagation.jacobian(self._model.drift.nodes)

    def at(self, states: Floats, spread: Floats, in_use: Bools) -> UnmeteredLoads:
        """A load whose meter is not `in_use`, as one that is stuck, has no meter."""
        model, is_free = self._model, self._are_free(in_use)
        free = self._state[is_free]
        of_voltages = np.zeros(len(model.meters))
        if len(free):
            by_rows = np.zeros((1, len(model.drift.specification.node)))
            by_rows[0, self._row[free]] = spread[free]
            variance = model.drift.propagation.variances(self._jacobian, by_rows)[1][0]
            of_voltages = np.sqrt(np.fmax(variance[: len(model.meters)], 0)) * model.meters.are(
                Kind.VM
            )
        sd = np.sqrt(np.append(spread, np.nan)[self._state])
        return UnmeteredLoads(states[self._state] * is_free, sd, of_voltages, in_use)
