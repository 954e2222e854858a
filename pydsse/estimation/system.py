"""The equations that an estimator solves: measurements, derived quantities and constraints."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.grid.network import Network
from pydsse.kernels import equations as forms
from pydsse.kernels.equations import Rows
from pydsse.kernels.symbolic import SymbolicFactor, analyse
from pydsse.metering.equations import (
    Equations,
    meter_rows,
    node_count,
    node_rows,
    offset_nodes,
    stack_rows,
    with_offsets,
)
from pydsse.metering.meters import ANGLES, INJECTIONS, NO_METERS, PSEUDO, Kind, Meters

_PINNED = 1e12  # 1/σ of a row that fixes one state
#: σ of a zero injection, as a share of the typical load: 300 times below that of the best
#: simulated meter. Far heavier rows would not harm the estimate, but would its variances.
_EXACT_SHARE = 1e-7
#: 1/σ that keeps the angle offset defined while no angle is read.
_WEAK = 1e-4


@dataclass(frozen=True, eq=False)
class System:
    """A network with its meters. A derived quantity is reported but not measured, like a flow."""

    network: Network
    meters: Meters
    zero_nodes: Ints  # nodes whose injection is held at zero
    derived: Meters = NO_METERS

    @property
    def exact_sigma(self) -> float:
        return _EXACT_SHARE * self.network.typical_load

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
        ]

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
    def symbolic(self) -> SymbolicFactor:
        rows, factored = self.equations.rows, np.ones(len(self.equations), dtype=bool)
        factored[self.derived_rows] = False
        return analyse(rows.start, rows.node, self.equations.nodes, factored)

    @cached_property
    def angle_groups(self) -> dict[int, Ints]:
        """The angle measurements that share each offset node."""
        angles = np.flatnonzero(self.meters.are(*ANGLES))
        node = self.network.size + self.network.island[self.meters.node[angles]]
        return {int(each): angles[node == each] for each in np.unique(node)}

    def unknowns(self, value: Floats) -> Floats:
        """States and offsets that the measurements of each snapshot must determine."""
        count = np.full(len(value), self.network.state_count - 2.0 * len(self.zero_nodes))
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
