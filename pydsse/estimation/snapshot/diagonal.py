"""The estimator of the paper's methods and of users' own: WLS with a diagonal weight matrix."""

from pydsse.estimation.model import FeederModel
from pydsse.estimation.protocol import Options
from pydsse.estimation.snapshot.two_step import TwoStep
from pydsse.estimation.wls.weighted import WeightedSolver


def diagonal_estimator(model: FeederModel, options: Options) -> TwoStep:
    first = WeightedSolver(model.drift, options.variance)
    second = WeightedSolver(model.drift, options.step_two_variance or options.variance)
    return TwoStep(model, options, first.solve, second.solve)
