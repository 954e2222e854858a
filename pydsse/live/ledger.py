"""Counts the readings that a kill takes with it, so that the next run can report them.

Two running totals are kept. Each save notes how many of the sources' readings it holds, and a small
file notes how many have been accepted. The difference is lost. Files are left out of both, since
they are read again.
"""

import asyncio
from contextlib import suppress
from typing import NoReturn

from pydsse.live.health import Fate, Health
from pydsse.live.store import Store

_FILE, _DIGITS, _EVERY_S = "accepted.txt", 20, 0.02


class Ledger:
    """`n_lost` counts the readings that the previous run had accepted, but not saved."""

    def __init__(self, store: Store) -> None:
        self.sources, self._path = list[Health](), store.folder / _FILE
        self._n_before = self._n_noted = store.progress.get("readings", 0)
        with suppress(OSError, ValueError):
            self._n_noted = int(self._path.read_bytes())
        self.n_lost = max(self._n_noted - self._n_before, 0)

    @property
    def n_used(self) -> int:
        return int(self._n_before + sum(own.n_ended(Fate.USED) for own in self.sources))

    def note(self) -> None:
        """The file is overwritten in place, which works on a full disk too."""
        n_accepted = self._n_before + sum(own.n_accepted for own in self.sources)
        if n_accepted == self._n_noted:
            return
        with suppress(OSError), self._path.open("r+b" if self._path.exists() else "wb") as file:
            file.write(f"{n_accepted:{_DIGITS}}".encode())
            self._n_noted = n_accepted

    async def keep(self) -> NoReturn:
        """Until it is cancelled."""
        while True:
            self.note()
            await asyncio.sleep(_EVERY_S)
