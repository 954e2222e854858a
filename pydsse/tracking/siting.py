"""Where further meters of P and Q would narrow the error bars of the flows the most.

The estimate's errors at one time are a matrix with a row for each flow, whose columns are
independent errors of unit variance. A meter takes away what its rows can tell of those.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.estimation.model import FeederModel
from pydsse.metering.forecasts import LoadForecast
from pydsse.metering.plans import meter_sigma
from pydsse.tracking.shaped import ShapedPrior

#: With more states than this, so many random mixtures of them stand for all.
_MOST_COLUMNS = 400
_ACCURACY_PCT = 1.0  # of a new meter


class Site(NamedTuple):
    branch: int  # the first of its element
    sigma: float  # the RMS of the active flows' deviations with it and the sites before it, in pu


def _independent_errors(prior: ShapedPrior, forecast: LoadForecast, seed: int) -> Floats:
    """`(rows of the specification, columns)`: what is not known before any meter is read."""
    count, sd = len(prior.start_variance), np.sqrt(prior.start_variance)
    sd[prior.powers] = prior.deviations(forecast)
    root: Floats = np.eye(count, min(count, _MOST_COLUMNS))
    if count > _MOST_COLUMNS:
        root = np.random.default_rng(seed).choice([-1, 1], root.shape) / np.sqrt(_MOST_COLUMNS)
    is_pair = prior.prior.members[:, 1] >= 0
    (a, b), correlation = (
        prior.prior.members[is_pair].T,
        prior.correlations(forecast)[is_pair, None],
    )
    root[b] = correlation * root[a] + np.sqrt(1 - correlation**2) * root[b]
    root *= sd[:, None]
    changes = prior.operating(forecast, sd[:0], 0).common.T @ root[prior.factors]
    changes[prior.grid.row] += root[: len(prior.grid.row)]
    return changes


def _given(errors: Floats, read: Floats) -> Floats:
    """What is left of the errors once meters are read, whose own rows are in units of their σ."""
    _, size, directions = np.linalg.svd(read, full_matrices=False)
    taken = (1 - 1 / np.hypot(1, size))[:, None] * directions
    return (errors - errors @ directions.T @ taken).astype(np.float32)


def _gains(errors: Floats, rows: Ints, weight: Floats) -> Floats:
    """The variance that each candidate would take from all flows; it has a row of the `rows`."""
    read, weighed = (
        each[rows] * weight[..., None] for each in (errors, errors @ (errors.T @ errors))
    )
    innovation = read @ read.transpose(0, 2, 1) + np.eye(rows.shape[1])
    return np.einsum("cii->c", np.linalg.solve(innovation, weighed @ read.transpose(0, 2, 1)))


class Siting:
    """The `model` has the live meters, and derives P and Q of each closed branch."""

    def __init__(self, model: FeederModel, forecasts: Sequence[LoadForecast]) -> None:
        model = model.with_shared_loads()
        self._model, prior, self._errors = model, ShapedPrior(model.drift), list[Floats]()
        for number, forecast in enumerate(forecasts):
            changes = _independent_errors(prior, forecast, number)
            _, measured, flows = model.drift.at_operating_point.apply(changes)
            self._errors.append(_given(flows, measured[: len(model.meters)] / model.sigma[:, None]))

    @property
    def sigma(self) -> float:
        """As in a `Site`."""
        return float(np.sqrt(np.mean([np.sum(each[::2] ** 2, axis=1) for each in self._errors])))

    def _candidates(self, is_allowed: Bools) -> tuple[Ints, Ints, Floats]:
        """Each element, the rows of its flows, and 1/σ of a meter of each; 0 for a spare row."""
        model, flows = self._model, self._model.system.derived
        network, value = model.network, model.system.derived_equations.values(model.drift.nodes)[0]
        size = np.hypot(value[::2], value[1::2]).repeat(2)
        weight = 1 / meter_sigma(network, flows, size, _ACCURACY_PCT, {})
        own = np.flatnonzero((is_allowed & network.has_end[0])[flows.branch])
        own = own[np.argsort(network.bank[flows.branch[own]], kind="stable")]
        banks, first, count = np.unique(
            network.bank[flows.branch[own]], return_index=True, return_counts=True
        )
        place = np.arange(count.max(initial=1))
        rows = own[first[:, None] + np.minimum(place, count[:, None] - 1)]
        return banks, rows, weight[rows] * (place < count[:, None])

    def best_sites(self, is_allowed: Bools) -> Iterator[Site]:
        """Among the allowed branches, each the best one once those before it have their meters."""
        banks, rows, weight = self._candidates(is_allowed)
        is_free = np.ones(len(banks), dtype=bool)
        while is_free.any():
            gain = sum(_gains(each, rows, weight) for each in self._errors)
            is_free[best := np.where(is_free, gain, -np.inf).argmax()] = False
            self._errors = [_given(e, e[rows[best]] * weight[best, :, None]) for e in self._errors]
            yield Site(int(banks[best]), self.sigma)
