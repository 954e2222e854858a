"""What a finished study found."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pydsse.errors import listing
from pydsse.estimation.snapshot.linear import truncation_error
from pydsse.grid.network import Network
from pydsse.grid.powerflow import solve_power_flows
from pydsse.io.output.provenance import provenance
from pydsse.metering.equations import with_offsets
from pydsse.metering.meters import POWERS
from pydsse.study import tables
from pydsse.study.draws import generator
from pydsse.study.runner import Study
from pydsse.study.simulation import Simulation
from pydsse.tracking.choice import WITH_SHAPES, filter_notes


@dataclass(frozen=True, eq=False, repr=False)
class StudyFindings:
    summary: pd.DataFrame
    detection: pd.DataFrame
    roc: pd.DataFrame
    traces: pd.DataFrame
    meters: pd.DataFrame
    run: dict[str, Any]
    events: pd.DataFrame
    incidents: pd.DataFrame
    _network: Network
    _plotted: dict[str, pd.DataFrame]


def describe_simulation(simulation: Simulation) -> dict[str, Any]:
    """The content of run.json."""
    truth, tally = simulation.truth, simulation.truth.tally
    checked, notes = truth.engine != "python", list(simulation.notes)
    pmu_buses = simulation.network.bus_label[simulation.pmus_in_use()].tolist()
    if tally.failed:
        notes.append(
            f"The true power flow did not converge at {tally.failed:,} ticks, which have no "
            f"readings and no estimates: tick {listing(tally.named)}."
        )
    return {
        **provenance(tally.versions),
        "case": simulation.network.case.name,
        "settings": simulation.settings.model_dump(mode="json"),
        "truth_engine": truth.engine,
        "ticks": simulation.ticks,
        "matpower_solves": simulation.ticks if truth.engine in ("matpower", "runpf") else 0,
        "max_pf_deviation_pu": float(tally.deviation.max()) if checked else None,
        "n_failed_ticks": int(tally.failed),
        "failed_ticks": tally.named.tolist(),
        "octave_restarts": truth.solver.restarts,
        "pmu_buses": list(dict.fromkeys(pmu_buses)),
        "notes": notes,
        "timings": {"truth_s": round(tally.seconds, 3)},
    }


def truncation_table(study: Study) -> pd.DataFrame:
    """ε^l of every power reading of the first plan, as the loads move from their means."""
    drift, network = study.scenarios[0].model.drift, study.simulation.network
    shares, mean = np.geomspace(1e-3, 0.3, 9), drift.loads.mean
    direction = generator(study.settings.seed, "truncation").standard_normal(mean.shape)
    loads = (mean * (1 + shares[:, None, None] * direction)).view(complex)[..., 0]
    steady = np.ones((len(shares), network.source_of.max() + 1))
    voltage = with_offsets(network, solve_power_flows(network, drift.voltage, loads, steady))
    meters = drift.system.meters
    powers = np.flatnonzero(meters.are(*POWERS))
    columns = {
        "load_drift_pct": np.repeat(100 * shares, len(powers)),
        "reading": meters[powers].labels(network) * len(shares),
    }
    for name, as_current in (("truncation_error_mw", False), ("current_error_mw", True)):
        error = truncation_error(drift.system.measurements, drift.nodes, voltage, as_current)
        columns[name] = network.case.base_mva * error[:, powers].ravel()
    return pd.DataFrame(columns)


def _filters(study: Study, notes: list[str]) -> dict[str, Any]:
    """Which filter `tracking` took for each plan."""
    choices = {}
    for scenario in study.scenarios:
        plan, has_late = scenario.instruments.plan.name, scenario.schedule.has_late
        for choice in (each.choice for each in scenario.runs if each.choice):
            choice = WITH_SHAPES if scenario.shapes.is_used else choice
            if plan not in choices:
                own = filter_notes(choice, scenario.model, has_late)
                notes = notes + [f"Plan {plan}: {note}" for note in own]
            choices[plan] = choice._asdict()
    return {"notes": notes, "filter": choices} if choices else {}


def gather(study: Study) -> dict[str, Any]:
    """The fields of `StudyFindings`."""
    simulation = study.simulation
    detection, roc = tables.detection_tables(study)
    run = describe_simulation(simulation)
    run["settings"]["method"] = [method.name for method in study.methods]
    seconds = dict.fromkeys(run["settings"]["method"], 0.0)
    for each in (each for scenario in study.scenarios for each in scenario.runs):
        seconds[each.method.name] += each.seconds
    run["timings"] |= {f"{name}_s": round(s, 3) for name, s in seconds.items()}
    run |= _filters(study, run["notes"])
    run["timings"]["wall_s"] = round(study.seconds, 3)
    fresh, deviation = study.synchronised.runs[0].score, simulation.truth.tally.deviation
    middles = fresh.ticks.seconds(
        (np.arange(len(deviation)) + 0.5) / len(deviation) * simulation.ticks
    )
    plotted = {
        "cumulative": tables.cumulative_table(study),
        "profile": tables.profile_table(study),
        "deviation": pd.DataFrame({"time": middles, "deviation_pu": deviation}),
        "synchronised": pd.DataFrame(
            {"time": fresh.ticks.seconds(fresh.traced), "j_cme": fresh.totals.trace[:, 0]}
        ),
    }
    if any(method.capabilities.linearised for method in study.methods):
        plotted["truncation"] = truncation_table(study)
    return {
        "summary": tables.summary_table(study, detection),
        "detection": detection,
        "roc": roc,
        "traces": tables.trace_table(study),
        "meters": tables.plan_table(study),
        "run": run,
        **tables.event_tables(study),
        "_network": simulation.network,
        "_plotted": plotted,
    }
