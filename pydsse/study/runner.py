"""Runs a study: every scenario over every chunk, with its progress saved along the way."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pydsse.arrays import Progress
from pydsse.io.output.states import Tree, restored
from pydsse.methods import DENSE_METHODS, PAPERS_METHODS, Method, find_method
from pydsse.settings.build import make_model
from pydsse.study.scenario import Saved, Scenario
from pydsse.study.simulation import Simulation

_DENSE_BY_DEFAULT_BUSES = 40
_SAVE_EVERY_S = 5.0
_PLOTTED_S = 60.0


class Study:
    def __init__(self, simulation: Simulation, own_methods: Sequence[Method] = ()) -> None:
        self.simulation, self.settings = simulation, simulation.settings
        own = {method.name: method for method in own_methods}
        self.methods = [find_method(own.get(name, name)) for name in self._method_names()]
        self.scenarios = [
            scenario
            for plan in range(len(self.settings.plan))
            for scenario in self._scenarios(plan)
        ]
        self.synchronised = self._synchronised_scenario()
        self.seconds = 0.0

    def _synchronised_scenario(self) -> Scenario:
        """For the paper's first plot: the traditional weights on fresh measurements."""
        first = self.scenarios[0]
        brief = {"duration_s": min(self.settings.duration_s, _PLOTTED_S), "faults": []}
        method = [find_method("traditional")]
        return Scenario(
            first.instruments, first.model, None, method, self.settings.model_copy(update=brief)
        )

    def _method_names(self) -> list[str]:
        if self.settings.method:
            return self.settings.method
        if self.simulation.network.shown <= _DENSE_BY_DEFAULT_BUSES:
            return PAPERS_METHODS + DENSE_METHODS
        self.simulation.notes.append(
            f"Above {_DENSE_BY_DEFAULT_BUSES} nodes the slower methods "
            f"{' and '.join(DENSE_METHODS)} run only when --method names them."
        )
        return PAPERS_METHODS

    def _scenarios(self, plan: int) -> list[Scenario]:
        instruments, settings = self.simulation.instruments[plan], self.settings
        if settings.plan[plan] == "sparse":
            settings = settings.model_copy(update={"pseudo": True})
        network, meters = self.simulation.network, instruments.plan.meters
        model = make_model(network, meters, instruments.sigma, settings, settings.score_flows)
        model.require_observable()
        fresh = [method for method in self.methods if method.capabilities.needs_fresh]
        held = [method for method in self.methods if method not in fresh]
        scenarios = [
            Scenario(instruments, model, period, held, settings)
            for period in (settings.scada_period_s if held else ())
        ]
        if fresh:
            scenarios.append(Scenario(instruments, model, None, fresh, settings))
        return scenarios

    def _saved(self) -> dict[str, Saved]:
        simulation = self.simulation
        parts: list[Saved] = [
            (self, "seconds"),
            (simulation, "position"),
            (simulation.truth, "tally"),
        ]
        parts += [part for each in (*self.scenarios, self.synchronised) for part in each.saved()]
        return {str(number): part for number, part in enumerate(parts)}

    def restore(self, saved: Tree) -> None:
        for key, (owner, attribute) in self._saved().items():
            setattr(owner, attribute, restored(getattr(owner, attribute), saved.get(key)))

    def run(
        self, progress: Progress | None, save: Callable[[Mapping[str, Any]], None] | None
    ) -> None:
        """A scenario depends only on its own past, so the number of threads changes no result."""
        simulation = self.simulation
        plan_of = {id(each): number for number, each in enumerate(simulation.instruments)}
        clock = saved = time.perf_counter()
        with simulation.workers() as pool:
            for samples in simulation.chunks(pool):
                work = [
                    pool.submit(scenario.advance, samples[plan_of[id(scenario.instruments)]])
                    for scenario in (*self.scenarios, self.synchronised)
                ]
                for future in work:
                    future.result()
                now = time.perf_counter()
                self.seconds, clock = self.seconds + now - clock, now
                done = simulation.position.tick
                if save and (now - saved > _SAVE_EVERY_S or done == simulation.ticks):
                    save({key: getattr(*part) for key, part in self._saved().items()})
                    saved = now
                if progress:
                    progress(done, simulation.ticks)
