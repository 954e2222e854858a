"""Stores typed states, which are nested records of arrays, in a `.npz` file without pickling."""

import math
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pydsse.errors import InputError
from pydsse.faults.kind import FaultKind
from pydsse.faults.registry import KINDS
from pydsse.io.output.files import replacing

#: A file's content: arrays, numbers and texts in nested dictionaries.
Tree = dict[str, Any]
#: The version of the checkpoint, and of the Estimator's file, that first had each of these parts.
_ADDED_IN = dict.fromkeys(("learnt", "allowance", "value_changes", "search_credit", "movers"), 3)
_ADDED_IN |= dict.fromkeys(("other_faults", "rival_faults", "awaits_next_round", "delay"), 3)
_ADDED_IN |= dict.fromkeys(("shaped", "shapes"), 4)


def _parts(record: Any) -> Mapping[str, Any] | None:
    """The named parts of a dataclass, a named tuple or a dictionary; None for anything else."""
    if is_dataclass(record):
        return {field.name: getattr(record, field.name) for field in fields(record)}
    if isinstance(record, tuple):
        return record._asdict()  # type: ignore[attr-defined]
    return record if isinstance(record, Mapping) else None


def _leaves(record: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if (parts := _parts(record)) is not None:
        for name, part in parts.items():
            yield from _leaves(part, f"{path}/{name}" if path else name)
    elif record is not None:
        is_text = isinstance(record, np.ndarray) and record.dtype == object
        yield path, record.astype(str) if is_text else record


def save_tree(path: Path, record: Any, between: Callable[[], None] = lambda: None) -> None:
    """Replace the `.npz` file as a whole, or leave it as it was. `between` follows each array."""
    with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, leaf in _leaves(record):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(leaf), allow_pickle=False)
            between()


def load_tree(path: Path, remedy: str) -> Tree:
    tree: Tree = {}
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:
            for name in arrays:
                *parents, key = name.split("/")
                owner, array = tree, np.asarray(arrays[name])
                for parent in parents:
                    owner = owner.setdefault(parent, {})
                array = array.astype(object) if array.dtype.kind == "U" else array
                owner[key] = array if array.ndim else array.item()
    except zipfile.BadZipFile, ValueError, EOFError:
        raise InputError(f"{path} is damaged, or was not saved by pydsse. {remedy}") from None
    return tree


def restored[T](template: T, saved: Any, version: float = math.inf) -> T:
    """What was saved, with the types of `template`.

    A file holds the names of fields, and no name of a class or a module. A dictionary may have any
    keys. A `defaultdict` gives the template of its values. A part that files of this
    `version` did not have yet keeps the template's value, which is that before any reading.
    """
    record: Any = template
    if isinstance(record, defaultdict) and (factory := record.default_factory):
        record = defaultdict(
            factory, {k: restored(factory(), v, version) for k, v in (saved or {}).items()}
        )
    elif isinstance(record, dict):
        record = dict(saved or {})
    elif (parts := _parts(record)) is not None:
        held = {n: p for n, p in parts.items() if _ADDED_IN.get(n, 0) <= version}
        own = {name: restored(p, (saved or {}).get(name), version) for name, p in held.items()}
        record = type(record)(**{**parts, **own})
    elif saved is None and record is not None:
        raise KeyError("a part of the state is missing")
    else:
        record = KINDS[saved] if isinstance(record, FaultKind) else saved
    return record
