"""How the size p of each fault would show in the residuals.

A fault moves the equations by d = ∂h/∂p. The state takes up the part of d that lies along the
Jacobian; the rest, weighted, is the fault's signature s. With the weighted residuals r, the size
is sᵀr/sᵀs, and sᵀr/√(sᵀs) is the normalised Lagrange multiplier of Zhu and Abur.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pydsse.arrays import Bools, Complexes, Floats, Ints
from pydsse.estimation.lasting.errors import Blocks
from pydsse.events.fit.fitter import Assumed, Fitted
from pydsse.faults.kind import Fault, Subject
from pydsse.kernels.least_squares import solve_linear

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
    def of(cls, found: Fitted) -> Linearised:
        nodes = found.nodes
        own = found.assumed.system.linearised(nodes, found.value, found.variance)
        return cls(found.assumed, nodes, *own)

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, rows: slice | Bools) -> Linearised:
        arrays = self.fitted, self.residual, self.root_weight, self.jacobian
        return Linearised(self.assumed, self.nodes[rows], *(each[rows] for each in arrays))

    def mean(self) -> Linearised:
        """One problem with the mean residuals and the summed weights, for a quick screening."""
        weight = self.root_weight**2
        whole = weight.sum(axis=0, keepdims=True)
        residual = np.sum(weight * self.residual, axis=0) / np.where(whole > 0, whole, 1)
        return replace(self[-1:], residual=residual, root_weight=np.sqrt(whole))

    def means(self, group: Ints) -> Linearised:
        """The same for each group of the snapshots, at the mean of their states.

        A forecast errs alike in them all, and so gains no weight.
        """
        member = group == np.unique(group)[:, None]
        share, weight = member / member.sum(axis=1, keepdims=True), self.root_weight**2
        whole = member @ weight
        residual = member @ (weight * self.residual) / np.where(whole > 0, whole, 1)
        forecasts = slice(len(self.assumed.mended.used), self.fitted.shape[1])
        whole[:, forecasts] /= member.sum(axis=1, keepdims=True)
        own = share @ self.nodes, share @ self.fitted, residual, np.sqrt(whole)
        return Linearised(self.assumed, *own, share @ self.jacobian)

    @property
    def blocks(self) -> Blocks:
        own = self.nodes, self.fitted, self.residual, self.root_weight, self.jacobian
        return self.assumed.errors.blocks(*own)

    @cached_property
    def _factors(self) -> Complexes:
        return self.assumed.system.coupling.factors(self.nodes)

    def _entries(self, fault: Fault) -> Iterator[tuple[Ints, Floats]]:
        """Some equations and their `(snapshots, equations)` parts of ∂h/∂size."""
        mended = self.assumed.mended
        if fault.kind.subject is Subject.METER:
            row = np.array([mended.index_of(fault)])
            yield row, fault.kind.reading_change(self.fitted[:, row])
            return
        coupling, own_index = self.assumed.system.coupling, mended.index_of(fault)
        for phasor, current in fault.kind.phasor_changes(mended.network, own_index, self.nodes):
            own = slice(*coupling.start[phasor : phasor + 2])
            yield coupling.row[own], (self._factors[:, own] * current[:, None]).real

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
                found = solve_linear(*parts, self.jacobian, each, self.root_weight, False)
                left[number] = found.residual
        else:
            for row in range(len(self)):
                jacobian, weight = self.jacobian[row : row + 1], self.root_weight[row : row + 1]
                left[:, row] = solve_linear(
                    *parts, jacobian, vectors[:, row], weight, False
                ).residual
        return np.nan_to_num(left * self.root_weight, posinf=0, neginf=0)

    def signatures(self, faults: Sequence[Fault]) -> tuple[Floats, Floats]:
        """The faults' signatures `(faults, snapshots, equations)`, and the weighted residuals."""
        left = self._left_over(np.concatenate([self.directions(faults), self.residual[None]]))
        return left[:-1], left[-1]
