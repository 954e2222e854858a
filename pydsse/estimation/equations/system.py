"""The equations that an estimator solves: measurements, derived quantities and constraints."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.estimation.equations.coupling import Coupling
from pydsse.grid.network import Network
from pydsse.kernels import equations as forms
from pydsse.kernels.equations import Rows
from pydsse.kernels.ordering import Ordered, in_elimination_order
from pydsse.kernels.symbolic import SymbolicFactor
from pydsse.metering.equations import (
    Equations,
    meter_rows,
    node_count,
    node_rows,
    offset_nodes,
    planned,
    stack_rows,
    symmetry_rows,
    with_offsets,
)
from pydsse.metering.meters import ANGLES, INJECTIONS, NO_METERS, PSEUDO, Kind, Meters
from pydsse.metering.sharing import NO_SHARED_LOADS

_PINNED = 1e12  # 1/σ of a row that fixes one state
#: σ of a zero injection, as a share of the typical load: 300 times below that of the best
#: simulated meter. Far heavier rows would not harm the estimate, but would its variances.
_EXACT_SHARE = 1e-7
#: With phases it grows with the nodes. Along a three-phase line without loads, the variances'
#: rounding errors grow from bus to bus: on 8,500 nodes they take over below a share of 1e-6.
_SHARE_FOR_EACH_NODE, _SHARES_WITH_PHASES = 3e-9, (3e-6, 3e-5)
#: 1/σ that keeps the angle offset defined while no angle is read.
_WEAK = 1e-4
#: σ in pu of a loop node, whose current no meter may read. That is about five times its load.
LOOP_SIGMA = 0.5
#: σ in radians of the angles between a source's phases, where μPMUs can tell them.
ASYMMETRY_SIGMA = np.radians(1.0)
#: The same where they are read at the source: as weak as still counts as determined.
_UNKNOWN_ANGLE_SIGMA = 0.9


@dataclass(frozen=True, eq=False)
class System:
    """A network with its meters. A derived quantity is reported but not measured, like a flow."""

    network: Network
    meters: Meters
    zero_nodes: Ints  # nodes whose injection is held at zero
    derived: Meters = NO_METERS
    #: The ports of the three-phase loads that the specification has as their components.
    shared: Ints = field(default_factory=lambda: NO_SHARED_LOADS)

    @property
    def exact_sigma(self) -> float:
        share = float(np.clip(_SHARE_FOR_EACH_NODE * self.network.size, *_SHARES_WITH_PHASES))
        return (share if self.network.has_phases else _EXACT_SHARE) * self.network.typical_load

    @cached_property
    def _parts(self) -> list[tuple[Rows, float]]:
        """Rows after the measurements, each part with its fixed 1/σ."""
        network, offsets = self.network, offset_nodes(self.network)
        currents = meter_rows(network, self.meters[self.meters.are(Kind.I_MAG)])
        return [
            (self.derived_equations.rows, 0.0),
            (currents._replace(form=np.full(len(currents.form), forms.CURVATURE)), 0.0),
            (
                meter_rows(network, Meters.at(INJECTIONS, self.zero_nodes, PSEUDO)),
                1 / self.exact_sigma,
            ),
            (node_rows(forms.HOLD_ANGLE, network.angle_reference), _PINNED),
            (node_rows(forms.HOLD_MAGNITUDE, offsets), _PINNED),
            (node_rows(forms.HOLD_ANGLE, offsets), _WEAK),
            (symmetry_rows(network), 1 / self.asymmetry_sigma),
            (node_rows(forms.HOLD_MAGNITUDE, network.loop_nodes), 1 / LOOP_SIGMA),
            (node_rows(forms.HOLD_ANGLE, network.loop_nodes), 1 / LOOP_SIGMA),
        ]

    @cached_property
    def sees_asymmetry(self) -> bool:
        """Whether voltage angles are read on all phases. If not, the source's stay as given."""
        phases = self.network.phase[self.meters.node[self.meters.are(Kind.VA)]]
        return len(self.network.followers) > 0 and len(np.unique(phases)) == 3

    @property
    def asymmetry_sigma(self) -> float:
        """Of the angles between a source's phases. Where they are read there, it says nothing."""
        if not self.sees_asymmetry:
            return 1 / _PINNED
        is_read = np.isin(self.network.head, self.meters.node[self.meters.are(Kind.VA)]).all()
        return _UNKNOWN_ANGLE_SIGMA if is_read else ASYMMETRY_SIGMA

    @cached_property
    def _hidden_states(self) -> int:
        """The states of loop nodes that no meter sees, less the sources' angles that they do."""
        network, ports = self.network, self.meters[self.meters.reads_port]
        loop_buses = network.bus_of[network.loop_nodes]
        read = [network.bus_of[ports.node[ports.are(kind)]] for kind in INJECTIONS]
        unread = sum(np.sum(~np.isin(loop_buses, each)) for each in read)
        return int(unread) - self.sees_asymmetry * len(network.followers)

    @cached_property
    def measurements(self) -> Equations:
        return Equations.of(self.network, self.meters)

    @cached_property
    def derived_equations(self) -> Equations:
        return Equations.of(self.network, self.derived)

    @cached_property
    def equations(self) -> Equations:
        rows = stack_rows(self.measurements.rows, *(rows for rows, _ in self._parts))
        return Equations(rows, node_count(self.network))

    @cached_property
    def fixed_root_weight(self) -> Floats:
        """1/σ of every row, with zero for the measurements."""
        parts = [np.full(len(rows.form), weight) for rows, weight in self._parts]
        return np.concatenate([np.zeros(len(self.meters)), *parts])

    @property
    def derived_rows(self) -> slice:
        return slice(len(self.meters), len(self.meters) + len(self.derived))

    @cached_property
    def curvature_rows(self) -> Ints:
        """Each CURVATURE row with the current magnitude that it belongs to."""
        currents = np.flatnonzero(self.meters.are(Kind.I_MAG))
        return np.column_stack([self.derived_rows.stop + np.arange(len(currents)), currents])

    @cached_property
    def spare_buffers(self) -> tuple[list[Any], list[Any]]:
        """The solver's between its calls: those for many snapshots, and those for one."""
        return [], []

    @cached_property
    def ordered(self) -> Ordered:
        """The equations and their plan, with the rows in the order that suits the solver."""
        ends = [self.derived_rows.start, self.derived_rows.stop]
        return in_elimination_order(self.equations.rows, self.symbolic, ends)

    @cached_property
    def symbolic(self) -> SymbolicFactor:
        rows, factored = self.equations.rows, np.ones(len(self.equations), dtype=bool)
        factored[self.derived_rows] = False
        return planned(self.network, rows, factored)

    @cached_property
    def angle_groups(self) -> dict[int, Ints]:
        """The angle measurements that share each offset node."""
        angles = np.flatnonzero(self.meters.are(*ANGLES))
        node = self.network.size + self.network.island[self.meters.node[angles]]
        return {int(each): angles[node == each] for each in np.unique(node)}

    def linearised(
        self, nodes: Complexes, value: Floats, variance: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """h(x) of the measurements, and the residual, 1/σ and Jacobian of every equation."""
        present, added = ~np.isnan(value), np.zeros((len(value), len(self.equations)))
        added = added[:, len(self.meters) :]
        value = np.where(present, value, 0)
        residual, jacobian = self.equations.linearised(nodes, np.hstack([value, added]))
        weight = np.hstack([np.where(present, variance**-0.5, 0), added]) + self.fixed_root_weight
        return value - residual[:, : len(self.meters)], residual, weight, jacobian

    @cached_property
    def coupling(self) -> Coupling:
        zero = Meters.at(INJECTIONS, self.zero_nodes, PSEUDO)
        first_zero = self.derived_rows.stop + len(self.curvature_rows)
        rows = np.append(np.arange(self.derived_rows.stop), first_zero + np.arange(len(zero)))
        return Coupling(self.network, self.meters + self.derived + zero, rows)

    def unknowns(self, value: Floats) -> Floats:
        """States and offsets that the measurements of each snapshot must determine."""
        known = 2.0 * len(self.zero_nodes) + self._hidden_states
        count = np.full(len(value), self.network.state_count - known)
        for group in self.angle_groups.values():
            count += ~np.isnan(value[:, group]).all(axis=1)
        return count

    def aligned(self, voltage: Complexes, value: Floats) -> Complexes:
        """The voltages, followed by the angle offsets that best fit each snapshot's angles."""
        nodes = with_offsets(self.network, voltage)
        if not self.angle_groups:
            return nodes
        residual = self.measurements.residuals(nodes, value)
        nodes = np.broadcast_to(nodes, (len(value), nodes.shape[1])).copy()
        weight = np.where(self.meters.are(Kind.VA), 1.0, 1e-3)  # a current may have reversed
        for node, group in self.angle_groups.items():
            mean_direction = np.nansum(weight[group] * np.exp(1j * residual[:, group]), axis=1)
            nodes[:, node] = np.exp(1j * np.angle(mean_direction))
        return nodes
