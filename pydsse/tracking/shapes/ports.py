"""Completes the forecasts of some series to one of every port, with guesses for the rest."""

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from pydsse.arrays import Bools, Complexes, Floats, Ints
from pydsse.grid.network import Network
from pydsse.metering.forecasts import LoadForecast
from pydsse.metering.sharing import balanced_loads
from pydsse.tracking.constants import TRACKING
from pydsse.tracking.shapes import sources
from pydsse.tracking.shapes.constants import SHAPES
from pydsse.tracking.shapes.series import port_shares
from pydsse.tracking.shapes.sources import Expected

_P, _Q = slice(0, None, 2), slice(1, None, 2)
_MOST_RATIO = 2.0  # of Q to P


def _group_means(group: Ints, weight: Floats, values: Floats) -> Floats:
    """For each member, its group's weighted mean, drawn to that of all if the group is small."""
    sums = np.zeros((group.max() + 1, values.shape[1]))
    np.add.at(sums, group, weight[:, None] * values)
    pull = SHAPES.guess_loads * weight.sum() / np.count_nonzero(weight)
    of_all = sums.sum(axis=0) / weight.sum()
    return ((sums + pull * of_all) / (np.bincount(group, weight) + pull)[:, None])[group]


class PortForecasts:
    """Loads are alike if the case gives them about the same size and power factor."""

    def __init__(self, network: Network) -> None:
        self._network, net = network, network.load - network.generation
        self._shares = lru_cache(maxsize=4)(partial(self._shares_of, network))
        self._size, self._generates = np.abs(net), net.real < 0
        ratio = net.imag / np.where(net.real == 0, np.inf, net.real)
        self._ratio = ratio.clip(-_MOST_RATIO, _MOST_RATIO)
        size = np.log(self._size.clip(min=1e-12) / network.typical_load) / np.log(SHAPES.like_size)
        features = np.rint(np.column_stack([size, self._ratio / SHAPES.like_ratio]))
        self._group = np.unique(features, axis=0, return_inverse=True)[1].ravel()
        self._is_balanced = np.isin(np.arange(2 * network.size) // 2, balanced_loads(network))

    @staticmethod
    def _shares_of(network: Network, codes: bytes) -> tuple[Ints, Ints, Floats]:
        shares = port_shares(network, np.frombuffer(codes, np.int64)).tocoo()
        return shares.row, shares.col, shares.data

    def _place(self, found: Expected, codes: Ints, of_series: Expected) -> None:
        """A total's ports err independently, as homes do, unless the case has them balanced."""
        row, series, share = self._shares(codes.astype(np.int64).tobytes())
        own, is_balanced = of_series[series], self._is_balanced[row]
        own.level[:] *= share
        own.generation[:] *= share
        own.loadings[:] *= share[:, None]
        own.variance[:] *= share ** (1 + is_balanced)
        unbalance = TRACKING.unbalance_sd * own.level * ((share < 1) & ~is_balanced)
        own.variance[:] += unbalance**2 / own.least_share
        found[row] = own

    def _guess_p(self, active: Expected, in_case: Floats, members: Bools, factor: int) -> None:
        """In place: those without a forecast follow their like, as far as those keep together."""
        is_guessed, size = members & np.isnan(active.level), self._size
        if not is_guessed.any():
            return
        is_known = members & ~is_guessed & (np.abs(in_case) > TRACKING.least_of_mean * size)
        like: Floats = np.eye(1, 1 + sources.FACTORS).repeat(len(size), axis=0)
        count, squares, weight = is_known.sum(), 0.0, np.abs(in_case) * is_known
        if count:
            both = np.column_stack([active.level, active.loadings])
            ratios = np.nan_to_num(both) / np.where(is_known, in_case, np.inf)[:, None]
            like = _group_means(self._group, weight, ratios)
            own = np.sum((ratios - like) ** 2, axis=1)[is_known]
            own += active.variance[is_known] / in_case[is_known] ** 2
            squares = count * np.average(own, weights=weight[is_known])
        level = in_case * like[:, 0]
        scale = np.maximum(np.abs(level), TRACKING.least_of_apparent * size)
        variance = SHAPES.guess_loads * (SHAPES.guess_sd * scale) ** 2 + squares * in_case**2
        guess = Expected.at_level(level, variance / (SHAPES.guess_loads + count))
        guess.loadings[:] = in_case[:, None] * like[:, 1:]
        guess.loadings[:, factor] = SHAPES.guess_sd * level * (1 + count) ** -0.25
        guess.least_share[:] = SHAPES.least_of_guess
        active[is_guessed] = guess[is_guessed]

    def _guess_q(self, active: Expected, reactive: Expected, in_case: Complexes) -> None:
        """In place: a Q without a forecast follows its P, by the case's power factor."""
        is_guessed, drawn = np.isnan(reactive.level), active.level + active.generation
        ratio = self._ratio
        rest = in_case.imag - ratio * in_case.real  # of a load that is nearly all Q
        follows = ratio * (active.generation == 0)
        of_p = follows**2 * active.variance
        own = (SHAPES.ratio_sd * drawn) ** 2 + (SHAPES.guess_sd * rest) ** 2
        guess = Expected.at_level(ratio * drawn + rest, of_p + own / active.least_share.clip(max=1))
        guess.loadings[:] = follows[:, None] * active.loadings
        # What moves all guessed loads need not move their Q: it may be PV behind their meters.
        with_p = guess.loadings[:, sources.GUESSED_LOADS]
        guess.loadings[:, sources.GUESSED_Q] = np.hypot(SHAPES.ratio_sd * drawn, with_p)
        guess.least_share[:] = active.least_share
        share = np.sign(follows) * np.sqrt(of_p / guess.variance.clip(min=1e-300))
        active.correlation[is_guessed] = (SHAPES.pq_correlation * share)[is_guessed]
        reactive[is_guessed] = guess[is_guessed]

    def completed(
        self, forecasts: Sequence[tuple[Ints, Expected]], in_case: Complexes
    ) -> LoadForecast:
        """A later one of the `forecasts` wins. The ports draw `in_case` at that time."""
        count = 2 * self._network.size
        found = Expected.at_level(np.full(count, np.nan), np.zeros(count))
        for codes, of_series in forecasts:
            if len(codes):
                self._place(found, codes, of_series)
        is_guessed, active = np.isnan(found.level[_P]), found[_P]
        self._guess_p(active, in_case.real, ~self._generates, sources.GUESSED_LOADS)
        self._guess_p(active, in_case.real, self._generates, sources.GUESSED_GENERATION)
        self._guess_q(active, found[_Q], in_case)
        return LoadForecast(
            found.level.view(complex),
            np.sqrt(found.variance).view(complex),
            np.ascontiguousarray(found.loadings.T).view(complex),
            found.correlation.view(complex),
            found.least_share.view(complex),
            is_guessed * (1 + 1j),
        )
