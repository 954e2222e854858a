"""Archives, NEM12 and Green Button, their limits, and the formats that are refused by name."""

import bz2
import gzip
import io
import lzma
import re
import zipfile

import pandas as pd
import pytest

import pydsse
from pydsse.io.layouts.layout import LaidOut, Layout
from pydsse.io.tables import archives
from tests.exports import listed, read, readings_in

TABLE = b"Time,A\n2026-03-18 10:00,1\n"
EXPECTED = [("A", pd.Timestamp("2026-03-18 10:00"), 1)]


def zipped(**members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name.replace("_", "."), member)
    return content.getvalue()


@pytest.fixture
def saved(tmp_path):
    def save(content, name="export.bin"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "content",
    [
        *(module.compress(TABLE) for module in (gzip, bz2, lzma)),
        zipped(a_csv=TABLE, README_txt=b"Our export", _DS=b"x"),
        bz2.compress(TABLE, 1),
        zipped(a_csv_gz=gzip.compress(TABLE)),
        zipped(a_parquet=pd.read_csv(io.BytesIO(TABLE)).to_parquet()),
    ],
    ids=lambda content: content[:2].hex(),
)
def test_an_archive_is_read_by_its_content(saved, content):
    assert read(saved(content), listed("A")) == EXPECTED


def test_the_members_of_an_archive_are_files_of_their_own(saved):
    path = saved(zipped(one_csv=TABLE, two_csv=TABLE.replace(b",1", b",2"), z_txt=b"a,b\nc,d\n"))
    with pytest.raises(pydsse.InputError, match=r"z\.txt"):
        pydsse.draft_meters(path)
    stated = LaidOut(path, Layout(member="*.csv"), path.name)
    assert pydsse.draft_meters(stated)["meter"].tolist() == ["one.A", "two.A"]
    assert [value for _, _, value in read(stated, listed("one.A", "two.A"))] == [1, 2]


BOMB = TABLE + b"\n" * 3_000_000


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (gzip.compress(BOMB), "unpacks to more than"),
        (zipped(a_csv=BOMB), "unpacks to more than"),
        (zipped(**{"[Content_Types]": b"", "mimetype": BOMB}), "unpacks to more than"),
        (zipped(a_zip=zipped(b_zip=zipped(c_csv=TABLE))), "nests archives more than 2 deep"),
        (gzip.compress(TABLE)[:-9], "damaged, cut short"),
        (zipped(a_csv=TABLE)[:-9], "damaged, cut short"),
        (zipped(a_pdf=b"%PDF"), r"holds no table, but a\.pdf"),
        (b"Bay 1,Relay,1999\n6,4A,2D\n1,IA,A,,A,0.1,0,0,-32767,32767,1,1,P\n", "a COMTRADE record"),
        (b"100,NEM13,202603200100,A,B\n", "a NEM13 file"),
        (b"UNA:+.? 'UNB+UNOC:3", "EDIFACT"),
        (b"<?xml version='1.0'?><a/>", "XML or HTML, and not Green Button"),
        (b'[{"time": 0}]', "is JSON"),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_what_cannot_be_read_is_refused_by_name(saved, monkeypatch, content, words):
    monkeypatch.setattr(archives, "_ALWAYS_BYTES", 1_000)
    with pytest.raises(pydsse.InputError, match=rf"export\.zip.*{words}"):
        pydsse.draft_meters(saved(content, "export.zip"))


def test_the_data_of_a_comtrade_record_is_no_table(saved):
    saved("", "fault.cfg")
    with pytest.raises(pydsse.InputError, match="a COMTRADE record"):
        pydsse.draft_meters(saved("1,0,5,7\n2,250,6,8\n", "fault.dat"))


def nem12(*days):
    head = "100,NEM12,202603200100,MDP,RETAILER\n200,6001234567,E1B1,1,E1,N1,77,KWH,30,\n"
    return head + "".join(f"{day}\n" for day in days) + "900\n"


VALUES = ",".join(str(n / 8) for n in range(48))
NMI = listed("6001234567.E1", unit="kWh", interval_s=1800)


def test_nem12_with_substituted_intervals_and_in_the_markets_time(saved):
    events = "400,1,2,A,,\n400,3,47,S53,9,\n400,48,48,A,,"
    path = saved(nem12(f"300,20260118,{VALUES},V,,,20260119000000,", events))
    times = pd.to_datetime(["2026-01-18 00:30", "2026-01-18 01:00", "2026-01-19 00:00"])
    found, recording = readings_in(path, NMI)
    assert found.droplevel(0).round(9).to_dict() == dict(zip(times, [0, 0.25, 11.75], strict=True))
    assert "45 × quality 'substituted'" in " ".join(recording.notes)
    assert read(path, NMI, timezone="Australia/Sydney")[0][1] == pd.Timestamp("2026-01-17 14:30Z")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (nem12(f"300,20260118,{VALUES[2:]},1,A,,,,"), "row 3: this day does not fit"),
        (nem12(f"300,20260118,{VALUES[4:]},A,,,,"), "row 3: this day does not fit"),
        (nem12(f"300,20260118,{VALUES},A,,,,")[:-4], "may be cut short"),
    ],
)
def test_a_faulty_day_of_nem12_is_not_passed_over(saved, text, words):
    with pytest.raises(pydsse.InputError, match=words):
        read(saved(text), NMI)


def entry(own, content, *related):
    links = [
        ("self", own),
        ("up", own.rpartition("/")[0]),
        *(("related", each) for each in related),
    ]
    tags = "".join(f'<link rel="{rel}" href="https://utility.example/{to}"/>' for rel, to in links)
    name = content.partition(">")[0]
    return f'<entry>{tags}<content><{name} xmlns="http://naesb.org/espi">{content.partition(">")[2]}</{name}></content></entry>'


def green_button():
    entries = [entry("UsagePoint/7", "UsagePoint>", "UsagePoint/7/MeterReading")]
    for number, (direction, power, value) in enumerate([(1, 3, 2), (19, 0, 500)]):
        own = f"UsagePoint/7/MeterReading/{number}"
        about = f"<flowDirection>{direction}</flowDirection><uom>72</uom>"
        about += f"<powerOfTenMultiplier>{power}</powerOfTenMultiplier>"
        readings = "".join(
            f"<IntervalReading><ReadingQuality><quality>{quality}</quality></ReadingQuality>"
            f"<timePeriod><duration>900</duration><start>{start}</start></timePeriod>"
            f"<value>{value}</value></IntervalReading>"
            for start, quality in ((1773828000, 19), (1773828900, 8))
        )
        entries += [
            entry(f"{own}/IntervalBlock/1", f"IntervalBlock>{readings}"),
            entry(own, "MeterReading>", f"{own}/IntervalBlock", f"ReadingType/{number}"),
            entry(f"ReadingType/{number}", f"ReadingType>{about}"),
        ]
    return f'<feed xmlns="http://www.w3.org/2005/Atom">{"".join(entries)}</feed>'


def test_green_button_with_import_export_and_an_estimate(saved):
    path = saved(green_button())
    draft = pydsse.draft_meters(path)[["meter", "unit", "interval_s", "typical_value"]]
    assert draft.to_numpy().tolist() == [
        ["7.import", "Wh", 900, 2000],
        ["7.export", "Wh", 900, 500],
    ]
    found = read(path, listed("7", unit="Wh", interval_s=900))
    assert [each[1:] for each in found] == [(pd.Timestamp("2026-03-18 10:15Z"), 6)]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: '<!DOCTYPE feed [<!ENTITY a SYSTEM "other.txt">]>' + text, "has a DOCTYPE"),
        (lambda text: text.replace("</feed>", "<a>" * 40), "nests more than 30 deep"),
        (lambda text: text[:-20], "as XML"),
        (lambda text: text.replace("ReadingType/0", "ReadingType/9", 1), "unit is unknown"),
    ],
)
def test_faulty_xml_is_refused(saved, change, words):
    with pytest.raises(pydsse.InputError, match=words):
        pydsse.draft_meters(saved(change(green_button())))


def test_nem12_keeps_its_decimal_point_whatever_other_files_have(saved):
    path = saved(nem12("300,20260118" + ",1.250" * 48 + ",A"))
    assert {value for _, _, value in read(path, NMI, decimal="comma")} == {2.5}


def test_files_of_one_name_go_by_their_folders_or_archives(saved):
    other = TABLE.replace(b",1", b",2")
    inside = saved(zipped(**{"one/data_csv": TABLE, "two/data_csv": other}))
    apart = [saved(zipped(data_csv=own), f"{n}.zip") for n, own in (("one", TABLE), ("two", other))]
    for source in (inside, apart):
        assert pydsse.draft_meters(source)["meter"].tolist() == ["one.A", "two.A"]
        assert [value for _, _, value in read(source, listed("one.A", "two.A"))] == [1, 2]
        with pytest.raises(pydsse.InputError, match=r"list them as one\.A, two\.A"):
            read(source, listed("A"))


def test_green_button_channels_that_differ_only_in_their_type(saved):
    text = green_button().replace("<flowDirection>19<", "<phase>64</phase><flowDirection>1<")
    assert pydsse.draft_meters(saved(text))["meter"].tolist() == ["7.import", "7.phase64.import"]


def test_green_button_readings_without_their_own_times_or_quality(saved):
    text = re.sub("<(timePeriod|ReadingQuality)>.*?</\\1>", "", green_button())
    text = text.replace("<uom>", "<intervalLength>900</intervalLength><uom>")
    text = text.replace(
        "<IntervalReading>", "<interval><start>1773828000</start></interval><IntervalReading>"
    ).replace("<flowDirection>19<", "<defaultQuality>8</defaultQuality><flowDirection>19<")
    found = read(saved(text), listed("7.import", "7.export", unit="Wh", interval_s=900))
    assert found == [("7.import", pd.Timestamp(f"2026-03-18 10:{m}Z"), 8) for m in (15, 30)]
