"""Names the bad readings, for every method.

`failing` names those that fail the test as they stand. `identify` is the paper's step two, which
corrects them one at a time. `set_aside` and `diagnosis` deal with a reading that is so absurd that
there is no estimate to test it by.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.estimation.bad_data.detection import largest_limit
from pydsse.estimation.equations.drift import Drift
from pydsse.estimation.protocol import Diagnosis, Misfit, Options, Step
from pydsse.estimation.results import Action, Estimate, Fit, Residuals, Suspect
from pydsse.estimation.wls.solver import solve_linearised
from pydsse.metering.equations import with_offsets
from pydsse.metering.holding import Held
from pydsse.metering.meters import ANGLES, CURRENTS
from pydsse.metering.observability import Redundancy

#: Estimates each time from its held measurements alone.
Solver = Callable[[Held], Fit]

_CUSTOMARY_LIMIT = 3.0
_SETTLED = 0.1  # the normalised residual of a corrected measurement
_ROUNDS_FOR_EACH = 4
#: Two measurements cannot be told apart if their residuals are correlated this much, and their
#: squared normalised residuals differ by less than the margin: a likelihood ratio of about 7.
_ALIKE, _MARGIN = 0.95, 4.0
#: A normalised residual that is absurd, and not only gross.
_ABSURD, _BEYOND_CORRECTION = 100.0, 1e4
_EXPLAINED = 0.9  # of J, which one reading must account for to be blamed for a failed estimate
_TRIED, _MOST_AT_ONCE = 3, 3  # rivals for the worst reading, and absurd readings at one time
_LARGEST_PU = 1e4  # the linear solve takes no larger value, so that it loses no digits
_WIDEST_RATIO = 1e3  # nor a σ this far below the usual one


def failing(step: Step, limit: Floats | float, action: Action) -> list[Suspect]:
    """The readings whose normalised residuals reach each time's limit, the worst first."""
    found, value = step.residuals_or_nan, step.held.value
    right = value - found.gross_error
    places = np.abs(found.normalised) >= np.reshape(limit, (-1, 1))
    suspects = (
        Suspect(t, m, value[t, m], right[t, m], found.normalised[t, m], action)
        for t, m in np.argwhere(places).tolist()
    )
    return sorted(suspects, key=lambda suspect: -abs(suspect.normalised))


def _indistinguishable(before: Floats, after: Floats, worst: int, redundancy: Redundancy) -> Bools:
    """The measurements that explain the residuals as well as the worst, itself included.

    Correcting the worst lowers each CME^N_j by ρ_j·CME^N_worst, which reveals the correlation.
    """
    correlation = (before - after) / before[worst]
    alike = (np.abs(correlation) >= _ALIKE) & (before[worst] ** 2 - before**2 < _MARGIN)
    alike[worst] = True
    for members in redundancy.critical_sets:
        if worst in members:
            alike[members] = ~np.isnan(before[members])
    return alike


class _Search:
    """The corrected measurements of each time, and the suspects so far."""

    def __init__(self, held: Held, redundancy: Redundancy, options: Options) -> None:
        self._held, self._redundancy, self._options = held, redundancy, options
        self.value = held.value.copy()
        self.named = np.zeros(held.value.shape, dtype=bool)
        self._suspects: list[Suspect] = []

    def next_to_correct(self, residuals: Residuals, rows: Ints) -> Ints:
        """For each time, the measurement with the largest normalised residual over its limit.

        A measurement that was corrected already has a much lower limit, so that its correction is
        refined after later ones. The result is -1 where nothing is over its limit.
        """
        size, named = np.nan_to_num(np.abs(residuals.normalised)), self.named[rows]
        limit = np.fmax(largest_limit(residuals.tested, self._options.confidence), _CUSTOMARY_LIMIT)
        limit[named.sum(axis=1) >= self._options.most_suspects] = np.inf
        size[size < np.where(named, _SETTLED, limit[:, None])] = 0
        return np.where(size.any(axis=1), size.argmax(axis=1), -1)

    def _action(self, worst: int, alike: Ints, converged: bool) -> Action:
        if self._redundancy.critical[worst]:
            return Action.CRITICAL
        if len(alike) > 1:
            return Action.AMBIGUOUS
        return self._options.action if converged else Action.FLAGGED

    def accept(self, row: int, worst: int, before: Floats, after: Floats, right: Floats) -> bool:
        """Whether the correction of `worst` stands.

        `before` and `after` are the normalised residuals around it, and `right` holds the value
        that each measurement should have if it alone is bad.
        """
        stands = not np.isnan(after).all()
        if not self.named[row, worst]:
            alike = np.flatnonzero(_indistinguishable(before, after, worst, self._redundancy))
            alike = alike[~self.named[row, alike]]
            action, value = self._action(worst, alike, stands), self._held.value[row]
            self._suspects += [
                Suspect(row, m, value[m], right[m], before[m], action) for m in alike.tolist()
            ]
            stands = self.named[row, worst] = stands and action == self._options.action
        if stands:
            self.value[row, worst] = right[worst]
        return stands

    def keep_corrections(self, rows: Ints) -> None:
        """The estimate fails without these times' suspects, so their corrections stand instead."""
        self._suspects = [
            s._replace(action=Action.CORRECTED)
            if s.action == Action.REMOVED and s.row in rows
            else s
            for s in self._suspects
        ]

    def suspects(self) -> list[Suspect]:
        settled = (
            s._replace(corrected=self.value[s.row, s.which]) if self.named[s.row, s.which] else s
            for s in self._suspects
        )
        return sorted(settled, key=lambda suspect: suspect.row)


def identify(
    solve: Solver, held: Held, redundancy: Redundancy, options: Options
) -> tuple[Fit, list[Suspect]]:
    """The estimates after all corrections, and the suspects in the order of their naming.

    A time's search ends at a critical measurement, or at some that cannot be told apart.
    """
    fit, search, rows = solve(held), _Search(held, redundancy, options), np.arange(len(held))
    final = fit.copy()
    for _ in range(_ROUNDS_FOR_EACH * options.most_suspects):
        worst = search.next_to_correct(fit.residuals, rows)
        before, rows, worst = fit.residuals[worst >= 0], rows[worst >= 0], worst[worst >= 0]
        if not len(rows):
            break
        value = search.value[rows]
        right, at = value - before.gross_error, (np.arange(len(rows)), worst)
        value[at] = right[at]
        after = solve(replace(held[rows], value=value))
        normalised = before.normalised, after.residuals.normalised
        cases = zip(rows.tolist(), worst, *normalised, right, strict=True)
        stands = np.array([search.accept(*case) for case in cases])
        fit, rows = after[stands], rows[stands]
        final[rows] = fit
    changed = np.flatnonzero(search.named.any(axis=1))
    if options.action == Action.REMOVED and len(changed):
        without = np.where(search.named, np.nan, held.value)
        fit = solve(replace(held, value=without)[changed])
        final[changed[fit.estimate.converged]] = fit[fit.estimate.converged]
        search.keep_corrections(changed[fit.failed])
    return final, search.suspects()


def _one_linear_step(drift: Drift, held: Held) -> tuple[Residuals, Floats]:
    """The residuals of a solve that cannot diverge, and what each value should be."""
    system, value = drift.system, held.value.clip(-_LARGEST_PU, _LARGEST_PU)
    start = drift.voltage if system.meters.are(*CURRENTS).any() else system.network.stored_voltage
    sigma = np.maximum(held.sigma, np.median(held.sigma, axis=1, keepdims=True) / _WIDEST_RATIO)
    found = solve_linearised(system, value, sigma**2, start).residuals
    return found, value - found.gross_error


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


def set_aside(solve: Solver, drift: Drift, held: Held, fit: Fit, rows: Ints) -> list[Suspect]:
    """Mend these rows of `fit` in place where that is possible; return what was left out."""
    if not len(rows):
        return []
    rescued, pending = set[int](), list[Suspect]()
    own = held[rows]
    for _ in range(_MOST_AT_ONCE):
        found, right = _one_linear_step(drift, own)
        normalised = np.nan_to_num(found.normalised)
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


def diagnosis(
    drift: Drift, step: Step, final: Estimate, suspects: list[Suspect], misfit: Misfit
) -> Diagnosis:
    """Adds the readings that were set aside, and any that explains why an estimate failed."""
    suspects = step.set_aside + suspects
    if len(failed := np.flatnonzero(step.estimate.failure)):
        found, right = _one_linear_step(drift, held := step.held[failed])
        size = np.nan_to_num(np.abs(found.normalised))
        explains = size.max(axis=1) ** 2 > np.maximum(_ABSURD**2, _EXPLAINED * found.j_wls)
        for t, m in zip(np.flatnonzero(explains), size.argmax(axis=1)[explains], strict=True):
            numbers = held.value[t, m], right[t, m], found.normalised[t, m]
            suspects.append(Suspect(int(failed[t]), int(m), *numbers, Action.FLAGGED))
    return Diagnosis(final, sorted(suspects, key=lambda suspect: suspect.row), misfit)
