"""Load profiles: reading them, summing their stretches, and the studies that they drive."""

import io
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kurtosis

import pydsse
from pydsse.io.loads.profiles import read_profiles
from pydsse.io.toml import read_toml
from pydsse.loads.appliances import appliance_profiles
from pydsse.loads.stretches import ProfileLoads
from pydsse.settings.schema import StudySettings
from pydsse.study import sweep
from pydsse.study.clusters import Job
from pydsse.study.world import World

QUICK = {"plan": "full", "scada_period_s": 1, "method": "traditional", "every_s": 0.5}
QUICK |= {"duration_s": 3, "truth": "python", "faults": [], "jobs": 1}


@pytest.fixture
def homes():
    """Three homes with uneven steps and different spans, in W."""
    random = np.random.default_rng(0)
    tables = [
        pd.DataFrame(
            {
                "time": np.cumsum(random.integers(1, 4, count)),
                "profile": f"home{count}",
                "value": random.integers(100, 3000, count).astype(float),
            }
        )
        for count in (20, 30, 40)
    ]
    return pd.concat(tables, ignore_index=True)


def wide(long):
    return long.pivot(index="time", columns="profile", values="value").reset_index()


def world(feeder, profiles, **settings):
    return World(feeder, StudySettings.read({"profiles": profiles, **settings}))


def loads_of(table, mean_load, per_bus, span):
    random = np.random.default_rng(0)
    return ProfileLoads(read_profiles(table), np.array(mean_load), per_bus, 60, random).at(span)


def test_every_form_of_a_table_gives_the_same_profiles(homes, tmp_path):
    dated = homes.assign(time=pd.Timestamp("2026-03-15") + pd.to_timedelta(homes["time"], "s"))
    dated.to_parquet(tmp_path / "long.parquet")
    wide(dated).to_excel(tmp_path / "wide.xlsx", index=False)
    wide(dated).set_index("time").rename_axis(None).to_csv(tmp_path / "unnamed.csv")
    saved = wide(homes).rename(columns={"time": "Time (s)"}).assign(remark="checked")
    text = "Export of homes\n\n" + saved.to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "saved.csv").write_text(text, "utf-16")
    frames = [wide(dated).set_index("time").rename_axis(None), pd.concat([homes[::-1], homes[:3]])]
    clean = read_profiles(homes).fingerprint
    for source in [*tmp_path.iterdir(), *frames]:
        assert read_profiles(source).fingerprint == clean, source
    assert read_profiles(homes.assign(value=homes["value"] + 1)).fingerprint != clean


def test_gaps_and_empty_values_are_held_or_cut_out():
    time = [0, 1, 2, 3, 4, 54, 55, 56, 9000, 9001]
    value = [1, 2, np.nan, 4, 5, 6, 7, 8, 9, 10]
    profiles = read_profiles(pd.DataFrame({"time": time, "a": value, "b": np.nan}))
    each_second = [1, 2, 2, 4, *[5] * 50, 6, 7, 8, 9, 10]
    assert profiles.span_s.tolist() == [len(each_second)]
    assert_allclose(profiles.mean[0], np.mean(each_second), rtol=1e-12, atol=0)
    for said in ("not used: b", "passed over: 1", "the longest of 50 s", "cut out: 1"):
        assert said in " ".join(profiles.notes)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("time,a\n0,1\n1,oops\n2,3", "row 3: a 'oops'"),
        ("time,a\n0,1\n,2\n2,3", "row 3: time is empty"),
        ("time,a\n0,1\n1,2\n1,3", "row 4: a profile has another value"),
        ("time,profile,value\n0,a,1\n1,,2", "row 3: profile is empty"),
        ("time,profile,kw\n0,a,1\n1,b,2", "no column 'value'"),
        ("a,b\n1,2\n3,4", "No column time"),
        ("time,a\n0,1", "has two values"),
        ("time,a\n0,-1\n1,-2", "positive value"),
        ("time,a\n0,-1\n1,1.01", "too near 0"),
        ("time,a,a_pv\n0,1,-1\n1,2,-1", "generation as a positive"),
        ("time,a,b,a_q\n0,1,1,1\n1,2,2,2", "not for b"),
        ("time,a,b,pv\n0,1,1,1\n1,2,2,2", "no single profile"),
    ],
)
def test_bad_tables_are_refused(tmp_path, text, said):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(pydsse.InputError, match=said):
        read_profiles(tmp_path / "p.csv")


def test_one_stretch_is_its_profile_held_shifted_and_wrapped():
    table = pd.read_csv(io.StringIO("time,value,q,pv\n0,4,1,0\n1,-1,3,2\n3,6,2,9\n4,3,2,0"))
    p, q, pv = np.repeat(table[["value", "q", "pv"]].to_numpy(), [60, 120, 60, 60], axis=0).T
    lap = 2 * (p - pv) / p.mean() + 0.5j * q / q.mean()
    loads = loads_of(table, [0, *[2 + 0.5j] * 8], 1, range(700))
    assert not loads[:, 0].any()
    shifted = np.array([np.resize(np.roll(lap, -offset), 700) for offset in range(len(lap))])
    misfit = np.abs(shifted[:, :, None] - loads[:, 1:]).max(axis=1)
    assert_allclose(misfit.min(axis=0), 0, rtol=0, atol=1e-8)
    assert (misfit.argmin(axis=0) % 60).any()  # offsets include a fraction of a second


def test_the_mean_of_all_the_data_is_the_load_and_q_is_made_up(homes):
    loads = loads_of(homes, np.full(20_000, 3 + 1j), 1, range(1))[0]
    assert_allclose([loads.real.mean(), loads.imag.mean()], [3, 1], rtol=0.025, atol=0)
    ratio = 3 * loads.imag / loads.real
    shares = np.linspace(0, 1, 9)
    assert_allclose(np.quantile(ratio, shares), 2 * shares, rtol=0, atol=0.03)


def test_a_q_whose_mean_is_zero_keeps_its_size_beside_p():
    table = pd.DataFrame({"time": [0, 1], "a": [10, 10], "a_q": [-1, 1]})
    q = loads_of(table, [2 + 0.5j], 1, range(120)).imag
    assert_allclose([q.mean(), q.std()], [0.5, 2 * 1 / 10], rtol=1e-7, atol=0)


def test_loads_depend_only_on_the_seed_and_the_tick(feeder, homes, monkeypatch):
    whole = world(feeder, homes).demand(range(9000)).load
    monkeypatch.setattr("pydsse.loads.stretches._BATCH_CHANGES", 100)
    parts = world(feeder, homes)
    for span in (range(7001, 9000), range(13, 14), range(500)):
        assert_array_equal(parts.demand(span).load, whole[span])
    assert parts.deviation is None
    assert (world(feeder, homes, seed=1).demand(range(1)).load != whole[0]).any()


def test_memory_does_not_grow_with_the_time(feeder):
    simulated, peaks = world(feeder, "appliances", profiles_per_bus=100), []
    for first in (0, 1200, 10**9):  # the first call may fill caches
        tracemalloc.start()
        simulated.demand(range(first, first + 1200))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * min(peaks[:2])


def test_the_other_settings_apply_on_top(feeder, homes):
    span, time = range(240), np.arange(240) / 60
    plain = world(feeder, homes).demand(span)
    differs = {"load_scale": 0.7, "daily_swing": 0.2, "day_s": 4}
    differs["steps"] = [{"time_s": 2, "factor": 3}]
    settings = StudySettings.read({"profiles": homes, "world": differs, "source_sd": 0.01})
    shaped = World(feeder, settings, lambda _, load: load / 2).demand(span)
    factor = 0.7 * (1 + 0.2 * np.sin(np.pi * time / 2)) * np.where(time >= 2, 3, 1) / 2
    assert_allclose(shaped.load, plain.load * factor[:, None], rtol=1e-12, atol=0)
    assert np.ptp(plain.source_scale) == 0 < np.ptp(shaped.source_scale)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"profiles": "appliances", "world": {"theta_factor": 2}}, "world.theta_factor"),
        ({"profiles": "appliances", "world": {"sd_factor": 2}}, "world.sd_factor"),
        ({"profiles": "appliances", "world": {"load_correlation": 0.5}}, "cannot apply"),
        ({"profiles_per_bus": 5}, "only to profiles"),
        ({"profiles": "appliances", "profiles_per_bus": 0}, "profiles_per_bus"),
        ({"profiles": "appliance"}, "Did you mean 'appliances'"),
        ({"profiles": ["a.csv", "b.csv"]}, "one path"),
    ],
)
def test_settings_that_cannot_apply_are_refused(feeder, settings, said):
    with pytest.raises(pydsse.InputError, match=said):
        World(feeder, StudySettings.read(settings))


def test_notes_and_fingerprints(feeder, homes):
    usual, measured = World(feeder, StudySettings()), world(feeder, homes)
    assert (usual.notes, usual.fingerprint) == ([], b"")
    assert measured.fingerprint not in (b"", world(feeder, homes[1:]).fingerprint)
    for said in ("20 stretches", "P is measured", "Q is made up", "wrap"):
        assert said in " ".join(measured.notes)
    with_q = " ".join(world(feeder, homes.assign(q=5.0), duration_s=5).notes)
    assert "P and Q are measured" in with_q and "made up" not in with_q and "wrap" not in with_q


def test_appliances_change_as_measured_homes_do():
    """Sums of 20 of the odd-numbered REFIT homes (Murray, Stankovic and Stankovic, 2017) change by
    4.9% in 2 s with an excess kurtosis of 73, and spread by 18% in ten minutes and 30% by bus."""
    random = np.random.default_rng(0)
    buses = ProfileLoads(appliance_profiles(), np.ones(600, dtype=complex), 20, 1, random)
    load = buses.at(range(600)).real
    change = (load[2:] - load[:-2]).ravel()
    spreads = change.std(), np.sqrt(load.var(axis=0).mean()), load.mean(axis=0).std()
    assert_allclose(spreads, [0.049, 0.18, 0.30], rtol=0.25, atol=0)
    assert_allclose(kurtosis(change), 73, rtol=0.5, atol=0)


def test_simulate_through_matpower(cli, tmp_path, homes, feeder, octave):
    (tmp_path / "own").mkdir()
    homes.to_csv(tmp_path / "own/homes.csv", index=False)
    (tmp_path / "own/s.toml").write_text('profiles = "homes.csv"\naccuracy_pct = 1e-6')
    flags = ("--profiles-per-bus", 3, "--duration", 2, "--truth", "matpower", "--jobs", 1)
    code, out, _ = cli("simulate", "case33bw", "own/s.toml", *flags, "--out", "data")
    assert code == 0 and "solved all 120 ticks" in out and "3 stretches" in out
    read = pd.read_csv("data/readings.csv").query("kind == 'p_inj' and bus > 1")
    load = world(feeder, homes, profiles_per_bus=3).demand(range(120)).load.real
    true = load[np.rint(read["time"] * 60).astype(int), read["bus"] - 1] * feeder.case.base_mva
    assert_allclose(read["value"], -true, rtol=0, atol=1e-6)


def test_a_study_resumes(homes, tmp_path, monkeypatch):
    monkeypatch.setattr("pydsse.study.runner._SAVE_EVERY_S", 0)

    def interrupt(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    settings = QUICK | {"profiles": homes, "source_sd": 0.002, "chunk_s": 1}
    with pytest.raises(KeyboardInterrupt):
        pydsse.run_study(out=tmp_path, progress=interrupt, **settings)
    with pytest.raises(pydsse.InputError, match="same DataFrame"):
        pydsse.run_study(out=tmp_path, resume=True)
    ticks = []
    resumed = pydsse.run_study(
        out=tmp_path, resume=True, profiles=homes, progress=lambda done, _: ticks.append(done)
    )
    assert ticks[0] > 60 and ticks[-1] == 180  # the first chunk is not computed again
    pd.testing.assert_frame_equal(
        resumed.summary, pydsse.run_study(**settings).summary, check_exact=True
    )
    assert (
        json.loads((tmp_path / "run.json").read_text("utf-8"))["settings"]["profiles_per_bus"] == 20
    )


def test_a_sweep_carries_its_profiles_to_workers_that_lack_the_file(homes, tmp_path, feeder):
    homes.to_csv(tmp_path / "homes.csv", index=False)
    (tmp_path / "s.toml").write_text('[sweep]\nprofiles = ["homes.csv"]\nprofiles_per_bus = [1, 5]')
    points = sweep.expand(QUICK | read_toml(tmp_path / "s.toml"))
    (tmp_path / "homes.csv").unlink()
    assert points[0].settings.profiles is points[1].settings.profiles
    rows = dict(sweep.run_locally({1: Job(feeder.case, points[1].settings, {})}, 1))[1]
    alone = pydsse.run_study(profiles=homes, profiles_per_bus=5, **QUICK).summary
    assert rows[0]["se_error_mean"] == alone["se_error_mean"][0]

    def fingerprint(table):
        return sweep.profiles_fingerprint(
            sweep.expand({"profiles": table, "sweep": {"seed": [1, 2]}})
        )

    assert fingerprint(None) == ""
    assert sweep.profiles_fingerprint(points) == fingerprint(homes) != fingerprint(homes[1:])
