"""Estimates again without a reading so absurd that the iteration failed, or went astray."""

from dataclasses import replace

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.estimation.drift import Drift
from pydsse.estimation.identification import Solver
from pydsse.estimation.results import Action, Fit, Suspect
from pydsse.estimation.wls import solve_linearised
from pydsse.metering.equations import with_offsets
from pydsse.metering.holding import Held
from pydsse.metering.meters import ANGLES, CURRENTS

#: A normalised residual that is absurd, and not only gross.
_ABSURD, _BEYOND_CORRECTION = 100.0, 1e4
_TRIED, _MOST_AT_ONCE = 3, 3  # rivals for the worst reading, and absurd readings at one time
_LARGEST_PU = 1e4  # the linear solve takes no larger value, so that it loses no digits
_WIDEST_RATIO = 1e3  # nor a σ this far below the usual one


def _one_linear_step(drift: Drift, held: Held) -> tuple[Floats, Floats]:
    """The normalised residuals of a solve that cannot diverge, and what each value should be."""
    system, value = drift.system, held.value.clip(-_LARGEST_PU, _LARGEST_PU)
    start = drift.voltage if system.meters.are(*CURRENTS).any() else system.network.stored_voltage
    sigma = np.maximum(held.sigma, np.median(held.sigma, axis=1, keepdims=True) / _WIDEST_RATIO)
    found = solve_linearised(system, value, sigma**2, start).residuals
    return np.nan_to_num(found.normalised), value - found.gross_error


def without(held: Held, suspects: list[Suspect]) -> Held:
    if not suspects:
        return held
    value = held.value.copy()
    value[[each.row for each in suspects], [each.which for each in suspects]] = np.nan
    return replace(held, value=value, before=held.before and without(held.before, suspects))


def _blanked(held: Held, meters: Ints) -> Held:
    is_own = np.arange(held.value.shape[1]) == meters[:, None]
    before = held.before and _blanked(held.before, meters)
    return replace(held, value=np.where(is_own, np.nan, held.value), before=before)


def _largest(fit: Fit) -> Floats:
    largest = np.abs(np.nan_to_num(fit.residuals.normalised)).max(axis=1)
    return np.where(fit.estimate.is_plausible, largest, np.inf)


def astray(fit: Fit, held: Held) -> Ints:
    """The rows that failed, and those that no correction of a reading could bring back."""
    rows = np.flatnonzero(~(fit.residuals.j_wls < _ABSURD**2 / 2))
    if not len(rows):
        return rows
    is_vast = (np.abs(held.value[rows]) > _LARGEST_PU).any(axis=1)
    return rows[is_vast | (_largest(fit[rows]) > _BEYOND_CORRECTION)]


def _by_estimate(drift: Drift, fit: Fit, suspect: Suspect) -> Suspect:
    """With the value that the other readings give. An angle may have an offset of its own."""
    system = drift.system
    if system.meters.are(*ANGLES)[suspect.which]:
        return suspect
    nodes = with_offsets(system.network, fit.estimate.voltage[suspect.row])
    return suspect._replace(corrected=system.measurements.values(nodes)[0, suspect.which])


def rescue(solve: Solver, drift: Drift, held: Held, fit: Fit, rows: Ints) -> list[Suspect]:
    """Mend these rows of `fit` in place where that is possible; return what was left out."""
    if not len(rows):
        return []
    rescued, pending = set[int](), list[Suspect]()
    own = held[rows]
    for _ in range(_MOST_AT_ONCE):
        normalised, right = _one_linear_step(drift, own)
        worst = np.abs(normalised).max(axis=1)
        rivals = np.argsort(-np.abs(normalised), axis=1, kind="stable")[:, :_TRIED].T
        trials = [solve(_blanked(own, meters)) for meters in rivals]
        left = np.array([_largest(trial) for trial in trials])
        is_mended = (worst > _ABSURD) & (left.min(axis=0) < worst / 10)
        best, every = np.where(is_mended, left.argmin(axis=0), 0), np.arange(len(rows))
        chosen = rivals[best, every]
        for at, (row, meter) in enumerate(zip(rows.tolist(), chosen.tolist(), strict=True)):
            numbers = own.value[at, meter], right[at, meter], normalised[at, meter]
            pending.append(Suspect(row, meter, *numbers, Action.REMOVED))
            if is_mended[at]:
                fit[rows[at : at + 1]] = trials[best[at]][at : at + 1]
        rescued.update(rows[is_mended].tolist())
        if not (goes_on := ~is_mended & (worst > _ABSURD)).any():
            break
        rows, own = rows[goes_on], _blanked(own, chosen)[goes_on]
    return [_by_estimate(drift, fit, each) for each in pending if each.row in rescued]
