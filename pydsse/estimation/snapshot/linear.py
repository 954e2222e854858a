"""The linear estimator that the paper argues against, and its truncation error."""

import numpy as np

from pydsse.arrays import Complexes, Floats
from pydsse.estimation.model import FeederModel
from pydsse.estimation.protocol import Options
from pydsse.estimation.results import Fit
from pydsse.estimation.snapshot.two_step import TwoStep
from pydsse.estimation.wls.solver import solve_linearised
from pydsse.estimation.wls.weighted import WeightedSolver
from pydsse.metering.equations import Equations
from pydsse.metering.holding import Held

#: Passes over the previous measurements that give the previous estimate, from the operating point.
_PASSES = 3


class LinearSolver(WeightedSolver):
    """One linear solve in rectangular voltages, with powers as currents I = conj(S/V′).

    V′ is this estimator's estimate from the previous time's measurements. The current is resolved
    along and across V′, where its first-order errors are independent, so nothing is lost by a
    diagonal weight.
    """

    def solve(self, held: Held) -> Fit:
        system, before, previous = self.drift.system, held.before or held, self.drift.voltage
        variance = self.variance(before)
        for _ in range(_PASSES):
            estimate = solve_linearised(system, before.value, variance, previous).estimate
            previous = np.where(estimate.is_plausible[:, None], estimate.voltage, previous)
        return solve_linearised(system, held.value, self.variance(held), previous)


def linear_estimator(model: FeederModel, options: Options) -> TwoStep:
    first = LinearSolver(model.drift, options.variance)
    second = LinearSolver(model.drift, options.step_two_variance or options.variance)
    return TwoStep(model, options, first.solve, second.solve, uses_previous=True)


def truncation_error(
    equations: Equations, previous: Complexes, voltage: Complexes, as_current: bool = False
) -> Floats:
    """ε^l = h(x′) + H(x′)(x − x′) − h(x) for each measurement, in rectangular voltages.

    That is the paper's error, of second order in x − x′. With `as_current`, H is that of the
    equivalent currents, which lacks a term, and the error is of first order.
    """
    step = np.ascontiguousarray(voltage / previous - 1).view(float)
    linear = equations.values(previous) + step @ equations.jacobian(previous, as_current).T
    return equations.residuals(voltage, linear)
