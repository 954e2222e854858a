"""Sums each meter's normalised residuals over the rounds, to find those that stay off."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.events.constants import EVENTS
from pydsse.events.fit.fitter import Fitter
from pydsse.events.fit.tolerance import Tolerance
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.faults.kind import Faults
from pydsse.kernels.compiler import allocating_kernel
from pydsse.metering.meters import ANGLES

_MOST_VARIANCE = 1e8  # beside 1, so that the two can be added


@dataclass(frozen=True, eq=False)
class Round:
    """A round's snapshots, and an entry for each meter."""

    snapshots: Snapshots
    best: Ints  # the snapshot in which the meter's error would show best
    normalised: Floats  # its normalised residual there; 0 if it could not be tested
    spiked: Bools  # its report is known as a spike, and is not used

    @classmethod
    def of(cls, snapshots: Snapshots, normalised: Floats, information: Floats) -> Round:
        best, meters = information.argmax(axis=0), np.arange(information.shape[1])
        return cls(snapshots, best, normalised[best, meters], np.zeros(len(meters), dtype=bool))

    @classmethod
    def blank(cls) -> Round:
        none = np.zeros(0)
        return cls(
            Snapshots(none, none > 0, none, none, none, none > 0), none.astype(int), none, none > 0
        )

    @property
    def is_simultaneous(self) -> bool:
        return bool(self.snapshots.simultaneous.all())

    def is_before(self, time: float, round_s: float) -> bool:
        """Whether its snapshots rest only on reports from before that time."""
        return bool(self.snapshots.time[-1] + (0 if self.is_simultaneous else round_s) < time)

    def without(self, meter: int, time: float, reach: float) -> Round:
        """With a meter's spike marked, if it lies within `reach` of one of the snapshots."""
        if np.abs(self.snapshots.time - time).min() >= reach:
            return self
        is_meter = np.arange(len(self.spiked)) == meter
        return replace(self, normalised=self.normalised * ~is_meter, spiked=self.spiked | is_meter)

    def without_spikes(self, but: int = -1) -> Snapshots:
        hidden = self.spiked & (np.arange(len(self.spiked)) != but)
        return replace(self.snapshots, value=np.where(hidden, np.nan, self.snapshots.value))


def refitted(fitter: Fitter, faults: Faults, rounds: Sequence[Round]) -> list[Round]:
    """The same rounds under other assumptions."""
    found = fitter.fit(faults, Snapshots.joined([each.without_spikes() for each in rounds]))
    ends = np.cumsum([len(each.snapshots) for each in rounds])[:-1]
    parts = zip(
        rounds, np.split(found.normalised, ends), np.split(found.information, ends), strict=True
    )
    return [replace(Round.of(r.snapshots, z, i), spiked=r.spiked) for r, z, i in parts]


def on_another_network(
    fitter: Fitter, before: Faults, after: Faults, rounds: Sequence[Round]
) -> list[Round]:
    """The same rounds, had a parameter of the network always had its new value.

    Each reading moves as its true value would with the same loads, and so keeps its error.
    """
    if not rounds:
        return []
    found = fitter.fit(before, Snapshots.joined([each.without_spikes() for each in rounds]))
    change = fitter.assumed(after).readings_like(found) - found.assumed.readings_like(found)
    is_angle = found.assumed.mended.meters.are(*ANGLES)
    change[:, is_angle] = np.angle(np.exp(1j * change[:, is_angle]))
    ends = np.cumsum([len(each.snapshots) for each in rounds])[:-1]
    return [
        replace(each, snapshots=replace(each.snapshots, value=each.snapshots.value + own))
        for each, own in zip(
            rounds, np.split(found.assumed.mended.at_meters(change), ends), strict=True
        )
    ]


def best_snapshots(rounds: Sequence[Round], meter: int, with_its_spikes: bool = False) -> Snapshots:
    """From each round the snapshot that suits one meter."""
    but = meter if with_its_spikes else -1
    return Snapshots.joined([r.without_spikes(but)[r.best[meter : meter + 1]] for r in rounds])


class Shifts(NamedTuple):
    """For each meter, the likeliest lasting shift of its residuals up to the newest round."""

    log_likelihood: Floats  # 0 unless it is significant
    rounds: Ints  # how many of the newest rounds it covers


class Scatter(NamedTuple):
    """The variance of each meter's normalised residual, from its changes between rounds.

    Interpolation errors are correlated along a feeder, which the fit ignores, so it can exceed 1.
    A lasting shift does not enter it.
    """

    variance: Floats
    weight: float  # the rounds that it rests on

    @classmethod
    def at_first(cls, meters: int) -> Scatter:
        return cls(np.full(meters, EVENTS.first_scatter), EVENTS.first_scatter_weight)

    def after(self, rounds: Sequence[Round]) -> Scatter:
        if len(rounds) < 2 or rounds[-1].is_simultaneous:
            return self
        last, newest = rounds[-2].normalised, rounds[-1].normalised
        square = np.minimum(
            (newest - last) ** 2 / 2, EVENTS.clip**2 / 2 * np.maximum(self.variance, 1)
        )
        weight = min(self.weight + 1, EVENTS.scatter_memory)
        step = np.where(last * newest != 0, square - self.variance, 0)
        return Scatter(self.variance + step / weight, weight)

    def of(self, rounds: Sequence[Round]) -> Floats:
        """The factor on each meter's variance in these rounds."""
        is_exact = rounds[-1].is_simultaneous
        return np.ones(len(self.variance)) if is_exact else np.maximum(self.variance, 1)


class Allowance(NamedTuple):
    """How far each meter's normalised residual may stay off while all is within tolerance."""

    share: Floats  # of its σ², in the variance of its constant error
    variance: Floats  # of the constant part of that residual
    centre: Floats  # about that constant part
    accepted: Floats  # the square of one that was looked into, and was no fault

    @classmethod
    def none(cls, meters: int) -> Allowance:
        return cls(*np.zeros((4, meters)))

    @np.errstate(all="ignore")
    def renewed(
        self, fitter: Fitter, assumed: Faults, rounds: Sequence[Round], meter: int
    ) -> Allowance:
        """At the present loads, and with constants as large as these rounds show."""
        tolerance = Tolerance(fitter, assumed, best_snapshots(rounds, meter))
        normalised, every = (
            np.array([each.normalised for each in rounds]),
            np.arange(len(self.share)),
        )
        variance = 1 / np.mean(
            [1 / each.snapshots.variance[each.best, every] for each in rounds], axis=0
        )
        of_network = tolerance.of_network()
        share = tolerance.shares(normalised, variance, of_network)
        if not tolerance.is_enough(share):  # the rough variances could hide a wrong switch
            of_network = 0 * of_network
        share = np.maximum(share, np.minimum(self.accepted, EVENTS.tolerance**2))
        lasting = np.maximum(
            np.nan_to_num((share * tolerance.of_class + of_network) / variance), self.accepted
        )
        centre = np.median(normalised, axis=0) * (1 - 1 / (1 + len(rounds) * lasting))
        return Allowance(
            share,
            lasting,
            np.clip(centre, *np.outer([-1, 1], EVENTS.clip * np.sqrt(lasting))),
            self.accepted,
        )

    def accepting(self, rounds: Sequence[Round], meters: Bools) -> Allowance:
        """So that these meters' residuals are not looked into again, unless they change."""
        mean = np.mean([each.normalised for each in rounds], axis=0)
        accepted = np.where(meters, mean**2, self.accepted)
        return Allowance(
            self.share,
            np.maximum(self.variance, accepted),
            np.where(meters, mean, self.centre),
            accepted,
        )

    def scaled(self, rounds: Sequence[Round]) -> Floats:
        """Normalised residuals whose variance is 1 or less, with their constant parts."""
        return np.array([each.normalised for each in rounds]) / np.sqrt(
            np.maximum(self.variance, 1)
        )


class Background(NamedTuple):
    """All that a healthy meter's normalised residual is made of."""

    scatter: Scatter
    allowance: Allowance
    standing: Floats | float  # the variance of each meter's error from rounding or a dead band


@allocating_kernel
def _log_ratios(newest_first: Floats, lasting: Floats, standing: Floats) -> Floats:
    """Of a shift in the last n rounds, for each n, beside a constant with the variance `lasting`.

    A part with the variance `standing`, for each n and meter, may shift by itself.
    """
    count, meters = newest_first.shape
    sums, ratios = newest_first.copy(), np.empty((count, meters))
    for row in range(1, count):
        for meter in range(meters):
            sums[row, meter] += sums[row - 1, meter]
    for row in range(count):
        for meter in range(meters):
            constant, n = min(lasting[meter], _MOST_VARIANCE), row + 1
            absorbed = n * (constant / (1 + constant * count))
            information = n * (1 - absorbed)
            spread = 2 * information * (1 + information * standing[row, meter])
            ratios[row, meter] = (sums[row, meter] - absorbed * sums[-1, meter]) ** 2 / spread
    return ratios


def shifts(rounds: Sequence[Round], background: Background, least: float) -> Shifts:
    """The generalised likelihood ratio, at its greatest over the last n rounds.

    It must reach `least` with the residuals clipped. One round is enough only if its readings
    were simultaneous.
    """
    (scatter, allowance, standing), newest = background, rounds[-1]
    factor = scatter.of(rounds)
    newest_first = np.array([each.normalised for each in rounds[::-1]]) / np.sqrt(factor)
    lasting, rounding = (
        allowance.variance / factor,
        2 * standing / newest.snapshots.noise[-1] / factor,
    )
    times = np.array([each.snapshots.time[0] for each in rounds[::-1]])
    drift = np.minimum(EVENTS.drift_an_hour * ((times[0] - times) / 3_600), 1)
    free, centre = rounding + drift[:, None] / factor, allowance.centre / np.sqrt(factor)
    within = np.minimum(np.maximum(newest_first, centre - EVENTS.clip), centre + EVENTS.clip)
    clipped = _log_ratios(within, lasting, free)
    first = (newest_first[0] - centre) ** 2 / (2 + 2 * rounding)
    clipped[0] = newest.is_simultaneous * (
        first if len(rounds) > 1 else _log_ratios(newest_first, lasting, free)[0]
    )
    largest = np.abs(newest_first[:2] - centre).max(axis=1)
    if not newest.is_simultaneous and largest[0] > max(
        EVENTS.gross_change, EVENTS.sudden_factor * largest[-1]
    ):
        clipped[:] = 0  # the next round will show whether it lasts
    level, count = np.zeros(clipped.shape[1]), np.zeros(clipped.shape[1], dtype=int)
    if (passing := clipped.max(axis=0) >= least).any():
        whole = _log_ratios(newest_first, lasting, free)[:, passing]
        onset = whole.argmax(axis=0)
        stands = (clipped[onset, passing] >= least - EVENTS.onset_margin) & (
            whole.max(axis=0) >= least - EVENTS.onset_margin
        )
        level[passing], count[passing] = stands * whole.max(axis=0), onset + 1
    return Shifts(level, count)


def mean_square(normalised: Floats) -> float:
    """Of the residuals that were tested. It is about 1 if the model is right."""
    return float(np.sum(normalised**2) / max(int(np.count_nonzero(normalised)), 1))


def dispersion(rounds: Sequence[Round], allowance: Allowance) -> float:
    """How many times the residuals, or their sums over the rounds, exceed their variance."""
    sums, count = np.array([each.normalised for each in rounds]).sum(axis=0), len(rounds)
    lasting = mean_square(sums / np.sqrt(count + count**2 * allowance.variance))
    return max(1.0, lasting, mean_square(allowance.scaled(rounds)))
