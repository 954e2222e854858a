"""Devices that are sampled some seconds before or after the others, under the same time stamp.

When such a device's power steps between the two instants, the meters disagree by that step for one
report. Loads without a meter would take up the difference, which can be many times their size.
"""

from collections.abc import Iterator

import numpy as np

from pydsse.arrays import Floats
from pydsse.events.constants import EVENTS
from pydsse.events.fit.fitter import Fitter
from pydsse.events.monitor.log import Event
from pydsse.events.survey.balance import Comparison
from pydsse.faults.kind import Fault
from pydsse.faults.meters import JITTER
from pydsse.metering.holding import Reports
from pydsse.metering.meters import Kind

_FASTEST = 0.95  # the quantile above which a change is a large one


def _share_and_evidence(found: Comparison, meter: int) -> tuple[float, float]:
    """The meter's error as a share of its large changes, and how clear that is in deviations.

    The error must be far larger then than at other times, and be gone at the next report.
    """
    series = found.series
    is_fresh = series.fresh[:, meter] & series.is_whole
    is_known = is_fresh[1:] & is_fresh[:-1]
    change = np.diff(series.value[:, meter]) * is_known
    error = np.diff(found.pull[:, meter]) / found.information[meter] * is_known
    least = max(np.quantile(np.abs(change), _FASTEST), EVENTS.something * series.sigma[meter])
    if (is_large := np.abs(change) > least).sum() < EVENTS.least_survey:
        return 0.0, 0.0
    error -= change * (error @ change) / (change @ change)  # what a wrong gain would give
    is_calm = is_known & (np.convolve(is_large, np.ones(3), "same") == 0)
    squares, usual = error[is_large] ** 2, np.mean(error[is_calm] ** 2)
    undone = -np.sum(error * (np.roll(error, 1) + np.roll(error, -1)), where=is_large)
    if not (squares.mean() > EVENTS.clearly**2 * usual and undone > squares.sum() / 2):
        return 0.0, 0.0
    evidence = (squares.mean() - usual) * np.sqrt(len(squares)) / squares.std()
    return float(np.sqrt(squares.sum() / np.sum(change[is_large] ** 2))), float(evidence)


def jittering(fitter: Fitter, found: Comparison) -> Iterator[Event]:
    """No flow or source is tried, since those also change with the loads that have no meter."""
    series, start = found.series, float(found.series.time[0])
    if series.spacing_s > min(EVENTS.jitter_matters_s, 1.5 * series.step_s):
        return
    is_tried = series.is_used & fitter.meters.are(Kind.P_INJ)
    is_tried &= ~np.isin(fitter.meters.node, fitter.network.head)
    is_tried &= found.information > EVENTS.least_redundancy * found.weight
    shown = sorted((*_share_and_evidence(found, m), m) for m in np.flatnonzero(is_tried).tolist())
    shown = [each for each in shown if each[0] <= 1]  # a larger error is another device's
    for device, (share, evidence, _) in {fitter.devices[each[2]]: each for each in shown}.items():
        if share > EVENTS.least_jitter and evidence > EVENTS.likely:
            channels = np.flatnonzero((fitter.devices == device) & series.is_used).tolist()
            event = Event(start=start, raised=start, evidence=evidence, acted_on=True)
            yield event.of(tuple(Fault(JITTER, each, share) for each in channels))


def with_jitter(reports: Reports, fault: Fault) -> Floats:
    """Every report's σ. That meter's allow for a share of the larger of their two changes."""
    own, sigma = np.flatnonzero(reports.meter == fault.which), reports.sigma.copy()
    own = own[np.argsort(reports.sampled[own], kind="stable")]
    change = np.nan_to_num(np.abs(np.diff(reports.value[own])))
    if len(change):
        larger = np.maximum(np.append(change, 0), np.append(0, change))
        sigma[own] = np.hypot(sigma[own], fault.size * larger)
    return sigma
