"""True voltages at every tick, from MATPOWER or OpenDSS, with our own checked against them."""

import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.errors import (
    ComputationError,
    DivergedError,
    InputError,
    OctaveMissingError,
    PydsseWarning,
)
from pydsse.faults.kind import Faults
from pydsse.faults.mending import Mended
from pydsse.grid.case import Case
from pydsse.grid.network import Network
from pydsse.grid.powerflow import completed, solve_power_flow, solve_power_flows
from pydsse.matpower.locate import find_matpower, find_octave
from pydsse.matpower.solver import TickSolver
from pydsse.metering.meters import NO_METERS
from pydsse.opendss.solver import ScriptSolver
from pydsse.opendss.thread import serves_any_thread
from pydsse.settings.schema import StudySettings
from pydsse.study.incidents import stages
from pydsse.study.world import Demand, World

MOST_DEVIATION_PU = {"MATPOWER": 1e-7, "OpenDSS": 1e-5}
_MOST_NAMED = 1_000
_BINS = 200


def reference_of(case: Case) -> str:
    """The program whose power flow is the truth for a case."""
    return "OpenDSS" if case.is_opendss else "MATPOWER"


def choose_engine(wanted: str, case: Case) -> tuple[str, list[str]]:
    """The engine to use, and what to tell the user about it."""
    reference = reference_of(case)
    unchecked = f"The truth is pydsse's own power flow, not checked against {reference}."
    if wanted == "python":
        return wanted, [unchecked]
    if wanted != "auto" and (wanted == "opendss") != (reference == "OpenDSS"):
        raise InputError(
            f"truth: {wanted} cannot solve {case.name}, which is a case of {reference}. Choose "
            "auto or python."
        )
    if reference == "OpenDSS":
        return "opendss", []
    try:
        find_octave()
        find_matpower()
    except OctaveMissingError as error:
        if wanted != "auto":
            raise
        warnings.warn(f"{unchecked} {error}", PydsseWarning, stacklevel=2)
        return "python", [f"{unchecked} {error}"]
    return ("matpower" if wanted == "auto" else wanted), []


@dataclass(frozen=True, eq=False)
class Solved:
    span: range
    voltage: Complexes  # NaN at a tick that did not converge
    deviation: Floats  # of our power flow from the reference's, at each tick
    seconds: float


@dataclass(frozen=True, eq=False)
class TruthTally:
    deviation: Floats  # the largest in each stretch of time
    failed: int  # ticks without a power flow
    named: Ints  # the first of them
    seconds: float
    versions: dict[str, str]


class Truth:
    """`solve` may be free to run on any thread. `record` keeps the tally, on the caller's."""

    def __init__(self, world: World, engine: str, settings: StudySettings) -> None:
        self._world, self.engine = world, engine
        self.reference = reference_of(world.network.case)
        self._limit = MOST_DEVIATION_PU[self.reference]
        self.solver: TickSolver | ScriptSolver = ScriptSolver()
        if self.reference == "MATPOWER":
            self.solver = TickSolver(engine == "matpower", settings.octave_timeout_s)
        self.runs_on_any_thread = engine != "opendss" or serves_any_thread()
        self._mended = lru_cache(maxsize=2)(partial(Mended, world.network, NO_METERS))
        self._ticks = settings.n_ticks
        deviation = np.zeros(min(_BINS, self._ticks))
        self.tally = TruthTally(deviation, 0, np.zeros(0, dtype=int), 0.0, {})

    def _by_reference(
        self, network: Network, load: Complexes, scale: Floats, ours: Complexes
    ) -> tuple[Complexes, Floats]:
        """The reference's voltages, and their distance from ours.

        A load whose power steps at `vminpu` can leave two solutions. Then ours is the one that
        Newton's method reaches from the reference's.
        """
        solved = self.solver.solve(network, load, scale)
        voltage = completed(network, solved, ours)
        if self.reference == "OpenDSS":
            for tick in np.flatnonzero(np.abs(ours - voltage).max(axis=1) > self._limit):
                with suppress(DivergedError):
                    ours[tick] = solve_power_flow(network, load[tick], voltage[tick])
            voltage = completed(network, solved, ours)
        gap = np.nan_to_num(np.abs(ours - voltage).max(axis=1), nan=np.inf)
        return voltage, np.where(np.isnan(solved[:, 0]), 0, gap)

    def _stage(self, faults: Faults, demand: Demand, rows: slice) -> tuple[Complexes, Floats]:
        """The voltages while the network has these faults, and how far our own are from them."""
        world, scale = self._world, demand.source_scale[rows]
        mended, near, load = self._mended(faults), world.voltage, demand.load[rows]
        if faults:
            near = solve_power_flow(mended.network, mended.loads(world.mean_load))
            load = mended.loads(load)
        voltage = solve_power_flows(mended.network, near, load, scale)
        gap: Floats = np.zeros(len(voltage))
        if self.engine != "python":
            voltage, gap = self._by_reference(mended.network, load, scale, voltage)
        has_failed = np.isnan(voltage[:, 0])
        voltage = mended.at_nodes(voltage)
        voltage[has_failed] = np.nan
        return voltage, gap

    def solve(self, demand: Demand) -> Solved:
        began, parts = time.perf_counter(), stages(self._world.incidents, demand.span)
        solved = [self._stage(faults, demand, rows) for rows, faults in parts]
        voltage, gap = map(np.concatenate, zip(*solved, strict=True))
        if gap.max() > self._limit:
            raise ComputationError(
                f"At tick {demand.span[gap.argmax()]} pydsse's power flow differs from "
                f"{self.reference}'s by {gap.max():.1e} pu; the limit is {self._limit:g}. Run "
                "`pydsse validate` on the case, and lower load_sd if the network is near collapse."
            )
        return Solved(demand.span, voltage, gap, time.perf_counter() - began)

    def record(self, solved: Solved) -> None:
        failed = solved.span.start + np.flatnonzero(np.isnan(solved.voltage[:, 0]))
        deviation = self.tally.deviation
        bins = np.array(solved.span) * len(deviation) // self._ticks
        np.maximum.at(deviation, bins, solved.deviation)
        self.tally = TruthTally(
            deviation=deviation,
            failed=self.tally.failed + len(failed),
            named=np.append(self.tally.named, failed)[:_MOST_NAMED],
            seconds=self.tally.seconds + solved.seconds,
            versions=self.solver.versions,
        )
