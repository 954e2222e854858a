"""When each meter samples, and when its report arrives. Time is counted in ticks."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints, spans
from pydsse.metering.meters import AMI, PMU
from pydsse.metering.plans import AMI_PERIOD_S, Plan

TICKS_PER_S = 60


class Ticks(NamedTuple):
    """The steps of a study, each of which lasts so many sixtieths of a second."""

    length: int = 1

    @classmethod
    def every(cls, step_s: float | None) -> Ticks:
        return cls(max(1, round(TICKS_PER_S * (step_s or 0))))

    @property
    def per_s(self) -> float:
        return TICKS_PER_S / self.length

    def of(self, seconds: Floats | float) -> Ints:
        return np.rint(np.multiply(seconds, TICKS_PER_S) / self.length).astype(np.int64)

    def seconds(self, ticks: Any) -> Any:
        return np.multiply(ticks, self.length) / TICKS_PER_S


def _uniform(*keys: Ints | int) -> Floats:
    """A number in [0, 1) that depends on its keys alone (the SplitMix64 mixer).

    So a report's luck is the same whichever chunk asks for it.
    """
    state = np.zeros(1, dtype=np.uint64)
    for key in keys:
        state = state + np.asarray(key).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
    return (state >> np.uint64(11)) / 2.0**53


def stagger(plan: Plan, period: Ints) -> Ints:
    """The tick within its period at which each SCADA meter reports: one group for each bus."""
    slow = (plan.meters.source != PMU) & (plan.meters.source != AMI)
    buses = np.unique(plan.buses[slow])
    group, groups = np.searchsorted(buses, plan.buses), max(len(buses), 1)
    spread = np.where(period >= groups, group * (period // groups), group * period // groups)
    return np.where(slow, spread, 0)


@dataclass(frozen=True, eq=False)
class Schedule:
    """Arrays with an entry for each meter, and outages as rows (meter, first tick, end tick)."""

    period: Ints
    offset: Ints
    jitter: Ints  # a sample is late by up to this, and always before the next one
    latency: Ints
    dropout: Floats  # chance that a report is lost
    outages: Ints
    seed: int
    ticks: Ticks = Ticks()  # noqa: RUF009
    #: A meter's reports are sent together at the end of each such stretch; 0 if each is at once.
    batch: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))

    @classmethod
    def of(
        cls,
        plan: Plan,
        scada_period_s: float,
        seed: int,
        jitter_s: float = 0.0,
        latency_s: float = 0.0,
        dropout: float = 0.0,
        outages: Ints | None = None,
        ticks: Ticks = Ticks(),  # noqa: B008
    ) -> Schedule:
        """The plan's own timing, completed by the study's. μPMUs have no default impairments."""
        source = plan.meters.source
        slow = source != PMU
        usual = np.select([~slow, source == AMI], [0.0, AMI_PERIOD_S], scada_period_s)
        period = ticks.of(plan.setting("period_s", usual)).clip(min=1)
        return cls(
            period=period,
            offset=ticks.of(plan.setting("offset_s", ticks.seconds(stagger(plan, period)))),
            jitter=ticks.of(plan.setting("jitter_s", slow * jitter_s)).clip(max=period - 1),
            latency=ticks.of(plan.setting("latency_s", slow * latency_s)),
            dropout=plan.setting("dropout", slow * dropout),
            outages=np.zeros((0, 3), dtype=int) if outages is None else outages,
            seed=seed,
            ticks=ticks,
            batch=ticks.of(plan.setting("batch_s", 0.0)),
        )

    @property
    def first_complete(self) -> int:
        """The tick by which every meter is due to have reported."""
        return int(self.arrivals(self.offset + self.jitter, np.arange(len(self.period))).max())

    @property
    def has_late(self) -> bool:
        return bool(self.latency.any() or self.batch.any())

    def arrivals(self, tick: Ints, meter: Ints) -> Ints:
        """Of the samples that these meters take at these ticks."""
        if self.batch.any():
            batch = self.batch[meter]
            tick = np.where(batch > 0, -(-tick.clip(min=1) // batch.clip(min=1)) * batch, tick)
        return tick + self.latency[meter]

    def samples(self, first: int, end: int, meters: Ints | None = None) -> tuple[Ints, Ints]:
        """Tick and meter of each sample in [first, end) that will be delivered."""
        meters = np.arange(len(self.period)) if meters is None else meters
        period, offset = self.period[meters], self.offset[meters]
        lowest = ((first - offset - self.jitter[meters]) // period).clip(min=0)
        counts = ((end - 1 - offset) // period + 1 - lowest).clip(min=0)
        owner, number = spans(lowest, counts)
        meter = meters[owner]
        tick = self.offset[meter] + number * self.period[meter]
        if self.jitter.any():
            tick += (_uniform(self.seed, 0, meter, number) * (self.jitter[meter] + 1)).astype(int)
        keep = (first <= tick) & (tick < end)
        if self.dropout.any():
            keep &= _uniform(self.seed, 1, meter, number) >= self.dropout[meter]
        for out, since, until in self.outages:
            keep &= ~((meter == out) & (since <= tick) & (tick < until))
        return tick[keep], meter[keep]

    def last_arrival(self, meter: int, tick: int) -> int:
        """When the report that is held at `tick` arrived; -1 if not within ten periods."""
        end = tick + 1 - self.latency[meter]
        if self.batch.any() and (batch := self.batch[meter]):
            return int((end - 1) // batch * batch + self.latency[meter]) if end > batch else -1
        if not (self.jitter[meter] or self.dropout[meter] or len(self.outages)):
            last = end - 1 - (end - 1 - self.offset[meter]) % self.period[meter]
            return int(last + self.latency[meter]) if last >= self.offset[meter] else -1
        sampled, _ = self.samples(end - 10 * self.period[meter], end, np.array([meter]))
        return int(sampled.max() + self.latency[meter]) if len(sampled) else -1
