"""Configuration frames, which say what each PMU's part of a data frame holds."""

import math
import struct
from enum import IntFlag
from typing import Any, NamedTuple

from pydsse.live.c37118.frames import LONGEST, FrameError

_NAME_BYTES, BITS = 16, 16
_SCALE_STEP = 1e-5  # V or A, of an integer phasor's scale
_OTHER_DETAILS = ">fffciiH"  # place, class of service, window, delay, nominal frequency


class NumberFormat(IntFlag):
    """The word FORMAT."""

    POLAR = 1
    FLOAT_PHASORS = 2
    FLOAT_ANALOGS = 4
    FLOAT_FREQUENCY = 8


class PhasorChannel(NamedTuple):
    name: str
    is_current: bool
    scale: float = 1.0  # V or A for each count
    turn: float = 0.0  # radians, by which its angle is too large


class AnalogChannel(NamedTuple):
    name: str
    scale: float = 1.0
    offset: float = 0.0


class Station(NamedTuple):
    name: str
    idcode: int
    numbers: NumberFormat
    phasors: tuple[PhasorChannel, ...]
    analogs: tuple[AnalogChannel, ...] = ()
    bits: tuple[str, ...] = ()  # 16 for each digital word; empty for one that is not in use


class Configuration(NamedTuple):
    time_base: int
    stations: tuple[Station, ...]
    rate: int  # frames in a second, or minus the seconds between them

    @property
    def period_s(self) -> float:
        return 1 / self.rate if self.rate > 0 else max(-self.rate, 1)

    def as_bytes(self) -> bytes:
        """The body of a CFG-2 frame."""
        head = struct.pack(">IH", self.time_base, len(self.stations))
        return head + b"".join(map(_station_bytes, self.stations)) + struct.pack(">h", self.rate)


def _padded(name: str) -> bytes:
    return name.encode("ascii", "replace")[:_NAME_BYTES].ljust(_NAME_BYTES)


def _station_bytes(station: Station) -> bytes:
    phasors, analogs, words = station.phasors, station.analogs, len(station.bits) // BITS
    counts = struct.pack(">5H", station.idcode, station.numbers, len(phasors), len(analogs), words)
    names = (*(own.name for own in phasors), *(own.name for own in analogs), *station.bits)
    units = [own.is_current << 24 | round(own.scale / _SCALE_STEP) for own in phasors]
    units += [1] * len(analogs) + [0xFFFF] * words
    tail = struct.pack(f">{len(units)}I2H", *units, 0, 0)
    return _padded(station.name) + counts + b"".join(map(_padded, names)) + tail


class _Cursor:
    def __init__(self, body: bytes, has_long_names: bool) -> None:
        self._body, self._has_long_names, self.at = body, has_long_names, 0

    def take(self, form: str) -> tuple[Any, ...]:
        try:
            values = struct.unpack_from(form, self._body, self.at)
        except struct.error:
            raise FrameError("the configuration is shorter than its counts say") from None
        self.at += struct.calcsize(form)
        return values

    def name(self) -> str:
        size = self.take(">B")[0] if self._has_long_names else _NAME_BYTES
        return str(
            self.take(f">{size}s")[0].replace(b"\0", b" ").decode("utf-8", "replace").strip()
        )


def _phasor_of_2(cursor: _Cursor, name: str, numbers: NumberFormat) -> PhasorChannel:
    (unit,) = cursor.take(">I")
    scale = 1.0 if NumberFormat.FLOAT_PHASORS in numbers else (unit & 0xFFFFFF) * _SCALE_STEP
    return PhasorChannel(name, unit >> 24 == 1, scale)


def _phasor_of_3(cursor: _Cursor, name: str, numbers: NumberFormat) -> PhasorChannel:
    """Some PMUs that send floats leave the scale at 0."""
    _, kind, _, scale, turn = cursor.take(">HBBff")
    if not math.isfinite(scale + turn):
        raise FrameError(f"the scale of the phasor {name!r} is no number")
    return PhasorChannel(
        name, bool(kind & 8), scale or float(NumberFormat.FLOAT_PHASORS in numbers), turn
    )


def _station(cursor: _Cursor, is_third: bool) -> Station:
    name, (idcode,) = cursor.name(), cursor.take(">H16x" if is_third else ">H")
    form, n_phasors, n_analogs, n_words = cursor.take(">4H")
    numbers, read_phasor = NumberFormat(form & 0xF), _phasor_of_3 if is_third else _phasor_of_2
    names = [[cursor.name() for _ in range(n)] for n in (n_phasors, n_analogs, BITS * n_words)]
    phasors = tuple(read_phasor(cursor, each, numbers) for each in names[0])
    scales = [cursor.take(">ff" if is_third else ">4x") for _ in names[1]]
    analogs = tuple(AnalogChannel(each, *own) for each, own in zip(names[1], scales, strict=True))
    masks = [cursor.take(">2xH")[0] for _ in range(n_words)]
    bits = tuple(each * (masks[at // BITS] >> at % BITS & 1) for at, each in enumerate(names[2]))
    cursor.take(f"{_OTHER_DETAILS}H" if is_third else ">2H")
    return Station(name or str(idcode), idcode, numbers, phasors, analogs, bits)


def parse_configuration(body: bytes, is_third: bool = False) -> Configuration:
    """Of a CFG-1 or CFG-2 frame, or of all parts of a CFG-3 frame without their numbers."""
    cursor = _Cursor(body, is_third)
    time_base, count = cursor.take(">IH")
    stations = tuple(_station(cursor, is_third) for _ in range(count))
    (rate,) = cursor.take(">h")
    if not time_base & 0xFFFFFF or not stations:
        raise FrameError("the configuration has no time base, or no PMU")
    if sum(len(own.phasors) + len(own.analogs) for own in stations) > LONGEST // 2:
        raise FrameError("the configuration has more channels than a data frame can hold")
    return Configuration(time_base & 0xFFFFFF, stations, rate)
