"""What every estimator returns."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Complexes, Floats, Ints

#: A voltage less certain than this (pu or radians) was not determined by the readings.
_MOST_SIGMA = 1.0


@dataclass(frozen=True, eq=False)
class Fit:
    """Estimates in pu and radians, a row for each time. A failed estimate is NaN throughout."""

    converged: Bools
    voltage: Complexes  # (times, buses)
    vm_sigma: Floats
    va_sigma: Floats
    residual: Floats  # (times, readings)
    variance: Floats  # of each reading, given the errors of the others
    leverage: Floats  # K_ii
    normalised: Floats  # CME^N; NaN for a missing or critical reading
    j_wls: Floats
    j_cme: Floats
    freedom: Floats  # degrees of freedom of j_wls
    tested: Floats  # terms in j_cme
    probe: Floats  # (times, probes): further quantities that the caller asked for
    probe_sigma: Floats

    @property
    def innovation_index(self) -> Floats:
        """II = √(1 − K_ii) / √K_ii."""
        leverage = self.leverage.clip(0, 1)
        with np.errstate(divide="ignore"):
            return np.sqrt((1 - leverage) / leverage)

    @property
    def cme(self) -> Floats:
        """CME = r √(1 + 1/II²), which is CME^N·σ."""
        return self.normalised * np.sqrt(self.variance)

    @property
    def gross_error(self) -> Floats:
        """The error that a reading has if it alone is bad: r / (1 − K_ii)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.cme / np.sqrt(1 - self.leverage)

    def __getitem__(self, times: Ints | Bools | slice) -> "Fit":
        return Fit(*(getattr(self, f.name)[times] for f in fields(self)))

    def copy(self) -> "Fit":
        return self[np.arange(len(self.converged))]

    def put(self, times: Ints, other: "Fit") -> None:
        for f in fields(self):
            getattr(self, f.name)[times] = getattr(other, f.name)


class Analytics(NamedTuple):
    """`(times, readings)` arrays, then a number for each time."""

    leverage: Floats
    normalised: Floats
    j_wls: Floats
    j_cme: Floats
    present: Floats  # readings with a value
    tested: Floats  # those of them that are not critical


def join_fits(parts: list[Fit]) -> Fit:
    if len(parts) == 1:
        return parts[0]
    return Fit(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Fit)))


def make_fit(
    converged: Bools,
    voltage: Complexes,
    state_variance: Floats,
    residual: Floats,
    variance: Floats,
    analytics: Analytics,
    unknowns: Floats | int,
    probe: Floats,
    probe_variance: Floats,
) -> Fit:
    """Gather an estimator's arrays, and blank the times that failed.

    `state_variance` is that of dVm/Vm and dθ, interleaved. It is overwritten.
    """
    with np.errstate(invalid="ignore"):
        sigma = state_variance[:, : 2 * voltage.shape[1]]
        converged = converged & (np.sqrt(sigma, out=sigma).max(axis=1) < _MOST_SIGMA)
    sigma[:, ::2] *= np.abs(voltage)
    fit = Fit(
        converged=converged,
        voltage=voltage,
        vm_sigma=sigma[:, ::2],
        va_sigma=sigma[:, 1::2],
        residual=residual,
        variance=variance,
        leverage=analytics.leverage,
        normalised=analytics.normalised,
        j_wls=analytics.j_wls,
        j_cme=analytics.j_cme,
        freedom=analytics.present - unknowns,
        tested=analytics.tested,
        probe=probe,
        probe_sigma=np.sqrt(probe_variance.clip(min=0)),
    )
    if not converged.all():
        for f in fields(fit):
            if f.name not in ("converged", "variance"):  # the variances may be the caller's
                getattr(fit, f.name)[~converged] = np.nan
    return fit
