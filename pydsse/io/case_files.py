"""Writes a case as a file that MATPOWER loads."""

import re
from collections.abc import Sequence
from pathlib import Path

from pydsse.arrays import Floats
from pydsse.errors import InputError
from pydsse.grid.case import Case
from pydsse.io.output import replacing

_HEADINGS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status",
}


def check_case_name(path: Path) -> None:
    if path.suffix.lower() not in (".m", ".mat"):
        raise InputError(f"--out {path} must end in .m or .mat, as a MATPOWER case does.")


def _rows(matrix: Floats) -> list[str]:
    """With as many digits as give the same numbers back."""
    cells = ([repr(value).removesuffix(".0") for value in row] for row in matrix.tolist())
    return [
        "\t" + "\t".join(row).replace("inf", "Inf").replace("nan", "NaN") + ";" for row in cells
    ]


def _program(case: Case, name: str, comments: Sequence[str]) -> str:
    function = re.sub(r"\W", "_", name, flags=re.ASCII)
    lines = [f"function mpc = {function if function[:1].isalpha() else 'case_' + function}"]
    lines += ["%   " + "".join(c if c.isprintable() else " " for c in text) for text in comments]
    lines += ["mpc.version = '2';", f"mpc.baseMVA = {case.base_mva!r};"]
    for key, heading in _HEADINGS.items():
        lines += ["", "%\t" + heading.replace(" ", "\t"), f"mpc.{key} = ["]
        lines += [*_rows(getattr(case, key)), "];"]
    return "\n".join(lines) + "\n"


def write_case(case: Case, path: Path, comments: Sequence[str] = ()) -> None:
    """A `.m` file, which opens with the comments, or a `.mat` file."""
    with replacing(path) as partial:
        if path.suffix.lower() == ".m":
            partial.write_text(_program(case, path.stem, comments), "utf-8")
            return
        from scipy.io import savemat

        with partial.open("wb") as file:
            savemat(file, {"mpc": {"version": "2", **case.to_dict()}})
