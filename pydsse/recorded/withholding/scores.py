"""The predictions of withheld readings as tables, in the default units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pydsse.arrays import Bools, Floats, Ints
from pydsse.grid.network import Network
from pydsse.io.meters.columns import meter_table
from pydsse.io.readings.recording import Recording
from pydsse.metering.holding import Reports
from pydsse.metering.meters import ANGLES
from pydsse.recorded.withholding.prediction import Predictions

#: The `status` in scores.csv.
PREDICTED, NEEDED, NO_TIME_BASE, NO_ESTIMATE = "predicted", "needed", "no time base", "no estimate"
FROZEN = "frozen"
_LEAST_REPEATS = 20

BAR = float(ndtri(0.975))


@dataclass(frozen=True, eq=False, repr=False)
class CrosscheckFindings:
    predictions: pd.DataFrame
    scores: pd.DataFrame
    run: dict[str, Any]


def unpredicted(reports: Reports) -> Predictions:
    unknown = np.full(len(reports), np.nan)
    return Predictions(reports, unknown, unknown, unknown, np.zeros(len(reports), dtype=bool))


class Scorer:
    """`found` has every report of the meters that were to be withheld."""

    def __init__(self, network: Network, recording: Recording, found: Predictions) -> None:
        self._network, self._meters, self._clock = network, recording.meters, recording.clock
        self._found = found[np.lexsort((found.reports.meter, found.reports.sampled))]
        self._meter, self._scale = self._found.reports.meter, self._meters.unit_scale(network)
        self._sigma = np.hypot(self._found.estimate_sigma, self._found.reports.sigma)
        self._where = meter_table(network, self._meters)
        labels = np.array(self._meters.labels(network), dtype=object)
        self._where["meter"] = np.where(self._meters.name == "", labels, self._meters.name)
        self._where["phase"] = self._meters.phases(network)
        self._where = self._where[["meter", "kind", "bus", "to_bus", "phase"]]

    def predictions(self) -> pd.DataFrame:
        found, scale = self._found, self._scale[self._meter]
        table = self._where.iloc[self._meter].reset_index(drop=True)
        table.insert(0, "time", self._clock.labels(found.reports.sampled))
        numbers = {"value": found.reports.value, "predicted": found.predicted, "sigma": self._sigma}
        return table.assign(**{name: column * scale for name, column in numbers.items()})

    def _count(self, which: Bools) -> Ints:
        return np.bincount(self._meter[which], minlength=len(self._meters))

    def _mean(self, values: Floats) -> Floats:
        """Of each meter, over its readings that were predicted."""
        known = np.isfinite(self._found.predicted) & np.isfinite(values)
        total = np.bincount(self._meter[known], values[known], len(self._meters))
        return total / np.where(self._count(known) > 0, self._count(known), np.nan)

    def _rms(self, values: Floats) -> Floats:
        return np.sqrt(self._mean(values**2)) * self._scale

    def _never_changes(self) -> Bools:
        value, last = self._found.reports.value, np.zeros(len(self._meters))
        last[self._meter] = value
        return self._count(value != last[self._meter]) == 0

    def scores(self, needed: Ints) -> pd.DataFrame:
        found, meters = self._found, self._meters
        error, is_predicted = found.predicted - found.reports.value, np.isfinite(found.predicted)
        n_predicted, n_failed = self._count(is_predicted), self._count(found.failed)
        is_alone = meters.are(*ANGLES) & (self._count(np.isfinite(found.power_flow)) == 0)
        coverage = self._mean(1.0 * (np.abs(error) <= BAR * self._sigma))
        is_frozen = self._never_changes() & (n_predicted >= _LEAST_REPEATS) & (coverage < 0.5)
        causes = [is_frozen, n_predicted > 0, np.isin(np.arange(len(meters)), needed), is_alone]
        table = self._where.assign(
            device=meters.device,
            unit=meters.units(self._network),
            status=np.select(causes, [FROZEN, PREDICTED, NEEDED, NO_TIME_BASE], NO_ESTIMATE),
            n_readings=self._count(np.ones(len(found), dtype=bool)),
            n_predicted=n_predicted,
            n_failed=n_failed,
            mean_error=self._mean(error) * self._scale,
            rms_error=self._rms(error),
            bar=BAR * self._rms(self._sigma),
            estimate_bar=BAR * self._rms(found.estimate_sigma),
            coverage_pct=100 * coverage,
            power_flow_rms_error=self._rms(found.power_flow - found.reports.value),
        )
        return table[table["n_readings"] > 0].reset_index(drop=True)
