"""Questions about a case alone: its power flow, its check against MATPOWER, its μPMUs."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pydsse.arrays import Progress
from pydsse.errors import ComputationError, DivergedError, PydsseWarning
from pydsse.grid.case import BUS_I, Case
from pydsse.grid.network import Network
from pydsse.grid.powerflow import solve_power_flow
from pydsse.io import cases
from pydsse.io.cases import CaseLike
from pydsse.matpower.session import OctaveCallError, Session
from pydsse.matpower.solver import run_power_flow
from pydsse.metering import placement

VOLTAGE_TOLERANCE_PU = 1e-7
POWER_TOLERANCE_PU = 1e-6
AGREES, MISMATCH, NO_REFERENCE = "agrees", "MISMATCH", "MATPOWER does not converge"


def load_case(case: CaseLike) -> Case:
    """A case from its MATPOWER name, the path of a `.m` or `.mat` file, or an `mpc` dictionary."""
    return cases.load_case(case)


def _network(case: CaseLike) -> Network:
    network = Network(load_case(case))
    for note in network.case.notes:
        warnings.warn(note, PydsseWarning, stacklevel=3)
    return network


def power_flow(case: CaseLike) -> pd.DataFrame:
    """`bus`, `vm_pu` and `va_deg` from pydsse's own AC power flow. An isolated bus has NaN."""
    network = _network(case)
    voltage = solve_power_flow(network)
    solved = {"vm_pu": np.abs(voltage), "va_deg": network.angle_deg(voltage)}
    buses = pd.DataFrame({"bus": network.case.bus[:, BUS_I].astype(int)})
    return buses.join(pd.DataFrame(solved, index=network.bus_rows))


def place_pmus(
    case: CaseLike, *, existing: Sequence[int] = (), forbidden: Sequence[int] = ()
) -> pd.DataFrame:
    """The `bus` of each of the fewest μPMUs that see every bus, the existing ones included."""
    network = _network(case)
    buses = placement.place_pmus(network, existing, forbidden)
    return pd.DataFrame({"bus": network.bus_numbers[buses]})


def _compare(session: Session, case: Case) -> dict[str, Any]:
    network, base = Network(case), case.base_mva
    try:
        theirs = run_power_flow(session, network)
    except OctaveCallError as error:
        cause = " ".join([f"MATPOWER's runpf fails on {case.name}: {error}.", *case.notes])
        raise ComputationError(cause) from None
    row = {"case": case.name, "buses": len(case.bus), "status": NO_REFERENCE}
    row |= dict.fromkeys(("voltage_gap_pu", "flow_gap_pu", "loss_gap_pu"), np.nan)
    row |= {"min_vm_pu": np.nan, "losses_mw": np.nan, "notes": " ".join(case.notes)}
    try:
        voltage = solve_power_flow(network)
    except DivergedError as error:
        status = MISMATCH if theirs.converged else NO_REFERENCE
        return row | {"status": status, "notes": f"{error} {row['notes']}".strip()}
    flows = np.concatenate(network.branch_power(voltage))
    row |= {"min_vm_pu": np.abs(voltage).min(), "losses_mw": base * flows.sum().real}
    if not theirs.converged:
        return row
    gap = flows - np.concatenate([theirs.from_mva, theirs.to_mva]) / base
    gaps = np.abs(voltage - theirs.voltage).max(), np.abs(gap).max(), abs(gap.sum().real)
    close = gaps[0] <= VOLTAGE_TOLERANCE_PU and max(gaps[1:]) <= POWER_TOLERANCE_PU
    row |= dict(zip(("voltage_gap_pu", "flow_gap_pu", "loss_gap_pu"), gaps, strict=True))
    return row | {"status": AGREES if close else MISMATCH}


def validate(*cases_to_check: CaseLike, progress: Progress | None = None) -> pd.DataFrame:
    """pydsse's power flow against MATPOWER's `runpf`, a row for each case.

    `status` is "agrees" (voltages within 1e-7 pu, flows and losses within 1e-6 pu), "MISMATCH"
    or "MATPOWER does not converge".
    """
    for case in cases_to_check:
        if isinstance(case, str):
            cases.find_case(case)  # a misspelt name is refused before any work
    rows = []
    with Session() as session:
        for case in cases_to_check:
            rows.append(_compare(session, cases.load_case(case, session)))
            if progress:
                progress(len(rows), len(cases_to_check))
    return pd.DataFrame(rows)
