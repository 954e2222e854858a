"""Chooses the fewest parameters that explain a misfit, in the linearised problem."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import logsumexp

from pydsse.arrays import Floats
from pydsse.events.constants import EVENTS
from pydsse.faults.kind import FaultPrior

#: Indices of candidates, in ascending order.
Choice = tuple[int, ...]

_ROUNDING = 1e-12  # a prior that is lost in rounding could not separate two equal candidates
_MOST_AT_START = 60
_ANY_SIZE = 1.0  # in pu or radians, or as a share
#: At higher prior odds, a tap that no meter sees would be chosen too.
_LIKELIEST_TAP = 0.25


@dataclass(frozen=True, eq=False)
class Quadratic:
    """J(p) = misfit − 2 gradientᵀp + pᵀ information p, for the sizes p of all candidates."""

    misfit: float
    gradient: Floats
    information: Floats
    freedom: float


class Selection:
    """`bounds` are each candidate's least and greatest size, as `(2, candidates)`."""

    def __init__(self, problem: Quadratic, priors: list[FaultPrior], bounds: Floats) -> None:
        self._problem, self._bounds = problem, bounds
        self._odds, self._scale = np.array(priors).T[:2]
        # A meter can be wrong by any amount, so it counts as seen however little it is checked.
        usual = np.where(np.isfinite(bounds).all(axis=0), self._scale, _ANY_SIZE)
        vaguest = np.minimum(usual, [prior.vaguest for prior in priors])
        self._is_seen = np.diag(problem.information) * vaguest**2 > 1
        self._is_tap = self._is_seen & (self._odds > 1)  # of a transformer
        self.log_odds = cache(self._log_odds)

    def _solved(self, choice: Choice) -> tuple[Floats, Floats, float]:
        """The sizes within their bounds, the information on them, and the J that they leave."""
        own, problem = list(choice), self._problem
        information, gradient = problem.information[np.ix_(own, own)], problem.gradient[own]
        prior = (EVENTS.ridge_scales * self._scale[own]) ** -2
        posterior = information + np.diag(np.maximum(prior, _ROUNDING * np.diag(information)))
        size = np.clip(np.linalg.solve(posterior, gradient), *self._bounds[:, own])
        return size, posterior, problem.misfit - size @ (2 * gradient - information @ size)

    def sizes(self, choice: Choice) -> Floats:
        return self._solved(choice)[0]

    def misfit(self, choice: Choice) -> float:
        return self._solved(choice)[2]

    def _prior_odds(self, members: list[int]) -> Floats:
        """Records of taps are kept well or badly as a whole. So each that is wrong makes the next
        likelier, by its share of them all.
        """
        odds, is_tap = (
            self._odds[members] * EVENTS.false_changes / len(self._odds),
            self._is_tap[members],
        )
        share = (np.cumsum(is_tap) - 1) / max(self._is_tap.sum(), 1)
        return odds + is_tap * np.minimum(share, _LIKELIEST_TAP)

    def _log_odds(self, choice: Choice) -> float:
        """Laplace's approximation. A J above its expected value counts as noisier meters."""
        (size, posterior, misfit), own = self._solved(choice), list(choice)
        ratio, scale = misfit / self._problem.freedom, self._scale[own]
        fit = -self._problem.freedom / 2 * (ratio if ratio < 1 else 1 + np.log(ratio))
        density = self._prior_odds(own) * scale / (np.pi * (scale**2 + size**2))
        volume = -np.linalg.slogdet(posterior / (2 * np.pi * max(ratio, 1)))[1] / 2
        return float(fit + np.log(density).sum() + volume)

    def _added(self, choice: Choice) -> Iterator[Choice]:
        others = (each for each in np.flatnonzero(self._is_seen).tolist() if each not in choice)
        return (tuple(sorted((*choice, each))) for each in others)

    def _dropped(self, choice: Choice) -> Iterator[Choice]:
        return (choice[:at] + choice[at + 1 :] for at in range(len(choice)))

    def _swapped(self, choice: Choice) -> Iterator[Choice]:
        return (each for fewer in self._dropped(choice) for each in self._added(fewer))

    def best(self, start: Choice, most: int) -> Choice:
        """The best of several searches, of which some begin with every transformer's tap in.

        Several wrong taps can pass for one error upstream and a few others, and no single
        exchange leads from there to the truth.
        """
        first = self._climb(start, most)
        if not self.taps or (not first and self.fits(first)):
            return first
        starts = [tuple(sorted({*first, *self.taps})), self.taps, *[()] * bool(start)]
        found = [first, *(self._climb(each, most) for each in starts)]
        return max(found, key=lambda each: (len(each) <= most, self.log_odds(each)))

    @property
    def taps(self) -> Choice:
        """Every transformer's that the meters see, unless they are too many to start from."""
        taps = tuple(np.flatnonzero(self._is_tap).tolist())
        return taps * (len(taps) <= _MOST_AT_START)

    def unchecked_taps(self, choice: Choice) -> tuple[list[int], float]:
        """The transformers' taps that no meter sees, and the RMS error of those that are seen.

        There are none unless several of those were wrong, which casts doubt on the whole record.
        """
        errors = self.sizes(choice)[self._is_tap[list(choice)]]
        if len(errors) < 2:
            return [], 0.0
        unseen = np.flatnonzero((self._odds > 1) & ~self._is_seen).tolist()
        return unseen, float(np.sqrt(np.sum(errors**2) / self._is_tap.sum()))

    def fits(self, choice: Choice) -> bool:
        return self.misfit(choice) < EVENTS.poor_fit * self._problem.freedom

    def _climb(self, start: Choice, most: int) -> Choice:
        """Drop, add or exchange one candidate at a time, while that raises the odds."""
        choice = start
        while True:
            moves = [self._dropped, *[self._added] * (len(choice) < most), self._swapped]
            for move in moves:
                better = max([choice, *move(choice)], key=self.log_odds)
                if better != choice:
                    break
            else:
                return choice
            choice = better

    def share(self, choice: Choice, member: int) -> float:
        """The probability of a member of the choice, against each candidate in its place."""
        others = self._added(tuple(set(choice) - {member}))
        return float(np.exp(self.log_odds(choice) - logsumexp([*map(self.log_odds, others)])))

    def rivals(self, choice: Choice, member: int) -> list[int]:
        """The candidates that could stand in for a member of the choice, the likeliest first."""
        fewer = tuple(set(choice) - {member})
        least = self.log_odds(choice) - np.log(EVENTS.rival_odds)
        close = [each for each in self._added(fewer) if self.log_odds(each) > least]
        ordered = sorted(close, key=self.log_odds, reverse=True)
        return [new for each in ordered for new in each if new not in choice]

    def leeway(self, choice: Choice) -> Floats:
        """How far each member's size falls and rises if a rival stands in for another member.

        A capacitor on a transformer's secondary, for example, takes over a part of its tap.
        """
        own, moves = dict(zip(choice, self.sizes(choice), strict=True)), [np.zeros(len(choice))]
        for member in choice:
            for rival in self.rivals(choice, member):
                other = tuple(sorted({*choice, rival} - {member}))
                sizes = own | dict(zip(other, self.sizes(other), strict=True))
                moves.append(np.array([sizes[each] - own[each] for each in choice]))
        return np.column_stack([np.min(moves, axis=0), np.max(moves, axis=0)])
