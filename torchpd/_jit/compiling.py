"""Compiling with Numba, cached on disk where that is possible.

`pipeline` and `cache` build on Numba's internals. With a release that is newer than the tested
ones, or that lacks those, Numba compiles in its own way, which takes longer. Where `cache` cannot
be attached, nothing is cached.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numba

try:
    from . import pipeline
except Exception:
    pipeline = None  # type: ignore[assignment]

_IS_TRIMMED = pipeline is not None and pipeline.IS_TESTED
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
if _IS_TRIMMED:  # undocumented; kernels allocate nothing, so they need no reference counts
    _OPTIONS |= {"_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., object]) -> Callable[..., Any]:
    """Compiles a function that Python calls."""
    compiler = pipeline and pipeline.KernelCompiler
    dispatcher = numba.njit(pipeline_class=compiler, **_OPTIONS)(function)
    with contextlib.suppress(Exception):
        from .cache import cache_for

        dispatcher._cache = cache_for(function)
    return dispatcher


def helper(function: Callable[..., object], **options: object) -> Callable[..., Any]:
    """Compiles a function that only kernels call."""
    if not _IS_TRIMMED:
        return numba.njit(**_OPTIONS | options)(function)
    options = _OPTIONS | {"nopython": True, "no_cpython_wrapper": True} | options
    return pipeline.Helper(function, targetoptions=options, pipeline_class=pipeline.HelperCompiler)


def exact_helper(function: Callable[..., object]) -> Callable[..., Any]:
    """Compiles a helper whose sums keep their written order."""
    return helper(function, fastmath={"contract"})
