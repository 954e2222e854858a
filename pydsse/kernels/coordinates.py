"""Changes between voltages and the quantities that a power flow is given (its specification).

F is the square Jacobian of the specification and H that of the measurements, both at the given
voltages.
"""

from pydsse.arrays import Bools, Floats
from pydsse.kernels.compiler import kernel
from pydsse.kernels.equations import Rows, Scratch, linearise, transposed_product
from pydsse.kernels.gauss_newton import take_step
from pydsse.kernels.lanes import WIDTH, view
from pydsse.kernels.qr import (
    Factor,
    back_substitute,
    factorise,
    forward_substitute,
    row_times_solution,
)
from pydsse.kernels.symbolic import SymbolicFactor
from pydsse.kernels.transfer import load, store


@kernel
def specification_gradient(
    measurements: Rows,
    measurement_scratch: Scratch,
    specification: Rows,
    scratch: Scratch,
    symbolic: SymbolicFactor,
    factor: Factor,
    voltage: Floats,
    weighted_residual: Floats,
    gradient: Floats,
) -> None:
    """gradient = F⁻ᵀHᵀWr, computed as F R⁻¹R⁻ᵀ HᵀWr. Both scratches share a voltage."""
    jacobian, result = view(scratch.jacobian), view(scratch.residual)
    for first in range(0, len(voltage), WIDTH):
        load(voltage, first, scratch.voltage)
        load(weighted_residual, first, measurement_scratch.target)
        linearise(measurements, measurement_scratch, False)
        linearise(specification, scratch, False)
        factorise(symbolic, factor, jacobian, result)
        weighted, columns = measurement_scratch.target, symbolic.state_column
        transposed_product(measurements, measurement_scratch, weighted, columns, factor.solution)
        forward_substitute(symbolic, factor)
        back_substitute(symbolic, factor)
        for row in range(len(specification.form)):
            result[row] = row_times_solution(symbolic, factor, jacobian, row)
        store(scratch.residual, gradient, first)


@kernel
def move_specification(
    specification: Rows,
    scratch: Scratch,
    symbolic: SymbolicFactor,
    factor: Factor,
    at_zero: Bools,
    change: Floats,
    voltage: Floats,
    length: Floats,
) -> None:
    """Move the voltages by F⁻¹·change, and bring the rows that are `at_zero` back to zero."""
    target, residual = view(scratch.target), view(scratch.residual)
    for first in range(0, len(voltage), WIDTH):
        load(voltage, first, scratch.voltage)
        load(change, first, scratch.target)
        linearise(specification, scratch, False)
        for row in range(len(at_zero)):
            residual[row] = residual[row] if at_zero[row] else target[row]
        factorise(symbolic, factor, view(scratch.jacobian), residual)
        back_substitute(symbolic, factor)
        residual[0] = take_step(symbolic, factor, scratch.voltage)
        store(scratch.residual, length, first)
        store(scratch.voltage, voltage, first)
