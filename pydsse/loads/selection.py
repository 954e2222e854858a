"""Chooses the model that one injection's record follows, and fits it."""

from dataclasses import dataclass, replace

import numpy as np

from pydsse.loads.fitting import (
    NO_DRIFT,
    NOT_OU,
    OK,
    TOO_SLOW,
    UNKNOWN,
    Interval,
    OuFit,
    examine,
    fit_ou,
)
from pydsse.loads.jumps import allow_for_jumps, fit_jumps
from pydsse.loads.model import USUAL_THETA
from pydsse.loads.record import Record
from pydsse.loads.restricted import fit_restricted

OU = "OU"
WITH_JUMPS = "OU with jumps"
THETA_ASSUMED = "OU with theta assumed"
NEAREST_OU = "nearest OU"
NO_MODEL = ""

LEAST_READINGS = 20
_AMPLE_TIME_CONSTANTS = 100  # in a longer record, θ's bias is far below its error
_NONE: Interval = (0.0, np.nan, np.nan)


@dataclass(frozen=True)
class LoadFit:
    """`whole` describes the load to second order, jumps included. It is usable with a `model`."""

    verdict: str  # on the record as a plain OU process
    model: str
    whole: OuFit
    jump_rate: Interval = _NONE  # 1/s
    jump_sd: Interval = _NONE
    spikes: int = 0  # readings that were dropped as gross errors


def _unusable(plain: OuFit) -> LoadFit:
    return LoadFit(plain.verdict, NO_MODEL, plain, UNKNOWN, UNKNOWN)


def _without_intervals(fit: OuFit) -> OuFit:
    each = (fit.mean, fit.theta, fit.sd, fit.sigma)
    return OuFit(fit.verdict, *((interval[0], np.nan, np.nan) for interval in each))


def _select(record: Record, plain: OuFit) -> LoadFit:
    """The model of a record whose `plain` fit is not "ok"."""
    if not record.span_s or not np.ptp(record.value):
        return _unusable(plain)
    verdict, found = plain.verdict, examine(record.time, record.value, record.sigma)
    if found.reach == NO_DRIFT:
        return _unusable(plain)
    if found.reach == TOO_SLOW:
        theta = max(USUAL_THETA, 3 / record.step_s)
        return LoadFit(verdict, THETA_ASSUMED, fit_restricted(record, found.fit, theta))
    whole = found.fit
    if whole.theta[0] * record.span_s < _AMPLE_TIME_CONSTANTS:
        whole = fit_restricted(record, whole)
    if jumps := fit_jumps(record, whole):
        return LoadFit(verdict, WITH_JUMPS, allow_for_jumps(whole, jumps), jumps.rate, jumps.sd)
    if found.fit.verdict == NOT_OU:
        return LoadFit(verdict, NEAREST_OU, _without_intervals(whole))
    return LoadFit(verdict, OU, whole)


def fit_load(record: Record) -> LoadFit:
    """The model and the parameters of one `record`, in its own units and seconds.

    Example: `fit_load(Record(time, value, sigma)).model` may be "OU with jumps".
    """
    plain = fit_ou(record.time, record.value, record.sigma)
    if plain.verdict == OK:
        return LoadFit(OK, OU, plain)
    if len(record.time) < LEAST_READINGS:
        return _unusable(plain)
    clean = record.without_spikes()
    return replace(_select(clean, plain), spikes=len(record.time) - len(clean.time))
