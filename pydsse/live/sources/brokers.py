"""Subscribes to an MQTT broker, or publishes to one. paho reconnects on a thread of its own."""

import ssl
import sys
from collections.abc import Callable
from datetime import tzinfo
from typing import Any

import numpy as np
from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from pydsse.errors import InputError
from pydsse.io.tables.units import default_unit, find_unit
from pydsse.live.health import Fate, Health
from pydsse.live.inbox import Inbox
from pydsse.live.pieces import Screen
from pydsse.live.settings import Connection
from pydsse.live.sources.messages import Told, readings_in

_KEEP_ALIVE_S, _LAST_RETRY_S, _MOST_QUEUED = 10, 10, 1_000

#: Takes the names that a message's topic could give its tag, its readings, and whether it is old.
Subscriber = Callable[[tuple[str, str], list[Told], bool], None]


def _tls(connection: Connection) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=connection.ca_file)
        if connection.cert_file:
            context.load_cert_chain(connection.cert_file, connection.key_file, password="")
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot load the certificates for {connection.address} ({error}). Give them as PEM "
            "files, and the key without a passphrase."
        ) from None
    return context


class BrokerLink:
    """With a `session`'s name, the broker keeps the messages that come while the link is down."""

    def __init__(self, connection: Connection, health: Health, session: str = "") -> None:
        self._address, self._health, self._topic = connection.address, health, ""
        self._client = client = mqtt.Client(CallbackAPIVersion.VERSION2, session, not session)
        if connection.login[0]:
            client.username_pw_set(*connection.login)
        if self._address.scheme == "mqtts":
            client.tls_set_context(_tls(connection))
        client.reconnect_delay_set(1, _LAST_RETRY_S)
        client.max_queued_messages_set(_MOST_QUEUED)
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_disconnect, client.on_connect_fail = self._on_disconnect, self._on_failure

    def _on_connect(self, client: mqtt.Client, _: Any, __: Any, code: Any, ___: Any) -> None:
        if code.is_failure:
            self._health.lost(f"the broker answers '{code}'; check the username and the password")
        elif self._topic:
            client.subscribe(self._topic, qos=1)
        else:
            self._health.connected()

    def _on_subscribe(self, _: Any, __: Any, ___: Any, codes: list[Any], ____: Any) -> None:
        if codes[0].is_failure:
            self._health.lost("the broker does not allow this topic")
        else:
            self._health.connected()

    def _on_disconnect(self, _: Any, __: Any, ___: Any, code: Any, ____: Any) -> None:
        if code.is_failure and "broker answers" not in self._health.trouble:
            self._health.lost("the connection ended")

    def _on_failure(self, *_: Any) -> None:
        """paho calls it while it handles the error."""
        error = sys.exception()
        self._health.lost(str(getattr(error, "strerror", None) or error or "it does not answer"))

    def subscribe(
        self, subscriber: Subscriber, zone: tzinfo | None, own_topic: str | None = None
    ) -> None:
        """Before `start`. Messages under `own_topic` are those that pydsse has published."""
        self._topic = self._address.topic or "#"
        start = self._topic.replace("+", "#").partition("#")[0]

        def on_message(_: Any, __: Any, message: mqtt.MQTTMessage) -> None:
            try:
                if own_topic and message.topic.startswith(f"{own_topic}/"):
                    return
                names = message.topic.removeprefix(start) or message.topic, message.topic
                subscriber(names, readings_in(bytes(message.payload), zone), bool(message.retain))
            except Exception as error:  # any that escaped would end paho's thread
                self._health.damaged(str(error))
            else:
                self._health.tally("whole")

        self._client.on_message = on_message

    def publish(self, ending: str, payload: str, must_arrive: bool) -> bool:
        """False if it is dropped, as what need not arrive is while the broker is away or behind."""
        if not must_arrive and (not self._health.is_connected or self._client.want_write()):
            return False
        topic = f"{self._address.topic}/{ending}".strip("/")
        sent = self._client.publish(topic, payload, qos=int(must_arrive))
        return sent.rc != mqtt.MQTT_ERR_QUEUE_SIZE

    def start(self) -> None:
        self._client.connect_async(self._address.host, self._address.port, _KEEP_ALIVE_S)
        self._client.loop_start()

    def stop(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()


class MessageFeeder:
    """A `Subscriber` that puts the readings into the inbox."""

    def __init__(self, health: Health, screen: Screen, inbox: Inbox) -> None:
        self._health, self._screen, self._inbox = health, screen, inbox

    def _has_other_unit(self, told: Told, meter: int) -> bool:
        listed = self._screen.listed
        if meter < 0 or not (unit := told.unit and find_unit(told.unit)):
            return False
        own = find_unit(listed.unit[meter]) or default_unit(listed.kind[meter])
        return bool(own and unit.name not in (own.name, own.name.removesuffix(" LN")))

    def __call__(self, names: tuple[str, str], readings: list[Told], is_retained: bool) -> None:
        screen, health = self._screen, self._health
        of_topic = names[int(screen.meters(names).argmax())]
        if stale := [own for own in readings if is_retained and own.time_us is None]:
            health.received(len(stale))
            health.count(Fate.STALE, len(stale))
            readings = [own for own in readings if own.time_us is not None]
        if not readings:
            return
        tags, now = [own.tag or of_topic for own in readings], self._inbox.now()
        meter = screen.meters(tags)
        stamp = np.array([own.time_us if own.time_us is not None else now for own in readings])
        stamp += screen.late_us[meter] * np.array([own.time_us is None for own in readings])
        value = [
            np.inf if self._has_other_unit(own, at) else own.value
            for own, at in zip(readings, meter.tolist(), strict=True)
        ]
        is_flagged = np.array([own.is_flagged for own in readings])
        if len(piece := screen.piece(health, stamp, meter, np.array(value), is_flagged, tags)):
            self._inbox.put_message(piece)
