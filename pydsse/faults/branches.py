"""The faults of a branch: its status, its tap and its impedance."""

from collections.abc import Iterator

import numpy as np

from pydsse.arrays import Bools, Complexes
from pydsse.faults.kind import Fault, FaultKind, FaultPrior, Row, Scene, Subject, Words
from pydsse.grid.editing import CaseEditor
from pydsse.grid.network import AddedCurrent, Network
from pydsse.metering.meters import Meters
from pydsse.metering.parts import ChangedPhasors, Phasor, first_row, injected


class BranchFault(FaultKind):
    subject = Subject.BRANCH

    def place(self, fault: Fault, network: Network, meters: Meters) -> tuple[int, str, int]:
        own = (network.leader == fault.which) & network.has_end[0]
        phases = np.sort(network.phase_name[network.from_node[own]])
        return network.from_node[fault.which], "".join(phases) * (len(phases) < 3), fault.which


class Switch(BranchFault):
    """Its size is the true status, 1 for closed or 0 for open. The odds are for each branch."""

    cause, odds, importance = "switch", 0.5, 0
    incident_pct: float | None = 0.0

    def discrete_log_odds(self, count: int) -> float:
        return count * float(np.log(self.odds))

    def mend(self, editor: CaseEditor, fault: Fault) -> None:
        editor.switch(fault.which, fault.size != 0)

    def undoes(self, earlier: Fault, fault: Fault) -> bool:
        return True

    def label(self, fault: Fault, network: Network, meters: Meters) -> str:
        return f"{super().label(fault, network, meters)} {'closed' if fault.size else 'open'}"

    def columns(self, fault: Fault, network: Network, meters: Meters, reading: float) -> Row:
        return {"kind": "status", "size": fault.size, "unit": "closed" if fault.size else "open"}

    def sentence(self, words: Words) -> str:
        recorded = "open" if words.row["size"] else "closed"
        return f"The {words.branch} is {words.row['unit']}, not {recorded}"


class PossibleOutage(Switch):
    """The loads beyond a branch have vanished together, and no voltage says why."""

    lasts, incident_pct = False, None


class BranchParameter(BranchFault):
    """The parameter is 1 + size times the assumed one."""

    is_factor = is_parameter = is_calibrated = True
    symbol: str  # its `kind` in events.csv

    def end_currents(
        self, network: Network, branch: int, voltage: Complexes
    ) -> Iterator[AddedCurrent]:
        raise NotImplementedError

    def phasor_changes(self, network: Network, which: int, voltage: Complexes) -> ChangedPhasors:
        for side, branch, current in self.end_currents(network, which, voltage):
            yield first_row(network, Phasor.FROM + side) + branch, current
            yield from injected(
                network, (network.from_node, network.to_node)[side][branch], current
            )

    def columns(self, fault: Fault, network: Network, meters: Meters, reading: float) -> Row:
        return {"kind": self.symbol, "size": 100 * fault.size, "unit": "%"}


class Tap(BranchParameter):
    """A balanced case may have a transformer as a plain line, at a hundredth of these odds."""

    cause, symbol, odds, scale, bounds, incident_pct = "tap", "tap", 10.0, 0.025, (-0.2, 0.2), 2.5

    def prior(self, which: int, scene: Scene) -> FaultPrior:
        return FaultPrior(
            self.odds / (1 if scene.network.is_transformer[which] else 100), self.scale
        )

    def screened_at(self, network: Network, meters: Meters, snapshots: int) -> Bools | bool:
        return network.is_transformer | (not network.has_phases)

    def end_currents(
        self, network: Network, branch: int, voltage: Complexes
    ) -> Iterator[AddedCurrent]:
        return network.tap_currents(branch, voltage)

    def mend(self, editor: CaseEditor, fault: Fault) -> None:
        editor.scale_tap(fault.which, 1 + fault.size)

    def sentence(self, words: Words) -> str:
        return f"The tap ratio of {words.branch} is {words.amount('lower', 'higher')} than given"


class Impedance(BranchParameter):
    """Of r and x together, as for a wrong length."""

    cause, symbol, odds, scale, bounds = "impedance", "z", 0.3, 0.5, (-0.9, 9.0)
    parts = True, True  # whether r, and x, are wrong
    incident_pct: float | None = 100.0

    def screened_at(self, network: Network, meters: Meters, snapshots: int) -> Bools | bool:
        return all(self.parts) or network.has_r_and_x

    def end_currents(
        self, network: Network, branch: int, voltage: Complexes
    ) -> Iterator[AddedCurrent]:
        return network.impedance_currents(branch, voltage, self.parts)

    def mend(self, editor: CaseEditor, fault: Fault) -> None:
        editor.scale_impedance(fault.which, 1 + fault.size, self.parts)

    def sentence(self, words: Words) -> str:
        part = {"z": "impedance", "r": "resistance", "x": "reactance"}[words.row["kind"]]
        return f"The {part} of {words.branch} is {words.amount('lower', 'higher')} than given"


class Resistance(Impedance):
    symbol, odds, parts, incident_pct = "r", 0.05, (True, False), None


class Reactance(Impedance):
    symbol, odds, parts, incident_pct = "x", 0.05, (False, True), None


SWITCH, TAP, POSSIBLE_OUTAGE = Switch(7), Tap(8), PossibleOutage(23)
IMPEDANCE, RESISTANCE, REACTANCE = Impedance(9), Resistance(10), Reactance(11)
