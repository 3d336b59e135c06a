"""Refusing a signal whose solve cannot fit, before anything is allocated."""

from __future__ import annotations

from torch import Tensor

from .._base.memory import require_memory


def arrays_of_stencil(ndim: int) -> int:
    """The input, its scaled copy, x, one for scratch, and two for each axis."""
    return 4 + 2 * ndim


def require_room(signal: Tensor, arrays: int, sharded: bool = False) -> None:
    size = arrays * signal.numel() * signal.element_size()
    job = f"TV denoising of {'a shard of ' * sharded}shape {tuple(signal.shape)}"
    advice = "split the batch, or shard the input across devices as a DTensor (docs/sharding.md)"
    require_memory(size, signal, job, "use more ranks" if sharded else advice)
