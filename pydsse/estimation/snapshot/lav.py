"""Least absolute value (LAV): the estimate that minimises Σ |z − h(x)|/σ.

It passes exactly through as many measurements as there are states, and so ignores the others'
errors however many are large. Each Gauss-Newton step is a linear programme.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from pydsse.arrays import Bools, Complexes, Floats
from pydsse.estimation.bad_data.detection import largest_limit
from pydsse.estimation.bad_data.identification import diagnosis, failing
from pydsse.estimation.equations.system import ASYMMETRY_SIGMA, System
from pydsse.estimation.model import FeederModel
from pydsse.estimation.protocol import Diagnosis, Misfit, Options, Step
from pydsse.estimation.results import Action, Failure, Fit, Residuals
from pydsse.estimation.snapshot.two_step import TwoStep
from pydsse.estimation.wls.solver import solve_wls, tolerance_of
from pydsse.estimation.wls.weighted import WeightedSolver
from pydsse.kernels.residuals import LEAST_REDUNDANCY
from pydsse.metering.holding import Held
from pydsse.metering.meters import CURRENTS

_MOST_STEPS = 60
_LONGEST_STEP = 0.5  # pu or radians
_CURRENT_TRUST = 1e-3  # of their weight, while the other measurements settle the direction of flow
_LARGEST_RESIDUAL = 1e9  # in σ. Only its sign matters, and the solver takes no larger numbers.
_SET_ASIDE = 4.0  # a residual of this many σ is left out of the error bars and the tests
_IGNORED = 1e16  # the factor on the variance of such a measurement
#: The variance of a median over that of a mean, for normal errors.
_INEFFICIENCY = np.pi / 2


def _step(jacobian: sparse.csr_array, residual: Floats, soft: int, radius: float) -> Floats | None:
    """Minimise the 1-norm of the first `soft` weighted residuals; the others must vanish.

    The dual has a row for each state, not for each measurement, and its multipliers are the step.
    Each state has two slack columns, whose price is the longest step.
    """
    states, hard = jacobian.shape[1], len(residual) - soft
    columns = sparse.hstack([jacobian.T, sparse.eye_array(states), -sparse.eye_array(states)])
    scale = 1 / np.maximum(abs(jacobian[:soft]).max(axis=0).toarray().ravel(), 1)
    limits = np.repeat([(-1, 1), (-np.inf, np.inf), (0, np.inf)], [soft, hard, 2 * states], axis=0)
    cost = np.append(-residual, np.full(2 * states, radius))
    found = linprog(
        cost, A_eq=sparse.diags_array(scale) @ columns, b_eq=np.zeros(states), bounds=limits
    )
    return -found.eqlin.marginals * scale if found.success else None


def solve_lav(system: System, value: Floats, weight: Floats, nodes: Complexes) -> Complexes | None:
    """One snapshot, from the voltages and angle offsets `nodes`. `weight` is 1/σ, or 0."""
    equations, fixed = system.equations, system.fixed_root_weight
    soft, exact = np.flatnonzero(weight), np.flatnonzero(fixed > 1 / ASYMMETRY_SIGMA)
    rows, target = np.append(soft, exact), np.zeros((1, len(equations)))
    target[0, soft] = value[soft]
    factor = np.append(weight[soft], np.full(len(exact), weight.max()))
    last: Floats = np.zeros(2 * len(nodes))
    radius = _LONGEST_STEP
    for _ in range(_MOST_STEPS):
        residual = factor * equations.residuals(nodes[None], target)[0, rows]
        jacobian = sparse.diags_array(factor) @ equations.jacobian(nodes)[rows]
        if not np.isfinite(jacobian.data).all() or np.isnan(residual).any():
            return None
        residual = residual.clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        if (step := _step(jacobian, residual, len(soft), radius)) is None:
            return None
        step[abs(jacobian).sum(axis=0) == 0] = 0
        nodes = nodes * (1 + step[::2]) * np.exp(1j * step[1::2])
        if (length := np.abs(step).max()) < tolerance_of(system):
            return nodes
        if step @ last < 0 and length > np.abs(last).max() / 2:  # between two corners of the LP
            radius = length / 4
        last = step
    return None


class LavSolver(WeightedSolver):
    """The error bars and the tests are those of WLS without the measurements that LAV ignores."""

    def _nodes(self, value: Floats, weight: Floats) -> Complexes | None:
        system = self.drift.system
        start: Complexes | None = system.aligned(next(self.starts()), value[None])[0]
        if (currents := system.meters.are(*CURRENTS)).any() and start is not None:
            start = solve_lav(system, value, weight * np.where(currents, _CURRENT_TRUST, 1), start)
        return None if start is None else solve_lav(system, value, weight, start)

    def solve(self, held: Held) -> Fit:
        system, variance = self.drift.system, self.variance(held)
        weights = np.where(np.isnan(held.value), 0, variance**-0.5)
        found = [self._nodes(*each) for each in zip(held.value, weights, strict=True)]
        start = system.aligned(next(self.starts()), held.value[:1])[0]
        nodes = np.array([start if each is None else each for each in found])
        residual = system.measurements.residuals(nodes, held.value)
        aside = np.abs(residual) * weights > _SET_ASIDE
        value = np.where(aside, held.value - residual, held.value)
        voltage = nodes[:, : system.network.size]
        fit = solve_wls(system, value, variance * np.where(aside, _IGNORED, 1), voltage, warm=False)
        bars, failed = fit.estimate, np.array([each is None for each in found])
        estimate = replace(
            bars,
            failure=np.where(failed, Failure.NOT_CONVERGED, bars.failure),
            voltage=voltage.copy(),
            derived=system.derived_equations.values(nodes),
            **{n: np.sqrt(_INEFFICIENCY) * getattr(bars, n) for n in _SIGMAS},
        )
        for array in (estimate.voltage, estimate.derived, *(getattr(estimate, n) for n in _SIGMAS)):
            array[~estimate.converged] = np.nan
        return Fit.of(estimate, _with_those_aside(fit.residuals, aside, residual, variance))


_SIGMAS = ("vm_sigma", "va_sigma", "derived_sigma")


def _with_those_aside(
    own: Residuals, aside: Bools, residual: Floats, variance: Floats
) -> Residuals:
    """A measurement that was set aside is tested against the estimate of the others."""
    predicted = own.leverage * own.variance  # the variance of that estimate
    error = residual + np.nan_to_num(own.normalised) * np.sqrt(own.variance)
    leverage = np.where(aside, predicted / (predicted + variance), own.leverage)
    normalised = np.where(aside, error / np.sqrt(predicted + variance), own.normalised)
    normalised[1 - leverage < LEAST_REDUNDANCY] = np.nan
    return Residuals(
        variance=variance,
        leverage=leverage,
        normalised=normalised,
        j_wls=own.j_wls + np.nansum(normalised**2 * aside, axis=1),
        freedom=own.freedom,
        j_cme=np.nansum(normalised**2, axis=1),
        tested=np.sum(~np.isnan(normalised), axis=1, dtype=float),
    )


class Lav(TwoStep):
    """It needs no step two: the estimate has ignored its suspects already."""

    def __init__(self, model: FeederModel, options: Options) -> None:
        solver = LavSolver(model.drift, options.variance).solve
        super().__init__(model, options, solver, solver)

    @np.errstate(all="ignore")
    def diagnose(self, step: Step) -> Diagnosis:
        found = step.residuals_or_nan
        limit = largest_limit(found.tested, self._options.confidence)
        fails = np.abs(found.normalised) >= limit[:, None]
        squares = found.j_wls - np.sum(found.normalised**2, axis=1, where=fails)
        suspects = failing(step, limit, Action.REMOVED)
        misfit = Misfit(squares, found.freedom - fails.sum(axis=1))
        return diagnosis(self._model.drift, step, step.estimate, suspects, misfit)
