"""95% intervals for quantities that are correlated from one tick to the next."""

import numpy as np
from scipy.special import ndtri, stdtrit

from pydsse.arrays import Floats
from pydsse.loads.fitting import UNKNOWN, Interval


def _linearised(totals: Floats, counts: Floats) -> tuple[float, Floats]:
    """The overall mean, and each batch's contribution to its error."""
    mean = totals.sum() / counts.sum()
    return mean, (totals - mean * counts) / counts.sum()


def _half_width(errors: Floats, counts: Floats) -> float:
    batches = np.count_nonzero(counts)
    if batches < 2:
        return np.nan
    return stdtrit(batches - 1, 0.975) * np.sqrt(np.sum(errors**2) * batches / (batches - 1))


def batch_mean(totals: Floats, counts: Floats) -> Interval:
    """A mean from the totals and counts of batches, which are taken as independent."""
    if not counts.sum():
        return UNKNOWN
    mean, errors = _linearised(totals, counts)
    half = _half_width(errors, counts)
    return mean, mean - half, mean + half


def wilson(share: float, count: float) -> Interval:
    """Wilson's interval for a share seen in `count` independent trials."""
    if not count:
        return UNKNOWN
    pad = ndtri(0.975) ** 2 / count
    centre = (share + pad / 2) / (1 + pad)
    half = np.sqrt(pad * share * (1 - share) + pad**2 / 4) / (1 + pad)
    return share, min(share, max(centre - half, 0)), max(share, min(centre + half, 1))


def batch_share(hits: Floats, counts: Floats, independent: float) -> Interval:
    """A share, with Wilson's interval for the number of trials that batch means imply.

    With no hits, or no misses, batches say nothing: `independent` trials are assumed.
    """
    share, _, high = batch_mean(hits, counts)
    if not high > share:
        return wilson(share, independent) if counts.sum() else UNKNOWN
    implied = share * (1 - share) * (ndtri(0.975) / (high - share)) ** 2
    return wilson(share, min(implied, counts.sum()))


def batch_cut(own: tuple[Floats, Floats], reference: tuple[Floats, Floats]) -> Interval:
    """1 − mean/reference mean, for two (totals, counts) over the same batches."""
    if not (own[1].sum() and reference[1].sum()):
        return UNKNOWN
    (mean, errors), (base, base_errors) = _linearised(*own), _linearised(*reference)
    ratio = mean / base
    half = _half_width((errors - ratio * base_errors) / base, reference[1])
    return 1 - ratio, 1 - ratio - half, 1 - ratio + half
