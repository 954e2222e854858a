"""C37.118.2: our frames as `tshark` reads them, and streams that are cut, damaged or random."""

import re
import struct
import subprocess

import numpy as np
import pytest

from pydsse.live.c37118.configuration import (
    AnalogChannel,
    Configuration,
    NumberFormat,
    PhasorChannel,
    Station,
)
from pydsse.live.c37118.data import CLOCK_LOST, CONFIGURATION_CHANGE, DataFormat
from pydsse.live.c37118.frames import LONGEST, Frame, FrameType, Order, Splitter, command
from pydsse.live.health import Health
from pydsse.live.replay.cast import FORMATS
from pydsse.live.sources import pmus
from pydsse.live.sources.pmus import PmuLink
from tests.live import CONFIGURATION, STATION, VALUES, configuration_frame, data_frame, program

NOW = 1_773_828_000


def dissected(tmp_path, *frames):
    """tshark's account of these frames, as TCP segments from the protocol's port."""
    packets, sequence = [], 1
    for frame in frames:
        tcp = struct.pack(">HHIIHHHH", 4712, 5000, sequence, 1, 0x5018, 0xFFFF, 0, 0) + frame
        ip = struct.pack(">BBHIBBH", 0x45, 0, 20 + len(tcp), 0, 64, 6, 0) + bytes(
            [127, 0, 0, 1] * 2
        )
        packets.append(struct.pack("<4I", NOW, 0, *[len(ip + tcp)] * 2) + ip + tcp)
        sequence += len(frame)
    head = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, LONGEST, 101)
    (path := tmp_path / "frames.pcap").write_bytes(head + b"".join(packets))
    arguments = [program("tshark"), "-n", "-r", path, "-O", "synphasor"]
    return subprocess.run(arguments, capture_output=True, text=True, check=True).stdout


def phasors_in(text):
    return np.array(re.findall(r'Phasor #\d+: "[^"]*", *([\d.]+)[VA] ∠ *(-?[\d.]+)°', text), float)


def link():
    """With what it has decoded, and the orders that it has sent."""
    heard, orders, health = [], [], Health("pmu")
    own = PmuLink(
        7, health, lambda _, frame: heard.append(frame), lambda sent: orders.append(sent[-3])
    )
    return own, heard, orders, health


@pytest.mark.parametrize("name", FORMATS)
def test_tshark_reads_our_frames_as_we_do(tmp_path, name):
    phasors = PhasorChannel("V", False, 0.3), PhasorChannel("I", True, 0.01)
    own = Station(
        "A", 1, FORMATS[name] | NumberFormat.FLOAT_ANALOGS, phasors, (AnalogChannel("P"),)
    )
    both = Configuration(1_000_000, (own, own._replace(name="B", idcode=2)), 60)
    values = [7_300.2, -3.5, 212.34, 151.2, -1.25, 7_280.1, -120.0, 5.67, -179.9, 2.5]
    frames = configuration_frame(both), data_frame(NOW + 0.25, values, configuration=both)
    text = dissected(tmp_path, command(7, Order.SEND_CONFIGURATION_2, NOW), *frames)
    assert text.count("[correct]") >= 3 and "incorrect" not in text and "Malformed" not in text
    assert "send CFG-2" in text and "Mar 18, 2026 10:00:00" in text and ": 250000" in text
    client, heard, *_ = link()
    client.feed(b"".join(frames))
    ours = np.reshape(heard[0].values, (2, 5))
    np.testing.assert_allclose(ours[:, :4].reshape(-1, 2), phasors_in(text), atol=0.002)
    assert re.findall(r'Analog value #1: "P *", (\S+)', text) == ["-1.250", "2.500"]
    np.testing.assert_allclose(
        heard[0].values, values, rtol=2e-5, atol=0.1 if "integer" in name else 0
    )


def test_a_third_configuration_is_read_as_tshark_does_also_in_parts(tmp_path):
    names = b"".join(
        bytes([len(name)]) + name for name in (b"VA", b"Line current", b"open", *[b""] * 15)
    )
    scales = struct.pack(">HBBff", 0, 4, 0, 0.5, 0) + struct.pack(">HBBff", 0, 12, 0, 0.01, 0)
    body = struct.pack(">IH", 1_000_000, 1) + b"\x05Mill1" + struct.pack(">H16x4H", 7, 1, 2, 0, 1)
    body += names + scales + struct.pack(">HHfffciiHHh", 0, 1, 0, 0, 0, b"M", 0, 0, 1, 0, 50)
    numbers = struct.pack(">HHhHhhhH", 0, 14_000, 5_236, 20_000, -2_618, 0, 0, 1)
    data = Frame(FrameType.DATA, 7, NOW, 0, numbers).as_bytes()

    def part(number, content):
        return Frame(FrameType.CONFIGURATION_3, 7, NOW, 0, number.to_bytes(2) + content).as_bytes()

    client, heard, *_ = link()
    client.feed(part(1, body[:30]) + part(2, body[30:50]) + part(0xFFFF, body[50:]) + data)
    assert [own.tag for own in client.format.channels][2:] == [
        *("Mill1.Line current.mag", "Mill1.Line current.ang", "Mill1.open")
    ]
    assert heard[0].values == pytest.approx([7_000, 30, 200, -15, 1], abs=1e-3)
    theirs = phasors_in(dissected(tmp_path, part(0, body), data))
    assert theirs.ravel() == pytest.approx(heard[0].values[:4], abs=2e-3)


@pytest.mark.parametrize(
    ("status", "time_quality", "expected"),
    [
        (0, 0, [0, 0, 0, 0]),
        (0x8000, 0, [1, 1, 1, 1]),
        (CLOCK_LOST, 0, [0, 1, 0, 0]),
        (4 << 6, 0, [0, 1, 0, 0]),
        (0, 0x14, [0, 0, 0, 0]),
        (0, 7, [0, 1, 0, 0]),
        (0, 15, [1, 1, 1, 1]),
    ],
)
def test_the_status_and_the_clock_rule_values_out(status, time_quality, expected):
    client, heard, *_ = link()
    client.feed(
        configuration_frame() + data_frame(NOW + 0.02, status=status, time_quality=time_quality)
    )
    assert (heard[0].is_flagged, heard[0].time_us) == (expected, NOW * 10**6 + 20_000)


def test_a_changed_configuration_is_fetched_and_costs_no_frame():
    client, heard, orders, health = link()
    swapped = CONFIGURATION._replace(stations=(STATION._replace(analogs=STATION.analogs[::-1]),))
    client.feed(
        configuration_frame() + data_frame(NOW) + data_frame(NOW + 1, status=CONFIGURATION_CHANGE)
    )
    assert len(heard) == 1 and orders == [5, 2, 5]
    client.feed(configuration_frame(swapped))
    assert len(heard) == 2 and client.format.channels[2].tag == "SUB.Q"
    shorter = CONFIGURATION._replace(stations=(STATION._replace(analogs=()),))
    client.feed(
        data_frame(NOW + 2, VALUES[:2], configuration=shorter) + configuration_frame(shorter)
    )
    assert len(heard[2].values) == 2 and not health.as_dict()["messages"]["damaged"]


@pytest.mark.parametrize("seed", range(10))
def test_a_stream_that_is_cut_anywhere_loses_only_its_damaged_frames(seed):
    random, (client, heard, _, health) = np.random.default_rng(seed), link()
    frames, spoilt = [bytearray(data_frame(NOW + n)) for n in range(60)], range(3, 55, 6)
    for at in spoilt:
        frames[at][random.integers(len(frames[at]) if at % 4 == 1 else 4)] ^= 1 << random.integers(
            8
        )
    stream = configuration_frame() + b"".join(frames)
    for piece in np.split(
        np.frombuffer(stream, np.uint8), np.sort(random.integers(len(stream), size=150))
    ):
        client.feed(piece.tobytes())
    assert [own.time_us // 10**6 - NOW for own in heard] == [
        n for n in range(60) if n not in spoilt
    ]
    assert health.as_dict()["messages"]["damaged"] == len(spoilt)


@pytest.mark.parametrize("seed", range(10))
def test_fuzzed_frames_with_right_checksums_neither_crash_nor_pile_up(seed):
    random, (client, heard, *_) = np.random.default_rng(seed), link()
    bodies = {3: CONFIGURATION.as_bytes(), 0: DataFormat(CONFIGURATION).encoded(VALUES)}
    for _ in range(400):
        kind = random.choice([0, 0, 0, 3, 3, 5, 1, 4])
        body = bytearray(bodies.get(kind) or random.bytes(random.integers(200)))
        for at in random.integers(max(len(body), 1), size=random.integers(4) * bool(body)):
            body[at] = random.choice([0, 0xFF, 0x7F, random.integers(256)])
        frame = Frame(kind, 7, *random.integers(2**20, size=2).tolist(), bytes(body)).as_bytes()
        client.feed(frame + b"\xaa\x02\xff" * random.integers(3) + random.bytes(random.integers(9)))
        assert len(client._splitter.buffer) <= LONGEST and len(client._held) <= 600
    assert heard


def test_a_backlog_is_read_in_turns_of_equal_time_and_is_reported(monkeypatch):
    monkeypatch.setattr(pmus, "_BEHIND_S", -1)
    own, heard, _, health = link()
    own.feed(configuration_frame(Configuration(1_000_000, (STATION,), 200)) + data_frame(2e9))
    assert own.turn_bytes == 10 * len(data_frame(2e9))  # 0.05 s at 200 Hz
    own.feed(b"".join(data_frame(2e9 + n / 200) for n in range(1, 11)))
    assert len(heard) == 11 and "faster than they can be read" in health.as_dict()["trouble"]
    own.feed(data_frame(2e9 + 1))
    assert not health.is_behind


def test_a_stream_of_false_starts_is_cleared_at_once():
    splitter = Splitter()
    assert not list(splitter.frames(b"\xaa\x02\xff\xff" * 500_000))
    assert not splitter.buffer and splitter.n_damaged == 1
