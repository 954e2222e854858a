"""Step two: name the bad readings one at a time, and correct or remove them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.estimation.detection import largest_limit
from pydsse.estimation.fit import Fit
from pydsse.estimation.system import System
from pydsse.estimation.wls import solve_linearised
from pydsse.metering.holding import Held
from pydsse.metering.observability import Redundancy

CORRECTED, REMOVED, FLAGGED, AMBIGUOUS, CRITICAL = (
    "corrected",
    "removed",
    "flagged",
    "ambiguous",
    "critical",
)

_CUSTOMARY_LIMIT = 3.0
_SETTLED = 0.1  # CME^N of a corrected reading
_ROUNDS_FOR_EACH = 4
_WRECKING = 100.0
#: Two readings cannot be told apart if their residuals are correlated this much, and their
#: squared CME^N differ by less than the margin: a likelihood ratio of about 7.
_ALIKE, _MARGIN = 0.95, 4.0


class Suspect(NamedTuple):
    time: int  # row
    meter: int
    value: float
    corrected: float  # what the other readings say that it should be
    normalised: float
    action: str


@dataclass(frozen=True)
class Rules:
    confidence: float
    most: int  # readings to name for one estimate
    action: str  # CORRECTED, REMOVED or FLAGGED

    def limit(self, fit: Fit) -> Floats:
        return np.fmax(largest_limit(fit.tested, self.confidence), _CUSTOMARY_LIMIT)


def _rivals(before: Floats, after: Floats, worst: int, redundancy: Redundancy) -> Bools:
    """The readings that explain the residuals as well as the worst, itself included.

    Correcting the worst lowers each CME^N_j by ρ_j·CME^N_worst, which reveals the correlation.
    """
    correlation = (before - after) / before[worst]
    rivals = (np.abs(correlation) >= _ALIKE) & (before[worst] ** 2 - before**2 < _MARGIN)
    rivals[worst] = True
    for members in redundancy.critical_sets:
        if worst in members:
            rivals[members] = ~np.isnan(before[members])
    return rivals


class _Search:
    """The corrected readings of each time, and the suspects so far."""

    def __init__(self, held: Held, redundancy: Redundancy, rules: Rules) -> None:
        self._held, self._redundancy, self._rules = held, redundancy, rules
        self.value = held.value.copy()
        self.named = np.zeros(held.value.shape, dtype=bool)
        self._suspects: list[Suspect] = []

    def next_to_correct(self, fit: Fit, times: Ints) -> Ints:
        """The worst reading that is over the limit, or that a later correction has put off.

        -1 where there is none.
        """
        size, named = np.nan_to_num(np.abs(fit.normalised)), self.named[times]
        limit = np.where(named.sum(axis=1) < self._rules.most, self._rules.limit(fit), np.inf)
        size[size < np.where(named, _SETTLED, limit[:, None])] = 0
        return np.where(size.any(axis=1), size.argmax(axis=1), -1)

    def accept(self, time: int, worst: int, before: Floats, after: Floats, mended: Floats) -> bool:
        """Whether the correction stands. `before` and `after` are the CME^N around it."""
        worked = not np.isnan(after).all()
        if not self.named[time, worst]:
            rivals = np.flatnonzero(_rivals(before, after, worst, self._redundancy))
            rivals = rivals[~self.named[time, rivals]]
            action = AMBIGUOUS if len(rivals) > 1 else self._rules.action if worked else FLAGGED
            action = CRITICAL if self._redundancy.critical[worst] else action
            value = self._held.value[time]
            self._suspects += [
                Suspect(time, m, value[m], mended[m], before[m], action) for m in rivals.tolist()
            ]
            worked = self.named[time, worst] = worked and action == self._rules.action
        if worked:
            self.value[time, worst] = mended[worst]
        return worked

    def indispensable(self, times: Ints) -> None:
        """The estimate fails without these times' suspects, so their corrections stand instead."""
        self._suspects = [
            s._replace(action=CORRECTED) if s.action == REMOVED and s.time in times else s
            for s in self._suspects
        ]

    def suspects(self) -> list[Suspect]:
        settled = (
            s._replace(corrected=self.value[s.time, s.meter]) if self.named[s.time, s.meter] else s
            for s in self._suspects
        )
        return sorted(settled, key=lambda suspect: suspect.time)


def identify(
    estimate: Callable[[Held], Fit], held: Held, redundancy: Redundancy, rules: Rules
) -> tuple[Fit, list[Suspect]]:
    """The estimates after all corrections, and the suspects in the order of their naming.

    A time's search ends at a critical reading, or at readings that cannot be told apart.
    """
    fit, search, times = estimate(held), _Search(held, redundancy, rules), np.arange(len(held))
    final = fit.copy()
    for _ in range(_ROUNDS_FOR_EACH * rules.most):
        worst = search.next_to_correct(fit, times)
        fit, times, worst = fit[worst >= 0], times[worst >= 0], worst[worst >= 0]
        if not len(times):
            break
        value = search.value[times]
        mended, at = value - fit.gross_error, (np.arange(len(times)), worst)
        value[at] = mended[at]
        after = estimate(replace(held[times], value=value))
        cases = zip(times.tolist(), worst, fit.normalised, after.normalised, mended, strict=True)
        stands = np.array([search.accept(*case) for case in cases])
        fit, times = after[stands], times[stands]
        final.put(times, fit)
    changed = np.flatnonzero(search.named.any(axis=1))
    if rules.action == REMOVED and len(changed):
        without = np.where(search.named, np.nan, held.value)
        fit = estimate(replace(held, value=without)[changed])
        final.put(changed[fit.converged], fit[fit.converged])
        search.indispensable(changed[~fit.converged])
    return final, search.suspects()


def wrecking_readings(system: System, held: Held) -> list[Suspect]:
    """For estimates that failed: the reading that stands out in one linear solve, if any does."""
    fit = solve_linearised(system, held.value, held.sigma**2, system.network.stored_voltage)
    size, mended = np.nan_to_num(np.abs(fit.normalised)), held.value - fit.gross_error
    explained = size.max(axis=1) ** 2 > np.maximum(_WRECKING**2, 0.9 * fit.j_wls)
    return [
        Suspect(t, m, held.value[t, m], mended[t, m], fit.normalised[t, m], FLAGGED)
        for t, m in enumerate(size.argmax(axis=1).tolist())
        if explained[t]
    ]


def rejected_reports(held: Held, fit: Fit, gate: float, action: str) -> list[Suspect]:
    """A filter's suspects: the held readings that failed its gate on arrival, worst first."""
    times, meters = np.nonzero(np.abs(fit.normalised) >= gate)
    corrected = held.value - fit.gross_error
    found = [
        Suspect(t, m, held.value[t, m], corrected[t, m], fit.normalised[t, m], action)
        for t, m in zip(times.tolist(), meters.tolist(), strict=True)
    ]
    return sorted(found, key=lambda suspect: (suspect.time, -abs(suspect.normalised)))
