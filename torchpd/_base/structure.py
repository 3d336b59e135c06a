"""Remembering what follows from shapes, dtypes and options alone, for the sake of tiny calls."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .arguments import as_tensor
from .host import is_watched

_Result = TypeVar("_Result")
KEPT = 64  # more than the layers of one network need
_SIMPLE = (float, int, bool, str, type(None))


def by_structure(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """For a function of a sequence, whose tensors' values it never reads, and of hashable rest."""
    kept: dict[Hashable, _Result] = {}

    def looked_up(values: Sequence[Any], *rest: Hashable) -> _Result:
        signatures = [
            (v.shape, v.dtype, v.device, v.layout)
            if isinstance(v, Tensor)
            else (type(v), v if type(v) in _SIMPLE else object())  # odd values go to the checks
            for v in values
        ]
        key = (*signatures, *rest)
        if (found := kept.get(key)) is None:
            if len(kept) >= KEPT:
                kept.clear()
            found = kept[key] = function(values, *rest)
        return found

    def remembered(values: Sequence[Any], *rest: Hashable) -> _Result:
        """Apart from `kept`, or the compiler of torch 2.6 would recompile when that fills."""
        return (function if is_watched() else looked_up)(values, *rest)

    remembered.cache_clear = kept.clear  # type: ignore[attr-defined]
    return remembered


@functools.lru_cache(KEPT)
def _kept_constant(value: float, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        return as_tensor(value, dtype, torch.device("cpu")).expand(shape)


def fitted(
    value: float | Tensor, shape: Sequence[int], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Broadcast to `shape`, and not to be written to."""
    if not isinstance(value, Tensor):
        # A CUDA graph would keep reading a constant that the cache has dropped.
        if device.type == "cpu" and not is_watched():
            return _kept_constant(value, tuple(shape), dtype)
        if 0 in shape:
            return torch.empty(shape, dtype=dtype, device=device)
    elif value.dtype == dtype and value.device == device:
        return value if value.shape == shape else value.expand(shape)
    return as_tensor(value, dtype, device).expand(shape)
