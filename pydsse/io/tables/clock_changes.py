"""Tells the two passes through the hour that repeats in autumn apart, by the order of the rows."""

import numpy as np

from pydsse.arrays import Floats


def second_pass(seconds: Floats, repeat_s: Floats) -> Floats:
    """What to add to each row's time, which is that of the first pass; NaN if it is unclear.

    `repeat_s` is how much later a row's local time comes again, or 0. A run of such rows is clear
    if it follows an earlier time, and steps back exactly once.
    """
    shift = np.where(repeat_s > 0, np.nan, 0)
    edges = np.flatnonzero(np.diff(repeat_s > 0, prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2):
        (back,) = np.nonzero(np.diff(seconds[start:stop]) < 0)
        if start and seconds[start - 1] < seconds[start] and len(back) == 1:
            shift[start:stop] = repeat_s[start:stop] * (np.arange(stop - start) > back[0])
    return shift
