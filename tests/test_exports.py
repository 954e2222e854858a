"""Exports as they come, with a meter list. Each form must give the estimate of the plain table."""

import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from openpyxl import Workbook

import pydsse
from pydsse.grid.build import build_network
from pydsse.io.readings import spool
from pydsse.io.readings.recording import read_readings
from pydsse.io.tables import table as tables
from pydsse.io.tables.dialect import Dialect
from tests.helpers import EXAMPLES, mpc, quick_study

pytestmark = pytest.mark.filterwarnings("error:(?!The model):pydsse.PydsseWarning")

CASE = mpc([0, 0.4 + 0.1j, 0.2 + 0.1j], [(1, 2, 0.01, 0.02), (2, 3, 0.02, 0.02)])
NETWORK = build_network(pydsse.load_case(CASE))
METERS = pd.DataFrame(
    {
        "meter": ["S.V", "L2.P", "L2.Q", "L3.P", "L3.Q"],
        "kind": ["vm", "p_inj", "q_inj", "p_inj", "q_inj"],
        "bus": [1, 2, 2, 3, 3],
        "unit": ["kV", "kW", "kvar", "kW", "kvar"],
        "sigma": [0.02, 4, 4, 2, 2],
        "scale": [1, -1, -1, -1, -1],
    }
)
TIMES = pd.date_range("2026-03-18 14:00", periods=4, freq="15min")
WIDE = pd.DataFrame(
    [
        [10.1, 400.5, 100, 210, 90],
        [10.05, 420, 110, 190.25, 95],
        [10, 380, 90, 205, 85],
        [9.95, 390, 95, 200, 80],
    ],
    index=TIMES,
    columns=METERS["meter"].tolist(),
)
LONG = WIDE.rename_axis("time").reset_index().melt("time", var_name="meter")


def estimate(readings, meters=METERS, **options):
    return pydsse.estimate(CASE, readings, meters=meters, method="static", **options)


@pytest.fixture(scope="module")
def expected():
    """From the power flow of each row, since these meters leave no redundancy."""
    vm = []
    for v, p2, q2, p3, q3 in WIDE.to_numpy():
        case = mpc([0, (p2 + 1j * q2) / 1e3, (p3 + 1j * q3) / 1e3], CASE["branch"][:, :4])
        case["gen"][0, 5] = v / 10
        vm += pydsse.power_flow(case)["vm_pu"].tolist()
    return np.array(vm)


def assert_right(result, expected, zone=None):
    assert_allclose(result.states["vm_pu"], expected, rtol=0, atol=1e-8)
    assert result.checks["time"].tolist() == TIMES.tz_localize(zone).tolist()


EPOCH_S = (LONG["time"] - pd.Timestamp(0)) // pd.Timedelta(seconds=1)
FRAMES = {
    "long": (LONG, None),
    "long by tag, newest first": (LONG.sort_values(["meter", "time"], ascending=False), None),
    "usual headers": (LONG.set_axis(["Timestamp", "Tag", "Value"], axis=1), None),
    "a header that names UTC": (LONG.rename(columns={"time": "Time (UTC)"}), "UTC"),
    "an offset in the header": (
        LONG.assign(time=LONG["time"] + pd.Timedelta(hours=1)).rename(
            columns={"time": "Time (UTC+01:00)"}
        ),
        "UTC",
    ),
    "an unknown header": (LONG.rename(columns={"time": "Fecha y hora"}), None),
    "a DatetimeIndex": (WIDE, None),
    "a long DatetimeIndex": (LONG.set_index("time").rename_axis(None), None),
    "units in the headers": (WIDE.rename(columns={"L2.P": "L2.P (kW)", "S.V": "s.v [kV]"}), None),
    "milliseconds": (LONG.assign(time=EPOCH_S * 10**3), "UTC"),
    "microseconds": (LONG.assign(time=EPOCH_S * 10**6), "UTC"),
    "nanoseconds": (LONG.assign(time=EPOCH_S * 10**9), "UTC"),
    "day numbers": (LONG.assign(time=EPOCH_S / 86_400 + 25_569), None),
    "OPC quality": (LONG.assign(quality=192), None),
}


@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.parametrize("suffix", [None, ".csv", ".parquet", ".xlsx"])
def test_each_form_in_each_kind_of_file(expected, tmp_path, name, suffix):
    (source, zone), path = FRAMES[name], tmp_path / f"export{suffix}"
    if suffix:
        write = getattr(
            source, {".csv": "to_csv", ".parquet": "to_parquet"}.get(suffix, "to_excel")
        )
        write(path, index=isinstance(source.index, pd.DatetimeIndex))
    assert_right(estimate(path if suffix else source), expected, zone)


@pytest.mark.parametrize(
    "name", ["a header that names UTC", "a long DatetimeIndex", "an unknown header"]
)
def test_a_series_without_a_list_is_never_taken_for_one_snapshot(expected, name):
    source, zone = FRAMES[name]
    own = METERS.set_index("meter").loc[source["meter"]].set_axis(source.index)
    assert_right(estimate(pd.concat([source, own], axis=1), None), expected, zone)


def test_rows_without_any_time_get_a_warning():
    with pytest.warns(pydsse.PydsseWarning, match="name its column of times"):
        estimate(LONG.merge(METERS).drop(columns="time"), None)


HISTORIAN = """Feeder 7;;;;;;
Time;S.V;L2.P;L2.Q;L3.P;L3.Q;Spare
;kV;kW;kVAr;kW;kVAr;A
18.03.2026 14:00;10,1;400,5;100;210;90;1
18.03.2026 14:05;Bad;I/O Timeout;#DIV/0!;;Bad;2
18.03.2026 14:15;10,05;420;110;190,25;95;3
Total;20,15;820,5;210;400,25;185;6
"""


def test_a_units_row_a_totals_row_and_text_for_missed_reports(expected, tmp_path):
    (tmp_path / "h.csv").write_text(HISTORIAN)
    listed = pd.concat([METERS, METERS[1:2].assign(meter="Old.P", bus=1)])
    with pytest.warns(pydsse.PydsseWarning) as given:
        result = estimate(tmp_path / "h.csv", listed)
    assert_allclose(
        result.states["vm_pu"], expected[[0, 1, 2, 0, 1, 2, 3, 4, 5]], rtol=0, atol=1e-8
    )
    assert "Missed reports: 4 (2 × 'Bad', 1 × 'I/O Timeout', 1 × '#DIV/0!')." in result.run["notes"]
    assert result.meters.set_index("meter")["n_missed"].to_dict() == dict.fromkeys(
        METERS["meter"], 1
    ) | {"L3.P": 0}
    lacking, silent = (str(each.message) for each in given)
    assert "lacks 'Spare'" in lacking and "give no reading, and are not used: 'Old.P'" in silent


@pytest.mark.parametrize(
    ("good", "bad"), [("Good", "Bad"), ("OK", "Uncertain"), (192, 0), (0, 1), (1, 0)]
)
@pytest.mark.parametrize("is_wide", [False, True])
def test_a_flagged_value_is_not_used(good, bad, is_wide):
    is_bad = (LONG["meter"] == "L3.P") & (LONG["time"] == TIMES[2])
    flagged = LONG.assign(value=LONG["value"].mask(is_bad, 0), quality=np.where(is_bad, bad, good))
    if is_wide:
        flagged = flagged.pivot(index="time", columns="meter", values="value")
        flagged["L3.P Quality"] = [good, good, bad, good]
    result = estimate(flagged)
    pd.testing.assert_frame_equal(result.states, estimate(LONG[~is_bad]).states)
    assert result.meters["n_missed"].sum() == 1


@pytest.mark.parametrize("heading", ["QualityFlag", "Data Quality", "StatusCode", "Güte"])
def test_flags_under_other_headings(heading):
    is_bad = (LONG["meter"] == "L3.P") & (LONG["time"] == TIMES[2])
    flagged = LONG.assign(value=LONG["value"].mask(is_bad, 0))
    flagged[heading] = np.where(is_bad, "Bad", "Good")
    pd.testing.assert_frame_equal(estimate(flagged).states, estimate(LONG[~is_bad]).states)


def test_a_narrow_vote_on_the_quality_codes_decides_nothing():
    with pytest.raises(
        pydsse.InputError, match=r"'1' in 15, '0' in 5 rows.* which of them mean good"
    ):
        estimate(LONG.assign(quality=(LONG["time"] != TIMES[2]).astype(int)))


@pytest.mark.parametrize(
    ("heading", "zone", "first"),
    [
        ("Time (Europe/Berlin)", None, "2026-03-18 13:00Z"),
        ("Time (EST)", "UTC", "2026-03-18 19:00Z"),
        ("Time (EST)", "America/New_York", "2026-03-18 18:00Z"),  # on summer time by then
        ("Date/Time", None, "2026-03-18 14:00"),
        ("Time of the reading", None, "2026-03-18 14:00"),
    ],
)
def test_a_zone_in_the_heading(tmp_path, heading, zone, first):
    WIDE.rename_axis(heading).to_csv(tmp_path / "w.csv")
    assert estimate(tmp_path / "w.csv", timezone=zone).checks["time"][0] == pd.Timestamp(first)


@pytest.mark.parametrize("form", ["wide", "by meter", "by time", "newest first", "shuffled"])
def test_the_hour_that_repeats_in_autumn(form):
    true = pd.date_range("2026-10-24 23:30Z", periods=12, freq="15min")
    local = true.tz_convert("Europe/Berlin").tz_localize(None)
    wide = pd.concat([WIDE] * 3).set_axis(local).rename_axis("time").reset_index()
    long = wide.melt("time", var_name="meter", ignore_index=False)
    if form == "shuffled":
        with pytest.raises(pydsse.InputError, match="skipped or repeated"):
            estimate(wide.sample(frac=1, random_state=1), timezone="Europe/Berlin")
        return
    tables = {"wide": wide, "by meter": long, "by time": long.sort_index(kind="stable")}
    tables["newest first"] = wide[::-1]
    assert estimate(tables[form], timezone="Europe/Berlin").checks["time"].tolist() == list(true)


def test_compact_times_without_seconds(expected):
    assert_right(estimate(LONG.assign(time=LONG["time"].dt.strftime("%Y%m%d%H%M"))), expected, None)


def test_several_files_with_their_own_clocks(expected):
    in_epoch = LONG.assign(time=EPOCH_S)[LONG["meter"] == "S.V"]
    local = WIDE.drop(columns="S.V").shift(freq="1h")
    assert_right(estimate([in_epoch, local], timezone="Europe/Berlin"), expected, "UTC")
    with pytest.raises(pydsse.InputError, match=r"without a zone in table 2. Pass --timezone"):
        estimate([in_epoch, local])
    with pytest.warns(pydsse.PydsseWarning, match="check their time zones"):
        estimate([in_epoch, local.shift(freq="2h")], timezone="UTC")


def test_a_unit_that_differs_from_the_lists_is_refused():
    with pytest.raises(pydsse.InputError, match=r"'L2.P' is in 'MW' there, and in kW in the list"):
        estimate(WIDE.rename(columns={"L2.P": "L2.P (MW)"}))


@pytest.mark.parametrize(
    "own", [{"unit": "V LN"}, {"unit": "V (L-N)"}, {"unit": "V", "phase": "b"}]
)
def test_volts_to_neutral(expected, own):
    meters = pd.concat([METERS[:1].assign(**own), METERS[1:]])
    assert_right(estimate(WIDE.assign(**{"S.V": WIDE["S.V"] * 1e3 / 3**0.5}), meters), expected)


def test_an_accuracy_class_is_three_standard_deviations_of_the_reading():
    meters = METERS.drop(columns="sigma").assign(
        accuracy_pct=["0.5", "1.5%", "class 3", "0.6S", "3"]
    )
    sigma = estimate(WIDE[:1], meters).meters["sigma"]
    assert_allclose(
        sigma, np.array([0.5, 1.5 * 0.4005, 3 * 0.1, 0.6 * 0.21, 3 * 0.09]) / 300, rtol=1e-12
    )


def reports_of(name, readings, meters):
    recording = read_readings(readings, NETWORK, Dialect(), meters)
    reports = recording.reports
    return reports[reports.meter == recording.meters.name.tolist().index(name)]


def with_energy(**own):
    return pd.concat([METERS.drop(3), METERS[3:4].assign(unit="kWh", sigma=0.5, **own)])


def test_an_intervals_energy_is_its_mean_power_and_is_older_than_an_instant(expected):
    result = estimate(WIDE.assign(**{"L3.P": WIDE["L3.P"] / 4}), with_energy(interval_s=900))
    assert_right(result, expected)
    own = result.meters.set_index("meter").loc["L3.P"]
    assert (own["sigma"], own["age_s"]) == pytest.approx((0.002, 300))


def test_a_register_with_a_gap_a_reset_and_a_glitch():
    counts = [99_800, 99_850, np.nan, 99_970, 20, 65, 0, 150, 200]
    table = pd.DataFrame({"L3.P": counts}, pd.date_range(TIMES[0], periods=9, freq="15min"))
    reports = reports_of("L3.P", table, with_energy())
    assert (reports.sampled / 900).tolist() == [1, 3, 5, 8]
    assert reports.interval.tolist() == [900, 1800, 900, 900]
    assert_allclose(reports.value, [-0.2, -0.24, -0.18, -0.2], rtol=1e-9)


def test_a_register_that_reads_zero_for_a_while_gives_no_readings_then():
    counts = [99_800, 99_850, 0, 0, 0, 100_050, 100_100]
    table = pd.DataFrame({"L3.P": counts}, pd.date_range(TIMES[0], periods=7, freq="15min"))
    reports = reports_of("L3.P", table, with_energy())
    assert (reports.sampled / 900).tolist() == [1, 6]
    assert_allclose(reports.value, [-0.2, -0.2], rtol=1e-9)


@pytest.mark.parametrize(
    ("values", "interval_s", "doubt"),
    [
        ([50, 44, 52, 47, 55, 41], None, "give its interval_s"),
        (1e5 + 50 * np.arange(6), 900, "empty their interval_s"),
        ([50, 44, 52, 47, 55, 41], 15, "it is in seconds"),
    ],
)
def test_energies_that_belie_the_list(values, interval_s, doubt):
    table = pd.DataFrame({"L3.P": values}, pd.date_range(TIMES[0], periods=6, freq="15min"))
    recording = read_readings(table, NETWORK, Dialect(), with_energy(interval_s=interval_s))
    assert doubt in recording.warnings[0]


CUSTOMERS = WIDE.assign(**{"L3.P": 0.7 * WIDE["L3.P"], "B.P": 0.3 * WIDE["L3.P"]})


def with_customers(part):
    return pd.concat(
        [METERS.drop(3), METERS[3:4].assign(part=part), METERS[3:4].assign(meter="B.P", part=part)]
    )


def test_customers_on_one_bus_add_up(expected):
    result = estimate(CUSTOMERS, with_customers(True))
    assert_right(result, expected)
    assert result.meters.set_index("meter")["sigma"]["B.P + L3.P"] == pytest.approx(0.002 * 2**0.5)
    with pytest.warns(pydsse.PydsseWarning, match=r"p_inj 3 \(B.P, L3.P\).*are they parts"):
        estimate(CUSTOMERS, with_customers(None))
    assert not estimate(CUSTOMERS, with_customers("false"), events=False).run["warnings"]


def test_a_sum_waits_for_all_its_parts_of_one_cycle():
    late = CUSTOMERS[["B.P"]].shift(freq="2s")
    reports = reports_of(
        "B.P + L3.P", [CUSTOMERS.drop(index=TIMES[2], columns="B.P"), late], with_customers(1)
    )
    assert reports.sampled.tolist() == [0, 900, 2700] and reports.arrived.tolist() == [2, 902, 2702]
    assert_allclose(reports.value, [-0.21, -0.19025, -0.2], rtol=1e-12)


def test_the_estimator_reads_the_same_forms_row_by_row(tmp_path):
    meters = with_customers(True)
    meters.loc[meters["meter"] == "B.P", "unit"] = "kWh"
    table = CUSTOMERS.assign(**{"B.P": 1e4 + (CUSTOMERS["B.P"] / 4).cumsum()})
    live, states = pydsse.Estimator(CASE, meters, "aged"), []
    for row in range(4):
        states.append(live.update(table[row : row + 1]).states)
        live.save(tmp_path / "live.npz")
        live = pydsse.Estimator.load(tmp_path / "live.npz")
    whole = pydsse.estimate(CASE, table, meters=meters, method="aged")
    assert whole.checks["converged"].tolist() == [1] * 3
    pd.testing.assert_frame_equal(pd.concat(states[1:], ignore_index=True), whole.states)


def workbook(path, *sheets):
    book = Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet() if number else book.active
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


HEADER, ROWS = [list(LONG)], LONG.to_numpy().tolist()


@pytest.mark.parametrize("header", [HEADER, []])
def test_rows_on_a_second_sheet_are_read(expected, tmp_path, header):
    assert_right(
        estimate(workbook(tmp_path / "a.xlsx", HEADER + ROWS[:7], header + ROWS[7:])), expected
    )


def test_a_sheet_that_is_not_read_is_named(tmp_path):
    with pytest.warns(pydsse.PydsseWarning, match="'Sheet1' .* is not read"):
        estimate(
            workbook(tmp_path / "a.xlsx", HEADER + ROWS, [["Exported by"], ["the night shift"]])
        )


def test_a_formula_without_its_result_is_no_missed_report(tmp_path):
    rows = [*ROWS[:2], [*ROWS[2][:2], "=5*2"], *ROWS[3:]]
    with pytest.raises(pydsse.InputError, match=r"row 4: .* has no stored result"):
        estimate(workbook(tmp_path / "a.xlsx", HEADER + rows))


@pytest.mark.parametrize("inside", [False, True])
def test_a_workbook_that_is_cut_short(tmp_path, inside):
    whole, cut = workbook(tmp_path / "a.xlsx", HEADER + 50 * ROWS), tmp_path / "cut.xlsx"
    cut.write_bytes(whole.read_bytes()[:-200])
    with (
        zipfile.ZipFile(whole) as source,
        zipfile.ZipFile(cut if inside else tmp_path / "x", "w") as target,
    ):
        for name in source.namelist():
            target.writestr(name, source.read(name)[: -500 if "sheet1" in name else None])
    with pytest.raises(pydsse.InputError, match="damaged or cut short"):
        estimate(cut)


def test_the_order_of_day_and_month_may_show_only_in_a_later_chunk(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_CHUNK_ROWS", 20)
    days = pd.date_range("2026-03-10", "2026-03-13", freq="2h")
    pd.DataFrame({"Time": days.strftime("%m/%d/%Y %H:%M"), "S.V": 10}).to_csv(
        tmp_path / "a.csv", index=False
    )
    assert reports_of("S.V", tmp_path / "a.csv", METERS).sampled.tolist() == [
        7200 * n for n in range(37)
    ]


def long_record(count):
    random = np.random.default_rng(0)
    value = WIDE.to_numpy()[0] * random.normal(1, 0.01, (count, 5))
    return (
        pd.DataFrame(value, columns=WIDE.columns)
        .assign(time=np.arange(count) / 4)
        .melt("time", var_name="meter")
    )


@pytest.fixture
def small_chunks(monkeypatch):
    for module, name, value in (
        *((tables, "_CHUNK_ROWS", 2_000), (spool, "_IN_MEMORY_BYTES", 1)),
        *((spool, "_BLOCK_ROWS", 50), (spool, "_WINDOW_BLOCKS", 40)),
    ):
        monkeypatch.setattr(module, name, value)


def test_neither_the_order_of_the_rows_nor_their_chunks_matter(request):
    table = long_record(1_500)
    whole = estimate(table.sort_values("time"), events=False).states
    assert len(whole) == 3 * 1_500 and whole["vm_pu"].notna().all()
    request.getfixturevalue("small_chunks")
    for own in (table, table.sample(frac=1, random_state=0)):
        pd.testing.assert_frame_equal(estimate(own, events=False).states, whole, rtol=0, atol=1e-8)


def test_the_memory_for_reading_does_not_grow_with_the_file(tmp_path, small_chunks):
    peaks = []
    for count in (2_000, 2_000, 20_000):
        long_record(count).sort_values("time").to_csv(tmp_path / "a.csv", index=False)
        tracemalloc.start()
        recording = read_readings(tmp_path / "a.csv", NETWORK, Dialect(), METERS)
        assert sum(len(reports) for reports, _ in recording.batches()) == 5 * count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # The 90,000 further reports alone would take 4.3 MB.
    assert peaks[2] - peaks[1] < 1e6


def test_the_draft_of_the_example_exports_needs_only_what_the_files_cannot_tell(cli):
    files = [EXAMPLES / "exports" / f"{name}.csv" for name in ("scada", "pmu", "ami")]
    assert cli("meters", *files, "--out", "draft.csv")[0] == 0
    draft, listed = (
        pd.read_csv(p).set_index("meter").sort_index()
        for p in ("draft.csv", files[0].with_stem("meters"))
    )
    assert draft["kind"].tolist() == listed["kind"].str.replace("flow", "inj").tolist()
    assert draft["unit"].tolist() == listed["unit"].str.removesuffix(" LN").tolist()
    assert draft["interval_s"].equals(listed["interval_s"])
    code, _, errors = cli("estimate", "case33bw", *files, "--meters", "draft.csv")
    assert code == 2 and "bus is empty" in errors and "sigma is empty" in errors
    code, _, errors = cli("estimate", "case33bw", *files)
    assert code == 2 and "`pydsse meters FILE` drafts that list" in errors


def test_fit_takes_a_meter_list():
    table = pydsse.simulate(
        CASE, theta=1, duration_s=40, scada_period_s=0.25, truth="python"
    ).readings
    own = table[(table["kind"] == "p_inj") & (table["bus"] == 3)]
    export = pd.DataFrame({"time": own["time"], "L3.P": -1e3 * own["value"]})
    meters = METERS[3:4].assign(sigma=1e3 * own["sigma"].iloc[0])
    fitted = pydsse.fit_loads(export, meters=meters)
    assert fitted["mean"].item() == pytest.approx(-0.2, rel=0.1) and fitted["theta"].item() > 0
    pd.testing.assert_frame_equal(fitted, pydsse.fit_loads(own), rtol=1e-6)


def test_simulated_smart_meters_report_means(tmp_path):
    plan = "kind,bus,source,period_s,sigma\nvm,1,scada,,\np_inj,3,ami,2,1e-9\np_inj,3,pmu,,1e-9\n"
    (tmp_path / "plan.csv").write_text(plan)
    own = {"plan": tmp_path / "plan.csv", "duration_s": 9, "chunk_s": 1.3, "truth": "python"}
    table = pydsse.simulate(CASE, ami_means=True, **own).readings.query("kind == 'p_inj'")
    means, instants = (
        table[table["interval_s"] == 2],
        table[table["meter"] == table["meter"].iloc[-1]],
    )
    assert means["time"].tolist() == [2, 4, 6, 8]
    assert_allclose(
        means["value"], instants["value"][1:481].to_numpy().reshape(4, -1).mean(axis=1), 0, 1e-8
    )


def test_means_beside_instants_raise_no_event_and_keep_the_bars_honest(tmp_path):
    """Smart meters of 20 s on loads that forget in 5 s stand for those of 15 minutes."""
    rows = ["vm,1,,scada,1", "p_flow,1,2,scada,1", "q_flow,1,2,scada,1"]
    rows += [f"{kind},{bus},,ami,20" for kind in ("p_inj", "q_inj") for bus in (2, 3)]
    (tmp_path / "plan.csv").write_text("\n".join(["kind,bus,to_bus,source,period_s", *rows]))
    own = {
        "case": CASE,
        "plan": tmp_path / "plan.csv",
        "duration_s": 1_200,
        "theta": 0.2,
        "every_s": 3,
    }
    own |= {"method": ["correlated", "tracking"], "score_flows": True, "score_events": True}
    result = quick_study(ami_means=True, **own)
    coverage = result.summary["flow_coverage_pct"]
    assert result.events.empty and len(coverage) == 2
    assert coverage.between(90, 99, inclusive="neither").all(), coverage
    bias = [{"cause": "bias", "kind": "p_flow", "size_pct": 20, "time_s": 100}]
    seen = quick_study(ami_means=True, incidents=bias, **own | {"duration_s": 300})
    assert seen.incidents["outcome"].item() in ("right", "listed")
