"""The constant errors of meters, of which instrument transformers give several meters the same."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pydsse.arrays import Bools, Floats, Ints
from pydsse.grid.network import Network
from pydsse.metering.meters import ANGLES, CURRENTS, POWERS, Kind, Meters

#: The most that a transformer's ratio error, and its phase error, is of any channel's variance.
#: The split is a guess, and with these shares the bars hold whether or not the channels share any.
_MOST_SHARED = np.array([1 / 4, 1 / 8])
#: No ratio error has a larger standard deviation than that of class 3.
_MOST_GAIN = 0.01


def _groups(chosen: Bools, *keys: Ints) -> Ints:
    """A number for each set of two or more chosen meters with the same keys; -1 for the others."""
    table = np.column_stack([chosen, *keys])
    _, group, count = np.unique(table, axis=0, return_inverse=True, return_counts=True)
    group, numbers = group.ravel(), np.full(len(chosen), -1)
    shares = chosen & (count[group] > 1)
    numbers[shares] = np.unique(group[shares], return_inverse=True)[1]
    return numbers


class MeterConstants:
    """They come in pairs, each of which takes two columns.

    First each meter has an offset and a gain of its own. Then each current transformer, and each
    voltage transformer, has a ratio error and a phase error.

    A reading's error is a sum of *terms*. Each is a constant times ±1, or times ± a reading: its
    own for a ratio error, and for a phase error the Q beside a P or the P beside a Q.
    """

    def __init__(self, network: Network, meters: Meters) -> None:
        self._count, device = len(meters), meters.devices(network)
        self._is_angle, self._is_power = meters.are(*ANGLES), meters.are(*POWERS)
        self._is_active = meters.are(Kind.P_INJ, Kind.P_FLOW)
        place = device, meters.node, meters.branch, meters.across
        current = _groups(meters.are(*POWERS, *CURRENTS), *place)
        voltage = _groups(meters.are(*POWERS, Kind.VM, Kind.VA), device, meters.node)
        #: For a P the Q on its transformer, and the other way round; or -1.
        self.partner = self._partners(current)
        self._has_gain = ~meters.are(Kind.VM, *ANGLES)  # a voltage's would be an offset
        every, first_voltage = np.arange(self._count), self._count + current.max(initial=-1) + 1
        terms = [
            self._terms(every, 2 * every, self._count),
            self._terms(every[self._has_gain], 2 * every + 1, every),
            *self._of_transformers(current, self._count, -1),
            *self._of_transformers(voltage, first_voltage, 1),
        ]
        #: Of each term. Its `source` is a meter, or the number of meters for the factor 1.
        self.meter, self.column, self._source, self._sign = np.hstack(terms)
        self.columns = 2 * int(first_voltage + voltage.max(initial=-1) + 1)

    def _partners(self, transformer: Ints) -> Ints:
        on_each, own = np.full((2, self._count + 1), -1), np.flatnonzero(self._is_power)
        on_each[1 * self._is_active[own], transformer[own]] = own
        other = on_each[1 * ~self._is_active, transformer]
        return np.where(self._is_power & (transformer >= 0), other, -1)

    def _terms(self, meters: Ints, column: Ints, source: Ints | int, sign: Ints | int = 1) -> Ints:
        """A column for each of these meters. The other arguments have an entry for every meter."""
        return np.array(np.broadcast_arrays(np.arange(self._count), column, source, sign))[
            :, meters
        ]

    def _of_transformers(self, group: Ints, first_pair: int, turn: int) -> list[Ints]:
        """A phase error turns the complex power by `turn` times its angle."""
        ratio, every = 2 * (first_pair + group), np.arange(self._count)
        sign = np.where(self._is_active, -turn, turn)
        return [
            self._terms(every[(group >= 0) & ~self._is_angle], ratio, every),
            self._terms(every[(group >= 0) & self._is_angle], ratio + 1, self._count),
            self._terms(every[(group >= 0) & (self.partner >= 0)], ratio + 1, self.partner, sign),
        ]

    def slopes(self, reading: Floats) -> Floats:
        """What a unit of its constant adds to each term, for each row of readings."""
        padded = np.hstack([reading[:, : self._count], np.ones((len(reading), 1))])
        return self._sign * padded[:, self._source]

    def prior_sd(self, reading: Floats, variance: Floats) -> Floats:
        """Of each column, so that each meter's constant error has this variance at this reading."""
        square, is_shared = self.slopes(reading[None])[0] ** 2, self.column >= 2 * self._count
        allowed = _MOST_SHARED[self.column % 2] * variance[self.meter] / square.clip(min=1e-300)
        of_column = np.zeros(self.columns)
        of_column[self.column[is_shared]] = _MOST_GAIN**2
        np.minimum.at(of_column, self.column[is_shared], allowed[is_shared])
        own = variance - np.bincount(self.meter, square * of_column[self.column], self._count)
        size = (reading[: self._count] ** 2).clip(min=1e-300)
        gain = self._has_gain * np.minimum(own / 2 / size, _MOST_GAIN**2)
        of_column[: 2 * self._count] = np.column_stack([own - gain * size, gain]).ravel()
        return np.sqrt(of_column.clip(min=0))

    @cached_property
    def _to_coefficients(self) -> sparse.csr_array:
        part = np.select([self._source == self._count, self._source == self.meter], [0, 1], 2)
        entries = 1.0 * self._sign, (part * self._count + self.meter, self.column)
        return sparse.csr_array(entries, (3 * self._count, self.columns))

    def coefficients(self, constants: Floats) -> Floats:
        """`(rows of constants, 3, meters)`: the factors on 1, on a meter's reading and on that of
        its partner, in that meter's error.
        """
        flat = (self._to_coefficients @ constants[:, : self.columns].T).T
        return np.ascontiguousarray(flat).reshape(len(constants), 3, self._count)

    def errors(self, coefficients: Floats, reading: Floats) -> Floats:
        """Of each meter at these readings, for each set of coefficients."""
        return np.sum(coefficients * [np.ones(self._count), reading, reading[self.partner]], axis=1)
