"""What a command that runs until it is stopped needs: a log, and a clean end on a signal."""

import asyncio
import logging
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from pydsse.live.health import complain, log


@contextmanager
def logging_to_terminal() -> Iterator[None]:
    """Warnings go there too. The libraries' own logs would show what clients have sent."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        form := logging.Formatter("%(asctime)sZ %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S")
    )
    form.converter = time.gmtime
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    for name in ("aiohttp", "amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: complain(str(message)[:60], str(message))  # type: ignore[assignment]
            yield
    finally:
        log.removeHandler(handler)


@contextmanager
def stopping(duration_s: float | None) -> Iterator[asyncio.Event]:
    """An event that SIGTERM, Ctrl-C or the end of that time sets."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    if duration_s is not None:
        loop.call_later(duration_s, stop.set)
    earlier = {
        number: signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
        for number in (signal.SIGTERM, signal.SIGINT)
    }
    try:
        yield stop
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
