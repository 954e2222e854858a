"""What the monitor does with each round: it ends the events that are over, and raises new ones."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.events.calibration.changes import calibrated
from pydsse.events.constants import EVENTS
from pydsse.events.fit.fitter import Fitter
from pydsse.events.fit.sizes import typical_readings
from pydsse.events.monitor import supply
from pydsse.events.monitor.batches import RoundFits
from pydsse.events.monitor.log import Event, EventLog
from pydsse.events.monitor.positions import Move
from pydsse.events.monitor.recovery import Errors, recovery_after
from pydsse.events.monitor.silence import follow_silence
from pydsse.events.monitor.spikes import AtPeaks, spikes
from pydsse.events.rounds.cutting import Look
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.events.search.candidates import most_nodes
from pydsse.events.search.evidence import (
    Allowance,
    Background,
    Round,
    Scatter,
    best_snapshots,
    mean_square,
    on_another_network,
    shifts,
)
from pydsse.events.search.search import Evidence, Finding, Outcome, Search
from pydsse.faults.branches import POSSIBLE_OUTAGE, SWITCH
from pydsse.faults.kind import Fault, Faults, Subject, as_events
from pydsse.faults.mending import left_out
from pydsse.faults.meters import ERRATIC, GAIN, LEAST_GAIN, SPIKE, STUCK, UNEXPLAINED
from pydsse.faults.registry import as_rows, from_rows
from pydsse.faults.wording import described
from pydsse.metering.meters import INJECTIONS

_HOUR_S = 3_600.0
_ROUNDS_AROUND_A_SPIKE = 5
_SWITCHED_OFF = "the loads beyond it are switched off"


class Policy(NamedTuple):
    raises: bool
    false_events_per_hour: float
    most_at_once: int
    acts: bool  # False: events are only reported
    impedance_sd: float = 0.0


@dataclass(eq=False)
class MonitorMemory:
    """What an inspection changes. It replaces arrays, so a shallow copy is a safe one."""

    log: EventLog
    rounds: dict[str, Round]  # the recent ones, since the assumptions last changed
    scatter: Scatter
    fruitless: Floats  # each meter's largest shift for which no cause was found
    loaded_at: Floats  # when each meter last read far more than nothing
    doubted: Ints  # branches that seemed to have cut off or restored the supply in the last round
    allowance: Allowance
    idle: int = 0  # rounds since the last search
    patience: int = EVENTS.least_patience
    valid_from: float = -np.inf  # earlier snapshots are of other switch or tap positions
    search_credit: float = EVENTS.most_credit  # the work that searches may still do
    #: The last step of each parameter that has been seen to move.
    movers: Floats = field(default_factory=lambda: as_rows(()))

    def copy(self) -> MonitorMemory:
        return replace(self, log=self.log.copy())

    def keep(self, rounds: list[Round]) -> None:
        self.rounds = defaultdict(Round.blank, {str(n): each for n, each in enumerate(rounds)})

    def start_afresh(self, rounds: list[Round]) -> None:
        self.keep(rounds)
        self.fruitless, self.patience = 0 * self.fruitless, EVENTS.least_patience


class Inspection:
    """Changes `memory`, and appends each event that it raises, changes or ends to `told`."""

    def __init__(
        self,
        fitter: Fitter,
        policy: Policy,
        memory: MonitorMemory,
        looks: list[Look],
        told: list[Event],
    ) -> None:
        self._fitter, self._policy, self._memory, self._log = fitter, policy, memory, memory.log
        self._looks, self._told = looks, told
        self._fits: RoundFits | None = None
        #: The positions that readings have stated.
        self.stated: Faults = ()

    @property
    def _assumed(self) -> Faults:
        return self.stated + self._log.assumed

    def _current_fits(self) -> RoundFits:
        if self._fits is None or self._fits.assumed != self._assumed:
            self._fits = RoundFits(self._fitter, self._assumed, self._looks)
        return self._fits

    def moved(self, move: Move, stated: Faults, round_s: float) -> None:
        """A stated position replaces one that was found. The evidence outlasts a tap's step."""
        memory, before, found = self._memory, self._assumed, self._log.find(move.kind, move.branch)
        self.stated, memory.valid_from = stated, max(memory.valid_from, move.sampled)
        self._told += [self._log.close(event, move.sampled) for event in found]
        if found or not move.kind.is_parameter:
            memory.start_afresh([])
            return
        rounds = [each for each in memory.rounds.values() if each.is_before(move.sampled, round_s)]
        memory.keep(on_another_network(self._fitter, before, self._assumed, rounds))

    def look(self, look: Look) -> None:
        self._told += follow_silence(self._log, look, self._fitter.devices)
        if not look.snapshots or not look.is_after(self._memory.valid_from):
            return
        self._follow_frozen(look)
        if self._follow_supply(look, look.snapshots):
            return
        newest, errors, at_peaks = self._current_fits().of(look)
        if self._follow_recovery(look, newest, errors):
            self._memory.start_afresh([])
            return
        if self._has_newcomers(look, newest):
            self._memory.start_afresh([])
        rounds = [*self._memory.rounds.values(), newest][-self._fitter.memory :]
        self._memory.keep(self._follow_spikes(look, at_peaks, rounds))
        self._follow_shifts(look)
        self._untangle(look)
        self._confirm(look)

    def _has_newcomers(self, look: Look, newest: Round) -> bool:
        """Whether meters have begun to report in every round, or are back after a long silence.

        Their constant errors would look like a sudden change against the earlier rounds.
        """
        is_new = (newest.normalised != 0) & (look.cadence.interval < 2 * look.round_s)
        for each in list(self._memory.rounds.values())[:-2]:  # an interval takes two reports
            if not (is_new := is_new & (each.normalised == 0)).any():
                return False
        return len(self._memory.rounds) >= EVENTS.quiet_rounds

    def _threshold(self, tests_an_hour: float) -> float:
        """The log odds that chance reaches at most as often as the policy allows."""
        return float(np.log(max(tests_an_hour / self._policy.false_events_per_hour, 100)))

    def _follow_frozen(self, look: Look) -> None:
        """A meter that seemed biased, and has repeated one value since then, is stuck."""
        for event in [each for each in self._log.lasting if each.fault.cause == "bias"]:
            fault, cadence = event.fault, look.cadence
            assert look.frozen is not None
            if (
                all(look.frozen[each.which] for each in event.faults)
                and cadence.same_since[fault.which] <= event.start + look.round_s
            ):
                error = fault.size * (
                    event.reading / max(1 + fault.size, LEAST_GAIN) if fault.kind == GAIN else 1
                )
                stuck = tuple(Fault(STUCK, each.which, error) for each in event.faults)
                self._told.append(self._log.put(event.of(stuck)))

    def _labels(self, rivals: list[Faults]) -> str:
        return described(rivals, self._fitter.network, self._fitter.meters)

    def _follow_supply(self, look: Look, snapshots: Snapshots) -> bool:
        """Whether the supply seems to have changed. Unless simultaneous, two rounds must agree."""
        memory, meters, mended = self._memory, self._fitter.meters, self._current_fits().mended
        usable = snapshots.fresh[-1].copy()
        usable[left_out(meters, self._assumed)] = False
        signs = supply.Signs.of(meters, snapshots.value[-1], look.cadence.sigma, usable)
        was_loaded = look.time - memory.loaded_at <= EVENTS.just_now * look.round_s
        memory.loaded_at = np.where(signs.heavy, look.time, memory.loaded_at)
        found = supply.regained_supply(mended, meters, signs)
        found = found or supply.lost_supply(mended, signs, was_loaded)
        self._follow_vanished([each for each in found if not each.fault.kind.lasts], signs, look)
        found = [each for each in found if each.fault.kind.lasts]
        doubted, memory.doubted = memory.doubted, np.array([f.fault.which for f in found], int)
        lag = 0 if snapshots.simultaneous[-1] else 2 * look.round_s
        for fault, rivals in found:
            if fault.which in doubted or not lag:
                alternatives = self._labels([(rival,) for rival in rivals])
                start = snapshots.time[-1] - (0 if fault.size else lag)
                event = Event(fault, start, look.time, alternatives=alternatives)
                event = event.doubting([(rival,) for rival in rivals])
                self._told += self._log.enter(event._replace(acted_on=self._policy.acts))
                memory.start_afresh([])
        return bool(found)

    def _follow_vanished(
        self, found: list[supply.Opening], signs: supply.Signs, look: Look
    ) -> None:
        """Loads that vanish together are told of, until one is back or a voltage has decided."""
        mended, meters = self._current_fits().mended, self._fitter.meters
        for event in self._log.find(POSSIBLE_OUTAGE):
            own = supply.beyond(mended, meters, event.fault.which)
            if (own & (signs.loaded | signs.dark)).any():
                self._told.append(self._log.close(event, look.time))
        for fault, _ in found:
            if not self._log.find(POSSIBLE_OUTAGE, fault.which):
                event = Event(fault, look.time, look.time, alternatives=_SWITCHED_OFF)
                self._told += self._log.enter(event.doubting([(fault._replace(kind=SWITCH),)]))

    def _follow_recovery(self, look: Look, newest: Round, errors: Errors) -> bool:
        """Whether an event has ended."""
        fits, meters, ended = self._current_fits(), self._fitter.meters, False
        watched = fits.watched
        kinds = np.append(meters.kind[watched.meters], np.tile(INJECTIONS, len(watched.nodes)))
        for event in self._log.lasting:
            fault, columns = event.fault, watched.columns(meters, event.faults)
            if not len(columns) or (fault.kind == STUCK and look.cadence.repeats[fault.which]):
                continue
            own = Errors(*(each[:, columns] for each in errors))
            since = event.recovering_since if event.recovery else newest.snapshots.time[0]
            recovery = recovery_after(event.recovery, fault, own, kinds[columns])
            self._log.put(event._replace(recovery=recovery, recovering_since=since))
            if recovery >= EVENTS.recovered:
                self._told.append(self._log.close(event, since))
                ended = True
        return ended

    def _follow_spikes(self, look: Look, found: AtPeaks, rounds: list[Round]) -> list[Round]:
        """The rounds, without the reports that turn out to be spikes."""
        self._log.forget_spikes(look.time - self._fitter.memory * look.round_s)
        if not look.peaks:
            return rounds
        limit = np.sqrt(2 * self._threshold(np.sum(_HOUR_S / look.cadence.interval))) + 1
        recent = np.array([each.normalised for each in rounds[-_ROUNDS_AROUND_A_SPIKE:]])
        for fault, time, normalised in spikes(look.peaks, found, limit, recent):
            if any(each.start == time for each in self._log.find(SPIKE, fault.which)):
                continue
            self._told += self._log.enter(Event(fault, time, look.time, time, normalised))
            reach = look.cadence.interval[fault.which]
            rounds = [each.without(fault.which, time, reach) for each in rounds]
        return rounds

    def _background(self, look: Look) -> Background:
        return Background(self._memory.scatter, self._memory.allowance, look.standing)

    def _new_shifts(
        self, rounds: list[Round], look: Look, threshold: float
    ) -> tuple[Floats, Floats]:
        """Each meter's log likelihood, and the same only where it has grown since a search."""
        found = shifts(rounds, self._background(look), threshold - EVENTS.trigger_margin)
        level = found.log_likelihood
        return level, np.where(level > EVENTS.growth * self._memory.fruitless, level, 0)

    def _follow_shifts(self, look: Look) -> None:
        memory, rounds = self._memory, list(self._memory.rounds.values())
        an_hour = max(_HOUR_S / look.round_s, EVENTS.least_rounds_an_hour)
        if not np.isfinite(look.cadence.interval).any():  # a snapshot, as far as is known
            an_hour = EVENTS.snapshots_an_hour
        threshold = self._threshold(an_hour * len(self._fitter.meters))
        memory.idle += 1
        earned = EVENTS.credit_a_round + EVENTS.snapshots_a_round * self._fitter.work_of_a_snapshot
        memory.search_credit = min(memory.search_credit + earned, EVENTS.most_credit)
        self._fitter.work = 0.0
        if memory.idle > memory.patience:
            memory.fruitless = 0 * memory.fruitless
        level, new = self._new_shifts(rounds, look, threshold)
        new *= memory.search_credit > 0
        if new.any():  # the allowance may be out of date, and is far quicker to renew than a search
            own = self._fitter, self._assumed, rounds, int(new.argmax())
            memory.allowance = memory.allowance.renewed(*own)
            level, new = self._new_shifts(rounds, look, threshold)
        memory.scatter = memory.scatter.after(rounds)
        self._follow_quiet(rounds)
        if not new.any():
            memory.search_credit -= self._fitter.work
            return
        assert look.frozen is not None
        is_unexplained = bool(self._log.find(UNEXPLAINED))
        evidence = Evidence(
            rounds, self._background(look), look.frozen, is_unexplained, from_rows(memory.movers)
        )
        search = Search(self._fitter, self._assumed, evidence, threshold, self._policy.most_at_once)
        outcome = search.run(int(new.argmax()))
        has_found = any(each.faults[0].kind.lasts for each in outcome.findings)
        memory.search_credit += EVENTS.reward * has_found - self._fitter.work
        was_overdue, memory.idle = memory.idle > memory.patience, 0
        for finding in outcome.findings:
            self._raise(finding, look)
        if outcome.findings:
            memory.start_afresh(outcome.rounds)
        elif outcome.is_tolerable:
            memory.allowance = memory.allowance.accepting(rounds, level > 0)
        elif outcome.is_diffuse:  # searching is slow, and would find the same for a while
            memory.fruitless = np.maximum(memory.fruitless, EVENTS.diffuse_growth * level.max())
            memory.patience = min(
                max(2 * memory.patience, EVENTS.diffuse_patience), EVENTS.most_patience
            )
        elif was_overdue:
            is_old = level.max() > 2 * threshold and not outcome.undecided
            memory.patience = (
                min(2 * memory.patience, EVENTS.most_patience) if is_old else EVENTS.least_patience
            )
        self._follow_leftover(outcome, look, threshold)

    def _judged(
        self, event: Event, share: float, explanations: list[Faults], has_lasted: bool
    ) -> Event:
        """It is acted on once it has lasted, if it beats its rivals. Until then it is in doubt."""
        if not event.fault.kind.lasts or not self._policy.acts:
            return event
        is_sure = bool(share >= EVENTS.probable)
        if is_sure and has_lasted:
            return event._replace(acted_on=True)
        doubted = event.doubting(explanations[: EVENTS.spanned_rivals])
        return doubted._replace(awaits_next_round=is_sure)

    def _confirm(self, look: Look) -> None:
        for event in self._log.lasting:
            if event.awaits_next_round and event.raised < look.time and not event.recovery:
                self._told.append(self._log.put(event.confirmed()))

    def _raise(self, finding: Finding, look: Look) -> None:
        ranking, snapshots, first = finding.ranking, finding.snapshots, finding.faults[0]
        start = snapshots.time[0] - (0 if snapshots.simultaneous[0] else look.round_s / 2)
        reading = np.nan
        if first.kind.subject is Subject.METER:
            reading = typical_readings(snapshots)[first.which]
            if first.kind == STUCK:
                start = min(start, look.cadence.same_since[first.which])
        event = Event(
            start=float(start),
            raised=look.time,
            end=float(start) if first.kind == SPIKE else np.nan,
            evidence=float(np.sqrt(finding.reduction)),
            reading=float(reading),
            alternatives=self._labels([rival.faults for rival in ranking.rivals]),
        )
        has_lasted = len(snapshots) > 1 or not np.isfinite(look.cadence.interval).any()
        explanations = [finding.faults, *(rival.faults for rival in ranking.rivals)]
        for faults in as_events(finding.faults):
            own = self._judged(event.of(faults), ranking.share, explanations, has_lasted)
            self._told += self._log.enter(own, finding.spiked, finding.is_step)
        if first.kind.is_parameter and finding.is_step and ranking.share >= EVENTS.probable:
            steps = from_rows(self._memory.movers) + finding.faults
            self._memory.movers = as_rows(tuple({fault[:2]: fault for fault in steps}.values()))

    def _follow_leftover(self, outcome: Outcome, look: Look, threshold: float) -> None:
        """Remember the shifts that are left, and tell of them if they matter."""
        memory = self._memory
        left = shifts(outcome.rounds, self._background(look), threshold - EVENTS.trigger_margin)
        memory.fruitless = np.maximum(memory.fruitless, left.log_likelihood)
        meter, unexplained = int(left.log_likelihood.argmax()), self._log.find(UNEXPLAINED)
        if not (level := left.log_likelihood[meter]):
            if (
                outcome.findings
                and unexplained
                and mean_square(memory.allowance.scaled(outcome.rounds)) < EVENTS.misfit_square
            ):
                self._told.append(self._log.close(unexplained[0], look.time))
            return
        rounds = outcome.rounds[-left.rounds[meter] :]
        lasts = len(rounds) >= EVENTS.misfit_rounds or rounds[-1].is_simultaneous
        matters = (
            all(self._misfits(each) for each in rounds[-EVENTS.misfit_rounds :])
            and level >= EVENTS.misfit_thresholds * threshold
        )
        if lasts and matters and not unexplained and not outcome.undecided:
            fault, start = Fault(UNEXPLAINED, meter), float(rounds[0].snapshots.time[0])
            event = Event(fault, start, look.time, evidence=float(np.sqrt(2 * level)))
            channels = np.flatnonzero(self._fitter.devices == self._fitter.devices[meter]).tolist()
            suspects = [(Fault(ERRATIC, meter),), tuple(Fault(ERRATIC, each) for each in channels)]
            self._told += self._log.enter(event.doubting(suspects * self._policy.acts))

    def _untangle(self, look: Look) -> None:
        """Once a misfit has lasted, try whether several wrong parameters together explain it."""
        for event in self._log.find(UNEXPLAINED):
            rounds = [r for r in self._memory.rounds.values() if r.snapshots.time[0] >= event.start]
            fitter, assumed = self._fitter, self._assumed
            if (
                len(rounds) not in EVENTS.untangled_after
                or self._memory.search_credit <= 0
                or most_nodes(fitter.assumed(assumed)) < fitter.network.size
            ):
                return
            snapshots = best_snapshots(rounds, event.fault.which)
            fitter.work = 0.0
            found = calibrated(fitter, assumed, snapshots, self._policy.most_at_once, 0.95)
            self._memory.search_credit -= fitter.work
            if not found.changes or not found.misfit_after <= EVENTS.poor_fit:
                return
            self._log.close(event, look.time)  # its row becomes that of the first cause
            for number, change in zip(
                chain([event.number], repeat(0)), found.changes, strict=False
            ):
                own = Event(start=event.start, raised=look.time, evidence=float(change.evidence))
                own = own._replace(alternatives=self._labels(change.rivals), number=number)
                explanations = [change.faults, *change.rivals]
                own = self._judged(own.of(change.faults), change.share, explanations, True)
                self._told += self._log.enter(own)
            self._memory.start_afresh([])

    def _follow_quiet(self, rounds: list[Round]) -> None:
        for event in self._log.find(UNEXPLAINED):
            quiet = 0 if self._misfits(rounds[-1]) else event.recovery + 1
            since = event.recovering_since if event.recovery else rounds[-1].snapshots.time[0]
            self._log.put(event._replace(recovery=quiet, recovering_since=since))
            if quiet >= EVENTS.quiet_rounds:
                self._told.append(self._log.close(event, since))
                self._memory.start_afresh(rounds[-EVENTS.quiet_rounds :])

    def _misfits(self, one: Round) -> bool:
        """Whether a round's misfit matters."""
        scaled = self._memory.allowance.scaled([one])
        return bool(
            mean_square(scaled) >= EVENTS.misfit_square
            or np.abs(scaled).max() >= EVENTS.misfit_size
        )
