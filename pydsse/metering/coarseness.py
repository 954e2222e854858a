"""Rounding and dead bands, as the meters' own values show them.

Neither is noise. While a value stands still, so does its error, and a repeated value says only that
the truth is within the band.
"""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.kernels.compiler import kernel, routine
from pydsse.metering.meters import ANGLES, FAMILIES, Kind, Meters

#: A change beyond this many σ, and this share of the reading, is no rounding step or dead band.
_MOST_SIGMAS, _MOST_SHARE = 20.0, 0.02
#: A change is a multiple of a step if it is within this share of one.
_ON_GRID = 0.01
#: So many changes that are multiples of the smallest show that the values are rounded.
_ENOUGH_FOR_ROUNDING = 3
#: In σ: the dead band of meters that all repeat themselves, until one of them has changed.
_ASSUMED_BAND = 6.0
#: The smallest of n changes, times n, over their mean. Without a dead band this is exponentially
#: distributed with a mean near 1.5.
#: A band is proved by the first value, or by the second if that is usual among the meters.
_PROVING_GAP, _TELLING_GAP = 15.0, 3.0
#: So many changes of a meter, and so many such meters, show what is usual.
_ENOUGH_FOR_GAP = 5
#: A historian also stores a value now and then that has hardly changed. So where most reports are
#: repeats, the lower quartile of the changes is the dead band if it is this many times the least.
_HIDDEN_BAND = 3.0
_LEAST_GAIN = 0.1


class Changes(NamedTuple):
    """How each meter's values have changed. The arrays are changed in place."""

    last: Floats  # its last value, or NaN
    repeats: Floats  # how often it has repeated a value other than zero
    moves: Floats  # how often its value has changed
    travel: Floats  # the sum of those changes
    least: Floats  # the smallest of those changes, or infinity
    least_share: Floats  # the same as a share of the value
    off_grid: Floats  # how many were no multiple of the smallest
    usual: Floats  # about the lower quartile of its changes

    @classmethod
    def before_any(cls, meters: int) -> Changes:
        return cls(*np.repeat(np.c_[[np.nan, 0, 0, 0, np.inf, np.inf, 0, 0]], meters, axis=1))


@routine
def _next_quartile(quartile: float, change: float, count: float) -> float:
    """One step of Robbins and Monro's approximation, on the logarithm."""
    gain = max(2.0 / math.sqrt(count), _LEAST_GAIN)
    return quartile * math.exp(gain * (0.25 - (change < quartile))) if quartile else change


@routine
def note_value(changes: Changes, meter: int, value: float) -> bool:
    """Returns whether it repeats the meter's last one."""
    last, least = changes.last[meter], changes.least[meter]
    change, changes.last[meter] = abs(value - last), value
    if change == 0 and value != 0:
        changes.repeats[meter] += 1
        return True
    if change > 0:
        changes.moves[meter] += 1
        changes.travel[meter] += change
        changes.least[meter] = min(least, change)
        changes.usual[meter] = _next_quartile(changes.usual[meter], change, changes.moves[meter])
        changes.least_share[meter] = min(changes.least_share[meter], change / abs(last))
        larger, smaller = max(change, least), min(change, least)
        if smaller > _ON_GRID * larger:
            nearest = smaller * math.floor(larger / smaller + 0.5)
            if abs(larger - nearest) > _ON_GRID * nearest:
                changes.off_grid[meter] += 1
            elif change < least and nearest > smaller:  # a finer grid, which may fit them all
                changes.off_grid[meter] = 0
    return False


@kernel
def note_values(changes: Changes, meters: Ints, values: Floats) -> None:
    for meter, value in zip(meters, values):  # noqa: B905
        note_value(changes, meter, value)


class Coarseness(NamedTuple):
    """Each meter's rounding step and its dead band, in pu or radians; 0 if it shows none."""

    resolution: Floats
    deadband: Floats

    @property
    def variance(self) -> Floats:
        """Of the error that stands while the value does."""
        return self.resolution**2 / 12 + self.deadband**2 / 3

    @property
    def step_variance(self) -> Floats:
        """With this much noise, the next step of the value would be no surprise."""
        return self.resolution**2 / 4 + self.deadband**2 / 3


def _like_the_others(step: Floats, is_known: Bools, family: Ints, otherwise: float) -> Floats:
    """For each meter, the usual step in its family if any is known there."""
    usual = np.full(FAMILIES, otherwise)
    for each in np.unique(family[is_known]):
        usual[each] = np.median(step[is_known & (family == each)])
    return usual[family]


def withholds(changes: Changes, meters: Meters) -> Bools:
    """The meters that send no report while their value is within its dead band.

    They never repeat a value, and never change it by little. If most meters do so, a voltage
    meter that has hardly reported is taken to do the same, and not to have failed.
    """
    has_moved = changes.moves >= _ENOUGH_FOR_GAP
    gap = np.where(has_moved, changes.least, 0) * changes.moves**2
    np.divide(gap, changes.travel, out=gap, where=has_moved)
    n_moved, n_telling = np.count_nonzero(has_moved), np.count_nonzero(gap > _TELLING_GAP)
    may_be_usual = _ENOUGH_FOR_GAP <= n_moved <= 2 * n_telling  # spares most calls the median
    is_usual = may_be_usual and np.median(gap[has_moved]) > _TELLING_GAP
    shows = gap > (_TELLING_GAP if is_usual else _PROVING_GAP)
    shows &= changes.off_grid > 0
    shows |= is_usual & meters.are(Kind.VM) & ~has_moved & (changes.off_grid[has_moved] > 0).any()
    shows = np.where(np.isnan(meters.deadband), shows, meters.deadband > 0)
    return shows & (changes.repeats == 0) & ~meters.are(*ANGLES)


def _shown(changes: Changes, meters: Meters, sigma: Floats, stands: Bools) -> Coarseness:
    """From the smallest change of each meter whose value `stands` still at times.

    A dead band may be absolute or a share of the value, and the larger of the two is the right one.
    """
    size, family = np.abs(changes.last), meters.family
    widest = np.fmax(_MOST_SIGMAS * sigma, _MOST_SHARE * size)
    is_known = stands & (changes.least <= widest)
    is_rounded = is_known & (changes.off_grid == 0) & (changes.moves >= _ENOUGH_FOR_ROUNDING)
    of_share = np.where(np.isfinite(changes.least_share), changes.least_share, 0) * size
    band = np.fmax(changes.least, of_share)
    is_hidden = (changes.repeats > changes.moves) & (changes.usual > _HIDDEN_BAND * band)
    band = np.where(is_hidden, np.minimum(changes.usual, widest), band)
    is_rounded &= ~is_hidden
    step = np.where(is_rounded, changes.least, np.where(is_known, band, 0))
    most_stand = (
        np.mean(stands & ((changes.repeats > changes.moves) | (changes.repeats == 0))) >= 0.5
    )
    of_all = float(np.median((step / sigma)[is_known])) if is_known.any() else _ASSUMED_BAND
    guessed = stands * sigma * _like_the_others(step / sigma, is_known, family, of_all * most_stand)
    is_rounded |= ~is_known & (_like_the_others(1.0 * is_rounded, is_known, family, 0.0) == 1)
    step = np.where(is_known, step, guessed)
    return Coarseness(step * is_rounded, step * ~is_rounded)


@np.errstate(invalid="ignore", over="ignore")
def coarseness(changes: Changes, meters: Meters, sigma: Floats) -> Coarseness:
    """As the list gives them, or else as the values show them."""
    stands, none = (changes.repeats > 0) | withholds(changes, meters), np.zeros(len(sigma))
    shown = _shown(changes, meters, sigma, stands) if stands.any() else Coarseness(none, none)
    is_given = ~np.isnan(meters.resolution) | ~np.isnan(meters.deadband)
    return Coarseness(
        np.where(is_given, np.fmax(meters.resolution, 0), shown.resolution),
        np.where(is_given, np.fmax(meters.deadband, 0), shown.deadband),
    )
