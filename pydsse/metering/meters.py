"""What is metered, and where."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from unicodedata import normalize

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
SCADA, PMU, AMI, RECORDED = "scada", "pmu", "ami", "recorded"
PSEUDO, SYNTHETIC = "pseudo", "synthetic"

#: What a meter reads `across`, unless that is a second node of its bus. OWN is its node's voltage
#: or port, or its branch's end. PHASE is what the node itself injects, where that is not its port;
#: or its voltage to ground, where its own is that to a neutral.
#: TOTAL is the power of all phases of its bus, or of its branch's bank.
OWN, PHASE, TOTAL = -1, -2, -3
#: No meter reads these. They are the mean of a three-phase load's ports, and the two parts of its
#: unbalance, which stand in the places of its first, second and third port.
COMPONENTS = MEAN, *UNBALANCE = -4, -5, -6
#: The parts of a meter's error that a meter list may state.
ERROR_PARTS = ("noise", "resolution", "deadband")
#: By `Kind`: voltages, angles, powers and currents.
_FAMILY = np.array([0, 1, 2, 2, 2, 2, 3, 1])
FAMILIES = 4


@dataclass(frozen=True, eq=False)
class Meters(Columns):
    """Parallel arrays with an entry for each meter. Nodes and branches are network indices."""

    kind: Ints
    node: Ints
    branch: Ints  # -1 for a quantity of the node itself
    source: Texts
    name: Texts
    across: Ints = field(default_factory=lambda: np.full(1, OWN))
    device: Texts = field(default_factory=lambda: np.full(1, "", dtype=object))  # if it is named
    #: In pu or radians, or NaN where they are not given: the standard deviation of the random part
    #: of the error, the step to which values are rounded, and the change that a report waits for.
    noise: Floats = field(default_factory=lambda: np.zeros(0))
    resolution: Floats = field(default_factory=lambda: np.zeros(0))
    deadband: Floats = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        for name in ERROR_PARTS:
            if len(getattr(self, name)) != len(self.kind):
                object.__setattr__(self, name, np.full(len(self.kind), np.nan))
        if len(self.across) != len(self.kind):
            object.__setattr__(self, "across", np.full(len(self.kind), OWN))
        if len(self.device) != len(self.kind):
            object.__setattr__(self, "device", np.full(len(self.kind), "", dtype=object))

    @classmethod
    def at(
        cls, kinds: Iterable[int], nodes: Ints, source: str, branches: Ints | None = None
    ) -> Meters:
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

    @property
    def family(self) -> Ints:
        """Meters of one family are taken to be alike, until their own readings say otherwise."""
        return _FAMILY[self.kind]

    def standard_order(self) -> Ints:
        """An order that depends only on what the meters are: by node, branch, kind and name.

        Positions come last.
        """
        keys = self.name.astype(str), self.kind, self.across, self.branch, self.node
        return np.lexsort((*keys, self.are(*POSITIONS)))

    @property
    def device_key(self) -> Texts:
        """The same for names of a device that differ only in case, or in how a letter is coded."""
        return np.array([normalize("NFKC", name).casefold() for name in self.device], dtype=object)

    def devices(self, network: Network) -> Ints:
        """A number for each meter's device, whose meters share a clock, wiring and transformers.

        Meters that name no device are of one if they are at one bus and from one source.
        """
        places = zip(network.bus_of[self.node].tolist(), self.source, strict=True)
        keys = [name or place for name, place in zip(self.device_key, places, strict=True)]
        numbers: dict[object, int] = {}
        return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=int)

    def lone_voltages(self, network: Network) -> Bools:
        """Those that are the only voltage magnitude of their island and phase."""
        is_vm, level = self.are(Kind.VM), 3 * network.island[self.node] + network.phase[self.node]
        return is_vm & (np.bincount(level, is_vm)[level] == 1)

    def absent_from(self, others: Meters) -> Bools:
        """Which of these quantities none of the others measures."""
        taken = set(others._quantities())
        return np.array([key not in taken for key in self._quantities()], dtype=bool)

    def _quantities(self) -> Iterator[tuple[int, ...]]:
        columns = self.kind, self.node, self.branch, self.across
        return zip(*(column.tolist() for column in columns), strict=True)

    @property
    def reads_port(self) -> Bools:
        """The meters of a port's P or Q, which is one load's power."""
        return self.are(*INJECTIONS) & (self.across == OWN)

    def phases(self, network: Network) -> Texts:
        """Such as "a" or "bc"; empty for a total, and in a balanced network."""
        of_port = (self.branch < 0) & (self.across == OWN) & ~self.are(Kind.VM, Kind.VA)
        first = np.where(of_port, network.port_name[self.node], network.phase_name[self.node])
        second = np.where(self.across >= 0, network.phase_name[self.across.clip(0)], "")
        has_neutral = self.are(Kind.VM, Kind.VA) & (network.neutrals.of_node[self.node] >= 0)
        second[has_neutral & (self.across == OWN)] = "n"
        second[has_neutral & (self.across == PHASE)] = "g"
        return np.where(self.across == TOTAL, "", first + second)

    def far_node(self, network: Network) -> Ints:
        """The other end of each meter's branch, or -1."""
        both = np.append(network.from_node + network.to_node, 0)[self.branch]
        return np.where(self.branch >= 0, both - self.node, -1)

    def unit_scale(self, network: Network) -> Floats:
        """Default file units (pu, degrees, MW, MVAr, kA) for each pu or radian.

        A current stays in pu at a bus whose base voltage the case does not give.
        """
        base_mva, base_ka = network.case.base_mva, network.base_ka[self.node]
        kinds = [self.are(*POWERS), self.are(*ANGLES), self.are(Kind.I_MAG)]
        return np.select(kinds, [base_mva, 180 / np.pi, base_ka], 1.0)

    def units(self, network: Network) -> Texts:
        """Those of `unit_scale`."""
        units = np.array(["pu", "deg", *["MW", "MVAr"] * 2, "kA", "deg", "", ""], dtype=object)
        has_no_base = self.are(Kind.I_MAG) & (network.base_kv[self.node] <= 0)
        return np.where(has_no_base, "pu", units[self.kind])

    def labels(self, network: Network) -> list[str]:
        """Such as "p_flow 2→3", or "vm 632.ab" with phases."""
        buses, far, phases = network.bus_label, self.far_node(network), self.phases(network)
        return [
            f"{KIND_NAMES[kind]} {place_name(buses[node], phase, buses[to] if to >= 0 else None)}"
            for kind, node, to, phase in zip(self.kind, self.node, far, phases, strict=True)
        ]


def place_name(bus: object, phase: object = "", to_bus: object = None, joint: str = "→") -> str:
    """Such as "2→3", or "632.a→671" with a phase."""
    return f"{bus}{f'.{phase}' if phase else ''}{'' if to_bus is None else f'{joint}{to_bus}'}"


def branch_ends(network: Network) -> tuple[Ints, Ints]:
    """Node and branch of the from end of every closed branch, then of every to end."""
    exists = network.has_end[:, network.closed].ravel()
    return network.closed_ends.T.ravel()[exists], np.tile(np.flatnonzero(network.closed), 2)[exists]


def injections_at(network: Network, nodes: Ints, source: str) -> Meters:
    """P and Q of these nodes' ports. For a source, they are those of the phases that it feeds."""
    metered = np.arange(network.size)
    metered[network.ref] = network.head
    meters = Meters.at(INJECTIONS, metered[nodes], source)
    meters.across[np.repeat(metered[nodes] != nodes, len(INJECTIONS))] = PHASE
    return meters


def sending_flows(network: Network) -> Meters:
    """P and Q at the from end of every closed branch."""
    return Meters.at(FLOWS, network.closed_ends[:, 0], SYNTHETIC, np.flatnonzero(network.closed))


def line_voltages(network: Network) -> Meters:
    """From each phase to the next, where a bus has that one: ab, bc and ca."""
    bus, phase = network.bus_of[: network.shown], network.phase[: network.shown]
    node_of = np.full((bus.max() + 1, 3), -1)
    node_of[bus, phase] = np.arange(network.shown)
    following = node_of[bus, (phase + 1) % 3]
    nodes = np.flatnonzero(following >= 0)
    return replace(Meters.at([Kind.VM], nodes, SYNTHETIC), across=following[nodes])


def of_neutrals(network: Network) -> Meters:
    """The voltages to ground of the neutrals and of their phases, and the neutrals' currents."""
    nodes = np.append(network.neutrals.phases, network.neutrals.nodes)
    voltages = replace(Meters.at([Kind.VM], nodes, SYNTHETIC), across=np.full(len(nodes), PHASE))
    has_current = network.conducts[0] | ~network.is_transformer
    wires = np.flatnonzero(network.is_neutral & network.closed & has_current)
    ends = np.where(network.conducts[0], network.from_node, network.to_node)[wires]
    return voltages + Meters.at([Kind.I_MAG], ends, SYNTHETIC, wires)


NO_METERS = Meters.at((), np.zeros(0, dtype=int), RECORDED)
