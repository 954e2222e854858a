"""How the size p of each fault would show in the residuals.

A fault moves the equations by d = ∂h/∂p. The state takes up the part of d that lies along the
Jacobian; the rest, weighted, is the fault's signature s. With the weighted residuals r, the size
is sᵀr/sᵀs, and sᵀr/√(sᵀs) is the normalised Lagrange multiplier of Zhu and Abur.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.events.fit.fitter import Assumed, Fitted
from pydsse.faults.kind import Fault, Subject
from pydsse.grid.circuit import GROUND
from pydsse.kernels.least_squares import solve_linear
from pydsse.metering.meters import INJECTIONS, PSEUDO, Kind, Meters
from pydsse.metering.parts import parts_of, phasors

_PROBES = 47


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

    @cached_property
    def _coupling(self) -> tuple[Ints, Ints, Complexes]:
        """How the equations feel a change dI of a current: each by Re(c·dI).

        For each of the `phasors`, where its entries start; and for each entry, the equation and
        the c of each snapshot.
        """
        system, network = self.assumed.system, self.assumed.mended.network
        meters = system.meters + Meters.at(INJECTIONS, system.zero_nodes, PSEUDO)
        parts = parts_of(network, meters)
        stack = phasors(network)
        voltage = self.nodes[:, : network.size]
        across = voltage[:, parts.plus] - (parts.minus != GROUND) * voltage[:, parts.minus]
        current, kind = (stack[parts.phasor] @ voltage.T).T, meters.kind[parts.meter]
        inverse = 1 / np.where(current == 0, np.inf, current)
        factor = np.select(
            [kind == Kind.I_MAG, kind == Kind.I_ANG, np.isin(kind, (Kind.P_INJ, Kind.P_FLOW))],
            [inverse * np.abs(current), -1j * inverse, across.conj()],
            1j * across.conj(),
        )
        between = len(system.curvature_rows) + len(system.derived)
        row = parts.meter + between * (parts.meter >= len(system.meters))
        order = np.argsort(parts.phasor)
        return (
            np.searchsorted(parts.phasor[order], np.arange(stack.shape[0] + 1)),
            row[order],
            factor[:, order],
        )

    def _entries(self, fault: Fault) -> Iterator[tuple[Ints, Floats]]:
        """Some equations and their `(snapshots, equations)` parts of ∂h/∂size."""
        mended = self.assumed.mended
        if fault.kind.subject is Subject.METER:
            row = np.array([mended.index_of(fault)])
            yield row, fault.kind.reading_change(self.fitted[:, row])
            return
        (start, rows, factor), own_index = self._coupling, mended.index_of(fault)
        for phasor, current in fault.kind.phasor_changes(mended.network, own_index, self.nodes):
            own = slice(start[phasor], start[phasor + 1])
            yield rows[own], (factor[:, own] * current[:, None]).real

    def directions(self, faults: Sequence[Fault]) -> Floats:
        """∂h/∂size as `(faults, snapshots, equations)`, for a change on top of what is assumed."""
        directions = np.zeros((len(faults), *self.residual.shape))
        for fault, direction in zip(faults, directions, strict=True):
            for rows, entries in self._entries(fault):
                direction[:, rows] += entries
        return directions

    def rough_reductions(self, faults: Sequence[Fault]) -> Floats:
        """About what each fault would take off the J of a single snapshot, at a linear cost.

        The variance of sᵀr over some random errors stands for sᵀs, so no signature is formed.
        """
        weight = self.root_weight[0]
        noise = np.random.default_rng(0).standard_normal((_PROBES, len(weight)))
        errors = np.vstack([self.residual, noise / np.where(weight > 0, weight, np.inf)])
        left = self._left_over(errors[:, None])[:, 0] * weight
        scores = np.zeros((len(faults), len(errors)))
        for fault, score in zip(faults, scores, strict=True):
            for rows, entries in self._entries(fault):
                score += left[:, rows] @ entries[0]
        return scores[:, 0] ** 2 / np.maximum(np.mean(scores[:, 1:] ** 2, axis=1), 1e-12)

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
