"""Step two: name the bad readings one at a time, and correct or remove them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats
from pydsse.estimation.detection import largest_limit
from pydsse.estimation.fit import Fit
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
    most: int  # rounds of naming for one estimate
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


def identify(
    estimate: Callable[[Held], Fit], held: Held, redundancy: Redundancy, rules: Rules
) -> tuple[Fit, list[Suspect]]:
    """The estimates after all corrections, and the suspects in the order of their naming."""
    fit = estimate(held)
    final, times, current = fit.copy(), np.arange(len(held)), held
    suspects: dict[tuple[int, int], Suspect] = {}
    for _ in range(rules.most):
        size = np.nan_to_num(np.abs(fit.normalised))
        bad = size.max(axis=1) >= rules.limit(fit)
        if not bad.any():
            break
        fit, times, current, worst = fit[bad], times[bad], current[bad], size[bad].argmax(axis=1)
        each = np.arange(len(times))
        corrected = current.value - fit.gross_error
        value = current.value.copy()
        value[each, worst] = np.nan if rules.action == REMOVED else corrected[each, worst]
        current = replace(current, value=value)
        after = estimate(current)
        settled = np.zeros(len(times), dtype=bool)
        for k, time in enumerate(times.tolist()):
            named = np.flatnonzero(
                _rivals(fit.normalised[k], after.normalised[k], worst[k], redundancy)
            )
            action = AMBIGUOUS if len(named) > 1 else rules.action
            if redundancy.critical[worst[k]]:
                action = CRITICAL
            elif action == rules.action:
                settled[k] = after.converged[k]
                action = action if settled[k] else FLAGGED
            for meter in named.tolist():
                found = Suspect(
                    time, meter, held.value[time, meter], 0.0, fit.normalised[k, meter], action
                )
                first = suspects.get((time, meter), found)  # a large error can take two rounds
                suspects[time, meter] = first._replace(corrected=corrected[k, meter])
        fit, times, current = after[settled], times[settled], current[settled]
        final.put(times, fit)
        if not len(times):
            break
    return final, sorted(suspects.values(), key=lambda suspect: suspect.time)


def rejected_reports(held: Held, fit: Fit, gate: float, action: str) -> list[Suspect]:
    """A filter's suspects: the held readings that failed its gate on arrival, worst first."""
    times, meters = np.nonzero(np.abs(fit.normalised) >= gate)
    corrected = held.value - fit.gross_error
    found = [
        Suspect(t, m, held.value[t, m], corrected[t, m], fit.normalised[t, m], action)
        for t, m in zip(times.tolist(), meters.tolist(), strict=True)
    ]
    return sorted(found, key=lambda suspect: (suspect.time, -abs(suspect.normalised)))
