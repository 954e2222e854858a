"""One update of the filter as sparse least squares in the voltages, now and at the last update.

With F the derivatives of the states x by the voltages, each state's transition is the row

    F·step − decay·F_last·step_last = predicted x − x at the point of linearisation + noise.

Its fitted noise ŵ and that fit's variance give the `Scores`: g = Q⁻¹ŵ and G = Q⁻¹ − Q⁻¹Var(ŵ)Q⁻¹.
"""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.kernels.compiler import allocating_kernel, allocating_routine, inline, kernel, routine
from pydsse.kernels.equations import Rows, row_residual
from pydsse.kernels.lanes import view
from pydsse.tracking.cliques.passes import Posterior, SparseProblem
from pydsse.tracking.dynamics.process import Noise, Scores, Transition


class RowLayout(NamedTuple):
    """Where each part of an update lies among the rows of the problem."""

    entry_start: Ints
    transition: Ints  # of each state. The second member of a group follows the first
    first_state: int  # these rows are F, and have no weight
    members: Ints  # as in `Prior`
    least_noise: Floats  # of each state, so that its transition has a finite weight


class Prediction(NamedTuple):
    """All transitions since the last update, as one. It is changed in place."""

    mean: Floats
    decay: Floats
    noise: Noise


@kernel
def linearise_rows(
    rows: Rows,
    chosen: Ints,
    target: Floats,
    voltage: Floats,
    first_entry: Ints,
    jacobian: Floats,
    residual: Floats,
) -> None:
    """The residuals of the chosen rows. Each one's derivatives go to its `first_entry` and on."""
    for i, row in enumerate(chosen):
        own = view(jacobian) + (first_entry[i] - 2 * rows.start[row])
        residual[i] = row_residual(rows, row, view(voltage), target[i], own, False)


@routine
def move(prediction: Prediction, members: Ints, level: Floats, step: Transition) -> None:
    """Let another transition follow."""
    mean, decay, (variance, covariance) = prediction
    for state, kept in enumerate(step.decay):
        mean[state] = level[state] + kept * (mean[state] - level[state])
        decay[state] *= kept
        variance[state] = kept**2 * variance[state] + step.noise.variance[state]
    for group, added in enumerate(step.noise.covariance):
        kept = step.decay[members[group, 0]] * step.decay[members[group, 1]]
        covariance[group] = kept * covariance[group] + added


@inline
def _noise_of(layout: RowLayout, noise: Noise, state: int) -> float:
    return noise.variance[state] + layout.least_noise[state]


@inline
def _regression(layout: RowLayout, noise: Noise, group: int) -> float:
    """Of the second member's noise on the first's. Less that much of it, they are independent."""
    return noise.covariance[group] / _noise_of(layout, noise, layout.members[group, 0])


@kernel
def write_transitions(
    layout: RowLayout, prediction: Prediction, last: Floats, states: Floats, problem: SparseProblem
) -> None:
    """`last` holds the entries of F at the last update, and `states` those at the present point."""
    start, jacobian, noise = layout.entry_start, problem.jacobian, prediction.noise
    for state, row in enumerate(layout.transition):
        first, end = start[layout.first_state + state], start[layout.first_state + state + 1]
        own, before = jacobian[start[row] :], last[first - start[layout.first_state] :]
        for i in range(end - first):
            own[i], own[end - first + i] = jacobian[first + i], -prediction.decay[state] * before[i]
        problem.residual[row] = prediction.mean[state] - states[state]
        problem.root_weight[row] = 1.0 / math.sqrt(_noise_of(layout, noise, state))
    for group, covariance in enumerate(noise.covariance):
        if covariance:
            share, second = _regression(layout, noise, group), layout.members[group, 1]
            row = layout.transition[second]
            for i in range(start[row + 1] - start[row]):
                jacobian[start[row] + i] -= share * jacobian[start[row - 1] + i]
            problem.residual[row] -= share * problem.residual[row - 1]
            left = _noise_of(layout, noise, second) - share * covariance
            problem.root_weight[row] = 1.0 / math.sqrt(max(left, layout.least_noise[second]))


@allocating_routine
def _independent_scores(
    layout: RowLayout, problem: SparseProblem, found: Posterior
) -> tuple[Floats, Floats]:
    gradient, information = np.empty(len(layout.transition)), np.empty(len(layout.transition))
    for state, row in enumerate(layout.transition):
        weight = problem.root_weight[row] ** 2
        gradient[state] = weight * (found.fitted[row] - problem.residual[row])
        information[state] = weight * max(1.0 - weight * found.variance[row], 0.0)
    return gradient, information


@allocating_kernel
def transition_scores(
    layout: RowLayout, noise: Noise, problem: SparseProblem, found: Posterior
) -> Scores:
    """Their `noise_information` is left at zero."""
    gradient, information = _independent_scores(layout, problem, found)
    coupling = np.zeros(len(layout.members))
    for group in range(len(coupling)):
        a, b = layout.members[group, 0], layout.members[group, 1]
        if b >= 0:
            share, row = _regression(layout, noise, group), layout.transition[b]
            weights = (problem.root_weight[row - 1] * problem.root_weight[row]) ** 2
            between = -weights * found.covariance[row]
            gradient[a] -= share * gradient[b]
            information[a] = max(information[a] - share * (2 * between - share * information[b]), 0)
            coupling[group] = between - share * information[b]
    return Scores(gradient, information, coupling, np.zeros(len(gradient)))
