"""AC power flow by Newton's method in polar coordinates. Reactive limits are not enforced."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pydsse.arrays import Bools, Complexes, Floats, Ints
from pydsse.errors import DivergedError
from pydsse.grid.circuit import GROUND
from pydsse.grid.network import Network

# On the step, in pu and radians. A tolerance on the mismatch would mean little on a weak
# low-voltage line and be out of reach beside a near-zero impedance.
_TOLERANCE = 1e-10
_MOST_ITERATIONS = 30
_NUDGE = 1e-7  # of a voltage, to find the slope of its load


class ReferenceFlow(NamedTuple):
    """Another program's power flow, in pu."""

    converged: bool
    voltage: Complexes  # to ground, of the nodes that are compared
    flows: dict[int | str, Complexes]  # what enters the two ends of each element, by its label


def completed(network: Network, theirs: Complexes, ours: Complexes) -> Complexes:
    """Another program's `(ticks, nodes)` voltages to ground, with the rest from our own solution.

    The rest are the nodes that are not compared, and the level of each zone that has no ground.
    """
    if not network.has_phases:
        return theirs
    gap, count = np.zeros_like(ours), network.compared
    gap[:, :count] = theirs - network.to_ground(ours)[:, :count]
    floating = np.append(np.flatnonzero(network.is_ungrounded), network.floating_neutrals)
    for zone in np.unique(network.zone[floating]):
        own = np.flatnonzero(network.zone[:count] == zone)
        gap[:, own] -= gap[:, own].mean(axis=1, keepdims=True)
    gap[:, network.linked[1]] = gap[:, network.linked[0]]
    gap = network.neutrals.states(gap)
    gap[:, network.loop_nodes] = gap[:, network.port_start[network.loop_nodes]]
    return np.where(np.isnan(theirs[:, :1]), np.nan, ours + gap)


def _free_angles(network: Network) -> Ints:
    return np.concatenate([network.pv, network.pq])


def _unknowns(network: Network) -> Ints:
    """The column of each node's angle and magnitude, or -1. They are the rows of its P and Q."""
    free, pq, columns = _free_angles(network), network.pq, np.full((network.size, 2), -1)
    columns[free, 0], columns[pq, 1] = np.arange(len(free)), len(free) + np.arange(len(pq))
    return columns


def _drawn(network: Network, load: Complexes, across: Complexes) -> Complexes:
    return network.dependence.drawn(load, np.abs(across)) if network.dependence else load


def _own_terms(
    network: Network, voltage: Complexes, load: Complexes
) -> tuple[Ints, Ints, Complexes, Complexes]:
    """The ports, their nodes, and the derivatives through the voltage across each port."""
    across, delta = network.across(voltage), np.flatnonzero(network.port_end != GROUND)
    port = np.append(np.arange(network.size), delta)
    node = np.append(network.port_start, network.port_end[delta])
    part = np.append(voltage[network.port_start], -voltage[network.port_end[delta]])
    power = part * np.conj(network.y_port @ voltage)[port]
    if not network.dependence:
        return port, node, 1j * power, power
    drawn = _drawn(network, load[:, None], across[:, None] * [1, 1 + _NUDGE])
    slope, share = np.diff(drawn)[port, 0] / _NUDGE, part / across[port]
    return port, node, 1j * power - slope * share.imag, power + slope * share.real


def _factorised_jacobian(network: Network, voltage: Complexes, load: Complexes) -> SuperLU:
    """∂(P, Q)/∂(angle, relative magnitude), from T_ik = U_i conj(Y_ik V_k) with the ports' U."""
    y_port = network.y_port.tocoo()
    terms = network.across(voltage)[y_port.row] * np.conj(y_port.data * voltage[y_port.col])
    others = y_port.row, y_port.col, -1j * terms, terms
    i, k, by_angle, by_magnitude = map(
        np.append, others, _own_terms(network, voltage, load), strict=True
    )
    angle, magnitude = _unknowns(network).T
    rows = np.concatenate([angle[i], angle[i], magnitude[i], magnitude[i]])
    columns = np.concatenate([angle[k], magnitude[k], angle[k], magnitude[k]])
    entries = np.concatenate([by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag])
    kept, size = (rows >= 0) & (columns >= 0), len(network.pv) + 2 * len(network.pq)
    return splu(sparse.csc_array((entries[kept], (rows[kept], columns[kept])), (size, size)))


def _improve(network: Network, factor: SuperLU, load: Complexes, voltage: Complexes) -> Floats:
    """Take one step in place on `(nodes, snapshots)` voltages; return each step's length."""
    free, across = _free_angles(network), network.across(voltage)
    injection = network.generation[:, None] - _drawn(network, load, across)
    mismatch = injection - across * np.conj(network.y_port @ voltage)
    step = factor.solve(np.concatenate([mismatch[free].real, mismatch[network.pq].imag]))
    voltage[free] *= np.exp(1j * step[: len(free)])
    voltage[network.pq] *= 1 + step[len(free) :]
    return np.abs(step).max(axis=0, initial=0)


def solve_power_flow(
    network: Network, load: Complexes | None = None, start: Complexes | None = None
) -> Complexes:
    """The voltages for the loads in pu. `start` also carries the voltage set points."""
    load, tolerance = network.load if load is None else load, max(_TOLERANCE, network.resolution)
    voltage = (network.stored_voltage if start is None else start).copy()
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ITERATIONS):
            try:
                factor = _factorised_jacobian(network, voltage, load)
            except RuntimeError:  # singular
                break
            if _improve(network, factor, load[:, None], voltage[:, None])[0] < tolerance:
                return voltage
    raise DivergedError(
        f"The power flow of {network.case.name} does not converge. Check that loads are in MW "
        "and impedances in pu, and that the network can carry its load."
    )


def gap_from(network: Network, theirs: Complexes) -> float:
    """How far our power flow is from another program's voltages; infinite if we have none."""
    try:
        ours = solve_power_flow(network)
    except DivergedError:
        return np.inf
    return float(np.abs(completed(network, theirs[None], ours[None]) - ours).max())


def flow_gaps(
    network: Network, voltage: Complexes, theirs: ReferenceFlow
) -> dict[int | str, Complexes]:
    """Our flows at these voltages less theirs, for all phases together, by the element's label."""
    flows = np.zeros((len(network.closed), 2), dtype=complex)
    np.add.at(flows, network.leader, np.column_stack(network.branch_power(voltage)))
    leaders = np.unique(network.leader[network.closed])
    own = zip(network.branch_label[leaders].tolist(), flows[leaders], strict=True)
    return {label: flow - theirs.flows[label] for label, flow in own if label in theirs.flows}


def _with_one_jacobian(
    network: Network, near: Complexes, loads: Complexes, voltage: Complexes
) -> Bools:
    """Move the `(ticks, nodes)` voltages in place, and say which have converged."""
    factor = _factorised_jacobian(network, near, network.load)
    limits = tolerance, _ = max(_TOLERANCE, float(network.resolution)), _MOST_ITERATIONS
    if not network.dependence:
        from pydsse.kernels.flows import solve_flows  # a single power flow need not load numba

        injection = np.ascontiguousarray(network.generation - loads)
        length = solve_flows(network.y_port, factor, _unknowns(network), injection, voltage, limits)
        return length < tolerance
    by_node, load = voltage.T.copy(), np.ascontiguousarray(loads.T)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ITERATIONS):
            if (done := _improve(network, factor, load, by_node) < tolerance).all():
                break
    voltage[:] = by_node.T
    return done


def solve_power_flows(
    network: Network, near: Complexes, loads: Complexes, source_scale: Floats
) -> Complexes:
    """Voltages `(ticks, nodes)` for many loads near one solution; NaN where there is none.

    `source_scale` `(ticks, sources)` multiplies the reference voltages. All ticks share
    the Jacobian at `near`; one that this leaves unconverged gets Newton's method to itself.
    """
    start = np.tile(near, (len(loads), 1))
    start[:, network.ref] *= source_scale[:, network.source_of]
    voltage = start.copy()
    for tick in np.flatnonzero(~_with_one_jacobian(network, near, loads, voltage)):
        try:
            voltage[tick] = solve_power_flow(network, loads[tick], start[tick])
        except DivergedError:
            voltage[tick] = np.nan
    return voltage
