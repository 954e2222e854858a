"""Each load's level and spread, by weekday and time of day.

A level is the mean of the past days, with what its kind of day, its weekday and the last days add.
Each of those parts counts as far as it has helped to predict days that were left out. So a steady
firm keeps every detail of its day, and a single home gets a smooth shape near that of the others.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from pydsse.arrays import Bools, Floats, Ints
from pydsse.tracking.shapes.constants import SHAPES, SLOTS_A_DAY

WEDNESDAY, SATURDAY, SUNDAY = 2, 5, 6
WEEK = np.arange(7)
_BLOCK = 64  # series at a time, which bounds the memory
_TINY = 1e-30


class Days(NamedTuple):
    """Past days in local time. Each series is in units of its size."""

    value: Floats  # (days, slots, series), or NaN
    weekday: Ints  # from Monday
    ago: Ints  # in days before the last

    @property
    def weight(self) -> Floats:
        return 0.5 ** np.minimum(self.ago / SHAPES.half_life_days, 10)

    @property
    def is_weekend(self) -> Bools:
        return self.weekday >= SATURDAY


@cache
def _kernel(width: float) -> Floats:
    return gaussian_filter1d(np.eye(SLOTS_A_DAY, dtype=np.float32), width, mode="wrap")


def smooth(values: Floats, width: float = SHAPES.smoothing) -> Floats:
    """Around the clock, which is the last axis but one."""
    return _kernel(width) @ values


def _sums(weights: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Over the days, for each row of weights: of the values that are there, and of the weights."""
    is_there, weights = ~np.isnan(values), weights.astype(values.dtype)
    total = np.tensordot(weights, np.where(is_there, values, 0), 1)
    return total, np.tensordot(weights, is_there.astype(values.dtype), 1)


def mean_days(weights: Floats, values: Floats, otherwise: Floats | float = np.nan) -> Floats:
    total, weight = _sums(weights, values)
    return np.where(weight > 0, total / weight.clip(min=_TINY), otherwise)


def smooth_known(values: Floats) -> Floats:
    """As `smooth`, around any NaN. A slot that is far from all values gets their mean."""
    total, weight = np.nan_to_num(values), (~np.isnan(values)).astype(values.dtype)
    total, weight = (smooth(a) + 1e-6 * a.mean(axis=-2, keepdims=True) for a in (total, weight))
    return total / np.where(weight > 0, weight, np.nan)


def _blocks(values: Floats) -> list[slice]:
    return [slice(first, first + _BLOCK) for first in range(0, values.shape[-1], _BLOCK)]


def in_blocks(function: Callable[..., Any], *arguments: Any) -> Any:
    """Apply it to a few series at a time. They are the last axis of each array and `Days`."""
    first = arguments[0].value if isinstance(arguments[0], Days) else arguments[0]

    def part(own: Any, block: slice) -> Any:
        is_days = isinstance(own, Days)
        return own._replace(value=own.value[..., block]) if is_days else own[..., block]

    parts = [function(*(part(own, block) for own in arguments)) for block in _blocks(first)]
    return np.concatenate(parts, axis=-1)


def with_holidays(days: Days) -> Days:
    """A workday on which the loads were as at the weekend counts as a Sunday."""
    others = days.weight * (1 - np.eye(len(days.ago)))
    weights, squares = others * np.array([~days.is_weekend, days.is_weekend])[:, None], []
    for block in _blocks(days.value):
        own = (days.value[..., block] - mean_days(weights, days.value[..., block])) ** 2
        squares.append(np.sum(own, (2, 3), where=~np.isnan(own.sum(axis=0))))
    from_workdays, from_weekends = np.sum(squares, axis=0)
    is_holiday = ~days.is_weekend & (from_workdays > SHAPES.holiday * from_weekends)
    return days._replace(weekday=np.where(is_holiday, SUNDAY, days.weekday))


class _Weights(NamedTuple):
    """Of the past days: a row for each of those, in which it has none, and one for each weekday."""

    every: Floats
    kind: Floats
    weekday: Floats
    recent: Floats

    @classmethod
    def of(cls, days: Days) -> _Weights:
        weekday = np.append(days.weekday, WEEK)[:, None]
        before = days.ago - np.append(days.ago, np.full(len(WEEK), -1))[:, None]
        every = days.weight * (before != 0)
        return cls(
            every,
            every * ((weekday >= SATURDAY) == days.is_weekend),
            every * (weekday == days.weekday),
            (before > 0) * 0.5 ** (np.abs(before) / SHAPES.recent_days),
        )


def mean_shape(days: Days, is_ordinary: Bools) -> Floats:
    """Of the ordinary loads, as a share of its mean, for each row of `_Weights`; 1 without any."""
    own, weights = days.value[..., is_ordinary], _Weights.of(days)
    count = np.sum(~np.isnan(own), axis=2, keepdims=True)
    pooled = np.nansum(own, axis=2, keepdims=True) / np.where(count, count, np.nan)
    shape = mean_days(weights.kind, pooled, mean_days(weights.every, pooled))
    shape = np.where(np.isnan(shape), smooth_known(shape), shape)
    return np.nan_to_num(shape / shape.mean(axis=1, keepdims=True).clip(min=_TINY), nan=1)


def _parts(value: Floats, weights: _Weights, like: Floats) -> tuple[Floats, Floats]:
    """The smooth mean day, and the parts that `SHAPES.gains` lists, for each row of the weights."""
    mean = mean_days(weights.every, value)
    of_kind = mean_days(weights.kind, value, mean)
    of_weekday, base = mean_days(weights.weekday, value, of_kind), smooth_known(mean)
    parts: list[Floats] = [mean - base]
    for added in map(np.nan_to_num, (of_kind - mean, of_weekday - of_kind)):
        parts += [broad := smooth(added), added - broad]
    lately = smooth(mean_days(weights.recent, value - of_kind[: len(value)], 0.0))
    parts += [flat := lately.mean(axis=1, keepdims=True) + 0 * lately, lately - flat]
    parts.append(like * base.mean(axis=1, keepdims=True) - base)
    return base, np.nan_to_num(np.array(parts, dtype=value.dtype), copy=False)


def _gains(left: Floats, parts: Floats, weight: Floats, usual: Floats) -> Floats:
    """For each series, those between 0 and 1 that best explain what is `left` of the past days."""
    root = (np.sqrt(weight)[:, None, None] * ~np.isnan(left)).astype(parts.dtype)
    rows = (parts[:, : len(left)] * root).reshape(len(parts), -1, left.shape[2])
    rows = np.ascontiguousarray(rows.transpose(2, 0, 1))
    target = (np.nan_to_num(left) * root).reshape(-1, left.shape[2]).T
    normal, side = rows @ rows.transpose(0, 2, 1), (rows @ target[..., None])[..., 0]
    pull = np.einsum("sii->si", normal) * SHAPES.gain_days / weight.sum() + 1e-9
    ridged = normal + pull[..., None] * np.eye(len(parts))
    return np.linalg.solve(ridged, (side + pull * usual)[..., None])[..., 0].clip(0, 1)


def fitted_levels(
    days: Days, like: Floats, is_ordinary: Bools, is_solar: Bools
) -> tuple[Floats, Floats]:
    """The errors of each past day as the others predict it, and the level of each weekday.

    Only the ordinary loads are drawn to the `mean_shape`, which is their `like`.
    """
    weights, count = _Weights.of(days), days.value.shape[2]
    levels = np.empty((len(like), SLOTS_A_DAY, count), np.float32)
    usual = np.where(is_solar[:, None], SHAPES.sun_gains, SHAPES.gains)
    for block in _blocks(days.value):
        base, parts = _parts(value := days.value[..., block], weights, like)
        parts[-1] *= is_ordinary[block]
        gains = _gains(value - base[: len(value)], parts, days.weight, usual[block])
        levels[..., block] = base + np.einsum("sp,pdts->dts", gains.astype(np.float32), parts)
    past, of_weekdays = np.split(levels, [len(days.value)])
    return np.subtract(days.value, past, out=past), of_weekdays


def fitted_spreads(days: Days, errors: Floats, level: Floats) -> Floats:
    """`(2, slots, series)` deviations on workdays and at weekends, from the past days' `errors`.

    `level` is that of each weekday.
    """
    of_kinds = days.weight * np.array([~days.is_weekend, days.is_weekend])
    squares, seen = (smooth(each, SHAPES.spread_smoothing) for each in _sums(of_kinds, errors**2))
    usual = smooth(np.mean(level**2, axis=0)) * SHAPES.of_level**2 + SHAPES.of_size**2
    of_usual, of_all = SHAPES.spread_days / (1 + seen.sum(axis=0)), SHAPES.kind_days / (1 + seen)
    on_all_days = (squares.sum(axis=0) + of_usual * usual) / (seen.sum(axis=0) + of_usual)
    variance = (squares + of_all * on_all_days) / (seen + of_all)
    is_unseen = _sums(of_kinds, days.value)[1].mean(axis=1, keepdims=True) < SHAPES.least_of_day / 2
    magnitude = np.abs(level).mean(axis=0)
    variance += is_unseen * (SHAPES.unseen_kind * (magnitude - magnitude.min(axis=0))) ** 2
    return np.sqrt(variance + SHAPES.least_sd**2)


def liveliness(days: Days, errors: Floats) -> Floats:
    """The factor on each spread that the last days suggest, from errors in those spreads."""
    weight = 0.5 ** (days.ago / SHAPES.lively_days)
    squares, seen = (each[0].mean(axis=0) for each in _sums(weight[None], errors**2))
    return np.sqrt((squares + SHAPES.usual_days) / (seen + SHAPES.usual_days))
