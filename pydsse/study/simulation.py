"""The physical side of a study, a chunk at a time: loads, truth and what the meters read."""

import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from pydsse.arrays import Floats, Ints
from pydsse.errors import InputError, listing, suggestion
from pydsse.grid.build import build_network
from pydsse.grid.case import Case
from pydsse.grid.network import Network
from pydsse.grid.powerflow import solve_power_flow
from pydsse.io.meters.plans import read_plan
from pydsse.metering.meters import PMU
from pydsse.metering.placement import Placement
from pydsse.metering.plans import NIGHTLY, PLANS, Plan, nightly
from pydsse.settings.schema import StudySettings
from pydsse.study.instruments import Instruments, Sampled
from pydsse.study.truth import Solved, Truth, choose_engine
from pydsse.study.world import Demand, LoadFunction, World
from pydsse.workers.local import available_cores

_CHUNK_TICKS = 1_200
_CHUNK_READINGS = 1_000_000  # ticks × meters, which bounds the memory of a chunk
_RUNPF_TICKS = 60


def file_plan(name: str, network: Network) -> Plan:
    if os.path.splitext(name)[1]:  # noqa: PTH122
        return read_plan(name, network)
    raise InputError(
        f"Unknown plan '{name}'.{suggestion(name, [*PLANS, NIGHTLY])} "
        f"Choose from {listing([*PLANS, NIGHTLY])}, or give the path of a plan file."
    )


class Bookmark(NamedTuple):
    """How far a simulation has got."""

    tick: int
    deviation: Floats | None  # the last of the loads' Ornstein-Uhlenbeck paths


class Simulation:
    def __init__(
        self, case: Case, settings: StudySettings, load_function: LoadFunction | None = None
    ) -> None:
        self.settings, self.network = settings, build_network(case)
        self.notes = list(case.notes)
        self.ticks = settings.n_ticks
        self.jobs = settings.jobs or min(available_cores(), 8)
        plans = [self._plan(name) for name in settings.plan]
        if len({plan.name for plan in plans}) < len(plans):
            raise InputError("plan: two plans have the same name. Rename one of the files.")
        self.world = World(self.network, settings, load_function)
        self.instruments = [Instruments(self.network, self.world, plan, settings) for plan in plans]
        engine, notes = choose_engine(settings.truth, case)
        self.truth = Truth(self.world, engine, settings)
        self.notes += [*notes, *self.world.notes]
        self.notes += [f"Plan {plan.name}: {note}" for plan in plans for note in plan.notes]
        self.position = Bookmark(0, None)

    @cached_property
    def pmus(self) -> Ints:
        placement = Placement(self.network)
        placement.run()
        self.notes += placement.caveats
        return placement.nodes

    def pmus_in_use(self) -> Ints:
        """The μPMU buses of the first plan."""
        plan = self.instruments[0].plan
        if self.settings.plan[0] in ("full", "reduced", "phasor"):
            return self.pmus  # one at a zero-injection bus may have no reading to show for it
        return np.unique(plan.meters.node[plan.meters.source == PMU])

    def _plan(self, name: str) -> Plan:
        if name == NIGHTLY:
            return nightly(self.network, solve_power_flow(self.network))
        if name in PLANS:
            return Plan(name, PLANS[name](self.network, self.pmus), bus_of=self.network.bus_of)
        return file_plan(name, self.network)

    def _spans(self) -> Iterator[range]:
        meters = max(len(each.sigma) for each in self.instruments)
        usual = _RUNPF_TICKS if self.truth.engine == "runpf" else _CHUNK_TICKS
        size = max(16, min(usual, _CHUNK_READINGS // meters))
        if self.settings.chunk_s:
            size = max(1, int(self.settings.ticks.of(self.settings.chunk_s)))
        for first in range(self.position.tick, self.ticks, size):
            yield range(first, min(first + size, self.ticks))

    def _sample(self, demand: Demand, solved: Solved | None) -> list[Sampled]:
        solved = solved or self.truth.solve(demand)
        return [each.sample(solved) for each in self.instruments]

    @contextmanager
    def workers(self) -> Iterator[ThreadPoolExecutor]:
        """Threads will do: Octave is a process of its own, and the kernels release the GIL."""
        pool = ThreadPoolExecutor(self.jobs, thread_name_prefix="pydsse")
        with threadpool_limits(1):
            try:
                yield pool
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
                self.truth.solver.close()
                pool.shutdown()

    def chunks(self, pool: ThreadPoolExecutor) -> Iterator[list[Sampled]]:
        """Each plan's samples for one span after another, solved ahead on the pool."""
        self.world.deviation = self.position.deviation
        ahead: deque[tuple[Future[list[Sampled]], Floats | None]] = deque()
        spans = self._spans()
        while True:
            while len(ahead) <= self.jobs and (span := next(spans, None)):
                demand = self.world.demand(span)
                solved = None if self.truth.runs_on_any_thread else self.truth.solve(demand)
                ahead.append((pool.submit(self._sample, demand, solved), self.world.deviation))
            if not ahead:
                return
            future, deviation = ahead.popleft()
            samples = future.result()
            self.truth.record(samples[0].truth)
            self.position = Bookmark(samples[0].truth.span.stop, deviation)
            yield samples
