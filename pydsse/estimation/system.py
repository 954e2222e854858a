"""The equations that an estimator solves: readings, probes and the rows that pin the state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.grid.network import Network
from pydsse.kernels import equations as forms
from pydsse.kernels.equations import Rows
from pydsse.kernels.symbolic import Program, analyse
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
_FAINT = 1e-4


@dataclass(frozen=True, eq=False)
class System:
    """A network with its meters. A probe is a quantity to report that is not measured."""

    network: Network
    meters: Meters
    zero_buses: Ints  # buses whose injection is held at zero
    probes: Meters = NO_METERS

    @property
    def exact_sigma(self) -> float:
        return _EXACT_SHARE * self.network.typical_load

    @cached_property
    def _parts(self) -> list[tuple[Rows, float]]:
        """Rows after the readings, each part with its fixed 1/σ."""
        network, offsets = self.network, offset_nodes(self.network)
        bends = meter_rows(network, self.meters[self.meters.are(Kind.I_MAG)])
        return [
            (self.probe_equations.rows, 0.0),
            (bends._replace(form=np.full(len(bends.form), forms.BEND)), 0.0),
            (
                meter_rows(network, Meters.at(INJECTIONS, self.zero_buses, PSEUDO)),
                1 / self.exact_sigma,
            ),
            (node_rows(forms.HOLD_ANGLE, network.angle_reference), _PINNED),
            (node_rows(forms.HOLD_MAGNITUDE, offsets), _PINNED),
            (node_rows(forms.HOLD_ANGLE, offsets), _FAINT),
        ]

    @cached_property
    def readings(self) -> Equations:
        return Equations.of(self.network, self.meters)

    @cached_property
    def probe_equations(self) -> Equations:
        return Equations.of(self.network, self.probes)

    @cached_property
    def equations(self) -> Equations:
        rows = stack_rows(self.readings.rows, *(rows for rows, _ in self._parts))
        return Equations(rows, node_count(self.network))

    @cached_property
    def fixed_root_weight(self) -> Floats:
        """1/σ of every row, with zero for the readings."""
        parts = [np.full(len(rows.form), weight) for rows, weight in self._parts]
        return np.concatenate([np.zeros(len(self.meters)), *parts])

    @property
    def probe_rows(self) -> slice:
        return slice(len(self.meters), len(self.meters) + len(self.probes))

    @cached_property
    def twins(self) -> Ints:
        """Each BEND row with the current magnitude that it belongs to."""
        readings = np.flatnonzero(self.meters.are(Kind.I_MAG))
        return np.column_stack([self.probe_rows.stop + np.arange(len(readings)), readings])

    @cached_property
    def program(self) -> Program:
        rows, factored = self.equations.rows, np.ones(len(self.equations), dtype=bool)
        factored[self.probe_rows] = False
        return analyse(rows.start, rows.node, self.equations.nodes, factored)

    @cached_property
    def angle_groups(self) -> dict[int, Ints]:
        """The angle readings that share each offset node."""
        angles = np.flatnonzero(self.meters.are(*ANGLES))
        node = self.network.size + self.network.island[self.meters.bus[angles]]
        return {int(each): angles[node == each] for each in np.unique(node)}

    def unknowns(self, value: Floats) -> Floats:
        """States and offsets that the readings of each snapshot must determine."""
        count = np.full(len(value), self.network.state_count - 2.0 * len(self.zero_buses))
        for group in self.angle_groups.values():
            count += ~np.isnan(value[:, group]).all(axis=1)
        return count

    def aligned(self, voltage: Complexes, value: Floats) -> Complexes:
        """Bus voltages as nodes, with each snapshot's offset turned towards its angle readings."""
        nodes = with_offsets(self.network, voltage)
        if not self.angle_groups:
            return nodes
        gap = self.readings.residuals(nodes, value)
        nodes = np.broadcast_to(nodes, (len(value), nodes.shape[1])).copy()
        trust = np.where(self.meters.are(Kind.VA), 1.0, 1e-3)  # a current may have reversed
        for node, group in self.angle_groups.items():
            pointer = np.nansum(trust[group] * np.exp(1j * gap[:, group]), axis=1)
            nodes[:, node] = np.exp(1j * np.angle(pointer))
        return nodes
