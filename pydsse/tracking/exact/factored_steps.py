"""The compiled parts of an update whose P is kept in factors."""

from pydsse.arrays import Floats
from pydsse.kernels.compiler import allocating_kernel
from pydsse.kernels.equations import Scratch
from pydsse.tracking.dynamics.learning import add_deviations, learn, learn_rates
from pydsse.tracking.dynamics.process import Noise, Scores, pending_noise
from pydsse.tracking.exact import steps
from pydsse.tracking.exact.dense import Weights
from pydsse.tracking.exact.factored import Factored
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
def moved_linearly(
    model: FilterModel, memory: FilterMemory, reports: NewReports, scratch: Scratch,
    now: ExactUpdate, before: Floats, solution: FlowPoint,
) -> bool:  # fmt: skip
    return steps.moved_linearly(model.grid, memory.point, reports, scratch, now, before, solution)


@allocating_kernel
def conclude(
    model: FilterModel, memory: FilterMemory, now: ExactUpdate, scores: Scores, elapsed: float,
    resolved: Floats, has_shapes: bool,
) -> None:  # fmt: skip
    """Learn from an update, and keep its verdicts. Shapes leave no level or spread to learn."""
    prior, parameters, mean = now.prior, now.parameters, memory.estimate.mean
    if model.learns and has_shapes:
        learn_rates(prior, parameters, memory.evidence, elapsed, scores, now.counts)
        add_deviations(prior, memory.evidence, elapsed, mean, resolved)
    elif model.learns:
        learn(prior, parameters, memory.evidence, elapsed, scores, now.counts, mean, resolved)
    steps.keep_verdicts(model.grid, memory, now)


@allocating_kernel
def predict(model: FilterModel, memory: FilterMemory, time: float, estimate: Factored) -> Noise:
    """Take a copy of the estimate to that time, and return what unseen jumps add to it."""
    pending = steps.predicted(model, memory, time, estimate).jump
    return pending_noise(model.prior, memory.parameters, pending)
