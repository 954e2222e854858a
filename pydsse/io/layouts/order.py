"""Asks when the order of a meter's rows, or their repeats, contradict their times."""

import numpy as np
import pandas as pd

from pydsse.arrays import Floats, Ints, Texts
from pydsse.io.layouts.sample import count_distinct
from pydsse.io.tables.clock import DAY_S
from pydsse.io.tables.numbers import factorised
from pydsse.io.tables.questions import Question

_LONGEST_STEP_S = 3 * 3_600
#: The share is more than an hour that the clocks repeat can explain.
MANY_REPEATS, _FEWEST_REPEATS = 1 / 3, 12


def falls_by_a_day(series: Ints, seconds: Floats) -> Ints:
    """The rows that would go on with their meter's steps if they were a day later.

    A day that only starts again, with a time that its meter has had, is not among them.
    """
    with np.errstate(invalid="ignore"):
        if not (np.abs(np.diff(seconds)) > DAY_S / 2).any():
            return np.zeros(0, dtype=np.int64)
        order = np.argsort(series, kind="stable")
        steps = np.where(np.diff(series[order]) == 0, np.diff(seconds[order]), np.nan)
        found = []
        for rows, own in ((order, steps), (order[::-1], -steps[::-1])):
            is_even = (own[:-1] > 0) & (own[:-1] <= _LONGEST_STEP_S)
            found.append(rows[2:][is_even & (np.abs(own[1:] + DAY_S - own[:-1]) < 1)])
    if len(falls := np.concatenate(found)):
        is_repeat = pd.DataFrame({"a": series, "b": seconds}).duplicated(keep=False).to_numpy()
        falls = falls[~is_repeat[falls]]
    return falls


def ask_about_repeats(tag: Ints, seconds: Floats, value: Texts, rows: Ints) -> None:
    """Many different values of one tag and time show that its name or its time lacks a part."""
    known = np.flatnonzero(np.isfinite(seconds))
    report = pd.factorize(seconds[known])[0] * (tag.max(initial=0) + 1) + tag[known]
    least = max(MANY_REPEATS * len(report), _FEWEST_REPEATS)
    if len(report) - count_distinct(report) < least:
        return
    table = pd.DataFrame({"report": report, "value": factorised(value[known])[0]}, known)
    is_rival = table.drop_duplicates()["report"].duplicated()
    if is_rival.sum() >= least:
        later = int(is_rival.idxmax())
        earlier = int((table["report"] == table["report"][later]).idxmax())
        raise Question(
            f"many rows give other values for a meter and time that came before, as row "
            f"{rows[later]} does for row {rows[earlier]}. Do the times lack their date, AM and PM "
            "or fractions of a second, or the names a part?",
            ({"repeats": "first"}, "they do not, and the first of such values counts"),
            otherwise="Add what they lack, or drop the repeats.",
        )
