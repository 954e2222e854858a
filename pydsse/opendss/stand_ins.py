"""Says in plain loads and sources what a script says in other ways, and proves it the same."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pydsse.errors import InputError, listing
from pydsse.opendss.elements import matrix_of, numbers_of, text_of
from pydsse.opendss.engine import Engine, as_complex, class_of, spoken
from pydsse.opendss.loads import FIXED_IN_Q

_ADMITTANCE = 2  # the solution's load model
_INVERTERS = ("pvsystem", "storage")
_SAME = 1e-6  # of the largest voltage

#: What is replaced, the note on it, and the commands that do so.
_StandIn = tuple[str, str, list[str]]


def _growth(engine: Engine, shape: str) -> float:
    """Each of a shape's factors holds from its year on, and acts in the year after."""
    solution = engine.circuit.Solution
    if not shape:
        return float((1 + solution.pctGrowth / 100) ** (solution.Year - 1))
    years, factors = (numbers_of(engine.ask(f"growthshape.{shape}.{k}")) for k in ("year", "mult"))
    passed = np.arange(years[0], solution.Year)
    return float(np.prod(factors[np.searchsorted(years, passed, "right") - 1]))


def _grown_loads(engine: Engine) -> Iterator[_StandIn]:
    if year := engine.circuit.Solution.Year:
        commands = []
        for name in engine.enabled("load"):
            factor = _growth(engine, text_of(engine.select(name), "growth"))
            load = engine.select_in(engine.circuit.Loads, name)
            kvar = load.kvar * (1 if load.Model in FIXED_IN_Q else factor)
            powers = f"kw={factor * load.kW:.17g} kvar={kvar:.17g}"
            commands += [f"edit {spoken(name)} {powers}"] * (factor != 1)
        note = f"The loads are those of the script's year {year}."
        yield "`Set Year`", note, [*commands, "set year=0"]


def _loads_as_impedances(engine: Engine) -> Iterator[_StandIn]:
    if engine.circuit.Solution.LoadModel == _ADMITTANCE:
        classes = dict.fromkeys(map(class_of, engine.enabled("load", "generator", *_INVERTERS)))
        commands = [f"batchedit {each}..* model=2" for each in classes]
        note = "The script's `LoadModel` makes each load a constant impedance."
        yield "`Set LoadModel`", note, [*commands, "set loadmodel=powerflow"]


def _as_source(engine: Engine, name: str) -> str:
    """An inverter that forms a grid is a balanced voltage behind an impedance."""
    element = engine.select(name)
    count = element.NumPhases
    ohms = np.linalg.pinv(matrix_of(element)[:count, :count])
    volts = (as_complex(element.Voltages)[:count] - ohms @ as_complex(element.Currents)[:count])[0]
    kv = abs(volts) / 1e3 * (2 * np.sin(np.pi / count) if count > 1 else 1)
    own, mutual = ohms[0, 0], ohms[0, 1:2].sum()
    impedances = {"z1": own - mutual, "z0": own + 2 * mutual}
    given = " ".join(f"{key}=[{z.real:.17g} {z.imag:.17g}]" for key, z in impedances.items())
    return (
        f"new {spoken('vsource.' + name.replace('.', '_'))} phases={count} "
        f"bus1={spoken(element.BusNames[0])} basekv={kv:.17g} "
        f"angle={np.angle(volts, deg=True):.17g} {given}"
    )


def _grid_forming(engine: Engine) -> Iterator[_StandIn]:
    for name in engine.enabled(*_INVERTERS):
        element = engine.select(name)
        is_on = matrix_of(element).any() and not element.IsOpen(1, 0)
        if is_on and text_of(element, "controlmode") == "gfm":
            note = f"{name} forms a grid, and so counts as a source."
            yield name, note, [_as_source(engine, name), f"disable {spoken(name)}"]


def plain_engine(script: Path) -> Engine:
    """OpenDSS with the script run and these replacements made. They must change no voltage."""
    engine = Engine(script)
    found = [*_grown_loads(engine), *_loads_as_impedances(engine), *_grid_forming(engine)]
    if not found:
        return engine
    names, notes, commands = zip(*found, strict=True)
    before = engine.node_volts
    engine.settle_by(*(command for own in commands for command in own))
    is_solved, after = engine.tighten(), engine.node_volts
    gap = max(abs(volts - before.get(node, 0)) for node, volts in after.items())
    if not (is_solved and gap <= _SAME * max(map(abs, before.values()))):
        raise InputError(
            f"{script} has what pydsse does not model: {listing(names, 6)} cannot be put as plain "
            "loads and sources here. Leave that out, or describe it in a plainer way."
        )
    engine.notes += notes
    return engine
