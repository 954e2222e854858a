"""pandapower's table `measurement` as a table of readings."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pydsse.errors import InputError, listing
from pydsse.grid import case as mp
from pydsse.grid.network import Network
from pydsse.io.nets.solving import is_net, read_net

_COLUMNS = {"measurement_type", "element_type", "element", "value", "std_dev"}
_OF_BUS = {"v": "vm", "va": "va", "p": "p_inj", "q": "q_inj"}
_OF_BRANCH = {"p": "p_flow", "q": "q_flow", "i": "i_mag", "ia": "i_ang"}
_WINDINGS = ("hv", "mv", "lv")


def _table_in(source: Any) -> pd.DataFrame | None:
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".json":
        source = read_net(Path(source)) if Path(source).is_file() else source
    source = source.measurement if is_net(source) else source
    return source if isinstance(source, pd.DataFrame) and {*source} >= _COLUMNS else None


def _branch_end(row: Any, ends: dict[str, list[int]]) -> tuple[int, str] | None:
    """The bus and the branch. A side is named, or is given by the index of its bus."""
    name, side = f"{row.element_type}.{row.element:.0f}", str(row.side).removesuffix(".0")
    if row.element_type == "trafo3w":
        sides = {w: (f"{name}.{w}", int(w != "hv")) for w in _WINDINGS}
    else:
        sides = {"from": (name, 0), "hv": (name, 0), "to": (name, 1), "lv": (name, 1)}
    found = {
        word: (ends[branch][end], branch) for word, (branch, end) in sides.items() if branch in ends
    }
    return (found | {str(bus): (bus, branch) for bus, branch in found.values()}).get(side)


def as_readings(source: Any, network: Network | None) -> Any:
    """The source itself, unless it is a net, its file or that table. There a load is positive."""
    if (table := _table_in(source)) is None:
        return source
    if not (network and (foreign := network.case.foreign)):
        raise InputError("pandapower's measurements need their own net. Give that as the case.")
    ends = dict(
        zip(
            foreign.branch_names,
            (network.case.branch[:, [mp.F_BUS, mp.T_BUS]].astype(int) - 1).tolist(),
            strict=True,
        )
    )
    rows, faulty = [], []
    for row in table.itertuples():
        is_bus, kind = row.element_type == "bus", str(row.measurement_type)
        place = (row.element, None) if is_bus else _branch_end(row, ends)
        if place and (own := (_OF_BUS if is_bus else _OF_BRANCH).get(kind)):
            rows.append(
                (own, *place, np.where(own.endswith("inj"), -1, 1) * row.value, row.std_dev)
            )
        else:
            faulty.append(f"{row.Index} ({kind} of {row.element_type} {row.element})")
    if faulty:
        raise InputError(
            f"The net's measurement {listing(faulty, 6)} has a type, an element or a side that "
            "cannot be used. Give v, va, p or q of a bus, or p, q, i or ia at a side of a branch."
        )
    if not rows:
        raise InputError("The net has no measurements. Add some, or give a table of readings.")
    return pd.DataFrame(rows, columns=["kind", "bus", "branch", "value", "sigma"])
