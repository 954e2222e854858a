"""One plan on one schedule, with its methods: the unit of work beside the truth."""

import time
from dataclasses import dataclass, field

import numpy as np

from pydsse.arrays import State
from pydsse.errors import InputError
from pydsse.estimation.methods import Method
from pydsse.estimation.pipeline import Pipeline
from pydsse.estimation.scene import Scene
from pydsse.metering.holding import Held, Holder
from pydsse.metering.schedule import TICKS_PER_S, Schedule, ticks
from pydsse.settings.build import make_pipeline
from pydsse.settings.schema import StudySettings
from pydsse.study.instruments import Instruments, Sampled
from pydsse.study.scores import Score
from pydsse.study.trials import Campaign, Tally, run_filter


@dataclass(eq=False)
class Contender:
    """A method in a cell."""

    pipeline: Pipeline
    score: Score
    tallies: list[Tally]
    memory: State = field(default_factory=dict)
    seconds: float = 0.0


def _fresh_schedule(meters: int, seed: int) -> Schedule:
    zeros = np.zeros(meters, dtype=int)
    return Schedule(zeros + 1, zeros, zeros, zeros, np.zeros(meters), np.zeros((0, 3), int), seed)


class Cell:
    """With no `period_s`, every meter reports at every tick."""

    def __init__(
        self,
        instruments: Instruments,
        scene: Scene,
        period_s: float | None,
        methods: list[Method],
        settings: StudySettings,
    ) -> None:
        self.instruments, self.scene, self.period_s = instruments, scene, period_s
        plan = instruments.plan
        self.schedule = (
            instruments.schedule(period_s)
            if period_s
            else _fresh_schedule(len(plan.meters), settings.seed)
        )
        step = max(1, int(ticks(settings.every_s or 0)))
        first = -(-self.schedule.first_complete // step) * step
        self.wanted = range(first, int(ticks(settings.duration_s)), step)
        if not self.wanted:
            raise InputError(
                f"duration_s = {settings.duration_s:g} ends before the first estimate of plan "
                f"{plan.name}, which waits for every meter until {first / TICKS_PER_S:.2f} s. "
                "Choose a longer duration or a shorter period."
            )
        self._holder = Holder(len(plan.meters))
        self._campaigns = [
            Campaign(fault, plan, self.schedule, self.wanted, number)
            for number, fault in enumerate(settings.faults)
        ]
        self.contenders = []
        for method in methods:
            pipeline = make_pipeline(scene, method, settings)
            tallies = [Tally(campaign, pipeline) for campaign in self._campaigns]
            score = Score(self.wanted, scene.network.size)
            self.contenders.append(Contender(pipeline, score, tallies))

    def _hold(self, sampled: Sampled) -> Held:
        times = np.array(sampled.truth.span) / TICKS_PER_S
        if self.period_s:
            return self._holder.hold(self.instruments.reports(sampled, self.schedule), times)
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
        for each in self.contenders:
            began, outcomes = time.perf_counter(), []
            if each.pipeline.is_filter:
                outcomes = run_filter(each.pipeline, held, span, wanted, each.memory, each.tallies)
            elif outcome := each.pipeline.run(held, wanted, each.memory):
                outcomes = [outcome]
                for tally in each.tallies:
                    tally.try_snapshots(outcome)
            for outcome in outcomes:
                each.score.add(ticks(outcome.real.time), outcome, sampled)
            each.seconds += time.perf_counter() - began

    def parts(self) -> list[tuple[object, str]]:
        """The objects and attributes that hold this cell's memory."""
        parts: list[tuple[object, str]] = [
            (own, "state") for own in (self._holder, *self._campaigns)
        ]
        for each in self.contenders:
            parts += [(each, "memory"), (each, "seconds"), (each.score, "state")]
            parts += [(tally, "state") for tally in each.tallies]
        return parts
