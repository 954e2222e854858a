"""How much of each meter's σ is noise, and whether that noise has heavy tails."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, stdtr

from pydsse.arrays import Bools, Floats, Ints
from pydsse.estimation.lasting.sizes import family_sums, plausible, posterior
from pydsse.tracking.metering.constants import METERING
from pydsse.tracking.metering.windows import Window

#: The variances that are tried, as shares of σ².
_SHARES = np.geomspace(0.005, 1, 13)
#: The heaviest tails are those of Student's t with so many degrees of freedom.
_FREEDOM = 3


def _normal_tail(size: float) -> float:
    return float(2 * ndtr(-size))


def _heavy_tail(size: float) -> float:
    """Of a t distribution with the variance 1."""
    return float(2 * stdtr(_FREEDOM, -size * np.sqrt(_FREEDOM / (_FREEDOM - 2))))


#: The share of such a distribution's variance that clipping at about five deviations removes.
_CLIPPED = 0.25


class NoiseEvidence(NamedTuple):
    """As the sums of the same names in a `Window`, over all windows, of which the old ones fade."""

    scatter: Floats
    scatter_weight: Floats
    tested: Floats
    outliers: Floats

    def after(self, window: Window, is_coarse: Bools) -> NoiseEvidence:
        """Coarse steps hide the noise. A fast meter must not outvote the others."""
        old = np.array(self) * METERING.noise_kept
        sums = old + np.array([getattr(window, name) for name in self._fields]) * ~is_coarse
        counts = sums[[1, 1, 2, 2]]
        return NoiseEvidence(
            *sums * (METERING.most_reports / counts.clip(min=METERING.most_reports))
        )

    @property
    def mean_share(self) -> float:
        """The noise's variance over σ², less three of its standard errors."""
        weight = self.scatter_weight.sum()
        return float(self.scatter.sum() / weight * (1 - 3 * np.sqrt(3 / weight))) if weight else 0.0

    @property
    def heavy_share(self) -> float:
        """The share of the reports whose errors have heavy tails; 0 unless that is beyond doubt."""
        count, expected = self.outliers.sum(), self.tested.sum() * _normal_tail(METERING.outlier)
        if count - 3 * np.sqrt(count) <= METERING.too_common * expected:
            return 0.0
        return min((count - expected) / (self.tested.sum() * _heavy_tail(METERING.outlier)), 1)


def widened_limit(limit: float, heavy_share: float) -> float:
    """What residuals with such tails exceed as rarely as normal ones exceed the `limit`."""

    def excess(size: float) -> float:
        chance = (1 - heavy_share) * _normal_tail(size) + heavy_share * _heavy_tail(size)
        return chance - _normal_tail(limit)

    return float(brentq(excess, limit, 1e6)) if heavy_share and excess(limit) > 0 else limit


class NoiseShares(NamedTuple):
    """Of each meter's σ²."""

    expected: Floats
    cautious: Floats  # more than the true share, unless that is 1
    rest: Floats  # what is left for a constant


def noise_shares(evidence: NoiseEvidence, family: Ints, given: Floats) -> NoiseShares:
    """Each meter's noise is most likely that of its family. A `given` share stands."""
    prior = np.full(len(_SHARES), (1 - METERING.as_stated) / (len(_SHARES) - 1))
    prior[-1] = METERING.as_stated
    in_family = (1 - METERING.unlike) * np.eye(len(_SHARES)) + METERING.unlike * prior
    squares = evidence.scatter[:, None] / (1 - _CLIPPED * evidence.heavy_share)
    log_likelihood = -(squares / _SHARES + evidence.scatter_weight[:, None] * np.log(_SHARES)) / 2
    likelihood = posterior(np.ones(len(_SHARES)), log_likelihood)
    of_family = posterior(prior, family_sums(family, np.log(likelihood @ in_family.T)))
    chances = posterior((of_family @ in_family)[family], log_likelihood)
    above = np.sum(chances.cumsum(axis=1) < METERING.noise_quantile, axis=1) + 1
    expected, cautious = plausible(chances) @ _SHARES, _SHARES[above.clip(max=len(_SHARES) - 1)]
    rest = 1 - np.minimum(expected, (plausible(of_family) @ _SHARES)[family])
    is_given = ~np.isnan(given)
    return NoiseShares(
        np.where(is_given, given, expected),
        np.where(is_given, given, cautious),
        np.where(is_given, 1 - given, rest).clip(min=0),
    )
