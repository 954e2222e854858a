"""Changes between voltages and the quantities that a power flow is given (its specification).

J is the square Jacobian of the specification and H that of the readings, both at the given
voltages.
"""

from pydsse.arrays import Bools, Floats
from pydsse.kernels.compiler import kernel, routine
from pydsse.kernels.equations import Rows, Scratch, linearise
from pydsse.kernels.gauss_newton import take_step
from pydsse.kernels.lanes import WIDTH, view
from pydsse.kernels.qr import (
    Factor,
    back_substitute,
    factorise,
    forward_substitute,
    row_times_solution,
)
from pydsse.kernels.symbolic import Program
from pydsse.kernels.transfer import load, store


@routine
def _transposed_product(rows: Rows, scratch: Scratch, program: Program, factor: Factor) -> None:
    """solution ← Hᵀ·target."""
    total, jacobian = view(factor.solution), view(scratch.jacobian)
    for column in range(len(factor.solution)):
        total[column] = 0.0
    for row in range(len(rows.form)):
        pull = view(scratch.target)[row]
        for term in range(rows.start[row], rows.start[row + 1]):
            column = program.state_column[2 * rows.node[term]]
            total[column] += pull * jacobian[2 * term]
            total[column + 1] += pull * jacobian[2 * term + 1]


@kernel
def pull_back(
    readings: Rows,
    reading_scratch: Scratch,
    specification: Rows,
    scratch: Scratch,
    program: Program,
    factor: Factor,
    voltage: Floats,
    pull: Floats,
    gradient: Floats,
) -> None:
    """gradient = J⁻ᵀHᵀ·pull, computed as J R⁻¹R⁻ᵀ Hᵀ·pull. Both scratches share a voltage."""
    jacobian, result = view(scratch.jacobian), view(scratch.residual)
    for first in range(0, len(voltage), WIDTH):
        load(voltage, first, scratch.voltage)
        load(pull, first, reading_scratch.target)
        linearise(readings, reading_scratch, False)
        linearise(specification, scratch, False)
        factorise(program, factor, jacobian, result)
        _transposed_product(readings, reading_scratch, program, factor)
        forward_substitute(program, factor)
        back_substitute(program, factor)
        for row in range(len(specification.form)):
            result[row] = row_times_solution(program, factor, jacobian, row)
        store(scratch.residual, gradient, first)


@kernel
def push_forward(
    specification: Rows,
    scratch: Scratch,
    program: Program,
    factor: Factor,
    at_zero: Bools,
    change: Floats,
    voltage: Floats,
    length: Floats,
) -> None:
    """Move the voltages by J⁻¹·change, and bring the rows that are `at_zero` back to zero."""
    target, residual = view(scratch.target), view(scratch.residual)
    for first in range(0, len(voltage), WIDTH):
        load(voltage, first, scratch.voltage)
        load(change, first, scratch.target)
        linearise(specification, scratch, False)
        for row in range(len(at_zero)):
            residual[row] = residual[row] if at_zero[row] else target[row]
        factorise(program, factor, view(scratch.jacobian), residual)
        back_substitute(program, factor)
        residual[0] = take_step(program, factor, scratch.voltage)
        store(scratch.residual, length, first)
        store(scratch.voltage, voltage, first)
