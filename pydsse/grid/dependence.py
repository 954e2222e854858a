"""How loads depend on their voltage, by the eight models of OpenDSS.

Each model holds between the load's `vminpu` and `vmaxpu`. Above, the load is the impedance that it
was there. Below, its current falls along a straight line to that of its rated impedance at
`vlowpu`, and under that it is this impedance.
"""

from enum import IntEnum

import numpy as np
from scipy import sparse

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.grid.circuit import Loads

_CUT_OFF_SLOPE = 500.0


class VoltageModel(IntEnum):
    POWER = 1
    IMPEDANCE = 2
    MOTOR = 3  # constant P, and the Q of an impedance
    EXPONENTIAL = 4  # `shape` begins with the exponents of P and of Q
    CURRENT = 5
    FIXED_Q = 6
    FIXED_REACTANCE = 7
    ZIP = 8  # `shape` has the shares of Z, I and P in P, the same in Q, and a cut-off voltage


def _within_limits(loads: Loads, voltage: Floats, inside: Floats, exponent: int) -> Floats:
    """`inside`, and beyond the limits the continuation of a power that goes with V^exponent."""
    low, least, most = loads.limits.T[:, :, None]
    at_least = least ** (exponent - 1.0) if not exponent else 1.0
    falling = voltage * (low + (at_least - low) * (voltage - low) / (least - low))
    above = voltage**2 * most ** (exponent - 2.0)
    return np.select(
        [voltage <= low, voltage <= least, voltage > most], [voltage**2, falling, above], inside
    )


def _shares(model: int, loads: Loads, voltage: Floats) -> tuple[Floats, Floats]:
    """The P and the Q of loads of one model, as shares of their rated ones."""
    square, shape = voltage**2, loads.shape.T[:, :, None]
    low, least, most = loads.limits.T[:, :, None]

    def limited(inside: Floats, exponent: int = 0) -> Floats:
        return _within_limits(loads, voltage, inside, exponent)

    match model:
        case VoltageModel.IMPEDANCE:
            return square, square
        case VoltageModel.MOTOR:
            return limited(voltage**0), limited(square)
        case VoltageModel.EXPONENTIAL:
            return limited(voltage ** shape[0]), limited(voltage ** shape[1])
        case VoltageModel.CURRENT:
            return (current := limited(voltage, 1)), current
        case VoltageModel.FIXED_Q | VoltageModel.FIXED_REACTANCE:
            held = np.where(voltage <= low, 1, voltage.clip(least, most))
            is_fixed = (held == voltage) & (model == VoltageModel.FIXED_Q)
            return square / held**2, np.where(is_fixed, 1, square)
        case VoltageModel.ZIP:
            parts = np.array([square, limited(voltage, 1), limited(voltage**0)])
            smooth_step = (1 + np.tanh(_CUT_OFF_SLOPE * (voltage - shape[6]))) / 2
            is_on = np.where(shape[6] > 0, smooth_step, 1)
            p, q = (is_on * np.sum(own * parts, axis=0) for own in (shape[:3], shape[3:6]))
            return np.where(voltage <= low, square, p), np.where(voltage <= low, square, q)
    return (constant := limited(voltage**0)), constant


@np.errstate(all="ignore")  # a limit of 0 or of infinity is never reached
def drawn_shares(loads: Loads, voltage: Floats) -> Floats:
    """`(2, loads, times)` for P and Q, at `(loads, times)` voltages as shares of the rated ones."""
    shares = np.empty((2, *voltage.shape))
    for model in np.unique(loads.model):
        own = loads.model == model
        shares[:, own] = _shares(model, loads[own], voltage[own])
    return shares


class Dependence:
    """The loads of each port together. `port` has the node that stands for each load's port."""

    def __init__(self, loads: Loads, port: Ints, nodes: int) -> None:
        self.loads, self.port = loads, port
        rated = np.array([loads.power.real, loads.power.imag])
        usual = rated * drawn_shares(loads, loads.usual[:, None])[..., 0]
        totals = np.array([np.bincount(port, each, nodes) for each in usual])
        #: What each port draws in the case's own power flow.
        self.usual: Complexes = totals[0] + 1j * totals[1]
        #: Each load's rated P and Q, for each unit of its port's usual ones.
        self.weight = rated / np.where(totals == 0, np.inf, totals)[:, port]
        #: `(2, nodes)`: where the case has no load, so that any that is given has constant power.
        self.is_unloaded = totals == 0
        at = port, np.arange(len(port))
        self._sums = [sparse.csr_array((each, at), (nodes, len(port))) for each in self.weight]

    def drawn(self, load: Complexes, across: Floats) -> Complexes:
        """What the ports draw at these voltages, if at their usual ones they would draw `load`.

        All three are `(nodes, times)`.
        """
        shares = drawn_shares(self.loads, across[self.port] / self.loads.rated[:, None])
        p, q = (self._sums[n] @ shares[n] + self.is_unloaded[n, :, None] for n in (0, 1))
        return load.real * p + 1j * load.imag * q
