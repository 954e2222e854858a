"""Running totals for one method. Their size does not grow with the length of the study."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pydsse.arrays import Bools, Floats, Ints
from pydsse.estimation.protocol import Step
from pydsse.estimation.results import Check, Estimate
from pydsse.grid.network import Network
from pydsse.metering.schedule import Ticks
from pydsse.study.instruments import Sampled

BINS, BATCHES = 400, 20
#: Bin edges for statistic ÷ threshold, from which ROC curves are drawn. One edge is 1.
RATIO_EDGES = np.exp(np.linspace(-4, 4, 1601))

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
    if not estimate.shape[1]:
        return np.full(len(truth), np.nan)
    # The slack is for a flow that is exactly zero and known to be so.
    return np.mean(np.abs(estimate - truth) <= _Z95 * sigma + 1e-9, axis=1)


def _mean_square(values: Floats) -> Floats:
    if not values.shape[1]:
        return np.full(len(values), np.nan)
    return np.einsum("ij,ij->i", values, values) / values.shape[1]


class Sums(NamedTuple):
    """A sum over the estimates in each of `BINS` stretches of time."""

    estimates: Floats  # that converged; the other sums are over these
    failed: Floats
    alarms: Floats
    se_error: Floats
    vm_covered: Floats
    flow_covered: Floats
    j: Floats
    freedom: Floats
    flow_error_squared: Floats  # the mean over the branches' P, in pu²
    flow_variance: Floats  # the same as the error bars claim it
    vm_variance: Floats


class Totals(NamedTuple):
    """They are changed in place."""

    sums: Sums
    ratios: Floats  # the histogram of statistic ÷ threshold
    trace: Floats  # J_CME, statistic, threshold and SE_error at the traced ticks
    profile: Floats  # the last true magnitudes, their estimates and their σ


def batches(sums: Floats) -> Floats:
    return sums.reshape(BATCHES, -1).sum(axis=1)


def _where(chosen: Bools) -> slice | Ints:
    return slice(None) if chosen.all() else np.flatnonzero(chosen)


class Score:
    def __init__(
        self, wanted: range, network: Network, of_flows: bool, ticks: Ticks, first: int
    ) -> None:
        """The stretches of time that it sums over begin at the tick `first`."""
        self.ticks, self.first = ticks, first
        is_phase = ~network.is_neutral[network.closed]
        self._phases = _where(is_phase)
        #: The flows whose error bars are scored.
        self._scored = _where(is_phase.repeat(2) & of_flows)
        self.wanted, self.traced = wanted, trace_ticks(wanted)
        self._sending, self._y_from = network.closed_ends[:, 0], network.y_from[network.closed]
        self._shown = slice(network.shown)
        self.totals = Totals(
            sums=Sums(*np.zeros((len(Sums._fields), BINS))),
            ratios=np.zeros(len(RATIO_EDGES) + 1),
            trace=np.full((len(self.traced), 4), np.nan, dtype=np.float32),
            profile=np.full((3, network.shown), np.nan),
        )

    def _active_flows(self, estimate: Estimate) -> Floats:
        if estimate.derived.shape[1]:
            return estimate.derived[:, ::2]
        voltage = estimate.voltage
        return (voltage[:, self._sending] * (self._y_from @ voltage.T).T.conj()).real

    def add(self, step: Step, sampled: Sampled) -> None:
        estimate, check, totals = step.estimate, step.check, self.totals
        tick, residuals, good = (
            self.ticks.of(step.held.time),
            step.residuals_or_nan,
            estimate.converged,
        )
        rows = tick - sampled.truth.span.start
        vm = np.abs(estimate.voltage[:, self._shown])
        true_vm = np.abs(sampled.truth.voltage[rows, self._shown])
        true_flows, vm_sigma = sampled.flows[rows], estimate.vm_sigma[:, self._shown]
        flow_errors = self._active_flows(estimate) - true_flows[:, ::2]
        true_flows = true_flows[:, self._scored]
        flow_sigma = estimate.derived_sigma[:, self._scored]
        each = Sums(
            estimates=1.0 * good,
            failed=1.0 * ~good,
            alarms=1.0 * check.alarm,
            se_error=np.sqrt(np.sum((vm - true_vm) ** 2, axis=1)),
            vm_covered=_covered(vm, vm_sigma, true_vm),
            flow_covered=_covered(estimate.derived[:, self._scored], flow_sigma, true_flows),
            j=residuals.j_wls,
            freedom=residuals.freedom,
            flow_error_squared=_mean_square(flow_errors[:, self._phases]),
            flow_variance=_mean_square(flow_sigma[:, ::2]),
            vm_variance=_mean_square(vm_sigma),
        )
        bins = (tick - self.first) * BINS // (self.wanted.stop - self.first)
        for sums, values in zip(totals.sums, each, strict=True):
            counted = values if values is each.failed else np.where(good, values, 0)
            sums += np.bincount(bins, counted, BINS)
        totals.ratios[:] += ratio_counts(check)
        place = np.searchsorted(self.traced, tick).clip(max=len(self.traced) - 1)
        kept = self.traced[place] == tick
        trace = np.column_stack([residuals.j_cme, check.statistic, check.threshold, each.se_error])
        totals.trace[place[kept]] = trace[kept]
        totals.profile[:] = true_vm[-1], vm[-1], vm_sigma[-1]
