"""The least-squares problem of the filter on cliques: its rows, its columns and its tree."""

import numpy as np
from scipy import sparse

from pydsse.arrays import Floats, Ints
from pydsse.estimation.equations.drift import Drift
from pydsse.kernels import equations as forms
from pydsse.kernels.equations import Rows
from pydsse.kernels.lanes import buffer
from pydsse.kernels.ordering import picked_rows
from pydsse.kernels.symbolic import elimination_rank
from pydsse.metering.equations import stiff_groups
from pydsse.metering.meters import INJECTIONS
from pydsse.tracking.cliques import passes
from pydsse.tracking.cliques.regions import Topology
from pydsse.tracking.cliques.rows import (
    Evaluation,
    Prediction,
    RowLayout,
    linearise_rows,
    write_transitions,
)
from pydsse.tracking.cliques.tree import plan_tree
from pydsse.tracking.flow import FlowPoint, take_step
from pydsse.tracking.prior import TrackingPrior

#: In each update, a state gains at least this share of the square of its scale.
_LEAST_NOISE = 1e-9
#: The σ of a zero injection as a share of the typical load, and that of a fixed angle in radians.
_EXACT_SHARE, _PINNED_SIGMA = 3e-6, 1e-9
_OFFSET_SIGMA = 1.0  # radians; the angle offset is new at every time

#: Rows as the row, the column and any constant value of each entry, and the number of rows.
_Entries = tuple[Ints, Ints, Floats, int]


class CliqueProblem:
    """The rows are: transitions, states, constraints, measurements and derived quantities.

    The kept columns are a and b of each node, and then the common factors. Their
    twins follow, and last the angle offsets.
    """

    def __init__(self, drift: Drift, start: TrackingPrior) -> None:
        self._drift, self._grid, self._prior = drift, start.grid, start.prior
        self._derived, states = drift.system.derived_equations.rows, len(start.prior.scale)
        self._voltages = 2 * drift.system.network.size
        self._kept = self._voltages + states - len(start.grid.row)
        self._fixed = np.setdiff1d(np.arange(len(start.grid.given)), start.grid.row)
        order = start.prior.members[start.prior.members >= 0]
        column, value = self._lay_out(order)
        self.tree = plan_tree(self._start, column, *self._units(column))
        transition, least = np.argsort(order), _LEAST_NOISE * start.prior.scale**2
        self.layout = RowLayout(self._start, transition, states, start.prior.members, least)
        residual, root_weight = np.zeros((2, self.derived.stop))
        root_weight[self._constraints] = self._constraint_weights()
        self.problem = passes.SparseProblem(
            value, residual, root_weight, np.zeros(len(residual), bool)
        )
        self.problem.is_asked[self.states] = self.problem.is_asked[self.derived] = True
        longest = np.diff(self._start).max()
        self._lanes = Evaluation(buffer(2 * drift.nodes.size), buffer(longest + 1))
        self._work, self.found = passes.make_work(self.tree), passes.make_posterior(self.tree)
        self._describe_places(start.own_states())

    def _lay_out(self, order: Ints) -> tuple[Ints, Floats]:
        """Number the rows, and return the column and any constant value of each entry."""
        grid, of_states = self._grid, self._state_entries()
        fixed = self._entries(picked_rows(grid.specification, self._fixed))
        parts = [self._transition_entries(of_states, order), of_states, fixed]
        parts += [self._entries(grid.measurements), self._entries(self._derived)]
        ends = np.cumsum([0] + [part[3] for part in parts])
        blocks = map(slice, ends[1:-1], ends[2:])
        self.states, self._constraints, self.measurements, self.derived = blocks
        row = np.concatenate([part[0] + first for part, first in zip(parts, ends, strict=False)])
        by_row = np.argsort(row, kind="stable")
        self._start = np.searchsorted(row[by_row], np.arange(ends[-1] + 1))
        self._of_specification = np.empty(len(grid.given), np.int64)
        self._of_specification[grid.row] = self._start[self.states][: len(grid.row)]
        self._of_specification[self._fixed] = self._start[self._constraints]
        column, value = (np.concatenate([part[k] for part in parts])[by_row] for k in (1, 2))
        return column, value

    def _entries(self, rows: Rows) -> _Entries:
        """An angle offset has one column, as its magnitude plays no part."""
        column = (2 * rows.node[:, None] + np.arange(2)).ravel()
        column = np.where(
            column < self._voltages, column, 2 * self._kept + (column - self._voltages) // 2
        )
        row = np.repeat(np.arange(len(rows.form)), 2 * np.diff(rows.start))
        return row, column, np.zeros(len(row)), len(rows.form)

    def _state_entries(self) -> _Entries:
        """A power's state is its injection less the share of its common factor."""
        grid, (a, b) = self._grid, self._prior.members.T
        shares = np.zeros((len(self._prior.scale), len(grid.common)))
        shares[: len(grid.row)] = grid.common[:, grid.row].T
        is_moved = shares != 0
        is_moved[a[b >= 0]] = is_moved[b[b >= 0]] = is_moved[a[b >= 0]] | is_moved[b[b >= 0]]
        (moved, factor), others = np.nonzero(is_moved), np.arange(len(shares) - len(grid.row))
        row, column, value, _ = self._entries(picked_rows(grid.specification, grid.row))
        return (
            np.concatenate([row, moved, len(grid.row) + others]),
            np.concatenate([column, self._voltages + factor, self._voltages + others]),
            np.concatenate([value, -shares[is_moved], np.ones(len(others))]),
            len(shares),
        )

    def _transition_entries(self, of_states: _Entries, order: Ints) -> _Entries:
        row, column, _, count = of_states
        both = np.append(column, column + self._kept)
        return np.tile(np.argsort(order)[row], 2), both, np.zeros(len(both)), count

    def _units(self, column: Ints) -> tuple[Ints, Ints, Ints]:
        """Each column's unit and its twin, and the pairs of units that must share a clique.

        The magnitude of an island's source is in all of its cliques, or they would forget that
        their voltages rise and fall together. It is eliminated last, with the common factors and
        the offsets.
        """
        network, kept = self._drift.system.network, np.arange(self._kept)
        own = np.where(kept < self._voltages, kept // 2, kept - network.size)
        sources = np.append(network.angle_reference, network.followers)
        own[2 * sources] = levels = own[-1] + 1 + np.arange(len(sources))
        offsets = levels[-1] + 1 + np.arange(network.island_count)
        unit, count = np.concatenate([own, own, offsets]), offsets[-1] + 1
        common = network.size + np.arange(len(self._grid.common))
        is_last = np.isin(np.arange(count), np.concatenate([levels, common, offsets]))
        pattern = sparse.csr_array((1.0 * ~is_last[unit[column]], unit[column], self._start.copy()))
        pattern.sum_duplicates()
        pattern.eliminate_zeros()
        rank = elimination_rank(pattern.indptr, pattern.indices, stiff_groups(network, count))
        rank = np.argsort(np.lexsort((rank, is_last)))
        node, source = np.nonzero(network.island[:, None] == network.island[sources])
        twin = np.append(kept + self._kept, np.full(len(unit) - self._kept, -1))
        return rank[unit], twin, rank[np.array([node, levels[source]])]

    def _constraint_weights(self) -> Floats:
        given, system = self._drift.specification, self._drift.system
        exact = max(system.exact_sigma, _EXACT_SHARE * system.network.typical_load)
        weight = np.where(given.is_power, 1 / exact, 1 / _PINNED_SIGMA)
        is_angle = given.equations.rows.form == forms.HOLD_ANGLE
        return np.where(given.node < system.network.size, weight, is_angle / _OFFSET_SIGMA)[
            self._fixed
        ]

    def _describe_places(self, own_state: Ints) -> None:
        """Only a source's set point moves everything; a generator's belongs to its bus."""
        network, meters = self._drift.system.network, self._drift.system.meters
        ends = np.sort(network.bus_of[np.column_stack([network.from_node, network.to_node])])
        links, of_closed = np.unique(ends[network.closed], axis=0, return_inverse=True)
        link = np.full(len(ends) + 1, -1)
        link[np.flatnonzero(network.closed)] = of_closed.ravel()
        node = self._drift.specification.node[self._grid.row]
        bus = np.full(len(self._prior.scale), -1)
        bus[: len(node)] = np.where(np.isin(node, network.ref), -1, network.bus_of[node])
        self.meter_node, self.source_states = meters.node, np.flatnonzero(bus[: len(node)] < 0)
        members, group_of = self._prior.members, np.full(len(bus) + 1, -1)
        group_of[members], group_of[-1] = np.arange(len(members))[:, None], -1
        #: For each meter, the group whose injection it reads; or -1.
        self.group_read = group_of[own_state]
        self.topology = Topology(
            buses=int(network.bus_of.max()) + 1,
            links=np.ascontiguousarray(links),
            meter_bus=network.bus_of[meters.node],
            meter_link=link[meters.branch],
            reads_injection=meters.are(*INJECTIONS),
            group_bus=bus[self._prior.members[:, 0]],
        )

    def _evaluate(
        self, rows: Rows, chosen: Ints, target: Floats, at: FlowPoint, first: Ints
    ) -> Floats:
        residual, jacobian = np.empty(len(chosen)), self.problem.jacobian
        linearise_rows(rows, chosen, target, at.voltage, self._lanes, first, jacobian, residual)
        return residual

    def residuals(
        self, meters: Ints, value: Floats, at: FlowPoint, linearise: bool = False
    ) -> Floats:
        """z − h(x) of these meters. If they are linearised, all else is too."""
        first = self._start[self.measurements]
        if linearise:
            for rows, own in (
                (self._grid.specification, self._of_specification),
                (self._derived, self._start[self.derived]),
            ):
                self._evaluate(rows, np.arange(len(own)), np.zeros(len(own)), at, own)
        chosen = first[meters] if linearise else first[:0]
        return self._evaluate(self._grid.measurements, meters, value, at, chosen)

    @property
    def state_jacobian(self) -> Floats:
        """A view of the entries of F."""
        return self.problem.jacobian[self._start[self.states.start] : self._start[self.states.stop]]

    def measure(self, meters: Ints, residual: Floats, root_weight: Floats) -> None:
        """From now on, only these measurements count."""
        self.problem.root_weight[self.measurements] = 0
        self.problem.root_weight[self.measurements][meters] = root_weight
        self.problem.residual[self.measurements][meters] = residual

    def solve(self, prediction: Prediction, prior: Floats, last: Floats, at: FlowPoint) -> float:
        """Fill `found`, and return the minimum. `last` is F at the update that gave the prior."""
        write_transitions(self.layout, prediction, last, at.states, self.problem)
        return passes.solve(self.tree, self.problem, prior, self._work, self.found)

    def stepped(self, at: FlowPoint) -> FlowPoint:
        """The states that the last solve gives, with voltages that nearly solve their flow."""
        voltage = at.voltage.copy()
        take_step(voltage[: self._voltages], self.found.step[: self._voltages], 0.0)
        return FlowPoint(at.states + self.found.fitted[self.states], voltage)

    def reported_variances(self) -> Floats:
        """Of the voltages, and then of the derived quantities."""
        return np.append(
            self.found.column_variance[: self._voltages], self.found.variance[self.derived]
        )
