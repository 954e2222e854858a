"""The linear estimator that the paper argues against, and its truncation error."""

import numpy as np

from pydsse.arrays import Complexes, Floats
from pydsse.estimation.diagonal import Diagonal
from pydsse.estimation.fit import Fit, make_fit
from pydsse.kernels.least_squares import LinearSolution, solve_linear
from pydsse.kernels.residuals import analyse_residuals
from pydsse.metering.equations import Equations
from pydsse.metering.holding import Held

#: Passes over the previous readings that give the previous estimate, from the operating point.
_PASSES = 3


class Linear(Diagonal):
    """One linear solve in rectangular voltages, with powers as currents I = conj(S/V′).

    V′ is this estimator's estimate from the previous time's readings. The current is resolved
    along and across V′, where its first-order errors are independent, so nothing is lost by a
    diagonal weight.
    """

    def _solve(self, held: Held, previous: Complexes) -> tuple[Complexes, LinearSolution]:
        system, count = self.drift.system, held.value.shape[1]
        missing = np.isnan(held.value)
        target = np.zeros((len(held), len(system.equations)))
        target[:, :count] = np.where(missing, 0, held.value)
        root_weight = np.tile(system.fixed_root_weight, (len(held), 1))
        root_weight[:, :count] = np.where(missing, 0, self.variance(held) ** -0.5)
        residual, jacobian = system.equations.linearised(previous, target, as_current=True)
        rows, program = system.equations.rows, system.program
        solution = solve_linear(rows, program, jacobian, residual, root_weight)
        return previous * (1 + solution.step.view(complex)), solution

    def estimate(self, held: Held) -> Fit:
        system, before = self.drift.system, held.before or held
        voltage = system.aligned(self.drift.voltage, before.value)
        for _ in range(_PASSES):
            voltage = self._solve(before, voltage)[0]
        voltage = system.aligned(voltage[:, : system.network.size], held.value)
        voltage, solution = self._solve(held, voltage)
        value, variance = np.ascontiguousarray(held.value), self.variance(held)
        return make_fit(
            converged=np.isfinite(voltage.sum(axis=1)),
            voltage=voltage[:, : system.network.size],
            state_variance=solution.state_variance,
            residual=solution.residual[:, : value.shape[1]],
            variance=variance,
            analytics=analyse_residuals(
                value, variance, solution.residual, solution.fitted_variance
            ),
            unknowns=system.unknowns(value),
            probe=-solution.residual[:, system.probe_rows],
            probe_variance=solution.fitted_variance[:, system.probe_rows],
        )


def truncation_error(
    equations: Equations, previous: Complexes, voltage: Complexes, as_current: bool = False
) -> Floats:
    """ε^l = h(x′) + H(x′)(x − x′) − h(x) for each reading, in rectangular voltages.

    That is the paper's error, of second order in x − x′. With `as_current`, H is that of the
    equivalent currents, which lacks a term, and the error is of first order.
    """
    step = np.ascontiguousarray(voltage / previous - 1).view(float)
    linear = equations.values(previous) + step @ equations.jacobian(previous, as_current).T
    return equations.residuals(voltage, linear)
