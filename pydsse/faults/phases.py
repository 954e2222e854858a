"""Meters, loads and laterals that are on other phases than the records say."""

from collections.abc import Iterator

import numpy as np

from pydsse.arrays import Ints
from pydsse.faults import rewiring
from pydsse.faults.injections import INJECTION, NodeFault
from pydsse.faults.kind import Fault, FaultKind, Faults, Row, Subject, Words
from pydsse.faults.meters import AtMeter
from pydsse.faults.rewiring import PERMUTATIONS, hanging_node, permuted
from pydsse.grid.circuit import PHASES
from pydsse.grid.editing import CaseEditor, CircuitEditor
from pydsse.grid.network import Network
from pydsse.metering.meters import Meters


def _sentence(words: Words) -> str:
    row = words.row
    if not np.isnan(row["size"]):
        power = words.amount("more", "less")
        return f"Bus {words.bus} has {power} load than in the records, which mix up its phases"
    subjects = {"load": f"The load at bus {words.bus}", "branch": f"The {words.branch}"}
    return f"{subjects.get(row['kind'], words.meter)} is on {row['unit']}, not on {row['phase']}"


class Rewiring(FaultKind):
    """Its size is the number of the permutation that leads from the records to the truth.

    Exchanged loads and their exchanged meters look alike. The records are wrong more often.
    """

    cause, subject, odds = "phase", Subject.WIRING, 0.3
    sentence = staticmethod(_sentence)

    def recorded(self, fault: Fault, network: Network, meters: Meters) -> list[str]:
        """The phases of what it may move, the most telling first."""
        raise NotImplementedError

    def recorded_and_true(self, fault: Fault, network: Network, meters: Meters) -> tuple[str, str]:
        true = str.maketrans(dict(zip("abc", PHASES[PERMUTATIONS[int(fault.size)]], strict=True)))
        names = self.recorded(fault, network, meters)
        name = next((each for each in names if set(each) != set(each.translate(true))), names[0])
        return name, name.translate(true)

    def undoes(self, earlier: Fault, fault: Fault) -> bool:
        both = PERMUTATIONS[int(fault.size)][PERMUTATIONS[int(earlier.size)]]
        return bool((both == range(3)).all())

    def label(self, fault: Fault, network: Network, meters: Meters) -> str:
        true = self.recorded_and_true(fault, network, meters)[1]
        return f"{super().label(fault, network, meters)} on {true}"

    def _true_phase(self, fault: Fault, network: Network, meters: Meters) -> Row:
        return {
            "size": np.nan,
            "unit": f"phase {self.recorded_and_true(fault, network, meters)[1]}",
        }


class MeterPhase(Rewiring, AtMeter):
    odds, incident_pct = 0.1, 0.0

    def moves(self, network: Network, meters: Meters, group: Ints) -> Iterator[Faults]:
        for number, moved in rewiring.meter_permutations(network, meters, group):
            yield tuple(Fault(self, int(meter), number) for meter in moved)

    def recorded(self, fault: Fault, network: Network, meters: Meters) -> list[str]:
        return list(meters[fault.which : fault.which + 1].phases(network))

    def move_meters(self, network: Network, meters: Meters, fault: Fault) -> None:
        rewiring.move_meter(network, meters, fault.which, fault.size)

    def columns(self, fault: Fault, network: Network, meters: Meters, reading: float) -> Row:
        own = super().columns(fault, network, meters, reading)
        return own | self._true_phase(fault, network, meters)


class LoadPhase(Rewiring):
    """Of all loads of a node's bus. Their meters follow their ports: see `moved_ports`."""

    def moves(self, network: Network, node: int) -> Iterator[Fault]:
        for number in rewiring.load_permutations(network, node):
            yield Fault(self, int(network.nodes_of(node)[0]), number)

    def recorded(self, fault: Fault, network: Network, meters: Meters) -> list[str]:
        ports = rewiring.loaded_ports(network, fault.which)
        return list(network.port_name[ports[np.argsort(-np.abs(network.load[ports]))]])

    def mend(self, editor: CaseEditor, fault: Fault) -> None:
        assert isinstance(editor, CircuitEditor)
        editor.move_loads(fault.which, PERMUTATIONS[int(fault.size)])

    def place(self, fault: Fault, network: Network, meters: Meters) -> tuple[int, str, int]:
        return fault.which, self.recorded_and_true(fault, network, meters)[0], -1

    def columns(self, fault: Fault, network: Network, meters: Meters, reading: float) -> Row:
        return {"kind": "load"} | self._true_phase(fault, network, meters)


class LateralPhase(Rewiring):
    """Of a branch with fewer than three phases, at the bus that it hangs on."""

    def moves(self, network: Network, branch: int) -> Iterator[Fault]:
        for number in rewiring.lateral_permutations(network, branch):
            yield Fault(self, int(network.leader[branch]), number)

    def recorded(self, fault: Fault, network: Network, meters: Meters) -> list[str]:
        return ["".join(network.phase_name[rewiring.hanging_nodes(network, fault.which)])]

    def mend(self, editor: CaseEditor, fault: Fault) -> None:
        assert isinstance(editor, CircuitEditor)
        node = hanging_node(editor.network, fault.which)
        editor.move_lateral(fault.which, node, PERMUTATIONS[int(fault.size)])

    def move_meters(self, network: Network, meters: Meters, fault: Fault) -> None:
        bus = network.bus_of[hanging_node(network, fault.which)]
        on_it = np.append(network.leader, -1)[meters.branch] == fault.which
        for meter in np.flatnonzero(on_it & (network.bus_of[meters.node] == bus)):
            meters.node[meter] = permuted(network, meters.node[meter], fault.size)
            if meters.across[meter] >= 0:
                meters.across[meter] = permuted(network, meters.across[meter], fault.size)

    def place(self, fault: Fault, network: Network, meters: Meters) -> tuple[int, str, int]:
        recorded = self.recorded_and_true(fault, network, meters)[0]
        return hanging_node(network, fault.which), recorded, fault.which

    def columns(self, fault: Fault, network: Network, meters: Meters, reading: float) -> Row:
        return {"kind": "branch"} | self._true_phase(fault, network, meters)


class Shifted(NodeFault):
    """Some load that the records have on another phase. Two opposite ones make an event."""

    cause, varies = "phase", 2
    sentence = staticmethod(_sentence)

    def handled(self, fault: Fault) -> Fault:
        return fault._replace(kind=INJECTION)


METER_PHASE, LOAD_PHASE, LATERAL_PHASE = MeterPhase(16), LoadPhase(17), LateralPhase(18)
SHIFTED = Shifted(19)
