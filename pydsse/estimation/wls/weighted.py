"""WLS with the weights of a variance model."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pydsse.arrays import Complexes, Floats
from pydsse.errors import DivergedError, InputError
from pydsse.estimation.equations.drift import Drift
from pydsse.estimation.results import Fit
from pydsse.estimation.wls.solver import solve_wls
from pydsse.estimation.wls.variances import HeldReadings, VarianceModel
from pydsse.metering.holding import Held
from pydsse.metering.meters import CURRENTS


class WeightedSolver:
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

    def starts(self) -> Iterator[Complexes]:
        """The case's stored voltages, then its power flow.

        With current measurements the order is reversed: their Jacobian is undefined at a flat
        start, where no current flows.
        """
        system = self.drift.system
        has_currents = system.meters.are(*CURRENTS).any()
        if not has_currents:
            yield system.network.stored_voltage
        with suppress(DivergedError):  # only a starting point is lost
            yield self.drift.voltage
        if has_currents:
            yield system.network.stored_voltage

    def solve(self, held: Held) -> Fit:
        system, variance, starts = self.drift.system, self.variance(held), self.starts()
        fit = solve_wls(system, held.value, variance, next(starts))
        if len(failed := fit.failed) and (start := next(starts, None)) is not None:
            fit[failed] = solve_wls(system, held.value[failed], variance[failed], start)
        return fit
