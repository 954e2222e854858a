"""Data frames: the value of each tag, and which values their flags rule out."""

import cmath
import math
import struct
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from pydsse.live.c37118.configuration import (
    BITS,
    Configuration,
    NumberFormat,
    PhasorChannel,
    Station,
)
from pydsse.live.c37118.frames import Frame, FrameError

#: The bits of STAT.
DATA_ERROR, CLOCK_LOST, SORTED_BY_ARRIVAL, CONFIGURATION_CHANGE = 0xC000, 0x2000, 0x1000, 0x0400
_UNLOCKED = 0x0030
#: The worst codes of the time's quality, in STAT and in FRACSEC, that promise 1 μs or 0.02°.
_STAT_FOR_ANGLES, _FRACSEC_FOR_ANGLES = 2, 4
_FRACSEC_USELESS = 0xA  # from here on, the time may be a second off
_MISSING, _ANGLE_STEP = -0x8000, 1e-4
_ON_THE_GRID_S = 2e-4


class Channel(NamedTuple):
    tag: str
    kind: str  # as in a meter list, if it is known
    unit: str
    station: str


class Decoded(NamedTuple):
    """The lists have an item for each channel."""

    time_us: int
    values: list[float]  # NaN if it is missing
    is_flagged: list[bool]
    is_changing: bool  # some PMU announces another configuration


def _channels(station: Station) -> Iterator[Channel]:
    own = station.name
    for phasor in station.phasors:
        kinds = ("i_mag", "i_ang", "A") if phasor.is_current else ("vm", "va", "V LN")
        yield Channel(f"{own}.{phasor.name}.mag", kinds[0], kinds[2], own)
        yield Channel(f"{own}.{phasor.name}.ang", kinds[1], "deg", own)
    yield from (Channel(f"{own}.{analog.name}", "", "", own) for analog in station.analogs)
    yield from (Channel(f"{own}.{bit}", "status", "", own) for bit in station.bits if bit)


def _form(station: Station) -> str:
    numbers = station.numbers
    phasor = (
        "ff"
        if NumberFormat.FLOAT_PHASORS in numbers
        else "Hh"
        if NumberFormat.POLAR in numbers
        else "hh"
    )
    frequency = "ff" if NumberFormat.FLOAT_FREQUENCY in numbers else "hh"
    analog, words = "f" if NumberFormat.FLOAT_ANALOGS in numbers else "h", len(station.bits) // BITS
    return (
        f">H{phasor * len(station.phasors)}{frequency}{analog * len(station.analogs)}{'H' * words}"
    )


def _polar(
    first: float, second: float, phasor: PhasorChannel, is_polar: bool
) -> tuple[float, float]:
    """In V or A, and degrees."""
    is_integer = isinstance(first, int)
    if (is_integer and second == _MISSING) or not math.isfinite(first + second):
        return math.nan, math.nan
    if is_polar:
        size, angle = first, second * (_ANGLE_STEP if is_integer else 1)
    else:
        size, angle = math.hypot(first, second), math.atan2(second, first)
    return size * phasor.scale, math.degrees(angle - phasor.turn)


def _values(station: Station, numbers: Sequence[Any]) -> list[float]:
    """`numbers` follow its STAT."""
    values, is_polar = list[float](), NumberFormat.POLAR in station.numbers
    for at, phasor in enumerate(station.phasors):
        values += _polar(numbers[2 * at], numbers[2 * at + 1], phasor, is_polar)
    rest = numbers[len(values) + 2 :]  # after the frequency and its rate of change
    for analog, number in zip(station.analogs, rest, strict=False):
        is_missing = isinstance(number, int) and number == _MISSING
        values.append(math.nan if is_missing else number * analog.scale + analog.offset)
    words = rest[len(station.analogs) :]
    return values + [
        words[at // BITS] >> at % BITS & 1 for at, bit in enumerate(station.bits) if bit
    ]


def _flags(station: Station, status: int, time_quality: int, count: int) -> list[bool]:
    """Without a good clock the angles mean nothing, but the magnitudes still serve."""
    if status & DATA_ERROR or time_quality >= _FRACSEC_USELESS:
        return [True] * count
    is_coarse = (status >> 6 & 7) > _STAT_FOR_ANGLES or time_quality > _FRACSEC_FOR_ANGLES
    is_adrift = is_coarse or bool(status & (CLOCK_LOST | SORTED_BY_ARRIVAL | _UNLOCKED))
    return [False, is_adrift] * len(station.phasors) + [False] * (count - 2 * len(station.phasors))


def _counts(value: complex, phasor: PhasorChannel, numbers: NumberFormat) -> tuple[float, float]:
    is_polar = NumberFormat.POLAR in numbers
    first, second = cmath.polar(value) if is_polar else (value.real, value.imag)
    if NumberFormat.FLOAT_PHASORS in numbers:
        return first, second
    steps = first / phasor.scale, second / (_ANGLE_STEP if is_polar else phasor.scale)
    if not (abs(steps[0]) < 0x7FFF * (1 + is_polar) and abs(steps[1]) < 0x7FFF):
        return 0 if is_polar else _MISSING, _MISSING
    return round(steps[0]), round(steps[1])


class DataFormat:
    """The data frames of one configuration."""

    def __init__(self, configuration: Configuration) -> None:
        self.configuration, stations = configuration, configuration.stations
        self.channels = [channel for station in stations for channel in _channels(station)]
        self._parts = [(station, struct.Struct(_form(station))) for station in stations]
        self._size = sum(part.size for _, part in self._parts)

    def _time_us(self, frame: Frame) -> int:
        """On the grid of the rate, so that PMUs with different time bases agree on an instant."""
        fraction, rate = frame.fraction / self.configuration.time_base, self.configuration.rate
        if fraction >= 1:
            raise FrameError("its fraction of a second is over 1")
        nearest = round(fraction * rate) / rate if rate > 0 else fraction
        fraction = nearest if abs(nearest - fraction) < _ON_THE_GRID_S else fraction
        return frame.second * 10**6 + round(fraction * 1e6)

    def decoded(self, frame: Frame) -> Decoded:
        if len(frame.body) != self._size:
            raise FrameError("its size is not that of the configuration")
        values, flags, at, statuses = list[float](), list[bool](), 0, 0
        for station, part in self._parts:
            status, *numbers = part.unpack_from(frame.body, at)
            values += (own := _values(station, numbers))
            flags += _flags(station, status, frame.time_quality & 0xF, len(own))
            at, statuses = at + part.size, statuses | status
        return Decoded(self._time_us(frame), values, flags, bool(statuses & CONFIGURATION_CHANGE))

    def encoded(self, values: Sequence[float], status: int = 0) -> bytes:
        """The body of a frame, from values as `decoded` gives them. Digital words are 0."""
        body, own = b"", iter(values)
        for station, part in self._parts:
            numbers: list[float] = [status]
            for phasor in station.phasors:
                size, angle = next(own), next(own)
                value = cmath.rect(size, math.radians(angle))
                numbers += _counts(value, phasor, station.numbers)
            numbers += [0, 0, *(next(own) for _ in station.analogs)]
            body += part.pack(*numbers, *[0] * (len(station.bits) // BITS))
        return body
