"""WLS with the weights of a variance model."""

import numpy as np

from pydsse.arrays import Complexes, Floats
from pydsse.errors import DivergedError, InputError
from pydsse.estimation.drift import Drift
from pydsse.estimation.fit import Fit
from pydsse.estimation.variances import HeldReadings, VarianceModel
from pydsse.estimation.wls import solve_wls
from pydsse.metering.holding import Held
from pydsse.metering.meters import CURRENTS


class Diagonal:
    def __init__(self, drift: Drift, model: VarianceModel) -> None:
        self.drift, self._model = drift, model

    def variance(self, held: Held) -> Floats:
        variance = np.asarray(self._model(HeldReadings(held, self.drift)), dtype=float)
        if variance.shape != held.value.shape or not ((variance > 0) | np.isnan(held.value)).all():
            raise InputError(
                f"The variance model {getattr(self._model, '__name__', '')} must return positive "
                f"numbers in the shape of its readings, {held.value.shape}."
            )
        return variance

    def start(self) -> Complexes:
        """The case's stored voltages; but a current needs a start at which current flows."""
        system = self.drift.system
        if system.meters.are(*CURRENTS).any():
            try:
                return self.drift.voltage
            except DivergedError:  # only a starting point is lost
                pass
        return system.network.stored_voltage

    def estimate(self, held: Held) -> Fit:
        return solve_wls(self.drift.system, held.value, self.variance(held), self.start())
