"""The OU process, its fitting, and the variances that follow from it."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pydsse
from pydsse.estimation.equations.drift import Drift
from pydsse.estimation.snapshot.covariance import held_covariance
from pydsse.estimation.wls.variances import empirical_variance, recursion
from pydsse.grid.powerflow import solve_power_flows
from pydsse.loads.fitting import fit_ou
from pydsse.loads.model import LoadModel, ou_path
from pydsse.metering.equations import with_offsets
from tests.helpers import by_method, plan_drift, quick_study


def test_ou_moments_and_autocorrelation():
    theta_dt = 0.05
    path = ou_path(np.random.default_rng(0).standard_normal((60, 40_000)), np.array(theta_dt), None)
    assert abs(path.mean(axis=1)).max() < 0.02
    np.testing.assert_allclose(path.var(axis=1), 1, rtol=0, atol=0.03)
    for lag in (1, 10, 50):
        assert np.mean(path[0] * path[lag]) == pytest.approx(np.exp(-theta_dt * lag), abs=0.02)


def aged(start, stationary, theta, age):
    readings = SimpleNamespace(age_s=np.array([age]), stationary_variance=stationary, theta=theta)
    return recursion(np.array([start]), readings)[0]


@given(st.floats(0.01, 2), st.floats(0.01, 2), st.floats(1e-3, 1), st.integers(0, 300))
def test_the_closed_form_is_the_papers_recursion(start, stationary, theta, ticks):
    variance, gamma = start, np.exp(-2 * theta / 60)
    for _ in range(ticks):
        variance = variance * gamma + stationary * (1 - gamma)
    assert aged(start, stationary, theta, ticks / 60) == pytest.approx(max(variance, start))


def test_the_recursion_against_monte_carlo():
    random = np.random.default_rng(0)
    last = 0.3 * random.standard_normal(40_000)
    path = ou_path(random.standard_normal((120, len(last))), np.array(0.2 / 60), last)
    assert path[-1].var() == pytest.approx(aged(0.09, 1.0, 0.2, 2.0), rel=0.02)


def test_the_empirical_variance_has_the_meters_as_its_floor():
    value, is_angle = np.array([[-5, 0, 2.0]]), np.array([False, False, True])
    readings = SimpleNamespace(value=value, sigma=np.full((1, 3), 0.001), is_angle=is_angle)
    np.testing.assert_allclose(np.sqrt(empirical_variance(readings)), [[0.05, 0.001, 0.001]])


def true_readings(drift, deviation):
    """Through the non-linear power flow, for unit deviations of the loads and the source."""
    network, loads = drift.system.network, drift.loads
    load = (loads.mean.ravel() + loads.sd.ravel() * deviation[:, :-1]).view(complex)
    voltage = solve_power_flows(
        network, drift.voltage, load, 1 + loads.source_sd * deviation[:, -1:]
    )
    return drift.system.measurements.values(with_offsets(network, voltage))


@pytest.mark.parametrize("case", ["case33bw", "case33bw_meshed"])
def test_stationary_variances_against_monte_carlo(network_of, case):
    drift, _, _ = plan_drift(network_of(case), source_sd=0.005)
    sample = true_readings(drift, np.random.default_rng(0).standard_normal((6000, 67)))
    np.testing.assert_allclose(drift.stationary_variance, sample.var(axis=0), rtol=0.08)


@pytest.mark.parametrize("rates", [2, 33])
def test_the_covariance_of_held_readings_against_monte_carlo(feeder, rates):
    """With several rates of decay, and ages from a μPMU's to a smart meter's."""
    random, (drift, value, _) = np.random.default_rng(0), plan_drift(feeder)
    theta = np.geomspace(0.0125, 0.2, rates)[np.arange(33) % rates, None] * np.ones((33, 2))
    drift = Drift(drift.system, LoadModel(drift.loads.mean, drift.loads.sd, theta, 0.005, 0.0125))
    ages, every_theta, runs = np.array([900, 60, 4, 1, 0]), np.append(theta, 0.0125), 6000
    deviation, past = random.standard_normal((runs, 67)), []
    for elapsed in -np.diff(ages, prepend=ages[0]):
        kept = np.exp(-every_theta * elapsed)
        deviation = kept * deviation + np.sqrt(1 - kept**2) * random.standard_normal((runs, 67))
        past.append(true_readings(drift, deviation))
    which = random.integers(len(ages), size=len(value))
    error = np.array(past)[which, :, np.arange(len(value))].T - past[-1]
    model = held_covariance(drift, np.full(len(value), 1e-9), ages[which].astype(float))
    stale = ages[which] > 0
    assert not error[:, ~stale].any() and abs(model[~stale]).max() < 1e-15
    error, model = error[:, stale], model[np.ix_(stale, stale)]
    scale = np.sqrt(np.diag(model))
    assert abs((np.cov(error.T) - model) / np.outer(scale, scale)).max() < 0.08
    assert (abs(model / np.outer(scale, scale)) > 0.5).sum() > 3 * stale.sum()  # far from diagonal


def record(random, theta=0.05, count=1500, noise=0.05):
    """Uneven sampling with a gap; the mean is -3 and the stationary deviation 0.4."""
    gaps = random.exponential(2, count)
    gaps[count // 2] = 500
    level = [random.standard_normal()]
    for kept in np.exp(-theta * gaps[1:]):
        level.append(kept * level[-1] + np.sqrt(1 - kept**2) * random.standard_normal())
    value = -3 + 0.4 * np.array(level) + noise * random.standard_normal(count)
    return np.cumsum(gaps), value, np.full(count, noise)


def test_the_intervals_cover_the_true_parameters():
    random = np.random.default_rng(0)
    fits = [fit_ou(*record(random)) for _ in range(150)]
    assert all(fit.verdict == "ok" for fit in fits)
    for name, truth in {"mean": -3, "theta": 0.05, "sd": 0.4, "sigma": 0.4 * np.sqrt(0.1)}.items():
        estimate, low, high = np.array([getattr(fit, name) for fit in fits]).T
        assert 0.89 < np.mean((low < truth) & (truth < high)) < 0.995, name
        assert estimate.mean() == pytest.approx(truth, rel=0.05), name


def test_verdicts():
    random = np.random.default_rng(1)
    time, value, sigma = record(random)
    assert fit_ou(time[:20], value[:20], sigma[:20]).verdict == "too short"
    assert fit_ou(*record(random, theta=0.001, count=300)).verdict == "too short"
    assert (
        fit_ou(np.arange(1500) * 900.0, random.standard_normal(1500), sigma).verdict == "too slow"
    )
    assert fit_ou(time, sigma * random.standard_normal(1500), sigma).verdict == "no drift"
    assert fit_ou(time, value + 3 * np.sin(time / 8), sigma).verdict == "not OU"
    assert fit_ou(time, value + 5 * (time // 200 % 2), sigma).verdict == "not OU"


def test_fitted_loads_mend_a_wrong_model(cli, tmp_path):
    world = {"theta_factor": 20, "load_scale": 1.3}
    lines = [f"{kind},{bus},0.25" for bus in range(2, 34) for kind in ("p_inj", "q_inj")]
    (tmp_path / "plan.csv").write_text("\n".join(["kind,bus,period_s", *lines]))
    pydsse.simulate(
        plan="plan.csv", duration_s=300, truth="python", world=world, seed=1
    ).readings.to_csv("r.csv")
    code, out, _ = cli("fit", "r.csv", "--out", "loads.toml")
    assert code == 0 and "Wrote 64 of 64" in out

    readings = pydsse.simulate(duration_s=8, truth="python", world=world).readings
    with pytest.warns(pydsse.PydsseWarning, match="does not fit"):
        wrong = pydsse.estimate("case33bw", readings, method="correlated", every_s=0.2)
    mended = pydsse.estimate(
        "case33bw", readings, method="correlated", every_s=0.2, loads="loads.toml"
    )
    assert wrong.checks["alarm"].mean() > 0.9 and mended.checks["alarm"].mean() < 0.3
    assert not mended.run["warnings"]
    study = by_method(quick_study(method="correlated", loads="loads.toml", every_s=0.1))
    assert study.loc["correlated", "j_per_freedom"] == pytest.approx(1, abs=0.15)
