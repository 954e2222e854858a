"""Every kind of fault. Saved files hold their numbers, so none may change or be used again."""

from pydsse.faults import branches, injections, meters, phases
from pydsse.faults.kind import FaultKind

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
        meters.UNEXPLAINED,
    )
}


def kind_of(cause: str) -> FaultKind:
    """The first with this cause. All of them have the same importance and the same sentence."""
    return next(kind for kind in KINDS.values() if kind.cause == cause)


def simulated_kinds() -> dict[str, FaultKind]:
    """By the `cause` of a study's incident."""
    return {kind.cause: kind for kind in KINDS.values() if kind.incident_pct is not None}
