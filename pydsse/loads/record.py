"""One injection's readings."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from pydsse.arrays import Floats

_SPIKE_RANGES = 5.0
_SPIKE_SIGMAS = 10.0


@dataclass(frozen=True, eq=False)
class Record:
    """Readings in the order of time."""

    time: Floats  # s
    value: Floats
    sigma: Floats  # the meter's standard deviation, in the unit of `value`

    @property
    def span_s(self) -> float:
        """The seconds from the first reading to the last."""
        return float(self.time[-1] - self.time[0])

    @property
    def step_s(self) -> float:
        """The lower quartile of the seconds between readings."""
        steps = np.diff(self.time)
        return float(np.quantile(steps[steps > 0], 0.25))

    def without_spikes(self) -> Record:
        """Drop lone readings that lie far outside all the rest: they are gross errors, not jumps.

        The rest is the range of the running median of three, and far is five times that range.
        """
        smooth = median_filter(self.value, size=3, mode="mirror")
        margin = _SPIKE_RANGES * np.ptp(smooth) + _SPIKE_SIGMAS * self.sigma
        kept = (self.value > smooth.min() - margin) & (self.value < smooth.max() + margin)
        return Record(self.time[kept], self.value[kept], self.sigma[kept])
