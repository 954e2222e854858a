"""OpenDSS's power flow, for one case or for the ticks of a study."""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.errors import ComputationError
from pydsse.grid.circuit import Circuit, Loads
from pydsse.grid.dependence import VoltageModel
from pydsse.grid.network import Network
from pydsse.grid.powerflow import ReferenceFlow
from pydsse.opendss.cases import BASE_VA, class_of
from pydsse.opendss.edits import Editor, new_load
from pydsse.opendss.engine import Engine
from pydsse.opendss.thread import on_own_thread

_CONSTANT_POWER = "model=1 vlowpu=0.01 vminpu=0.02 vmaxpu=100"
_TICK_TOLERANCE = 1e-9  # the tighter one of the first solution may have been reached by chance


def _circuit(network: Network) -> Circuit:
    assert network.case.circuit
    return network.case.circuit


def _opened(circuit: Circuit) -> Engine:
    engine = Engine(Path(circuit.script))
    engine.run(*Editor(engine, circuit).commands())
    return engine


def _shown_nodes(engine: Engine, network: Network) -> tuple[Ints, Floats]:
    """Where OpenDSS has each shown node, and its base voltage."""
    order = {name.lower(): at for at, name in enumerate(engine.circuit.AllNodeNames)}
    names = _circuit(network).node_names(network.bus_rows[: network.shown])
    volts = 1e3 / np.sqrt(3) * network.base_kv[: network.shown]
    return np.array([order[name] for name in names]), volts


@on_own_thread
def run_script(network: Network) -> ReferenceFlow:
    """Its flows are those of the lines."""
    engine = _opened(_circuit(network))
    converged, flows = engine.tighten(), {}
    for name in dict.fromkeys(network.branch_label[network.closed]):
        if class_of(name) == "line":
            kva = np.asarray(engine.select(name).Powers, dtype=float).view(complex)
            flows[name] = 1e3 / BASE_VA * kva.reshape(2, -1).sum(axis=1)
    order, base = _shown_nodes(engine, network)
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
        engine.run(*(f"disable {name}" for name in dict.fromkeys(circuit.loads.name) if name))
        self._first = engine.circuit.Loads.Count + 1
        engine.run(*self._new_loads())
        engine.tighten()
        solution = engine.circuit.Solution
        solution.Tolerance = max(solution.Tolerance, _TICK_TOLERANCE)
        self._order, self._base = _shown_nodes(engine, network)
        sources, self._set_points = engine.circuit.Vsources, {}
        for source in np.unique(network.source_of):
            node = network.bus_rows[network.ref[network.source_of == source][0]]
            element = circuit.ends.element[circuit.ends.node == node][0]
            sources.Name = name = circuit.elements.name[element].partition(".")[2]
            self._set_points[name] = sources.pu

    def _new_loads(self) -> Iterator[str]:
        """Those that drift come first, then the spare ones, and last the generators."""
        network, circuit = self._network, _circuit(self._network)
        assert network.dependence
        own, generators = network.dependence.loads, circuit.loads[circuit.loads.generates]
        rows = [(*each, _model_of(own, n)) for n, each in enumerate(_described(own))]
        ends = np.append(network.bus_rows, -1)[np.array([network.port_start, network.port_end])]
        rows += [(*ends[:, port], 1.0, 1e-6 + 0j, _CONSTANT_POWER) for port in self._spare]
        rows += [(*each, _CONSTANT_POWER) for each in _described(generators)]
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
                for (name, pu), scale in zip(self._set_points.items(), scales, strict=True):
                    sources.Name, sources.pu = name, pu * scale
            solution.Solve()
            if solution.Converged:
                voltage[tick] = self.engine.volts[self._order] / self._base
            else:
                self._start_afresh()
        return voltage


def _described(loads: Loads) -> Iterator[tuple[int, int, float, complex]]:
    columns = loads.node, loads.other, loads.rated, loads.power
    return zip(*(column.tolist() for column in columns), strict=True)


class ScriptSolver:
    """Solves chunks of ticks, one at a time."""

    restarts = 0

    def __init__(self) -> None:
        self._feeder = lru_cache(maxsize=2)(_Feeder)
        self.versions: dict[str, str] = {}

    @on_own_thread
    def solve(self, network: Network, loads: Complexes, source_scale: Floats) -> Complexes:
        """As `solve_power_flows`, for the shown nodes."""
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
