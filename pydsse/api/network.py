"""Questions about a case alone: its power flow, its check against MATPOWER, its μPMUs."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pydsse.arrays import Progress
from pydsse.errors import ComputationError, DivergedError, InputError, PydsseWarning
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
    """Load and check a network in MATPOWER's format.

    Args:
        case: The name of a MATPOWER or a bundled case, the path of a `.m` or `.mat` file, or a
            dictionary with `baseMVA`, `bus`, `gen` and `branch` in MATPOWER's units. Octave runs
            a `.m` file, so load only files that you trust.

    Example:
        >>> mpc = pydsse.load_case("case33bw").to_dict()
        >>> mpc["bus"][:, 2:4] *= 1.2  # all loads, in MW and MVAr
        >>> heavier = pydsse.load_case(mpc)
    """
    return cases.load_case(case)


def _network(case: CaseLike) -> Network:
    network = Network(load_case(case))
    for note in network.case.notes:
        warnings.warn(note, PydsseWarning, stacklevel=3)
    return network


def power_flow(case: CaseLike) -> pd.DataFrame:
    """Solve the AC power flow by Newton's method, without Octave.

    Args:
        case: A MATPOWER case name, a path, an `mpc` dictionary or a `Case`.

    Returns:
        `bus`, `vm_pu` and `va_deg` in degrees. An isolated bus has NaN.

    Example:
        >>> lowest = pydsse.power_flow("case33bw")["vm_pu"].min()
    """
    network = _network(case)
    voltage = solve_power_flow(network)
    solved = {"vm_pu": np.abs(voltage), "va_deg": network.angle_deg(voltage)}
    buses = pd.DataFrame({"bus": network.case.bus[:, BUS_I].astype(int)})
    return buses.join(pd.DataFrame(solved, index=network.bus_rows))


def place_pmus(
    case: CaseLike,
    *,
    existing: Sequence[int] = (),
    forbidden: Sequence[int] = (),
    time_limit_s: float = placement.TIME_LIMIT_S,
) -> pd.DataFrame:
    """Find the fewest μPMUs that see every bus. A μPMU sees its own bus and its neighbours.

    Args:
        case: A MATPOWER case name, a path, an `mpc` dictionary or a `Case`.
        existing: The numbers of the buses that have a μPMU already.
        forbidden: The numbers of the buses that cannot have one.
        time_limit_s: Seconds to search. After that, or after Ctrl-C, the best placement so far is
            returned, with a warning.

    Returns:
        The `bus` of each μPMU, the existing ones included.

    Example:
        >>> buses = pydsse.place_pmus("case33bw", existing=[1], forbidden=[2, 3])["bus"]
    """
    network = _network(case)
    if not time_limit_s > 0:
        raise InputError(f"The time limit must be above 0 seconds, not {time_limit_s}.")
    found = placement.Placement(network, existing, forbidden)
    found.run_until_interrupted(time_limit_s)
    for caveat in found.caveats:
        warnings.warn(f"{caveat} A longer --time-limit may settle it.", PydsseWarning, stacklevel=2)
    return pd.DataFrame({"bus": network.bus_numbers[found.nodes]})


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
    """Compare pydsse's power flow with MATPOWER's `runpf`. This needs Octave.

    Args:
        *cases_to_check: Case names, paths, `mpc` dictionaries or `Case` objects.
        progress: Is called with the number of cases that are done, and their total.

    Returns:
        A row for each case, with the gaps in pu. `status` is "agrees" (voltages within 1e-7 pu,
        flows and losses within 1e-6 pu), "MISMATCH" or "MATPOWER does not converge".

    Example:
        >>> status = pydsse.validate("case33bw", "case14")["status"]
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
