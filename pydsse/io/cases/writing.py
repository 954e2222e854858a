"""Writes a case as a file that MATPOWER or OpenDSS loads."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pydsse.arrays import Floats
from pydsse.errors import InputError
from pydsse.grid.case import Case
from pydsse.io.cases.intervals import interval_lines
from pydsse.io.output.files import replacing, write_text
from pydsse.opendss.edits import mended_script

_HEADINGS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status",
}


def check_case_name(path: Path, case: Case) -> None:
    if case.is_opendss and path.suffix.lower() != ".dss":
        raise InputError(f"--out {path} must end in .dss, as {case.name} is an OpenDSS circuit.")
    if not case.is_opendss and path.suffix.lower() not in (".m", ".mat"):
        raise InputError(f"--out {path} must end in .m or .mat, as a MATPOWER case does.")


def _rows(matrix: Floats) -> list[str]:
    """With as many digits as give the same numbers back."""
    cells = ([repr(value).removesuffix(".0") for value in row] for row in matrix.tolist())
    return [
        "\t" + "\t".join(row).replace("inf", "Inf").replace("nan", "NaN") + ";" for row in cells
    ]


def _commented(mark: str, comments: Sequence[str]) -> list[str]:
    return [mark + "".join(c if c.isprintable() else " " for c in text) for text in comments]


def _fields(case: Case) -> dict[str, Any]:
    """MATPOWER wants a three-phase case to have even the fields that it does not use."""
    unused = dict.fromkeys(("gencost", "buslink") if case.circuit else (), np.zeros((0, 0)))
    return {"version": "2", **case.to_dict(), **unused}


def _program(case: Case, name: str, comments: Sequence[str]) -> str:
    function = re.sub(r"\W", "_", name, flags=re.ASCII)
    lines = [f"function mpc = {function if function[:1].isalpha() else 'case_' + function}"]
    lines += _commented("%   ", comments)
    lines += ["mpc.version = '2';", f"mpc.baseMVA = {case.base_mva!r};"]
    for key, matrix in list(_fields(case).items())[2:]:
        if key == "bus_name":
            quoted = ("\t'{}';".format(name.replace("'", "''")) for name in case.bus_names)
            lines += ["", "mpc.bus_name = {", *quoted, "};"]
            continue
        heading = ["%\t" + _HEADINGS[key].replace(" ", "\t")] if key in _HEADINGS else []
        lines += ["", *heading, f"mpc.{key} = [", *_rows(matrix), "];"]
    return "\n".join(lines) + "\n"


def write_case(case: Case, path: Path, comments: Sequence[str] = ()) -> None:
    """A `.m` or `.dss` file, which opens with the comments, or a `.mat` file."""
    intervals = interval_lines(case.intervals)
    comments = [*comments, *intervals]
    if case.circuit and case.is_opendss:
        write_text("\n".join([*_commented("! ", comments), *mended_script(case.circuit), ""]), path)
    elif path.suffix.lower() == ".m":
        write_text(_program(case, path.stem, comments), path)
    else:
        from scipy.io import savemat

        with replacing(path) as partial, partial.open("wb") as file:
            savemat(
                file,
                {"mpc": _fields(case) | ({"pydsse": "\n".join(intervals)} if intervals else {})},
            )
