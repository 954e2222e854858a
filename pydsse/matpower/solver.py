"""MATPOWER's power flow, for one case or for the ticks of a study."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np

from pydsse.arrays import Complexes, Floats
from pydsse.errors import ComputationError, PydsseWarning
from pydsse.grid.case import BR_STATUS, ISOLATED, VA, VM, Case
from pydsse.grid.circuit import Circuit
from pydsse.grid.network import Network
from pydsse.grid.powerflow import ReferenceFlow
from pydsse.grid.three_phase_case import load_rows, matrices_of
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


def _three_phase_mpc(circuit: Circuit) -> dict[str, Any]:
    return {"version": "2", "baseMVA": 100.0, **matrices_of(circuit)}


def run_power_flow(session: Session, network: Network) -> ReferenceFlow:
    """By `runpf`, or by `run_pf` with three phases."""
    base, circuit = network.case.base_mva, network.case.circuit
    if circuit:
        success, voltage, kva = session.call("pydsse_run_pf_3p", _three_phase_mpc(circuit), nout=3)
        labels, flows = circuit.elements.name, np.reshape(kva, (-1, 2)) / (1e3 * base)
    else:
        success, voltage, *mva = session.call("pydsse_runpf", _with_start(network), nout=4)
        flows, voltage = np.reshape(mva, (2, -1)).T / base, np.ravel(voltage)[network.bus_rows]
        labels = np.arange(len(flows)) + 1
        if network.case.foreign:  # MATPOWER has the shunts at the branches' ends as the buses'
            flows = flows[:0]
    by_label = dict(zip(labels.tolist(), flows.astype(complex), strict=False))
    return ReferenceFlow(bool(success), np.ravel(voltage).astype(complex), by_label)


def _each_by_run_pf(circuit: Circuit, loads: Complexes, scale: Floats) -> Iterator[dict[str, Any]]:
    """A three-phase case for each tick. The arrays are `(ticks, buses, 3)`."""
    mpc = _three_phase_mpc(circuit)
    live = mpc["bus3p"][:, 1] != ISOLATED
    for load, factor in zip(loads, scale, strict=True):
        bus, gen = mpc["bus3p"].copy(), mpc["gen3p"].copy()
        bus[live, 3:6] *= factor
        for number, own in zip(bus[live, 0], factor, strict=True):
            gen[gen[:, 1] == number, 3:6] *= own
        load3p = load_rows(bus[live, 0], load * mpc["basekVA"])
        yield mpc | {"bus3p": bus, "gen3p": gen, "load3p": load3p}


class TickSolver(AbstractContextManager["TickSolver"]):
    """Solves chunks of ticks. Each thread that calls it keeps one Octave until `close`."""

    def __init__(self, stacked: bool, timeout_s: float) -> None:
        self._stacked, self._timeout_s = stacked, timeout_s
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

    def _solved(
        self, call: Callable[..., Any], network: Network, loads: Complexes, scale: Floats
    ) -> Any:
        """A column for each tick."""
        if not (circuit := network.case.circuit):
            mpc = _with_start(network)
            # Unlike runpf, makeYbus would take a status of 2 for two branches.
            mpc["branch"][:, BR_STATUS] = mpc["branch"][:, BR_STATUS] != 0
            function = "pydsse_truth_stacked" if self._stacked else "pydsse_truth_runpf"
            return call(function, mpc, loads.T, scale.T)
        if self._stacked:
            injected = network.generation - loads
            return call("pydsse_truth_3p", _three_phase_mpc(circuit), injected.T, scale.T)
        by_bus = len(loads), -1, 3
        cases = _each_by_run_pf(circuit, loads.reshape(by_bus), scale.reshape(by_bus))
        solved = (call("pydsse_run_pf_3p", mpc, nout=2) for mpc in cases)
        return np.hstack([voltage * (1 if success else np.nan) for success, voltage in solved])

    def solve(self, network: Network, loads: Complexes, source_scale: Floats) -> Complexes:
        """Like `solve_power_flows`. If Octave is lost, a new one tries the chunk again."""
        scale = np.ones(loads.shape)
        scale[:, network.ref] = source_scale[:, network.source_of]
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                call = partial(self._session().call, timeout_s=self._timeout_s)
                voltage = self._solved(call, network, loads, scale)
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

    def __exit__(self, *_: object) -> None:
        self.close()
