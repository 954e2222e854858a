"""Fitted loads as settings: from the table of `fit_loads`, and to and from a loads.toml."""

import json
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from pydsse.errors import InputError, listing
from pydsse.io.toml import read_toml
from pydsse.loads.fitting import OK
from pydsse.metering.meters import place_name
from pydsse.text_files import read_text

Entry = dict[str, Any]

_OU_KEYS = ["bus", "kind", "mean", "sd", "theta"]
_JUMP_KEYS = ["jump_rate", "jump_sd"]
_HEADING = (
    "# Fitted injections: mean, sd and jump_sd in MW or MVAr; theta and jump_rate in 1/s.",
    "# sd and theta describe the whole load. The jump keys say which part of it comes as jumps.",
)
_LEFT_OUT = "# Left out: {kind} at bus {place} ({verdict})"
_LEFT_OUT_LINE = re.compile(
    r"^# Left out: ([pq]_inj) at bus (\S+?)(?:\.([abcn]+))? \((.+)\)\s*$", re.MULTILINE
)


class Fits(NamedTuple):
    """The entries of the settings `loads` and `loads_left_out`."""

    usable: list[Entry]
    left_out: list[Entry]


def _phase(row: Entry) -> Entry:
    return {"phase": row["phase"]} if isinstance(row.get("phase"), str) and row["phase"] else {}


def _entry(row: Entry) -> Entry:
    has_jumps = row.get("jump_rate", 0) > 0
    return {key: row[key] for key in _OU_KEYS + _JUMP_KEYS * has_jumps} | _phase(row)


def fits_of_table(table: pd.DataFrame) -> Fits:
    """Split a `table` from `fit_loads` into the rows that have a model and those that have none.

    A table with no column `model` has one wherever its verdict is "ok".
    Example: `fits_of_table(pydsse.fit_loads("readings.csv")).usable`.
    """
    if missing := [name for name in (*_OU_KEYS, "verdict") if name not in table]:
        raise InputError(
            f"loads: the table has no column {listing(missing)}. Pass the table that fit_loads "
            "returns, or a list of dictionaries."
        )
    is_usable = table["model"].fillna("") != "" if "model" in table else table["verdict"] == OK
    return Fits(
        [_entry(row) for row in table[is_usable].to_dict("records")],
        [
            {key: row[key] for key in ("bus", "kind", "verdict")} | _phase(row)
            for row in table[~is_usable].to_dict("records")
        ],
    )


def read_fits(file: str | os.PathLike[str]) -> Fits:
    """The loads in the TOML `file` that `pydsse fit` wrote, and those that its comments list.

    Example: `read_fits("loads.toml").left_out`.
    """
    content = read_toml(file)
    if not isinstance(content.get("loads"), list):
        raise InputError(f"{file} has no list 'loads'. Write one with `pydsse fit --out`.")
    left_out = [
        {"bus": bus, "kind": kind, "verdict": verdict} | _phase({"phase": phase})
        for kind, bus, phase, verdict in _LEFT_OUT_LINE.findall(read_text(Path(file)))
    ]
    return Fits(content["loads"], left_out)


def _line(load: Entry) -> str:
    numbers = [f"{key} = {load[key]:.6e}" for key in _OU_KEYS[2:] + _JUMP_KEYS if key in load]
    names = [
        f"{key} = {json.dumps(load[key], ensure_ascii=False)}"
        for key in ("bus", "phase", "kind")
        if key in load
    ]
    return f"  {{ {', '.join(names + numbers)} }},"


def fits_as_toml(fits: Fits) -> str:
    """The text of a loads.toml, with the `fits` that are left out as comments.

    Example: `Path("loads.toml").write_text(fits_as_toml(fits_of_table(table)))`.
    """
    comments = [
        _LEFT_OUT.format(place=place_name(row["bus"], row.get("phase")), **row)
        for row in fits.left_out
    ]
    return "\n".join([*_HEADING, "loads = [", *map(_line, fits.usable), "]", *comments, ""])
