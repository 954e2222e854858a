"""`calibrate`, on readings from textbook formulae of a network that differs from its case."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat
from scipy.stats import binom

import pydsse
from pydsse.events.calibration.selection import Quadratic, Selection
from pydsse.faults.kind import FaultPrior
from pydsse.grid.build import build_network
from pydsse.io.meters.plans import read_plan
from tests.helpers import EXAMPLES, changed, looped_feeder, recording

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")

CASE, METERS = looped_feeder()
WRONG = changed(changed(CASE, "branch", 4, 8, 1.025), "bus", 2, 5, 0.2)
WRONG = changed(WRONG, "branch", 1, [2, 3], [0.04, 0.06])
TRUE_SIZES = {("tap", 2): 2.5, ("impedance", 2): 100, ("injection", 3): 0.2, ("bias", 6): 6}


def sizes(changes):
    return changes.set_index(["cause", "bus"])


@pytest.fixture(scope="module")
def readings():
    table, _ = recording(CASE, METERS, [(0, WRONG)], count=80)
    table.loc[
        (table["kind"] == "p_flow") & (table["bus"] == 6) & (table["to_bus"] == 7), "value"
    ] *= 1.06
    return table


def assert_true_sizes(changes):
    """Within twice the 95% interval, which is about four standard deviations."""
    found = sizes(changes)
    assert set(found.index) == set(TRUE_SIZES)
    for key, size in TRUE_SIZES.items():
        width = found["size_high"][key] - found["size_low"][key]
        assert abs(found["size"][key] - size) < width < 0.2 * size


def test_several_errors_at_once_with_wild_rows_and_a_case_of_a_third_of_the_load(readings):
    table, light = readings.copy(), CASE | {"bus": CASE["bus"] * ([1, 1, 1 / 3, 1 / 3] + [1] * 9)}
    table.loc[[5, 700, 1500], "value"] = [-9999, 0, 1e3]
    table.loc[table["time"] == 60, "value"] *= np.linspace(0.1, 9, len(METERS))
    result = pydsse.calibrate(light, table)
    assert_true_sizes(result.changes)
    assert result.run["n_wild"] >= 3 and result.run["misfit_after"] == pytest.approx(1, abs=0.12)
    assert_array_equal(result.case.bus[:, 2:4], light["bus"][:, 2:4])
    scaled = result.meters[result.meters["scale"] != 1]
    assert scaled["meter"].tolist() == ["p_flow 6→7"]
    assert scaled["scale"].item() == pytest.approx(1 / 1.06, abs=0.003)


def test_a_right_case_is_left_alone():
    result = pydsse.calibrate(CASE, recording(CASE, METERS, count=60)[0])
    assert result.changes.empty and result.meters is None
    assert_array_equal(result.case.branch, CASE["branch"])


def test_the_intervals_hold_the_truth_as_often_as_they_claim():
    """50% intervals, since a count near 100% could not show that they are too wide."""
    held = []
    for seed in range(15):
        table, _ = recording(CASE, METERS, [(0, WRONG)], count=40, seed=seed)
        found = sizes(pydsse.calibrate(CASE, table, confidence=0.5).changes)
        own = [(found.loc[key], size) for key, size in TRUE_SIZES.items() if key[0] != "bias"]
        held += [row["size_low"] <= size <= row["size_high"] for row, size in own]
    low, high = binom.interval(0.999, len(held), 0.5)
    assert low <= sum(held) <= high


def test_what_the_readings_cannot_separate_is_listed():
    case = changed(CASE, "branch", [4, 5, 6], 8, 1)
    meters = METERS[~((METERS.kind == 0) & (METERS.node == 5))]
    table, _ = recording(case, meters, [(0, changed(case, "branch", 5, 8, 1.02))], count=10)
    change = pydsse.calibrate(case, table).changes.iloc[0]
    named = {f"tap {change['bus']}-{change['to_bus']}", *change["alternatives"].split("; ")}
    assert named >= {"tap 2-6", "tap 6-7", "tap 7-8"}


def test_no_impedance_comes_out_negative():
    true = changed(CASE, "branch", 1, [2, 3], [-0.01, -0.015])
    with pytest.warns(pydsse.PydsseWarning, match="physically possible of impedance 2-3, which"):
        result = pydsse.calibrate(CASE, recording(CASE, METERS, [(0, true)], count=10)[0])
    assert (result.case.branch[:, 2:4] > 0).all()


def test_a_wrong_switch_is_not_passed_off_as_parameters():
    table, _ = recording(CASE, METERS, [(0, changed(CASE, "branch", 7, 10, 1))], count=10)
    result = pydsse.calibrate(CASE, table)
    assert result.changes["cause"].tolist() == ["switch"] and result.case.branch[7, 10] == 1


def test_it_keeps_to_the_positions_that_were_stated_longest():
    table, _ = recording(CASE, METERS, [(4, changed(CASE, "branch", 4, 8, 0.95))], count=20)
    stated = pd.DataFrame([{"time": 8, "kind": "tap", "bus": 2, "to_bus": 6, "value": 0.95}])
    result = pydsse.calibrate(CASE, pd.concat([table, stated]))
    assert result.changes.empty and result.run["n_snapshots"] == 16
    assert result.case.branch[4, 8] == pytest.approx(0.95, abs=1e-12)


def test_five_wrong_taps_and_a_missing_shunt(octave):
    """No two taps are alike, and none is what the capacitor would do on its secondary.

    Otherwise fewer changes would explain the readings as well, within the meters' tolerance.
    """
    case = pydsse.load_case("case11_services")
    meters = read_plan(str(EXAMPLES / "services_plan.csv"), build_network(case)).meters
    taps = [1.025, 0.9875, 0.975, 1.0125, 1.0375]
    true = changed(changed(case.to_dict(), "branch", slice(5, 10), 8, taps), "bus", 3, 5, 0.3)
    table, _ = recording(case, meters, [(0, true)], count=400, step_s=60, load_sd=0.3)
    first, second = table[: len(table) // 2], table[len(table) // 2 :]
    mended = pydsse.calibrate(case, first)
    assert sorted(mended.changes["cause"]) == ["injection"] + ["tap"] * 5
    found, sizes = mended.changes.query("cause == 'tap'"), 100 * (np.array(taps) - 1)
    assert (found["size_low"] - 0.1 < sizes).all() and (sizes < found["size_high"] + 0.1).all()
    assert np.median(np.abs(found["size"] - sizes)) < 0.2
    before, after = (
        pydsse.estimate(own, second, method="wls", events=False) for own in (case, mended.case)
    )
    events = pydsse.estimate(case, first[: 20 * len(meters)]).events
    assert sorted(events["cause"]) == ["injection"] + ["tap"] * 5 and events["end"].isna().all()
    assert before.run["n_alarms"] == 200 and after.run["n_alarms"] <= binom.isf(1e-3, 200, 0.05)


@pytest.mark.parametrize("name", ["mended.m", "2 new-case.m", "mended.mat"])
def test_the_command_writes_a_case_that_validate_accepts(octave, cli, readings, tmp_path, name):
    savemat("feeder.mat", {"mpc": CASE})
    readings.assign(meter=np.where(readings["bus"] == 6, "%{\nerror('x')", "")).to_csv(
        "readings.csv"
    )
    code, out, _ = cli("calibrate", "feeder.mat", "readings.csv", "--out", name)
    assert code == 0 and out.startswith("4 changes to feeder, from 80 snapshots:")
    assert cli("validate", name)[0] == 0
    written, expected = pydsse.load_case(name), pydsse.calibrate("feeder.mat", "readings.csv").case
    assert_array_equal(written.branch[:, :11], expected.branch)
    assert_array_equal(written.bus, expected.bus)
    assert pd.read_csv(next(tmp_path.glob("*-meters.csv")))["scale"].min() < 0.95
    code, _, errors = cli("calibrate", "feeder.mat", "readings.csv", "--out", name)
    assert code == 2 and "--overwrite" in errors


def test_bad_requests_are_refused(readings):
    with pytest.raises(pydsse.InputError, match=r"must end in \.m or \.mat"):
        pydsse.calibrate(CASE, readings, out="mended.csv")
    with pytest.raises(pydsse.InputError, match="most_change: unknown key"):
        pydsse.calibrate(CASE, readings, most_change=3)
    bare = readings[readings["kind"].isin(["p_inj", "q_inj"]) & (readings["bus"] > 1)]
    bare = pd.concat([bare, readings[(readings["kind"] == "vm") & (readings["bus"] == 1)]])
    with pytest.raises(pydsse.InputError, match="No reading is checked"):
        pydsse.calibrate(CASE, bare)


def test_taps_are_chosen_where_no_single_exchange_leads_to_them():
    """Two gains fit as well as the two wrong taps, and the first is the best single change."""
    signatures = 4e3 * np.array([[1, 0, 0], [0, 1, 0], [0.8, 0.8, 0.2], [0.2, 0.2, -0.2]])
    residual = np.array([0.025, 0.025]) @ signatures[:2]
    misfit = residual @ residual + 900
    problem = Quadratic(misfit, signatures @ residual, signatures @ signatures.T, 1000)
    priors = [FaultPrior(10.0, 0.025)] * 2 + [FaultPrior(1.0, 0.01)] * 2
    selection = Selection(problem, priors, np.repeat([[-0.2], [0.2]], 4, axis=1))
    every = (choice for size in range(5) for choice in combinations(range(4), size))
    assert selection.best((), 10) == max(every, key=selection.log_odds) == (0, 1)


@pytest.mark.parametrize("kind", ["p_inj", "q_inj"])
def test_a_reversed_meter_is_no_shunt(kind):
    table, _ = recording(CASE, METERS, [], count=40)
    table.loc[table.eval("kind == @kind and bus == 5"), "value"] *= -1
    result = pydsse.calibrate(CASE, table)
    assert result.changes[["cause", "kind", "bus"]].to_numpy().tolist() == [["reversed", kind, 5]]
    assert_array_equal(result.case.bus[:, 4:6], CASE["bus"][:, 4:6])
    assert result.meters.query("scale == -1")["kind"].tolist() == [kind]


def test_equal_candidates_of_vast_weight_are_not_singular():
    problem = Quadratic(1e30, np.full(2, 1e30), np.full((2, 2), 1e30), 100)
    selection = Selection(problem, [FaultPrior(1.0, 0.05)] * 2, np.repeat([[-9], [9]], 2, axis=1))
    assert selection.sizes((0, 1)).sum() == pytest.approx(1)
