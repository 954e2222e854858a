"""The derivatives by the states as sparse solves, whose cost is linear in the network."""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.tracking.anchor import Anchor
from pydsse.tracking.dynamics.process import Noise
from pydsse.tracking.exact.factored import Factored
from pydsse.tracking.flow import Grid


class Operators(NamedTuple):
    anchor: Anchor
    grid: Grid

    def measurements(self, meters: Ints) -> Floats:
        """The rows of H of these meters."""
        by_rows = self.anchor.measurement_rows(meters)
        by_states = np.hstack([by_rows[:, self.grid.row], by_rows @ self.grid.common.T])
        return np.ascontiguousarray(by_states)

    def of_directions(self, estimate: Factored, own: Floats) -> Floats:
        """The reported quantities' variances from the directions, and from the common factors.

        `own` is the variance of each state, of which the factors' are taken.
        """
        grid, count, used = self.grid, len(self.grid.row), np.flatnonzero(estimate.weight)
        changes, moves = estimate.directions[used, count:] @ grid.common, grid.common.any(axis=1)
        changes[:, grid.row] += estimate.directions[used, :count]
        reported = self.anchor.reported_changes(np.vstack([changes, grid.common[moves]]))
        return reported**2 @ np.append(estimate.weight[used], own[count:][moves])

    def of_own(self, members: Ints, own: list[Noise]) -> Floats:
        """The same from the other states' own variances, with a row for each time."""
        variance, covariance = map(np.array, zip(*own, strict=True))
        is_pair = members[:, 1] >= 0
        share = covariance[:, is_pair] / variance[:, members[is_pair, 0]]
        return self.anchor.own_variances(members, share, variance, covariance)
