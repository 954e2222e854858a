"""Reads the cells of values. What is no reading is counted as missed."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from pydsse.arrays import Bools, Floats, Ints, Texts
from pydsse.errors import listing
from pydsse.io.tables.chunks import tidy
from pydsse.io.tables.numbers import NOT_A_NUMBER, Numbers, factorised
from pydsse.io.tables.parse_errors import ParseErrors
from pydsse.io.tables.units import find_unit
from pydsse.metering.meters import Kind, Position

STATES = dict.fromkeys(("closed", "close", "on", "true"), 1.0)
STATES |= dict.fromkeys(("open", "opened", "off", "false"), 0.0)
_BEGINS_AS_NUMBER = re.compile(r"[+-]?[.,]?\d")
_NUMBER_AND_WORD = re.compile(r"[+-]?[\d.,]+\s?(\D+)")
_WITH_UNIT = "this value has a unit in its cell; export plain numbers, all in one unit"
_WIDEST_TAP = 0.5
_MOST_REASONS = 1_000
_EMPTY = "empty"


def _has_a_unit(text: str) -> bool:
    found = _NUMBER_AND_WORD.fullmatch(text)
    return bool(found and find_unit(found[1]))


class Values:
    """With `is_typed`, a cell that only begins as a number is a fault, not a missed report."""

    def __init__(self, errors: ParseErrors, numbers: Numbers, is_typed: bool) -> None:
        self._errors, self._numbers, self._is_typed = errors, numbers, is_typed
        #: How many reports were missed, by what stood in their place.
        self.missed: Counter[str] = Counter()

    def _miss(self, reason: str, count: int) -> None:
        if count:
            is_known = reason in self.missed or len(self.missed) < _MOST_REASONS
            self.missed[reason if is_known else "other text"] += count

    def _numbers_in(self, column: Texts, rows: Ints, kinds: Ints) -> Floats:
        self._numbers.learn(column)
        if (plain := self._numbers.plain(column)) is not None and not np.isinf(plain).any():
            self._miss(_EMPTY, int(np.isnan(plain).sum()))
            return plain
        codes, texts = factorised(column)
        read = [self._numbers.number(text) for text in texts]
        value = np.array([np.nan if isinstance(each, str) else each for each in read])[codes]
        for code in [n for n, each in enumerate(read) if isinstance(each, str) or np.isnan(each)]:
            at, text, cause = np.flatnonzero(codes == code), texts[code][:40], read[code]
            if tidy(text) in STATES:
                value[at[kinds[at] == Position.STATUS]] = STATES[tidy(text)]
                at = at[kinds[at] != Position.STATUS]
            if isinstance(cause, str) and _has_a_unit(text):
                self._errors.add(rows[at], _WITH_UNIT)
            elif isinstance(cause, str):
                is_typo = self._is_typed and _BEGINS_AS_NUMBER.match(text)
                refuses = cause != NOT_A_NUMBER or bool(is_typo)
                self._errors.add(rows[at], f"value '{text}' {cause}", refuses)
            self._miss(repr(text) if isinstance(cause, str) else _EMPTY, len(at))
        return value

    def read(self, column: Texts, flag: Texts | None, rows: Ints, kinds: Ints) -> Floats:
        """NaN for a missed report. `flag` has each cell's quality if it is not good, or None."""
        value = self._numbers_in(column, rows, kinds)
        if flag is not None:
            is_flagged = ~pd.isna(flag) & ~np.isnan(value)
            for text, count in Counter(flag[is_flagged].tolist()).items():
                self._miss(f"quality {text[:40]!r}", count)
            value[is_flagged] = np.nan
        return value

    def drop(self, value: Floats, chosen: Bools, reason: str) -> None:
        """Makes missed reports of these."""
        self._miss(reason, int((chosen & ~np.isnan(value)).sum()))
        value[chosen] = np.nan

    def check(self, value: Floats, rows: Ints, kinds: Ints) -> None:
        """Of values that have their scale. A negative magnitude becomes a missed report."""
        is_negative, is_odd, is_wild = impossible_values(value, kinds)
        self._errors.add(rows[is_negative], "a magnitude cannot be negative", refuses=False)
        self.drop(value, is_negative, "a negative magnitude")
        self._errors.add(rows[is_odd], "a status is 1 for closed or 0 for open")
        self._errors.add(
            rows[is_wild],
            "a tap is the branch's ratio, such as 1.025; for the number of a step, give the size "
            "of one in a column step_pct",
        )


def impossible_values(value: Floats, kinds: Ints) -> tuple[Bools, Bools, Bools]:
    """Negative magnitudes, statuses other than 0 and 1, and taps far from 1."""
    return (
        ((kinds == Kind.VM) | (kinds == Kind.I_MAG)) & (value < 0),
        (kinds == Position.STATUS) & (value != 0) & (value != 1) & ~np.isnan(value),
        (kinds == Position.TAP) & (np.abs(value - 1) > _WIDEST_TAP),
    )


def missed_notes(missed: Counter[str]) -> list[str]:
    if not missed:
        return []
    if set(missed) == {_EMPTY}:
        return [f"Missed reports (an empty or NaN value): {missed.total():,}."]
    reasons = listing((f"{count:,} × {reason}" for reason, count in missed.most_common()), 8)
    return [f"Missed reports: {missed.total():,} ({reasons})."]
