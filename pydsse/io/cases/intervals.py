"""The lines in which a calibrated case's file says how well its changed parameters are known.

They are comments, or in a `.mat` file the text `mpc.pydsse`, so other programs pass them by.
"""

import math
import re
from collections.abc import Iterable

from pydsse.errors import InputError
from pydsse.grid.case import Interval

_MARK = "pydsse interval:"
_LINE = re.compile(rf"^[%!\s]*{_MARK}(.*)$", re.MULTILINE)
_WORDS = re.compile(r"\s*(\w+) at (.+), sd (\S+)\s*")


def interval_lines(intervals: Iterable[Interval]) -> list[str]:
    return [f"{_MARK} {parameter} at {place}, sd {sd:g}" for parameter, place, sd in intervals]


def _interval(words: str, file: str) -> Interval:
    if found := _WORDS.fullmatch(words):
        try:
            if 0 <= (sd := float(found[3])) < math.inf:
                return Interval(found[1], found[2], sd)
        except ValueError:
            pass
    raise InputError(
        f"{file}: cannot read the line '{_MARK}{words.rstrip()[:60]}'. Write it as in "
        f"'{_MARK} tap at 3, sd 0.002', or delete it."
    )


def read_intervals(text: str, file: str) -> tuple[Interval, ...]:
    return tuple(_interval(words, file) for words in _LINE.findall(text))
