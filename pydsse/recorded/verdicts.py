"""Sums up the tests and the suspects of all estimates, in a size that does not grow with them."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from pydsse.arrays import Bools, Floats, Ints
from pydsse.errors import listing
from pydsse.estimation.protocol import Misfit
from pydsse.estimation.results import CAUSES, Failure

_MOST_STRETCHES, _MOST_MISFITS, _MOST_NAMED, _MOST_PARTS = 1_000, 100_000, 5, 50
_LEAST_FREEDOM = 0.5
_TOLERATED = 0.15  # relative excess of J
_METER = ["kind", "bus", "to_bus", "branch", "meter", "source"]
_REMEDIES = {
    Failure.NOT_CONVERGED: "No state comes near these readings together, and no single one is to "
    "blame. See the other warnings, and whether the case's switches and impedances are right",
    Failure.OVERFLOW: "A value or a sigma that nothing can replace is too extreme to compute with",
    Failure.UNDETERMINED: "The readings at those times leave a voltage open: a meter that is "
    "needed was missing, or its sigma is vast. `pydsse observe` shows which are needed",
    Failure.NO_POWER_FLOW: "The network could not carry the loads that were read. See the other "
    "warnings, and whether the case's impedances are in pu",
}


class Verdicts:
    """`total` is the number of estimates to come."""

    def __init__(self, total: int) -> None:
        self._total, self.count, self.n_alarms, self.is_tested = max(total, 1), 0, 0, False
        self.failures, self._failed_times = Counter[str](), list[object]()
        self._stretches, self._suspects = list[pd.DataFrame](), list[pd.DataFrame]()
        self._misfits, self._stride = np.zeros((2, 0)), 1

    def add(
        self, checks: pd.DataFrame, suspects: pd.DataFrame | None, misfit: Misfit | None
    ) -> None:
        number, time = self.count + np.arange(len(checks)), checks["time"].array
        threshold, has_failed = checks["threshold"].to_numpy(), checks["converged"].to_numpy() == 0
        if not self.count:
            self.first = time[0]
        self.last, self.count = time[-1], self.count + len(checks)
        self.n_alarms += int(checks["alarm"].to_numpy().sum())
        self.is_tested |= not np.isnan(threshold).all()
        if has_failed.any():
            self.failures.update(checks["cause"][has_failed])
            self._failed_times = (self._failed_times + time[has_failed].tolist())[:_MOST_NAMED]
        with np.errstate(all="ignore"):
            ratio = checks["statistic"].to_numpy() / threshold
        self._add_stretches(time, ratio, has_failed, number * _MOST_STRETCHES // self._total)
        if suspects is not None:
            self._suspects.append(suspects.assign(times=1))
            self._suspects = (
                self._suspects if len(self._suspects) < _MOST_PARTS else [self.suspects]
            )
        if misfit:
            self._misfits = np.hstack(
                [self._misfits, np.array(misfit)[:, number % self._stride == 0]]
            )
            if self._misfits.shape[1] > _MOST_MISFITS:
                self._misfits, self._stride = self._misfits[:, ::2], 2 * self._stride

    def _add_stretches(self, time: Any, ratio: Floats, has_failed: Bools, stretch: Ints) -> None:
        first = np.flatnonzero(np.diff(stretch, prepend=-1))
        columns = {
            "time": time[first],
            "least": np.fmin.reduceat(ratio, first),
            "greatest": np.fmax.reduceat(ratio, first),
            "failed": np.logical_or.reduceat(has_failed, first),
        }
        self._stretches.append(pd.DataFrame(columns, stretch[first]))
        self._stretches = (
            self._stretches if len(self._stretches) < _MOST_PARTS else [self.stretches]
        )

    @property
    def stretches(self) -> pd.DataFrame:
        """For each stretch of time: the range of statistic ÷ threshold, and whether any failed."""
        rules = {"time": "first", "least": "min", "greatest": "max", "failed": "max"}
        return pd.concat(self._stretches).groupby(level=0).agg(rules)

    @property
    def suspects(self) -> pd.DataFrame:
        """Each suspect once, at its worst time, with how many `times` it was named; most first."""
        if not self._suspects:
            return pd.DataFrame(
                columns=[*_METER, "times", "value", "corrected_value", "cme_n", "action"]
            )
        every = pd.concat(self._suspects, ignore_index=True)
        worst = every.iloc[np.argsort(-every["cme_n"].abs().to_numpy(), kind="stable")]
        meter = _METER + ["phase"] * ("phase" in worst)
        worst = worst.assign(times=worst.groupby(meter, dropna=False)["times"].transform("sum"))
        return worst.drop_duplicates(meter).sort_values("times", ascending=False, kind="stable")

    def failure_warnings(self) -> list[str]:
        if not (count := self.failures.total()):
            return []
        more = f" and {count - _MOST_NAMED:,} more" * (count > _MOST_NAMED)
        remedy = _REMEDIES[Failure(CAUSES.tolist().index(self.failures.most_common(1)[0][0]))]
        return [
            f"{count:,} of {self.count:,} estimates failed and are left empty, at time "
            f"{listing(self._failed_times)}{more} ({listing(self.failures)}). {remedy}."
        ]

    def fit_warnings(self, reports: float, learns_noise: bool) -> list[str]:
        """For a method whose J is χ² distributed. A typical meter made so many `reports`."""
        j_wls, freedom = self._misfits
        if learns_noise:  # so less noise than σ is no fault of the settings
            j_wls = np.maximum(j_wls, freedom)
        return poor_fit(j_wls, freedom, self.n_alarms / self.count, min(self.count, reports))


def poor_fit(j_wls: Floats, freedom: Floats, alarm_share: float, rounds: float) -> list[str]:
    """Residuals that stay too large or too small, for a method whose J is χ² distributed.

    `rounds` is how often a typical meter reported, and so how many estimates are independent.
    """
    usable = freedom > _LEAST_FREEDOM
    if not usable.any():
        return []
    ratio = float(np.median(j_wls[usable] / freedom[usable]))
    chance = 4 * np.sqrt(2 / np.median(freedom[usable]) / rounds)
    slack = max(_TOLERATED, chance)
    if ratio > 1 + slack:
        return [
            f"The model does not fit: after any corrections J is {ratio:.3g} times its expected "
            f"value, and {alarm_share:.0%} of the estimates raise an alarm. Unless one meter is to "
            "blame, alarms and error bars are not to be trusted. Check sigma, mend the case "
            "(`pydsse calibrate`), and allow for lasting errors (--bias-sd, --impedance-sd). For a "
            "series, the method tracking learns those, and how the loads and the source move; the "
            "others must be told."
        ]
    if ratio < 1 / (1 + 3 * slack) and chance < 1 and not alarm_share:
        return [
            f"The model is too cautious: J is only {ratio:.2g} times its expected value, so small "
            "gross errors go unseen. Check sigma and, for a series, load_sd and theta."
        ]
    return []
