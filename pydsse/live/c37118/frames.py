"""What all frames have in common, and how they are found in a stream that TCP cuts anywhere."""

import re
import struct
from binascii import crc_hqx
from collections.abc import Iterator
from enum import IntEnum
from itertools import islice
from typing import NamedTuple

#: The sync word, the size, the IDCODE, the second since 1970, and its fraction with its quality.
_HEAD = struct.Struct(">BBHHII")
_SYNC, _VERSION, _CHECK_BYTES = 0xAA, 2, 2
_SHORTEST, LONGEST = _HEAD.size + _CHECK_BYTES, 0xFFFF
_START = re.compile(rb"\xaa[\x01-\x03\x11-\x13\x21-\x23\x31-\x33\x41-\x43\x51-\x53]")
_LOOKED_AHEAD, _MOST_FALSE_STARTS = 8, 64


class FrameType(IntEnum):
    DATA = 0
    HEADER = 1
    CONFIGURATION_1 = 2
    CONFIGURATION_2 = 3
    COMMAND = 4
    CONFIGURATION_3 = 5


class Order(IntEnum):
    """What a command frame asks for."""

    STOP = 1
    START = 2
    SEND_HEADER = 3
    SEND_CONFIGURATION_1 = 4
    SEND_CONFIGURATION_2 = 5
    SEND_CONFIGURATION_3 = 6


class FrameError(ValueError):
    """A frame is whole, but its content makes no sense."""


class Frame(NamedTuple):
    type: int
    idcode: int
    second: int
    fraction: int  # in the configuration's time base
    body: bytes
    time_quality: int = 0

    @property
    def size(self) -> int:
        return _SHORTEST + len(self.body)

    def as_bytes(self) -> bytes:
        size, kind = self.size, self.type << 4 | _VERSION
        if size > LONGEST:
            raise FrameError(f"it would have {size:,} bytes, and a frame may have {LONGEST:,}")
        fraction = self.time_quality << 24 | self.fraction
        frame = _HEAD.pack(_SYNC, kind, size, self.idcode, self.second, fraction) + self.body
        return frame + crc_hqx(frame, 0xFFFF).to_bytes(_CHECK_BYTES)


def command(idcode: int, order: Order, second: int) -> bytes:
    return Frame(FrameType.COMMAND, idcode, second, 0, order.to_bytes(2)).as_bytes()


class Splitter:
    """It holds at most one frame's bytes. `n_damaged` counts the stretches that were no frame."""

    def __init__(self) -> None:
        self.buffer, self.n_damaged, self._is_lost = bytearray(), 0, False

    def _end(self, start: int) -> int | None:
        """Of the frame that begins there; 0 if none does, and None if that is not known yet."""
        if len(self.buffer) < start + 4:
            return None
        size = int.from_bytes(self.buffer[start + 2 : start + 4])
        if size >= _SHORTEST and len(self.buffer) < start + size:
            return None
        is_whole = size >= _SHORTEST and not crc_hqx(self.buffer[start : start + size], 0xFFFF)
        return (start + size) * is_whole

    def _skip(self, count: int) -> None:
        if count > 0:
            self.n_damaged += not self._is_lost
            self._is_lost = True
            del self.buffer[:count]

    def _next_whole(self) -> int:
        """A damaged size must not hold up the frames behind it. 0 if none is seen."""
        own = (found.start() for found in _START.finditer(self.buffer, _SHORTEST))
        return next((start for start in islice(own, _LOOKED_AHEAD) if self._end(start)), 0)

    def _taken(self, end: int) -> Frame:
        _, kind, _, idcode, second, fraction = _HEAD.unpack_from(self.buffer)
        body, self._is_lost = bytes(self.buffer[_HEAD.size : end - _CHECK_BYTES]), False
        del self.buffer[:end]
        return Frame(kind >> 4, idcode, second, fraction & 0xFFFFFF, body, fraction >> 24)

    def frames(self, received: bytes) -> Iterator[Frame]:
        """Those that are complete now."""
        self.buffer += received
        false_starts = 0
        while self.buffer:
            start = found.start() if (found := _START.search(self.buffer)) else None
            self._skip(len(self.buffer) - (self.buffer[-1] == _SYNC) if start is None else start)
            if start is None:
                return
            if end := self._end(0):
                false_starts = 0
                yield self._taken(end)
            elif end == 0:
                false_starts += 1
                self._skip(1 if false_starts < _MOST_FALSE_STARTS else len(self.buffer))
            elif later := self._next_whole():
                self._skip(later)
            else:
                return
