"""One plan on one schedule, with its methods: the unit of work beside the truth."""

import time
from dataclasses import replace

import numpy as np

from pydsse.arrays import Bools
from pydsse.errors import InputError
from pydsse.estimation.model import FeederModel
from pydsse.metering.holding import SAME_TIME_S, Held, Reports, hold
from pydsse.metering.schedule import Schedule, Ticks
from pydsse.methods import Method, make_estimator
from pydsse.settings.build import make_options
from pydsse.settings.schema import StudySettings
from pydsse.study.event_run import EventRun
from pydsse.study.gross_errors import Campaign
from pydsse.study.instruments import Instruments, IntervalMeans, Sampled
from pydsse.study.scores import Score
from pydsse.study.trials import ForkedTrials, SnapshotTrials
from pydsse.tracking.choice import choice_of
from pydsse.tracking.shapes.calendar import UNDATED
from pydsse.tracking.shapes.keeper import NOTHING_KNOWN, ShapeKeeper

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
        ticks, first = settings.ticks, int(settings.ticks.of(settings.score_after_s))
        self.score = Score(wanted, model.network, settings.score_flows, ticks, first)

    def advance(self, held: Held, wanted: Bools, span: range, sampled: Sampled) -> None:
        began = time.perf_counter()
        self.state, steps = self.trials.run(self.state, held, wanted, span)
        for step in steps:
            self.score.add(step, sampled)
        self.seconds += time.perf_counter() - began

    def saved(self) -> list[Saved]:
        own: list[Saved] = [(self, "state"), (self, "seconds"), (self.score, "totals")]
        return own + [(t, name) for t in self.trials.tallies for name in ("counts", "forks")]


def _fresh_schedule(meters: int, seed: int, ticks: Ticks) -> Schedule:
    zeros = np.zeros(meters, dtype=int)
    impairments = zeros, zeros, np.zeros(meters), np.zeros((0, 3), int)
    return Schedule(zeros + 1, zeros, *impairments, seed, ticks)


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
        plan, ticks = instruments.plan, settings.ticks
        if period_s:
            self.schedule = instruments.schedule(period_s)
        else:
            self.schedule = _fresh_schedule(len(plan.meters), settings.seed, ticks)
        step = max(1, int(ticks.of(settings.every_s or 0)))
        first = max(self.schedule.first_complete, int(ticks.of(settings.score_after_s)))
        first = -(-first // step) * step
        self.wanted = range(first, int(ticks.of(settings.duration_s)), step)
        if not self.wanted:
            raise InputError(
                f"duration_s = {settings.duration_s:g} ends before the first estimate of plan "
                f"{plan.name}, which waits for every meter until {ticks.seconds(first):.2f} s. "
                "Choose a longer duration or a shorter period."
            )
        self.kept = Reports.before_any(len(plan.meters))
        self._keeper = ShapeKeeper(model.network, plan.meters, NOTHING_KNOWN)
        has_use = any(method.capabilities.uses_shapes for method in methods)
        self._calendar = settings.clock.calendar(None) if has_use else UNDATED
        self.shapes = self._keeper.initial_state()
        self._campaigns = [
            Campaign(fault, plan, self.schedule, self.wanted, number)
            for number, fault in enumerate(settings.faults)
        ]
        self.runs = [MethodRun(m, model, settings, self._campaigns, self.wanted) for m in methods]
        self._means = IntervalMeans(plan.meters, self.schedule, settings.ami_means)
        self.meter_incidents, self.event_run = instruments.meter_incidents(), None
        if period_s and (settings.incidents or settings.score_events):
            self.event_run = EventRun(model.network, instruments, methods[-1], settings)

    def _hold(self, sampled: Sampled) -> tuple[Held, Reports]:
        """What is held in the span, and the reports that arrive in it, in that order."""
        times, count = self.schedule.ticks.seconds(sampled.truth.span), len(self.instruments.sigma)
        if not self.period_s:
            sigma = np.broadcast_to(self.instruments.sigma, sampled.value.shape)
            return Held(times, sampled.value, sigma, np.zeros(sampled.value.shape)), self.kept[:0]
        reports = self.instruments.reports(sampled, self.schedule)
        reports = self.meter_incidents.spoilt(self._means.averaged(reports, sampled))
        if self.event_run:
            self.event_run.advance(reports, sampled)
        arriving = self.kept[count:] + reports if self._calendar.has_dates else reports[:0]
        arriving = arriving[arriving.arrived < times[-1] + SAME_TIME_S]
        self.kept, held = hold(self.kept, reports, times)
        return held, arriving[np.argsort(arriving.arrived, kind="stable")]

    def advance(self, sampled: Sampled) -> None:
        """Estimate and score the next span."""
        span = sampled.truth.span
        if span.start >= self.wanted.stop:
            return
        (held, arriving), tick = self._hold(sampled), np.array(span)
        wanted = (self.wanted.start <= tick) & (tick < self.wanted.stop)
        wanted &= tick % self.wanted.step == 0
        wanted &= ~np.isnan(sampled.truth.voltage[:, 0])
        for campaign in self._campaigns:
            campaign.watch(held, span)
        stretches = self._keeper.advance(self.shapes, arriving, held.time, self._calendar)
        for rows, self.shapes in stretches:
            own = replace(
                held[rows], expected=self._keeper.expectation(self.shapes, self._calendar)
            )
            for run in self.runs:
                run.advance(own, wanted[rows], span[rows], sampled)

    def saved(self) -> list[Saved]:
        own: list[Saved] = [(self, "kept"), *((each, "stuck_at") for each in self._campaigns)]
        own.append((self._means, "sums"))
        own += [(self, "shapes")] * self._calendar.has_dates
        if self.event_run:
            own.append((self.meter_incidents, "held"))
            own += [(self.event_run, n) for n in ("state", "on_their_way", "events", "errors")]
        return own + [part for run in self.runs for part in run.saved()]
