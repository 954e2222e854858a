"""The simulated reality: true loads, true voltages and what the meters would read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pydsse.arrays import Bools, Complexes, Floats
from pydsse.errors import InputError, listing
from pydsse.grid import case as mp
from pydsse.grid.build import build_network
from pydsse.grid.case import case_from_dict
from pydsse.grid.circuit import Device
from pydsse.grid.network import Network
from pydsse.grid.powerflow import solve_power_flow
from pydsse.loads.model import ou_path
from pydsse.loads.stretches import ProfileLoads
from pydsse.settings.build import make_load_model
from pydsse.settings.loads import warn_of_left_out_loads
from pydsse.settings.profiles import load_profiles
from pydsse.settings.schema import PROFILES_PER_BUS, StudySettings
from pydsse.study.draws import generator, noise
from pydsse.study.incidents import network_incidents
from pydsse.study.load_notes import JUMPS_NOT_SIMULATED, profile_notes

#: Takes times `(ticks,)` in s and the loads `(ticks, nodes)` as MW + j·MVAr; returns loads.
LoadFunction = Callable[[Floats, Complexes], Complexes]


def chosen_buses(network: Network, buses: Sequence[int | str] | None, setting: str) -> Bools:
    """A mask of the nodes of the named buses, or of all."""
    found = network.index_of(named := np.array(buses or (), dtype=object))
    if (found < 0).any():
        raise InputError(f"{setting}: {network.case.name} has no bus {listing(named[found < 0])}.")
    return np.isin(network.bus_of, network.bus_of[found] if buses else network.bus_of)


@dataclass(frozen=True, eq=False)
class Demand:
    """What drives the power flow over a span of ticks."""

    span: range
    load: Complexes  # (ticks, nodes) in pu
    source_scale: Floats  # (ticks, sources)


class World:
    """The true loads and the true `network`, which may differ from the `believed` one.

    `settings` choose OU loads or profiles, and `load_function` may reshape either. `notes` say
    what is measured and what is made up. `fingerprint` is a digest of the profiles' numbers, and
    is empty without profiles.

    Example: `World(network, StudySettings(profiles="appliances")).demand(range(60)).load`.
    """

    def __init__(
        self, believed: Network, settings: StudySettings, load_function: LoadFunction | None = None
    ) -> None:
        self._seed, self._differs, self._function = settings.seed, settings.world, load_function
        self._ticks = settings.ticks
        self._loads = make_load_model(believed, settings)
        steps = self._differs.steps
        self._steps = [(step, chosen_buses(believed, step.buses, "world.steps")) for step in steps]
        self.network = self._true_network(believed)
        self._sources = int(self.network.source_of.max()) + 1
        #: Changes of the true network over time.
        self.incidents = network_incidents(settings, believed)
        self.notes: list[str] = warn_of_left_out_loads(believed, settings)
        self.fingerprint = b""
        self._profile_loads: ProfileLoads | None = None
        mean_load = self._loads.mean_load
        if profiles := load_profiles(settings):
            # Fitted loads are only the estimators' belief here, so the case sets the level.
            mean_load = believed.load.astype(complex)
            per_bus = settings.profiles_per_bus or PROFILES_PER_BUS
            random = generator(self._seed, "profiles")
            own, keeps_time = (profiles, mean_load, per_bus), bool(settings.start)
            self._profile_loads = ProfileLoads(*own, self._ticks.per_s, random, keeps_time)
            self.notes += profile_notes(profiles, per_bus, settings.duration_s, keeps_time)
            self.fingerprint = profiles.fingerprint
        elif self._loads.jump_rate.any():
            self.notes.append(JUMPS_NOT_SIMULATED)
        self.mean_load = mean_load * self._differs.load_scale
        self.voltage = solve_power_flow(self.network, self.mean_load)
        self.deviation: Floats | None = None  # of each OU path at the last tick

    def _true_network(self, believed: Network) -> Network:
        if not self._differs.impedance_error:
            return believed
        case, error = believed.case, self._differs.impedance_error
        count = len(case.circuit.elements if case.circuit else case.branch)
        factor = 1 + error * generator(self._seed, "impedance").choice([-1, 1], (count, 1))
        if case.circuit:
            own = case.circuit.elements
            is_usual = [name.startswith(("line", "transformer", "xfmr3p")) for name in own.name]
            length = own.length * np.where(is_usual & (own.device != Device.SHUNT), factor[:, 0], 1)
            circuit = replace(case.circuit, elements=replace(own, length=length))
            return build_network(replace(case, circuit=circuit))
        mpc = case.to_dict()
        mpc["branch"][:, [mp.BR_R, mp.BR_X]] *= factor
        return build_network(case_from_dict(mpc, case.name))

    def demand(self, span: range) -> Demand:
        """The loads and source voltages at the ticks of `span`. Call it for consecutive spans."""
        if self._profile_loads:
            load, source = self._profile_loads.at(span), self._source_path(span)
        else:
            load, source = self._ou_paths(span)
        return Demand(span, self._shaped(span, load), 1 + self._loads.source_sd * source)

    def _advance(self, shocks: Floats, theta: Floats) -> Floats:
        """Unit OU paths that go on from the last span."""
        path = ou_path(shocks, theta / self._ticks.per_s, self.deviation)
        self.deviation = path[-1].copy()
        return path

    def _source_path(self, span: range) -> Floats:
        """The unit deviations of the source voltages, beside loads that come from profiles."""
        sources = self._sources
        if not self._loads.source_sd:
            return np.zeros((len(span), sources))
        shocks = noise(self._seed, "source", span, sources)
        return self._advance(shocks, np.full(sources, self._loads.source_theta))

    def _ou_paths(self, span: range) -> tuple[Complexes, Floats]:
        """The OU loads in pu, and the unit deviations of the source voltages."""
        model, differs, sources = self._loads, self._differs, self._sources
        shocks = noise(self._seed, "loads", span, model.sd.size + sources)
        if share := differs.load_correlation:
            common = np.sqrt(share) * noise(self._seed, "common", span, 1)
            shocks[:, :-sources] = np.sqrt(1 - share) * shocks[:, :-sources] + common
        theta = np.append(model.theta * differs.theta_factor, [model.source_theta] * sources)
        path = self._advance(shocks, theta)
        deviation = differs.sd_factor * model.sd.ravel() * path[:, :-sources]
        return model.mean_load + deviation.view(complex), path[:, -sources:]

    def _shaped(self, span: range, load: Complexes) -> Complexes:
        differs, time = self._differs, self._ticks.seconds(span)
        swing = 1 + differs.daily_swing * np.sin(2 * np.pi * time / differs.day_s)
        load *= differs.load_scale * swing[:, None]
        for step, buses in self._steps:
            load[np.ix_(time >= step.time_s, buses)] *= step.factor
        if self._function is None:
            return load
        base = self.network.case.base_mva
        own: Complexes = np.array(self._function(time, load * base), dtype=complex)
        own /= base
        if own.shape != load.shape or not np.isfinite(own).all():
            raise InputError(f"The load model must return finite loads of the shape {load.shape}.")
        return own
