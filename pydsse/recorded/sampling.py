"""An even sample of a recording's snapshots, all with the same switch and tap positions."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pydsse.events.fit.fitter import Fitter
from pydsse.events.monitor.positions import Stated, moves
from pydsse.events.rounds.cutting import Rounds
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.faults.kind import Faults
from pydsse.metering.holding import SAME_TIME_S, Batches, Reports, newest_of_each
from pydsse.metering.meters import Meters

_MOST_SNAPSHOTS, _LEAST_SNAPSHOTS, _MOST_READINGS = 400, 40, 200_000


class Sample(NamedTuple):
    snapshots: list[Snapshots]  # one from each of some rounds
    stated: Faults  # the positions that held for the most rounds
    n_rounds: int
    n_elsewhere: int  # rounds in which the positions were others, or were changing


class _Thinned:
    """Keeps every second, fourth, eighth… of what it is given, so that at most `most` remain."""

    def __init__(self, most: int) -> None:
        self.kept: list[Snapshots] = []
        self.count, self._stride, self._most = 0, 1, most

    def add(self, one_round: Snapshots) -> None:
        if not self.count % self._stride:
            phase = self.count // self._stride * 3 // 2 % len(one_round)
            self.kept.append(one_round[np.array([phase])])
        self.count += 1
        if len(self.kept) > self._most:
            self.kept, self._stride = self.kept[::2], 2 * self._stride


def sample_of(batches: Batches, meters: Meters, fitter: Fitter) -> Sample:
    """`meters` end with any positions."""
    count, in_case = len(fitter.meters), Stated.of(fitter.network)
    most = int(np.clip(_MOST_READINGS // count, _LEAST_SNAPSHOTS, _MOST_SNAPSHOTS))
    rounds = Rounds(fitter.meters, fitter.quorum)
    groups: dict[Faults, _Thinned] = defaultdict(lambda: _Thinned(most))
    state, stated, since, total = (
        rounds.initial_state(),
        Stated.at_first(fitter.network),
        -np.inf,
        0,
    )
    known = Reports.before_any(0)
    for reports, _ in batches():
        positions = reports[reports.meter >= count]
        moved = list(moves(stated, meters, positions, known))
        known = newest_of_each(known + positions)
        state, looks = rounds.cut(state, reports[reports.meter < count])
        for look in looks:
            while moved and moved[0].time <= look.time + SAME_TIME_S:
                stated, since = moved[0].stated, max(since, moved.pop(0).sampled)
            total += bool(look.snapshots)
            if look.snapshots and look.is_after(since):
                groups[stated.faults(in_case)].add(look.snapshots)
        for move in moved:
            stated, since = move.stated, max(since, move.sampled)
    if not groups:
        return Sample([], (), total, total)
    faults, longest = max(groups.items(), key=lambda group: group[1].count)
    return Sample(longest.kept, faults, total, total - longest.count)
