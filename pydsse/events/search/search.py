"""Explains the shifted residuals of the recent rounds by as few faults as will do."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats
from pydsse.events.constants import EVENTS
from pydsse.events.fit.fitter import Fitter
from pydsse.events.fit.sizes import fit_sizes, typical_readings
from pydsse.events.fit.tolerance import Allowed, Tolerance
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.events.search.evidence import (
    Background,
    Round,
    best_snapshots,
    dispersion,
    refitted,
    shifts,
)
from pydsse.events.search.explanations import Explainer, Ranking
from pydsse.faults.branches import IMPEDANCE, SWITCH
from pydsse.faults.injections import CONDUCTANCE
from pydsse.faults.kind import Faults, Subject, as_handled
from pydsse.faults.meters import GAIN, OFFSET, SPIKE


class Finding(NamedTuple):
    ranking: Ranking
    faults: Faults
    allowed: Allowed  # the snapshots since its onset
    meter: int  # whose residuals led to it
    spiked: int  # a meter whose spikes were the first sign of it, or −1
    is_step: bool = False  # the rounds before it did not have it

    @property
    def snapshots(self) -> Snapshots:
        return self.allowed.snapshots

    @property
    def reduction(self) -> float:
        return float(self.ranking.best.reductions.sum())


class Outcome(NamedTuple):
    findings: list[Finding]
    rounds: list[Round]  # with the findings taken into account; a lasting one drops earlier rounds
    undecided: bool  # a fault is likely, and more rounds should tell which
    is_diffuse: bool  # faults were found, but explain too little of the misfit to be believed
    is_tolerable: bool = False  # the last shift was of an error within its tolerance


def _lasts(reductions: Floats, least: float, is_simultaneous: bool) -> bool:
    """Whether the evidence stands with its strongest round cut down to the next."""
    ordered = np.sort(reductions)
    if len(ordered) == 2 and not is_simultaneous:
        return bool(ordered[0] >= max(EVENTS.gross_in_two**2, least))
    return len(ordered) == 1 or ordered[:-1].sum() + ordered[-2] >= 2 * least


def _without_outliers(snapshots: Snapshots, misfit: Floats) -> Snapshots:
    """A pulse of load between two reports spoils a round, and would decide between the causes."""
    usual = np.median(misfit)
    is_outlier = ~snapshots.simultaneous & (misfit > usual + max(4 * np.sqrt(2 * usual), usual / 2))
    return snapshots[~is_outlier] if len(snapshots) > 2 else snapshots


def _is_tangled(findings: list[Finding]) -> bool:
    """Whether these are too many for a snapshot's redundancy to be told apart one at a time."""
    freedom = findings[0].ranking.freedom / len(findings[0].ranking.best.reductions)
    return len(findings) > max(1, freedom // EVENTS.freedom_for_each)


def _with_doubtful_switches(findings: list[Finding]) -> list[Finding]:
    """A switch changes so much that it may relieve a misfit with quite other causes.

    So it is no more than a guess unless these findings leave little of that misfit.
    """
    if not findings:
        return findings
    first, last = findings[0].ranking, findings[-1].ranking
    left = (last.misfit - findings[-1].reduction) / max(last.freedom, 1)
    if left < max(EVENTS.misfit_square, EVENTS.left_share * first.misfit / max(first.freedom, 1)):
        return findings
    return [
        each._replace(ranking=each.ranking._replace(share=0.0))
        if each.faults[0].kind == SWITCH
        else each
        for each in findings
    ]


def _is_sudden(rounds: list[Round], count: int, meter: int) -> bool:
    """Whether a meter's residual in the last so many rounds is not the one that it had before."""
    own = np.array([each.normalised[meter] for each in rounds])
    if len(before := own[:-count]) < EVENTS.rounds_before:
        return False
    return bool(abs(own[-count:].mean() - before.mean()) > EVENTS.sudden_share * abs(before.mean()))


class Evidence(NamedTuple):
    rounds: list[Round]
    background: Background
    frozen: Bools  # the meters that keep repeating a value
    is_unexplained: bool  # a misfit without a cause is under way
    movers: Faults  # the last step of each parameter that has been seen to move


class Search:
    """A fault needs the log odds `threshold`. At most `most` are named at one time."""

    def __init__(
        self, fitter: Fitter, assumed: Faults, evidence: Evidence, threshold: float, most: int
    ) -> None:
        self._fitter, self._assumed, self._threshold, self._most = fitter, assumed, threshold, most
        self._rounds, self._background, self._frozen, self._is_unexplained, self._movers = evidence
        self._is_tolerable = False

    def _with(self, findings: list[Finding]) -> Faults:
        lasting = (f for each in findings for f in each.faults if f.kind != SPIKE)
        return self._assumed + as_handled(lasting)

    def _beside(self, findings: list[Finding]) -> Faults:
        """The same for snapshots that were taken before the spikes among them were known."""
        return self._assumed + as_handled(fault for each in findings for fault in each.faults)

    def run(self, meter: int) -> Outcome:
        """Begin with the shift of one meter's residuals."""
        findings: list[Finding] = []
        rounds, least, undecided = self._rounds, self._threshold - EVENTS.trigger_margin, False
        shifted = shifts(rounds, self._background, least)
        while shifted.log_likelihood[meter] and len(findings) < self._most:
            finding = self._next(self._with(findings), rounds, meter, shifted.rounds[meter])
            undecided = finding is not None and not self._is_decided(finding)
            if finding is None or undecided:
                break
            if _is_tangled([*findings, finding]):
                return Outcome([], self._rounds, False, False)
            findings = self._resized([*findings, finding])
            rounds = self._after(findings)
            shifted = shifts(rounds, self._background, least)
            meter = int(shifted.log_likelihood.argmax())
        worth = np.cumsum([0, *map(self._against_noise, findings)]).argmax()
        kept = [each for each in findings[:worth] if self._stands_out(each, rounds)]
        is_diffuse = len(kept) < len(findings)
        if len(kept) > 1:
            kept = self._resized(self._reconsidered(kept))
        if is_diffuse or len(findings) > 1:
            rounds = self._after(kept)
        kept = _with_doubtful_switches(kept)
        return Outcome(kept, rounds, undecided and not is_diffuse, is_diffuse, self._is_tolerable)

    def _reconsidered(self, findings: list[Finding]) -> list[Finding]:
        """Each was chosen while later ones still spoilt the fit. Choose again, given the others."""
        done: list[Finding] = []
        for number, finding in enumerate(findings):
            others = done + findings[number + 1 :]
            if (
                finding.faults[0].kind.subject is Subject.METER
                and finding.ranking.share >= EVENTS.probable
            ):
                done.append(finding)
            elif again := self._ranked(self._beside(others), finding.allowed, finding.meter):
                done.append(finding._replace(ranking=again, faults=again.best.faults))
        return done

    def _ranked(self, assumed: Faults, allowed: Allowed, meter: int) -> Ranking | None:
        scatter = self._background.scatter.of(self._rounds)
        factor = max(scatter[meter], np.quantile(scatter, EVENTS.scatter_quantile))
        snapshots = replace(allowed.snapshots, variance=factor * allowed.snapshots.variance)
        snapshots = _without_outliers(snapshots, self._fitter.fit(assumed, snapshots).misfit)
        explainer = Explainer(
            self._fitter, assumed, allowed._replace(snapshots=snapshots), self._frozen, self._movers
        )
        ranking = explainer.rank(meter, self._threshold - EVENTS.trigger_margin)
        if ranking is None or ranking.best.log_odds < self._threshold:
            return None
        lasts = _lasts(ranking.best.reductions, self._threshold, bool(snapshots.simultaneous.all()))
        return ranking if lasts else None

    def _allowed(
        self, assumed: Faults, rounds: list[Round], count: int, meter: int, spikes: bool = False
    ) -> Allowed:
        """A meter's snapshots of the last so many rounds, less what earlier ones show to last."""
        has_before = len(rounds) - count >= EVENTS.rounds_before
        before = best_snapshots(rounds[:-count], meter) if has_before else None
        tolerance = Tolerance(self._fitter, assumed, best_snapshots(rounds[-count:], meter, spikes))
        return tolerance.allowed(
            self._background.allowance.share, before, self._background.standing
        )

    def _is_within_tolerance(self, finding: Finding, is_sudden: bool) -> bool:
        fault, snapshots = finding.faults[0], finding.snapshots
        if fault.cause == IMPEDANCE.cause:
            return not is_sudden and abs(fault.size) < EVENTS.tolerance * self._fitter.impedance_sd
        if fault.kind not in (GAIN, OFFSET):
            return False
        error = fault.size * (typical_readings(snapshots)[fault.which] if fault.kind == GAIN else 1)
        limit = EVENTS.within_accuracy if is_sudden else EVENTS.tolerance
        return bool(error**2 < limit**2 * snapshots.noise[-1, fault.which])

    def _next(self, assumed: Faults, rounds: list[Round], meter: int, count: int) -> Finding | None:
        """A shift that is not sudden was there before, so earlier rounds are no measure of it."""
        is_sudden, is_early = (
            _is_sudden(rounds, count, meter),
            len(rounds) - count < EVENTS.rounds_before,
        )
        finding = self._likeliest(
            assumed, rounds, meter, count if is_sudden or is_early else len(rounds)
        )
        if finding and self._is_within_tolerance(finding, is_sudden):
            self._is_tolerable = not is_sudden
            return None
        is_step = (is_sudden or is_early) and len(rounds) - count >= EVENTS.rounds_before_step
        return finding and finding._replace(is_step=is_step)

    def _likeliest(
        self, assumed: Faults, rounds: list[Round], meter: int, count: int
    ) -> Finding | None:
        allowed = self._allowed(assumed, rounds, count, meter)
        if not (ranking := self._ranked(assumed, allowed, meter)):
            return None
        fault = ranking.best.faults[0]
        if fault.kind.subject is not Subject.METER:
            return Finding(ranking, ranking.best.faults, allowed, meter, -1)
        if fault.which != meter and not allowed.snapshots.simultaneous.all():
            # A meter is convicted only on the snapshots that suit it, and by its own scatter.
            allowed = self._allowed(assumed, rounds, count, fault.which)
            if not (ranking := self._ranked(assumed, allowed, fault.which)):
                return None
        recent = [each.spiked[fault.which] for each in rounds[-count - EVENTS.recent_spike :]]
        if any(recent):
            since = len(recent) - recent.index(True)
            longer = self._allowed(assumed, rounds, since, fault.which, spikes=True)
            if lasting := self._ranked(assumed, longer, fault.which):
                return Finding(lasting, lasting.best.faults, longer, meter, fault.which)
        return Finding(ranking, ranking.best.faults, allowed, meter, -1)

    def _is_decided(self, finding: Finding) -> bool:
        """A spike or a lone snapshot cannot wait for more, nor a shift as old as the memory.

        A switch needs overwhelming odds. It has no size whose odd value would give a mistake away.
        """
        ranking, count = finding.ranking, len(finding.snapshots)
        is_overwhelming = ranking.best.log_odds >= EVENTS.overwhelming * self._threshold
        if count == 1 and (len(self._rounds) == 1 or finding.faults[0].kind == SPIKE):
            return True
        return (is_overwhelming or finding.faults[0].kind != SWITCH) and (
            ranking.share >= EVENTS.probable
            or (is_overwhelming and count >= EVENTS.rounds_of_doubt)
            or count == self._fitter.memory
        )

    def _resized(self, findings: list[Finding]) -> list[Finding]:
        """Parameters that were found one after another, fitted together on the last's snapshots."""
        fitted = [n for n, each in enumerate(findings) if each.faults[0].kind.is_parameter]
        fitted = [n for n in fitted if findings[n].faults[0].kind != CONDUCTANCE]
        fitted = [n for n in fitted if len(findings[n].faults) == 1]
        if len(findings) < 2 or not fitted:
            return findings
        others = self._beside([each for n, each in enumerate(findings) if n not in fitted])
        faults = tuple(findings[n].faults[0] for n in fitted)
        snapshots = min((each.snapshots for each in findings), key=len)
        if len(snapshots) < max(len(findings[n].snapshots) for n in fitted):
            return findings
        sized = dict(
            zip(fitted, fit_sizes(self._fitter, others, faults, snapshots).faults, strict=True)
        )
        return [f._replace(faults=(sized[n],)) if n in sized else f for n, f in enumerate(findings)]

    def _after(self, findings: list[Finding]) -> list[Round]:
        """The rounds as they stand with these findings."""
        rounds = self._rounds
        if not findings:
            return rounds
        spiked = rounds[-1].spiked.copy()
        spiked[[each.faults[0].which for each in findings if each.faults[0].kind == SPIKE]] = True
        rounds = [*rounds[:-1], replace(rounds[-1], spiked=spiked)]
        lasting = [len(each.snapshots) for each in findings if each.faults[0].kind != SPIKE]
        if not lasting:
            return rounds[:-1] + refitted(self._fitter, self._assumed, rounds[-1:])
        return refitted(self._fitter, self._with(findings), rounds[-min(lasting) :])

    def _against_noise(self, finding: Finding) -> float:
        """Its log odds over the threshold, if all meters may instead be noisier than they claim."""
        ranking = finding.ranking
        freedom, price = max(ranking.freedom, 1), self._threshold * (not self._is_unexplained)

        def cost(misfit: float) -> float:
            noisy = freedom / 2 * (1 + np.log(max(misfit / freedom, 1))) + price
            return float(min(misfit / 2, noisy))

        gain = cost(ranking.misfit) - cost(ranking.misfit - finding.reduction)
        return ranking.best.log_odds - finding.reduction / 2 + gain - self._threshold

    def _stands_out(self, finding: Finding, rounds: list[Round]) -> bool:
        """Whether its evidence suffices against the misfit that is left in these rounds."""
        scaled = finding.reduction / dispersion(
            rounds[-len(finding.snapshots) :], self._background.allowance
        )
        return bool(scaled >= 2 * (self._threshold - EVENTS.trigger_margin))
