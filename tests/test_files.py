"""Readings as people save them give the clean file's answer, or a message that says why not."""

import re

import numpy as np
import pandas as pd
import pytest

import pydsse
from pydsse.io.readings.recording import read_readings
from pydsse.io.tables import table as tables
from pydsse.io.tables.dialect import Dialect
from tests.helpers import EXAMPLES, mpc, rows

CLEAN = """time,kind,bus,to_bus,value,sigma,unit,meter
2026-03-18 14:00:00,vm,1,,1.002,0.003,pu,Süd
2026-03-18 14:00:00,p_flow,1,2,3917.5,13.5,kW,Süd
2026-03-18 14:00:01.5,q_inj,3,,-40.25,0.13,kvar,
2026-03-19 00:00:02,p_flow,1,2,3921.25,13.5,kW,Süd
"""


def european(text):
    return re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";"))


def dated(form):
    return lambda text: re.sub(r"(\d{4})-(\d\d)-(\d\d)", form, text)


def lines(change):
    return lambda text: "\n".join(change(text.splitlines())) + "\n"


SAVED_AS = {
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-be"),
    "windows": lambda t: t.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda t: t.replace("\n", "\r"),
    "semicolons": european,
    "sep line": lambda t: "sep=;\n" + european(t),
    "thousands": lambda t: european(t).replace("3917,5", "3.917,5").replace("3921,", "3 921,"),
    "quoted thousands": lambda t: t.replace("3917.5", '"3,917.5"'),
    "case and spaces": lambda t: (
        t.replace("to_bus", " To Bus").replace("p_flow", " P Flow ").replace("kind", "KIND")
    ),
    "title": lambda t: "Feeder 7, export\n\n" + t,
    "blank rows": lines(lambda ls: [ls[0], "", ls[1], ",,,,,,,", *ls[2:], "  "]),
    "repeated header": lines(lambda ls: [*ls[:3], ls[0], *ls[3:]]),
    "extra columns": lines(lambda ls: [f"{n or 'id'},{line},x," for n, line in enumerate(ls)]),
    "overlapping exports": lines(lambda ls: [*ls, *ls[1:3]]),
    "unsorted": lines(lambda ls: [ls[0], *ls[:0:-1]]),
    "float buses": lambda t: t.replace(",1,2,", ",1.0,2.0,"),
    "minus sign": lambda t: t.replace("-40", "−40"),
    "negative in brackets": lambda t: re.sub(r"-(40[\d.]*)", r"(\1)", t),
    "trailing minus": lambda t: re.sub(r"-(40[\d.]*)", r"\1-", t),
    "day first": dated(r"\3/\2/\1"),
    "month first": dated(r"\2/\3/\1"),
    "dotted": dated(r"\3.\2.26"),
    "month name": dated(r"\3 Mar \1"),
    "twelve hours": lambda t: t.replace("14:00:00", "2:00:00 PM").replace(
        "14:00:01.5", "2:00:01.5 PM"
    ),
    "date column": lambda t: t.replace("time,", "date,time,").replace(" ", ","),
    "units": lambda t: t.replace("1.002,0.003,pu", "12685.32,37.98,V").replace(
        "3917.5,13.5,kW", "0.39175,0.00135,p.u."
    ),
}


def read(feeder, tmp_path, content, **dialect):
    path = tmp_path / "readings.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_readings(path, feeder, Dialect(**dialect))


def assert_clean(recording, feeder):
    reports = recording.reports[np.lexsort((recording.reports.meter, recording.reports.sampled))]
    assert recording.meters.labels(feeder) == ["vm 1", "p_flow 1→2", "q_inj 3"]
    assert recording.meters.name.tolist() == ["Süd", "Süd", ""]
    assert reports.meter.tolist() == [0, 1, 2, 1]
    assert reports.sampled.tolist() == [0, 0, 1.5, 36_002]
    np.testing.assert_allclose(reports.value, [1.002, 0.39175, -0.004025, 0.392125], rtol=1e-12)
    np.testing.assert_allclose(reports.sigma, [0.003, 0.00135, 0.000013, 0.00135], rtol=1e-12)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("how", SAVED_AS)
def test_saved_as(feeder, tmp_path, how):
    recording = read(feeder, tmp_path, SAVED_AS[how](CLEAN))
    assert_clean(recording, feeder)
    assert recording.clock.origin == pd.Timestamp("2026-03-18 14:00")


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "frame"])
def test_other_formats_and_chunks(feeder, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(tables, "_CHUNK_ROWS", 3)
    (tmp_path / "a.csv").write_text(CLEAN, "utf-8")
    table, path = pd.read_csv(tmp_path / "a.csv"), tmp_path / f"a.{suffix}"
    table["time"] = pd.to_datetime(table["time"], format="ISO8601")
    if suffix == "parquet":
        table.to_parquet(path)
    elif suffix == "xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"about": ["an export"]}).to_excel(book, sheet_name="cover")
            table.to_excel(book, startrow=2, index=False)
    source = table.set_index("time").convert_dtypes() if suffix == "frame" else path
    recording = read_readings(source, feeder, Dialect())
    assert_clean(recording, feeder)
    assert recording.clock.origin == pd.Timestamp("2026-03-18 14:00")
    chunks = tables.Table(source, tables.TableForm("readings", ("kind", "bus"), (), {})).chunks()
    assert [len(chunk.rows) for chunk in chunks] == [3, 1]


@pytest.mark.filterwarnings("error")
def test_time_zones(feeder, tmp_path):
    mixed = CLEAN.replace("14:00:00", "13:00:00Z").replace("14:00:01.5", "14:00:01.5 CET")
    with pytest.raises(pydsse.InputError, match=r"row 5: this time has no zone.*--timezone"):
        read(feeder, tmp_path, mixed)
    recording = read(feeder, tmp_path, mixed, timezone="Europe/Berlin")
    assert_clean(recording, feeder)
    assert recording.clock.origin == pd.Timestamp("2026-03-18 13:00Z")
    with pytest.raises(pydsse.InputError, match="row 5: this local time is skipped or repeated"):
        read(feeder, tmp_path, CLEAN.replace("03-19 00", "10-25 02"), timezone="Europe/Berlin")


def test_ambiguity_is_refused_until_a_flag_settles_it(feeder, tmp_path):
    text = CLEAN.replace("2026-03-18", "03/04/2026").replace("2026-03-19", "04/04/2026")
    with pytest.raises(pydsse.InputError, match="--date-order"):
        read(feeder, tmp_path, text)
    assert_clean(read(feeder, tmp_path, text, date_order="dmy"), feeder)
    for order, day in (("dmy", "2026-04-03"), ("mdy", "2026-03-04")):
        origin = read(feeder, tmp_path, text, date_order=order).clock.origin
        assert origin == pd.Timestamp(f"{day} 14:00")
    text = "kind;bus;value;sigma;unit\np_inj;2;-1,250;5;kW\n"
    with pytest.raises(pydsse.InputError, match=r"row 2: value '-1,250'.*--decimal"):
        read(feeder, tmp_path, text)
    for mark, kw in (("comma", -1.25), ("point", -1250)):
        assert read(feeder, tmp_path, text, decimal=mark).reports.value[0] == pytest.approx(
            kw / 1e4
        )


def test_currents_and_angles_in_their_units(feeder):
    columns = ("kind", "bus", "to_bus", "value", "sigma", "unit")
    base_ka = 10 / (np.sqrt(3) * 12.66)
    given = [
        ("i_mag", 1, 2, 0.5 * s, 1, u) for s, u in ((base_ka, ""), (1e3 * base_ka, "A"), (1, "pu"))
    ]
    given += [("va", 2, None, 0.5, 1, "rad"), ("va", 2, None, np.degrees(0.5), 1, "")]
    recording = read_readings(rows(*given, columns=columns), feeder, Dialect())
    assert len(recording.meters) == 5
    np.testing.assert_allclose(recording.reports.value, 0.5)
    sigmas = [1 / base_ka, 1e-3 / base_ka, 1, 1, np.radians(1)]
    np.testing.assert_allclose(np.sort(recording.reports.sigma), np.sort(sigmas))


def test_two_meters_on_one_quantity_are_averaged_by_their_weights():
    others = ("p_inj", 2, None, -0.1, 0.01), ("q_inj", 2, None, 0, 0.01)
    readings = rows(("vm", 1, None, 1.0, 0.01), ("vm", 1, None, 1.01, 0.02), *others)
    state = pydsse.estimate(mpc([0, 0.1], [(1, 2, 0.01, 0.02)]), readings).states.iloc[0]
    assert state["vm_pu"] == pytest.approx(1.002) and state["vm_sigma_pu"] == pytest.approx(
        0.02 / 5**0.5
    )


def test_every_fault_is_named_at_once_with_its_rows(feeder, tmp_path):
    faults = {
        "vm,99,,1,0.01,": "unknown bus 99",
        "status,21,8,3,,": "a status is 1 for closed or 0 for open",
        "p_flow,1,3,1,0.01,": "no branch joins bus 1 to bus 3",
        "p_flow,1,,1,0.01,": "a flow needs its to_bus",
        "vm,1,,1,0,": "sigma must be above 0",
        "vm,1,,1,,": "sigma is empty",
        "pinj_,2.5,,1,1,": "bus 2.5 is not a whole number",
        "p_flwo,1,2,1,1,": "unknown kind 'p_flwo'. Did you mean 'p_flow'",
        "p_inj,2,,1,1,kvar": "unit 'kvar' does not fit p_inj",
        "p_inj,2,,abc,1,": "value 'abc' is not a finite number",
        "p_inj,2,,inf,1,": "value 'inf' is not a finite number",
        "vm,2,,-1,1,": "a magnitude cannot be negative",
        "vm,2,,1,1,,7": "more cells than the header",
    }
    with pytest.raises(pydsse.InputError) as error:
        read(feeder, tmp_path, "\n".join(["kind,bus,to_bus,value,sigma,unit", *faults]))
    for row, cause in enumerate(faults.values(), 2):
        assert f"row {row}: {cause}" in str(error.value)


def test_parallel_branches():
    case = mpc([0, 0.3], [(1, 2, 0, 0.01), (2, 1, 0, 0.02)])
    readings = rows(
        ("vm", 1, None, 1, 0.01), ("p_flow", 1, 2, 0.1, 0.01), ("q_flow", 1, 2, 0, 0.01)
    )
    with pytest.raises(pydsse.InputError, match="rows 1, 2: parallel branches 1, 2"):
        pydsse.estimate(case, readings)
    flows = pydsse.estimate(case, readings.assign(branch=[None, 2, 2])).flows
    assert flows["p_mw"].tolist() == pytest.approx([0.2, -0.1])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"kind,bus,value,sigma\n", "no rows below the header"),
        (b"kind,bus,value\nvm,1,1\n", "No column sigma"),
        (b"kind,bus,value,sigma,Value\nvm,1,1,1,1\n", "two columns named value"),
        (b"kind,bus,value,sigma\nvm,1,,1\n", "Every value"),
        (b"time,kind,bus,value,sigma\nsoon,vm,1,1,1\n", "cannot read the time 'soon'"),
        (b"time,kind,bus,value,sigma\n1773842400000,vm,1,1,1\n5,vm,1,1,1", "give all as seconds"),
        (b"time,kind,bus,value,sigma\n23:59:58,vm,1,1,1\n00:00:02,vm,1,1,1\n", "cross midnight"),
        (
            b"date,time,kind,bus,value,sigma\n2026-03-04,2345,vm,1,1,1\n2026-03-05,15,vm,1,1,1",
            "several days",
        ),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\xff\xfe", "not a text file"),
        (b"PK\x03\x04 broken", "as .xlsx"),
        (b"PAR1 broken", "as Parquet"),
    ],
)
def test_unusable_files(feeder, tmp_path, content, cause):
    with pytest.raises(pydsse.InputError, match=cause):
        read(feeder, tmp_path, content)


def test_a_file_past_the_limit_is_refused_unread(feeder, tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(tables.MOST_BYTES + 1)
    with pytest.raises(pydsse.InputError, match="the limit is 8,000 MB"):
        read_readings(tmp_path / "big.csv", feeder, Dialect())


@pytest.mark.parametrize(
    ("change", "warning"), [({"unit": ""}, "kW or W given as MW"), ({}, "sign looks wrong")]
)
def test_values_that_look_like_a_mistake(change, warning):
    table = pd.read_csv(EXAMPLES / "snapshot.csv").assign(**change)
    if not change:
        table.loc[table["kind"].str.endswith("inj"), "value"] *= -1
    with pytest.warns(pydsse.PydsseWarning) as caught:
        pydsse.estimate("case33bw", table)
    assert warning in str(caught[0].message)


@pytest.mark.parametrize(
    ("reading", "warning"),
    [
        (("i_mag", 1, 2, 210, 2), "A given as kA"),
        (("vm", 2, None, 0.575, 0.002), "line to neutral"),
    ],
)
def test_a_reading_that_looks_like_another_unit(reading, warning):
    table = pd.concat(
        [pd.read_csv(EXAMPLES / "snapshot.csv"), rows(reading).astype({"to_bus": float})]
    )
    with pytest.warns(pydsse.PydsseWarning) as caught:
        pydsse.estimate("case33bw", table)
    assert warning in str(caught[0].message)


def test_arguments_of_the_wrong_type():
    with pytest.raises(pydsse.InputError, match="not a dict"):
        pydsse.estimate("case33bw", {"a.csv": "b.csv"})
    with pytest.raises(pydsse.InputError, match="not a NoneType"):
        pydsse.estimate(None, "a.csv")
