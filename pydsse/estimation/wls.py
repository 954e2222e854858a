"""The one production WLS: batched, sparse, compiled, with the CME analytics."""

import numpy as np

from pydsse.arrays import Complexes, Floats
from pydsse.estimation.fit import Fit, make_fit
from pydsse.estimation.system import System
from pydsse.kernels import gauss_newton
from pydsse.kernels.equations import make_scratch
from pydsse.kernels.lanes import buffer
from pydsse.kernels.qr import make_factor
from pydsse.kernels.residuals import analyse_residuals
from pydsse.kernels.transfer import pairs
from pydsse.metering.meters import CURRENTS

#: An estimate has converged when no voltage moves by this much (pu and radians).
TOLERANCE = 1e-8
_MOST_ITERATIONS = 60
#: Variance factor that mutes currents while the other readings settle the direction of flow.
_MUTED = 1e6


def solve_wls(
    system: System, value: Floats, variance: Floats, start: Complexes, warm: bool = True
) -> Fit:
    """Minimise Σ (z − h(x))²/σ² for each row of `value`, in which NaN means no reading.

    `start` is one set of bus voltages. If `warm`, later snapshots start from earlier estimates;
    one that fails that way is tried again from `start`.
    """
    value = np.require(value, float, ("C", "W"))
    variance = np.require(np.broadcast_to(variance, value.shape), float, ("C", "W"))
    nodes = system.aligned(start, value)
    if not warm:
        nodes = np.broadcast_to(nodes, (len(value), nodes.shape[1])).copy()
    currents = system.meters.are(*CURRENTS)
    if currents.any():
        rough = _iterate(system, value, np.where(currents, _MUTED, 1) * variance, nodes, 1e-4)
        nodes = np.where(rough.last_step < 1e-4, rough.voltage.view(complex), nodes)
    fit = _fit(system, value, variance, _iterate(system, value, variance, nodes, TOLERANCE))
    failed = np.flatnonzero(~fit.converged)
    if warm and len(failed):
        fit.put(failed, solve_wls(system, value[failed], variance[failed], start, warm=False))
    return fit


def _iterate(
    system: System, value: Floats, variance: Floats, nodes: Complexes, tolerance: float
) -> gauss_newton.Solution:
    equations, program = system.equations, system.program
    states, reported = 2 * equations.nodes, system.probe_rows.stop
    factor = make_factor(program)
    factor.root_weight[:] = system.fixed_root_weight[:, None]
    widths = (states, 1, states, reported, reported)
    solution = gauss_newton.Solution(*(np.empty((len(value), width)) for width in widths))
    gauss_newton.solve(
        equations.rows,
        program,
        gauss_newton.Problem(
            value, variance, pairs(nodes), system.twins, tolerance, _MOST_ITERATIONS
        ),
        make_scratch(equations.rows, equations.nodes),
        factor,
        gauss_newton.Spare(buffer(1), buffer(states), buffer(reported)),
        solution,
    )
    return solution


def _fit(system: System, value: Floats, variance: Floats, solution: gauss_newton.Solution) -> Fit:
    return make_fit(
        converged=solution.last_step[:, 0] < TOLERANCE,
        voltage=solution.voltage.view(complex)[:, : system.network.size],
        state_variance=solution.state_variance,
        residual=solution.residual[:, : len(system.meters)],
        variance=variance,
        analytics=analyse_residuals(value, variance, solution.residual, solution.fitted_variance),
        unknowns=system.unknowns(value),
        probe=-solution.residual[:, system.probe_rows],
        probe_variance=solution.fitted_variance[:, system.probe_rows],
    )
