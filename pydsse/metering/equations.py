"""h(x) and its Jacobian for a set of meters.

The state has the network's nodes, then one more for each island. The angle of an island's node is
the offset between the μPMUs' time base and the island's reference bus.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from pydsse.arrays import Bools, Complexes, Floats, Ints, spans
from pydsse.grid.circuit import GROUND
from pydsse.grid.conductors import components
from pydsse.grid.network import Network
from pydsse.kernels import equations as forms
from pydsse.kernels.equations import Rows, linearise_batch, make_scratch
from pydsse.kernels.symbolic import SymbolicFactor, analyse
from pydsse.kernels.transfer import pairs
from pydsse.metering.meters import Meters
from pydsse.metering.parts import Parts, parts_of, phasors

_STIFF = 3e4  # pu
_OF_PHASOR, _OF_POWER = [forms.MAGNITUDE, forms.ANGLE], [forms.ACTIVE, forms.REACTIVE]
_FORM_OF_KIND = np.array([*_OF_PHASOR, *_OF_POWER, *_OF_POWER, *_OF_PHASOR])


def node_count(network: Network) -> int:
    return network.size + network.island_count


def offset_nodes(network: Network) -> Ints:
    return np.arange(network.size, node_count(network))


def with_offsets(network: Network, voltage: Complexes) -> Complexes:
    """The network's voltages as `(snapshots, nodes)`, followed by angle offsets of zero."""
    voltage = np.atleast_2d(voltage)
    return np.hstack([voltage, np.ones((len(voltage), network.island_count), dtype=complex)])


def _plain(count: int) -> tuple[Bools, Ints, Ints, Complexes]:
    """The last fields of rows that are not stiff, and have no products."""
    products = np.zeros(count + 1, np.int64), np.zeros((0, 2), np.int64), np.zeros(0, complex)
    return np.zeros(count, dtype=bool), *products


def _products(
    parts: Parts, of_power: Bools, terms: tuple[Ints, Ints, Complexes]
) -> tuple[Ints, Ints, Ints, Complexes]:
    """Meter, both nodes and y of each product, for the powers that need more than their anchor.

    `terms` are the part, the node and the y of each term of the parts' phasors.
    """
    is_compound = np.bincount(parts.meter, 1 + (parts.minus != GROUND), len(of_power)) > 1
    kept = (of_power & is_compound)[parts.meter[terms[0]]]
    part, node, y = terms[0][kept], terms[1][kept], terms[2][kept]
    own = np.column_stack([parts.plus[part], parts.minus[part]])
    term, side = np.nonzero(own != GROUND)
    term, side = (each[np.lexsort((side, part[term]))] for each in (term, side))
    return parts.meter[part[term]], own[term, side], node[term], y[term] * (1 - 2 * side)


def meter_rows(network: Network, meters: Meters) -> Rows:
    """The meters' equations."""
    if not len(meters):
        return node_rows(forms.ACTIVE, meters.node)
    parts, stack, form = parts_of(network, meters), phasors(network), _FORM_OF_KIND[meters.kind]
    part, entry = spans(stack.indptr[parts.phasor], np.diff(stack.indptr)[parts.phasor])
    node, y = stack.indices[entry], stack.data[entry] * parts.scale[part]
    row, own, other, admittance = _products(parts, form <= forms.REACTIVE, (part, node, y))
    every, angles, width = np.arange(len(meters)), form == forms.ANGLE, node_count(network)
    offsets = every[angles] * width + network.size + network.island[meters.node[angles]]
    anchors = every * width + parts.plus[np.searchsorted(parts.meter, every)]
    keys = [parts.meter[part] * width + node, anchors, row * width + own, offsets]
    terms = np.unique(np.concatenate(keys))
    at = np.searchsorted(terms, keys[0])
    start = np.searchsorted(terms, np.append(every, len(every)) * width)
    factors = np.searchsorted(terms, row[:, None] * width + np.column_stack([own, other]))
    return Rows(
        form=form,
        start=start,
        anchor=np.searchsorted(terms, anchors),
        node=terms % width,
        conductance=np.bincount(at, y.real, len(terms)).astype(float),
        susceptance=np.bincount(at, y.imag, len(terms)).astype(float),
        is_stiff=np.isin(every, parts.meter[part[np.abs(y) > _STIFF]]),
        product_start=np.searchsorted(row, np.arange(len(meters) + 1)),
        factors=factors - start[row, None],
        admittance=admittance,
    )


def node_rows(form: int, nodes: Ints) -> Rows:
    """Rows of one form on the voltage of each node."""
    count = len(nodes)
    terms, ones, node = np.arange(count + 1), np.ones(count), nodes.astype(np.int64)
    return Rows(np.full(count, form), terms, terms[:-1], node, ones, 0 * ones, *_plain(count))


def symmetry_rows(network: Network) -> Rows:
    """For each of the `followers`: by about what angle it leads its place beside its reference.

    That is the Q of its voltage, turned to the reference's angle, with the reference's as current.
    """
    own, count = network.followers, len(network.followers)
    leading = network.angle_reference[network.island[own]]
    turn = network.flat_voltage[own] / network.flat_voltage[leading]
    node, y = np.column_stack([own, leading]).ravel(), np.column_stack([0 * turn, turn]).ravel()
    start = 2 * np.arange(count + 1)
    form = np.full(count, forms.REACTIVE)
    return Rows(form, start, start[:-1], node, y.real.copy(), y.imag.copy(), *_plain(count))


def stack_rows(*parts: Rows) -> Rows:
    terms = np.cumsum([0] + [len(part.node) for part in parts])
    products = np.cumsum([0] + [len(part.factors) for part in parts])
    shifted = [
        part._replace(
            start=part.start[:-1] + shift,
            anchor=part.anchor + shift,
            product_start=part.product_start[:-1] + before,
        )
        for part, shift, before in zip(parts, terms, products, strict=False)
    ]
    rows = Rows(*map(np.concatenate, zip(*shifted, strict=True)))
    ends = np.append(rows.start, terms[-1]), np.append(rows.product_start, products[-1])
    return rows._replace(start=ends[0], product_start=ends[1])


def stiff_groups(network: Network, count: int) -> Ints:
    """A number for each of so many nodes, shared by those with a switch between them."""
    if not len(network.closed):
        return np.arange(count)
    is_stiff = np.abs(network.y_from[np.arange(len(network.closed)), network.to_node]) > _STIFF
    one = np.append(network.from_node[is_stiff], network.ref)
    other = np.append(network.to_node[is_stiff], network.head)
    return components(count, one, other) if (one != other).any() else np.arange(count)


@lru_cache(maxsize=8)
def _analysed(start: bytes, node: bytes, factored: bytes, group: bytes) -> SymbolicFactor:
    starts, nodes, groups = (np.frombuffer(each, np.int64).copy() for each in (start, node, group))
    return analyse(starts, nodes, len(groups), np.frombuffer(factored, bool).copy(), groups)


def shared_plan(start: Ints, node: Ints, factored: Bools, group: Ints) -> SymbolicFactor:
    """As `analyse`. Networks that differ only in their values share one plan."""
    own = [each.astype(np.int64).tobytes() for each in (start, node, group)]
    return _analysed(own[0], own[1], factored.tobytes(), own[2])


def planned(network: Network, rows: Rows, factored: Bools) -> SymbolicFactor:
    """The plan for factoring those of the rows that are `factored`."""
    return shared_plan(rows.start, rows.node, factored, stiff_groups(network, node_count(network)))


@dataclass(frozen=True, eq=False)
class Equations:
    """Rows that can be evaluated. Voltages are `(snapshots, nodes)`; values are pu and radians."""

    rows: Rows
    nodes: int

    @classmethod
    def of(cls, network: Network, meters: Meters) -> Equations:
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
            scratch, target = (
                make_scratch(self.rows, self.nodes, count),
                np.ascontiguousarray(target),
            )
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
