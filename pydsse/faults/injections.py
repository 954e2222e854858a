"""Loads, generators and shunts that the case lacks."""

from collections.abc import Mapping

import numpy as np

from pydsse.arrays import Bools, Complexes, Floats, Ints
from pydsse.faults.kind import Fault, FaultKind, FaultPrior, Row, Scene, Subject, Words
from pydsse.grid.circuit import GROUND
from pydsse.grid.editing import CaseEditor
from pydsse.grid.network import Network
from pydsse.metering.meters import Kind, Meters
from pydsse.metering.parts import ChangedPhasors, injected

_MOST_TIMES_THE_LOAD = 30.0  # of the whole case
#: In typical loads. An injection whose size is less certain is seen only through small changes of
#: the voltages, and would have to be vast to explain any.
_VAGUEST = 2.0


class NodeFault(FaultKind):
    """It lies across a node's port. Its `scale` is in typical loads."""

    cause, subject, odds, scale = "injection", Subject.NODE, 0.1, 3.0

    def prior(self, which: int, scene: Scene) -> FaultPrior:
        typical = scene.typical_load
        most = max(_MOST_TIMES_THE_LOAD * typical * scene.network.size, 1.0)
        return FaultPrior(self.odds, self.scale * typical, most=most, vaguest=_VAGUEST * typical)

    def power(self, fault: Fault) -> complex:
        """What it injects, at 1 pu or on average."""
        return complex(fault.size, fault.reactive)

    def place(self, fault: Fault, network: Network, meters: Meters) -> tuple[int, str, int]:
        return fault.which, network.port_name[fault.which], -1

    def columns(self, fault: Fault, network: Network, meters: Meters, reading: float) -> Row:
        power = self.power(fault) * network.case.base_mva
        if abs(power.imag) > abs(power.real):
            return {"kind": "q_inj", "size": power.imag, "unit": "MVAr"}
        return {"kind": "p_inj", "size": power.real, "unit": "MW"}

    def sentence(self, words: Words) -> str:
        return f"Bus {words.bus} has {words.amount('of load', 'of injection')} that the case lacks"


class Shunt(NodeFault):
    is_parameter = is_calibrated = True
    admittance: complex  # for each unit of its size

    def power(self, fault: Fault) -> complex:
        return -self.admittance.conjugate() * fault.size

    def screened_at(self, network: Network, meters: Meters, snapshots: int) -> Bools | bool:
        return network.may_inject

    def phasor_changes(self, network: Network, which: int, voltage: Complexes) -> ChangedPhasors:
        start, end = network.port_start[which], network.port_end[which]
        if end == GROUND:
            yield from injected(network, start, current := self.admittance * voltage[:, start])
            if (neutral := network.neutrals.of_node[start]) != GROUND:
                yield from injected(network, neutral, -current)
            return
        current = self.admittance * (voltage[:, start] - voltage[:, end]) / 3
        yield from injected(network, start, current)
        yield from injected(network, end, -current)

    def mend(self, editor: CaseEditor, fault: Fault) -> None:
        editor.add_shunt(fault.which, self.admittance * fault.size)


class Conductance(Shunt):
    """Its size is the P that it injects at 1 pu. As an event it is a load, which may vary."""

    admittance = -1 + 0j

    def handled(self, fault: Fault) -> Fault:
        return fault._replace(kind=INJECTION)

    def expected_error(self, fault: Fault, estimate: Floats, kinds: Ints) -> Floats:
        return -fault.size * (kinds == Kind.P_INJ)


class Susceptance(Shunt):
    """Its size is the Q that it injects at 1 pu."""

    admittance, odds, incident_pct, is_grouped = 1j, 0.3, 0.0, True


class Injection(NodeFault):
    """A power that keeps changing, with its mean P as the size. The injection is set free."""

    varies = 2

    def instead(self, which: int, sizes: Mapping[FaultKind, float], scene: Scene) -> Fault | None:
        return Fault(self, which, sizes[CONDUCTANCE], sizes[SUSCEPTANCE])

    def mend(self, editor: CaseEditor, fault: Fault) -> None:
        editor.add_load(fault.which, -self.power(fault))

    def left_out(self, fault: Fault, meters: Meters) -> Ints:
        return np.flatnonzero(meters.reads_port & (meters.node == fault.which))


CONDUCTANCE, SUSCEPTANCE, INJECTION = Conductance(12), Susceptance(13), Injection(14)
