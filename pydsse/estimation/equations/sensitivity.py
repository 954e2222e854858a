"""The power flow's specification, and the derivatives of everything else by it."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pydsse.arrays import Bools, Complexes, Floats
from pydsse.estimation.equations.system import LOOP_SIGMA, System
from pydsse.kernels import equations as forms
from pydsse.metering.equations import (
    Equations,
    meter_rows,
    node_count,
    node_rows,
    offset_nodes,
    stack_rows,
    symmetry_rows,
)
from pydsse.metering.meters import PSEUDO, Kind, Meters
from pydsse.metering.sharing import as_components, components_of

_WEAK_WEIGHT = 1e-8  # keeps the angle offset defined while no angle is read


class Specification:
    """What a power flow is given, two rows for each node: P and Q, P and Vm, or Vm and angle.

    The three ports of a shared load have its mean, and then the two parts of its unbalance.
    """

    def __init__(self, system: System) -> None:
        network = system.network
        fed, offsets = np.concatenate([network.pv, network.pq]), offset_nodes(network)
        regulated = np.concatenate([network.ref, network.pv])
        leading = np.setdiff1d(network.ref, network.followers)
        ports = Meters.at([Kind.P_INJ], fed, PSEUDO) + Meters.at([Kind.Q_INJ], network.pq, PSEUDO)
        self._shared = system.shared
        rows = stack_rows(
            meter_rows(network, as_components(ports, system.shared)),
            node_rows(forms.MAGNITUDE, regulated),
            node_rows(forms.HOLD_ANGLE, np.concatenate([leading, offsets])),
            node_rows(forms.HOLD_MAGNITUDE, offsets),
            symmetry_rows(network),
        )
        self.equations, powers = Equations(rows, node_count(network)), len(fed) + len(network.pq)
        self.node = np.concatenate([fed, network.pq, rows.node[rows.anchor[powers:]]])
        self.is_power: Bools = np.arange(len(rows.form)) < powers
        #: 1 or 2 for those parts of an unbalance, and otherwise 0.
        self.unbalance = self.is_power * sum(
            part * np.isin(self.node, system.shared[:, part]) for part in (1, 2)
        )
        self.is_voltage: Bools = rows.form == forms.MAGNITUDE
        #: The angles between a source's phases.
        self.is_asymmetry: Bools = (rows.form == forms.REACTIVE) & ~self.is_power
        self.at_zero: Bools = self.is_power & np.isin(self.node, system.zero_nodes)
        self.at_zero |= self.is_asymmetry & (not system.sees_asymmetry)
        is_angle = rows.form == forms.HOLD_ANGLE
        is_pinned = is_angle & np.isin(self.node, network.angle_reference)
        #: The rows that an estimator is free to move.
        self.free: Bools = ~(self.at_zero | is_pinned | (rows.form == forms.HOLD_MAGNITUDE))
        #: 1/σ² that keeps a row defined although no meter may see it.
        self.prior_weight = _WEAK_WEIGHT * (is_angle & (self.node >= network.size))
        self.prior_weight[self.is_asymmetry] = system.asymmetry_sigma**-2
        of_loop = self.is_power & np.isin(self.node, network.loop_nodes)
        loop_y = np.abs(network.y_port.diagonal())[self.node[of_loop]]
        self.prior_weight[of_loop] = (LOOP_SIGMA * loop_y) ** -2

    def of_loads(self, by_load: Floats, otherwise: float = 0.0) -> Floats:
        """A `(nodes, 2)` array for P and Q, as an entry for each row of the specification."""
        values, form = np.full(len(self.node), otherwise), self.equations.rows.form
        values[self.is_power] = by_load[self.node[self.is_power], form[self.is_power]]
        return values

    def of_powers(self, by_port: Floats) -> Floats:
        """The same for the powers themselves, which shared loads have as their components."""
        return self.of_loads(components_of(by_port, self._shared))


class Sensitivity:
    """The linear operators from a change of the specification to the changes that it causes.

    With F the Jacobian of the specification and H that of the measurements, both at one state,
    the voltages change by F⁻¹ and the measurements by A = H F⁻¹. Only F's sparse factors are
    kept, so the cost of applying an operator grows with the network's size, not with its square.
    """

    def __init__(self, system: System, specification: Specification, nodes: Complexes) -> None:
        jacobian = specification.equations.jacobian(nodes).tocsc()
        try:
            self.factors = splu(jacobian)
        except RuntimeError:  # singular: every result is NaN, and its estimate counts as failed
            self.factors = None
        self._size, self._count = jacobian.shape[0], len(system.meters)
        self._reported: sparse.csr_array = system.equations.jacobian(nodes)[
            : system.derived_rows.stop
        ]

    @property
    def measurement_jacobian(self) -> sparse.csr_array:
        """H, by the voltages."""
        return self._reported[: self._count]

    def of_voltages(self, change: Floats) -> Floats:
        """F⁻¹·change: dVm/Vm and dθ of each node, for each column of `change`."""
        return self.factors.solve(change) if self.factors else np.full(change.shape, np.nan)

    def apply(self, change: Floats) -> tuple[Floats, Floats, Floats]:
        """The changes of the voltages, of the measurements and of the derived quantities."""
        voltages = self.of_voltages(change)
        reported = self._reported @ voltages
        return voltages, reported[: self._count], reported[self._count :]

    def matrices(self) -> tuple[Floats, Floats, Floats]:
        """The three operators of `apply` written out, for methods that are dense anyway."""
        return self.apply(np.eye(self._size))
