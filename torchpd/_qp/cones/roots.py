"""The root of an increasing function of one variable, in a fixed number of operations."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..._base.batch import spread

_PARTS, _ROUNDS = 8, 9  # leave 1e-8 of the interval, which two Newton steps take to rounding
_NEWTON_STEPS = 3  # k of them give the first 2ᵏ − 1 derivatives of the root
_LONGEST_STEP = 1e-3  # a longer one heads for a root outside the interval, where all is flat


def _bisected(function: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """With several points at once, which `function` gets along a leading dimension."""
    inner = spread(torch.arange(1, _PARTS, dtype=low.dtype, device=low.device), low[None])
    width = high - low
    for _ in range(_ROUNDS):
        width = width / _PARTS
        low = low + width * (function(low + width * inner) < 0).sum(0)
    return low.lerp(low + width, 0.5)


def root_between(
    function: Callable[[Tensor], Tensor],
    slope: Callable[[Tensor], Tensor],
    low: Tensor,
    high: Tensor,
) -> Tensor:
    """Differentiable by what `function` holds. Without a root, the nearer end."""
    with torch.no_grad():
        root = _bisected(function, low.detach(), high.detach()).detach()
    for _ in range(_NEWTON_STEPS):
        value, rise = function(root), slope(root)
        near = value.abs() < _LONGEST_STEP * rise
        root = root - torch.where(near, value, 0) / torch.where(near, rise, 1)
    return root


def positive_root(middle: Tensor, product: Tensor) -> Tensor:
    """Of z·(z − middle) = product, without cancellation."""
    positive = middle >= 0
    far = (torch.where(positive, middle, -middle) + (middle.square() + 4 * product).sqrt()) / 2
    return torch.where(positive, far, product / far)
