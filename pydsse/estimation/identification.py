"""Step two: name the bad measurements one at a time, and correct or remove them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.estimation.detection import largest_limit
from pydsse.estimation.protocol import Options
from pydsse.estimation.results import Action, Fit, Residuals, Suspect
from pydsse.estimation.system import System
from pydsse.estimation.wls import solve_linearised
from pydsse.metering.holding import Held
from pydsse.metering.observability import Redundancy

#: Estimates each time from its held measurements alone.
Solver = Callable[[Held], Fit]

_CUSTOMARY_LIMIT = 3.0
_SETTLED = 0.1  # the normalised residual of a corrected measurement
_ROUNDS_FOR_EACH = 4
_DOMINANT = 100.0  # a normalised residual that can keep an estimate from converging
#: Two measurements cannot be told apart if their residuals are correlated this much, and their
#: squared normalised residuals differ by less than the margin: a likelihood ratio of about 7.
_ALIKE, _MARGIN = 0.95, 4.0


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


def dominant_errors(system: System, held: Held, failed: Ints) -> list[Suspect]:
    """For the rows that `failed`: the measurement that stands out in one linear solve, if any."""
    held, start = held[failed], system.network.stored_voltage
    found = solve_linearised(system, held.value, held.sigma**2, start).residuals
    size, right = np.nan_to_num(np.abs(found.normalised)), held.value - found.gross_error
    explained = size.max(axis=1) ** 2 > np.maximum(_DOMINANT**2, 0.9 * found.j_wls)
    return [
        Suspect(row, m, held.value[t, m], right[t, m], found.normalised[t, m], Action.FLAGGED)
        for t, (row, m) in enumerate(zip(failed.tolist(), size.argmax(axis=1), strict=True))
        if explained[t]
    ]
