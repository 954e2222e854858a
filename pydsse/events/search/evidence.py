"""Sums each meter's normalised residuals over the rounds, to find those that stay off."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.events.constants import EVENTS
from pydsse.events.fit.fitter import Fitter
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.faults.kind import Faults
from pydsse.metering.meters import ANGLES


@dataclass(frozen=True, eq=False)
class Round:
    """A round's snapshots, and an entry for each meter."""

    snapshots: Snapshots
    best: Ints  # the snapshot in which the meter's error would show best
    normalised: Floats  # its normalised residual there; 0 if it could not be tested
    spiked: Bools  # its report is known as a spike, and is not used

    @classmethod
    def of(cls, snapshots: Snapshots, normalised: Floats, information: Floats) -> "Round":
        best, meters = information.argmax(axis=0), np.arange(information.shape[1])
        return cls(snapshots, best, normalised[best, meters], np.zeros(len(meters), dtype=bool))

    @classmethod
    def blank(cls) -> "Round":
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

    def without(self, meter: int, time: float, reach: float) -> "Round":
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
    def at_first(cls, meters: int) -> "Scatter":
        return cls(np.full(meters, EVENTS.first_scatter), EVENTS.first_scatter_weight)

    def after(self, rounds: Sequence[Round]) -> "Scatter":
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


def shifts(rounds: Sequence[Round], scatter: Scatter, least: float) -> Shifts:
    """The generalised likelihood ratio (Σ z)²/2n, at its greatest over the last n rounds.

    It must reach `least` with the residuals clipped. One round is enough only if its readings
    were simultaneous.
    """
    newest_first = np.array([each.normalised for each in rounds[::-1]])
    newest_first /= np.sqrt(scatter.of(rounds))
    twice_n = 2 * np.arange(1, len(rounds) + 1)[:, None]
    clipped = np.cumsum(newest_first.clip(-EVENTS.clip, EVENTS.clip), axis=0) ** 2 / twice_n
    clipped[0] = rounds[-1].is_simultaneous * newest_first[0] ** 2 / 2
    largest = np.abs(newest_first[:2]).max(axis=1)
    if not rounds[-1].is_simultaneous and largest[0] > max(
        EVENTS.gross_change, EVENTS.sudden_factor * largest[-1]
    ):
        clipped[:] = 0  # the next round will show whether it lasts
    level, count = np.zeros(clipped.shape[1]), np.zeros(clipped.shape[1], dtype=int)
    if (passing := clipped.max(axis=0) >= least).any():
        whole = np.cumsum(newest_first[:, passing], axis=0) ** 2 / twice_n
        onset = whole.argmax(axis=0)
        stands = clipped[onset, passing] >= least - EVENTS.onset_margin
        level[passing], count[passing] = stands * whole.max(axis=0), onset + 1
    return Shifts(level, count)


def mean_square(rounds: Sequence[Round]) -> float:
    """Of the normalised residuals. It is about 1 if the model is right."""
    normalised = np.array([each.normalised for each in rounds])
    return float(np.sum(normalised**2) / max(np.count_nonzero(normalised), 1))


def dispersion(rounds: Sequence[Round]) -> float:
    """How many times the residuals, or their sums over the rounds, exceed their variance."""
    sums = np.sum([each.normalised for each in rounds], axis=0)
    lasting = np.sum(sums**2) / len(rounds) / max(np.count_nonzero(sums), 1)
    return max(1.0, float(lasting), mean_square(rounds))
