"""OpenDSS's power flow, for one case or for the ticks of a study."""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.errors import ComputationError
from pydsse.grid.circuit import GROUND, Circuit, Device, Loads
from pydsse.grid.conductors import element_of_entries, supplied_nodes
from pydsse.grid.dependence import VoltageModel
from pydsse.grid.network import Network
from pydsse.grid.powerflow import ReferenceFlow
from pydsse.opendss.edits import Editor, new_load
from pydsse.opendss.elements import BASE_VA, open_conductors
from pydsse.opendss.engine import Engine, as_complex, class_of
from pydsse.opendss.loads import GENERATORS
from pydsse.opendss.stand_ins import plain_engine
from pydsse.opendss.thread import on_own_thread

_CONSTANT_POWER = "model=1 vlowpu=0.01 vminpu=0.02 vmaxpu=100"
_ROUNDING, _TINY = 1e-14, 1e-6 + 0j  # pu
_TICK_TOLERANCE = 1e-9  # the tighter one of the first solution may have been reached by chance


def _circuit(network: Network) -> Circuit:
    assert network.case.circuit
    return network.case.circuit


def _opened(circuit: Circuit) -> Engine:
    engine = plain_engine(Path(circuit.script))
    engine.run(*Editor(engine, circuit).commands())
    return engine


def _compared_nodes(engine: Engine, network: Network) -> tuple[Ints, Floats]:
    """Where OpenDSS has each node that is compared, and its base voltage."""
    order = {name.lower(): at for at, name in enumerate(engine.circuit.AllNodeNames)}
    circuit, nodes = _circuit(network), network.bus_rows[: network.compared]
    volts = 1e3 / np.sqrt(3) * circuit.buses.base_kv[circuit.nodes.bus[nodes]]
    return np.array([order[name] for name in circuit.script_nodes(nodes)]), volts


@on_own_thread
def run_script(network: Network) -> ReferenceFlow:
    """Its flows are those of the lines that are closed on all wires."""
    engine = _opened(_circuit(network))
    converged, flows = engine.tighten(), {}
    for name in dict.fromkeys(network.branch_label[network.closed]):
        if class_of(name) == "line" and not open_conductors(line := engine.select(name)).any():
            va = as_complex(line.Voltages) * as_complex(line.Currents).conj()
            flows[name] = va.reshape(2, -1).sum(axis=1) / BASE_VA
    order, base = _compared_nodes(engine, network)
    return ReferenceFlow(converged, engine.volts[order] / base, flows)


def _model_of(loads: Loads, row: int) -> str:
    shape, limits = loads.shape[row].tolist(), loads.limits[row].tolist()
    own = f"cvrwatts={shape[0]!r} cvrvars={shape[1]!r}"
    own = f"zipv={shape!r}" if loads.model[row] == VoltageModel.ZIP else own
    return "model={} vlowpu={!r} vminpu={!r} vmaxpu={!r} {}".format(loads.model[row], *limits, own)


class _Feeder:
    """The circuit with a load of one phase in place of each phase of its loads.

    `spare` are further ports, which get a load of constant power.
    """

    def __init__(self, network: Network, spare: tuple[int, ...]) -> None:
        self._network, self._spare, circuit = network, list(spare), _circuit(network)
        self.engine = engine = _opened(circuit)
        for name in engine.elements:
            if class_of(name) in ("load", *GENERATORS):
                engine.select(name).Enabled = False
        self._first = engine.circuit.Loads.Count + 1
        engine.run(*self._new_loads())
        engine.tighten()
        solution = engine.circuit.Solution
        solution.Tolerance = max(solution.Tolerance, _TICK_TOLERANCE)
        self._order, self._base = _compared_nodes(engine, network)
        self._set_points = []  # the name of each source, its pu, and one of its inner nodes
        for element in np.flatnonzero(circuit.elements.device == Device.SOURCE):
            name, inner = (
                circuit.elements.name[element],
                circuit.ends.node[circuit.ends.element == element][0],
            )
            pu = engine.select_in(engine.circuit.Vsources, name).pu
            self._set_points.append(
                (name, pu, network.source_of[network.bus_rows[network.ref] == inner].item())
            )

    def _new_loads(self) -> Iterator[str]:
        """Those that drift come first, then the spare ones, and then those that stay."""
        network, circuit = self._network, _circuit(self._network)
        assert network.dependence
        is_live = supplied_nodes(circuit)[circuit.loads.node]
        own, generators = network.dependence.loads, circuit.loads[circuit.loads.generates & is_live]
        rows: list[tuple[Any, ...]]
        rows = [(*each, _model_of(own, n)) for n, each in enumerate(_described(own))]
        ends = np.append(network.bus_rows, -1)[np.array([network.port_start, network.port_return])]
        rows += [(*ends[:, port], 1.0, _TINY, _CONSTANT_POWER) for port in self._spare]
        rows += [(*each, _CONSTANT_POWER) for each in _described(generators)]
        rows += [(*each, "model=2") for each in _at_sources(circuit)]
        # Without any load, a part that has no supply could leave OpenDSS's matrix singular.
        dead = np.unique(circuit.loads.node[~is_live]).tolist()
        rows += [(node, GROUND, 1.0, _TINY, "model=2") for node in dead]
        for number, (node, other, rated, power, model) in enumerate(rows):
            yield f"{new_load(circuit, f'pydsse_{number}', node, other, rated, power)} {model}"

    def _start_afresh(self) -> None:
        self.engine.run("set mode=snap controlmode=off")
        self.engine.circuit.Solution.BuildYMatrix(2, False)

    def solve(self, loads: Complexes, source_scale: Floats) -> Complexes:
        dependence, dss = self._network.dependence, self.engine.circuit
        assert dependence
        port, weights, unloaded = dependence.port, dependence.weight, dependence.is_unloaded
        kw, kvar = (
            BASE_VA / 1e3 * np.hstack([part[:, port] * weight, (part * free)[:, self._spare]])
            for part, weight, free in zip((loads.real, loads.imag), weights, unloaded, strict=True)
        )
        voltage = np.full((len(loads), len(self._order)), np.nan, dtype=complex)
        own, sources, solution = dss.Loads, dss.Vsources, dss.Solution
        self._start_afresh()  # so that a chunk's result does not depend on which came before it
        for tick, scales in enumerate(source_scale):
            of_loads = zip(kw[tick].tolist(), kvar[tick].tolist(), strict=True)
            for number, powers in enumerate(of_loads, self._first):
                own.idx = number
                own.kW, own.kvar = powers
            if tick == 0 or (scales != source_scale[tick - 1]).any():
                for name, pu, source in self._set_points:
                    self.engine.select_in(sources, name).pu = pu * scales[source]
            solution.Solve()
            if not solution.Converged:  # it may only have been slow
                solution.Solve()
            if solution.Converged:
                voltage[tick] = self.engine.volts[self._order] / self._base
            else:
                self._start_afresh()
        return voltage


def _described(loads: Loads) -> Iterator[tuple[int, int, float, complex]]:
    columns = loads.node, loads.other, loads.rated, loads.power
    return zip(*(column.tolist() for column in columns), strict=True)


def _at_sources(circuit: Circuit) -> Iterator[tuple[int, int, float, complex]]:
    """As `_described`: the impedances that the loads at a source's nodes have become."""
    entries, node = circuit.entries, circuit.ends.node
    is_source = circuit.elements.device[element_of_entries(circuit)] == Device.SOURCE
    own = entries[is_source & (entries.charging != 0)]
    for one, other, y in zip(node[own.row], node[own.column], own.charging, strict=True):
        if one < other:
            yield one, other, 1.0, -y.conjugate()
    for end in np.unique(own.row):
        if abs(y := own.charging[own.row == end].sum()) > _ROUNDING:
            yield node[end], GROUND, 1.0, y.conjugate()


class ScriptSolver:
    """Solves chunks of ticks, one at a time."""

    restarts = 0

    def __init__(self) -> None:
        self._feeder = lru_cache(maxsize=2)(_Feeder)
        self.versions: dict[str, str] = {}

    @on_own_thread
    def solve(self, network: Network, loads: Complexes, source_scale: Floats) -> Complexes:
        """As `solve_power_flows`, to ground and for the nodes that are compared."""
        assert network.dependence
        is_given = np.array([loads.real.any(axis=0), loads.imag.any(axis=0)])
        spare = np.flatnonzero((is_given & network.dependence.is_unloaded).any(axis=0))
        feeder = self._feeder(network, tuple(spare.tolist()))
        self.versions = {"dss-python": feeder.engine.version}
        try:
            return feeder.solve(loads, source_scale)
        except feeder.engine.error as error:
            raise ComputationError(f"OpenDSS failed on {network.case.name}: {error}") from None

    def close(self) -> None:
        self._feeder.cache_clear()
