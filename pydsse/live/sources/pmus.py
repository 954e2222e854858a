"""A client of a PMU or a concentrator, which reconnects and follows a changed configuration."""

import asyncio
import os
import random
import time
from collections import deque
from collections.abc import Callable
from typing import NoReturn

import numpy as np

from pydsse.live.c37118.configuration import parse_configuration
from pydsse.live.c37118.data import DataFormat, Decoded
from pydsse.live.c37118.frames import Frame, FrameError, FrameType, Order, Splitter, command
from pydsse.live.health import BEHIND, Health, complain, log
from pydsse.live.inbox import Inbox
from pydsse.live.pieces import Screen
from pydsse.live.settings import Connection

FIRST_RETRY_S, LAST_RETRY_S = 0.25, 10.0
_ANSWER_S, _QUIET_S, _QUIET_FRAMES = 2.0, 5.0, 5
_MOST_HELD, _MOST_CONFIGURATION_BYTES = 600, 4_000_000
_FIRST_PART, _LAST_PART = 1, 0xFFFF  # of a CFG-3 frame, whose only part has the number 0
_TURN_S, _FIRST_TURN_BYTES, _LONGEST_TURN_BYTES = 0.05, 4_096, 262_144
_BEHIND_S = 3.0
_STATUS_S = 10.0  # a digital channel is a reading this often, and whenever it changes

#: Takes each data frame, with the format that it was read by.
Listener = Callable[[DataFormat, Decoded], None]


class PmuLink:
    """One connection, without its socket. Frames wait while their configuration is in doubt."""

    def __init__(
        self, idcode: int, health: Health, listener: Listener, send: Callable[[bytes], None]
    ) -> None:
        self._idcode, self._health, self._listener, self._send = idcode, health, listener, send
        self._splitter, self._parts, self._held = Splitter(), b"", deque[Frame]()
        self.format: DataFormat | None = None
        self._asked, self._n_asked, self._was_changing = 0.0, 0, False
        self._heard = self._emptied = time.monotonic()
        self._frame_bytes = 0
        self._ask()

    @property
    def turn_bytes(self) -> int:
        """So much is read at once: the same stretch of time from every source.

        While frames pile up in the sockets, no source then runs ahead and makes the others late.
        """
        if self._n_asked or not self.format or not self._frame_bytes:
            return _FIRST_TURN_BYTES
        n_frames = max(round(_TURN_S / self.format.configuration.period_s), 2)
        return n_frames * self._frame_bytes

    def _order(self, order: Order) -> None:
        self._send(command(self._idcode, order, int(time.time())))

    def _ask(self) -> None:
        """For CFG-2, which all PMUs should have, and then for CFG-3."""
        is_second_try = self._n_asked == 1
        self._order(Order.SEND_CONFIGURATION_3 if is_second_try else Order.SEND_CONFIGURATION_2)
        self._asked, self._n_asked = time.monotonic(), self._n_asked + 1

    def check_time(self) -> None:
        """It raises `TimeoutError` if the other end has gone quiet."""
        now = time.monotonic()
        if self._n_asked and now > self._asked + _ANSWER_S:
            if self._n_asked > 2:
                raise TimeoutError(
                    f"it sends no configuration; check that its idcode is {self._idcode}"
                )
            self._ask()
        period_s = self.format.configuration.period_s if self.format else np.inf
        if now > self._heard + max(_QUIET_S, _QUIET_FRAMES * period_s):
            raise TimeoutError("it has stopped sending")

    def drop_held(self, cause: str) -> None:
        if self._held:
            self._health.damaged(cause, len(self._held))
            self._held.clear()

    def _configure(self, frame: Frame) -> None:
        body, is_third = frame.body, frame.type == FrameType.CONFIGURATION_3
        if is_third:
            number = int.from_bytes(body[:2])
            self._parts = body = self._parts * (number > _FIRST_PART) + body[2:]
            if len(body) > _MOST_CONFIGURATION_BYTES:
                self._parts = b""
                raise FrameError(f"its configuration has over {_MOST_CONFIGURATION_BYTES:,} bytes")
            if number not in (0, _LAST_PART):
                return
        configuration = parse_configuration(body, is_third)
        if not self.format:
            self._order(Order.START)
            self._health.connected()
        elif configuration != self.format.configuration:
            log.info("%s has another configuration now.", self._health.name)
        if not self.format or configuration != self.format.configuration:
            self.format = DataFormat(configuration)
        held, self._held, self._n_asked = self._held, deque(), 0
        self._heard = time.monotonic()
        for each in held:
            self._data(each, may_ask=False)

    def _data(self, frame: Frame, may_ask: bool = True) -> None:
        """Editions of the standard differ on whether a change sets its flag or clears it."""
        self._heard = time.monotonic()
        if self._n_asked or not self.format:
            if len(self._held) >= _MOST_HELD:
                self.drop_held("frames came without their configuration")
            self._held.append(frame)
            return
        try:
            decoded = self.format.decoded(frame)
        except FrameError as error:
            decoded, cause = None, f"a data frame, as {error}"
        if may_ask and (not decoded or decoded.is_changing != self._was_changing):
            self._held.append(frame)
            self._ask()
        elif decoded:
            self._was_changing, self._frame_bytes = decoded.is_changing, frame.size
            self._health.tally("whole")
            self._listener(self.format, decoded)
        else:
            self._health.damaged(cause)

    def _watch_backlog(self, is_emptied: bool) -> None:
        """A read that does not fill its turn has emptied the socket."""
        now = time.monotonic()
        if is_emptied:
            self._emptied = now
        self._health.is_behind = not is_emptied and now > self._emptied + _BEHIND_S
        if self._health.is_behind:
            complain(BEHIND, f"{self._health.name}: {BEHIND}. Lower the PMUs' rate.")

    def feed(self, received: bytes) -> None:
        self._watch_backlog(len(received) < self.turn_bytes)
        before = self._splitter.n_damaged
        for frame in self._splitter.frames(received):
            try:
                if frame.idcode != self._idcode:
                    raise FrameError(f"it has the idcode {frame.idcode}, not {self._idcode}")
                if frame.type == FrameType.DATA:
                    self._data(frame)
                elif frame.type in (FrameType.CONFIGURATION_2, FrameType.CONFIGURATION_3):
                    self._configure(frame)
            except FrameError as error:
                self._health.damaged(f"a frame, as {error}")
        if count := self._splitter.n_damaged - before:
            self._health.damaged("bytes that are no whole frame", count)


class _Socket(asyncio.BufferedProtocol):
    def __init__(self, idcode: int, health: Health, listener: Listener) -> None:
        self._parts, self.closed = (idcode, health, listener), asyncio.Event()
        self._buffer = memoryview(bytearray(_LONGEST_TURN_BYTES))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.WriteTransport)
        self.link = PmuLink(*self._parts, transport.write)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer[: self.link.turn_bytes]

    def buffer_updated(self, nbytes: int) -> None:
        self.link.feed(bytes(self._buffer[:nbytes]))

    def connection_lost(self, error: Exception | None) -> None:
        self.closed.set()


async def _converse(source: Connection, health: Health, listener: Listener) -> NoReturn:
    """Until an `OSError` ends it."""
    host, port = source.address.host, source.address.port
    async with asyncio.timeout(_QUIET_S):
        transport, own = await asyncio.get_running_loop().create_connection(
            lambda: _Socket(source.idcode, health, listener), host, port
        )
    try:
        while not own.closed.is_set():
            await asyncio.sleep(FIRST_RETRY_S)
            own.link.check_time()
        raise ConnectionError("it closed the connection")
    finally:
        own.link.drop_held("the connection ended before their configuration came")
        transport.abort()


async def listen(source: Connection, health: Health, listener: Listener) -> NoReturn:
    """Until it is cancelled. The pauses grow, and differ so that clients do not come at once."""
    pause_s = FIRST_RETRY_S
    while True:
        try:
            await _converse(source, health, listener)
        except OSError as error:
            pause_s = FIRST_RETRY_S if health.is_connected else min(2 * pause_s, LAST_RETRY_S)
            has_code = error.errno and error.errno > 0
            health.lost(
                os.strerror(error.errno or 0) if has_code else str(error) or "it does not answer"
            )
        await asyncio.sleep(pause_s * random.uniform(0.5, 1))


class FrameFeeder:
    """A `Listener` that puts the readings into the inbox."""

    def __init__(self, health: Health, screen: Screen, inbox: Inbox) -> None:
        self._health, self._screen, self._inbox = health, screen, inbox
        self._format: DataFormat | None = None

    def _adopt(self, own: DataFormat) -> None:
        self._format, self._tags = own, [channel.tag for channel in own.channels]
        self._meter = self._screen.meters(self._tags)
        self._is_status = np.array([channel.kind == "status" for channel in own.channels], bool)
        self._statuses, self._statuses_seen = np.zeros(0), -np.inf

    def _has_news_of_statuses(self, value: np.ndarray) -> bool:
        statuses, now = value[self._is_status], time.monotonic()
        if now < self._statuses_seen + _STATUS_S and np.array_equal(statuses, self._statuses):
            return False
        self._statuses, self._statuses_seen = statuses, now
        return True

    def __call__(self, own: DataFormat, frame: Decoded) -> None:
        if own is not self._format:
            self._adopt(own)
        meter, value = self._meter, np.array(frame.values, float)
        is_flagged = np.array(frame.is_flagged, bool)
        if self._is_status.any() and not self._has_news_of_statuses(value):
            meter, value, is_flagged = (
                each[~self._is_status] for each in (meter, value, is_flagged)
            )
        stamp, tags = (
            np.full(len(meter), frame.time_us),
            self._tags * (len(meter) == len(self._tags)),
        )
        piece = self._screen.piece(self._health, stamp, meter, value, is_flagged, tags)
        self._inbox.put_frame(piece, frame.time_us, own.configuration.period_s)
