"""The estimator interface: a new kind needs no change in any caller, and there is room for more."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import pydsse
from pydsse.estimation.protocol import Capabilities, Diagnosis, Step
from pydsse.estimation.results import CAUSES, Action, Check, Element, Suspect
from pydsse.estimation.wls.solver import solve_wls
from pydsse.grid.build import build_network
from pydsse.grid.case import BR_STATUS
from pydsse.grid.powerflow import solve_power_flow
from pydsse.io.output.states import load_tree, restored, save_tree
from pydsse.metering.equations import Equations, with_offsets
from pydsse.metering.holding import Held
from pydsse.metering.meters import FLOWS, SCADA, Meters, sending_flows
from pydsse.methods import METHODS
from pydsse.settings.build import make_model, make_options
from pydsse.settings.schema import EstimatorSettings
from tests.helpers import EXAMPLES, by_method, plan_drift, quick_study, textbook_values


class Average(NamedTuple):
    total: np.ndarray
    count: np.ndarray


class RunningMean:
    """WLS on the mean of each held reading. It has no residuals, and blames a bus and a branch."""

    def __init__(self, model, options):
        self.model = model

    def initial_state(self):
        return Average(*np.zeros((2, len(self.model.meters))))

    def step(self, state, measured, wanted):
        total = state.total + np.nancumsum(measured.value, axis=0)
        count = state.count + np.cumsum(~np.isnan(measured.value), axis=0)
        state, held = Average(total[-1], count[-1]), measured[wanted]
        if not wanted.any():
            return state, None
        with np.errstate(invalid="ignore"):
            mean = total[wanted] / count[wanted]
        fit = solve_wls(self.model.system, mean, held.sigma**2, self.model.drift.voltage)
        return state, Step(held, held, fit.estimate, Check(*np.ones((2, len(held)))))

    def diagnose(self, step):
        blamed = ((5, Element.NODE), (32, Element.BRANCH))
        suspects = [
            Suspect(row, which, 0, 1, 9, Action.FLAGGED, element)
            for row in range(len(step.held))
            for which, element in blamed
        ]
        return Diagnosis(step.estimate, suspects)


@pytest.fixture
def running_mean(monkeypatch):
    method = replace(
        METHODS["static"], name="mean", factory=RunningMean, capabilities=Capabilities(True)
    )
    monkeypatch.setitem(METHODS, "mean", method)


@pytest.mark.usefixtures("running_mean")
def test_a_new_kind_of_estimator_runs_everywhere(cli, tmp_path):
    summary = by_method(
        quick_study(method="static,mean", load_sd=0, faults=[{}], out=tmp_path / "s")
    )
    assert summary.loc["mean", "se_error_mean"] < summary.loc["static", "se_error_mean"]
    assert summary.loc["mean", ["detected_pct", "named_pct"]].tolist() == [100, 0]
    assert np.isnan(summary.loc["mean", "j_per_freedom"])

    assert (
        cli("estimate", "case33bw", EXAMPLES / "series.csv", "--method", "mean", "--out", "e")[0]
        == 0
    )
    suspects = pd.read_csv("e/suspects.csv")[:2]
    assert suspects["kind"].tolist() == ["bus", "branch"] and set(suspects["source"]) == {"case"}
    assert (suspects["bus"][0], *suspects.loc[1, ["bus", "to_bus", "branch"]]) == (6, 21, 8, 33)

    live = pydsse.Estimator("case33bw", EXAMPLES / "meters.csv", "mean")
    readings = pd.read_csv(EXAMPLES / "stream.csv")
    live.update(readings[:150])
    live.save("live.npz")
    last = pydsse.Estimator.load("live.npz").update(readings[150:]).states["vm_pu"][-33:]
    held = readings.pivot(index="time", columns="meter", values="value").ffill()
    means = pd.read_csv(EXAMPLES / "meters.csv").join(held.mean().rename("value"), on="meter")
    expected = pydsse.estimate("case33bw", means, bad_data="flag", method="static").states["vm_pu"]
    for found in (last, pd.read_csv("e/states.csv")["vm_pu"][-33:]):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


def series(drift, value, sigma, times=6, seed=0):
    noisy = value + sigma * np.random.default_rng(seed).standard_normal((times, len(value)))
    return Held(np.arange(float(times)), noisy, np.tile(sigma, (times, 1)), np.zeros(noisy.shape))


def built(network, name, **settings):
    drift, value, sigma = plan_drift(network)
    checked = EstimatorSettings(**settings)
    model = make_model(network, drift.system.meters, sigma, checked, sending_flows(network))
    method = METHODS[name]
    return method.factory(model, make_options(method, checked)), series(drift, value, sigma)


@pytest.mark.parametrize("name", METHODS)
def test_a_state_can_be_saved_and_used_twice(feeder, tmp_path, name):
    estimator, held = built(feeder, name)
    wanted = np.ones(3, dtype=bool)
    state, _ = estimator.step(estimator.initial_state(), held[:3], wanted)
    save_tree(tmp_path / "state", state)
    loaded = restored(estimator.initial_state(), load_tree(tmp_path / "state", ""))
    first, *others = (estimator.step(s, held[3:], wanted)[1] for s in (state, state, loaded))
    assert first.estimate.converged.all()
    for other in others:
        np.testing.assert_array_equal(other.estimate.voltage, first.estimate.voltage)


def test_load_parameters_may_change_between_two_steps(feeder):
    calm, held = built(feeder, "linear")
    lively, _ = built(feeder, "linear", load_sd=0.5)
    held, wanted = replace(held, age=held.age + 2), np.ones(3, dtype=bool)
    states = [each.step(each.initial_state(), held[:3], wanted)[0] for each in (calm, lively)]
    changed, unbroken = (lively.step(state, held[3:], wanted)[1].estimate for state in states)
    np.testing.assert_array_equal(changed.derived_sigma, unbroken.derived_sigma)
    as_before = calm.step(states[0], held[3:], wanted)[1].estimate
    assert np.median(changed.derived_sigma / as_before.derived_sigma) > 2


@pytest.mark.parametrize("name", ["wls", "correlated", "tracking"])
def test_a_bus_may_have_several_nodes(feeder, name):
    """Two uncoupled copies of the feeder, whose nodes share their buses like two phases."""
    both = feeder.case.to_dict()
    for matrix, columns in (("bus", 1), ("gen", 1), ("branch", 2)):
        second = both[matrix].copy()
        second[:, :columns] += 100
        both[matrix] = np.vstack([both[matrix], second])
    both["bus"][33:, 2:4] *= 0.5
    network = build_network(pydsse.load_case(both))
    network.bus_label = network.bus_label % 100
    estimator, held = built(network, name)
    estimate = estimator.step(estimator.initial_state(), held, np.ones(6, dtype=bool))[1].estimate
    truth = [solve_power_flow(feeder, share * feeder.load) for share in (1, 0.5)]
    error = np.abs(estimate.voltage[-1]) - np.abs(np.concatenate(truth))
    assert np.abs(error / estimate.vm_sigma[-1]).max() < 4 and estimate.vm_sigma.max() < 0.005


def test_meters_keep_their_branches_when_switches_change(feeder):
    """Tie 21-8 closes and branch 7-8 opens."""
    case = feeder.case.to_dict()
    case["branch"][[32, 6], BR_STATUS] = 1, 0
    switched = build_network(pydsse.load_case(case))
    branches = np.array([6, 7, 32])
    meters = Meters.at(FLOWS, feeder.from_node[branches], SCADA, branches)
    assert meters.labels(feeder) == meters.labels(switched)
    for network, idle in ((feeder, 2), (switched, 0)):
        voltage = solve_power_flow(network)
        flows = Equations.of(network, meters).values(with_offsets(network, voltage))[0]
        expected = textbook_values(network, meters, voltage)
        np.testing.assert_allclose(flows, expected, rtol=0, atol=1e-12)
        assert (flows[::2] > 0.05).tolist() == [branch != idle for branch in range(3)]
        assert not flows[2 * idle : 2 * idle + 2].any()


def test_the_sensitivities_against_the_power_flow(network_of):
    """On a grid far too large for a dense inverse."""
    network = network_of("case9241pegase")
    drift, _, _ = plan_drift(network, "sparse")
    given = drift.specification
    change = 1e-5 * network.load * np.random.default_rng(0).standard_normal(network.size)
    rows = given.of_loads(-np.column_stack([change.real, change.imag]))
    voltages, measurements, _ = drift.at_operating_point.apply(rows)
    ahead, behind = (
        solve_power_flow(network, network.load + sign * change, drift.voltage) for sign in (1, -1)
    )
    expected = np.log(ahead / behind) / 2
    np.testing.assert_allclose(voltages.view(complex)[:-1], expected, rtol=1e-4, atol=1e-11)
    values = drift.system.measurements.values(with_offsets(network, np.array([ahead, behind])))
    np.testing.assert_allclose(measurements, (values[0] - values[1]) / 2, rtol=1e-4, atol=1e-9)


def test_each_failure_has_its_cause(feeder):
    """A healthy snapshot, one with a wild value, one with an infinite weight, and one with gaps."""
    drift, value, sigma = plan_drift(feeder)
    values, variance = np.tile(value, (4, 1)), np.tile(sigma**2, (4, 1))
    values[1, 0], variance[2, 3], values[3, 3:] = 1e9, 0, np.nan
    failure = solve_wls(drift.system, values, variance, drift.voltage).estimate.failure
    assert CAUSES[failure].tolist() == [
        "",
        "not converged",
        "numerical overflow",
        "voltage not determined",
    ]


@pytest.mark.parametrize("healthy_s", [0, 5])
def test_the_cause_of_a_filters_failure_reaches_the_checks(healthy_s):
    """Every meter agrees on loads that grow past what the feeder can carry."""
    table = pd.read_csv(EXAMPLES / "series.csv")
    is_late = table["time"] >= f"2026-03-18 14:00:{healthy_s:02}"
    table.loc[table["kind"].str[0].isin(["p", "q"]) & is_late, "value"] *= 30
    with pytest.warns(pydsse.PydsseWarning) as caught:
        checks = pydsse.estimate("case33bw", table, bad_data="flag", events=False).checks
    assert any("no power flow" in str(each.message) for each in caught)
    assert set(checks["cause"][checks["converged"] == 0]) == {"no power flow"}
    assert (checks["cause"][checks["converged"] == 1] == "").all()
    assert checks["converged"].any() == (healthy_s > 0)


def test_a_variance_may_be_an_object_that_cannot_be_hashed():
    @dataclass
    class Scaled:
        factor: float

        def __call__(self, held):
            return self.factor * held.sigma**2

    study = quick_study(method=pydsse.Method("mine", Scaled(2)), duration_s=3)
    assert study.summary[["method", "n_failed"]].to_numpy().tolist() == [["mine", 0]]


def test_slips_in_ones_own_method_are_named(feeder):
    twins = [pydsse.Method("mine", lambda held, n=n: n * held.sigma**2) for n in (1, 2)]
    with pytest.raises(pydsse.InputError, match="mine is taken"):
        pydsse.run_study(method=twins)
    with pytest.raises(pydsse.InputError, match="bare function"):
        pydsse.run_study(method=twins[0].variance)
    with pytest.raises(pydsse.InputError, match="must be a function"):
        pydsse.Method("mine", "aged")
    drift, value, sigma = plan_drift(feeder)
    with pytest.raises(ValueError, match="195 measurements, not 15"):
        solve_wls(drift.system, value[None, :15], sigma[:15] ** 2, drift.voltage)
