"""The streaming `Estimator`, against `estimate` on the same readings."""

import gc
import io
import json
import tracemalloc
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pydsse
from pydsse.io.readings.plain_frames import PlainFrames
from tests.helpers import EXAMPLES, mpc

METERS = pd.read_csv(EXAMPLES / "meters.csv")
STREAM = pd.read_csv(EXAMPLES / "stream.csv", parse_dates=["time"])
TABLES = ("states", "flows", "checks", "suspects")
METHODS = ["tracking", "correlated", "linear", "proposed"]


def gathered(updates):
    """Each table over all updates. A revised time replaces its earlier rows."""
    tables = {name: [] for name in TABLES}
    for update in updates:
        for name, parts in tables.items():
            if update.revised:
                parts[:] = [
                    part[part["time"] < update.checks["time"][0]] for part in parts if len(part)
                ]
            parts.append(getattr(update, name))
    return {
        name: pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
        for name, parts in tables.items()
    }


def assert_same(tables, whole):
    """To the solver's tolerance of 1e-8 pu, which a flow of 10 MVA per pu magnifies."""
    for name in TABLES:
        pd.testing.assert_frame_equal(tables[name], getattr(whole, name), rtol=1e-6, atol=1e-7)


def simulated(**impairments):
    """Named meters, their readings with one gross error, and the same as one long table."""
    table = pydsse.simulate(duration_s=3, scada_period_s=1, truth="python", **impairments).readings
    table = table[(table["time"] * 60).round() % 6 == 0].reset_index(drop=True)
    table.loc[table.index[table["kind"] == "p_flow"][-3], "value"] *= 1.5
    table["meter"] = (
        table["kind"] + table["bus"].astype(str) + "/" + table["to_bus"].astype("string").fillna("")
    )
    meters = table.drop_duplicates("meter")[["meter", "kind", "bus", "to_bus", "sigma"]]
    return meters, table.filter(["time", "meter", "value", "received"]), table


@pytest.fixture(scope="module")
def example():
    table = STREAM.merge(METERS, on="meter")
    spike = (table["meter"] == "B1-2.P") & (table["time"].dt.second == 7)
    table.loc[spike, "value"] *= 1.5
    return table[["time", "meter", "value"]], table


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("extra", [{}, {"every_s": 0.7}, {"every_s": 2, "target_grl": 1.5}])
@settings(max_examples=4)
@given(cuts=st.lists(st.integers(0, len(STREAM)), max_size=8), restart=st.integers(0, 8))
def test_any_cuts_and_a_restart_give_the_numbers_of_estimate(
    example, tmp_path_factory, method, extra, cuts, restart
):
    readings, table = example
    whole = pydsse.estimate("case33bw", table, method=method, **extra)
    live, updates = pydsse.Estimator("case33bw", METERS[::-1], method, **extra), []
    for number, (first, end) in enumerate(pairwise([0, *sorted(cuts), len(readings)])):
        if number == min(restart, len(cuts)):
            path = tmp_path_factory.mktemp("saved") / "live.npz"
            live.save(path)
            live = pydsse.Estimator.load(path)
        updates.append(live.update(readings[first:end]))
    assert len(whole.checks) >= 5
    assert_same(gathered(updates), whole)
    assert live.counts == {"reports": 270, "missed": 1, "late": 0, "repeated": 0, "unknown": 0}


def test_one_row_at_a_time_names_the_gross_error(example):
    readings, table = example
    live = pydsse.Estimator("case33bw", EXAMPLES / "meters.csv")
    updates = [live.update(readings[row : row + 1]) for row in range(len(readings))]
    tables = gathered(updates)
    assert_same(tables, pydsse.estimate("case33bw", table))
    assert tables["suspects"].query("meter == 'B1-2.P'")["time"].dt.second.tolist() == [7]
    assert len(updates[0].waiting_for) == len(METERS) - 1 and not updates[-1].waiting_for
    assert updates[0].states.dtypes.equals(updates[-1].states.dtypes) and updates[0].states.empty


@pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
@pytest.mark.parametrize("method", ["tracking", "aged"])
def test_delayed_reports_with_their_times_of_arrival(method):
    meters, readings, table = simulated(latency_s=0.3)
    live = pydsse.Estimator("case33bw", meters, method, pseudo=True)
    updates = [live.update(rows) for _, rows in readings.groupby(readings["received"].round(6))]
    assert_same(gathered(updates), pydsse.estimate("case33bw", table, method=method, pseudo=True))
    assert live.counts["late"] == 0


LINE = mpc([0, 0.5 + 0.2j], [(1, 2, 1e-5, 1e-5)])
LINE_METERS = pd.DataFrame(
    {
        "meter": ["V", "P", "Q"],
        "kind": ["vm", "p_inj", "q_inj"],
        "bus": [1, 2, 2],
        "unit": ["kV", "kW", "kvar"],
        "sigma": [0.01, 5, 5],
        "scale": [None, -1, -1],
    }
)


def batch(*rows):
    return pd.DataFrame(rows, columns=["time", "meter", "value"])


def started(method="aged", **options):
    live = pydsse.Estimator(LINE, LINE_METERS, method, **options)
    live.update(batch((0, "V", 10.2), (0, "P", 500), (0, "Q", 200), (10, "V", 10.2)))
    return live


def test_units_and_scale_come_from_the_list():
    result = started().update(batch((11, "P", 450)))
    assert result.states["vm_pu"][0] == pytest.approx(1.02, abs=1e-9)
    assert result.flows[["p_mw", "p_sigma_mw"]].iloc[0].tolist() == pytest.approx(
        [0.45, 0.005], rel=1e-4
    )


def test_a_late_report_counts_from_the_next_estimate_with_its_age():
    live = started()
    late = live.update(batch((6, "P", 420), (4, "P", 410)))
    assert late.states.empty and late.counts["late"] == 2
    flow = live.update(batch((12, "V", 10.2))).flows.iloc[0]
    spread, kept = (0.14 * 0.5) ** 2, np.exp(-2 * 0.0125 * 6)
    assert flow["p_mw"] == pytest.approx(0.42, rel=1e-4)
    assert flow["p_sigma_mw"] ** 2 == pytest.approx(0.005**2 * kept + spread * (1 - kept), rel=1e-3)
    superseded = live.update(batch((5, "P", 100), (13, "V", 10.2)))
    assert superseded.flows["p_mw"].tolist() == pytest.approx([0.42], rel=1e-4)
    assert live.counts["late"] == 3


@pytest.mark.parametrize("method", ["aged", "tracking"])
def test_a_repeated_report_counts_once(method):
    live, rows = started(method), [(11, "P", 505), (12, "P", 510)]
    twice = live.update(batch(*rows, (12, "P", 999), (10, "V", 12)))
    pd.testing.assert_frame_equal(
        twice.flows, started(method).update(batch(*rows)).flows, check_exact=True
    )
    assert twice.counts["repeated"] == 2 and not twice.revised
    again = live.update(batch(*rows))
    assert again.checks.empty and (again.counts["late"], again.counts["repeated"]) == (1, 1)


def test_unknown_meters_are_named_and_counted():
    live = started()
    with pytest.warns(pydsse.PydsseWarning, match="lacks 'X', whose"):
        result = live.update(batch((11, "P", 450), (11, "X", 1), (99, "X", "text"), (99, "X", 2)))
    assert result.checks["time"].tolist() == [11] and live.counts["unknown"] == 3


@pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
@pytest.mark.parametrize(
    "rows",
    [
        batch((11, "P", 450), (11, "Q", "high")),
        batch((11, "P", 450), (11, "V", -1)),
        batch((11, "P", 450), (11, "Q", 9)).assign(quality=["Good", "Bad"]),
    ],
)
def test_what_is_no_reading_counts_as_a_missed_report(rows):
    result, alone = started().update(rows), started().update(batch((11, "P", 450)))
    pd.testing.assert_frame_equal(result.flows, alone.flows, check_exact=True)
    assert result.counts["missed"] == 1


def test_a_stream_that_a_wrong_time_has_stopped_says_so():
    live = started()
    live.update(batch((1e9, "P", 450)))
    with pytest.warns(pydsse.PydsseWarning, match="older than the newest time so far, 1000000000"):
        assert live.update(batch((11, "P", 450))).checks.empty


def test_numbers_as_names_and_labels_that_agree_with_the_list():
    live = pydsse.Estimator(LINE, LINE_METERS.assign(meter=[1, 2, 3]))
    rows = batch((0, 1.0, 10), (0, 2.0, 500), (0, 3.0, 200))
    flows = live.update(rows.assign(unit=["kV", "KW", None], quality="Good")).flows
    assert flows["p_mw"].tolist() == pytest.approx([0.5], rel=1e-4)


def content(live, path):
    live.save(path)
    with np.load(io.BytesIO(path.read_bytes())) as arrays:
        return {name: arrays[name].tobytes() for name in arrays}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (batch((11, "P", 450), (None, "P", 1)), "row 1: time is empty"),
        (batch((1.7e12, "P", 450)), "row 0: time is out of range"),
        (batch((pd.Timestamp("2026-01-01"), "P", 450)), "but the earlier ones were seconds"),
        (batch((11, "P", 450)).assign(received=3), "received is earlier than time"),
        (batch((11, "P", 450), (1e10, "P", 450)), "decades from the rest"),
        (batch((11, "P", 450), (2e5, "P", 450)), "time 200000.0 asks for 199,990 estimates"),
        (batch((11, "P", 0.45)).assign(unit="MW"), "'P' is in 'MW' there, and in kW in"),
        ([(11, "P", 450)], "must be one DataFrame"),
    ],
)
def test_a_refused_update_changes_nothing(tmp_path, rows, message):
    live = started("tracking", every_s=1)
    before = content(live, tmp_path / "a")
    with pytest.raises(pydsse.InputError, match=message):
        live.update(rows)
    assert content(live, tmp_path / "b") == before


def test_an_update_that_is_interrupted_changes_nothing(tmp_path):
    def fails_late(held):
        if held.age_s.max() > 15:
            raise KeyboardInterrupt
        return held.sigma**2

    live = started(pydsse.Method("mine", fails_late))
    before = content(live, tmp_path / "a")
    with pytest.raises(KeyboardInterrupt):
        live.update(batch((11, "P", 450), (20, "P", 450)))
    with warnings.catch_warnings(action="error"), pytest.raises(pydsse.PydsseWarning):
        live.update(batch((11, "P", 450), (11, "X", 450)))
    assert content(live, tmp_path / "b") == before


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_date_times_survive_a_restart(tmp_path, zone):
    begin = pd.Timestamp("2026-03-29 01:59:59.25", tz=zone)
    live = pydsse.Estimator(LINE, LINE_METERS)
    live.update(batch((begin, "V", 10), (begin, "P", 500), (begin, "Q", 200)))
    live.save(tmp_path / "live")
    later = begin + pd.Timedelta(seconds=2)
    result = pydsse.Estimator.load(tmp_path / "live").update(batch((later, "P", 505)))
    assert result.checks["time"].tolist() == [later]


def test_what_cannot_be_loaded_is_explained(tmp_path):
    mine, path = pydsse.Method("mine", lambda held: 4 * held.sigma**2), tmp_path / "live.npz"
    started(mine).save(path)
    with pytest.raises(pydsse.InputError, match="Pass that Method as method="):
        pydsse.Estimator.load(path)
    flows = pydsse.Estimator.load(path, mine).update(batch((11, "P", 450))).flows
    assert flows["p_sigma_mw"][0] == pytest.approx(0.01, rel=1e-3)
    with np.load(path) as arrays:
        saved = dict(arrays)
    about = json.loads(saved["estimator"].item()) | {"format_version": 99}
    np.savez(tmp_path / "newer.npz", **saved | {"estimator": json.dumps(about)})
    np.savez(tmp_path / "other.npz", x=1)
    (tmp_path / "cut.npz").write_bytes(path.read_bytes()[:2000])
    for name, message in (("newer", "newer pydsse"), ("other", "not hold"), ("cut", "damaged")):
        with pytest.raises(pydsse.InputError, match=message):
            pydsse.Estimator.load(tmp_path / f"{name}.npz")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"meter": ["V", "P", "P"]}, "rows 1, 2: two meters have the same name"),
        ({"meter": ["V", "P", None]}, "row 2: meter is empty"),
        ({"sigma": [0.01, None, 0]}, "row 1: sigma is empty.*\n  row 2: sigma must be above 0"),
        ({"interval_s": [None, -900, None]}, "row 1: interval_s"),
        ({"bus": [1, 2, 7]}, "row 2: unknown bus 7"),
        ({"kind": ["vm", "p_inj", "p_inj"], "unit": None}, "not observable"),
    ],
)
def test_a_faulty_meter_list_is_explained(change, message):
    with pytest.raises(pydsse.InputError, match=message):
        pydsse.Estimator(LINE, LINE_METERS.assign(**change))


@pytest.mark.parametrize("method", ["tracking", "linear"])
def test_the_state_does_not_grow(tmp_path, method):
    """Late reports are in it too, and estimates are asked for only once in a long while."""
    live, sizes, memory, warm_up = started(method, every_s=1000), [], [], []
    times = np.arange(20, 620)  # by when the events' window of evidence is full
    for rows in ((times, "P", 500), (times, "V", 10.2), (times - 1.5, "Q", 200)):
        warm_up.append(pd.DataFrame(dict(zip(("time", "meter", "value"), rows, strict=True))))
    live.update(pd.concat(warm_up))
    tracemalloc.start()
    for start in (620, 720, 820):
        for time in range(start, start + 100):
            live.update(batch((time, "P", 500), (time, "V", 10.2), (time - 1.5, "Q", 200)))
        sizes.append(sum(map(len, content(live, tmp_path / "live").values())))
        gc.collect()
        memory.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] <= sizes[0]
    # The state is over 2 kB, so keeping each would add 200 kB. The libraries' caches add some 15.
    assert memory[2] - memory[1] < 50_000


@pytest.mark.parametrize("origin", [0.0, 1.7e9, "2026-03-01 10:00", "2026-03-01 10:00+01:00"])
def test_plain_batches_read_as_any_other_table_does(origin, monkeypatch):
    """A further column sends a batch through the reader of exports."""
    table = pd.read_csv(EXAMPLES / "stream.csv")
    times = pd.to_datetime(table["time"], format="ISO8601")
    table["time"], table.loc[250, "value"] = (times - times[0]).dt.total_seconds(), np.nan
    if isinstance(origin, str):
        table["time"] = pd.Timestamp(origin) + pd.to_timedelta(table["time"], "s").dt.round("us")
    else:
        table["time"] += origin
    results, were_plain, read_plainly = [], [], PlainFrames.reports

    def watched(*arguments):
        reports = read_plainly(*arguments)
        were_plain.append(reports is not None)
        return reports

    monkeypatch.setattr(PlainFrames, "reports", watched)
    for rows in (table, table.assign(quality="good")):
        live = pydsse.Estimator("case33bw", EXAMPLES / "meters.csv", "aged")
        parts = [live.update(rows[first : first + 100]).states for first in (0, 100, 200)]
        results.append((pd.concat(parts), live.counts))
    assert were_plain == [True, True, False, False]  # the first batch of each sets the clock
    pd.testing.assert_frame_equal(results[0][0], results[1][0], rtol=1e-6, atol=1e-9)
    assert results[0][1] == results[1][1] and results[0][1]["missed"] == table["value"].isna().sum()


def test_an_update_may_be_a_list_of_tables():
    table = pd.read_csv(EXAMPLES / "stream.csv")
    whole, split = (pydsse.Estimator("case33bw", EXAMPLES / "meters.csv", "aged") for _ in range(2))
    states = split.update([table[1::2], table[:0], table[::2]]).states
    pd.testing.assert_frame_equal(states, whole.update(table).states, rtol=1e-6, atol=1e-9)
    assert split.counts == whole.counts and split.counts["reports"] == len(table)
    assert len(states) and states["vm_pu"].notna().all()
