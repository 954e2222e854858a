"""Runs a case file through MATPOWER: a `.m` case is a program, not only matrices."""

import re
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from pydsse.errors import InputError, listing
from pydsse.grid.foreign import FOREIGN_FIELDS
from pydsse.grid.three_phase_case import FIELDS
from pydsse.matpower.session import OctaveCallError, OctaveLostError, Session

_TIMEOUT_S = 300.0
_MATRICES = ("baseMVA", "bus", "gen", "branch", *FIELDS, *FOREIGN_FIELDS)
_FUNCTION = re.compile(
    rb"(?:\s|[%#]\{[ \t]*\n.*?\n[ \t]*[%#]\}|[%#][^\n]*+)*+function\b", re.DOTALL
)
_GATHER = b"""
if ~exist('mpc', 'var') && exist('bus', 'var')
    mpc = struct('version', '2', 'baseMVA', baseMVA, 'bus', bus, 'gen', gen, 'branch', branch);
elseif ~exist('mpc', 'var')
    error('it has no function line, and sets neither mpc nor baseMVA, bus, gen and branch');
end
"""


def _as_function(script: bytes) -> bytes:
    """A script that sets `mpc`, or the four variables. Its lines keep their numbers if they can."""
    joint = b"\n" if script.lstrip(b" \t").startswith((b"%{", b"#{")) else b"; "
    return b"function mpc = script()" + joint + script + _GATHER


def _lines(codes: Any) -> list[str]:
    """Of a text that comes as its bytes, each line with its end."""
    text = bytes(np.ravel(codes).astype(np.uint8)).decode(errors="replace")
    return [" ".join(line.split()) for line in text.split("\n")[:-1]]


def run_case_file(session: Session, path: Path, content: bytes) -> tuple[dict[str, Any], list[str]]:
    """The case's matrices and names, with `None` for each of its other fields; and any notes.

    MATPOWER gets a copy of `content` under a new name. So any file name will do, and Octave
    never serves an earlier version of the file from its cache.
    """
    copy = session.folder / f"case_{uuid.uuid4().hex}{path.suffix.lower()}"
    original = str(path.resolve().with_suffix("")).replace("'", "''").encode()
    own_path = rb"mfilename\s*\(\s*['\"]fullpath['\"]\s*\)"
    if copy.suffix == ".m" and not _FUNCTION.match(content):
        content = _as_function(content)
    copy.write_bytes(re.sub(own_path, lambda _: b"('" + original + b"')", content))
    try:
        *matrices, fields, names, warned = session.call(
            "pydsse_loadcase",
            *(copy.name, path.resolve().parent, " ".join(_MATRICES)),
            nout=len(_MATRICES) + 3,
            timeout_s=_TIMEOUT_S,
        )
    except (OctaveCallError, OctaveLostError) as error:
        cause = str(error).replace(str(copy), str(path)).replace(copy.stem, path.stem)
        reader = "psse2mpc" if copy.suffix == ".raw" else "loadcase"
        raise InputError(
            f"MATPOWER could not load {path}: {cause.strip()}\n"
            f"Mend the file so that `{reader}` reads it."
        ) from None
    named = dict(zip(_MATRICES, matrices, strict=True))
    named["bus_name"], warnings = _lines(names), _lines(warned)
    notes = [f"MATPOWER's psse2mpc says: {listing(warnings, 8)}"] * bool(warnings)
    return {key: named.get(key) for key in [*_MATRICES[:4], *fields.split()]}, notes
