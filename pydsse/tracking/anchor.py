"""What a filter takes from the sparse factors of one linearisation of the power flow."""

from copy import copy
from functools import cached_property

import numpy as np

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.estimation.equations.drift import Drift
from pydsse.estimation.equations.propagation import Propagation
from pydsse.estimation.equations.sensitivity import Sensitivity
from pydsse.kernels.lanes import WIDTH, buffer
from pydsse.kernels.triangles import compressed, triangles
from pydsse.tracking import anchored
from pydsse.tracking.dynamics.process import StatePrior
from pydsse.tracking.flow import FlowPoint, Grid

_HALVINGS = 4
_MOST_ROW_SETS = 16


def _factors_of(sensitivity: Sensitivity) -> anchored.Factors | None:
    if not (own := sensitivity.factors):
        return None
    jacobian = compressed(sensitivity.measurement_jacobian)
    jacobian = jacobian._replace(column=own.perm_c[jacobian.column].astype(np.uint32))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(jacobian.start) - 1, WIDTH))
    probes = np.vstack([np.eye(WIDTH), signs / np.sqrt(WIDTH)])
    both = triangles(own.L, own.U), triangles(own.U.T, own.L.T)
    return anchored.Factors(*both, own.perm_r, own.perm_c, jacobian, probes)


class Anchor:
    """The factors of the power flow's Jacobian at these `nodes`, and what follows from them.

    `reported` propagates variances to the derived quantities.
    """

    def __init__(
        self,
        drift: Drift,
        grid: Grid,
        nodes: Complexes,
        reported: Propagation,
    ) -> None:
        self._grid, self._nodes, self._sensitivity = grid, nodes, drift.sensitivity(nodes)
        self._reported, self._drift = reported, drift
        self._rows: dict[bytes, Floats] = {}
        self._voltages = 2 * drift.system.network.size
        self._factors, self._lanes = _factors_of(self._sensitivity), buffer(len(grid.given))

    @property
    def is_regular(self) -> bool:
        return self._factors is not None

    def on(self, grid: Grid) -> Anchor:
        """For the same network with other loads at its operating point, and other factors."""
        other = copy(self)
        other._grid = grid
        vars(other).pop("_of_common_factors", None)
        return other

    def measurement_rows(self, meters: Ints) -> Floats:
        """The derivatives of these measurements by the rows of the specification."""
        if (key := meters.tobytes()) not in self._rows:
            if len(self._rows) >= _MOST_ROW_SETS:
                self._rows.clear()
            own = self._sensitivity.measurement_jacobian[meters].toarray()
            self._rows[key] = self._sensitivity.factors.solve(own.T, "T").T
        return self._rows[key]

    def reported_changes(self, changes: Floats) -> Floats:
        """Of the voltages and the derived quantities: a column for each row of changes."""
        voltages, _, derived = self._sensitivity.apply(changes.T)
        return np.vstack([voltages[: self._voltages], derived])

    def solve_flow(self, solution: FlowPoint) -> bool:
        """Solve the power flow of the states in place. A singular Jacobian solves none."""
        return bool(self._factors and anchored.solve_flow(self._grid, self._factors, solution))

    def towards(self, point: FlowPoint, goal: Floats) -> FlowPoint | None:
        """As far from the point towards the states `goal` as this Jacobian reaches."""
        for halvings in range(1, _HALVINGS + 1):
            trial = FlowPoint(
                point.states + (goal - point.states) / 2**halvings, point.voltage.copy()
            )
            if self.solve_flow(trial):
                return trial
        return None

    def noise_information(self, meters: Ints, root_weight: Floats, states: int) -> Floats:
        """As in `Scores`, without the angles, which say nothing alone."""
        assert self._factors
        is_used = self._grid.offset[meters] < 0
        used = meters[is_used], root_weight[is_used]
        return anchored.noise_information(self._grid, self._factors, *used, self._lanes, states)

    @cached_property
    def _of_common_factors(self) -> tuple[Floats, Floats]:
        """The squares of what each does to the reported quantities, and to the measurements."""
        voltages, measurements, derived = self._sensitivity.apply(self._grid.common.T)
        return np.vstack([voltages[: self._voltages], derived]).T ** 2, measurements.T**2

    def _split(self, variance: Floats) -> tuple[Floats, Floats]:
        """The variances of states, by rows of the specification and by common factors."""
        grid, by_rows = self._grid, np.zeros((len(variance), len(self._grid.given)))
        by_rows[:, grid.row] = variance[:, : len(grid.row)]
        return by_rows, variance[:, len(grid.row) :][:, : len(grid.common)]

    def measurement_variances(self, variance: Floats) -> Floats:
        """What independent changes of the states cause, for each row of `variance`."""
        by_rows, common = self._split(variance)
        measured = self._drift.propagation
        own = measured.variances(measured.jacobian(self._nodes), by_rows)[1]
        return own + common @ self._of_common_factors[1]

    def own_variances(
        self, members: Ints, share: Floats, variance: Floats, covariance: Floats
    ) -> Floats:
        """Of the voltages and the derived quantities, for rows of a `Noise` without its factors.

        The second of each pair of members is taken to follow the first by its `share`.
        """
        is_pair, row = members[:, 1] >= 0, self._grid.row
        (a, b), by_rows = members[is_pair].T, self._split(variance)[0]
        jacobian = self._reported.jacobian(self._nodes).repeat(len(share), axis=0)
        self._reported.subtract(jacobian, row[b], row[a], share)
        by_rows[:, row[b]] += share * (share * variance[:, a] - 2 * covariance[:, is_pair])
        voltages, derived = self._reported.variances(jacobian, by_rows)
        return np.hstack([voltages[:, : self._voltages], derived])

    def reported_variances(self, prior: StatePrior, variance: Floats, covariance: Floats) -> Floats:
        """The same with the common factors, for rows of a `Noise` of jumps."""
        is_pair = prior.members[:, 1] >= 0
        a, b = prior.members[is_pair].T
        share = prior.correlation[is_pair] * prior.scale[b] / prior.scale[a]
        own = self.own_variances(prior.members, share[None], variance, covariance)
        return own + self._split(variance)[1] @ self._of_common_factors[0]
