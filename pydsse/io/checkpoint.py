"""Saves a run's progress as plain arrays, atomically."""

import json
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pydsse.arrays import State
from pydsse.errors import InputError
from pydsse.io.output import FORMAT_VERSION, replacing

_STATE, _HEADER = "checkpoint.npz", "settings.json"
_EMPTY = "{}"  # the key that stands for an empty dictionary


def _flatten(state: State, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in (state or {_EMPTY: 0}).items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}/")
        else:
            yield prefix + key, value


def save_state(folder: Path, state: State) -> None:
    with replacing(folder / _STATE) as partial, partial.open("wb") as file:
        np.savez(file, **dict(_flatten(state)))


def load_state(folder: Path) -> State | None:
    """None if the run stopped before it first saved."""
    if not (folder / _STATE).exists():
        return None
    state: State = {}
    try:
        with np.load(folder / _STATE) as arrays:
            for path in arrays:
                *parents, key = path.split("/")
                owner = state
                for parent in parents:
                    owner = owner.setdefault(parent, {})
                if key != _EMPTY:
                    array = arrays[path]
                    owner[key] = array if array.ndim else array.item()
    except (zipfile.BadZipFile, ValueError, EOFError):
        raise InputError(f"{folder / _STATE} is damaged. Start again with --overwrite.") from None
    return state


def save_header(folder: Path, header: Mapping[str, Any]) -> None:
    with replacing(folder / _HEADER) as partial:
        partial.write_text(
            json.dumps({"format_version": FORMAT_VERSION, **header}, indent=2), "utf-8"
        )


def load_header(folder: Path) -> dict[str, Any]:
    """What the unfinished run was asked to do."""
    if not (folder / _HEADER).exists():
        raise InputError(f"{folder.parent} holds no unfinished study. Leave out --resume.")
    try:
        header = json.loads((folder / _HEADER).read_text("utf-8"))
    except ValueError:
        raise InputError(f"{folder / _HEADER} is damaged. Start again with --overwrite.") from None
    if header.get("format_version") != FORMAT_VERSION:
        raise InputError(f"{folder.parent} was begun by a newer pydsse. Upgrade to resume it.")
    return header
