"""Aligns reports that were sampled at different times, so that Kirchhoff's laws hold among them.

A meter's value at the time t is interpolated between its reports before and after, which differ by
Δ. Whether the load drifted or jumped in between, that errs with the variance s(1 − s)Δ², where s is
the share of the interval that has passed at t. So no model of the loads is needed.
"""

from dataclasses import dataclass, replace

import numpy as np

from pydsse.arrays import Bools, Columns, Floats, Ints
from pydsse.events.constants import EVENTS
from pydsse.events.rounds.cadence import Cadence
from pydsse.metering.holding import SAME_TIME_S, Reports

_HALF_CYCLE_S = 0.01


@dataclass(frozen=True, eq=False)
class Snapshots(Columns):
    """A row for each time, and a column for each meter."""

    time: Floats
    simultaneous: Bools  # all fresh values were sampled at about that time
    value: Floats  # NaN if the meter has never reported
    noise: Floats  # the meter's own variance
    variance: Floats  # with that of the interpolation
    fresh: Bools  # False where the value is only the last one known

    def widened(self, variance: Floats) -> Snapshots:
        """With this much more variance of each meter's own."""
        return replace(self, noise=self.noise + variance, variance=self.variance + variance)


class History:
    """Recent reports, sorted by meter and then by time."""

    def __init__(self, reports: Reports, is_angle: Bools) -> None:
        key = reports.meter + 1j * reports.sampled  # complex numbers sort by their real part first
        order = np.argsort(key, kind="stable")
        self.reports, self._key, self._is_angle = reports[order], key[order], is_angle
        self._meters = np.arange(len(is_angle))

    def _around(self, times: Floats) -> tuple[Ints, Ints, Bools, Bools]:
        """Each meter's reports up to and after each time, and whether it has such reports."""
        after = np.searchsorted(self._key, self._meters + 1j * (times[:, None] + SAME_TIME_S))
        meter, last = np.append(self.reports.meter, -1), len(self._key) - 1
        has_before, has_after = meter[after - 1] == self._meters, meter[after] == self._meters
        return after - 1, after.clip(max=last), has_before, has_after

    def changes(self, time: float) -> Floats:
        """Each meter's squared change between its last two reports up to a time, or NaN."""
        (before,), _, (has_before,), _ = self._around(np.array([time]))
        known = has_before & (before > 0) & (self.reports.meter[before - 1] == self._meters)
        change = self.reports.value[before] - self.reports.value[before - 1]
        return np.where(known, change**2, np.nan)

    def snapshots(self, times: Floats, cadence: Cadence, round_s: float) -> Snapshots:
        sampled, value = self.reports.sampled, self.reports.value
        before, after, has_before, has_after = self._around(times)
        since = np.where(has_before, times[:, None] - sampled[before], np.inf).clip(min=0)
        until = np.where(has_after, sampled[after] - times[:, None], np.inf)
        nearest, distance = np.where(since <= until, before, after), np.minimum(since, until)
        noise, usual = self.reports.sigma[nearest] ** 2, cadence.usual_change
        gap, change = since + until, value[after] - value[before]
        between = (gap <= EVENTS.longest_gap * round_s) & (since > SAME_TIME_S) & ~self._is_angle
        share = np.where(between, since / gap, 0)
        interpolated = share * (1 - share) * (np.maximum(change**2, usual) - 2 * noise).clip(min=0)
        held = usual * np.minimum(distance / np.minimum(cadence.interval, round_s), 1)
        # A report that serves several rounds must not count in full in each of them.
        reuse = np.where(between, np.maximum(gap / round_s, 1), 1)
        fresh = between | (distance <= EVENTS.near_rounds * round_s)
        fresh &= ~self._is_angle | self._with_the_other_angles(sampled[nearest], distance)
        aligned = np.where(between, value[before] + share * change, value[nearest])
        instants = Snapshots(
            time=times,
            simultaneous=(~fresh | (distance <= EVENTS.near_rounds * round_s)).all(axis=1),
            value=np.where(np.isfinite(distance), aligned, np.nan),
            noise=noise,
            variance=reuse * (noise + np.where(between, interpolated, held * ~self._is_angle)),
            fresh=fresh,
        )
        return self._with_means(instants, self.reports.interval[nearest], cadence, round_s)

    def _with_means(
        self, instants: Snapshots, interval: Floats, cadence: Cadence, round_s: float
    ) -> Snapshots:
        """A mean over an interval can be compared only with the others' means over the same."""
        is_mean = instants.fresh & (interval > EVENTS.near_rounds * round_s)
        fresh = instants.fresh.copy()
        value = instants.value.copy()
        variance = instants.variance.copy()
        for row in np.flatnonzero(is_mean.any(axis=1)):
            length, own, time = interval[row, is_mean[row]].max(), self.reports, instants.time[row]
            if length > EVENTS.longest_mean * round_s:  # the faster meters make the rounds alone
                fresh[row] &= ~is_mean[row]
                continue
            inside = own[
                (time - length + SAME_TIME_S < own.sampled) & (own.sampled <= time + SAME_TIME_S)
            ]
            count = np.bincount(inside.meter, minlength=len(self._meters))
            covered = np.maximum(
                count * cadence.interval, np.bincount(inside.meter, inside.interval, len(count))
            )
            is_whole = (covered > (1 - EVENTS.near_rounds) * length) & (
                (count >= EVENTS.least_for_mean) | (interval[row] > 0)
            )
            others = interval[row] < (1 - EVENTS.near_rounds) * length
            fresh[row, others] = (is_whole & ~self._is_angle)[others]
            others &= fresh[row]
            value[row, others] = (np.bincount(inside.meter, inside.value, len(count)) / count)[
                others
            ]
            variance[row, others] = (instants.noise[row] + cadence.usual_change / count)[others]
        return replace(instants, value=value, variance=variance, fresh=fresh)

    def _with_the_other_angles(self, sampled: Floats, distance: Floats) -> Bools:
        """Angles share an offset only if they were sampled together."""
        nearest = np.where(self._is_angle, distance, np.inf).argmin(axis=1)
        return np.abs(sampled - sampled[np.arange(len(sampled)), nearest, None]) < SAME_TIME_S

    def lone_peaks(self, cadence: Cadence, since: float) -> tuple[Reports, Floats]:
        """The reports that stand out from both their neighbours, and by how much.

        Only those are returned whose next report arrived after `since`.
        """
        own = self.reports
        rise, fall = own.value[1:-1] - own.value[:-2], own.value[1:-1] - own.value[2:]
        height = np.where(rise * fall > 0, np.minimum(np.abs(rise), np.abs(fall)), 0)
        meter, sigma = own.meter[1:-1], own.sigma[1:-1]
        usual = np.sqrt(cadence.usual_change)[meter]
        high = height > np.maximum(EVENTS.peak_sigmas * sigma, EVENTS.peak_changes * usual)
        high &= (own.meter[:-2] == own.meter[2:]) & (own.arrived[2:] > since)
        high &= height > np.abs(rise - fall)
        return own[1:-1][high], ((rise + fall) / 2)[high]

    def sampled_at(self, times: Floats) -> Bools:
        """Which meters were sampled at each time, within half a cycle of the mains."""
        before, _, has_before, _ = self._around(times + _HALF_CYCLE_S)
        return has_before & (self.reports.sampled[before] >= times[:, None] - _HALF_CYCLE_S)

    def from_time(self, time: float) -> Reports:
        """The reports after a time, with each meter's last two up to it."""
        own = self.reports
        is_later = np.append(own.sampled > time, [True, True])
        meter = np.append(own.meter, [-1, -1])
        return own[is_later[2:] | (meter[2:] != own.meter)]
