"""WLS with the full covariance of held measurements.

As functions of the power flow's specification the measurements are nearly linear. Their Jacobian
is A = HF⁻¹, where F is that of the specification by the voltages. So one gain matrix serves all
times that share their ages, while the gradient AᵀWr is exact at each: the iteration ends at the
true optimum.
"""

import random
from collections import defaultdict

import numpy as np

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.errors import InputError
from pydsse.estimation.equations.drift import Drift
from pydsse.estimation.model import FeederModel
from pydsse.estimation.protocol import Options
from pydsse.estimation.results import Estimate, Fit, Residuals, failure_of
from pydsse.estimation.snapshot.covariance import SnapshotGain, weight_matrix
from pydsse.estimation.snapshot.two_step import TwoStep
from pydsse.estimation.wls.solver import tolerance_of
from pydsse.estimation.wls.variances import aged_variance
from pydsse.estimation.wls.weighted import WeightedSolver
from pydsse.kernels.coordinates import move_specification, specification_gradient
from pydsse.kernels.equations import make_scratch
from pydsse.kernels.qr import make_factor
from pydsse.kernels.residuals import LEAST_REDUNDANCY
from pydsse.kernels.transfer import pairs
from pydsse.metering.equations import planned
from pydsse.metering.holding import SAME_TIME_S, Held
from pydsse.metering.meters import CURRENTS

MOST_READINGS = 5_000
MOST_BUSES = 1_200

_CACHE_BYTES = 128e6
_SHARED_ITERATIONS = 10
_OWN_ITERATIONS = 5
_OWN_LINEARISATIONS = 12

Groups = list[tuple[slice, SnapshotGain]]


def _times_each(vectors: Floats, groups: Groups, matrix: str) -> Floats:
    """Multiply each group's rows by the named matrix of its gain."""
    product = np.empty_like(vectors)
    for rows, gain in groups:
        np.matmul(vectors[rows], getattr(gain, matrix), out=product[rows])
    return product


class CorrelatedSolver:
    def __init__(self, drift: Drift) -> None:
        self.drift, self.system = drift, drift.system
        readings, buses = len(self.system.meters), self.system.network.size
        if readings > MOST_READINGS or buses > MOST_BUSES:
            raise InputError(
                f"The method correlated takes at most {MOST_READINGS:,} readings and "
                f"{MOST_BUSES:,} nodes, not {readings:,} and {buses:,}. Use the method aged."
            )
        given = drift.specification.equations
        self._symbolic = planned(self.system.network, given.rows, np.ones(len(given), dtype=bool))
        self._rough = WeightedSolver(drift, aged_variance)
        self._matrices = drift.at_operating_point.matrices()
        self._cache: dict[bytes, SnapshotGain] = {}
        self._capacity = max(1, int(_CACHE_BYTES / (8 * (readings**2 + len(given) ** 2))))

    def solve(self, held: Held) -> Fit:
        age = np.round(held.age / SAME_TIME_S) * SAME_TIME_S
        patterns = np.hstack([np.where(np.isnan(held.value), 0, held.sigma), age])
        sharing = defaultdict(list)
        for time, pattern in enumerate(patterns):
            sharing[pattern.tobytes()].append(time)
        keys = list(sharing)
        parts = []
        for first in range(0, len(keys), self._capacity):
            batch = keys[first : first + self._capacity]
            ends = np.cumsum([len(sharing[key]) for key in batch]).tolist()
            groups = [
                (slice(end - len(sharing[key]), end), self._gain(key))
                for key, end in zip(batch, ends, strict=True)
            ]
            times = np.array([time for key in batch for time in sharing[key]])
            parts.append(self._solve_groups(held[times], groups))
        return Fit.joined(parts)[np.argsort([time for key in keys for time in sharing[key]])]

    def _gain(self, key: bytes) -> SnapshotGain:
        if key not in self._cache:
            if len(self._cache) >= self._capacity:
                # The patterns recur in a cycle, so the oldest is the next one needed. Drop any.
                del self._cache[random.Random(key).choice(list(self._cache))]
            sigma, age = np.frombuffer(key).reshape(2, -1)
            weight = weight_matrix(self.drift, sigma, age, sigma > 0)
            self._cache[key] = SnapshotGain.of(self.drift, weight, self._matrices)
        return self._cache[key]

    def _solve_groups(self, held: Held, groups: Groups) -> Fit:
        nodes = self.system.aligned(self.drift.voltage, held.value)
        nodes = np.broadcast_to(nodes, (len(held), nodes.shape[1])).copy()
        far_from_linear = self.system.meters.are(*CURRENTS).any()
        iterations = 0 if far_from_linear else _SHARED_ITERATIONS
        step = self._iterate(held.value, nodes, groups, iterations)
        fit = self._fit(held.value, nodes, groups, step)
        if len(failed := fit.failed):
            gains = [gain for rows, gain in groups for _ in range(rows.start, rows.stop)]
            start = self.system.aligned(
                self._rough.solve(held[failed]).estimate.voltage, held.value[failed]
            )
            for time, near in zip(failed[:, None], start[:, None], strict=True):
                fit[time] = self._solve_alone(held.value[time], near, gains[time[0]])
        return fit

    def _solve_alone(self, value: Floats, nodes: Complexes, gain: SnapshotGain) -> Fit:
        """For a state too far from the operating point: linearise where it is."""
        step: Floats = np.ones(1)  # the length of the last one
        for _ in range(_OWN_LINEARISATIONS):
            if step[0] < tolerance_of(self.system) or not np.isfinite(nodes).all():
                break
            gain = SnapshotGain.of(
                self.drift, gain.weight, self.drift.sensitivity(nodes).matrices()
            )
            step = self._iterate(value, nodes, [(slice(0, 1), gain)], _OWN_ITERATIONS)
        return self._fit(value, nodes, [(slice(0, 1), gain)], step)

    def _residual(self, value: Floats, nodes: Complexes) -> Floats:
        residual = self.system.measurements.residuals(nodes, value)
        residual[np.isnan(value)] = 0
        return residual

    def _iterate(self, value: Floats, nodes: Complexes, groups: Groups, most: int) -> Floats:
        """Move `nodes` in place by steps F⁻¹ (AᵀWA)⁻¹ F⁻ᵀHᵀ W r; return the last length."""
        given, measured = self.drift.specification, self.system.measurements.rows
        rows, voltage = given.equations.rows, pairs(nodes)
        scratch, factor = make_scratch(rows, nodes.shape[1]), make_factor(self._symbolic)
        own_scratch = make_scratch(measured, nodes.shape[1])._replace(voltage=scratch.voltage)
        factor.root_weight[:] = 1
        solver = rows, scratch, self._symbolic, factor
        gradient, length = np.empty(voltage.shape), np.full((len(nodes), 1), np.inf)
        with np.errstate(all="ignore"):
            for _ in range(most):
                weighted = _times_each(self._residual(value, nodes), groups, "weight")
                specification_gradient(measured, own_scratch, *solver, voltage, weighted, gradient)
                change = _times_each(gradient, groups, "covariance")
                move_specification(*solver, given.at_zero, change, voltage, length)
                if not (length >= tolerance_of(self.system)).any():
                    break
        return length[:, 0]

    def _fit(self, value: Floats, nodes: Complexes, groups: Groups, step: Floats) -> Fit:
        """CME^N = (Wr)_i/√M_ii. In place of σ² and K_ii stand 1/W_ii and 1 − M_ii/W_ii."""
        system, gains = self.system, [gain for _, gain in groups]
        which: Ints = np.repeat(np.arange(len(groups)), [r.stop - r.start for r, _ in groups])
        own_weight = np.array([gain.weight.diagonal() for gain in gains])
        residual_variance = np.array([gain.residual_variance for gain in gains])
        with np.errstate(all="ignore"):
            residual = self._residual(value, nodes)
            weighted = _times_each(residual, groups, "weight")
            redundancy = residual_variance / own_weight
            scale = np.where(redundancy > LEAST_REDUNDANCY, residual_variance, np.nan) ** -0.5
            normalised = weighted * scale[which]
            variance = (1 / own_weight)[which]
        estimate = Estimate.of(
            failure=failure_of(step, tolerance_of(self.system)),
            voltage=nodes[:, : system.network.size],
            state_variance=np.array([gain.state_variance for gain in gains])[which],
            derived=system.derived_equations.values(nodes),
            derived_variance=np.array([gain.derived_variance for gain in gains])[which],
        )
        residuals = Residuals(
            variance=variance,
            leverage=(1 - redundancy)[which],
            normalised=normalised,
            j_wls=np.einsum("ij,ij->i", residual, weighted),
            freedom=np.sum(own_weight > 0, axis=1)[which] - system.unknowns(value),
            j_cme=np.nansum(normalised**2, axis=1),
            tested=np.sum(scale > 0, axis=1, dtype=float)[which],
        )
        return Fit.of(estimate, residuals)


def correlated_estimator(model: FeederModel, options: Options) -> TwoStep:
    """Step two keeps the full covariance, unless the options give it a variance model."""
    first = CorrelatedSolver(model.drift).solve
    if options.step_two_variance is None:
        return TwoStep(model, options, first, first)
    return TwoStep(
        model, options, first, WeightedSolver(model.drift, options.step_two_variance).solve
    )
