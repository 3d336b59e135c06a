"""Refusing a solve that cannot fit, before anything is allocated."""

from __future__ import annotations

import contextlib
import ctypes

import torch
from torch import Tensor

from .capacity import host_capacity
from .host import has_storage


class TooLargeError(MemoryError, ValueError):
    """Both a lack of memory and an unsuitable argument."""


def _capacity(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return host_capacity()


def require_memory(size: float, like: Tensor, job: str, advice: str) -> None:
    """Raise unless `size` bytes fit on the device of `like`."""
    if size < 2**28 or not has_storage(like):
        return
    capacity = _capacity(like.device)
    if size > capacity:
        raise TooLargeError(
            f"{job} would need about {size / 2**30:,.1f} GiB of memory, and {like.device} has "
            f"{capacity / 2**30:,.1f} GiB; {advice}"
        )


def trim_heap() -> None:
    """Give freed memory back. glibc keeps blocks below 32 MB, which larger ones cannot reuse."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)
