"""Keeps compiled kernels in the user's cache folder, and never loads a stale or damaged one."""

import hashlib
import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from platformdirs import user_cache_path

from pydsse.errors import PydsseWarning

_DIGEST_BYTES = 32
_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from pydsse([\w.]*) import (\([^)]*|.*)", re.MULTILINE)

CACHE_FOLDER = Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("pydsse"))


@cache
def _sources(path: Path) -> frozenset[Path]:
    """A file, and all of the package's files that it imports, directly or not."""
    found = {path}
    for module, names in _IMPORT.findall(path.read_text("utf-8")):
        own = _PACKAGE.joinpath(*module.split("."))
        inner = (own / f"{name}.py" for name in re.findall(r"\w+", names))
        for each in (own.with_suffix(".py"), *inner):
            found |= _sources(each) if each.is_file() else set()
    return frozenset(found)


@cache
def _cache_folder(path: Path) -> Path:
    """One folder for each state of a file's sources.

    Numba notices an edit to a function's own file, but not to a file that it calls into.
    """
    sources = b"".join(each.read_bytes() for each in sorted(_sources(path)))
    return CACHE_FOLDER / hashlib.sha256(sources).hexdigest()[:16]


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, PydsseWarning, stacklevel=1)


def _warn_unwritable() -> None:
    _warn_once(
        f"Cannot write to {CACHE_FOLDER}, so every run compiles its kernels again. "
        "Set NUMBA_CACHE_DIR to a writable folder."
    )


def _is_whole(path: str) -> bool:
    try:
        content = Path(path).read_bytes()
    except OSError:
        return False
    if hashlib.sha256(content[:-_DIGEST_BYTES]).digest() == content[-_DIGEST_BYTES:]:
        return True
    _warn_once(f"The kernel cache in {CACHE_FOLDER} was damaged, and is being built again.")
    return False


class _CheckedFiles(IndexDataCacheFile):
    """Each file ends with its digest. Damaged machine code would abort the process."""

    def _load_index(self) -> Any:
        return super()._load_index() if _is_whole(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _is_whole(self._data_path(name)) else None

    @contextmanager
    def _open_for_write(self, filepath: str) -> Iterator[BytesIO]:
        content = BytesIO()
        yield content
        with super()._open_for_write(filepath) as file:
            file.write(content.getvalue() + hashlib.sha256(content.getvalue()).digest())


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            _warn_unwritable()


def keep_compiled(compiled: Any) -> None:
    """Give a numba function its cache, unless the folder cannot be written.

    Numba would then choose a folder of its own, which an edit to the source does not replace.
    """
    folder = _cache_folder(Path(compiled.py_func.__code__.co_filename))
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        own = _Cache(compiled.py_func)
    except RuntimeError:  # numba found no folder at all
        own = None
    finally:
        numba.config.CACHE_DIR = users_folder
    if own and Path(own.cache_path).resolve().is_relative_to(folder.resolve()):
        compiled._cache = own
    else:
        _warn_unwritable()
