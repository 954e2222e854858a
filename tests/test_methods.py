"""The methods beyond plain WLS: linear, correlated and tracking."""

import numpy as np
import pandas as pd
import pytest

import pydsse
from pydsse.estimation.correlated import Correlated
from pydsse.estimation.covariance import held_covariance
from pydsse.estimation.linear import truncation_error
from pydsse.grid.powerflow import solve_power_flow
from pydsse.metering.equations import with_offsets
from pydsse.metering.holding import Held
from tests.helpers import by_method, dense_wls, mpc, plan_drift, quick_study, rows


def test_the_truncation_error_is_of_second_order(feeder):
    drift, _, _ = plan_drift(feeder)
    voltages = [solve_power_flow(feeder, feeder.load * (1 + share)) for share in (0.01, 0.02)]
    nodes = with_offsets(feeder, np.array(voltages))
    for as_current, order in ((False, 2), (True, 1)):
        error = truncation_error(drift.system.readings, drift.nodes, nodes, as_current)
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
    value = drift.system.readings.values(with_offsets(feeder, truth))[0]
    value += np.linalg.cholesky(covariance) @ random.standard_normal(len(meters))
    value[7] = np.nan
    fit = Correlated(drift).estimate(Held(np.zeros(1), value[None], sigma[None], age[None]))

    kept = ~np.isnan(value)
    covariance = covariance[np.ix_(kept, kept)]
    voltage, jacobian, residual = dense_wls(feeder, meters[kept], value[kept], covariance, truth)
    weight = np.linalg.inv(covariance)
    pulled = weight @ jacobian
    spread = np.diag(weight - pulled @ np.linalg.solve(jacobian.T @ pulled, pulled.T))
    np.testing.assert_allclose(fit.voltage[0], voltage, rtol=0, atol=1e-7, equal_nan=False)
    assert fit.j_wls[0] == pytest.approx(residual @ weight @ residual, rel=1e-6)
    expected = weight @ residual / np.sqrt(spread)
    # The last is the lone voltage meter, whose trace of redundancy depends on the losses.
    np.testing.assert_allclose(
        fit.normalised[0, kept][:-1], expected[:-1], rtol=0.02, atol=0.01, equal_nan=False
    )
    assert fit.freedom[0] == 194 - 65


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


def test_the_size_limits(network_of):
    case = network_of("case1354pegase").case
    for method in ("correlated", "tracking"):
        with pytest.raises(
            pydsse.InputError, match=f"{method} takes at most .* Use the method aged"
        ):
            quick_study(case=case, method=method)


def test_tracking_is_the_scalar_kalman_filter_on_a_lossless_line():
    random, theta, variance, noise = np.random.default_rng(0), 0.1, (0.14 * 0.5) ** 2, 0.01
    times = np.cumsum(random.exponential(1, 30))
    values = 0.5 + 0.01 * random.standard_normal(30)
    others = rows(("vm", 1, None, 1, 1e-3), ("q_flow", 1, 2, 0.2, 0.01)).assign(time=times[0])
    series = rows(*(("p_flow", 1, 2, z, noise) for z in values)).assign(time=times)
    case = mpc([0, 0.5 + 0.2j], [(1, 2, 0, 1e-4)])
    flows = pydsse.estimate(case, pd.concat([others, series]), method="tracking", theta=theta).flows
    mean, spread = 0.0, variance
    for k, kept in enumerate(np.exp(-theta * np.diff(times, prepend=times[0]))):
        mean, spread = kept * mean, kept**2 * spread + variance * (1 - kept**2)
        gain = spread / (spread + noise**2)
        mean, spread = mean + gain * (values[k] - 0.5 - mean), (1 - gain) * spread
        assert flows["p_mw"][k] == pytest.approx(0.5 + mean, abs=1e-8)
        assert flows["p_sigma_mw"][k] == pytest.approx(np.sqrt(spread), rel=1e-5)


def tracked(change=None, every_s=0.5, **settings):
    data = pydsse.simulate(duration_s=40, truth="python", **settings)
    readings = change(data.readings) if change else data.readings
    result = pydsse.estimate("case33bw", readings, method="tracking", every_s=every_s)
    both = result.states.assign(time=result.states["time"].round(6)).merge(
        data.truth.assign(time=data.truth["time"].round(6)), on=["time", "bus"]
    )
    return result, (both["vm_pu_x"] - both["vm_pu_y"]).abs().groupby(both["time"]).max()


@pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {"world": {"steps": [{"time_s": 10, "factor": 3, "buses": [24]}]}},
        {"world": {"steps": [{"time_s": 10, "factor": 0, "buses": [7]}]}},
        {"world": {"steps": [{"time_s": 10, "factor": 1.8}]}},
        {"world": {"steps": [{"time_s": 10, "factor": 2}]}, "plan": "ami"},
        {"world": {"steps": [{"time_s": 10, "factor": 0.3}]}, "plan": "ami", "seed": 1},
        {
            "world": {"steps": [{"time_s": 10, "factor": 2}]},
            "outages": [{"start_s": 4, "duration_s": 14}],
        },
    ],
)
def test_tracking_recovers_from_a_step_or_an_outage(settings):
    result, error = tracked(**settings)
    assert result.checks["converged"].all()
    assert error[error.index > 28].max() < 5e-3
    lasting = result.suspects.query("time > 28").groupby(["kind", "bus"]).size()
    assert (lasting <= 0.4 * (result.checks["time"] > 28).sum()).all()


@pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
def test_tracking_believes_a_tap_change_but_not_a_biased_meter():
    def change(readings):
        late = readings["time"] > 10
        readings.loc[late & (readings["kind"] == "p_inj") & (readings["bus"] == 24), "value"] *= 1.5
        readings.loc[late & (readings["kind"] == "vm"), "value"] += 0.025
        return readings

    result, _ = tracked(change)
    late = result.suspects.query("time > 20").groupby(["kind", "bus"]).size()
    assert late.pop(("p_inj", 24)) == (result.checks["time"] > 20).sum() and (late <= 8).all()
    assert result.states.query("bus == 1")["vm_pu"].iloc[-1] == pytest.approx(1.025, abs=0.002)


def test_tracking_uses_every_report_however_seldom_it_is_asked():
    often, seldom = (tracked(every_s=every)[0].states.round({"time": 6}) for every in (0.5, 5))
    both = often.merge(seldom, on=["time", "bus"])
    assert len(both) == len(seldom) > 33
    np.testing.assert_allclose(both["vm_pu_x"], both["vm_pu_y"], rtol=0, atol=1e-9, equal_nan=False)


def test_allowing_for_bias_restores_the_calibration():
    usual = {"duration_s": 60, "every_s": 0.25, "source_sd": 0.005, "world": {"meter_bias": 0.5}}
    blind, aware = (
        by_method(quick_study(method="correlated,tracking", bias_sd=b, **usual)) for b in (0, 0.5)
    )
    assert (blind["j_per_freedom"] > 1.1).all() and (abs(aware["j_per_freedom"] - 1) < 0.08).all()
    assert (
        blind.loc["tracking", "vm_coverage_pct"]
        < 50
        < 88
        < aware.loc["tracking", "vm_coverage_pct"]
    )


@pytest.mark.parametrize("method", ["correlated", "tracking"])
def test_a_model_that_does_not_fit_is_pointed_out(method):
    readings = pydsse.simulate(duration_s=30, truth="python").readings
    assert not pydsse.estimate("case33bw", readings, method=method, every_s=0.5).run["warnings"]
    with pytest.warns(pydsse.PydsseWarning, match="does not fit"):
        pydsse.estimate("case33bw", readings, method=method, every_s=0.5, theta=0.0125 / 3)
    with pytest.warns(pydsse.PydsseWarning, match="too cautious"):
        pydsse.estimate("case33bw", readings.eval("sigma = 3 * sigma"), method=method, every_s=0.5)
