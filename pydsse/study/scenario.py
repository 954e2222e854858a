"""One plan on one schedule, with its methods: the unit of work beside the truth."""

import time

import numpy as np

from pydsse.arrays import Bools
from pydsse.errors import InputError
from pydsse.estimation.model import FeederModel
from pydsse.metering.holding import Held, Reports, hold
from pydsse.metering.schedule import TICKS_PER_S, Schedule, ticks
from pydsse.methods import Method, make_estimator
from pydsse.settings.build import make_options
from pydsse.settings.schema import StudySettings
from pydsse.study.event_run import EventRun
from pydsse.study.gross_errors import Campaign
from pydsse.study.instruments import Instruments, IntervalMeans, Sampled
from pydsse.study.scores import Score
from pydsse.study.trials import ForkedTrials, SnapshotTrials
from pydsse.tracking.choice import choice_of

#: An object, and the name of an attribute of it that a checkpoint must hold.
Saved = tuple[object, str]


class MethodRun:
    """One method in one scenario: its estimator, its state and its scores."""

    def __init__(
        self,
        method: Method,
        model: FeederModel,
        settings: StudySettings,
        campaigns: list[Campaign],
        wanted: range,
    ) -> None:
        self.method, self.options = method, make_options(method, settings)
        estimator = make_estimator(method, model, self.options)
        self.choice = choice_of(estimator)
        self.state, self.seconds = estimator.initial_state(), 0.0
        trials = ForkedTrials if method.capabilities.recursive else SnapshotTrials
        self.trials = trials(estimator, campaigns)
        self.score = Score(wanted, model.network, settings.score_flows)

    def advance(self, held: Held, wanted: Bools, sampled: Sampled) -> None:
        began = time.perf_counter()
        self.state, steps = self.trials.run(self.state, held, wanted, sampled.truth.span)
        for step in steps:
            self.score.add(step, sampled)
        self.seconds += time.perf_counter() - began

    def saved(self) -> list[Saved]:
        own: list[Saved] = [(self, "state"), (self, "seconds"), (self.score, "totals")]
        return own + [(t, name) for t in self.trials.tallies for name in ("counts", "forks")]


def _fresh_schedule(meters: int, seed: int) -> Schedule:
    zeros = np.zeros(meters, dtype=int)
    return Schedule(zeros + 1, zeros, zeros, zeros, np.zeros(meters), np.zeros((0, 3), int), seed)


class Scenario:
    """With no `period_s`, every meter reports at every tick."""

    def __init__(
        self,
        instruments: Instruments,
        model: FeederModel,
        period_s: float | None,
        methods: list[Method],
        settings: StudySettings,
    ) -> None:
        self.instruments, self.model, self.period_s = instruments, model, period_s
        plan = instruments.plan
        if period_s:
            self.schedule = instruments.schedule(period_s)
        else:
            self.schedule = _fresh_schedule(len(plan.meters), settings.seed)
        step = max(1, int(ticks(settings.every_s or 0)))
        first = -(-self.schedule.first_complete // step) * step
        self.wanted = range(first, int(ticks(settings.duration_s)), step)
        if not self.wanted:
            raise InputError(
                f"duration_s = {settings.duration_s:g} ends before the first estimate of plan "
                f"{plan.name}, which waits for every meter until {first / TICKS_PER_S:.2f} s. "
                "Choose a longer duration or a shorter period."
            )
        self.kept = Reports.before_any(len(plan.meters))
        self._campaigns = [
            Campaign(fault, plan, self.schedule, self.wanted, number)
            for number, fault in enumerate(settings.faults)
        ]
        self.runs = [MethodRun(m, model, settings, self._campaigns, self.wanted) for m in methods]
        self._means = IntervalMeans(plan.meters, self.schedule, settings.ami_means)
        self.meter_incidents, self.event_run = instruments.meter_incidents(), None
        if period_s and (settings.incidents or settings.score_events):
            self.event_run = EventRun(model.network, instruments, methods[-1], settings)

    def _hold(self, sampled: Sampled) -> Held:
        times = np.array(sampled.truth.span) / TICKS_PER_S
        if self.period_s:
            reports = self.instruments.reports(sampled, self.schedule)
            reports = self._means.averaged(reports, sampled)
            reports = self.meter_incidents.spoilt(reports)
            if self.event_run:
                self.event_run.advance(reports, sampled)
            self.kept, held = hold(self.kept, reports, times)
            return held
        sigma = np.broadcast_to(self.instruments.sigma, sampled.value.shape)
        return Held(times, sampled.value, sigma, np.zeros(sampled.value.shape))

    def advance(self, sampled: Sampled) -> None:
        """Estimate and score the next span."""
        span = sampled.truth.span
        if span.start >= self.wanted.stop:
            return
        held, tick = self._hold(sampled), np.array(span)
        wanted = (self.wanted.start <= tick) & (tick < self.wanted.stop)
        wanted &= tick % self.wanted.step == 0
        wanted &= ~np.isnan(sampled.truth.voltage[:, 0])
        for campaign in self._campaigns:
            campaign.watch(held, span)
        for run in self.runs:
            run.advance(held, wanted, sampled)

    def saved(self) -> list[Saved]:
        own: list[Saved] = [(self, "kept"), *((each, "stuck_at") for each in self._campaigns)]
        own.append((self._means, "sums"))
        if self.event_run:
            own.append((self.meter_incidents, "held"))
            own += [(self.event_run, n) for n in ("state", "on_their_way", "events", "errors")]
        return own + [part for run in self.runs for part in run.saved()]
