"""What the report shows of a long series of estimates, in a size that does not grow with it."""

import numpy as np
import pandas as pd

from pydsse.arrays import Floats
from pydsse.grid import case as mp
from pydsse.grid.network import Network
from pydsse.recorded.stream import Estimates

_MOST_STRETCHES, _MOST_VALUES = 600, 500_000
_Z95 = 1.96


class Overview:
    """`total` is the number of estimates to come. Dead buses and failed times count nowhere."""

    def __init__(self, network: Network, total: int) -> None:
        self._network, self._total, self._done = network, max(total, 1), 0
        count = int(np.clip(min(_MOST_VALUES // network.size, self._total), 1, _MOST_STRETCHES))
        #: For each stretch of time: its first time in seconds, and for each node the lowest and
        #: the highest voltage, and the extremes of its 95% band.
        self.time = np.full(count, np.nan)
        self.lowest, self.highest, self.below, self.above = np.full(
            (4, count, network.size), np.nan
        )
        self._last = np.full((2, network.size), np.nan)
        self.was_dead = np.zeros(network.size, dtype=bool)
        self._peak_mva = np.zeros(len(network.closed))

    def add(self, chunk: Estimates) -> None:
        final, mended = chunk.diagnosis.estimate, chunk.setup.mended
        stretch = (self._done + np.arange(len(final))) * len(self.time) // self._total
        self._done += len(final)
        self.was_dead |= mended.node_of[:-1] < 0
        firsts = np.flatnonzero(np.diff(stretch, prepend=-1))
        rows = stretch[firsts].clip(max=len(self.time) - 1)
        self.time[rows] = np.fmin(self.time[rows], chunk.step.held.time[firsts])
        vm, band = np.abs(final.voltage), _Z95 * final.vm_sigma
        for kept, extreme, values in (
            (self.lowest, np.fmin, vm),
            (self.highest, np.fmax, vm),
            (self.below, np.fmin, vm - band),
            (self.above, np.fmax, vm + band),
        ):
            at = np.ix_(rows, mended.nodes)
            kept[at] = extreme(kept[at], extreme.reduceat(values, firsts))
        if (good := final.converged).any():
            self._last[:] = np.nan
            self._last[:, mended.nodes] = vm[good][-1], final.vm_sigma[good][-1]
            apparent = np.hypot(final.derived[good, ::2], final.derived[good, 1::2])
            peak: Floats = mended.at_branches(apparent.max(axis=0, keepdims=True))[0]
            self._peak_mva = np.maximum(self._peak_mva, peak * self._network.case.base_mva)

    @property
    def profile(self) -> pd.DataFrame:
        """For each node: the last good estimate, and its lowest and highest voltage."""
        columns = {
            "vm_pu": self._last[0],
            "vm_sigma_pu": self._last[1],
            "lowest_pu": np.fmin.reduce(self.lowest),
            "highest_pu": np.fmax.reduce(self.highest),
        }
        return pd.DataFrame(columns)

    @property
    def loading(self) -> pd.DataFrame:
        """For each branch that carried anything: its peak at the from end, and any rating."""
        network = self._network
        rating, numbers = network.case.branch[network.branch_rows, mp.RATE_A], network.bus_numbers
        columns = {
            "bus": numbers[network.from_node],
            "to_bus": numbers[network.to_node],
            "peak_mva": self._peak_mva,
            "rating_mva": np.where(rating > 0, rating, np.nan),
        }
        return pd.DataFrame(columns)[self._peak_mva > 0]
