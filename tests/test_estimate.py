"""Estimating from a time series, and its agreement with the study."""

import json

import numpy as np
import pandas as pd
import pytest

import pydsse
from pydsse.recorded import stream
from tests.helpers import EXAMPLES, quick_study

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")


@pytest.mark.parametrize("impairments", [{}, {"jitter_s": 0.2, "latency_s": 0.3, "dropout": 0.1}])
def test_simulate_and_estimate_give_the_studys_numbers(tmp_path, impairments):
    methods = ["traditional", "proposed", "linear", "correlated", "tracking"]
    settings = {"duration_s": 5, "seed": 4, **impairments}
    traces = quick_study(method=methods, **settings).traces
    data = pydsse.simulate(truth="python", out=tmp_path, **settings)
    truth = data.truth.round({"time": 6}).pivot(index="time", columns="bus", values="vm_pu")
    for method in methods:
        result = pydsse.estimate(
            "case33bw",
            tmp_path / "readings.csv",
            method=method,
            bad_data="correct" if method == "tracking" else "flag",
            impedance_sd=0,  # as in a study whose lines are exact
        )
        own = traces[traces["method"] == method].round({"time": 6}).set_index("time").iloc[1:]
        vm = result.states.round({"time": 6}).pivot(index="time", columns="bus", values="vm_pu")
        error = np.sqrt(((vm - truth) ** 2).sum(axis=1))
        checks = result.checks.round({"time": 6}).set_index("time")
        assert len(own) > 100 and own[["se_error", "statistic"]].notna().all(axis=None), method
        # A file does not say that a bus's μPMU and SCADA are two devices, and `tracking` asks that.
        rtol = 0.05 if method == "tracking" else 1e-4
        np.testing.assert_allclose(error[own.index], own["se_error"], rtol=rtol, err_msg=method)
        np.testing.assert_allclose(checks["statistic"][own.index], own["statistic"], rtol=rtol)


@pytest.mark.parametrize("method", ["correlated", "tracking", "linear"])
def test_chunks_change_nothing(monkeypatch, method):
    whole = pydsse.estimate("case33bw", EXAMPLES / "series.csv", method=method, target_grl=1.5)
    monkeypatch.setattr(stream, "_CHUNK_TIMES", 1)
    monkeypatch.setattr(stream, "_LEAST_CHUNK_TIMES", 1)
    pieces = pydsse.estimate("case33bw", EXAMPLES / "series.csv", method=method, target_grl=1.5)
    assert whole.checks["converged"].tolist() == [1] * 9
    pd.testing.assert_frame_equal(whole.states, pieces.states, rtol=0, atol=1e-7)


def test_the_series_example(cli, tmp_path):
    code, out, _ = cli("estimate", "case33bw", EXAMPLES / "series.csv", "--out", "r", "--every", 2)
    assert code == 0 and "Missed reports (an empty or NaN value): 1" in out and "tracking" in out
    states, checks = pd.read_csv("r/states.csv"), pd.read_csv("r/checks.csv")
    assert " ".join(states) == "time bus vm_pu va_deg vm_sigma_pu va_sigma_deg energised"
    assert list(checks) == [
        "time",
        "converged",
        "j_wls",
        "j_cme",
        "statistic",
        "threshold",
        "alarm",
        "cause",
    ]
    seconds = pd.to_datetime(checks["time"]) - pd.Timestamp("2026-03-18 14:00")
    assert seconds.dt.total_seconds().tolist() == [3, 5, 7, 9, 11]
    meters = pd.read_csv("r/meters.csv").query("kind == 'p_inj' and bus == 24").iloc[0]
    assert (meters["n_missed"], meters["age_s"]) == (1, 3)
    assert json.loads((tmp_path / "r/run.json").read_text("utf-8"))["n_failed"] == 0


def test_the_snapshot_example(cli):
    """Its flow from bus 6 to bus 7 reads 100 kW too much."""
    assert cli("estimate", "case33bw", EXAMPLES / "snapshot.csv", "--out", "a")[0] == 0
    assert (
        cli("estimate", "case33bw", EXAMPLES / "snapshot.csv", "--out", "b", "--no-correct")[0] == 0
    )
    suspects = pd.read_csv("a/suspects.csv")
    assert list(suspects)[:7] == [
        "time",
        "kind",
        "bus",
        "to_bus",
        "value",
        "corrected_value",
        "cme_n",
    ]
    assert suspects[["kind", "bus", "to_bus"]].to_numpy().tolist() == [["p_flow", 6, 7]]
    assert (suspects["value"] - suspects["corrected_value"])[0] == pytest.approx(0.1, abs=0.01)
    assert pd.read_csv("a/checks.csv").equals(pd.read_csv("b/checks.csv"))
    assert not pd.read_csv("a/states.csv").equals(pd.read_csv("b/states.csv"))
    assert pd.read_csv("b/suspects.csv")["action"].tolist() == ["flagged"]


def spoilt_at_six(code, spoilt):
    table = pd.read_csv(EXAMPLES / "series.csv")
    table.loc[table["time"].str.endswith("06") & table.eval(spoilt), "value"] = code
    return table


@pytest.mark.parametrize("method", ["aged", "correlated"])
def test_one_failed_time_does_not_end_the_series(method):
    table = spoilt_at_six(-1e12, "kind == 'p_flow'")
    with pytest.warns(pydsse.PydsseWarning) as caught:
        result = pydsse.estimate("case33bw", table, method=method)
    assert any("1 of 9 estimates failed" in str(each.message) for each in caught)
    failed = result.checks[result.checks["converged"] == 0]
    assert failed["time"].tolist() == [pd.Timestamp("2026-03-18 14:00:06")]
    assert failed[["cause", "alarm"]].to_numpy().tolist() == [["not converged", 1]]
    assert ((result.checks["cause"] == "") == (result.checks["converged"] == 1)).all()
    is_empty = result.states["vm_pu"].isna()
    assert is_empty.tolist() == result.states["time"].isin(failed["time"]).tolist()


@pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
@pytest.mark.parametrize("method", ["aged", "correlated", "tracking"])
@pytest.mark.parametrize("code", [-1e7, -1e12])
def test_an_absurd_reading_goes_even_where_bad_data_are_only_flagged(method, code):
    found, usual = (
        pydsse.estimate("case33bw", table, method=method, bad_data="flag")
        for table in (
            spoilt_at_six(value, "kind == 'p_flow' and bus == 1") for value in (code, None)
        )
    )
    assert found.checks["converged"].all() and found.checks["alarm"][3]
    assert found.suspects.query("action == 'removed'")["value"].tolist() == [code / 1000]
    gap = (found.states["vm_pu"] - usual.states["vm_pu"]).abs()
    assert (gap < usual.states["vm_sigma_pu"]).all()


def test_tracking_rejects_an_absurd_reading():
    table = pd.read_csv(EXAMPLES / "series.csv")
    usual = pydsse.estimate("case33bw", table, method="tracking").states
    table.loc[table["time"].str.endswith("06") & (table["kind"] == "vm"), "value"] = 1e12
    result = pydsse.estimate("case33bw", table, method="tracking")
    np.testing.assert_allclose(
        result.states["vm_pu"], usual["vm_pu"], rtol=0, atol=2e-3, equal_nan=False
    )
    assert set(result.suspects.query("action == 'removed'")["kind"]) == {"vm"}
    flagging = pydsse.estimate("case33bw", table, method="tracking", bad_data="flag")
    assert flagging.checks["converged"].iloc[-1] == 1


def test_angles_may_drift_together():
    data = pydsse.simulate(plan="phasor", duration_s=3, truth="python").readings
    turned = data.copy()
    angles = turned["kind"].isin(["va", "i_ang"])
    turned.loc[angles, "value"] = (turned["value"] + 170 + 40 * turned["time"] + 180) % 360 - 180
    for method in ("aged", "linear", "correlated", "tracking"):
        a, b = (
            pydsse.estimate("case33bw", d, method=method, every_s=0.5).states
            for d in (data, turned)
        )
        assert len(a) > 33 and a["vm_pu"].notna().all(), method
        pd.testing.assert_frame_equal(a, b, rtol=0, atol=1e-6)


def test_results_on_disk_are_those_in_memory(tmp_path):
    kept, written = (
        pydsse.estimate("case33bw", EXAMPLES / "series.csv", out=o) for o in (None, tmp_path)
    )
    assert kept.checks["converged"].tolist() == [1] * 9
    to_rounding = {"check_dtype": False, "rtol": 1e-12, "atol": 1e-15}
    pd.testing.assert_frame_equal(kept.states, written.states, **to_rounding)
    pd.testing.assert_frame_equal(kept.flows, written.flows, **to_rounding)
    for name in ("states", "flows", "checks", "meters"):
        numbers = getattr(kept, name).select_dtypes("floating")
        on_disk = pd.read_csv(tmp_path / f"{name}.csv", float_precision="round_trip")
        pd.testing.assert_frame_equal(on_disk[list(numbers)], numbers, **to_rounding)
