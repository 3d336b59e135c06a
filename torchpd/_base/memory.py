"""Refusing a solve that cannot fit, before anything is allocated."""

from __future__ import annotations

import contextlib
import ctypes
import math
import re
from collections.abc import Sequence

import torch
from torch import Tensor

from .capacity import host_capacity
from .host import has_storage

_ADVICE = "split the batch, or give a large matrix as torchpd.operators.Sparse or as callables"


class TooLargeError(MemoryError, ValueError):
    """Both a lack of memory and an unsuitable argument."""


def require_memory(size: float, like: Tensor, job: str, advice: str) -> None:
    """Raise unless `size` bytes fit on the device of `like`."""
    if not has_storage(like) or size < 2**28:  # a traced size must not be compared
        return
    cuda = torch.cuda.get_device_properties(like.device) if like.is_cuda else None
    capacity = cuda.total_memory if cuda else host_capacity()
    if size > capacity:
        raise TooLargeError(
            f"{job} would need about {size / 2**30:,.1f} GiB of memory, and {like.device} has "
            f"{capacity / 2**30:,.1f} GiB; {advice}"
        )


def require_arrays(copies: float, shapes: Sequence[Sequence[int]], like: Tensor, job: str) -> None:
    """Raise unless so many arrays of each shape fit."""
    size = copies * sum(map(math.prod, shapes)) * like.element_size()
    require_memory(size, like, job, _ADVICE)


def refuse_if_unallocated(error: Exception) -> None:
    """Raise `TooLargeError` if the allocator gave this error, as when x broadcasts hugely."""
    if size := re.search(r"ried to allocate (\S+ \w+)", str(error)):
        raise TooLargeError(f"one array would need {size[1]} of memory; {_ADVICE}") from error


def trim_heap() -> None:
    """Give freed memory back. glibc keeps blocks below 32 MB, which larger ones cannot reuse."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)
