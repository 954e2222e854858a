"""The sizes of faults that fit some snapshots best, by Gauss-Newton on their signatures."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pydsse.arrays import Bools, Floats
from pydsse.events.fit.directions import Linearised
from pydsse.events.fit.fitter import Fitted, Fitter
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.faults.kind import Fault, FaultPrior, Faults, Scene
from pydsse.faults.meters import LEAST_GAIN

_MOST_STEPS = 8
_SETTLED = 0.05  # what another step would take off J
_OVERSHOT = 1.5  # a step that multiplies J by this is halved


class Signed(Protocol):
    """A linear problem in which faults have signatures, as in `Linearised`."""

    def signatures(self, faults: Sequence[Fault]) -> tuple[Floats, Floats]: ...


class Sized(NamedTuple):
    faults: Faults
    found: Fitted  # with these faults assumed
    covariance: Floats  # of the sizes


def scene_of(fitter: Fitter, snapshots: Snapshots, is_frozen: Bools | None = None) -> Scene:
    reading, sigma = typical_readings(snapshots), np.sqrt(snapshots.noise[-1])
    is_frozen = np.zeros(len(sigma), dtype=bool) if is_frozen is None else is_frozen
    load = fitter.network.typical_load * fitter.assumed(()).load_level(reading[None])[0]
    return Scene(fitter.network, fitter.meters, reading, sigma, is_frozen, len(snapshots), load)


def priors(faults: Sequence[Fault], scene: Scene) -> list[FaultPrior]:
    return [fault.kind.prior(fault.which, scene) for fault in faults]


def typical_readings(snapshots: Snapshots) -> Floats:
    """Each meter's median value; NaN if it has none."""
    ordered, count = np.sort(snapshots.value, axis=0), (~np.isnan(snapshots.value)).sum(axis=0)
    return ordered[count // 2, np.arange(len(count))]


def size_signatures(at: Signed, faults: Sequence[Fault]) -> tuple[Floats, Floats]:
    """As `Linearised.signatures`, by the sizes themselves of faults that are assumed already."""
    signatures, residual = at.signatures(faults)
    factor = np.array([1 + fault.size if fault.kind.is_factor else 1.0 for fault in faults])
    factor = np.copysign(np.maximum(np.abs(factor), LEAST_GAIN), factor)
    return signatures / factor[:, None, None], residual


def bounds(faults: Sequence[Fault]) -> Floats:
    """The least and the greatest size of each fault, as `(2, faults)`."""
    return np.array([f.kind.bounds for f in faults]).reshape(-1, 2).T


def is_at_bound(fault: Fault) -> bool:
    """Such a size is no finding: the readings ask for more than is physically possible."""
    return fault.size in fault.kind.bounds


def _with_sizes(faults: Faults, size: Floats) -> Faults:
    sizes = np.resize(size, len(faults)).tolist()
    return tuple(f._replace(size=s) for f, s in zip(faults, sizes, strict=True))


def fit_sizes(
    fitter: Fitter,
    assumed: Faults,
    faults: Faults,
    snapshots: Snapshots,
    linearised: Callable[[Fitted], Signed] = Linearised.of,
    is_one_size: bool = False,
) -> Sized:
    """The likeliest sizes within their bounds, starting from those that the faults have."""
    free = 1 if is_one_size else len(faults)
    scale = np.array([prior.scale for prior in priors(faults[:free], scene_of(fitter, snapshots))])
    least, step = np.inf, np.zeros(free)
    for remaining in reversed(range(_MOST_STEPS)):
        found = fitter.fit(assumed + faults, snapshots)
        signatures, residual = size_signatures(linearised(found), faults)
        size, misfit = np.array([fault.size for fault in faults[:free]]), float(np.sum(residual**2))
        if remaining and misfit > _OVERSHOT * least:
            step = step / 2
            faults = _with_sizes(faults, size - step)
            continue
        least = misfit
        flat = signatures.reshape(len(faults) // free, free, -1).sum(axis=0)
        precision = 2 / (scale**2 + size**2)  # the normal prior that pulls as the Cauchy one does
        information = flat @ flat.T + np.diag(precision)
        covariance = np.linalg.pinv(information * np.outer(scale, scale)) * np.outer(scale, scale)
        step = covariance @ (flat @ residual.ravel() - precision * size)
        step = np.clip(size + step, *bounds(faults[:free])) - size
        if not remaining or not step @ information @ step > _SETTLED:
            break
        faults = _with_sizes(faults, size + step)
    return Sized(faults, found, covariance)
