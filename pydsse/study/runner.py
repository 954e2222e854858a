"""Runs a study: every scenario over every chunk, with its progress saved along the way."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pydsse.arrays import Progress
from pydsse.io.output.states import Tree, restored
from pydsse.metering.meters import NO_METERS, sending_flows
from pydsse.metering.plans import NIGHTLY
from pydsse.methods import DENSE_METHODS, PAPERS_METHODS, Method, find_method
from pydsse.settings.build import make_model
from pydsse.study.instruments import Instruments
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
        self.scenarios: list[Scenario] = []
        for name, instruments in zip(self.settings.plan, simulation.instruments, strict=True):
            self.scenarios += self._scenarios(name, instruments)
        self.synchronised = self._synchronised_scenario()
        self.seconds = 0.0

    def _synchronised_scenario(self) -> Scenario:
        """For the paper's first plot: the traditional weights on fresh measurements."""
        first, method = self.scenarios[0], find_method("traditional")
        plotted_s = max(_PLOTTED_S, _PLOTTED_S * (self.settings.step_s or 0))
        brief = {"duration_s": min(self.settings.duration_s, plotted_s), "score_after_s": 0.0}
        settings = self.settings.model_copy(update=brief | {"faults": []})
        return Scenario(first.instruments, first.model, None, [method], settings)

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

    def _scenarios(self, plan: str, instruments: Instruments) -> list[Scenario]:
        settings = self.settings
        if plan in ("sparse", NIGHTLY):
            settings = settings.model_copy(update={"pseudo": True})
        network, meters = self.simulation.network, instruments.plan.meters
        # With impedances of its own, a method's flows do not follow from its voltages alone.
        has_flows = settings.score_flows or settings.usual_impedance_sd > 0
        flows = sending_flows(network) if has_flows else NO_METERS
        model = make_model(network, meters, instruments.sigma, settings, flows)
        model.require_observable()
        fresh = [method for method in self.methods if method.capabilities.needs_fresh]
        held = [method for method in self.methods if method not in fresh]
        periods = settings.scada_period_s if held else []
        scenarios = [Scenario(instruments, model, period, held, settings) for period in periods]
        if fresh:
            scenarios.append(Scenario(instruments, model, None, fresh, settings))
        return scenarios

    def _saved(self) -> dict[str, Saved]:
        truth = self.simulation.truth
        parts: list[Saved] = [(self, "seconds"), (self.simulation, "position"), (truth, "tally")]
        parts += [part for each in (*self.scenarios, self.synchronised) for part in each.saved()]
        return {str(number): part for number, part in enumerate(parts)}

    def restore(self, saved: Tree) -> None:
        for key, (owner, attribute) in self._saved().items():
            own = restored(getattr(owner, attribute), saved.get(key), saved["version"])
            setattr(owner, attribute, own)

    def run(
        self, progress: Progress | None, save: Callable[[Mapping[str, Any]], None] | None
    ) -> None:
        """A scenario depends only on its own past, so the number of threads changes no result."""
        simulation = self.simulation
        clock = saved = time.perf_counter()
        with simulation.workers() as pool:
            for samples in simulation.chunks(pool):
                sampled = dict(zip(simulation.instruments, samples, strict=True))
                work = [
                    pool.submit(scenario.advance, sampled[scenario.instruments])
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
