"""Linear weighted least squares for many snapshots that share one sparsity pattern."""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.kernels.compiler import kernel
from pydsse.kernels.equations import Rows
from pydsse.kernels.inverse import invert, row_variances, state_variances
from pydsse.kernels.lanes import buffer, lanes_in, view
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


class _LinearBuffers(NamedTuple):
    """The last two have a lane for each right-hand side, and the others one for each matrix."""

    jacobian: Floats
    state_variance: Floats
    fitted_variance: Floats
    step: Floats
    residual: Floats


@kernel
def _solve(
    symbolic: SymbolicFactor,
    factor: Factor,
    own: _LinearBuffers,
    jacobian: Floats,
    residual: Floats,
    root_weight: Floats,
    out: LinearSolution,
) -> None:
    entries, residuals = view(own.jacobian), view(own.residual)
    for first in range(0, len(out.step), lanes_in(own.step)):
        load(jacobian, first, own.jacobian)
        load(residual, first, own.residual)
        load(root_weight, first, factor.root_weight)
        factorise(symbolic, factor, entries, residuals)
        back_substitute(symbolic, factor)
        for state in range(len(symbolic.state_column)):
            view(own.step)[state] = view(factor.solution)[symbolic.state_column[state]]
        store(own.step, out.step, first)
        for row in range(len(own.residual)):
            residuals[row] -= row_times_solution(symbolic, factor, entries, row)
        store(own.residual, out.residual, first)
        if first >= len(out.state_variance):
            continue
        invert(symbolic, factor)
        state_variances(symbolic, factor, own.state_variance)
        store(own.state_variance, out.state_variance, first)
        row_variances(symbolic, factor, entries, own.fitted_variance)
        store(own.fitted_variance, out.fitted_variance, first)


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
    matrices = max(len(jacobian), len(root_weight))
    varied = with_variances * matrices
    shapes = [(n, width) for width in (states, len(rows.form)) for n in (count, varied)]
    out = LinearSolution(*map(np.empty, shapes))
    matrices, sides = (1 if each <= _MOST_IN_TURN else each for each in (matrices, count))
    lengths = 2 * len(rows.node), states, len(rows.form)
    own = _LinearBuffers(
        *(buffer(n, matrices) for n in lengths), *(buffer(n, sides) for n in lengths[1:])
    )
    factor = make_factor(symbolic, matrices, sides)
    _solve(symbolic, factor, own, inputs[0], inputs[1], inputs[2], out)
    return out
