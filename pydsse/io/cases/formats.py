"""Tells the format of a case file, and how to convert one that cannot be loaded."""

import re
from enum import Enum, auto
from pathlib import Path

from pydsse.errors import InputError
from pydsse.resources import BUNDLED_CASES

_SAMPLE_BYTES = 1 << 20
_TO_JSON = "save the net with `pandapower.to_json`, and give that file"
_CGMES = f"Convert it with `pandapower.converter.cim.cim2pp.from_cim.from_cim`, {_TO_JSON}."
_POWERFACTORY = f"Export it as CGMES, or with pandapower's PowerFactory converter. Then {_TO_JSON}."
_TO_DSS = "Convert it to OpenDSS, for example with NREL's DiTTo, and give the master file."
#: What a file with each ending is, and what to do about it.
_OTHERS = {
    ".glm": ("a GridLAB-D model", _TO_DSS),
    **dict.fromkeys((".sxst", ".xst", ".mdb"), ("a CYME or Synergi model", _TO_DSS)),
    **dict.fromkeys((".xml", ".rdf", ".zip"), ("probably a CIM or CGMES model", _CGMES)),
    **dict.fromkeys((".pfd", ".dgs"), ("a PowerFactory model", _POWERFACTORY)),
    **dict.fromkeys((".sav", ".rawx"), ("a PSS/E case", "Save it from PSS/E as a .raw file.")),
    **dict.fromkeys((".pwb", ".aux", ".epc"), ("a PowerWorld or PSLF case", "Save it as .raw.")),
    ".uct": ("a UCTE-DEF model", f"Convert it with pandapower's `from_ucte`, {_TO_JSON}."),
    **dict.fromkeys(
        (".p", ".pkl", ".pickle", ".xlsx", ".db"),
        ("perhaps a pandapower net", f"If so, load it in pandapower, {_TO_JSON}."),
    ),
}
_GRID_MODEL = (
    "a power-grid-model file",
    f"Give the model that it was made from; or build its elements in pandapower, {_TO_JSON}.",
)
_ANY = (
    "Give a MATPOWER case (.m, .mat), an OpenDSS script, a pandapower .json or a PSS/E .raw file."
)


class Format(Enum):
    MATPOWER = auto()
    OPENDSS = auto()
    PANDAPOWER = auto()
    PSSE = auto()

    @property
    def solver(self) -> str:
        """The program that reads it."""
        return {Format.OPENDSS: "OpenDSS", Format.PANDAPOWER: "pandapower"}.get(self, "MATPOWER")


_BY_ENDING = {
    ".m": Format.MATPOWER,
    ".mat": Format.MATPOWER,
    ".dss": Format.OPENDSS,
    ".raw": Format.PSSE,
}
_SCRIPT = re.compile(rb"(?im)^\W*(new\s+\W?(object\s*=\s*)?circuit\.|redirect\s|compile\s)")


def format_of(path: Path) -> Format:
    if (ending := path.suffix.lower()) in _BY_ENDING:
        return _BY_ENDING[ending]
    if path.parent == BUNDLED_CASES:
        return Format.MATPOWER
    with path.open("rb") as file:
        sample = file.read(_SAMPLE_BYTES).replace(b"\0", b"")
    if ending == ".json" and b"pandapower" in sample:
        return Format.PANDAPOWER
    if ending not in (".json", *_OTHERS) and _SCRIPT.search(sample):
        return Format.OPENDSS
    is_grid_model = ending in (".json", ".msgpack", ".pgmb") and b"u_rated" in sample
    what, remedy = (
        _GRID_MODEL if is_grid_model else _OTHERS.get(ending, ("no case that is known here", _ANY))
    )
    raise InputError(f"{path} is {what}, which pydsse cannot load. {remedy}")
