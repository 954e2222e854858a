"""Makes the loads' daily shapes of their record."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.tracking.shapes import levels
from pydsse.tracking.shapes.calendar import weekday_of
from pydsse.tracking.shapes.constants import SHAPES, SLOT_S, SLOTS_A_DAY
from pydsse.tracking.shapes.levels import Days, in_blocks, mean_days, smooth, smooth_known
from pydsse.tracking.shapes.record import LoadRecord
from pydsse.tracking.shapes.series import positions
from pydsse.tracking.shapes.together import fitted_factors

#: The slots in which the sun is down, and in which it is high, wherever the clocks are set.
_NIGHT, _NOON = np.r_[:16, 90:96], slice(40, 60)
_LONGEST_GAP = 3  # slots without a reading that take the next one's value


class Shapes(NamedTuple):
    """The last axis is that of the record's series. Slots are in local time, and powers in pu."""

    level: Floats  # (weekdays, slots); NaN if too little of its day has been read
    sd: Floats  # (2, slots): of the level's error, on workdays and at weekends
    factors: Floats  # (parts of the day, factors): the loadings, in units of `sd`
    sun: Floats  # (slots): what it generates under a clear sky
    change: Floats  # (slots): the mean square change from one of its reports to the next
    persistence: Floats  # the correlation of its errors one slot apart
    pq_correlation: Floats  # of the errors of a P and of its Q, for both
    limit: Floats  # no reading of it is larger
    days: Floats  # how many days of readings it has, and the number of the last
    last_day: Floats
    n_implausible: Floats  # its readings beyond the limit

    @classmethod
    def none(cls) -> Shapes:
        return cls._make(np.zeros((len(cls._fields), 0)))

    @property
    def is_known(self) -> Bools:
        return ~np.isnan(self.level[0, 0]) if self.level.size else np.zeros(0, bool)


def _in_local_days(
    record: LoadRecord, numbers: list[int], offsets: Ints, series: Bools | slice = slice(None)
) -> tuple[Ints, Floats]:
    """The local days' numbers and values, if local time is ahead by these offsets on those days."""
    local = (SLOTS_A_DAY * np.array(numbers) + offsets)[:, None] + np.arange(SLOTS_A_DAY)
    days = np.unique(np.add.outer(numbers, [-1, 0, 1]))
    value = np.full((len(days), SLOTS_A_DAY, len(record.codes[series])), np.nan, np.float32)
    for number, slots in zip(numbers, local, strict=True):
        at = np.searchsorted(days, slots // SLOTS_A_DAY), slots % SLOTS_A_DAY
        value[at] = record.day(number)[:, series]
    return days, value


def _seldom_exceeded(value: Floats) -> Floats:
    magnitude = np.sort(np.abs(value).reshape(-1, value.shape[2]), axis=0)
    count = np.sum(~np.isnan(magnitude), axis=0)
    return magnitude[(count * (1 - SHAPES.seldom)).astype(int), np.arange(len(count))]


def _limits(value: Floats) -> Floats:
    high = in_blocks(_seldom_exceeded, value)
    usual = np.median(high[high > 0]) if (high > 0).any() else np.inf
    return SHAPES.implausible * np.fmax(high, usual)


def _sum_of_squares(value: Floats) -> Floats:
    return np.nansum(value**2, axis=(0, 1))


def _are_solar(value: Floats, limit: Floats, codes: Ints) -> Bools:
    """The active powers that have been negative around noon, and were lower then than by night."""
    value = np.where(np.abs(value) > limit, np.nan, value)
    noon, night = (np.fmin.reduce(value[:, slots], axis=(0, 1)) for slots in (_NOON, _NIGHT))
    return (codes % 2 == 0) & (noon < 0) & (noon < 2 * night)


def _without_short_gaps(value: Floats) -> None:
    """In place. A meter that reads one instant in an hour then has a value in each slot."""
    flat = value.reshape(-1, value.shape[2])
    for _ in range(_LONGEST_GAP):
        flat[:-1] = np.where(np.isnan(flat[:-1]), flat[1:], flat[:-1])


def _clear_sky(days: Days, is_solar: Bools) -> Floats:
    """By how much the sunniest days have lain below the night's load."""
    value, sun = days.value[..., is_solar], np.zeros(days.value.shape[1:], np.float32)
    lowest = smooth_known(np.fmin.reduce(value))
    night = smooth_known(mean_days(days.weight, value))[_NIGHT].mean(axis=0)
    sun[:, is_solar] = np.nan_to_num(night - lowest).clip(min=0)
    sun[_NIGHT] = 0
    return sun


def _correlation(one: Floats, other: Floats, usual: float) -> Floats:
    """Of two `(samples, series)` arrays of errors in their spreads."""
    is_pair, factors = ~np.isnan(one + other), ((one, other), (one, one), (other, other))
    product, *squares = (np.sum(a * b, axis=0, where=is_pair) for a, b in factors)
    weight = SHAPES.correlation_slots
    return (product + usual * weight) / (np.sqrt(squares[0] * squares[1]) + weight)


def _correlations(errors: Floats, codes: Ints) -> tuple[Floats, Floats]:
    flat = errors.reshape(-1, len(codes))
    persistence = in_blocks(partial(_correlation, usual=SHAPES.persistence), flat[1:], flat[:-1])

    def with_partners(own: Floats, partners: Ints) -> Floats:
        return _correlation(own, flat[:, partners], 0.0)

    return persistence.clip(min=0), in_blocks(with_partners, flat, positions(codes ^ 1, codes))


def _changes(days: Days, interval: Floats) -> Floats:
    """A mean over several slots changes only at the end of the last."""
    squares = np.diff(days.value, axis=1, prepend=np.float32(np.nan)) ** 2
    return smooth_known(mean_days(days.weight, squares)) * np.maximum(interval / SLOT_S, 1)


def _readings(record: LoadRecord, today: int, offset: int) -> tuple[Ints, Floats, Bools, Floats]:
    """The local days and their values, which series are solar, and the values' limits.

    The sun ignores a change of the clocks. So those series are moved by the present offset alone.
    """
    numbers = record.newest_days(today + 1)
    offsets = np.array([record.offsets[str(number)] for number in numbers])
    days, value = _in_local_days(record, numbers, offsets)
    limit = _limits(value)
    is_solar = in_blocks(_are_solar, value, limit, record.codes)
    if (offsets != offset).any():
        value[..., is_solar] = _in_local_days(record, numbers, 0 * offsets + offset, is_solar)[1]
    has_any = ~np.isnan(value).all(axis=(1, 2))
    return days[has_any], value[has_any], is_solar, limit


def fitted_shapes(record: LoadRecord, today: int, offset: int) -> Shapes:
    """For the days from `today` on, in which local time is so many slots ahead."""
    if not record.newest_days(today + 1):
        return Shapes.none()
    number, value, is_solar, limit = _readings(record, today, offset)
    value[is_implausible := np.abs(value) > limit] = np.nan
    _without_short_gaps(value)
    is_read = ~np.isnan(value)
    count = is_read.sum(axis=(0, 1))
    size = np.sqrt(in_blocks(_sum_of_squares, value) / count.clip(min=1)).astype(np.float32)
    value /= np.where(size > 0, size, 1)
    days = levels.with_holidays(Days(value, weekday_of(number), number[-1] - number))
    is_coarse = record.interval > SHAPES.longest_interval_s
    is_ordinary = (record.codes % 2 == 0) & (np.fmin.reduce(value, axis=(0, 1)) >= 0) & (size > 0)
    like = levels.mean_shape(days, is_ordinary & ~is_coarse)
    errors, level = levels.fitted_levels(days, like, is_ordinary & ~is_coarse, is_solar)
    sd = in_blocks(levels.fitted_spreads, days, errors, level)
    level[..., is_coarse] *= like[len(number) :]
    sd = np.hypot(sd, is_coarse * SHAPES.guess_sd * np.abs(smooth(level.mean(axis=0))))
    for own, is_weekend in zip(errors, days.is_weekend, strict=True):
        own /= sd[int(is_weekend)]
    sd *= np.where(is_coarse, 1, in_blocks(levels.liveliness, days, errors))
    errors.clip(-SHAPES.clip, SHAPES.clip, out=errors)
    level[..., is_read.any(axis=0).mean(axis=0) < SHAPES.least_of_day] = np.nan
    return Shapes(
        size * level,
        (size * sd).astype(np.float32),
        fitted_factors(errors),
        size * _clear_sky(days, is_solar),
        size**2 * in_blocks(_changes, days, record.interval),
        *_correlations(errors, record.codes),
        limit=limit,
        days=count / SLOTS_A_DAY,
        last_day=np.max(number[:, None] * is_read.any(axis=1), axis=0),
        n_implausible=is_implausible.sum(axis=(0, 1)),
    )
