"""A finished study's totals as tidy tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pydsse.arrays import Floats
from pydsse.io.meters.columns import meter_table, node_columns
from pydsse.loads.fitting import UNKNOWN, Interval
from pydsse.settings.schema import GrossError
from pydsse.study.event_tables import Scored
from pydsse.study.runner import Study
from pydsse.study.scenario import MethodRun, Scenario
from pydsse.study.scores import BINS, Score, batches
from pydsse.study.statistics import batch_cut, batch_mean, batch_share, wilson

KEYS = ["plan", "scada_period_s", "method"]
FAULT_KEYS = ["fault", "size_pct"]
#: The gross error whose rates stand beside each false-positive rate.
HEADLINE_FAULT, HEADLINE_SIZE_PCT = "spike", 3.0
_SECOND_SIZE_PCT = 5.0

Row = dict[str, Any]


def _entries(study: Study) -> Iterator[tuple[Row, Scenario, MethodRun]]:
    """Every plan, period and method. A method on fresh measurements repeats for each period."""
    for instruments in study.simulation.instruments:
        for period in study.settings.scada_period_s:
            found = {
                each.method.name: (scenario, each)
                for scenario in study.scenarios
                if scenario.instruments is instruments and scenario.period_s in (period, None)
                for each in scenario.runs
            }
            for method in study.methods:
                key = dict(zip(KEYS, (instruments.plan.name, period, method.name), strict=True))
                yield key, *found[method.name]


def _percent(name: str, interval: Interval) -> Row:
    names = (f"{name}_pct", f"{name}_low_pct", f"{name}_high_pct")
    return {key: 100 * value for key, value in zip(names, interval, strict=True)}


def _errors(score: Score) -> tuple[Floats, Floats]:
    return batches(score.totals.sums.se_error), batches(score.totals.sums.estimates)


def _root_mean(squares: Floats, counts: Floats) -> float:
    return float(np.sqrt(batch_mean(batches(squares), counts)[0]))


def _summary_row(key: Row, scenario: Scenario, each: MethodRun, traditional: Score | None) -> Row:
    score, model = each.score, scenario.model
    sums, base_mva = score.totals.sums, model.network.case.base_mva
    counts = batches(sums.estimates)
    periods = (
        score.ticks.seconds(len(scenario.wanted) * scenario.wanted.step) / key["scada_period_s"]
    )
    error = batch_mean(*_errors(score))
    cut = batch_cut(_errors(score), _errors(traditional)) if traditional else UNKNOWN
    coverage = np.clip(batch_mean(batches(sums.vm_covered), counts), 0, 1)
    return {
        **key,
        "n_readings": len(scenario.instruments.sigma),
        "n_estimates": int(counts.sum() + sums.failed.sum()),
        "n_failed": int(sums.failed.sum()),
        **_percent("fpr", batch_share(batches(sums.alarms), counts, min(periods, counts.sum()))),
        "se_error_mean": error[0],
        **_percent("se_error_cut", cut),
        "se_error_low": error[1],
        "se_error_high": error[2],
        "detector": each.options.detector,
        "j_per_freedom": batch_mean(batches(sums.j), batches(sums.freedom))[0],
        **_percent("vm_coverage", tuple(coverage)),
        "flow_coverage_pct": 100 * batch_mean(batches(sums.flow_covered), counts)[0],
        "n_pseudo": len(model.pseudo),
        "n_synthetic": len(model.synthetic),
        "grl": len(model.system.meters) / model.network.state_count,
        "detected_pct": np.nan,
        "named_pct": np.nan,
        "flow_error_rms_mw": base_mva * _root_mean(sums.flow_error_squared, counts),
        "flow_sigma_rms_mw": base_mva * _root_mean(sums.flow_variance, counts),
        "vm_sigma_rms_pu": _root_mean(sums.vm_variance, counts),
    }


def summary_table(study: Study, detection: pd.DataFrame) -> pd.DataFrame:
    entries = list(_entries(study))
    scores = {tuple(key.values()): each.score for key, _, each in entries}
    rows = []
    for key, scenario, each in entries:
        traditional = scores.get((key["plan"], key["scada_period_s"], "traditional"))
        rows.append(_summary_row(key, scenario, each, traditional))
    spikes = detection[detection["fault"] == HEADLINE_FAULT]
    for size_pct, suffix in ((HEADLINE_SIZE_PCT, "_pct"), (_SECOND_SIZE_PCT, "_of_5_pct")):
        own = spikes[spikes["size_pct"] == size_pct]
        found = own.drop_duplicates(KEYS).set_index(KEYS).to_dict("index")
        for row in rows:
            rates = found.get(tuple(row[key] for key in KEYS), {})
            row |= {n + suffix: rates.get(f"{n}_pct", np.nan) for n in ("detected", "named")}
    of_events = {tuple(key.values()): scored.summary() for key, scored in _scored_events(study)}
    return pd.DataFrame(
        [row | of_events.get((row["plan"], row["scada_period_s"]), {}) for row in rows]
    )


def _scored_events(study: Study) -> Iterator[tuple[Row, Scored]]:
    for scenario in study.scenarios:
        if run := scenario.event_run:
            instruments = scenario.instruments
            incidents = instruments.network_incidents + scenario.meter_incidents.placed
            key = {"plan": instruments.plan.name, "scada_period_s": scenario.period_s}
            yield key, Scored(run, incidents, scenario.schedule.outages, study.settings)


def event_tables(study: Study) -> dict[str, pd.DataFrame]:
    """The events and the incidents of every plan and period; empty unless events were scored."""
    parts: dict[str, list[pd.DataFrame]] = {"events": [], "incidents": []}
    for key, scored in _scored_events(study):
        for name, table in (("events", scored.events()), ("incidents", scored.incidents())):
            parts[name].append(table.assign(**key)[[*key, *table]])
    return {
        name: pd.concat(own, ignore_index=True) if own else pd.DataFrame()
        for name, own in parts.items()
    }


def _fault_name(fault: GrossError) -> str:
    """Such as "spike", "2 × stuck in scada" or "bias of vm"."""
    usual = GrossError()
    return (
        (f"{fault.count} × " if fault.count > 1 else "")
        + fault.kind
        + (f" of {'/'.join(fault.meters)}" if fault.meters != usual.meters else "")
        + (f" in {fault.source}" if fault.source != usual.source else "")
        + (f" for {fault.duration_s:g} s" if fault.duration_s != usual.duration_s else "")
    )


def _share_above(counts: Floats) -> Floats:
    """For each bin edge, the share of ratios at or above it, from 1 down to 0."""
    return np.append(np.cumsum(counts[::-1])[::-1], 0) / max(counts.sum(), 1)


def detection_tables(study: Study) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Rates of detection and naming by size of error, and the ROC curves behind them."""
    rows, curves = [], []
    grid = np.array([0, 0.1, 0.2, 0.5, 1, 2, 3, 4, 5, 7.5, *range(10, 101, 5)]) / 100
    for key, _, each in _entries(study):
        false = _share_above(each.score.totals.ratios)[::-1]
        for tally in each.trials.tallies:
            for size, percent in enumerate(tally.campaign.sizes):
                own = {name: counts[size] for name, counts in tally.counts._asdict().items()}
                label = key | {"fault": _fault_name(tally.campaign.fault), "size_pct": percent}
                trials = own["trials"]
                curve = 100 * np.interp(grid, false, _share_above(own["ratios"])[::-1])
                curve = curve if trials else curve * np.nan
                rows.append(
                    label
                    | {"n_trials": int(trials), "n_failed": int(own["failed"])}
                    | _percent("detected", wilson(own["detected"] / max(trials, 1), trials))
                    | _percent("named", wilson(own["named"] / max(trials, 1), trials))
                    | {"detected_at_5_pct_fpr": np.interp(0.05, grid, curve)}
                )
                curves.append(pd.DataFrame(label | {"fpr_pct": 100 * grid, "detected_pct": curve}))
    if not rows:
        columns = [*KEYS, *FAULT_KEYS, "detected_pct"]
        return pd.DataFrame(columns=[*columns, "named_pct"]), pd.DataFrame(columns=columns)
    return pd.DataFrame(rows), pd.concat(curves, ignore_index=True)


def _stacked(study: Study, columns_of: Any) -> pd.DataFrame:
    """One block of rows for each entry. The names are categories, as the blocks are long."""
    entries = list(_entries(study))
    blocks = [pd.DataFrame(columns_of(scenario, each)) for _, scenario, each in entries]
    table, lengths = pd.concat(blocks, ignore_index=True), [len(block) for block in blocks]
    for position, name in enumerate(KEYS):
        labels = pd.Series([key[name] for key, _, _ in entries])
        labels = labels if name == "scada_period_s" else labels.astype("category")
        table.insert(position, name, labels.repeat(lengths).array)
    return table


def trace_table(study: Study) -> pd.DataFrame:
    def columns(_: Scenario, each: MethodRun) -> Row:
        names = ("j_cme", "statistic", "threshold", "se_error")
        trace = dict(zip(names, each.score.totals.trace.T, strict=True))
        return {"time": each.score.ticks.seconds(each.score.traced), **trace}

    return _stacked(study, columns)


def cumulative_table(study: Study) -> pd.DataFrame:
    def columns(scenario: Scenario, each: MethodRun) -> Row:
        first, stop = each.score.first, scenario.wanted.stop
        ends = each.score.ticks.seconds(first + np.arange(1, BINS + 1) * (stop - first) / BINS)
        return {"time": ends, "se_error_sum": np.cumsum(each.score.totals.sums.se_error)}

    return _stacked(study, columns)


def profile_table(study: Study) -> pd.DataFrame:
    """The last estimate beside its truth."""

    def columns(scenario: Scenario, each: MethodRun) -> Row:
        names = ("true_vm_pu", "vm_pu", "vm_sigma_pu")
        network = scenario.model.network
        profile = dict(zip(names, each.score.totals.profile, strict=True))
        return {**node_columns(network, np.arange(network.shown)), **profile}

    return _stacked(study, columns)


def plan_table(study: Study) -> pd.DataFrame:
    """Every measurement of every plan, the pseudo and synthetic ones included."""
    models = {scenario.instruments: scenario.model for scenario in study.scenarios}
    tables = []
    for instruments, model in models.items():
        meters = model.system.meters
        table = meter_table(model.network, meters)
        sigma = np.append(instruments.sigma, [np.nan] * (len(meters) - len(instruments.sigma)))
        table.insert(0, "plan", instruments.plan.name)
        tables.append(table.assign(sigma=sigma * meters.unit_scale(model.network)))
    return pd.concat(tables, ignore_index=True)
