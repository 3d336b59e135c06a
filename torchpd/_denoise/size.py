"""Refusing a signal whose solve cannot fit, before anything is allocated."""

from __future__ import annotations

from torch import Tensor

from .._base.memory import require_memory
from .._methods.settings import Settings
from .backends import is_lean
from .routing import Route


def arrays_of_stencil(ndim: int) -> int:
    """The input, its scaled copy, x, one for scratch, and two for each axis."""
    return 4 + 2 * ndim


def arrays_of(route: Route, like: Tensor, settings: Settings, is_watched: bool) -> int:
    """How many of the input's size a solve holds at the least, the input among them."""
    geometry, is_chains = route.shapes.geometry, route.method in ("chains", "resumed")
    if route.small or geometry.ndim == 1:
        return 2 + geometry.ndim
    if not is_watched and is_lean(geometry, like, route.method, settings):
        return 3 + geometry.ndim
    if settings.schedule is not None:  # nothing is over-relaxed
        return 4 + geometry.ndim
    return arrays_of_stencil(geometry.ndim) - 2 * is_chains


def require_room(signal: Tensor, arrays: int, sharded: bool = False) -> None:
    size = arrays * signal.numel() * signal.element_size()
    job = f"TV denoising of {'a shard of ' * sharded}shape {tuple(signal.shape)}"
    advice = "split the batch, or shard the input across devices as a DTensor (docs/sharding.md)"
    require_memory(size, signal, job, "use more ranks" if sharded else advice)
