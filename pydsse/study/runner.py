"""Runs a study: every cell over every chunk, with its progress saved along the way."""

import time
from collections.abc import Callable, Sequence

from pydsse.arrays import Progress, State
from pydsse.estimation.methods import IDEAL, Method, find_method
from pydsse.settings.build import make_scene
from pydsse.study.cell import Cell
from pydsse.study.simulation import Simulation

_PAPERS_METHODS = ["ideal", "traditional", "proposed"]
_DENSE_METHODS = ["correlated", "tracking"]
_DENSE_BY_DEFAULT_BUSES = 40
_SAVE_EVERY_S = 5.0
_PLOTTED_S = 60.0


class Study:
    def __init__(self, simulation: Simulation, own_methods: Sequence[Method] = ()) -> None:
        self.simulation, self.settings = simulation, simulation.settings
        own = {method.name: method for method in own_methods}
        self.methods = [find_method(own.get(name, name)) for name in self._method_names()]
        self.cells = [cell for plan in range(len(self.settings.plan)) for cell in self._cells(plan)]
        self.synchronised = self._synchronised_cell()
        self.seconds = 0.0

    def _synchronised_cell(self) -> Cell:
        """For the paper's first plot: the traditional weights on readings that are all fresh."""
        first = self.cells[0]
        brief = {"duration_s": min(self.settings.duration_s, _PLOTTED_S), "faults": []}
        method = [find_method("traditional")]
        return Cell(
            first.instruments, first.scene, None, method, self.settings.model_copy(update=brief)
        )

    def _method_names(self) -> list[str]:
        if self.settings.method:
            return self.settings.method
        if self.simulation.network.size <= _DENSE_BY_DEFAULT_BUSES:
            return _PAPERS_METHODS + _DENSE_METHODS
        self.simulation.notes.append(
            f"Above {_DENSE_BY_DEFAULT_BUSES} buses the slower methods correlated and tracking "
            "run only when --method names them."
        )
        return _PAPERS_METHODS

    def _cells(self, plan: int) -> list[Cell]:
        instruments, settings = self.simulation.instruments[plan], self.settings
        if settings.plan[plan] == "sparse":
            settings = settings.model_copy(update={"pseudo": True})
        network, meters = self.simulation.network, instruments.plan.meters
        scene = make_scene(network, meters, instruments.sigma, settings, settings.score_flows)
        scene.require_observable()
        held = [method for method in self.methods if method is not IDEAL]
        cells = [
            Cell(instruments, scene, period, held, settings)
            for period in (settings.scada_period_s if held else ())
        ]
        if IDEAL in self.methods:
            cells.append(Cell(instruments, scene, None, [IDEAL], settings))
        return cells

    def _parts(self) -> dict[str, tuple[object, str]]:
        parts = [(self, "seconds"), (self.simulation, "progress"), (self.simulation.truth, "state")]
        parts += [part for cell in (*self.cells, self.synchronised) for part in cell.parts()]
        return {str(number): part for number, part in enumerate(parts)}

    def snapshot(self) -> State:
        return {key: getattr(*part) for key, part in self._parts().items()}

    def restore(self, saved: State) -> None:
        for key, (owner, attribute) in self._parts().items():
            setattr(owner, attribute, saved[key])

    def run(self, progress: Progress | None, save: Callable[[State], None] | None) -> None:
        """A cell depends only on its own past, so the number of threads changes no result."""
        simulation = self.simulation
        plan_of = {id(each): number for number, each in enumerate(simulation.instruments)}
        clock = saved = time.perf_counter()
        with simulation.workers() as pool:
            for samples in simulation.chunks(pool):
                work = [
                    pool.submit(cell.advance, samples[plan_of[id(cell.instruments)]])
                    for cell in (*self.cells, self.synchronised)
                ]
                for future in work:
                    future.result()
                now = time.perf_counter()
                self.seconds, clock = self.seconds + now - clock, now
                done = simulation.progress["tick"]
                if save and (now - saved > _SAVE_EVERY_S or done == simulation.ticks):
                    save(self.snapshot())
                    saved = now
                if progress:
                    progress(done, simulation.ticks)
