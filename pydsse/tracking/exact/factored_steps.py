"""The compiled parts of an update whose P is kept in factors."""

import numpy as np

from pydsse.arrays import Floats
from pydsse.kernels.compiler import allocating_kernel
from pydsse.kernels.equations import Scratch
from pydsse.tracking.dynamics.learning import add_deviations, learn, learn_rates
from pydsse.tracking.dynamics.process import Scores
from pydsse.tracking.exact import steps
from pydsse.tracking.exact.dense import Weights
from pydsse.tracking.exact.factored import Factored, cross
from pydsse.tracking.exact.update import ExactUpdate, explain
from pydsse.tracking.flow import FlowPoint, residuals
from pydsse.tracking.memory import FilterMemory
from pydsse.tracking.steps import FilterModel, NewReports


@allocating_kernel
def explained(
    model: FilterModel, memory: FilterMemory, reports: NewReports, scratch: Scratch,
    jacobian: Floats, estimate: Factored,
) -> tuple[ExactUpdate, Scores, Weights, Floats]:  # fmt: skip
    """An update of a copy of the estimate, up to its correction; and the residuals before it."""
    before = residuals(model.grid, scratch, reports.meters, reports.value, memory.point)
    now = steps.begun(model, memory, reports, jacobian, before, estimate)
    scores, weights = explain(now)
    return now, scores, weights, before


@allocating_kernel
def foreseen(
    model: FilterModel, memory: FilterMemory, reports: NewReports, scratch: Scratch,
    jacobian: Floats, estimate: Factored,
) -> tuple[Floats, Floats, Floats]:  # fmt: skip
    """The innovation, HPHᵀ and R before any report is tested. It changes a copy of the estimate."""
    before = residuals(model.grid, scratch, reports.meters, reports.value, memory.point)
    measured = steps.begun(model, memory, reports, jacobian, before, estimate).measured
    return measured.innovation, np.dot(cross(estimate, jacobian), jacobian.T), measured.noise


@allocating_kernel
def moved_linearly(
    model: FilterModel, memory: FilterMemory, reports: NewReports, scratch: Scratch,
    now: ExactUpdate, before: Floats, solution: FlowPoint,
) -> bool:  # fmt: skip
    return steps.moved_linearly(model.grid, memory.point, reports, scratch, now, before, solution)


@allocating_kernel
def conclude(
    model: FilterModel, memory: FilterMemory, now: ExactUpdate, scores: Scores, elapsed: float,
    resolved: Floats, far: float,
) -> None:  # fmt: skip
    """Learn from an update, and keep its verdicts.

    With shapes, which leave no level or spread to learn, a deviation counts for at most `far` times
    its usual size. Without them, that is 0.
    """
    prior, parameters, mean = now.prior, now.parameters, memory.estimate.mean
    if model.learns and far:
        learn_rates(prior, parameters, memory.evidence, elapsed, scores, now.counts)
        limit = far * np.sqrt(resolved * parameters.spread)
        add_deviations(prior, memory.evidence, elapsed, np.minimum(np.abs(mean), limit), resolved)
    elif model.learns:
        learn(prior, parameters, memory.evidence, elapsed, scores, now.counts, mean, resolved)
    steps.keep_verdicts(model.grid, memory, now)


@allocating_kernel
def predict(model: FilterModel, memory: FilterMemory, time: float, estimate: Factored) -> Floats:
    """Take a copy of the estimate to that time, and return the odds of unseen jumps then."""
    return steps.predicted(model, memory, time, estimate).jump
