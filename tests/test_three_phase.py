"""Meters, estimates and events on networks with phases."""

import numpy as np
import pandas as pd
import pytest

import pydsse
from benchmarks.peers import AsymmetricPowerGridModel, three_phase_case
from benchmarks.workloads import Workload
from pydsse.estimation.model import Additions
from pydsse.estimation.wls.solver import solve_wls
from pydsse.events.fit.directions import Linearised
from pydsse.events.fit.fitter import Fitter
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.faults.branches import IMPEDANCE, TAP
from pydsse.faults.injections import CONDUCTANCE, SUSCEPTANCE
from pydsse.faults.kind import Fault
from pydsse.faults.mending import Mended
from pydsse.grid.build import build_network
from pydsse.io.readings.recording import read_readings
from pydsse.io.tables.dialect import Dialect
from pydsse.metering.equations import Equations, with_offsets
from pydsse.metering.meters import Kind
from pydsse.methods import METHODS
from tests.helpers import by_method, quick_study
from tests.scripts import (
    VILLAGE,
    ends,
    gap,
    phase_readings,
    power_rows,
    random_feeder,
    script,
    solved,
    voltages,
)

pytestmark = pytest.mark.filterwarnings("ignore:These (controls stay|keep the power)")
HEAVIER = ("edit load.estate_a kw=500 kvar=120", "edit load.farm kw=150", "edit load.heating kw=41")
PLACE = ["cause", "kind", "bus", "phase", "unit"]


@pytest.fixture(scope="module")
def village():
    return pydsse.load_case(VILLAGE)


@pytest.fixture(scope="module")
def circuit():
    return solved(VILLAGE, *HEAVIER)


@pytest.fixture(scope="module")
def every_reading(circuit):
    """One or more of each form of meter, as OpenDSS gives them, after those of the injections."""
    rows, pu, line = phase_readings(circuit), voltages(circuit), ends(circuit, "line.mill_lane")
    for bus, phase, kva, amps in line:
        far = {"mill": "square", "square": "mill"}[bus]
        place = {"bus": bus, "phase": phase, "to_bus": far}
        rows += power_rows("flow", bus, phase, kva, far)
        rows.append(place | {"kind": "i_mag", "value": abs(amps), "unit": "A", "sigma": 0.1})
        rows.append(place | {"kind": "i_ang", "value": np.angle(amps, True) + 40, "sigma": 0.1})
    rows += power_rows("flow", "square", "", sum(end[2] for end in line[:3]), "mill")
    bank = sum(ends(circuit, f"transformer.reg_{phase}")[0][2] for phase in "abc")
    rows += power_rows("flow", "station", "", bank, "head")
    rows += power_rows("inj", "grid", "", -sum(end[2] for end in ends(circuit, "vsource.source")))
    rows += power_rows("inj", "mill", "", -sum(end[2] for end in ends(circuit, "load.mill")))
    rows += power_rows("inj", "farm", "ca", -sum(end[2] for end in ends(circuit, "load.farm")))
    rows += power_rows(
        "inj", "cottage", "ab", -sum(end[2] for end in ends(circuit, "load.heating"))
    )
    amps = ends(circuit, "line.farm_track")[0][3]
    wattmeter = (pu["mill", "a"] - pu["mill", "c"]) * np.conj(amps)
    rows += power_rows("flow", "mill", "ac", wattmeter * 12.47 / np.sqrt(3), "farm")
    for bus, (one, other), kv in (("mill", "bc", 12.47), ("cottage", "ab", 0.208)):
        volts = 1e3 * kv / np.sqrt(3) * (pu[bus, one] - pu[bus, other])
        place = {"bus": bus, "phase": one + other}
        rows.append(place | {"kind": "vm", "value": abs(volts), "unit": "V", "sigma": kv})
        rows.append(place | {"kind": "va", "value": np.angle(volts, True) + 40, "sigma": 0.01})
    kv = abs(pu["hill", "b"]) * 12.47 / np.sqrt(3)
    rows.append({"kind": "vm", "bus": "HILL", "value": kv, "unit": "kV", "sigma": 0.01})
    return pd.DataFrame(rows)


def test_every_form_of_meter_reads_what_opendss_says(village, circuit, every_reading):
    result = pydsse.estimate(village, every_reading)
    assert gap(result.states, circuit) < 1e-8
    assert result.checks["j_wls"][0] < 1e-6 and result.events.empty
    assert all("too cautious" in warning for warning in result.run["warnings"])  # there is no noise
    flows = result.flows.set_index(["branch", "phase"])
    for _, phase, kva, _ in ends(circuit, "line.mill_lane")[:3]:
        assert flows["p_mw"]["line.mill_lane", phase] == pytest.approx(kva.real / 1e3, abs=1e-7)
    assert flows.loc["transformer.pole"].index.tolist() == ["b"]


@pytest.mark.parametrize("seed", range(4))
def test_noiseless_injections_recover_a_random_feeder(tmp_path, seed):
    path = random_feeder(tmp_path, seed)
    circuit = solved(path, "set loadmult=1.6")
    assert gap(pydsse.estimate(path, pd.DataFrame(phase_readings(circuit))).states, circuit) < 1e-8


def test_an_ungrounded_feeder_behind_switches_is_estimated_with_honest_bars(tmp_path):
    switch = "switch=yes r1=1e-4 r0=1e-4 x1=0 x0=0 c1=0 c0=0"
    path = script(
        tmp_path,
        "New Transformer.t buses=[mid low] conns=[delta delta] kvs=[12.47 4.16] kvas=[3000 3000]",
        "New Line.a bus1=low bus2=near linecode=wire length=0.5 units=km",
        f"New Line.b bus1=near bus2=beyond {switch}",
        "New Line.c bus1=beyond bus2=far linecode=wire length=0.5 units=km",
        "New Load.near phases=1 bus1=near.1.2 kv=4.16 kw=300",
        "New Load.far bus1=far conn=delta kv=4.16 kw=500",
    )
    for plan in ("full", "ami"):
        row = quick_study(case=path, plan=plan, method="ideal", score_flows=True).summary.iloc[0]
        # 480 independent estimates, whose voltages err together: 3σ of their coverage is 3 points.
        assert row["n_failed"] == 0 and 92 < row["vm_coverage_pct"] < 98
        assert row["flow_coverage_pct"] > 92 and 0.85 < row["j_per_freedom"] < 1.15


def _meters(village, table):
    network = build_network(village)
    return network, read_readings(table, network, Dialect()).meters


def test_the_jacobian_of_every_form_of_meter_is_its_derivative(village, every_reading):
    network, meters = _meters(village, every_reading)
    equations, nodes = Equations.of(network, meters), with_offsets(network, network.stored_voltage)
    step = 1e-7 * np.random.default_rng(0).standard_normal(2 * equations.nodes)
    step[2 * network.index_of("estate") :][:6] = step[2 * network.index_of("school") :][
        :6
    ]  # a switch
    moved = [equations.values(nodes * np.exp(sign * step.view(complex)))[0] for sign in (1, -1)]
    found, expected = equations.jacobian(nodes) @ step, (moved[0] - moved[1]) / 2
    np.testing.assert_allclose(found, expected, 1e-4, 1e-8)
    # A voltage changes by about 1e-7, of which that tolerance would be a tenth.
    of_voltage = meters.are(Kind.VM, Kind.VA)
    np.testing.assert_allclose(found[of_voltage], expected[of_voltage], 1e-6, 1e-14)


def test_a_faults_direction_is_the_derivative_of_the_readings(village, every_reading):
    network, meters = _meters(village, every_reading)
    nodes = with_offsets(network, network.stored_voltage)
    value, true = Equations.of(network, meters).values(nodes), np.ones((1, len(meters)), dtype=bool)
    snapshot = Snapshots(np.zeros(1), true[:, 0], value, 1e-6 * true, 1e-6 * true, true)
    at = Linearised.of(Fitter(network, meters, Additions()).fit((), snapshot))
    first = {name: int(np.argmax(network.branch_label == name)) for name in network.branch_label}
    faults = [
        Fault(TAP, first["transformer.reg_b"]),
        Fault(TAP, first["transformer.pole"]),
        Fault(IMPEDANCE, first["line.mill_lane"]),
        Fault(SUSCEPTANCE, int(network.index_of("estate"))),
        Fault(CONDUCTANCE, int(network.loop_nodes[0])),
    ]
    for fault, direction in zip(faults, at.directions(faults), strict=True):
        changed = [Mended(network, meters, (fault._replace(size=size),)) for size in (1e-7, -1e-7)]
        up, down = (Equations.of(each.network, each.meters).values(at.nodes)[0] for each in changed)
        assert np.abs(up - down).max() > 0
        np.testing.assert_allclose(direction[0, : len(meters)], (up - down) / 2e-7, 1e-4, 1e-4)


@pytest.mark.parametrize("zero_ratio", [1, 3], ids=["uncoupled", "coupled"])
def test_a_three_phase_case33bw_agrees_with_power_grid_model(zero_ratio):
    work = Workload.of(three_phase_case(pydsse.load_case("case33bw"), zero_ratio), 4, True)
    system, value = work.system, work.value
    ours = solve_wls(system, value, work.variance, system.network.flat_voltage)
    peer = AsymmetricPowerGridModel(system.network, system.meters, work.sigma)
    theirs = peer.voltage(peer.estimate(peer.batch(value)))
    assert np.abs(ours.estimate.voltage - theirs).max() < 1e-6


def test_pmus_on_all_phases_see_a_source_that_is_not_symmetric(octave):
    mpc = pydsse.load_case("case8_unbalanced").to_dict()
    skewed = mpc | {"bus3p": mpc["bus3p"] + [0, 0, 0, 0, 0, 0, 0, 0.6, -0.4]}
    data = pydsse.simulate(skewed, plan="phasor", duration_s=4, truth="python")
    truth = data.truth[data.truth["time"] == data.truth["time"].max()]
    assert np.diff(truth["va_deg"][:3]) % 360 == pytest.approx([240.6, 239])
    for method in ("correlated", "tracking"):
        states = pydsse.estimate(mpc, data.readings, method=method, every_s=1, events=False).states
        error = states["va_deg"].to_numpy()[-len(truth) :][:3] - truth["va_deg"].to_numpy()[:3]
        assert np.abs(error).max() < 0.06  # twice the μPMUs' accuracy


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ({"kind": "vm", "bus": "mill"}, "vm needs its phase"),
        ({"kind": "vm", "bus": "hill", "phase": "a"}, "bus hill has no phase a, only b"),
        ({"kind": "vm", "bus": "mill", "phase": "n"}, "phase must be a, b, c"),
        ({"kind": "vm", "bus": "mill.2"}, "Give mill as the bus, and 2 as the phase"),
        ({"kind": "vm", "bus": "mil", "phase": "a"}, "Did you mean 'mill'"),
        ({"kind": "vm", "bus": "mill", "phase": "ab", "unit": "kV LN"}, "not between two phases"),
        ({"kind": "p_inj", "bus": "school", "phase": "ab"}, "no load between the phases ab"),
        ({"kind": "p_flow", "bus": "square", "to_bus": "hill", "phase": "a"}, "only the phase b"),
        ({"kind": "i_mag", "bus": "square", "to_bus": "mill", "phase": "ab"}, "on one phase"),
        (
            {"kind": "tap", "bus": "station", "to_bus": "head"},
            "parallel branches transformer.reg_a",
        ),
    ],
)
def test_a_wrong_place_is_refused_with_its_remedy(village, row, words):
    with pytest.raises(pydsse.InputError, match=words):
        pydsse.estimate(village, pd.DataFrame([row | {"value": 1.0, "sigma": 0.01}]))


def test_phases_may_be_digits_and_names_any_case(village, every_reading, tmp_path):
    digits = every_reading["phase"].str.translate(str.maketrans("abc", "123"))
    written = every_reading.assign(phase=digits, bus=every_reading["bus"].str.upper())
    written.to_csv(tmp_path / "readings.csv", sep=";", index=False)
    expected = pydsse.estimate(village, every_reading).states
    result = pydsse.estimate(village, tmp_path / "readings.csv", out=tmp_path / "out")
    pd.testing.assert_frame_equal(result.states, expected, atol=1e-9, check_dtype=False)
    assert {"unbalance", "feeder", "voltage_profile"} <= result.figures().keys()
    assert "voltage unbalance is greatest at bus" in (tmp_path / "out" / "report.html").read_text()


def test_a_missing_phase_is_a_missing_meter(village, circuit):
    readings = pd.DataFrame(phase_readings(circuit))
    fewer = readings[(readings["bus"] != "estate") | (readings["phase"] != "b")]
    seen = pydsse.observe(village, fewer)
    assert pydsse.observe(village, readings).observable and not seen.observable
    added = seen.add.assign(value=0.0, sigma=1.0)
    assert len(added) == 2 and pydsse.observe(village, pd.concat([fewer, added])).observable
    assert pydsse.estimate(village, fewer, pseudo=True).run["n_failed"] == 0


def test_a_pmu_on_a_lateral_sees_only_its_own_phase(tmp_path):
    path = script(tmp_path, "New Line.side phases=1 bus1=mid.2 bus2=side.2")
    assert pydsse.place_pmus(path)["bus"].tolist() == ["mid"]
    assert pydsse.place_pmus(path, forbidden=["MID"])["bus"].tolist() == ["grid", "side"]
    with pytest.raises(
        pydsse.InputError, match=r"could see bus grid.a, grid.b, grid.c, mid.a, mid.c"
    ):
        pydsse.place_pmus(path, forbidden=["mid", "grid"])


def test_every_method_runs_with_opendss_as_the_truth(village):
    methods = list(METHODS)
    result = quick_study(case=village, truth="auto", method=methods, every_s=0.35, duration_s=10)
    table = by_method(result)
    assert result.run["truth_engine"] == "opendss" and not table["n_failed"].any()
    errors = table["flow_error_rms_mw"]
    assert errors.index.tolist() == methods and (errors > 0).all()
    assert errors["ideal"] < errors["tracking"] < errors["traditional"]
    assert "unbalance" in result.figures()


@pytest.fixture(scope="module")
def recorded(village):
    return pydsse.simulate(village, duration_s=8, scada_period_s=1, truth="python").readings


def test_a_stream_with_phases_survives_a_restart(village, recorded, tmp_path):
    place = recorded[["kind", "bus", "phase", "to_bus"]].fillna("").agg(" ".join, axis=1)
    rows = recorded.assign(meter=place)[recorded["time"] < 3]
    meters, rows = (
        rows.drop_duplicates("meter").drop(columns=["time", "value"]),
        rows[["time", "meter", "value"]],
    )
    live = pydsse.Estimator(village, meters, every_s=0.5)
    first = live.update(rows[rows["time"] < 2]).states
    live.save(tmp_path / "live.npz")
    second = pydsse.Estimator.load(tmp_path / "live.npz").update(rows[rows["time"] >= 2]).states
    whole = pydsse.estimate(village, rows, meters=meters, every_s=0.5).states
    assert len(first) and len(second) and whole["vm_pu"].notna().all()
    pd.testing.assert_frame_equal(pd.concat([first, second], ignore_index=True), whole)


def test_fitted_loads_keep_their_phases(village, cli, tmp_path):
    settings = {"theta": 1, "duration_s": 40, "scada_period_s": 0.2, "truth": "python"}
    readings = pydsse.simulate(village, **settings).readings
    readings[readings["bus"].isin(["farm", "school"])].to_csv("readings.csv", index=False)
    assert cli("fit", "readings.csv", "--out", "loads.toml")[0] == 0
    loads = quick_study(case=village, loads="loads.toml", method="aged", duration_s=3).run[
        "settings"
    ]["loads"]
    means = {
        (load["bus"], load["phase"]): load["mean"] for load in loads if load["kind"] == "p_inj"
    }
    # A mean over 40 s errs by 0.14·√(2/40), which is 3%.
    expected = {("farm", "ca"): -0.21, ("school", "a"): -0.26, ("school", "c"): -0.12}
    assert means == pytest.approx(expected, rel=0.12)


@pytest.mark.parametrize(
    "incident",
    [
        {"cause": "phase", "bus": "school", "phase": "a", "to_phase": "b"},
        {"cause": "phase", "bus": "hill", "to_bus": "square", "to_phase": "c"},
        {"cause": "phase", "bus": "farm", "to_bus": "mill"},
        {"cause": "phase", "kind": "p_flow", "bus": "square", "to_bus": "mill", "phase": "a"},
        {"cause": "switch"},
        {"cause": "switch", "bus": "school", "to_bus": "estate"},
        {"cause": "impedance", "bus": "station", "to_bus": "grid"},
        {"cause": "injection", "bus": "farm", "phase": "ca", "p_mw": 0.1},
    ],
    ids=lambda incident: " ".join(map(str, incident.values())),
)
def test_an_incident_is_named_with_opendss_as_the_truth(village, incident):
    settings = {"truth": "auto", "method": "aged", "every_s": 1, "duration_s": 22}
    result = quick_study(case=village, incidents=[incident | {"time_s": 10}], **settings)
    # A steady load beside a metered one reads just as an offset of that meter would.
    allowed = {"right", "listed"} if incident["cause"] == "injection" else {"right"}
    assert {*result.incidents["outcome"], *result.events["verdict"]} <= allowed


def _with_flows(circuit, rows):
    for name in ("high_street", "mill_lane", "school_road", "breaker", "hill_path"):
        own = ends(circuit, f"line.{name}")
        for (bus, phase, kva, _), far in zip(own, own[::-1], strict=True):
            rows = rows + power_rows("flow", bus, phase, kva, far[0])
    return pd.DataFrame(rows)


def test_a_mislabelled_pmu_is_found_in_one_snapshot_and_put_right(village, circuit):
    rows = phase_readings(circuit)
    for bus in ("square", "mill", "estate"):
        for phase, pu in voltages(circuit)[bus].items():
            label = "bca"["abc".index(phase)] if bus == "mill" else phase
            place = {"bus": bus, "phase": label}
            rows.append(place | {"kind": "vm", "value": abs(pu), "sigma": 1e-4})
            rows.append(place | {"kind": "va", "value": np.angle(pu, True), "sigma": 0.01})
    result = pydsse.estimate(village, pd.DataFrame(rows))
    assert result.events[PLACE].values.tolist() == [
        ["phase", "device", "mill", "a b c", "phase c a b"]
    ]
    assert gap(result.states, circuit) < 1e-7


def test_a_customer_on_a_phase_that_has_others_is_found(village, circuit):
    """The customers' meters add up by the recorded phases, and the flows by the true ones."""
    moved = "new load.shop phases=1 bus1=estate.{} kv=7.2 kw=90 kvar=30"
    truth = solved(VILLAGE, moved.format(3))
    rows = phase_readings(solved(VILLAGE, moved.format(1)))
    events = pydsse.estimate(village, _with_flows(truth, rows)).events
    assert events[PLACE].values.tolist() == [["phase", "p_inj", "estate", p, "MW"] for p in "ac"]
    assert events["size"].tolist() == pytest.approx([0.09, -0.09], rel=0.05)


def test_calibration_writes_a_script_that_opendss_solves_as_the_truth(village, tmp_path):
    changes = ("edit load.school_a bus1=school.2", "edit line.mill_lane length=3.6")
    truth = solved(VILLAGE, *changes)
    rows = phase_readings(truth)
    rows = [r | {"phase": "a"} if (r["bus"], r["phase"]) == ("school", "b") else r for r in rows]
    pu = voltages(truth)["mill"]
    rows += [
        {"kind": "vm", "bus": "mill", "phase": p, "value": abs(v), "sigma": 1e-5}
        for p, v in pu.items()
    ]
    readings = _with_flows(truth, rows)  # one voltage cannot tell which line is off, if all may be
    mended = pydsse.calibrate(village, readings, impedance_sd=0, out=tmp_path / "mended.dss")
    assert mended.changes["cause"].tolist() == ["phase", "impedance"]
    assert gap(pydsse.power_flow(tmp_path / "mended.dss"), truth) < 1e-4
    listed = mended.meters.set_index("meter")["phase"]
    assert listed["p_inj school.a"] == "b" and listed["p_inj school.c"] == "c"


def test_the_linear_estimator_keeps_the_sources_phases_apart(village):
    rows = by_method(
        quick_study(case=village, plan="full", method=["aged", "linear"], duration_s=3)
    )
    assert rows["se_error_mean"]["linear"] < 2 * rows["se_error_mean"]["aged"]


@pytest.mark.parametrize("construction", ["geometry=pole", "spacing=arm wires=[thin thin thin]"])
def test_opendss_takes_another_impedance_of_a_line_that_is_given_by_its_wires(
    tmp_path, construction
):
    path = script(
        tmp_path,
        "New WireData.thin gmr=0.008 diam=0.56 rac=0.6 runits=mi radunits=in gmrunits=ft",
        "New LineSpacing.arm nconds=3 nphases=3 x=[-4 -1 3] h=[28 28 28] units=ft",
        "New LineGeometry.pole nconds=3 nphases=3 spacing=arm wires=[thin thin thin]",
        f"New Line.long bus1=mid bus2=far {construction} length=2 units=mi",
        "New Load.far bus1=far kv=12.47 kw=2000",
    )
    incident = {"cause": "impedance", "bus": "mid", "to_bus": "far", "time_s": 0.05}
    data = pydsse.simulate(path, duration_s=0.1, scada_period_s=1 / 60, incidents=[incident])
    vm = data.truth.query("bus == 'far' and phase == 'a'")["vm_pu"].to_numpy()
    assert vm[0] - vm[-1] > 0.01 and data.run["max_pf_deviation_pu"] < 1e-7


def test_readings_between_phases_alone_leave_a_grounded_secondary_unseen(tmp_path):
    """Behind a delta winding, no flow on the primary shows the zero sequence."""
    path = script(
        tmp_path,
        "New Transformer.t buses=[mid low] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500]",
        "New Load.low bus1=low kv=0.48 kw=200",
    )
    table = pydsse.simulate(path, duration_s=1 / 60, scada_period_s=1 / 60).readings
    table = table[table["bus"] != "low"]
    seen = pydsse.observe(path, table)
    assert not seen.observable and set(seen.add["bus"]) == {"low"}
    assert pydsse.observe(
        path, pd.concat([table, seen.add.assign(time=0, value=1, sigma=1)])
    ).observable
