"""Load profiles: records of power, each reading held until the next."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydsse.arrays import Floats

P, Q, PV = range(3)  # the columns of `Profile.power`

_NEAR_ZERO = 0.1  # of the mean magnitude


@dataclass(frozen=True, eq=False)
class Profile:
    """The record of one customer."""

    name: str
    start_s: Floats  # (readings,): when each reading begins to hold, ascending from 0
    span_s: float  # when the last reading ends
    power: Floats  # (readings, 3): consumed P, consumed Q and generated PV, in any one unit

    @property
    def held_s(self) -> Floats:
        """The seconds for which each reading holds."""
        return np.diff(self.start_s, append=self.span_s)


@dataclass(frozen=True, eq=False, repr=False)
class Profiles:
    """A set of records, with the name of their source and what the user should know of it."""

    name: str
    records: tuple[Profile, ...]
    has_q: bool = False
    has_pv: bool = False
    is_measured: bool = True
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return self.name

    @cached_property
    def span_s(self) -> Floats:
        """The length of each record in seconds."""
        return np.array([record.span_s for record in self.records])

    @cached_property
    def mean(self) -> Floats:
        """The means of P, Q and PV over all the time of all the records."""
        energy = [record.held_s @ record.power for record in self.records]
        return np.sum(energy, axis=0) / self.span_s.sum()

    def has_positive_mean(self, column: int) -> bool:
        """Whether the mean of the `column` P, Q or PV lies far enough above 0 to scale by.

        Example: `profiles.has_positive_mean(Q)` is false if half the homes are capacitive.
        """
        magnitude = sum(record.held_s @ np.abs(record.power[:, column]) for record in self.records)
        return bool(self.mean[column] > _NEAR_ZERO * magnitude / self.span_s.sum())

    @cached_property
    def fingerprint(self) -> bytes:
        """A digest of the numbers, whatever file and format they came from."""
        digest = hashlib.sha256(bytes([self.has_q]))
        for record in self.records:
            for numbers in (record.start_s, record.span_s, record.power):
                digest.update(np.asarray(numbers, dtype="<f8").tobytes())
        return digest.digest()
