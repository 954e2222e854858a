"""The variances that independent changes of the power flow's specification cause."""

import numpy as np

from pydsse.arrays import Complexes, Floats, Ints, spans
from pydsse.estimation.equations.sensitivity import Specification
from pydsse.estimation.equations.system import System
from pydsse.kernels.least_squares import solve_linear
from pydsse.metering.equations import Equations, planned, stack_rows


class Propagation:
    """Σ_j A_ij² s_j² for the voltages and for each of the `equations`, without forming A.

    They are the variances as fitted by a WLS that measures only the specification, with σ = s.
    """

    def __init__(self, system: System, specification: Specification, equations: Equations) -> None:
        self._count, given = len(equations), specification.equations
        self._both = Equations(stack_rows(equations.rows, given.rows), given.nodes)
        is_given = np.arange(len(self._both)) >= self._count
        self._symbolic = planned(system.network, self._both.rows, is_given)
        self._least_sigma = system.exact_sigma

    def jacobian(self, nodes: Complexes) -> Floats:
        return self._both.linearised(nodes, self._both.no_target)[1]

    def subtract(self, jacobian: Floats, rows: Ints, others: Ints, shares: Floats) -> None:
        """Make each of these rows of the specification stand for itself less a share of another.

        The two must have the same terms, as a node's P and Q do.
        """
        start = 2 * self._both.rows.start[self._count :]
        pair, entries = spans(start[rows], np.diff(start)[rows])
        jacobian[:, entries] -= (
            shares[..., pair] * jacobian[:, entries + (start[others] - start[rows])[pair]]
        )

    def variances(self, jacobian: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Of a and b at each node, and of the equations, for each row of `variance`."""
        root_weight = np.zeros((len(variance), len(self._both)))
        root_weight[:, self._count :] = 1 / np.sqrt(np.maximum(variance, self._least_sigma**2))
        both = self._both
        found = solve_linear(both.rows, self._symbolic, jacobian, both.no_target, root_weight)
        return found.state_variance, found.fitted_variance[:, : self._count]
