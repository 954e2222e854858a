"""The probabilities of violations, against the normal distribution and against the truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import pydsse
from pydsse.io.cases.writing import write_case
from tests.helpers import EXAMPLES, changed, looped_feeder, mpc, recording, rows

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
CASE, METERS = looped_feeder()
TWO_BUSES = mpc([0, 0.1], [(1, 2, 1e-6, 1e-6)])


def snapshot(vm, p_mw, p_sigma=0.01):
    return rows(
        ("vm", 2, None, vm, 0.01), ("p_inj", 2, None, -p_mw, p_sigma), ("q_inj", 2, None, 0, 1e-6)
    )


@pytest.mark.parametrize(
    ("vm", "kind", "z"), [(0.905, "undervoltage", -0.5), (1.12, "overvoltage", 2)]
)
def test_the_probability_of_a_voltage_that_one_meter_reads(vm, kind, z):
    found = pydsse.estimate(TWO_BUSES, snapshot(vm, 0.1)).violations
    assert found[["kind", "bus", "unit"]].to_numpy().tolist() == [[kind, 1, "pu"], [kind, 2, "pu"]]
    assert found["probability"].tolist() == pytest.approx([norm.cdf(z)] * 2, abs=1e-4)


def test_an_overload_counts_in_both_directions_and_a_safe_flow_has_no_row():
    rated = changed(TWO_BUSES, "branch", 0, 5, 0.1)
    (row,) = pydsse.estimate(rated, snapshot(1, 0.02, p_sigma=0.1)).violations.itertuples()
    assert (row.kind, row.bus, row.to_bus, row.branch, row.limit) == ("overload", 1, 2, 1, 100)
    assert row.probability == pytest.approx(norm.sf(0.8) + norm.cdf(-1.2), abs=1e-4)
    assert pydsse.estimate(rated, snapshot(1, 0.05)).violations.empty


def test_violations_are_real_about_as_often_as_their_probabilities_say():
    table, truth = recording(CASE, METERS, count=1_500)
    limit = np.median(truth[:, 4])
    found = pydsse.estimate(changed(CASE, "bus", 4, 12, limit), table, method="wls").violations
    is_real = truth[(found["time"] / 2).astype(int), 4] < limit
    assert set(found["bus"]) == {5} and is_real.sum() > 0.97 * 750
    for own in (found["probability"] < 0.5, found["probability"] >= 0.5):
        chance = found["probability"][own]
        assert abs(is_real[own].sum() - chance.sum()) < 3 * np.sqrt(np.sum(chance * (1 - chance)))


def test_files_streams_and_the_report_agree(cli, tmp_path):
    case = changed(changed(CASE, "bus", 4, 12, 0.96), "branch", 0, 5, 0.9)
    table = recording(case, METERS)[0]
    table["meter"] = table.groupby("time").cumcount().astype(str)
    whole = pydsse.estimate(case, table).violations
    assert (
        set(whole["kind"]) == {"undervoltage", "overload"} and whole["time"].is_monotonic_increasing
    )
    live = pydsse.Estimator(case, table.drop_duplicates("meter"))
    parts = [live.update(own).violations for _, own in table.groupby(table["time"] // 14)]
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), whole, atol=1e-4)
    write_case(pydsse.load_case(case), tmp_path / "feeder.mat", [])
    table.to_csv("readings.csv", index=False)
    code, out, _ = cli("estimate", "feeder.mat", "readings.csv", "--out", "r")
    assert code == 0 and "An overload is likely on branch 1-2" in " ".join(out.split())
    assert len(pd.read_csv("r/violations.csv")) == len(whole)
    assert "beyond their limits" in (tmp_path / "r/report.html").read_text("utf-8")


def test_each_phase_has_its_own_row():
    village = EXAMPLES / "village.dss"
    table = pydsse.simulate(village, duration_s=3, truth="python").readings
    table.loc[(table["kind"] == "vm") & (table["phase"] == "b"), "value"] += 0.06
    found = pydsse.estimate(village, table, events=False).violations.query("bus == 'grid'")
    assert set(found["phase"]) == {"b"} and set(found["kind"]) == {"overvoltage"}
