"""The two-step procedure, the detectors and the made-up readings."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pydsse
from pydsse.estimation.bad_data.detection import DETECTORS, largest_limit
from pydsse.estimation.wls.solver import solve_wls
from tests.helpers import by_method, mpc, plan_drift, quick_study, readings_table, rows


@pytest.fixture
def clean(feeder):
    drift, value, sigma = plan_drift(feeder)
    return readings_table(feeder, drift.system.meters, value, sigma), abs(drift.voltage)


@pytest.mark.parametrize("method", ["wls", "traditional", "proposed", "linear", "correlated"])
@pytest.mark.parametrize("bad_data", ["correct", "remove"])
def test_several_gross_errors_are_named_and_mended(clean, method, bad_data):
    table, truth = clean
    spoilt = table.copy()
    spoilt.loc[[10, 45, 140], "value"] *= [1.5, -1, 0.3]
    before = spoilt.copy()
    result = pydsse.estimate("case33bw", spoilt, method=method, bad_data=bad_data)
    found = result.suspects.merge(table, on=["kind", "bus", "to_bus"], suffixes=("", "_true"))
    assert sorted(found["value"]) == pytest.approx(sorted(spoilt["value"][[10, 45, 140]]))
    np.testing.assert_allclose(found["corrected_value"], found["value_true"], rtol=0.01)
    np.testing.assert_allclose(result.states["vm_pu"], truth, rtol=0, atol=1e-3)
    assert result.checks["alarm"][0] == 1
    assert set(found["action"]) == {{"correct": "corrected", "remove": "removed"}[bad_data]}
    pd.testing.assert_frame_equal(spoilt, before, check_exact=True)


def with_wrong_unit(table, row, factor):
    """The estimate with one reading scaled, and its only suspect, which must be that reading."""
    spoilt = table.copy()
    spoilt.loc[row, "value"] *= factor
    result = pydsse.estimate("case33bw", spoilt)
    (suspect,) = result.suspects.to_dict("records")
    assert (suspect["kind"], suspect["bus"]) == (table["kind"][row], table["bus"][row])
    assert suspect["value"] == pytest.approx(spoilt["value"][row], rel=1e-12)
    return result, suspect


@pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
@pytest.mark.parametrize(
    ("row", "factor"),
    [(0, 1e-3), (10, 1e-3), (45, 1e-3), (140, 1e-3), (45, 1000), (45, 1e6), (140, -1000)],
)
def test_one_reading_in_the_wrong_unit_is_mended(clean, row, factor):
    """Step one converges on these, so that step two can correct them."""
    table, truth = clean
    result, suspect = with_wrong_unit(table, row, factor)
    assert result.checks[["converged", "alarm"]].to_numpy().tolist() == [[1, 1]]
    assert suspect["action"] == "corrected"
    # Step two corrects until CME^N is below 0.1, which leaves well under the meter's σ.
    assert suspect["corrected_value"] == pytest.approx(table["value"][row], abs=table["sigma"][row])
    # The largest σ is 1/300 of the feeder's load, under which the voltage falls by 0.09 pu.
    np.testing.assert_allclose(result.states["vm_pu"], truth, rtol=0, atol=0.1 * 0.09 / 300)


@pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
@pytest.mark.parametrize(
    ("row", "factor"),
    [*product([0, 10], [1000, -1000, 1e6]), (45, -1000), (140, 1000), (140, 1e6)],
)
def test_one_reading_that_would_wreck_the_estimate_is_left_out(clean, row, factor):
    """Step one does not converge on these. A linear solve names the reading, which then goes."""
    table, truth = clean
    result, suspect = with_wrong_unit(table, row, factor)
    assert result.checks[["converged", "alarm"]].to_numpy().tolist() == [[1, 1]]
    np.testing.assert_allclose(result.states["vm_pu"], truth, rtol=0, atol=1e-7)
    assert suspect["action"] == "removed"
    assert suspect["corrected_value"] == pytest.approx(table["value"][row], rel=1e-5)


def test_flagging_and_the_limit_on_suspects(clean):
    table, truth = clean
    table.loc[[10, 45], "value"] *= 1.5
    flagged = pydsse.estimate("case33bw", table, bad_data="flag")
    assert flagged.suspects["action"].tolist() == ["flagged"] * 2
    assert abs(flagged.states["vm_pu"] - truth).max() > 1e-3
    with pytest.warns(pydsse.PydsseWarning, match="does not fit"):
        assert len(pydsse.estimate("case33bw", table, most_suspects=1).suspects) == 1


def test_a_critical_reading_is_never_removed(clean):
    """Line losses let a wildly wrong voltage show, but nothing could replace that meter."""
    table, _ = clean
    table.loc[table["kind"] == "vm", "value"] = 1.3
    with pytest.warns(pydsse.PydsseWarning, match="does not fit"):
        result = pydsse.estimate("case33bw", table, bad_data="remove")
    assert result.suspects[["kind", "action"]].to_numpy().tolist() == [["vm", "critical"]]


def test_twins_are_reported_as_a_set_and_criticals_left_out():
    case = mpc([0, 0.5], [(1, 2, 0, 0.01)])
    readings = rows(
        ("vm", 1, None, 1, 0.001),
        ("q_flow", 1, 2, 0.0, 0.01),
        ("p_flow", 1, 2, 0.5, 0.01),
        ("p_inj", 2, None, -0.7, 0.01),
    )
    with pytest.warns(pydsse.PydsseWarning, match="does not fit"):
        result = pydsse.estimate(case, readings, detector="cme")
    assert set(result.suspects["kind"]) == {"p_flow", "p_inj"}
    assert set(result.suspects["action"]) == {"ambiguous"}
    assert result.flows["p_mw"][0] == pytest.approx(0.6)
    assert result.checks["j_cme"][0] == pytest.approx(400)
    assert result.checks["threshold"][0] == pytest.approx(stats.chi2.ppf(0.95, 2))


def test_literal_step_two_blames_healthy_stale_meters():
    readings = pydsse.simulate(duration_s=12, scada_period_s=4, truth="python").readings
    usual = {"method": "aged", "every_s": 0.1, "confidence": 0.5}
    aged, literal = (
        pydsse.estimate("case33bw", readings, step_two=s, **usual) for s in ("aged", "meter")
    )
    assert len(literal.suspects) > 3 * len(aged.suspects)


def test_false_alarm_rates_on_fresh_readings(feeder):
    drift, value, sigma = plan_drift(feeder)
    noisy = value + sigma * np.random.default_rng(0).standard_normal((10_000, len(value)))
    fit = solve_wls(drift.system, noisy, sigma**2, drift.voltage)
    rate = {name: test(fit.residuals, 0.95).alarm.mean() for name, test in DETECTORS.items()}
    assert rate["wls"] == pytest.approx(0.05, abs=0.007)
    assert 0.035 < rate["largest"] < 0.055
    assert 0.09 < rate["cme"] < 0.15  # its mean is d, but it is not χ² distributed
    assert fit.residuals.j_cme.mean() == pytest.approx(195, rel=0.01)
    assert largest_limit(1, 0.95) == pytest.approx(stats.norm.ppf(0.975))


@pytest.mark.parametrize("source", ["scada", "pmu"])
def test_every_kind_of_fault_in_a_study(source):
    usual = {"source": source, "duration_s": 3}
    faults = [
        {"kind": "spike", "size_pct": [0.001, 50], "source": source},
        {"kind": "bias", "size_pct": 50, **usual},
        {"kind": "reversed", "count": 2, **usual},
        {"kind": "stuck", "source": source, "duration_s": 10},
    ]
    methods = "correlated,tracking"
    result = quick_study(duration_s=30, method=methods, faults=faults, every_s=0.25)
    assert result.detection["method"].unique().tolist() == methods.split(",")
    for _, rates in result.detection.groupby("method"):
        tiny, spike, bias, reversed_, stuck = rates.to_dict("records")
        assert tiny["detected_pct"] < 25 and tiny["named_pct"] == 0
        assert min(spike["named_pct"], bias["named_pct"]) > 80
        assert reversed_["detected_pct"] == 100 and reversed_["named_pct"] > 60
        assert stuck["detected_pct"] >= tiny["detected_pct"] + 10
    clean = quick_study(duration_s=30, method=methods, every_s=0.25)
    errors = clean.summary["se_error_mean"], result.summary["se_error_mean"]
    np.testing.assert_allclose(*errors, rtol=0, atol=1e-8, equal_nan=False)


def test_a_detector_that_never_fires_looks_bad():
    result = quick_study(duration_s=30, method="proposed,correlated", faults=[{}], every_s=0.1)
    summary = by_method(result)
    assert summary.loc["proposed", ["fpr_pct", "detected_pct"]].tolist() == [0, 0]
    assert summary.loc["correlated", "detected_pct"] > 50
    curves = result.roc[result.roc["size_pct"] == 3].groupby("method")["detected_pct"]
    assert curves.is_monotonic_increasing.all() and (curves.last() == 100).all()
    assert curves.mean()["correlated"] > curves.mean()["proposed"] + 15


def test_synthetic_readings_reach_the_target_grl_and_are_marked():
    result = quick_study(plan="reduced", method="aged", target_grl=3)
    row, added = by_method(result).loc["aged"], result.meters.query("source == 'synthetic'")
    assert (row["n_readings"], row["n_synthetic"], row["grl"]) == (180, 15, 3)
    assert len(added) == 15 and added["kind"].str.endswith("_inj").sum() >= 7


def test_a_synthetic_reading_is_the_previous_estimate_with_an_aged_variance():
    case = mpc([0, 0.5 + 0.2j], [(1, 2, 1e-5, 1e-5)])
    first = [("vm", 1, None, 1, 0.01), ("p_flow", 1, 2, 0.5, 0.02), ("q_flow", 1, 2, 0.2, 0.02)]
    readings = pd.concat([rows(*first).assign(time=0), rows(*first).assign(time=8)])
    readings.loc[(readings["time"] == 8) & (readings["kind"] == "p_flow"), "value"] = 0.52
    meters = pydsse.estimate(case, readings, method="aged", target_grl=4).meters
    echo = meters.query("source == 'synthetic' and kind == 'p_inj' and bus == 2").iloc[0]
    drift = 2 * (0.14 * 0.5) ** 2 * (1 - np.exp(-0.0125 * 8))
    assert echo["value"] == pytest.approx(-0.5, rel=1e-3)
    assert echo["sigma"] ** 2 == pytest.approx(0.02**2 + drift, rel=1e-3)
