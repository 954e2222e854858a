"""How the drift of the loads moves the readings: the power flow's sensitivities."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydsse.arrays import Bools, Complexes, Floats, Ints
from pydsse.estimation.system import System
from pydsse.grid.network import Network
from pydsse.grid.powerflow import solve_power_flow
from pydsse.kernels import equations as forms
from pydsse.kernels.least_squares import solve_linear
from pydsse.kernels.symbolic import analyse
from pydsse.loads.model import LoadModel
from pydsse.metering.equations import (
    Equations,
    meter_rows,
    node_count,
    node_rows,
    offset_nodes,
    stack_rows,
    with_offsets,
)
from pydsse.metering.meters import PSEUDO, Kind, Meters

_TYPICAL_STATES = 6


class Specification:
    """What a power flow is given, two rows for each node: P and Q, P and Vm, or Vm and angle."""

    def __init__(self, network: Network, loads: LoadModel, zero_buses: Ints) -> None:
        fed, offsets = np.concatenate([network.pv, network.pq]), offset_nodes(network)
        regulated = np.concatenate([network.ref, network.pv])
        rows = stack_rows(
            meter_rows(network, Meters.at([Kind.P_INJ], fed, PSEUDO)),
            meter_rows(network, Meters.at([Kind.Q_INJ], network.pq, PSEUDO)),
            node_rows(forms.MAGNITUDE, regulated),
            node_rows(forms.HOLD_ANGLE, np.concatenate([network.ref, offsets])),
            node_rows(forms.HOLD_MAGNITUDE, offsets),
        )
        self.equations = Equations(rows, node_count(network))
        self.node = rows.node[rows.anchor]
        self.is_power: Bools = rows.form <= forms.REACTIVE
        self.is_voltage: Bools = rows.form == forms.MAGNITUDE
        self.at_zero: Bools = self.is_power & np.isin(self.node, zero_buses)
        is_angle = rows.form == forms.HOLD_ANGLE
        is_pinned = is_angle & np.isin(self.node, network.angle_reference)
        self.is_offset: Bools = is_angle & (self.node >= network.size)
        #: The rows that an estimator is free to move.
        self.free: Bools = ~(self.at_zero | is_pinned | (rows.form == forms.HOLD_MAGNITUDE))

        load = self.node[self.is_power], rows.form[self.is_power]
        self.sd, self.theta = np.zeros(len(self.node)), np.full(len(self.node), loads.source_theta)
        self.sd[self.is_power], self.theta[self.is_power] = loads.sd[load], loads.theta[load]
        source = self.is_voltage & np.isin(self.node, network.ref)
        self.sd[source] = loads.source_sd * np.abs(network.stored_voltage[self.node[source]])
        self.sd[self.at_zero] = 0


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Dense derivatives by the specification, at one state."""

    states: Floats  # (2·nodes, specification): J⁻¹
    readings: Floats  # A = H J⁻¹
    probes: Floats


class Drift:
    """A system, a load model and their operating point."""

    def __init__(self, system: System, loads: LoadModel) -> None:
        self.system, self.loads = system, loads

    @cached_property
    def voltage(self) -> Complexes:
        """The power flow at the loads' means."""
        return solve_power_flow(self.system.network, self.loads.mean_load)

    @cached_property
    def nodes(self) -> Complexes:
        return with_offsets(self.system.network, self.voltage)

    @cached_property
    def specification(self) -> Specification:
        return Specification(self.system.network, self.loads, self.system.zero_buses)

    @cached_property
    def _moments(self) -> Floats:
        """Σ_j A_ij² s_j² and Σ_j A_ij² s_j² θ_j, without forming A.

        They are the variances of the readings as fitted by a WLS that measures only the
        specification, with the variances s² and s²θ.
        """
        given, count = self.specification, len(self.system.meters)
        both = Equations(
            stack_rows(self.system.readings.rows, given.equations.rows), given.equations.nodes
        )
        program = analyse(
            both.rows.start, both.rows.node, both.nodes, np.arange(len(both)) >= count
        )
        sigma = given.sd * np.sqrt([np.ones_like(given.theta), given.theta])
        root_weight = np.hstack(
            [np.zeros((2, count)), 1 / np.maximum(sigma, self.system.exact_sigma)]
        )
        jacobian = both.linearised(self.nodes, both.no_target)[1]
        solution = solve_linear(both.rows, program, jacobian, both.no_target, root_weight)
        return solution.fitted_variance[:, :count].clip(min=1e-300)

    @property
    def stationary_variance(self) -> Floats:
        """Of each reading's true value."""
        return self._moments[0]

    @cached_property
    def theta(self) -> Floats:
        """Each reading's decay rate: the loads' θ, weighted by their shares of its variance."""
        return self._moments[1] / self._moments[0]

    def change_variance(self, age: Floats) -> Floats:
        """The variance of each reading's true change over `age` seconds."""
        return -2 * self.stationary_variance * np.expm1(-self.theta * age)

    def sensitivity(self, nodes: Complexes) -> Sensitivity:
        states = np.linalg.inv(self.specification.equations.jacobian(nodes).toarray())
        reported = self.system.equations.jacobian(nodes)[: self.system.probe_rows.stop] @ states
        return Sensitivity(states, *np.split(reported, [len(self.system.meters)]))

    @cached_property
    def at_operating_point(self) -> Sensitivity:
        return self.sensitivity(self.nodes)

    @cached_property
    def roughness(self) -> Floats:
        """The share of each reading's drift variance that the operating point's A gets wrong.

        It is E[Σ_j (A_ij(x) − A_ij)² s_j²] / Σ_j A_ij² s_j² over typical states x: about 1e-5
        for a feeder's powers, but far more for currents and on a transmission grid.
        """
        given, home = self.specification, self.at_operating_point
        signs = np.random.default_rng(0).choice([-1, 1], (_TYPICAL_STATES, len(given.sd)))
        loads = given.sd * given.is_power * signs
        error = np.zeros(len(self.system.meters))
        for step in (loads @ home.states.T).view(complex):
            # Linear in each bus's log-voltage: near enough to a power flow for a variance.
            elsewhere = self.sensitivity(self.nodes * np.exp(step))
            error += (elsewhere.readings - home.readings) ** 2 @ given.sd**2
        return np.minimum(error / _TYPICAL_STATES / self.stationary_variance, 1)
