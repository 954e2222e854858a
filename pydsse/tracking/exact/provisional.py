"""Jumps that only one meter has reported, and that may yet prove to be that meter's bias.

Such a jump is believed, since nothing contradicts it. But the filter follows the error that a bias
would have caused in its estimate, and sums the evidence for that in later innovations. This is the
generalised likelihood-ratio test of Willsky and Jones.
"""

import math

import numpy as np

from pydsse.arrays import Floats
from pydsse.kernels.compiler import allocating_routine, routine
from pydsse.tracking.constants import TRACKING
from pydsse.tracking.exact.hypotheses import Innovation, log_ratio
from pydsse.tracking.memory import SLOTS, Provisional


@routine
def follow(jumps: Provisional, meter: int, innovation: float) -> None:
    """Start to follow a jump, in a free slot or else in place of the smallest."""
    slot = 0
    for other in range(SLOTS):
        if jumps.meter[other] == meter:
            jumps.square[other] = 0.0
        if jumps.square[other] < jumps.square[slot]:
            slot = other
    jumps.meter[slot], jumps.square[slot] = meter, innovation**2
    jumps.gradient[slot] = jumps.information[slot] = 0.0
    for state in range(jumps.signature.shape[1]):
        jumps.signature[slot, state] = 0.0


@allocating_routine
def _evidence(jumps: Provisional, slot: int, at: Innovation) -> tuple[float, float, Floats]:
    """The gradient and information with this update's, and S⁻¹ times the bias's innovation."""
    seen = np.dot(at.measured.jacobian, jumps.signature[slot])
    for i in range(len(seen)):
        seen[i] += at.meters[i] == jumps.meter[slot]
    weighted = np.dot(at.weights.inverse, seen)
    gradient = jumps.gradient[slot] + np.dot(seen, at.weighted)
    return gradient, jumps.information[slot] + np.dot(seen, weighted), weighted


@allocating_routine
def likeliest_bias(jumps: Provisional, at: Innovation) -> tuple[int, float]:
    """Its slot and its log odds."""
    best, log_odds = 0, -np.inf
    for slot, square in enumerate(jumps.square):
        if square > 0:
            gradient, information, _ = _evidence(jumps, slot, at)
            own = math.log(TRACKING.bias_odds) + log_ratio(gradient, information, square)
            if own > log_odds:
                best, log_odds = slot, own
    return best, log_odds


@allocating_routine
def advance(jumps: Provisional, at: Innovation) -> None:
    """Add an update. A jump is confirmed once a bias of half its size is 3σ away."""
    for slot, square in enumerate(jumps.square):
        if square > 0:
            gradient, information, weighted = _evidence(jumps, slot, at)
            jumps.gradient[slot], jumps.information[slot] = gradient, information
            for state, change in enumerate(np.dot(weighted, at.weights.cross)):
                jumps.signature[slot, state] -= change
            if (
                abs(gradient) + 3 * math.sqrt(abs(information))
                < 0.5 * math.sqrt(square) * information
            ):
                jumps.square[slot] = 0.0
