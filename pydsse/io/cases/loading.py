"""Finds a case by name or path and loads it."""

import os
import tomllib
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pydsse.errors import InputError, OctaveMissingError, PydsseWarning, suggestion
from pydsse.grid import case as mp
from pydsse.grid.build import build_network
from pydsse.grid.case import Case
from pydsse.grid.three_phase_case import any_case_from_dict
from pydsse.io.cases.checking import check_against
from pydsse.io.cases.formats import Format, format_of
from pydsse.io.cases.intervals import read_intervals
from pydsse.io.nets.cases import case_of_net
from pydsse.io.nets.solving import is_net, read_net
from pydsse.io.site import case_in
from pydsse.matpower.cases import run_case_file
from pydsse.matpower.locate import find_matpower
from pydsse.matpower.session import OctaveCallError, Session
from pydsse.matpower.solver import run_power_flow
from pydsse.opendss.cases import read_script
from pydsse.opendss.check import checked_case
from pydsse.resources import BUNDLED_CASES
from pydsse.text_files import check_file, read_text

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
    given = Path(name := case_in(name)).expanduser()
    for path in (given, *(Path(f"{given}{suffix}") for suffix in _SUFFIXES)):
        if path.is_file() and (path.suffix.lower() in _SUFFIXES or (path == given and path.suffix)):
            return path
    known = {p.stem: p for p in BUNDLED_CASES.iterdir() if p.suffix in (".toml", *_SUFFIXES)}
    if str(name) not in known:
        known = matpower_case_files() | _three_phase_case_files() | known
    if str(name) in known or given.is_file():
        return known.get(str(name), given)
    raise InputError(
        f"Unknown case '{name}'.{suggestion(given.stem, known)} "
        "Give the name of a MATPOWER case, or the path of a .m, .mat, .dss, .json or .raw file."
    )


def load_case(case: CaseLike, session: Session | None = None) -> Case:
    """Load a case from a name, a path, an `mpc` dictionary or a net.

    A file is read afresh each time, and held against the power flow of the program that reads it.
    """
    if isinstance(case, Case):
        return case
    if found := net_in(case):
        loaded, reference = case_of_net(*found)
        check_against(build_network(loaded), reference, "pandapower")
        return loaded
    if isinstance(case, Mapping):
        return any_case_from_dict(case, str(case.get("name", "case")))
    if not isinstance(case, str | os.PathLike):
        raise InputError(f"A case is a name, a path, a dict or a net, not a {type(case).__name__}.")
    if (path := find_case(case)).parent == BUNDLED_CASES and path.suffix == ".toml":
        return any_case_from_dict(_feeder(path), path.stem)
    loaded, text = _from_file(path, session)
    return replace(loaded, intervals=read_intervals(text, path.name))


def net_in(case: CaseLike) -> tuple[Any, str] | None:
    """The pandapower net that is given, as such or as its file, and its name."""
    if isinstance(case, Mapping):
        return (case, str(case.get("name") or "net")) if is_net(case) else None
    if not isinstance(case, str | os.PathLike) or Path(case_in(case)).suffix.lower() != ".json":
        return None
    check_file(path := find_case(case), "case file", _MOST_BYTES)
    return (read_net(path), path.stem) if format_of(path) is Format.PANDAPOWER else None


def _from_file(path: Path, session: Session | None) -> tuple[Case, str]:
    """And the text in which it may state intervals."""
    check_file(path, "case file", _MOST_BYTES)
    if format_of(path) is Format.OPENDSS:
        return _script(path), read_text(path)
    is_binary = path.suffix.lower() == ".mat"
    content = path.read_bytes() if is_binary else read_text(path).replace("\xa0", " ").encode()
    if content.startswith(b"MATLAB 5"):
        return any_case_from_dict(mpc := _mat_file(path), path.stem), str(mpc.get("pydsse", ""))
    try:
        with nullcontext(session) if session else Session() as own:
            return _by_matpower(path, content, own), content.decode(errors="replace")
    except OctaveMissingError as error:
        raise OctaveMissingError(f"Only MATPOWER can load {path.name}. {error}") from None


def _script(path: Path) -> Case:
    loaded = checked_case(script := read_script(path))
    for message in script.warnings:
        warnings.warn(message, PydsseWarning, stacklevel=5)
    if path.suffix.lower() == ".dss":
        return loaded
    return replace(loaded, notes=(f"{path.name} is read as an OpenDSS script.", *loaded.notes))


def _by_matpower(path: Path, content: bytes, session: Session) -> Case:
    """The cases that come with MATPOWER or with pydsse are not checked anew each time."""
    mpc, notes = run_case_file(session, path, content)
    loaded = any_case_from_dict(mpc, path.stem)
    if not path.is_relative_to(find_matpower()) and path.parent != BUNDLED_CASES:
        try:
            theirs = run_power_flow(session, network := build_network(loaded))
        except InputError, OctaveCallError:
            pass  # it may be loaded only to be mended, and whatever needs its network will say why
        else:
            check_against(network, theirs, "MATPOWER")
    return replace(loaded, notes=(*notes, *loaded.notes))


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
