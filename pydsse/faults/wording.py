"""The short names of explanations, as the column `alternatives` lists them."""

from collections.abc import Iterable

from pydsse.faults.kind import Faults
from pydsse.grid.network import Network
from pydsse.metering.meters import Meters


def described(
    explanations: Iterable[Faults], network: Network, meters: Meters, in_full: bool = False
) -> str:
    """Such as "tap 2-6; switch 5-8 closed and switch 7-8 open; bias L2.P and L2.Q"."""
    names = []
    for faults in explanations:
        first, *others = (fault.label(network, meters, in_full) for fault in faults)
        cause = f"{faults[0].cause} " * (faults[0].cause != "switch")
        names.append(" and ".join([first, *(each.removeprefix(cause) for each in others)]))
    return "; ".join(dict.fromkeys(names))
