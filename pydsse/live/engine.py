"""The loop that takes readings from the inbox through the estimator, and passes the results on."""

import time
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from pydsse.api.estimator import Estimator, Update
from pydsse.errors import PydsseError
from pydsse.live.health import Fate, complain, log
from pydsse.live.inbox import Delivery, Inbox
from pydsse.live.ledger import Ledger
from pydsse.live.pace import Pace
from pydsse.live.pieces import SECOND, Screen
from pydsse.live.saver import Saver, Unsaved
from pydsse.metering.meters import POSITIONS

_IDLE_S = 0.25
_MOST_UNSAVED_SAVES = 6  # while the disk is slower than the readings, the loop then waits for it

#: Takes each update, with the seconds since the last reading of each of its instants came.
Observer = Callable[[Update, list[float]], None]


class Loop:
    """`about` is what each save keeps beside the estimator. The loop adds how far it has come."""

    def __init__(
        self,
        estimator: Estimator,
        screen: Screen,
        inbox: Inbox,
        saver: Saver,
        save_s: float,
        about: Mapping[str, Any],
        ledger: Ledger,
    ) -> None:
        self.estimator, self._screen, self._inbox, self._saver = estimator, screen, inbox, saver
        self._save_s, self._about, self.pace = save_s, {"files": {}, **about}, Pace()
        self._updates, self._given = list[Update](), list[Delivery]()
        self.observers, self.trouble = list[Observer](), ""
        self._saved_at, self.ledger = time.monotonic(), ledger
        listed = screen.listed
        self._may_go = (
            ~listed.is_energy & np.isnan(listed.interval_s) & ~np.isin(listed.kind, POSITIONS)
        )
        self._clock_us = np.rint(listed.clock_s * SECOND).astype(np.int64)

    def _table(self, deliveries: list[Delivery]) -> pd.DataFrame:
        """With the stamps as the meters gave them, as `Estimator.update` takes it."""
        sampled, received, meter, value = (
            np.concatenate([own[at] for own in deliveries]) for at in range(4)
        )
        stamps = sampled + self._screen.late_us[meter], received + self._clock_us[meter]
        own, arrival = (pd.DatetimeIndex(1_000 * each, tz="UTC") for each in stamps)
        names = self._screen.listed.name[meter]
        return pd.DataFrame(
            {"time": own, "meter": names, "value": value, "received": arrival}, copy=False
        )

    def _estimate(self, delivery: Delivery) -> Update | None:
        """Whatever fails, the estimator is as it was, and the next readings get their turn."""
        try:
            update = self.estimator.update(self._table([delivery]))
        except Exception as error:
            if not isinstance(error, PydsseError) and not self.trouble:
                log.exception("The estimator failed.")
            self.trouble = f"The estimator refused readings: {error}"
            complain("refused", self.trouble)
            delivery.count_as(Fate.REFUSED)
            return None
        self.trouble = ""
        delivery.count_as(Fate.USED)
        return update

    def _step(self, delivery: Delivery) -> None:
        began, delivery = time.monotonic(), self.pace.thinned(delivery, self._may_go)
        update = self._estimate(delivery) if len(delivery.meter) else None
        now = time.monotonic()
        if delivery.marks and not self.trouble:
            self._about["files"] = self._about["files"] | delivery.marks
        if not update:
            return
        self._updates.append(update)
        self._given.append(delivery)
        self._about["released"] = int(delivery.received.max())
        delays = [now - seen for seen in delivery.last_seen]
        if delays:
            self.pace.record(len(delays), now - began, delays[-1], now)
        for observer in self.observers:
            try:
                observer(update, delays)
            except Exception as error:  # the estimates and their saves matter more than a display
                complain(observer, f"Results could not be shown or published: {error!r}")

    def _save(self) -> None:
        readings = self._table(self._given) if self._given else None
        about = self._about | {"readings": self.ledger.n_used}
        self._saver.add(Unsaved(self._updates, readings, copy(self.estimator), about))
        self._updates, self._given, self._saved_at = [], [], time.monotonic()

    def run(self) -> None:
        """Until the inbox is closed and empty. Then it saves."""
        try:
            while not self._inbox.is_done:
                if delivery := self._inbox.take(self.pace.most, _IDLE_S):
                    self._step(delivery)
                waited = (time.monotonic() - self._saved_at) / self._save_s
                while self._saver.is_busy and waited > _MOST_UNSAVED_SAVES:
                    time.sleep(_IDLE_S)
                is_due = self._given or self._saver.trouble
                if waited >= 1 and is_due and not self._saver.is_busy:
                    self._save()
        finally:
            self._save()
            self._saver.finish()
