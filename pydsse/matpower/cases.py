"""Runs a case file through MATPOWER: a `.m` case is a program, not only matrices."""

import re
import uuid
from pathlib import Path
from typing import Any

from pydsse.errors import InputError
from pydsse.grid.three_phase_case import FIELDS
from pydsse.matpower.session import OctaveCallError, OctaveLostError, Session

_TIMEOUT_S = 300.0
_MATRICES = ("baseMVA", "bus", "gen", "branch", *FIELDS)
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


def run_case_file(session: Session, path: Path, content: bytes) -> dict[str, Any]:
    """The case's matrices, and `None` for each of its other fields.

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
        *matrices, fields = session.call(
            "pydsse_loadcase",
            *(copy.name, path.resolve().parent, " ".join(_MATRICES)),
            nout=len(_MATRICES) + 1,
            timeout_s=_TIMEOUT_S,
        )
    except (OctaveCallError, OctaveLostError) as error:
        cause = str(error).replace(str(copy), str(path)).replace(copy.stem, path.stem)
        raise InputError(
            f"MATPOWER could not load {path}: {cause.strip()}\n"
            "Mend the file so that `loadcase` reads it."
        ) from None
    named = dict(zip(_MATRICES, matrices, strict=True))
    return {key: named.get(key) for key in [*_MATRICES[:4], *fields.split()]}
