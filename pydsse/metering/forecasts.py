"""What is expected of the loads at one time, before the live meters are heard."""

from collections.abc import Callable
from typing import NamedTuple

from pydsse.arrays import Bools, Complexes


class LoadForecast(NamedTuple):
    """An entry for each port, with P as the real part and Q as the imaginary one, in pu."""

    level: Complexes  # what it draws, less what it generates
    sd: Complexes  # of the error that is its own
    loadings: Complexes  # (factors, ports): its change for one standard deviation of each factor
    correlation: Complexes  # of its own errors of P and Q; only the real part counts
    least_share: Complexes  # of the variance `sd`², whatever the live meters suggest
    is_guessed: Complexes  # 1 if nothing is known of this load itself

    def mapped(self, move: Callable[[Complexes], Complexes]) -> LoadForecast:
        """For the ports of another network."""
        return LoadForecast._make(map(move, self))


class Expectation(NamedTuple):
    """A forecast that holds for some consecutive times. It is worked out only if it is needed."""

    since: float  # the first of those times, which tells it from any other
    forecast: Callable[[], LoadForecast]
    is_included: Bools  # of each meter: its readings are in the forecast, and must not count again
