"""Single wrong reports among readings that are not simultaneous.

A spike stands out from its meter's reports before and after, and the other meters contradict it.
A load that jumps does only the second, and a load's brief pulse only the first.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pydsse.events.faults import Fault, Faults, H
from pydsse.events.fitting import Fitter
from pydsse.events.rounds import Peaks

_ALIKE = 0.5  # two sizes agree if they differ by less than this share


class Spike(NamedTuple):
    fault: Fault
    time: float
    normalised: float


def _has_an_echo(peaks: Peaks, number: int, fitter: Fitter) -> bool:
    """Whether another meter at the same node shows the same pulse at the same time."""
    reports, height, node = peaks.reports, np.abs(peaks.height), fitter.meters.node
    same = (reports.sampled == reports.sampled[number]) & (
        node[reports.meter] == node[reports.meter[number]]
    )
    return bool(np.sum(same & (np.abs(height / height[number] - 1) < _ALIKE / 2)) > 1)


def spikes(fitter: Fitter, assumed: Faults, peaks: Peaks, limit: float) -> Iterator[Spike]:
    """The peaks whose normalised residuals reach the limit."""
    found, own = (
        fitter.fit(assumed, peaks.snapshots),
        (range(len(peaks.height)), peaks.reports.meter),
    )
    normalised, information = found.normalised[own], found.information[own]
    for number in np.flatnonzero(np.abs(normalised) >= limit).tolist():
        error, height = normalised[number] / np.sqrt(information[number]), peaks.height[number]
        if abs(error / height - 1) < _ALIKE and not _has_an_echo(peaks, number, fitter):
            fault = Fault(H.SPIKE, int(peaks.reports.meter[number]), float(error))
            yield Spike(fault, float(peaks.reports.sampled[number]), abs(normalised[number]))
