"""All the errors that last, as one vector θ, and the equations' derivatives D = ∂h/∂θ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pydsse.arrays import Columns, Complexes, Floats, Ints, spans
from pydsse.estimation.equations.system import System
from pydsse.estimation.lasting.instruments import MeterConstants
from pydsse.estimation.protocol import Uncertain
from pydsse.grid.build import build_network
from pydsse.grid.editing import editor_of
from pydsse.grid.network import Network
from pydsse.metering.equations import with_offsets
from pydsse.metering.meters import FAMILIES, POWERS, Kind
from pydsse.metering.parts import Phasor, first_row

#: How r and x change with a line's length, and with its ratio r/x.
_LENGTH, _RATIO = (1.0, 1.0), (1.0, -1.0)
#: The share of the variance of r, and of x, that they do not have in common.
_RATIO_SHARE = 0.2
#: No impedance is learnt to be below this share of its record.
_LEAST_FACTOR = 0.1
_MOST_OVERLOAD = 3.0


@dataclass(frozen=True, eq=False)
class Blocks(Columns):
    """Linear least-squares problems in a state and θ; a row for each snapshot, or mean of some."""

    reading: Floats  # h(x) of the measurements
    residual: Floats  # of every equation
    root_weight: Floats
    jacobian: Floats
    slopes: Floats  # the two entries of D for each of the `LastingErrors.row`


class LastingErrors:
    """θ has pairs of columns: the `MeterConstants`, each element's length and its ratio r/x if
    `impedance_sd` allows for those, and then each of the `uncertain` parameters.

    The first `count` of the system's measurements are real meters. `voltage` is that of the
    case's own power flow.
    """

    def __init__(
        self,
        system: System,
        count: int,
        voltage: Complexes,
        impedance_sd: float,
        uncertain: Sequence[Uncertain] = (),
    ) -> None:
        network, self._impedance_sd, self._uncertain = system.network, impedance_sd, uncertain
        self.system, self.count = system, count
        self._in_case = np.abs(
            system.measurements.values(with_offsets(network, voltage))[0, :count]
        )
        self.meters = MeterConstants(network, system.meters[:count])
        is_uncertain = network.closed & (impedance_sd > 0)
        #: The leading branch of each element whose impedance is uncertain.
        self.elements = np.unique(network.leader[is_uncertain])
        self._first_parameter = self.meters.columns + 2 * len(self.elements)
        self.size = self._first_parameter + 2 * len(uncertain)
        self.of_network = slice(self.meters.columns, self.size)
        parts = [_LENGTH, _RATIO][: 1 + network.has_r_and_x.any()]
        self._of_impedances = sparse.vstack([network.impedance_slopes(p) for p in parts], "csr")
        phasor, current, self._weight, column = np.hstack(
            [self._changed_phasors(np.flatnonzero(is_uncertain), len(parts)), self._of_parameters()]
        )
        own, self._entry = system.coupling.entries_of(phasor.real.astype(int))
        self._current, self._weight = current.real.astype(int)[own], self._weight[own]
        self._lay_out(
            np.append(self.meters.meter, system.coupling.row[self._entry]),
            np.append(self.meters.column, column.real.astype(int)[own]),
        )

    def _changed_phasors(self, branches: Ints, parts: int) -> Complexes:
        """Four rows, with a column for each phasor that the current at a branch's end is part of:
        the phasor, that current's row in `_of_impedances`, its factor, and its column of θ.
        """
        network, mixing = self.system.network, self.system.network.port_mixing
        side, own = np.nonzero(network.conducts[:, branches])
        branch = branches[own]
        node = np.where(side, network.to_node[branch], network.from_node[branch])
        mixed, entry = spans(mixing.indptr[node], np.diff(mixing.indptr)[node])
        phasor = [first_row(network, Phasor.FROM + side) + branch]
        phasor += [first_row(network, Phasor.INJECTED) + node]
        phasor += [first_row(network, Phasor.PORT) + mixing.indices[entry]]
        end = np.concatenate([np.arange(len(branch)), np.arange(len(branch)), mixed])
        table = [
            np.concatenate(phasor),
            (side * len(network.closed) + branch)[end],
            np.append(np.ones(2 * len(branch)), mixing.data[entry]),
            self.column_of(branch)[end],
        ]
        step = np.array([[0], [2 * len(network.closed)], [0], [1]])
        return np.hstack([np.array(table, complex) + part * step for part in range(parts)])

    def _of_parameters(self) -> Complexes:
        """The same for the `uncertain` parameters, whose currents follow the impedances'."""
        network, first = self.system.network, self._of_impedances.shape[0]
        changed = [
            (phasor, self._first_parameter + 2 * number)
            for number, each in enumerate(self._uncertain)
            for phasor, _ in each.changes(network, network.stored_voltage[None])
        ]
        phasor, column = np.array(changed, complex).reshape(-1, 2).T
        return np.array([phasor, first + np.arange(len(phasor)), np.ones(len(phasor)), column])

    def column_of(self, branch: Ints) -> Ints:
        """That of the length of each branch's element. The next one is that of its ratio r/x."""
        leader = self.system.network.leader[branch]
        return self.meters.columns + 2 * np.searchsorted(self.elements, leader)

    def _lay_out(self, row: Ints, column: Ints) -> None:
        """Terms with the same equation and the same column add up."""
        keys, term = np.unique(row * self.size + column // 2, return_inverse=True)
        #: The equation, and the pair of columns, of each two entries of D.
        self.row, self.pair = np.divmod(keys, self.size)
        place = 2 * term + column % 2, np.arange(len(row))
        self._sum = sparse.csr_array((np.ones(len(row)), place), (2 * len(keys), len(row)))
        self._start = 2 * np.searchsorted(self.row, np.arange(len(self.system.equations) + 1))
        self._columns = (2 * self.pair[:, None] + np.arange(2)).ravel()
        family = np.full(self.size, FAMILIES)
        np.minimum.at(family, self.meters.column, self.system.meters.family[self.meters.meter])
        #: The columns in an order that keeps those of one family of meters together.
        self.order = np.argsort(family, kind="stable")

    def blocks(
        self, nodes: Complexes, reading: Floats, residual: Floats, weight: Floats, jacobian: Floats
    ) -> Blocks:
        """From the states, and what `System.linearised` gives for them."""
        network = self.system.network
        currents = [(self._of_impedances @ nodes[:, : network.size].T).T]
        currents += [
            c[:, None] for each in self._uncertain for _, c in each.changes(network, nodes)
        ]
        factor = self.system.coupling.factors(nodes)[:, self._entry] * self._weight
        of_network = (factor * np.hstack(currents)[:, self._current]).real
        slopes = (self._sum @ np.hstack([self.meters.slopes(reading), of_network]).T).T
        return Blocks(reading, residual, weight, jacobian, np.ascontiguousarray(slopes))

    def at(self, nodes: Complexes, value: Floats, variance: Floats) -> Blocks:
        return self.blocks(nodes, *self.system.linearised(nodes, value, variance))

    def changes(self, block: Blocks, errors: Floats) -> Floats:
        """Dθ in one block, for each row of `errors`."""
        shape = len(self._start) - 1, self.size
        return (sparse.csr_array((block.slopes[0], self._columns, self._start), shape) @ errors.T).T

    def overload(self, reading: Floats) -> Floats:
        """A factor on the σ² of each meter whose load is further above the case's than most are.

        A σ is often stated once, for the usual load. A ratio error then grows beyond it.
        """
        chosen, factor = (
            self.system.meters[: self.count].are(*POWERS, Kind.I_MAG),
            np.ones(self.count),
        )
        if (chosen := chosen & (self._in_case > 0)).any():
            ratio = np.abs(reading[: self.count][chosen]) / self._in_case[chosen]
            factor[chosen] = np.clip(ratio / max(np.median(ratio), 1), 1, _MOST_OVERLOAD) ** 2
        return factor

    def prior_sd(self, reading: Floats, variance: Floats) -> Floats:
        """Of θ, if each meter's constant has this variance at this typical reading."""
        variance = variance * self.overload(reading)
        ratio = _RATIO_SHARE * self.system.network.has_r_and_x[self.elements]
        of_elements = self._impedance_sd * np.sqrt(np.column_stack([1 - ratio, ratio]).ravel())
        of_parameters = np.array([(each.sd, 0) for each in self._uncertain]).ravel()
        return np.concatenate([self.meters.prior_sd(reading, variance), of_elements, of_parameters])

    def network_with(self, errors: Floats) -> Network:
        """The network whose parameters are off by these entries of θ, those `of_network`."""
        editor, count = editor_of(self.system.network), 2 * len(self.elements)
        factors = 1 + np.array([_LENGTH, _RATIO]).T @ errors[:count].reshape(-1, 2).T
        editor.scale_impedances(self.elements, factors.clip(min=_LEAST_FACTOR))
        for each, size in zip(self._uncertain, errors[count::2].tolist(), strict=True):
            each.mend(editor, size)
        return build_network(editor.edited())
