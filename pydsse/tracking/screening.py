"""How both filters test new reports, and choose between a bad report and a shift of the states.

A *basin* is a part of the network in which one explanation is applied at a time. The exact filter
has a single one.
"""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.kernels.compiler import allocating_kernel, allocating_routine, kernel, routine
from pydsse.tracking.constants import TRACKING
from pydsse.tracking.dynamics.jumps import JumpOdds, raise_to_posterior
from pydsse.tracking.memory import Tests


class Screening(NamedTuple):
    """How the measurements are tested, with an entry for each meter."""

    own_state: Ints  # the state that an injection meter reads, or -1
    lone: Bools  # whether it is the only voltage magnitude of its island and phase
    threshold: float  # for a normalised innovation
    rejects: bool  # False keeps a measurement in the update although it fails the test


class Arrivals(NamedTuple):
    """The reports of one update, with an entry for each. The filter writes the last four."""

    meters: Ints
    variance: Floats
    is_rejected: Bools
    alone: Floats  # of a lone voltage meter: its innovation ÷ that one's own deviation; or infinity
    normalised: Floats  # (S⁻¹ν)_i/√S⁻¹_ii; for a rejected report as it was at its rejection
    leverage: Floats  # likewise


@allocating_kernel
def untested(meters: Ints, variance: Floats) -> Arrivals:
    count = len(meters)
    is_rejected, alone = np.zeros(count, np.bool_), np.full(count, np.inf)
    return Arrivals(meters, variance, is_rejected, alone, np.zeros(count), np.zeros(count))


@allocating_routine
def gross_error_log_odds(arrivals: Arrivals, bad_meter: Floats, threshold: float) -> Floats:
    """Of each report that fails the test, and −∞ for the others. `bad_meter` has the prior odds.

    A gross error's size is equally likely in each decade, which gives the odds exp(e²/2)/|e|. A
    lone voltage meter passes if it agrees with the prediction: the other reports could contradict
    it through the losses alone, where linearising errs the most.
    """
    log_odds = np.full(len(arrivals.meters), -np.inf)
    for i, meter in enumerate(arrivals.meters):
        if not arrivals.is_rejected[i]:
            if abs(arrivals.alone[i]) < threshold:
                arrivals.normalised[i] = arrivals.alone[i]
            size = abs(arrivals.normalised[i])
            if size >= threshold:
                log_odds[i] = 0.5 * size**2 + math.log(bad_meter[meter] / min(size, 1e300))
    return log_odds


@allocating_routine
def worst_reports(of_report: Floats, basin: Ints, basins: int) -> Ints:
    """The likeliest gross error of each basin, or -1."""
    worst = np.full(basins, -1)
    for i, own in enumerate(basin):
        if of_report[i] > (of_report[worst[own]] if worst[own] >= 0 else -np.inf):
            worst[own] = i
    return worst


@allocating_routine
def compete(
    arrivals: Arrivals,
    of_report: Floats,
    worst: Ints,
    of_shift: Floats,
    jumps: JumpOdds,
    posterior: Floats,
) -> Bools:
    """Returns the basins in which a shift wins. In the others the worst report is rejected.

    Jumps that lose keep their odds in `posterior`, so that they win when later reports show them
    again. Their odds against no explanation at all are kept only once no basin has any left.
    """
    shifts, winner = np.zeros(len(worst), np.bool_), np.full(len(worst), np.inf)
    for basin, report in enumerate(worst):
        rival = of_report[report] if report >= 0 else 0.0
        shifts[basin] = of_shift[basin] > max(rival, math.log(TRACKING.least_jump_odds))
        if report >= 0 and not shifts[basin]:
            arrivals.is_rejected[report], winner[basin] = True, max(rival, 0.0)
    raise_to_posterior(
        jumps, np.zeros(len(worst)) if is_settled(shifts, worst) else winner, posterior
    )
    return shifts


@routine
def is_settled(shifts: Bools, worst: Ints) -> bool:
    """Whether a round of `compete` has changed nothing."""
    acted = False
    for basin, report in enumerate(worst):
        acted |= shifts[basin] or report >= 0
    return not acted


@kernel
def keep_tests(tests: Tests, arrivals: Arrivals, term: Floats) -> None:
    for i, meter in enumerate(arrivals.meters):
        tests.variance[meter], tests.leverage[meter] = arrivals.variance[i], arrivals.leverage[i]
        tests.normalised[meter], tests.term[meter] = arrivals.normalised[i], term[i]
