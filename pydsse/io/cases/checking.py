"""Holds a case in MATPOWER's matrices against the power flow of the program that it came from."""

import numpy as np

from pydsse.arrays import Complexes
from pydsse.errors import InputError
from pydsse.grid.conductors import components
from pydsse.grid.network import Network
from pydsse.grid.powerflow import ReferenceFlow, flow_gaps, gap_from

#: The most by which the voltages may differ, in pu.
MOST_GAP_PU = 1e-6
_NOTICEABLE_PU = 1e-7  # of a power
_STIFF_PU = 1e5  # the other program may give both ends of such a branch one voltage


def _worst_bus(network: Network, voltage: Complexes) -> str:
    off = voltage * np.conj(network.y_port @ voltage) - network.generation + network.load
    is_stiff = np.abs(network.y_from).max(axis=1).toarray() > _STIFF_PU
    group = components(network.size, network.from_node[is_stiff], network.to_node[is_stiff])
    off = np.bincount(group, off.real) + 1j * np.bincount(group, off.imag)
    off.imag[group[network.pv]], off[group[network.ref]] = 0, 0
    if abs(off[worst := np.abs(off).argmax()]) < _NOTICEABLE_PU:
        worst = group[np.abs(np.abs(voltage) - np.abs(network.stored_voltage))[network.pv].argmax()]
        return (
            f"The voltage of the generator at bus {network.node_names(group == worst)[0]} differs"
        )
    mva = network.case.base_mva * abs(off[worst])
    return (
        f"The currents differ most at bus {network.node_names(group == worst)[0]}, by {mva:.2g} MVA"
    )


def _culprit(network: Network, theirs: ReferenceFlow) -> str:
    """A branch whose flow differs at their voltages, or else a bus whose powers do not add up."""
    gaps = {
        label: np.abs(gap).max()
        for label, gap in flow_gaps(network, theirs.voltage, theirs).items()
    }
    if max(gaps.values(), default=0) < _NOTICEABLE_PU:
        return _worst_bus(network, theirs.voltage)
    worst = max(gaps, key=gaps.__getitem__)
    mva = network.case.base_mva * gaps[worst]
    return f"The currents differ most in branch {worst}, by {mva:.2g} MVA"


def check_against(network: Network, theirs: ReferenceFlow, program: str) -> None:
    if theirs.converged and not (gap := gap_from(network, theirs.voltage)) <= MOST_GAP_PU:
        result = f"is {gap:.2g} pu from" if np.isfinite(gap) else "does not converge, unlike"
        raise InputError(
            f"pydsse's power flow of {network.case.name} {result} {program}'s, so its estimates "
            f"would be wrong. {_culprit(network, theirs)}. Take out what is there, or describe it "
            "in a plainer way."
        )
