"""What all estimators share for one network, one set of meters and one load model."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.errors import NotObservableError, listing
from pydsse.estimation.equations.drift import Drift
from pydsse.estimation.equations.system import System
from pydsse.estimation.supplements import pseudo_meters, synthetic_meters, with_columns
from pydsse.estimation.wls.solver import solve_wls
from pydsse.estimation.wls.variances import aged_variance
from pydsse.estimation.wls.weighted import WeightedSolver
from pydsse.grid.network import Network
from pydsse.loads.model import LoadModel
from pydsse.metering.holding import Held
from pydsse.metering.meters import INJECTIONS, NO_METERS, TOTAL, Meters
from pydsse.metering.observability import Observability
from pydsse.metering.sharing import as_components, shared_loads

_LEAST_FORECAST_SD = 0.01  # of the typical load


@dataclass(frozen=True)
class Additions:
    """What to add to the real measurements, and what to report beside the voltages."""

    zero_injection: bool = True
    pseudo: bool = False
    target_grl: float = 0.0
    bias_sd: float = 0.0  # a meter's unknown constant error, as a share of its σ
    derived: Meters = NO_METERS
    injecting: tuple[int, ...] = ()  # the `bus_rows` of nodes with a load that the case lacks

    def beside(self, network: Network, meters: Meters) -> tuple[Ints, Meters]:
        """The nodes that are held at zero injection, and the pseudo-measurements."""
        zero = unmetered_zero_nodes(network, meters, self.zero_injection)
        zero = zero[~np.isin(network.bus_rows[zero], self.injecting)]
        return zero, pseudo_meters(network, meters, zero) if self.pseudo else NO_METERS


def unmetered_zero_nodes(network: Network, meters: Meters, trusts_case: bool = True) -> Ints:
    """Nodes at which the case injects nothing and no meter says otherwise.

    A case with no load at all gives only the topology. Then, and unless one `trusts_case`, they
    are only those that follow from the way in which loads and sources are connected.
    """
    is_believed = trusts_case and bool(network.load.any())
    zero = np.flatnonzero(network.zero_injection & is_believed | network.always_zero)
    zero = np.setdiff1d(zero, meters.node[meters.reads_port])
    return _without_blank_loads(network, meters, zero) if len(network.blank_loads) else zero


def _without_blank_loads(network: Network, meters: Meters, zero: Ints) -> Ints:
    """A load without a power is often one still to be allocated. It is zero only if need be."""
    blank, others = network.blank_loads, np.setdiff1d(zero, network.blank_loads)
    if not Observability(network, meters, others).unobservable().any():
        return others
    totals = meters.node[meters.are(*INJECTIONS) & (meters.across == TOTAL)]
    return np.setdiff1d(zero, blank[np.isin(network.bus_of[blank], network.bus_of[totals])])


class FeederModel:
    """The measurements are ordered: real, pseudo, synthetic.

    `meters` are the real ones, and `sigma` is a typical standard deviation of each.
    """

    def __init__(
        self,
        network: Network,
        meters: Meters,
        sigma: Floats,
        loads: LoadModel,
        additions: Additions,
    ) -> None:
        self.network, self.meters, self.sigma, self.additions = network, meters, sigma, additions
        zero, self.pseudo = additions.beside(network, meters)
        system = System(network, meters + self.pseudo, zero, additions.derived)
        self.drift = self._without_synthetic = Drift(system, loads)
        self.synthetic = NO_METERS
        if additions.target_grl:
            self.require_observable()
            index, redundancy = self.innovation_index(), self.observability.redundancy
            self.synthetic = synthetic_meters(system, index, redundancy, additions.target_grl)
            self.drift = Drift(replace(system, meters=system.meters + self.synthetic), loads)
            self._without_synthetic = Drift(replace(system, derived=self.synthetic), loads)
        self.system = self.drift.system

    @cached_property
    def observability(self) -> Observability:
        """Synthetic measurements are left out: they make nothing observable or testable."""
        system = self._without_synthetic.system
        return Observability(self.network, system.meters, system.zero_nodes)

    def innovation_index(self) -> Floats:
        """II of the real and pseudo-measurements at the operating point, when all are fresh."""
        drift, variance = self._without_synthetic, np.append(self.sigma, self._forecast[1]) ** 2
        value = drift.system.measurements.values(drift.nodes)
        fit = solve_wls(drift.system, value, variance, drift.voltage)
        return fit.residuals.innovation_index[0]

    def require_observable(self) -> None:
        unobservable = self.observability.unobservable()
        if unseen := self.network.node_names(np.flatnonzero(unobservable)):
            restoring = self.observability.restoring_meters().labels(self.network)
            remedy = (
                f"These meters would mend it: {listing(restoring, 40)}."
                if len(restoring)
                else "No meter was found that mends it. See whether two sources feed one bus."
            )
            raise NotObservableError(
                f"The network is not observable: the voltage at bus "
                f"{listing(unseen, 40)} is not determined."
                f"{self.observability.cause}\n{remedy}"
                + ("" if self.additions.pseudo else "\nOr let forecasts stand in, with --pseudo.")
            )

    @cached_property
    def _forecast(self) -> tuple[Floats, Floats]:
        """Value and σ of each pseudo-measurement: the load model's mean and deviation."""
        if not len(self.pseudo):
            return np.zeros(0), np.zeros(0)
        drift, pseudo = self._without_synthetic, slice(len(self.meters), None)
        value = drift.system.measurements.values(drift.nodes)[0, pseudo]
        floor = _LEAST_FORECAST_SD * np.maximum(self.network.typical_load, np.abs(value))
        floor[np.isin(self.pseudo.node, self.network.blank_loads)] = self.network.typical_load
        return value, np.maximum(np.sqrt(drift.stationary_variance[pseudo]), floor)

    def on(self, network: Network) -> FeederModel:
        """The same for a network that differs only in the values of its parameters."""
        other = copy(self)
        other.network, other.system = network, replace(self.system, network=network)
        other.drift = Drift(other.system, self.drift.loads)
        return other

    def with_shared_loads(self) -> FeederModel:
        """The same, with each three-phase load whose phases are not metered as its components."""
        if not len(shared := shared_loads(self.network, self.meters)):
            return self
        other = copy(self)
        other.pseudo = as_components(self.pseudo, shared)
        meters = self.meters + other.pseudo + self.synthetic
        other.system = replace(self.system, meters=meters, shared=shared)
        other.drift = Drift(other.system, self.drift.loads)
        return other

    def _with_forecasts(self, held: Held, widened: bool) -> Held:
        before = held.before and self._with_forecasts(held.before, widened)
        if widened and (bias_sd := self.additions.bias_sd):
            held = replace(held, sigma=held.sigma * np.hypot(1, bias_sd), before=before)
        return with_columns(held, *self._forecast, before) if len(self.pseudo) else held

    def complete(self, held: Held, widened: bool = True) -> Held:
        """The real measurements, with their σ `widened` for bias, and the added ones."""
        held = self._with_forecasts(held, widened)
        if not len(self.synthetic):
            return held
        # A synthetic measurement repeats the previous estimate. That estimate is made without
        # synthetic measurements, or old information would be counted again at every time.
        before = held.before or held
        previous = WeightedSolver(self._without_synthetic, aged_variance).solve(before).estimate
        drifted = self.drift.change_variance((held.time - before.time)[:, None])
        variance = previous.derived_sigma**2 + drifted[:, -len(self.synthetic) :]
        sigma = np.sqrt(np.where(variance > 0, variance, np.inf))
        value = np.where(variance > 0, previous.derived, np.nan)
        return with_columns(held, value, sigma, with_columns(before, value, sigma))
