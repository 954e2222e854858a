"""A PMU or a concentrator on the loopback address, and a broker beside it."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.errors import InputError
from pydsse.live.c37118.configuration import Configuration
from pydsse.live.c37118.data import DataFormat
from pydsse.live.c37118.frames import Frame, FrameError, FrameType, Order, Splitter
from pydsse.live.health import Health, log
from pydsse.live.pieces import SECOND
from pydsse.live.replay.cast import Pmu
from pydsse.live.settings import Connection
from pydsse.live.sources.brokers import BrokerLink
from pydsse.live.web import listening_socket

LOOPBACK, TOPIC = "127.0.0.1", "feeder"
_MOST_CLIENTS, _MOST_UNSENT_BYTES = 20, 4_000_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_CONFIGURATIONS = {
    Order.SEND_CONFIGURATION_1: FrameType.CONFIGURATION_1,
    Order.SEND_CONFIGURATION_2: FrameType.CONFIGURATION_2,
}


class PostOffice(NamedTuple):
    """A broker."""

    url: str
    post: Callable[[bytes], Awaitable[object]]
    has_subscriber: Callable[[], bool]


class PmuServer:
    """It obeys the commands for its idcode, as a device does."""

    def __init__(self, pmus: list[Pmu], idcode: int, port: int) -> None:
        self.idcode, self.meters = idcode, np.concatenate([pmu.meters for pmu in pmus])
        stations, rate = tuple(pmu.station for pmu in pmus), max(pmu.rate for pmu in pmus)
        self._format = DataFormat(Configuration(SECOND, stations, rate))
        try:
            self._frame(FrameType.CONFIGURATION_2, 0, self._format.configuration.as_bytes())
        except FrameError as error:
            raise InputError(
                f"These PMUs do not fit one frame: {error}. Leave out --concentrator."
            ) from None
        self._socket = listening_socket(LOOPBACK, port)
        self.port, self.n_frames = self._socket.getsockname()[1], 0
        self._clients, self.listening = set[asyncio.StreamWriter](), set[asyncio.StreamWriter]()

    def _frame(self, kind: FrameType, time_us: int, body: bytes) -> bytes:
        return Frame(kind, self.idcode, *divmod(time_us, SECOND), body).as_bytes()

    def _obey(self, order: int, client: asyncio.StreamWriter) -> None:
        now = SECOND * int(time.time())
        if order in _CONFIGURATIONS:
            body = self._format.configuration.as_bytes()
            client.write(self._frame(_CONFIGURATIONS[Order(order)], now, body))
        elif order == Order.SEND_HEADER:
            client.write(self._frame(FrameType.HEADER, now, b"pydsse replay"))
        elif order in (Order.START, Order.STOP):
            (self.listening.add if order == Order.START else self.listening.discard)(client)

    async def _attend(self, reader: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        splitter = Splitter()
        self._clients.add(client)
        with suppress(OSError, asyncio.CancelledError):
            while len(self._clients) <= _MOST_CLIENTS and (received := await reader.read(4_096)):
                for frame in splitter.frames(received):
                    if frame.type == FrameType.COMMAND and frame.idcode == self.idcode:
                        self._obey(int.from_bytes(frame.body[:2]), client)
                await client.drain()
        self._clients.discard(client)
        self.listening.discard(client)
        client.close()

    def send(self, time_us: int, values: Floats) -> None:
        """A client that does not keep up is cut off."""
        frame = self._frame(FrameType.DATA, time_us, self._format.encoded(values.tolist()))
        self.n_frames += 1
        for client in list(self.listening):
            if client.is_closing() or client.transport.get_write_buffer_size() > _MOST_UNSENT_BYTES:
                self.listening.discard(client)
                client.transport.abort()
            else:
                client.write(frame)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        server = await asyncio.start_server(self._attend, sock=self._socket)
        try:
            yield
        finally:
            server.close()
            for client in self._clients:
                client.close()


def message(time_us: int, tags: list[str], values: Floats) -> bytes:
    """A reading, or a list of those that were sampled together."""
    stamp = (_EPOCH + timedelta(microseconds=time_us)).isoformat()
    own = zip(tags, values.tolist(), strict=True)
    rows = [{"time": stamp, "meter": tag, "value": value} for tag, value in own]
    return json.dumps(rows if len(rows) > 1 else rows[0]).encode()


@asynccontextmanager
async def own_broker(port: int) -> AsyncIterator[PostOffice]:
    from amqtt.broker import Broker

    with listening_socket(LOOPBACK, port) as free:
        port = free.getsockname()[1]
    listener = {"type": "tcp", "bind": f"{LOOPBACK}:{port}", "max_connections": _MOST_CLIENTS}
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    await (broker := Broker({"listeners": {"default": listener}, "plugins": plugins})).start()
    try:
        yield PostOffice(
            f"mqtt://{LOOPBACK}:{port}/{TOPIC}/#",
            lambda payload: broker.internal_message_broadcast(f"{TOPIC}/readings", payload, 1),
            lambda: any(broker.subscriptions.values()),
        )
    finally:
        with suppress(TimeoutError):
            await asyncio.wait_for(broker.shutdown(), 2)


@asynccontextmanager
async def other_broker(port: int) -> AsyncIterator[PostOffice]:
    """One that runs on this machine already, and whose subscribers cannot be seen."""
    url = f"mqtt://{LOOPBACK}:{port}/{TOPIC}"
    link = BrokerLink(Connection.read({"url": url}, "--broker"), Health(url))

    async def post(payload: bytes) -> None:
        if not link.publish("readings", payload.decode(), must_arrive=True):
            log.warning("A message is dropped, as the broker is away.")

    link.start()
    try:
        yield PostOffice(f"{url}/#", post, lambda: True)
    finally:
        await asyncio.sleep(0.2)  # for the last messages
        link.stop()
