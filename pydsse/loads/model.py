"""Loads whose deviations from their means are independent Ornstein-Uhlenbeck processes."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.errors import InputError, listing
from pydsse.grid.network import Network

USUAL_THETA = 0.0125  # 1/s, the paper's rate of decay


class FittedLoad(NamedTuple):
    """One injection's own parameters in MW or MVAr, as `pydsse fit` writes them."""

    bus: int | str
    kind: str
    mean: float
    sd: float
    theta: float
    jump_rate: float = 0.0  # 1/s
    jump_sd: float = 0.0
    phase: str | None = None  # without one, it is the total of its bus


def ports_of(network: Network, load: FittedLoad) -> Ints:
    """The nodes among whose ports a fitted injection is shared; none if it is no load's own."""
    at_bus = np.flatnonzero(network.bus_of == network.bus_of[network.index_of(load.bus)])
    own = np.setdiff1d(at_bus[~network.always_zero[at_bus]], network.ref)
    if load.phase and network.has_phases:
        return own[np.isin(network.port_name[own], [load.phase, load.phase[::-1]])]
    loaded = own[~network.zero_injection[own]]
    return loaded if len(loaded) else own


def _no_jumps() -> Floats:
    return np.zeros((1, 2))


@dataclass(frozen=True, eq=False)
class LoadModel:
    """`(nodes, 2)` arrays for P and Q in pu, and the drift of the reference voltages.

    `mean`, `sd` and `theta` describe the whole of each load to second order: it gains the variance
    2·theta·sd² each second. `jump_rate` and `jump_sd` say which part of that comes as jumps.
    """

    mean: Floats
    sd: Floats  # stationary standard deviation, σ/√(2θ)
    theta: Floats  # 1/s
    source_sd: float  # relative
    source_theta: float
    jump_rate: Floats = field(default_factory=_no_jumps)  # 1/s
    jump_sd: Floats = field(default_factory=_no_jumps)  # of one jump

    def __post_init__(self) -> None:
        for name in ("jump_rate", "jump_sd"):
            for_each_bus = np.broadcast_to(getattr(self, name), self.mean.shape).astype(float)
            object.__setattr__(self, name, np.ascontiguousarray(for_each_bus))

    @classmethod
    def of(
        cls,
        network: Network,
        theta: float,
        load_sd: float,
        source_sd: float = 0.0,
        fitted: Iterable[FittedLoad] = (),
    ) -> LoadModel:
        """Each of the case's loads deviates by the share `load_sd`, unless it is `fitted`.

        `theta` is the loads' rate of decay in 1/s, and `source_sd` the relative deviation of the
        `network`'s source voltages. Example: `LoadModel.of(network, 0.0125, 0.14)`.
        """
        mean = np.column_stack([network.load.real, network.load.imag])
        model = cls(mean, load_sd * np.abs(mean), np.full(mean.shape, theta), source_sd, theta)
        generation = np.column_stack([network.generation.real, network.generation.imag])
        fitted = list(fitted)
        buses = network.index_of(np.array([load.bus for load in fitted], dtype=object))
        if unknown := [load.bus for load, bus in zip(fitted, buses, strict=True) if bus < 0]:
            raise InputError(
                f"The fitted loads name bus {listing(dict.fromkeys(unknown))}, which "
                f"{network.case.name} lacks. Use the case that the readings came from."
            )
        for load in sorted(fitted, key=lambda load: bool(load.phase)):  # a phase's own fit wins
            ports, base = ports_of(network, load), network.case.base_mva
            size = np.abs(network.load - network.generation)[ports] + 1e-100
            share, at = size / size.sum(), (ports, int(load.kind == "q_inj"))
            model.mean[at] = generation[at] - share * load.mean / base
            model.sd[at], model.theta[at] = np.sqrt(share) * load.sd / base, load.theta
            model.jump_rate[at], model.jump_sd[at] = share * load.jump_rate, load.jump_sd / base
        return model

    @property
    def diffusion(self) -> Floats:
        """The variance in pu² that each load gains in a second without a jump."""
        return np.maximum(2 * self.theta * self.sd**2 - self.jump_rate * self.jump_sd**2, 0)

    @property
    def mean_load(self) -> Complexes:
        """Each bus's mean P + jQ in pu."""
        return self.mean[:, 0] + 1j * self.mean[:, 1]


def ou_path(shocks: Floats, theta_dt: Floats, last: Floats | None) -> Floats:
    """OU paths of unit stationary variance, exactly discretised, from `(steps, paths)` normals.

    u[k] = e^(−θΔt) u[k−1] + √(1 − e^(−2θΔt)) shock[k]. With no `last`, the start is stationary.
    """
    decay = np.exp(-theta_dt)
    path = shocks * np.sqrt(-np.expm1(-2 * theta_dt))
    path[0] = shocks[0] if last is None else path[0] + decay * last
    for step in range(1, len(path)):
        path[step] += decay * path[step - 1]
    return path
