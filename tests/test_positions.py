"""Switch and tap positions that come as readings, and what a tap's step leaves intact."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydsse
from pydsse.estimation.model import Additions
from pydsse.events.fit.fitter import Fitter
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.events.search.evidence import Round, on_another_network
from pydsse.faults.branches import IMPEDANCE, TAP
from pydsse.faults.injections import SUSCEPTANCE
from pydsse.faults.kind import Fault
from pydsse.faults.mending import Mended
from pydsse.grid.build import build_network
from pydsse.grid.powerflow import solve_power_flow
from pydsse.metering.holding import Held
from pydsse.methods import METHODS
from pydsse.recorded.setups import Setups
from pydsse.settings.schema import EstimatorSettings
from tests.helpers import EXAMPLES, changed, every_meter, recording, textbook_values
from tests.test_events import (
    CASE,
    HEALTHY,
    METERS,
    TRANSFERRED,
    TRUTH,
    assert_within_bars,
    causes,
    flow_2_3,
)

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
FILTERS = pytest.mark.parametrize("filter", ["exact", "cliques"])
NETWORK = build_network(pydsse.load_case(CASE))


def positions(*rows):
    names = ["time", "kind", "bus", "to_bus", "value", "received", "meter"]
    return pd.DataFrame(rows, columns=names[: len(rows[0])])


def test_stated_positions_are_followed_without_an_event():
    tapped = changed(TRANSFERRED, "branch", 4, 8, 0.975)
    table, truth = recording(CASE, METERS, [(5, TRANSFERRED), (15, tapped)])
    stated = positions(
        (0, "status", 5, 8, 0),
        (10, "status", 8, 5, 1),
        (10, "status", 7, 8, 0),
        (30, "tap", 2, 6, 0.975),
    )
    for own in ({}, {"events": False}, {"bad_data": "flag"}):
        result = pydsse.estimate(CASE, pd.concat([table, stated]), **own)
        assert result.events.empty
        assert_within_bars(result, truth)
    assert pydsse.observe(CASE, pd.concat([table, stated])).observable


def test_a_wrong_stated_position_is_overruled():
    table, truth = recording(CASE, METERS)
    result = pydsse.estimate(CASE, pd.concat([table, positions((10, "status", 5, 8, 1))]))
    assert causes(result.events) == [("switch", 5, 8)] and result.events["unit"][0] == "open"
    assert_within_bars(result, truth)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((0, "status", 5, 8, 2), "1 for closed or 0 for open"),
        ((0, "tap", 2, 6, -3), "for the number of a step"),
        ((0, "tap", 2, None, 1), "needs its to_bus"),
    ],
)
def test_a_faulty_position_is_refused(row, message):
    with pytest.raises(pydsse.InputError, match=message):
        pydsse.estimate(CASE, pd.concat([HEALTHY, positions(row)]))


@pytest.mark.parametrize("second_meter", ["near", "far"])
@pytest.mark.parametrize(
    ("place", "column", "older", "newer"),
    [(("status", 5, 8), (7, 10), 1, 0), (("tap", 2, 6), (4, 8), 1.05, 1)],
)
def test_an_older_position_that_arrives_later_changes_nothing(
    place, column, older, newer, second_meter
):
    table, truth = recording(CASE, METERS, [(0, changed(CASE, "branch", *column, newer))])
    stated = positions((10, *place, newer, 10, "near"), (4, *place, older, 21, second_meter))
    table = pd.concat([table.assign(received=table["time"]), stated])
    result = pydsse.estimate(CASE, table, events=False)
    assert_within_bars(result, np.insert(truth, 11, truth[10], axis=0), slice(12, None))
    calibrated = pydsse.calibrate(CASE, table)  # it could mend a position that it took wrongly
    assert calibrated.changes.empty and calibrated.case.branch[column] == newer


def test_an_older_position_in_a_later_update_changes_nothing(tmp_path):
    stated = positions((10, "status", 5, 8, 0, 10, "near"), (4, "status", 8, 5, 1, 4, "far"))
    table = pd.concat([HEALTHY.assign(meter=np.arange(len(HEALTHY)) % len(METERS)), stated])
    table = table.drop(columns="received").astype({"meter": str})
    live = pydsse.Estimator(CASE, table.drop_duplicates("meter"), events=False)
    live.update(table.query("time <= 20 and meter != 'far'"))
    live.save(tmp_path / "live.npz")
    update = pydsse.Estimator.load(tmp_path / "live.npz").update(
        table.query("time > 20 or meter == 'far'")
    )
    assert update.counts["late"] == 1 and update.flows.query("bus == 5 and to_bus == 8").empty
    assert_within_bars(update, TRUTH[11:])


@FILTERS
def test_a_tap_reading_that_flickers_in_its_last_digits_is_one_position(filter):
    flicker = 1 + 1e-7 * np.random.default_rng(0).standard_normal(30)
    stated = positions(*((2 * k, "tap", 2, 6, ratio) for k, ratio in enumerate(flicker)))
    plain, read = (
        pydsse.estimate(CASE, t, filter=filter) for t in (HEALTHY, pd.concat([HEALTHY, stated]))
    )
    pd.testing.assert_frame_equal(read.states, plain.states)


def regulated(every, count=60, **settings):
    """The transformer 2-6 steps up and down, and says so."""
    ratios = 1 + 0.00625 * np.resize([1, 2, 3, 2, 1, 0, -1, 0], count // every)
    steps = list(zip(range(every, count, every), ratios, strict=False))
    cases = [(k, changed(CASE, "branch", 4, 8, ratio)) for k, ratio in steps]
    table, truth = recording(CASE, METERS, cases, count, **settings)
    stated = positions(*((2 * k, "tap", 2, 6, ratio) for k, ratio in steps))
    return pd.concat([table, stated], ignore_index=True), truth


@FILTERS
def test_a_working_regulator_costs_the_filter_nothing_that_it_has_learnt(filter):
    """Averaging makes the bars over twice as narrow as at the start, so a restart would show.

    Each step ends a window, so the two runs fit their lasting errors at other times.
    """
    table, truth = regulated(5)
    moving = pydsse.estimate(CASE, table, filter=filter)
    still = pydsse.estimate(CASE, recording(CASE, METERS, count=60)[0], filter=filter)
    sigma = still.states["vm_sigma_pu"]
    assert (sigma[-8:].to_numpy() < sigma[:8].to_numpy() / 2).all()
    bars = moving.states["vm_sigma_pu"].to_numpy().reshape(truth.shape)
    assert (bars[30:] < 0.75 * bars[0]).all()  # halfway between those and a restart's
    assert_within_bars(moving, truth)
    assert moving.events.empty


def test_a_working_regulator_costs_the_monitor_none_of_its_evidence():
    """A sudden bias of 2.6σ needs more rounds than lie between two steps."""
    found = []
    for table in (regulated(2)[0], recording(CASE, METERS, count=60)[0]):
        table.loc[flow_2_3(table, 60), "value"] *= 1.013
        found.append(pydsse.estimate(CASE, table, method="aged").events)
    assert causes(found[0]) == causes(found[1]) == [("bias", 2, 3)]
    assert found[0]["raised"][0] == found[1]["raised"][0] > 60 + 2 * 2


@FILTERS
def test_a_regulator_among_three_phases_is_followed_across_a_restart(filter, tmp_path):
    village = EXAMPLES / "village.dss"
    network = build_network(pydsse.load_case(village))
    branch = int(np.flatnonzero(network.branch_label == "transformer.reg_b")[0])
    bus, to_bus = network.bus_label[[network.from_node[branch], network.to_node[branch]]]
    step = {
        "cause": "tap",
        "bus": bus,
        "to_bus": to_bus,
        "phase": "b",
        "time_s": 6,
        "size_pct": 1.25,
    }
    data = pydsse.simulate(village, duration_s=8, truth="python", incidents=[step])
    stated = {"time": [6.0], "kind": "tap", "bus": bus, "branch": "transformer.reg_b"}
    stated["value"] = 1.0125 * network.tap_ratio[branch]
    table = pd.concat([data.readings, pd.DataFrame(stated)], ignore_index=True)
    table["meter"] = table.groupby(["kind", "bus", "phase", "branch"], dropna=False).ngroup()
    live = pydsse.Estimator(village, table.drop_duplicates("meter"), filter=filter)
    before = live.update(table.query("time < 5.99")).states.tail(network.shown)
    live.save(tmp_path / "live.npz")
    update = pydsse.Estimator.load(tmp_path / "live.npz").update(table.query("time >= 5.99"))
    after, truth = update.states, data.truth.query("time >= 5.99")
    assert (after["vm_sigma_pu"][: network.shown] < 1.2 * before["vm_sigma_pu"].to_numpy()).all()
    assert (np.abs(after["vm_pu"] - truth["vm_pu"].to_numpy()) < 4.5 * after["vm_sigma_pu"]).all()
    assert update.events.empty


PARAMETERS = [Fault(TAP, 4, 0.02), Fault(IMPEDANCE, 1, 0.3), Fault(SUSCEPTANCE, 2, 0.05)]


@FILTERS
@pytest.mark.parametrize("fault", PARAMETERS)
def test_any_parameter_can_change_under_a_filter(filter, fault):
    """On exact readings of constant loads, the next estimate is the other network's power flow."""
    sigma = np.full(len(METERS), 1e-3)
    setups = Setups(NETWORK, METERS, sigma, METHODS["tracking"], EstimatorSettings(filter=filter))
    first, second = setups.of(()), setups.of((fault,))
    voltage = solve_power_flow(NETWORK, 1.5 * NETWORK.load)
    value = np.tile(textbook_values(NETWORK, METERS, voltage), (20, 1))
    held = Held(np.arange(20.0), value, sigma + 0 * value, 0 * value)
    state, _ = first.estimator.step(first.estimator.initial_state(), held, np.ones(20, dtype=bool))
    state = second.estimator.carried_over(state, first.estimator)
    unread = Held(np.array([19.001]), np.nan * value[:1], held.sigma[:1], held.age[:1])
    estimate = second.estimator.step(state, unread, np.ones(1, dtype=bool))[1].estimate
    expected = solve_power_flow(second.mended.network, 1.5 * NETWORK.load)
    assert np.abs(expected - voltage).max() > 1e-3
    assert_allclose(estimate.voltage[0], expected, rtol=0, atol=2e-5)


@pytest.mark.parametrize("fault", PARAMETERS)
def test_earlier_rounds_keep_their_errors_on_another_network(fault):
    meters, random = every_meter(NETWORK), np.random.default_rng(0)
    meters = meters[
        ~(NETWORK.zero_injection[meters.node] & (meters.branch < 0) & (meters.kind > 1))
    ]
    load = NETWORK.load * random.uniform(0.5, 2, NETWORK.size)
    error = 1e-4 * random.standard_normal((1, len(meters)))
    before, after = (
        textbook_values(own, meters, solve_power_flow(own, load, 1.03 * own.stored_voltage), 0.4)
        + error
        for own in (NETWORK, Mended(NETWORK, meters, (fault,)).network)
    )
    variance = np.full(error.shape, 1e-8)
    snapshots = Snapshots(np.zeros(1), np.ones(1, bool), before, variance, variance, variance > 0)
    fitter, one = Fitter(NETWORK, meters, Additions()), Round.of(snapshots, error, variance)
    (moved,) = on_another_network(fitter, (), (fault,), [one])
    assert np.abs(after - before).max() > 1e-3
    assert_allclose(moved.snapshots.value, after, rtol=0, atol=1e-4 / 3)
