"""Compiling with Numba, cached on disk where that is possible."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

from .cache import cache_for
from .pipeline import Helper, HelperCompiler, KernelCompiler

# Kernels allocate nothing, so they can do without reference counting.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., object]) -> Callable[..., Any]:
    """A function that Python calls."""
    dispatcher = numba.njit(pipeline_class=KernelCompiler, **_OPTIONS)(function)
    dispatcher._cache = cache_for(function)
    return dispatcher


def helper(function: Callable[..., object], **options: object) -> Callable[..., Any]:
    """A function that only kernels call."""
    options = _OPTIONS | {"nopython": True, "no_cpython_wrapper": True} | options
    return Helper(function, targetoptions=options, pipeline_class=HelperCompiler)


def exact_helper(function: Callable[..., object]) -> Callable[..., Any]:
    """A helper whose sums keep their written order."""
    return helper(function, fastmath={"contract"})
