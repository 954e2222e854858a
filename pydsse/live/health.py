"""What became of each source's readings, and a log that does not repeat itself."""

import logging
import threading
import time
from collections import Counter
from enum import StrEnum
from typing import Any

log = logging.getLogger("pydsse")
_REPEAT_S, _MOST_REMEMBERED = 60.0, 1_000
BEHIND = "its frames come faster than they can be read"
_SAID: dict[object, float] = {}


class Fate(StrEnum):
    """Each reading that is received ends as one of these."""

    USED = "used"
    UNLISTED = "unlisted"  # the meter list lacks its tag
    MISSING = "missing"  # it has no number
    FLAGGED = "flagged"
    FAULTY = "faulty"  # its time or its value cannot be
    STALE = "stale"  # it was retained by the broker, and has no time
    FUTURE = "future"
    THINNED = "thinned"
    OVERFLOW = "overflow"  # the queue was full
    REFUSED = "refused"  # the estimator failed on its batch


def complain(key: object, message: str) -> None:
    """Once a minute for each key. A sender's text cannot forge a line."""
    if (now := time.monotonic()) >= _SAID.get(key, -_REPEAT_S) + _REPEAT_S:
        if len(_SAID) >= _MOST_REMEMBERED:
            _SAID.clear()
        _SAID[key] = now
        log.warning("%s", "".join(c if c.isprintable() else " " for c in message[:2_000]))


class Health:
    """Of one source. Any thread may use it."""

    def __init__(self, name: str) -> None:
        self.name, self.is_connected, self.trouble = name, False, "not connected yet"
        self.is_behind = False
        self._lock, self._heard = threading.Lock(), time.monotonic()
        self._readings, self._messages = Counter[str](), Counter[str]()

    def connected(self) -> None:
        self.is_connected, self.trouble = True, ""
        self.tally("connections")
        log.info("%s is connected.", self.name)

    def lost(self, cause: str) -> None:
        if self.is_connected:
            log.warning("%s is lost: %s. Trying again.", self.name, cause)
        else:
            complain((self.name, cause), f"{self.name} cannot be reached: {cause}. Trying again.")
        self.is_connected, self.trouble = False, cause

    def tally(self, what: str, count: int = 1) -> None:
        """Of frames, messages, files and connections."""
        with self._lock:
            self._messages[what] += count

    def damaged(self, cause: str, count: int = 1) -> None:
        self.tally("damaged", count)
        complain(
            (self.name, "damaged"), f"{self.name} sent something that cannot be read: {cause}."
        )

    def received(self, count: int) -> None:
        with self._lock:
            self._readings["received"] += count
            self._heard = time.monotonic()

    def count(self, outcome: Fate, count: int, remark: str = "") -> None:
        if count:
            with self._lock:
                self._readings[outcome] += int(count)
            if remark:
                complain((self.name, outcome), f"{self.name}: {remark}")

    def n_ended(self, outcome: Fate) -> int:
        return self._readings[outcome]

    @property
    def n_accepted(self) -> int:
        """The readings that were used, or still wait for that."""
        with self._lock:
            n_dropped = sum(self._readings[own] for own in Fate if own is not Fate.USED)
            return self._readings["received"] - n_dropped

    def as_dict(self) -> dict[str, Any]:
        with self._lock:
            readings = {str(key): self._readings[key] for key in ("received", *Fate)}
            messages = {key: self._messages[key] for key in ("whole", "damaged", "connections")}
        trouble = self.trouble or BEHIND * self.is_behind
        state = {"name": self.name, "connected": self.is_connected, "trouble": trouble}
        quiet_s = round(time.monotonic() - self._heard, 1)
        return state | {"quiet_s": quiet_s, "readings": readings, "messages": messages}
