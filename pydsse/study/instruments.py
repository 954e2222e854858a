"""A plan's meters in the simulated world: what they read, and what they report."""

from dataclasses import dataclass

import numpy as np

from pydsse.arrays import Floats
from pydsse.grid.network import Network
from pydsse.grid.powerflow import solve_power_flow
from pydsse.metering.equations import Equations, with_offsets
from pydsse.metering.holding import Reports
from pydsse.metering.meters import Kind, sending_flows
from pydsse.metering.plans import Plan, meter_sigma
from pydsse.metering.schedule import TICKS_PER_S, Schedule, ticks
from pydsse.settings.build import make_load_model
from pydsse.settings.schema import StudySettings
from pydsse.study.truth import Solved
from pydsse.study.world import World, chosen_buses, generator, noise


@dataclass(frozen=True, eq=False)
class Sampled:
    """What every meter would read at every tick of a span, beside the truth."""

    truth: Solved
    value: Floats
    flows: Floats  # the true P and Q at the from end of each closed branch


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
        self._equations = Equations.of(world.network, meters)
        self._flows = Equations.of(world.network, sending_flows(world.network))

    def sample(self, truth: Solved) -> Sampled:
        settings, nodes = self._settings, with_offsets(self._network, truth.voltage)
        purpose, dof = f"noise {self.plan.name}", settings.world.noise_dof
        error = noise(settings.seed, purpose, truth.span, len(self.sigma), dof) + self._bias
        value = self._equations.values(nodes) + self.sigma * error
        np.abs(value, out=value, where=self.plan.meters.are(Kind.I_MAG))
        return Sampled(truth, value, self._flows.values(nodes))

    def schedule(self, scada_period_s: float) -> Schedule:
        settings = self._settings
        outages = [
            (meter, ticks(outage.start_s), ticks(outage.start_s + outage.duration_s))
            for outage in settings.outages
            for meter in np.flatnonzero(
                chosen_buses(self._network, outage.buses, "outages")[self.plan.meters.node]
            )
        ]
        impairments = settings.jitter_s, settings.latency_s, settings.dropout
        table = np.array(outages, dtype=int).reshape(-1, 3)
        return Schedule.of(self.plan, scada_period_s, settings.seed, *impairments, table)

    def reports(self, sampled: Sampled, schedule: Schedule) -> Reports:
        """The reports that are sampled in the span. A tick without a truth gives none."""
        span = sampled.truth.span
        tick, meter = schedule.samples(span.start, span.stop)
        value = sampled.value[tick - span.start, meter]
        arrived = (tick + schedule.latency[meter]) / TICKS_PER_S
        reports = Reports(tick / TICKS_PER_S, arrived, meter, value, self.sigma[meter])
        return reports[~np.isnan(value)]
