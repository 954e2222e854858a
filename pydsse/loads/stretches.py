"""Bus loads as sums of stretches of load profiles.

A stretch is one profile, played from a random offset and repeated when it ends. Only the changes
of its readings are visited, so the cost grows with the readings and hardly with the ticks. Times
are whole ticks and powers are whole multiples of a tiny quantum. Every sum is then exact, and a
tick's load is the same to the last bit whichever span of ticks holds it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pydsse.arrays import Columns, Complexes, Floats, Ints, spans
from pydsse.errors import InputError
from pydsse.loads.profiles import PV, P, Profile, Profiles, Q

MOST_STRETCHES = 10_000_000
MOST_Q_RATIO = 2.0

_QUANTUM = 2.0**-30  # of the mean power
_BATCH_CHANGES = 500_000  # bounds the memory that one span of ticks takes


@dataclass(frozen=True, eq=False)
class _Stretches(Columns):
    """An entry for each stretch."""

    bus: Ints
    profile: Ints
    offset: Ints  # ticks into the profile at tick 0
    q_ratio: Floats


def _on_ticks(record: Profile, ticks_per_s: float, period: int) -> tuple[Ints, Floats]:
    """The tick at which each reading begins, and the readings; the last in a tick counts."""
    tick = np.rint(record.start_s * ticks_per_s).astype(np.int64)
    is_seen = tick < np.minimum(np.append(tick[1:], period), period)
    return tick[is_seen], record.power[is_seen]


class _Tape:
    """All the profiles end to end, in ticks.

    A profile's readings are counted on through its repeats: with n readings, the count n + 2 is
    its reading 2 in the second lap.
    """

    def __init__(self, profiles: Profiles, ticks_per_s: float) -> None:
        self.period = np.maximum(np.rint(profiles.span_s * ticks_per_s), 1).astype(np.int64)
        self.origin = np.cumsum(self.period) - self.period
        records = zip(profiles.records, self.period, strict=True)
        readings = [_on_ticks(record, ticks_per_s, period) for record, period in records]
        ticks, powers = zip(*readings, strict=True)
        self._length = np.array([len(tick) for tick in ticks])
        self._first = np.cumsum(self._length) - self._length
        self._position = np.concatenate(ticks) + np.repeat(self.origin, self._length)
        self.power = np.concatenate(powers)

    def count_at(self, profile: Ints, tick: Ints) -> Ints:
        """The count of the reading that holds at a tick of a profile."""
        laps, within = np.divmod(tick, self.period[profile])
        row = np.searchsorted(self._position, self.origin[profile] + within, side="right") - 1
        return laps * self._length[profile] + row - self._first[profile]

    def row_of(self, profile: Ints, count: Ints) -> Ints:
        """The row of `power` that has a counted reading."""
        return self._first[profile] + count % self._length[profile]

    def tick_of(self, profile: Ints, count: Ints) -> Ints:
        """The tick of its profile at which a counted reading begins."""
        within = self._position[self.row_of(profile, count)] - self.origin[profile]
        return count // self._length[profile] * self.period[profile] + within


def _draw(tape: _Tape, buses: Ints, random: np.random.Generator) -> _Stretches:
    """Every tick of the data is as likely a start as any other, so the mean is the data's."""
    position = random.integers(tape.period.sum(), size=len(buses))
    q_ratio = random.uniform(0, MOST_Q_RATIO, len(buses))
    order = np.argsort(position, kind="stable")  # searches in this order stay in the cache
    profile = np.searchsorted(tape.origin, position[order], side="right") - 1
    return _Stretches(buses[order], profile, position[order] - tape.origin[profile], q_ratio[order])


def _batches(changes: Ints) -> Iterator[slice]:
    """Runs of stretches that have about `_BATCH_CHANGES` changes together."""
    total = np.cumsum(changes + 1)
    stops = np.searchsorted(total, np.arange(_BATCH_CHANGES, total[-1], _BATCH_CHANGES))
    return map(slice, [0, *stops], [*stops, len(changes)], strict=True)


class ProfileLoads:
    """Each bus's load as the sum of `per_bus` stretches of the `profiles`.

    `mean_load` is each bus's P + jQ, in any unit, at the mean of all the data. `ticks_per_s` is
    the rate of the ticks, and `random` draws the offsets and the made-up ratios of Q. If it
    `keeps_time`, every profile plays from its start, so that their days and their weather agree.

    Example: `ProfileLoads(profiles, network.load, 20, 60, random).at(range(600))` gives the
    loads of the first 10 s in pu.
    """

    def __init__(
        self,
        profiles: Profiles,
        mean_load: Complexes,
        per_bus: int,
        ticks_per_s: float,
        random: np.random.Generator,
        keeps_time: bool = False,
    ) -> None:
        loaded = np.flatnonzero(mean_load)
        _check_count(len(loaded), per_bus)
        self._tape, self._has_q = _Tape(profiles, ticks_per_s), profiles.has_q
        self._stretches = _draw(self._tape, np.repeat(loaded, per_bus), random)
        self._stretches.offset[:] *= not keeps_time
        self._quanta, self._per_bus = _in_quanta(self._tape.power, profiles), per_bus
        self._mean_load = mean_load
        self._q_is_shifted = profiles.has_q and not profiles.has_positive_mean(Q)

    def at(self, span: range) -> Complexes:
        """The loads `(ticks, buses)` at the consecutive ticks of `span`, in `mean_load`'s unit."""
        profile, offset = self._stretches.profile, self._stretches.offset
        first = self._tape.count_at(profile, offset + span.start)
        changes = self._tape.count_at(profile, offset + span.stop - 1) - first
        steps = np.zeros((2, len(span), len(self._mean_load)))
        for batch in _batches(changes):
            self._add_steps(steps, span, self._stretches[batch], first[batch], changes[batch])
        p, q = np.cumsum(steps, axis=1) * (_QUANTUM / self._per_bus)
        mean_p, mean_q = self._mean_load.real, self._mean_load.imag
        return mean_p * p + 1j * (mean_q + mean_p * q if self._q_is_shifted else mean_q * q)

    def _add_steps(
        self, steps: Floats, span: range, stretches: _Stretches, first: Ints, changes: Ints
    ) -> None:
        """Add each stretch's level at the first tick, and each later change at its own tick."""
        readings = changes + 1
        owner, count = spans(first, readings)
        opening = np.cumsum(readings) - readings
        profile = stretches.profile[owner]
        tick = self._tape.tick_of(profile, count) - stretches.offset[owner] - span.start
        cell = np.maximum(tick, 0) * steps.shape[2] + stretches.bus[owner]
        p, q = self._quanta[:, self._tape.row_of(profile, count)]
        if not self._has_q:
            q = np.rint(q * stretches.q_ratio[owner])
        for total, level in zip(steps, (p, q), strict=True):
            step = np.diff(level, prepend=0)
            step[opening] = level[opening]
            total += np.bincount(cell, step, total.size).reshape(total.shape)


def _check_count(loads: int, per_bus: int) -> None:
    if not loads:
        raise InputError("profiles: the case has no loads to scale them to. Give it PD and QD.")
    if loads * per_bus > MOST_STRETCHES:
        raise InputError(
            f"profiles_per_bus: {per_bus:,} at each of {loads:,} loads exceeds the limit of "
            f"{MOST_STRETCHES:,} in all. Lower it."
        )


def _in_quanta(power: Floats, profiles: Profiles) -> Floats:
    """Net P and Q `(2, readings)`, relative to their means.

    Q that is not given follows the consumed P. Q with no clearly positive mean cannot be scaled
    by it, and becomes its deviation from that mean, relative to the mean of P.
    """
    mean = profiles.mean
    if not profiles.has_q:
        q = power[:, P] / mean[P]
    elif profiles.has_positive_mean(Q):
        q = power[:, Q] / mean[Q]
    else:
        q = (power[:, Q] - mean[Q]) / mean[P]
    return np.rint(np.array([(power[:, P] - power[:, PV]) / mean[P], q]) / _QUANTUM)
