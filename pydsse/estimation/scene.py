"""All that the methods share for one network and one set of meters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.errors import NotObservableError, listing
from pydsse.estimation.diagonal import Diagonal
from pydsse.estimation.drift import Drift
from pydsse.estimation.supplements import pseudo_meters, synthetic_meters, with_columns
from pydsse.estimation.system import System
from pydsse.estimation.variances import aged_variance
from pydsse.estimation.wls import solve_wls
from pydsse.grid.network import Network
from pydsse.loads.model import LoadModel
from pydsse.metering.holding import Held
from pydsse.metering.meters import INJECTIONS, NO_METERS, Meters
from pydsse.metering.observability import Observability

_LEAST_FORECAST_SD = 0.01  # of the typical load


@dataclass(frozen=True)
class Extras:
    """What to add to the real readings, and what to report beside the voltages."""

    zero_injection: bool = True
    pseudo: bool = False
    target_grl: float = 0.0
    bias_sd: float = 0.0  # a meter's unknown constant error, as a share of its σ
    probes: Meters = NO_METERS


def unmetered_zero_buses(network: Network, meters: Meters) -> Ints:
    """Buses at which the case injects nothing and no meter says otherwise.

    A case with no load at all gives only the topology, and so has none.
    """
    zero = np.flatnonzero(network.zero_injection & network.load.any())
    return np.setdiff1d(zero, meters.bus[meters.are(*INJECTIONS)])


class Scene:
    """Readings are ordered: real, pseudo, synthetic. `sigma` is typical of each real meter."""

    def __init__(
        self, network: Network, meters: Meters, sigma: Floats, loads: LoadModel, extras: Extras
    ) -> None:
        self.network, self.extras = network, extras
        zero = unmetered_zero_buses(network, meters)[: None if extras.zero_injection else 0]
        self.pseudo = pseudo_meters(network, meters, zero) if extras.pseudo else NO_METERS
        self._own = Drift(System(network, meters + self.pseudo, zero, extras.probes), loads)
        self.drift, self.synthetic = self._own, NO_METERS
        if extras.target_grl:
            self.require_observable()
            system, redundancy = self._own.system, self.observability.redundancy
            index = self.innovation_index(sigma)
            self.synthetic = synthetic_meters(system, index, redundancy, extras.target_grl)
            self.drift = Drift(replace(system, meters=system.meters + self.synthetic), loads)
            self._own = Drift(replace(system, probes=self.synthetic), loads)
        self.system = self.drift.system

    @cached_property
    def observability(self) -> Observability:
        """Of the real and pseudo readings: an echo makes nothing observable or testable."""
        system = self._own.system
        return Observability(self.network, system.meters, system.zero_buses)

    def innovation_index(self, sigma: Floats) -> Floats:
        """II of the real and pseudo readings at the operating point, when all are fresh."""
        own, variance = self._own, np.append(sigma, self._forecast[1]) ** 2
        value = own.system.readings.values(own.nodes)
        return solve_wls(own.system, value, variance, own.voltage).innovation_index[0]

    def require_observable(self) -> None:
        unseen = self.observability.unseen()
        if unseen.any():
            mending = self.observability.mending_meters().labels(self.network)
            raise NotObservableError(
                f"The network is not observable: the voltage at bus "
                f"{listing(self.network.bus_numbers[unseen], 40)} is not determined.\n"
                f"These meters would mend it: {listing(mending, 40)}."
                + ("" if self.extras.pseudo else "\nOr let forecasts stand in, with --pseudo.")
            )

    @cached_property
    def _forecast(self) -> tuple[Floats, Floats]:
        """Value and σ of each pseudo reading: the load model's mean and spread."""
        own = slice(len(self._own.system.meters) - len(self.pseudo), None)
        value = self._own.system.readings.values(self._own.nodes)[0, own]
        floor = _LEAST_FORECAST_SD * np.maximum(self.network.typical_load, np.abs(value))
        return value, np.maximum(np.sqrt(self._own.stationary_variance[own]), floor)

    def _with_forecasts(self, held: Held) -> Held:
        before = held.before and self._with_forecasts(held.before)
        if self.extras.bias_sd:
            held = replace(held, sigma=held.sigma * np.hypot(1, self.extras.bias_sd), before=before)
        return with_columns(held, *self._forecast, before) if len(self.pseudo) else held

    def complete(self, held: Held) -> Held:
        """The real readings, with their σ widened for bias, and the made-up ones."""
        held = self._with_forecasts(held)
        if not len(self.synthetic):
            return held
        # The previous estimate is from real readings only, or echoes would feed on echoes.
        before = held.before or held
        echo = Diagonal(self._own, aged_variance).estimate(before)
        drifted = self.drift.change_variance((held.time - before.time)[:, None])
        variance = echo.probe_sigma**2 + drifted[:, -len(self.synthetic) :]
        sigma = np.sqrt(np.where(variance > 0, variance, np.inf))
        value = np.where(variance > 0, echo.probe, np.nan)
        return with_columns(held, value, sigma, with_columns(before, value, sigma))
