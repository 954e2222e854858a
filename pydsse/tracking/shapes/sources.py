"""One time's forecast of some series: from their shapes, or from the user's own table."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Columns, Floats, Ints
from pydsse.metering.holding import SAME_TIME_S, Reports
from pydsse.tracking.shapes.calendar import ROUNDING_S, weekday_of
from pydsse.tracking.shapes.constants import DAY_S, SHAPES, SLOT_S, SLOTS_A_DAY
from pydsse.tracking.shapes.fitting import Shapes
from pydsse.tracking.shapes.levels import SATURDAY, SUNDAY, WEDNESDAY
from pydsse.tracking.shapes.record import LoadRecord
from pydsse.tracking.shapes.series import positions

#: The factors that need no history come first, and the learnt ones follow them.
CONSUMPTION, CLOUDS, OTHER_DAY, GUESSED_LOADS, GUESSED_GENERATION, GUESSED_Q, LEARNT = range(7)
FACTORS = LEARNT + SHAPES.factors
_MOST_LAG = 8  # slots after which a reading says no more of the present than the shape does
#: An instant differs from the mean of its interval by this share of the mean square change between
#: two such means, if the load is a random walk.
_WITHIN_INTERVAL = 1 / 4
_MOST_CORRELATION = 0.9


@dataclass(frozen=True, eq=False)
class Expected(Columns):
    """An entry for each series, or for the P and the Q of each port. They are what it draws."""

    level: Floats
    variance: Floats  # of its own error
    loadings: Floats  # (series, factors)
    correlation: Floats  # of the own errors of a P and its Q
    generation: Floats  # the part of the level that the sun takes away
    least_share: Floats

    @classmethod
    def at_level(cls, level: Floats, variance: Floats) -> Expected:
        level, variance, ones = level.astype(float), variance.astype(float), np.ones(len(level))
        loadings, correlation = np.zeros((len(level), FACTORS)), SHAPES.pq_correlation * ones
        return cls(level, variance, loadings, correlation, 0 * ones, ones)


class Moment(NamedTuple):
    """A slot, and by how many slots local time is ahead then."""

    slot: int
    offset: int

    @property
    def weekday(self) -> int:
        return int(weekday_of((self.slot + self.offset) // SLOTS_A_DAY))

    @property
    def of_day(self) -> int:
        return (self.slot + self.offset) % SLOTS_A_DAY

    def level(self, shapes: Shapes) -> Floats:
        return shapes.level[self.weekday, self.of_day]

    def sd(self, shapes: Shapes) -> Floats:
        return shapes.sd[int(self.weekday >= SATURDAY), self.of_day]


def _own_correlation(shapes: Shapes, codes: Ints, factors: Floats) -> Floats:
    """What the factors leave of that between a P and its Q."""
    other, own = positions(codes ^ 1, codes), 1 - np.sum(factors**2, axis=0)
    left = shapes.pq_correlation - np.sum(factors * factors[:, other], axis=0)
    return (left / np.sqrt(own * own[other])).clip(-_MOST_CORRELATION, _MOST_CORRELATION)


def _from_shapes(shapes: Shapes, codes: Ints, now: Moment) -> Expected:
    level, sd, sun = now.level(shapes), now.sd(shapes), shapes.sun[now.of_day]
    factors = shapes.factors[now.of_day * SHAPES.parts_of_day // SLOTS_A_DAY]
    found = Expected.at_level(level, sd**2 * (1 - np.sum(factors**2, axis=0)))
    night, days = shapes.level[now.weekday, 0], shapes.days.clip(min=1)
    found.generation[:] = np.clip(night - level, 0, sun)
    drawn, age = level + found.generation, now.slot / SLOTS_A_DAY - shapes.last_day
    aged = np.clip(SHAPES.ageing * (age - 2), 0, SHAPES.most_ageing)
    found.variance[:] += (aged * drawn) ** 2 + (aged * sun) ** 2
    other = shapes.level[WEDNESDAY if now.weekday >= SATURDAY else SUNDAY, now.of_day]
    found.loadings[:, CONSUMPTION] = drawn * (np.polyval(SHAPES.consumption[::-1], 1 / days) + aged)
    found.loadings[:, CLOUDS] = sun * (np.polyval(SHAPES.clouds[::-1], 1 / days) + aged)
    found.loadings[:, OTHER_DAY] = SHAPES.other_day * (other - level) * (sun == 0)
    found.least_share[:] = SHAPES.least_of_shape
    found.loadings[:, LEARNT:] = (sd * factors).T
    found.correlation[:] = _own_correlation(shapes, codes, factors)
    return found


def _follow_recent(
    found: Expected, shapes: Shapes, record: LoadRecord, now: Moment, is_usable: Bools
) -> None:
    """In place: each series' newest reading corrects it, as far as its error persists."""
    for lag in range(_MOST_LAG + 1):
        then = now._replace(slot=now.slot - lag)
        value = record.in_slot(then.slot)
        if not (is_newest := is_usable & (np.abs(value) <= shapes.limit)).any():
            continue
        is_usable, own = is_usable & ~is_newest, np.flatnonzero(is_newest)
        kept = shapes.persistence[own] ** lag
        if lag:
            error = (value - then.level(shapes))[own] / then.sd(shapes)[own].clip(min=1e-30)
            found.level[own] += kept * error * now.sd(shapes)[own]
        else:
            found[own] = Expected.at_level(value[own], np.zeros(len(own)))
            found.least_share[own] = SHAPES.least_of_read
        found.variance[own] *= 1 - kept**2
        found.loadings[own] *= np.sqrt(1 - kept**2)[:, None]


def learnt_forecast(
    shapes: Shapes, record: LoadRecord, now: Moment, is_slow: Bools
) -> tuple[Ints, Expected]:
    """The codes of the series that have one, and that. The slow ones follow their own readings."""
    if not shapes.level.size:
        return record.codes[:0], Expected.at_level(np.zeros(0), np.zeros(0))
    found, is_fine = (
        _from_shapes(shapes, record.codes, now),
        record.interval <= SHAPES.longest_interval_s,
    )
    _follow_recent(found, shapes, record, now, is_slow & is_fine)
    change = shapes.change[now.of_day]
    change = np.where(np.isnan(change), (SHAPES.of_level * found.level) ** 2, change)
    is_of_another_time = is_fine & (
        (record.interval > 0) | (found.least_share == SHAPES.least_of_read)
    )
    found.variance[:] += _WITHIN_INTERVAL * change * is_of_another_time
    found.variance[:] += record.sigma**2 / found.least_share
    is_known = ~np.isnan(found.level)
    return record.codes[is_known], found[is_known]


@dataclass(frozen=True, eq=False)
class GivenForecasts:
    """A user's own. Each report's `meter` is the code of its series, and its times are moments.

    With a `period_s` they repeat: in local time if that is a day, and for ever if it is infinite.
    """

    reports: Reports  # by series, and then by time
    period_s: float = 0.0

    @classmethod
    def of(cls, reports: Reports, period_s: float = 0.0) -> GivenForecasts:
        if period_s == DAY_S:  # the days before and after, to interpolate across midnight
            days = [reports.copy() for _ in range(3)]
            for shift, day in zip((-DAY_S, 0, DAY_S), days, strict=True):
                day.sampled[:] += shift
            reports = Reports.joined(days)
        return cls(reports[np.lexsort((reports.sampled, reports.meter))], period_s)

    @cached_property
    def _keys(self) -> tuple[Ints, Floats]:
        """Complex numbers sort by their real part first."""
        return np.unique(self.reports.meter), self.reports.meter + 1j * self.reports.sampled

    @cached_property
    def moments(self) -> Floats:
        """At which a dated one changes."""
        return np.unique(self.reports.sampled[: 0 if self.period_s else None])

    def at(self, moment: float, offset: int) -> tuple[Ints, Expected]:
        """As `learnt_forecast`. A mean holds over its interval, and instants are interpolated."""
        (codes, keys), own = self._keys, self.reports
        if self.period_s:
            moment = (moment + offset * SLOT_S) % DAY_S * (self.period_s == DAY_S)
        after = np.searchsorted(keys, codes + 1j * (moment - ROUNDING_S))
        meter, later = np.append(own.meter, -1), after.clip(max=len(own) - 1)
        has_later, has_earlier = meter[after] == codes, meter[after - 1] == codes
        ahead, behind = own.sampled[later] - moment, moment - own.sampled[after - 1]
        is_within = has_later & (ahead < np.maximum(own.interval[later], SLOT_S * ~has_earlier))
        is_between = has_later & has_earlier & ~is_within & (ahead + behind <= DAY_S)
        is_last = has_earlier & ~is_between & ~is_within & (behind < SLOT_S)
        share = np.where(is_between, ahead / (ahead + behind).clip(min=SAME_TIME_S), 1.0 * is_last)
        level = -(1 - share) * own.value[later] - share * own.value[after - 1]
        sigma = (1 - share) * own.sigma[later] + share * own.sigma[after - 1]
        found = Expected.at_level(level, sigma**2)
        for factor, side in ((CONSUMPTION, level >= 0), (CLOUDS, level < 0)):
            found.loadings[:, factor] = SHAPES.shared_forecast * sigma * side
        is_covered = is_within | is_between | is_last
        return codes[is_covered], found[is_covered]


NO_FORECASTS = GivenForecasts(Reports.before_any(0))
