"""The meters' equations, linear about the case's power flow, with what is usual of the loads."""

from functools import cached_property

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.estimation.equations.sensitivity import Specification
from pydsse.estimation.equations.system import System
from pydsse.events.constants import EVENTS
from pydsse.events.fit.fitter import Assumed
from pydsse.events.survey.series import EvenSeries
from pydsse.kernels.least_squares import LinearSolution, solve_linear
from pydsse.metering.equations import Equations, planned, stack_rows, with_offsets
from pydsse.metering.meters import INJECTIONS, TOTAL, Kind
from pydsse.metering.sharing import shared_loads

#: A meter that does not count, and a load that has a meter, get this many times their deviation.
_IGNORED = 100.0


class Balance:
    """Its rows are the meters', and then those of the power flow's specification."""

    def __init__(self, assumed: Assumed, series: EvenSeries) -> None:
        self.network, self.meters = network, meters = assumed.mended.network, assumed.mended.meters
        system = System(
            network, meters, assumed.system.zero_nodes, shared=shared_loads(network, meters)
        )
        self._given, self._exact_sigma = Specification(system), system.exact_sigma
        rows = stack_rows(system.measurements.rows, self._given.equations.rows)
        self._both, nodes = (
            Equations(rows, system.measurements.nodes),
            with_offsets(network, assumed.power_flow),
        )
        self._plan = planned(network, rows, np.ones(len(rows.form), dtype=bool))
        self._jacobian = self._both.linearised(nodes, self._both.no_target)[1]
        self.expected = system.measurements.values(nodes)[0]
        level = assumed.load_level(np.median(series.value, axis=0, keepdims=True))[0]
        load = level * np.where(network.load != 0, np.abs(network.load), network.typical_load)
        self._load = np.maximum(load, np.abs(network.generation))
        #: The size of a typical load, as the meters show it.
        self.typical_load = level * network.typical_load

    def _root_weights(
        self, series: EvenSeries, variance: Floats, load_sd: float, unbalance: float
    ) -> Floats:
        """`load_sd` and `unbalance` are shares of a load's size."""
        given, network, meters = self._given, self.network, self.meters[series.is_used]
        node, own = given.node.clip(max=network.size - 1), meters[meters.are(*INJECTIONS)]
        totals = network.bus_of[own.node[own.across == TOTAL]]
        is_read = np.isin(node, own.node) | np.isin(network.bus_of[node], totals)
        of_generator = EVENTS.generator_unbalance / EVENTS.unbalance
        share = np.where(
            given.unbalance > 0,
            unbalance * np.where(network.has_generator[node], of_generator, 1),
            np.where(is_read, _IGNORED, load_sd),
        )
        sd = np.where(given.is_power & given.free, share * self._load[node], self._exact_sigma)
        sd[given.is_voltage] = EVENTS.vague_voltage
        ignored = np.where(self.meters.are(Kind.VM), _IGNORED * variance**0.5, np.inf)
        return 1 / np.append(np.where(series.is_used, np.sqrt(variance), ignored), sd)

    def of_levels(self, series: EvenSeries) -> Comparison:
        """Of the readings themselves. A load without a meter may then be almost anything."""
        weights = self._root_weights(series, series.variance, EVENTS.vague, EVENTS.unbalance)
        return Comparison(self, series, weights)

    def of_changes(self, series: EvenSeries) -> Comparison:
        """Of their changes with time. A load without a meter changes about as those with one do."""
        own, share = series.is_used & self.meters.are(Kind.P_INJ), EVENTS.load_change
        if own.any():
            change = np.abs(np.diff(series.value[:, own], axis=0)).mean(axis=0)
            phases = np.where(self.meters.across[own] == TOTAL, 3, 1)
            share = max(float(np.median(change / phases / self._load[self.meters.node[own]])), 1e-3)
        return Comparison(
            self, series, self._root_weights(series, 2 * series.variance, share, share)
        )

    def solved(
        self, errors: Floats, root_weight: Floats, with_variances: bool = False
    ) -> LinearSolution:
        """For each row of errors of the meters."""
        targets = np.pad(errors, ((0, 0), (0, len(root_weight) - errors.shape[1])))
        return solve_linear(
            self._both.rows, self._plan, self._jacobian, targets, root_weight[None], with_variances
        )


class Comparison:
    """A series against the balance. Readings z have the misfit zᵀMz, with M = W − WH(HᵀWH)⁻¹HᵀW."""

    def __init__(self, balance: Balance, series: EvenSeries, root_weight: Floats) -> None:
        self._balance, self._root_weight, count = balance, root_weight, len(series.sigma)
        self.series, self.weight, self.expected = series, root_weight[:count] ** 2, balance.expected
        errors = np.where(series.is_used, series.value - balance.expected, 0)
        found = balance.solved(errors, root_weight, with_variances=True)
        #: What the fit makes of each meter's reading at each time, and the variance of that.
        self.fitted = balance.expected + errors - found.residual[:, :count]
        self.fitted_variance = found.fitted_variance[0, :count]
        self._left = np.nan_to_num(found.residual * root_weight, posinf=0, neginf=0)
        #: Mz at each time.
        self.pull = self._left[:, :count] * root_weight[:count]

    @cached_property
    def information(self) -> Floats:
        """The diagonal of M."""
        return self.weight * (1 - self.weight * self.fitted_variance).clip(min=0)

    def rows(self, meters: Ints) -> Floats:
        """Those of M for these meters."""
        units = 1.0 * (meters[:, None] == np.arange(len(self.weight)))
        return (
            self._balance.solved(units, self._root_weight).residual[:, : len(self.weight)]
            * self.weight
        )

    @cached_property
    def misfit(self) -> Floats:
        """Of the change from each time to the next."""
        return np.sum(np.diff(self._left, axis=0) ** 2, axis=1)
