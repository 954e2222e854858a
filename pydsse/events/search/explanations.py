"""Which one fault explains some snapshots best, and which others would do as well."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pydsse.arrays import Bools, Floats, Ints
from pydsse.events.constants import EVENTS
from pydsse.events.fit.directions import Linearised
from pydsse.events.fit.fitter import Fitted, Fitter
from pydsse.events.fit.sizes import bounds, fit_sizes, is_at_bound, priors, scene_of
from pydsse.events.fit.tolerance import Allowed, unexplained_misfit
from pydsse.events.search.candidates import SHUNTS, neighbourhood, possible_faults, screen
from pydsse.events.search.groups import fault_groups
from pydsse.events.search.phases import PhaseSearch
from pydsse.events.search.switches import closings, openings
from pydsse.faults.branches import IMPEDANCE, SWITCH
from pydsse.faults.injections import CONDUCTANCE, INJECTION
from pydsse.faults.kind import Fault, FaultKind, FaultPrior, Faults, Subject, as_handled
from pydsse.faults.meters import REVERSED, STUCK
from pydsse.faults.phases import SHIFTED
from pydsse.faults.registry import KINDS
from pydsse.metering.meters import Kind


class Explanation(NamedTuple):
    faults: Faults  # one fault, or those of one device, one shunt or one change of topology
    log_odds: float  # against nothing being wrong
    reductions: Floats  # of each snapshot's J

    @property
    def element(self) -> tuple[object, ...]:
        """Explanations that agree in this are forms of one event."""
        first = self.faults[0]
        if first.kind == SWITCH or first.kind.subject is Subject.WIRING:
            return self.faults
        if first.kind == SHIFTED:
            return tuple(fault[:2] for fault in self.faults)
        return "meter" if first.kind.subject is Subject.METER else first.cause, first.which


class Ranking(NamedTuple):
    best: Explanation
    rivals: list[Explanation]  # the likeliest first
    share: float  # the probability of the best or its like, if one of all those tried is right
    misfit: float  # J of all the snapshots before it, and its degrees of freedom
    freedom: float


class Explainer:
    """Weighs the faults around one meter, on top of those that are `assumed`.

    Where the impedances' errors matter, their rough variances serve to screen and size the faults.
    Each fault is then judged by the misfit that no such errors could explain.
    """

    def __init__(
        self, fitter: Fitter, assumed: Faults, allowed: Allowed, frozen: Bools, movers: Faults = ()
    ) -> None:
        """`movers` have the last step of each parameter that has been seen to move."""
        self._movers = movers
        self._exact, snapshots = (
            allowed.snapshots if allowed.of_network is not None else None,
            allowed.snapshots,
        )
        if allowed.of_network is not None:
            snapshots = replace(snapshots, variance=snapshots.variance + allowed.of_network)
        found = fitter.fit(assumed, snapshots)
        if not (solved := np.isfinite(found.misfit)).all() and solved.any():
            snapshots, self._exact = snapshots[solved], self._exact and self._exact[solved]
            found = fitter.fit(assumed, snapshots)
        self._fitter, self._assumed, self._snapshots = fitter, assumed, snapshots
        self._found, self._scene = found, scene_of(fitter, snapshots, frozen)
        self._before = self._misfit((), found)

    def _misfit(self, faults: Faults, found: Fitted | None = None) -> Floats:
        """J of each snapshot with these further faults. `found` is their fit, if there is one."""
        if self._exact:
            return unexplained_misfit(self._fitter.fit(self._assumed + faults, self._exact))
        return (found or self._fitter.fit(self._assumed + faults, self._snapshots)).misfit

    @np.errstate(all="ignore")
    def rank(self, meter: int, least_log_odds: float) -> Ranking | None:
        """None if no fault comes near those odds."""
        if not np.isfinite(self._found.misfit).all():
            return None
        tried = [e for e in self._explanations(meter, least_log_odds) if np.isfinite(e.log_odds)]
        doubted = self._nodes_of_repeating_meters()
        tried = [
            each
            for each in tried
            if each.faults[0].kind not in (CONDUCTANCE, INJECTION)
            or each.faults[0].which not in doubted
        ]
        if not tried:
            return None
        forms = defaultdict(list)
        for each in sorted(tried, key=lambda each: -each.log_odds):
            forms[each.element].append(each)
        merged = [
            own[0]._replace(log_odds=float(logsumexp([each.log_odds for each in own])))
            for own in forms.values()
        ]
        best, *others = sorted(merged, key=lambda each: -each.log_odds)
        odds = np.exp([each.log_odds - best.log_odds for each in others])
        rivals = [
            each for each in others if each.log_odds > best.log_odds - np.log(EVENTS.rival_odds)
        ]
        alike = sum(
            own for own, each in zip(odds, others, strict=True) if self._is_alike(best, each)
        )
        before = self._before.sum(), self._found.redundancy.sum()
        return Ranking(best, rivals, (1 + alike) / (1 + odds.sum()), *before)

    def _is_alike(self, best: Explanation, other: Explanation) -> bool:
        """An injection's meter that is off, and power that passes it by, are treated the same."""
        meter, power = sorted(
            (best.faults[0], other.faults[0]), key=lambda f: f.cause == "injection"
        )
        return bool(
            meter.cause == "bias"
            and power.kind in (CONDUCTANCE, INJECTION)
            and meter.which in INJECTION.left_out(power, self._fitter.meters)
        )

    def _nodes_of_repeating_meters(self) -> Ints:
        """Where a meter of P repeats itself and most others do not, a misfit is that meter's."""
        meters, value = self._fitter.meters, self._snapshots.value
        repeats = np.isclose(value[-1], value[-2:][0], rtol=1e-12, atol=0)
        is_stuck = self._scene.is_frozen | (repeats & (repeats.mean() < 0.5))
        return meters.node[is_stuck & meters.are(Kind.P_INJ)]

    def _candidates(self, mean: Linearised, meter: int) -> list[Fault]:
        assumed, mended = self._found.assumed, self._found.assumed.mended
        near = neighbourhood(mean, mended.node_of[self._fitter.meters.node[meter]])
        return possible_faults(assumed, near, self._found.tested, len(self._snapshots))

    def _explanations(self, meter: int, least: float) -> Iterator[Explanation]:
        mean = Linearised.of(self._found).mean()
        faults = self._candidates(mean, meter)
        screened, mended = screen(mean, faults), self._found.assumed.mended
        size = np.clip(screened.size, *bounds(faults))
        reduction = screened.reduction - ((size - screened.size) / screened.sd) ** 2
        faults = [f._replace(size=float(s)) for f, s in zip(faults, size, strict=True)]
        log_odds = np.nan_to_num(reduction / 2 + self._log_priors(faults, screened.sd), nan=-np.inf)
        index = {fault[:2]: number for number, fault in enumerate(faults)}

        def tie_reduction(tie: int) -> float:
            network, own = mended.network, mended.network.leader == tie
            ends = mended.nodes[np.append(network.from_node[own], network.to_node[own])]
            members = [index[kind, n] for kind in SHUNTS for n in ends if (kind, n) in index]
            return screened.joint_reduction(np.array(members)) if members else 0.0

        needed = max(2 * least, EVENTS.tie_share * screened.reduction.max())
        voltage = mean.nodes[0, : mended.network.size]
        yield from map(self._switched, closings(mended, voltage, tie_reduction, needed))
        if (best := log_odds.max()) < least:
            return
        order = np.argsort(-log_odds, kind="stable")[: EVENTS.shortlist]
        if mended.network.has_phases:
            phases = PhaseSearch(
                self._fitter, self._assumed, self._snapshots, mean, faults, screened
            )
            suspects = [
                meter,
                *(faults[n].which for n in order if faults[n].kind.subject is Subject.METER),
            ]
            yield from map(self._switched, phases.rewirings(suspects, needed))
            yield from map(self._varying, phases.shifts(needed))
        margin = EVENTS.screen_margin + EVENTS.screen_share * abs(best)
        shortlist = [faults[number] for number in order if log_odds[number] > best - margin]
        shortlist = [self._like_its_last_step(fault) for fault in shortlist]
        yield from (self._sized((fault,)) for fault in shortlist)
        is_used = mended.at_meters(1.0 * self._found.tested[None])[0] > 0
        yield from map(self._together, fault_groups(shortlist, self._scene, is_used))
        sizes = {fault[:2]: float(s) for fault, s in zip(faults, screened.size, strict=True)}
        yield from self._other_forms(shortlist, sizes)
        weakened = [f.which for f in shortlist if f.cause == IMPEDANCE.cause and f.size > 0]
        closed = [fault.which for fault in self._assumed if fault.kind == SWITCH]
        yield from map(self._switched, openings(mended, weakened + closed))

    def _like_its_last_step(self, fault: Fault) -> Fault:
        """That is a better first size for a mover than the screening of a gross misfit gives."""
        last = next((each for each in self._movers if each[:2] == fault[:2]), fault)
        return fault._replace(size=float(np.copysign(last.size, fault.size)))

    def _log_priors(self, faults: list[Fault], sd: Floats) -> Floats:
        known = {
            f[:2]: EVENTS.still_off * abs(f.size) for f in self._assumed if f.kind.is_parameter
        }
        known |= {fault[:2]: abs(fault.size) for fault in self._movers}
        own = [
            FaultPrior(EVENTS.odds_again, known[f[:2]], p.scale) if f[:2] in known else p
            for f, p in zip(faults, priors(faults, self._scene), strict=True)
        ]
        return np.array([p.log_odds(f.size, s) for f, p, s in zip(faults, own, sd, strict=True)])

    def _reductions(self, faults: Faults) -> Floats:
        return self._before - self._misfit(faults)

    def _switched(self, faults: Faults) -> Explanation:
        """For a change that has no size to fit."""
        reductions = self._reductions(faults)
        log_prior = faults[0].kind.discrete_log_odds(len(faults))
        return Explanation(faults, reductions.sum() / 2 + log_prior, reductions)

    def _sized(self, faults: Faults) -> Explanation:
        """For one fault, or several of one size."""
        sized = fit_sizes(self._fitter, self._assumed, faults, self._snapshots, is_one_size=True)
        reductions, first = self._before - self._misfit(sized.faults, sized.found), sized.faults[0]
        log_prior = self._log_priors([first], np.sqrt(sized.covariance[0]))[0]
        if is_at_bound(first):
            log_prior = -np.inf
        elif first.kind == CONDUCTANCE and np.isinf(self._reductions(as_handled(faults))).any():
            log_prior = -np.inf  # the meters could not follow such an injection
        return Explanation(sized.faults, reductions.sum() / 2 + log_prior, reductions)

    def _together(self, faults: Faults) -> Explanation:
        kind = faults[0].kind
        own = (
            self._varying if kind.varies else self._switched if kind == REVERSED else self._sized
        )(faults)
        return own._replace(log_odds=own.log_odds + np.log(EVENTS.odds_together))

    def _other_forms(
        self, shortlist: list[Fault], sizes: dict[tuple[FaultKind, int], float]
    ) -> Iterator[Explanation]:
        """Kinds that no screening finds: a meter may be reversed or stuck, an injection vary."""
        for subject, which in dict.fromkeys((f.kind.subject, f.which) for f in shortlist):
            kinds = [kind for kind in KINDS.values() if kind.subject is subject]
            found = {kind: sizes[kind, which] for kind in kinds if (kind, which) in sizes}
            for fault in filter(None, (kind.instead(which, found, self._scene) for kind in kinds)):
                yield (self._varying if fault.kind.varies else self._switched)((fault,))

    def _varying(self, faults: Faults) -> Explanation:
        """The odds of an error that is drawn anew for each snapshot, with a fitted variance."""
        fault, quantities = faults[0], sum(each.kind.varies for each in faults)
        reductions, count = self._reductions(as_handled(faults)), quantities * len(self._snapshots)
        ratio = np.maximum(reductions.sum() / count, 1) if np.isfinite(reductions.sum()) else np.nan
        size = float(np.hypot(fault.size, fault.reactive))
        prior = fault.kind.prior(fault.which, self._scene)
        is_vague = size > prior.vaguest * np.sqrt(np.maximum(reductions.sum(), 0))
        log_prior = -np.inf if is_vague else prior._replace(vaguest=np.inf).log_odds(size, size / 2)
        log_odds = count * (ratio - 1 - np.log(ratio)) / 2 + log_prior
        is_timed = self._snapshots.simultaneous.all() or fault.kind == STUCK
        if not is_timed and np.median(reductions) < quantities * EVENTS.least_varying**2:
            log_odds = -np.inf
        return Explanation(faults, float(log_odds), reductions)
