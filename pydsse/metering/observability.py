"""What a set of meters can see, judged from where they are and not from their values.

The analysis uses a stand-in network that is lossless, unloaded and evenly scaled, so that
nothing counts as observable through a second-order effect. Every state gets a very weak prior; a
quantity is unobservable if its variance is vast, and shrinks with the prior's.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.grid.conductors import components
from pydsse.grid.network import Network
from pydsse.kernels import equations as forms
from pydsse.kernels.lanes import WIDTH
from pydsse.kernels.least_squares import LinearSolution, solve_linear
from pydsse.kernels.symbolic import analyse
from pydsse.metering.equations import (
    Equations,
    meter_rows,
    node_count,
    node_rows,
    offset_nodes,
    stack_rows,
    with_offsets,
)
from pydsse.metering.meters import (
    CURRENTS,
    INJECTIONS,
    PSEUDO,
    SYNTHETIC,
    Kind,
    Meters,
    sending_flows,
)

_PRIOR_SIGMA = 1e10
#: On thousands of nodes, what is observable can have such a variance too.
_VAST_VARIANCE = 1e11
_CRITICAL = 1e-8
_ABOUT_AS_WELL = 100.0  # times the variance
_FEW_CANDIDATES, _HARDLY_CHECKED = 128, 1e-4
_TRIALS = 8  # random errors that tell critical sets apart


@dataclass(frozen=True)
class Redundancy:
    critical: Bools  # of each meter: without it, something becomes unobservable
    critical_sets: list[Ints]  # losing one member makes the others critical


class Observability:
    """The analysis for one network, its meters and its zero-injection nodes."""

    def __init__(self, network: Network, meters: Meters, zero_nodes: Ints) -> None:
        self.network, self.meters = network, meters
        self._zero_nodes = zero_nodes
        self._random = np.random.default_rng(0)  # any generic numbers give the same answers
        known = Meters.at(INJECTIONS, zero_nodes, PSEUDO)
        flows = sending_flows(network)
        nodes = np.arange(node_count(network))
        self._stand_in, pinned = network.idealised(self._random), network.angle_reference
        parts = [
            (meter_rows(self._stand_in, meters + known), 1.0),
            (meter_rows(self._stand_in, flows), 0.0),
            (node_rows(forms.HOLD_ANGLE, np.append(pinned, network.followers)), 1.0),
            (node_rows(forms.HOLD_MAGNITUDE, offset_nodes(network)), 1.0),
            (node_rows(forms.HOLD_MAGNITUDE, nodes), 1 / _PRIOR_SIGMA),
            (node_rows(forms.HOLD_ANGLE, nodes), 1 / _PRIOR_SIGMA),
        ]
        self._flow_rows = len(meters) + len(known) + np.arange(len(flows))
        self._rows = stack_rows(*(rows for rows, _ in parts))
        self._root_weight = np.concatenate([np.full(len(r.form), weight) for r, weight in parts])
        factored = self._root_weight > 0
        self._symbolic = analyse(self._rows.start, self._rows.node, len(nodes), factored)
        self._jacobian = self._flat_jacobian()
        #: Magnitudes of currents that do not count, because the network would be observable only
        #: by them, and nothing gives the direction of their active flows.
        self.directionless = self._needed_without_direction()
        self._root_weight[: len(meters)] *= ~self.directionless

    def _needed_without_direction(self) -> Bools:
        meters = self.meters
        if not (lone := lone_magnitudes(meters)).any() or not self.unobservable(~lone).any():
            return np.zeros(len(meters), dtype=bool)
        active = meters[meters.are(Kind.P_INJ, Kind.P_FLOW)]
        others = meters[~lone] + replace(active, kind=active.kind + 1)  # as if Q were known too
        blind = lone & without_direction(self.network, others, self._zero_nodes, meters)
        return blind & self.unobservable(~blind).any()

    def _flat_jacobian(self) -> Floats:
        """At flat voltage no current flows, so each current is given a direction of its own."""
        rows, meters, network = self._rows, self.meters, self.network
        currents = np.flatnonzero(meters.are(*CURRENTS))
        turn = np.ones(len(rows.form), dtype=complex)
        directions = np.exp(1j * self._random.uniform(0.2, 0.8, len(network.closed) + network.size))
        path = np.where(meters.branch >= 0, network.size + meters.branch, meters.node)
        turn[currents] = directions[path[currents]]
        form = rows.form.copy()
        form[currents] = np.where(meters.kind[currents] == Kind.I_MAG, forms.ACTIVE, forms.REACTIVE)
        y = (rows.conductance + 1j * rows.susceptance) * np.repeat(turn, np.diff(rows.start))
        linear = rows._replace(form=form, conductance=y.real.copy(), susceptance=y.imag.copy())
        equations = Equations(linear, node_count(network))
        flat = with_offsets(network, self._stand_in.stored_voltage)
        jacobian = equations.linearised(flat, equations.no_target, as_current=True)[1]
        angles = np.flatnonzero(meters.are(Kind.I_ANG))
        jacobian[0, 2 * rows.start[angles + 1] - 1] = 1.0  # the common offset
        return jacobian

    def _weights(self, present: Bools | None) -> Floats:
        """A row for each set of meters that are `present`."""
        if present is None:
            return self._root_weight[None]
        weights = np.tile(self._root_weight, (len(np.atleast_2d(present)), 1))
        weights[:, : present.shape[-1]] = present
        return weights

    def _solved(self, weights: Floats) -> LinearSolution:
        return solve_linear(self._rows, self._symbolic, self._jacobian, 0 * weights[:1], weights)

    def _solve(self, present: Bools | None = None) -> LinearSolution:
        """There is a second solution whose prior is ten times as narrow."""
        weights = self._weights(present).repeat(2, axis=0)
        weights[1, -2 * node_count(self.network) :] *= 10
        return self._solved(weights)

    def _critical_sets(self, meters: Ints, present: Bools | None = None) -> list[Ints]:
        """Of meters that are not critical, with those that are in no set on their own.

        Members of a critical set have proportional residuals whatever the errors are.
        """
        error, count = np.zeros((_TRIALS, len(self._root_weight))), len(self.meters)
        error[:, :count] = self._random.standard_normal((_TRIALS, count))
        weights = self._weights(present)
        found = solve_linear(self._rows, self._symbolic, self._jacobian, error, weights, False)
        residual = found.residual[:, meters].T
        length = np.linalg.norm(residual, axis=1).clip(min=1e-300)
        direction = residual * (np.sign(residual[:, 0]) / length)[:, None]
        order = np.argsort(direction[:, 0])
        breaks = np.abs(np.diff(direction[order], axis=0)).max(axis=1, initial=0) > 1e-6
        return np.split(meters[order], np.flatnonzero(breaks) + 1)

    @cached_property
    def _whole(self) -> LinearSolution:
        return self._solve()

    def unobservable(self, present: Bools | None = None) -> Bools:
        """The shown nodes whose voltage is undetermined by all meters, or by the `present`."""
        solution = self._whole if present is None else self._solve(present)
        return ~_is_seen(solution.state_variance)[: self.network.shown]

    def flows_seen(self) -> Bools:
        """For each closed branch, whether its P and its Q are determined."""
        return _is_seen(self._whole.fitted_variance[:, self._flow_rows])

    def islands(self) -> Ints:
        """A label for each node. Within an observable island every branch flow is determined."""
        ends = self.network.closed_ends[self.flows_seen()]
        return components(self.network.size, *ends.T)[: self.network.shown]

    @cached_property
    def redundancy(self) -> Redundancy:
        critical = 1 - self._whole.fitted_variance[0, : len(self.meters)] < _CRITICAL
        critical &= ~self.directionless
        groups = self._critical_sets(np.flatnonzero(~critical & ~self.directionless))
        return Redundancy(critical, sorted((np.sort(g) for g in groups if len(g) > 1), key=min))

    def restoring_meters(self) -> Meters:
        """Meters that would make the network observable, with none that is redundant.

        The candidates are the reference voltages and the flows that join islands; and if those are
        not enough, the voltage phasors that are still unseen.
        """
        network, label = self.network, self.islands()
        flows = sending_flows(network)
        is_open = np.repeat(~self.flows_seen(), 2) & network.has_end[0, flows.branch]
        is_apart = label[flows.node] != label[flows.far_node(network)]
        crossing = flows[is_open & (is_apart | network.has_phases)]
        is_leading = np.isin(network.ref, [*network.angle_reference, *network.followers])
        candidates = Meters.at([Kind.VM], network.head[is_leading], SYNTHETIC) + crossing
        counted = self.meters[~self.directionless]
        trial = Observability(network, counted + candidates, self._zero_nodes)
        if len(unseen := np.flatnonzero(trial.unobservable())):
            candidates += Meters.at([Kind.VM, Kind.VA], np.append(unseen, network.head), SYNTHETIC)
            trial = Observability(network, counted + candidates, self._zero_nodes)
        return candidates[trial._needed(np.arange(len(candidates)) + len(counted))]

    @property
    def cause(self) -> str:
        """Why the network is not observable, if that is not simply for want of meters."""
        return (
            " The magnitudes of currents give no direction of flow, so they cannot stand in for "
            "the active powers; a P on each such branch, or the currents' angles, would."
        ) * bool(self.directionless.any())

    def _needed(self, candidates: Ints) -> Bools:
        """Spare candidates are dropped until all that are left are needed.

        Of a few, the last go first. That would take too long for many, which go in large groups;
        and of those, one that the others hardly check stays.
        """
        is_few = len(candidates) <= _FEW_CANDIDATES
        present, may_go = np.ones(len(self.meters), dtype=bool), np.zeros(len(self.meters), bool)
        may_go[candidates], found = True, self._whole
        while True:
            redundancy = 1 - found.fitted_variance[0, : len(present)]
            is_checked = redundancy > (_CRITICAL if is_few else _HARDLY_CHECKED)
            if not len(spare := np.flatnonzero(may_go & is_checked)):
                return present[candidates]
            gone = spare if is_few else self._dispensable(spare, redundancy, present)
            trial = self._solve(_without(present, gone))
            while len(gone) > 1 and not self._sees_all(trial):
                gone = gone[len(gone) // 2 :]
                trial = self._solve(_without(present, gone))
            may_go[gone] = False
            if self._sees_all(trial):
                present, found = _without(present, gone), trial

    def _sees_all(self, solution: LinearSolution) -> bool:
        """All that is seen with every meter."""
        seen, most = (_is_seen(each.state_variance) for each in (solution, self._whole))
        return bool((seen >= most)[: self.network.shown].all())

    def _dispensable(self, spare: Ints, redundancy: Floats, present: Bools) -> Ints:
        """Many of these meters, each of which may go alone, that may go together.

        Only one of a critical set can go: the last of those that the others check well. Each trial
        leaves out these at every place, or at every second, or fourth, and so on. A meter is
        dispensable if the rest still give its reading about as well.
        """
        sets = self._critical_sets(spare, present)
        spare = np.sort([own[redundancy[own] > redundancy[own].max() / 10].max() for own in sets])
        meters = self.meters[spare]
        is_next_place = (np.diff(meters.node) != 0) | (np.diff(meters.branch) != 0)
        from_last = np.append(np.cumsum(is_next_place[::-1])[::-1], 0)
        is_out = from_last % 2 ** np.arange(WIDTH)[:, None] == 0
        trials = np.tile(present, (len(is_out), 1))
        trials[:, spare] = ~is_out
        variance = self._solved(self._weights(trials)).fitted_variance[:, spare]
        may_go = is_out & (variance * redundancy[spare] < _ABOUT_AS_WELL)
        return spare[may_go[may_go.sum(axis=1).argmax()]] if may_go.any() else spare[-1:]


def _is_seen(variance: Floats) -> Bools:
    """For each pair of quantities, from their variances under the two priors."""
    wide, narrow = variance.reshape(2, -1, 2)
    return np.asarray(((wide < _VAST_VARIANCE) | (wide < 3 * narrow)).all(axis=1))


def lone_magnitudes(meters: Meters) -> Bools:
    """The meters of a current's magnitude, where none reads its angle."""
    if not (is_magnitude := meters.are(Kind.I_MAG)).any():
        return is_magnitude
    as_angles = replace(meters, kind=np.full(len(meters), Kind.I_ANG))
    return is_magnitude & as_angles.absent_from(meters)


def without_direction(network: Network, known: Meters, zero_nodes: Ints, asked: Meters) -> Bools:
    """Which of the `asked` meters sit on a flow that the `known` ones do not determine."""
    unseen = np.zeros(len(network.closed) + 1, dtype=bool)
    unseen[:-1][network.closed] = ~Observability(network, known, zero_nodes).flows_seen()
    beside = np.isin(asked.node, network.closed_ends[unseen[:-1][network.closed]])
    return np.where(asked.branch >= 0, unseen[asked.branch], beside)


def _without(present: Bools, meters: Ints) -> Bools:
    fewer = present.copy()
    fewer[meters] = False
    return fewer
