"""The exact filter with the loads' shapes as its prior.

A state is then a load's deviation from its forecast, or one of the forecast's common factors. When
the forecast changes, each deviation stays the same share of its standard deviation.
"""

from copy import copy

import numpy as np

from pydsse.arrays import Complexes, Floats
from pydsse.estimation.equations.drift import Drift
from pydsse.metering.forecasts import Expectation, LoadForecast
from pydsse.tracking.constants import TRACKING
from pydsse.tracking.dynamics.process import StatePrior
from pydsse.tracking.exact import factored
from pydsse.tracking.exact.factored_filter import FactoredFilter, Operating
from pydsse.tracking.memory import FilterMemory, FilterState
from pydsse.tracking.prior import TrackingPrior
from pydsse.tracking.shapes.constants import SHAPES, SLOT_S
from pydsse.tracking.shapes.sources import FACTORS, LEARNT
from pydsse.tracking.steps import Series

_LEAST_SD = 1e-4  # of the typical load
#: A guessed load's deviation follows the level that the factors give it, within these shares.
_FOLLOWED = 0.5, 3.0


def _pairs(values: Complexes) -> Floats:
    """`(ports, 2)` for P and Q."""
    return np.column_stack([values.real, values.imag])


class ShapedPrior(TrackingPrior):
    """Each power and each factor has the deviation 1, until a forecast gives it another."""

    def __init__(self, drift: Drift) -> None:
        super().__init__(drift)
        prior, self.factors = self.prior, len(self.grid.row) + np.arange(FACTORS)
        #: The states that follow a forecast.
        self.shaped = np.append(self.powers, self.factors)
        prior.scale[self.shaped] = prior.spread[self.shaped] = self.start_variance[self.shaped] = 1
        prior.diffusion[self.shaped] = -2 * np.log(SHAPES.persistence) / SLOT_S
        prior.pool[self.factors[LEARNT:]] = prior.pool[self.factors[LEARNT]]

    def _common_factors(self) -> Floats:
        return np.zeros((FACTORS, len(self._given)))

    def _unbalance_factors(self) -> Floats:
        return np.zeros((0, len(self._given)))

    def _jump_evidence(self) -> tuple[Floats, Floats]:
        return np.zeros(self.prior.jump_rate.shape), np.zeros(self.prior.jump_rate.shape)

    def of_states(self, by_port: Complexes) -> Floats:
        """An entry for each power. A shared load's components have the mean of its ports'."""
        values, shared = _pairs(by_port), self._drift.system.shared
        values[shared] = values[shared].mean(axis=1, keepdims=True)
        return self._drift.specification.of_loads(values)[self._power_rows]

    def injections(self, drawn: Complexes) -> Floats:
        """As rows of the specification, with 0 in those that are not states."""
        given = self._drift.specification
        return given.of_powers(-_pairs(drawn)) * given.free

    def operating(self, forecast: LoadForecast, voltage: Floats, since: float) -> Operating:
        given = self.grid.given.copy()
        given[self._power_rows] = self.injections(forecast.level)[self._power_rows]
        common = np.array([self.injections(each) for each in forecast.loadings])
        return Operating(voltage, given, common, np.full(1, since))

    def deviations(self, forecast: LoadForecast) -> Floats:
        """Of each power. The phases of a shared load also stray from their mean."""
        sd, size = self.of_states(forecast.sd), self.of_states(np.abs(forecast.level) * (1 + 1j))
        of_unbalance = np.hypot(TRACKING.unbalance_scale * sd, TRACKING.unbalance_sd * size)
        sd = np.where(self._drift.specification.unbalance[self._power_rows] > 0, of_unbalance, sd)
        return sd.clip(min=_LEAST_SD * self._drift.system.network.typical_load)

    def correlations(self, forecast: LoadForecast) -> Floats:
        """Of each group."""
        first, second = self.prior.members.T
        own = np.pad(self.of_states(forecast.correlation), (0, len(self.prior.scale)))
        return own[first] * (second >= 0)


def _rescale(memory: FilterMemory, ratio: Floats) -> None:
    """In place, for states that have become so many times as large."""
    estimate, (a, b) = memory.estimate, memory.estimate.members.T
    for each in (estimate.mean, estimate.directions, memory.provisional.signature):
        each *= ratio
    squares = estimate.own.variance, memory.hypotheses.misplaced_square, memory.parameters.spread
    for each in squares:
        each *= ratio**2
    estimate.own.covariance[:] *= ratio[a] * ratio[b]


class ShapedFilter(FactoredFilter):
    has_shapes, prior_kind = True, ShapedPrior
    _start: ShapedPrior
    _expected: Expectation

    def expecting(self, expected: Expectation) -> "ShapedFilter":
        """The filter for the times that have this forecast."""
        own = copy(self)
        own._expected = expected
        return own

    def restrain(self, memory: FilterMemory) -> None:
        """An error that never changed would let small changes of the meters' view tell it all."""
        own, parameters = self._start.shaped, memory.parameters
        least = 2 * parameters.spread[own] / SHAPES.longest_memory_s
        parameters.diffusion[own] = np.maximum(parameters.diffusion[own], least)

    def _started(self, series: Series, time: int) -> FilterState:
        return self._unmeasured(self._start.prior, self._start.start_variance, series.time[time])

    def _prepared(self, state: FilterState, series: Series, time: int) -> FilterState:
        state = super()._prepared(state, series, time)
        if state.linearisation.since[0] == self._expected.since:
            return state
        return self._with_forecast(state, series.time[time] - state.memory.time[0])

    def _variance_share(self, memory: FilterMemory) -> float:
        """The deviations that the live meters have shown lately, as a share of the forecasts'."""
        seen, powers, stated = memory.evidence, self._start.powers, SHAPES.stated_deviations
        squares, count = seen.squared_deviation[powers].sum(), seen.deviations[powers].sum()
        return float((stated + squares) / (stated + count))

    def _deviations(self, forecast: LoadForecast, at: Operating, memory: FilterMemory) -> Floats:
        start, rows = self._start, self._start.grid.row[self._start.powers]
        level, moved = at.given[rows], (memory.estimate.mean[start.factors] @ at.common)[rows]
        followed = np.abs(1 + moved / np.where(level == 0, np.inf, level)).clip(*_FOLLOWED)
        return start.deviations(forecast) * followed ** start.of_states(forecast.is_guessed)

    def _rescaled(self, state: FilterState, forecast: LoadForecast, at: Operating) -> StatePrior:
        """The prior with the forecast's deviations. The memory is taken to them in place."""
        start, memory, powers = self._start, state.memory, self._start.powers
        stated, used = np.ones((2, len(state.prior.scale)))
        sd = self._deviations(forecast, at, memory)
        share = np.maximum(self._variance_share(memory), start.of_states(forecast.least_share))
        stated[powers] = sd / state.prior.scale[powers]
        used[powers] = sd * np.sqrt(share / memory.parameters.spread[powers])
        _rescale(memory, used)
        memory.parameters.diffusion[:] *= stated**2
        memory.evidence.mean_sensitivity[:] /= stated
        memory.estimate.correlation[:] = start.correlations(forecast)
        return state.prior._replace(
            scale=stated * state.prior.scale,
            diffusion=stated**2 * state.prior.diffusion,
            spread=stated**2 * state.prior.spread,
            correlation=memory.estimate.correlation.copy(),
        )

    def _with_forecast(self, state: FilterState, elapsed: float) -> FilterState:
        """The point stays where it is in the network, and gets the states that say so now."""
        start, memory, old = self._start, state.memory, state.linearisation
        forecast, estimate, point = self._expected.forecast(), memory.estimate, memory.point
        at = start.operating(forecast, old.voltage, self._expected.since)
        prior = self._rescaled(state, forecast, at)
        moved = old.given - at.given + point.states[start.factors] @ (old.common - at.common)
        point.states[start.powers] += moved[start.grid.row[start.powers]]
        memory.parameters.level[start.shaped] = 0
        # The spreads include all jumps, so those that no meter has shown fade like any deviation.
        memory.hypotheses.jump[np.isin(prior.members[:, 0], start.shaped)] *= SHAPES.persistence**2
        if np.isnan(old.since[0]):
            (a, b), variance = prior.members.T, estimate.own.variance
            estimate.own.covariance[:] = prior.correlation * np.sqrt(variance[a] * variance[b])
        elif elapsed < SLOT_S / 2:  # the loads need not have stepped with their forecast
            factored.add_direction(estimate, point.states - estimate.mean)
        return FilterState(prior, memory, at)
