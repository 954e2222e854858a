"""Corrects the reports on their way to the filter, and sums up what it has made of them."""

import math
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.kernels.compiler import kernel, routine
from pydsse.metering.coarseness import Changes, note_value
from pydsse.tracking.flow import wrapped
from pydsse.tracking.metering.constants import METERING
from pydsse.tracking.steps import NEWER_S, Series

#: The entries of `Arrived.clock`. Only times at which a report arrives are counted.
FIRST_TIME, OPENED, NEWEST, TIMES, ALL_TIMES = range(5)
#: Why `treat_window` has stopped: no time is left, the loads have moved, or the window is complete.
AT_END, MOVED, COMPLETE = range(3)


class Arrived(NamedTuple):
    """What has come so far, with an entry for each meter. It is changed in place."""

    clock: Floats
    sampled: Floats  # when its newest report was sampled
    is_repeat: Bools  # that report has the value of the one before
    accepted: Floats  # the last value that was summed; an angle is from its island's first
    error: Floats  # the last report's normalised residual, in units of the stated σ
    weight: Floats  # how clearly that showed its noise, from 0 to 1
    failures: Floats  # how many reports in a row have been outliers

    @classmethod
    def before_any(cls, meters: int) -> Arrived:
        clock, never = np.array([np.nan, -np.inf, np.nan, 0, 0]), np.full(meters, -np.inf)
        return cls(clock, never, never > 0, never * np.nan, *np.zeros((3, meters)))

    @property
    def length_s(self) -> float:
        """Of the open window."""
        return float(self.clock[NEWEST] - max(self.clock[OPENED], self.clock[FIRST_TIME]))


class Window(NamedTuple):
    """Sums over the open window, with an entry for each meter. They are changed in place."""

    reports: Floats  # those that passed their test; the sums down to `jumps` are over those
    value: Floats
    square: Floats
    real: Floats  # at a current's angle: the parts of its phasor, and its magnitude
    imaginary: Floats
    magnitude: Floats
    variance: Floats  # as stated
    age: Floats
    change: Floats  # squared, from the report before
    changes: Floats  # how many terms that has
    jumps: Floats  # the sum of those that stand out from the noise
    scatter: Floats  # of estimates of the noise's variance ÷ σ², times their weights
    scatter_weight: Floats
    together: Floats  # of a voltage's residual times the mean of the others' of that time
    apart: Floats  # the same with its own square
    pairs: Floats  # how many terms those have
    tested: Floats  # the reports' 1 − K_ii
    outliers: Floats  # those after which the meter passed again at once

    @classmethod
    def empty(cls, meters: int) -> Window:
        return cls(*np.zeros((len(cls._fields), meters)))


class Companions(NamedTuple):
    """For each meter another, or -1."""

    partner: Ints  # the Q beside a P, or the P beside a Q
    reference: Ints  # of an angle: its island's first voltage angle, or else the first of any
    magnitude: Ints  # of a current's angle
    voltages: Ints  # unlike those, a list: the meters of a voltage's magnitude


class Treatment(NamedTuple):
    """How each meter's reports are given to the filter."""

    coefficients: Floats  # as of `MeterConstants`
    usual: Floats  # its typical reading
    noise_share: Floats  # of the stated variance
    added_variance: Floats  # at the typical reading
    gain_variance: Floats  # of what is still unknown of its gain
    withholds: Bools  # no report means that its value has stayed within its dead band
    held: Floats  # its value when this was worked out; NaN for an angle, which may just turn
    since: Floats  # that time, and its number


@routine
def _is_complete(clock: Floats) -> bool:
    """Windows are short at first, so that the filter soon has what they show."""
    length, so_far = clock[NEWEST] - clock[OPENED] + NEWER_S, clock[OPENED] - clock[FIRST_TIME]
    usual = max(METERING.window_share * so_far, METERING.shortest_window_s)
    times = min(
        METERING.window_share * (clock[ALL_TIMES] - clock[TIMES]), METERING.times_in_a_window
    )
    is_long = length >= min(usual, METERING.longest_window_s) and clock[TIMES] >= times
    return is_long or length >= METERING.most_wait_s


@routine
def _has_moved(clock: Floats, how: Treatment, raw: Series, t: int) -> bool:
    """Whether the loads are so far from those of the treatment that it must be worked out anew."""
    if clock[NEWEST] - how.since[0] < METERING.shortest_window_s:
        return False
    if clock[ALL_TIMES] - how.since[1] < METERING.times_in_a_window / 2:
        return False
    for meter, held in enumerate(how.held):
        change = abs(raw.value[t, meter] - held)
        if (
            change > METERING.moved_share * abs(held)
            and change > METERING.moved * raw.sigma[t, meter]
        ):
            return True
    return False


@routine
def _note_arrivals(arrived: Arrived, changes: Changes, raw: Series, t: int) -> bool:
    """Returns whether any report is new."""
    has_news = False
    for meter, last in enumerate(arrived.sampled):
        sampled, value = raw.time[t] - raw.age[t, meter], raw.value[t, meter]
        if sampled > last + NEWER_S and not math.isnan(value):
            arrived.sampled[meter], has_news = sampled, True
            arrived.is_repeat[meter] = note_value(changes, meter, value)
    return has_news


@routine
def _repeat_withheld(arrived: Arrived, withholds: Bools, time: float) -> None:
    """As a historian would have, if it filled in what a dead band holds back."""
    for meter, last in enumerate(arrived.sampled):
        if withholds[meter] and METERING.repeated_every_s <= time - last < math.inf:
            arrived.sampled[meter], arrived.is_repeat[meter] = time, True


@routine
def _treat(how: Treatment, partner: Ints, raw: Series, t: int, repeats: Bools, out: Series) -> None:
    """A repeated value may be an old one, and so is never trusted beyond its stated σ."""
    for meter, other in enumerate(partner):
        offset, gain = how.coefficients[0, meter], how.coefficients[1, meter]
        if other >= 0:
            beside = raw.value[t, other]
            is_sound = abs(beside - how.usual[other]) < METERING.vague * math.hypot(
                how.usual[other], how.usual[meter]
            )
            offset += how.coefficients[2, meter] * (beside if is_sound else how.usual[other])
        out.value[t, meter] = (raw.value[t, meter] - offset) / (1.0 + gain)
        share = max(how.noise_share[meter], 1.0 * repeats[meter])
        variance = share * raw.sigma[t, meter] ** 2 + how.added_variance[meter]
        reach = METERING.vague * max(abs(how.usual[meter]), METERING.moved * raw.sigma[t, meter])
        change = min(abs(raw.value[t, meter] - how.usual[meter]), reach)
        variance += how.gain_variance[meter] * change**2
        out.sigma[t, meter] = math.sqrt(variance)


@kernel
def treat_window(
    arrived: Arrived, changes: Changes, how: Treatment, partner: Ints, raw: Series, first: int,
    repeats: Bools, out: Series,
) -> tuple[int, int]:  # fmt: skip
    """Write `repeats` and `out` from the time number `first`, for as long as the treatment holds.

    Returns the number after the last time that was written, and the reason.
    """
    clock = arrived.clock
    for t in range(first, len(raw.time)):
        has_news = _note_arrivals(arrived, changes, raw, t)
        if has_news:
            _repeat_withheld(arrived, how.withholds, raw.time[t])
        for meter, sampled in enumerate(arrived.sampled):
            repeats[t, meter], age = arrived.is_repeat[meter], raw.age[t, meter]
            out.age[t, meter] = min(age, raw.time[t] - sampled) if repeats[t, meter] else age
        _treat(how, partner, raw, t, repeats[t], out)
        if has_news:
            clock[NEWEST] = raw.time[t]
            clock[TIMES] += 1
            clock[ALL_TIMES] += 1
            if clock[ALL_TIMES] == 1:
                clock[FIRST_TIME] = raw.time[t]
            if _is_complete(clock):
                return t + 1, COMPLETE
            if _has_moved(clock, how, raw, t):
                return t + 1, MOVED
    return len(raw.time), AT_END


@routine
def _add_reading(
    arrived: Arrived,
    window: Window,
    beside: Companions,
    raw: Series,
    t: int,
    meter: int,
    noise: float,
) -> None:
    """An angle counts from its reference, and only if the two were sampled together."""
    value, last, reference = raw.value[t, meter], arrived.accepted[meter], beside.reference[meter]
    if reference >= 0:
        if not abs(raw.age[t, meter] - raw.age[t, reference]) < 2 * NEWER_S:
            return
        near = 0.0 if math.isnan(last) else last
        value = near + wrapped(value - raw.value[t, reference] - near)
    if math.isnan(value):
        return
    arrived.accepted[meter] = value
    window.reports[meter] += 1
    window.value[meter] += value
    window.square[meter] += value**2
    if beside.magnitude[meter] >= 0:
        size = raw.value[t, beside.magnitude[meter]]
        window.real[meter] += size * math.cos(value)
        window.imaginary[meter] += size * math.sin(value)
        window.magnitude[meter] += size
    window.variance[meter] += raw.sigma[t, meter] ** 2
    window.age[meter] += raw.age[t, meter]
    if not math.isnan(last):
        window.change[meter] += (value - last) ** 2
        window.changes[meter] += 1
        window.jumps[meter] += (value - last) ** 2 * (abs(value - last) > METERING.clip * noise)


@routine
def _add_scatter(
    arrived: Arrived, window: Window, meter: int, normalised: float, weight: float, scale: float
) -> None:
    """The change between two residuals is free of any constant error. `scale` takes them to σ.

    It shows the noise only as far as the prediction was sure, beside the meter's stated σ.
    """
    error = scale * max(-METERING.clip, min(normalised, METERING.clip))
    is_outlier = abs(normalised) > METERING.outlier
    clarity = weight / (1.0 + (1.0 - weight) * max(scale**2 - 1.0, 0.0) / METERING.coarse**2)
    if not (is_outlier and arrived.failures[meter]):
        both = clarity * arrived.weight[meter]
        window.scatter[meter] += both * (error - arrived.error[meter]) ** 2 / 2
        window.scatter_weight[meter] += both
    window.tested[meter] += weight
    window.outliers[meter] += arrived.failures[meter] == 1 and not is_outlier
    arrived.failures[meter] = (arrived.failures[meter] + 1) * is_outlier
    arrived.error[meter], arrived.weight[meter] = error, clarity


@routine
def _add_common(window: Window, voltages: Ints, treated: Series, t: int, threshold: float) -> None:
    """Voltage meters that all miss the prediction on one side show that the source has moved."""
    verdict, sigma, total, count = treated.verdicts[t], treated.sigma[t], 0.0, 0
    for meter in voltages:
        if abs(verdict[meter, 0]) < threshold:
            total, count = total + verdict[meter, 0] * sigma[meter], count + 1
    for meter in voltages:
        if count > 1 and abs(verdict[meter, 0]) < threshold:
            own = verdict[meter, 0] * sigma[meter]
            window.together[meter] += own * (total - own) / (count - 1)
            window.apart[meter] += own**2
            window.pairs[meter] += 1


@kernel
def sum_up(
    arrived: Arrived, window: Window, beside: Companions, raw: Series, repeats: Bools,
    treated: Series, threshold: float,
) -> None:  # fmt: skip
    """Add the reports that the filter has tested.

    One that reaches the threshold counts as a reading only if its error may be a constant that has
    not been learnt yet. Without those, the means would just confirm what is believed already.
    """
    for t in range(len(raw.time)):
        _add_common(window, beside.voltages, treated, t, threshold)
        for meter in range(len(beside.partner)):
            normalised, leverage = treated.verdicts[t, meter, 0], treated.verdicts[t, meter, 1]
            if math.isnan(normalised):
                continue
            noise, weight = treated.sigma[t, meter], max(min(1.0 - leverage, 1.0), 0.0)
            scale = noise / raw.sigma[t, meter]
            if abs(normalised) < max(threshold, METERING.tolerated * math.sqrt(weight) / scale):
                _add_reading(arrived, window, beside, raw, t, meter, noise)
            if not repeats[t, meter] and weight > 0:
                _add_scatter(arrived, window, meter, normalised, weight, scale)
