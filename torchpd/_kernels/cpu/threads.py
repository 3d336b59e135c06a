"""Running kernels on as many threads as torch uses.

Torch's OpenMP workers spin for milliseconds after each of its operations, and a second pool would
fight them for the cores. So jobs run on those same workers where the runtime can be reached. After
a fork it is unsafe, and plain threads take over.
"""

from __future__ import annotations

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PARENT = os.getpid()


@functools.cache
def _openmp() -> Any:
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [_Body, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One per process: a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), "torchpd")


def run_jobs(job: Callable[[int], object], count: int) -> None:
    """Call job(0), ..., job(count − 1), side by side if they release the GIL."""
    threads = min(count, torch.get_num_threads())
    if threads <= 1:
        for index in range(count):
            job(index)
        return
    waiting = list(range(count - 1, -1, -1))
    errors: list[BaseException] = []

    def work(_: object = None) -> None:
        try:
            while not errors:
                try:
                    index = waiting.pop()
                except IndexError:
                    return
                job(index)
        except BaseException as error:  # a C caller would drop it
            errors.append(error)

    if os.getpid() == _PARENT and _openmp() is not None:
        _openmp()(_Body(work), None, threads, 0)
    else:
        helpers = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
        work()
        for future in helpers:
            future.result()
    if errors:
        raise errors[0]
