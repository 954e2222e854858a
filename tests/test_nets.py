"""pandapower's nets and measurements, against its own power flow and its own estimator."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest

import pydsse
from pydsse.grid.foreign import Foreign
from tests.helpers import needs_pandapower

pp = needs_pandapower()
networks = pytest.importorskip("pandapower.networks")
their_estimate = pytest.importorskip("pandapower.estimation").estimate

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning", "ignore::FutureWarning")
CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


def random_net(seed):
    """Indices with gaps, switches of each kind, taps, a three-winding transformer and spares."""
    random, net = np.random.default_rng(seed), pp.create_empty_network(sn_mva=10.0 ** (seed % 3))
    free = iter([0, *random.permutation(np.arange(1, 60)).tolist()])

    def bus(kv):
        return pp.create_bus(net, kv, name=f"Station {(index := next(free))}x", index=index)

    def chance(probability):
        return bool(random.random() < probability)

    high, buses, third = bus(110), [bus(20)], bus(10)
    pp.create_ext_grid(net, high, vm_pu=1.02, va_degree=10)
    kind, tap = "63/25/38 MVA 110/20/10 kV", random.integers(-3, 4)
    pp.create_transformer3w(net, high, buses[0], third, kind, tap_pos=tap, index=4)
    pp.create_switch(net, third, 4, "t3", closed=chance(0.7))
    pp.create_load(net, third, 2, 1, const_z_p_percent=30 * chance(0.5))
    for number in range(9):
        near, far = random.choice(buses), bus(20)
        if chance(0.3):
            pp.create_switch(net, near, far, "b", closed=chance(0.9), z_ohm=0.1 * chance(0.2))
        else:
            pp.create_line(net, near, far, random.uniform(0.2, 4), CABLE, index=2 * number)
        pp.create_load(net, far, random.uniform(0.1, 1), 0.1, scaling=0.9, in_service=chance(0.8))
        buses.append(far)
    for _ in range(2):
        ends = random.choice(buses, 2, replace=False)
        tie = pp.create_line(net, *ends, 3, CABLE, in_service=chance(0.8), parallel=2)
        pp.create_switch(net, random.choice(ends), tie, "l", closed=chance(0.3))
    pp.create_load(net, low := bus(0.4), 0.2, 0.05)
    for is_closed in (True, chance(0.5)):
        own = pp.create_transformer(net, buses[3], low, "0.63 MVA 20/0.4 kV", tap_pos=tap // 2)
        pp.create_switch(net, low, own, "t", closed=is_closed)
    pp.create_sgen(net, buses[4], 0.8, 0.1)
    pp.create_shunt(net, buses[5], -0.3)
    pp.create_storage(net, buses[6], 0.2, 1)
    pp.create_asymmetric_load(net, buses[7], p_a_mw=0.1, q_b_mvar=0.05)
    net.bus.loc[buses[-1], "in_service"] = chance(0.7)
    return net


def phasors(table, angle="va_deg"):
    return (table["vm_pu"] * np.exp(1j * np.radians(table[angle]))).to_numpy()


def solved(net):
    pp.runpp(net := copy.deepcopy(net), numba=False, tolerance_mva=1e-9)
    return net


@pytest.mark.parametrize("seed", range(12))
def test_random_nets_agree_with_runpp_under_their_own_indices(seed):
    net = random_net(seed)
    ours, theirs = pydsse.power_flow(net).set_index("bus").loc[net.bus.index], solved(net).res_bus
    np.testing.assert_allclose(
        phasors(ours), phasors(theirs.loc[ours.index], "va_degree"), atol=1e-6
    )
    assert ours["bus_name"].tolist() == net.bus["name"].tolist()
    assert pydsse.validate(net)["status"].item() == "agrees"
    assert net.res_bus.empty


@pytest.mark.parametrize(
    "option", ["enforce_q_lims", "distributed_slack", "neglect_open_switch_branches"]
)
def test_a_nets_own_options_for_runpp_count(option):
    net = networks.simple_mv_open_ring_net()
    pp.create_gen(net, 4, 1, 1.0, min_q_mvar=-0.1, max_q_mvar=0.1, slack_weight=1, scaling=0.8)
    pp.set_user_pf_options(net, **{option: True})
    theirs = phasors(solved(net).res_bus, "va_degree")
    np.testing.assert_allclose(phasors(pydsse.power_flow(net)), theirs, atol=1e-8)


def test_what_a_converter_leaves_behind_does_no_harm():
    net = networks.simple_mv_open_ring_net()
    for km in (0.0, np.nan):
        pp.create_line(net, 2, 5, km, CABLE, in_service=False)
    pp.create_switch(net, 3, 3, "b")
    theirs = phasors(solved(net).res_bus, "va_degree")
    np.testing.assert_allclose(phasors(pydsse.power_flow(net)), theirs, atol=1e-8)


def test_a_net_with_wards_and_generators_agrees():
    assert pydsse.validate(networks.example_multivoltage())["status"].item() == "agrees"


def measured(net, seed=0):
    """A solved copy with noisy measurements of every type but the angles."""
    net, random = solved(net), np.random.default_rng(seed)

    def add(kind, table, index, value, sd, side=None):
        if np.isfinite(value):
            pp.create_measurement(net, kind, table, value + random.normal(0, sd), sd, index, side)

    for index, row in net.res_bus.iterrows():
        add("v", "bus", index, row.vm_pu, 2e-3)
        add("p", "bus", index, row.p_mw, 0.01)
        add("q", "bus", index, row.q_mvar, 0.01)
    for table, sides in (("line", ["from"]), ("trafo", ["hv", "lv"]), ("trafo3w", ["hv", "mv"])):
        for index, row in net[f"res_{table}"].iterrows():
            for side in sides * bool(abs(row[f"p_{sides[0]}_mw"]) > 0.05):
                add("p", table, index, row[f"p_{side}_mw"], 0.01, side)
                add("q", table, index, row[f"q_{side}_mvar"], 0.01, side)
                add("i", table, index, row[f"i_{side}_ka"], 0.01 * row[f"i_{side}_ka"], side)
    return net


@pytest.fixture(scope="module")
def cigre():
    """With a three-winding transformer, and with its three open line switches."""
    net = networks.create_cigre_network_mv("pv_wind")
    beyond = [pp.create_bus(net, kv) for kv in (20, 10)]
    pp.create_transformer3w(net, 0, *beyond, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_loads(net, beyond, 3, 1)
    return measured(net)


def test_wls_agrees_with_their_estimator_on_their_measurements(cigre):
    own = {"method": "wls", "events": False, "bad_data": "flag", "zero_injection": False}
    ours = pydsse.estimate(cigre, cigre.measurement, **own).states.set_index("bus")
    net = copy.deepcopy(cigre)
    with warnings.catch_warnings(action="ignore"):
        assert their_estimate(net, init="results", tolerance=1e-10)["success"]
    theirs = phasors(net.res_bus_est, "va_degree")
    assert np.abs(phasors(ours.loc[net.bus.index]) - theirs).max() < 1e-6
    assert np.abs(phasors(net.res_bus, "va_degree") - theirs).max() > 1e-4


def test_the_file_of_a_net_serves_as_the_case_and_as_its_readings(cigre, cli, tmp_path):
    cigre = copy.deepcopy(cigre)
    cigre.ext_grid["max_p_mw"] = np.finfo(float).max  # as from CGMES
    pp.to_json(cigre, str(file := tmp_path / "net.json"))
    assert cli("estimate", file, file, "--out", tmp_path / "out")[0] == 0
    flows = pd.read_csv(tmp_path / "out/flows.csv").set_index("branch")
    assert flows.loc["trafo.0", ["bus", "to_bus", "bus_name"]].tolist() == [0, 1, "Bus 0"]
    assert flows.loc["trafo.0", "p_mw"] == pytest.approx(cigre.res_trafo["p_hv_mw"][0], abs=0.03)
    loading = flows.loc["line.0", "loading_pct"] / cigre.res_bus["vm_pu"][1]
    assert loading == pytest.approx(cigre.res_line["loading_percent"][0], rel=0.03)
    assert "against pandapower" in cli("validate", file)[1]


def test_readings_go_by_index_or_by_name_and_a_switch_may_change(tmp_path):
    net = networks.create_cigre_network_mv()
    closed = copy.deepcopy(net)
    closed.switch.loc[closed.switch["name"] == "S1", "closed"] = True
    closed = solved(closed)
    rows = [("vm", 0.0, None, 1.03), ("status", "Bus 14", "bus 8", 1)]
    for kind, column in (("p_inj", "p_mw"), ("q_inj", "q_mvar")):
        rows += [(kind, f"BUS  {n}", None, -closed.res_bus[column][n]) for n in range(1, 15)]
    readings = pd.DataFrame(rows, columns=["kind", "bus", "to_bus", "value"]).assign(sigma=1e-3)
    states = pydsse.estimate(net, readings).states
    assert np.abs(phasors(states) - phasors(closed.res_bus, "va_degree")).max() < 1e-7


def test_a_study_a_calibration_and_a_saved_estimator_keep_the_nets_terms(octave, tmp_path):
    case = pydsse.load_case(random_net(1))
    tap = {"cause": "tap", "bus": 0, "size_pct": 2.5}
    data = pydsse.simulate(case, plan="phasor", duration_s=3, scada_period_s=1, incidents=[tap])
    assert data.run["truth_engine"] == "matpower"
    found = pydsse.calibrate(case, data.readings, out=tmp_path / "mended.m")
    assert found.changes["branch"].str.startswith("trafo3w.4").tolist() == [True]
    mended = pydsse.load_case(tmp_path / "mended.m")
    assert (mended.bus_labels == case.bus_labels).all() and mended.bus_names == case.bus_names
    readings = data.readings.assign(
        meter=lambda t: t.groupby(["kind", "bus", "to_bus", "branch"], dropna=False).ngroup()
    )
    listed = readings.drop_duplicates("meter").drop(columns=["time", "value"])
    pydsse.Estimator(mended, listed).save(tmp_path / "saved.npz")
    update = pydsse.Estimator.load(tmp_path / "saved.npz").update(
        readings[["time", "meter", "value"]]
    )
    last = update.states.merge(data.truth, on=["time", "bus"]).query("time > 2")
    assert len(last) and (last["vm_pu_x"] - last["vm_pu_y"]).abs().max() < 5e-3
    assert update.events.empty


def test_a_wrong_model_is_refused_by_the_element_that_differs(monkeypatch):
    net, right = networks.simple_four_bus_system(), Foreign.end_shunts
    net.trafo["pfe_kw"] = 5.0
    monkeypatch.setattr(Foreign, "end_shunts", lambda *given: 0 * right(*given))
    with pytest.raises(pydsse.InputError, match=r"from pandapower's.*branch trafo\.0"):
        pydsse.load_case(net)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_svc(net, 2, 1, -10, 1, 145), r"svc\.0 has no model"),
        (lambda net: pp.create_impedance(net, 2, 3, 1, 1, 1, 2, 2), r"impedance\.0 differs"),
        (lambda net: pp.create_load(net, 3, 50), "`runpp` solves it"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "`runpp` solves it"),
        (lambda net: None, "no measurements"),
        (lambda net: pp.create_measurement(net, "p", "load", 1, 1, 0), r"0 \(p of load 0\)"),
    ],
)
def test_what_cannot_be_used_is_named(change, message):
    change(net := networks.simple_four_bus_system())
    with pytest.raises(pydsse.InputError, match=message):
        pydsse.estimate(net, net)


def test_measurements_need_their_net(cigre):
    with pytest.raises(pydsse.InputError, match="need their own net"):
        pydsse.estimate("case33bw", cigre.measurement)
