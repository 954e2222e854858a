"""Tests whether a meter that is left out, or an injection that is set free, is right again."""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.events.constants import EVENTS
from pydsse.events.fit.fitter import Fitted
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.faults.injections import INJECTION
from pydsse.faults.kind import Fault, Faults, Subject, as_handled
from pydsse.faults.mending import Mended, left_out
from pydsse.metering.meters import ANGLES, Meters


class Watched(NamedTuple):
    """What is estimated without being measured: meters, and nodes that should inject nothing."""

    meters: Ints
    nodes: Ints

    @classmethod
    def of(cls, mended: Mended, meters: Meters, faults: Faults) -> Watched:
        out = np.unique(left_out(meters, faults))
        freed = [f.which for f in faults if f.kind == INJECTION and not len(left_out(meters, (f,)))]
        nodes = np.unique(np.array(freed, dtype=int))
        return cls(out[mended.meter_of[out] >= 0], nodes[mended.node_of[nodes] >= 0])

    def columns(self, meters: Meters, faults: Faults) -> Ints:
        """Those of the watched quantities that an event's faults concern."""
        of_meters = np.isin(self.meters, left_out(meters, as_handled(faults)))
        of_nodes = np.isin(self.nodes, [f.which for f in faults if f.kind.subject is Subject.NODE])
        return np.flatnonzero(np.append(of_meters, np.repeat(of_nodes, 2)))


class Errors(NamedTuple):
    """Each watched quantity's reading against its estimate, as `(snapshots, quantities)`."""

    normalised: Floats  # NaN where the reading is not fresh, or the estimate failed
    sd: Floats
    estimate: Floats

    @classmethod
    def of(cls, watched: Watched, snapshots: Snapshots, found: Fitted) -> Errors:
        estimate, zeros = found.fit.estimate, np.zeros((len(snapshots), 2 * len(watched.nodes)))
        value = np.where(snapshots.fresh, snapshots.value, np.nan)[:, watched.meters]
        error = np.hstack([value, zeros]) - estimate.derived
        is_angle = found.assumed.system.derived.are(*ANGLES)
        error[:, is_angle] = np.angle(np.exp(1j * error[:, is_angle]))
        variance = np.hstack([snapshots.variance[:, watched.meters], zeros])
        variance += estimate.derived_sigma**2
        sd = np.where(found.converged[:, None], np.sqrt(variance), np.nan)
        return cls(error / sd, sd, estimate.derived)


def recovery_after(log_ratio: float, fault: Fault, errors: Errors, kinds: Ints) -> float:
    """Page's cumulative sum after one more round. `errors` are those that the fault concerns."""
    tested = np.isfinite(errors.normalised).all(axis=1)
    if not len(kinds) or not tested.any():
        return log_ratio
    row = np.where(tested, errors.sd.sum(axis=1), np.inf).argmin()
    normalised, sd, estimate = (each[row] for each in errors)
    if (worst := np.abs(normalised).max()) > EVENTS.relapse:
        return 0.0
    if fault.kind.varies:
        return max(0.0, log_ratio + EVENTS.largest_shift * (EVENTS.largest_shift / 2 - worst))
    shift = fault.kind.expected_error(fault, estimate, kinds) / sd
    shift = np.clip(shift, -EVENTS.largest_shift, EVENTS.largest_shift)
    return max(0.0, log_ratio + float(np.sum(shift * (shift / 2 - normalised))))
