"""Rounding and dead bands, as the meters' own values show them.

Neither is noise. While a value stands still, so does its error, and a repeated value says only that
the truth is within the band.
"""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.kernels.compiler import kernel, routine
from pydsse.metering.meters import FAMILIES, Meters

#: A change beyond this many σ, and this share of the reading, is no rounding step or dead band.
_MOST_SIGMAS, _MOST_SHARE = 20.0, 0.02
#: A change is a multiple of a step if it is within this share of one.
_ON_GRID = 0.01
#: So many changes that are multiples of the smallest show that the values are rounded.
_ENOUGH_FOR_ROUNDING = 3
#: In σ: the dead band of meters that all repeat themselves, until one of them has changed.
_ASSUMED_BAND = 6.0


class Changes(NamedTuple):
    """How each meter's values have changed. The arrays are changed in place."""

    last: Floats  # its last value, or NaN
    repeats: Floats  # how often it has repeated a value other than zero
    moves: Floats  # how often its value has changed
    least: Floats  # the smallest of those changes, or infinity
    least_share: Floats  # the same as a share of the value
    off_grid: Floats  # how many were no multiple of the smallest

    @classmethod
    def before_any(cls, meters: int) -> "Changes":
        return cls(*np.repeat([[np.nan], [0], [0], [np.inf], [np.inf], [0]], meters, axis=1))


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
        changes.least[meter] = min(least, change)
        changes.least_share[meter] = min(changes.least_share[meter], change / abs(last))
        larger, smaller = max(change, least), min(change, least)
        if smaller > _ON_GRID * larger:
            nearest = smaller * math.floor(larger / smaller + 0.5)
            changes.off_grid[meter] += abs(larger - nearest) > _ON_GRID * nearest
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


def _like_the_others(step: Floats, is_known: Floats, meters: Meters, most_repeat: bool) -> Floats:
    """For each meter, the usual step in its family, or else in all."""
    of_all = np.median(step[is_known]) if is_known.any() else _ASSUMED_BAND
    usual, family = np.full(FAMILIES, of_all * most_repeat), meters.family
    for each in np.unique(family[is_known]):
        usual[each] = np.median(step[is_known & (family == each)])
    return usual[family]


def coarseness(changes: Changes, meters: Meters, sigma: Floats) -> Coarseness:
    """As the list gives them, or else from the smallest change of a meter that repeats values.

    A dead band may be absolute or a share of the value, and the larger of the two is the right one.
    """
    resolution, deadband = np.zeros((2, len(sigma)))
    if (repeats := changes.repeats > 0).any():
        size = np.abs(changes.last)
        is_known = repeats & (changes.least <= np.fmax(_MOST_SIGMAS * sigma, _MOST_SHARE * size))
        is_rounded = is_known & (changes.off_grid == 0) & (changes.moves >= _ENOUGH_FOR_ROUNDING)
        of_share = np.where(np.isfinite(changes.least_share), changes.least_share, 0) * size
        band = np.where(is_known, np.fmax(changes.least, of_share), 0)
        most_repeat = bool(np.mean(changes.repeats > changes.moves) >= 0.5)
        guessed = sigma * _like_the_others(band / sigma, is_known, meters, most_repeat)
        resolution[is_rounded] = changes.least[is_rounded]
        deadband = np.where(is_known, band * ~is_rounded, guessed * repeats)
    is_given = ~np.isnan(meters.resolution) | ~np.isnan(meters.deadband)
    return Coarseness(
        np.where(is_given, np.nan_to_num(meters.resolution), resolution),
        np.where(is_given, np.nan_to_num(meters.deadband), deadband),
    )
