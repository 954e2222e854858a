"""h(x) and its Jacobian for a set of meters.

The state has the network's nodes, then one more for each island. The angle of an island's node is
the offset between the μPMUs' time base and the island's reference bus.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.grid.network import Network
from pydsse.kernels import equations as forms
from pydsse.kernels.equations import Rows, linearise_batch, make_scratch
from pydsse.kernels.transfer import pairs
from pydsse.metering.meters import Kind, Meters

_FORM_OF_KIND = np.array(
    [
        forms.MAGNITUDE,
        forms.ANGLE,
        *[forms.ACTIVE, forms.REACTIVE] * 2,
        forms.MAGNITUDE,
        forms.ANGLE,
    ]
)


def node_count(network: Network) -> int:
    return network.size + network.island_count


def offset_nodes(network: Network) -> Ints:
    return np.arange(network.size, node_count(network))


def with_offsets(network: Network, voltage: Complexes) -> Complexes:
    """The network's voltages as `(snapshots, nodes)`, followed by angle offsets of zero."""
    voltage = np.atleast_2d(voltage)
    return np.hstack([voltage, np.ones((len(voltage), network.island_count), dtype=complex)])


def _phasor_of(network: Network, meters: Meters) -> Ints:
    """Each meter's row in the stack of voltages, injected currents, from and to currents."""
    nodes, branches = network.size, len(network.from_node)
    at_to_end = meters.node != np.append(network.from_node, -1)[meters.branch]
    of_node = meters.node + nodes * ~meters.are(Kind.VM, Kind.VA)
    return np.where(meters.branch >= 0, 2 * nodes + meters.branch + branches * at_to_end, of_node)


def meter_rows(
    network: Network, meters: Meters, admittances: list[sparse.csr_array] | None = None
) -> Rows:
    """The meters' equations. `admittances` can stand in for y_bus, y_from and y_to."""
    matrices = admittances or [network.y_bus, network.y_from, network.y_to]
    lengths = np.concatenate([np.ones(network.size, int), *(np.diff(m.indptr) for m in matrices)])
    all_nodes = np.concatenate([np.arange(network.size), *(m.indices for m in matrices)])
    all_y = np.concatenate([np.ones(network.size, complex), *(m.data for m in matrices)])
    phasor, form = _phasor_of(network, meters), _FORM_OF_KIND[meters.kind]
    terms = lengths[phasor] + (form == forms.ANGLE)
    start = np.concatenate([[0], np.cumsum(terms)])
    row = np.repeat(np.arange(len(meters)), terms)
    position = np.arange(start[-1]) - start[row]
    is_offset = position == lengths[phasor][row]
    source = (np.cumsum(lengths) - lengths)[phasor][row] + position - is_offset
    node = np.where(is_offset, network.size + network.island[meters.node][row], all_nodes[source])
    y = np.where(is_offset, 0, all_y[source])
    anchor = np.flatnonzero(node == meters.node[row])
    return Rows(form, start, anchor, node.astype(np.int64), y.real.copy(), y.imag.copy())


def node_rows(form: int, nodes: Ints) -> Rows:
    """Rows of one form on the voltage of each node."""
    count = len(nodes)
    terms = np.arange(count + 1)
    ones, zeros = np.ones(count), np.zeros(count)
    return Rows(np.full(count, form), terms, terms[:-1], nodes.astype(np.int64), ones, zeros)


def stack_rows(*parts: Rows) -> Rows:
    shifts = np.cumsum([0] + [len(part.node) for part in parts])
    shifted = [
        part._replace(start=part.start[:-1] + shift, anchor=part.anchor + shift)
        for part, shift in zip(parts, shifts, strict=False)
    ]
    rows = Rows(*map(np.concatenate, zip(*shifted, strict=True)))
    return rows._replace(start=np.append(rows.start, shifts[-1]))


@dataclass(frozen=True, eq=False)
class Equations:
    """Rows that can be evaluated. Voltages are `(snapshots, nodes)`; values are pu and radians."""

    rows: Rows
    nodes: int

    @classmethod
    def of(cls, network: Network, meters: Meters) -> "Equations":
        return cls(meter_rows(network, meters), node_count(network))

    def __len__(self) -> int:
        return len(self.rows.form)

    def _linearise(
        self, voltage: Complexes, target: Floats, entries: int, as_current: bool
    ) -> tuple[Floats, Floats]:
        count = max(len(voltage), len(target))
        residual, jacobian = np.empty((count, len(self))), np.empty((count, entries))
        if len(voltage) and len(self):
            state = pairs(np.ascontiguousarray(voltage))
            scratch, target = make_scratch(self.rows, self.nodes), np.ascontiguousarray(target)
            linearise_batch(self.rows, scratch, state, target, as_current, residual, jacobian)
        return residual, jacobian

    def residuals(self, voltage: Complexes, target: Floats) -> Floats:
        """z − h(x), with angles wrapped into ±π."""
        return self._linearise(voltage, target, 0, False)[0]

    def values(self, voltage: Complexes) -> Floats:
        return -self.residuals(voltage, self.no_target)

    def linearised(
        self, voltage: Complexes, target: Floats, as_current: bool = False
    ) -> tuple[Floats, Floats]:
        """Residuals, and the Jacobian's entries in the order of the rows' terms."""
        return self._linearise(voltage, target, 2 * len(self.rows.node), as_current)

    def jacobian(self, voltage: Complexes, as_current: bool = False) -> sparse.csr_array:
        """∂h/∂(a, b) at one snapshot: columns 2k and 2k + 1 are dVm/Vm and dθ of node k."""
        entries = self.linearised(voltage.reshape(1, -1), self.no_target, as_current)[1][0]
        columns = (2 * self.rows.node[:, None] + [0, 1]).ravel()
        shape = (len(self), 2 * self.nodes)
        return sparse.csr_array((entries, columns, 2 * self.rows.start), shape=shape)

    @cached_property
    def no_target(self) -> Floats:
        return np.zeros((1, len(self)))
