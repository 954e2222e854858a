"""Many studies from one file: their list, their execution and their one table."""

import hashlib
import tempfile
import warnings
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pydsse.errors import ComputationError, InputError, PydsseWarning
from pydsse.grid.build import build_network
from pydsse.grid.case import Case
from pydsse.io.cases.loading import load_case
from pydsse.loads.profiles import Profiles
from pydsse.metering.plans import PLANS
from pydsse.settings.loads import left_out_loads
from pydsse.settings.profiles import load_profiles
from pydsse.settings.schema import FLAG_NAMES, StudySettings
from pydsse.settings.sources import with_fitted_loads
from pydsse.study import tables
from pydsse.study.findings import describe_simulation
from pydsse.study.runner import Study
from pydsse.study.simulation import Simulation, file_plan
from pydsse.workers.local import Lost, on_processes

MOST_POINTS = 10_000
_AVERAGED = {
    "fpr_pct": "fpr_{}_pct",
    "se_error_mean": "se_error_{}",
    "se_error_cut_pct": "se_error_cut_{}_pct",
    "detected_pct": "detected_{}_pct",
    "named_pct": "named_{}_pct",
    "vm_coverage_pct": "vm_coverage_{}_pct",
    "flow_coverage_pct": "flow_coverage_{}_pct",
    "j_per_freedom": "j_per_freedom_{}",
    "flow_error_rms_mw": "flow_error_rms_{}_mw",
    "flow_sigma_rms_mw": "flow_sigma_rms_{}_mw",
    "vm_sigma_rms_pu": "vm_sigma_rms_{}_pu",
    "detected_of_5_pct": "detected_of_5_{}_pct",
    "named_of_5_pct": "named_of_5_{}_pct",
}
#: These are averaged only if events were scored.
_OF_EVENTS = {
    "false_events_per_hour": "false_events_{}_per_hour",
    "events_right_pct": "events_right_{}_pct",
    "events_wrong_pct": "events_wrong_{}_pct",
    "event_delay_s": "event_delay_{}_s",
}

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Job:
    """All that a worker needs, since it may have none of the user's files."""

    case: Case
    settings: StudySettings
    plans: Mapping[str, bytes]  # the content of each plan that is a file

    def with_profiles(self, profiles: Profiles | None) -> Job:
        return replace(self, settings=self.settings.model_copy(update={"profiles": profiles}))


@dataclass(frozen=True)
class Point:
    labels: dict[str, Any]
    settings: StudySettings


def _axes(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    for key, values in table.items():
        if isinstance(values, dict):
            yield from _axes(values, f"{prefix}{key}.")
        elif isinstance(values, list) and values:
            yield prefix + FLAG_NAMES.get(key, key), values
        else:
            raise InputError(f"sweep.{prefix}{key}: give a list of values, such as [1, 2, 3].")


def _with(settings: Mapping[str, Any], key: str, value: Any) -> dict[str, Any]:
    """A copy with one setting changed. Sections are merged, and `key` may be dotted."""
    first, _, rest = key.partition(".")
    if rest:
        value = {rest: value}
    if isinstance(value, dict) and isinstance(settings.get(first), dict):
        value = settings[first] | value
    return {**settings, FLAG_NAMES.get(first, first): value}


def _label(value: Any, axis: list[Any]) -> Any:
    """How the tables name one value of a swept setting."""
    if isinstance(value, pd.DataFrame):
        return f"DataFrame {[each is value for each in axis].index(True) + 1}"
    return value if np.isscalar(value) else str(value)


def _with_profiles(settings: StudySettings, read: dict[Any, Profiles | None]) -> StudySettings:
    """Settings that carry their profiles, as a worker may lack the file. Each is `read` once."""
    source = settings.profiles
    dialect = settings.decimal, settings.date_order, settings.timezone
    key = source if isinstance(source, str) else id(source), dialect
    if key not in read:
        read[key] = load_profiles(settings)
    return settings.model_copy(update={"profiles": read[key]})


def profiles_fingerprint(points: Iterable[Point]) -> str:
    """A digest of the profile data of the `points` from `expand`; empty if they have none.

    Example: refuse to resume unless `profiles_fingerprint(expand(given))` is the saved one.
    """
    used = [point.settings.profiles for point in points if point.settings.profiles is not None]
    return hashlib.sha256(b"".join(each.fingerprint for each in used)).hexdigest() if used else ""


def jobs_of(points: Sequence[Point]) -> list[Job]:
    """Each case and each plan file is read once, now, so that a later edit cannot reach a study."""
    cases = {name: load_case(name) for name in {point.settings.case for point in points}}
    files = {plan for point in points for plan in point.settings.plan if plan not in PLANS}
    for plan, case in {(n, p.settings.case) for p in points for n in files & set(p.settings.plan)}:
        file_plan(plan, build_network(cases[case]))  # a faulty one is refused before any work
    plans = {name: Path(name).read_bytes() for name in files}
    return [
        Job(cases[own.case], own, {name: plans[name] for name in own.plan if name in plans})
        for own in (point.settings for point in points)
    ]


def inputs_fingerprint(jobs: Iterable[Job]) -> str:
    """A digest of the cases, the plan files and the fitted loads."""
    digest, of_case = hashlib.sha256(), cache(_case_digest)
    for job in jobs:
        loads = repr([load.model_dump() for load in job.settings.loads]).encode()
        digest.update(b"".join([of_case(job.case), *job.plans.values(), loads]))
    return digest.hexdigest()


def _case_digest(case: Case) -> bytes:
    arrays = (
        case.circuit.numbers() if case.circuit else [case.base_mva, case.bus, case.gen, case.branch]
    )
    matrices = (np.asarray(each, dtype=float).tobytes() for each in arrays)
    return hashlib.sha256(b"".join(matrices)).digest()


def expand(given: Mapping[str, Any]) -> list[Point]:
    """Every variant with every combination of the values under `sweep`, with its profiles read.

    `given` holds a study's settings, and beside them `sweep`, `variants` or both.
    Example: `expand({"sweep": {"seed": [1, 2]}})` gives two points.
    """
    base = {key: value for key, value in given.items() if key not in ("sweep", "variants")}
    grid, variants = given.get("sweep", {}), given.get("variants") or [{}]
    if not (isinstance(grid, dict) and all(isinstance(variant, dict) for variant in variants)):
        raise InputError("Write a sweep as a table [sweep], and each variant under [[variants]].")
    axes = dict(_axes(grid))
    if (count := len(variants) * np.prod([float(len(v)) for v in axes.values()])) > MOST_POINTS:
        raise InputError(f"The sweep has {count:,.0f} studies; the limit is {MOST_POINTS:,}.")
    points = []
    read: dict[Any, Profiles | None] = {}
    for (number, variant), values in product(enumerate(variants, 1), product(*axes.values())):
        chosen, settings = dict(zip(axes, values, strict=True)), base
        for key, value in (variant | chosen).items():
            settings = settings if key == "name" else _with(settings, key, value)
        checked = StudySettings.read(with_fitted_loads(settings) | {"jobs": 1})
        labels = {"variant": variant.get("name", number)} if given.get("variants") else {}
        labels |= {key: _label(value, axes[key]) for key, value in chosen.items()}
        points.append(Point(labels | {"seed": checked.seed}, _with_profiles(checked, read)))
    return points


def _study_of(job: Job) -> Study:
    """The job's plan files are on this machine only for as long as it takes to read them."""
    if not job.plans:
        return Study(Simulation(job.case, job.settings))
    with tempfile.TemporaryDirectory() as folder:
        own = {name: Path(folder, str(n), Path(name).name) for n, name in enumerate(job.plans)}
        for name, path in own.items():
            path.parent.mkdir()
            path.write_bytes(job.plans[name])
        plans = [str(own.get(name, name)) for name in job.settings.plan]
        return Study(Simulation(job.case, job.settings.model_copy(update={"plan": plans})))


def run_point(job: Job) -> Rows:
    """The summary of one study, on a worker."""
    with warnings.catch_warnings(action="ignore", category=PydsseWarning):  # the table tells
        study = _study_of(job)
        study.run(None, None)
    run = describe_simulation(study.simulation)
    about = {key: run[key] for key in ("truth_engine", "max_pf_deviation_pu", "n_failed_ticks")}
    summary = tables.summary_table(study, tables.detection_tables(study)[0])
    return summary.assign(**about).to_dict("records")


def warn_of_left_out_loads(jobs: Iterable[Job]) -> None:
    """Once for the whole sweep, since nobody hears a worker's warnings."""
    fitted = [job for job in jobs if job.settings.loads or job.settings.loads_left_out]
    networks = {case: build_network(case) for case in {job.case for job in fitted}}
    each = (left_out_loads(networks[job.case], job.settings) for job in fitted)
    for sentence in dict.fromkeys(chain.from_iterable(each)):
        warnings.warn(sentence, PydsseWarning, stacklevel=4)


def without_losses(
    outcomes: Generator[tuple[int, Rows | Lost]], advice: str = ""
) -> Generator[tuple[int, Rows]]:
    """A sweep's table needs every study."""
    with closing(outcomes):
        for number, rows in outcomes:
            if isinstance(rows, Lost):
                raise ComputationError(f"{rows.cause}. Go on with --resume.{advice}")
            yield number, rows


def run_locally(jobs: Mapping[int, Job], workers: int) -> Generator[tuple[int, Rows]]:
    """Yield the number and the summary of each of the `jobs` as one of `workers` ends it.

    Example: `dict(run_locally({0: Job(case, settings, {})}, workers=1))`.
    """
    warn_of_left_out_loads(jobs.values())
    advice = ' In a script, call run_sweep under `if __name__ == "__main__":`.'
    yield from without_losses(on_processes(run_point, jobs, workers), advice)


def across_seeds(runs: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    """Means over the seeds, with 95% t intervals."""
    keys = list(dict.fromkeys([*(label for label in labels if label != "seed"), *tables.KEYS]))
    runs = runs.assign(**{name: np.nan for name in _AVERAGED if name not in runs})  # format 1
    groups = runs.groupby(keys, sort=False, dropna=False)
    table = groups.agg(
        n_seeds=("seed", "size"),
        n_readings=("n_readings", "first"),
        n_pseudo=("n_pseudo", "first"),
        n_synthetic=("n_synthetic", "first"),
        n_estimates=("n_estimates", "sum"),
        n_failed=("n_failed", "sum"),
        n_failed_ticks=("n_failed_ticks", "sum"),
        truth_engine=("truth_engine", lambda engines: "/".join(sorted(set(engines)))),
    )
    for name, bound in (_AVERAGED | {k: v for k, v in _OF_EVENTS.items() if k in runs}).items():
        mean, count = groups[name].mean(), groups[name].count()
        half = stdtrit(count - 1, 0.975) * groups[name].std() / np.sqrt(count)
        limits = (0, 100) if name.endswith("_pct") and "cut" not in name else (None, None)
        table[name] = mean
        table[bound.format("low")] = (mean - half).clip(*limits)
        table[bound.format("high")] = (mean + half).clip(*limits)
    return table.reset_index()
