"""Estimates a case's wrong parameters, and meters' gains, from the snapshots of a recording."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pydsse.arrays import Floats
from pydsse.events.calibration.grouped import Grouped, load_groups
from pydsse.events.calibration.selection import Quadratic, Selection
from pydsse.events.constants import EVENTS
from pydsse.events.fit.directions import Linearised
from pydsse.events.fit.fitter import Fitted, Fitter
from pydsse.events.fit.sizes import Sized, bounds, fit_sizes, priors, scene_of, size_signatures
from pydsse.events.fit.tolerance import Tolerance
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.events.search.candidates import possible_faults, screen
from pydsse.events.search.explanations import Explainer
from pydsse.faults.branches import SWITCH
from pydsse.faults.kind import Fault, Faults, Subject
from pydsse.faults.meters import REVERSED, UNEXPLAINED

_MOST_CANDIDATES = 400
_MOST_ENTRIES = 4_000_000  # candidates × snapshots × equations that are held at once
_MOST_PASSES = 8
_SWITCH_SNAPSHOTS, _MOST_SWITCHINGS = 16, 5


class Change(NamedTuple):
    fault: Fault
    low: float  # the interval of its size, within its bounds
    high: float
    evidence: float  # in standard deviations
    rivals: list[Fault]
    share: float  # its probability, among itself and all that could stand in for it
    sd: float = 0.0  # of its size

    @property
    def is_at_bound(self) -> bool:
        return self.fault.size in bounds([self.fault])


class Calibrated(NamedTuple):
    changes: list[Change]
    n_snapshots: int  # those that were used
    n_wild: int  # readings that were left out
    misfit_before: float  # J over its degrees of freedom; NaN if there are none
    misfit_after: float


def _without_wild(fitter: Fitter, faults: Faults, given: Snapshots) -> tuple[Snapshots, int]:
    """Leave out the readings that are far from their meter's usual residual, which may be large.

    A snapshot goes as a whole if a few of those do not mend it.
    """
    snapshots, count = replace(given, value=given.value.copy()), 0
    for remaining in reversed(range(EVENTS.wild_in_a_snapshot + 1)):
        found = fitter.fit(faults, snapshots)
        off = np.abs(found.normalised - np.median(found.normalised, axis=0))
        off[
            (off < EVENTS.wild * np.maximum(1.48 * np.median(off, axis=0), 1))
            | (found.normalised == 0)
        ] = 0
        if not remaining or not len(wild := np.flatnonzero(off.any(axis=1))):
            break
        snapshots.value[wild, off[wild].argmax(axis=1)] = np.nan
        count += len(wild)
    is_bad = off.any(axis=1) | np.isinf(found.misfit)
    is_bad |= ~found.converged & (found.converged.mean() > 0.5)
    return snapshots[~is_bad], count + int(
        np.sum(snapshots.fresh[is_bad] & (snapshots.value[is_bad] == given.value[is_bad]))
    )


@np.errstate(all="ignore")
def _constant_variance(
    fitter: Fitter, faults: Faults, snapshots: Snapshots
) -> tuple[Floats, Floats]:
    """Of each meter's constant error, as a share of its σ² and in full."""
    tolerance, found = Tolerance(fitter, faults, snapshots), fitter.fit(faults, snapshots)
    variance = 1 / np.mean(1 / snapshots.variance, axis=0)
    share = tolerance.shares(found.normalised, variance, tolerance.of_network())
    return share, share * np.median(snapshots.noise, axis=0)


def _misfit(fitter: Fitter, faults: Faults, snapshots: Snapshots) -> float:
    variance = _constant_variance(fitter, faults, snapshots)[1]
    return Grouped(fitter.fit(faults, snapshots), load_groups(fitter, snapshots), variance).misfit


def _switches_and_signs(fitter: Fitter, assumed: Faults, snapshots: Snapshots) -> list[Change]:
    """Switches, signs and phases that are wrong throughout. No linear fit reaches those."""
    few, changes = snapshots[:: -(-len(snapshots) // _SWITCH_SNAPSHOTS)], list[Change]()
    for _ in range(_MOST_SWITCHINGS):
        own = assumed + tuple(change.fault for change in changes)
        worst = int(np.abs(fitter.fit(own, few).normalised.sum(axis=0)).argmax())
        allowed = Tolerance(fitter, own, few).allowed(_constant_variance(fitter, own, few)[0])
        explainer = Explainer(fitter, own, allowed, np.zeros(len(fitter.meters), dtype=bool))
        ranking = explainer.rank(worst, EVENTS.switch_log_odds)
        kind = ranking.best.faults[0].kind if ranking else UNEXPLAINED
        if not ranking or not (kind in (SWITCH, REVERSED) or kind.subject is Subject.WIRING):
            break
        if ranking.best.log_odds < EVENTS.switch_log_odds:
            break
        rivals = [f for each in ranking.rivals for f in each.faults if f not in ranking.best.faults]
        evidence = float(np.sqrt(ranking.best.reductions.sum()))
        changes += [
            Change(f, f.size, f.size, evidence, rivals, ranking.share) for f in ranking.best.faults
        ]
    return changes


def _candidates(fitter: Fitter, found: Fitted, chosen: Faults) -> list[Fault]:
    """The chosen faults, and then the others that look likeliest on the mean of the snapshots."""
    assumed, taken = found.assumed, {fault[:2] for fault in chosen}
    everywhere = np.ones(assumed.mended.network.size, dtype=bool)
    others = possible_faults(assumed, everywhere, found.tested, snapshots=2)
    others = [fault for fault in others if fault.kind.is_calibrated and fault[:2] not in taken]
    others.sort(key=lambda fault: fault.kind.subject is Subject.METER)
    if len(others) > _MOST_CANDIDATES:
        mean = Linearised.of(found).mean()
        step = max(1, _MOST_ENTRIES // len(assumed.system.equations))
        parts = (screen(mean, others[at : at + step]) for at in range(0, len(others), step))
        order = np.argsort(-np.concatenate([each.reduction for each in parts]), kind="stable")
        others = [others[number] for number in np.sort(order[:_MOST_CANDIDATES])]
    return [*chosen, *others]


def _quadratic(grouped: Grouped, candidates: list[Fault]) -> Quadratic:
    """J as a function of the whole sizes, from its expansion around those that are assumed."""
    signatures, residual = size_signatures(grouped, candidates)
    flat = signatures[:, 0]
    residual = residual[0] + np.array([fault.size for fault in candidates]) @ flat
    return Quadratic(float(residual @ residual), flat @ residual, flat @ flat.T, grouped.freedom)


def _deviations(sized: Sized, grouped: Grouped) -> Floats:
    """They grow with any misfit that is left, in the groups' means or in the single snapshots."""
    of_means = np.sum(grouped.signatures(())[1] ** 2) / grouped.freedom
    return np.sqrt(np.nanmax([of_means, grouped.misfit, 1]) * np.diag(sized.covariance))


@np.errstate(all="ignore")
def calibrated(
    fitter: Fitter, stated: Faults, given: Snapshots, most: int, confidence: float
) -> Calibrated:
    """Choose in the linearised problem, fit the choice in full, and repeat until it stays."""
    snapshots, n_wild = _without_wild(fitter, stated, given)
    if not len(snapshots) or np.isnan(before := _misfit(fitter, stated, snapshots)):
        return Calibrated([], len(snapshots), n_wild, np.nan, np.nan)
    discrete = _switches_and_signs(fitter, stated, snapshots)
    assumed, chosen = stated + tuple(change.fault for change in discrete), Faults()
    for _ in range(_MOST_PASSES):
        snapshots, n_wild = _without_wild(fitter, assumed + chosen, given)
        found, group = fitter.fit(assumed + chosen, snapshots), load_groups(fitter, snapshots)
        variance = _constant_variance(fitter, assumed + chosen, snapshots)[1]
        candidates = _candidates(fitter, found, chosen)
        problem = _quadratic(Grouped(found, group, variance), candidates)
        own_priors = priors(candidates, scene_of(fitter, snapshots))
        selection = Selection(problem, own_priors, bounds(candidates))
        earlier = tuple(range(len(chosen)))
        choice = selection.best(earlier, most)
        sizes = selection.sizes(choice).tolist()
        chosen = tuple(candidates[n]._replace(size=s) for n, s in zip(choice, sizes, strict=True))
        if chosen:
            grouped = partial(Grouped, group=group, variance=variance, fitted=chosen)
            sized = fit_sizes(fitter, assumed, chosen, snapshots, grouped)
            chosen = sized.faults
        if choice == earlier:
            break
    changes = list(discrete)
    deviations = _deviations(sized, grouped(sized.found)) if chosen else np.zeros(0)
    quantile, leeways = ndtri((1 + confidence) / 2), selection.leeway(choice)
    for member, fault, sd, leeway in zip(choice, chosen, deviations, leeways, strict=True):
        low, high = np.clip(
            fault.size + leeway + quantile * sd * np.array([-1, 1]), *bounds([fault])
        )
        whole_sd = float(sd + np.abs(leeway).max() / 2)
        others = tuple(each for each in choice if each != member)
        evidence = np.sqrt(max(selection.misfit(others) - selection.misfit(choice), 0))
        rivals = [candidates[each] for each in selection.rivals(choice, member)]
        changes.append(
            Change(fault, low, high, evidence, rivals, selection.share(choice, member), whole_sd)
        )
    after = _misfit(fitter, assumed + chosen, snapshots)
    return Calibrated(changes, len(snapshots), n_wild, before, after)
