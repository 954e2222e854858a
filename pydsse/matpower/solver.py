"""MATPOWER's power flow, for one case or for the ticks of a study."""

import threading
import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pydsse.arrays import Complexes, Floats
from pydsse.errors import ComputationError, PydsseWarning
from pydsse.grid.case import BR_STATUS, VA, VM, Case
from pydsse.grid.network import Network
from pydsse.matpower.session import OctaveLostError, Session

_ATTEMPTS = 3


def as_mpc(case: Case) -> dict[str, Any]:
    """The case in format version 2, without the columns that hold results."""

    def columns(matrix: Floats, used: int, width: int) -> Floats:
        return np.pad(matrix[:, :used], ((0, 0), (0, width - used)))

    return {
        "version": "2",
        "baseMVA": case.base_mva,
        "bus": columns(case.bus, 13, 13),
        "gen": columns(case.gen, 10, 21),
        "branch": columns(case.branch, 11, 13),
    }


def _with_start(network: Network) -> dict[str, Any]:
    """The case, with the voltages from which our own solvers start if its stored ones are poor."""
    mpc, start = as_mpc(network.case), network.stored_voltage
    if network.start_is_own:
        polar = np.column_stack([np.abs(start), network.angle_deg(start)])
        mpc["bus"][network.bus_rows[:, None], [VM, VA]] = polar
    return mpc


@dataclass(frozen=True)
class MatpowerFlow:
    """`runpf`'s result in the order of the network: pu voltages and MVA flows."""

    converged: bool
    voltage: Complexes
    from_mva: Complexes
    to_mva: Complexes


def run_power_flow(session: Session, network: Network) -> MatpowerFlow:
    success, *results = session.call("pydsse_runpf", _with_start(network), nout=4)
    voltage, from_mva, to_mva = (np.ravel(each).astype(complex) for each in results)
    branches = network.branch_rows
    return MatpowerFlow(
        bool(success), voltage[network.bus_rows], from_mva[branches], to_mva[branches]
    )


class TickSolver:
    """Solves chunks of ticks. Each thread that calls it keeps one Octave until `close`."""

    def __init__(self, stacked: bool, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._function = "pydsse_truth_stacked" if stacked else "pydsse_truth_runpf"
        self._sessions: dict[int, Session] = {}
        self._closed = False
        self.versions: dict[str, str] = {}
        self.restarts = 0

    def _session(self) -> Session:
        thread = threading.get_ident()
        if thread not in self._sessions and not self._closed:
            session = self._sessions[thread] = Session()
            self.versions = {"octave": session.octave_version, "matpower": session.matpower_version}
        if self._closed:
            self.close()
            raise OctaveLostError("The run was stopped")
        return self._sessions[thread]

    def solve(self, network: Network, loads: Complexes, source_scale: Floats) -> Complexes:
        """Like `solve_power_flows`. If Octave is lost, a new one tries the chunk again."""
        mpc, scale = _with_start(network), np.ones(loads.shape)
        # Unlike runpf, makeYbus would take a status of 2 for two branches.
        mpc["branch"][:, BR_STATUS] = mpc["branch"][:, BR_STATUS] != 0
        scale[:, network.ref] = source_scale
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                voltage = self._session().call(
                    self._function, mpc, loads.T, scale.T, timeout_s=self._timeout_s
                )
                return np.ascontiguousarray(np.reshape(voltage, loads.T.shape).T, dtype=complex)
            except OctaveLostError as error:
                self._sessions.pop(threading.get_ident(), None)
                lost = error
            if self._closed or attempt == _ATTEMPTS:
                break
            self.restarts += 1
            warnings.warn(f"{lost}; trying the chunk in a new session.", PydsseWarning, 1)
        raise ComputationError(
            f"{lost}, at the last of {_ATTEMPTS} attempts. Run `pydsse doctor`; if Octave is only "
            "slow, raise the setting octave_timeout_s."
        )

    def close(self) -> None:
        self._closed = True
        for session in list(self._sessions.values()):
            session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
