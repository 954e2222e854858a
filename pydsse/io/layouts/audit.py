"""Watches the columns that a layout does not use, for one that could change what the rows mean."""

from collections import defaultdict

import numpy as np
import pandas as pd

from pydsse.arrays import Floats, Ints, Texts
from pydsse.io.layouts import headings
from pydsse.io.layouts.flags import mentions_a_fault, verdict
from pydsse.io.layouts.layout import Layout
from pydsse.io.layouts.order import MANY_REPEATS
from pydsse.io.layouts.sample import TIMES, Shape, combined, count_distinct, is_counter, shape_of
from pydsse.io.layouts.tags import is_long, row_names
from pydsse.io.tables.chunks import Chunk, heading_of
from pydsse.io.tables.numbers import Numbers, factorised
from pydsse.io.tables.questions import Question

_FEW_CODES, _MOST_REMARKS = 16, 200


def _fault_in(column: Texts) -> str | None:
    """A cell that is one word, such as Estimated."""
    texts = factorised(column)[1][:_FEW_CODES] if column.dtype == object else []
    return next((text for text in texts if text.isalpha() and verdict(text) is False), None)


class Audit:
    """A column is harmless if it stays the same for each meter, or plainly holds other numbers."""

    def __init__(self, layout: Layout, unused: list[str], numbers: Numbers) -> None:
        self._layout, self._numbers, self.unused = layout, numbers, unused
        #: What each meter had first, in each of those columns.
        self._first = defaultdict[str, dict[str, str]](dict)

    def _question(self, doubt: str, name: str, column: Texts) -> Question:
        layout, (codes, texts) = self._layout, factorised(column)
        is_time = shape_of(column) in TIMES
        is_number = shape_of(column) is Shape.NUMBER
        answers: list[tuple[dict[str, object], str]] = []
        if is_time or (is_number and not layout.time_columns):
            answers.append(({"time": [name]}, "it is the time"))
        if not is_time:
            counts = np.bincount(codes)
            counts[
                [n for n in np.flatnonzero(counts)[:_FEW_CODES] if verdict(texts[n]) is False]
            ] = -1
            usual = texts[int(counts.argmax())] if counts.max() > 0 else "good"
            answers.append(({"meter": [*(layout.meter or ()), name]}, "it is a part of the name"))
            answers.append(({"good": {name: [usual]}}, f"it is a flag, and {usual!r} is good"))
        if is_number and not is_long(layout) and not layout.headings:
            answers.append(({"values": [*(layout.values or ()), name]}, "it holds readings too"))
        if is_number and layout.time and not layout.elapsed:
            answers.append(({"elapsed": name}, "it is added to the time, as milliseconds may be"))
        return Question(
            f"the column {name!r} {doubt}. What is it?",
            *answers,
            ({"ignore": [name]}, "it does not matter"),
            otherwise="Head it 'time' or 'quality', join it to the meters' names, or drop it.",
        )

    def _could_tell_apart(self, column: Texts) -> bool:
        """Measured numbers differ between any two rows, and so does the number of a row."""
        if shape_of(column) is not Shape.NUMBER:
            return True
        numbers = self._numbers.quietly(column)
        known = numbers[np.isfinite(numbers)]
        is_time = not self._layout.time_columns and (np.diff(known) >= 0).all()
        is_code = is_time or not (known % 1).any() or ((known >= 0) & (known < 1)).all()
        return bool(is_code) and not (is_counter(known) and self._layout.time_columns)

    def _check_repeats(self, chunk: Chunk, report: Ints, suspects: list[str]) -> None:
        """`report` is the same for the rows of one meter and time."""
        if (n_reports := count_distinct(report)) == len(report):
            return
        values = self._layout.values or ()
        codes = {name: factorised(chunk.columns[name])[0] for name in (*self.unused, *values)}
        n_differing = count_distinct(combined(report, *(codes[name] for name in values)))
        n_told = {name: count_distinct(combined(report, own)) for name, own in codes.items()}
        telling = [name for name in self.unused if n_told[name] > n_reports < n_differing]
        if n_differing - n_reports >= MANY_REPEATS * len(report):
            most = len(report) / 2 if self._layout.time_columns else len(report)
            own = (name for name in suspects if count_distinct(codes[name]) <= most)
            telling += [name for name in own if n_told[name] == n_differing]
        for name, column in ((name, chunk.columns[name]) for name in telling):
            if not headings.words(name) & headings.REMARKS and self._could_tell_apart(column):
                raise self._question("tells apart rows of the same meter and time", name, column)

    def _changes(self, name: str, column: Texts, meter: Ints, meters: list[str]) -> bool:
        codes, texts = factorised(column)
        pairs, first = pd.unique(meter * len(texts) + codes).tolist(), self._first[name]
        own = ((meters[pair // len(texts)], texts[pair % len(texts)]) for pair in pairs)
        return any(first.setdefault(tag, text) != text for tag, text in own)

    def _could_matter(self, name: str, column: Texts) -> bool:
        """Whether it looks like a time, a flag or a part of a name."""
        if headings.words(name) & headings.REMARKS:
            return any(map(mentions_a_fault, factorised(column)[1][:_MOST_REMARKS]))
        if headings.bare(name) in headings.CALENDAR:
            return False
        if (shape := shape_of(column)) in TIMES:
            return True
        counts = np.bincount(factorised(column)[0])
        if shape is not Shape.NUMBER:
            return int(np.count_nonzero(counts)) <= max(len(column) / 2, 3)
        numbers = np.nan_to_num(self._numbers.quietly(column))
        is_mostly_one = 2 * counts.max() > len(column) or (np.abs(numbers) <= 1).all()
        is_code = not (numbers % 1).any() and np.count_nonzero(counts) <= _FEW_CODES
        return bool(
            is_code and is_mostly_one and not (is_counter(numbers) and not heading_of(name))
        )

    def check(self, chunk: Chunk, seconds: Floats | None, suspects: list[str]) -> None:
        """`seconds` are the rows' times, if each has one. `suspects` may be no values after all."""
        if not self.unused and not suspects:
            return
        meter, meters = row_names(chunk, self._layout.meter or (), self._layout.rename)
        if seconds is not None:
            self._check_repeats(
                chunk, combined(meter, pd.factorize(seconds, use_na_sentinel=False)[0]), suspects
            )
        for name in self.unused:
            column = chunk.columns[name]
            if (word := _fault_in(column)) and not headings.words(name) & headings.REMARKS:
                raise self._question(f"says {word!r}, so it could be a flag", name, column)
            if self._could_matter(name, column) and self._changes(name, column, meter, meters):
                raise self._question(
                    "changes between the rows of one meter, so it could be a time, a flag or a "
                    "part of the meter's name",
                    name,
                    column,
                )
