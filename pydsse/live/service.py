"""`pydsse serve`: puts the sources, the loop, the saves and the web server together."""

import asyncio
import gc
import hashlib
import json
import socket
import sys
import threading
from contextlib import AsyncExitStack, ExitStack
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pydsse.api.estimator import Estimator
from pydsse.errors import ComputationError, InputError
from pydsse.io.output.provenance import provenance
from pydsse.io.site import SiteFile, is_site, read_site
from pydsse.live.engine import Loop
from pydsse.live.health import Health, log
from pydsse.live.inbox import Inbox
from pydsse.live.ledger import Ledger
from pydsse.live.monitoring import Vitals
from pydsse.live.pieces import Screen
from pydsse.live.process import logging_to_terminal, stopping
from pydsse.live.saver import Saver
from pydsse.live.settings import Connection, serve_settings, sources_of
from pydsse.live.sources.brokers import BrokerLink, MessageFeeder
from pydsse.live.sources.folders import FolderWatcher
from pydsse.live.sources.pmus import FrameFeeder, listen
from pydsse.live.store import Store
from pydsse.live.view import LiveView, Publisher
from pydsse.live.web import Door, listening_socket, serving

_SWITCH_S = 0.0005  # by default a busy thread would keep the others waiting ten times as long


def _fingerprint(estimator: Estimator) -> str:
    """Of its network, its meters and its settings."""
    stream, listed = estimator._stream, estimator._listed
    settings = estimator._settings.model_dump(mode="json", exclude_defaults=True)
    meters = [list(map(str, getattr(listed, column.name))) for column in fields(listed)]
    admittances = [f"{each:.9g}" for each in np.abs(stream.network.y_bus.data)]
    parts = stream.method.name, settings, meters, stream.network.case.name, admittances
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()


def _resumed(fresh: Estimator, store: Store, afresh: bool) -> Estimator:
    if afresh or not (saved := store.saved_estimator()):
        return fresh
    if _fingerprint(saved) != _fingerprint(fresh):
        raise InputError(
            f"The case, the meter list or the settings have changed since the save in "
            f"{store.folder}. Pass --afresh to go on there without what was learnt, or choose "
            "another --out."
        )
    log.info("Resuming from the last save.")
    return saved


class Service:
    def __init__(self, site: SiteFile, estimator: Estimator, store: Store, afresh: bool) -> None:
        self._site, self._store, self._connections = site, store, sources_of(site)
        self._settings, self._publish = serve_settings(site)
        self._dialect, estimator = estimator._dialect, _resumed(estimator, store, afresh)
        kept: dict[str, Any] = {
            key: store.progress[key] for key in ("released", "files") if key in store.progress
        }
        self._screen = Screen(estimator._listed)
        self._inbox = Inbox(self._settings.wait_s, bool(self._connections), kept.get("released"))
        about: dict[str, Any] = {"versions": provenance()["versions"], **kept}
        saver, view, self._ledger = Saver(store), LiveView(estimator), Ledger(store)
        if n_lost := self._ledger.n_lost:
            log.warning("The previous run ended before it had saved %s readings.", f"{n_lost:,}")
        save_s = self._settings.save_s
        loop = Loop(estimator, self._screen, self._inbox, saver, save_s, about, self._ledger)
        self.vitals = Vitals([], self._inbox, loop, saver, view, None)
        loop.observers += [view, self.vitals]

    def _health(self, connection: Connection) -> Health:
        is_pmu = connection.address.scheme == "c37118"
        own = Health(f"{connection.address}" + f" ({connection.idcode})" * is_pmu)
        if any(own.name == other.name for other in self.vitals.sources):
            raise InputError(f"{self._site.path} names the source {own.name} twice. Keep one.")
        self.vitals.sources.append(own)
        return own

    def _open(self, connection: Connection, running: AsyncExitStack) -> None:
        self._ledger.sources.append(health := self._health(connection))
        if connection.address.scheme == "c37118":
            feeder = FrameFeeder(health, self._screen, self._inbox)
            running.callback(asyncio.create_task(listen(connection, health, feeder)).cancel)
            return
        place = f"{socket.gethostname()} {self._store.folder.resolve()} {health.name}"
        link = BrokerLink(
            connection, health, f"pydsse{hashlib.sha256(place.encode()).hexdigest()[:16]}"
        )
        own_topic = self._publish.address.topic if self._publish else None
        link.subscribe(
            MessageFeeder(health, self._screen, self._inbox), self._dialect.zone, own_topic
        )
        link.start()
        running.callback(link.stop)

    def _watch_files(self, running: AsyncExitStack) -> None:
        marks, stop = self._store.progress.get("files", {}), threading.Event()
        watcher = FolderWatcher(self._site, self._dialect, self._screen, self._inbox, marks)
        self.vitals.sources.append(watcher.health)
        thread = threading.Thread(target=watcher.watch, args=(self._settings.scan_s, stop))
        thread.start()
        running.callback(thread.join)
        running.callback(stop.set)

    def _publish_results(self, connection: Connection, running: AsyncExitStack) -> None:
        link = BrokerLink(connection, self._health(connection))
        self.vitals.publisher = Publisher(link, self.vitals.view, self._settings.publish_s)
        self.vitals.loop.observers.append(self.vitals.publisher)
        link.start()
        running.callback(link.stop)

    async def _finish(self, loop: asyncio.Future[None]) -> None:
        self._inbox.close()
        await loop
        self._ledger.note()

    async def run(self, listener: socket.socket, door: Door, duration_s: float | None) -> None:
        """The sources stop first, then what is left is estimated and saved."""
        async with AsyncExitStack() as running:
            stop = running.enter_context(stopping(duration_s))
            await running.enter_async_context(serving(listener, door, self.vitals))
            if self._publish:
                self._publish_results(self._publish, running)
            running.callback(asyncio.create_task(self._ledger.keep()).cancel)
            loop = asyncio.ensure_future(asyncio.to_thread(self.vitals.loop.run))
            loop.add_done_callback(lambda _: stop.set())
            running.push_async_callback(self._finish, loop)
            for connection in self._connections:
                self._open(connection, running)
            if self._site.files:
                self._watch_files(running)
            host, port = listener.getsockname()[:2]
            log.info("The feeder is at http://%s:%d", f"[{host}]" if ":" in host else host, port)
            await stop.wait()


def _summary(vitals: Vitals) -> str:
    counts = [own.as_dict()["readings"] for own in vitals.sources]
    totals = {key: sum(own[key] for own in counts) for key in counts[0]}
    outcomes = ", ".join(f"{count:,} {key}" for key, count in totals.items() if count)
    return f"{vitals.view.n_estimates:,} estimates. Readings: {outcomes or 'none'}."


def serve(
    path: Path, out: Path, host: str, port: int, duration_s: float | None, afresh: bool
) -> None:
    if not is_site(path):
        raise InputError(
            f"{path} is no site file. Give one that ends in .toml; `pydsse meters` drafts it."
        )
    site = read_site(path)
    if not (sources_of(site) or site.files):
        raise InputError(
            f"{path} has no [[source]] and no [[file]], so no readings would come. Add one."
        )
    door = Door(host, serve_settings(site)[0])
    with ExitStack() as held:
        held.enter_context(logging_to_terminal())
        listener, estimator = held.enter_context(listening_socket(host, port)), Estimator(path)
        held.callback((store := Store(out)).unlock)
        service = Service(site, estimator, store, afresh)
        held.enter_context(threadpool_limits(1))
        held.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_SWITCH_S)
        gc.freeze()
        asyncio.run(service.run(listener, door, duration_s))
        log.info("Stopped after %s", _summary(service.vitals))
    if trouble := service.vitals.saver.trouble:
        raise ComputationError(f"{trouble} The results since the last save are lost.")
