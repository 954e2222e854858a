"""Our power flow and the bridge, against MATPOWER."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pydsse
from pydsse.grid.build import build_network
from pydsse.grid.powerflow import solve_power_flow, solve_power_flows
from pydsse.io.cases.loading import load_case, matpower_case_files
from pydsse.matpower.solver import TickSolver, run_power_flow
from tests.helpers import mpc, random_network

# Lowest voltage in pu and losses in MW, from runpf of MATPOWER 8.1.
REFERENCE = {
    "case33bw": (0.91309048, 0.202677),
    "case16ci": (0.98112670, 0.312777),
    "case18": (1.02677096, 0.260188),
    "case69": (0.90918771, 0.224992),
    "case70da": (0.88389019, 0.341427),
    "case89pegase": (0.96838219, 132.426521),
    "case118": (0.94300000, 132.862872),
    "case141": (0.92786206, 0.632696),
    "case300": (0.92879926, 408.315582),
    "case533mt_lo": (0.99355119, 0.093538),
    "case1197": (0.92250245, 0.054835),
    "case6470rte": (0.55736591, 2321.357946),
    "case_RTS_GMLC": (0.95061259, 153.965292),
}


def test_validate_agrees_with_matpower_and_the_reference_values(octave):
    table = pydsse.validate(*REFERENCE, "case16am").set_index("case")
    assert table["status"].pop("case16am") == "MATPOWER does not converge"
    for name, (lowest, losses) in REFERENCE.items():
        row = table.loc[name]
        assert row["status"] == "agrees" and row["voltage_gap_pu"] < 1e-7, name
        assert row["min_vm_pu"] == pytest.approx(lowest, abs=2e-7), name
        assert row["losses_mw"] == pytest.approx(losses, abs=2e-6, rel=1e-7), name
    assert "dcline" in table.loc["case_RTS_GMLC", "notes"]


def test_validate_fails_when_the_flows_differ(octave, cli, monkeypatch):
    wrong = lambda network: solve_power_flow(network, 1.0001 * network.load)  # noqa: E731
    monkeypatch.setattr("pydsse.api.validate.solve_power_flow", wrong)
    code, out, _ = cli("validate", "case33bw")
    assert code == 1 and "MISMATCH" in out


def test_the_bundled_feeder_is_matpowers(octave, feeder):
    theirs = build_network(load_case(matpower_case_files()["case33bw"], octave))
    assert abs(feeder.y_bus - theirs.y_bus).max() < 1e-11
    np.testing.assert_allclose(feeder.load, theirs.load, rtol=1e-14)
    np.testing.assert_allclose(feeder.case.branch[:, :11], theirs.case.branch[:, :11], rtol=1e-14)


@pytest.mark.parametrize("seed", range(4))
def test_random_networks_against_matpower(octave, seed):
    network = random_network(seed)
    theirs = run_power_flow(octave, network)
    voltage = solve_power_flow(network)
    np.testing.assert_allclose(voltage, theirs.voltage, rtol=0, atol=1e-9, equal_nan=False)
    np.testing.assert_allclose(
        network.branch_power(voltage), np.transpose([*theirs.flows.values()]), rtol=0, atol=1e-8
    )


def test_two_buses_against_the_closed_form():
    power, impedance = 0.8 + 0.3j, 0.05 + 0.1j
    half = 0.5 - (power * np.conj(impedance)).real
    expected = np.sqrt(half + np.sqrt(half**2 - abs(power * impedance) ** 2))
    table = pydsse.power_flow(mpc([0, power], [(1, 2, 0.05, 0.1)]))
    assert table["vm_pu"][1] == pytest.approx(expected, abs=1e-12)


@given(st.integers(0, 10**6))
def test_many_loads_at_once_balance_their_power(seed):
    network = random_network(seed)
    loads = network.load * np.random.default_rng(seed).uniform(0, 2, (5, network.size))
    voltage = solve_power_flows(network, solve_power_flow(network), loads, np.full((5, 1), 1.01))
    injected = voltage * np.conj(voltage @ network.y_bus.T)
    np.testing.assert_allclose(injected[:, network.pq], -loads[:, network.pq], rtol=0, atol=1e-8)
    np.testing.assert_allclose(abs(voltage[:, network.ref]), 1.01)


@pytest.mark.parametrize("case", ["case33bw", "case14", "case16ci"])
def test_stacked_truth_is_runpf_tick_by_tick_and_survives_a_bad_tick(network_of, case):
    network = network_of(case)
    random = np.random.default_rng(1)
    loads = network.load * random.normal(1, 0.14, (7, network.size))
    loads[3] *= 60
    scale = random.normal(1, 0.005, (7, len(network.ref)))
    with TickSolver(True, 60) as stacked, TickSolver(False, 60) as plain:
        voltage, expected = (each.solve(network, loads, scale) for each in (stacked, plain))
    assert np.isnan(voltage).any(axis=1).tolist() == [k == 3 for k in range(7)]
    np.testing.assert_allclose(voltage, expected, rtol=0, atol=1e-9)


def test_an_overloaded_case_is_an_error():
    with pytest.raises(pydsse.DivergedError, match="loads are in MW"):
        pydsse.power_flow(mpc([0, 100], [(1, 2, 0.05, 0.1)]))


def test_an_isolated_bus_is_named_and_left_empty(octave):
    case = mpc([0, 0.1, 0.2, 0.1], [(1, 2, 0.05, 0.1), (2, 3, 0.05, 0.1), (2, 4, 0.05, 0.1)])
    case["bus"][2, 1] = 4
    with pytest.warns(pydsse.PydsseWarning, match="bus 3"):
        assert pydsse.power_flow(case)["vm_pu"].isna().tolist() == [False, False, True, False]
    study = pydsse.run_study(
        case=case, duration_s=2, scada_period_s=1, method="aged", truth="matpower"
    )
    assert study.run["matpower_solves"] == 120 and not study.run["n_failed_ticks"]
    assert study.run["max_pf_deviation_pu"] < 1e-9


@pytest.mark.parametrize("shift", [30, 150])
def test_a_transformers_vector_group_only_turns_the_angles(octave, feeder, shift):
    case = feeder.case.to_dict()
    case["branch"][0, 9] = shift
    plain, turned = pydsse.power_flow(feeder.case), pydsse.power_flow(case)
    np.testing.assert_allclose(turned["vm_pu"], plain["vm_pu"], rtol=0, atol=1e-10)
    np.testing.assert_allclose((plain["va_deg"] - turned["va_deg"])[1:], shift)
    settings = {"duration_s": 1, "plan": "ami", "scada_period_s": 1, "truth": "matpower"}
    errors = [
        pydsse.run_study(case=c, **settings).summary["se_error_mean"] for c in (case, feeder.case)
    ]
    np.testing.assert_allclose(*errors, rtol=1e-4, equal_nan=False)


def test_a_reference_without_a_generator_is_named():
    case = random_network(0).case.to_dict()
    case["gen"][0, 7] = 0
    with pytest.warns(pydsse.PydsseWarning, match="Reference bus 93 has no running generator"):
        pydsse.power_flow(case)
