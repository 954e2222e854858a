"""How the drift of the loads moves the measurements."""

from functools import cached_property

import numpy as np

from pydsse.arrays import Complexes, Floats
from pydsse.estimation.equations.propagation import Propagation
from pydsse.estimation.equations.sensitivity import Sensitivity, Specification
from pydsse.estimation.equations.system import System
from pydsse.grid.powerflow import solve_power_flow
from pydsse.loads.model import LoadModel
from pydsse.metering.equations import with_offsets

_TYPICAL_STATES = 6


class Drift:
    """A system, a load model and their operating point.

    All that depends on the load model is here, so other load parameters need a new `Drift` and
    nothing else: the system and its analysed sparsity stay.
    """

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
        return Specification(self.system)

    @cached_property
    def specification_sd(self) -> Floats:
        """The stationary deviation of each row of the specification."""
        given, network = self.specification, self.system.network
        sd = given.of_loads(self.loads.sd)
        source = given.is_voltage & np.isin(given.node, network.ref)
        sd[source] = self.loads.source_sd * np.abs(network.stored_voltage[given.node[source]])
        return np.where(given.at_zero, 0, sd)

    @cached_property
    def specification_theta(self) -> Floats:
        return self.specification.of_loads(self.loads.theta, self.loads.source_theta)

    @cached_property
    def propagation(self) -> Propagation:
        return Propagation(self.system, self.specification, self.system.measurements)

    @cached_property
    def _moments(self) -> Floats:
        """Σ_j A_ij² s_j² and Σ_j A_ij² s_j² θ_j."""
        theta, jacobian = self.specification_theta, self.propagation.jacobian(self.nodes)
        variance = self.specification_sd**2 * [np.ones_like(theta), theta]
        return self.propagation.variances(jacobian, variance)[1].clip(min=1e-300)

    @property
    def stationary_variance(self) -> Floats:
        """Of each measurement's true value."""
        return self._moments[0]

    @cached_property
    def theta(self) -> Floats:
        """Each measurement's decay rate: the loads' θ, weighted by their shares of its variance."""
        return self._moments[1] / self._moments[0]

    def change_variance(self, age: Floats) -> Floats:
        """The variance of each measurement's true change over `age` seconds."""
        return -2 * self.stationary_variance * np.expm1(-self.theta * age)

    def sensitivity(self, nodes: Complexes) -> Sensitivity:
        return Sensitivity(self.system, self.specification, nodes)

    @cached_property
    def at_operating_point(self) -> Sensitivity:
        return self.sensitivity(self.nodes)

    @cached_property
    def measurement_matrix(self) -> Floats:
        """A = ∂z/∂specification at the operating point, written out for the dense methods."""
        return self.at_operating_point.matrices()[1]

    @cached_property
    def nonlinearity(self) -> Floats:
        """The share of each measurement's drift variance that the operating point's A gets wrong.

        It is E[Σ_j (A_ij(x) − A_ij)² s_j²] / Σ_j A_ij² s_j² over typical states x: about 1e-5
        for a feeder's powers, but far more for currents and on a transmission grid.
        """
        sd = self.specification_sd
        signs = np.random.default_rng(0).choice([-1, 1], (_TYPICAL_STATES, len(sd)))
        steps = self.at_operating_point.of_voltages((sd * self.specification.is_power * signs).T)
        error = np.zeros(len(self.system.meters))
        for step in np.ascontiguousarray(steps.T).view(complex):
            # Linear in each node's log-voltage, which is near enough to a power flow for this.
            elsewhere = self.sensitivity(self.nodes * np.exp(step)).matrices()[1]
            error += (elsewhere - self.measurement_matrix) ** 2 @ sd**2
        return np.minimum(error / _TYPICAL_STATES / self.stationary_variance, 1)
