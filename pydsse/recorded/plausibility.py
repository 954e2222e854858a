"""Warnings about readings that are valid but look like a mistake, and about a poor model."""

import numpy as np

from pydsse.arrays import Floats
from pydsse.grid.network import Network
from pydsse.metering.meters import FLOWS, INJECTIONS, Kind, Meters

_TOO_LARGE = 30.0
_LEAST_FREEDOM = 0.5
_TOLERATED = 0.15  # relative excess of J


def suspicious_values(network: Network, meters: Meters, value: Floats) -> list[str]:
    """Compares one value of each meter, in pu, with the case's own loads."""
    found = []
    scheduled = (network.generation - network.load)[meters.node]
    compared = meters.are(*INJECTIONS) & (scheduled != 0) & ~np.isin(meters.node, network.ref)
    whole = np.abs(network.load).sum()
    ratios = np.abs(value[compared] / scheduled[compared])
    flows = np.abs(value[meters.are(*FLOWS)])
    if (len(ratios) and np.median(ratios) > _TOO_LARGE) or (
        whole and np.count_nonzero(flows > _TOO_LARGE * whole) > 1
    ):
        found.append(
            f"The powers are more than {_TOO_LARGE:g} times those of the case: they look like kW "
            "or W given as MW. Name the unit in a column 'unit'."
        )
    loads = value[compared & meters.are(Kind.P_INJ) & (scheduled.real < 0)]
    if len(loads) and np.mean(loads > 0) > 0.7:
        found.append(
            f"{np.sum(loads > 0)} of {len(loads)} injections at loads are positive: the sign looks "
            "wrong. An injection is positive into the network, so a load is negative."
        )
    if whole and (value[meters.are(Kind.I_MAG)] > _TOO_LARGE * whole).any():
        found.append("A current is far above the case's load: it looks like A given as kA.")
    if (np.abs(value[meters.are(Kind.VM)] * np.sqrt(3) - 1) < 0.1).any():
        found.append("A voltage is near 0.58 pu: it looks line to neutral. Give it line to line.")
    if (value[meters.are(Kind.VM)] > 2).any():
        found.append("A voltage is above 2 pu: it looks like kV or V. Name its unit in 'unit'.")
    return found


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
            "(`pydsse calibrate`), and allow for meter bias (--bias-sd). For a series, the "
            "method tracking learns how the loads and the source move; the others must be told."
        ]
    if ratio < 1 / (1 + 3 * slack) and chance < 1 and not alarm_share:
        return [
            f"The model is too cautious: J is only {ratio:.2g} times its expected value, so small "
            "gross errors go unseen. Check sigma and, for a series, load_sd and theta."
        ]
    return []
