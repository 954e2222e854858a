"""`simulate`: a data set of readings, with the truth behind it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pydsse.api.streams import Streams
from pydsse.api.study import read_study
from pydsse.arrays import Floats, Progress
from pydsse.errors import ComputationError, InputError
from pydsse.grid.case import is_repeated
from pydsse.grid.network import Network
from pydsse.io.cases.loading import CaseLike
from pydsse.io.meters.columns import meter_table, node_columns, voltage_columns, with_bus_names
from pydsse.io.output.files import RUN_FILE, PathLike, write_json
from pydsse.io.tables.clock import Clock
from pydsse.metering.holding import Reports
from pydsse.metering.meters import Kind, Meters, branch_ends
from pydsse.settings.schema import StudySettings, with_slow_defaults
from pydsse.settings.sources import given_settings, study_inputs
from pydsse.study.findings import describe_simulation
from pydsse.study.instruments import IntervalMeans
from pydsse.study.simulation import Simulation
from pydsse.study.truth import Solved
from pydsse.study.world import LoadFunction

_FILES = ("readings.csv", "truth.csv")
_DEFAULTS: dict[str, Any] = {"plan": "full", "scada_period_s": 2.0, "duration_s": 60.0}


@dataclass(frozen=True, eq=False, repr=False)
class DataSet:
    """What `simulate` returns.

    Attributes:
        readings: A row for each report, in the format that `estimate` takes.
        truth: For each tick and bus, and any phase, the true `vm_pu` and `va_deg`.
        run: A dictionary of the settings, versions and notes.
    """

    run: dict[str, Any]
    _streams: Streams

    @cached_property
    def readings(self) -> pd.DataFrame:
        return self._streams.table("readings")

    @cached_property
    def truth(self) -> pd.DataFrame:
        return self._streams.table("truth")


def _descriptions(network: Network, meters: Meters) -> pd.DataFrame:
    """Only the optional columns that these meters need."""
    table = meter_table(network, meters).drop(columns="source")
    alike = table.duplicated(keep=False)
    table.loc[alike, "meter"] += " #" + (table[alike].index + 1).astype(str)
    no_base = meters.are(Kind.I_MAG) & (network.base_kv[meters.node] <= 0)
    table["unit"] = np.where(no_base, "pu", "")
    node, branch = branch_ends(network)
    ends = Meters.at([Kind.P_FLOW], node, "", branch)
    needed = {
        "branch": is_repeated(
            ends.node * network.size + network.bus_of[ends.far_node(network)]
        ).any(),
        "meter": (table["meter"] != "").any(),
        "unit": no_base.any(),
    }
    return table.drop(columns=[name for name, need in needed.items() if not need])


def _readings(
    reports: Reports, described: pd.DataFrame, scale: Floats, optional: list[str], clock: Clock
) -> pd.DataFrame:
    reports = reports[np.argsort(reports.sampled, kind="stable")]
    table = described.iloc[reports.meter].reset_index(drop=True)
    table.insert(0, "time", clock.labels(reports.sampled))
    after_place = table.columns.get_loc("to_bus") + 1
    table.insert(after_place, "value", reports.value * scale[reports.meter])
    table.insert(after_place + 1, "sigma", reports.sigma * scale[reports.meter])
    interval = np.where(reports.interval > 0, reports.interval, np.nan)
    more = {"received": clock.labels(reports.arrived), "interval_s": interval}
    return table.assign(**{name: more[name] for name in optional})


def _truth(network: Network, solved: Solved, settings: StudySettings) -> pd.DataFrame:
    shown = network.shown
    columns = {
        "time": settings.clock.labels(settings.ticks.seconds(solved.span)).repeat(shown),
        **node_columns(network, np.tile(np.arange(shown), len(solved.span))),
        **voltage_columns(network, solved.voltage),
    }
    return with_bus_names(pd.DataFrame(columns), network)


def simulate(
    case: CaseLike | None = None,
    file: PathLike | None = None,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    load_model: LoadFunction | None = None,
    **settings: Any,
) -> DataSet:
    """Make the readings that a study with these settings estimates from, with their truth.

    Args:
        case: A MATPOWER case name ("case33bw"), a path, an `mpc` dictionary or a `Case`.
        file: A study's TOML file of settings. Keywords win over it.
        out: A folder for readings.csv, truth.csv and run.json. Without it, nothing is written.
        overwrite: Whether to replace earlier results in that folder.
        progress: Is called with the number of ticks that are done, and their total.
        load_model: As for `run_study`.

    Keyword Args:
        duration_s: Simulated seconds (60).
        plan: One metering plan ("full").
        scada_period_s: Seconds between SCADA reports (2).
        **others: The settings of `run_study`, such as `seed`, `profiles` or `incidents`.

    Example:
        >>> data = pydsse.simulate("case33bw", profiles="appliances", duration_s=3)
        >>> states = pydsse.estimate("case33bw", data.readings, every_s=1).states
    """
    given = _DEFAULTS | with_slow_defaults(
        given_settings(file, settings | {"case": case, "out": out})
    )
    streams = Streams(given.pop("out", None), _FILES, overwrite, study_inputs(file, given))
    loaded, checked, _ = read_study(given)
    streams.has_names = loaded.has_names
    if len(checked.plan) > 1 or len(checked.scada_period_s) > 1:
        raise InputError("simulate makes one data set. Give one --plan and one --scada-period.")
    simulation = Simulation(loaded, checked, load_model)
    network, instruments = simulation.network, simulation.instruments[0]
    schedule, meters = instruments.schedule(checked.scada_period_s[0]), instruments.plan.meters
    optional = ["received"] * schedule.has_late + ["interval_s"] * checked.ami_means
    incidents = instruments.meter_incidents()
    means = IntervalMeans(meters, schedule, checked.ami_means)
    columns = _descriptions(network, meters), meters.unit_scale(network), optional, checked.clock
    with streams.writing() as folder, simulation.workers() as pool:
        for (sampled,) in simulation.chunks(pool):
            reports = means.averaged(instruments.reports(sampled, schedule), sampled)
            streams.add("readings", _readings(incidents.spoilt(reports), *columns))
            streams.add("truth", _truth(network, sampled.truth, checked))
            if progress:
                progress(sampled.truth.span.stop, simulation.ticks)
        run = describe_simulation(simulation)
        if run["n_failed_ticks"] == run["ticks"]:
            raise ComputationError(
                f"The true power flow of {loaded.name} has no solution at any tick, so there are "
                "no readings. Check the case with `pydsse validate`, or lower its loads."
            )
        if folder:
            write_json(run, folder / RUN_FILE)
    return DataSet(run, streams)
