"""Single wrong reports among readings that are not simultaneous.

A spike stands out from its meter's reports before and after, and the other meters contradict it.
A load that jumps does only the second. A load's brief pulse may do both, if the other meters were
sampled before and after it. So only those that were sampled at the same time count in full.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.events.constants import EVENTS
from pydsse.events.rounds.cutting import Peaks
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.faults.kind import Fault
from pydsse.faults.meters import SPIKE
from pydsse.metering.meters import Kind, Meters


class AtPeaks(NamedTuple):
    """The fit of the snapshot at each peak's time, as `(peaks, meters)`."""

    normalised: Floats
    information: Floats


class FoundSpike(NamedTuple):
    fault: Fault
    time: float
    normalised: float


def with_pulses(peaks: Peaks, meters: Meters, typical_load: float) -> Snapshots:
    """The peaks' snapshots, in which a meter that was sampled at another time may have missed one.

    A real pulse is taken to be no larger than about half the reading and one more load.
    """
    is_voltage, height = meters.are(Kind.VM, Kind.VA), np.abs(peaks.height)
    pulse = np.minimum(height, np.abs(peaks.reports.value - peaks.height) / 2 + typical_load)
    may_miss = ~peaks.together & (is_voltage == is_voltage[peaks.reports.meter, None])
    variance = peaks.snapshots.variance + may_miss * (pulse * ~peaks.is_brief)[:, None] ** 2
    return replace(peaks.snapshots, variance=variance)


def _usual(recent: Floats) -> Floats:
    """Each meter's normalised residual of late. Among fewer than three, a spike would count."""
    return np.median(recent, axis=0) if len(recent) >= 3 else np.zeros(recent.shape[1])


def spikes(peaks: Peaks, found: AtPeaks, limit: float, recent: Floats) -> Iterator[FoundSpike]:
    """The peaks whose normalised residuals reach the limit, and mostly did not in `recent` rounds.

    Lasting errors can keep a load's residual that large, and each pulse of it is then no spike.
    """
    own = range(len(peaks.height)), peaks.reports.meter
    normalised, information = found.normalised[own], found.information[own]
    least = np.maximum(limit, np.abs(found.normalised).max(axis=1) / 2)  # or another fault shows
    is_new = np.abs(normalised - _usual(recent)[peaks.reports.meter]) >= limit / 2
    for number in np.flatnonzero((np.abs(normalised) >= least) & is_new).tolist():
        error, height = normalised[number] / np.sqrt(information[number]), peaks.height[number]
        if abs(error / height - 1) < EVENTS.peak_agreement:
            fault = Fault(SPIKE, int(peaks.reports.meter[number]), float(error))
            yield FoundSpike(fault, float(peaks.reports.sampled[number]), abs(normalised[number]))
