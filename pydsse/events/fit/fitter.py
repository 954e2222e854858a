"""Weighted least squares on snapshots, under the assumption that some faults hold."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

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
from pydsse.grid.build import case_voltage
from pydsse.grid.network import Network
from pydsse.grid.powerflow import solve_power_flows
from pydsse.metering.equations import with_offsets
from pydsse.metering.meters import (
    ANGLES,
    CURRENTS,
    INJECTIONS,
    NO_METERS,
    PSEUDO,
    TOTAL,
    UNBALANCE,
    Kind,
    Meters,
)
from pydsse.metering.phasors import CurrentPhasors
from pydsse.metering.sharing import as_components, components_of, shared_loads

#: The work of a fit is the first of these, and one more for so many entries that it factors.
#: Beginning, and building another network, count as so many more snapshots.
_LEAST_WORK, _ENTRIES_A_UNIT = 2.0, 10_000
_TO_BEGIN, _TO_BUILD = 8, 32
_LIGHTEST_LOAD, _FIRST_ITERATIONS = 0.02, 20
_MOST_ROUNDS, _LEAST_ROUNDS, _MOST_REMEMBERED = 128, 16, 2_000_000


class Assumed:
    """The equations of one mended network. `watched` quantities are estimated but not measured."""

    def __init__(
        self, mended: Mended, additions: Additions, impedance_sd: float, watched: Meters = NO_METERS
    ) -> None:
        network, meters, self._impedance_sd = mended.network, mended.meters, impedance_sd
        zero, pseudo = additions.beside(network, meters)
        self._shared = shared_loads(network, meters)
        self.pseudo = as_components(pseudo, self._shared)
        self.mended, self.system = mended, System(network, meters + self.pseudo, zero, watched)
        self.phasors = CurrentPhasors.of(meters)

    @cached_property
    def errors(self) -> LastingErrors:
        return LastingErrors(
            self.system, len(self.mended.used), self.power_flow, self._impedance_sd
        )

    @cached_property
    def power_flow(self) -> Complexes:
        with suppress(DivergedError):  # only a starting point is lost
            return case_voltage(self.mended.network)
        return self.mended.network.stored_voltage

    @property
    def start(self) -> Complexes:
        """The Jacobian of a current is undefined at a flat start, where none flows."""
        has_currents = self.system.meters.are(*CURRENTS).any()
        return self.power_flow if has_currents else self.mended.network.stored_voltage

    def forecasts(self, value: Floats) -> tuple[Floats, Floats]:
        """The values and the σ of the pseudo-measurements, for each row of readings.

        They are no evidence, and only keep the state defined. So they are vague, but less so for
        the unbalance of a three-phase load, which would otherwise take up any error of a voltage.
        """
        network, node = self.mended.network, self.pseudo.node
        scheduled = (network.generation - network.load)[:, None].view(float)
        forecast = components_of(scheduled, self._shared)[node, 1 * self.pseudo.are(Kind.Q_INJ)]
        factor = np.where(network.has_generator[node], 1, self.load_level(value)[:, None])
        read = np.abs(np.nan_to_num(value)) @ self._totals / 3
        vague = np.maximum(factor * np.fmax(np.abs(forecast), network.typical_load), read)
        share = np.where(network.has_generator[node], EVENTS.generator_unbalance, EVENTS.unbalance)
        unbalance = share * np.maximum(factor * np.hypot(*scheduled[node].T), read)
        return factor * forecast, EVENTS.vague * np.where(
            np.isin(self.pseudo.across, UNBALANCE), unbalance, vague
        )

    @cached_property
    def _totals(self) -> sparse.csr_array:
        """1 where a meter reads the total of the bus at which a pseudo-measurement is."""
        bus_of, meters = self.mended.network.bus_of, self.mended.meters
        is_total = meters.are(*INJECTIONS) & (meters.across == TOTAL)
        at_bus = sparse.eye_array(bus_of.max() + 1, format="csr")
        return (at_bus[bus_of[meters.node]] * is_total[:, None]) @ at_bus[
            bus_of[self.pseudo.node]
        ].T

    @cached_property
    def _metered_loads(self) -> tuple[Ints, Floats]:
        """The meters of a load's P, and what each would read in the case."""
        network, meters = self.mended.network, self.mended.meters
        expected = self.system.measurements.values(with_offsets(network, self.power_flow))[0]
        own = np.flatnonzero(meters.are(Kind.P_INJ) & (expected[: len(meters)] < 0))
        own = own[network.load[meters.node[own]] != 0]
        return own, expected[own]

    def load_level(self, value: Floats) -> Floats:
        """For each row of readings: the metered loads as a share of the case's if low, or 1."""
        own, expected = self._metered_loads
        if len(own) < EVENTS.loads_for_level:
            return np.ones(len(value))
        level = np.median(np.nan_to_num(np.abs(value[:, own] / expected), nan=1), axis=1)
        return np.where(level < EVENTS.light_load, level.clip(min=_LIGHTEST_LOAD), 1)

    def readings_like(self, found: Fitted) -> Floats:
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


def _solved(assumed: Assumed, value: Floats, variance: Floats) -> Fit:
    """A gross misfit can drive vague loads so far that nothing converges.

    Their variances are then made smaller, in place.
    """
    system, start = assumed.system, assumed.start
    if not len(assumed.pseudo):
        return solve_wls(system, value, variance, start, warm=False)
    fit = solve_wls(system, value, variance, start, False, _FIRST_ITERATIONS)
    if len(failed := fit.failed):
        variance[failed, -len(assumed.pseudo) :] /= EVENTS.vague**2
        fit[failed] = solve_wls(system, value[failed], variance[failed], start, warm=False)
    return fit


class Fitter:
    """Fits snapshots of one list of meters, and keeps the equations of the last few networks."""

    def __init__(
        self, network: Network, meters: Meters, additions: Additions, impedance_sd: float = 0.0
    ) -> None:
        self.network, self.meters, self._additions = network, meters, additions
        self.bias_sd, self.impedance_sd = additions.bias_sd, impedance_sd
        #: How many rounds of these meters are kept as evidence.
        self.memory = int(np.clip(_MOST_REMEMBERED // len(meters), _LEAST_ROUNDS, _MOST_ROUNDS))
        #: A count of all that it has fitted. A unit takes about a millisecond.
        self.work = 0.0
        self._assumed = lru_cache(maxsize=4)(self._equations)
        self._watching = lru_cache(maxsize=2)(self._equations)

    @cached_property
    def work_of_a_snapshot(self) -> float:
        return len(self.assumed(()).system.symbolic.factor_column) / _ENTRIES_A_UNIT

    @cached_property
    def devices(self) -> Ints:
        return self.meters.devices(self.network)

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
        count = len(snapshots) + _TO_BEGIN + _TO_BUILD * bool(of_network(self.meters, faults))
        self.work += _LEAST_WORK + count * self.work_of_a_snapshot
        value, variance = (a[:, used] for a in self._corrected(faults, snapshots))
        vague = EVENTS.vague * np.fmax(np.abs(value), self.network.typical_load)
        vague = np.where(assumed.mended.meters.are(Kind.VM), EVENTS.vague_voltage, vague)
        fresh = snapshots.fresh[:, used]
        variance = np.where(fresh, variance, vague**2)
        if len(assumed.pseudo):
            forecast, sigma = assumed.forecasts(snapshots.value[:, used])
            value, variance = np.hstack([value, forecast]), np.hstack([variance, sigma**2])
            fresh = np.pad(fresh, ((0, 0), (0, len(assumed.pseudo))))
        value[~fresh & system.meters.are(*ANGLES)] = np.nan
        value = assumed.phasors.without_idle_angles(value, np.sqrt(variance))
        fit = _solved(assumed, value, variance)
        converged = fit.estimate.converged
        if len(failed := fit.failed):
            fit[failed] = solve_linearised(
                system, value[failed], variance[failed], assumed.power_flow
            )
        return Fitted(assumed, value, variance, fresh, fit, converged)
