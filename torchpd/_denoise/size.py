"""Refusing a signal whose solve cannot fit, before anything is allocated."""

from __future__ import annotations

from torch import Tensor

from .._base.memory import require_memory


def require_room(signal: Tensor, ndim: int, sharded: bool = False) -> None:
    """At the least there are the input, x, the dual, and one more array of the input's size."""
    arrays = 4 + 2 * ndim if sharded else 3 + ndim
    size = arrays * signal.numel() * signal.element_size()
    job = f"TV denoising of {'a shard of ' * sharded}shape {tuple(signal.shape)}"
    advice = "split the batch, or shard the input across devices as a DTensor (docs/sharding.md)"
    require_memory(size, signal, job, "use more ranks" if sharded else advice)
