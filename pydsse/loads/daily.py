"""Simulated loads with daily shapes: streets of homes, firms and rooftop PV, by the quarter hour.

Each record is what one distribution transformer might supply. The shapes are made up, and
were fitted to no data. All records share the weather, and each has noise of its own.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.loads.model import ou_path
from pydsse.loads.profiles import Profile, Profiles

NAME = "daily"
RECORDS, WEEKS, STEP_S = 240, 8, 900.0
_HOUR_S = 3_600.0


class Customer(NamedTuple):
    """A kind of load. Its shapes have a value for every second hour, from midnight."""

    share: float  # of the records
    workday: tuple[float, ...]
    saturday: tuple[float, ...]
    sunday: tuple[float, ...]
    noise: float  # the deviation of the logarithm of its power


_IDLE, _MILKING = (3,) * 12, (5, 5, 8, 16, 12, 8, 8, 8, 13, 16, 8, 6)
CUSTOMERS = {
    "homes": Customer(
        0.55,
        (5, 4, 4, 7, 9, 7, 8, 7, 10, 15, 14, 9),
        (6, 4, 4, 5, 9, 11, 12, 10, 11, 14, 13, 9),
        (6, 4, 4, 4, 8, 12, 13, 9, 10, 14, 13, 8),
        0.2,
    ),
    "office": Customer(0.15, (3, 3, 3, 5, 15, 19, 17, 18, 14, 7, 4, 3), _IDLE, _IDLE, 0.1),
    "shops": Customer(
        0.12,
        (4, 4, 4, 6, 12, 15, 15, 15, 16, 15, 8, 4),
        (4, 4, 4, 5, 12, 16, 16, 15, 13, 8, 5, 4),
        (4,) * 12,
        0.08,
    ),
    "workshop": Customer(
        0.1,
        (3, 3, 4, 16, 19, 19, 14, 18, 9, 4, 3, 3),
        (3, 3, 3, 6, 8, 8, 4, 3, 3, 3, 3, 3),
        _IDLE,
        0.25,
    ),
    "farm": Customer(0.08, _MILKING, _MILKING, _MILKING, 0.2),
}

_SHIFT_H = 0.5  # the deviation of the time by which a record is ahead of its kind
_NOISE_S = _HOUR_S  # for which a record's noise lasts
#: The deviation of the logarithm of a factor on all consumption, and for how long it lasts.
_WEATHER, _WEATHER_S = 0.06, 48 * _HOUR_S
_Q_NOISE = 0.1
#: The share of the records that have PV, and its peak as a multiple of their mean consumption.
_WITH_PV, _PV_PEAK = 0.25, (0.5, 3.0)
_NOON_H, _DAYLIGHT_H = 12.5, 13.0
#: For how long the clouds of the day, and the passing ones, last; and how much of them is local.
_CLOUDS_S, _LOCAL_CLOUDS = (12 * _HOUR_S, _HOUR_S / 2), 0.4


def _wandering(random: np.random.Generator, lasts_s: Floats, steps: int) -> Floats:
    """`(steps, paths)` of unit variance."""
    return ou_path(random.standard_normal((steps, len(lasts_s))), STEP_S / lasts_s, None)


def _shape(customer: Customer, hours: Floats) -> Floats:
    """At these hours since a Monday's midnight, with the mean 1."""
    week = np.array([*customer.workday * 5, *customer.saturday, *customer.sunday], dtype=float)
    return np.interp(hours, 2 * np.arange(len(week)), week / week.mean(), period=2 * len(week))


def _sunshine(random: np.random.Generator, hours: Floats) -> Floats:
    """`(steps, records)` as a share of the peak under a clear sky."""
    clear = np.cos(np.pi * (hours % 24 - _NOON_H).clip(-_DAYLIGHT_H, _DAYLIGHT_H) / _DAYLIGHT_H)
    common = _wandering(random, np.array(_CLOUDS_S), len(hours)) @ [[1.5], [0.7]]
    local = _LOCAL_CLOUDS * _wandering(random, np.full(RECORDS, _CLOUDS_S[1]), len(hours))
    return clear.clip(min=0)[:, None] ** 1.5 * (0.1 + 0.9 / (1 + np.exp(common + local)))


@cache
def daily_profiles() -> Profiles:
    """They begin on a Monday at midnight. Like a file, they are the same for every seed."""
    random, steps = np.random.default_rng(0), round(WEEKS * 7 * 24 * _HOUR_S / STEP_S)
    start_s, kinds = STEP_S * np.arange(steps), list(CUSTOMERS.items())
    hours, own_s = start_s / _HOUR_S, np.full(RECORDS, _NOISE_S)
    weather = _WEATHER * _wandering(random, np.array([_WEATHER_S]), steps)[:, 0]
    of_p, of_q = (_wandering(random, own_s, steps).T for _ in range(2))
    records, sunshine = [], _sunshine(random, hours).T
    for number, kind in enumerate(
        random.choice(len(kinds), RECORDS, p=[k.share for _, k in kinds])
    ):
        name, customer = kinds[kind]
        p = _shape(customer, hours + _SHIFT_H * random.standard_normal())
        p *= np.exp(weather + customer.noise * of_p[number])
        pv = sunshine[number] * random.uniform(*_PV_PEAK) * (random.random() < _WITH_PV)
        power = np.column_stack([p, p * np.exp(_Q_NOISE * of_q[number]), pv])
        records.append(Profile(f"{name} {number + 1}", start_s, STEP_S * steps, power))
    return Profiles(NAME, tuple(records), has_q=True, has_pv=True, is_measured=False)
