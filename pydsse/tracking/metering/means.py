"""Each meter's mean over a window, and by how much the means may break Kirchhoff's laws."""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.estimation.equations.drift import Drift
from pydsse.estimation.lasting.errors import LastingErrors
from pydsse.metering.meters import Kind, Meters
from pydsse.metering.phasors import CurrentPhasors
from pydsse.tracking.metering.constants import METERING
from pydsse.tracking.metering.windows import Companions, Window
from pydsse.tracking.steps import NEWER_S


def _magnitudes(meters: Meters) -> Ints:
    phasors, magnitude = CurrentPhasors.of(meters), np.full(len(meters), -1)
    magnitude[phasors.angle] = phasors.magnitude
    return magnitude


def companions(errors: LastingErrors) -> Companions:
    meters, reference = errors.system.meters[: errors.count], np.full(errors.count, -1)
    for group in errors.system.angle_groups.values():
        reference[group] = group[meters.kind[group].argmin()]
    return Companions(
        errors.meters.partner, reference, _magnitudes(meters), np.flatnonzero(meters.are(Kind.VM))
    )


class Means(NamedTuple):
    value: Floats  # NaN without a report
    unknown: Floats  # the deviation of an error that does not average out


def window_means(window: Window, meters: Meters, beside: Companions) -> Means:
    """A current is averaged as a phasor, since only that is linear in the loads.

    Where only its magnitude or its angle is read, the mean errs by about the square of its swing.
    """
    count = np.where(window.reports > 0, window.reports, np.nan)
    value = window.value / count
    swing = np.fmax(window.square / count - value**2, 0)
    unknown = np.select(
        [meters.are(Kind.I_MAG), meters.are(Kind.I_ANG)], [swing / 2 / value, swing]
    )
    angles = np.flatnonzero(window.magnitude > 0)
    phasor, sizes = (window.real + 1j * window.imaginary)[angles], beside.magnitude[angles]
    value[angles] = np.angle(phasor)
    value[sizes] *= np.abs(phasor) / window.magnitude[angles]
    unknown[angles] = unknown[sizes] = 0
    return Means(value, np.nan_to_num(np.abs(unknown), posinf=0))


def slow_count(window: Window) -> float:
    """How many reports the slower meters gave, among those that gave any."""
    counts = window.reports[window.reports > 0]
    return float(np.quantile(counts, METERING.slow_quantile)) if len(counts) else 1.0


def drifted(drift: Drift, seconds: Floats) -> Floats:
    """The variance of each real meter's change over its own time, by the load model."""
    added = len(drift.system.meters) - len(seconds)
    return drift.change_variance(np.pad(seconds, (0, added)))[: len(seconds)]


def timing_variance(
    window: Window, times: float, length_s: float, past_changes: Floats, drift: Drift
) -> Floats:
    """By how much each mean may differ from the others' because of when it was sampled.

    A change Δ between two of n reports makes that error a part of Δ/n. A fast meter may have seen a
    jump that the slow ones have missed, and so answers for that with their n. Meters that reported
    at all the window's `times` have no such error, if they are the majority.
    """
    count, reported = window.reports.clip(min=1), window.reports > 0
    squares, number = past_changes
    usual = (squares + METERING.guessed_changes * drifted(drift, length_s / count)) / (
        number + METERING.guessed_changes
    )
    slow = slow_count(window)
    variance = (
        np.maximum(np.maximum(window.change, count * usual) / count**2, window.jumps / slow**2) / 3
    )
    age = window.age / count
    is_always = (window.reports == times) & (age < NEWER_S)
    variance *= ~is_always | (2 * is_always.sum() < reported.sum())
    return variance + drifted(drift, age) * np.minimum(age / max(length_s, NEWER_S), 1)


def missed_diffusion(window: Window, length_s: float) -> float:
    """The variance in a second by which the source has moved more than the filter expects.

    The filter would learn that too, but slowly, as it takes the movement for noise meanwhile.
    """
    pairs, common = window.pairs.sum(), window.together.sum()
    if not (
        pairs and length_s and common > METERING.common_sigmas * window.apart.sum() / np.sqrt(pairs)
    ):
        return 0.0
    return float(common / pairs * window.pairs.max() / length_s)
