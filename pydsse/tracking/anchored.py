"""What the filter on cliques solves with the factors of the power flow's Jacobian F."""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.kernels.compiler import allocating_kernel, routine
from pydsse.kernels.lanes import WIDTH, fma, lane_sum, splat, view
from pydsse.kernels.triangles import CompressedRows, Triangles, substitute
from pydsse.tracking import flow
from pydsse.tracking.flow import FlowPoint, Grid


class Factors(NamedTuple):
    plain: Triangles
    transposed: Triangles
    row: Ints  # where each row of F lies in the factors, and
    column: Ints  # each column
    measurements: CompressedRows  # their Jacobian by the voltages, with its columns in that order
    probes: Floats  # lanes: WIDTH unit vectors, then vectors of signs ÷ √WIDTH


@allocating_kernel
def solve_flow(grid: Grid, factors: Factors, solution: FlowPoint) -> bool:
    """Solve the power flow of the states in place, by Newton's method with this Jacobian."""
    target = flow.specified(grid, solution.states)
    values, ordered = np.empty(len(target)), np.empty(len(target))
    for _ in range(flow.MOST_ITERATIONS):
        flow.fill_mismatch(grid.specification, target, solution.voltage, values)
        for row, place in enumerate(factors.row):
            ordered[place] = values[row]
        substitute(factors.plain, ordered)
        for column, place in enumerate(factors.column):
            values[column] = ordered[place]
        if flow.take_step(solution.voltage, values, grid.tolerance):
            return True
    return False


@routine
def _probed(factors: Factors, meters: Ints, root_weight: Floats, lanes: Floats) -> None:
    """F⁻ᵀHᵀR^−½s for a vector s in each lane."""
    gradient, jacobian = view(lanes), factors.measurements
    for row in range(len(lanes)):
        gradient[row] = 0.0
    for i, meter in enumerate(meters):
        probe = view(factors.probes)[i if len(meters) <= WIDTH else WIDTH + meter] * root_weight[i]
        for entry in range(jacobian.start[meter], jacobian.start[meter + 1]):
            column = jacobian.column[entry]
            gradient[column] = fma(jacobian.value[entry], probe, gradient[column])
    substitute(factors.transposed, gradient)


@allocating_kernel
def noise_information(
    grid: Grid, factors: Factors, meters: Ints, root_weight: Floats, lanes: Floats, states: int
) -> Floats:
    """The diagonal of AᵀR⁻¹A with A = HF⁻¹, as the sum of the squares of AᵀR^−½s over the lanes.

    That is exact for up to WIDTH meters, and for a state that one meter sees far better than all
    others. Otherwise it is right on average.
    """
    _probed(factors, meters, root_weight, lanes)
    information, gradient = np.zeros(states), view(lanes)
    for state, row in enumerate(grid.row):
        information[state] = lane_sum(gradient[factors.row[row]] * gradient[factors.row[row]])
    for factor in range(len(grid.common)):
        total = splat(0.0)
        for row, place in enumerate(factors.row):
            total = fma(grid.common[factor, row], gradient[place], total)
        information[len(grid.row) + factor] = lane_sum(total * total)
    return information
