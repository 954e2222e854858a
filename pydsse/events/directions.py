"""How the size p of each fault would show in the residuals.

A fault moves the equations by d = ∂h/∂p. The state takes up the part of d that lies along the
Jacobian; the rest, weighted, is the fault's signature s. With the weighted residuals r, the size
is sᵀr/sᵀs, and sᵀr/√(sᵀs) is the normalised Lagrange multiplier of Zhu and Abur.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pydsse.arrays import Complexes, Floats
from pydsse.events.faults import OF_METER, Fault, H
from pydsse.events.fitting import Assumed, Fitted
from pydsse.grid import case as mp
from pydsse.kernels.least_squares import solve_linear
from pydsse.metering.meters import INJECTIONS, PSEUDO, Kind, Meters

#: A current that a fault adds at a node, into a branch or, if that is -1, into a shunt.
_Port = tuple[int, int, Complexes]


def _branch_ports(assumed: Assumed, fault: Fault, voltage: Complexes) -> list[_Port]:
    """The change of the currents at both ends, for a relative change of a tap or an impedance."""
    network, branch = assumed.mended.network, int(assumed.mended.branch_of[fault.which])
    row, series = network.case.branch[network.branch_rows[branch]], network.series[branch]
    start, end = int(network.from_node[branch]), int(network.to_node[branch])
    tap = (row[mp.TAP] or 1.0) * np.exp(1j * np.radians(row[mp.SHIFT]))
    behind, far = voltage[:, start] / tap, voltage[:, end]
    if fault.kind == H.TAP:
        own = series + 0.5j * row[mp.BR_B]
        return [
            (start, branch, (series * far - 2 * own * behind) / np.conj(tap)),
            (end, branch, series * behind),
        ]
    changed = row[mp.BR_R] * (fault.kind != H.REACTANCE)
    changed += 1j * row[mp.BR_X] * (fault.kind != H.RESISTANCE)
    current = -(series**2) * changed * (behind - far)
    return [(start, branch, current / np.conj(tap)), (end, branch, -current)]


@dataclass(frozen=True, eq=False)
class Linearised:
    """The least-squares problems of some snapshots at their solutions; a row for each."""

    assumed: Assumed
    nodes: Complexes
    fitted: Floats  # h(x) of the measurements
    residual: Floats  # of every equation
    root_weight: Floats
    jacobian: Floats

    @classmethod
    def of(cls, found: Fitted) -> "Linearised":
        system, nodes = found.assumed.system, found.nodes
        equations, present = system.equations, ~np.isnan(found.value)
        added = ((0, 0), (0, len(equations) - len(system.meters)))
        value = np.where(present, found.value, 0)
        residual, jacobian = equations.linearised(nodes, np.pad(value, added))
        weight = np.pad(np.where(present, found.variance**-0.5, 0), added)
        fitted = value - residual[:, : len(system.meters)]
        return cls(
            found.assumed, nodes, fitted, residual, weight + system.fixed_root_weight, jacobian
        )

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, rows: slice) -> "Linearised":
        arrays = self.fitted, self.residual, self.root_weight, self.jacobian
        return Linearised(self.assumed, self.nodes[rows], *(each[rows] for each in arrays))

    def mean(self) -> "Linearised":
        """One problem with the mean residuals and the summed weights, for a quick screening."""
        weight = self.root_weight**2
        whole = weight.sum(axis=0, keepdims=True)
        residual = np.sum(weight * self.residual, axis=0) / np.where(whole > 0, whole, 1)
        return replace(self[-1:], residual=residual, root_weight=np.sqrt(whole))

    def _row_meters(self) -> Meters:
        """What each equation measures. Those that no current enters get the node -1."""
        system = self.assumed.system
        zero = Meters.at(INJECTIONS, system.zero_nodes, PSEUDO)
        between = system.curvature_rows.shape[0] + len(system.derived)
        after = len(system.equations) - len(system.meters) - between - len(zero)
        before, behind = (Meters.at([Kind.VM], np.full(n, -1), PSEUDO) for n in (between, after))
        return Meters.joined([system.meters, before, zero, behind])

    @cached_property
    def _currents(self) -> list[Complexes]:
        """At the nodes, the from ends and the to ends; a column for each snapshot."""
        network = self.assumed.mended.network
        voltage = self.nodes[:, : network.size].T
        return [each @ voltage for each in (network.y_bus, network.y_from, network.y_to)]

    def _through(self, port: _Port, rows: Meters, direction: Floats) -> None:
        """Add the port's current to the equations that measure it."""
        (node, branch, added), network = port, self.assumed.mended.network
        voltage = self.nodes[:, : network.size]
        feels = (rows.node == node) & ((rows.branch < 0) | (rows.branch == branch))
        for row in np.flatnonzero(feels & (rows.kind > Kind.VA)):
            kind, own = rows.kind[row], rows.branch[row]
            if kind < Kind.I_MAG:
                power = voltage[:, node] * np.conj(added)
                direction[:, row] += power.real if kind in (Kind.P_INJ, Kind.P_FLOW) else power.imag
                continue
            end = 0 if own < 0 else 1 if network.from_node[own] == node else 2
            current = self._currents[end][node if own < 0 else own]
            relative = added / np.where(current == 0, np.inf, current)
            direction[:, row] += (
                relative.imag if kind == Kind.I_ANG else relative.real * abs(current)
            )

    def directions(self, faults: Sequence[Fault]) -> Floats:
        """∂h/∂size as `(faults, snapshots, equations)`, for a change on top of what is assumed."""
        mended, rows = self.assumed.mended, self._row_meters()
        directions = np.zeros((len(faults), *self.residual.shape))
        for fault, direction in zip(faults, directions, strict=True):
            if fault.kind in OF_METER:
                row = mended.meter_of[fault.which]
                direction[:, row] = self.fitted[:, row] if fault.kind == H.GAIN else 1.0
            elif fault.kind in (H.CONDUCTANCE, H.SUSCEPTANCE):
                node = int(mended.node_of[fault.which])
                current = (-1 if fault.kind == H.CONDUCTANCE else 1j) * self.nodes[:, node]
                self._through((node, -1, current), rows, direction)
            else:
                for port in _branch_ports(self.assumed, fault, self.nodes):
                    self._through(port, rows, direction)
        return directions

    def _left_over(self, vectors: Floats) -> Floats:
        """The weighted part of each vector that no change of the state can take up."""
        system, left = self.assumed.system, np.empty(vectors.shape)
        parts = system.equations.rows, system.symbolic
        if len(vectors) < len(self):
            for number, each in enumerate(vectors):
                left[number] = solve_linear(*parts, self.jacobian, each, self.root_weight).residual
        else:
            for row in range(len(self)):
                jacobian, weight = self.jacobian[row : row + 1], self.root_weight[row : row + 1]
                left[:, row] = solve_linear(*parts, jacobian, vectors[:, row], weight).residual
        return np.nan_to_num(left * self.root_weight, posinf=0, neginf=0)

    def signatures(self, faults: Sequence[Fault]) -> tuple[Floats, Floats]:
        """The faults' signatures `(faults, snapshots, equations)`, and the weighted residuals."""
        left = self._left_over(np.concatenate([self.directions(faults), self.residual[None]]))
        return left[:-1], left[-1]
