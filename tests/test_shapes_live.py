"""The loads' shapes in an `Estimator`, which gets the smart meters' readings a night late."""

import numpy as np
import pandas as pd
import pytest

import pydsse
from tests.test_shapes import forecast_of
from tests.weeks import CASE, LIVE, METERS, Weeks, rms

pytestmark = pytest.mark.filterwarnings("error::pydsse.PydsseWarning")


@pytest.fixture(scope="module")
def weeks():
    return Weeks(5, "2025-03-27", "Europe/Berlin")


def streamed(live, batches, saved=None):
    flows, events = [], []
    for rows in batches:
        found = live.update(rows)
        flows, events = [*flows, found.flows], [*events, *found.events["cause"]]
        if saved:
            live.save(saved)
            live = pydsse.Estimator.load(saved)
    flows = pd.concat([each for each in flows if len(each)])
    return flows.drop_duplicates(["time", "branch"], keep="last", ignore_index=True), events


@pytest.mark.parametrize("has_history", [True, False])
def test_the_numbers_are_those_of_estimate_however_they_are_cut_and_saved(
    weeks, has_history, tmp_path
):
    past = weeks.rows(0, 2, live=False) if has_history else None
    whole = weeks.estimate(2, 4.3, history=past, smart=True)
    rows = weeks.rows(2, 4.3).sort_values("received", kind="stable")
    rows = rows[rows["received"] <= rows["time"].max()]
    cuts = np.sort(np.random.default_rng(0).integers(len(rows), size=9))
    batches = [rows[a:b] for a, b in zip([0, *cuts], [*cuts, None], strict=True)]
    live = pydsse.Estimator(CASE, METERS, history=past, pseudo=True, impedance_sd=0)
    flows, events = streamed(live, batches, tmp_path / "saved.npz")
    pd.testing.assert_frame_equal(flows, whole.flows, atol=1e-7)
    assert events == []


def test_a_batch_that_is_simply_passed_late_teaches_the_shapes_and_is_not_silent(weeks):
    rows = weeks.rows(0, 2)
    rows = rows[rows["received"] <= rows["time"].max()]
    is_smart = rows["meter"].str.startswith("load")
    in_order = rows.groupby([rows["received"], ~is_smart])
    batches = [each.drop(columns="received") for _, each in in_order]
    flows, events = streamed(pydsse.Estimator(CASE, METERS, pseudo=True, impedance_sd=0), batches)
    pd.testing.assert_frame_equal(
        flows, weeks.estimate(0, 2, None, True).flows[: len(flows)], atol=1e-7
    )
    assert events == []


def test_smart_meters_that_miss_their_first_night_are_silent(weeks):
    live = pydsse.Estimator(CASE, METERS, pseudo=True)
    assert live.update(weeks.rows(0, 1.4, smart=False)).events.empty
    assert live.update(weeks.rows(1.4, 1.8, smart=False)).events["cause"].tolist() == ["silent"] * 6


def test_a_newer_forecast_replaces_the_last(weeks, tmp_path):
    wrong = forecast_of(weeks.times[:40], np.array([0, 2, 0.5, 2, 0.5, 2, 0.5]), 0.5)
    live = pydsse.Estimator(CASE, METERS[: len(LIVE)], forecast=wrong, impedance_sd=0)
    before = live.update(weeks.rows(0, 0.25, smart=False)).flows
    live.update(weeks.rows(0.25, 0.3, smart=False), forecast=forecast_of(weeks.times[:60]))
    live.save(tmp_path / "saved.npz")
    live = pydsse.Estimator.load(tmp_path / "saved.npz")
    after = live.update(weeks.rows(0.3, 0.6, smart=False)).flows
    assert rms(weeks.errors(after)[0]) < rms(weeks.errors(before)[0]) / 2
    with pytest.warns(pydsse.PydsseWarning, match="forecast: it reaches"):
        live.update(weeks.rows(0.6, 0.7, smart=False))
    live.update(weeks.rows(0.7, 0.8, smart=False))  # which warns no more


def test_the_saved_state_stops_growing(tmp_path):
    weeks, sizes = Weeks(45, step="1h"), []
    live = pydsse.Estimator(CASE, METERS, history=weeks.rows(0, 38, live=False), events=False)
    for day in (38, 41):
        rows = weeks.rows(day, day + 3)
        live.update(rows[rows["received"] <= rows["time"].max()])
        live.save(tmp_path / "saved.npz")
        sizes.append((tmp_path / "saved.npz").stat().st_size)
    assert sizes[1] < sizes[0] + 96 * 12 * 4  # one day of the record
