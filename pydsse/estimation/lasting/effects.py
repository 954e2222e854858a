"""What lasting errors do to a least-squares estimate, and to its residuals."""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.estimation.lasting.errors import Blocks, LastingErrors
from pydsse.kernels.least_squares import solve_linear

_LEAST_REDUNDANCY = 1e-6


class Effects(NamedTuple):
    """Of each of some errors, in a row."""

    states: Floats  # the estimate's errors dVm/Vm and dθ at each node
    derived: Floats  # those of the derived quantities
    residual: Floats  # of the real meters
    redundancy: Floats  # 1 − K_ii of each of those, or 0 if it is not checked

    def visible_variance(self) -> Floats:
        """The variances of independent errors of the meters that would leave like residuals."""
        redundancy = np.where(self.redundancy > 0, self.redundancy, np.inf)
        return np.sum(self.residual**2, axis=0) / redundancy


def effects_of(errors: LastingErrors, block: Blocks, changes: Floats) -> Effects:
    """`changes` has a row for each error, with what it adds to each equation of the block."""
    system, real = errors.system, slice(errors.count)
    plan = system.equations.rows, system.symbolic
    found = solve_linear(*plan, block.jacobian, changes, block.root_weight)
    weight = block.root_weight[0, real] ** 2
    redundancy = np.nan_to_num(1 - found.fitted_variance[0, real] * weight)
    redundancy *= (weight > 0) & (redundancy > _LEAST_REDUNDANCY)
    states, derived = (
        found.step[:, : 2 * system.network.size],
        -found.residual[:, system.derived_rows],
    )
    return Effects(states, derived, found.residual[:, real], redundancy)
