"""Reads a settings file."""

import os
import tomllib
from pathlib import Path
from typing import Any

from pydsse.errors import InputError
from pydsse.io.tables.text import check_file, read_text

_MOST_BYTES = 50_000_000


def _beside(folder: Path, value: Any) -> Any:
    """A file that lies beside the settings file is meant, wherever the command is run."""
    if isinstance(value, list):
        return [_beside(folder, each) for each in value]
    is_file = isinstance(value, str) and any(
        os.path.isfile(folder / f"{value}{suffix}")  # noqa: PTH113
        for suffix in ("", ".m", ".mat")
    )
    return str(folder / value) if is_file else value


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
    variants = settings.get("variants")
    for table in (
        settings,
        settings.get("sweep"),
        *(variants if isinstance(variants, list) else ()),
    ):
        for key in ("case", "plan", "loads", "profiles"):
            if isinstance(table, dict) and key in table:
                table[key] = _beside(path.parent, table[key])
    return settings
