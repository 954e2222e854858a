"""Whole devices that are wrong, devices that move, and what is done while a cause is in doubt."""

import numpy as np
import pandas as pd
import pytest

import pydsse
from pydsse.events.constants import EVENTS
from pydsse.events.fit.fitter import Fitter
from pydsse.grid.build import build_network
from pydsse.metering.meters import SCADA, Kind, Meters
from pydsse.metering.plans import PLANS
from tests.helpers import changed, looped_feeder, mpc, recording
from tests.test_events import assert_within_bars, causes

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")

CASE, METERS = looped_feeder()
STEP_S = 10.0


def tagged(table):
    """Each bus has one device."""
    tags = (
        table["kind"] + table["bus"].astype(str) + "/" + table["to_bus"].astype("string").fillna("")
    )
    return table.assign(meter=tags, device="RTU" + table["bus"].astype(str))


@pytest.fixture(scope="module")
def healthy():
    table, truth = recording(CASE, METERS, count=240, step_s=STEP_S, noise=0.3)
    return tagged(table), truth


def late(table, bus, late_s):
    own = table.assign(time=table["time"] + late_s * (table["bus"] == bus))
    return own[own["time"].between(0, table["time"].max())]


def turned(table, bus):
    is_power = (table["bus"] == bus) & (table["kind"] != "vm")
    return table.assign(value=table["value"].where(~is_power, -table["value"]))


def frozen(table, bus, factor=1):
    first = table.groupby("meter")["value"].transform("first")
    return table.assign(value=table["value"].where(table["bus"] != bus, factor * first))


@pytest.mark.parametrize(("bus", "late_s"), [(5, 30), (3, -10), (7, 600)])
def test_a_wrong_clock_is_one_event_and_is_allowed_for(healthy, bus, late_s):
    table, truth = healthy
    result = pydsse.estimate(CASE, late(table, bus, late_s), method="aged")
    (event,) = result.events[result.events["cause"] != "silent"].itertuples()
    assert (event.cause, event.device, event.size) == ("clock", f"RTU{bus}", late_s)
    assert event.action == "mended"
    assert_within_bars(result, truth, slice(2, 175))


def test_a_reversed_device_is_one_event_and_its_readings_are_used(healthy):
    result = pydsse.estimate(CASE, turned(healthy[0], 5), method="wls")
    assert result.events[["cause", "device"]].to_numpy().tolist() == [["reversed", "RTU5"]]
    pd.testing.assert_frame_equal(
        result.states, pydsse.estimate(CASE, healthy[0], method="wls").states
    )


@pytest.mark.parametrize("factor", [1, 0])
def test_a_device_that_is_frozen_or_zero_from_the_start_is_one_event(healthy, factor):
    result = pydsse.estimate(CASE, frozen(healthy[0], 5, factor), method="wls")
    (event,) = result.events.itertuples()
    assert (event.cause, event.device, event.start, event.action) == (
        "stuck",
        "RTU5",
        0,
        "left out",
    )
    assert result.states["energised"].all()
    assert_within_bars(result, healthy[1])


def test_a_voltage_that_stands_within_its_class_is_not_stuck():
    table = tagged(recording(CASE, METERS, count=120, load_sd=0.01, noise=0.3)[0])
    is_own = table["meter"] == "vm3/"
    table.loc[is_own, "value"] = table["value"][is_own].iloc[0]
    assert pydsse.estimate(CASE, table).events.empty


@pytest.mark.parametrize("seed", range(3))
def test_healthy_devices_are_left_alone(seed):
    table = tagged(recording(CASE, METERS, count=200, seed=seed, noise=0.3)[0])
    assert pydsse.estimate(CASE, table, method="wls").events.empty


def test_the_list_that_calibrate_writes_puts_the_devices_right(healthy, tmp_path):
    table = frozen(turned(late(healthy[0], 7, 30), 5), 8)
    listed = table.drop_duplicates("meter").drop(columns=["time", "value"])
    readings = table[["time", "meter", "value"]]
    found = pydsse.calibrate(CASE, readings, meters=listed, out=tmp_path / "mended.m")
    assert sorted(zip(found.changes["cause"], found.changes["device"], strict=True)) == [
        ("clock", "RTU7"),
        ("reversed", "RTU5"),
        ("stuck", "RTU8"),
    ]
    rows = found.meters.set_index("meter")
    assert rows["clock_s"]["vm8/"] != 30 == rows["clock_s"]["p_inj7/"]
    assert (rows["scale"]["p_inj5/"], rows["note"]["vm8/"]) == (-1, "stuck")
    again = pydsse.estimate(CASE, readings, meters=tmp_path / "mended-meters.csv", method="wls")
    assert set(again.events["cause"]) - {"silent"} == {"stuck"}


@pytest.mark.parametrize(("nodes", "length"), [([0, 2, 4, 5, 7], 1), ([0, 2, 4], 2)])
def test_the_angle_offset_of_a_pmu_is_named_and_no_impedance_is_changed(nodes, length):
    case = changed(CASE, "branch", slice(None), slice(2, 4), length * CASE["branch"][:, 2:4])
    meters = METERS + Meters.at([Kind.VA], np.array(nodes), SCADA)
    table = tagged(recording(case, meters, count=40, noise=0.3)[0])
    table.loc[table["meter"] == "va5/", "value"] += 1
    found = pydsse.calibrate(case, table)
    assert found.changes["meter"].tolist() == ["va5/"]
    assert found.changes["size_low"][0] < 1 < found.changes["size_high"][0]
    assert found.meters.set_index("meter")["value_offset"]["va5/"] == pytest.approx(
        -found.changes["size"][0]
    )


def test_each_step_of_a_regulator_is_followed_from_its_own_time():
    steps = [1, 2, 3, 2, 1, 0, -1, 0]
    changes = [
        (15 * n, changed(CASE, "branch", 4, 8, 1 + 0.00625 * s)) for n, s in enumerate(steps, 1)
    ]
    table, truth = recording(CASE, METERS, changes, count=135, step_s=STEP_S, noise=0.3)
    result = pydsse.estimate(CASE, table)
    events = result.events
    assert set(causes(events)) == {("tap", 2, 6)} and set(events["action"]) == {"mended"}
    assert events["start"].tolist() == [150 * n for n, s in enumerate(steps, 1) if s]
    assert events["size"].tolist() == pytest.approx([0.625 * s for s in steps if s], abs=0.15)
    assert_within_bars(result, truth)


@pytest.mark.parametrize("mvar", [0.1, 0.6])
def test_a_capacitor_that_keeps_switching_is_never_taken_for_its_meter(mvar):
    changes = [(10 * n, changed(CASE, "bus", 4, 5, mvar * (n % 2))) for n in range(1, 9)]
    table, truth = recording(CASE, METERS, changes, count=90, step_s=STEP_S, share=0.002, noise=0.3)
    result = pydsse.estimate(CASE, table)
    assert causes(result.events) == [("injection", 5, 0)] * 4
    assert result.events[["start", "end"]].to_numpy().ravel().tolist() == list(range(100, 900, 100))
    assert_within_bars(result, truth)


def nightly(days, lost_day=None):
    """SCADA at the head is live, and each day's other readings are received at 2 the next night."""
    table = tagged(recording(CASE, METERS, count=48 * days, step_s=1_800)[0])
    day, is_live = table["time"] // 86_400, table["bus"] == 1
    table["received"] = table["time"].where(is_live, 86_400 * (day + 1) + 7_200)
    is_lost = (day == lost_day) & (table["bus"] == 5)
    return table[~is_lost & (table["received"] < 86_400 * days)]


def test_meters_that_report_once_a_night_are_silent_only_if_a_night_is_missed():
    assert pydsse.estimate(CASE, nightly(4), method="aged").events.empty
    (event,) = pydsse.estimate(CASE, nightly(5, lost_day=2), method="aged").events.itertuples()
    assert (event.cause, event.device) == ("silent", "RTU5")
    assert 3 * 86_400 + 7_200 < event.raised < 3.5 * 86_400


def test_the_constants_of_a_device_that_begins_late_are_no_sudden_change():
    table = tagged(recording(CASE, METERS, count=120, noise=0.15)[0])
    constants = np.random.default_rng(0).standard_normal(len(METERS))
    constants[(table["bus"] == 7)[: len(METERS)]] = 2.5
    table["value"] += np.tile(constants, 120) * table["sigma"]
    events = pydsse.estimate(CASE, table[(table["bus"] != 7) | (table["time"] > 120)]).events
    assert events.empty


def restless_plant(skew, stays):
    """A plant at bus 2 steps once in so many reports. With the chance `skew`, its own meter sees
    that a report late. The load of 0.05 MW at bus 3 has no meter.
    """
    random, count = np.random.default_rng(0), 800
    plant = np.repeat(random.uniform(0, 1, count // stays), stays)
    read = np.where(random.random(count) < skew, np.roll(plant, 1), plant)
    places = [("vm", 1), ("p_inj", 1), ("q_inj", 1), ("p_inj", 2), ("q_inj", 2)]
    losses = 0.01 * plant**2
    values = 1, 0.05 - plant + losses, losses, read, 0
    table = pd.concat(
        pd.DataFrame({"time": 30.0 * np.arange(count), "kind": kind, "bus": bus, "value": value})
        for (kind, bus), value in zip(places, values, strict=True)
    )
    return table.assign(value=table["value"] + random.normal(0, 2e-3, len(table)), sigma=2e-3)


FORK = mpc([0, 0.05, 0.05], [(1, 2, 0.01, 0.01), (1, 3, 0.01, 0.01)])


@pytest.mark.parametrize("skew", [0, 0.3])
def test_a_plant_that_is_sampled_a_little_later_spoils_no_unmetered_load(skew):
    case = changed(FORK, "bus", 1, 2, 0)
    case["gen"] = np.vstack([case["gen"], [2, 0.5, 0, 9, -9, 1, 1, 1, 9, 0]])
    result = pydsse.estimate(case, restless_plant(skew, stays=8), pseudo=True)
    assert causes(result.events) == [("clock", 2, 0)] * bool(skew)
    unmetered = result.flows.query("to_bus == 3")
    error = (unmetered["p_mw"] - 0.05).abs()
    assert (error < 1.96 * unmetered["p_sigma_mw"]).mean() > 0.9
    assert np.sqrt(np.mean(error**2)) < 0.05  # the load itself; the plant's steps are of 0.4


def test_a_step_that_went_to_an_unmetered_load_is_taken_back():
    """Three steps in ten go astray. Each may alarm for 3 reports, and a window of 8 more."""
    result = pydsse.estimate(FORK, restless_plant(0.3, stays=25), pseudo=True, events=False)
    assert result.checks["alarm"].mean() < 0.05 + 0.3 * 11 / 25


def test_a_step_that_is_over_at_the_next_report_is_not_acted_on():
    changes = [(10, changed(CASE, "branch", 4, 8, 1.03)), (11, CASE)]
    events = pydsse.estimate(CASE, recording(CASE, METERS, changes)[0]).events
    assert set(events["action"]) == {"reported"}


def test_a_recording_is_right_from_the_onset_and_an_estimator_only_once_it_knows():
    table, truth = recording(CASE, METERS, [(10, changed(CASE, "branch", 4, 8, 1.05))])
    table = tagged(table)
    result = pydsse.estimate(CASE, table)
    assert_within_bars(result, truth)
    live = pydsse.Estimator(CASE, table.drop_duplicates("meter")).update(table)
    assert causes(live.events.drop_duplicates("event")) == causes(result.events) == [("tap", 2, 6)]
    at_onset = [each.checks.set_index("time")["statistic"][20] for each in (live, result)]
    assert at_onset[0] > 3 * at_onset[1]


@pytest.mark.parametrize("wrong", range(3))
def test_causes_that_cannot_be_told_apart_are_not_acted_on_and_the_bars_span_them(wrong):
    """Three regulators in a row, with a voltage meter only at each end."""
    case = mpc([0, 0, 0, 0.2 + 0.1j], [(n, n + 1, 0.002, 0.004) for n in (1, 2, 3)])
    case["branch"][:, 8] = 1
    network = build_network(pydsse.load_case(case))
    meters = PLANS["full"](network, np.zeros(0, int)) + Meters.at([Kind.VM], np.array([3]), SCADA)
    table, truth = recording(case, meters, [(10, changed(case, "branch", wrong, 8, 1.03))], 40)
    result = pydsse.estimate(case, table, method="wls")
    assert (
        set(result.events["action"]) == {"reported"} and "tap" in result.events["alternatives"][0]
    )
    vm, sigma = (result.states[n].to_numpy().reshape(truth.shape) for n in ("vm_pu", "vm_sigma_pu"))
    assert (np.abs(vm - truth) < 2.5 * sigma)[10:].all() and sigma[:10].max() < 1e-3


def test_a_misfit_that_nothing_explains_takes_bounded_work(monkeypatch):
    """Every meter is ten times as noisy as it claims, and has a gain of its own."""
    work, fit = [], Fitter.fit

    def counted(self, *arguments):
        before = self.work
        found = fit(self, *arguments)
        work.append((self.work - before, self.work_of_a_snapshot))
        return found

    monkeypatch.setattr(Fitter, "fit", counted)
    table = tagged(recording(CASE, METERS, count=600, noise=10)[0])
    gains = np.random.default_rng(0).normal(1, 0.2, len(METERS))
    table["value"] *= np.where(table["kind"] == "vm", 1, np.tile(gains, 600))
    events = pydsse.estimate(CASE, table, method="wls", every_s=600).events
    each_round = EVENTS.credit_a_round + (EVENTS.snapshots_a_round + 8) * work[0][1]
    rewards = EVENTS.reward * (~events["cause"].isin(["spike", "unexplained"])).sum()
    assert 0 < sum(each for each, _ in work) < 1.5 * EVENTS.most_credit + 600 * each_round + rewards
