"""A plan's meters in the simulated world: what they read, and what they report."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pydsse.arrays import Complexes, Floats
from pydsse.faults.kind import Faults
from pydsse.faults.mending import Mended
from pydsse.grid.network import Network
from pydsse.grid.powerflow import solve_power_flow
from pydsse.metering.equations import Equations, with_offsets
from pydsse.metering.holding import Reports
from pydsse.metering.meters import AMI, ANGLES, POWERS, Kind, Meters, sending_flows
from pydsse.metering.plans import Plan, meter_sigma
from pydsse.metering.schedule import Schedule
from pydsse.settings.build import make_load_model
from pydsse.settings.schema import StudySettings
from pydsse.study.draws import generator, noise
from pydsse.study.incidents import MeterIncidents, rewired_meters, stages
from pydsse.study.truth import Solved
from pydsse.study.world import World, chosen_buses

#: In σ: a meter's class, and the least reading whose constant error is a gain.
_CLASS, _LEAST_READING = 3.0, 30.0


@dataclass(frozen=True, eq=False)
class Sampled:
    """What every meter would read at every tick of a span, beside the truth."""

    truth: Solved
    true: Floats
    value: Floats  # with the meters' errors
    flows: Floats  # the true P and Q at the from end of each branch that the case has closed


class Instruments:
    def __init__(
        self, believed: Network, world: World, plan: Plan, settings: StudySettings
    ) -> None:
        self.plan, self._settings, self._network = plan, settings, world.network
        meters = plan.meters
        base = solve_power_flow(believed, make_load_model(believed, settings).mean_load)
        base_value = Equations.of(believed, meters).values(with_offsets(believed, base))[0]
        usual = meter_sigma(believed, meters, base_value, settings.accuracy_pct, settings.accuracy)
        self.sigma = plan.setting("sigma", usual)
        signs = generator(settings.seed, f"bias {plan.name}").choice([-1, 1], len(meters))
        self._bias = settings.world.meter_bias * signs
        self._gain, offset = self._constants(believed, base_value)
        self._bias = self._bias + offset
        rewired = rewired_meters(settings, believed, meters)
        #: Those that change what a meter reads, and not only what it reports.
        self.network_incidents = world.incidents + rewired
        self._equations = lru_cache(maxsize=4)(self._equations_with)

    def _constants(self, network: Network, base_value: Floats) -> tuple[Floats, Floats]:
        """What the noise leaves of each σ, as a gain, or as an offset in σ. Both are within class.

        Half of the variance is that of the ratio of the meter's instrument transformer, which the
        P, Q and current at one place share. An angle, or a reading near zero, has an offset.
        """
        meters, random = self.plan.meters, generator(self._settings.seed, f"class {self.plan.name}")
        is_of_current = meters.are(*POWERS, Kind.I_MAG)
        places = np.column_stack([is_of_current, meters.node, meters.branch, meters.across])
        places[~is_of_current, 1] = np.flatnonzero(~is_of_current)
        transformer = np.unique(places, axis=0, return_inverse=True)[1].ravel()
        own, shared = random.standard_normal((2, len(meters)))
        size = np.clip((own + shared[transformer]) / np.sqrt(2), -_CLASS, _CLASS)
        size *= np.sqrt(1 - self._settings.world.meter_noise**2)
        has_gain = ~meters.are(*ANGLES) & (np.abs(base_value) > _LEAST_READING * self.sigma)
        return size * self.sigma / np.where(has_gain, np.abs(base_value), np.inf), size * ~has_gain

    def _equations_with(self, faults: Faults) -> tuple[Mended, Equations, Equations]:
        mended = Mended(self._network, self.plan.meters, faults)
        network = mended.network
        flows = Equations.of(network, sending_flows(network))
        return mended, Equations.of(network, mended.meters), flows

    def _true_values(self, voltage: Complexes, faults: Faults) -> tuple[Floats, Floats]:
        """What perfect meters would read while the network has these faults, and the flows."""
        mended, meters, flows = self._equations(faults)
        nodes = with_offsets(mended.network, voltage[:, mended.nodes] if faults else voltage)
        value, flow = meters.values(nodes), flows.values(nodes)
        if faults:
            both = [mended.at_branches(flow[:, n::2])[:, self._network.closed] for n in (0, 1)]
            flow = np.stack(both, axis=2).reshape(len(voltage), -1)
        return mended.at_meters(value), flow

    def sample(self, truth: Solved) -> Sampled:
        settings, parts = self._settings, stages(self.network_incidents, truth.span)
        own = [self._true_values(truth.voltage[rows], faults) for rows, faults in parts]
        true, flows = own[0] if len(own) == 1 else map(np.concatenate, zip(*own, strict=True))
        purpose, dof = f"noise {self.plan.name}", settings.world.noise_dof
        value = noise(settings.seed, purpose, truth.span, len(self.sigma), dof)
        value *= settings.world.meter_noise
        value += self._bias
        value *= self.sigma
        value += true * (1 + self._gain) if self._gain.any() else true
        magnitudes = self.plan.meters.are(Kind.I_MAG)
        value[:, magnitudes] = np.abs(value[:, magnitudes])
        return Sampled(truth, true, value, flows)

    def meter_incidents(self) -> MeterIncidents:
        return MeterIncidents(self._settings, self._network, self.plan.meters)

    def schedule(self, scada_period_s: float) -> Schedule:
        settings, ticks = self._settings, self._settings.ticks
        outages = [
            (meter, ticks.of(outage.start_s), ticks.of(outage.start_s + outage.duration_s))
            for outage in settings.outages
            for meter in np.flatnonzero(
                chosen_buses(self._network, outage.buses, "outages")[self.plan.meters.node]
            )
        ]
        impairments = settings.jitter_s, settings.latency_s, settings.dropout
        table = np.array(outages, dtype=int).reshape(-1, 3)
        return Schedule.of(self.plan, scada_period_s, settings.seed, *impairments, table, ticks)

    def reports(self, sampled: Sampled, schedule: Schedule) -> Reports:
        """The reports that are sampled in the span. A tick without a truth gives none."""
        span = sampled.truth.span
        tick, meter = schedule.samples(span.start, span.stop)
        value = sampled.value[tick - span.start, meter]
        taken, arrived = map(schedule.ticks.seconds, (tick, schedule.arrivals(tick, meter)))
        reports = Reports(taken, arrived, meter, value, self.sigma[meter])
        return reports[~np.isnan(value)]


class IntervalMeans:
    """Smart meters that report the mean over their period, as real ones do.

    `sums` is all that it remembers, for a checkpoint. A first report covers the time so far.
    """

    def __init__(self, meters: Meters, schedule: Schedule, is_wanted: bool) -> None:
        self._meters = np.flatnonzero((meters.source == AMI) & ~meters.are(*ANGLES) & is_wanted)
        self._schedule = schedule
        #: For each such meter: the sum of its true values in the open period and their number,
        #: then the mean over the last whole period and its length in seconds.
        self.sums: Floats = np.zeros((4, len(self._meters)))

    def averaged(self, reports: Reports, sampled: Sampled) -> Reports:
        """Call it for consecutive spans. A report keeps the error that it would have had."""
        if not len(self._meters):
            return reports
        span, value, interval = sampled.truth.span, reports.value.copy(), reports.interval.copy()
        for own, meter in zip(self.sums.T, self._meters.tolist(), strict=True):
            true, since = sampled.true[:, meter], np.array(span) - self._schedule.offset[meter]
            ends = np.flatnonzero((since >= 0) & (since % self._schedule.period[meter] == 0))
            totals = np.array([np.nancumsum(true), np.cumsum(~np.isnan(true))]) + own[:2, None]
            whole, count = np.diff(totals[:, ends], prepend=0)
            length_s = self._schedule.ticks.seconds(count - (count == 1))
            closed = np.column_stack([own[2:], [whole / count.clip(1), length_s]])
            rows = np.flatnonzero(reports.meter == meter)
            at = self._schedule.ticks.of(reports.sampled[rows]) - span.start
            mean, interval[rows] = closed[:, np.searchsorted(ends, at, side="right")]
            value[rows] += mean - true[at]
            own[:] = *(totals[:, -1] - [whole.sum(), count.sum()]), *closed[:, -1]
        return replace(reports, value=value, interval=interval)
