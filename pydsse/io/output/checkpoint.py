"""The files of an unfinished study or sweep: what it was asked to do, and how far it got."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydsse.errors import InputError
from pydsse.io.output.files import write_text
from pydsse.io.output.states import Tree, load_tree, save_tree

#: Of the files in `unfinished/`. It rises with any change to a state that they hold.
CHECKPOINT_VERSION = 4
#: The states in older files are not read. Their studies are computed again.
_OLDEST_STATE = 2

_STATE, _HEADER = "checkpoint.npz", "settings.json"


def save_state(folder: Path, state: Mapping[str, Any]) -> None:
    """It has its own version, as a resumed study replaces it but keeps its header."""
    save_tree(folder / _STATE, {**state, "version": CHECKPOINT_VERSION})


def load_state(folder: Path) -> Tree | None:
    """None if the run stopped before it first saved."""
    if not (path := folder / _STATE).exists():
        return None
    return {"version": _OLDEST_STATE} | load_tree(path, "Start again with --overwrite.")


def discard_state(folder: Path) -> None:
    (folder / _STATE).unlink(missing_ok=True)


def save_header(folder: Path, header: Mapping[str, Any]) -> None:
    content = {**header, "format_version": CHECKPOINT_VERSION}
    write_text(json.dumps(content, indent=2), folder / _HEADER)


def load_header(folder: Path) -> dict[str, Any]:
    """What the unfinished run was asked to do. It may be of an earlier `format_version`."""
    if not (folder / _HEADER).exists():
        raise InputError(f"{folder.parent} holds no unfinished study. Leave out --resume.")
    try:
        header = json.loads((folder / _HEADER).read_text("utf-8"))
    except ValueError:
        raise InputError(f"{folder / _HEADER} is damaged. Start again with --overwrite.") from None
    if header.get("format_version") not in range(1, CHECKPOINT_VERSION + 1):
        raise InputError(f"{folder.parent} was begun by a newer pydsse. Upgrade to resume it.")
    return header


def is_outdated(header: Mapping[str, Any]) -> bool:
    return header["format_version"] < _OLDEST_STATE
