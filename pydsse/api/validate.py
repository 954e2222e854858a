"""`validate`: pydsse's power flow against MATPOWER's, OpenDSS's or pandapower's."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pydsse.arrays import Complexes, Progress
from pydsse.errors import ComputationError, DivergedError
from pydsse.grid.build import build_network
from pydsse.grid.network import Network
from pydsse.grid.powerflow import ReferenceFlow, completed, flow_gaps, solve_power_flow
from pydsse.io.cases import loading as cases
from pydsse.io.cases.checking import MOST_GAP_PU
from pydsse.io.cases.loading import CaseLike
from pydsse.io.nets.cases import case_of_net
from pydsse.matpower.session import OctaveCallError, Session
from pydsse.matpower.solver import run_power_flow
from pydsse.opendss.solver import run_script
from pydsse.study.truth import MOST_DEVIATION_PU, reference_of

AGREES, MISMATCH, NO_REFERENCE = "agrees", "MISMATCH", "MATPOWER does not converge"
_FOR_POWERS = 10.0  # times the voltages' tolerance
_GAPS = ("voltage_gap_pu", "flow_gap_pu", "loss_gap_pu")


def _reference(network: Network, session: Callable[[], Session]) -> ReferenceFlow:
    case = network.case
    if reference_of(case) == "OpenDSS":
        return run_script(network)
    try:
        return run_power_flow(session(), network)
    except OctaveCallError as error:
        cause = " ".join([f"MATPOWER's runpf fails on {case.name}: {error}.", *case.notes])
        raise ComputationError(cause) from None


def _gaps(network: Network, voltage: Complexes, theirs: ReferenceFlow) -> list[float]:
    gap = np.array(list(flow_gaps(network, voltage, theirs).values()))
    whole = completed(network, theirs.voltage[None], voltage[None])
    return [np.abs(voltage - whole).max(), np.abs(gap).max(initial=0), abs(gap.sum().real)]


def _row(given: CaseLike, path: object, session: Callable[[], Session]) -> dict[str, Any]:
    if net := cases.net_in(given):
        case, theirs = case_of_net(*net)
        return _compare(build_network(case), theirs, MOST_GAP_PU)
    needs_octave = isinstance(path, Path) and path.suffix.lower() in (".m", ".raw")
    network = build_network(case := cases.load_case(given, session() if needs_octave else None))
    return _compare(network, _reference(network, session), MOST_DEVIATION_PU[reference_of(case)])


def _compare(network: Network, theirs: ReferenceFlow, limit: float) -> dict[str, Any]:
    case = network.case
    buses = len(case.circuit.buses if case.circuit else case.bus)
    row: dict[str, Any] = {"case": case.name, "buses": buses, "status": NO_REFERENCE}
    row |= dict.fromkeys((*_GAPS, "min_vm_pu", "losses_mw"), np.nan)
    row["notes"] = " ".join(case.notes)
    try:
        voltage = solve_power_flow(network)
    except DivergedError as error:
        status = MISMATCH if theirs.converged else NO_REFERENCE
        return row | {"status": status, "notes": f"{error} {row['notes']}".strip()}
    losses = case.base_mva * np.sum(network.branch_power(voltage)).real
    row |= {"min_vm_pu": np.abs(voltage[: network.shown]).min(), "losses_mw": losses}
    if not theirs.converged:
        return row
    gaps = _gaps(network, voltage, theirs)
    close = gaps[0] <= limit and max(gaps[1:]) <= _FOR_POWERS * limit
    return row | dict(zip(_GAPS, gaps, strict=True)) | {"status": AGREES if close else MISMATCH}


def validate(*cases_to_check: CaseLike, progress: Progress | None = None) -> pd.DataFrame:
    """Compare pydsse's power flow with MATPOWER's, which needs Octave, or with its own program's.

    Args:
        *cases_to_check: Case names, paths, `mpc` dictionaries, pandapower nets or `Case` objects.
        progress: Is called with the number of cases that are done, and their total.

    Returns:
        A row for each case, with the gaps in pu. `status` is "agrees" (voltages within 1e-7 pu,
        flows and losses within 1e-6 pu), "MISMATCH" or "MATPOWER does not converge". For a `.dss`
        file those limits are 100 times as wide, and for a net 10 times.

    Example:
        >>> status = pydsse.validate("case33bw", "case14")["status"]
    """
    # A misspelt name is refused before any work.
    found = [cases.find_case(case) if isinstance(case, str) else case for case in cases_to_check]
    rows = []
    with ExitStack() as stack:
        session = cache(lambda: stack.enter_context(Session()))
        for case, path in zip(cases_to_check, found, strict=True):
            rows.append(_row(case, path, session))
            if progress:
                progress(len(rows), len(found))
    return pd.DataFrame(rows)
