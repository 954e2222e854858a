"""The method `tracking`: its algebra against textbooks, what it learns, and loads that jump."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pydsse
from pydsse.grid.build import build_network
from pydsse.grid.powerflow import solve_power_flow
from pydsse.kernels.compiler import allocating_routine
from pydsse.metering.equations import with_offsets
from pydsse.metering.holding import Held
from pydsse.metering.meters import FLOWS, INJECTIONS, SCADA, Kind, Meters, sending_flows
from pydsse.methods import METHODS
from pydsse.settings.build import make_model, make_options
from pydsse.settings.schema import EstimatorSettings
from pydsse.tracking.choice import Choice
from pydsse.tracking.dynamics import jumps
from pydsse.tracking.dynamics.process import JUMP_SIZES, Scores, StatePrior
from pydsse.tracking.tracker import Tracker
from tests.helpers import EXAMPLES, by_method, mpc, quick_study, readings_table

Z95 = stats.norm.ppf(0.975)
LOADS = np.array([0, 0.04 + 0.015j, 0.06 + 0.02j, 0.05 + 0.02j, 0.08 + 0.03j, 0.03 + 0.01j])
LINES = [(1, 2, 0.03, 0.05), (2, 3, 0.05, 0.05), (3, 4, 0.08, 0.06), (4, 5, 0.1, 0.07)]
SMALL = build_network(pydsse.load_case(mpc(LOADS, [*LINES, (3, 6, 0.08, 0.05)])))
INJECTED = Meters.at(INJECTIONS, np.arange(1, 6), SCADA)
HEAD = Meters.at(FLOWS, np.array([0]), SCADA, np.array([0]))
SOURCE = Meters.at([Kind.VM], np.array([0]), SCADA)


@pytest.fixture(autouse=True, params=["exact", "cliques"])
def each_filter(request, monkeypatch):
    """Every test runs with each filter as the one that is chosen."""
    choice = Choice(request.param, "as this test asks")
    monkeypatch.setattr("pydsse.tracking.tracker.choose_filter", lambda model, asked: choice)
    return request.param


def tracker(network, meters, sigma, **settings):
    checked = EstimatorSettings(**settings)
    model = make_model(network, meters, sigma, checked, sending_flows(network))
    return Tracker(model, make_options(METHODS["tracking"], checked))


def fresh(time, value, sigma):
    return Held(time, value, np.broadcast_to(sigma, value.shape), np.zeros(value.shape))


def test_without_jumps_and_learning_it_is_the_textbooks_kalman_filter(monkeypatch):
    """Two loads on lossless lines, with a head flow that sees their sum."""
    monkeypatch.setattr("pydsse.tracking.cliques.problem._LEAST_NOISE", 1e-11)  # a book has none
    network = build_network(
        pydsse.load_case(mpc([0, 0.5, 0.3], [(1, 2, 0, 1e-5), (2, 3, 0, 1e-5)]))
    )
    meters = SOURCE + Meters.at([Kind.P_INJ], np.array([1, 2]), SCADA) + HEAD[:1]
    random, sigma, theta = np.random.default_rng(0), np.array([1e-3, 0.01, 0.02, 0.015]), 0.1
    own = tracker(network, meters, sigma, theta=theta, confidence=1 - 1e-9)
    own.filter.kernel_model = own.filter.kernel_model._replace(learns=False)
    state = own.initial_state()
    state.memory.time[0] = 0
    state.memory.parameters.jump_rate[:] = state.memory.hypotheses.jump[:] = 0
    time = np.cumsum(random.exponential(1, 30))
    value = [1, -0.5, -0.3, 0.8] + sigma * random.standard_normal((30, 4))
    step = own.step(state, fresh(time, value, sigma), np.ones(30, dtype=bool))[1]

    # The states are the two loads' own deviations, the factor that moves both, and the source.
    spread, rate = np.array([0.07, 0.042, 0.5, 0.05]) ** 2, np.array([theta, theta, 2e-6, 2e-8])
    mean, covariance = np.zeros(4), np.diag([0.25, 0.15, 0.5, 0.05]) ** 2
    jacobian = np.array([[0, 0, 0, 1], [1, 0, -0.5, 0], [0, 1, -0.3, 0], [-1, -1, 0.8, 0]])
    for k, decay in enumerate(np.exp(-np.outer(np.diff(time, prepend=0), rate))):
        mean = decay * mean
        covariance = np.outer(decay, decay) * covariance + np.diag(spread * (1 - decay**2))
        innovation = value[k] - [1, -0.5, -0.3, 0.8] - jacobian @ mean
        inverse = np.linalg.inv(jacobian @ covariance @ jacobian.T + np.diag(sigma**2))
        gain = covariance @ jacobian.T @ inverse
        mean, covariance = mean + gain @ innovation, covariance - gain @ jacobian @ covariance
        head = jacobian[3]
        assert step.estimate.derived[k, 0] == pytest.approx(0.8 + head @ mean, abs=1e-7)
        variance = head @ covariance @ head
        assert step.estimate.derived_sigma[k, 0] ** 2 == pytest.approx(variance, rel=1e-6)
        normalised = (inverse @ innovation / np.sqrt(inverse.diagonal()))[1:]
        np.testing.assert_allclose(step.residuals.normalised[k, 1:], normalised, rtol=0, atol=1e-5)
        form = innovation @ inverse @ innovation
        assert step.residuals.j_wls[k] == pytest.approx(form, abs=1e-4)
    assert (step.residuals.freedom == 4).all()


@allocating_routine
def _jump(prior, scores, size):
    return jumps.weigh_jump(prior, scores, 0, size)


@pytest.fixture(scope="module")
def weigh_jump():
    import numba

    return numba.njit(lambda prior, scores, size: _jump(prior, scores, size))


@given(seed=st.integers(0, 10**6), size=st.integers(0, len(JUMP_SIZES) - 1))
def test_a_jumps_odds_and_moments_against_two_normal_densities(weigh_jump, seed, size):
    random = np.random.default_rng(seed)
    jacobian, root = random.standard_normal((4, 2)), random.standard_normal((4, 6))
    innovation, covariance = 3 * random.standard_normal(4), root @ root.T
    scale, correlation = random.uniform(0.5, 2, 2), random.uniform(-0.9, 0.9, 1)
    weighted = np.linalg.solve(covariance, jacobian)
    information = jacobian.T @ weighted
    scores = Scores(innovation @ weighted, information.diagonal().copy(), information[0, 1:], scale)
    members, pool = np.array([[0, 1]]), np.zeros(2, dtype=int)
    prior = StatePrior(scale, scale, scale, pool, members, correlation, np.ones((1, 7)))
    jump = weigh_jump(prior, scores, size)

    sd = JUMP_SIZES[size] * scale
    own = np.outer(sd, sd) * [[1, correlation[0]], [correlation[0], 1]]
    widened = covariance + jacobian @ own @ jacobian.T
    with_, without = (
        stats.multivariate_normal(cov=c).logpdf(innovation) for c in (widened, covariance)
    )
    assert jump.fit + np.log(jump.occam) == pytest.approx(with_ - without, abs=1e-8)
    gain = own @ jacobian.T @ np.linalg.inv(widened)
    moments = own - gain @ jacobian @ own + np.outer(gain @ innovation, gain @ innovation)
    np.testing.assert_allclose(jump.moments, moments[[0, 1, 0], [0, 1, 1]], rtol=1e-7)


def learnt(load, step_s, seed):
    """The parameters after a record of independent lossless loads, each with its own meters."""
    count = load.shape[1]
    lines = [(1, to, 0, 1e-6) for to in range(2, count + 2)]
    network = build_network(pydsse.load_case(mpc([0] + [1 + 1j] * count, lines)))
    meters = SOURCE + Meters.at(INJECTIONS, np.arange(1, count + 1), SCADA)
    own, random = tracker(network, meters, np.full(len(meters), 0.002)), np.random.default_rng(seed)
    value = np.column_stack([np.ones(len(load)), -load.view(float)])
    held = fresh(
        step_s * np.arange(len(load)), value + 0.002 * random.standard_normal(value.shape), 0.002
    )
    state, _ = own.step(own.initial_state(), held, np.zeros(len(load), dtype=bool))
    return state.memory.parameters


@pytest.mark.parametrize("diffusion", [2e-5, 1e-2])
def test_it_learns_a_diffusion_that_is_far_from_the_settings(diffusion):
    """The settings say 4.9e-4. Each estimate rests on about 200 steps, so it is good to 10%."""
    steps = np.random.default_rng(0).standard_normal((600, 16))
    load = (1 + np.sqrt(diffusion * 0.1) * np.cumsum(steps, axis=0)).view(complex)
    found = learnt(load, 0.1, 1).diffusion[:16]
    assert np.median(found) == pytest.approx(diffusion, rel=0.15)


def test_it_learns_the_rate_and_size_of_jumps_and_each_level():
    """About 290 jumps are seen, so their variance is known to √(3/290), or 10%."""
    random = np.random.default_rng(0)
    jumps_at = random.random((1800, 8)) < 0.02
    targets = 2 + 0.1 / np.sqrt(2) * random.standard_normal((1800, 8))
    latest = np.maximum.accumulate(jumps_at * np.arange(1800)[:, None], axis=0)
    load = np.take_along_axis(targets, latest, axis=0) * (1 + 1j)
    load[:, 0] -= 3 + 3j  # this one generates
    found = learnt(load, 1.0, 1)
    rates = found.jump_rate[:8].mean(axis=0)
    assert rates.sum() == pytest.approx(0.02, rel=0.35)
    assert rates @ JUMP_SIZES**2 == pytest.approx(0.02 * 0.1**2, rel=0.35)
    assert np.median(found.diffusion[:16]) < 0.05 * 0.02 * 0.1**2
    # After 1,800 s a level has gone 1 − 1/e of the way from the case's load.
    gap = found.level[0] - found.level[1:8].mean()
    assert gap == pytest.approx(3 * (1 - np.exp(-1)), rel=0.05)


def recorded(meters, times, load, source=1.0, sigma=5e-4, seed=0):
    """Readings of the small feeder, and its true voltages and head flow at each time."""
    random, tables, truth = np.random.default_rng(seed), [], []
    sigma = np.where(meters.are(Kind.VM), 0.002, sigma)
    system = make_model(SMALL, meters + HEAD, np.ones(len(meters) + 2), EstimatorSettings()).system
    for time, own, level in zip(times, load, np.broadcast_to(source, len(times)), strict=True):
        voltage = solve_power_flow(SMALL, own, level * SMALL.stored_voltage)
        value = system.measurements.values(with_offsets(SMALL, voltage))[0]
        noisy = value[:-2] + sigma * random.standard_normal(len(meters))
        tables.append(readings_table(SMALL, meters, noisy, sigma).assign(time=float(time)))
        truth.append([*np.abs(voltage), value[-2]])
    return pd.concat(tables, ignore_index=True), np.array(truth)


def errors_and_sigmas(result, truth):
    """Columns for each bus's voltage magnitude, then for the head flow."""
    head = result.flows[result.flows["branch"] == 1]
    found, sigma = (
        np.column_stack([result.states[vm].to_numpy().reshape(-1, 6), head[p]])
        for vm, p in (("vm_pu", "p_mw"), ("vm_sigma_pu", "p_sigma_mw"))
    )
    return found - truth, sigma


def test_two_steps_that_cancel_upstream_are_followed(each_filter):
    load = np.tile(LOADS, (260, 1))
    load[200:, [2, 4]] += 0.04j, -0.04j
    readings, _ = recorded(SOURCE + HEAD + INJECTED, np.arange(260) * 30.0, load, sigma=2e-3)
    result = pydsse.estimate(SMALL.case, readings)
    assert result.events.empty and result.checks["alarm"][212:].mean() < 0.15


@pytest.mark.parametrize("lowest", [0.3, -0.6])
def test_it_follows_a_days_cycle_and_reverse_flow(lowest):
    times = np.arange(0, 86_400, 900)
    level = (1 + lowest) / 2 + (1 - lowest) / 2 * np.cos(2 * np.pi * times / 86_400)
    own = 1 + 0.05 * np.random.default_rng(1).standard_normal((len(times), 6))
    readings, truth = recorded(SOURCE + INJECTED, times, level[:, None] * own * LOADS)
    result = pydsse.estimate(SMALL.case, readings, impedance_sd=0)
    error, sigma = errors_and_sigmas(result, truth)
    assert result.run["method"] == "tracking" and result.checks["alarm"].mean() <= 0.08
    assert result.events.empty  # loads that pass through zero have not lost their supply
    assert np.mean(np.abs(error) < Z95 * sigma) > 0.9
    # The five injection meters alone give the head flow to √5 times their sigma. The bars add
    # to that for loads that may have jumped, and as much again for the meters' constants.
    assert np.abs(error[:, -1]).max() < 4 * np.sqrt(5) * 5e-4
    assert np.median(sigma[:, -1]) < np.hypot(1.5, 1) * np.sqrt(5) * 5e-4


def test_the_bars_widen_while_the_only_voltage_meter_is_silent():
    times = np.arange(0, 21_601, 900)
    source = np.where(times > 7_200, 1.03, 1.0)
    readings, truth = recorded(SOURCE + INJECTED, times, np.tile(LOADS, (len(times), 1)), source)
    silent = readings[(readings["kind"] != "vm") | (readings["time"] == 0)]
    error, sigma = errors_and_sigmas(pydsse.estimate(SMALL.case, silent), truth)
    assert sigma[0, 0] == pytest.approx(0.002, rel=0.1) and (np.diff(sigma[:, 0]) > 0).all()
    assert error[-1, 0] < -0.02 and (np.abs(error) < Z95 * sigma)[:, :6].all()
    assert sigma[-1, 0] < 0.05 and sigma[-1, -1] < 0.005


@pytest.mark.parametrize("step", [0.00625, -0.0125, 0.05])
def test_a_tap_step_that_several_meters_see_is_believed_at_once(step):
    times = np.arange(60) * 2.0
    meters = Meters.at([Kind.VM], np.arange(6), SCADA) + INJECTED
    source = np.where(times < 100, 1, 1 + step)
    readings, truth = recorded(meters, times, np.tile(LOADS, (60, 1)), source)
    result = pydsse.estimate(SMALL.case, readings)
    error, sigma = errors_and_sigmas(result, truth)
    assert (np.abs(error) < 3 * sigma)[50:, :6].all() and sigma[50:, :6].max() < 0.002
    assert "vm" not in set(result.suspects.query("time == 100")["kind"])


def test_steps_of_the_source_that_were_not_seen_leave_it_as_sure_as_a_snapshot():
    """In a quarter hour a step is likely, but all these meters would have shown it."""
    times = np.arange(60) * 900.0
    meters = Meters.at([Kind.VM], np.arange(6), SCADA) + INJECTED
    readings, truth = recorded(meters, times, np.tile(LOADS, (60, 1)), np.ones(60))
    (error, sigma), (_, of_snapshot) = (
        errors_and_sigmas(pydsse.estimate(SMALL.case, readings, method=own, impedance_sd=0), truth)
        for own in ("tracking", "wls")
    )
    assert np.median(sigma[20:, :6]) < np.median(of_snapshot[20:, :6])
    assert (np.abs(error) < 4 * sigma)[:, :6].all()


def test_a_jump_of_all_loads_moves_those_without_a_meter_too():
    times = np.arange(40) * 2.0
    load = np.where(times < 60, 1, 0.4)[:, None] * LOADS
    readings, _ = recorded(SOURCE + HEAD + INJECTED[:4], times, load)
    result = pydsse.estimate(SMALL.case, readings, pseudo=True)
    flows = result.flows.query("time == 60").set_index("to_bus")["p_mw"]
    np.testing.assert_allclose(flows[[5, 6]], 0.4 * LOADS.real[4:], rtol=0.1)
    assert result.suspects.query("time == 60").empty


def test_a_jump_keeps_kirchhoffs_law_and_a_bad_meter_does_not():
    times, load = np.arange(40) * 2.0, np.tile(LOADS, (40, 1))
    load[30:, 3] += 0.02  # a heater: P alone
    readings, truth = recorded(SOURCE + HEAD + INJECTED, times, load)
    at_bus_5 = (readings["kind"] == "p_inj") & (readings["bus"] == 5)
    readings.loc[at_bus_5 & (readings["time"] == 70), "value"] -= 0.02
    result = pydsse.estimate(SMALL.case, readings)
    plain = result.suspects[result.suspects["cme_n"].abs() > 5]
    assert plain[["time", "kind", "bus"]].to_numpy().tolist() == [[70, "p_inj", 5]]
    assert plain["corrected_value"].item() == pytest.approx(-0.08, abs=0.003)
    assert np.abs(errors_and_sigmas(result, truth)[0][30:, -1]).max() < 4 * 5e-4


@pytest.mark.filterwarnings("ignore:The powers are more than")
@pytest.mark.parametrize("share", [0, 1 / 3, 1e-3, [0, 0.01, 3, 0.02, 1, 0.001]])
def test_the_cases_loads_are_only_where_it_starts(each_filter, share):
    """A case without loads, with a share of them, and with loads that are wrong one by one.

    With one flow meter, cliques take some jumps for bad meters. Over eight seeds they alarm at
    14 ± 6% of the times in the worst of these cases, and the exact filter at 2 ± 3%.
    """
    random, times = np.random.default_rng(0), np.arange(60) * 10.0
    load = 2 * LOADS * (1 + 0.3 * (random.random((60, 6)) < 0.1))
    readings, truth = recorded(SOURCE + HEAD + INJECTED, times, load)
    case = SMALL.case.to_dict()
    case["bus"][:, 2:4] *= np.reshape(share, (-1, 1))
    result = pydsse.estimate(case, readings)
    error, sigma = errors_and_sigmas(result, truth)
    assert result.checks["alarm"].mean() < {"exact": 0.15, "cliques": 0.14 + 3 * 0.06}[each_filter]
    assert np.abs(error / sigma).max() < 4.5
    assert np.median(sigma[30:, -1]) < 1.5 * 5e-4  # once settled, that of the head flow's meter


@pytest.mark.filterwarnings("ignore:The powers are more than")
@pytest.mark.parametrize("share", [0.1, 0.03, 1e-2, 1e-3])
def test_placeholder_loads_with_meters_that_report_in_turn(feeder, share):
    case = feeder.case.to_dict()
    case["bus"][:, 2:4] *= share
    found, usual = (pydsse.estimate(c, EXAMPLES / "series.csv") for c in (case, feeder.case))
    gap = (found.states["vm_pu"] - usual.states["vm_pu"]).abs() / found.states["vm_sigma_pu"]
    assert len(found.suspects) <= 2 and len(gap) == 9 * 33 and (gap < 3).all()


@pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
@pytest.mark.parametrize("code", [0, -9999, 1e30])
def test_a_terminal_that_sends_a_code_for_all_its_values_is_not_believed(code):
    times, meters = np.arange(40) * 2.0, SOURCE + HEAD + INJECTED + sending_flows(SMALL)[2:]
    readings, truth = recorded(meters, times, np.tile(LOADS, (40, 1)))
    dead = (readings["bus"] == 5) & readings["time"].between(20, 58)
    readings.loc[dead, "value"] = code
    alone, helped = (pydsse.estimate(SMALL.case, readings, events=on) for on in (False, True))
    assert len(alone.suspects.query("bus == 5")) >= dead.sum() == 40
    assert set(helped.events["bus"]) == {5}
    for result in (alone, helped):
        assert np.abs(errors_and_sigmas(result, truth)[0][:, -1]).max() < 4 * 5e-4


def test_a_lone_meters_step_is_doubted_at_first_and_then_believed():
    """A calm load quadruples, against odds of a million to one. Each report cuts those by 100."""
    times, load = np.arange(200) * 2.0, np.tile(LOADS, (200, 1))
    load[190:, 3] += 0.15
    readings, truth = recorded(SOURCE + INJECTED, times, load)
    result = pydsse.estimate(SMALL.case, readings)
    error = errors_and_sigmas(result, truth)[0][:, -1]
    assert result.checks["alarm"][190] == 1 and abs(error[190]) > 0.1
    assert np.abs(error[193:]).max() < 4 * np.sqrt(5) * 5e-4


@pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
@pytest.mark.parametrize("bus", [8, 11, 21, 32])
def test_a_fast_meters_bias_is_believed_until_the_flows_contradict_it(each_filter, bus):
    """Only the exact filter takes such a step back. Cliques also blame the flows further up."""
    readings = pydsse.simulate(duration_s=14, truth="python").readings
    own = (readings["kind"] == "p_inj") & (readings["bus"] == bus)
    readings.loc[own & (readings["time"] > 9.3), "value"] *= 1.5
    result = pydsse.estimate("case33bw", readings, every_s=0.25, events=False)
    plain = result.suspects.query("abs(cme_n) > 5")
    assert set(plain["bus"]) == {bus} or (each_filter == "cliques" and bus in set(plain["bus"]))
    assert plain.query("9.6 < time < 10.4").empty  # before the next reports of those flows
    assert plain.query("time > 12")["time"].nunique() == 7  # at every estimate from then on
    assert each_filter == "cliques" or set(plain["kind"]) == {"p_inj"}


@pytest.mark.parametrize(("homes", "plan"), [(5, "full"), (100, "full"), (20, "phasor")])
def test_calibration_on_switching_appliances(homes, plan):
    """False alarms vary by 2 points between seeds of this length; the other bounds are targets."""
    settings = {"duration_s": 200, "every_s": 23 / 60, "faults": [{"size_pct": 5}], "plan": plan}
    settings |= {"profiles": "appliances", "profiles_per_bus": homes, "score_flows": True}
    result = quick_study(method="proposed,tracking", world={"load_scale": 0.7}, **settings)
    paper, own = (by_method(result).loc[name] for name in ("proposed", "tracking"))
    found = result.detection.set_index("method").loc["tracking"]
    assert own["n_failed"] == 0 and own["fpr_pct"] < 5 + 3 * 2
    assert found["detected_pct"] > 75 and found["named_pct"] > 70
    assert 92 < own["flow_coverage_pct"] < 99 and own["vm_coverage_pct"] > 92
    assert own["flow_error_rms_mw"] < paper["flow_error_rms_mw"]
    assert own["flow_sigma_rms_mw"] < 2 * own["flow_error_rms_mw"]


@pytest.mark.parametrize(
    "world", [{"sd_factor": 5}, {"theta_factor": 5}, {"load_correlation": 0.5}]
)
def test_it_needs_no_tuning_for_livelier_loads(each_filter, world):
    """What cliques forget makes them cautious: over three seeds their J was down to 0.94."""
    result = quick_study(method="correlated,tracking", duration_s=150, every_s=0.25, world=world)
    late = result.traces.query("time > 30")
    alarms = (late["statistic"] >= late["threshold"]).groupby(late["method"], observed=True).mean()
    assert alarms["tracking"] < 0.13 < 0.2 < alarms["correlated"]
    least = {"exact": 0.95, "cliques": 0.9}[each_filter]
    assert least < by_method(result).loc["tracking", "j_per_freedom"] < 1.05


def test_fitted_jumps_are_where_it_starts():
    fitted = {"bus": 3, "kind": "p_inj", "mean": -0.06, "sd": 0.02, "theta": 0.01}
    fitted |= {"jump_rate": 0.02, "jump_sd": 0.018}
    meters = SOURCE + INJECTED
    own = tracker(SMALL, meters, np.ones(len(meters)), loads=[fitted])
    start = own.initial_state().memory.parameters
    assert start.jump_rate[1, JUMP_SIZES == 0.3].item() == pytest.approx(0.02)
    assert start.diffusion[1] == pytest.approx(2 * 0.01 * 0.02**2 - 0.02 * 0.018**2)


def tracked(change=None, every_s=0.5, **settings):
    """The lines are exact and said to be so, which leaves only the filter's own errors."""
    data = pydsse.simulate(duration_s=40, truth="python", **settings)
    readings = change(data.readings) if change else data.readings
    result = pydsse.estimate("case33bw", readings, every_s=every_s, impedance_sd=0)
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
def test_tracking_believes_a_tap_change_but_not_a_biased_meter(each_filter):
    """Cliques have followed the bias until its event. The flow then needs up to four reports."""

    def change(readings):
        late = readings["time"] > 10
        readings.loc[late & (readings["kind"] == "p_inj") & (readings["bus"] == 24), "value"] *= 1.5
        readings.loc[late & (readings["kind"] == "vm"), "value"] += 0.025
        return readings

    result, _ = tracked(change)
    assert result.events[["cause", "kind", "bus"]].to_numpy().tolist() == [["bias", "p_inj", 24]]
    settled = 20 if each_filter == "exact" else result.events["raised"][0] + 4 * 2
    assert (result.checks["time"] > settled).sum() > 8
    assert (result.suspects.query(f"time > {settled}").groupby(["kind", "bus"]).size() <= 8).all()
    assert result.states.query("bus == 1")["vm_pu"].iloc[-1] == pytest.approx(1.025, abs=0.002)


def test_tracking_uses_every_report_however_seldom_it_is_asked():
    often, seldom = (tracked(every_s=every)[0].states.round({"time": 6}) for every in (0.5, 5))
    both = often.merge(seldom, on=["time", "bus"])
    assert len(both) == len(seldom) > 33
    np.testing.assert_allclose(both["vm_pu_x"], both["vm_pu_y"], rtol=0, atol=1e-9, equal_nan=False)


def phasors(late_s, off_hz):
    """Plan `phasor`, whose angles turn with the frequency. Some PMUs' reports come late."""
    data = pydsse.simulate(plan="phasor", duration_s=8, truth="python")
    table, is_angle = data.readings, data.readings["kind"].isin(["va", "i_ang"])
    table.loc[is_angle, "value"] += 360 * off_hz * table["time"][is_angle]
    buses = table["bus"][is_angle].unique()[1 : 1 + len(late_s)]
    delay = table["bus"].map(dict(zip(buses, late_s, strict=True))).fillna(0) * is_angle
    return table.assign(received=table["time"] + delay)


@pytest.mark.parametrize(("late_s", "off_hz"), [([0.04], 0.02), ([1 / 60, 0.1, 0.05], -0.2)])
def test_angles_share_an_offset_only_if_they_were_sampled_together(late_s, off_hz):
    """The frequency turns all angles of one instant alike, so it can change no estimate."""
    nominal, turning = (
        pydsse.estimate("case33bw", phasors(late_s, hz), every_s=0.05) for hz in (0, off_hz)
    )
    assert turning.events.empty and turning.checks["alarm"].mean() < 0.15
    pd.testing.assert_frame_equal(turning.states, nominal.states, rtol=0, atol=1e-6)
