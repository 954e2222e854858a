"""What is metered, and where."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pydsse.arrays import Bools, Columns, Floats, Ints, Texts
from pydsse.grid.network import Network


class Kind(IntEnum):
    """The lower-case names are those of the readings file."""

    VM = 0
    VA = 1
    P_INJ = 2
    Q_INJ = 3
    P_FLOW = 4
    Q_FLOW = 5
    I_MAG = 6
    I_ANG = 7


class Position(IntEnum):
    """Readings that state how a branch is set. Their numbers go on from those of `Kind`."""

    STATUS = 8
    TAP = 9


KIND_NAMES = np.array([kind.name.lower() for kind in (*Kind, *Position)], dtype=object)
POSITIONS = tuple(Position)
INJECTIONS = (Kind.P_INJ, Kind.Q_INJ)
FLOWS = (Kind.P_FLOW, Kind.Q_FLOW)
POWERS = (*INJECTIONS, *FLOWS)
ANGLES = (Kind.VA, Kind.I_ANG)
CURRENTS = (Kind.I_MAG, Kind.I_ANG)

# Sources. The last two are not meters: pydsse makes their values.
SCADA, PMU, AMI, RECORDED, PSEUDO, SYNTHETIC = (
    "scada",
    "pmu",
    "ami",
    "recorded",
    "pseudo",
    "synthetic",
)


@dataclass(frozen=True, eq=False)
class Meters(Columns):
    """Parallel arrays with an entry for each meter. Nodes and branches are network indices."""

    kind: Ints
    node: Ints
    branch: Ints  # -1 for a quantity of the node itself
    source: Texts
    name: Texts

    @classmethod
    def at(
        cls, kinds: Iterable[int], nodes: Ints, source: str, branches: Ints | None = None
    ) -> "Meters":
        """A meter of each kind at each node, or at each branch end (node, branch)."""
        each = np.array(list(kinds), dtype=np.int64)
        count = len(each) * len(nodes)
        return cls(
            kind=np.tile(each, len(nodes)),
            node=np.repeat(nodes, len(each)).astype(np.int64),
            branch=np.full(count, -1) if branches is None else np.repeat(branches, len(each)),
            source=np.full(count, source, dtype=object),
            name=np.full(count, "", dtype=object),
        )

    def are(self, *kinds: int) -> Bools:
        wanted = np.zeros(len(KIND_NAMES), dtype=bool)
        wanted[list(kinds)] = True
        return wanted[self.kind]

    def standard_order(self) -> Ints:
        """An order that depends only on what the meters are: by node, branch, kind and name.

        Positions come last.
        """
        keys = self.name.astype(str), self.kind, self.branch, self.node, self.are(*POSITIONS)
        return np.lexsort(keys)

    def absent_from(self, others: "Meters") -> Bools:
        """Which of these quantities none of the others measures."""
        taken = set(zip(others.kind, others.node, others.branch, strict=True))
        own = zip(self.kind, self.node, self.branch, strict=True)
        return np.array([key not in taken for key in own], dtype=bool)

    def far_node(self, network: Network) -> Ints:
        """The other end of each meter's branch, or -1."""
        both = np.append(network.from_node + network.to_node, 0)[self.branch]
        return np.where(self.branch >= 0, both - self.node, -1)

    def unit_scale(self, network: Network) -> Floats:
        """Default file units (pu, degrees, MW, MVAr, kA) for each pu or radian.

        A current stays in pu at a bus whose base voltage the case does not give.
        """
        base_mva, base_kv = network.case.base_mva, network.base_kv[self.node]
        base_ka = base_mva / np.where(base_kv > 0, np.sqrt(3) * base_kv, base_mva)
        kinds = [self.are(*POWERS), self.are(*ANGLES), self.are(Kind.I_MAG)]
        return np.select(kinds, [base_mva, 180 / np.pi, base_ka], 1.0)

    def labels(self, network: Network) -> list[str]:
        """Such as "p_flow 2→3"."""
        numbers = network.bus_numbers
        return [
            f"{KIND_NAMES[kind]} {numbers[node]}" + (f"→{numbers[far]}" if far >= 0 else "")
            for kind, node, far in zip(self.kind, self.node, self.far_node(network), strict=True)
        ]


def branch_ends(network: Network) -> tuple[Ints, Ints]:
    """Node and branch of the from end of every closed branch, then of every to end."""
    return network.closed_ends.T.ravel(), np.tile(np.flatnonzero(network.closed), 2)


def sending_flows(network: Network) -> Meters:
    """P and Q at the from end of every closed branch."""
    return Meters.at(FLOWS, network.closed_ends[:, 0], SYNTHETIC, np.flatnonzero(network.closed))


NO_METERS = Meters.at((), np.zeros(0, dtype=int), RECORDED)
