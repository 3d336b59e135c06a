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
    """Caches `function(values, *rest)` by the shapes, dtypes and places of the tensors in `values`.

    The function must not read their entries, and `rest` must be hashable.
    """

    @functools.lru_cache(KEPT)
    def slot(*key: Hashable) -> list[_Result]:
        return []

    def remembered(values: Sequence[Any], *rest: Hashable) -> _Result:
        if is_watched():
            return function(values, *rest)
        signatures = [
            (v.shape, v.dtype, v.device, v.layout)
            if isinstance(v, Tensor)
            else (type(v), v if type(v) in _SIMPLE else object())  # odd values go to the checks
            for v in values
        ]
        if not (kept := slot(*signatures, *rest)):
            kept.append(function(values, *rest))
        return kept[0]

    remembered.cache_clear = slot.cache_clear  # type: ignore[attr-defined]
    return remembered


@functools.lru_cache(KEPT)
@torch.inference_mode(False)  # later calls may save it for a backward pass
def _kept_constant(value: float, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """A number as a CPU tensor of this shape, made once."""
    return as_tensor(value, dtype, torch.device("cpu")).expand(shape)


def fitted(
    value: float | Tensor, shape: Sequence[int], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """The value as a tensor of this shape, dtype and device. It may be shared, so only read it."""
    if not isinstance(value, Tensor):
        # A CUDA graph would keep reading a constant that the cache has dropped.
        if device.type == "cpu" and not is_watched():
            return _kept_constant(value, tuple(shape), dtype)
        if 0 in shape:
            return torch.empty(shape, dtype=dtype, device=device)
    elif value.dtype == dtype and value.device == device:
        return value if value.shape == shape else value.expand(shape)
    return as_tensor(value, dtype, device).expand(shape)
