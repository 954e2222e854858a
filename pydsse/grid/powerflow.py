"""AC power flow by Newton's method in polar coordinates. Reactive limits are not enforced."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.errors import DivergedError
from pydsse.grid import case as mp
from pydsse.grid.network import Network

# On the step, in pu and radians. A tolerance on the mismatch would mean little on a weak
# low-voltage line and be out of reach beside a near-zero impedance.
_TOLERANCE = 1e-10
_MOST_ITERATIONS = 30
_LEAST_VOLTAGE, _MOST_HALVINGS = 0.6, 24


def _free_angles(network: Network) -> Ints:
    return np.concatenate([network.pv, network.pq])


def _factorised_jacobian(network: Network, voltage: Complexes) -> SuperLU:
    """∂(P, Q)/∂(angle, relative magnitude), from T_ik = V_i conj(Y_ik V_k)."""
    y_bus, nodes = network.y_bus.tocoo(), np.arange(network.size)
    terms = voltage[y_bus.row] * np.conj(y_bus.data * voltage[y_bus.col])
    power = voltage * np.conj(network.y_bus @ voltage)
    i, k = np.append(y_bus.row, nodes), np.append(y_bus.col, nodes)
    by_angle, by_magnitude = 1j * np.append(-terms, power), np.append(terms, power)
    # The row of a node's P is the column of its angle, and likewise for Q and the magnitude.
    free, pq = _free_angles(network), network.pq
    angle, magnitude = np.full((2, network.size), -1)
    angle[free], magnitude[pq] = np.arange(len(free)), len(free) + np.arange(len(pq))
    rows = np.concatenate([angle[i], angle[i], magnitude[i], magnitude[i]])
    columns = np.concatenate([angle[k], magnitude[k], angle[k], magnitude[k]])
    entries = np.concatenate([by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag])
    kept, size = (rows >= 0) & (columns >= 0), len(free) + len(pq)
    return splu(sparse.csc_array((entries[kept], (rows[kept], columns[kept])), (size, size)))


def _improve(network: Network, factor: SuperLU, injection: Complexes, voltage: Complexes) -> Floats:
    """Take one step in place on `(buses, snapshots)` voltages; return each step's length."""
    free = _free_angles(network)
    mismatch = injection - voltage * np.conj(network.y_bus @ voltage)
    step = factor.solve(np.concatenate([mismatch[free].real, mismatch[network.pq].imag]))
    voltage[free] *= np.exp(1j * step[: len(free)])
    voltage[network.pq] *= 1 + step[len(free) :]
    return np.abs(step).max(axis=0, initial=0)


def solve_power_flow(
    network: Network, load: Complexes | None = None, start: Complexes | None = None
) -> Complexes:
    """Bus voltages for the loads in pu. `start` also carries the voltage set points."""
    injection: Any = network.generation - (network.load if load is None else load)
    voltage = (network.stored_voltage if start is None else start).copy()
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ITERATIONS):
            try:
                factor = _factorised_jacobian(network, voltage)
            except RuntimeError:  # singular
                break
            if _improve(network, factor, injection[:, None], voltage[:, None])[0] < _TOLERANCE:
                return voltage
    raise DivergedError(
        f"The power flow of {network.case.name} does not converge. Check that loads are in MW "
        "and impedances in pu, and that the network can carry its load."
    )


def _carries_its_loads(network: Network) -> bool:
    try:
        return bool(np.abs(solve_power_flow(network)).min() > _LEAST_VOLTAGE)
    except DivergedError:
        return False


def with_feasible_loads(network: Network) -> tuple[Network, list[str]]:
    """The network itself, or a copy with its powers halved until it can carry them, and a warning.

    Estimators start from the case's power flow, so there must be one, even if the loads are wrong.
    """
    if _carries_its_loads(network):
        return network, []
    for halvings in range(1, _MOST_HALVINGS):
        bus, gen, share = network.case.bus.copy(), network.case.gen.copy(), 0.5**halvings
        bus[:, [mp.PD, mp.QD]] *= share
        gen[:, [mp.PG, mp.QG]] *= share
        if _carries_its_loads(lighter := Network(replace(network.case, bus=bus, gen=gen))):
            return lighter, [
                f"{network.case.name} cannot carry its own loads, so 1/{2**halvings} of them "
                "stands in as the starting point and as any forecast. Check that the case's loads "
                "are in MW, and its impedances in pu."
            ]
    return network, []


def solve_power_flows(
    network: Network, near: Complexes, loads: Complexes, source_scale: Floats
) -> Complexes:
    """Voltages `(ticks, buses)` for many loads near one solution; NaN where there is none.

    `source_scale` `(ticks, reference buses)` multiplies the reference voltages. All ticks share
    the Jacobian at `near`; one that this leaves unconverged gets Newton's method to itself.
    """
    start = np.repeat(near[:, None], len(loads), axis=1)
    start[network.ref] *= source_scale.T
    voltage, injection = start.copy(), np.ascontiguousarray((network.generation - loads).T)
    factor = _factorised_jacobian(network, near)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ITERATIONS):
            done = _improve(network, factor, injection, voltage) < _TOLERANCE
            if done.all():
                break
    for tick in np.flatnonzero(~done):
        try:
            voltage[:, tick] = solve_power_flow(network, loads[tick], start[:, tick])
        except DivergedError:
            voltage[:, tick] = np.nan
    return np.ascontiguousarray(voltage.T)
