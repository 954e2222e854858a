"""Finds a case by name or path and loads it."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pydsse.errors import InputError, OctaveMissingError, suggestion
from pydsse.grid import case as mp
from pydsse.grid.case import Case
from pydsse.grid.three_phase_case import any_case_from_dict
from pydsse.io.cases.intervals import read_intervals
from pydsse.io.tables.text import check_file, read_text
from pydsse.matpower.cases import run_case_file
from pydsse.matpower.locate import find_matpower
from pydsse.matpower.session import Session
from pydsse.opendss.cases import read_script
from pydsse.resources import BUNDLED_CASES

CaseLike = str | os.PathLike[str] | Mapping[str, Any] | Case

_MOST_BYTES = 200_000_000
_SUFFIXES = (".m", ".mat", ".dss")


def matpower_case_files() -> dict[str, Path]:
    return {path.stem: path for path in sorted((find_matpower() / "data").glob("case*.m"))}


def _three_phase_case_files() -> dict[str, Path]:
    """MATPOWER keeps them among its tests."""
    tests = find_matpower() / "lib" / "t"
    return {path.stem: path for path in sorted(tests.glob("t_case*3p*.m"))}


def find_case(name: str | os.PathLike[str]) -> Path:
    """A file of the user's comes first, then a bundled case, then one of MATPOWER's."""
    given = Path(name).expanduser()
    for path in (given, *(Path(f"{given}{suffix}") for suffix in _SUFFIXES)):
        if path.is_file() and path.suffix.lower() in _SUFFIXES:
            return path
    known = {p.stem: p for p in BUNDLED_CASES.iterdir() if p.suffix in (".toml", *_SUFFIXES)}
    if str(name) not in known:
        known = matpower_case_files() | _three_phase_case_files() | known
    if str(name) in known:
        return known[str(name)]
    raise InputError(
        f"Unknown case '{name}'.{suggestion(given.stem, known)} "
        "Give the name of a MATPOWER case, or the path of a .m, .mat or .dss file."
    )


def load_case(case: CaseLike, session: Session | None = None) -> Case:
    """Load a case from a name, a path or an `mpc` dictionary. A file is read afresh each time."""
    if isinstance(case, Case):
        return case
    if isinstance(case, Mapping):
        return any_case_from_dict(case, str(case.get("name", "case")))
    if not isinstance(case, str | os.PathLike):
        raise InputError(f"A case is a name, a path or a dict, not a {type(case).__name__}.")
    path = find_case(case)
    check_file(path, "case file", _MOST_BYTES)
    if path.suffix == ".toml":
        return any_case_from_dict(_feeder(path), path.stem)
    is_program = path.suffix.lower() == ".m"
    content = read_text(path).replace("\xa0", " ").encode() if is_program else path.read_bytes()
    text = content.decode(errors="replace")
    if path.suffix.lower() == ".dss":
        loaded = read_script(path)
    elif content.startswith(b"MATLAB 5"):
        mpc = _mat_file(path)
        loaded, text = any_case_from_dict(mpc, path.stem), str(mpc.get("pydsse", ""))
    else:
        loaded = any_case_from_dict(_by_matpower(path, content, session), path.stem)
    return replace(loaded, intervals=read_intervals(text, path.name))


def _by_matpower(path: Path, content: bytes, session: Session | None) -> Mapping[str, Any]:
    if session:
        return run_case_file(session, path, content)
    try:
        with Session() as own:
            return run_case_file(own, path, content)
    except OctaveMissingError as error:
        raise OctaveMissingError(f"Only MATPOWER can load {path.name}. {error}") from None


def _mat_file(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        content = loadmat(path, simplify_cells=True)
    except Exception as error:  # scipy raises many kinds for a damaged file
        raise InputError(f"Cannot read {path} ({error}). Save it again with `savecase`.") from None
    variables = {key: value for key, value in content.items() if not key.startswith("__")}
    cases = {k: v for k, v in variables.items() if isinstance(v, dict) and "bus" in v}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path} holds several cases ({', '.join(cases)}). Name one of them mpc.")
    mpc = cases.get("mpc") or next(iter(cases.values()), variables)
    return {key: value for key, value in mpc.items() if np.size(value)}


def _feeder(path: Path) -> dict[str, Any]:
    """A bundled feeder in kW and ohms, as MATPOWER's matrices."""
    feeder = tomllib.loads(path.read_text("utf-8"))
    loads, lines = np.array(feeder["loads"], float), np.array(feeder["lines"], float)
    is_source = loads[:, 0] == feeder["source_bus"]
    bus = np.zeros((len(loads), 13))
    bus[:, [mp.BUS_I, mp.PD, mp.QD]] = loads / [1, 1e3, 1e3]
    bus[:, mp.BUS_TYPE] = np.where(is_source, mp.REF, mp.PQ)
    bus[:, [mp.VM, mp.BASE_KV, mp.VMAX, mp.VMIN]] = 1, feeder["base_kv"], 1.1, 0.9
    gen = np.zeros((1, 21))
    gen[0, [mp.GEN_BUS, mp.VG, mp.GEN_STATUS]] = feeder["source_bus"], 1, 1
    ohms = feeder["base_kv"] ** 2 / feeder["base_mva"]
    branch = np.zeros((len(lines), 13))
    branch[:, [mp.F_BUS, mp.T_BUS, mp.BR_R, mp.BR_X, mp.BR_STATUS]] = lines / [1, 1, ohms, ohms, 1]
    return {"baseMVA": feeder["base_mva"], "bus": bus, "gen": gen, "branch": branch}
