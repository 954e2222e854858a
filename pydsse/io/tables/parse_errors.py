"""Collects what is wrong with a table, so that the user hears of everything at once."""

from collections import Counter, defaultdict

import numpy as np

from pydsse.arrays import Ints
from pydsse.errors import InputError

_MOST_CAUSES, _MOST_ROWS, _MOST_KEPT = 25, 8, 1_000_000


class ParseErrors:
    def __init__(self, source: str) -> None:
        self.source = source
        self._rows: dict[str, list[int]] = defaultdict(list)
        self._counts: Counter[str] = Counter()
        self._refused = False
        #: The first of the rows that have a fault.
        self.refused_rows: list[int] = []
        #: Where in the source the next rows lie, such as a sheet.
        self.place = ""

    def add(self, rows: Ints, cause: str, refuses: bool = True) -> None:
        """A flaw that `refuses` nothing is listed only beside those that do."""
        if len(rows) and (refuses or len(self._rows) < _MOST_CAUSES // 2):
            cause, self._refused = cause + self.place, self._refused or refuses
            self._counts[cause] += len(rows)
            if refuses and len(self.refused_rows) < _MOST_KEPT:
                self.refused_rows += np.ravel(rows).tolist()
            self._rows[cause] = sorted({*self._rows[cause], *np.ravel(rows)[:_MOST_ROWS].tolist()})

    def _line(self, cause: str) -> str:
        rows = self._rows[cause][:_MOST_ROWS]
        more = self._counts[cause] - len(rows)
        place = ", ".join(map(str, rows)) + (f" and {more:,} more" if more > 0 else "")
        shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in cause)
        return f"{'rows' if len(rows) > 1 else 'row'} {place}: {shown}"

    def raise_if_any(self) -> None:
        if self._refused:
            causes = sorted(self._rows, key=self._rows.__getitem__)
            lines = [self._line(cause) for cause in causes[:_MOST_CAUSES]]
            if len(causes) > _MOST_CAUSES:
                lines.append(f"and {len(causes) - _MOST_CAUSES:,} more faults")
            raise InputError("\n  ".join([f"Mend these in {self.source}:", *lines]))
