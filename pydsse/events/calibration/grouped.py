"""The means of a recording's snapshots at a few kinds of load, with the errors that last set free.

Averaging removes the noise, but not a meter's constant or a line's error. So whatever those could
explain within their tolerance is no evidence of a wrong parameter, and widens its interval.
"""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward

from pydsse.arrays import Floats, Ints
from pydsse.estimation.lasting.joint import Joint, affordable_blocks
from pydsse.events.fit.directions import Linearised
from pydsse.events.fit.fitter import Fitted, Fitter
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.faults.branches import IMPEDANCE
from pydsse.faults.kind import Fault, Faults, Subject
from pydsse.metering.meters import ANGLES

#: How many groups there are, by the most equations for which that is quick.
_GROUPS = {600: 8, 4_000: 4, 20_000: 2, np.inf: 1}


def load_groups(fitter: Fitter, snapshots: Snapshots) -> Ints:
    """A number for each snapshot, which is the same for those with like readings."""
    if len(snapshots) < 2:
        return np.zeros(len(snapshots), int)
    most = affordable_blocks(fitter.assumed(()).system, _GROUPS)
    value = np.ma.masked_invalid(snapshots.value)
    off = (value - np.ma.median(value, axis=0)) / np.sqrt(np.median(snapshots.noise, axis=0))
    features = np.arcsinh(off.filled(0) / 30) * ~fitter.meters.are(*ANGLES)
    return fcluster(ward(features), most, "maxclust")


class Grouped:
    """`variance` is that of each meter's constant. The `fitted` parameters have no other error."""

    def __init__(self, found: Fitted, group: Ints, variance: Floats, fitted: Faults = ()) -> None:
        errors, mended = found.assumed.errors, found.assumed.mended
        self._found, self._means = found, Linearised.of(found).means(group)
        self._blocks, self._joint = self._means.blocks, Joint(errors, len(self._means))
        reading = np.sqrt(np.mean(self._blocks.reading**2, axis=0))
        self._sd, self._weight = (
            errors.prior_sd(reading, variance[mended.used]),
            self._joint.root_weight(self._blocks),
        )
        for fault in fitted:
            own = np.array([mended.index_of(fault)])
            if fault.kind.subject is Subject.METER:
                self._sd[2 * own + [0, 1]] = 0
            elif fault.kind == IMPEDANCE and len(errors.elements):
                self._sd[errors.column_of(own)] = 0

    def signatures(self, faults: Sequence[Fault]) -> tuple[Floats, Floats]:
        """As those of `Linearised`, with all the groups and the prior as one snapshot."""
        vectors = np.concatenate([self._means.directions(faults), self._means.residual[None]])
        found = self._joint.solve(
            self._blocks, self._sd, self._joint.targets(vectors), self._weight
        )
        left = np.nan_to_num(found.left, posinf=0, neginf=0)[:, None]
        return left[:-1], left[-1]

    @property
    def freedom(self) -> float:
        return max(float(self._found.redundancy.sum(axis=1).mean()) * len(self._means), 1.0)

    @property
    def misfit(self) -> float:
        """J of all the snapshots over its degrees of freedom, less what those errors explain.

        A constant misfit is no smaller for being in many snapshots, so the means' counts too.
        """
        of_means, left = self._means.signatures(())[1], self.signatures(())[1]
        whole, freedom = self._found.misfit.sum(), self._found.redundancy.sum()
        explained = np.sum(of_means**2) - np.sum(left**2)
        lasting = np.sum(left**2) / self.freedom
        return float(max((whole - explained) / freedom, lasting)) if freedom > 0.5 else np.nan
