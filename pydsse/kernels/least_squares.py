"""Linear weighted least squares for many snapshots that share one sparsity pattern."""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.kernels.compiler import kernel
from pydsse.kernels.equations import Rows, Scratch, make_scratch
from pydsse.kernels.inverse import invert, row_variances, state_variances
from pydsse.kernels.lanes import lanes_in, view
from pydsse.kernels.qr import Factor, back_substitute, factorise, make_factor, row_times_solution
from pydsse.kernels.symbolic import SymbolicFactor
from pydsse.kernels.transfer import load, store

_MOST_IN_TURN = 2  # so few snapshots are quicker one after the other than in lanes


class LinearSolution(NamedTuple):
    """A row for each snapshot."""

    step: Floats  # a and b of each node
    state_variance: Floats
    residual: Floats  # of each row, after the step
    fitted_variance: Floats  # h Σ hᵀ of each row


@kernel
def _solve(
    symbolic: SymbolicFactor,
    factor: Factor,
    scratch: Scratch,
    jacobian: Floats,
    residual: Floats,
    root_weight: Floats,
    out: LinearSolution,
) -> None:
    entries, residuals = view(scratch.jacobian), view(scratch.residual)
    for first in range(0, len(out.step), lanes_in(scratch.voltage)):
        load(jacobian, first, scratch.jacobian)
        load(residual, first, scratch.residual)
        load(root_weight, first, factor.root_weight)
        factorise(symbolic, factor, entries, residuals)
        back_substitute(symbolic, factor)
        for state in range(len(symbolic.state_column)):
            view(scratch.voltage)[state] = view(factor.solution)[symbolic.state_column[state]]
        store(scratch.voltage, out.step, first)
        for row in range(len(scratch.residual)):
            residuals[row] -= row_times_solution(symbolic, factor, entries, row)
        store(scratch.residual, out.residual, first)
        if first >= len(out.state_variance):
            continue
        invert(symbolic, factor)
        state_variances(symbolic, factor, scratch.voltage)
        store(scratch.voltage, out.state_variance, first)
        row_variances(symbolic, factor, entries, scratch.residual)
        store(scratch.residual, out.fitted_variance, first)


def solve_linear(
    rows: Rows,
    symbolic: SymbolicFactor,
    jacobian: Floats,
    residual: Floats,
    root_weight: Floats,
    with_variances: bool = True,
) -> LinearSolution:
    """Minimise ‖W^½ (residual − H·step)‖. An input with a single row serves every snapshot.

    The variances have a single row if they are the same for all, and none if they are not wanted.
    """
    inputs = [np.ascontiguousarray(each, dtype=float) for each in (jacobian, residual, root_weight)]
    count, states = max(map(len, inputs)), len(symbolic.state_column)
    varied = with_variances * max(len(jacobian), len(root_weight))
    shapes = [(n, width) for width in (states, len(rows.form)) for n in (count, varied)]
    out = LinearSolution(*map(np.empty, shapes))
    together = 1 if count <= _MOST_IN_TURN else count
    scratch = make_scratch(rows, states // 2, together)
    _solve(symbolic, make_factor(symbolic, together), scratch, inputs[0], inputs[1], inputs[2], out)
    return out
