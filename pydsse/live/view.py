"""The newest results, as the page, the JSON interface and the subscribers get them."""

import json
import threading
import time
from collections import deque
from typing import Any

import numpy as np
import pandas as pd

from pydsse.api.estimator import Estimator, Update
from pydsse.live.health import complain, log
from pydsse.live.sources.brokers import BrokerLink
from pydsse.recorded.stills import Still, Stills
from pydsse.report.event_text import event_sentences
from pydsse.report.explorer import feeder_of, findings_of, packed

_STILL_S, _MOST_EVENTS = 1.0, 100


def _plain(cell: Any) -> Any:
    if isinstance(cell, pd.Timestamp):
        return cell.isoformat()
    return cell.item() if isinstance(cell, np.generic) else cell


def as_rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """A missing number is None, and a time is in ISO form."""
    columns = {}
    for name, column in table.items():
        is_missing = ~np.isfinite(column) if column.dtype.kind == "f" else column.isna()
        cells = zip(column.tolist(), is_missing.tolist(), strict=True)
        columns[name] = [None if is_none else _plain(cell) for cell, is_none in cells]
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]


def _newest(table: pd.DataFrame, update: Update) -> pd.DataFrame:
    return table[table["time"] == update.checks["time"].iloc[-1]]


class LiveView:
    """An `Observer` of the loop. Other threads read from it."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._lock = estimator, threading.Lock()
        self._maker = Stills(
            estimator._stream.setups.of_case.mended.original, estimator._reader.meters
        )
        self.feeder = feeder_of(self._maker)
        self._stills, self._n_stills = deque[Still](maxlen=self._maker.most), 0
        self._latest: Update | None = None
        self._events = estimator.events if estimator._clock else None
        self._still_at, self.waiting_for = -np.inf, list[str]()
        self.n_estimates = self.n_failed = self.n_alarms = self.n_events = 0
        #: The newest estimate's time, since 1970.
        self.time_s = np.nan

    def _add_events(self, new: pd.DataFrame) -> None:
        for sentence in event_sentences(new, True, 10):
            log.warning("Event. %s", " ".join(sentence.split()))
        known = [self._events] if self._events is not None and len(self._events) else []
        self.n_events += len(set(new["event"]).difference(*(own["event"] for own in known)))
        every = pd.concat([*known, new.astype(known[0].dtypes) if known else new])
        self._events = every.drop_duplicates("event", keep="last").tail(_MOST_EVENTS)

    def __call__(self, update: Update, delays: list[float]) -> None:
        self.waiting_for, last = update.waiting_for, update._chunks[-1]
        if update._events:
            self._add_events(update.events)
        if not len(times := last.step.held.time):
            return
        for chunk in update._chunks:
            is_good = chunk.step.estimate.converged
            self.n_estimates += len(is_good)
            self.n_failed += int((~is_good).sum())
            self.n_alarms += int((chunk.step.check.alarm | ~is_good).sum())
        origin = update._tables.clock.since_1970
        self._latest, self.time_s = update, origin + times[-1]
        if (now := time.monotonic()) >= self._still_at + _STILL_S or not delays:
            chunks = update._chunks if not delays else [last]  # files bring many times at once
            own = [s for c in chunks for s in self._maker.of(c, self._chosen(c, bool(delays)))]
            with self._lock:
                self._stills += [still._replace(time=origin + still.time) for still in own]
                self._n_stills, self._still_at = self._n_stills + len(own), now

    def _chosen(self, chunk: Any, is_live: bool) -> np.ndarray:
        return np.arange(len(chunk.step.held))[-1 if is_live else -self._maker.most :]

    def state(self) -> dict[str, Any]:
        """The events are those that are open."""
        names = ("states", "flows", "checks", "violations")
        if not (update := self._latest):
            return {
                "time": None,
                **{name: [] for name in (*names, "events")},
                "waiting_for": self.waiting_for,
            }
        tables = {name: as_rows(_newest(getattr(update, name), update)) for name in names}
        events = as_rows(self._estimator.events)
        return {"time": tables["checks"][0]["time"], **tables, "events": events, "waiting_for": []}

    def news(self, after: int) -> dict[str, Any]:
        """For the page, which has had that many stills."""
        with self._lock:
            count, new = self._n_stills, self._n_stills - (after if after <= self._n_stills else 0)
            stills = list(self._stills)[-new:] if new else []
        update = self._latest
        violations = _newest(update.violations, update) if update else None
        findings = findings_of(self._maker.network, self._events, violations)
        return {"count": count, "stills": packed(stills), "findings": findings}


class Publisher:
    """An `Observer` that sends each event, and the state at most every `period_s`."""

    def __init__(self, link: BrokerLink, view: LiveView, period_s: float) -> None:
        self._link, self._view, self._period_s, self._sent_at = link, view, period_s, -np.inf
        self.n_dropped = 0

    def __call__(self, update: Update, delays: list[float]) -> None:
        messages = [("events", row) for row in as_rows(update.events)] if update._events else []
        is_due = (now := time.monotonic()) >= self._sent_at + self._period_s
        if is_due and len(update._chunks[-1].step.held):
            self._sent_at = now
            messages.append(("state", self._view.state()))
        for ending, content in messages:
            if not self._link.publish(ending, json.dumps(content), must_arrive=ending == "events"):
                self.n_dropped += 1
                complain("publish", "Results are not published, as the broker is away or behind.")
