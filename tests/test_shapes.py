"""`tracking` with few live meters: the loads' history, forecasts, and readings that come late."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pydsse
from tests.weeks import CASE, IS_FIRM, LIVE, LOADS, METERS, Weeks, covered, rms, shape

# A day has 384 errors of flows without a meter, about half of them independent. So an RMS is known
# to 5%, and a coverage of 95% to 1.6%. Two weeks of history add about a tenth to the best error.
NEAR_BEST, HONEST = 1.3, 0.9


@pytest.fixture(scope="module")
def weeks():
    return Weeks(17)


def test_with_a_history_the_error_is_near_that_of_one_who_knows_the_shapes(weeks):
    found = weeks.estimate(14, 15)
    error, sigma = weeks.errors(found.flows)
    assert len(error) == 96
    assert rms(error) < NEAR_BEST * weeks.best_error(14, 15)
    assert covered(error, sigma) > HONEST
    assert rms(sigma) < 1.5 * rms(error)
    assert found.events.empty
    assert found.run["warnings"] == []
    assert any("12 powers have a shape" in note for note in found.run["notes"])


def test_without_a_history_the_shapes_are_learnt_from_the_nightly_batches(weeks):
    found = weeks.estimate(0, 4, history=None, smart=True)
    error, sigma = weeks.errors(found.flows)
    assert len(error) == 4 * 96 - 1  # the smart meters are waited for one slot, and not a night
    assert rms(error[-96:]) < min(1.5 * weeks.best_error(3, 4), rms(error[:96]) / 2)
    assert min(covered(error[:96], sigma[:96]), covered(error[96:], sigma[96:])) > HONEST
    assert found.events.empty


def test_a_short_recording_gives_what_it_gives_without_dates(weeks):
    dated = weeks.rows(0, 0.2, smart=False).drop(columns="received")
    undated = dated.assign(time=(dated["time"] - weeks.times[0]).dt.total_seconds())
    own = {"meters": METERS[: len(LIVE)], "pseudo": True}
    one, other = (pydsse.estimate(CASE, each, **own).flows for each in (dated, undated))
    pd.testing.assert_frame_equal(one.drop(columns="time"), other.drop(columns="time"))


@pytest.mark.parametrize("start", ["2025-03-17", "2025-10-13"])
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_shapes_keep_to_local_time_when_the_clocks_change(start, zone):
    """The times carry their offsets, or they are in UTC and the zone is given."""
    weeks = Weeks(15, start, "Europe/Berlin")
    if zone:
        weeks.table["time"] = weeks.table["time"].dt.tz_convert("UTC")
    error, _ = weeks.errors(weeks.estimate(14, 15, timezone=zone).flows)
    assert rms(error) < NEAR_BEST * weeks.best_error(14, 15)


def test_times_in_utc_alone_get_a_note_on_the_zone():
    notes = Weeks(3, zone="UTC").estimate(2, 2.05).run["notes"]
    assert any("--timezone" in note for note in notes)


def on_holidays(*days):
    def level(times):
        is_off = times.normalize().isin(pd.to_datetime(list(days)))[:, None] & IS_FIRM
        return np.where(is_off, 0.5, shape(times))

    return level


def test_holidays_in_the_history_do_not_spoil_the_workdays():
    weeks = Weeks(15, level=on_holidays("2025-05-08", "2025-05-12", "2025-05-16"))
    error, _ = weeks.errors(weeks.estimate(14, 15).flows)
    assert rms(error) < NEAR_BEST * weeks.best_error(14, 15)


def test_a_holiday_is_seen_in_the_live_meters():
    weeks = Weeks(16, level=on_holidays("2025-05-20"))
    found = weeks.estimate(14, 16)
    error, sigma = (each[96:] for each in weeks.errors(found.flows))
    assert rms(error) < 2 * weeks.best_error(15, 16)
    assert covered(error, sigma) > HONEST
    assert found.events.empty


def sunny(times):
    """Buses 3 and 6 have PV, under one sky whose clouds are new in each hour."""
    utc = times.tz_convert("UTC") if times.tz else times
    clear = np.cos(np.pi * (utc.hour + utc.minute / 60 - 11).to_numpy() / 12).clip(min=0)
    sun = clear * np.random.default_rng(1).uniform(0.2, 1, len(times)).repeat(4)[: len(times)]
    return shape(times) - 4 * sun[:, None] * np.isin(np.arange(7), (2, 5))


@pytest.mark.parametrize("start", ["2025-05-05", "2025-03-17"])
def test_pv_follows_the_clouds_and_not_the_clocks(start):
    """Shared among all loads, the clouds alone would give six times the best error."""
    weeks = Weeks(15, start, "Europe/Berlin", level=sunny)
    error, sigma = weeks.errors(weeks.estimate(14, 15).flows)
    assert rms(error) < 2 * weeks.best_error(14, 15)
    assert covered(error, sigma) > HONEST


def test_shapes_follow_a_season():
    """The load of bus 2 grows by 2% a day. The live meters cannot tell it from its neighbours."""

    def growing(times):
        return shape(times) * (1 + 0.02 * np.arange(len(times))[:, None] / 96 * (np.arange(7) == 1))

    weeks = Weeks(29, level=growing)
    error, sigma = weeks.errors(weeks.estimate(28, 29).flows)
    of_history = forecast_of(weeks.times, 1 + 0.28 * (np.arange(7) == 1))
    lagging, _ = weeks.errors(weeks.estimate(28, 29, history=None, forecast=of_history).flows)
    # The last days make up for half of the plain mean's lag even on a Monday, when they show least.
    assert 0 < error[:, 1].mean() < 0.6 * lagging[:, 1].mean()
    assert covered(error, sigma) > HONEST


@pytest.mark.parametrize("lacking", ["load3", "load.*q", "load[2-6]"])
def test_loads_without_a_history_are_guessed_with_wider_bars(weeks, lacking):
    history = weeks.rows(0, 14, live=False)
    found = weeks.estimate(14, 15, history=history[~history["meter"].str.match(lacking)])
    error, sigma = weeks.errors(found.flows)
    assert covered(error, sigma) > HONEST
    assert rms(found.flows["q_sigma_mvar"]) > rms(weeks.estimate(14, 15).flows["q_sigma_mvar"])
    assert any("guessed" in note for note in found.run["notes"]) == (lacking != "load.*q")


@pytest.mark.parametrize("hours", [0.5, 1, 24])
def test_a_history_of_longer_means_serves_too(weeks, hours):
    quarters = weeks.rows(0, 14, live=False).set_index("time").groupby("meter")["value"]
    means = quarters.resample(f"{60 * hours:.0f}min", closed="right", label="right").mean()
    listed = METERS.assign(interval_s=np.where(METERS.index < len(LIVE), np.nan, 3600 * hours))
    own = {"meters": listed, "history": means.reset_index(), "impedance_sd": 0}
    error, sigma = weeks.errors(pydsse.estimate(CASE, weeks.rows(14, 15, smart=False), **own).flows)
    assert covered(error, sigma) > HONEST
    assert rms(error) < (2 if hours < 24 else 6) * weeks.best_error(14, 15)


def test_a_code_for_a_missing_value_in_the_history_is_counted_and_shapes_nothing(weeks):
    history = weeks.rows(0, 14, live=False).copy()
    history.loc[history.index[history["meter"] == "load4.p"][[100, 700, 701]], "value"] = -9999
    found = weeks.estimate(14, 15, history=history)
    assert rms(weeks.errors(found.flows)[0]) < NEAR_BEST * weeks.best_error(14, 15)
    assert any(
        note.startswith("3 quarter hours") and "bus 4" in note for note in found.run["notes"]
    )


def test_a_load_that_only_the_history_shows_is_not_held_at_zero(weeks):
    case = CASE | {"bus": CASE["bus"].copy()}
    case["bus"][2, 2:4] = 0
    own = {"meters": METERS, "history": weeks.rows(0, 14, live=False), "impedance_sd": 0}
    error, _ = weeks.errors(pydsse.estimate(case, weeks.rows(14, 15, smart=False), **own).flows)
    assert rms(error) < NEAR_BEST * weeks.best_error(14, 15)


def test_a_gross_error_of_a_live_meter_is_named_and_left_out(weeks):
    readings, time = weeks.rows(14, 15, smart=False).copy(), weeks.times[14 * 96 + 50]
    readings.loc[(readings["time"] == time) & (readings["meter"] == "p1"), "value"] *= 10
    own = {"meters": METERS, "history": weeks.rows(0, 14, live=False), "impedance_sd": 0}
    found = pydsse.estimate(CASE, readings, **own)
    removed = found.suspects[found.suspects["action"] == "removed"]
    assert removed[removed["time"] == time]["meter"].tolist() == ["p1"]
    error, sigma = weeks.errors(found.flows)
    assert (np.abs(error[50]) < 4 * sigma[50]).all()


def test_a_lasting_step_that_one_live_meter_shows_is_soon_believed():
    def stepped(times):
        level = shape(times).astype(complex)
        level[14 * 96 + 40 :, 2] += 8 / (1 + 0.4j)  # P alone, and only the head sees it
        return level

    weeks = Weeks(15, level=stepped)
    error, sigma = (each[43:] for each in weeks.errors(weeks.estimate(14, 15).flows))
    assert rms(error[:, 0]) < 0.01
    assert covered(error, sigma) > HONEST


def test_live_meters_may_report_far_more_often_than_the_shapes_change():
    history, minutes = Weeks(14).rows(0, 14, live=False), Weeks(0.4, "2025-05-19", step="1min")
    found = minutes.estimate(0, 0.4, history=history)
    error, sigma = minutes.errors(found.flows)
    assert covered(error, sigma) > HONEST
    assert found.run["n_alarms"] < 0.1 * len(error)


def test_in_hindsight_the_late_readings_count_at_their_own_times(weeks):
    then, later = (weeks.estimate(14, 15, smart=True, hindsight=each) for each in (False, True))
    error, sigma = weeks.errors(later.flows)
    assert rms(error) < 2e-3 < rms(weeks.errors(then.flows)[0])  # a live meter's σ
    assert covered(error, sigma) > HONEST
    assert later.flows["time"].max() == weeks.times[15 * 96 - 1]
    live_alone = weeks.errors(weeks.estimate(14, 15).flows)[0]
    assert rms(weeks.errors(then.flows)[0] - live_alone) < 0.1 * rms(live_alone)


def test_hindsight_serves_any_method(weeks):
    readings, own = weeks.rows(0, 0.1), {"meters": METERS, "method": "static"}
    on_time = pydsse.estimate(CASE, readings.drop(columns="received"), **own)
    later = pydsse.estimate(CASE, readings, hindsight=True, **own)
    pd.testing.assert_frame_equal(later.states, on_time.states)


def test_crosscheck_predicts_a_live_meter_from_the_history(weeks):
    own = {"meters": METERS, "history": weeks.rows(0, 14, live=False), "hold": "p4,q4"}
    found = pydsse.crosscheck(CASE, weeks.rows(14, 15, smart=False), **own).predictions
    error = found["value"] - found["predicted"]
    assert covered(error, found["sigma"]) > HONEST
    assert rms(error) < 0.1 * found["value"].abs().mean()


def forecast_of(times, factor=1.0, share=0.1):
    loads = (shape(times) * LOADS * factor)[:, 1:]
    table = pd.DataFrame(
        -loads.copy().view(float), times.rename("time"), METERS["meter"][len(LIVE) :]
    )
    table = table.stack().rename("value").reset_index().merge(METERS[["meter", "kind", "bus"]])
    return table.assign(sigma=share * table["value"].abs()).drop(columns="meter")


def test_a_right_forecast_gives_the_best_error(weeks):
    found = weeks.estimate(14, 15, history=None, forecast=forecast_of(weeks.times))
    error, sigma = weeks.errors(found.flows)
    assert rms(error) < 1.15 * weeks.best_error(14, 15)
    assert covered(error, sigma) > HONEST


def test_the_error_of_a_forecast_does_not_average_away():
    """Each forecast is 20% off throughout, and says so. The meters report every minute."""
    minutes = Weeks(0.25, step="1min")
    forecast = forecast_of(minutes.times, 1 + 0.2 * np.array([0, 1, -1, 1, -1, 1, -1]), 0.25)
    error, sigma = minutes.errors(minutes.estimate(0, 1, history=None, forecast=forecast).flows)
    assert covered(error[-120:], sigma[-120:]) > HONEST
    assert rms(sigma[-60:]) > 0.8 * rms(sigma[:60])


def test_a_standard_profile_by_time_of_day_repeats_in_local_time():
    weeks = Weeks(2, zone="America/New_York")
    profile = forecast_of(weeks.times[:96])
    profile["time"] = profile["time"].dt.strftime("%H:%M")
    repeated, dated = (
        weeks.estimate(1, 2, history=None, forecast=each).flows
        for each in (profile, forecast_of(weeks.times))
    )
    pd.testing.assert_frame_equal(repeated, dated, atol=1e-6)


def test_a_forecast_that_ends_early_gets_a_warning_and_the_history_takes_over(weeks):
    with pytest.warns(pydsse.PydsseWarning, match="forecast: it reaches from"):
        found = weeks.estimate(14, 15, forecast=forecast_of(weeks.times[: 14 * 96 + 10]))
    assert rms(weeks.errors(found.flows)[0]) < NEAR_BEST * weeks.best_error(14, 15)


SCRIPT = """
new circuit.shapes basekv=11 mvasc3=1e5 mvasc1=1e5
new loadshape.day npts=4 interval=6 mult=(0.2 1 1 0.2)
new loadshape.night npts=2 interval=12 mult=(300 60) useactual=yes
new line.a bus1=sourcebus bus2=b r1=0.01 x1=0.01 c1=0 c0=0
new line.b bus1=b bus2=c r1=0.01 x1=0.01 c1=0 c0=0
""" + "".join(
    f"new load.{bus}{n} bus1={bus}.{n} phases=1 kv=6.35 {own}\n"
    for bus, own in (("b", "kw=100 pf=1 daily=day"), ("c", "daily=night kw=300 pf=1"))
    for n in (1, 2, 3)
)


def test_the_load_shapes_of_a_script_are_a_start(tmp_path):
    (script := tmp_path / "shapes.dss").write_text(f"{SCRIPT}set voltagebases=[11]\ncalcv\n")
    rows = [
        (f"2025-05-05 {time}", kind, "sourcebus", to, phase, value, 1e-3)
        for time, kw in (("03:00", 960), ("09:00", 1200), ("15:00", 480), ("21:00", 240))
        for kind, to, phase, value in (
            ("p_flow", "b", None, kw / 1e3),
            *(("vm", None, p, 1) for p in "abc"),
        )
    ]
    readings = pd.DataFrame(
        rows, columns=["time", "kind", "bus", "to_bus", "phase", "value", "sigma"]
    )
    with warnings.catch_warnings(action="ignore"):
        flows = pydsse.estimate(script, readings, pseudo=True).flows
    beyond = flows[flows["bus"] == "b"].groupby("time")["p_mw"].sum()
    assert beyond.to_numpy() == pytest.approx([0.9, 0.9, 0.18, 0.18], rel=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda past: {"history": past.assign(time=1.0 * past.index, received=None)},
            "Give both dates",
        ),
        (
            lambda past: {
                "history": past.assign(time=past["time"].dt.tz_localize("UTC"), received=None)
            },
            "--timezone",
        ),
        (lambda past: {"history": past.assign(meter="p1")[::12]}, "no p_inj or q_inj"),
        (
            lambda past: {
                "history": past.assign(time=past["time"] + pd.Timedelta(days=99), received=None)
            },
            "come after",
        ),
        (lambda past: {"history": "nowhere.csv"}, "history: .*nowhere.csv"),
        (lambda past: {"history": past, "method": "aged"}, "only the method tracking"),
    ],
)
def test_a_history_that_cannot_serve_is_refused_with_a_remedy(weeks, change, message):
    with pytest.raises(pydsse.InputError, match=message), warnings.catch_warnings(action="ignore"):
        weeks.estimate(1, 1.1, **change(weeks.rows(0, 1, live=False)))
