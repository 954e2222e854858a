"""A few means of the readings so far, which keep most of what they say of the errors that last.

Means at different loads are kept apart, since only a change of load tells a gain from an offset,
or a line's impedance from the error of a voltage meter.
"""

from dataclasses import dataclass, replace

import numpy as np

from pydsse.arrays import Columns, Floats, Ints
from pydsse.estimation.lasting.errors import Blocks
from pydsse.tracking.metering.constants import METERING


@dataclass(frozen=True, eq=False)
class Summary(Columns):
    """A row for each mean. The arrays have a column for each measurement."""

    blocks: Blocks
    variance: Floats  # of the errors that average out
    unknown: Floats  # the deviation of those that do not, because a meter gave no report
    sigma: Floats  # as stated

    @classmethod
    def empty(cls) -> Summary:
        none = np.zeros((0, 0))
        return cls(Blocks(none, none, none, none, none), none, none, none)

    def _whole(self, variance: Floats, unknown: Floats) -> Floats:
        return variance + unknown**2 + (METERING.least_sd * self.sigma.min(axis=0)) ** 2

    @property
    def weighted(self) -> Blocks:
        root_weight = self.blocks.root_weight.copy()
        root_weight[:, : self.sigma.shape[1]] = self._whole(self.variance, self.unknown) ** -0.5
        return replace(self.blocks, root_weight=root_weight)

    @property
    def surest(self) -> Blocks:
        """The one of the `weighted` blocks that says the most."""
        whole = np.log(self._whole(self.variance, self.unknown)).mean(axis=1)
        return self.weighted[whole.argmin(keepdims=True)]

    def after(self, new: Summary, elapsed: float, most: int) -> Summary:
        """With one more mean, which comes so many seconds later, and at most so many in all."""
        if not len(self):
            return new
        fading = np.exp(min(elapsed / METERING.memory_s, 10))
        both = replace(self, variance=fading * self.variance) + new
        return both if len(both) <= most else both._merged(*both._cheapest_merger())

    def _mixed(
        self, one: Ints | int, other: Ints | int, share: Floats | float
    ) -> tuple[Floats, Floats]:
        """The variance and the unknown part of a mean of two rows, with this share of the first."""
        variance: Floats = share**2 * self.variance[one] + (1 - share) ** 2 * self.variance[other]
        return variance, share * self.unknown[one] + (1 - share) * self.unknown[other]

    def _cheapest_merger(self) -> tuple[int, int, float]:
        """The two rows, and the share of the first, that lose the least information.

        All meters must get the same share, or their means would break Kirchhoff's laws. So a mean
        that lacks many meters may be better dropped, with the share 0.
        """
        precision = 1 / self._whole(self.variance, self.unknown)
        total = precision.sum(axis=0) + self.sigma.min(axis=0) ** -2
        one, other = np.triu_indices(len(self), 1)
        weight, reading = np.exp(np.log(precision / total).mean(axis=1)), self.blocks.reading
        size = METERING.distinct * np.abs(reading).max(axis=0) + self.sigma.min(axis=0)
        apart = ((reading[one] - reading[other]) / size) ** 2
        variety = apart / (1 / precision[one] + 1 / precision[other])
        shares = np.array(
            [weight[one] / (weight[one] + weight[other]), weight[one] > weight[other]]
        )
        kept = 1 / self._whole(*self._mixed(one, other, shares[:, :, None]))
        loss = np.sum((precision[one] + precision[other] - kept + variety) / total, axis=2)
        way, pair = np.unravel_index(np.argmin(loss), loss.shape)
        return int(one[pair]), int(other[pair]), float(shares[way, pair])

    def _merged(self, one: int, other: int, share: float) -> Summary:
        def mean(rows: Floats) -> Floats:
            return (share * rows[one] + (1 - share) * rows[other])[None]

        variance, unknown = self._mixed(one, other, share)
        blocks = Blocks(*map(mean, self.blocks._columns()))
        merged = Summary(blocks, variance[None], unknown[None], mean(self.sigma))
        return self[np.delete(np.arange(len(self)), [one, other])] + merged
