"""Now and then all loads stray further than usual, which one Gaussian cannot say.

Taken for a jump of one load, such a moment would be put in the wrong place; taken for bad meters,
it would be missed. So the prediction's covariance is a mixture of wider and wider ones, as that of
Student's t is, and the reports choose among them.
"""

import numpy as np

from pydsse.arrays import Floats
from pydsse.tracking.constants import TRACKING
from pydsse.tracking.shapes.constants import SHAPES

_WIDENINGS = 2.0 ** np.arange(11)


def likeliest_widening(innovation: Floats, predicted: Floats, noise: Floats) -> float:
    """The factor on the covariance that is `predicted`. One of the reports may be a gross error."""
    if not len(innovation):
        return 1.0
    scale = 1 / np.sqrt(np.diag(predicted + noise))
    covariance = (_WIDENINGS[:, None, None] * predicted + noise) * scale * scale[:, None]
    inverse, innovation = np.linalg.inv(covariance), innovation * scale
    weighted = inverse @ innovation
    worst = np.max(weighted**2 / np.einsum("wii->wi", inverse), axis=1).clip(min=1)
    of_gross_error = worst / 2 + np.log(TRACKING.gross_error_odds / np.sqrt(worst))
    log_odds = -(weighted @ innovation + np.linalg.slogdet(covariance)[1]) / 2
    log_odds += of_gross_error.clip(min=0) - SHAPES.tail_freedom / 2 * np.log(_WIDENINGS)
    return float(_WIDENINGS[np.nan_to_num(log_odds, nan=-np.inf).argmax()])
