"""The exact filter with the loads' shapes as its prior.

A state is then a load's deviation from its forecast, or one of the forecast's common factors. When
the forecast changes, each deviation stays the same share of its standard deviation.
"""

from copy import copy
from functools import cached_property

import numpy as np

from pydsse.arrays import Bools, Complexes, Floats
from pydsse.estimation.equations.drift import Drift
from pydsse.kernels.equations import Scratch
from pydsse.metering.forecasts import Expectation, LoadForecast
from pydsse.metering.meters import POWERS, Kind
from pydsse.records import copied
from pydsse.tracking.constants import TRACKING
from pydsse.tracking.dynamics.process import JUMP_SIZES, Scores, StatePrior
from pydsse.tracking.exact import factored, factored_steps
from pydsse.tracking.exact.factored_filter import Explained, FactoredFilter, Operating
from pydsse.tracking.exact.update import ExactUpdate
from pydsse.tracking.memory import FilterMemory, FilterState
from pydsse.tracking.prior import TrackingPrior
from pydsse.tracking.shapes.constants import SHAPES, SLOT_S
from pydsse.tracking.shapes.sources import FACTORS, LEARNT, OTHER_DAY
from pydsse.tracking.shapes.tails import likeliest_widening, of_any_one_load
from pydsse.tracking.steps import FilterModel, NewReports, Series

_LEAST_SD = 1e-4  # of the typical load
#: A guessed load's deviation follows the level that the factors give it, within these shares.
_FOLLOWED = 0.5, 3.0
_LONG_STEP_S = SLOT_S / 4
_NEVER = 1e-9  # as a share of a rate, which must not be 0
#: A jump that no meter has shown fades like any deviation: its odds by this factor in a slot.
_FADING = np.exp(-2 * SLOT_S / SHAPES.memory_s[0])


def _pairs(values: Complexes) -> Floats:
    """`(ports, 2)` for P and Q."""
    return np.column_stack([values.real, values.imag])


class ShapedPrior(TrackingPrior):
    """Each power and each factor has the deviation 1, until a forecast gives it another."""

    def __init__(self, drift: Drift) -> None:
        super().__init__(drift)
        prior, self.factors = self.prior, len(self.grid.row) + np.arange(FACTORS)
        #: The states that follow a forecast.
        self.shaped, self.learnt = np.append(self.powers, self.factors), self.factors[LEARNT:]
        #: 1 for each power that is a Q, and 0 for a P.
        self.is_reactive = drift.specification.equations.rows.form[self._power_rows]
        prior.scale[self.shaped] = prior.spread[self.shaped] = self.start_variance[self.shaped] = 1
        prior.pool[self.learnt] = prior.pool[self.learnt[0]]
        #: The groups of those states.
        self.has_shape = np.isin(prior.members[:, 0], self.shaped)
        prior.jump_rate[self.has_shape, -2:] = 1 / np.array(SHAPES.large_jumps_every_s)
        is_general = np.isin(self.shaped, self.factors[:LEARNT])
        self.memory_s = np.array(SHAPES.memory_s)[1 * is_general]
        prior.diffusion[self.shaped] = 2 / self.memory_s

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
    """In place, for states whose errors have become so many times as large."""
    estimate, (a, b) = memory.estimate, memory.estimate.members.T
    for each in (estimate.directions, memory.provisional.signature):
        each *= ratio
    squares = estimate.own.variance, memory.hypotheses.misplaced_square, memory.parameters.spread
    for each in squares:
        each *= ratio**2
    estimate.own.covariance[:] *= ratio[a] * ratio[b]


class ShapedFilter(FactoredFilter):
    far, prior_kind = SHAPES.far, ShapedPrior
    _start: ShapedPrior
    _expected: Expectation

    @cached_property
    def _is_power(self) -> Bools:
        return self.model.system.meters.are(*POWERS, Kind.I_MAG)

    def expecting(self, expected: Expectation) -> ShapedFilter:
        """The filter for the times that have this forecast."""
        own = copy(self)
        own._expected = expected
        return own

    def alarming(self, pending: Floats, memory: FilterMemory) -> Floats:
        """A forecast's deviation includes the usual jumps, but not one that a meter hints at."""
        usual = memory.parameters.jump_rate * SLOT_S / (1 - _FADING)
        return (pending - usual * self._start.has_shape[:, None]).clip(min=0)

    def explained(
        self,
        model: FilterModel,
        memory: FilterMemory,
        new: NewReports,
        scratch: Scratch,
        jacobian: Floats,
    ) -> Explained:
        """After a long step, the reports of powers first say how far the loads have strayed."""
        if 0 < new.time - memory.time[0] < _LONG_STEP_S:
            return super().explained(model, memory, new, scratch, jacobian)
        if (widening := self._widening(model, memory, new, scratch, jacobian)) == 1:
            return super().explained(model, memory, new, scratch, jacobian)
        wide, ratio = copied(memory), np.ones(len(model.prior.scale))
        ratio[self._start.shaped] = np.sqrt(widening)
        _rescale(wide, ratio)
        wide.parameters.diffusion[:] *= ratio**2
        now, scores, weights, before = super().explained(model, wide, new, scratch, jacobian)
        return now._replace(parameters=memory.parameters), scores, weights, before

    def _widening(
        self,
        model: FilterModel,
        memory: FilterMemory,
        new: NewReports,
        scratch: Scratch,
        jacobian: Floats,
    ) -> float:
        estimate = factored.with_rows(memory.estimate, 0)
        own = model, memory, new, scratch, jacobian, estimate
        innovation, predicted, noise = factored_steps.foreseen(*own)
        chosen = np.flatnonzero(self._is_power[new.meters])
        pairs = np.ix_(chosen, chosen)
        threshold = model.screening.threshold
        return likeliest_widening(innovation[chosen], predicted[pairs], noise[pairs], threshold)

    def conclude(
        self,
        model: FilterModel,
        memory: FilterMemory,
        now: ExactUpdate,
        scores: Scores,
        elapsed: float,
    ) -> None:
        """Over a long step nothing is learnt of how fast the loads move, as they all but forget.

        And only a jump that is far beyond the spread can then be told from the rest.
        """
        super().conclude(model, memory, now, scores, elapsed)
        start, parameters = self._start, memory.parameters
        least = 2 * parameters.spread[start.shaped] / start.memory_s
        if 0 < elapsed < _LONG_STEP_S:
            least = np.maximum(parameters.diffusion[start.shaped], least)
        else:
            rates = model.prior.jump_rate * np.where(JUMP_SIZES > 1, 1, _NEVER)
            parameters.jump_rate[start.has_shape] = rates[start.has_shape]
            memory.hypotheses.jump[start.has_shape] *= JUMP_SIZES > 1
        parameters.diffusion[start.shaped] = least

    def _started(self, series: Series, time: int) -> FilterState:
        return self._unmeasured(self._start.prior, self._start.start_variance, series.time[time])

    def _prepared(self, state: FilterState, series: Series, time: int) -> FilterState:
        state = super()._prepared(state, series, time)
        if state.linearisation.since[0] == self._expected.since:
            return state
        return self._with_forecast(state, series.time[time] - state.memory.time[0])

    def _variance_shares(self, memory: FilterMemory) -> Floats:
        """The deviations that the live meters have shown lately, as a share of the forecasts'.

        The first is of the P and of the learnt factors, and the second of the Q.
        """
        start, seen = self._start, memory.evidence
        own = np.append(start.powers, start.learnt)
        is_q = np.pad(start.is_reactive, (0, len(start.learnt)))
        squares, count = (
            SHAPES.stated_deviations + np.bincount(is_q, each[own], 2)
            for each in (seen.squared_deviation, seen.deviations)
        )
        return squares / count

    def _deviations(self, forecast: LoadForecast, at: Operating, memory: FilterMemory) -> Floats:
        start, rows = self._start, self._start.grid.row[self._start.powers]
        level, moved = at.given[rows], (memory.estimate.mean[start.factors] @ at.common)[rows]
        followed = np.abs(1 + moved / np.where(level == 0, np.inf, level)).clip(*_FOLLOWED)
        return start.deviations(forecast) * followed ** start.of_states(forecast.is_guessed)

    def _rescaled(self, state: FilterState, forecast: LoadForecast, at: Operating) -> StatePrior:
        """The prior with the forecast's deviations. The memory is taken to them in place."""
        start, memory, powers = self._start, state.memory, self._start.powers
        stated, used = np.ones((2, len(state.prior.scale)))
        sd, shares = self._deviations(forecast, at, memory), self._variance_shares(memory)
        share = np.maximum(shares[start.is_reactive], start.of_states(forecast.least_share))
        stated[powers] = sd / state.prior.scale[powers]
        used[powers] = sd * np.sqrt(share / memory.parameters.spread[powers])
        used[start.learnt] = np.sqrt(
            max(shares[0], SHAPES.least_of_shape) / memory.parameters.spread[start.learnt]
        )
        _rescale(memory, used)
        memory.estimate.mean[:] *= stated
        memory.parameters.diffusion[:] *= stated**2
        memory.evidence.mean_sensitivity[:] /= stated
        memory.estimate.correlation[:] = start.correlations(forecast)
        return state.prior._replace(
            scale=stated * state.prior.scale,
            diffusion=stated**2 * state.prior.diffusion,
            spread=stated**2 * state.prior.spread,
            correlation=memory.estimate.correlation.copy(),
        )

    def _doubt(self, memory: FilterMemory, at: Operating) -> Floats:
        """The variance that each state gains if the deviations are far beyond their spreads."""
        start, mean, spread = self._start, memory.estimate.mean, memory.parameters.spread
        doubt = (mean**2 - SHAPES.far**2 * spread).clip(min=0)  # it may end as suddenly as it began
        counted = np.setdiff1d(start.shaped, start.factors[OTHER_DAY])  # a holiday is no surprise
        usual = SHAPES.far**2 * np.count_nonzero(self._is_power & np.isfinite(memory.sampled))
        if (chi_square := np.sum(mean[counted] ** 2 / spread[counted])) > usual:
            powers = start.powers
            whole = mean[powers] + (mean[start.factors] @ at.common)[start.grid.row[powers]]
            lasting = (1 - usual / chi_square) * (1 / _FADING - 1)
            doubt[powers] += lasting * of_any_one_load(whole, start.is_reactive)
        return doubt[start.shaped]

    def _with_forecast(self, state: FilterState, elapsed: float) -> FilterState:
        """The point stays where it is in the network, and gets the states that say so now."""
        start, memory, old = self._start, state.memory, state.linearisation
        forecast, estimate, point = self._expected.forecast(), memory.estimate, memory.point
        at = start.operating(forecast, old.voltage, self._expected.since)
        prior = self._rescaled(state, forecast, at)
        moved = old.given - at.given + point.states[start.factors] @ (old.common - at.common)
        point.states[start.powers] += moved[start.grid.row[start.powers]]
        memory.parameters.level[start.shaped] = 0
        memory.hypotheses.jump[start.has_shape] *= _FADING
        estimate.own.variance[start.shaped] += self._doubt(memory, at)
        if np.isnan(old.since[0]):
            (a, b), variance = prior.members.T, estimate.own.variance
            estimate.own.covariance[:] = prior.correlation * np.sqrt(variance[a] * variance[b])
        elif elapsed < _LONG_STEP_S:  # the loads need not have stepped with their forecast
            factored.add_direction(estimate, point.states - estimate.mean)
        return FilterState(prior, memory, at)
