"""Predictions of withheld meters, against `estimate`, closed forms and the textbook formulae."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import pydsse
from pydsse.estimation.model import Additions
from pydsse.grid.build import build_network
from pydsse.grid.powerflow import solve_power_flow
from pydsse.io.cases.writing import write_case
from pydsse.metering.equations import Equations, with_offsets
from pydsse.metering.meters import FLOWS, INJECTIONS, PMU, SCADA, TOTAL, Kind, Meters
from pydsse.recorded.withholding.allocation import LoadAllocation
from pydsse.recorded.withholding.folds import Folds
from pydsse.report.crosscheck_text import verdict
from tests.helpers import EXAMPLES, changed, looped_feeder, mpc, recording, rows, textbook_values

CASE, METERS = looped_feeder()
NETWORK = build_network(pydsse.load_case(CASE))
TWO_BUSES = mpc([0, 0.1 + 0.05j], [(1, 2, 0.01, 0.02)])


def at_bus(readings, bus):
    return readings["bus"] == bus


def said(result):
    lead, sentences = verdict(result)
    return " ".join([lead, *sentences])


@pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
def test_a_dead_meter_is_named_and_does_not_count_against_the_bars():
    readings, _ = recording(CASE, METERS)
    readings.loc[at_bus(readings, 5) & (readings["kind"] == "vm"), "value"] = 0
    result = pydsse.crosscheck(CASE, readings, hold="vm 5,vm 3", method="wls")
    assert result.scores["status"].tolist() == ["predicted", "frozen"]
    assert "vm 5 never change" in said(result) and "too narrow" not in said(result)


@pytest.mark.parametrize("method", ["wls", "tracking", "correlated"])
def test_a_prediction_is_the_estimate_without_that_meter(method):
    readings, _ = recording(CASE, METERS, count=12)
    is_held = at_bus(readings, 5) & (readings["kind"] == "vm")
    found = pydsse.crosscheck(CASE, readings, hold="vm 5", method=method).predictions
    states = pydsse.estimate(CASE, readings[~is_held], method=method).states.query("bus == 5")
    sigma = np.hypot(states["vm_sigma_pu"].to_numpy(), readings["sigma"][is_held].to_numpy())
    assert ",".join(found) == "time,meter,kind,bus,to_bus,phase,value,predicted,sigma"
    assert found["value"].to_numpy() == pytest.approx(readings["value"][is_held].to_numpy())
    assert found["predicted"].to_numpy() == pytest.approx(states["vm_pu"].to_numpy(), abs=1e-9)
    # A linear method takes σ of a reading at its operating point, up to 1% from the estimate.
    assert found["sigma"].to_numpy() == pytest.approx(sigma, rel=1e-6 if method == "wls" else 0.01)


@pytest.mark.parametrize("settings", [{}, {"pseudo": True}, {"method": "wls", "target_grl": 3}])
def test_a_withheld_value_reaches_no_prediction_of_its_device(settings):
    readings, _ = recording(CASE, METERS, count=12)
    spoilt = readings.assign(value=readings["value"] * np.where(at_bus(readings, 5), 1.07, 1))
    clean, other = (pydsse.crosscheck(CASE, each, **settings) for each in (readings, spoilt))
    own = at_bus(clean.predictions, 5)
    for column in ("predicted", "sigma"):
        assert clean.predictions[column][own].notna().all()
        assert clean.predictions[column][own].equals(other.predictions[column][own])
    assert not clean.predictions["predicted"][~own].equals(other.predictions["predicted"][~own])
    by_flow = [
        each.scores.query("meter == 'vm 5'")["power_flow_rms_error"] for each in (clean, other)
    ]
    assert by_flow[1].item() == pytest.approx(
        0.07 * readings["value"][at_bus(readings, 5)].max(), 0.05
    )
    assert by_flow[0].item() < 0.003


def test_honest_bars_cover_95_percent_and_dishonest_ones_are_called_so():
    readings, _ = recording(CASE, METERS, count=200)
    plain = {"method": "wls", "events": False, "bad_data": "flag"}
    result = pydsse.crosscheck(CASE, readings, **plain)
    found = result.predictions.dropna(subset="predicted")
    z = (found["predicted"] - found["value"]) / found["sigma"]
    # A snapshot's errors are correlated, so only the 200 times are sure to be independent.
    assert z.std() == pytest.approx(1, abs=3 / np.sqrt(2 * 200))
    by_meter = (z.abs() <= 1.959964).groupby(found["meter"]).mean() * 100
    scores = result.scores.set_index("meter").loc[by_meter.index]
    assert scores["coverage_pct"].to_numpy() == pytest.approx(by_meter.to_numpy())
    assert verdict(result)[0] == "The 95% error bars hold for the withheld readings."
    for factor, words in ((1 / 3, "too narrow"), (3, "wider than they need be")):
        wrong = readings.assign(sigma=readings["sigma"] * factor)
        assert words in verdict(pydsse.crosscheck(CASE, wrong, **plain))[0]


def test_a_meter_with_a_constant_error_is_named_with_its_size():
    readings, _ = recording(CASE, METERS, count=40)
    readings.loc[at_bus(readings, 8) & (readings["kind"] == "vm"), "value"] += 0.01
    result = pydsse.crosscheck(CASE, readings, hold="VM 8*", method="wls")
    (score,) = result.scores.to_dict("records")
    assert score["mean_error"] == pytest.approx(-0.01, abs=4 * score["bar"] / 1.96 / np.sqrt(40))
    assert score["coverage_pct"] == 0 and "vm 8 " in said(result)


def test_what_nothing_else_can_predict_is_said_to_be_so(tmp_path):
    readings = rows(
        *(("vm", 1, None, 1.0, 0.002), ("p_flow", 1, 2, 0.1, 0.001), ("q_flow", 1, 2, 0.05, 0.001)),
        *(("p_inj", 2, None, -0.1, 0.001), ("q_inj", 2, None, -0.05, 0.001)),
    )
    result = pydsse.crosscheck(TWO_BUSES, readings)
    status = result.scores.set_index("meter")["status"]
    assert status.pop("vm 1") == "needed" and set(status) == {"predicted"}
    assert result.predictions["predicted"].isna().tolist() == [True] + [False] * 4
    assert "Nothing else can predict vm 1" in said(result)
    assert "too few readings" in verdict(result)[0] and "voltages are untested" in said(result)
    alone = pydsse.crosscheck(TWO_BUSES, readings, hold=["vm 1"], out=tmp_path)
    assert alone.run["n_predicted"] == 0 and "untested" in verdict(alone)[0]


@pytest.mark.filterwarnings("ignore:The voltage angles lead")  # judged by medians, which wrap
@pytest.mark.parametrize(
    "settings", [{"method": "wls"}, {"method": "correlated"}, {}, {"filter": "cliques"}]
)
def test_angles_are_predicted_on_the_time_base_of_the_other_pmus(settings):
    angles = Meters.at([Kind.VA], np.array([0, 4, 7]), PMU)
    readings, _ = recording(CASE, METERS + angles, count=150, load_sd=0.02)
    is_angle = readings["kind"] == "va"
    turned = readings["value"] + 37.0 * readings["time"]  # the frequency is off nominal
    readings.loc[is_angle, "value"] = (turned[is_angle] + 180) % 360 - 180
    found = pydsse.crosscheck(CASE, readings, hold="va 5", **settings).predictions
    z = (found["predicted"] - found["value"]) / found["sigma"]
    assert np.sqrt(np.mean(z.to_numpy() ** 2)) == pytest.approx(1, abs=4 / np.sqrt(2 * 150))
    together = pydsse.crosscheck(CASE, readings, hold="va *", **settings)
    assert set(together.scores["status"]) == {"no time base"}


def test_a_late_reading_is_compared_at_the_time_of_its_sample():
    readings, _ = recording(CASE, METERS, count=10)
    is_held = at_bus(readings, 5) & readings["to_bus"].isna()
    late = readings.assign(received=readings["time"] + 5.0 * is_held)
    found = [pydsse.crosscheck(CASE, each, hold="* 5").predictions for each in (readings, late)]
    pd.testing.assert_frame_equal(*found)


def two_meters_on_one_load(power):
    """A flow meter every second and a smart meter every 10 s, on a line without losses."""
    time = np.arange(len(power))
    fast = pd.DataFrame({"time": time, "V": 1.0, "P": power, "Q": 0.0})
    means = pd.DataFrame({"time": time[10::10], "home": -power[1:].reshape(-1, 10).mean(axis=1)})
    listed = pd.DataFrame(
        [
            ("V", "vm", 1, None),
            ("P", "p_flow", 1, 2),
            ("Q", "q_flow", 1, 2),
            ("home", "p_inj", 2, None),
        ],
        columns=["meter", "kind", "bus", "to_bus"],
    ).assign(sigma=1e-3, interval_s=[None, None, None, 10])
    return mpc([0, 0.1], [(1, 2, 0, 0.02)]), [fast, means], listed


def test_a_mean_is_compared_with_the_mean_of_the_estimates():
    case, readings, listed = two_meters_on_one_load(0.1 + 0.05 * np.sin(np.arange(41.0)))
    result = pydsse.crosscheck(case, readings, meters=listed, hold="home", method="wls")
    assert result.run["n_predicted"] == 4
    assert result.scores[["rms_error", "power_flow_rms_error"]].max(axis=None) < 1e-7


def test_every_thins_the_predictions_and_not_the_estimator_s_readings():
    readings, _ = recording(CASE, METERS, count=12)
    whole = pydsse.crosscheck(CASE, readings, hold="vm 5").predictions.set_index("time")
    some = pydsse.crosscheck(CASE, readings, hold="vm 5", every_s=6).predictions.set_index("time")
    assert some.index.tolist() == [0, 6, 12, 18, 22]
    pd.testing.assert_frame_equal(some, whole.loc[some.index])


def test_predictions_follow_a_stated_switch():
    opened = changed(changed(CASE, "branch", 7, 10, 1), "branch", 3, 10, 0)
    readings, _ = recording(CASE, METERS, [(5, opened)], count=10, share=0.001)
    states = rows(("status", 5, 8, 1, None), ("status", 4, 5, 0, None)).assign(time=10.0)
    readings = pd.concat([readings, states.dropna(axis=1)])
    result = pydsse.crosscheck(CASE, readings, hold="vm 5", method="wls")
    (score,) = result.scores.to_dict("records")
    assert score["rms_error"] < score["bar"] < score["power_flow_rms_error"]
    with pytest.raises(pydsse.InputError, match="positions cannot be withheld"):
        pydsse.crosscheck(CASE, readings, hold="status*")


def test_failed_estimates_are_counted_and_shown():
    readings, _ = recording(CASE, METERS, count=6)
    readings.loc[readings["time"] == 4, "value"] *= 1e12
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = pydsse.crosscheck(CASE, readings, hold="vm 5", method="wls", events=False)
    assert result.scores[["n_readings", "n_predicted", "n_failed"]].values.tolist() == [[6, 5, 1]]
    assert any("failed for 1 of the 6" in str(each.message) for each in seen)


def test_load_allocation_finds_a_state_that_it_can_represent():
    """Two loads are metered, the others have common factors, and the source is 2% high."""
    load = NETWORK.load.real * 0.7 + 1.2j * NETWORK.load.imag
    load[[2, 6]] = 0.3 + 0.1j, 0.02
    truth = solve_power_flow(NETWORK, load, 1.02 * NETWORK.stored_voltage)
    meters = Meters.at(INJECTIONS, np.array([2, 6]), SCADA) + Meters.at(
        [Kind.VM], np.array([1, 7]), SCADA
    )
    meters += Meters.at(FLOWS, np.array([0]), SCADA, np.array([0]))
    readings = textbook_values(NETWORK, meters, truth)
    readings[5] = 0.5  # the voltage that is further from the source is not used
    found = LoadAllocation(NETWORK, meters).voltages(readings[None])[0, : NETWORK.size]
    assert np.abs(found - truth).max() < 1e-4 < np.abs(solve_power_flow(NETWORK) - truth).max()


def test_load_allocation_shares_a_total_among_the_phases():
    network = build_network(pydsse.load_case(EXAMPLES / "village.dss"))
    loaded = np.unique(network.bus_of[network.load != 0])
    meters = Meters.at(INJECTIONS, network.first_node[loaded], SCADA)
    meters.across[:] = TOTAL
    factor = np.random.default_rng(0).uniform(0.5, 1.5, len(network.first_node))[network.bus_of]
    truth = with_offsets(network, solve_power_flow(network, network.load * factor))
    found = LoadAllocation(network, meters).voltages(Equations.of(network, meters).values(truth))
    assert np.abs(found - truth).max() < 1e-5


@pytest.mark.parametrize("flows", [np.arange(59), np.arange(0, 59, 20)])
def test_a_large_network_is_withheld_in_groups_that_leave_it_observable(flows):
    lines = [(n, n + 1, 0.001, 0.001) for n in range(1, 60)]
    network = build_network(pydsse.load_case(mpc([0] + [0.01 + 0.003j] * 59, lines)))
    meters = Meters.at([Kind.VM], np.array([0]), SCADA) + Meters.at(FLOWS, flows, PMU, flows)
    meters += Meters.at(INJECTIONS, np.arange(1, 60), SCADA)
    folds = list(Folds(network, meters, Additions()).of_each_device())
    assert sorted(np.concatenate(folds)) == list(range(1, len(meters)))
    assert len(folds) <= 11 or len(flows) < 59
    equations = Equations.of(network, meters)
    jacobian = equations.jacobian(with_offsets(network, solve_power_flow(network))).toarray()
    ranks = {np.linalg.matrix_rank(np.delete(jacobian, fold, axis=0)) for fold in folds}
    assert ranks == {network.state_count}


def test_the_command_reads_a_file_for_each_site_and_keeps_text_as_text(cli, tmp_path):
    (tmp_path / "head.csv").write_text("time,v,p,q\n0,1,0.1,0.05\n1,1,0.1,0.05\n")
    (tmp_path / "=site.csv").write_text("Time,V,p,q\n0,0.998,-0.1,-0.05\n1,0.998,-0.1,-0.05\n")
    places = [("vm", 1, None), ("p_flow", 1, 2), ("q_flow", 1, 2)]
    places += [("vm", 2, None), ("p_inj", 2, None), ("q_inj", 2, None)]
    listed = pd.DataFrame(places, columns=["kind", "bus", "to_bus"]).assign(
        meter=[f"{site}.{tag}" for site in ("head", "=site") for tag in "vpq"],
        device=["<b>"] * 3 + ["site"] * 3,
        sigma=0.002,
    )
    listed.to_csv("meters.csv", index=False)
    write_case(pydsse.load_case(TWO_BUSES), tmp_path / "two.mat")
    command = ["crosscheck", "two.mat", "head.csv", "=site.csv", "--meters", "meters.csv"]
    code, out, errors = cli(*command, "--hold", "site", "--hold", "=site.v", "--out", "out")
    assert (code, errors) == (0, "") and "predicted 6 of 6 readings, in 1 run." in out
    found = pd.read_csv("out/predictions.csv")
    assert found["meter"].tolist() == ["'=site.v", "'=site.p", "'=site.q"] * 2
    assert found["predicted"].to_numpy() == pytest.approx([0.998, -0.1, -0.05] * 2, abs=3e-4)
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert page.index(out.splitlines()[0]) < page.index("<img")
    assert "figures/coverage.png" in json.loads((tmp_path / "out/run.json").read_text())["files"]
    code, _, errors = cli(*command, "--hold", "haed.v")
    assert code == 2 and "Did you mean 'head.v'?" in errors
    assert cli(*command, "--out", "out")[0] == 2
    readings = pd.read_csv("head.csv").join(pd.read_csv("=site.csv").iloc[:, 1:], rsuffix="2")
    readings.columns = ["time", *(names := [f"<b>{n}" for n in range(6)])]
    pydsse.crosscheck(TWO_BUSES, readings, meters=listed.assign(meter=names), out="marked")
    page = (tmp_path / "marked/report.html").read_text("utf-8")
    assert "&lt;b&gt;0" in page and "<b>" not in page
