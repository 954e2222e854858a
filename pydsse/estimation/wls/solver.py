"""Weighted least squares (WLS): batched, sparse, compiled, with the CME analytics."""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Complexes, Floats
from pydsse.estimation.equations.system import System
from pydsse.estimation.results import Estimate, Fit, Residuals, failure_of
from pydsse.kernels.chord import Chord, make_chord
from pydsse.kernels.equations import Scratch, make_scratch
from pydsse.kernels.gauss_newton import Problem, Solution, solve
from pydsse.kernels.lanes import buffer
from pydsse.kernels.qr import Factor, make_factor
from pydsse.kernels.residuals import TOTALS
from pydsse.kernels.transfer import pairs
from pydsse.metering.meters import CURRENTS

#: An estimate has converged when no voltage moves by this much (pu and radians).
TOLERANCE = 1e-8
_MOST_ITERATIONS = 60
#: Beside a switch of a microohm, rounding moves an estimate by up to so many times what it moves a
#: power flow, since the voltage level is known far less well.
_ROUNDING_IN_ESTIMATES = 100.0
#: Variance factor that weakens currents while the other measurements settle the direction of flow.
_WEAKENED = 1e6
_ROUGH_TOLERANCE = 1e-4
_MOST_ENTRIES_KEPT = 20_000  # in the factor, for its buffers to wait for the next call


def tolerance_of(system: System) -> float:
    """For solvers that cannot tell when their steps have become rounding noise."""
    return max(TOLERANCE, 10 * system.network.resolution)


def solve_wls(
    system: System,
    value: Floats,
    variance: Floats,
    start: Complexes,
    warm: bool = True,
    most_iterations: int = _MOST_ITERATIONS,
) -> Fit:
    """Minimise Σ (z − h(x))²/σ² for each row of `value`, in which NaN means no measurement.

    `start` is one set of voltages. If `warm`, later snapshots start from earlier estimates;
    one that fails that way is tried again from `start`.
    """
    problem = _problem(system, value, variance, start, warm)._replace(
        most_iterations=most_iterations
    )
    currents = system.meters.are(*CURRENTS)
    if currents.any():
        weakened = np.where(currents, _WEAKENED, 1) * problem.variance
        rough = _iterate(system, problem._replace(variance=weakened, tolerance=_ROUGH_TOLERANCE))
        settled = rough.last_step < _ROUGH_TOLERANCE
        problem = problem._replace(start=np.where(settled, rough.voltage, problem.start))
    fit = _fit(system, problem)
    if warm and len(failed := fit.failed):
        again = problem.value[failed], problem.variance[failed]
        fit[failed] = solve_wls(system, *again, start, warm=False)
    return fit


def solve_linearised(system: System, value: Floats, variance: Floats, previous: Complexes) -> Fit:
    """One linear solve for each snapshot, with powers as currents at the `previous` voltages."""
    problem = _problem(system, value, variance, previous, False)
    return _fit(system, problem._replace(linear=True, curvature_rows=problem.curvature_rows[:0]))


def _problem(
    system: System, value: Floats, variance: Floats, start: Complexes, warm: bool
) -> Problem:
    value = np.require(value, float, ("C", "W"))
    if value.shape[1] != len(system.meters):
        raise ValueError(
            f"The system has {len(system.meters)} measurements, not {value.shape[1]}. "
            "`FeederModel.complete` adds the pseudo-measurements and the synthetic ones."
        )
    variance = (
        variance if np.shape(variance) == value.shape else np.broadcast_to(variance, value.shape)
    )
    variance = np.require(variance, float, ("C", "W"))
    nodes = system.aligned(start, value)
    if not warm and len(nodes) != len(value):
        nodes = np.broadcast_to(nodes, (len(value), nodes.shape[1])).copy()
    limits = TOLERANCE, _ROUNDING_IN_ESTIMATES * system.network.resolution, _MOST_ITERATIONS
    place = system.ordered.place
    return Problem(
        value, variance, pairs(nodes), place, place[system.curvature_rows], *limits, False
    )


class _Buffers(NamedTuple):
    scratch: Scratch
    factor: Factor
    chord: Chord
    group: Solution


def _widths(system: System) -> tuple[int, ...]:
    """Of the parts of a `Solution`."""
    states, reported = 2 * system.equations.nodes, system.derived_rows.stop
    return states, 1, states, len(system.derived), reported, len(system.meters), TOTALS


def _new_buffers(system: System, snapshots: int) -> _Buffers:
    rows, symbolic, place = system.ordered
    scratch = make_scratch(rows, system.equations.nodes, snapshots)
    factor = make_factor(symbolic, snapshots)
    factor.root_weight.T[..., place] = system.fixed_root_weight
    group = Solution(*(buffer(width, snapshots) for width in _widths(system)))
    group = group._replace(voltage=scratch.voltage, derived=scratch.residual)
    return _Buffers(scratch, factor, make_chord(symbolic, snapshots), group)


def _iterate(system: System, problem: Problem) -> Solution:
    (rows, symbolic, _), widths, count = system.ordered, _widths(system), len(problem.value)
    spare = system.spare_buffers[count == 1]
    try:
        buffers = spare.pop()
    except IndexError:  # another thread may have them
        buffers = _new_buffers(system, count)
    # One large block gets huge pages, which spares a tenth of the time in page faults.
    block, ends = np.empty(count * sum(widths)), pairwise(accumulate(widths, initial=0))
    solution = Solution(*(block[count * a : count * b].reshape(count, b - a) for a, b in ends))
    solve(
        rows,
        symbolic,
        problem,
        buffers.scratch,
        buffers.factor,
        buffers.chord,
        buffers.group,
        solution,
    )
    if len(symbolic.factor_column) <= _MOST_ENTRIES_KEPT:
        spare.append(buffers)
    return solution


def _fit(system: System, problem: Problem) -> Fit:
    solution, count = _iterate(system, problem), len(system.meters)
    estimate = Estimate.of(
        failure=failure_of(solution.last_step[:, 0], TOLERANCE),
        voltage=solution.voltage.view(complex)[:, : system.network.size],
        state_variance=solution.state_variance,
        derived=-solution.derived,
        derived_variance=solution.leverage[:, count:],
    )
    j_wls, j_cme, present, tested = solution.totals.T
    residuals = Residuals(
        variance=problem.variance,
        leverage=solution.leverage[:, :count],
        normalised=solution.normalised,
        j_wls=j_wls,
        freedom=present - system.unknowns(problem.value),
        j_cme=j_cme,
        tested=tested,
    )
    return Fit.of(estimate, residuals)
