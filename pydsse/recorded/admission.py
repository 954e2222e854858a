"""Sorts a batch of reports into those that are on time, late or repeated."""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools
from pydsse.metering.holding import SAME_TIME_S, Reports


class Admitted(NamedTuple):
    on_time: Reports
    late: Reports  # those that are still their meter's newest, or that are kept anyway
    n_late: int  # these, and the ones that a newer report has replaced
    n_repeated: int


def _repeated(reports: Reports, known: Reports) -> Bools:
    """Which reports have the meter and the time of a known one, or of one earlier in the batch."""
    both = known + reports
    order = np.lexsort((both.sampled, both.meter))
    with np.errstate(invalid="ignore"):  # a meter that has not reported has the time -inf
        same = (np.diff(both.meter[order]) == 0) & (np.diff(both.sampled[order]) < SAME_TIME_S / 2)
    repeated = np.ones(len(both), dtype=bool)
    repeated[np.minimum.reduceat(order, np.flatnonzero(np.append(True, ~same)))] = False
    return repeated[len(known) :]


def admit(reports: Reports, known: Reports, newest: float, keeps_all: Bools) -> Admitted:
    """`known` has each meter's newest report, and `newest` is the last time that was passed.

    Of some meters it `keeps_all` late reports, as the loads' shapes learn from those.
    """
    is_new = reports.sampled.min(initial=np.inf) > max(newest, known.sampled.max()) + SAME_TIME_S
    if is_new and np.bincount(reports.meter).max(initial=0) <= 1:  # the usual batch of a stream
        return Admitted(reports, reports[:0], 0, 0)
    repeated = _repeated(reports, known)
    late = ~repeated & (reports.arrived < newest - SAME_TIME_S / 2)
    held_since = np.full(int(known.meter.max()) + 1, -np.inf)
    np.maximum.at(held_since, known.meter, known.sampled)
    useful = late & ((reports.sampled > held_since[reports.meter]) | keeps_all[reports.meter])
    return Admitted(
        reports[~late & ~repeated], reports[useful], int(late.sum()), int(repeated.sum())
    )
