"""The decorators that compile kernels and cache them in the user's cache folder."""

import hashlib
import os
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from platformdirs import user_cache_path

from pydsse.errors import PydsseWarning

F = TypeVar("F", bound=Callable[..., Any])


@cache
def _cache_folder(package: Path) -> Path:
    """One folder for each state of a package's source, inside that of the package above it.

    Numba notices an edit to a function's own file, but not to a file that it calls into.
    """
    sources = b"".join(path.read_bytes() for path in sorted(package.glob("*.py")))
    if package == Path(__file__).parent:
        root = Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("pydsse"))
    else:
        root = _cache_folder(package.parent)
    return root / hashlib.sha256(sources).hexdigest()[:16]


CACHE_FOLDER = _cache_folder(Path(__file__).parent)


def _cached(function: F, **options: bool) -> F:
    compiled = numba.njit(function, nogil=True, error_model="numpy", **options)
    folder = _cache_folder(Path(function.__code__.co_filename).parent)
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        compiled.enable_caching()
    except RuntimeError:
        warnings.warn(
            f"Cannot write to {CACHE_FOLDER}, so every run compiles its kernels again. "
            "Set NUMBA_CACHE_DIR to a writable folder.",
            PydsseWarning,
            stacklevel=1,
        )
    finally:
        numba.config.CACHE_DIR = users_folder
    return cast(F, compiled)


def kernel(function: F) -> F:
    """An entry point that allocates nothing, and so needs no reference counting."""
    return _cached(function, _nrt=False)


def allocating_kernel(function: F) -> F:
    """An entry point that may create arrays."""
    return _cached(function)


def _inner(function: F, **options: bool) -> F:
    inner_only = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(function, error_model="numpy", **inner_only, **options))


def routine(function: F) -> F:
    """A part of a kernel, not callable from Python."""
    return _inner(function, _nrt=False)


def allocating_routine(function: F) -> F:
    """A part of an allocating kernel, not callable from Python."""
    return _inner(function, _nrt=True)


def inline(function: F) -> F:
    """A routine of an inner loop, compiled into its caller."""
    return _inner(function, _nrt=False, forceinline=True)
