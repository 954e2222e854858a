"""The compiled WLS and its analytics, against textbooks, dense algebra and peers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pydsse
from benchmarks.peers import Pandapower, PowerGridModel
from pydsse.estimation.equations.system import System
from pydsse.estimation.wls.solver import solve_wls
from pydsse.grid.build import build_network
from pydsse.grid.powerflow import solve_power_flow
from pydsse.matpower.solver import run_power_flow
from pydsse.metering.equations import Equations, with_offsets
from pydsse.metering.meters import (
    ANGLES,
    FLOWS,
    INJECTIONS,
    POWERS,
    SCADA,
    Kind,
    Meters,
    branch_ends,
)
from pydsse.metering.plans import meter_sigma
from tests.helpers import (
    changed,
    dense_wls,
    every_meter,
    mpc,
    needs_pandapower,
    plan_drift,
    quick_study,
    random_network,
    readings_table,
    rows,
    textbook_values,
)

seeds = st.integers(0, 10**6)
NO_BUSES = np.zeros(0, dtype=int)


def wrapped(angle):
    return np.angle(np.exp(1j * angle))


@given(seeds)
def test_values_and_jacobian_of_every_kind_against_finite_differences(seed):
    network, random = random_network(seed), np.random.default_rng(seed)
    meters, voltage = every_meter(network), solve_power_flow(network)
    equations, nodes = Equations.of(network, meters), with_offsets(network, voltage)
    expected = textbook_values(network, meters, voltage)
    np.testing.assert_allclose(equations.residuals(nodes, expected[None]), 0, rtol=0, atol=1e-11)
    step = 1e-8 * random.standard_normal(2 * nodes.size)
    change, offset = step.view(complex)[:-1], step[-1]
    ahead = textbook_values(network, meters, voltage * np.exp(change), offset)
    behind = textbook_values(network, meters, voltage * np.exp(-change), -offset)
    slope = wrapped(ahead - behind) / 2
    np.testing.assert_allclose(equations.jacobian(nodes) @ step, slope, rtol=1e-4, atol=1e-12)


@given(seeds)
def test_every_kind_recovers_the_power_flow_whatever_the_angle_offset(seed):
    network = random_network(seed)
    meters, voltage = every_meter(network), solve_power_flow(network)
    offset = np.random.default_rng(seed).uniform(-10, 10)
    table = readings_table(network, meters, textbook_values(network, meters, voltage, offset), 0.01)
    states = pydsse.estimate(network.case, table).states
    np.testing.assert_allclose(states["vm_pu"], abs(voltage), rtol=0, atol=1e-10)
    np.testing.assert_allclose(states["va_deg"], np.degrees(np.angle(voltage)), rtol=0, atol=1e-8)


@pytest.mark.parametrize("kind", list(Kind))
def test_every_kind_of_reading_moves_the_estimate(kind):
    network = random_network(3)
    meters, voltage = every_meter(network), solve_power_flow(network)
    value = np.tile(textbook_values(network, meters, voltage), (2, 1))
    value[1, np.flatnonzero(meters.are(kind))[1]] += 0.01
    fit = solve_wls(System(network, meters, NO_BUSES), value, 1e-4, voltage)
    assert abs(fit.estimate.voltage[1] - fit.estimate.voltage[0]).max() > 1e-8


@pytest.mark.parametrize("seed", range(6))
def test_against_the_dense_wls(seed):
    network, random = random_network(seed), np.random.default_rng(seed)
    meters, truth = every_meter(network), solve_power_flow(network)
    meters = meters[~meters.are(*ANGLES)]
    sigma = random.uniform(1e-4, 1e-3, len(meters))
    value = textbook_values(network, meters, truth) + sigma * random.standard_normal(len(meters))
    fit = solve_wls(System(network, meters, NO_BUSES), value[None], sigma**2, truth)
    voltage, jacobian, residual = dense_wls(network, meters, value, np.diag(sigma**2), truth)
    covariance = np.linalg.inv(jacobian.T / sigma**2 @ jacobian)
    hat = jacobian @ covariance @ jacobian.T / sigma**2
    leverage = np.diag(hat)
    index = np.sqrt(1 - leverage) / np.sqrt(leverage)
    cme = residual * np.sqrt(1 + 1 / index**2)

    assert fit.estimate.converged[0] and np.isfinite(cme).all()
    np.testing.assert_allclose(hat @ hat, hat, rtol=0, atol=1e-6)
    assert fit.residuals.leverage.sum() == pytest.approx(2 * network.size - 1)
    np.testing.assert_allclose(fit.estimate.voltage[0], voltage, rtol=0, atol=1e-9)
    np.testing.assert_allclose(fit.residuals.innovation_index[0], index, rtol=1e-3)
    np.testing.assert_allclose(fit.residuals.cme[0], cme, rtol=1e-3, atol=1e-8)
    np.testing.assert_allclose(fit.residuals.normalised[0], cme / sigma, rtol=0, atol=1e-3)
    np.testing.assert_allclose(
        fit.residuals.gross_error[0], residual / (1 - leverage), rtol=0, atol=1e-6
    )
    np.testing.assert_allclose(
        fit.estimate.vm_sigma[0] ** 2, np.diag(covariance)[-network.size :], rtol=1e-3
    )
    np.testing.assert_allclose(
        fit.estimate.va_sigma[0, 1:] ** 2, np.diag(covariance)[: network.size - 1], rtol=1e-3
    )
    assert fit.residuals.j_cme[0] == pytest.approx(np.sum((cme / sigma) ** 2), rel=1e-4)
    assert fit.residuals.j_wls[0] == pytest.approx(np.sum((residual / sigma) ** 2), rel=1e-6)


def test_the_three_bus_example_of_abur_and_exposito():
    case = mpc([0, 0, 0], [(1, 2, 0.01, 0.03), (1, 3, 0.02, 0.05), (2, 3, 0.03, 0.08)])
    readings = rows(
        *(("p_flow", 1, to, z, 0.008) for to, z in ((2, 0.888), (3, 1.173))),
        *(("q_flow", 1, to, z, 0.008) for to, z in ((2, 0.568), (3, 0.663))),
        *((kind, 2, None, z, 0.01) for kind, z in (("p_inj", -0.501), ("q_inj", -0.286))),
        *(("vm", bus, None, z, 0.004) for bus, z in ((1, 1.006), (2, 0.968))),
    )
    result = pydsse.estimate(case, readings, detector="wls")
    np.testing.assert_allclose(
        result.states["vm_pu"], [0.99962926, 0.97415607, 0.94389038], rtol=0, atol=1e-8
    )
    np.testing.assert_allclose(
        result.states["va_deg"], [0, -1.247547, -2.745717], rtol=0, atol=1e-6
    )
    check = result.checks.iloc[0]
    assert check["j_wls"] == pytest.approx(8.638193, abs=1e-6)
    assert check["threshold"] == pytest.approx(7.8147, abs=1e-4) and check["alarm"] == 1


HARD_CASES = ["69", "85", "141", "70da", "533mt_lo", "1197", "14", "118"]
HARD_CASES += ["89pegase", "300", "2869pegase"]


@pytest.mark.parametrize("case", HARD_CASES)
def test_noiseless_readings_recover_matpowers_state_from_a_flat_start(octave, network_of, case):
    network = network_of(f"case{case}")
    drift, _, sigma = plan_drift(network)
    truth, system = run_power_flow(octave, network).voltage, drift.system
    value = textbook_values(network, system.meters, truth)[None]
    fit = solve_wls(system, value, sigma**2, network.flat_voltage)
    assert abs(fit.estimate.voltage[0] - truth).max() < 1e-8
    assert fit.residuals.leverage.sum() == pytest.approx(system.unknowns(value)[0], rel=1e-5)


def test_variances_on_a_large_grid_with_many_zero_injections(network_of):
    network = network_of("case9241pegase")
    injecting, (bus, branch) = np.flatnonzero(~network.zero_injection), branch_ends(network)
    meters = Meters.at(FLOWS, bus, SCADA, branch) + Meters.at(INJECTIONS, injecting, SCADA)
    meters += Meters.at([Kind.VM], network.ref, SCADA)
    system = System(network, meters, np.flatnonzero(network.zero_injection))
    truth = solve_power_flow(network)
    value = system.measurements.values(with_offsets(network, truth))
    sigma = meter_sigma(network, meters, value[0], 1.0, {})
    fit = solve_wls(system, value, sigma**2, truth)
    assert (
        fit.estimate.converged[0]
        and fit.residuals.leverage.min() > -1e-6
        and fit.residuals.leverage.max() < 1 + 1e-6
    )
    assert fit.residuals.leverage.sum() == pytest.approx(system.unknowns(value)[0], abs=0.1)


def test_zero_injections_are_exact_beside_a_near_zero_impedance(network_of):
    network = network_of("case141")
    drift, value, sigma = plan_drift(network)
    noisy = value + sigma * np.random.default_rng(0).standard_normal((200, len(value)))
    fit = solve_wls(drift.system, noisy, sigma**2, network.flat_voltage)
    injected = fit.estimate.voltage * np.conj(fit.estimate.voltage @ network.y_bus.T)
    assert abs(injected[:, network.zero_injection]).max() < 1e-8
    assert fit.residuals.j_wls.mean() == pytest.approx(fit.residuals.freedom[0], rel=0.02)


@pytest.mark.parametrize("case", ["case33bw", "case33bw_meshed", "case69", "case14", "case118"])
def test_against_power_grid_model(network_of, case):
    network = network_of(case)
    drift, value, sigma = plan_drift(network)
    meters = drift.system.meters
    sigma = np.where(meters.are(*POWERS), np.maximum(sigma, 0.1 * sigma.max()), sigma)
    value = value + sigma * np.random.default_rng(0).standard_normal(len(value))
    table = readings_table(network, meters, value, sigma)
    states = pydsse.estimate(network.case, table, bad_data="flag").states
    peer = PowerGridModel(network, meters, sigma)
    theirs = peer.voltage(peer.estimate(peer.batch(value[None])))[0]
    ours = states["vm_pu"] * np.exp(1j * np.radians(states["va_deg"]))
    assert abs(ours - theirs).max() < 1e-6


@pytest.mark.parametrize("case", ["case33bw", "case33bw_meshed"])
def test_against_pandapower(network_of, case):
    needs_pandapower()
    network = network_of(case)
    drift, value, sigma = plan_drift(network)
    value = value + sigma * np.random.default_rng(1).standard_normal(len(value))
    table = readings_table(network, drift.system.meters, value, sigma)
    states = pydsse.estimate(network.case, table, bad_data="flag").states
    theirs = Pandapower(network, drift.system.meters, value, sigma).estimate()
    assert abs(states["vm_pu"] * np.exp(1j * np.radians(states["va_deg"])) - theirs).max() < 1e-6


@pytest.mark.parametrize("count", [1, 15, 16, 17, 50])
def test_a_failed_snapshot_spoils_no_other(feeder, count):
    drift, value, sigma = plan_drift(feeder)
    values = np.tile(value, (count, 1))
    values[0, 3:] = np.nan
    fit = solve_wls(drift.system, values, sigma**2, feeder.flat_voltage)
    assert fit.estimate.converged.tolist() == [False] + [True] * (count - 1)
    assert np.isnan(fit.estimate.voltage[0]).all()
    np.testing.assert_allclose(
        fit.estimate.voltage[1:], np.tile(drift.voltage, (count - 1, 1)), rtol=0, atol=1e-10
    )


@pytest.mark.parametrize("reading_ka", [0.0, 1e-5])
def test_a_current_magnitude_at_zero_current(reading_ka):
    case = mpc([0, 0.2, 0.1], [(1, 2, 0.02, 0.04), (2, 3, 0.02, 0.04)])
    readings = rows(
        ("vm", 1, None, 1.0, 0.001),
        *((kind, 1, 2, z, 0.002) for kind, z in (("p_flow", 0.2), ("q_flow", 0.0))),
        *((kind, 3, None, z, 0.01) for kind, z in (("p_inj", 0.004), ("q_inj", -0.003))),
        ("i_mag", 2, 3, reading_ka, 1e-5),
    )
    flow = pydsse.estimate(case, readings).flows.iloc[1]
    # A weighted mean of the magnitudes that the injections and the ammeter give.
    ammeter, weight = reading_ka * np.sqrt(3) * 10, (0.01 / (1e-5 * np.sqrt(3) * 10)) ** 2
    expected = (0.005 + weight * ammeter) / (1 + weight)
    assert np.hypot(flow["p_mw"], flow["q_mvar"]) == pytest.approx(expected, rel=0.02)


def test_currents_follow_a_flow_that_is_reversed_from_the_cases(feeder):
    meters = every_meter(feeder)
    meters = meters[meters.are(Kind.P_INJ, Kind.Q_INJ, Kind.I_MAG, Kind.VM)]
    truth = solve_power_flow(feeder, -feeder.load)
    sigma = np.where(meters.are(Kind.I_MAG), 1e-5, 1e-3)
    table = readings_table(feeder, meters, textbook_values(feeder, meters, truth), sigma)
    with pytest.warns(pydsse.PydsseWarning, match="too cautious"):  # there is no noise
        states = pydsse.estimate(feeder.case, table).states
    np.testing.assert_allclose(states["vm_pu"], abs(truth), rtol=0, atol=1e-9)


def test_stale_readings_beside_microohm_switches_and_a_stiff_regulator(feeder):
    """From a flat start the regulator would carry 1e4 pu, and rounding never lets a step vanish."""
    case = feeder.case.to_dict()
    case["branch"][0, [2, 3, 8]] = 0, 5e-6, 0.96
    case["branch"][[4, 9, 20, 26], 2:4] = 1e-8, 0
    merged = pydsse.power_flow(case).set_index("bus")["vm_pu"]
    assert merged[2] == pytest.approx(1 / 0.96, abs=1e-5)
    assert merged[5] == pytest.approx(merged[6], abs=1e-7)
    study = quick_study(case=case, method="proposed", plan="full", duration_s=4)
    assert study.summary["n_failed"].sum() == 0


@pytest.mark.parametrize("seed", range(5))
def test_variances_beside_microohm_switches_are_the_limit_of_short_lines(feeder, seed):
    """The lines are 1e-4 pu long, which is 2% of the feeder's shortest."""
    switches, fits = np.random.default_rng(seed).choice(32, 8, replace=False), []
    for resistance in (1e-8, 1e-4):
        case = changed(feeder.case.to_dict(), "branch", switches, 2, resistance)
        case["branch"][switches, 3] = 0
        drift, value, sigma = plan_drift(build_network(pydsse.load_case(case)))
        fits.append(solve_wls(drift.system, value[None], sigma**2, drift.voltage))
    switch, line = fits
    assert switch.residuals.leverage.sum() == pytest.approx(2 * 33 - 1, abs=1e-6)
    np.testing.assert_allclose(switch.residuals.leverage, line.residuals.leverage, atol=0.02)
    np.testing.assert_allclose(switch.estimate.vm_sigma, line.estimate.vm_sigma, rtol=0.02)


@pytest.mark.parametrize("zero_nodes", [[], [4, 5, 11]])
def test_a_series_that_reuses_its_factorisations_ends_at_the_same_optimum(feeder, zero_nodes):
    """The weights change from one snapshot to the next, and some readings are missing."""
    drift, _, sigma = plan_drift(feeder)
    system = System(feeder, drift.system.meters, np.array(zero_nodes, dtype=int))
    random, load = np.random.default_rng(0), feeder.load.copy()
    load[zero_nodes] = 0
    true = system.measurements.values(with_offsets(feeder, solve_power_flow(feeder, load)))
    variance = sigma**2 * random.uniform(1, 9, (50, len(sigma)))
    value = true + np.sqrt(variance) * random.standard_normal(variance.shape)
    value[random.random(value.shape) < 0.02] = np.nan
    warm, cold = (solve_wls(system, value, variance, feeder.flat_voltage, w) for w in (True, False))
    has_voltage = np.isfinite(value[:, system.meters.are(Kind.VM)]).any(axis=1)
    assert warm.estimate.converged[has_voltage].all()  # failures are NaN, and compare as equal
    np.testing.assert_allclose(warm.estimate.voltage, cold.estimate.voltage, rtol=0, atol=1e-9)
    np.testing.assert_allclose(warm.residuals.normalised, cold.residuals.normalised, 0, 1e-5)
