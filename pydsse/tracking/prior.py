"""The states of the method `tracking`, and what it assumes of them before any measurement."""

from typing import Any, NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.estimation.equations.drift import Drift
from pydsse.kernels import equations as forms
from pydsse.metering.meters import ANGLES, Kind, Meters
from pydsse.tracking.constants import TRACKING
from pydsse.tracking.dynamics.learning import LoadEvidence
from pydsse.tracking.dynamics.process import JUMP_SIZES, Noise, Parameters, StatePrior
from pydsse.tracking.flow import Grid

_FLOW_TOLERANCE = 1e-9
_USUAL_SIZES = (JUMP_SIZES >= 0.1) & (JUMP_SIZES <= 1)


class _States(NamedTuple):
    """Some of the states: the fields of `StatePrior` for each, and its variance at the start."""

    scale: Floats
    diffusion: Floats
    spread: Floats
    start_variance: Floats


def _alike(count: int, scale: float, diffusion: Floats | float, sd: float) -> _States:
    ones = np.ones(count)
    return _States(scale * ones, diffusion * ones, sd**2 * ones, sd**2 * ones)


def _unbalanced(of_mean: _States, share: Floats | float) -> _States:
    """The states of an unbalance, from those of their loads' mean phase."""
    variance = (share * TRACKING.unbalance_sd * of_mean.scale) ** 2
    diffusion = (share * TRACKING.unbalance_scale) ** 2 * of_mean.diffusion
    return _States(share * TRACKING.unbalance_scale * of_mean.scale, diffusion, variance, variance)


class TrackingPrior:
    """The states are, in order: powers, voltage set points and common factors.

    One common factor moves all loads in proportion to the case's, as the time of day does, and
    another all generation, as clouds do. Two more unbalance all shared loads alike.
    """

    def __init__(self, drift: Drift) -> None:
        self._drift, given, meters = drift, drift.specification, drift.system.meters
        self._power_rows = np.flatnonzero(given.is_power & given.free)
        set_points = np.flatnonzero((given.is_voltage | given.is_asymmetry) & given.free)
        injection = drift.system.network.generation - drift.loads.mean_load
        scheduled = given.of_powers(np.column_stack([injection.real, injection.imag]))
        is_scheduled = given.is_power & (drift.system.network.dependence is None)
        self._given = np.where(is_scheduled, scheduled, given.equations.values(drift.nodes)[0])
        is_idle = given.is_power & np.isin(given.node, np.flatnonzero(injection == 0))
        self._given[given.at_zero | is_idle] = 0
        #: The states that are powers.
        self.powers = np.arange(len(self._power_rows))
        row, common = np.append(self._power_rows, set_points), self._common_factors()
        unbalancing, is_unbalance = self._unbalance_factors(), given.unbalance[self._power_rows] > 0
        island = drift.system.network.island[meters.node]
        self.grid = Grid(
            measurements=drift.system.measurements.rows,
            specification=given.equations.rows,
            given=self._given,
            row=row,
            common=np.vstack([common, unbalancing]),
            offset=np.where(meters.are(*ANGLES), island, -1).astype(np.int64),
            tolerance=max(_FLOW_TOLERANCE, drift.system.network.resolution),
        )
        wander = 2 * drift.specification_theta[set_points] * drift.specification_sd[set_points] ** 2
        wander = np.maximum(wander, TRACKING.set_point_diffusion)
        pools = [
            self._power_states(),
            _alike(len(set_points), TRACKING.set_point_scale, wander, TRACKING.set_point_sd),
            *[_alike(1, 1.0, TRACKING.common_diffusion, TRACKING.start_sd)] * len(common),
            *[_unbalanced(_alike(1, 1.0, TRACKING.common_diffusion, 0), 1.0)] * len(unbalancing),
        ]
        self.prior = self._prior([pool for pool in pools if len(pool.scale)])
        self.prior.pool[self.powers[is_unbalance]] = self.prior.pool.max() + 1
        self.start_variance = np.concatenate([pool.start_variance for pool in pools])

    def _prior(self, pools: list[_States]) -> StatePrior:
        states, row = _States(*map(np.concatenate, zip(*pools, strict=True))), self.grid.row
        pool = np.repeat(np.arange(len(pools)), [len(each.scale) for each in pools])
        members = self._jump_groups()
        is_set_point = (len(self.powers) <= members[:, :1]) & (members[:, :1] < len(row))
        rates = 1 / np.where(
            is_set_point, TRACKING.set_point_jumps_every_s, TRACKING.load_jumps_every_s
        )
        # The last sign is that of a missing member, whose index is -1.
        injects = self._drift.specification.of_loads(self._node_power(), 1.0)[row] > 0
        signs = np.pad(np.where(injects, 1.0, -1.0), (0, len(self.grid.common) + 1))
        correlation = TRACKING.jump_correlation * signs[members].prod(axis=1)
        return StatePrior(
            states.scale, states.diffusion, states.spread, pool, members, correlation, rates
        )

    def _by_node(self, values: Any, otherwise: float) -> Any:
        """An entry for each power, as `(nodes, 2)` for P and Q."""
        given, rows = self._drift.specification, self._power_rows
        table = np.full((self._drift.system.network.size, 2), otherwise)
        table[given.node[rows], given.equations.rows.form[rows]] = values
        return table

    def _node_power(self) -> Floats:
        """The injections at the operating point, as `(nodes, 2)` for P and Q.

        Each port of a shared load has the mean of the three.
        """
        power, shared = self._by_node(self._given[self._power_rows], 0.0), self._drift.system.shared
        power[shared] = power[shared[:, :1]]
        return power

    def _common_factors(self) -> Floats:
        given, power = self._drift.specification, self._node_power()
        generates = power[:, :1] > 0
        factors = [given.of_powers(power * ~generates), given.of_powers(power * generates)]
        return np.array([f for f in factors if f.any()]).reshape(-1, len(given.node))

    def _unbalance_factors(self) -> Floats:
        """Loads tend to favour the same phase, so their unbalances do not all cancel."""
        given, power = self._drift.specification, self._node_power()
        loads = given.of_loads(power * (power[:, :1] < 0))
        factors = [loads * (given.unbalance == part) for part in (1, 2)]
        return np.array([f for f in factors if f.any()]).reshape(-1, len(given.node))

    def load_level(self, states: Floats, is_seen: Bools) -> float:
        """The loads as a share of the case's: in all, or else as most of those that are seen."""
        given, rows = self._drift.specification, self._power_rows
        is_load = (given.equations.rows.form[rows] == forms.ACTIVE) & (given.unbalance[rows] == 0)
        if not (is_load := is_load & (self._given[rows] < 0)).any():
            return 1.0
        in_case = self._given[rows][is_load]
        loads = in_case + (states[self.powers] + self.common_change(states))[is_load]
        seen = np.abs(loads / in_case)[is_seen[self.powers][is_load]]
        return float(max(loads.sum() / in_case.sum(), np.median(seen) if len(seen) else 0))

    def for_level(self, level: float) -> tuple[StatePrior, Floats]:
        """The prior and the variances at the start, if the loads are this share of the case's.

        The factor on all loads stays as free as it was, since it takes them to that level.
        """
        prior, power, rows = self.prior, self._node_power(), self._power_rows
        factor = np.ones(len(prior.scale))
        factor[self.powers[power[self._drift.specification.node[rows], 0] <= 0]] = level
        draws = self.grid.common.sum(axis=1) < 0
        factor[len(self.grid.row) :][draws] = level
        wide = factor**2
        wide[len(self.grid.row) :][np.flatnonzero(draws)[:1]] = 1
        own = prior._replace(scale=factor * prior.scale, diffusion=factor**2 * prior.diffusion)
        return own._replace(spread=wide * prior.spread), wide * self.start_variance

    def common_change(self, states: Floats) -> Floats:
        """How far the common factors among these states move each power."""
        factors = states[len(self.grid.row) :][: len(self.grid.common)]
        return (factors @ self.grid.common)[self._power_rows]

    def _power_states(self) -> _States:
        """The settings give the diffusion and the spread. A constant load gets the usual ones."""
        drift, rows = self._drift, self._power_rows
        given, power = drift.specification, self._node_power()
        apparent = np.hypot(*power.T)[given.node[rows]]
        typical = drift.system.network.typical_load
        scale = np.maximum(
            np.abs(given.of_loads(power)[rows]), TRACKING.least_of_apparent * apparent
        )
        scale = np.where(scale > 0, scale, typical)
        sd = drift.specification_sd[rows]
        usual = np.median(sd[sd > 0] / scale[sd > 0]) if sd.any() else TRACKING.least_load_sd
        sd = np.maximum(np.where(sd > 0, sd, usual * scale), TRACKING.least_load_sd * scale)
        scale = np.maximum(
            scale, np.maximum(sd, TRACKING.least_of_mean * apparent.sum() / max(len(rows), 1))
        )
        whole = 2 * drift.specification_theta[rows] * sd**2
        jumping = drift.specification.of_loads(drift.loads.jump_rate * drift.loads.jump_sd**2)[rows]
        diffusion = np.maximum(whole - jumping, TRACKING.least_diffusion_share * whole)
        own = _States(scale, diffusion, sd**2, np.maximum(sd, TRACKING.start_sd * scale) ** 2)
        share = np.where(power[given.node[rows], 0] > 0, TRACKING.generator_unbalance, 1)
        return _States(*np.where(given.unbalance[rows] > 0, _unbalanced(own, share), own))

    def _jump_groups(self) -> Ints:
        """A node's P and Q jump together. Each set point and common factor jumps alone."""
        paired = self._by_node(self.powers, -1)
        alone = np.arange(len(self.powers), len(self.grid.row) + len(self.grid.common))
        others = np.column_stack([alone, np.full(len(alone), -1)])
        return np.vstack([paired[paired[:, forms.ACTIVE] >= 0], others])

    def own_states(self) -> Ints:
        """For each meter, the state that it reads if it is an injection meter; or -1."""
        meters = self._drift.system.meters
        return np.where(meters.reads_port, self.states_at(meters), -1)

    def states_at(self, powers: Meters) -> Ints:
        """That of the P or the Q at each one's node, or -1."""
        return self._by_node(self.powers, -1)[powers.node, 1 * powers.are(Kind.Q_INJ)]

    def _jump_evidence(self) -> tuple[Floats, Floats]:
        """The rates of the jumps at the start, and the time that they count for.

        A load's fitted jumps become jumps of the nearest size, with the same variance. Another
        load may gain the variance of the settings by jumps too, until it is seen not to.
        """
        given, loads, prior = self._drift.specification, self._drift.loads, self.prior
        first = prior.members[prior.members[:, 0] < len(self.powers), 0]
        scale, rows = prior.scale[first, None], self.grid.row[first]
        rate, sd = (given.of_loads(a)[rows, None] for a in (loads.jump_rate, loads.jump_sd))
        distance = np.abs(np.log(np.maximum(sd / scale, JUMP_SIZES[0]) / JUMP_SIZES))
        fitted = rate * sd**2 * (distance == distance.min(axis=1, keepdims=True))
        guessed = prior.diffusion[first, None] * _USUAL_SIZES / _USUAL_SIZES.sum()
        rates, watched_s = np.zeros((2, *prior.jump_rate.shape))
        rates[: len(first)] = np.where(rate > 0, fitted, guessed) / (scale * JUMP_SIZES) ** 2
        watched_s[: len(first)] = np.where(
            rate > 0, TRACKING.fitted_weight_s, TRACKING.guessed_weight_s
        )
        return rates, watched_s

    def parameters(self, prior: StatePrior) -> Parameters:
        """The parameters before any update."""
        rates = np.maximum(prior.jump_rate, self._jump_evidence()[0])
        return Parameters(np.zeros(len(prior.scale)), prior.diffusion, prior.spread, rates)

    def noise(self, variance: Floats) -> Noise:
        """These variances, with the members of each group correlated as their jumps are."""
        a, b = self.prior.members.T
        return Noise(variance, self.prior.correlation * np.sqrt(variance[a] * variance[b]))

    def evidence(self) -> LoadEvidence:
        """The evidence before any update."""
        (rates, watched_s), nothing = self._jump_evidence(), np.zeros(len(self.prior.scale))
        return LoadEvidence(*[nothing] * len(LoadEvidence._fields))._replace(
            jumps=rates * watched_s, watched_s=watched_s, unwatched_s=np.zeros(rates.shape)
        )
