"""Reads numbers as people write them, and refuses to guess what 1,234 means."""

import re
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from pydsse.arrays import Bools, Floats, Ints, Texts
from pydsse.io.tables.dialect import Decimal
from pydsse.io.tables.parse_errors import ParseErrors
from pydsse.io.tables.workbooks import UNSTORED

NOT_A_NUMBER = "is not a finite number"

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "<na>", "nat"}
_CLEANED = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys(" \t'’\u00a0\u202f\u2009\u200b"))
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    "point": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    "comma": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_AS_IN_ACCOUNTS = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")  # (12.5) and 12.5- are negative
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")


def factorised(column: Texts) -> tuple[Ints, list[str]]:
    """Each cell's position among the distinct texts. A missing cell is the empty text."""
    codes, distinct = pd.factorize(column)
    texts = [*(str(text).strip() for text in distinct), ""]
    return np.where(codes < 0, len(distinct), codes), texts


def is_number(text: str) -> bool:
    """With either decimal mark."""
    return bool(_PLAIN.fullmatch(clean := _clean(text)) or _style(clean))


def is_missing(text: str) -> bool:
    return _clean(text) in _MISSING


def is_blank(column: Texts) -> Bools:
    if column.dtype != object:
        return pd.isna(column)
    is_empty = (isinstance(cell, str) and not cell.strip() for cell in column)
    return pd.isna(column) | np.fromiter(is_empty, bool, len(column))


def _clean(text: str) -> str:
    clean = normalize("NFKC", text).translate(_CLEANED).lower()
    negative = _AS_IN_ACCOUNTS.fullmatch(clean)
    return f"-{negative[1] or negative[2]}" if negative else clean


def _style(text: str) -> str | None:
    """The decimal mark that a number must have, or None if it does not tell."""
    if _EITHER_WAY.fullmatch(text):
        return None
    if _PLAIN.fullmatch(text):
        return "comma" if "," in text else "point" if "." in text else None
    return next((style for style, form in _GROUPED.items() if form.fullmatch(text)), None)


class Numbers:
    """Learns a file's decimal mark from the numbers that leave no doubt."""

    def __init__(self, errors: ParseErrors, decimal: Decimal | None = None) -> None:
        self._errors, self._stated = errors, decimal
        self._styles: set[str | None] = set()
        self._groups = False

    @property
    def decimal(self) -> Decimal | None:
        """The mark that was stated, or else the only one that the numbers have shown."""
        seen: set[Any] = self._styles - {None}
        return self._stated or (seen.pop() if len(seen) == 1 else None)

    def learn(self, *columns: Texts) -> None:
        for column in columns:
            if column.dtype == object and (len(column) < 2_000 or "," in "".join(map(str, column))):
                texts = [_clean(text) for text in factorised(column)[1]]
                self._styles.update(map(_style, texts))
                self._groups |= any("." in text and "," in text for text in texts)
            elif column.dtype == object:
                self._styles.update(_style(_clean(str(text))) for text in column[:2_000])

    def _either_way(self, text: str) -> str | None:
        """The style in which to read 1.234 or 1,234: as its mark, unless the file says no."""
        own, seen = "comma" if "," in text else "point", self._styles - {None}
        if self._stated or seen == {own} or (own == "point" and not seen):
            return self._stated or own
        return next(iter(seen)) if len(seen) == 1 and self._groups else None

    def number(self, text: str) -> float | str:
        """The value of one cell, or what is wrong with it."""
        if text == UNSTORED:
            return "has no stored result; open the workbook in a spreadsheet program and save it"
        clean = _clean(text)
        if clean in _MISSING:
            return np.nan
        if _EITHER_WAY.fullmatch(clean):
            style = self._either_way(clean)
            if not style:
                return "may have a decimal or a thousands mark; pass --decimal point or comma"
        elif not (style := _style(clean)) and not _PLAIN.fullmatch(clean):
            return NOT_A_NUMBER
        if style == "comma":
            clean = clean.replace(".", "").replace(",", ".")
        value = float(clean.replace(",", ""))
        return value if np.isfinite(value) else NOT_A_NUMBER

    def plain(self, column: Texts) -> Floats | None:
        """The quick way, if every cell is empty or a number as Python writes it."""
        if column.dtype == object and ("comma" in self._styles or self._stated == "comma"):
            return None
        try:
            filled = np.where(column == "", np.nan, column) if column.dtype == object else column
            return filled.astype(float)
        except TypeError, ValueError:
            return None

    def quietly(self, column: Texts) -> Floats:
        """NaN for whatever is no number."""
        if (values := self.plain(column)) is not None:
            return values
        codes, texts = factorised(column)
        return np.array([np.nan if isinstance(n, str) else n for n in map(self.number, texts)])[
            codes
        ]

    def read(self, column: Texts, name: str, rows: Ints) -> Floats:
        """NaN for an empty cell, and infinity for one that is reported as a fault."""
        if (values := self.plain(column)) is not None:
            self._errors.add(rows[np.isinf(values)], f"{name} {NOT_A_NUMBER}")
            return values
        codes, texts = factorised(column)
        read = [self.number(text) for text in texts]
        for code in [code for code, value in enumerate(read) if isinstance(value, str)][:100]:
            self._errors.add(rows[codes == code], f"{name} '{texts[code][:40]}' {read[code]}")
        return np.array([np.inf if isinstance(value, str) else value for value in read])[codes]
