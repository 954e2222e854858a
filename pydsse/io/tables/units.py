"""The units that readings may have, however they are spelt."""

import re
from functools import lru_cache
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from pydsse.metering.meters import Kind

_VOLTAGE, _ANGLE, _CURRENT = (Kind.VM,), (Kind.VA, Kind.I_ANG), (Kind.I_MAG,)
_ACTIVE, _REACTIVE = (Kind.P_INJ, Kind.P_FLOW), (Kind.Q_INJ, Kind.Q_FLOW)


class Unit(NamedTuple):
    name: str
    kinds: tuple[int, ...]
    factor: float  # to kV line to line, degrees, MW, MVAr or kA; for an energy, to an hour of them
    is_energy: bool = False


PER_UNIT = Unit("pu", (*_VOLTAGE, *_ACTIVE, *_REACTIVE, *_CURRENT), 1.0)
_POWERS = [
    *(Unit(name, _ACTIVE, 1e-3**n) for n, name in enumerate(("MW", "kW", "W"))),
    *(Unit(name, _REACTIVE, 1e-3**n) for n, name in enumerate(("MVAr", "kvar", "var"))),
]
#: The first of each kind is its default, except that a voltage's is pu.
UNITS = [
    *(Unit(name, _VOLTAGE, 1e-3**n) for n, name in enumerate(("kV", "V"))),
    *(Unit(name, _VOLTAGE, np.sqrt(3) * 1e-3**n) for n, name in enumerate(("kV LN", "V LN"))),
    Unit("deg", _ANGLE, 1.0),
    Unit("rad", _ANGLE, 180 / np.pi),
    *_POWERS,
    *(unit._replace(name=f"{unit.name}h", is_energy=True) for unit in _POWERS),
    *(Unit(name, _CURRENT, 1e-3**n) for n, name in enumerate(("kA", "A"))),
    PER_UNIT,
]
_SPELLINGS = {
    r"°|degrees?": "deg",
    r"radians?": "rad",
    r"amps?|amperes?": "a",
    r"volts?": "v",
    r"(k?[va])(rms|eff)": r"\1",
    r"watts?": "w",
    r"(k?v)(ll|pp|phph)": r"\1",
    r"(k?v)(lg|pn|phn|ph|linetoneutral)": r"\1ln",
}
_BY_KEY = {unit.name.casefold().replace(" ", ""): unit for unit in UNITS}


@lru_cache(256)
def find_unit(text: str) -> Unit | None:
    key = re.sub(r"[\s._()\[\]·*–-]", "", normalize("NFKC", text).casefold())
    for spelling, usual in _SPELLINGS.items():
        if match := re.fullmatch(spelling, key):
            key = match.expand(usual)
    return _BY_KEY.get(key)


@lru_cache(16)
def default_unit(kind: int) -> Unit | None:
    return PER_UNIT if kind == Kind.VM else next((u for u in UNITS if kind in u.kinds), None)


@lru_cache(2**14)
def split_unit(heading: str) -> tuple[str, str]:
    """A heading such as "L2.P (kW)" as its name and its unit, which may be empty."""
    match = re.fullmatch(r"(.*\S)\s*[(\[（]([^()\[\]]+)[)\]）]", heading, re.DOTALL)
    is_known = match and find_unit(match[2]) and match[2] not in ("mW", "mWh")  # not MW
    return (match[1], match[2]) if match and is_known else (heading, "")
