"""A Kalman filter on the loads and the source voltage, which uses each report once."""

import numpy as np

from pydsse.arrays import Bools, Floats, State
from pydsse.errors import InputError
from pydsse.estimation.drift import Drift, Sensitivity
from pydsse.estimation.fit import Analytics, Fit, make_fit
from pydsse.kernels import kalman
from pydsse.kernels.equations import make_scratch
from pydsse.kernels.kalman import Belief, Linearisation, Series
from pydsse.kernels.kalman_update import Tests
from pydsse.metering.holding import Held
from pydsse.metering.meters import ANGLES, PSEUDO, SYNTHETIC, Kind

MOST_BUSES = 1_200
MOST_READINGS = 10_000

_VOLTAGE_DOUBT = 0.05  # pu: how far a set point may be from the case's
_MOST_RELINEARISATIONS = 10
_RECENT_S = 10.0  # an older reading cannot deny that a load has just stepped
_LASTING, _MANY = 4, 3  # rejections in a row, and meters


class Tracker:
    """Keeps nothing itself: the filter's memory is the `state` that the caller passes in."""

    def __init__(self, drift: Drift, gate: float, bias_sd: float) -> None:
        self.drift, self.system = drift, drift.system
        meters, network = self.system.meters, self.system.network
        if network.size > MOST_BUSES or len(meters) > MOST_READINGS:
            raise InputError(
                f"The method tracking takes at most {MOST_BUSES:,} buses and {MOST_READINGS:,} "
                f"readings, not {network.size:,} and {len(meters):,}. Use the method aged."
            )
        given = drift.specification
        row = np.flatnonzero((given.is_power | given.is_voltage) & given.free)
        # A voltage meter's bias would never average out, so it is a state of its own.
        self._biased = np.flatnonzero(meters.are(Kind.VM) & (bias_sd > 0))
        self._bias_share = bias_sd**2 / (1 + bias_sd**2)
        bias_state = np.full(len(meters), -1)
        bias_state[self._biased] = len(row) + np.arange(len(self._biased))
        no_drift = np.zeros(len(self._biased))
        is_vm, island = meters.are(Kind.VM), network.island[meters.bus]
        lone = is_vm & (np.bincount(island, is_vm)[island] == 1)
        self._model = kalman.Model(
            readings=self.system.readings.rows,
            specification=given.equations.rows,
            given=np.where(given.at_zero, 0, given.equations.values(drift.nodes)[0]),
            row=row,
            bias_state=bias_state,
            offset=np.where(meters.are(*ANGLES), island, -1).astype(np.int64),
            variance=np.append(given.sd[row] ** 2, no_drift),
            theta=np.append(np.where(given.sd > 0, given.theta, 0)[row], no_drift),
            tests=Tests(drift.roughness, lone, float(gate)),
        )
        power_doubt = np.maximum(np.abs(self._model.given), network.typical_load)
        self._doubt = np.where(given.is_power, power_doubt, _VOLTAGE_DOUBT)[row]
        self._made_up = np.isin(meters.source, (PSEUDO, SYNTHETIC))  # the prior says as much
        self._home = self._linearisation(drift.at_operating_point)

    def _linearisation(self, at: Sensitivity) -> Linearisation:
        def by_states(matrix: Floats) -> Floats:
            padded = np.pad(matrix[:, self._model.row], ((0, 0), (0, len(self._biased))))
            return np.ascontiguousarray(padded)

        readings = by_states(at.readings)
        readings[self._biased, self._model.bias_state[self._biased]] = 1
        voltages = at.states[: 2 * self.system.network.size]
        return Linearisation(at.states, readings, by_states(np.vstack([voltages, at.probes])))

    def _prior(self, time: float) -> Belief:
        """Drifting states start stationary. Constant ones, such as set points, start in doubt."""
        model, readings = self._model, len(self.system.meters)
        variance = model.variance.copy()
        own = variance[: len(model.row)]
        is_voltage = self.drift.specification.is_voltage[model.row]
        own += np.where(is_voltage | (own == 0), self._doubt**2, 0)
        return Belief(
            time=np.array([time]),
            mean=np.zeros(len(variance)),
            covariance=np.diag(variance),
            solved=np.zeros(len(variance)),
            voltage=self.drift.nodes[0].view(float).copy(),
            sampled=np.full(readings, -np.inf),
            verdict=np.full((4, readings), np.nan),
            streak=np.zeros(readings, dtype=np.int64),
            counted=np.array([-np.inf]),
        )

    def _series(self, held: Held) -> Series:
        count, readings = held.value.shape
        return Series(
            time=np.array(held.time, dtype=float),
            value=np.where(self._made_up, np.nan, held.value),
            # A report that arrives late has aged already.
            variance=held.sigma**2 + self.drift.change_variance(held.age),
            sampled=held.time[:, None] - held.age,
            voltage=np.full((count, self.drift.nodes.size * 2), np.nan),
            reported_variance=np.full((count, len(self._home.reported)), np.nan),
            verdict=np.full((count, 4, readings), np.nan),
        )

    def _admit_biases(self, belief: Belief, series: Series) -> None:
        """A bias gets its prior from its meter's σ, which is known only once the meter reports."""
        for reading in self._biased[np.isinf(belief.sampled[self._biased])]:
            known = series.variance[~np.isnan(series.value[:, reading]), reading]
            state = self._model.bias_state[reading]
            belief.covariance[state, state] = self._bias_share * known[:1].sum()

    def estimate(self, held: Held, wanted: Bools, state: State) -> Fit:
        """Take in every time of `held`, and return the `wanted` ones.

        Entries of `state` are replaced, never changed, so a shallow copy forks the filter.
        """
        belief, at = self._prior(held.time[0]), self._home
        if state:
            belief = Belief(**{name: array.copy() for name, array in state["belief"].items()})
            at = Linearisation(**state["at"])
        series, model = self._series(held), self._model
        self._admit_biases(belief, series)
        nodes = self.drift.nodes.size
        scratches = make_scratch(model.readings, nodes), make_scratch(model.specification, nodes)
        time = tries = 0
        while time < len(held):
            insist = tries >= _MOST_RELINEARISATIONS
            reached, reason = kalman.track(
                model, at, belief, series, scratches, wanted, time, insist
            )
            time, tries = reached, tries + 1 if reached == time else 1
            if reason == kalman.DOUBT:
                self._reopen(belief, at, held.sigma[time] ** 2)
                tries = 0
            elif reason == kalman.DIVERGED:  # this time fails; start afresh
                belief, at, time, tries = self._prior(held.time[time]), self._home, time + 1, 0
                self._admit_biases(belief, series)
            elif reason == kalman.RELINEARISE:
                at = self._linearisation(self.drift.sensitivity(belief.voltage.view(complex)))
        state.update(belief=belief._asdict(), at=at._asdict())
        return self._fit(Series(*(array[wanted] for array in series)))

    def _reopen(self, belief: Belief, at: Linearisation, variance: Floats) -> None:
        """Meters keep being rejected: either they are bad, or the loads have really stepped.

        The covariance grows in the directions that those meters see, as far as the meters that
        pass leave room. A bad meter is contradicted by its neighbours, and little changes; a real
        step is contradicted by none, and the rejected readings are believed at a second try. If
        many meters stay rejected, the filter is more likely wrong than they are, and doubts all.
        """
        own = slice(len(self._model.row))
        if np.count_nonzero(belief.streak >= _LASTING) >= _MANY:
            belief.covariance[own, own] += np.diag(self._doubt**2)
            return
        slopes, rejected = at.readings[:, own], belief.streak > 0
        recent = belief.time - belief.sampled <= _RECENT_S
        passing = ~rejected & recent & (self._model.offset < 0)
        # A set point is in question only if a voltage meter is.
        is_voltage = self.drift.specification.is_voltage[self._model.row]
        doubt = self._doubt * (~is_voltage | rejected[self.system.meters.are(Kind.VM)].any())
        evidence = slopes[passing] * doubt / np.sqrt(variance[passing, None])
        room = np.linalg.inv(np.eye(len(doubt)) + evidence.T @ evidence)
        room *= np.outer(doubt, doubt)
        seen = slopes[rejected] @ room
        spread = seen @ slopes[rejected].T + np.diag(variance[rejected])
        belief.covariance[own, own] += seen.T @ np.linalg.solve(spread, seen)

    def _fit(self, series: Series) -> Fit:
        """Each held reading carries the verdict that it got when it arrived."""
        buses, nodes = self.system.network.size, series.voltage.view(complex)
        innovation, normalised, leverage, variance = series.verdict.transpose(1, 0, 2)
        tested = np.sum(~np.isnan(normalised), axis=1, dtype=float)
        total = np.nansum(normalised**2, axis=1)
        return make_fit(
            converged=np.isfinite(nodes.sum(axis=1)),
            voltage=nodes[:, :buses],
            state_variance=series.reported_variance,
            residual=innovation,
            variance=variance,
            analytics=Analytics(leverage, normalised, total, total.copy(), tested, tested),
            unknowns=0,
            probe=self.system.probe_equations.values(nodes),
            probe_variance=series.reported_variance[:, 2 * buses :],
        )
