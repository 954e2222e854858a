"""Every kind of fault. Saved files hold their numbers, so none may change or be used again."""

import numpy as np

from pydsse.arrays import Floats
from pydsse.faults import branches, injections, meters, phases
from pydsse.faults.kind import Fault, FaultKind, Faults

#: By their numbers. A screening tries them in this order.
KINDS: dict[int, FaultKind] = {
    int(kind): kind
    for kind in (
        *(meters.SPIKE, meters.GAIN, meters.OFFSET, meters.REVERSED, meters.ERRATIC, meters.STUCK),
        meters.SILENT,
        *(branches.SWITCH, branches.TAP),
        *(branches.IMPEDANCE, branches.RESISTANCE, branches.REACTANCE),
        *(injections.CONDUCTANCE, injections.SUSCEPTANCE, injections.INJECTION),
        *(phases.METER_PHASE, phases.LOAD_PHASE, phases.LATERAL_PHASE, phases.SHIFTED),
        *(meters.UNEXPLAINED, meters.CLOCK, meters.GAP, meters.REVERSED_DEVICE),
        *(branches.POSSIBLE_OUTAGE, meters.JITTER),
    )
}


def as_rows(faults: Faults) -> Floats:
    """A row for each, as a saved state can hold them."""
    return np.array(faults, dtype=float).reshape(-1, len(Fault._fields))


def from_rows(rows: Floats) -> Faults:
    return tuple(Fault(KINDS[int(kind)], int(which), *rest) for kind, which, *rest in rows.tolist())


def kind_of(cause: str) -> FaultKind:
    """The first with this cause. All of them have the same importance and the same sentence."""
    return next(kind for kind in KINDS.values() if kind.cause == cause)


def simulated_kinds() -> dict[str, FaultKind]:
    """By the `cause` of a study's incident."""
    return {kind.cause: kind for kind in KINDS.values() if kind.incident_pct is not None}
