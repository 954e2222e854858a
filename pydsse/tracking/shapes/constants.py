"""The statistical constants of the loads' shapes."""

from typing import NamedTuple

HOUR_S, DAY_S = 3_600.0, 86_400.0
#: A day has so many slots of this length.
SLOTS_A_DAY, SLOT_S = 96, 900.0


class ShapeConstants(NamedTuple):
    """A series' *size* is the root of its mean square."""

    # When shapes are used without any history.

    #: A report is late if it arrives this long after it was sampled. The filter does not use it.
    late_s: float = HOUR_S / 2
    #: A recording is long from this time on.
    long_s: float = 6 * HOUR_S
    #: Live meters are few if they read fewer powers than this share of the loads' P and Q.
    few: float = 0.25

    # Which readings of loads go to the shapes, and not to the filter.

    #: Late ones do, and means over at least this long.
    least_interval_s: float = 300.0
    #: A mean over more than this says how large a load is, and nothing of its shape.
    longest_interval_s: float = 2 * HOUR_S
    #: A reading is no load's if it is this many times what that load, or most loads, seldom exceed.
    implausible: float = 20.0
    seldom: float = 0.02

    # The level.

    kept_days: int = 35
    #: A day counts half as much as one that is this many days later; the second is for the trend.
    half_life_days: float = 28.0
    recent_days: float = 1.5
    #: The shapes are fitted again once there are new readings, but no more often than this.
    refit_s: float = 6 * HOUR_S
    #: A load has a shape once it has been read in this share of the day's slots.
    least_of_day: float = 0.75
    #: The standard deviation, in slots, of the kernel that smooths a shape.
    smoothing: float = 4.0
    #: How much counts of each part of a level, until the readings say otherwise: the rough part of
    #: the mean day; the smooth and the rough part of what the kind of day adds; the same for the
    #: weekday; the mean and the rest of the last days' errors; the way to all loads' mean shape.
    gains: tuple[float, ...] = (0.5, 0.8, 0.4, 0.3, 0.15, 0.4, 0.1, 0.2)
    #: The sun knows no weekdays.
    sun_gains: tuple[float, ...] = (0.8, 0.3, 0.2, 0.0, 0.0, 0.0, 0.0, 0.0)
    #: Those gains weigh as much as so many days.
    gain_days: float = 5.0
    #: A workday is a holiday if it is this many times nearer to the weekends than to the workdays.
    holiday: float = 2.0

    # The spread.

    #: The same as `smoothing`, for the squared errors.
    spread_smoothing: float = 2.0
    #: Until its errors are seen, a shape errs by these shares of its level and of its size. That
    #: weighs as much as so many days at first, and less with each day.
    of_level: float = 0.3
    of_size: float = 0.15
    spread_days: float = 0.5
    #: The same for the spread of all days, in that of one kind of day.
    kind_days: float = 3.0
    #: On a kind of day that was never seen, this share of the level above the base is in doubt.
    unseen_kind: float = 0.5
    #: A load that has been lively stays so. The last days count with this half-life, and its usual
    #: spread as so many days.
    lively_days: float = 3.0
    usual_days: float = 2.0
    least_sd: float = 0.01
    #: Without new readings, a level errs by this share more in each day, up to the limit.
    ageing: float = 0.007
    most_ageing: float = 0.3

    # The loads that move together.

    #: A day has so many parts, each with so many common factors of its own.
    parts_of_day: int = 8
    factors: int = 32
    #: For a part's factors, the rest of the day has this weight.
    rest_of_day: float = 0.02
    #: At least this share of a load's variance is its own.
    least_own: float = 0.1
    #: No error counts as more than so many standard deviations.
    clip: float = 4.0
    #: The correlation of a load's errors in P and Q, and of its errors one slot apart, until those
    #: are seen. They weigh as much as so many slots.
    pq_correlation: float = 0.7
    persistence: float = 0.8
    correlation_slots: float = 48.0

    # The factors that need no history. Each is a standard deviation, as a share.

    #: Of all consumption: the first part stays, and the second is divided by the number of days.
    consumption: tuple[float, float] = (0.01, 0.15)
    #: The same of what the sun gives under a clear sky.
    clouds: tuple[float, float] = (0.05, 0.6)
    #: Of the way from a workday to a Sunday, or back.
    other_day: float = 0.15
    #: Of the σ of a user's forecast: the error that all such forecasts may share as well.
    shared_forecast: float = 0.5

    # Loads of which nothing is known.

    #: How far one of them, and all together, may be from their like, as a share.
    guess_sd: float = 0.5
    #: That weighs as much as so many known loads.
    guess_loads: float = 3.0
    #: Loads are alike if their sizes are within this factor, and their ratios Q/P within this much.
    like_size: float = 3.0
    like_ratio: float = 0.2
    #: How far the ratio Q/P of one load, and of all, may be from the case's.
    ratio_sd: float = 0.15

    # What the live meters may correct.

    #: The least share of a forecast's variance: for a shape, for a guess, and if the load was read.
    least_of_shape: float = 0.7
    least_of_guess: float = 0.5
    least_of_read: float = 0.02
    #: The forecasts' own variances weigh as much as so many of the deviations that are seen.
    stated_deviations: float = 3.0
    #: For how long the filter takes an error to last; the second is for the factors that need no
    #: history. Only reports that come often can show that it is shorter. Too short a time wastes a
    #: little of what the meters say, but too long a one would give wrong answers that look sure.
    memory_s: tuple[float, float] = (HOUR_S / 2, 2 * HOUR_S)
    #: A deviation of more than so many spreads is a jump, and says little of the usual ones.
    far: float = 3.0
    #: Errors have the heavy tails of Student's t with so many degrees of freedom.
    tail_freedom: float = 4.0
    #: Jumps of 3 and of 10 deviations come at least this often.
    large_jumps_every_s: tuple[float, float] = (30 * DAY_S, 100 * DAY_S)


SHAPES = ShapeConstants()
