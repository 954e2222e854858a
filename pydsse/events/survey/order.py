"""Devices whose three voltages are in another order than the list says.

The network's unbalance tells the order: by its usual pattern, and by how that pattern changes. What
the three have in common is left aside, so a wrong tap does not matter.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from pydsse.arrays import Floats, Ints
from pydsse.events.constants import EVENTS
from pydsse.events.fit.fitter import Fitter
from pydsse.events.monitor.log import Event
from pydsse.events.survey.balance import Balance, Comparison
from pydsse.events.survey.series import EvenSeries
from pydsse.faults.kind import Faults
from pydsse.faults.mending import moved_meters
from pydsse.faults.phases import METER_PHASE
from pydsse.faults.wording import described
from pydsse.metering.meters import POWERS, TOTAL, Kind

#: For each channel, the one at whose place it really is. The list's own order comes first.
_ORDERS = np.array(list(permutations(range(3))))
#: The changes are taken over so many times, and one counts as independent in twice as many.
_LAG = 4
_MOST_SUSPECTS, _MOST_MOVES = 32, 40


class _Scores(NamedTuple):
    """For each of the orders."""

    log_odds: Floats
    misfit: Floats  # of the usual pattern


def _triples(fitter: Fitter, series: EvenSeries) -> list[Ints]:
    """The three voltages of each device at a bus, from the source outwards.

    Left aside is a device that reads single phases' powers. Those show the order far better, and
    the search for events finds it by them.
    """
    meters, found = fitter.meters, []
    by_phase = fitter.devices[meters.are(*POWERS) & (meters.across != TOTAL)]
    own = np.flatnonzero(meters.are(Kind.VM) & ~np.isin(fitter.devices, by_phase))
    keys = np.column_stack(
        [fitter.devices, fitter.network.bus_of[meters.node], meters.across >= 0]
    )[own]
    for key in np.unique(keys, axis=0):
        channels = own[(keys == key).all(axis=1)]
        if (
            len(set(_places(fitter, channels, ()))) == len(channels) == 3
            and series.is_used[channels].sum() > 1
        ):
            found.append(channels)
    outwards = dijkstra(fitter.network.adjacency, indices=fitter.network.ref, min_only=True)
    return sorted(found, key=lambda channels: outwards[meters.node[channels[0]]])


def _places(fitter: Fitter, channels: Ints, faults: Faults) -> list[frozenset[int]]:
    own = moved_meters(fitter.network, fitter.meters, faults)[channels]
    return list(map(frozenset, zip(own.node.tolist(), own.across.tolist(), strict=True)))


def _faults(fitter: Fitter, channels: Ints, order: Ints) -> Faults:
    wanted = _places(fitter, channels[order], ())
    moves = METER_PHASE.moves(fitter.network, fitter.meters, channels)
    return next((each for each in moves if _places(fitter, channels, each) == wanted), ())


def _scores(found: Comparison, listed: EvenSeries, channels: Ints) -> _Scores | None:
    """The readings as `listed`, against what the other devices say of each of the three places."""
    block, weight = found.rows(channels)[:, channels], found.weight[channels]
    if (
        not np.linalg.eigvalsh(block / np.sqrt(np.outer(weight, weight)))[0]
        > EVENTS.least_redundancy
    ):
        return None
    whole, live = np.linalg.inv(block), listed.is_used[channels]
    given = np.where(
        found.series.is_used[channels], found.series.value[:, channels], found.expected[channels]
    )
    predicted = (given - found.pull[:, channels] @ whole)[listed.is_whole]
    read, unknown = listed.value[listed.is_whole][:, channels], whole - np.diag(1 / weight)
    misfits, scatters = [], []
    for order in _ORDERS:
        error = (read - predicted[:, order])[:, live]
        error -= error.mean(axis=1, keepdims=True)
        covariance = (unknown[np.ix_(order, order)] + np.diag(listed.variance[channels]))[
            np.ix_(live, live)
        ]
        usual = np.median(error, axis=0)
        misfits.append(usual @ np.linalg.solve(covariance + 1, usual))
        scatters.append(np.sum((error[_LAG:] - error[:-_LAG]) ** 2, axis=1))
    scatter = np.minimum(scatters, np.quantile(scatters, 0.99)).mean(axis=1).clip(min=1e-20)
    return _Scores(
        -np.array(misfits) / 2 - len(read) / (2 * _LAG) * np.log(scatter), np.array(misfits)
    )


class VoltageOrders:
    """The device nearest the source says which phase is which, unless it alone is the odd one."""

    def __init__(self, fitter: Fitter, balance: Balance, listed: EvenSeries) -> None:
        self._fitter, self._balance, self._listed = fitter, balance, listed
        self._triples = _triples(fitter, listed) if fitter.network.has_phases else []
        self._order = np.zeros(len(self._triples), dtype=int)

    @property
    def series(self) -> EvenSeries:
        """With each reading at its true place."""
        listed, source = self._listed, np.arange(len(self._listed.sigma))
        for channels, order in zip(self._triples, self._order, strict=True):
            source[channels[_ORDERS[order]]] = channels
        own = listed.value[:, source], listed.fresh[:, source]
        return replace(listed, value=own[0], fresh=own[1], is_used=listed.is_used[source])

    def _scored(self, series: EvenSeries) -> dict[int, _Scores]:
        """Of the devices that were moved, and of those that fit worst."""
        found = self._balance.of_levels(series)
        error = np.median(self.series.value - found.fitted, axis=0) / series.sigma
        worst = np.argsort([-np.ptp(error[each]) for each in self._triples])[:_MOST_SUSPECTS]
        chosen = np.union1d(worst, np.flatnonzero(self._order)).tolist()
        scores = {number: _scores(found, self._listed, self._triples[number]) for number in chosen}
        return {number: each for number, each in scores.items() if each}

    def _wanted(self, scores: _Scores) -> int:
        """The list's order stands unless another is far likelier, and fits."""
        best = int(scores.log_odds.argmax())
        is_clear = scores.log_odds[best] - scores.log_odds[0] > EVENTS.order_log_odds
        return best if is_clear and scores.misfit[best] < EVENTS.order_misfit else 0

    def _follow_the_first(self) -> None:
        """Give each device the order that agrees with the first, unless none has that already."""
        scored = self._scored(self._listed.without(np.concatenate(self._triples[1:])))
        orders = {number: self._wanted(each) for number, each in scored.items() if number}
        if len(orders) == 1 or not all(orders.values()):
            self._order[list(orders)] = list(orders.values())

    def _settled(self) -> dict[int, _Scores]:
        """Take the device that gains most to its likeliest order, until none is left to take."""
        for _ in range(_MOST_MOVES):
            scored = self._scored(self.series)
            wanted = {n: self._wanted(each) for n, each in scored.items()}
            gains = {
                n: each.log_odds[wanted[n]] - each.log_odds[self._order[n]]
                for n, each in scored.items()
                if wanted[n] != self._order[n]
            }
            if not gains:
                return scored
            number = max(gains, key=gains.__getitem__)
            self._order[number] = wanted[number]
        self._order[:] = 0
        return {}

    def events(self) -> Iterator[Event]:
        if len(self._triples) > 1:
            self._follow_the_first()
        scored = self._settled() if self._triples else {}
        for number, (log_odds, _) in scored.items():
            if best := self._order[number]:
                yield self._event(self._triples[number], log_odds - log_odds[best], best)

    def _event(self, channels: Ints, log_odds: Floats, best: int) -> Event:
        """Orders that cannot be told apart differ by no more than the meters' class."""
        fitter, start = self._fitter, float(self._listed.time[0])
        near = [
            n
            for n in np.argsort(-log_odds)
            if n != best and log_odds[n] > -np.log(EVENTS.rival_odds)
        ]
        rivals = [each for n in near if (each := _faults(fitter, channels, _ORDERS[n]))]
        event = Event(
            start=start, raised=start, evidence=float(np.sqrt(-2 * log_odds[0])), acted_on=True
        )
        event = event._replace(alternatives=described(rivals, fitter.network, fitter.meters))
        return event.of(_faults(fitter, channels, _ORDERS[best]))
