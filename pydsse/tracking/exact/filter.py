"""The filter of `tracking` with a full covariance matrix."""

from functools import cached_property
from typing import Any

import numpy as np

from pydsse.arrays import Floats
from pydsse.estimation.equations.sensitivity import Sensitivity
from pydsse.estimation.model import FeederModel
from pydsse.kernels.equations import make_scratch
from pydsse.tracking.exact.dense import Gaussian, resolved_share
from pydsse.tracking.exact.steps import Workspace, track
from pydsse.tracking.filter import Filter
from pydsse.tracking.flow import Linearisation, solve_flow
from pydsse.tracking.memory import FilterState
from pydsse.tracking.steps import FilterModel, Pass


class ExactFilter(Filter):
    """It keeps one linearisation until an update shows that it is too far off."""

    def __init__(self, model: FeederModel, threshold: float, rejects: bool) -> None:
        super().__init__(model, threshold, rejects, model.drift.nonlinearity)
        self._scratch = make_scratch(self._start.grid.measurements, model.drift.nodes.size, 1)

    def _written_out(self, sensitivity: Sensitivity) -> Linearisation:
        grid = self._start.grid

        def by_states(matrix: Floats) -> Floats:
            return np.ascontiguousarray(np.hstack([matrix[:, grid.row], matrix @ grid.common.T]))

        voltages, measurements, derived = sensitivity.matrices()
        measurements = by_states(measurements)
        reported = np.vstack([voltages[: 2 * self.model.network.size], derived])
        return Linearisation(np.ascontiguousarray(voltages), measurements, by_states(reported))

    @cached_property
    def _at_operating_point(self) -> Linearisation:
        return self._written_out(self.model.drift.at_operating_point)

    def _linearisation(self, voltage: Floats | None) -> Linearisation:
        if voltage is None:
            return self._at_operating_point
        return self._written_out(self.model.drift.sensitivity(voltage.view(complex)))

    def _estimate(self, variance: Floats) -> Gaussian:
        (a, b), covariance = self._start.prior.members.T, np.diag(variance)
        shared = self._start.noise(variance).covariance
        covariance[a, b] += shared
        covariance[b, a] += shared
        return Gaussian(np.zeros(len(variance)), covariance, variance.copy())

    def _loosen(self, estimate: Any, variance: Floats) -> None:
        estimate.covariance[np.diag_indices(len(variance))] += variance
        estimate.unmeasured_variance[:] += variance

    def _resolved(self, estimate: Any) -> Floats:
        return resolved_share(estimate)

    def _track(self, model: FilterModel, state: FilterState, way: Pass) -> tuple[int, int]:
        return track(Workspace(state.linearisation, self._scratch), model, state.memory, way)

    def _solve_flow(self, state: FilterState) -> bool:
        return solve_flow(self._start.grid, state.linearisation, state.memory.point)
