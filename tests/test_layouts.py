"""Each layout of an export gives the readings that were written into it, or a question."""

import re
import tomllib
from datetime import date, datetime, time

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

import pydsse
from pydsse.io.layouts.layout import LaidOut, Layout
from pydsse.io.tables import table as tables
from tests.exports import listed, read, readings_in
from tests.layouts import RandomExport

pytestmark = pytest.mark.filterwarnings("error::pydsse.PydsseWarning")
DAY = "2026-03-18"


@pytest.fixture
def written(tmp_path):
    def write(text, name="a.csv"):
        (tmp_path / name).write_text(text.replace("|", "\n").replace("DAY", DAY), "utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize("seeds", np.arange(10_000, 10_120).reshape(4, -1).tolist())
def test_random_layouts_come_back_exactly_or_are_refused(tmp_path, seeds):
    refused = 0
    for export in map(RandomExport, seeds):
        path = export.write(tmp_path)
        try:
            found, recording = readings_in(path, export.meters)
        except pydsse.InputError:
            refused += 1
            continue
        assert found.index.equals(export.truth.index), export.table
        np.testing.assert_allclose(found, 2 * export.truth, rtol=1e-9)
        keys = {k: v for k, v in recording.layouts[0].items() if k not in ("path", "format")}
        stated = LaidOut(path, Layout.read(keys, "run.json"), path.name)
        assert readings_in(stated, export.meters)[0].equals(found)
    assert refused < len(seeds) * 0.6  # about 3 in 10 have dates or flags that are ambiguous


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Time,A,Time,B|DAY 10:00,1,DAY 11:17,2|DAY 10:01,3,,", "A 10:00 1, A 10:01 3, B 11:17 2"),
        ("A,A time,B,B time|1,DAY 10:00,2,DAY 11:17", "A 10:00 1, B 11:17 2"),
        ("A,,B,|Time,Value,Time,Value|DAY 10:00,1,DAY 11:17,2", "A 10:00 1, B 11:17 2"),
        ("Home,When,kW|A,DAY 10:00,1|B,DAY 10:00,2", "A 10:00 1, B 10:00 2"),
        ("Datum;Uhrzeit;A|18.03.2026;10:00;0,5|18.03.2026;10:15;1", "A 10:00 0.5, A 10:15 1"),
        ("Päivä;A;B|18.3.2026 10.00;1;2", "A 10:00 1, B 10:00 2"),
        ("Date,Time,A|2026-03-17,24:00,1|DAY,00:30,2", "A 00:00 1, A 00:30 2"),
        ("Date,Hour,A|2026-03-17,24,1|DAY,1,2", "A 00:00 1, A 01:00 2"),
        ("Date,Time,Half,A|DAY,2:30,PM,1", "A 14:30 1"),
        ("TOA5,site,1,1,T|TIMESTAMP,A|TS,kW|,Avg|DAY 10:00,1", "A 10:00 1"),
        ("Date,Time,A|46099,10:00,1", "A 10:00 1"),
        ("Site,Date,12:00,24:00|A,46098,,1|A,46099,2,", "A 00:00 1, A 12:00 2"),
        ("ReadingDay,A|DAY,5", "A 00:00 5"),
        ("Time,ms,A|DAY 10:00:00,0,1|DAY 10:00:00,20,2", "A 10:00 1, A 10:00:00.02 2"),
        ("Tag,From date,From time,To date,time,Value|A,DAY,10:00,DAY,10:30,1", "A 10:30 1"),
        ("Date,Start,End,A|2026-03-17,23:30,00:00,1|DAY,00:00,00:29,2", "A 00:00 1, A 00:30 2"),
        ("Time,A|Wed Mar 18 14:05:00 CET 2026,1", "A 13:05Z 1"),
        ("Date,Time,Offset,A|DAY,14:05,+01:00,1", "A 13:05Z 1"),
        ("Tag,Time,Value,Questionable|A,DAY 10:00,1,False|A,DAY 10:01,5,True", "A 10:00 1"),
        ("Tag,Time,Value,Valid|A,DAY 10:00,1,1|A,DAY 10:01,5,0|A,DAY 10:02,5,0", "A 10:00 1"),
        ("Tag,Time,Value,Quality|A,DAY 10:00,1,0x00000000|A,DAY 10:01,5,0x80000000", "A 10:00 1"),
        ("Tag,Time,Value,Quality|A,DAY 10:00,1,valid=true|A,DAY 10:01,5,valid=false", "A 10:00 1"),
        ("Id,Tag,Time,Value,Max|1,A,DAY 10:00,1,1.5|2,A,DAY 10:01,2,2.7", "A 10:00 1, A 10:01 2"),
        (
            "Tag,Time,Value,Quality|A,DAY 10:00,1,OK (no error)|A,DAY 10:01,5,OK Unreliable",
            "A 10:00 1",
        ),
        ("Time,Status,A,Status,B|DAY 10:00,Bad,5,Good,2", "B 10:00 2"),
        ("Time,A,Flag A,B|DAY 10:00,5,Bad,2|DAY 10:01,1,Good,", "A 10:01 1, B 10:00 2"),
        ("Datum;Zeit;A|18. März 2026;10:00 Uhr;1", "A 10:00 1"),
        ("Date,Time,A|DAY,1899-12-30 10:00,1|DAY,1899-12-30 11:00,2", "A 10:00 1, A 11:00 2"),
        ("Date,Time,A|DAY 00:00:00.000,10:00,1|DAY 00:00:00.000,11:00,2", "A 10:00 1, A 11:00 2"),
        ("Date,Time,A|3/18/2026 12:00:00 AM,10:00,1", "A 10:00 1"),
        ("Date;Heure;A|DAY;10h30;1", "A 10:30 1"),
        ("Date,Time,A|DAY,10:00:00 50msec,1", "A 10:00:00.05 1"),
        ("t_stamp,A|1773828000000,1", "A 10:00Z 1"),
        ("From,To,When,A|DAY,2026-03-19,DAY 10:00,1|DAY,2026-03-19,DAY 10:01,", "A 10:00 1"),
        ("Startzeit;Endzeit;A|DAY 10:00;DAY 10:30;1", "A 10:30 1"),
        ("Start,Start TZ,Stop,Stop TZ,A|DAY 10:00,CET,DAY 11:30,CEST,1", "A 09:30Z 1"),
        ("Date,From - to,A|DAY,10:00 - 10:14,1", "A 10:15 1"),
        ("Site,Date,12:00,23:59|A,2026-03-17,,1|A,DAY,2,", "A 00:00 1, A 12:00 2"),
        ("Time,A (A),B (B)|DAY 10:00,1,2", "A 10:00 1"),
        ("Tag," + ",".join(f"DAY 0{n}:00" for n in range(4)) + "|A,1,,,2", "A 00:00 1, A 03:00 2"),
    ],
)
def test_common_layouts_need_no_help(written, text, expected):
    assert read(written(text), listed("A", "B")) == shown(expected)


def shown(expected):
    parts = (each.split() for each in expected.split(", "))
    return [(tag, pd.Timestamp(f"{DAY} {clock}"), float(value)) for tag, clock, value in parts]


def test_seconds_with_their_fractions_in_another_column(written):
    rows = [f"{1773828000 + n // 50},{n % 50 * 20_000},{n}" for n in range(40, 60)]
    found, _ = readings_in(written("|".join(["SOC,FRACSEC,A", *rows])), listed("A"))
    np.testing.assert_allclose(found["A"].index - 1773828000, np.arange(40, 60) / 50, atol=1e-6)


def answered(path, meters, key, number=0):
    """With the line that the question gives for that key."""
    with pytest.raises(pydsse.InputError, match=r"\[\[file\]\]") as asked:
        read(path, meters)
    lines = re.findall(rf"(?m)^  ({key} = .*)$", str(asked.value))
    return read(LaidOut(path, Layout.read(tomllib.loads(lines[number]), ""), path.name), meters)


CODES = "Tag,Time,Value,Quality|A,DAY 10:00,1,0|A,DAY 10:01,2,0|A,DAY 10:02,3,192"
TYPES = "Tag,Time,Value,Xy|A,DAY 10:00,1,w|A,DAY 10:01,2,w|A,DAY 10:02,3,k"
MIDNIGHT = "Date,Time,A|2026-03-17,23:00,Bad|2026-03-17,23:30,Bad|2026-03-17,00:00,3"
TWO_TIMES = "Tag,Read,Stored,Value|A,DAY 10:00,DAY 10:07,1|A,DAY 10:01,DAY 10:09,2"


@pytest.mark.parametrize(
    ("text", "key", "number", "expected"),
    [
        (CODES, "good", 0, "A 10:00 1, A 10:01 2"),
        (CODES, "good", 1, "A 10:02 3"),
        (TYPES, "good", 0, "A 10:00 1, A 10:01 2"),
        (
            "Time,A,Notes|DAY 10:00,1,|DAY 10:01,2,* estimated|DAY 10:02,3,",
            "good",
            0,
            "A 10:00 1, A 10:02 3",
        ),
        (
            "Time,A,Q7 quality|DAY 10:00,1,24|DAY 10:01,2,8|DAY 10:02,3,24",
            "good",
            0,
            "A 10:00 1, A 10:02 3",
        ),
        ("Time,A,Note|DAY 10:00,1,|DAY 10:01,2,This was estimated", "good", 0, "A 10:00 1"),
        ("Time,QC,A|DAY 10:00,1,1|DAY 10:01,4,2|DAY 10:02,1,3", "good", 0, "A 10:00 1, A 10:02 3"),
        ("Zeit;A|DAY 10:00;987|DAY 10:01;1.234", "decimal", 0, "A 10:00 987, A 10:01 1234"),
        ("Tag,Time,Value,Xy|A,DAY 10:00,1,AMI|B,DAY 10:00,2,Estimated", "good", 0, "A 10:00 1"),
        ("Date,Period,A|DAY,1,1|DAY,24,2", "elapsed_unit", 0, "A 00:30 1, A 12:00 2"),
        (MIDNIGHT, "midnight", 0, "A 00:00 3"),
        ("Time,A|2026031810,1|2026031811,2", "time_format", 0, "A 10:00 1, A 11:00 2"),
        ("Time,A|639094248000000000,1", "time_format", 0, "A 10:00 1"),
        ("Time,A|3856672800,1", "time_format", 0, "A 10:00 1"),
        ("Time,A|740059.5,1|740059.5208333333,2", "time_format", 0, "A 12:00 1, A 12:30 2"),
        ("Date,Time,A|DAY,094500,1|DAY,100000,2", "time", 0, "A 09:45 1, A 10:00 2"),
        ("Xy,A|1773828000000,1|1773828060000,2", "time", 0, "A 10:00Z 1, A 10:01Z 2"),
        (TYPES, "ignore", 0, "A 10:00 1, A 10:01 2, A 10:02 3"),
        ("Time,A,Xy|DAY 10:00,1,0|DAY 10:01,2,1|DAY 10:02,3,0", "good", 0, "A 10:00 1, A 10:02 3"),
        (TWO_TIMES, "time", 1, "A 10:07 1, A 10:09 2"),
        ("Time,A|26-03-17 23:59,1|26-03-18 00:00,2", "date_order", 1, None),
        ("Time,A|1970-01-01 00:00,1|DAY 10:00,2|DAY 10:01,3", "years", 0, "A 10:00 2, A 10:01 3"),
        ("Date,Time,A|2026-03-17,2400,1|DAY,15,2", "elapsed_unit", 0, "A 00:00 1, A 00:15 2"),
        ("Dato;Time;A|DAY;10.00;1|DAY;10.15;2", "time", 0, "A 10:00 1, A 10:15 2"),
        ("Date,Period,A|DAY,3,1|DAY,4,2", "elapsed_unit", 0, "A 01:30 1, A 02:00 2"),
        ("Time,A|46099.5,1|46099.503,2", "time_format", 1, "A 12:00 1, A 12:04:19.2 2"),
        ("Time,A,A|DAY 10:00,1,2", "ignore", 0, "A 10:00 1"),
    ],
)
def test_a_doubt_is_a_question_whose_line_settles_it(written, text, key, number, expected):
    found = answered(written(text), listed("A", "B"), key, number)
    assert found == (
        shown(expected)
        if expected
        else [("A", pd.Timestamp("2026-03-17 23:59"), 1), *shown("A 00:00 2")]
    )


def test_numbers_that_tell_repeated_times_apart_are_asked_about(written):
    rows = [f"DAY 10:0{n // 2},{7 + n % 2},{n + 0.5}" for n in range(4)]
    path = written("|".join(["Time,Xy,kW", *rows]))
    with pytest.raises(pydsse.InputError, match=r"'Xy' tells apart(.|\n)*meter = \[\"Xy\"\]"):
        pydsse.draft_meters(path)
    stated = LaidOut(path, Layout(meter=["xy"]), "a.csv")
    assert read(stated, listed("7")) == shown("7 10:00 0.5, 7 10:01 2.5")


def test_a_file_without_a_header_is_not_read_from_its_second_row(written):
    path = written("DAY 10:00,1|DAY 10:01,2")
    assert answered(path, listed("tag1"), "columns") == shown("tag1 10:00 1, tag1 10:01 2")


@pytest.mark.parametrize(("late", "words"), [("x,192", "'Quality' are"), ("y,0", "'Xy' changes")])
def test_what_shows_only_in_a_later_chunk_is_asked_about_too(written, monkeypatch, late, words):
    monkeypatch.setattr(tables, "_CHUNK_ROWS", 20)
    rows = [f"A,DAY 10:{n:02},1,{late if n == 50 else 'x,0'}" for n in range(60)]
    with pytest.raises(pydsse.InputError, match=words):
        read(written("|".join(["Tag,Time,Value,Xy,Quality", *rows])), listed("A"))


def test_times_of_day_that_go_back_in_the_header_are_refused(written):
    with pytest.raises(pydsse.InputError, match="go back at '23:30'"):
        read(written("Site,Date,0:00,23:45,23:30|A,DAY,1,2,3"), listed("A"))


def test_a_time_beyond_any_calendar_is_a_fault_of_its_row(written):
    path = written("Time,A|1601-01-01 00:00:00,1|DAY 10:00,2")
    with pytest.raises(pydsse.InputError, match=r"row 2: cannot read the time '1601.*years ="):
        read(path, listed("A"))
    assert read(LaidOut(path, Layout(years=(1990, 2100)), ""), listed("A")) == shown("A 10:00 2")


ENERGY = listed("A", unit="kWh", interval_s=1800)


def test_the_start_of_an_interval_is_moved_to_its_end(written):
    assert read(written("Tag,Interval start,kWh|A,DAY 10:00,1"), ENERGY) == shown("A 10:30 2")
    path = written("Time,A|DAY 10:00,1")
    assert read(path, ENERGY) == shown("A 10:00 2")
    assert read(path, ENERGY.assign(stamp="Start")) == shown("A 10:30 2")
    with pytest.raises(pydsse.InputError, match=r"row 2: the file has the end .* list's stamp"):
        read(written("Interval end,A|DAY 10:00,1"), ENERGY.assign(stamp="start"))
    with pytest.raises(pydsse.InputError, match=r"lasts 900 s, but .* interval_s is 1800"):
        read(written("From,To,A|DAY 10:00,DAY 10:15,1"), ENERGY)
    assert (
        "A has no interval_s"
        in readings_in(written("From,A|DAY 10:00,1"), listed("A"))[1].warnings[0]
    )


def test_a_days_energy_is_not_filed_a_day_early(written):
    path, daily = written("Date,A|2026-03-17,24"), ENERGY.assign(interval_s=86_400)
    assert answered(path, daily, "stamp") == shown("A 00:00 1")


@pytest.mark.parametrize(("day", "count"), [("2026-03-29", 46), ("2026-10-25", 50), (DAY, 48)])
def test_numbered_intervals_count_on_through_a_change_of_the_clocks(written, day, count):
    header = ",".join(["Meter,Date", *(f"HH{n}" for n in range(1, 51))])
    path = written(f"{header}|A,{day}" + ",1" * count)
    times = [time for _, time, _ in read(path, ENERGY, timezone="Europe/London")]
    assert times == list(
        pd.date_range(day, periods=count + 1, freq="30min", tz="Europe/London")[1:]
    )
    if count != 48:
        with pytest.raises(pydsse.InputError, match="clocks change on this day"):
            read(path, ENERGY)
        with pytest.raises(pydsse.InputError, match="do not fill this day"):
            read(written(f"{header}|A,{day}" + ",1" * 48), ENERGY, timezone="Europe/London")


@pytest.mark.parametrize(
    "text",
    [
        "Register,Meter,Time,Value|import,A,DAY 10:00,0.5|export,A,DAY 10:00,2",
        "Meter;Zeit;Bezug (kWh);Einspeisung (kWh)|A;DAY 10:00;0,5;2",
    ],
)
def test_import_and_export_are_two_tags_whose_difference_is_the_meter(written, text):
    assert len(pydsse.draft_meters(path := written(text))) == 2
    assert [value for _, _, value in read(path, ENERGY)] == [-3]


def test_tariffs_that_take_turns_add_up(written):
    path = written("Time,Day (kWh),Night (kWh)|DAY 22:00,0.5,|DAY 22:30,,0.3|DAY 23:00,,")
    meters = listed("Day", "Night", unit="kWh", interval_s=1800, part=True)
    assert [value for _, _, value in read(path, meters)] == [1, 0.6]


def test_a_net_register_is_not_reset_near_zero(written):
    def powers(counts, **own):
        rows = (f"DAY 1{n}:00,{count}" for n, count in enumerate(counts))
        found, recording = readings_in(
            written("|".join(["Time,A", *rows])), listed("A", unit="kWh", **own)
        )
        return found.round(9).tolist(), " ".join(recording.notes)

    assert powers([1, 1.5, 0.5, -0.5])[0] == [0.5, -1, -1]
    assert powers([1, 1.5, 0.5], net=True) == ([0.5, -1], "")
    assert "taken as a reset" in powers([1, 1.5, 0.5])[1]


def test_files_with_the_same_headings_are_different_meters_if_they_overlap(written):
    one, other = (written(f"time,V [Vrms],S [VA]|0,{v},9|1,{v},9", f"pmu{v}.csv") for v in (1, 2))
    draft = pydsse.draft_meters([one, other]).set_index("meter")["kind"]
    assert draft.to_dict() == {"pmu1.V": "vm", "pmu1.S [VA]": "", "pmu2.V": "vm", "pmu2.S [VA]": ""}
    later = written("time,V [Vrms]|2,1|3,1", "later.csv")
    assert pydsse.draft_meters([one, later])["meter"].tolist() == ["V", "S [VA]"]
    with pytest.raises(pydsse.InputError, match=r"list them as pmu1\.V, pmu2\.V"):
        read([one, other], listed("V", kind="vm", unit="V"))


def test_a_file_without_its_date_is_refused_beside_dated_ones(written):
    dated, clock = written("Time,A|DAY 10:00,1"), written("Time,B|10:05,2", "b.csv")
    with pytest.raises(pydsse.InputError, match=r"b\.csv lie decades before.*day = "):
        read([dated, clock], listed("A", "B"))
    stated = LaidOut(clock, Layout(day=date(2026, 3, 18)), "b.csv")
    assert read([dated, stated], listed("A", "B")) == shown("A 10:00 1, B 10:05 2")


def test_a_cells_own_type_and_format_win_over_settings_for_text(tmp_path):
    book = Workbook()
    for row in (
        ["Date", "Time", "A"],
        [datetime(2026, 3, 17), time(23, 30), 1.025],
        [datetime(2026, 3, 17), 1, "1.025"],
    ):
        book.active.append(row)
    book.active["B3"].number_format = "hh:mm"
    book.save(tmp_path / "a.xlsx")
    found = read(tmp_path / "a.xlsx", listed("A"), decimal="comma", date_order="mdy")
    assert found == [("A", pd.Timestamp("2026-03-17 23:30"), 1.025), *shown("A 00:00 1025")]
    book = Workbook()
    for row in (["meter", "kind", "bus", "accuracy_pct"], ["A", "vm", 1, 0.005]):
        book.active.append(row)
    book.active["D2"].number_format = "0.0%"
    book.save(tmp_path / "list.xlsx")
    recording = readings_in(tmp_path / "a.xlsx", tmp_path / "list.xlsx")[1]
    assert recording.sigma == pytest.approx([0.005 / 3])


@pytest.mark.parametrize("names", [("Real power", "Real energy"), ("G-1", "G-2"), ("a/P", "a/Q")])
def test_names_that_begin_like_a_good_flag_are_names(written, names):
    path = written("Xy,Time,Value|{},DAY 10:00,1|{},DAY 10:00,2".format(*names))
    assert tuple(pydsse.draft_meters(path)["meter"]) == names


@pytest.mark.parametrize(("heading", "good", "bad"), [("Quality", 192, 24), ("Status", 0, 32768)])
def test_the_flag_of_a_device_is_of_all_its_channels_and_no_others(written, heading, good, bad):
    rows = [f"DAY 10:0{n},1,2,{bad if n == 4 else good},3" for n in range(5)]
    path = written("|".join([f"Time,U1.P,U1.Q,U1 {heading},U2.P", *rows]))
    found = readings_in(path, listed("U1.P", "U1.Q", "U2.P"))[0]
    assert found.groupby(level=0).size().tolist() == [4, 4, 5]


def test_the_status_of_a_switch_is_no_flag_of_its_current(written):
    path = written("Time,CB1 current,CB1 status|DAY 10:00,5,1|DAY 10:01,6,1|DAY 10:02,0,0")
    assert pydsse.draft_meters(path)["meter"].tolist() == ["CB1 current", "CB1 status"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Date,Time,A|180326,10:00,1|180326,10:01,2", "'Date', with cells .* belong to the time"),
        ("Xy,A|18 maaliskuuta 10:00,1|18 maaliskuuta 10:01,2", "could belong to the time"),
        ("Time,A|" + "|".join(f"{(12 + n) % 24}:00,1" for n in range(24)), "cross midnight"),
        ("From,To,A|2026-10-25 02:45,2026-10-25 02:00,1", "ends before it starts"),
        ("Time,A|2026-12-03 10:00,1|13/03/2026 10:00,2", "swapped by a spreadsheet"),
        ("SOC,FRACSEC,A|1773828000,84386080,1|1773828001,83886080,2", "In what unit"),
    ],
)
def test_a_time_that_lacks_a_part_is_not_read(written, text, words):
    with pytest.raises(pydsse.InputError, match=words):
        read(written(text), listed("A"))


def test_hours_without_am_and_pm_are_asked_about(written):
    path = written("|".join(["Time,A", *(f"DAY {n % 12 + 1:02}:00,{n}" for n in range(24))]))
    assert [value for _, _, value in answered(path, listed("A"), "repeats")] == list(range(12))


@pytest.mark.parametrize("heading", ["starttime", "INTERVALSTARTDATETIME", "Startzeit"])
def test_a_start_is_known_within_a_longer_word(written, heading):
    assert read(written(f"{heading},A|DAY 10:00,1"), ENERGY) == shown("A 10:30 2")
    pairs = written(f"{heading},A,{heading},B|DAY 10:00,1,DAY 11:00,1")
    assert read(pairs, ENERGY) == shown("A 10:30 2")


@pytest.mark.parametrize("form", ["%H%M", "kWh %H:%M", "E_%H%M", "%H.%M"])
def test_times_of_day_in_headings_may_have_other_forms(written, form):
    ends = pd.date_range(DAY, periods=49, freq="30min")[1:]
    path = written(f"Site,Date,{','.join(ends.strftime(form))}|A,DAY" + ",1" * 48)
    assert read(path, ENERGY) == [("A", end, 2) for end in ends]
    tags = written(f"Time,{','.join(ends.strftime(form))}|DAY 10:00" + ",1" * 48)
    assert len(pydsse.draft_meters(tags)) == 48


def test_a_day_with_two_sets_of_values_is_asked_about(written):
    header = ",".join(f"In {n},Out {n}" for n in range(1, 25))
    found = answered(written(f"Site,Date,{header}|A,DAY" + ",1,2" * 24), listed("A"), "values", 1)
    assert [value for _, _, value in found] == [2] * 24


@pytest.mark.parametrize(("step", "direction"), [("30min", -1), ("1h", 1), ("1h", -1)])
def test_the_hour_that_repeats_is_told_by_each_meters_order(written, step, direction):
    times = pd.date_range("2026-10-25", periods=9, freq=step, tz="Europe/Berlin")
    rows = [f"{tag},{time:%F %R},{n}" for n, time in enumerate(times) for tag in "AB"]
    path = written("|".join(["Tag,Time,Value", *rows[::direction]]))
    found = read(path, listed("A", "B"), timezone="Europe/Berlin")
    assert found == [(tag, time, n) for tag in "AB" for n, time in enumerate(times)]


def test_numbered_hours_count_on_through_a_short_day(written):
    days = (("2026-03-29", 23), ("2026-03-30", 24))
    rows = (f"{day};{n + 1};1" for day, count in days for n in range(count))
    path = written("|".join(["Fecha;Hora;A", *rows]))
    times = [time for _, time, _ in read(path, listed("A"), timezone="Europe/Madrid")]
    assert times == list(pd.date_range("2026-03-29 01:00", periods=47, freq="h", tz="CET"))
    with pytest.raises(pydsse.InputError, match="clocks change on this day"):
        read(path, listed("A"))


def test_a_zone_that_the_file_names_is_held_against_the_given_one(written):
    with pytest.raises(pydsse.InputError, match=r"another time zone(.|\n)*timezone = .UTC."):
        read(written("All times are UTC|Time,A|DAY 10:00,1"), listed("A"), timezone="Asia/Tokyo")
    found = read(written("Time,A|DAY 10:00 CST,1"), listed("A"), timezone="America/Chicago")
    assert found == shown("A 16:00Z 1")
    assert "all year" in readings_in(written("Time (CET),A|DAY 10:00,1"), listed("A"))[1].notes[0]


def test_tariffs_in_a_column_of_registers_are_one_meter(written):
    rows = "M;Afname Dag;DAY 21:30;1|M;Injectie Dag;DAY 21:30;0,5|M;Afname Nacht;DAY 22:00;2"
    path = written(f"Meter;Register;Tijd;Volume|{rows}|M;Injectie Nacht;DAY 22:00;0")
    assert read(path, ENERGY.assign(meter="M")) == [
        (tag, *own[1:])
        for tag in ["M.afname + M.injectie"]
        for own in shown("M 21:30 1, M 22:00 4")
    ]
    counts = written("Meter,Register,Time,Value|M,In day,DAY 10:00,5|M,In night,DAY 10:00,7")
    assert pydsse.draft_meters(counts)["meter"].tolist() == ["M.In day", "M.In night"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Time,A|DAY 10:00,1.2 kW|DAY 10:01,980 W", "rows 2, 3: this value has a unit"),
        ("Meter,Time,kW|A,DAY 10:00,1|,DAY 10:01,1|,DAY 10:02,1", "Fill in each row's meter"),
    ],
)
def test_a_report_for_people_is_not_half_read(written, text, words):
    with pytest.raises(pydsse.InputError, match=words):
        read(written(text), listed("A"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Device,Messwert,Zeit,Mittel|A,Leistung,DAY 10:00,2", ["A", "", 2]),
        ("Type,Time,Value|Import (kW),DAY 10:00,2", ["Import (kW)", "kW", 2]),
        ("Time,Consumo_kWh|DAY 10:00,2", ["Consumo_kWh", "kWh", 2]),
        ("Time,Usage,Units,Notes|DAY 10:00,2,kWh,", ["Usage", "kWh", 2]),
        ("Time,P (mW)|DAY 10:00,2", ["P (mW)", "", 2]),
    ],
)
def test_a_draft_has_the_unit_wherever_it_stands(written, text, expected):
    draft = pydsse.draft_meters(written(text))
    assert draft[["meter", "unit", "typical_value"]].to_numpy().tolist() == [expected]


def test_an_interval_of_another_length_is_a_missed_report(written):
    rows = "DAY 10:00,DAY 10:30,1|DAY 10:30,DAY 10:35,1|DAY 10:35,DAY 11:05,2"
    found, recording = readings_in(written(f"From,To,A|{rows}"), ENERGY)
    assert found.round(9).tolist() == [2, 4]
    assert "1 × an interval whose length" in recording.notes[0]


def test_an_interval_may_end_as_the_clocks_go_forward(written):
    path = written("Datum;von;bis;A|29.03.2026;01:30;02:00;1|29.03.2026;03:00;03:30;2")
    times = [str(time)[11:16] for _, time, _ in read(path, ENERGY, timezone="Europe/Berlin")]
    assert times == ["01:00", "01:30"]


def test_a_column_of_values_that_time_of_leaves_out_is_asked_about(written):
    stated = Layout(time_of={"A": "Time"}, values=["A", "B"])
    with pytest.raises(pydsse.InputError, match="'B' has none"):
        read(LaidOut(written("Time,A,B|DAY 10:00,1,2"), stated, "a.csv"), listed("A", "B"))


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_a_frames_dates_of_any_resolution_join_its_times_of_day(unit):
    frame = pd.DataFrame({"date": np.array([DAY] * 2, f"M8[{unit}]"), "time": ["10:00", "11:00"]})
    assert read(frame.assign(A=[1, 2]), listed("A")) == shown("A 10:00 1, A 11:00 2")


@pytest.mark.parametrize(
    "text",
    [
        "Start date,Period,A|DAY,1,1|DAY,48,2",
        "Date,Period,A|DAY,0,1|DAY,47,2",
        f"Site,Start date,{','.join(map(str, range(1, 49)))}|A,DAY 00:00:00.000,1{',' * 47}2",
    ],
)
def test_numbered_intervals_fill_their_own_day(written, text):
    times = [str(time) for _, time, _ in read(written(text), ENERGY)]
    assert times == [f"{DAY} 00:30:00", "2026-03-19 00:00:00"]


def test_a_column_that_tells_rows_of_one_day_apart_is_named(written):
    path = written("Site,Ch,Date,12:00,24:00|A,7,DAY,1,2|A,2,DAY,3,4")
    assert [value for _, _, value in answered(path, listed("A", "A.2"), "meter")] == [3, 4]


def test_energy_that_is_received_is_no_time_of_arrival(written):
    path = written("Meter,Time,Delivered,Received|A,DAY 10:00,0.5,2")
    assert [value for _, _, value in read(path, ENERGY)] == [-3]
