"""Fits the coming rounds a batch at a time, for as long as the assumptions stay the same."""

from itertools import pairwise

import numpy as np

from pydsse.events.fit.fitter import Fitter
from pydsse.events.monitor.recovery import Errors, Watched
from pydsse.events.monitor.spikes import AtPeaks, with_pulses
from pydsse.events.rounds.cutting import Look
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.events.search.evidence import Round
from pydsse.faults.kind import Faults

_MOST_ROUNDS, _MOST_READINGS = 32, 200_000


class RoundFits:
    def __init__(self, fitter: Fitter, assumed: Faults, looks: list[Look]) -> None:
        self._fitter, self.assumed = fitter, assumed
        self._looks = [look for look in looks if look.snapshots]
        self.mended = fitter.assumed(assumed).mended
        self.watched = Watched.of(self.mended, fitter.meters, assumed)
        self._size = int(np.clip(_MOST_READINGS // len(fitter.meters), 1, _MOST_ROUNDS))
        self._done: dict[float, tuple[Round, Errors, AtPeaks]] = {}

    def of(self, look: Look) -> tuple[Round, Errors, AtPeaks]:
        """Ask for the looks in their order."""
        if look.time not in self._done:
            first = next(number for number, each in enumerate(self._looks) if each is look)
            self._looks = self._looks[first:]
            self._fit(self._looks[: self._size])
        return self._done[look.time]

    def _fit(self, looks: list[Look]) -> None:
        rounds = [look.snapshots for look in looks if look.snapshots]
        where = self._fitter.meters, self._fitter.network.typical_load
        peaks = [with_pulses(look.peaks, *where) if look.peaks else rounds[0][:0] for look in looks]
        whole, ends = Snapshots.joined(rounds + peaks), np.cumsum([*map(len, rounds + peaks)])
        found = self._fitter.fit(self.assumed, whole, self.watched)
        arrays = found.normalised, found.information, *Errors.of(self.watched, whole, found)
        parts = [[each[first:end] for each in arrays] for first, end in pairwise([0, *ends])]
        self._done = {
            look.time: (Round.of(snapshots, *own[:2]), Errors(*own[2:]), AtPeaks(*at_peaks[:2]))
            for look, snapshots, own, at_peaks in zip(
                looks, rounds, parts, parts[len(looks) :], strict=False
            )
        }
