"""Between the intervals that a calibrated case carries and the faults that they are of."""

from pydsse.errors import InputError
from pydsse.faults.kind import Fault, Subject
from pydsse.faults.registry import KINDS
from pydsse.grid.case import Interval
from pydsse.grid.network import Network
from pydsse.metering.meters import place_name


def _places(network: Network, subject: Subject) -> list[str]:
    if subject is Subject.BRANCH:
        return list(map(str, network.branch_label))
    return list(map(place_name, network.bus_label, network.port_name, strict=True))


def relative(fault: Fault, change: float) -> float:
    """A change of a fault's size, as one of the parameter that it has mended."""
    return abs(change) / (1 + fault.size * fault.kind.is_factor)


def interval_of(fault: Fault, sd: float, network: Network) -> Interval:
    """For a fault of the case whose size has this standard deviation."""
    place = _places(network, fault.kind.subject)[fault.which]
    return Interval(fault.kind.name, place, float(f"{relative(fault, sd):.3g}"))


def calibrated_parameters(network: Network) -> list[tuple[Fault, float]]:
    """Those of its case, each as a fault without a size, and its standard deviation."""
    kinds, found = {kind.name: kind for kind in KINDS.values() if kind.is_parameter}, []
    for parameter, place, sd in network.case.intervals:
        kind = kinds.get(parameter)
        if kind is None or place not in (places := _places(network, kind.subject)):
            raise InputError(
                f"Case {network.case.name} gives an interval for the {parameter} at {place}, but "
                "has no such thing in service. Delete that `pydsse interval` line."
            )
        found.append((Fault(kind, places.index(place)), sd))
    return found
