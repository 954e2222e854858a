"""The decorators that compile kernels."""

from collections.abc import Callable
from typing import Any, cast

import numba

from pydsse.kernels.cache import keep_compiled


def _cached[F: Callable[..., Any]](function: F, **options: bool) -> F:
    compiled = numba.njit(function, nogil=True, error_model="numpy", **options)
    keep_compiled(compiled)
    return cast(F, compiled)


def kernel[F: Callable[..., Any]](function: F) -> F:
    """An entry point that allocates nothing, and so needs no reference counting."""
    return _cached(function, _nrt=False)


def allocating_kernel[F: Callable[..., Any]](function: F) -> F:
    """An entry point that may create arrays."""
    return _cached(function)


def _inner[F: Callable[..., Any]](function: F, **options: bool) -> F:
    inner_only = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(function, error_model="numpy", **inner_only, **options))


def routine[F: Callable[..., Any]](function: F) -> F:
    """A part of a kernel, not callable from Python."""
    return _inner(function, _nrt=False)


def allocating_routine[F: Callable[..., Any]](function: F) -> F:
    """A part of an allocating kernel, not callable from Python."""
    return _inner(function, _nrt=True)


def inline[F: Callable[..., Any]](function: F) -> F:
    """A routine of an inner loop, compiled into its caller."""
    return _inner(function, _nrt=False, forceinline=True)
