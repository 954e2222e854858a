"""Weighted least squares on snapshots, under the assumption that some faults hold."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from pydsse.arrays import Bools, Complexes, Floats, Ints
from pydsse.errors import DivergedError
from pydsse.estimation.equations.system import System
from pydsse.estimation.lasting.errors import LastingErrors
from pydsse.estimation.model import Additions
from pydsse.estimation.results import Fit
from pydsse.estimation.wls.solver import solve_linearised, solve_wls
from pydsse.events.constants import EVENTS
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.faults.kind import Faults, Subject
from pydsse.faults.mending import Mended, left_out, of_network
from pydsse.grid.network import Network
from pydsse.grid.powerflow import solve_power_flow, solve_power_flows
from pydsse.metering.equations import with_offsets
from pydsse.metering.meters import (
    ANGLES,
    CURRENTS,
    INJECTIONS,
    NO_METERS,
    PSEUDO,
    Kind,
    Meters,
)

_MOST_ROUNDS, _LEAST_ROUNDS, _MOST_REMEMBERED = 128, 16, 2_000_000


class Assumed:
    """The equations of one mended network. `watched` quantities are estimated but not measured."""

    def __init__(
        self, mended: Mended, additions: Additions, impedance_sd: float, watched: Meters = NO_METERS
    ) -> None:
        network, meters, self._impedance_sd = mended.network, mended.meters, impedance_sd
        zero, self.pseudo = additions.beside(network, meters)
        self.mended, self.system = mended, System(network, meters + self.pseudo, zero, watched)

    @cached_property
    def errors(self) -> LastingErrors:
        return LastingErrors(
            self.system, len(self.mended.used), self.power_flow, self._impedance_sd
        )

    @cached_property
    def power_flow(self) -> Complexes:
        with suppress(DivergedError):  # only a starting point is lost
            return solve_power_flow(self.mended.network)
        return self.mended.network.stored_voltage

    @property
    def start(self) -> Complexes:
        """The Jacobian of a current is undefined at a flat start, where none flows."""
        has_currents = self.system.meters.are(*CURRENTS).any()
        return self.power_flow if has_currents else self.mended.network.stored_voltage

    @cached_property
    def forecast(self) -> Floats:
        scheduled = (self.mended.network.generation - self.mended.network.load)[self.pseudo.node]
        return np.where(self.pseudo.are(Kind.P_INJ), scheduled.real, scheduled.imag)

    def readings_like(self, found: "Fitted") -> Floats:
        """What the real meters would read at the loads and sources that a fit has found.

        That fit's network has the same nodes, but may have other parameters.
        """
        theirs, own = found.assumed.mended.network, self.mended.network
        voltage = found.nodes[:, : own.size]
        injected = theirs.across(voltage.T) * np.conj(theirs.y_port @ voltage.T)
        level = np.zeros((len(voltage), len(own.ref)))
        level[:, own.source_of] = np.abs(voltage / self.power_flow)[:, own.ref]
        solved = solve_power_flows(own, self.power_flow, own.generation - injected.T, level)
        return self.system.measurements.values(with_offsets(own, solved))[
            :, : len(self.mended.used)
        ]


@dataclass(frozen=True, eq=False)
class Fitted:
    """The inputs and the results of some snapshots, with the columns of the assumed system."""

    assumed: Assumed
    value: Floats
    variance: Floats
    fresh: Bools
    fit: Fit
    converged: Bools  # where False, the fit is one linear step from the case's power flow

    @property
    def misfit(self) -> Floats:
        """J of each snapshot; infinite where even the linear step failed."""
        return np.nan_to_num(self.fit.residuals.j_wls, nan=np.inf, posinf=np.inf)

    @property
    def nodes(self) -> Complexes:
        """Where to linearise each snapshot."""
        voltage, assumed = self.fit.estimate.voltage, self.assumed
        if not self.converged.all():
            voltage = np.where(self.converged[:, None], voltage, assumed.power_flow)
        if not assumed.system.angle_groups:
            return with_offsets(assumed.mended.network, voltage)
        return assumed.system.aligned(voltage, self.value)

    @cached_property
    def redundancy(self) -> Floats:
        """1 − K_ii, and 0 for a reading that is not evidence."""
        redundancy, present = 1 - self.fit.residuals.leverage, ~np.isnan(self.value)
        least = np.where((present & ~self.fresh).any(axis=1), EVENTS.least_redundancy, 0)[:, None]
        is_tested = self.fresh & (redundancy > least) & np.isfinite(self.fit.residuals.normalised)
        return np.where(is_tested, redundancy, 0)

    @property
    def tested(self) -> Bools:
        """Which of the assumed system's real meters is checked in any snapshot."""
        return self.redundancy[:, : len(self.assumed.mended.used)].max(axis=0) > 0

    def by_meter(self, values: Floats) -> Floats:
        """Columns of the assumed system as those of the original meters; 0 where not tested."""
        mended = self.assumed.mended
        return mended.at_meters(np.where(self.redundancy > 0, values, 0)[:, : len(mended.used)])

    @property
    def normalised(self) -> Floats:
        return self.by_meter(self.fit.residuals.normalised)

    @property
    def information(self) -> Floats:
        """The inverse variance with which each meter's error is seen."""
        return self.by_meter(self.redundancy / self.variance)


class Fitter:
    """Fits snapshots of one list of meters, and keeps the equations of the last few networks."""

    def __init__(
        self, network: Network, meters: Meters, additions: Additions, impedance_sd: float = 0.0
    ) -> None:
        self.network, self.meters, self._additions = network, meters, additions
        self.bias_sd, self.impedance_sd = additions.bias_sd, impedance_sd
        #: How many rounds of these meters are kept as evidence.
        self.memory = int(np.clip(_MOST_REMEMBERED // len(meters), _LEAST_ROUNDS, _MOST_ROUNDS))
        self._assumed = lru_cache(maxsize=4)(self._equations)
        self._watching = lru_cache(maxsize=2)(self._equations)

    def _equations(
        self, faults: Faults, meters: tuple[int, ...], nodes: tuple[int, ...]
    ) -> Assumed:
        mended = Mended(self.network, self.meters, faults)
        watched = mended.meters[mended.meter_of[list(meters)]]
        watched += Meters.at(INJECTIONS, mended.node_of[list(nodes)], PSEUDO)
        return Assumed(mended, self._additions, self.impedance_sd, watched)

    def assumed(self, faults: Faults) -> Assumed:
        return self._assumed(of_network(self.meters, faults), (), ())

    @property
    def quorum(self) -> int:
        """The fewest meters that leave something to test."""
        assumed = self.assumed(())
        known = 2 * len(assumed.system.zero_nodes) + len(assumed.pseudo)
        return self.network.state_count - known + 1

    def _corrected(self, faults: Faults, snapshots: Snapshots) -> tuple[Floats, Floats]:
        value, variance = snapshots.value.copy(), snapshots.variance.copy()
        for fault in faults:
            if fault.kind.subject is Subject.METER:
                own = value[:, fault.which], variance[:, fault.which]
                value[:, fault.which], variance[:, fault.which] = fault.kind.corrected(fault, *own)
        value[:, left_out(self.meters, faults)] = np.nan
        return value, variance

    @np.errstate(all="ignore")  # absurd readings overflow; such a snapshot then counts as failed
    def fit(
        self, faults: Faults, snapshots: Snapshots, watched: tuple[Ints, Ints] | None = None
    ) -> Fitted:
        """`watched` are meters, and nodes whose P and Q, the fit's derived quantities will be."""
        if watched and any(map(len, watched)):
            keys = (tuple(each.tolist()) for each in watched)
            assumed = self._watching(of_network(self.meters, faults), *keys)
        else:
            assumed = self.assumed(faults)
        system, used = assumed.system, assumed.mended.used
        more = np.broadcast_to(assumed.forecast, (len(snapshots), len(assumed.pseudo)))
        value, variance = (
            np.hstack([a[:, used], more]) for a in self._corrected(faults, snapshots)
        )
        fresh = np.hstack([snapshots.fresh[:, used], np.zeros(more.shape, dtype=bool)])
        vague = EVENTS.vague * np.fmax(np.abs(value), self.network.typical_load)
        vague = np.where(system.meters.are(Kind.VM), EVENTS.vague_voltage, vague)
        variance = np.where(fresh, variance, vague**2)
        value[~fresh & system.meters.are(*ANGLES)] = np.nan
        fit = solve_wls(system, value, variance, assumed.start, warm=False)
        converged = fit.estimate.converged
        if len(failed := fit.failed):
            fit[failed] = solve_linearised(
                system, value[failed], variance[failed], assumed.power_flow
            )
        return Fitted(assumed, value, variance, fresh, fit, converged)
