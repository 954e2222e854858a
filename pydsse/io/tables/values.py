"""Reads the cells of values and of quality flags. What is no reading is counted as missed."""

import re
from collections import Counter

import numpy as np

from pydsse.arrays import Bools, Floats, Ints, Texts
from pydsse.errors import listing
from pydsse.io.tables.numbers import NOT_A_NUMBER, Numbers, factorised
from pydsse.io.tables.parse_errors import ParseErrors
from pydsse.io.tables.table import tidy
from pydsse.metering.meters import Kind, Position

_STATES = dict.fromkeys(("closed", "close", "on", "true"), 1.0)
_STATES |= dict.fromkeys(("open", "opened", "off", "false"), 0.0)
_GOOD = re.compile(r"(good|ok|valid|normal|actual|measured|true|[ga])(_.*)?|")
_OPC_GOOD = range(192, 220)
_BEGINS_AS_NUMBER = re.compile(r"[+-]?[.,]?\d")
_WIDEST_TAP = 0.5
_MOST_REASONS = 1_000
_CLEAR_MAJORITY, _FEW_CODES = 0.8, 4
_EMPTY = "empty"


class Values:
    """With `is_typed`, a cell that begins as a number and is none is a fault, not a missed report.

    `may_vote` lets the commonest of the quality codes 0 and 1 count as the good one.
    """

    def __init__(
        self, errors: ParseErrors, numbers: Numbers, is_typed: bool, may_vote: bool
    ) -> None:
        self._errors, self._numbers = errors, numbers
        self._is_typed, self._may_vote = is_typed, may_vote
        self._good_codes: set[int] = set()
        #: How many reports were missed, by what stood in their place.
        self.missed: Counter[str] = Counter()
        self.notes: list[str] = []
        self.warnings: list[str] = []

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
            if tidy(text) in _STATES:
                value[at[kinds[at] == Position.STATUS]] = _STATES[tidy(text)]
                at = at[kinds[at] != Position.STATUS]
            if isinstance(cause, str):
                is_typo = self._is_typed and _BEGINS_AS_NUMBER.match(text)
                refuses = cause != NOT_A_NUMBER or bool(is_typo)
                self._errors.add(rows[at], f"value '{text}' {cause}", refuses)
            self._miss(repr(text) if isinstance(cause, str) else _EMPTY, len(at))
        return value

    def _good_among(self, codes: list[int], counts: Ints, rows: Ints) -> set[int]:
        """Systems disagree on what 0 and 1 mean."""
        if set(codes) & set(_OPC_GOOD):
            return set(_OPC_GOOD)
        usual = codes[int(np.argmax(counts))]
        if not self._may_vote or usual > 1:
            self._errors.add(rows[:1], "these quality codes are not known; write good or bad")
        self.notes.append(f"The quality code {usual}, which most rows have, is taken as good.")
        if (share := counts.max() / counts.sum()) < _CLEAR_MAJORITY and counts.sum() > _FEW_CODES:
            self.warnings.append(
                f"In {self._errors.source}, the quality code {usual} is taken as good, but only "
                f"{share:.0%} of the rows have it. If that is wrong, write good or bad instead."
            )
        return {usual}

    def _is_good(self, word: str) -> bool:
        return int(word) in self._good_codes if word.isdecimal() else bool(_GOOD.fullmatch(word))

    def _is_flagged(self, quality: Texts, rows: Ints, has_value: Bools) -> Bools:
        codes, texts = factorised(quality)
        words = [re.sub(r"^(\d+)_0$", r"\1", tidy(text)) for text in texts]
        counts = np.bincount(codes[has_value], minlength=len(words))
        if coded := [n for n, word in enumerate(words) if word.isdecimal() and counts[n]]:
            numbers = [int(words[n]) for n in coded]
            self._good_codes = self._good_codes or self._good_among(numbers, counts[coded], rows)
        is_bad = np.array([not self._is_good(word) for word in words])
        for code in np.flatnonzero(is_bad):
            self._miss(f"quality {texts[code][:40]!r}", int(counts[code]))
        return is_bad[codes]

    def read(self, column: Texts, quality: Texts | None, rows: Ints, kinds: Ints) -> Floats:
        """NaN for a missed report."""
        value = self._numbers_in(column, rows, kinds)
        if quality is not None:
            value[self._is_flagged(quality, rows, ~np.isnan(value))] = np.nan
        return value

    def check(self, value: Floats, rows: Ints, kinds: Ints) -> None:
        """Of values that have their scale. A negative magnitude becomes a missed report."""
        is_negative = np.isin(kinds, (Kind.VM, Kind.I_MAG)) & (value < 0)
        self._errors.add(rows[is_negative], "a magnitude cannot be negative", refuses=False)
        self._miss("a negative magnitude", int(is_negative.sum()))
        value[is_negative] = np.nan
        is_odd = (kinds == Position.STATUS) & ~np.isin(value, (0, 1)) & ~np.isnan(value)
        self._errors.add(rows[is_odd], "a status is 1 for closed or 0 for open")
        self._errors.add(
            rows[(kinds == Position.TAP) & (np.abs(value - 1) > _WIDEST_TAP)],
            "a tap is the branch's ratio, such as 1.025; for the number of a step, give the size "
            "of one in a column step_pct",
        )


def missed_notes(missed: Counter[str]) -> list[str]:
    if not missed:
        return []
    if set(missed) == {_EMPTY}:
        return [f"Missed reports (an empty or NaN value): {missed.total():,}."]
    reasons = listing((f"{count:,} × {reason}" for reason, count in missed.most_common()), 8)
    return [f"Missed reports: {missed.total():,} ({reasons})."]
