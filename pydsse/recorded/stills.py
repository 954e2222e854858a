"""Single estimates with their readings, as compact rows for the page that explores them."""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.grid.network import Network
from pydsse.metering.meters import Meters
from pydsse.recorded import quantities
from pydsse.recorded.receiver import Estimates

_MOST_STILLS, _MOST_VALUES = 600, 3_000_000


class Still(NamedTuple):
    time: float
    values: Floats  # in single precision: the `Stills.parts`, one after the other


class Stills:
    """Makes them. A page may hold `most`."""

    def __init__(self, network: Network, meters: Meters) -> None:
        self.network, self.meters = network, meters
        self.branches = np.flatnonzero(network.has_end[0])
        self._scale = meters.unit_scale(network)
        #: How many values each has, in the default units.
        self.parts = dict.fromkeys(("vm", "vm_sigma"), network.shown)
        self.parts |= dict.fromkeys(("p", "p_sigma", "q", "q_sigma"), len(self.branches))
        self.parts |= dict.fromkeys(("reading", "reading_sigma", "fitted"), len(meters))
        self.most = int(np.clip(_MOST_VALUES // sum(self.parts.values()), 2, _MOST_STILLS))

    def _of_meters(self, chunk: Estimates, rows: Ints) -> Floats:
        """Each meter's newest reading, its σ, and what the estimate has for it."""
        system, used, held = chunk.setup.model.system, chunk.setup.mended.used, chunk.step.held
        value = held.value[rows, : len(system.meters)]
        voltage = system.aligned(chunk.diagnosis.estimate.voltage[rows], value)
        found = np.full((3, len(rows), len(self.meters)), np.nan)
        for part, own in zip(
            found, (value, held.sigma[rows], system.measurements.values(voltage)), strict=True
        ):
            part[:, used] = own[:, : len(used)]
        if chunk.readings is not None:
            found[0] = chunk.readings[rows]
        found[1][np.isnan(found[0])] = np.nan
        return found * self._scale

    def of(self, chunk: Estimates, rows: Ints) -> list[Still]:
        """Of those of its times."""
        if not len(rows):
            return []
        estimate, mended, base = (
            chunk.diagnosis.estimate[rows],
            chunk.setup.mended,
            self.network.case.base_mva,
        )
        voltages = (
            mended.at_nodes(own)[:, : self.network.shown]
            for own in (np.abs(estimate.voltage), estimate.vm_sigma)
        )
        flows = (
            base * own[rows][:, self.branches] for part in quantities.flows(chunk) for own in part
        )
        with np.errstate(invalid="ignore", over="ignore"):
            values = np.hstack([*voltages, *flows, *self._of_meters(chunk, rows)]).astype("<f4")
        return list(map(Still, chunk.step.held.time[rows].tolist(), values, strict=True))


class Album:
    """Evenly spaced stills of a recording with `total` estimates, and its last."""

    def __init__(self, maker: Stills, total: int) -> None:
        self.maker, self.stills, self._done = maker, list[Still](), 0
        self._total, self.stride = total, -(-max(total - 1, 1) // (maker.most - 1))

    def add(self, chunk: Estimates) -> None:
        numbers = self._done + np.arange(len(chunk.step.held))
        is_kept = (numbers % self.stride == 0) | (numbers == self._total - 1)
        self.stills += self.maker.of(chunk, np.flatnonzero(is_kept))
        self._done += len(numbers)
