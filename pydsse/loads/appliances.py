"""Simulated homes whose power is a base load and appliances that switch on and off.

Ratings and running times are those of ordinary appliances on 230 V. The rates of use were chosen
so that sums of these homes change as sums of measured homes do.
docs/results/loads.md compares them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from pydsse.arrays import Floats
from pydsse.loads.profiles import Profile, Profiles

NAME = "appliances"
HOMES = 200
DAY_S = 86_400.0

Range = tuple[float, float]  # drawn from uniformly

_BASE_W = (60.0, 240.0)  # standby, routers and clocks
_HOUSEHOLD_SPREAD = 0.45  # the deviation of the logarithm of a home's rates of use
#: The relative use of appliances in each hour of the day.
_ACTIVITY = np.array(
    [2, 1, 1, 1, 1, 2, 5, 10, 10, 8, 7, 7, 8, 7, 6, 7, 10, 14, 15, 13, 11, 9, 7, 4]
)


@dataclass(frozen=True)
class Appliance:
    """One kind of appliance. With `on_s` and `off_s`, a thermostat cycles it while it is in use."""

    watts: Range
    use_s: Range
    uses_per_day: float | None  # None: it is always in use
    owned: float = 1.0  # the share of the homes that have one
    on_s: Range | None = None
    off_s: Range = (0.0, 0.0)


_ALL_DAY = (DAY_S, DAY_S)
APPLIANCES = {
    "fridge": Appliance((60, 120), _ALL_DAY, None, on_s=(600, 1500), off_s=(1200, 2700)),
    "freezer": Appliance((60, 140), _ALL_DAY, None, 0.6, on_s=(600, 1500), off_s=(1200, 2700)),
    "lights and electronics": Appliance((10, 120), (120, 7200), 40),
    "kettle": Appliance((1800, 3000), (60, 200), 4),
    "microwave and toaster": Appliance((800, 1500), (30, 240), 3),
    "hob and iron": Appliance((900, 2000), (600, 1800), 1.8, 0.7, on_s=(8, 30), off_s=(10, 45)),
    "oven": Appliance((1800, 2600), (1800, 4500), 0.7, on_s=(60, 240), off_s=(90, 300)),
    "washing machine's motor": Appliance(
        (150, 450), (2700, 5400), 0.7, on_s=(8, 20), off_s=(5, 20)
    ),
    "washer's and dryer's heater": Appliance((1800, 2500), (600, 1800), 2),
    "room heater": Appliance((1000, 2000), (3600, 10800), 1.5, 0.3, (300, 900), (200, 600)),
    "shower": Appliance((7000, 9500), (240, 540), 1.2, 0.25),
}


def _uses(
    appliance: Appliance, busyness: float, random: np.random.Generator
) -> Iterator[tuple[float, float]]:
    """The start and the length in seconds of each use in one day."""
    count = 1
    if appliance.uses_per_day is not None:
        count = random.poisson(appliance.uses_per_day * busyness)
    hour = random.choice(24, count, p=_ACTIVITY / _ACTIVITY.sum()) + random.random(count)
    return zip(3600 * hour, random.uniform(*appliance.use_s, count), strict=True)


def _switchings(appliance: Appliance, use_s: float, random: np.random.Generator) -> Floats:
    """`(cycles, 2)` seconds into one use at which the appliance switches on and off."""
    if appliance.on_s is None:
        return np.array([[0, use_s]])
    most = int(use_s / (appliance.on_s[0] + appliance.off_s[0])) + 1
    on_s, off_s = random.uniform(*appliance.on_s, most), random.uniform(*appliance.off_s, most)
    start = np.cumsum(on_s + off_s) - on_s - off_s
    return np.minimum(np.column_stack([start, start + on_s])[start < use_s], use_s)


def _runs(random: np.random.Generator) -> Floats:
    """A row of switch-on time, switch-off time and watts for each run of one home's appliances."""
    busyness = random.lognormal(-(_HOUSEHOLD_SPREAD**2) / 2, _HOUSEHOLD_SPREAD)
    runs = []
    for appliance in APPLIANCES.values():
        if random.random() < appliance.owned:
            for start_s, use_s in _uses(appliance, busyness, random):
                times = (start_s + _switchings(appliance, use_s, random)) % DAY_S
                watts = np.full(len(times), random.uniform(*appliance.watts))
                runs.append(np.column_stack([times, watts]))
    return np.concatenate(runs)


def simulate_home(name: str, random: np.random.Generator) -> Profile:
    """One day of one home in W. A run that passes midnight goes on at the day's start.

    `name` labels the record, and `random` draws the home's appliances and their use.
    Example: `simulate_home("home", np.random.default_rng(0)).power[:, 0].max()`.
    """
    on_s, off_s, watts = _runs(random).T
    at_midnight = random.uniform(*_BASE_W) + watts[off_s < on_s].sum()
    time, step = np.concatenate([[0], on_s, off_s]), np.concatenate([[at_midnight], watts, -watts])
    order = np.argsort(time, kind="stable")
    power = np.zeros((len(time), 3))
    power[:, 0] = np.cumsum(step[order])
    return Profile(name, time[order], DAY_S, power)


@cache
def appliance_profiles() -> Profiles:
    """The built-in homes. Like a file of measured homes, they are the same for every seed.

    Example: `appliance_profiles().mean[0]` is the mean power of a home in W.
    """
    homes = (simulate_home(f"home {n + 1}", np.random.default_rng(n)) for n in range(HOMES))
    return Profiles(NAME, tuple(homes), is_measured=False)
