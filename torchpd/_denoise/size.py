"""Refusing a signal whose solve cannot fit, before anything is allocated."""

from __future__ import annotations

from torch import Tensor

from .._base.memory import require_memory


def require_room(signal: Tensor, ndim: int, sharded: bool = False) -> None:
    """Beside the input there are x, a scaled copy, and about two arrays per axis."""
    size = (3 + 2 * ndim) * signal.numel() * signal.element_size()
    job = f"TV denoising of {'a shard of ' * sharded}shape {tuple(signal.shape)}"
    advice = "split the batch, or shard the input across devices as a DTensor (docs/sharding.md)"
    require_memory(size, signal, job, "use more ranks" if sharded else advice)
