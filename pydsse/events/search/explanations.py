"""Which one fault explains some snapshots best, and which others would do as well."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pydsse.arrays import Bools, Floats, Ints
from pydsse.events.fit.directions import Linearised
from pydsse.events.fit.fitter import Fitter
from pydsse.events.fit.sizes import bounds, fit_sizes, priors, typical_readings
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.events.search.candidates import meter_faults, neighbourhood, network_faults, screen
from pydsse.events.search.phases import PhaseSearch
from pydsse.events.search.switches import closings, openings
from pydsse.faults.kind import (
    IMPEDANCES,
    OF_METER,
    OF_NODE,
    PARAMETERS,
    Fault,
    FaultPrior,
    Faults,
    H,
    as_handled,
)
from pydsse.metering.meters import POWERS, Kind

#: Causes whose odds are within this factor of the best one's cannot be told apart from it.
RIVAL_LOG_ODDS = np.log(20)
_SHORTLIST = 12
#: A fault is fitted in full if its screened log odds are within this much, and this share, of the
#: best. The share allows for the error of linearising a gross fault.
_SCREEN_MARGIN, _SCREEN_SHARE = 8.0, 0.2
_TIE_SHARE = 0.25  # of the best reduction of J, which a tie's screening must reach
#: Unless readings are simultaneous, a restless load can look like a varying error of so many σ.
_LEAST_VARYING = 5.0
_LOG_ODDS_REVERSED, _LOG_ODDS_EACH_SWITCH = np.log(0.1), np.log(0.5)
#: Exchanged loads and their exchanged meters look alike. The records are wrong more often.
_LOG_ODDS_MOVED = {H.METER_PHASE: np.log(0.1)} | dict.fromkeys(
    (H.LOAD_PHASE, H.BRANCH_PHASE), np.log(0.3)
)
_LOG_ODDS_FROZEN = np.log(100)  # what it adds that a meter repeats its value
#: A parameter that was found wrong before may well be wrong again, or off by this share still.
_ODDS_AGAIN, _STILL_OFF = 30.0, 0.03


class Explanation(NamedTuple):
    faults: Faults  # one fault, or those of one change of topology or of phases
    log_odds: float  # against nothing being wrong
    reductions: Floats  # of each snapshot's J

    @property
    def element(self) -> tuple[object, ...]:
        """Explanations that agree in this are forms of one event."""
        first = self.faults[0]
        if first.cause in ("switch", "phase"):
            return tuple(fault[: 2 if fault.kind == H.SHIFTED else 3] for fault in self.faults)
        return "meter" if first.kind in OF_METER else first.cause, first.which


class Ranking(NamedTuple):
    best: Explanation
    rivals: list[Explanation]  # the likeliest first
    share: float  # the probability of the best, given that one of all those tried is right
    cause_share: float  # the same for all that have its cause
    misfit: float  # J of all the snapshots before it, and its degrees of freedom
    freedom: float


class Explainer:
    """Weighs the faults around one meter, on top of those that are `assumed`."""

    def __init__(
        self, fitter: Fitter, assumed: Faults, snapshots: Snapshots, frozen: Bools
    ) -> None:
        found = fitter.fit(assumed, snapshots)
        if not (solved := np.isfinite(found.misfit)).all() and solved.any():
            snapshots = snapshots[solved]
            found = fitter.fit(assumed, snapshots)
        self._fitter, self._assumed, self._snapshots = fitter, assumed, snapshots
        self._found, self._frozen = found, frozen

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
            if each.faults[0].kind not in (H.CONDUCTANCE, H.INJECTION)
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
        alike = [each.faults[0].cause == best.faults[0].cause for each in others]
        rivals = [each for each in others if each.log_odds > best.log_odds - RIVAL_LOG_ODDS]
        total, before = 1 + odds.sum(), (self._found.misfit.sum(), self._found.redundancy.sum())
        return Ranking(best, rivals, 1 / total, (1 + odds[alike].sum()) / total, *before)

    def _nodes_of_repeating_meters(self) -> Ints:
        """Where a meter of P repeats itself and most others do not, a misfit is that meter's."""
        meters, value = self._fitter.meters, self._snapshots.value
        repeats = np.isclose(value[-1], value[-2:][0], rtol=1e-12, atol=0)
        is_stuck = self._frozen | (repeats & (repeats.mean() < 0.5))
        return meters.node[is_stuck & meters.are(Kind.P_INJ)]

    def _candidates(self, mean: Linearised, meter: int) -> list[Fault]:
        assumed, mended = self._found.assumed, self._found.assumed.mended
        near = neighbourhood(mean, mended.node_of[self._fitter.meters.node[meter]])
        kinds = (H.SPIKE,) if len(self._snapshots) == 1 else (H.GAIN, H.OFFSET)
        of_meters = meter_faults(assumed, self._found.tested & near[mended.meters.node], kinds)
        return [*of_meters, *network_faults(assumed, near)]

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
            members = [index[kind, n] for kind in OF_NODE for n in ends if (kind, n) in index]
            return screened.joint_reduction(np.array(members)) if members else 0.0

        needed = max(2 * least, _TIE_SHARE * screened.reduction.max())
        voltage = mean.nodes[0, : mended.network.size]
        yield from map(self._switched, closings(mended, voltage, tie_reduction, needed))
        if (best := log_odds.max()) < least:
            return
        order = np.argsort(-log_odds, kind="stable")[:_SHORTLIST]
        if mended.network.has_phases:
            phases = PhaseSearch(
                self._fitter, self._assumed, self._snapshots, mean, faults, screened
            )
            suspects = [meter, *(faults[n].which for n in order if faults[n].kind in OF_METER)]
            yield from map(self._switched, phases.rewirings(suspects, needed))
            yield from (self._varying(pair, 4) for pair in phases.shifts(needed))
        margin = _SCREEN_MARGIN + _SCREEN_SHARE * abs(best)
        shortlist = [faults[number] for number in order if log_odds[number] > best - margin]
        yield from map(self._sized, shortlist)
        sizes = {fault[:2]: float(s) for fault, s in zip(faults, screened.size, strict=True)}
        yield from self._other_forms(shortlist, sizes)
        weakened = [f.which for f in shortlist if f.kind in IMPEDANCES and f.size > 0]
        closed = [fault.which for fault in self._assumed if fault.kind == H.SWITCH]
        yield from map(self._switched, openings(mended, weakened + closed))

    def _log_priors(self, faults: list[Fault], sd: Floats) -> Floats:
        known = {fault[:2]: abs(fault.size) for fault in self._assumed if fault.kind in PARAMETERS}
        own = [
            FaultPrior(_ODDS_AGAIN, _STILL_OFF * known[f[:2]], p.scale) if f[:2] in known else p
            for f, p in zip(faults, priors(self._fitter, faults, self._snapshots), strict=True)
        ]
        return np.array([p.log_odds(f.size, s) for f, p, s in zip(faults, own, sd, strict=True)])

    def _reductions(self, faults: Faults) -> Floats:
        return self._found.misfit - self._fitter.fit(self._assumed + faults, self._snapshots).misfit

    def _switched(self, faults: Faults) -> Explanation:
        reductions = self._reductions(faults)
        log_prior = _LOG_ODDS_MOVED.get(H(faults[0].kind), _LOG_ODDS_EACH_SWITCH * len(faults))
        return Explanation(faults, reductions.sum() / 2 + log_prior, reductions)

    def _sized(self, fault: Fault) -> Explanation:
        sized = fit_sizes(self._fitter, self._assumed, (fault,), self._snapshots)
        reductions = self._found.misfit - sized.found.misfit
        log_prior = self._log_priors(list(sized.faults), np.sqrt(sized.covariance[0]))[0]
        if fault.kind == H.CONDUCTANCE and np.isinf(self._reductions(as_handled([fault]))).any():
            log_prior = -np.inf  # the meters could not follow such an injection
        return Explanation(sized.faults, reductions.sum() / 2 + log_prior, reductions)

    def _other_forms(
        self, shortlist: list[Fault], sizes: dict[tuple[int, int], float]
    ) -> Iterator[Explanation]:
        """A meter may also be reversed, stuck or erratic, and an injection may vary."""
        reading = typical_readings(self._snapshots)
        for meter in dict.fromkeys(f.which for f in shortlist if f.kind in OF_METER):
            if self._fitter.meters.kind[meter] in POWERS:
                reversal = (Fault(H.REVERSED, meter, -2.0),)
                reductions = self._reductions(reversal)
                yield Explanation(reversal, reductions.sum() / 2 + _LOG_ODDS_REVERSED, reductions)
            error = sizes.get((H.OFFSET, meter), sizes.get((H.SPIKE, meter)))
            error = sizes[H.GAIN, meter] * reading[meter] if error is None else error
            if self._frozen[meter]:
                stuck = self._varying((Fault(H.STUCK, meter, error),), 1)
                yield stuck._replace(log_odds=stuck.log_odds + _LOG_ODDS_FROZEN)
            elif len(self._snapshots) > 1:
                yield self._varying((Fault(H.ERRATIC, meter, error),), 1)
        for node in dict.fromkeys(f.which for f in shortlist if f.kind in OF_NODE):
            power = sizes[H.CONDUCTANCE, node], sizes[H.SUSCEPTANCE, node]
            yield self._varying((Fault(H.INJECTION, node, *power),), 2)

    def _varying(self, faults: Faults, quantities: int) -> Explanation:
        """The odds of an error that is drawn anew for each snapshot, with a fitted variance."""
        fault, count = faults[0], quantities * len(self._snapshots)
        reductions = self._reductions(as_handled(faults) if fault.kind == H.SHIFTED else faults)
        ratio = np.maximum(reductions.sum() / count, 1) if np.isfinite(reductions.sum()) else np.nan
        size = float(np.hypot(fault.size, fault.reactive))
        log_prior = priors(self._fitter, [fault], self._snapshots)[0].log_odds(size, size / 2)
        log_odds = count * (ratio - 1 - np.log(ratio)) / 2 + log_prior
        is_timed = self._snapshots.simultaneous.all() or fault.kind == H.STUCK
        if not is_timed and np.median(reductions) < quantities * _LEAST_VARYING**2:
            log_odds = -np.inf
        return Explanation(faults, float(log_odds), reductions)
