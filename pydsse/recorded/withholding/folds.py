"""Chooses the meters that are withheld together. A fold is one such choice, and one run."""

from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase
from math import ceil

import numpy as np

from pydsse.arrays import Bools, Ints
from pydsse.errors import InputError, listing, suggestion
from pydsse.estimation.model import Additions
from pydsse.grid.network import Network
from pydsse.io.readings.recording import Recording
from pydsse.metering.meters import POSITIONS, Meters
from pydsse.metering.observability import Observability

#: Up to so many devices are withheld one at a time. More are withheld in about so many groups.
_MOST_ALONE, _GROUPS = 40, 10


def named_meters(recording: Recording, network: Network, patterns: Sequence[str]) -> Ints:
    """The meters whose tag, device or place, such as "vm 18", matches any of the patterns."""
    meters, has_reported = recording.meters, recording.number >= 0
    every = np.arange(len(meters))
    names = [*recording.listed.name[has_reported], *meters.device, *meters.labels(network)]
    owner = np.concatenate([recording.number[has_reported], every, every])
    is_usable = (np.array(names) != "") & ~meters.are(*POSITIONS)[owner]
    names, owner = np.array(names)[is_usable].tolist(), owner[is_usable]
    chosen = np.zeros(len(names), dtype=bool)
    for pattern in patterns:
        if not (matches := _matching(names, pattern)).any():
            hint = suggestion(pattern, names) or f" There are {listing(names)}."
            raise InputError(
                f"--hold {pattern!r} matches no tag, device or place of a meter that has "
                f"readings. Switch and tap positions cannot be withheld.{hint}"
            )
        chosen |= matches
    return np.unique(owner[chosen])


def _matching(names: list[str], pattern: str) -> Bools:
    """A whole name wins, since a tag may itself hold the characters of a pattern."""
    names, pattern = [name.casefold() for name in names], pattern.casefold()
    if pattern in names:
        return np.array([name == pattern for name in names])
    return np.array([fnmatchcase(name, pattern) for name in names])


class Folds:
    """Every fold leaves the network observable. A meter that is needed for that is in none."""

    def __init__(self, network: Network, meters: Meters, additions: Additions) -> None:
        self._network, self._additions = network, additions
        self._meters = meters[~meters.are(*POSITIONS)]

    def _can_do_without(self, withheld: Ints) -> bool:
        network, kept = self._network, np.delete(np.arange(len(self._meters)), withheld)
        if not len(meters := self._meters[kept]):
            return False
        zero, pseudo = self._additions.beside(network, meters)
        return not Observability(network, meters + pseudo, zero).unobservable().any()

    def of(self, wanted: Ints) -> Ints:
        """The fold of these meters, less those that the network needs."""
        return _grown(wanted[:0], wanted, self._can_do_without)

    def of_each_device(self) -> Iterator[Ints]:
        """A group takes its devices from all over the network, and is thinned if it has to be."""
        device = self._meters.devices(self._network)
        waiting = np.unique(device)
        size = 1 if len(waiting) <= _MOST_ALONE else ceil(len(waiting) / _GROUPS)

        def meters_of(devices: Ints) -> Ints:
            return np.flatnonzero(np.isin(device, devices))

        while len(waiting):
            group = waiting[:: ceil(len(waiting) / size)]
            while len(group) > 1 and not self._can_do_without(meters_of(group)):
                group = group[::2]
            waiting = np.setdiff1d(waiting, group)
            yield self.of(meters_of(group))


def _grown(taken: Ints, wanted: Ints, is_allowed: Callable[[Ints], bool]) -> Ints:
    """`taken` with as many of the `wanted` as are allowed, found by halving."""
    if is_allowed(both := np.append(taken, wanted)):
        return both
    if len(wanted) == 1:
        return taken
    first, second = np.array_split(wanted, 2)
    return _grown(_grown(taken, first, is_allowed), second, is_allowed)
