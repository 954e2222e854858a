"""The methods beyond plain WLS: linear, correlated and tracking."""

import warnings

import numpy as np
import pytest

import pydsse
from pydsse.estimation.snapshot.correlated import CorrelatedSolver
from pydsse.estimation.snapshot.covariance import held_covariance
from pydsse.estimation.snapshot.linear import truncation_error
from pydsse.grid.powerflow import solve_power_flow
from pydsse.metering.equations import with_offsets
from pydsse.metering.holding import Held
from tests.helpers import by_method, dense_wls, plan_drift, quick_study


def test_the_truncation_error_is_of_second_order(feeder):
    drift, _, _ = plan_drift(feeder)
    voltages = [solve_power_flow(feeder, feeder.load * (1 + share)) for share in (0.01, 0.02)]
    nodes = with_offsets(feeder, np.array(voltages))
    for as_current, order in ((False, 2), (True, 1)):
        error = truncation_error(drift.system.measurements, drift.nodes, nodes, as_current)
        assert np.log2(abs(error[1]).max() / abs(error[0]).max()) == pytest.approx(order, abs=0.02)


def test_linear_is_a_fair_match_for_aged():
    summary = by_method(quick_study(method="aged,linear", duration_s=20))
    assert summary.loc["linear", "se_error_mean"] == pytest.approx(
        summary.loc["aged", "se_error_mean"], rel=0.15
    )
    assert summary.loc["linear", "j_per_freedom"] == pytest.approx(
        summary.loc["aged", "j_per_freedom"], rel=0.05
    )


@pytest.mark.parametrize("load_scale", [1.1, 2.8])
def test_correlated_against_dense_generalised_least_squares(feeder, load_scale):
    drift, _, sigma = plan_drift(feeder)
    random, meters = np.random.default_rng(0), drift.system.meters
    age = random.choice([0, 0.5, 2, 900], len(meters), p=[0.3, 0.3, 0.3, 0.1])
    covariance = held_covariance(drift, sigma, age)
    truth = solve_power_flow(feeder, load_scale * feeder.load)
    value = drift.system.measurements.values(with_offsets(feeder, truth))[0]
    value += np.linalg.cholesky(covariance) @ random.standard_normal(len(meters))
    value[7] = np.nan
    fit = CorrelatedSolver(drift).solve(Held(np.zeros(1), value[None], sigma[None], age[None]))

    kept = ~np.isnan(value)
    covariance = covariance[np.ix_(kept, kept)]
    voltage, jacobian, residual = dense_wls(feeder, meters[kept], value[kept], covariance, truth)
    weight = np.linalg.inv(covariance)
    pulled = weight @ jacobian
    spread = np.diag(weight - pulled @ np.linalg.solve(jacobian.T @ pulled, pulled.T))
    np.testing.assert_allclose(fit.estimate.voltage[0], voltage, rtol=0, atol=1e-7, equal_nan=False)
    assert fit.residuals.j_wls[0] == pytest.approx(residual @ weight @ residual, rel=1e-6)
    expected = weight @ residual / np.sqrt(spread)
    # The last is the lone voltage meter, whose trace of redundancy depends on the losses.
    np.testing.assert_allclose(
        fit.residuals.normalised[0, kept][:-1], expected[:-1], rtol=0.02, atol=0.01, equal_nan=False
    )
    assert fit.residuals.freedom[0] == 194 - 65


def test_calibration_accuracy_and_error_bars():
    methods, faults = "ideal,traditional,correlated,tracking", [{"size_pct": 3}]
    settings = {"every_s": 0.25, "source_sd": 0.005, "score_flows": True, "faults": faults}
    summary = by_method(quick_study(duration_s=300, method=methods, **settings))
    error = summary["se_error_mean"]
    assert error["correlated"] < 1.15 * error["ideal"] and error["tracking"] < error["ideal"] / 3
    for _, row in summary.loc[["correlated", "tracking"]].iterrows():
        assert row["fpr_low_pct"] < 5 < row["fpr_high_pct"] < 12
        assert row["j_per_freedom"] == pytest.approx(1, abs=0.03)
        assert 93 < row["vm_coverage_pct"] < 97 and 93 < row["flow_coverage_pct"] < 97
        assert row["detected_pct"] > 60 and row["named_pct"] > 55


@pytest.mark.parametrize(
    ("case", "plan", "mean", "deviation"),
    [
        ("33bw", "phasor", 0.0036, 0.0009),
        ("33bw", "ami", 0.0076, 0.0012),
        ("33bw", "sparse", 0.0080, 0.0012),
        ("141", "full", 0.0331, 0.0052),
        ("70da", "phasor", 0.0057, 0.0005),
    ],
)
def test_both_are_accurate_on_other_plans_and_cases(network_of, case, plan, mean, deviation):
    """`mean` and `deviation` are those of the SE_error of `correlated` across seeds 0 to 11."""
    case = network_of(f"case{case}").case
    summary = by_method(
        quick_study(case=case, plan=plan, method="correlated,tracking", every_s=0.5)
    )
    assert not summary["n_failed"].any()
    assert summary["j_per_freedom"].between(0.4, 1.6).all()
    error = summary["se_error_mean"]
    assert error["tracking"] < error["correlated"] < mean + 3 * deviation
    # The 95% error bars of so short a study covered 65% or more with each of those seeds.
    assert (summary["vm_coverage_pct"] > 60).all()


@pytest.mark.parametrize("load_scale", [0.2, 1.8, 2.6])
def test_both_follow_a_load_level_far_from_the_cases(load_scale):
    world = {"load_scale": load_scale}
    summary = quick_study(method="correlated,tracking", world=world, every_s=0.25).summary
    assert not summary["n_failed"].any() and (summary["se_error_mean"] < 0.05).all()
    # Across seeds 0 to 11 that of `tracking` is 0.0030 ± 0.0006 at the highest level.
    assert summary.set_index("method")["se_error_mean"]["tracking"] < 0.0030 + 3 * 0.0006


def test_the_size_limits(network_of):
    case = network_of("case1354pegase").case
    with pytest.raises(pydsse.InputError, match=r"correlated takes at most .* Use the method aged"):
        quick_study(case=case, method="correlated")
    with pytest.raises(pydsse.InputError, match="the exact filter takes at most"):
        quick_study(case=case, method="tracking", filter="exact")


def test_allowing_for_bias_restores_the_calibration():
    usual = {"duration_s": 60, "every_s": 0.25, "source_sd": 0.005, "world": {"meter_bias": 0.5}}
    blind, aware = (
        by_method(quick_study(method="correlated,tracking", bias_sd=b, **usual)) for b in (0, 0.5)
    )
    assert blind.loc["correlated", "j_per_freedom"] > 1.1
    assert abs(aware.loc["correlated", "j_per_freedom"] - 1) < 0.08
    assert aware.loc["tracking", "vm_coverage_pct"] > 88


@pytest.mark.parametrize("method", ["correlated", "tracking"])
def test_a_model_that_does_not_fit_is_pointed_out(method):
    readings = pydsse.simulate(duration_s=30, truth="python").readings
    assert not pydsse.estimate("case33bw", readings, method=method, every_s=0.5).run["warnings"]
    with pytest.warns(pydsse.PydsseWarning, match="does not fit"):
        pydsse.estimate(
            "case33bw", readings.eval("sigma = sigma / 1.3"), method=method, every_s=0.5
        )
    with warnings.catch_warnings(action="ignore"):
        calm = pydsse.estimate("case33bw", readings, method=method, every_s=0.5, theta=0.0125 / 3)
    learns = method == "tracking"
    assert ["does not fit" in each for each in calm.run["warnings"]] == ([] if learns else [True])
    with warnings.catch_warnings(action="ignore"):
        wide = pydsse.estimate(
            "case33bw", readings.eval("sigma = 3 * sigma"), method=method, every_s=0.5
        )
    assert ["too cautious" in each for each in wide.run["warnings"]] == ([] if learns else [True])
