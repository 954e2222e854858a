"""What the report shows of a long series of estimates, in a size that does not grow with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pydsse.arrays import Floats
from pydsse.grid.network import Network
from pydsse.io.meters.columns import node_columns
from pydsse.io.tables.clock import Clock
from pydsse.recorded import quantities
from pydsse.recorded.receiver import Estimates
from pydsse.recorded.verdicts import Verdicts
from pydsse.recorded.violations import WorstViolations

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
            (4, count, network.shown), np.nan
        )
        self._last = np.full((2, network.shown), np.nan)
        self._peak_unbalance = np.full(network.shown, np.nan)
        self.was_dead = np.zeros(network.shown, dtype=bool)
        #: Each branch's peak, and its deviation then.
        self._peak_mva, self._sigma_mva = np.zeros((2, len(network.closed)))
        self.violations = WorstViolations()

    def add(self, chunk: Estimates) -> None:
        final, mended = chunk.diagnosis.estimate, chunk.setup.mended
        stretch = (self._done + np.arange(len(final))) * len(self.time) // self._total
        self._done += len(final)
        self.was_dead |= mended.node_of[: len(self.was_dead)] < 0
        firsts = np.flatnonzero(np.diff(stretch, prepend=-1))
        rows = stretch[firsts].clip(max=len(self.time) - 1)
        self.time[rows] = np.fmin(self.time[rows], chunk.step.held.time[firsts])
        nodes = mended.nodes[: mended.network.shown]
        vm, sigma = np.abs(final.voltage[:, : len(nodes)]), final.vm_sigma[:, : len(nodes)]
        for kept, extreme, values in (
            (self.lowest, np.fmin, vm),
            (self.highest, np.fmax, vm),
            (self.below, np.fmin, vm - _Z95 * sigma),
            (self.above, np.fmax, vm + _Z95 * sigma),
        ):
            at = np.ix_(rows, nodes)
            kept[at] = extreme(kept[at], extreme.reduceat(values, firsts))
        if (good := final.converged).any():
            self._last[:] = np.nan
            self._last[:, nodes] = vm[good][-1], sigma[good][-1]
            unbalance = mended.network.unbalance(final.voltage[good]).max(axis=0)
            self._peak_unbalance[nodes] = np.fmax(self._peak_unbalance[nodes], unbalance)
            apparent, base = quantities.apparent_powers(chunk), self._network.case.base_mva
            self._add_loadings(base * apparent.value[good], base * apparent.sigma[good])

    def _add_loadings(self, value: Floats, sigma: Floats) -> None:
        at = value.argmax(axis=0), np.arange(value.shape[1])
        self._sigma_mva = np.where(value[at] > self._peak_mva, sigma[at], self._sigma_mva)
        self._peak_mva = np.maximum(self._peak_mva, value[at])

    @property
    def profile(self) -> pd.DataFrame:
        """For each node: the last good estimate, its extremes, and its bus's greatest unbalance."""
        columns = {
            "vm_pu": self._last[0],
            "vm_sigma_pu": self._last[1],
            "lowest_pu": np.fmin.reduce(self.lowest),
            "highest_pu": np.fmax.reduce(self.highest),
            "unbalance_pct": 100 * self._peak_unbalance,
        }
        return pd.DataFrame(columns)

    @property
    def loading(self) -> pd.DataFrame:
        """For each branch that carried anything: its peak at the from end, and any rating."""
        network = self._network
        columns = {
            **node_columns(network, network.from_node),
            "to_bus": network.bus_label[network.to_node],
            "peak_mva": self._peak_mva,
            "bar_mva": _Z95 * self._sigma_mva,
            "rating_mva": network.rating_mva,
        }
        return pd.DataFrame(columns)[self._peak_mva > 0]


@dataclass(frozen=True, eq=False, repr=False)
class EstimateFindings:
    """What is kept in memory of an estimation run, however long the recording is."""

    meters: pd.DataFrame
    run: dict[str, Any]
    events: pd.DataFrame
    _network: Network
    _overview: Overview
    _verdicts: Verdicts
    _clock: Clock
