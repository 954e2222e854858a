"""Decides how many instants go into one update, and thins them if the estimates fall behind."""

import numpy as np

from pydsse.arrays import Bools
from pydsse.live.health import Fate, log
from pydsse.live.inbox import Delivery

_UPDATE_S, _MOST_INSTANTS = 0.25, 240
_BEHIND_S, _CAUGHT_UP_S, _PATIENCE = 2.0, 0.5, 3
_CALM_S = 10.0


class Pace:
    """One in `stride` instants is estimated. A single stall, as for compiling, thins nothing."""

    def __init__(self) -> None:
        self.stride, self.lag_s, self._instant_s = 1, 0.0, _UPDATE_S
        self._n_losing, self._calm_since = 0, 0.0

    @property
    def most(self) -> int:
        return self.stride * int(np.clip(_UPDATE_S / self._instant_s, 1, _MOST_INSTANTS))

    def record(self, n_instants: int, took_s: float, lag_s: float, now: float) -> None:
        """Of an update that estimated so many instants, the last of which came `lag_s` ago."""
        self._instant_s = max(took_s / n_instants, 1e-6)
        is_losing = lag_s > max(_BEHIND_S, self.lag_s)
        self._n_losing, self.lag_s = (self._n_losing + 1) * is_losing, lag_s
        if lag_s > max(_CAUGHT_UP_S, 3 * took_s):
            self._calm_since = now
        if self._n_losing >= _PATIENCE:
            self.stride, self._n_losing = 2 * self.stride, 0
            log.warning(
                "%.1f s behind. Only one in %d instants is estimated now.", lag_s, self.stride
            )
        elif self.stride > 1 and now > self._calm_since + _CALM_S:
            self.stride, self._calm_since = self.stride // 2, now
            kept = f"One in {self.stride} instants" if self.stride > 1 else "Every instant"
            log.info("Caught up. %s is estimated now.", kept)

    def thinned(self, delivery: Delivery, may_go: Bools) -> Delivery:
        """Of a meter that `may_go`, only the newest reading before each kept instant stays."""
        if self.stride == 1 or len(delivery.last_seen) < 2:
            return delivery
        kept = np.unique(delivery.received)[:: -self.stride][::-1]
        group = np.searchsorted(kept, delivery.received)
        order = np.lexsort((delivery.time, delivery.meter, group))
        is_replaced = np.zeros(len(order), dtype=bool)
        is_replaced[order[:-1]] = (np.diff(group[order]) == 0) & (
            np.diff(delivery.meter[order]) == 0
        )
        is_replaced &= may_go[delivery.meter] & (delivery.time == delivery.received)
        delivery.of(is_replaced).count_as(Fate.THINNED)
        last_seen = delivery.last_seen[:: -self.stride][::-1]
        return delivery._replace(received=kept[group], last_seen=last_seen).of(~is_replaced)
