"""Reads a settings file."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydsse.errors import InputError
from pydsse.text_files import check_file, read_text

_MOST_BYTES = 50_000_000
_FILE_KEYS = ("case", "plan", "profiles", "loads")


def _beside(folder: Path, value: Any) -> Any:
    """A file that lies beside the settings file is meant, wherever the command is run."""
    if isinstance(value, list):
        return [_beside(folder, each) for each in value]
    is_file = isinstance(value, str) and any(
        os.path.isfile(folder / f"{value}{suffix}")  # noqa: PTH113
        for suffix in ("", ".m", ".mat")
    )
    return str(folder / value) if is_file else value


def file_entries(settings: Mapping[str, Any]) -> list[tuple[Any, str]]:
    """The table and key of each setting that may name files, in a sweep and in variants too."""
    variants = settings.get("variants")
    tables = [settings, settings.get("sweep"), *(variants if isinstance(variants, list) else ())]
    return [(t, key) for t in tables if isinstance(t, Mapping) for key in _FILE_KEYS if key in t]


def read_toml(file: str | os.PathLike[str]) -> dict[str, Any]:
    path = Path(file)
    check_file(path, "settings file", _MOST_BYTES)
    try:
        settings = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write key = value, with text in straight quotes "
            "and a Windows path in 'single quotes'."
        ) from None
    for table, key in file_entries(settings):
        table[key] = _beside(path.parent, table[key])
    return settings
