"""Holds the model of a script against OpenDSS's own solution of it."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from pydsse.arrays import Complexes
from pydsse.errors import InputError
from pydsse.grid.build import build_network
from pydsse.grid.case import Case
from pydsse.grid.circuit import GROUND, Circuit, Device
from pydsse.grid.conductors import element_of_entries, supplied_nodes, working_entries
from pydsse.grid.dependence import drawn_shares
from pydsse.grid.powerflow import gap_from
from pydsse.opendss.cases import PASSIVE, Script
from pydsse.opendss.elements import BASE_VA, nodes_of
from pydsse.opendss.engine import as_complex, class_of
from pydsse.opendss.loads import GENERATORS
from pydsse.opendss.stand_ins import plain_engine
from pydsse.opendss.thread import on_own_thread

MOST_GAP_PU, _ROUNDING_PU = 1e-5, 1e-6
_ROUNDING_VA = 1e-2

#: In amperes, by element and by the script's name of the node.
_Currents = dict[tuple[str, str], complex]


def _our_currents(circuit: Circuit, solved: Complexes) -> _Currents:
    """Of the elements and loads at OpenDSS's voltages. A node without supply has none."""
    live, voltage = (
        np.append(supplied_nodes(circuit), True),
        np.zeros(len(circuit.nodes) + 1, complex),
    )
    voltage[: len(solved)] = solved
    entries, loads, element = circuit.entries, circuit.loads, element_of_entries(circuit)
    row, column = circuit.ends.node[entries.row], circuit.ends.node[entries.column]
    counts = (circuit.elements.closed & (circuit.elements.device != Device.SOURCE))[element]
    terms = (
        np.add(*working_entries(circuit, live))
        * voltage[column]
        * (counts & live[row] & live[column])
    )
    across = voltage[loads.node] - voltage[loads.other]
    p, q = drawn_shares(loads, (np.abs(across) / loads.rated)[:, None])[..., 0]
    drawn = live[loads.node] * np.conj(
        (p * loads.power.real + 1j * q * loads.power.imag) / np.where(across == 0, 1, across)
    )
    amps = BASE_VA / (1e3 / np.sqrt(3) * circuit.buses.base_kv[circuit.nodes.bus])
    names, found = (
        circuit.script_nodes(np.arange(len(solved))),
        defaultdict[tuple[str, str], complex](complex),
    )
    for owners, nodes, currents in (
        (circuit.elements.name[element], row, terms),
        (loads.name, loads.node, drawn),
        (loads.name, loads.other, -drawn),
    ):
        for owner, node, current in zip(owners, nodes.tolist(), currents.tolist(), strict=True):
            if 0 <= node < len(solved):
                found[owner.removesuffix(" (open)"), names[node]] += current * amps[node]
    return found


@on_own_thread
def _their_currents(script: Path) -> _Currents:
    engine, found = plain_engine(script), defaultdict[tuple[str, str], complex](complex)
    for name in engine.elements:
        if (
            class_of(name) in (*PASSIVE, *GENERATORS, "load")
            and (element := engine.select(name)).Enabled
        ):
            for (bus, number), amps in zip(
                nodes_of(element), as_complex(element.Currents), strict=True
            ):
                found[name, f"{bus}.{number}"] += amps
    return found


def _least_steady(circuit: Circuit) -> str:
    """Where the currents agree, a load can still leave our power flow without a unique solution."""
    loads = circuit.loads
    if not len(loads):
        return "The currents agree in every element"
    is_branch = circuit.elements.device[circuit.ends.element] != Device.SHUNT
    is_loose = (loads.other != GROUND) & ~np.isin(loads.other, circuit.ends.node[is_branch])
    if is_loose.any():
        return f"The currents agree, but the star point of {loads.name[is_loose][0]} floats"
    at = np.where(supplied_nodes(circuit)[loads.node], loads.usual, np.inf).argmin()
    share = f"{100 * loads.usual[at]:.2g}%"
    return f"The currents agree, but {loads.name[at]} has only {share} of its rated voltage"


def _culprit(circuit: Circuit, solved: Complexes) -> str:
    """The element that differs most, at the node where the currents' sums differ most."""
    ours, theirs = _our_currents(circuit, solved), _their_currents(Path(circuit.script))
    fed = circuit.ends.node[circuit.elements.device[circuit.ends.element] == Device.SOURCE]
    nodes = np.setdiff1d(np.arange(len(solved)), fed)
    base = dict(
        zip(
            circuit.script_nodes(nodes),
            circuit.buses.base_kv[circuit.nodes.bus[nodes]],
            strict=True,
        )
    )
    differences = {key: ours.get(key, 0) - theirs[key] for key in theirs if key[1] in base}
    of_node = defaultdict[str, complex](complex)
    for (_, node), difference in differences.items():
        of_node[node] += difference * base[node]
    if not of_node:
        return "The currents differ at the source"
    worst = max(of_node, key=lambda node: abs(of_node[node]))
    if 1e3 * abs(of_node[worst]) < _ROUNDING_VA:
        return _least_steady(circuit)
    key = max(
        (key for key in differences if key[1] == worst), key=lambda key: abs(differences[key])
    )
    return (
        f"The currents differ most in {key[0]}, at node {worst}: {abs(ours.get(key, 0)):.4g} A "
        f"here and {abs(theirs[key]):.4g} A there, {abs(differences[key]):.2g} A apart"
    )


def _gap(case: Case, solved: Complexes) -> float:
    network = build_network(case)
    return gap_from(network, solved[network.bus_rows[: network.compared]])


def checked_case(script: Script) -> Case:
    """Refuses a model whose power flow is not that of OpenDSS.

    A load whose power steps at `vminpu` can leave two solutions. Then ours starts from OpenDSS's.
    """
    case, circuit = script.case, script.case.circuit
    assert circuit
    if (gap := _gap(case, script.voltage)) > _ROUNDING_PU:
        nodes = circuit.nodes.copy()
        nodes.voltage[: len(script.voltage)] = script.voltage
        started = replace(case, circuit=replace(circuit, nodes=nodes))
        if (other := _gap(started, script.voltage)) < gap / 2:
            case, gap = started, other
    if not gap <= MOST_GAP_PU:
        result = f"is {gap:.2g} pu from" if np.isfinite(gap) else "does not converge, unlike"
        raise InputError(
            f"pydsse's power flow of {circuit.script} {result} OpenDSS's, so its estimates would "
            f"be wrong. {_culprit(circuit, script.voltage)}. Disable that element, or describe it "
            "in a plainer way."
        )
    return case
