"""Studies at a longer step, the plan `nightly`, and where further meters should go."""

import itertools

import numpy as np
import pandas as pd
import pytest

import pydsse
from pydsse.loads.daily import daily_profiles
from pydsse.loads.profiles import PV, P
from tests.helpers import EXAMPLES
from tests.weeks import CASE, LIVE, LOADS, METERS, Weeks, shape

DAY_S = 86_400


def test_a_nightly_study_runs_on_matpower_and_learns_its_loads(octave):
    own = {"plan": "nightly", "duration_s": 5 * DAY_S, "method": "aged,tracking", "realistic": True}
    found = pydsse.run_study(**own, truth="matpower")
    assert (found.run["ticks"], found.run["matpower_solves"]) == (480, 480)
    aged, tracking = (row for _, row in found.summary.iterrows())
    assert (tracking["n_estimates"], tracking["n_failed"]) == (96, 0)
    assert tracking["flow_error_rms_mw"] < aged["flow_error_rms_mw"] / 2
    assert 88 < tracking["flow_coverage_pct"] < 100  # one day's, which is known to about 2.5%
    assert found.traces["time"].min() == 4 * DAY_S
    assert found.figures()


def test_it_gives_the_same_in_any_chunks_and_after_a_stop(tmp_path, monkeypatch):
    own = {"case": CASE, "plan": "nightly", "duration_s": 2 * DAY_S, "truth": "python"}
    own |= {"score_events": True}
    whole = pydsse.run_study(**own)
    monkeypatch.setattr("pydsse.study.runner._SAVE_EVERY_S", -1)

    def stop(done, total):
        if done > 120:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pydsse.run_study(**own, chunk_s=50_000, out=tmp_path / "run", progress=stop)
    resumed = pydsse.run_study(case=CASE, out=tmp_path / "run", resume=True)
    pd.testing.assert_frame_equal(resumed.summary, whole.summary, rtol=1e-5)
    assert whole.summary["false_events_per_hour"].item() == 0


def test_simulated_smart_meters_send_each_day_in_the_next_night(tmp_path):
    own = {"plan": "nightly", "duration_s": 2 * DAY_S, "step_s": 300, "start": "2026-01-05"}
    readings = pydsse.simulate(CASE, **own, truth="python", out=tmp_path / "data").readings
    is_smart = readings["kind"].str.endswith("inj")
    assert sorted(set(readings["received"][is_smart].astype(str))) == [
        "2026-01-06 02:00:00",
        "2026-01-07 02:00:00",
    ]
    assert (readings["received"] == readings["time"])[~is_smart].all()
    assert readings["interval_s"][is_smart].median() == 900
    assert len(readings[~is_smart].drop_duplicates(["bus", "kind"])) == 7
    assert pydsse.estimate(CASE, readings, pseudo=True, every_s=7200).run["n_failed"] == 0


def test_drifting_loads_keep_their_spread_and_memory_at_a_longer_step():
    own = {"step_s": 60, "duration_s": 2 * DAY_S, "theta": 1 / 120, "truth": "python"}
    readings = pydsse.simulate(CASE, plan="full", accuracy_pct=1e-3, **own).readings
    load = readings.query("kind == 'p_inj' and bus == 3")["value"]
    assert load.std() == pytest.approx(0.14 * 0.1, rel=0.06)  # three standard errors
    assert load.autocorr() == pytest.approx(np.exp(-0.5), abs=0.05)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"step_s": 900}, "step_s: 900 is longer"),
        ({"plan": "nightly", "start": "Monday"}, "start: should be a date"),
        ({"plan": "nightly", "duration_s": 3600}, "waits for every meter"),
        ({"score_after_s": 600}, "score_after_s: 600 is not within"),
    ],
)
def test_steps_that_do_not_fit_are_refused(settings, message):
    with pytest.raises(pydsse.InputError, match=message):
        pydsse.run_study(**settings, truth="python")


def test_the_built_in_loads_keep_their_hours():
    records = daily_profiles().records

    def by_hour(kind, column):
        total = sum(each.power[:, column] for each in records if each.name.startswith(kind))
        return total.reshape(-1, 7, 24, 4).mean(axis=(0, 3))

    assert by_hour("homes", P)[2].argmax() in (18, 19)
    assert by_hour("office", P)[2, 11] > 4 * by_hour("office", P)[6, 11]
    assert by_hour("", PV)[:, :5].max() == 0 < by_hour("", PV)[:, 12].min()


def flow_sigma(places):
    """The RMS deviation of the lossless flows with meters at these branches: a closed form."""
    behind, times = np.triu(np.ones((6, 6))), pd.date_range("2025-05-05", periods=672, freq="15min")
    flows = behind * (0.1 * shape(times) * LOADS.real)[:, None, 1:] ** 2 @ behind.T
    seen, noise = flows[:, places], 4e-6 * np.eye(len(places))
    known = seen.transpose(0, 2, 1) @ np.linalg.solve(seen[:, :, places] + noise, seen)
    return np.sqrt(np.einsum("tii", flows - known).mean() / 6)


def test_the_next_meter_goes_where_the_closed_form_puts_it():
    weeks, head = Weeks(14), METERS.drop([3, 4])
    found = pydsse.place_meters(CASE, meters=head, history=weeks.rows(0, 14, live=False), add=2)
    chosen = (found["branch"] - 1).tolist()
    assert flow_sigma([0, chosen[0]]) < 1.02 * min(flow_sigma([0, n]) for n in range(1, 6))
    pairs = itertools.combinations(range(1, 6), 2)
    assert flow_sigma([0, *chosen]) < np.median([flow_sigma([0, *pair]) for pair in pairs])
    expected = [flow_sigma([0]), flow_sigma([0, chosen[0]])]
    assert found["sigma_before_mw"].tolist() == pytest.approx(expected, rel=0.25)
    rows = weeks.rows(0, 14)
    late = pydsse.place_meters(CASE, rows[rows["meter"].isin(head["meter"])], meters=head, add=2)
    pd.testing.assert_frame_equal(late, found, rtol=1e-3)


def test_a_forbidden_bus_gets_no_meter():
    own = {"meters": METERS[: len(LIVE)], "add": 1}
    best = pydsse.place_meters(CASE, **own)["bus"].item()
    assert pydsse.place_meters(CASE, **own, forbidden=[best])["bus"].item() != best


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--add", 2], "needs the meters that you have"),
        (["--meters", EXAMPLES / "few-meters.csv"], "only with --add"),
        (["--meters", EXAMPLES / "few-meters.csv", "--add", 0], "from 1 on"),
        (["--meters", EXAMPLES / "few-meters.csv", "--add", 99], "Only 32 branches"),
    ],
)
def test_place_says_what_it_lacks(cli, arguments, message):
    code, _, errors = cli("place", "case33bw", *arguments)
    assert code == 2
    assert message in errors
