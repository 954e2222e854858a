"""OpenDSS's loads, generators and sources."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.grid.circuit import GROUND, LINK, PLAIN_LOAD, Device, Loads, Primitive
from pydsse.grid.dependence import VoltageModel, drawn_shares
from pydsse.opendss.elements import BASE_VA, NodeName, matrix_of, nodes_of, text_of
from pydsse.opendss.engine import Engine, as_complex
from pydsse.opendss.nodes import Leg, ScriptNodes

#: Each of these keeps the power that it has in OpenDSS's solution.
GENERATORS = ("generator", "pvsystem", "storage", "indmach012", "isource", "vccs")
#: The reactive power of these follows neither `LoadMult` nor the years.
FIXED_IN_Q = (VoltageModel.FIXED_Q, VoltageModel.FIXED_REACTANCE)
_VARIABLE, _POSITIVE_SEQUENCE = 0, 1  # a load's status, and a circuit's model
_ROUNDING = 1e-8  # of an element's current
#: The link to a bus beside another has this many times the admittance of its loads.
_LINK_STIFFNESS, _LEAST_LOAD = 1e7, 1e-6


def is_delta(element: Any) -> bool:
    has_choice = not element.Name.lower().startswith(("vsource.", "isource.", "vccs."))
    return has_choice and text_of(element, "conn") in ("delta", "ll")


def legs_of(element: Any) -> list[Leg]:
    """The two nodes of each phase of a load, a generator or a source; none if it is open."""
    nodes, phases, in_delta = nodes_of(element), element.NumPhases, is_delta(element)
    if element.NumTerminals == 2:
        others = nodes[phases:]
    elif in_delta:
        others = [*nodes[1:], nodes[0]]
    else:
        others = phases * [nodes[-1] if len(nodes) > phases else (nodes[0][0], 0)]
    pairs = zip(nodes[: 0 if element.IsOpen(1, 0) else phases], others, strict=False)
    return [pair if pair[0][1] else pair[::-1] for pair in pairs if pair[0] != pair[1]]


def _incidence(nodes: Ints, one: Ints, other: Ints) -> Floats:
    """`(nodes, legs)`."""
    return 1.0 * (nodes[:, None] == one) - (nodes[:, None] == other)


class LoadReader:
    """`legs` are those of each element, which begin at a phase."""

    def __init__(
        self, engine: Engine, nodes: ScriptNodes, volts: dict[NodeName, complex],
        legs: dict[str, list[Leg]],
    ) -> None:  # fmt: skip
        self._engine, self._nodes, self._volts, self._legs = engine, nodes, volts, legs
        self._base, self._solution = nodes.base_volts, engine.circuit.Solution
        # A positive-sequence model reports the powers of three phases for its one.
        self.is_positive_sequence = engine.circuit.Settings.CktModel == _POSITIVE_SEQUENCE

    def _across(self, leg: Leg) -> complex:
        return self._volts[leg[0]] - self._volts.get(leg[1], 0)

    def _row(self, name: str, leg: Leg, volts: float | None = None) -> tuple[Any, ...]:
        """Its name and its nodes; then its rated voltage in pu, and its solved one by that."""
        node, other = self._nodes.of_leg(leg)
        volts = volts or self._base[node]
        return (name, node, other), (volts / self._base[node], abs(self._across(leg)) / volts)

    def load_rows(self, name: str) -> Iterator[tuple[Any, ...]]:
        load, element = (
            self._engine.select_in(self._engine.circuit.Loads, name),
            self._engine.select(name),
        )
        phases, model = element.NumPhases, load.Model
        power = 1e3 * complex(load.kW, load.kvar) / phases / BASE_VA
        factor = self._solution.LoadMult if load.Status == _VARIABLE else 1.0
        power = complex(factor * power.real, power.imag * (1 if model in FIXED_IN_Q else factor))
        volts = 1e3 * load.kV / (1 if load.IsDelta or phases == 1 else np.sqrt(3))
        limits = float(text_of(element, "vlowpu")), load.Vminpu, load.Vmaxpu
        shape = load.ZIPV if model == VoltageModel.ZIP else (load.CVRwatts, load.CVRvars, *[0] * 5)
        for leg in self._legs[name]:
            place, voltages = self._row(name, leg, volts)
            yield *place, power, False, *voltages, model, limits, tuple(shape)

    def _leg_powers(self, element: Any, legs: list[Leg]) -> Complexes:
        """As near to equal as its currents allow, which leave that around a delta open."""
        drawn: Complexes = as_complex(element.Powers) * 1e3 / BASE_VA
        drawn /= 3 if self.is_positive_sequence else 1
        is_wye = len(legs) == element.NumPhases > 1 and not legs[0][1][1]
        power = drawn[: len(legs)] if is_wye else np.full(len(legs), drawn.sum() / len(legs))
        across = np.array([self._across(leg) for leg in legs]) / BASE_VA
        if not across.all():
            return power
        conductors = np.array([self._nodes.index.get(name, GROUND) for name in nodes_of(element)])
        nodes = np.setdiff1d(conductors, GROUND)
        ends = np.array([[self._nodes.index.get(name, GROUND) for name in leg] for leg in legs]).T
        incidence, currents = (
            _incidence(nodes, *ends),
            (nodes[:, None] == conductors) @ as_complex(element.Currents),
        )
        left = currents - incidence @ np.conj(power / across)
        if np.abs(left).max() <= _ROUNDING * np.abs(currents).max():
            return power
        return power + across * np.conj(np.linalg.pinv(incidence) @ left)

    def generator_rows(self, name: str) -> Iterator[tuple[Any, ...]]:
        if legs := self._legs[name]:
            for leg, power in zip(
                legs, self._leg_powers(self._engine.select(name), legs), strict=True
            ):
                place, voltages = self._row(name, leg)
                yield *place, power, True, *voltages, *PLAIN_LOAD[7:]

    def source(self, name: str, first: int, loads: Loads) -> tuple[Primitive, Complexes]:
        """Its impedance, from inner nodes numbered from `first`, and its voltages in pu.

        The loads at its nodes become a part of it, as their impedances.
        """
        source = self._engine.select_in(self._engine.circuit.Vsources, name)
        element, index = self._engine.select(name), self._nodes.index
        fed, back = np.array(
            [[index.get(end, GROUND) for end in leg] for leg in self._legs[name]]
        ).T
        count, own = len(fed), loads[np.isin(loads.node, fed) | np.isin(loads.other, fed)]
        y = matrix_of(element)[:count, :count] * self._base[fed[0]] ** 2 / BASE_VA
        turn = {"n": -1, "z": 0}.get(text_of(element, "sequence")[:1], 1)
        angle = np.radians(source.AngleDeg - turn * 360 / count * np.arange(count))
        volts = 1e3 * source.BasekV * source.pu / (2 * np.sin(np.pi / count) if count > 1 else 1)
        more = np.setdiff1d([*back, *own.node, *own.other], [*fed, GROUND]).astype(int)
        nodes, wires = (
            np.concatenate([first + np.arange(count), fed, more]),
            np.arange(count + len(more)),
        )
        p, q = drawn_shares(own, own.usual[:, None])[..., 0]
        admittance = (p * own.power.real - 1j * q * own.power.imag) / (own.usual * own.rated) ** 2
        of_loads = _incidence(nodes, own.node, own.other)
        series = np.block([[y, -y], [-y, y]])
        if len(more):
            through = np.eye(len(nodes), count) - _incidence(nodes, fed, back)
            series = through @ y @ through.T
        ends = np.repeat([0, 1], [count, len(wires)]), np.append(wires[:count], wires), nodes
        primitive = Primitive(
            name, Device.SOURCE, *ends, series, of_loads * admittance @ of_loads.T
        )
        return primitive, volts / self._base[fed[0]] * np.exp(1j * angle)

    def links(self, loads: Loads) -> Iterator[Primitive]:
        """To each bus that stands beside another, for the loads that return another way."""
        for bus, nodes in self._nodes.links():
            size, wires = (
                np.abs(loads.power[np.isin(loads.node, nodes[1])]).sum(),
                np.arange(nodes.shape[1]),
            )
            y = np.kron([[1, -1], [-1, 1]], np.eye(len(wires))) * complex(
                _LINK_STIFFNESS * max(size, _LEAST_LOAD)
            )
            ends = np.repeat([0, 1], len(wires)), np.tile(wires, 2), nodes.ravel()
            yield Primitive(f"{LINK}.{bus}", Device.LINE, *ends, y, 0 * y)
