"""An unbalanced network as tables in per unit, whichever format it came from.

A node is one phase of one bus, or a neutral. The base power is that of one phase, and a node's base
voltage is its bus's from line to neutral. An element is known by its primitive admittance matrix,
which gives the currents that enter its ends from the voltages at those ends.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from pydsse.arrays import Bools, Columns, Complexes, Floats, Ints, Texts, spans

PHASES = np.array(["a", "b", "c", "n"], dtype=object)
GROUND, NEUTRAL = -1, 3  # a node, and a phase
#: The class of the nearly ideal elements that tie a bus to one that stands beside it.
LINK = "link"


class Device(IntEnum):
    """What an element is. A series reactor or capacitor counts as a line."""

    LINE = 0
    TRANSFORMER = 1
    SHUNT = 2
    SOURCE = 3  # the impedance between a source's inner nodes and its bus


@dataclass(frozen=True, eq=False)
class Buses(Columns):
    name: Texts  # or numbers
    base_kv: Floats  # line to line
    place: Floats  # (buses, 2): coordinates, or NaN


@dataclass(frozen=True, eq=False)
class Nodes(Columns):
    """The phases are in the order of their buses. The neutrals and the sources' nodes follow."""

    bus: Ints
    phase: Ints
    is_inner: Bools  # it is a neutral, or lies behind a source's impedance
    role: Ints  # MATPOWER's bus types
    voltage: Complexes  # the set point, if its role has one; or else 1, or a script's solution


@dataclass(frozen=True, eq=False)
class Elements(Columns):
    name: Texts
    device: Ints
    closed: Bools
    tap: Floats  # the ratio at the terminal `tapped`; the primitive matrix is for a ratio of 1
    tapped: Ints
    length: Floats  # a factor on the series impedance and on the charging
    rating: Floats  # the current at its first terminal, or NaN


@dataclass(frozen=True, eq=False)
class Ends(Columns):
    """Where the elements meet their nodes, in the order of the elements."""

    element: Ints
    terminal: Ints  # 0 at the element's first bus, 1 at its second, and so on
    wire: Ints  # ends of one element with the same number face each other
    node: Ints


@dataclass(frozen=True, eq=False)
class Entries(Columns):
    """Of the primitive matrices, each row by row. Rows and columns are indices of `Ends`."""

    row: Ints
    column: Ints
    series: Complexes
    charging: Complexes


@dataclass(frozen=True, eq=False)
class Loads(Columns):
    """A row for each phase of a load or a generator, which lies between two nodes of one bus."""

    name: Texts
    node: Ints
    other: Ints  # or GROUND
    power: Complexes  # that it draws at its rated voltage
    generates: Bools  # then its power is constant, and does not drift
    rated: Floats
    usual: Floats  # its voltage in the case's own power flow, as a share of the rated one
    model: Ints  # as OpenDSS numbers them; `dependence.py` has them and their parameters
    limits: Floats  # (loads, 3)
    shape: Floats  # (loads, 7)


class LoadShapes(NamedTuple):
    """Factors on the powers of some loads and generators. Each shape repeats from New Year on."""

    name: Texts = np.zeros(0, dtype=object)  # of each of those, and the number of its shape
    shape: Ints = np.zeros(0, dtype=int)
    factor: Floats = np.zeros(0)  # its own, on that shape
    start: Ints = np.zeros(1, dtype=int)  # of each shape among the values
    values: Floats = np.zeros(0)  # one for each quarter hour


class Wiring(NamedTuple):
    """Of a script that has neutrals, or phases that are not numbered 1 to 3; or else empty."""

    number: Ints = np.zeros(0, dtype=int)  # the script's, of each phase and each neutral
    returns: Ints = np.zeros(0, dtype=int)  # the neutral of each bus, or GROUND


@dataclass(frozen=True, eq=False)
class Circuit:
    """It came from the OpenDSS `script`, or else from MATPOWER's three-phase `matrices`."""

    buses: Buses
    nodes: Nodes
    elements: Elements
    ends: Ends
    entries: Entries
    loads: Loads
    script: str = ""
    matrices: dict[str, Floats] = field(default_factory=dict)
    shapes: LoadShapes = LoadShapes()  # noqa: RUF009
    wiring: Wiring = Wiring()  # noqa: RUF009

    @classmethod
    def from_tree(cls, saved: dict[str, Any]) -> Circuit:
        """From its tables as dictionaries of arrays."""
        tables: list[Any] = [Buses, Nodes, Elements, Ends, Entries, Loads]
        own = [table(**saved[table.__name__.lower()]) for table in tables]
        circuit = replace(cls(*own), script=saved["script"], matrices=saved.get("matrices", {}))
        shapes, wiring = LoadShapes(**saved.get("shapes", {})), Wiring(**saved.get("wiring", {}))
        return replace(circuit, shapes=shapes, wiring=wiring)

    def numbers(self) -> list[Any]:
        """Every array that has a bearing on the power flow."""
        tables = self.nodes, self.elements, self.ends, self.entries, self.loads
        arrays = [getattr(table, each.name) for table in tables for each in fields(table)]
        return [array.view(float) if array.dtype == complex else array for array in arrays
                if array.dtype != object]  # fmt: skip

    def script_nodes(self, nodes: Ints) -> list[str]:
        """Such as "632.2", as OpenDSS writes them."""
        buses = (str(name).partition(".")[0] for name in self.buses.name[self.nodes.bus[nodes]])
        numbers = self.wiring.number if len(self.wiring.number) else self.nodes.phase + 1
        return [f"{bus}.{number}" for bus, number in zip(buses, numbers[nodes], strict=True)]


def table_of[Table: Columns](
    kind: type[Table], rows: Sequence[tuple[Any, ...]], like: tuple[Any, ...]
) -> Table:
    """Rows as a table. The row `like` gives the types and the shapes, even if there are none."""
    columns = zip(like, *rows, strict=True)
    return kind(*(np.array(c, object if isinstance(c[0], str) else None)[1:] for c in columns))


def without_ends(matrix: Complexes, loose: Bools) -> Complexes:
    """Kron's reduction: the primitive matrix of the other ends, while the `loose` carry nothing."""
    kept = ~loose
    inner = np.linalg.pinv(matrix[np.ix_(loose, loose)], rcond=1e-13)
    through = matrix[np.ix_(kept, loose)] @ inner @ matrix[np.ix_(loose, kept)]
    return matrix[np.ix_(kept, kept)] - through


class Primitive(NamedTuple):
    """One element with its ends and its matrices, as a reader of cases finds it."""

    name: str
    device: Device
    terminal: Ints
    wire: Ints
    node: Ints
    series: Complexes
    charging: Complexes
    closed: bool = True
    tap: float = 1.0
    tapped: int = 0
    rating: float = np.nan


def element_tables(primitives: Sequence[Primitive]) -> tuple[Elements, Ends, Entries]:
    rows = [(p.name, p.device, p.closed, p.tap, p.tapped, 1.0, p.rating) for p in primitives]
    elements = table_of(Elements, rows, ("", 0, True, 1.0, 0, 1.0, 1.0))

    def joined(name: str) -> Any:
        return np.concatenate([np.ravel(getattr(each, name)) for each in primitives])

    sizes = np.array([len(each.node) for each in primitives])
    ends = Ends(np.repeat(np.arange(len(sizes)), sizes), *map(joined, ("terminal", "wire", "node")))
    owner, entry = spans(np.zeros_like(sizes), sizes**2)
    row, column = np.divmod(entry, sizes[owner])
    first = (np.cumsum(sizes) - sizes)[owner]
    entries = Entries(first + row, first + column, joined("series"), joined("charging"))
    return elements, ends, entries


def with_shunt(circuit: Circuit, nodes: Ints, admittance: complex) -> Circuit:
    """With a further element between two nodes, or between one and ground."""
    signs, wires = np.array([1, -1])[: len(nodes)], np.arange(len(nodes))
    y = admittance * np.outer(signs, signs).astype(complex)
    shunt, first = Primitive("", Device.SHUNT, 0 * wires, wires, nodes, 0 * y, y), len(circuit.ends)
    element, ends, entries = element_tables([shunt])
    ends = replace(ends, element=ends.element + len(circuit.elements))
    entries = replace(entries, row=entries.row + first, column=entries.column + first)
    return replace(
        circuit,
        elements=circuit.elements + element,
        ends=circuit.ends + ends,
        entries=circuit.entries + entries,
    )


def added_shunts(circuit: Circuit, given: Circuit) -> Iterator[tuple[Ints, complex]]:
    """The arguments of each `with_shunt` that led from the `given` circuit to this one."""
    for element in range(len(given.elements), len(circuit.elements)):
        ends = np.flatnonzero(circuit.ends.element == element)
        first = np.searchsorted(circuit.entries.row, ends[0])
        yield circuit.ends.node[ends], complex(circuit.entries.charging[first])


#: A load of constant power, as a row of `Loads`.
PLAIN_LOAD = ("", 0, GROUND, 0j, False, 1.0, 1.0, 1, (0.0, 0.0, np.inf), (0.0,) * 7)
