"""How large the meters' constants are, beside their σ.

A class may be a generous bound or a tight one. Where meters check each other, their mean residuals
tell which, for a whole family of meters at a time.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.estimation.lasting.effects import effects_of
from pydsse.estimation.lasting.errors import Blocks, LastingErrors
from pydsse.estimation.lasting.joint import prior_draws, probes
from pydsse.kernels.lanes import WIDTH
from pydsse.metering.meters import FAMILIES

#: The variances that are tried, as shares of σ². The last is that of errors which are spread evenly
#: over their class.
_SHARES = np.array([0, 0.003, 0.01, 0.03, 0.1, 0.2, 0.33, 0.5, 0.7, 1, 1.4, 2, 3])
_NOISE_SHARES = np.array([2, 1, 0.3, 0.1, 0.03])
#: A family's log share is within about this of the expected one, but for a small chance.
_LOG_SD, _SURPRISE = 0.6, 0.01
#: If the other families' constants are larger than expected, so are this one's with this chance.
_ALIKE = 0.75
#: The chance that a meter's residual comes from a fault, and says nothing of its family.
_FAULTY = 0.002
#: A share with less than this probability is ruled out.
_NEGLIGIBLE = 0.02
#: Constants below the first share count as none, and those above the second in full. Allowing for
#: small ones would cost the filter more than they do.
_NOTABLE = 0.005, 0.015


def normalised(weights: Floats) -> Floats:
    """Probabilities along the last axis."""
    return weights / weights.sum(axis=-1, keepdims=True)


def posterior(prior: Floats, log_likelihood: Floats) -> Floats:
    """Along the last axis."""
    relative = np.exp(log_likelihood - log_likelihood.max(axis=-1, keepdims=True))
    return normalised(prior * relative + 1e-300)


def plausible(chances: Floats) -> Floats:
    """Without the negligible ones, which would add to a mean more than they do to an error bar."""
    return normalised(chances * (chances > _NEGLIGIBLE))


def family_sums(family: Ints, values: Floats) -> Floats:
    """Over the first axis, which is that of the meters."""
    return (family == np.arange(FAMILIES)[:, None]) @ values


class MeanResiduals(NamedTuple):
    """An entry for each meter. All but the last are in one unit, which may be its own."""

    square: Floats
    by_noise: Floats  # the variance that the expected noise would give it
    by_meters: Floats  # that which constants of 1σ would
    by_network: Floats  # and that which the case's errors may
    redundancy: Floats

    @classmethod
    def of(cls, errors: LastingErrors, mean: Blocks, sigma: Floats) -> MeanResiduals:
        """Each meter is weighed with its constant too, so that its residual is mostly its own."""
        sd, real = errors.prior_sd(mean.reading[0], sigma**2), slice(errors.count)
        of_meters, root_weight = np.arange(len(sd)) < errors.meters.columns, mean.root_weight.copy()
        noise, noise_sd = np.zeros((WIDTH - 1, root_weight.shape[1])), 1 / root_weight[0, real]
        noise[:, real] = noise_sd * probes(noise_sd > 0, count=len(noise))
        root_weight[0, real] = 1 / np.hypot(noise_sd, sigma)
        draws = np.vstack([prior_draws(errors, sd * own, WIDTH) for own in (of_meters, ~of_meters)])
        changes = np.vstack([mean.residual, noise, errors.changes(mean, draws)])
        found = effects_of(errors, replace(mean, root_weight=root_weight), changes)
        squares = np.nan_to_num(found.residual * root_weight[0, real]) ** 2
        square, *parts = (each.sum(axis=0) for each in np.split(squares, [1, WIDTH, 2 * WIDTH]))
        whole = np.where(found.redundancy > 0, sum(parts) + 1e-300, np.inf)
        return cls._make([square / whole, *(each / whole for each in parts), found.redundancy])

    def log_likelihood(self, family: Ints) -> Floats:
        """Of each family's residuals, for each of the shares.

        The noise may not be as expected, so a residual that is mostly noise counts little.
        """
        square, by_noise, by_meters, by_network, redundancy = (each[:, None, None] for each in self)
        variance = _NOISE_SHARES * by_noise + _SHARES[:, None] * by_meters + by_network + 1e-12
        faulty = np.log(_FAULTY) - np.log(by_noise + by_network + square + 1e-12) / 2
        telling = by_meters / (by_noise + by_meters + by_network + 1e-12)
        each = (
            redundancy
            * telling**2
            * np.logaddexp(-(square / variance + np.log(variance)) / 2, faulty)
        )
        sums = family_sums(family, each.reshape(len(family), -1))
        return np.logaddexp.reduce(sums.reshape(FAMILIES, len(_SHARES), -1), axis=2)


def _prior(expected: Floats) -> Floats:
    distance = np.log((_SHARES + _SHARES[1] / 3) / (expected[..., None] + _SHARES[1] / 3))
    return normalised(np.exp(-((distance / _LOG_SD) ** 2) / 2)) + _SURPRISE / len(_SHARES)


def _typical(shares: Floats) -> float:
    """The median, since one meter that seems quiet by chance says nothing of the others."""
    return float(np.median(shares)) if len(shares) else 0.0


def _notable(shares: Floats) -> Floats:
    return shares * np.interp(shares, _NOTABLE, (0, 1))


def constant_shares(residuals: MeanResiduals, family: Ints, expected: Floats) -> Floats:
    """The variance of each meter's constant as a share of its σ², where `expected` was expected."""
    log_likelihood = residuals.log_likelihood(family)
    usual = np.array([_typical(expected[family == each]) for each in range(FAMILIES)])
    of_all = posterior(_prior(np.array(_typical(expected))), log_likelihood.sum(axis=0))
    alike = _ALIKE * (of_all @ _SHARES > usual)[:, None]
    chances = posterior((1 - alike) * _prior(usual) + alike * of_all, log_likelihood)
    shown, usual, expected = map(_notable, (plausible(chances) @ _SHARES, usual, expected))
    return np.where(
        (shown < usual)[family],
        expected * (shown / usual.clip(min=1e-9))[family],
        expected + (shown - usual)[family],
    )
