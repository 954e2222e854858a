"""Running totals for one method. Their size does not grow with the length of the study."""

import numpy as np
from scipy.special import ndtri

from pydsse.arrays import Floats, Ints, State
from pydsse.estimation.detection import Check
from pydsse.estimation.pipeline import Outcome
from pydsse.study.instruments import Sampled

BINS, BATCHES = 400, 20
#: Bin edges for statistic ÷ threshold, from which ROC curves are drawn. One edge is 1.
RATIO_EDGES = np.exp(np.linspace(-4, 4, 1601))

_TOTALS = (
    "estimates",
    "failed",
    "alarms",
    "se_error",
    "vm_covered",
    "flow_covered",
    "j",
    "freedom",
)
_FULL_RATE_TICKS = 3_600
_THINNED_TICKS = 36_000
_Z95 = ndtri(0.975)


def ratio_counts(check: Check) -> Floats:
    ratio = check.statistic / check.threshold
    bins = np.searchsorted(RATIO_EDGES, ratio[~np.isnan(ratio)], side="right")
    return np.bincount(bins, minlength=len(RATIO_EDGES) + 1).astype(float)


def trace_ticks(wanted: range) -> Ints:
    """The first estimates, and an even sample of all."""
    thinned = wanted[:: -(-len(wanted) // _THINNED_TICKS)]
    return np.union1d(np.array(wanted[:_FULL_RATE_TICKS]), np.array(thinned))


def _covered(estimate: Floats, sigma: Floats, truth: Floats) -> Floats:
    if not truth.shape[1]:
        return np.full(len(truth), np.nan)
    # The slack is for a flow that is exactly zero and known to be so.
    return np.mean(np.abs(estimate - truth) <= _Z95 * sigma + 1e-9, axis=1)


class Score:
    """Totals in `BINS` stretches of time, the trace, and the last voltage profile."""

    def __init__(self, wanted: range, buses: int) -> None:
        self.wanted, self.traced = wanted, trace_ticks(wanted)
        self.state: State = {name: np.zeros(BINS) for name in _TOTALS} | {
            "ratios": np.zeros(len(RATIO_EDGES) + 1),
            "trace": np.full((len(self.traced), 4), np.nan, dtype=np.float32),
            "profile": np.full((3, buses), np.nan),
        }

    def add(self, ticks: Ints, outcome: Outcome, sampled: Sampled) -> None:
        fit, check, state = outcome.fit, outcome.check, self.state
        rows = ticks - sampled.truth.span.start
        vm, true_vm = np.abs(fit.voltage), np.abs(sampled.truth.voltage[rows])
        se_error = np.sqrt(np.sum((vm - true_vm) ** 2, axis=1))
        good = fit.converged
        each = (
            good,
            ~good,
            check.alarm,
            se_error,
            _covered(vm, fit.vm_sigma, true_vm),
            _covered(fit.probe, fit.probe_sigma, sampled.flows[rows]),
            fit.j_wls,
            fit.freedom,
        )
        bins = ticks * BINS // self.wanted.stop
        for name, values in zip(_TOTALS, each, strict=True):
            counted = values if name == "failed" else np.where(good, values, 0)
            state[name] += np.bincount(bins, counted, BINS)
        state["ratios"] += ratio_counts(check)
        place = np.searchsorted(self.traced, ticks).clip(max=len(self.traced) - 1)
        kept = self.traced[place] == ticks
        trace = np.column_stack([fit.j_cme, check.statistic, check.threshold, se_error])
        state["trace"][place[kept]] = trace[kept]
        state["profile"] = np.array([true_vm[-1], vm[-1], fit.vm_sigma[-1]])

    def batches(self, name: str) -> Floats:
        return self.state[name].reshape(BATCHES, -1).sum(axis=1)
