"""Events: each cause on readings from textbook formulae, and on SCADA that is not synchronised."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pydsse
from pydsse.estimation.model import Additions
from pydsse.events.fit.directions import Linearised
from pydsse.events.fit.fitter import Fitter
from pydsse.events.monitor.spikes import AtPeaks, spikes
from pydsse.events.monitor.supply import Signs, regained_supply
from pydsse.events.rounds.cadence import Cadence
from pydsse.events.rounds.snapshots import History, Snapshots
from pydsse.faults.branches import IMPEDANCE, SWITCH
from pydsse.faults.kind import Fault
from pydsse.faults.mending import Mended, mended_case
from pydsse.faults.registry import KINDS
from pydsse.grid.build import build_network
from pydsse.grid.powerflow import solve_power_flow
from pydsse.metering.holding import Reports
from pydsse.metering.meters import SCADA, Kind, Meters
from tests.helpers import (
    changed,
    every_meter,
    looped_feeder,
    quick_study,
    random_network,
    recording,
    textbook_values,
)

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")

CASE, METERS = looped_feeder()
TRANSFERRED = changed(changed(CASE, "branch", 7, 10, 1), "branch", 6, 10, 0)
HEALTHY, TRUTH = recording(CASE, METERS)


def causes(events):
    return [tuple(row) for row in events[["cause", "bus", "to_bus"]].fillna(0).to_numpy()]


def flow_2_3(table, first_s=0, end_s=np.inf):
    is_own = (table["kind"] == "p_flow") & (table["bus"] == 2) & (table["to_bus"] == 3)
    return (is_own & table["time"].between(first_s, end_s, "left")).fillna(False)


def assert_within_bars(result, truth, times=slice(None)):
    """4.5 σ leaves a chance of 7e-6 for each of a few hundred voltages."""
    vm, sigma = (result.states[n].to_numpy().reshape(truth.shape) for n in ("vm_pu", "vm_sigma_pu"))
    assert (np.abs(vm - truth) <= 4.5 * sigma)[times].all() and sigma[times].max() < 2e-3


@given(
    seed=st.integers(0, 1000), kind=st.sampled_from([k for k in KINDS.values() if k.is_parameter])
)
def test_each_direction_is_the_derivative_of_the_readings(seed, kind):
    network = random_network(seed)
    meters, voltage = every_meter(network), solve_power_flow(network)
    value, ones = textbook_values(network, meters, voltage)[None], np.ones((1, len(meters)))
    snapshots = Snapshots(np.zeros(1), np.ones(1, bool), value, 1e-6 * ones, 1e-6 * ones, ones > 0)
    found = Fitter(network, meters, Additions()).fit((), snapshots)
    which = seed % 3
    up, down = (
        textbook_values(
            build_network(mended_case(network, [Fault(kind, which, step)])), meters, voltage
        )
        for step in (1e-7, -1e-7)
    )
    direction = Linearised.of(found).directions([Fault(kind, which)])[0, 0, : len(meters)]
    assert np.abs(direction).max() > 1e-3
    assert_allclose(direction, (up - down) / 2e-7, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("jumps", [False, True])
def test_the_variance_of_an_interpolated_reading_holds_for_drift_and_for_jumps(jumps):
    random, count, share = np.random.default_rng(0), 20_000, 0.3
    before, after = random.normal(0, np.sqrt([[share], [1 - share]]), (2, count))
    if jumps:
        before = 1.0 * (random.random(count) < share)
        after = 1 - before
    meter, times = np.tile(np.arange(count), 2), np.repeat([0.0, 1.0], count)
    reports = Reports(times, times, meter, np.append(0 * before, before + after), 0 * times + 1e-9)
    cadence = Cadence.before_any(count).after(reports, 0)
    aligned = History(reports, np.zeros(count, bool)).snapshots(np.array([share]), cadence, 1.0)
    # Each side is a mean of 20,000 squares, whose relative deviation is at most 1%.
    assert np.mean((aligned.value - before) ** 2) == pytest.approx(
        aligned.variance.mean(), rel=0.06
    )


def test_healthy_readings_raise_nothing_and_change_nothing():
    table, _ = recording(CASE, METERS, count=300, seed=1)
    with_events, without = (pydsse.estimate(CASE, table, events=own) for own in (True, False))
    assert with_events.events.empty and with_events.run["n_alarms"] > 0
    pd.testing.assert_frame_equal(with_events.states, without.states)


@pytest.mark.parametrize("method", ["tracking", "aged", "correlated"])
@pytest.mark.parametrize(
    ("cause", "factor", "size"), [("bias", 1.08, 8), ("reversed", -1, -200), ("stuck", None, None)]
)
def test_a_bad_meter_is_named_left_out_and_taken_back(method, cause, factor, size):
    table, bad = HEALTHY.copy(), flow_2_3(HEALTHY, 10, 40)
    table.loc[bad, "value"] = (
        factor * table["value"][bad] if factor else 1.2 * table["value"][bad].iloc[0]
    )
    result = pydsse.estimate(CASE, table, method=method)
    assert causes(result.events) == [(cause, 2, 3)]
    event = result.events.iloc[0]
    assert (event["kind"], event["action"], event["start"], event["end"]) == (
        "p_flow",
        "left out",
        10,
        40,
    )
    assert event["raised"] <= 14 and (size is None or event["size"] == pytest.approx(size, abs=1.5))
    assert not flow_2_3(result.suspects, event["raised"] + 1, 44).any()
    assert result.checks["alarm"][result.checks["time"].between(16, 40)].mean() < 0.3
    assert np.isfinite(result.meters["cme_n"][flow_2_3(result.meters.assign(time=0))].item())
    assert_within_bars(result, TRUTH)


@pytest.mark.parametrize(
    ("recent", "is_spike"),
    [([0.3, -1.1, 0.8, -6, 0.2], True), ([-5.1, -5.4, -5.6, -6, -5.7], False), ([-6], True)],
    ids=["new", "lasting", "the first round"],
)
def test_a_peak_is_no_spike_where_its_residual_was_as_large_before(recent, is_spike):
    peaks = SimpleNamespace(reports=Reports.before_any(1), height=np.array([-0.06]))
    found = AtPeaks(normalised=np.array([[-6.0]]), information=np.array([[1e4]]))
    sizes = [own.fault.size for own in spikes(peaks, found, 4.6, np.array(recent)[:, None])]
    assert sizes == pytest.approx([-0.06] * is_spike)


def test_a_spike_is_one_event_and_the_estimator_still_corrects_it():
    table = HEALTHY.copy()
    table.loc[flow_2_3(table, 20, 21), "value"] += 0.1
    result = pydsse.estimate(CASE, table)
    assert causes(result.events) == [("spike", 2, 3)] and flow_2_3(result.suspects, 20, 21).any()
    assert result.events[["start", "end", "size"]].iloc[0].tolist() == pytest.approx(
        [20, 20, 0.1], abs=0.01
    )
    (suspect,) = result.suspects[flow_2_3(result.suspects, 20, 21)].itertuples()
    (healthy,) = HEALTHY[flow_2_3(HEALTHY, 20, 21)].itertuples()
    assert suspect.action == "removed"
    assert suspect.corrected_value == pytest.approx(healthy.value, abs=4.5 * healthy.sigma)
    assert_within_bars(result, TRUTH)


def test_a_silent_meter_and_a_gap_in_the_record_are_told_apart():
    table = HEALTHY[~flow_2_3(HEALTHY, 10, 50)].copy()
    table.loc[table["time"] > 54, "time"] += 3600
    events = pydsse.estimate(CASE, table).events
    assert causes(events) == [("silent", 2, 3), ("gap", 0, 0)]
    assert events[["start", "raised", "end"]].iloc[0].tolist() == [8, 30, 50]
    assert events[["start", "end", "size"]].iloc[1].tolist() == [54, 3656, 3602]


NETWORK_FAULTS = {
    "tie": (changed(CASE, "branch", 7, 10, 1), [("switch", 5, 8)], [1]),
    "transfer": (TRANSFERRED, [("switch", 5, 8), ("switch", 7, 8)], [1, 0]),
    "tap": (changed(CASE, "branch", 4, 8, 1.025), [("tap", 2, 6)], [2.5]),
    "impedance": (changed(CASE, "branch", 1, [2, 3], [0.06, 0.09]), [("impedance", 2, 3)], [200]),
    "capacitor": (changed(CASE, "bus", 2, 5, 0.3), [("injection", 3, 0)], [0.3]),
    "solar": (changed(CASE, "bus", 3, 2, -0.25), [("injection", 4, 0)], [0.25]),
}


@pytest.mark.parametrize("name", NETWORK_FAULTS)
def test_a_fault_of_the_network_is_named_mended_and_seen_to_end(name):
    true_case, expected, sizes = NETWORK_FAULTS[name]
    table, truth = recording(CASE, METERS, [(5, true_case), (20, CASE)])
    result = pydsse.estimate(CASE, table)
    events = result.events
    assert causes(events) == expected and set(events["action"]) == {"mended"}
    assert (events["start"] == 10).all() and (events["end"] == 40).all()
    assert events["size"].tolist() == pytest.approx(sizes, rel=0.2)
    assert_within_bars(result, truth, slice(7, 20))
    assert_within_bars(result, truth, slice(24, None))
    assert result.suspects["time"].between(14, 38).sum() <= 3  # 5% of 13 times is 0.65


@pytest.mark.parametrize("name", ["tie", "transfer", "tap", "impedance", "solar"])
def test_a_snapshot_is_estimated_on_the_mended_network(name):
    true_case, expected, _ = NETWORK_FAULTS[name]
    table, truth = recording(CASE, METERS, [(0, true_case)], count=1)
    result = pydsse.estimate(CASE, table)
    assert causes(result.events) == expected and result.suspects.empty
    assert_within_bars(result, truth)


def test_no_correct_only_reports():
    table, _ = recording(CASE, METERS, [(5, TRANSFERRED)], count=12)
    told, plain = (
        pydsse.estimate(CASE, table, method="aged", bad_data="flag", events=own)
        for own in (True, False)
    )
    assert causes(told.events) == NETWORK_FAULTS["transfer"][1]
    assert set(told.events["action"]) == {"reported"}
    pd.testing.assert_frame_equal(told.states, plain.states, rtol=0, atol=1e-6)


def test_the_flows_show_the_closed_tie_and_nothing_in_the_open_branch():
    table, _ = recording(CASE, METERS, [(0, TRANSFERRED)], count=1, load_sd=0)
    flows = pydsse.estimate(CASE, table).flows.set_index(["bus", "to_bus"])["p_mw"]
    assert flows[7, 8] == 0 and flows[5, 8] == pytest.approx(0.1, abs=0.005)


@pytest.mark.parametrize("count", [1, 12])
@pytest.mark.parametrize("seed", range(6))
def test_causes_that_cannot_be_told_apart_are_listed_and_not_acted_on(seed, count):
    """Without the meters between them, the taps of three lines in a row look alike."""
    case = changed(CASE, "branch", [4, 5, 6], 8, 1)
    meters = METERS[~((METERS.kind == 0) & (METERS.node == 5))]
    true_case = changed(case, "branch", 5, 8, 1.03)
    table, _ = recording(case, meters, [(0, true_case)], count=count, seed=seed)
    result = pydsse.estimate(case, table)
    event = result.events.iloc[0]
    named = {f"tap {event['bus']}-{event['to_bus']}", *event["alternatives"].split("; ")}
    assert named >= {"tap 2-6", "tap 6-7", "tap 7-8"}
    assert event["action"] == "reported" and result.checks["alarm"].all()


def test_what_fits_nothing_is_unexplained_and_blames_no_meter():
    table, noisy = HEALTHY.copy(), HEALTHY["time"].between(10, 30)
    table.loc[noisy, "value"] += np.random.default_rng(0).normal(0, 4 * table["sigma"][noisy])
    events = pydsse.estimate(CASE, table, method="aged").events
    assert events[["cause", "start", "end", "action"]].to_numpy().tolist() == [
        ["unexplained", 10, 32, "reported"]
    ]


def test_several_faults_at_once():
    both = changed(changed(CASE, "branch", 4, 8, 0.97), "bus", 2, 5, 0.3)
    table, truth = recording(CASE, METERS, [(0, both)], count=8)
    table.loc[
        (table["kind"] == "q_flow") & (table["bus"] == 7) & (table["to_bus"] == 8), "value"
    ] *= -1
    result = pydsse.estimate(CASE, table)
    assert set(causes(result.events)) == {("tap", 2, 6), ("injection", 3, 0), ("reversed", 7, 8)}
    assert_within_bars(result, truth, slice(3, None))


def without_supply(table, buses, first_s, end_s):
    """The readings of a feeder whose lateral at these buses is dead for a time, and the truth."""
    empty = changed(CASE, "bus", np.subtract(buses, 1)[:, None], [2, 3], 0)
    dead, truth = recording(CASE, METERS, [(0, empty)])
    dead.loc[(dead["kind"] == "vm") & dead["bus"].isin(buses), "value"] = 0
    truth[:, np.subtract(buses, 1)] = 0
    during = table["time"].between(first_s, end_s, "left")
    return table.mask(during, dead), np.where(during.to_numpy()[:: len(METERS), None], truth, TRUTH)


@pytest.mark.parametrize("method", ["tracking", "aged"])
@pytest.mark.parametrize(("buses", "branch"), [([6, 7, 8], (2, 6)), (range(2, 9), (1, 2))])
def test_a_part_without_supply_is_marked_and_the_rest_is_estimated(method, buses, branch):
    table, truth = without_supply(HEALTHY, buses, 20, 40)
    result = pydsse.estimate(CASE, table, method=method)
    assert causes(result.events) == [("switch", *branch)] and not result.run["n_failed"]
    assert result.events[["start", "end", "unit"]].iloc[0].tolist() == [20, 40, "open"]
    states = result.states
    is_dead = states["bus"].isin(buses) & states["time"].between(20, 40, "left")
    assert (states["energised"] == ~is_dead).all() and (states["vm_pu"][is_dead] == 0).all()
    assert states["vm_pu"][~is_dead].between(0.9, 1.01).all()
    assert_within_bars(result, truth)


@pytest.fixture(scope="module")
def eventful():
    table, _ = recording(CASE, METERS, [(4, TRANSFERRED), (9, CASE)], count=20)
    table.loc[flow_2_3(table, 22, 28), "value"] *= 1.2
    table["meter"] = (
        table["kind"] + table["bus"].astype(str) + "/" + table["to_bus"].astype("string").fillna("")
    )
    return table, pydsse.estimate(CASE, table)


@settings(max_examples=4)
@given(cuts=st.lists(st.integers(1, 19), min_size=2, max_size=6, unique=True))
def test_any_cuts_and_restarts_give_the_same_events_and_states(eventful, tmp_path_factory, cuts):
    (table, whole), path = eventful, tmp_path_factory.mktemp("saved") / "live.npz"
    live, updates = pydsse.Estimator(CASE, table.drop_duplicates("meter")), []
    for first, end in pairwise([0, *sorted(cuts), 20]):
        updates.append(live.update(table[table["time"].between(2 * first, 2 * end, "left")]))
        told = pd.concat([each.events for each in updates]).drop_duplicates("event", keep="last")
        assert sorted(live.events["event"]) == sorted(told["event"][told["end"].isna()])
        live.save(path)
        live = pydsse.Estimator.load(path)
    assert whole.events["cause"].tolist() == ["switch", "switch", "bias"]
    pd.testing.assert_frame_equal(told.sort_values("event", ignore_index=True), whole.events)
    states = pd.concat([each.states for each in updates], ignore_index=True)
    at_once = pydsse.Estimator(CASE, table.drop_duplicates("meter")).update(table)
    pd.testing.assert_frame_equal(states, at_once.states, rtol=0, atol=1e-7)


def test_events_do_not_depend_on_the_method_or_on_how_often_it_estimates(eventful):
    table, whole = eventful
    other = pydsse.estimate(CASE, table, method="static", every_s=9)
    pd.testing.assert_frame_equal(other.events, whole.events)


def test_the_terminal_and_the_report_open_with_the_events(cli, eventful, tmp_path):
    from scipy.io import savemat

    savemat("feeder.mat", {"mpc": changed(CASE, "branch", 0, 5, 0.5)})
    table = eventful[0].replace({"p_flow2/3": "<b>$x$"})
    table["time"] = pd.Timestamp("2026-03-01") + pd.to_timedelta(table["time"], "s")
    table.to_csv("readings.csv", index=False)
    code, out, _ = cli("estimate", "feeder.mat", "readings.csv", "--out", "r")
    sentence = (
        "From 2026-03-01 00:00:08 to 2026-03-01 00:00:18: the branch 5-8 is closed, not open."
    )
    assert code == 0 and out.startswith(f"3 events:\n  {sentence}") and "1-2 reaches 1" in out
    page = (tmp_path / "r/report.html").read_text("utf-8")
    assert page.index(sentence) < page.index("estimates of feeder") and "<b>$x$" not in page
    assert "&lt;b&gt;$x$" in page
    assert {"timeline", "feeder", "voltages", "loading"} <= {
        p.stem for p in tmp_path.glob("r/figures/*")
    }
    header = "start,raised,end,cause,kind,bus,to_bus,branch,meter,size,unit,evidence,alternatives"
    assert (tmp_path / "r/events.csv").read_text("utf-8").startswith(header)


def test_a_model_that_alarms_is_never_called_too_cautious():
    table = HEALTHY.assign(sigma=5 * HEALTHY["sigma"])
    assert "too cautious" in pydsse.estimate(CASE, table, method="wls").run["warnings"][0]
    table.loc[flow_2_3(table, 20, 21), "value"] += 0.2
    result = pydsse.estimate(CASE, table, method="wls")
    assert result.run["n_alarms"] and not result.run["warnings"]


INCIDENTS = [
    {"cause": "switch", "bus": 8, "to_bus": 21, "time_s": 10.3, "duration_s": 14},
    {"cause": "switch", "bus": 7, "to_bus": 8, "time_s": 10.3, "duration_s": 14},
    {"cause": "bias", "kind": "p_flow", "bus": 12, "to_bus": 13, "time_s": 36, "size_pct": 5},
    {"cause": "spike", "kind": "p_inj", "bus": 29, "time_s": 54},
]


@pytest.mark.parametrize("profiles", [None, "appliances"])
def test_a_study_scores_events_on_staggered_scada(profiles):
    own = {"incidents": INCIDENTS, "profiles": profiles, "method": "aged", "every_s": 0.35}
    result = quick_study(duration_s=62, **own)
    incidents, summary = result.incidents, result.summary.iloc[0]
    assert set(incidents["outcome"]) == set(result.events["verdict"]) == {"right"}
    assert incidents["delay_s"][:2].max() < 10 and len(result.events) == 4
    assert (summary["events_right_pct"], summary["false_events_per_hour"]) == (100, 0)
    # Unmended, the flows would be off by hundreds of kW.
    assert incidents["flow_error_after_mw"][0] < 0.03


def test_matpower_solves_each_changed_network(octave):
    incidents = [
        {"cause": "switch", "bus": 18, "to_bus": 33, "time_s": 0.1, "duration_s": 0.1},
        {"cause": "tap", "bus": 2, "to_bus": 3, "time_s": 0.2, "duration_s": 0.1},
        {"cause": "impedance", "bus": 2, "to_bus": 3, "time_s": 0.3, "duration_s": 0.1},
        {"cause": "injection", "bus": 12, "q_mvar": 0.5, "p_mw": 0.1, "time_s": 0.4},
        {"cause": "switch", "bus": 6, "to_bus": 26, "time_s": 0.5},
    ]
    data = pydsse.simulate(duration_s=0.6, truth="matpower", load_sd=0, incidents=incidents)
    assert data.run["matpower_solves"] == 36 and data.run["max_pf_deviation_pu"] < 1e-8
    case = pydsse.load_case("case33bw").to_dict()
    shunted = changed(case, "bus", 11, [4, 5], [-0.1, 0.5])
    cases = [
        case,
        changed(case, "branch", 35, 10, 1),
        changed(case, "branch", 1, 8, 1.025),
        changed(case, "branch", 1, [2, 3], 2 * case["branch"][1, 2:4]),
        shunted,
        changed(shunted, "bus", slice(25, None), 1, 4),
    ]
    for true, own in zip(data.truth["vm_pu"].to_numpy().reshape(36, 33)[::6], cases, strict=True):
        assert_allclose(true, pydsse.power_flow(own)["vm_pu"].fillna(0), rtol=0, atol=1e-8)


@pytest.mark.parametrize("cause", ["spike", "bias", "stuck", "reversed", "silent"])
def test_a_simulated_meter_fault_is_what_it_says(cause):
    usual = {"duration_s": 9, "scada_period_s": 1, "truth": "python", "chunk_s": 2.5}
    incident = {
        "cause": cause,
        "kind": "p_flow",
        "bus": 2,
        "to_bus": 3,
        "time_s": 2,
        "duration_s": 4,
    }
    clean, spoilt = (pydsse.simulate(incidents=own, **usual).readings for own in ([], [incident]))
    during = flow_2_3(clean, 2, 6)
    value = clean["value"][during].to_numpy()
    expected = {"spike": value * [1.5, 1, 1, 1], "bias": 1.03 * value, "reversed": -value}
    clean.loc[during, "value"] = (expected | {"stuck": value[0], "silent": np.nan})[cause]
    pd.testing.assert_frame_equal(spoilt, clean.dropna(subset="value").reset_index(drop=True))


@pytest.mark.parametrize(
    ("incident", "message"),
    [
        ({"cause": "tap", "bus": 2, "to_bus": 9}, "fits no branch"),
        ({"cause": "bias", "kind": "va"}, "fits no meter"),
        ({"cause": "switch", "size_pct": 3}, "size_pct does not apply to switch"),
        ({"cause": "bias", "time_s": 99}, "not within duration_s"),
    ],
)
def test_a_faulty_incident_is_refused(incident, message):
    with pytest.raises(pydsse.InputError, match=message):
        quick_study(incidents=[incident], method="aged")


def test_the_impedance_prior_rules_out_a_negative_one():
    assert Fault(IMPEDANCE, 0, -0.5).plus(-3).size == -0.9


@pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
@pytest.mark.parametrize("code", [0, -9.999, 32.767])
def test_a_load_meter_that_sends_a_code_is_stuck_and_no_new_load(code):
    table = HEALTHY.copy()
    table.loc[table.eval("kind == 'p_inj' and bus == 5 and time >= 20"), "value"] = code
    events = pydsse.estimate(CASE, table).events
    assert events[["cause", "kind", "bus"]].to_numpy().tolist() == [["stuck", "p_inj", 5]]


def test_a_dead_part_stays_dead_while_its_voltage_is_zero_whatever_its_means_still_read(feeder):
    buses = np.array([19, 20, 21])
    meters = Meters.at([Kind.P_INJ], buses, SCADA) + Meters.at([Kind.VM], buses[:1], SCADA)
    mended = Mended(feeder, meters, (Fault(SWITCH, 18, 0.0),))
    for voltage, found in ((0.0, []), (1.0, [18])):
        signs = Signs.of(meters, np.array([1, 1, 1, voltage]), np.full(4, 0.01), np.ones(4, bool))
        assert [each.fault.which for each in regained_supply(mended, meters, signs)] == found
