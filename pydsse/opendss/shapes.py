"""The load shapes that a script gives its loads and generators."""

from typing import Any

import numpy as np

from pydsse.arrays import Floats
from pydsse.grid.circuit import Loads, LoadShapes
from pydsse.opendss.elements import text_of
from pydsse.opendss.engine import Engine

_QUARTER_HOUR_S, _HOUR_S, _LONGEST_S = 900.0, 3_600.0, 366 * 86_400.0
_KW_A_UNIT = 1e3


def _by_quarter_hours(shape: Any) -> Floats:
    """The means of the active shape, each of whose points holds up to its time."""
    values = np.asarray(shape.Pmult, dtype=float)
    ends = shape.sInterval * np.arange(1, len(values) + 1)
    ends = ends if shape.sInterval > 0 else _HOUR_S * np.asarray(shape.TimeArray, dtype=float)
    if len(ends) != len(values) or not _QUARTER_HOUR_S <= ends[-1] <= _LONGEST_S:
        return np.zeros(0)
    sums = np.append(0, np.cumsum(values * np.diff(ends, prepend=0)))
    edges = np.arange(round(ends[-1] / _QUARTER_HOUR_S) + 1) * _QUARTER_HOUR_S
    return np.diff(np.interp(edges, np.append(0, ends), sums)) / _QUARTER_HOUR_S


def _shape_of(engine: Engine, name: str) -> str:
    """The name of an element's yearly shape, or else of its daily one."""
    element = engine.select(name)
    known = {each.lower() for each in element.AllPropertyNames}
    given = (text_of(element, each) for each in ("yearly", "daily") if each in known)
    return next((each for each in given if each not in ("", "none")), "")


def load_shapes(engine: Engine, loads: Loads) -> LoadShapes:
    """A shape of less than a quarter hour is no daily one, and is left out."""
    shapes, found, rows = engine.circuit.LoadShapes, dict[str, tuple[int, bool, Floats]](), []
    if shapes.Count <= 1:  # OpenDSS always has one of its own
        return LoadShapes()
    names, each = np.unique(loads.name.astype(str), return_inverse=True)
    for name, power in zip(names.tolist(), np.bincount(each, loads.power.real), strict=True):
        if (shape := _shape_of(engine, name)) and shape not in found:
            shapes.Name = shape
            found[shape] = len(found), shapes.UseActual, _by_quarter_hours(shapes)
        if shape and power and len(found[shape][2]):
            number, is_in_kw, _ = found[shape]
            rows.append((name, number, 1 / (_KW_A_UNIT * abs(power)) if is_in_kw else 1.0))
    if not rows:
        return LoadShapes()
    (named, numbers, factor), values = zip(*rows, strict=True), [own[2] for own in found.values()]
    start = np.cumsum([0, *map(len, values)])
    own = np.array(named, dtype=object), np.array(numbers), np.array(factor)
    return LoadShapes(*own, start, np.concatenate(values))
