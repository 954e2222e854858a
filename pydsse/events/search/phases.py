"""The wrong phases that are worth a new estimate.

A load or a lateral on another phase acts like two opposite injections at its bus, whose size is
its own power. A meter on another phase reads what the other meters say of that phase.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations

import numpy as np

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.events.constants import EVENTS
from pydsse.events.fit.directions import Linearised
from pydsse.events.fit.fitter import Fitter
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.events.search.candidates import Screened
from pydsse.events.search.switches import spanning_tree
from pydsse.faults import rewiring
from pydsse.faults.injections import CONDUCTANCE, SUSCEPTANCE
from pydsse.faults.kind import Fault, Faults
from pydsse.faults.mending import moved_meters
from pydsse.faults.meters import ERRATIC
from pydsse.faults.phases import LATERAL_PHASE, LOAD_PHASE, METER_PHASE, SHIFTED
from pydsse.metering.equations import Equations
from pydsse.metering.meters import ANGLES, INJECTIONS, TOTAL, Meters

_MOST_MOVES, _MOST_SUSPECTS = 4, 3


class PhaseSearch:
    """`faults` were `screened` on the `mean` of the snapshots. All indices that it gives are those
    of the fitter's network, as it was before any fault.
    """

    def __init__(
        self,
        fitter: Fitter,
        assumed: Faults,
        snapshots: Snapshots,
        mean: Linearised,
        faults: list[Fault],
        screened: Screened,
    ) -> None:
        self._fitter, self._assumed, self._snapshots = fitter, assumed, snapshots
        self._mended, self._network = mean.assumed.mended, mean.assumed.mended.network
        self._mean, self._screened = mean, screened
        self._flows = self._network.branch_power(mean.nodes[0, : self._network.size])
        row = {fault[:2]: number for number, fault in enumerate(faults)}
        #: The rows of the signatures of an injected P and Q at each plain node that was screened.
        self._rows = {
            node: [row[CONDUCTANCE, own], row[SUSCEPTANCE, own]]
            for node, own in enumerate(self._mended.nodes.tolist())
            if (CONDUCTANCE, own) in row and self._network.is_plain[node]
        }

    def _transfer(self, node: int, other: int) -> Floats:
        """The signatures of a P and of a Q of load that go from one node to another."""
        signatures = self._screened.signatures
        return signatures[self._rows[node]] - signatures[self._rows[other]]

    def _reduction(self, nodes: Ints, powers: list[complex], number: float) -> float:
        """What it would take off J if these powers were drawn from the permuted phases."""
        shift = np.zeros_like(self._screened.residual)
        for node, power in zip(nodes.tolist(), powers, strict=True):
            other = rewiring.permuted(self._network, node, number)
            if other != node and (node not in self._rows or other not in self._rows):
                return -np.inf
            shift += [power.real, power.imag] @ self._transfer(node, other) if other != node else 0
        return float(shift @ (2 * self._screened.residual - shift))

    @cached_property
    def _loads(self) -> Complexes:
        """Each port's load as its meters have it, and otherwise as estimated."""
        network, meters = self._network, self._mended.meters
        voltage = self._mean.nodes[0, : network.size]
        load = -network.across(voltage) * np.conj(network.y_port @ voltage)
        value = self._snapshots.value[-1, self._mended.used]
        for part, kind in zip((load.real, load.imag), INJECTIONS, strict=True):
            own = meters.reads_port & meters.are(kind) & ~np.isnan(value)
            part[meters.node[own]] = -value[own]
        return load

    def _moves_at(self, node: int) -> Iterator[tuple[float, Fault]]:
        """Of the loads and the laterals at a bus, each with its screened reduction of J."""
        network, nodes = self._network, self._network.nodes_of(node)
        for fault in LOAD_PHASE.moves(network, node):
            yield self._reduction(nodes, self._loads[nodes].tolist(), fault.size), fault
        for ends, flow in zip((network.from_node, network.to_node), self._flows, strict=True):
            here = np.flatnonzero(np.isin(ends, nodes) & network.closed)
            for leader in np.unique(network.leader[here]):
                own = here[network.leader[here] == leader]
                moves = list(LATERAL_PHASE.moves(network, leader)) if len(own) < len(nodes) else []
                for fault in moves:
                    yield self._reduction(ends[own], flow[own].tolist(), fault.size), fault

    def _unscreened_moves(self, meter: int) -> list[Fault]:
        """No injection stands for a move at a bus with delta loads, or for a lateral's angles."""
        network, meters = self._network, self._mended.meters
        node, (_, parent, branch) = meters.node[meter], spanning_tree(network)
        moves = []
        if not self._rows.keys() >= set(network.nodes_of(node).tolist()):
            moves = [fault for _, fault in self._moves_at(node)]
        while meters.are(*ANGLES)[meter] and parent[node] >= 0 and len(network.nodes_of(node)) < 3:
            moves += LATERAL_PHASE.moves(network, branch[node])
            node = parent[node]
        return moves

    def _network_moves(self, suspects: list[int], least: float) -> Iterator[Faults]:
        network, mended = self._network, self._mended
        screened = np.unique(network.first_node[network.bus_of[list(self._rows)]])
        found = [
            move
            for node in screened
            if len(network.nodes_of(node)) > 1
            for move in self._moves_at(node)
        ]
        moves = [
            fault
            for reduction, fault in sorted(found, reverse=True)[:_MOST_MOVES]
            if reduction >= least
        ]
        moves += [move for meter in suspects for move in self._unscreened_moves(meter)]
        for fault in dict.fromkeys(moves):
            original = (mended.nodes if fault.kind == LOAD_PHASE else mended.branches)[fault.which]
            yield (fault._replace(which=int(original)),)

    def _groups(self, meter: int) -> list[Ints]:
        """A meter's own phase, all phases at its place, and all meters of its bus or device."""
        network, meters = self._network, self._mended.meters
        at_bus = network.bus_of[meters.node] == network.bus_of[meters.node[meter]]
        groups = [rewiring.beside(network, meters, meter, same) for same in (True, False)]
        device = meters.devices(network)
        for own in (at_bus, device == device[meter]):
            groups.append(np.flatnonzero(own & (meters.across != TOTAL)))
        return [np.array([meter]), *groups] * bool(meters.across[meter] != TOTAL)

    def _misfits(self, group: Ints, moves: list[Faults]) -> Floats:
        """Of a group's meters as they are and after each move, by an estimate without them."""
        mended, newest = self._mended, self._snapshots[-1:]
        without = tuple(Fault(ERRATIC, int(meter)) for meter in mended.used[group])
        found = self._fitter.fit(self._assumed + without, newest)
        nodes = found.nodes if found.converged.all() else self._mean.nodes
        tried = [moved_meters(self._network, mended.meters, move)[group] for move in [(), *moves]]
        value, variance = (
            np.tile(a[:, mended.used[group]], len(tried)) for a in (newest.value, newest.variance)
        )
        residual = Equations.of(self._network, Meters.joined(tried)).residuals(nodes, value)
        return np.nansum((residual**2 / variance).reshape(len(tried), -1), axis=1)

    def _meter_moves(self, suspects: list[int]) -> Iterator[Faults]:
        groups = {tuple(group): group for meter in suspects for group in self._groups(meter)}
        for group in groups.values():
            if moves := list(METER_PHASE.moves(self._network, self._mended.meters, group)):
                before, *after = self._misfits(group, moves)
                most = min(EVENTS.left_share * before, min(after) + EVENTS.as_good)
                for move in (move for move, left in zip(moves, after, strict=True) if left < most):
                    yield tuple(f._replace(which=int(self._mended.used[f.which])) for f in move)

    def rewirings(self, suspects: list[int], least: float) -> list[Faults]:
        """`suspects` are meters, the likeliest first. A screened move must take `least` off J."""
        own = self._mended.meter_of[list(dict.fromkeys(suspects))[:_MOST_SUSPECTS]]
        own = own[own >= 0].tolist()
        return list(dict.fromkeys([*self._network_moves(own, least), *self._meter_moves(own)]))

    def shifts(self, least: float) -> Iterator[Faults]:
        """The two phases of one bus between which some load has most likely gone astray."""
        best, pair, residual = least, list[tuple[int, Floats]](), self._screened.residual
        for node in np.unique(self._network.first_node[self._network.bus_of[list(self._rows)]]):
            for one, other in combinations(
                self._rows.keys() & self._network.nodes_of(node).tolist(), 2
            ):
                columns = self._transfer(one, other).T
                power = np.linalg.lstsq(columns, residual)[0]
                if (reduction := float(np.sum((columns @ power) ** 2))) > best:
                    best, pair = reduction, [(one, power), (other, -power)]
        if pair:
            yield tuple(Fault(SHIFTED, int(self._mended.nodes[n]), *map(float, s)) for n, s in pair)
