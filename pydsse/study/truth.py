"""True voltages at every tick, from MATPOWER, with our own power flow checked against them."""

import time
import warnings
from dataclasses import dataclass

import numpy as np

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.errors import ComputationError, OctaveMissingError, PydsseWarning
from pydsse.events.faults import Faults
from pydsse.events.mending import Mended
from pydsse.grid.powerflow import solve_power_flow, solve_power_flows
from pydsse.matpower.locate import find_matpower, find_octave
from pydsse.matpower.solver import TickSolver
from pydsse.metering.meters import NO_METERS
from pydsse.metering.schedule import ticks
from pydsse.settings.schema import StudySettings
from pydsse.study.incidents import stages
from pydsse.study.world import Demand, World

MOST_DEVIATION_PU = 1e-7
_MOST_NAMED = 1_000
_BINS = 200


def choose_engine(wanted: str) -> tuple[str, list[str]]:
    """The engine to use, and what to tell the user about it."""
    unchecked = "The truth is pydsse's own power flow, not checked against MATPOWER."
    if wanted == "python":
        return wanted, [unchecked]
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
    deviation: Floats  # of our power flow from MATPOWER's, at each tick
    seconds: float


@dataclass(frozen=True, eq=False)
class TruthTally:
    deviation: Floats  # the largest in each stretch of time
    failed: int  # ticks without a power flow
    named: Ints  # the first of them
    seconds: float
    versions: dict[str, str]


class Truth:
    """`solve` may run on any thread; `record` keeps the tally and belongs to the caller's."""

    def __init__(self, world: World, engine: str, settings: StudySettings) -> None:
        self._world, self.engine = world, engine
        self.matpower = TickSolver(engine == "matpower", settings.octave_timeout_s)
        self._ticks = max(1, int(ticks(settings.duration_s)))
        deviation = np.zeros(min(_BINS, self._ticks))
        self.tally = TruthTally(deviation, 0, np.zeros(0, dtype=int), 0.0, {})

    def _stage(self, faults: Faults, demand: Demand, rows: slice) -> tuple[Complexes, Floats]:
        """The voltages while the network has these faults, and how far our own are from them."""
        world, scale = self._world, demand.source_scale[rows]
        mended, near, load = (
            Mended(world.network, NO_METERS, faults),
            world.voltage,
            demand.load[rows],
        )
        if faults:
            near = solve_power_flow(mended.network, world.mean_load[mended.nodes])
            load = load[:, mended.nodes]
        voltage = ours = solve_power_flows(mended.network, near, load, scale)
        gap = np.zeros(len(ours))
        if self.engine != "python":
            voltage = self.matpower.solve(mended.network, load, scale)
            gap = np.nan_to_num(np.abs(ours - voltage).max(axis=1), nan=np.inf)
        has_failed = np.isnan(voltage[:, 0])
        voltage = mended.at_nodes(voltage)
        voltage[has_failed], gap[has_failed] = np.nan, 0
        return voltage, gap

    def solve(self, demand: Demand) -> Solved:
        began, parts = time.perf_counter(), stages(self._world.incidents, demand.span)
        solved = [self._stage(faults, demand, rows) for rows, faults in parts]
        voltage, gap = map(np.concatenate, zip(*solved, strict=True))
        if gap.max() > MOST_DEVIATION_PU:
            raise ComputationError(
                f"At tick {demand.span[gap.argmax()]} pydsse's power flow differs from MATPOWER's "
                f"by {gap.max():.1e} pu; the limit is {MOST_DEVIATION_PU:g}. Run `pydsse validate` "
                "on the case, and lower load_sd if the network is near collapse."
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
            versions=self.matpower.versions,
        )
