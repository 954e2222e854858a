"""The study: its findings, its determinism, its settings and its files."""

import json

import numpy as np
import pandas as pd
import pytest

import pydsse
from pydsse.grid.powerflow import solve_power_flows
from pydsse.study.statistics import batch_cut, batch_share, wilson
from tests.helpers import EXAMPLES, by_method, quick_study

BRIEF = ("--duration", 3, "--scada-period", 1, "--plan", "full", "--method", "traditional,proposed")


def test_the_papers_claims():
    methods = "traditional,proposed,static"
    summary = quick_study(
        duration_s=120, scada_period_s="1,2,4", method=methods, every_s=0.1
    ).summary
    rate = summary.pivot(index="scada_period_s", columns="method", values="fpr_pct")
    assert rate["traditional"][1] < rate["traditional"][2] < rate["traditional"][4] > 20
    assert (rate["proposed"] < 3).all() and (rate["static"] > 99).all()
    assert (
        summary.query("method == 'proposed' and scada_period_s == 2")["se_error_cut_pct"].item()
        > 20
    )


def test_chunks_and_workers_change_nothing_but_the_seed_does():
    faults = [{}, {"kind": "stuck", "duration_s": 1.5}]
    methods = "ideal,proposed,linear,correlated,tracking"
    usual = {
        "duration_s": 6,
        "method": methods,
        "faults": faults,
        "latency_s": 0.4,
        "every_s": 0.05,
    }
    first = quick_study(jobs=1, **usual)
    assert first.summary["se_error_mean"].notna().all() and first.detection["n_trials"].min() > 0
    assert first.summary.equals(quick_study(jobs=3, **usual).summary)
    other = quick_study(chunk_s=0.7, **usual)
    pd.testing.assert_frame_equal(first.summary, other.summary, rtol=1e-6)
    pd.testing.assert_frame_equal(first.detection, other.detection, rtol=1e-6)
    assert not first.summary.equals(quick_study(seed=1, **usual).summary)


def test_a_whole_study_with_matpower(octave, cli, tmp_path):
    code, out, err = cli("study", *BRIEF, "--truth", "matpower", "--out", "r")
    assert (code, err) == (0, "") and "\x1b" not in out
    assert "Table I:" in out and "1.32" in out and "MATPOWER 8" in out
    run = json.loads((tmp_path / "r/run.json").read_text("utf-8"))
    assert (run["format_version"], run["truth_engine"]) == (1, "matpower")
    assert run["ticks"] == run["matpower_solves"] == 180 and 0 < run["max_pf_deviation_pu"] < 1e-7
    promised = "plan scada_period_s method n_readings n_estimates n_failed fpr_pct fpr_low_pct"
    promised += " fpr_high_pct se_error_mean se_error_cut_pct"
    assert list(pd.read_csv("r/summary.csv"))[:11] == promised.split()
    assert not (tmp_path / "r/unfinished").exists() and len(pd.read_parquet("r/traces.parquet"))

    before = (tmp_path / "r/summary.csv").read_bytes()
    code, _, err = cli("study", *BRIEF, "--seed", 1, "--out", "r")
    assert (
        code == 2 and "--overwrite" in err and (tmp_path / "r/summary.csv").read_bytes() == before
    )


def test_the_three_engines_agree(octave):
    usual = {"duration_s": 0.3, "scada_period_s": 0.1, "method": "aged", "source_sd": 0.005}
    engines = ["python", "matpower", "runpf"]
    results = [quick_study(truth=engine, **usual) for engine in engines]
    assert [result.run["truth_engine"] for result in results] == engines
    assert [result.run["matpower_solves"] for result in results] == [0, 18, 18]
    errors = [result.summary["se_error_mean"][0] for result in results]
    assert errors == pytest.approx([errors[0]] * 3, rel=1e-7)


def test_a_deviation_from_matpower_fails_the_run(octave, monkeypatch):
    monkeypatch.setattr(
        "pydsse.study.truth.solve_power_flows", lambda *a: solve_power_flows(*a) + 2e-7
    )
    with pytest.raises(pydsse.ComputationError, match=r"differs from MATPOWER's by 2\.0e-07"):
        quick_study(truth="matpower", method="aged", duration_s=3)


@pytest.mark.parametrize("truth", ["matpower", "python"])
def test_a_tick_without_a_power_flow_is_named(octave, truth):
    def collapse(time_s, load_mva):
        return load_mva * np.where(np.isclose(time_s, 2.5, rtol=0, atol=1e-9), 50, 1)[:, None]

    result = quick_study(truth=truth, duration_s=4, load_model=collapse, faults=[{}])
    assert result.run["failed_ticks"] == [150] and "tick 150" in result.run["notes"][-1]
    assert not result.summary["n_failed"].any()
    assert by_method(result).loc["ideal", "n_estimates"] == 239


def test_without_octave(no_octave, cli, tmp_path):
    code, _, err = cli("study", *BRIEF, "--out", "r")
    run = (tmp_path / "r/run.json").read_text("utf-8")
    assert code == 0 and json.loads(run)["truth_engine"] == "python"
    for text in (err, run, (tmp_path / "r/report.html").read_text("utf-8")):
        assert "apt install octave" in text and "not checked against MATPOWER" in text
    for command in (("study", "--truth", "matpower"), ("powerflow", "case69"), ("validate",)):
        code, _, err = cli(*command)
        assert code == 2 and "apt install octave" in err
    assert cli("doctor")[0] == 1 and not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ("duraton_s = 5", "duraton_s: unknown key. Did you mean 'duration_s'?"),
        ("scada_period_s = [1, -2]", "scada_period_s: should be greater"),
        ("case = 'case34bw'", "Unknown case 'case34bw'"),
        ("method = 'propose'", "Did you mean 'proposed'?"),
        ("plan = 'ful'", "Did you mean 'full'?"),
        ("[world]\nbias = 1", "world.bias: unknown key"),
        ("faults = [{ size = 3 }]", "faults.size: unknown key"),
        ("outages = [{ start_s = 0, duration_s = 1, buses = [77] }]", "no bus 77"),
        ("duration_s = nan", "finite"),
        ("duration_s = 1", "ends before the first estimate"),
        ("seed = true", "seed: should be"),
        ("duration_s 5", "not valid TOML"),
        ("[sweep]\nseed = 3", "give a list"),
        ("[sweep]\nsead = [1]", "Did you mean 'seed'?"),
        ("overwrite = true", "overwrite: unknown key"),
    ],
)
def test_bad_settings_are_refused_before_any_work(cli, tmp_path, monkeypatch, toml, message):
    monkeypatch.setattr("pydsse.study.truth.Truth.solve", lambda *_: pytest.fail("It began."))
    (tmp_path / "s.toml").write_text(toml)
    code, _, err = cli("study", "s.toml")
    assert code == 2 and message in err and not (tmp_path / "results").exists()


def test_flags_win_over_the_file_and_the_file_over_its_preset(tmp_path):
    text = "preset = 'paper'\r\nduration = 3\r\nseed = 5\r\nscada_period = 1"
    (tmp_path / "s.toml").write_text(text, "utf-16")
    settings = pydsse.run_study(tmp_path / "s.toml", seed=6, truth="python").run["settings"]
    assert (settings["duration_s"], settings["seed"], len(settings["method"])) == (3, 6, 3)


def test_the_example_study():
    result = pydsse.run_study(EXAMPLES / "study.toml", truth="python", duration_s=30)
    assert result.detection["fault"].nunique() == 4 and not result.summary["n_failed"].any()


@pytest.mark.parametrize("case", ["69", "85", "141", "70da", "533mt_lo", "1197", "14", "118"])
def test_any_case(network_of, case):
    settings = {"duration_s": 1.2, "scada_period_s": 1, "plan": "full,reduced", "faults": [{}]}
    result = quick_study(case=network_of(f"case{case}").case, truth="matpower", **settings)
    assert not result.summary["n_failed"].any() and not result.run["n_failed_ticks"]
    assert result.summary["se_error_mean"].notna().all()
    ideal = result.summary.query("method == 'ideal'")["j_per_freedom"]
    assert ideal.between(0.9, 1.1).tolist() == [True, True]


def test_a_bad_plug_in_is_explained():
    with pytest.raises(pydsse.InputError, match="must return positive numbers"):
        quick_study(method=pydsse.Method("mine", lambda readings: -readings.sigma))
    with pytest.raises(pydsse.InputError, match="Unknown detector 'chi2'"):
        pydsse.Method("mine", lambda readings: readings.sigma**2, detector="chi2")
    with pytest.raises(pydsse.InputError, match="load model must return"):
        quick_study(load_model=lambda time_s, load: load[:, :3])


def test_intervals_hold_for_correlated_alarms():
    """Alarms that come in runs of 50 would fool a binomial interval."""
    random, covered, cuts = np.random.default_rng(0), [], []
    for _ in range(400):
        hits, counts = 50.0 * random.binomial(30, 0.1, 20), np.full(20, 1500.0)
        _, low, high = batch_share(hits, counts, 600)
        covered.append(low < 0.1 < high)
        base = random.gamma(20, 1, 20)
        _, low, high = batch_cut((base * random.normal(0.7, 0.1, 20), counts), (base, counts))
        cuts.append(low < 0.3 < high)
    assert 0.92 < np.mean(covered) < 0.98 and 0.92 < np.mean(cuts) < 0.98
    assert wilson(81 / 263, 263)[1:] == pytest.approx((0.2553, 0.3662), abs=1e-4)  # Newcombe, 1998
