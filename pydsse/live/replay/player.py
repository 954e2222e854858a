"""`pydsse replay`: sends each report when it is due, dated from now."""

import asyncio
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.errors import ComputationError, InputError, listing
from pydsse.io.output.files import claim_file, write_csv, write_text
from pydsse.io.site import case_in, site_text
from pydsse.io.toml import toml_line
from pydsse.live.health import log
from pydsse.live.pieces import SECOND, now_us
from pydsse.live.process import logging_to_terminal, stopping
from pydsse.live.replay.cast import FORMATS, Cast
from pydsse.live.replay.programme import Programme
from pydsse.live.replay.senders import (
    LOOPBACK,
    PmuServer,
    PostOffice,
    message,
    other_broker,
    own_broker,
)
from pydsse.metering.holding import Reports
from pydsse.metering.meters import POSITIONS
from pydsse.settings.build import make_model
from pydsse.settings.schema import EstimatorSettings

_CONCENTRATOR, _SETTLING_S, _INTERRUPTED = 1_000, 0.5, 130


@dataclass(frozen=True)
class ReplayOptions:
    out: Path
    overwrite: bool = False
    pmu_port: int = 0  # the first; 0 for any that are free
    mqtt_port: int = 0
    broker: int | None = None  # the port of one that runs already
    format: str = "float-polar"
    concentrator: bool = False
    speed: float = 1.0
    duration_s: float | None = None
    wait: bool = False
    serve_port: int | None = None

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            raise InputError(f"--format must be one of {listing(FORMATS)}, not {self.format!r}.")
        if not 0 < self.speed < np.inf:
            raise InputError(f"--speed must be above 0, not {self.speed:g}.")
        for name in ("site.toml", "meters.csv"):
            claim_file(self.out / name, self.overwrite)


def _groups(keys: Floats) -> Iterator[Ints]:
    """The places of each distinct microsecond, in order."""
    order = np.argsort(whole := np.rint(keys * SECOND), kind="stable")
    return (own for own in np.split(order, 1 + np.flatnonzero(np.diff(whole[order]))) if len(own))


class Player:
    def __init__(self, programme: Programme, options: ReplayOptions) -> None:
        self._programme, self._options = programme, options
        self.cast = cast = Cast(programme, FORMATS[options.format])
        is_one = options.concentrator and bool(cast.pmus)
        own = (
            [(cast.pmus, _CONCENTRATOR)] if is_one else [([p], p.station.idcode) for p in cast.pmus]
        )
        first = options.pmu_port
        self.servers = [PmuServer(*each, first and first + at) for at, each in enumerate(own)]
        self._tags, self._start = cast.table["meter"].to_numpy(), programme.first.arrived.min()
        is_read, self.n_messages = ~programme.meters.are(*POSITIONS), 0
        self._measuring = programme.meters[is_read], programme.sigma[is_read]

    def write_site(self, case: Any, broker: str | None) -> Path:
        """The site file for a receiver, with its meter list."""
        out = self._options.out
        write_csv(self.cast.meter_list, out / "meters.csv")
        sources: list[dict[str, Any]] = [
            {"url": f"c37118://{LOOPBACK}:{own.port}", "idcode": own.idcode} for own in self.servers
        ]
        programme = self._programme
        model = make_model(programme.network, *self._measuring, EstimatorSettings())
        settings = {
            "pseudo": bool(model.observability.unobservable(np.ones(len(model.meters), bool)).any())
        }
        text = site_text(out, str(case_in(case)), out / "meters.csv", settings, [])
        for source in sources + [{"url": broker}] * bool(broker):
            text += "\n".join(
                ["", "[[source]]", *(toml_line(*each) for each in source.items()), ""]
            )
        write_text(text, out / "site.toml")
        return out / "site.toml"

    async def _send(self, reports: Reports, origin_us: int, broker: PostOffice | None) -> None:
        """Reports that were sampled together."""
        time_us = origin_us + round((reports.sampled[0] - self._start) * SECOND)
        values = np.full(len(self._tags), np.nan)
        values[reports.meter] = reports.value * self.cast.factor[reports.meter]
        for server in self.servers:
            if not np.isnan(own := values[server.meters]).all():
                server.send(time_us, own)
        if broker and len(told := np.flatnonzero(self.cast.is_message & ~np.isnan(values))):
            await broker.post(message(time_us, self._tags[told].tolist(), values[told]))
            self.n_messages += 1

    async def _batches(self, ahead: asyncio.Queue[Reports | None]) -> None:
        """A report that arrives after the next batch begins is put off until then."""
        held = Reports.before_any(0)
        try:
            while (new := await asyncio.to_thread(next, self._programme.batches, None)) is not None:
                is_due = held.arrived < new.arrived.min(initial=np.inf)
                await ahead.put(held[is_due])
                held = held[~is_due] + new
            await ahead.put(held)
        except Exception:
            await ahead.put(None)
            raise
        await ahead.put(None)

    def _has_receiver(self, broker: PostOffice | None) -> bool:
        return all(own.listening for own in self.servers) and (
            not broker or broker.has_subscriber()
        )

    async def play(self, broker: PostOffice | None) -> None:
        ahead: asyncio.Queue[Reports | None] = asyncio.Queue(2)
        feeding = asyncio.create_task(self._batches(ahead))
        while self._options.wait and not self._has_receiver(broker):
            await asyncio.sleep(0.05)
        await asyncio.sleep(_SETTLING_S * self._options.wait)
        origin_us, speed = SECOND * (now_us() // SECOND + 1), self._options.speed
        began = time.monotonic() + (origin_us - now_us()) / SECOND
        length_s = min(self._programme.length_s, self._options.duration_s or np.inf)
        origin_us -= SECOND * int(np.ceil(length_s * max(1 - 1 / speed, 0)))  # so that it ends now
        try:
            while (batch := await ahead.get()) is not None:
                for arriving in (batch[rows] for rows in _groups(batch.arrived)):
                    if (elapsed := arriving.arrived[0] - self._start) >= (
                        self._options.duration_s or np.inf
                    ):
                        return
                    await asyncio.sleep(max(began + elapsed / speed - time.monotonic(), 0))
                    for rows in _groups(arriving.sampled):
                        await self._send(arriving[rows], origin_us, broker)
            await feeding
        finally:
            feeding.cancel()


async def _stop_receiver(process: asyncio.subprocess.Process) -> None:
    if process.returncode is None:
        process.terminate()
    if await process.wait() not in (0, _INTERRUPTED, -signal.SIGTERM):
        raise ComputationError("`pydsse serve` has failed. Its message is above.")


async def _run(programme: Programme, case: Any, options: ReplayOptions) -> None:
    player, broker = Player(programme, options), None
    async with AsyncExitStack() as running:
        stop = running.enter_context(stopping(None))
        if player.cast.is_message.any():
            opened = (
                other_broker(options.broker) if options.broker else own_broker(options.mqtt_port)
            )
            broker = await running.enter_async_context(opened)
        for server in player.servers:
            await running.enter_async_context(server.running())
        site, n_tags = (
            player.write_site(case, broker.url if broker else None),
            int(player.cast.is_message.sum()),
        )
        log.info(
            "Playing %s as %d PMUs and %d tags by MQTT.",
            programme.about,
            len(player.cast.pmus),
            n_tags,
        )
        log.info("Their addresses are in %s, for `pydsse serve`.", site)
        ends = [asyncio.create_task(player.play(broker)), asyncio.create_task(stop.wait())]
        if options.serve_port is not None:
            flags = [
                "--port",
                str(options.serve_port),
                "--out",
                str(options.out / "results"),
                "--afresh",
            ]
            receiver = await asyncio.create_subprocess_exec(
                sys.executable, "-m", "pydsse", "serve", site, *flags
            )
            running.push_async_callback(_stop_receiver, receiver)
            ends.append(asyncio.create_task(receiver.wait()))  # type: ignore[arg-type]
        done, pending = await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        for task in pending:
            task.cancel()
        for task in done:
            task.result()
        await asyncio.sleep(_SETTLING_S)  # for the last frames to be taken
    frames = sum(server.n_frames for server in player.servers)
    log.info("Played %s frames and %s messages.", f"{frames:,}", f"{player.n_messages:,}")


def replay(programme: Programme, case: Any, options: ReplayOptions) -> None:
    with logging_to_terminal():
        asyncio.run(_run(programme, case, options))
