"""A script's voltage levels: which are grounded, and what their ratings say of their bases."""

from collections.abc import Iterator

import numpy as np

from pydsse.arrays import Floats
from pydsse.errors import listing
from pydsse.grid.conductors import components
from pydsse.opendss.elements import NodeName, Raw, numbers_of, text_of
from pydsse.opendss.engine import Engine, class_of
from pydsse.opendss.nodes import Connections

_ROOT_3 = np.sqrt(3)
#: A base may be this many times the rated voltage, or that many times smaller, without a warning.
_USUAL = 1.12
_UNUSED = 1e-4  # of a winding's admittance, at a conductor that it does not end at


def _of_windings(
    engine: Engine, element: Raw, neutrals: set[NodeName]
) -> Iterator[tuple[str, float]]:
    """A winding of one phase is rated for the voltage across it, whatever it lies between."""
    own, width = engine.select(element.name), len(element.nodes) // element.terminals
    for winding, kv in enumerate(numbers_of(text_of(own, "kvs"))):
        nodes = element.nodes[winding * width :][:width]
        has_return = any(not node[1] or node in neutrals for node in nodes)
        yield nodes[0][0], kv * (_ROOT_3 if own.NumPhases == 1 and has_return else 1)


def _ratings(
    engine: Engine, at: Connections, neutrals: set[NodeName]
) -> Iterator[tuple[str, float]]:
    """A bus, and a rated voltage between lines in kV."""
    for name in (each for each in engine.elements if class_of(each) == "vsource"):
        kv, source = engine.select_in(engine.circuit.Vsources, name).BasekV, engine.select(name)
        bus = source.BusNames[0].partition(".")[0].lower()
        yield bus, kv * (_ROOT_3 if source.NumPhases == 1 else 1)
    for element in at.passive:
        if element.is_wound:
            yield from _of_windings(engine, element, neutrals)


def levels_of(buses: list[str], at: Connections, neutrals: set[NodeName]) -> dict[str, int]:
    """A number for each bus, which is the same for those that wires join."""
    index = {name: number for number, name in enumerate(buses)}
    phases = (
        [index[n[0]] for n in raw.nodes if n[1] and n not in neutrals]
        for raw in at.passive
        if not raw.is_wound
    )
    links = np.array([(own[0], own[-1]) for own in phases if own], int).reshape(-1, 2)
    return dict(zip(buses, components(len(buses), *links.T).tolist(), strict=True))


def grounded_levels(level: dict[str, int], at: Connections, neutrals: set[NodeName]) -> set[int]:
    """Those that have a source, or a winding that ends at the ground or at a neutral."""
    found = {level[one[0]] for one, _ in at.fed}
    for element in (each for each in at.passive if each.is_wound):
        size = np.abs(element.matrix.diagonal()).reshape(element.terminals, -1)
        is_used = (size > _UNUSED * size.max(axis=1, keepdims=True)).ravel()
        used = (node for node, counts in zip(element.nodes, is_used, strict=True) if counts)
        found |= {level.get(node[0], -1) for node in used if not node[1] or node in neutrals}
    return found


def rated_kv(
    engine: Engine, level: dict[str, int], volts: dict[NodeName, complex], at: Connections,
    neutrals: set[NodeName],
) -> Floats:  # fmt: skip
    """Of each bus: of the ratings at its level, the nearest to the level's voltage; or NaN."""
    solved, best = np.zeros(len(level)), np.full(len(level), np.nan)
    kv_of_nodes = _ROOT_3 / 1e3 * np.abs(list(volts.values()))
    np.maximum.at(solved, [level[bus] for bus, _ in volts], kv_of_nodes)
    for own, kv in ((level[bus], kv) for bus, kv in _ratings(engine, at, neutrals) if bus in level):
        if kv > 0 and not abs(best[own] - solved[own]) <= abs(kv - solved[own]):
            best[own] = kv
    return best[list(level.values())]


def completed_bases(
    buses: list[str], given: Floats, rated: Floats
) -> tuple[Floats, list[str], list[str]]:
    """The base voltages, with a note on those that were derived and a warning on odd ones."""
    names, is_lacking, notes, warnings = np.array(buses), given <= 0, [], []
    if is_lacking.any():
        which = "its buses" if is_lacking.all() else f"bus {listing(names[is_lacking], 6)}"
        notes.append(
            f"The script gives {which} no base voltage, so that is derived from the ratings of the "
            "source and the transformers."
        )
    if (
        is_odd := ~is_lacking & (np.abs(np.log(given.clip(min=1e-9) / rated)) > np.log(_USUAL))
    ).any():
        first = is_odd.argmax()
        warnings.append(
            f"The base voltages and the ratings differ at bus {listing(names[is_odd], 6)}. Bus "
            f"{names[first]} has the base {given[first]:.4g} kV, but is fed at {rated[first]:.4g} "
            "kV, so its voltages in pu and its limits mislead. Put that voltage in "
            "`Set VoltageBases=[...]`, before `CalcVoltageBases`."
        )
    return (
        np.where(is_lacking, np.nan_to_num(rated, nan=float(np.nanmin(rated))), given),
        notes,
        warnings,
    )
