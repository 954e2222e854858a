"""The simulated reality: true loads, true voltages and what the meters would read."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pydsse.arrays import Bools, Complexes, Floats, State
from pydsse.errors import InputError, listing
from pydsse.grid import case as mp
from pydsse.grid.case import case_from_dict
from pydsse.grid.network import Network
from pydsse.grid.powerflow import solve_power_flow
from pydsse.loads.model import ou_path
from pydsse.metering.schedule import TICKS_PER_S
from pydsse.settings.build import make_load_model
from pydsse.settings.schema import StudySettings

#: Takes times `(ticks,)` in s and the OU loads `(ticks, buses)` as MW + j·MVAr; returns loads.
LoadFunction = Callable[[Floats, Complexes], Complexes]

_BLOCK = 60  # ticks that share a random generator


def generator(seed: int, purpose: str, *keys: int) -> np.random.Generator:
    """An independent stream for each purpose."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), *keys])


def noise(seed: int, purpose: str, span: range, width: int, dof: float | None = None) -> Floats:
    """Unit-variance draws `(ticks, width)`, the same for a tick whichever span holds it."""
    blocks = range(span.start // _BLOCK, (span.stop - 1) // _BLOCK + 1)
    streams = (generator(seed, purpose, block) for block in blocks)
    shape = (_BLOCK, width)
    if dof is None:
        draws = np.concatenate([stream.standard_normal(shape) for stream in streams])
    else:
        draws = np.concatenate([stream.standard_t(dof, shape) for stream in streams])
        draws *= np.sqrt((dof - 2) / dof)
    return draws[span.start % _BLOCK :][: len(span)]


def chosen_buses(network: Network, numbers: Sequence[int] | None, setting: str) -> Bools:
    """A mask of the named buses, or of all."""
    if unknown := sorted(set(numbers or ()) - set(network.bus_numbers.tolist())):
        raise InputError(f"{setting}: {network.case.name} has no bus {listing(unknown)}.")
    return np.isin(network.bus_numbers, numbers or network.bus_numbers)


@dataclass(frozen=True, eq=False)
class Demand:
    """What drives the power flow over a span of ticks."""

    span: range
    load: Complexes  # (ticks, buses) in pu
    source_scale: Floats  # (ticks, reference buses)


class World:
    """`network` is the true one, which may differ from the `believed` one."""

    def __init__(
        self, believed: Network, settings: StudySettings, load_function: LoadFunction | None = None
    ) -> None:
        self._seed, self._differs, self._function = settings.seed, settings.world, load_function
        self._loads = make_load_model(believed, settings)
        self._steps = [
            (step, chosen_buses(believed, step.buses, "world.steps"))
            for step in self._differs.steps
        ]
        self.network = self._true_network(believed)
        self.voltage = solve_power_flow(
            self.network, self._loads.mean_load * self._differs.load_scale
        )
        self.state: State = {}

    def _true_network(self, believed: Network) -> Network:
        if not self._differs.impedance_error:
            return believed
        mpc = believed.case.to_dict()
        signs = generator(self._seed, "impedance").choice([-1, 1], (len(mpc["branch"]), 1))
        mpc["branch"][:, [mp.BR_R, mp.BR_X]] *= 1 + self._differs.impedance_error * signs
        return Network(case_from_dict(mpc, believed.case.name))

    def demand(self, span: range) -> Demand:
        """Call it for consecutive spans."""
        model, differs, sources = self._loads, self._differs, len(self.network.ref)
        shocks = noise(self._seed, "loads", span, model.sd.size + sources)
        if share := differs.load_correlation:
            common = np.sqrt(share) * noise(self._seed, "common", span, 1)
            shocks[:, :-sources] = np.sqrt(1 - share) * shocks[:, :-sources] + common
        theta = np.append(model.theta * differs.theta_factor, [model.source_theta] * sources)
        path = ou_path(shocks, theta / TICKS_PER_S, self.state.get("path"))
        self.state = {"path": path[-1].copy()}
        deviation = differs.sd_factor * model.sd.ravel() * path[:, :-sources]
        load = self._shaped(span, model.mean_load + deviation.view(complex))
        return Demand(span, load, 1 + model.source_sd * path[:, -sources:])

    def _shaped(self, span: range, load: Complexes) -> Complexes:
        differs, time = self._differs, np.array(span) / TICKS_PER_S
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
