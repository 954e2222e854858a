"""Reads a settings file, and writes lines for one."""

import json
import os
import re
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


def _toml_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return (
            "{ " + ", ".join(toml_line(*each) for each in value.items()) + " }" if value else "{}"
        )
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml_value, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def toml_line(key: str, value: Any) -> str:
    """Of text, numbers, and lists or tables of them."""
    name = key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml_value(key)
    return f"{name} = {_toml_value(value)}"


def parse_toml(path: Path, what: str) -> dict[str, Any]:
    check_file(path, what, _MOST_BYTES)
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write key = value, with text in straight quotes "
            "and a Windows path in 'single quotes'."
        ) from None


def read_toml(file: str | os.PathLike[str]) -> dict[str, Any]:
    settings = parse_toml(path := Path(file), "settings file")
    for table, key in file_entries(settings):
        table[key] = _beside(path.parent, table[key])
    return settings
