"""The least-squares problem of the filter on cliques: its rows, its columns and its tree."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pydsse.arrays import Floats, Ints
from pydsse.estimation.equations.drift import Drift
from pydsse.kernels import equations as forms
from pydsse.kernels.equations import Rows
from pydsse.kernels.ordering import picked_rows
from pydsse.kernels.symbolic import elimination_rank
from pydsse.metering.equations import stiff_groups
from pydsse.metering.meters import INJECTIONS
from pydsse.tracking.cliques import passes
from pydsse.tracking.cliques.regions import Topology
from pydsse.tracking.cliques.rows import (
    Prediction,
    RowLayout,
    linearise_rows,
    write_transitions,
)
from pydsse.tracking.cliques.sums import PartialSums, RowEntries, with_partners_sums
from pydsse.tracking.cliques.tree import shared_tree
from pydsse.tracking.flow import FlowPoint, take_step
from pydsse.tracking.prior import TrackingPrior

#: In each update, a state gains at least this share of the square of its scale.
_LEAST_NOISE = 1e-9
#: The σ of a zero injection as a share of the typical load, and that of a fixed angle in radians.
_EXACT_SHARE, _PINNED_SIGMA = 3e-6, 1e-9
_OF_SUMS = 10.0  # times the 1/σ of a zero injection, since up to a hundred add up to one
_OFFSET_SIGMA = 1.0  # radians; the angle offset is new at every time


class _Evaluated(NamedTuple):
    """Equations, and where their derivatives go among the problem's entries."""

    rows: Rows
    first_entry: Ints  # of each row. A long one's lie behind the problem's own, and are moved
    moved_from: Ints
    moved_to: Ints


class CliqueProblem:
    """The rows are: transitions, states, constraints, measurements, derived quantities and sums.

    The kept columns are a and b of each node, the common factors, and any partial sums. Their
    twins follow, and last the angle offsets.
    """

    def __init__(self, drift: Drift, start: TrackingPrior) -> None:
        self._drift, self._grid, self._prior = drift, start.grid, start.prior
        grid, states = start.grid, len(start.prior.scale)
        self._voltages = 2 * drift.system.network.size
        self._kept = self._voltages + states - len(grid.row)
        self._fixed = np.setdiff1d(np.arange(len(grid.given)), grid.row)
        equations = [picked_rows(grid.specification, own) for own in (grid.row, self._fixed)]
        equations += [grid.measurements, drift.system.derived_equations.rows]
        sums = [self._with_sums(rows) for rows in equations]
        order = start.prior.members[start.prior.members >= 0]
        column, value = self._lay_out(equations, sums, order)
        self.tree = shared_tree(self._start, column, *self._units(column))
        transition, least = np.argsort(order), _LEAST_NOISE * start.prior.scale**2
        self.layout = RowLayout(self._start, transition, states, start.prior.members, least)
        jacobian = self._place_derivatives(equations, sums, value)
        residual, root_weight = np.zeros((2, len(self._start) - 1))
        root_weight[self._constraints] = self._constraint_weights()
        root_weight[self.derived.stop :] = _OF_SUMS / self._exact_sigma
        self.problem = passes.SparseProblem(
            jacobian, residual, root_weight, np.zeros(len(residual), bool)
        )
        self.problem.is_asked[self.states] = self.problem.is_asked[self.derived] = True
        self._discarded = np.zeros(2 * np.diff(grid.measurements.start).max(initial=0))
        self._work, self.found = passes.make_work(self.tree), passes.make_posterior(self.tree)
        self._describe_places(start.own_states())

    def _with_sums(self, rows: Rows) -> PartialSums:
        sums = PartialSums(rows, self._kept)
        self._kept = sums.end
        return sums

    def _lay_out(
        self, equations: list[Rows], sums: list[PartialSums], order: Ints
    ) -> tuple[Ints, Floats]:
        """Number the rows, and return the column and any constant value of each entry."""
        columns = list(zip(sums, map(self._columns, equations), strict=True))
        injections, *others = (own.rows(column) for own, column in columns)
        of_states = self._state_entries(injections)
        parts = [self._transition_entries(of_states, order), of_states, *others]
        parts += [own.constraints(column) for own, column in columns]
        ends = np.cumsum([0] + [part.n_rows for part in parts])
        blocks = map(slice, ends[1:5], ends[2:6], strict=True)
        self.states, self._constraints, self.measurements, self.derived = blocks
        row = np.concatenate([part.row + first for part, first in zip(parts, ends, strict=False)])
        by_row = np.argsort(row, kind="stable")
        self._start = np.searchsorted(row[by_row], np.arange(ends[-1] + 1))
        column, value = (np.concatenate([part[k] for part in parts])[by_row] for k in (1, 2))
        return column, value

    def _place_derivatives(
        self, equations: list[Rows], sums: list[PartialSums], value: Floats
    ) -> Floats:
        """Returns the entries, with room behind them for the derivatives of the long rows."""
        blocks = self.states, self._constraints, self.measurements, self.derived
        end, targets, evaluated = len(value), np.flatnonzero(np.isnan(value)), []
        for rows, own, block in zip(equations, sums, blocks, strict=True):
            behind = end + 2 * rows.start[:-1]
            first = np.where(own.is_long, behind, self._start[block][: len(behind)])
            moved_to, targets = np.split(targets, [len(own.moved)])
            evaluated.append(_Evaluated(rows, first, end + own.moved, moved_to))
            end += own.moved.max(initial=-1) + 1
        self._measured, self._unmeasured = evaluated.pop(2), evaluated
        return np.pad(np.nan_to_num(value), (0, end - len(value)))

    def _columns(self, rows: Rows) -> Ints:
        """Of each entry. An angle offset has one column, as its magnitude plays no part."""
        column = (2 * rows.node[:, None] + np.arange(2)).ravel()
        return np.where(
            column < self._voltages, column, 2 * self._kept + (column - self._voltages) // 2
        )

    def _state_entries(self, injections: RowEntries) -> RowEntries:
        """A power's state is its injection less the share of its common factor."""
        grid, (a, b) = self._grid, self._prior.members.T
        shares = np.zeros((len(self._prior.scale), len(grid.common)))
        shares[: len(grid.row)] = grid.common[:, grid.row].T
        is_moved = shares != 0
        is_moved[a[b >= 0]] = is_moved[b[b >= 0]] = is_moved[a[b >= 0]] | is_moved[b[b >= 0]]
        (moved, factor), others = np.nonzero(is_moved), np.arange(len(shares) - len(grid.row))
        row, column, value, _ = with_partners_sums(injections, self._prior.members)
        return RowEntries(
            np.concatenate([row, moved, len(grid.row) + others]),
            np.concatenate([column, self._voltages + factor, self._voltages + others]),
            np.concatenate([value, -shares[is_moved], np.ones(len(others))]),
            len(shares),
        )

    def _transition_entries(self, of_states: RowEntries, order: Ints) -> RowEntries:
        row, column, _, count = of_states
        both = np.append(column, column + self._kept)
        return RowEntries(np.tile(np.argsort(order)[row], 2), both, np.zeros(len(both)), count)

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

    @property
    def _exact_sigma(self) -> float:
        system = self._drift.system
        return max(system.exact_sigma, _EXACT_SHARE * system.network.typical_load)

    def _constraint_weights(self) -> Floats:
        given, system = self._drift.specification, self._drift.system
        weight = np.where(given.is_power, 1 / self._exact_sigma, 1 / _PINNED_SIGMA)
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

    def _linearise(self, own: _Evaluated, chosen: Ints, target: Floats, at: FlowPoint) -> Floats:
        residual, jacobian = np.empty(len(chosen)), self.problem.jacobian
        first = own.first_entry[chosen]
        linearise_rows(own.rows, chosen, target, at.voltage, first, jacobian, residual)
        jacobian[own.moved_to] = jacobian[own.moved_from]
        return residual

    def residuals(
        self, meters: Ints, value: Floats, at: FlowPoint, linearise: bool = False
    ) -> Floats:
        """z − h(x) of these meters. If they are linearised, all else is too."""
        if not linearise:
            residual, rows = np.empty(len(meters)), self._measured.rows
            linearise_rows(rows, meters, value, at.voltage, 0 * meters, self._discarded, residual)
            return residual
        for own in self._unmeasured:
            self._linearise(own, np.arange(count := len(own.first_entry)), np.zeros(count), at)
        return self._linearise(self._measured, meters, value, at)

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
