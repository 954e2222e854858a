"""Estimates a case's wrong parameters, and meters' gains, from the snapshots of a recording."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pydsse.arrays import Floats
from pydsse.events.calibration.grouped import Grouped, load_groups
from pydsse.events.calibration.selection import Choice, Quadratic, Selection
from pydsse.events.constants import EVENTS
from pydsse.events.fit.directions import Linearised
from pydsse.events.fit.fitter import Fitted, Fitter
from pydsse.events.fit.sizes import (
    Sized,
    bounds,
    fit_sizes,
    is_at_bound,
    priors,
    scene_of,
    size_signatures,
)
from pydsse.events.fit.tolerance import Tolerance
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.events.search.candidates import possible_faults, screen
from pydsse.events.search.explanations import Explainer
from pydsse.faults.branches import SWITCH, TAP
from pydsse.faults.kind import Fault, Faults, Subject, as_events
from pydsse.faults.meters import OFFSET, REVERSED
from pydsse.metering.meters import ANGLES

_MOST_CANDIDATES = 400
_MOST_ENTRIES = 4_000_000  # candidates × snapshots × equations that are held at once
_MOST_PASSES, _FIRST_SNAPSHOTS = 8, 48
_SWITCH_SNAPSHOTS, _MOST_SWITCHINGS = 16, 5
_ALIKE = 1.2  # misfits within this factor cannot decide between two sets of changes


class Change(NamedTuple):
    faults: Faults  # one, or the same of several channels of a device
    low: float  # the interval of its size, within its bounds
    high: float
    evidence: float  # in standard deviations
    rivals: list[Faults]
    share: float  # its probability, among itself and all that could stand in for it
    sd: float = 0.0  # of its size

    @property
    def fault(self) -> Fault:
        return self.faults[0]


class Calibrated(NamedTuple):
    changes: list[Change]
    n_snapshots: int  # those that were used
    n_wild: int  # readings that were left out
    misfit_before: float  # J over its degrees of freedom; NaN if there are none
    misfit_after: float
    impossible: Faults = ()  # would have fitted only beyond their bounds, and were not changed
    unchecked: Faults = ()  # taps that no meter sees, each with its likely error as the size


def faults_of(changes: list[Change]) -> Faults:
    return tuple(fault for change in changes for fault in change.faults)


def _evenly(snapshots: Snapshots, most: int) -> Snapshots:
    """At most so many, spread over them all."""
    return snapshots[:: -(-len(snapshots) // most)]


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


def _switches_and_signs(
    fitter: Fitter, assumed: Faults, snapshots: Snapshots, quantile: float
) -> list[list[Change]]:
    """Switches, signs and phases, which no linear fit reaches, and the angles of a whole PMU.

    Changes that only make sense together, as those of a load transfer, share a list.
    """
    few, findings = _evenly(snapshots, _SWITCH_SNAPSHOTS), list[list[Change]]()
    for _ in range(_MOST_SWITCHINGS):
        own = assumed + faults_of(list(chain(*findings)))
        worst = int(np.abs(fitter.fit(own, few).normalised.sum(axis=0)).argmax())
        allowed = Tolerance(fitter, own, few).allowed(_constant_variance(fitter, own, few)[0])
        explainer = Explainer(fitter, own, allowed, np.zeros(len(fitter.meters), dtype=bool))
        ranking = explainer.rank(worst, EVENTS.switch_log_odds)
        if not ranking or ranking.best.log_odds < EVENTS.switch_log_odds:
            break
        faults, evidence = ranking.best.faults, float(np.sqrt(ranking.best.reductions.sum()))
        kind, size = faults[0].kind, faults[0].size
        is_turned = kind == OFFSET and len(faults) > 1
        if not (kind in (SWITCH, REVERSED) or kind.subject is Subject.WIRING or is_turned):
            break
        rivals, half = (
            [each.faults for each in ranking.rivals],
            is_turned * quantile * abs(size) / evidence,
        )
        findings.append(
            [
                Change(
                    each, each[0].size - half, each[0].size + half, evidence, rivals, ranking.share
                )
                for each in as_events(faults)
            ]
        )
    return findings


def _candidates(fitter: Fitter, found: Fitted, chosen: Faults, impossible: Faults) -> list[Fault]:
    """The chosen faults, and then the others that look likeliest on the mean of the snapshots."""
    assumed, taken = found.assumed, {fault[:2] for fault in chosen + impossible}
    everywhere = np.ones(assumed.mended.network.size, dtype=bool)
    others = possible_faults(assumed, everywhere, found.tested, snapshots=2)
    others = [fault for fault in others if fault.kind.is_calibrated and fault[:2] not in taken]
    is_angle = fitter.meters.are(*ANGLES)
    others = [fault for fault in others if fault.kind != OFFSET or is_angle[fault.which]]
    others.sort(key=lambda fault: fault.kind.subject is Subject.METER)
    if len(others) > _MOST_CANDIDATES:
        mean = Linearised.of(found).mean()
        step = max(1, _MOST_ENTRIES // len(assumed.system.equations))
        parts = (screen(mean, others[at : at + step]) for at in range(0, len(others), step))
        reduction = np.concatenate([each.reduction for each in parts])
        # A tap that is as wrong as most others shows no misfit until those are mended.
        is_tap = np.array(
            [f.kind == TAP and fitter.network.is_transformer[f.which] for f in others]
        )
        order = np.lexsort((-reduction, ~is_tap | (is_tap.sum() > _MOST_CANDIDATES / 2)))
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
    return np.sqrt(np.fmax(grouped.misfit, 1) * np.diag(sized.covariance))


def _sized_changes(
    selection: Selection,
    choice: Choice,
    candidates: list[Fault],
    sized: Faults,
    sds: Floats,
    quantile: float,
) -> Iterator[Change]:
    for member, fault, sd, leeway in zip(choice, sized, sds, selection.leeway(choice), strict=True):
        ends = np.clip(fault.size + leeway + quantile * sd * np.array([-1, 1]), *bounds([fault]))
        others = tuple(each for each in choice if each != member)
        evidence = np.sqrt(max(selection.misfit(others) - selection.misfit(choice), 0))
        rivals: list[Faults] = [(candidates[each],) for each in selection.rivals(choice, member)]
        share, whole_sd = selection.share(choice, member), float(sd + np.abs(leeway).max() / 2)
        yield Change((fault,), ends[0], ends[1], evidence, rivals, share, whole_sd)


def _parameters(
    fitter: Fitter, assumed: Faults, given: Snapshots, most: int, quantile: float
) -> Calibrated:
    """Choose in the linearised problem, fit the choice in full, and repeat until it stays.

    The first choice is made on a few snapshots, since a gross misfit makes each slow to fit. It
    also spoils the linear problem. So if that choice does not fit, every tap is fitted instead, and
    the next is made from there.
    """
    part, chosen, impossible = _evenly(given, _FIRST_SNAPSHOTS), Faults(), Faults()
    for remaining in reversed(range(_MOST_PASSES)):
        snapshots, n_wild = _without_wild(fitter, assumed + chosen, part)
        found, group = fitter.fit(assumed + chosen, snapshots), load_groups(fitter, snapshots)
        variance = _constant_variance(fitter, assumed + chosen, snapshots)[1]
        candidates = _candidates(fitter, found, chosen, impossible)
        problem = _quadratic(Grouped(found, group, variance), candidates)
        own_priors = priors(candidates, scene_of(fitter, snapshots))
        selection = Selection(problem, own_priors, bounds(candidates))
        earlier = tuple(range(len(chosen)))
        choice = selection.best(earlier, most)
        if remaining == _MOST_PASSES - 1 and not selection.fits(choice):
            choice = selection.taps or choice
        sizes = selection.sizes(choice).tolist()
        chosen = tuple(candidates[n]._replace(size=s) for n, s in zip(choice, sizes, strict=True))
        if chosen:
            grouped = partial(Grouped, group=group, variance=variance, fitted=chosen)
            sized = fit_sizes(fitter, assumed, chosen, snapshots, grouped)
            chosen = sized.faults
        if remaining and (beyond := tuple(filter(is_at_bound, chosen))):
            impossible, chosen = impossible + beyond, tuple(f for f in chosen if f not in beyond)
        elif choice == earlier and len(part) == len(given):
            break
        part = given
    sds = _deviations(sized, grouped(sized.found)) if chosen else np.zeros(0)
    impossible += tuple(filter(is_at_bound, chosen))
    every = _sized_changes(selection, choice, candidates, chosen, sds, quantile)
    changes = [each for each in every if each.fault not in impossible]
    after = _misfit(fitter, assumed + faults_of(changes), snapshots)
    unseen, usual_error = selection.unchecked_taps(choice)
    unchecked = tuple(candidates[each]._replace(size=usual_error) for each in unseen)
    return Calibrated(changes, len(snapshots), n_wild, np.nan, after, impossible, unchecked)


def _is_better(one: Calibrated, other: Calibrated) -> bool:
    """Whether it fits clearly better with no more changes, or about as well with fewer."""
    ratio = max(one.misfit_after, 1) / max(other.misfit_after, 1)
    spared = len(other.changes) - len(one.changes)
    return (spared >= 0 and ratio < 1 / _ALIKE) or (spared > 0 and ratio < _ALIKE)


@np.errstate(all="ignore")
def calibrated(
    fitter: Fitter, stated: Faults, given: Snapshots, most: int, confidence: float
) -> Calibrated:
    """Switches, signs and phases come first, and then the parameters.

    One of the first may only have relieved the misfit of wrong parameters. So if there are such
    parameters, the calibration is also tried without it.
    """
    snapshots, n_wild = _without_wild(fitter, stated, _evenly(given, _FIRST_SNAPSHOTS))
    if not len(snapshots) or np.isnan(before := _misfit(fitter, stated, snapshots)):
        return Calibrated([], len(snapshots), n_wild, np.nan, np.nan)
    quantile = float(ndtri((1 + confidence) / 2))

    def beside(discrete: list[Change]) -> Calibrated:
        own = _parameters(fitter, stated + faults_of(discrete), given, most, quantile)
        return own._replace(changes=discrete + own.changes, misfit_before=before)

    findings = _switches_and_signs(fitter, stated, snapshots, quantile)
    best = beside(kept := list(chain(*findings)))
    for finding in findings[::-1]:
        fewer = [each for each in kept if each not in finding]
        if len(best.changes) > len(kept) and _is_better(other := beside(fewer), best):
            best, kept = other, fewer
    return best
