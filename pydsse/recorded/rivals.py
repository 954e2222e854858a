"""Widens the error bars while the cause of a misfit is in doubt, to span what each cause gives."""

from dataclasses import replace

import numpy as np

from pydsse.arrays import Bools, Floats
from pydsse.estimation.results import Estimate
from pydsse.events.fit.fitter import Fitter
from pydsse.events.monitor.monitor import Assumption
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.faults.kind import Faults
from pydsse.metering.equations import Equations
from pydsse.metering.holding import Held
from pydsse.metering.meters import ANGLES, Meters
from pydsse.recorded.setups import Setup

_Z95 = 1.96
_MOST_RIVALS = 10


def _estimated(
    fitter: Fitter, faults: Faults, snapshots: Snapshots, derived: Meters
) -> list[Floats]:
    """The magnitudes and angles at the original nodes, and the `derived`; NaN where it fails."""
    found = fitter.fit(faults, snapshots)
    mended, nodes = found.assumed.mended, np.where(found.converged[:, None], found.nodes, np.nan)
    (live, placed), values = mended.placed(derived), np.zeros((len(nodes), len(derived)))
    values[:, live] = Equations.of(mended.network, placed).values(nodes)
    voltage = mended.at_nodes(nodes[:, : mended.network.size])
    return [np.abs(voltage), np.where(voltage == 0, np.nan, np.angle(voltage)), values]


def _range(values: Floats, is_angle: Bools | bool) -> Floats:
    """Over the first axis, without the NaN. An angle counts from the first one."""
    turned = np.where(is_angle, np.angle(np.exp(1j * (values - values[0]))), values)
    return np.nan_to_num(np.fmax.reduce(turned) - np.fmin.reduce(turned))


@np.errstate(all="ignore")
def widened(
    estimate: Estimate, held: Held, setup: Setup, doubt: Assumption, fitter: Fitter
) -> Estimate:
    """`held` has all the meters that measure, at the times of the estimate."""
    variance, mended = held.sigma**2, setup.mended
    snapshots = Snapshots(
        held.time, held.time < np.inf, held.value, variance, variance, ~np.isnan(held.value)
    )
    derived = mended.in_original(setup.model.system.derived)
    tried = [
        _estimated(fitter, doubt.faults + each, snapshots, derived)
        for each in ((), *doubt.rivals[:_MOST_RIVALS])
    ]
    vm, va, values = map(np.array, zip(*tried, strict=True))
    return replace(
        estimate,
        vm_sigma=estimate.vm_sigma + _range(vm, False)[:, mended.nodes] / _Z95,
        va_sigma=estimate.va_sigma + _range(va, True)[:, mended.nodes] / _Z95,
        derived_sigma=estimate.derived_sigma + _range(values, derived.are(*ANGLES)) / _Z95,
    )
