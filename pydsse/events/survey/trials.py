"""Tries other series for one device's channels: shifted in time, or with the other sign.

Changes are free of every constant error, and of loads without a meter as far as those are slow. A
trial must fit them better than the readings as they are, and better than no change at all. The
second test keeps it from merely hiding a bad stretch.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr

from pydsse.arrays import Bools, Floats, Ints
from pydsse.events.constants import EVENTS
from pydsse.events.survey.balance import Comparison

_LEAST_BLOCKS, _MOST_BLOCKS = 8, 100


class View(NamedTuple):
    """The changes over `lag` times. If it `whitens`, only as much of the earlier residual is taken
    off as tends to persist, which suits residuals that are mostly noise.
    """

    lag: int
    whitens: bool = False

    def changes(self, values: Floats) -> Floats:
        return values[self.lag :] - values[: -self.lag]

    def both(self, fresh: Bools) -> Bools:
        return fresh[self.lag :] & fresh[: -self.lag]

    def significance(self, gains: Floats) -> float:
        """Of their mean, in normal deviations, judged by the means of independent stretches."""
        count = min(len(gains) // (2 * self.lag), _MOST_BLOCKS)
        if count < _LEAST_BLOCKS:
            return 0.0
        sums = np.add.reduceat(gains, np.arange(count) * len(gains) // count)
        ratio = sums.mean() * np.sqrt(count) / max(sums.std(ddof=1), 1e-12)
        return float(np.copysign(ndtri(max(stdtr(count - 1, -abs(ratio)), 1e-300)), ratio))

    def best_stretch(self, gains: Floats) -> slice:
        """The one with the greatest sum. It reaches each end unless that clearly speaks against."""
        sums = np.append(0, np.cumsum(gains))
        end = int(np.argmax(sums - np.minimum.accumulate(sums)))
        first = int(np.argmin(sums[: end + 1]))
        first *= self.significance(gains[:first]) < -EVENTS.clearly
        return slice(first, end if self.significance(gains[end:]) < -EVENTS.clearly else len(gains))


VIEWS = View(1), View(1, whitens=True), View(4), View(16)


class DeviceTrial(NamedTuple):
    """Other values for some channels, and how well they do."""

    channels: Ints
    value: Floats
    fresh: Bools
    shift: int  # in times; 0 for a wrong sign
    view: View
    stretch: slice  # of the changes in which it holds
    gains: Floats  # of each change over one time in the misfit of all meters; 0 outside that
    evidence: float

    @property
    def rows(self) -> slice:
        """The times at which it holds."""
        first, end, lag = self.stretch.start, self.stretch.stop, self.view.lag
        return slice(first + lag * (first > 0), end + lag * (end + lag == len(self.value)))


def _log_ratios(worse: Floats, better: Floats) -> Floats:
    """Of two misfits at each time. A wild time counts for little."""
    usual = max(float(np.median(better + worse)) / 2, 1e-12)
    return np.nan_to_num(np.log((usual + worse) / (usual + better)))


class Channels:
    """Some of a device's, in a comparison of changes."""

    def __init__(self, found: Comparison, channels: Ints) -> None:
        self._found, self._channels, self._rows = found, channels, found.rows(channels)
        self._block = self._rows[:, channels]
        series, root = found.series, np.sqrt(found.weight[channels])
        scale = np.outer(root, root)
        self._inverse = np.linalg.pinv(self._block / scale, 1e-9, hermitian=True) / scale
        self._views = [view for view in VIEWS if len(series.time) > 2 * _LEAST_BLOCKS * view.lag]
        self._value, self._pull = series.value[:, channels], found.pull[:, channels]
        self._fresh = series.fresh[:, channels].all(axis=1) & series.is_whole

    def _product(self, one: Floats, other: Floats) -> Floats:
        return np.sum(one * (other @ self._inverse), axis=1)

    def _misfit(self, value: Floats, fresh: Bools, view: View) -> Floats:
        """The part of each change's that the channels would be to blame for, with these values."""
        pull, kept = self._pull + (value - self._value) @ self._block, 1.0
        if view.whitens and fresh.any():
            pull = (pull - np.median(pull[fresh], axis=0)) * fresh[:, None]
            kept = np.clip(
                self._product(pull[1:], pull[:-1]).sum() / self._product(pull, pull).sum(), 0, 1
            )
        left = pull[view.lag :] - kept * pull[: -view.lag]
        return self._product(left, left).clip(min=0)

    def _gains(self, value: Floats, other: Floats, fresh: Bools, view: View) -> Floats:
        """By how much the first values fit each change better."""
        return _log_ratios(
            self._misfit(other, fresh, view), self._misfit(value, fresh, view)
        ) * view.both(fresh)

    def _trial(
        self, value: Floats, fresh: Bools, shift: int, view: View, least: float, over_none: float
    ) -> DeviceTrial | None:
        """It must beat the series as it is by `least` deviations, and no change by `over_none`."""
        gains = self._gains(value, self._value, fresh, view)
        stretch = view.best_stretch(gains)
        if (evidence := view.significance(gains[stretch])) < least:
            return None
        if view.significance(self._gains(value, 0 * value, fresh, view)[stretch]) < over_none:
            return None
        before, after = (self._misfit(each, fresh, VIEWS[0]) for each in (self._value, value))
        of_all = _log_ratios(self._found.misfit, (self._found.misfit + after - before).clip(min=0))
        is_inside = np.isin(np.arange(len(of_all)), np.arange(stretch.start, stretch.stop))
        return DeviceTrial(
            self._channels,
            value,
            fresh,
            shift,
            view,
            stretch,
            of_all * is_inside * VIEWS[0].both(fresh),
            evidence,
        )

    def _likeliest_shift(self, view: View) -> int:
        """That at which the changes go best with those that the other meters ask for."""
        asked, view = self._value @ self._block - self._pull, View(4) if view.whitens else view
        own, theirs = (
            view.changes(a) * view.both(self._fresh)[:, None] for a in (self._value, asked)
        )
        own, theirs = (np.clip(a, *np.quantile(a, [0.02, 0.98], axis=0)) for a in (own, theirs))
        spectra = (
            np.fft.rfft(a, 2 * len(own), 0)
            for a in (own - own.mean(axis=0), (theirs - theirs.mean(axis=0))[::-1])
        )
        together = np.fft.irfft(np.multiply(*spectra).sum(axis=1))
        shifts = np.arange(len(together)) - (len(own) - 1)
        together[(shifts == 0) | (np.abs(shifts) > len(own) / 2)] = -np.inf
        return int(shifts[np.argmax(together)])

    def _retimed(self, shift: int) -> tuple[Floats, Bools]:
        """The values that are stamped so many times later, and where there are both."""
        later = np.arange(len(self._fresh)) + shift
        inside = later.clip(0, len(later) - 1)
        return self._value[inside], self._fresh[inside] & self._fresh & (later == inside)

    def _share_left(self, trial: DeviceTrial) -> tuple[float, float]:
        """Of the channels' misfit, with wild times discounted; and how many changes show it."""
        before, after = (
            self._misfit(v, trial.fresh, trial.view)[trial.stretch]
            for v in (self._value, trial.value)
        )
        is_known = trial.view.both(trial.fresh)[trial.stretch]
        weight = is_known / (before + after + np.mean(before))
        return float(weight @ after / (weight @ before)), is_known.sum() / trial.view.lag

    def clocks(self, least: float) -> Iterator[DeviceTrial]:
        """The test by stretches is robust, but weak in a short recording. There it may fall short
        of `least` if the likelihood ratio of the two misfits is twice what that would take.
        """
        for view in self._views:
            shift = self._likeliest_shift(view)
            if trial := self._trial(
                *self._retimed(shift), shift, view, EVENTS.clearly, EVENTS.likely
            ):
                left, count = self._share_left(trial)
                is_clear = trial.evidence >= least or -count * np.log(left) > 2 * least**2
                if is_clear and left < 1 - EVENTS.clock_share:
                    yield trial

    def offset(self, trial: DeviceTrial) -> float:
        """In times: the top of a parabola through the gains of the three nearest shifts."""
        near = [self._retimed(trial.shift + step) for step in (-1, 0, 1)]
        fresh = np.all([each[1] for each in near], axis=0)
        low, top, high = (
            self._gains(value, self._value, fresh, trial.view)[trial.stretch].sum()
            for value, _ in near
        )
        return trial.shift + float(
            np.clip((high - low) / max(2 * (2 * top - low - high), 1e-12), -1, 1)
        )

    def _stands_out(self, view: View) -> Bools:
        """The changes that are not dwarfed by another meter's of the same time.

        That one's gain or timing is a little off, which could pass for this device's sign if the
        two go together, as a battery does with solar panels.
        """
        changes = np.abs(view.changes(self._found.series.value))
        effects = np.linalg.norm(
            self._rows / np.sqrt(self._block.diagonal().clip(min=1e-300))[:, None], axis=0
        )
        own = (changes[:, self._channels] * effects[self._channels]).max(axis=1)
        return own > EVENTS.dwarfed * (changes * effects).max(axis=1)

    def signs(self, is_active: Bools, least: float) -> Iterator[DeviceTrial]:
        """P and Q together and throughout. One alone, or for a while, is left to the monitor."""
        value, fresh = -self._value, self._fresh
        halves = [np.where(own, value, self._value) for own in (is_active, ~is_active)]
        for view in self._views:
            trial = self._trial(value, fresh, 0, view, least, EVENTS.clearly)
            if trial and trial.rows == slice(0, len(value)):
                clear = self._gains(value, self._value, fresh, view)[self._stands_out(view)]
                better = (view.significance(self._gains(h, value, fresh, view)) for h in halves)
                larger = self._gains(value, 3 * value, fresh, view)  # as by another cause
                if min(map(view.significance, (clear, larger))) > EVENTS.clearly > max(better):
                    yield trial
