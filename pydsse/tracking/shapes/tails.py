"""Now and then all loads stray further than usual, which one Gaussian cannot say.

Taken for a jump of one load, such a moment would be put in the wrong place; taken for bad meters,
it would be missed. So the prediction's covariance is a mixture of wider and wider ones, as that of
Student's t is, and the reports choose among them.
"""

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.tracking.constants import TRACKING
from pydsse.tracking.shapes.constants import SHAPES

_WIDENINGS = 2.0 ** np.arange(15)


def likeliest_widening(
    innovation: Floats, predicted: Floats, noise: Floats, threshold: float
) -> float:
    """The factor on the covariance that is `predicted`.

    A report that would still fail the test at `threshold` has the odds of a gross error.
    """
    if not len(innovation):
        return 1.0
    scale = 1 / np.sqrt(np.diag(predicted + noise))
    covariance = (_WIDENINGS[:, None, None] * predicted + noise) * scale * scale[:, None]
    inverse, innovation = np.linalg.inv(covariance), innovation * scale
    weighted = inverse @ innovation
    worst = np.max(weighted**2 / np.einsum("wii->wi", inverse), axis=1).clip(min=1)
    of_gross_error = worst / 2 + np.log(TRACKING.gross_error_odds / np.sqrt(worst))
    log_odds = -(weighted @ innovation + np.linalg.slogdet(covariance)[1]) / 2
    log_odds += np.where(worst >= threshold**2, of_gross_error, 0)
    log_odds -= SHAPES.tail_freedom / 2 * np.log(_WIDENINGS)
    return float(_WIDENINGS[np.nan_to_num(log_odds, nan=-np.inf).argmax()])


def of_any_one_load(deviation: Floats, is_reactive: Ints) -> Floats:
    """The variances that say that the sum D of these deviations may all be a single load's.

    A Gaussian gives each load a share p of D. If p is rather the probability that the load has all
    of it, the covariance is that of independent variances pD² whose sum has been measured.
    """
    size = np.abs(deviation)
    return size * np.bincount(is_reactive, size, 2)[is_reactive]
